"""Finds the variants of a study in a reference, and turns their effects to the allele that the reference counts."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..._util.types import Floats, Indices
from ..features import Features
from ..variants import Catalogue, Variant, chromosome_name, vague_names, variants_of
from .table import Effects

COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}

# Why a variant is dropped
NO_STATISTIC = "no statistic"
ABSENT = "not in the reference"
OTHER_ALLELES = "other alleles"
AMBIGUOUS = "ambiguous strand"
REPEATED = "repeated"
CONSTANT = "constant in the reference"


class Matched(NamedTuple):
    columns: Indices  # of the reference. They rise
    correlations: Floats  # of their counted alleles with the trait
    dropped: dict[str, list[str]]  # the names of the others, by the reason


def matched(effects: Effects, reference: Features) -> Matched:
    variants = variants_of(reference.columns, reference.alleles, reference.loci)
    catalogue = Catalogue(variants, vague_names(variants))
    dropped = defaultdict(list)
    claims = defaultdict(list)
    for name, chromosome, position, effect, other, correlation in zip(*effects, strict=True):
        locus = (chromosome_name(chromosome), int(position)) if 0 < position < np.inf else None
        wanted = Variant(-1, name, locus, effect.upper(), other.upper())
        label = name or f"{chromosome}:{position:.0f}"
        found = located(wanted, catalogue) if np.isfinite(correlation) else NO_STATISTIC
        if isinstance(found, str):
            dropped[found].append(label)
        else:
            column, is_flipped = found
            claims[column].append((label, -correlation if is_flipped else correlation))

    kept = {}
    for column, own in sorted(claims.items()):
        if len(own) == 1:
            kept[column] = own[0][1]
        else:
            dropped[REPEATED] += [label for label, _ in own]
    return Matched(np.array(list(kept), np.intp), np.array(list(kept.values())), dict(dropped))


def located(wanted: Variant, catalogue: Catalogue) -> tuple[int, bool] | str:
    """Return a variant's column and whether that counts its other allele; or else the reason why it has none.

    An A/T or a C/G variant reads the same on the other strand with its alleles swapped, so its sign cannot be known.
    """
    candidates = catalogue.by_name.get(wanted.name) if wanted.name not in catalogue.vague else None
    candidates = candidates or catalogue.by_locus.get(wanted.locus)
    if not candidates:
        return ABSENT
    alleles = wanted.counted, wanted.other
    other_strand = COMPLEMENT.get(wanted.counted), COMPLEMENT.get(wanted.other)
    if other_strand == alleles[::-1]:
        return AMBIGUOUS
    for strand in alleles, other_strand:
        found = [(one.column, one.counted != strand[0]) for one in candidates if {one.counted, one.other} == {*strand}]
        if found:
            return found[0] if len(found) == 1 else REPEATED
    return OTHER_ALLELES
