"""Sparse matrices in memory."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._kernels import aligned
from ..._kernels.lines import PANEL, Lines, is_canonical, mirror
from ..._util import costs as _costs
from ..._util import threads
from ..._util import validation as check
from ..._util.types import Array, Floats, Indices
from .base import InPlace, Matrix, Statistics, Store, check_shape
from .dense import FAR, SHORTEST_BAND, TILE, bands_of, report_column, require_finite

PANEL_ENTRIES = 16  # for each row, that a thread must multiply to outweigh clearing and adding up its own panel


def as_csc(name: str, X: Any) -> Any:
    return as_compressed(name, X, "csc")


def as_compressed(name: str, X: Any, form: str) -> Any:
    """A CSC or CSR array with sorted, distinct entries, on the caller's arrays where possible."""
    check.room(name, 32.0 * sum(X.shape))
    given, X = X, well_formed(name, X).asformat(form)
    if not is_canonical(X.indices, X.indptr.astype(np.int64)):
        X = X.copy()
        X.sum_duplicates()
    if given.dtype.kind != "f" and given.dtype.itemsize < 8 and X.nnz < given.nnz:
        X.data = _values(X.data.astype(np.int64).astype(given.dtype))  # repeated entries add up in their own type
    return X


def well_formed(name: str, X: Any) -> Any:
    """X with its structure checked, since SciPy's own conversions and products trust it."""
    check_shape(name, X.shape)
    if X.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, but it has values of type {X.dtype}")
    return (_compressed if X.format in ("csc", "csr", "bsr") else _by_coordinates)(name, X)


def _values(data: Array) -> Array:
    return np.require(data, np.float32 if data.dtype.char == "f" else np.float64, ["C", "A"])


def _positions(name: str, array: Any, limit: int) -> Array:
    array = np.asarray(array)
    if array.ndim != 1 or array.dtype.kind not in "iu":
        raise ValueError(f"{name} must be a vector of integers")
    native = np.require(array, np.int32 if array.dtype == np.int32 else np.int64, ["C", "A"])
    # Negative values are huge when read as unsigned, so one pass checks both ends.
    if native.view(f"u{native.itemsize}").max(initial=0) >= min(limit, np.iinfo(native.dtype).max + 1):
        check.require(name, (native >= 0) & (native < limit), f"it must be from 0 to {limit - 1}", array)
    return native


