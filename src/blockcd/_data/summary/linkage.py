"""The correlations of variants in a reference panel, in blocks along the genome.

Correlations between blocks count as zero. Each block is a whole correlation matrix, and so is positive semidefinite,
which a band of one need not be. Blocks end with a chromosome, and otherwise where linkage is weakest.
"""

from itertools import pairwise
from math import ceil

import numpy as np

from ..._kernels.lines import GRAIN
from ..._util import threads
from ..._util.types import Array, Floats, Indices
from ..matrix import Matrix

LEEWAY = 0.1  # of the largest block: how far a boundary may move, and how far to each side of it linkage is measured
BAND_ENTRIES = 2**20  # genotypes that are unpacked at a time


class Panel:
    """The columns of a reference, in the order of the genome. Each must vary."""

    def __init__(self, reference: Matrix, columns: Indices, means: Floats) -> None:
        self.reference, self.columns, self.means = reference, columns, means

    def correlations(self, first: int, last: int) -> Floats:
        rising, places = np.unique(self.columns[first:last], return_inverse=True)
        codes = self.reference.take_columns(rising).store(np.inf)
        columns = codes.fetch(places, np.ones(len(places)), np.zeros_like(places))
        n = self.reference.shape[0]
        height = GRAIN * ceil(BAND_ENTRIES / (GRAIN * len(places)))  # a band must start at a whole byte
        products = np.zeros((len(places), len(places)))
        for top in range(0, n, height):
            threads.checkpoint()
            band = columns.dense(top, min(top + height, n))
            band -= self.means[first:last, None]
            products += band @ band.T
        scales = products.diagonal() ** -0.5
        products *= np.outer(scales, scales)
        np.fill_diagonal(products, 1)
        return products

    def boundaries(self, chromosomes: Array, largest: int) -> Indices:
        """Return the start of each block of at most so many variants, and then the end of the last."""
        reach = int(LEEWAY * largest)
        ends = runs_of(chromosomes)
        even = []
        for first, last in pairwise(ends.tolist()):
            count = ceil((last - first) / (largest - 2 * reach)) if last - first > largest else 1
            even += [first + (last - first) * k // count for k in range(1, count)]
        moved = threads.each(self.weakest_link, [(place, reach) for place in even]) if reach else even
        return np.union1d(ends, moved).astype(np.intp)

    def weakest_link(self, place: int, reach: int) -> int:
        """Return the boundary, within `reach` of a place, across which the squared correlations sum to least."""
        first = place - 2 * reach
        squares = self.correlations(first, place + 2 * reach) ** 2
        candidates = np.arange(reach, 3 * reach + 1)
        sums = np.pad(squares.cumsum(axis=0).cumsum(axis=1), (1, 0))
        before, after = candidates - reach, candidates + reach
        across = sums[candidates, after] - sums[before, after] - sums[candidates, candidates] + sums[before, candidates]
        return first + int(candidates[across.argmin()])


def runs_of(labels: Array) -> Indices:
    """Return the start of each run of equal labels, and then the end of the last."""
    return np.array([0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1), len(labels)])
