"""The terms of lassosum's objective (Mak, Porsch, Choi, Zhou and Sham, 2017), from a study and a reference panel."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._util import threads
from ..._util import validation as check
from ..._util.types import Array, Floats, Indices
from ..features import Features, listed
from ..matrix import Matrix
from ..variants import Means, chromosome_name
from .linkage import Panel, runs_of
from .matching import CONSTANT, matched
from .standardised import Standardised
from .table import read_effects


class Terms(NamedTuple):
    blocks: list[Floats]  # of H
    correlations: Floats  # of the variants with the trait
    features: Standardised
    dropped: dict[str, tuple[str, ...]]


def lassosum_terms(statistics: Any, reference: Any, shrink: float, blocks: Any, n: float | None) -> Terms:
    if not (isinstance(reference, Matrix) and reference.features and not len(reference.features.others)):
        given = check.type_name(reference)
        raise TypeError(f"reference must be genotypes from read_plink, or an hstack of those alone, not {given}")
    features = reference.features
    chromosomes = chromosome_numbers(features.loci[0])
    if np.ndim(blocks):
        labels = check.labels("blocks", blocks, f"variant of the reference ({len(chromosomes)})", len(chromosomes))
    else:
        largest = check.integer("blocks", blocks, 1)

    effects = read_effects(statistics, n)
    columns, correlations, dropped = matched(effects, features)
    means, variances = moments(reference, columns)
    if not variances.all():
        dropped[CONSTANT] = [features.columns[j] for j in columns[variances == 0]]
    report(dropped, len(effects.names))

    keys = [features.loci[1], labels, chromosomes] if np.ndim(blocks) else [features.loci[1], chromosomes]
    order = np.lexsort([key[columns] for key in keys])
    order = order[variances[order] > 0]
    columns = columns[order]
    panel = Panel(reference, columns, means[order])
    if np.ndim(blocks):
        boundaries = np.union1d(runs_of(labels[columns]), runs_of(chromosomes[columns]))
    else:
        boundaries = panel.boundaries(chromosomes[columns], largest)
    check.room("the correlations of these blocks", 8.0 * np.sum(np.diff(boundaries) ** 2.0))

    def shrunken(first: int, last: int) -> Floats:
        block = panel.correlations(first, last)
        block *= 1 - shrink
        np.fill_diagonal(block, 1)
        return block

    return Terms(
        threads.each(shrunken, list(pairwise(boundaries.tolist()))),
        correlations[order],
        standardised(features, columns, means[order], np.sqrt(variances[order])),
        {reason: tuple(names) for reason, names in dropped.items()},
    )


def chromosome_numbers(chromosomes: Array) -> Indices:
    """Number them in the order in which they first come."""
    numbers: dict[str, int] = {}
    spellings = {text: numbers.setdefault(chromosome_name(text), len(numbers)) for text in dict.fromkeys(chromosomes)}
    return np.array([spellings[text] for text in chromosomes])


def moments(reference: Matrix, columns: Indices) -> tuple[Floats, Floats]:
    if not len(columns):
        return np.zeros(0), np.zeros(0)
    found = reference.take_columns(columns).statistics(None, np.zeros(reference.shape[0]), False)
    return found.mean, found.variance


def report(dropped: dict[str, list[str]], total: int) -> None:
    kept = total - sum(map(len, dropped.values()))
    reasons = "; ".join(f"{reason}: {listed(names)}" for reason, names in dropped.items())
    if not kept:
        raise ValueError(f"none of the {total} variants of statistics can be used. Why each was dropped: {reasons}")
    if dropped:
        check.advise(f"from_summary has kept {kept} of {total} variants. Its `dropped` lists the others: {reasons}.")


def standardised(features: Features, columns: Indices, means: Floats, deviations: Floats) -> Standardised:
    return Standardised(
        tuple(features.columns[j] for j in columns),
        alleles=tuple(tuple(alleles[j] for j in columns) for alleles in features.alleles),
        loci=tuple(values[columns] for values in features.loci),
        means=Means([(means, slice(None))]),
        deviations=deviations,
    )
