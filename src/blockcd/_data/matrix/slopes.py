"""The products of one column of numbers with the indicators of a factor, held as its codes and those numbers."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._kernels import Lines
from ..._util import costs
from ..._util.types import Array, Floats, Indices
from .base import InPlace, Matrix, Statistics, Store
from .categorical import Categorical
from .dense import bands_of
from .sparse import Sparse


class Slopes(Matrix):
    """Only sweeps need the entries of each level, which are then sorted out once."""

    sparse = has_rows = has_row_products = True

    def __init__(self, factor: Categorical, values: Floats) -> None:
        super().__init__(factor.shape)
        self.factor = factor
        self.values = values
        (self.codes,) = factor.codes
        self.entries = factor.entries
        self.scan_cost = factor.scan_cost + costs.DENSE_SCAN * len(values)
        self.sweep_cost = factor.sweep_cost
        self.gram_cost = factor.gram_cost

    def __reduce__(self) -> tuple[Any, ...]:
        return Slopes, (self.factor, self.values)

    @property
    def storage(self) -> str:
        return "categorical"

    def product_cost(self, count: int) -> float:
        return self.scan_cost * count

    def by_level(self, values: Floats) -> Floats:
        return self.factor.rmatvec(values[None])[0]

    def statistics(self, weights: Floats | None, vector: Floats, centred: bool) -> Statistics:
        """A variance is that within the level plus that between it and the zeros, so that nothing cancels."""
        shares = np.full(self.shape[0], 1 / self.shape[0]) if weights is None else weights
        inside = self.by_level(shares)
        mean = self.by_level(shares * self.values)
        heaviest = int(shares.argmax())
        pivot = self.values[heaviest] * (np.arange(self.shape[1]) == self.codes[heaviest])  # exact for a constant
        shifted = self.values - pivot[self.codes]
        offsets = self.by_level(shares * shifted) / np.where(inside > 0, inside, 1)
        within = self.by_level(shares * (shifted - offsets[self.codes]) ** 2)
        between = inside * (inside.sum() - inside) * (pivot + offsets) ** 2
        return Statistics(mean, within + between, self.by_level(vector * self.values))

    def counts(self) -> Array:
        return self.factor.counts()

    def rmatvec(self, vectors: Floats, needed: Indices | None = None) -> Floats:
        return self.factor.rmatvec(vectors * self.values)

    def matvec(self, features: Indices, coefs: Floats) -> Floats:
        scores = self.factor.matvec(features, coefs)
        scores *= self.values
        return scores

    def predict_rows(self, rows: Indices, features: Indices, coefs: Floats) -> Iterator[tuple[Indices, Floats]]:
        return ((band, self.take_rows(band).matvec(features, coefs)) for band in bands_of(rows, len(coefs)))

    def gram(self, weights: Floats | None) -> Floats:
        return np.diag(self.by_level(self.values**2 * (1 / self.shape[0] if weights is None else weights)))

    def band(self, rows: slice | Indices) -> Any:
        codes = self.codes[rows].astype(np.intp)
        return sp.csr_array((self.values[rows].copy(), codes, np.arange(len(codes) + 1)), (len(codes), self.shape[1]))

    def row_products(self, factors: Floats) -> Floats:
        return Sparse(self.band(slice(None))).row_products(factors)

    @property
    def row_products_cost(self) -> float:
        return self.factor.row_products_cost

    def take_rows(self, rows: Indices) -> "Slopes":
        return Slopes(self.factor.take_rows(rows), self.values[rows])

    def take_columns(self, features: Indices) -> Any:
        firsts, rows = self.factor.by_level
        return sp.csc_array((self.sorted_values, rows, firsts), self.shape)[:, features]

    @cached_property
    def sorted_values(self) -> Floats:
        return self.values[self.factor.by_level[1]]

    def store(self, memory: float | None = None) -> Store:
        firsts, rows = self.factor.by_level
        return InPlace(Lines(self.sorted_values, indices=rows, starts=firsts, length=self.shape[0]))
