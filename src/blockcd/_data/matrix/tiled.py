"""X outside memory, as a grid of tiles that are read one at a time.

A band is a row of the grid and a strip is a column of it. This file says what is asked of each tile and how the
answers add up. Its subclasses say where the tiles are.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..._util import costs
from ..._util.types import Array, Floats, Indices
from . import tile
from .base import Matrix, Statistics, Store
from .budget import Budget
from .dense import FAR
from .gathered import DenseColumns, Gathered, SparseColumns

Task = Callable[[Any, Any, Any], Any]  # of a tile, its band's argument and its strip's


class Tiled(Matrix):
    """`pivot` is the part of the centre that leaves a tile before a product, since afterwards would lose digits."""

    in_memory = False

    def __init__(self, X: Any, heights: Sequence[int], widths: Sequence[int], latency: float) -> None:
        """`latency` is what a scan costs before it reads anything."""
        super().__init__(X.shape, X)
        self.bands, self.strips = spans(heights), spans(widths)
        self.pivot, self.latency = self.centre, latency
        self.describe(np.full(X.shape[1], X.shape[0]), False, tile.checked(np.zeros((1, 1), X.dtype)).dtype)

    def describe(self, counts: Array, sparse: bool, dtype: np.dtype) -> None:
        n, d = self.shape
        self.sparse, self.dtype, self.entries = sparse, dtype, int(counts.sum())
        self.sizes = 16 + 12 * counts if sparse else np.full(d, n * dtype.itemsize)  # bytes, once gathered
        self.scan_cost = self.latency + costs.DENSE_SCAN * self.entries + costs.DISK_BYTE * float(self.sizes.sum())
        pairs = costs.SPARSE_PRODUCT * self.entries / n if sparse else costs.MULTIPLY_ADD / 2 * d
        self.gram_cost = self.scan_cost + self.entries * pairs

    @abstractmethod
    def by_strip(self, task: Task, for_bands: Sequence[Any], for_strips: dict[int, Any]) -> list[Any]:
        """For each of the given strips, the sum of a task over its tiles."""

    @abstractmethod
    def by_band(self, task: Task, for_bands: Sequence[Any], for_strips: dict[int, Any]) -> list[Any]:
        """For each band, the sum of a task over its tiles in the given strips."""

    @abstractmethod
    def over_bands(self, task: Task, for_bands: Sequence[Any], which: dict[int, Indices], shared: Any) -> Any:
        """The sum of a task over the bands. In place of a tile it gets some columns of each given strip.

        A band may be cut into several, and its argument with it, along the last axis.
        """

    def locate(self, features: Indices) -> Iterator[tuple[int, Indices, slice]]:
        """For rising features: each strip that holds some, their places in the strip, and their places among all."""
        for j, strip in enumerate(self.strips):
            first, last = features.searchsorted([strip.start, strip.stop])
            if first < last:
                yield j, features[first:last] - strip.start, slice(first, last)

    def statistics(self, weights: Floats | None, vector: Floats, centred: bool) -> Statistics:
        weights = np.ones(len(vector)) if weights is None else weights
        parts = self.by_strip(
            tile.statistics,
            [(band.start, weights[band], vector[band]) for band in self.bands],
            {j: range(strip.start, strip.stop) for j, strip in enumerate(self.strips)},
        )
        _, _, *vectors, sparse, dtypes = zip(*parts, strict=True)
        mean, variance, product, counts = map(np.concatenate, vectors)
        if centred:
            self.pivot = np.where(mean * mean > FAR * variance, mean, 0)
            self.centre, self.centred = (self.pivot, False) if all(sparse) else (mean, True)
        self.describe(np.where(self.pivot, len(vector), counts), all(sparse), np.result_type(*set(dtypes)))
        return Statistics(mean, variance, product + (mean - self.centre) * vector.sum())

    def rmatvec(self, vectors: Floats, needed: Indices | None = None) -> Floats:
        needed = np.arange(self.shape[1]) if needed is None else needed
        pivot, products = self.pivot[needed], np.zeros((len(vectors), self.shape[1]))
        located = list(self.locate(needed))
        parts = {j: (which, pivot[places]) for j, which, places in located}
        found = self.by_strip(tile.rmatvec, [vectors[:, band] for band in self.bands], parts)
        for (_, _, places), part in zip(located, found, strict=True):
            products[:, needed[places]] = part
        for row, vector in zip(products, vectors, strict=True):
            row -= vector.sum() * (self.centre - self.pivot)
        return products

    def matvec(self, features: Indices, coefs: Floats, rows: Indices | None = None) -> Floats:
        """`features` must be distinct, and `rows`, if only some are wanted, must not fall."""
        order = features.argsort()
        features, coefs = features[order], coefs[:, order]
        if not len(features):
            return np.zeros((len(coefs), self.shape[0] if rows is None else len(rows)))
        pivot = self.pivot[features]
        scores = self.by_band(
            tile.matvec,
            [slice(None) if rows is None else within(rows, band) for band in self.bands],
            {j: (which, pivot[places], coefs[:, places]) for j, which, places in self.locate(features)},
        )
        return np.hstack(scores) - (coefs @ (self.centre[features] - pivot))[:, None]

    def predict(self, coefs: Floats) -> Floats:
        parts = {j: (strip.start, coefs[:, strip]) for j, strip in enumerate(self.strips)}
        return np.hstack(self.by_band(tile.predict, [band.start for band in self.bands], parts)).T

    def gram(self, weights: Floats | None) -> Floats:
        n, d = self.shape
        return self.grams(np.arange(d), np.full((1, n), 1 / n) if weights is None else weights[None])[0]

    def grams(self, features: Indices, weights: Floats) -> Floats:
        """The inner products of some rising columns under each row of weights. No row may have both signs."""
        which = {j: which for j, which, _ in self.locate(features)}
        return self.over_bands(tile.grams, [weights[:, band] for band in self.bands], which, self.centre[features])

    def can_reduce(self, features: Indices, side: int, budget: Budget) -> bool:
        share = max(band.stop - band.start for band in self.bands) / self.shape[0]
        joined = share * self.sizes[features].sum() if len(list(self.locate(features))) > 1 else 0
        return side <= budget.reduced_gram and joined <= budget.band

    def predict_rows(self, rows: Indices, features: Indices, coefs: Floats) -> Iterator[tuple[Indices, Floats]]:
        yield rows, self.matvec(features, coefs, rows) + coefs @ self.centre[features, None]

    def gather(self, features: Indices) -> list[list[Any]]:
        """Some rising columns, as a list of pieces from the top down for each strip that holds any."""
        return self.by_strip(tile.gather, [None] * len(self.bands), {j: which for j, which, _ in self.locate(features)})

    def store(self, memory: float | None = None) -> Gathered:
        budget, n = Budget.of(memory), self.shape[0]
        if self.sparse:
            return SparseColumns(self.gather, self.sizes, budget, self.centre, n)
        return DenseColumns(self.gather, self.sizes, budget, self.centre, n, self.dtype, self.in_place())

    def in_place(self) -> Store | None:
        """The columns where they lie, if a sweep can read them there."""
        return None


def spans(lengths: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *lengths]).tolist())]


def within(rows: Indices, band: slice) -> Indices:
    return rows[slice(*rows.searchsorted([band.start, band.stop]))] - band.start
