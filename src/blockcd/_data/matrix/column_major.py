"""Dense X whose columns are contiguous, and so are swept where they lie."""

import numpy as np

from ..._kernels import aligned
from ..._kernels.lines import Lines
from ..._util import threads
from ..._util.types import Array, Floats, Indices
from .base import InPlace, Store
from .dense import CACHED, Dense


class ColumnMajor(Dense):
    few = 0.6

    def sums(self, pivot: Floats, weights: Floats | None, vector: Floats) -> Floats:
        lines, out = Lines(self.X.T, pivot), np.empty((3, len(pivot)))
        ranges = threads.pieces(len(pivot), self.scan_cost)
        threads.each(lambda start, stop: lines.moments(weights, vector, out, start, stop), ranges)
        return out

    def row_lengths(self, weights: Floats) -> Floats:
        sums = np.zeros((3, len(self.X)))
        Lines(self.X.T, self.centre).tally(np.zeros(len(self.X)), weights, weights, sums)
        return sums[1]

    def matvec(self, features: Indices, coefs: Floats) -> Floats:
        if len(coefs) > 1 and len(features) > self.few * self.shape[1]:
            return self.matvec_by_tiles(features, coefs)
        return super().matvec(features, coefs)

    def rmatvec_one(self, vector: Floats) -> Floats:
        return self.rmatvec_some(vector[None], np.arange(self.shape[1]))[0]

    def matvec_and_rmatvec(self, features: Indices, coef: Floats, vector: Floats) -> tuple[Floats, Floats]:
        (n, d), products = self.shape, np.empty(self.shape[1])
        full, width = np.bincount(features, coef, d).astype(float), max(CACHED // n // 4 * 4, 4)

        def piece(start: int, stop: int) -> Floats:
            scores = aligned((n,), zeros=True)
            for left in range(start, stop, width):  # the second product finds these columns in cache
                part = slice(left, min(left + width, stop))
                lines = Lines(self.X.T[part], self.centre[part])
                lines.dots(vector, np.arange(lines.count), products[part])
                lines.accumulate(full[part], scores)
            return scores

        return threads.total(piece, threads.pieces(d, self.scan_cost, 2)), products

    def read(self, features: Indices) -> tuple[Lines, Indices]:
        return Lines(self.X.T, self.centre), features

    def store(self, memory: float | None = None) -> Store:
        return InPlace(Lines(self.X.T, self.centre))

    def take_rows(self, rows: Indices) -> Array:
        return self.X.T.take(rows, axis=1).T if self.X.flags.f_contiguous else self.X[rows]
