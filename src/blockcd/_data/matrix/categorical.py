"""Indicator columns, held as the codes of their levels."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._kernels import Lines, codes
from ..._kernels.lines import mirror
from ..._util import costs, threads
from ..._util.types import Array, Floats, Indices
from .base import InPlace, Matrix, Statistics, Store
from .dense import bands_of
from .nesting import nested
from .sparse import Sparse

WORTH_NESTING = 0.8  # the largest share of the columns of which a second copy pays
FEW_LEVELS = 8  # in a column, whose rows of one level then share their cache lines


def code_type(levels: int) -> Any:
    return np.promote_types(np.min_scalar_type(levels - 1), np.uint8)


class Categorical(Matrix):
    """Each row of `codes` is a column with so many levels, and stands for an indicator of each.

    Products read the codes in order. Only sweeps need the rows of each level, which are then sorted out once.
    """

    sparse = has_rows = has_row_products = True
    finest: "Categorical | None" = None  # some of its columns, whose indicators times `sums` give those of all
    sums: Any = None

    def __init__(self, codes: Array, sizes: Indices) -> None:
        self.codes, self.starts, (count, n) = codes, np.append(0, np.cumsum(sizes)), codes.shape
        super().__init__((n, d := int(self.starts[-1])))
        self.entries, self.scan_cost = codes.size, costs.CODE_SCAN * codes.size + costs.CALL
        self.sweep_cost = (
            costs.SCATTERED * codes.size * (n > costs.CACHED_ROWS) * (1 - min(FEW_LEVELS * count / d, 1))
        )
        self.gram_cost = costs.SPARSE_SCAN * codes.size * (count + 1) / 2 + costs.FRESH * d * d

    def __reduce__(self) -> tuple[Any, ...]:
        return Categorical, (self.codes, np.diff(self.starts))

    @property
    def storage(self) -> str:
        return "categorical"

    def product_cost(self, count: int) -> float:
        return self.scan_cost * count

    def statistics(self, weights: Floats | None, vector: Floats, centred: bool) -> Statistics:
        """The weight outside a level is summed over the others, so that a constant column has a variance of 0."""
        if self.shape[0] > costs.CACHED_ROWS and self.finest is None:
            self.find_nesting()
        mean = self.counts() / self.shape[0] if weights is None else self.rmatvec(weights[None])[0]
        totals = np.add.reduceat(mean, self.starts[:-1]).repeat(np.diff(self.starts))
        return Statistics(mean / totals, mean * (totals - mean), self.rmatvec(vector[None])[0])

    def find_nesting(self) -> None:
        """Products then read only the codes of the columns that no other determines."""
        kept, sums = nested(self.codes, self.starts)
        if len(kept) <= WORTH_NESTING * len(self.codes):
            self.finest = Categorical(self.codes[kept], np.diff(self.starts)[kept])
            self.sums = sums

    def counts(self) -> Array:
        return self.level_counts

    @cached_property
    def level_counts(self) -> Array:
        return self.rmatvec(np.ones((1, self.shape[0])))[0].astype(np.int64)

    def rmatvec(self, vectors: Floats, needed: Indices | None = None) -> Floats:
        if self.finest:
            return np.ascontiguousarray(self.finest.rmatvec(vectors) @ self.sums)

        def tally(top: int, bottom: int) -> Floats:
            out = np.zeros((len(vectors), self.shape[1]))
            for vector, sums in zip(vectors, out, strict=True):
                codes.tally(self.codes, self.starts, vector, top, bottom, sums)
            return out

        vectors = np.ascontiguousarray(vectors)
        return threads.total(tally, threads.pieces(self.shape[0], self.product_cost(len(vectors))))

    def matvec(self, features: Indices, coefs: Floats) -> Floats:
        full = np.zeros((len(coefs), self.shape[1]))
        full[:, features] = coefs
        if self.finest:
            return self.finest.matvec(np.arange(self.finest.shape[1]), full @ self.sums.T)
        out = np.zeros((len(coefs), self.shape[0]))

        def look_up(top: int, bottom: int) -> None:
            for coef, scores in zip(full, out, strict=True):
                codes.look_up(self.codes, self.starts, coef, top, bottom, scores)

        threads.each(look_up, threads.pieces(self.shape[0], self.product_cost(len(coefs))))
        return out

    def predict_rows(self, rows: Indices, features: Indices, coefs: Floats) -> Iterator[tuple[Indices, Floats]]:
        return ((band, self.take_rows(band).matvec(features, coefs)) for band in bands_of(rows, len(coefs)))

    def gram(self, weights: Floats | None) -> Floats:
        (n, d), out = self.shape, np.zeros((self.shape[1],) * 2)
        task = partial(codes.cross_tabulate, self.codes, self.starts, np.ones(n) if weights is None else weights)
        threads.each(partial(task, out=out), threads.pieces(len(self.codes), self.gram_cost - costs.FRESH * d * d))
        mirror(out)
        # Counts are exact, but each addition of 1 / n would be rounded the same way.
        return np.divide(out, n, out=out) if weights is None else out

    def band(self, rows: slice | Indices) -> Any:
        part, count = self.codes[:, rows], len(self.codes)
        places = (part.T + self.starts[:-1]).ravel()
        return sp.csr_array(
            (np.ones(part.size), places, np.arange(0, part.size + 1, count)), (part.shape[1], self.shape[1])
        )

    def row_products(self, factors: Floats) -> Floats:
        return Sparse(self.band(slice(None))).row_products(factors)

    @property
    def row_products_cost(self) -> float:
        return Sparse.row_products_cost.fget(self)  # type: ignore[attr-defined]

    def take_rows(self, rows: Indices) -> "Categorical":
        return Categorical(self.codes.take(rows, axis=1), np.diff(self.starts))

    def take_columns(self, features: Indices) -> Any:
        firsts, rows = self.by_level
        return sp.csc_array((np.ones(len(rows), np.float32), rows, firsts), self.shape)[:, features]

    @cached_property
    def by_level(self) -> tuple[Array, Array]:
        """The starts and the indices of the indicators as compressed columns."""
        firsts = np.append(0, self.counts().cumsum())
        rows = np.empty(self.entries, np.int32 if self.shape[0] < 2**31 else np.int64)

        def sort(first: int, last: int) -> None:
            for j in range(first, last):
                codes.sort_rows(self.codes[j], firsts[self.starts[j] : self.starts[j + 1]], rows)

        threads.each(sort, threads.pieces(len(self.codes), costs.FRESH * self.entries))
        return firsts, rows

    def store(self, memory: float | None = None) -> Store:
        (firsts, rows), ones = self.by_level, np.ones(self.counts().max(), np.float32)
        return InPlace(Lines(ones, indices=rows, starts=firsts, length=self.shape[0], shared=True))
