"""Dense X whose rows are contiguous."""

import numpy as np

from ..._kernels import Columns, aligned
from ..._kernels.lines import Lines, transpose
from ..._util import threads
from ..._util.types import Array, Floats, Indices
from .base import matvec
from .dense import CACHED, Dense

FEW_ENTRIES = 10_000  # NumPy has their Gram matrix before a kernel could be set up


class RowMajor(Dense):
    """Scans run along the rows, and only the columns of a working set are ever transposed."""

    few = 0.03

    def bands(self) -> list[tuple[int, int]]:
        return threads.pieces(len(self.X), self.scan_cost)

    def sums(self, pivot: Floats, weights: Floats | None, vector: Floats) -> Floats:
        def tally(start: int, stop: int) -> Floats:
            out, rows = np.zeros((3, len(pivot))), slice(start, stop)
            Lines(self.X[rows]).tally(pivot, None if weights is None else weights[rows], vector[rows], out)
            return out

        with np.errstate(all="ignore"):  # the caller reports values that are not finite
            return threads.total(tally, self.bands())

    def row_lengths(self, weights: Floats) -> Floats:
        centre, out = weights * self.centre, np.empty(len(self.X))

        def measure(start: int, stop: int) -> None:
            for top in range(start, stop, CACHED // 8):
                lines = Lines(self.X[top : min(top + CACHED // 8, stop)])
                lines.moments(weights, centre, sums := np.empty((3, lines.count)), 0, lines.count)
                np.maximum(sums[1] - 2 * sums[2] + centre @ self.centre, 0, out=out[top : top + lines.count])

        threads.each(measure, self.bands())
        return out

    def gram(self, weights: Floats | None) -> Floats:
        n, d = self.shape
        if self.entries <= FEW_ENTRIES:
            band = (self.X - self.centre) * (n**-0.5 if weights is None else np.sqrt(weights)[:, None])
            return band.T @ band
        rows = np.arange(n) if weights is None else weights.nonzero()[0]
        return self.sampled_gram(rows, np.full(n, 1 / n) if weights is None else weights[rows], np.ones(d))[
            :d, :d
        ].copy()

    def rmatvec_one(self, vector: Floats) -> Floats:
        if self.far_from_zero:
            return self.rmatvec_by_tiles(vector[None])[0]

        def accumulate(start: int, stop: int) -> Floats:
            out = np.zeros(self.shape[1])
            Lines(self.X[start:stop]).accumulate(vector[start:stop], out)
            return out

        return threads.total(accumulate, self.bands()) - vector.sum() * self.centre

    def read(self, features: Indices) -> tuple[Lines, Indices]:
        columns = aligned((len(features), len(self.X)), self.X.dtype)
        transpose(self.X, features, columns)
        return Lines(columns, self.centre[features]), np.arange(len(features))

    def take_columns(self, features: Indices) -> Array:
        self.copy_columns(features, out := np.empty((len(features), len(self.X)), self.dtype))
        return out.T

    def write_centred(self, out: Floats) -> None:
        """NumPy transposes at a third of the speed."""
        if self.dtype != np.float64:
            return super().write_centred(out)
        transpose(self.X, np.arange(self.shape[1]), out)
        out -= self.centre[:, None]

    def copy_columns(self, features: Indices, out: Array) -> None:
        transpose(self.X, features, out)

    def matvec(self, features: Indices, coefs: Floats) -> Floats:
        used = np.flatnonzero(coefs.any(axis=0))
        if len(used) < self.few * self.shape[1]:
            lines, places = self.read(features[used])
            return matvec(Columns(lines, places, np.ones(len(used)), 0 * places), coefs[:, used], 1)[:, 0]
        if len(coefs) > 1 or self.far_from_zero:
            return self.matvec_by_tiles(features, coefs)
        full, out = np.zeros(self.shape[1]), np.empty((1, len(self.X)))
        full[features] = coefs[0]
        threads.each(lambda start, stop: Lines(self.X).dots(full, np.arange(start, stop), out[0]), self.bands())
        return np.subtract(out, full @ self.centre, out=out)