def _compressed(name: str, X: Any) -> Any:
    block = X.data.shape[1:] if X.format == "bsr" and X.data.ndim == 3 else (1, 1)
    if X.data.ndim != (3 if X.format == "bsr" else 1) or 0 in block:
        raise ValueError(f"{name}.data has the wrong shape, {X.data.shape}")
    lines, length = X.shape[::-1] if X.format == "csc" else (X.shape[0] // block[0], X.shape[1] // block[1])
    starts = _positions(f"{name}.indptr", X.indptr, min(len(X.indices), len(X.data)) + 1)
    if len(starts) != lines + 1 or starts[0] != 0:
        raise ValueError(f"{name}.indptr must have {lines + 1} values and start at 0")
    check.require(f"{name}.indptr", np.append(True, starts[1:] >= starts[:-1]), "it must never fall", starts)
    indices = _positions(f"{name}.indices", X.indices[: starts[-1]], length)
    kind = {"csc": sp.csc_array, "csr": sp.csr_array, "bsr": sp.bsr_array}[X.format]
    return kind((_values(X.data[: starts[-1]]), indices, starts), shape=X.shape)


def _by_coordinates(name: str, X: Any) -> Any:
    if X.format == "lil" and [len(X.rows), *map(len, X.rows)] != [X.shape[0], *map(len, X.data)]:
        raise ValueError(f"{name}.rows and {name}.data must have matching lengths, one list for each row")
    if X.format == "dia" and (X.data.ndim != 2 or X.offsets.shape != X.data.shape[:1]):
        raise ValueError(f"{name}.offsets must have one value for each row of {name}.data")
    if X.format == "lil":
        return _compressed(name, X.tocsr())
    X = X if X.format == "coo" else X.tocoo()
    rows, columns = _positions(f"{name}.row", X.row, X.shape[0]), _positions(f"{name}.col", X.col, X.shape[1])
    if not rows.shape == columns.shape == X.data.shape:
        raise ValueError(f"{name}.row, {name}.col and {name}.data must have the same length")
    return sp.coo_array((_values(X.data), (rows, columns)), shape=X.shape)


def lines_of(X: Any) -> Lines:
    """The columns of a CSC array, or the rows of a CSR one."""
    length = X.shape[0] if X.format == "csc" else X.shape[1]
    return Lines(X.data, indices=X.indices, starts=X.indptr.astype(np.int64, copy=False), length=length)


def as_panel(vectors: Floats) -> Floats:
    """Up to PANEL vectors side by side, so that an entry of a sparse column meets them all in one cache line."""
    panel = aligned((vectors.shape[1], PANEL))
    panel[:, : len(vectors)], panel[:, len(vectors) :] = vectors.T, 0
    return panel


def outer_products(rows: Any, columns: Any, weights: Floats) -> Floats:
    """The weighted sum of those of the rows of a matrix, which is given as CSR and as CSC."""
    lines, across, d = lines_of(rows), lines_of(columns), rows.shape[1]
    costs, out = _costs.outer_product(np.diff(rows.indptr), d), np.zeros((d, d))
    short = costs[0] <= costs[1]
    ranges = threads.pieces(d, costs[0] @ short)[::-1]  # the last is the largest
    threads.each(partial(lines.outer_products, across, weights * short, out=out), ranges)
    mirror(out)
    for band in bands_of(np.flatnonzero(~short), min(d, TILE // SHORTEST_BAND)):
        tile = rows[band].toarray() * np.sqrt(weights[band, None])
        out += tile.T @ tile
    return out


class Sparse(Matrix):
    """Columns stay sparse, and the solver centres them implicitly.

    A mean that dwarfs its column's deviation would cancel there. Such a column is all but full, so it is
    centred explicitly, in a copy.

    X may be CSR, for the dual solver. It is then converted only if its columns are asked for.
    """

    sparse = has_rows = has_row_products = True

    def __init__(self, X: Any) -> None:
        super().__init__(X.shape, X)
        self.hold(X)

    def hold(self, stored: Any) -> None:
        (n, d), nnz = self.shape, stored.nnz
        self.stored, self.entries, self.by_rows = stored, nnz, stored.format == "csr"
        self.scan_cost = _costs.SPARSE_SCAN * nnz + _costs.LINE * d
        self.gram_cost = (
            _costs.ROUND + nnz * _costs.LINE + n * _costs.outer_product(nnz / n, d).min() + _costs.FRESH * d * d
        )

    @cached_property
    def columns(self) -> Any:
        return self.stored.tocsc()

    @cached_property
    def lines(self) -> Lines:
        return lines_of(self.columns)

    def measure(self, lines: Lines, weights: Floats | None, vector: Floats) -> Statistics:
        sums = np.zeros((3, self.shape[1]), order="F" if self.by_rows else "C")
        if self.by_rows:
            lines.tally(self.centre, weights, vector, sums.T)
        else:
            ranges = threads.pieces(self.shape[1], self.scan_cost)
            threads.each(lambda start, stop: lines.moments(weights, vector, sums, start, stop), ranges)
        if not np.isfinite(sums).all():
            for j in np.flatnonzero(~np.isfinite(sums).all(axis=0)).tolist():
                self.report(j)
        if weights is None:
            sums[:2] *= 1 / self.shape[0]
        for j in np.flatnonzero((sums[1] < check.SMALLEST**2) & (sums[0] != 0)).tolist():
            self.report(j)
        sums[1] -= sums[0] * sums[0]
        return Statistics(sums[0], np.maximum(sums[1], 0, out=sums[1]), sums[2])

    def report(self, j: int) -> None:
        column = self.X[:, [j]].tocsc()
        report_column(j, column.data, column.indices)

    def statistics(self, weights: Floats | None, vector: Floats, centred: bool) -> Statistics:
        statistics = self.measure(lines_of(self.X), weights, vector)
        far = np.flatnonzero(statistics.mean * statistics.mean > 10 * FAR * statistics.variance)
        if not len(far):
            return statistics
        counted = np.ones(self.shape[0]) if weights is None else 1.0 * (weights > 0)
        check.room("centring the nearly constant columns of X", 24.0 * len(far) * counted.sum())
        pivot = np.zeros(self.shape[1])
        pivot[far] = self.X[:, far][[0 if weights is None else weights.argmax()]].toarray()[0]
        moved = self.X - sp.csc_array(counted[:, None]) @ sp.csc_array(pivot[None])
        moved = as_compressed("X", moved, self.X.format)
        mean, variance, product = self.measure(lines_of(moved), weights, vector)
        if centred:
            self.centre = pivot
            self.hold(moved)
        return Statistics(mean + pivot, variance, product if centred else statistics.product)

    def counts(self) -> Array:
        return np.diff(self.columns.indptr)

    def rmatvec(self, vectors: Floats, needed: Indices | None = None) -> Floats:
        out = np.zeros((len(vectors), self.shape[1]))
        needed = np.arange(self.shape[1]) if needed is None else needed
        for first in range(0, len(vectors), PANEL):
            self.rmatvec_panel(vectors[first : first + PANEL], needed, out[first : first + PANEL])
        return out

    def rmatvec_panel(self, vectors: Floats, needed: Indices, out: Floats) -> None:
        """One read of X serves a panel of vectors, for about the cost of two."""
        ranges = threads.pieces(len(needed), self.scan_cost)
        if len(vectors) == 1:
            threads.each(lambda start, stop: self.lines.dots(vectors[0], needed[start:stop], out[0]), ranges)
            return
        panel = as_panel(vectors)
        threads.each(lambda start, stop: self.lines.panel_dots(panel, needed[start:stop], out), ranges)

    def summed_panel(self, add: Callable[[int, int, Floats], None], count: int, m: int) -> Floats:
        """The first m vectors of a panel to which each range of `count` columns adds."""

        def piece(start: int, stop: int) -> Floats:
            add(start, stop, panel := aligned((self.shape[0], PANEL), zeros=True))
            return panel

        # Each piece pays for a panel of its own.
        most = min(int(self.entries / (PANEL_ENTRIES * self.shape[0])), threads.MOST_PIECES)
        return threads.total(piece, threads.pieces(count, self.scan_cost * count / self.shape[1], most)).T[:m]

    def matvec(self, features: Indices, coefs: Floats) -> Floats:
        if len(coefs) < 3 or not len(features):
            return super().matvec(features, coefs)
        out, lines = np.empty((len(coefs), self.shape[0])), self.lines
        for first in range(0, len(coefs), PANEL):
            part = coefs[first : first + PANEL]
            out[first : first + PANEL] = self.summed_panel(
                lambda a, b, panel, part=part: lines.panel_sums(part[:, a:b], features[a:b], panel),  # type: ignore[misc]
                len(features), len(part),
            )  # fmt: skip
        return out

    def kernel_product(self, vectors: Floats, weights: Floats) -> Floats:
        """Each column is used twice while it is in cache, and no vector of the columns' length is made."""
        out = np.empty(vectors.shape)
        for first in range(0, len(vectors), PANEL):
            part = vectors[first : first + PANEL]
            add = partial(self.lines.panel_squares, as_panel(part), weights)
            out[first : first + PANEL] = self.summed_panel(add, self.shape[1], len(part))
        return out

    def predict(self, coefs: Floats) -> Floats:
        require_finite(self.X)
        return self.X @ coefs.T

    def predict_rows(self, rows: Indices, features: Indices, coefs: Floats) -> Iterator[tuple[Indices, Floats]]:
        X = (self.X if len(features) == self.shape[1] else self.X[:, features]).tocsr()
        return ((band, (X[band] @ coefs.T).T) for band in bands_of(rows, len(coefs)))

    def gram(self, weights: Floats | None) -> Floats:
        n = self.shape[0]
        gram = outer_products(self.stored.tocsr(), self.columns, np.ones(n) if weights is None else weights)
        return np.divide(gram, n, out=gram) if weights is None else gram  # counts of indicators are then exact

    @cached_property
    def csr(self) -> Any:
        return self.stored.tocsr()

    def band(self, rows: slice | Indices) -> Any:
        return self.csr[rows]

    def row_products(self, factors: Floats) -> Floats:
        return outer_products(self.columns.T, self.stored.tocsr().T, factors * factors)

    @property
    def row_products_cost(self) -> float:
        n = self.shape[0]
        return _costs.FRESH * n * n + float(_costs.outer_product(self.counts(), n).min(axis=0).sum())

    def rows(self, factors: Floats) -> Lines:
        rows = self.stored.tocsr()
        if (factors != 1).any():
            rows = sp.csr_array((rows.data * factors[rows.indices], rows.indices, rows.indptr), shape=self.shape)
        return lines_of(rows)

    def store(self, memory: float | None = None) -> Store:
        return InPlace(self.lines)
