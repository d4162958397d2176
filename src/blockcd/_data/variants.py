"""Finds the variants of a fit in another file, and keeps the means that stand for their missing calls."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from .._util.types import Array, Floats, Indices

UNSEEN_ALLELE = {"0", "."}  # PLINK writes these for an allele that a file never shows
NO_NAME = {".", "NA"}
HUMAN_CHROMOSOMES = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT"}  # PLINK 1.9 numbers what PLINK 2 names

Locus = tuple[str, int] | None  # the chromosome and the position, which an earlier release did not store


class Means:
    """The mean call of each column, or NaN if it is no variant or has not been read.

    A file's means are measured during the first scan of a fit, which comes after its columns are named. So this
    refers to the arrays that the scan fills, as pieces `values[places]`. It does not keep the file itself open.
    """

    def __init__(self, pieces: list[tuple[Floats, Indices | slice]]) -> None:
        self.pieces = pieces

    @classmethod
    def unknown(cls, count: int) -> "Means":
        return cls([(np.full(count, np.nan), slice(None))])

    def __add__(self, other: "Means") -> "Means":
        return Means(self.pieces + other.pieces)

    def values(self) -> Floats:
        return np.concatenate([values[places] for values, places in self.pieces])

    def __reduce__(self) -> tuple[Any, ...]:
        return Means, ([(self.values(), slice(None))],)


class Variant(NamedTuple):
    column: int
    name: str
    locus: Locus
    counted: str
    other: str


def variants_of(names: Sequence[str], alleles: Sequence[Sequence[str]], loci: Sequence[Array]) -> list[Variant]:
    """Return the columns that are variants, each in one spelling. An earlier release kept the quotes of a file."""
    places: Sequence[Locus] = [None] * len(names)
    if loci:
        spellings = {text: chromosome_name(text) for text in set(loci[0])}
        places = list(zip(map(spellings.__getitem__, loci[0]), loci[1].tolist(), strict=True))
    return [
        Variant(j, name.strip('"'), locus, counted.strip('"').upper(), other.strip('"').upper())
        for j, (name, locus, counted, other) in enumerate(zip(names, places, *alleles, strict=True))
        if counted
    ]


def chromosome_name(text: str) -> str:
    bare = text.upper().removeprefix("CHR")
    return HUMAN_CHROMOSOMES.get(bare, bare)


def vague_names(variants: list[Variant]) -> set[str]:
    """Return the names that do not tell one site from all others. Several alleles of one site may share a name."""
    first_locus: dict[str, Locus] = {}
    return NO_NAME | {one.name for one in variants if first_locus.setdefault(one.name, one.locus) != one.locus}


class Catalogue:
    """The variants of the file that is to be scored."""

    def __init__(self, variants: list[Variant], vague: set[str]) -> None:
        self.vague = vague
        self.by_name: dict[str, list[Variant]] = defaultdict(list)
        self.by_locus: dict[Locus, list[Variant]] = defaultdict(list)
        for one in variants:
            self.by_name[one.name].append(one)
            self.by_locus[one.locus].append(one)

    def matches(self, wanted: Variant) -> list[tuple[int, bool]]:
        """Return up to two columns that may hold a variant, each with whether it counts the other allele."""
        has_clear_name = wanted.name not in self.vague
        if wanted.locus is None or (has_clear_name and wanted.name in self.by_name):
            return with_its_alleles(wanted, self.by_name.get(wanted.name, []))
        here = self.by_locus.get(wanted.locus, [])
        if has_clear_name:  # another clear name would be another variant
            return with_its_alleles(wanted, (one for one in here if one.name in self.vague))
        namesakes = (one for one in here if one.name == wanted.name)
        return with_its_alleles(wanted, namesakes) or with_its_alleles(wanted, here)


def with_its_alleles(wanted: Variant, candidates: Iterable[Variant]) -> list[tuple[int, bool]]:
    """Two are enough to show that there is more than one."""
    ways = (
        (one.column, flipped)
        for one in candidates
        for flipped, alleles in ((False, (one.counted, one.other)), (True, (one.other, one.counted)))
        if agree((wanted.counted, wanted.other), alleles)
    )
    return list(islice(ways, 2))


def agree(ours: tuple[str, str], theirs: tuple[str, str]) -> bool:
    """Whether two pairs of alleles have one in common, and differ only where one is unseen."""
    seen = [a == b for a, b in zip(ours, theirs, strict=True) if a not in UNSEEN_ALLELE and b not in UNSEEN_ALLELE]
    return bool(seen) and all(seen)


def find_twins(fitted: list[Variant], given: list[Variant], count: int) -> tuple[Indices, Array]:
    """For each of `count` columns of a fit, return its one column among those given, or -1; and whether it is flipped.

    A variant is known by its name and its alleles. If the name is missing, or is used at several sites of either file,
    it is known by its chromosome, its position and its alleles.
    """
    twins = np.full(count, -1)
    flipped = np.zeros(count, bool)
    catalogue = Catalogue(given, vague_names(fitted) | vague_names(given))
    copies = Counter(one[1:] for one in fitted)
    for one in fitted:
        found = catalogue.matches(one)
        if len(found) == 1 and copies[one[1:]] == 1:
            twins[one.column], flipped[one.column] = found[0]
    return twins, flipped
