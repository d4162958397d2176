"""A PLINK 1 .bed file, whose codes are read where they lie."""

import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ...._util.types import Array, Indices
from ..mapped import HUGE_PAGE
from .base import CallFile, Strip

MAGIC = b"\x6c\x1b"  # and then 1, for variant-major order
HEADER = 3


class Bed(CallFile):
    mapped: Array

    def __init__(self, path: str, samples: int, variants: int) -> None:
        super().__init__(path, samples, variants)
        with open(path, "rb") as file:
            header = file.read(HEADER)
            if header[:2] != MAGIC or header[2:] not in (b"\0", b"\1"):
                raise ValueError(f"{path} is not a PLINK 1 .bed file, which starts with the magic number 6c 1b 01")
            if header[2] == 0:
                raise ValueError(f"{path} is in sample-major order. Write it again with plink --make-bed")
            self.require_size(os.fstat(file.fileno()).st_size)
            self.map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self.mapped = np.frombuffer(self.map, np.uint8, offset=HEADER).reshape(variants, self.width)

    @property
    def arguments(self) -> tuple[Any, ...]:
        return self.path, self.samples, self.variants

    def require_size(self, size: int) -> None:
        if size != HEADER + self.size:
            raise ValueError(
                f"{self.path} has a size of {size} bytes, but the {self.samples} samples of its .fam and the "
                f"{self.variants} variants of its .bim need {HEADER + self.size}. Check that the three belong together"
            )

    def require_unchanged(self) -> None:
        self.require_size(self.map.size())  # to read past the end of a file that has shrunk would be fatal

    def overhead(self, n_threads: int) -> float:
        return min(super().overhead(n_threads) + n_threads * 2 * HUGE_PAGE, self.size)

    @contextmanager
    def strip(self, variants: Indices, release: bool) -> Iterator[Strip]:
        first, last = int(variants[0]), int(variants[-1]) + 1
        yield Strip(self.mapped[first:last], variants - first, self.samples)
        if release:
            start = max(first * self.width - HUGE_PAGE, 0) // mmap.PAGESIZE * mmap.PAGESIZE
            with suppress(OSError, AttributeError):  # locked pages stay, and Windows takes no advice
                self.map.madvise(mmap.MADV_DONTNEED, start, last * self.width + HUGE_PAGE - start)
