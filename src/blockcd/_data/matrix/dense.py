"""What dense matrices in memory share, whichever way they are laid out."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dasum

from ..._kernels import Columns, add_product, aligned, inner_products
from ..._kernels.lines import PANEL, Lines, mirror, quantised_span, weighted_rows
from ..._kernels.vectors import add_squares
from ..._util import costs, threads
from ..._util import validation as check
from ..._util.types import EPS, Array, Floats, Indices
from .base import Copies, Matrix, Statistics, Store, check_shape

TILE = 2**19  # entries converted to float64 at a time
CACHED = 2**16  # and where each is used only a few times, so that it must stay in cache
SHORTEST_BAND = 256  # rows, for a product to run at the speed of arithmetic
SHORTEST_SHARE = 512  # rows or columns of a product for one thread: NumPy keeps the GIL for fewer
NARROWEST_STRIP = 16  # columns, for their product to outweigh adding it to the scores
LARGEST_WIDENED = 3e7  # bytes of a float64 copy of X in a narrower type
FAR = 100  # a squared mean over a variance, beyond which centring after a product would lose digits


def as_dense(name: str, X: Any) -> Array:
    """A float64, float32 or int8 matrix with contiguous rows or columns: X itself where possible."""
    X = check.numeric(name, X)
    check_shape(name, X.shape)
    native = X.dtype.newbyteorder("=")
    dtype = {"f": np.float32, "e": np.float32, "b": np.int8, "?": np.int8}.get(native.char, np.float64)
    if X.dtype != dtype or not X.flags.aligned or X.itemsize not in X.strides:
        with np.errstate(over="ignore"):  # a long double that overflows is reported as not finite
            return np.array(X, dtype, order="F" if abs(X.strides[0]) <= abs(X.strides[1]) else "C")
    return X


class Dense(Matrix):
    few: float  # the share of the columns below which reading them one by one beats a scan
    has_rows = has_row_products = samples_rows = downdates_gram = True

    def __init__(self, X: Array) -> None:
        super().__init__(X.shape, X)
        self.dtype, self.gram_cost = X.dtype, X.size * (costs.DENSE_SCAN + costs.MULTIPLY_ADD / 2 * X.shape[1])
        self.far_from_zero = False  # whether to centre before a product
        self.origin: tuple[Dense, Indices] | None = None  # the matrix that these rows were taken from

    def write_centred(self, out: Floats) -> None:
        """Write each column, less its centre, into a row of `out`."""
        np.subtract(self.X.T, self.centre[:, None], out=out)

    @abstractmethod
    def sums(self, pivot: Floats, weights: Floats | None, vector: Floats) -> Floats:
        """The sums of weights * t, weights * t^2 and vector * t, for each column t of X - pivot."""

    @abstractmethod
    def row_lengths(self, weights: Floats) -> Floats:
        """The sum of weights * x^2 over each row."""

    @abstractmethod
    def rmatvec_one(self, vector: Floats) -> Floats: ...

    @abstractmethod
    def read(self, features: Indices) -> tuple[Lines, Indices]:
        """Lines that hold some columns, and their places there."""

    def statistics(self, weights: Floats | None, vector: Floats, centred: bool) -> Statistics:
        # Measuring from one row keeps large means from cancelling, and gives constant columns a variance of 0.
        pivot = self.X[0 if weights is None else weights.argmax()].astype(np.float64)
        sums = self.sums(pivot, weights, vector)
        if not np.isfinite(sums).all():
            for j in np.flatnonzero(~np.isfinite(sums).all(axis=0)).tolist():
                report_column(j, self.X[:, j], np.arange(len(self.X)))
        first, second = sums[:2] / (len(self.X) if weights is None else 1)
        mean, variance = pivot + first, np.maximum(second - first * first, 0)
        faint = (variance < check.SMALLEST**2).nonzero()[0]
        for j in faint[(first[faint] != 0) | (sums[2, faint] != 0)].tolist() if len(faint) else ():
            counted = self.X[:, j] if weights is None else self.X[weights > 0, j]
            check.magnitude(f"column {j} of X", float(np.ptp(counted.astype(float))))
        if centred:
            self.centre, self.centred = mean, True
            self.far_from_zero = bool((mean * mean > FAR * variance).any())
        return Statistics(mean, variance, sums[2] + (pivot - self.centre) * vector.sum())

    @property
    def in_place(self) -> bool:
        """Whether a tile is a view of X."""
        return self.X.dtype == np.float64 and not self.far_from_zero

    def tile(self, rows: slice, features: slice = slice(None), room: Floats | None = None) -> Floats:
        """Part of X in float64, centred only if `far_from_zero`. `room` spares a copy the cost of fresh pages."""
        part = self.X[rows, features]
        if self.in_place:
            return part
        out = np.empty_like(part, float) if room is None else room[: len(part), : part.shape[1]]
        out[:] = part
        return np.subtract(out, self.centre[features], out=out) if self.far_from_zero else out

    def rmatvec(self, vectors: Floats, needed: Indices | None = None) -> Floats:
        if needed is not None and len(needed) * len(vectors) < self.few * self.shape[1]:
            out = np.zeros((len(vectors), self.shape[1]))
            out[:, needed] = self.rmatvec_some(vectors, needed)
            return out
        if len(vectors) == 1 and not (self.in_place and self.scan_cost < 2 * threads.SMALLEST_PIECE):
            return self.rmatvec_one(vectors[0])[None]
        return self.rmatvec_by_tiles(vectors)

    def rmatvec_some(self, vectors: Floats, features: Indices) -> Floats:
        lines, places = self.read(features)
        out = np.empty((len(vectors), lines.count))

        def scan(start: int, stop: int) -> None:
            for vector, products in zip(vectors, out, strict=True):
                lines.dots(vector, places[start:stop], products)

        threads.each(scan, threads.pieces(len(places), self.scan_cost * len(places) / self.shape[1]))
        return out[:, places]

    def add_products(self, vectors: Floats, rows: range, features: range, out: Floats, transposed: bool) -> Floats:
        """Add to `out` some vectors times a part of X, or times its transpose. Both are indexed as X is."""
        height = len(rows) if self.in_place else min(len(rows), max(SHORTEST_BAND, CACHED // len(features)))
        width = len(features) if self.in_place else min(len(features), CACHED // height + 1)
        room = None if self.in_place else np.empty_like(self.X[:height, :width], float)
        for left in features[::width]:
            across = slice(left, min(left + width, features.stop))
            for top in rows[::height]:
                down = slice(top, min(top + height, rows.stop))
                if transposed:
                    add_product(vectors[:, across], self.tile(down, across, room).T, out[:, down])
                else:
                    add_product(vectors[:, down], self.tile(down, across, room), out[:, across])
        return out

    def shares(self, size: int, count: int) -> list[tuple[int, int]]:
        """Of the rows or columns, for threads to multiply by `count` vectors."""
        work = self.scan_cost + costs.MULTIPLY_ADD * self.entries * count
        return threads.pieces(size, work, min(size // SHORTEST_SHARE, threads.MOST_PIECES))

    def rmatvec_by_tiles(self, vectors: Floats) -> Floats:
        (n, d), m = self.shape, len(vectors)
        if n > d:
            out = threads.total(
                lambda *rows: self.add_products(vectors, range(*rows), range(d), np.zeros((m, d)), False),
                self.shares(n, m),
            )
        else:
            out = np.zeros((m, d))
            threads.each(
                lambda *part: self.add_products(vectors, range(n), range(*part), out, False), self.shares(d, m)
            )
        return self.recentred(out, vectors)

    def matvec_by_tiles(self, features: Indices, coefs: Floats) -> Floats:
        (n, d), m = self.shape, len(coefs)
        full, out = np.zeros((m, d)), np.empty((m, n))
        full[:, features] = coefs
        out[:] = 0 if self.far_from_zero else -(full @ self.centre)[:, None]
        threads.each(lambda *rows: self.add_products(full, range(*rows), range(d), out, True), self.shares(n, m))
        return out

    def multiply_twice(self, coefs: Floats, between: Callable[[int, Floats], Floats], bands: list[slice]) -> Floats:
        """The sum over some bands of rows of v X, where v = between(the band's number, coefs X').

        The second product finds its band in cache, so X is read, and converted, only once.
        """
        (m, d), tall = coefs.shape, self.X.strides[1] == self.X.itemsize
        plain, every = m == 1 and not self.far_from_zero, np.arange(bands[0].stop if tall else d)
        shift = np.zeros((m, 1)) if self.far_from_zero else -(coefs @ self.centre)[:, None]

        def piece(first: int, last: int) -> Floats:
            out, sums = np.zeros((m, d)), np.zeros((m, 1))
            room = None if plain or self.in_place else np.empty_like(self.X[bands[0]], float)
            for k, rows in enumerate(bands[first:last], first):
                scores = np.zeros((m, rows.stop - rows.start))
                if not plain:
                    tile = self.tile(rows, room=room)
                    add_product(vectors := between(k, add_product(coefs, tile.T, scores) + shift), tile, out)
                elif tall:
                    (lines := Lines(self.X[rows])).dots(coefs[0], every[: lines.count], scores[0])
                    lines.accumulate((vectors := between(k, scores + shift))[0], out[0])
                else:
                    (lines := Lines(self.X[rows].T)).accumulate(coefs[0], scores[0])
                    lines.dots((vectors := between(k, scores + shift))[0], every, products := np.empty(d))
                    out += products
                sums += vectors.sum(axis=1, keepdims=True)
            return out if self.far_from_zero else out - sums * self.centre

        work = self.scan_cost + 2 * costs.MULTIPLY_ADD * self.entries * m
        return threads.total(piece, threads.pieces(len(bands), work, threads.MOST_PIECES))

    def recentred(self, products: Floats, vectors: Floats) -> Floats:
        """Take the centre out of products with tiles. The solver's vectors mostly sum to zero, and need nothing."""
        if self.centred and not self.far_from_zero:
            sums = vectors.sum(axis=1)
            if (np.abs(sums) > 4 * EPS * np.array(list(map(dasum, vectors)))).any():
                products -= np.outer(sums, self.centre)
        return products

    def gram(self, weights: Floats | None) -> Floats:
        n, d = self.shape
        in_place = self.in_place and weights is None
        height = n if in_place else max(SHORTEST_BAND, min(TILE // 2, self.entries // 16) // d)

        def product(start: int, stop: int) -> Floats:
            total = np.zeros((d, d))
            for top in range(start, stop, height):
                rows = slice(top, min(top + height, stop))
                tile = self.tile(rows) if weights is None else self.tile(rows) * np.sqrt(weights[rows, None])
                total += inner_products(tile.T)
            return total

        gram = threads.total(product, threads.pieces(n, self.gram_cost, 2)) / (n if weights is None else 1)
        return gram if self.far_from_zero else gram - self.centre[:, None] * self.centre

    def sampled_gram(self, rows: Indices, weights: Floats, scales: Floats) -> Floats:
        d, roots = self.shape[1], np.sqrt(weights)
        width = (d // PANEL + 1) * PANEL
        height = max(2 * SHORTEST_BAND, CACHED // 2 // width)

        def product(start: int, stop: int) -> Floats:
            # An odd number of cache lines in each row spreads a column over all sets of the cache.
            total, room = np.zeros((width, width)), aligned((min(height, stop - start), width | PANEL))
            room[:, d:] = 0
            for top in range(start, stop, height):
                part = slice(top, min(top + height, stop))
                weighted_rows(self.X, rows[part], self.centre, scales, roots[part], room)
                add_squares(room[: part.stop - top, :width], total)
            return total

        gram = threads.total(product, threads.pieces(len(rows), self.gram_cost * len(rows) / len(self.X), 2))
        mirror(gram := np.ascontiguousarray(gram[: d + 1, : d + 1]))
        return gram

    def row_products(self, factors: Floats) -> Floats:
        """The inner products of all rows, with each column times a factor."""
        if (factors != 1).any():
            return self.measure_row_products(factors)
        if self.origin is None:
            return self.shared_row_products.copy()
        whole, rows = self.origin
        shift = self.centre - whole.centre
        along = self.matvec(np.arange(len(shift)), shift[None])[0] + shift @ shift / 2
        return whole.shared_row_products[np.ix_(rows, rows)] - along - along[:, None]

    @cached_property
    def shared_row_products(self) -> Floats:
        """The folds of a cross-validation each take a part, and move it to their own centre."""
        return self.measure_row_products(np.ones(self.shape[1]))

    def measure_row_products(self, factors: Floats) -> Floats:
        n, d = self.shape
        width = max(TILE // 2 // n, min(n, d // 8), 1)

        def product(start: int, stop: int) -> Floats:
            total = np.zeros((n, n))
            for left in range(start, stop, width):
                threads.checkpoint()
                features = slice(left, min(left + width, stop))
                tile = self.X[:, features] - self.centre[features]
                total += inner_products(np.multiply(tile, factors[features], out=tile))
            return total

        return threads.total(product, threads.pieces(d, costs.MULTIPLY_ADD * n * n * d, 2))

    def sample(self, rows: slice) -> "Dense":
        """Evenly spaced rows, with the same centre."""
        part = type(self)(as_dense("X", self.X[rows]))
        part.centre, part.centred, part.far_from_zero = self.centre, self.centred, self.far_from_zero
        return part

    def inherit(self, whole: Any, rows: Indices) -> None:
        if 3 * len(rows) >= 2 * whole.shape[0]:  # fewer have their own products at under half the cost
            self.origin = whole, rows

    def predict(self, coefs: Floats) -> Floats:
        return predict(self.X, coefs)

    def predict_rows(self, rows: Indices, features: Indices, coefs: Floats) -> Iterator[tuple[Indices, Floats]]:
        if len(features) > self.shape[1] / 2:  # quicker than to pick them out
            coefs, some = np.zeros((len(coefs), self.shape[1])), coefs
            coefs[:, features] = some
        for band in bands_of(rows, len(coefs) + coefs.shape[1]):
            run = slice(band[0], band[-1] + 1) if (np.diff(band) == 1).all() else band
            yield band, coefs @ (self.X[run] if coefs.shape[1] == self.shape[1] else self.X[np.ix_(band, features)]).T

    def band(self, rows: slice | Indices) -> Floats:
        return self.X[rows] - self.centre

    def rows(self, factors: Floats) -> Lines:
        if not self.centred and (factors == 1).all():
            return Lines(self.X if self.X.strides[1] == self.X.itemsize else np.ascontiguousarray(self.X))
        rows = np.subtract(self.X, self.centre, order="C")
        return Lines(np.multiply(rows, factors, out=rows))

    @property
    def copy_size(self) -> float:
        has_columns = self.X.strides[0] == self.X.itemsize
        return 0 if has_columns and self.in_place else 8 * self.entries

    def all_columns(self) -> tuple[Columns, Floats]:
        """Products are quickest with float64 columns that need no centring as they are read."""
        n, d = self.shape
        if not self.copy_size:
            return Columns.of(Lines(self.X.T)), np.zeros(d)
        if self.X.dtype != np.float64 and 8 * self.entries > LARGEST_WIDENED:
            return super().all_columns()
        span = PANEL * (-(-n // PANEL) | 1)  # an odd number of cache lines spreads the columns over the cache
        copy = aligned((d, span))[:, :n]
        self.write_centred(copy)
        return Columns.of(Lines(copy)), self.centre

    def quantised_store(self) -> Store | None:
        return None if self.X.itemsize == 1 else Quantised(self)


class Quantised(Copies):
    """16-bit columns. Sweeps of a large working set are bound by memory, and these read a quarter of it."""

    matrix: Dense

    def __init__(self, matrix: Dense) -> None:
        super().__init__(matrix, np.int16, quantised_span(len(matrix.X)))

    def copy(self, features: Indices, slots: slice) -> None:
        n, d = self.matrix.shape
        width = max(min(32, d // 16 + 1), 2 * CACHED // n)  # a few cache lines of each row, but little memory
        for first in range(0, len(features), width):
            part = slice(first, first + width)
            lines, places = self.matrix.read(features[part])
            lines.quantise(places, self.buffer[slots][part], self.steps[slots][part])


def predict(X: Array, coefs: Floats, release: Callable[[slice, slice], None] = lambda *_: None) -> Floats:
    """Check X and multiply it by coefs.T, a tile at a time in the order of memory. `release` hears of each one done."""
    (n, d), scores = X.shape, np.zeros((len(X), len(coefs)))
    height, width = TILE // d + 1, d
    if abs(X.strides[0]) <= abs(X.strides[1]):
        height = min(n, TILE // NARROWEST_STRIP)
        width = TILE // height
    for left in range(0, d, width):
        for top in range(0, n, height):
            rows, features = slice(top, top + height), slice(left, left + width)
            require_finite(tile := as_dense("X", X[rows, features]), top, left)
            scores[rows] += tile @ coefs[:, features].T
            release(rows, features)
    return scores


def bands_of(rows: Indices, width: int) -> Iterator[Indices]:
    """Rows in bands of one tile each."""
    for top in range(0, len(rows), height := TILE // width + 1):
        threads.checkpoint()
        yield rows[top : top + height]


def require_finite(tile: Any, top: int = 0, left: int = 0) -> None:
    """For a dense or sparse part of X that starts at [top, left]."""
    if np.isfinite(tile.data if sp.issparse(tile) else tile).all():
        return
    entries = sp.coo_array(tile)
    first = np.isfinite(entries.data).argmin()
    row, column, value = top + int(entries.row[first]), left + int(entries.col[first]), entries.data[first]
    raise ValueError(f"X[{row}, {column}] is {value}: every value must be finite, not NaN or inf")


def report_column(j: int, values: Array, rows: Array) -> None:
    """Raise if a column has a value that is not finite, or is too large to square."""
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        raise ValueError(f"X[{rows[bad[0]]}, {j}] is {values[bad[0]]}: every value must be finite, not NaN or inf")
    check.magnitude(f"column {j} of X", float(np.abs(values).max(initial=0)))
