"""A PLINK 2 .pgen file, whose hard calls pgenlib decodes a strip at a time.

Each alternate allele of a site is a variant of its own, which counts the copies of that allele.
"""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...._kernels.calls import pack
from ...._util.types import Array, Indices
from .base import CallFile, Strip

# From the specification of the format
FIXED_WIDTH_DOSAGES = 0x03, 0x04  # storage modes
VARIABLE_WIDTH = 0x10, 0x11
SITES_IN_BLOCK = 2**16
DOSAGE_BITS = 0x60  # of the type of a record


def pgenlib() -> Any:
    try:
        import pgenlib
    except ImportError as error:
        raise ImportError("PLINK 2 files need pgenlib: install blockcd with its extra [pgen]") from error
    return pgenlib


def read_compressed_pvar(path: str) -> list[Array]:
    """Return the chromosomes, the names, the positions, the alternate alleles and the reference ones."""
    try:
        reader = pgenlib().PvarReader(os.fsencode(path))
    except RuntimeError as error:
        raise ValueError(f"{path} cannot be read. pgenlib says: {error}") from None
    with reader:
        sites = range(reader.get_variant_ct())
        alleles = [[reader.get_allele_code(j, k).decode() for k in range(reader.get_allele_ct(j))] for j in sites]
        return [
            np.array([reader.get_variant_chrom(j).decode() for j in sites], object),
            np.array([reader.get_variant_id(j).decode() for j in sites], object),
            np.array([reader.get_variant_pos(j) for j in sites], np.int64),
            np.array([",".join(own[1:]) for own in alleles], object),
            np.array([own[0] for own in alleles], object),
        ]


class Pgen(CallFile):
    def __init__(self, path: str, samples: int, alternates: Indices) -> None:
        """`alternates` counts the alternate alleles of each site."""
        super().__init__(path, samples, int(alternates.sum()))
        self.alternates = alternates
        self.firsts = np.append(0, alternates.cumsum())  # each site's first variant
        self.file_size = os.path.getsize(path)
        self.idle: dict[int, list[Any]] = defaultdict(list)  # by process, since a fork would share their positions
        self.idle[os.getpid()].append(self.new_reader())
        self.kept: dict[int, Array] = {}  # the codes of the variants that were read with no release

    @property
    def arguments(self) -> tuple[Any, ...]:
        return self.path, self.samples, self.alternates

    def require_unchanged(self) -> None:
        if os.path.getsize(self.path) != self.file_size:
            raise ValueError(f"{self.path} has changed since it was opened. Call read_plink again")

    def new_reader(self) -> Any:
        n_sites = len(self.alternates)
        offsets = self.firsts + np.arange(n_sites + 1) if self.variants > n_sites else None
        try:
            return pgenlib().PgenReader(
                os.fsencode(self.path),
                raw_sample_ct=self.samples,
                variant_ct=n_sites,
                allele_idx_offsets=None if offsets is None else offsets.astype(np.uintp),
            )
        except RuntimeError as error:
            raise ValueError(
                f"{self.path} cannot be read as the {self.samples} samples of its .psam and the {n_sites} variants of "
                f"its .pvar. Check that the three belong together. pgenlib says: {error}"
            ) from None

    @contextmanager
    def strip(self, variants: Indices, release: bool) -> Iterator[Strip]:
        idle = self.idle[os.getpid()]
        try:
            reader = idle.pop()
        except IndexError:
            reader = self.new_reader()
        codes = np.empty((len(variants), self.width), np.uint8)
        copies = np.zeros(4 * self.width, np.int8)
        sites = self.firsts.searchsorted(variants, "right") - 1
        for line, variant, site in zip(codes, variants.tolist(), sites.tolist(), strict=True):
            if variant in self.kept:
                line[:] = self.kept[variant]
                continue
            try:
                reader.read(site, copies, 1 + variant - self.firsts[site])
            except RuntimeError as error:
                raise ValueError(f"{self.path} is damaged at variant {site + 1}. pgenlib says: {error}") from None
            pack(copies, line)
            if not release:
                self.kept[variant] = line.copy()
        idle.append(reader)
        yield Strip(codes, np.arange(len(variants)), self.samples)

    def count_dosages(self) -> int:
        """Return the number of sites with dosages. pgenlib does not say, but the header has each record's type."""
        n_sites = len(self.alternates)
        with open(self.path, "rb") as file:
            header = file.read(12)
            if header[2] in FIXED_WIDTH_DOSAGES:
                return n_sites
            has_whole_types = header[2] in VARIABLE_WIDTH and header[11] & 0x0C == 0x04  # half a byte has no such bits
            if not has_whole_types:
                return 0
            length_bytes = 1 + (header[11] & 3)
            allele_count_bytes = header[11] >> 4 & 3
            has_reference_flags = header[11] >> 6 == 3
            starts = range(0, n_sites, SITES_IN_BLOCK)
            file.seek(8 * len(starts), os.SEEK_CUR)
            count = 0
            for start in starts:
                size = min(SITES_IN_BLOCK, n_sites - start)
                count += int(np.count_nonzero(np.frombuffer(file.read(size), np.uint8) & DOSAGE_BITS))
                file.seek(size * (length_bytes + allele_count_bytes) + has_reference_flags * -(-size // 8), os.SEEK_CUR)
            return count
