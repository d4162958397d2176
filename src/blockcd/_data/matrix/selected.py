"""Some columns of a matrix, of which any may come several times. None is copied."""

from collections.abc import Iterator
from copy import copy
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ..._kernels import Columns, Lines
from ..._util.types import Array, Floats, Indices
from .base import Bounded, Matrix, Statistics, Store
from .kinds import as_matrix
from .sparse import lines_of


class Selected(Matrix):
    """Column j is the column `columns[j]` of the `whole`."""

    def __init__(self, whole: Matrix, columns: Indices) -> None:
        super().__init__((whole.shape[0], len(columns)))
        self.whole = whole
        self.columns = columns
        self.describe()

    def describe(self) -> None:
        """The whole may learn what it is only from its `statistics`."""
        whole = self.whole
        for name in ("sparse", "centred", "in_memory", "has_rows", "dtype", "swept_entry", "sweep_cost", "scan_cost"):
            setattr(self, name, getattr(whole, name))
        self.has_row_products = whole.has_row_products
        self.gram_cost = whole.gram_cost
        self.entries = max(whole.entries * self.shape[1] // whole.shape[1], 1)
        self.centre = whole.centre[self.columns]

    def __copy__(self) -> Self:
        other = super().__copy__()
        other.whole = copy(self.whole)
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        return Selected, (self.whole, self.columns)

    @property
    def storage(self) -> str:
        return self.whole.storage

    def summed(self, features: Indices, coefs: Floats) -> tuple[Indices, Floats]:
        """Return the rising columns of the whole, and their coefficients, that stand for some of these."""
        distinct, places = np.unique(self.columns[features], return_inverse=True)
        sums = np.zeros((len(coefs), len(distinct)))
        np.add.at(sums.T, places, coefs.T)
        return distinct, sums

    def statistics(self, weights: Floats | None, vector: Floats, centred: bool) -> Statistics:
        found = self.whole.statistics(weights, vector, centred)
        self.describe()
        return Statistics(*(values[self.columns] for values in found))

    def product_cost(self, count: int) -> float:
        return self.whole.product_cost(count)

    def rmatvec(self, vectors: Floats, needed: Indices | None = None) -> Floats:
        products = self.whole.rmatvec(vectors, None if needed is None else np.unique(self.columns[needed]))
        return products.take(self.columns, axis=1)

    @property
    def has_bounded_products(self) -> bool:
        return self.whole.has_bounded_products

    def bounded_rmatvec(self, vectors: Floats, accuracies: Floats) -> Bounded:
        found = self.whole.bounded_rmatvec(vectors, accuracies)
        return Bounded(*(values.take(self.columns, axis=1) for values in found))

    def matvec(self, features: Indices, coefs: Floats) -> Floats:
        return self.whole.matvec(*self.summed(features, coefs))

    def predict_rows(self, rows: Indices, features: Indices, coefs: Floats) -> Iterator[tuple[Indices, Floats]]:
        return self.whole.predict_rows(rows, *self.summed(features, coefs))

    def counts(self) -> Array | None:
        counts = self.whole.counts()
        return None if counts is None else counts[self.columns]

    def gram(self, weights: Floats | None) -> Floats:
        return self.whole.gram(weights)[np.ix_(self.columns, self.columns)]

    def band(self, rows: slice | Indices) -> Any:
        return self.whole.band(rows)[:, self.columns]

    def rows(self, factors: Floats) -> Lines:
        rows = self.band(slice(None)) * factors
        return lines_of(rows.tocsr()) if sp.issparse(rows) else Lines(np.ascontiguousarray(rows))

    def row_products(self, factors: Floats) -> Floats:
        return self.whole.row_products(np.sqrt(np.bincount(self.columns, factors * factors, self.whole.shape[1])))

    @property
    def row_products_cost(self) -> float:
        return self.whole.row_products_cost

    def take_rows(self, rows: Indices) -> "Selected":
        return Selected(as_matrix(self.whole.take_rows(rows), keep_csr=True), self.columns)

    def take_columns(self, features: Indices) -> Any:
        distinct, places = np.unique(self.columns[features], return_inverse=True)
        taken = self.whole.take_columns(distinct)
        return taken if np.array_equal(distinct, self.columns[features]) else Selected(as_matrix(taken), places)

    def overhead(self, n_threads: int) -> float:
        return self.whole.overhead(n_threads)

    def store(self, memory: float | None = None) -> Store:
        return SelectedStore(self.whole.store(memory), self.columns)

    def quantised_store(self) -> Store | None:
        store = self.whole.quantised_store()
        return store and SelectedStore(store, self.columns)


class SelectedStore(Store):
    def __init__(self, whole: Store, columns: Indices) -> None:
        self.whole = whole
        self.columns = columns
        self.capacity = whole.capacity

    def fetch(self, features: Indices, scale: Floats, outputs: Indices) -> Columns:
        return self.whole.fetch(self.columns[features], scale, outputs)

    def holds(self, features: Indices) -> bool:
        return self.whole.holds(self.columns[features])

    def room_for(self, features: Indices) -> int:
        return self.whole.room_for(self.columns[features])
