"""Matrices of any kinds side by side. Each part keeps its own storage, and does its own share of a product."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import combinations
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ..._kernels import Columns, Lines
from ..._util import costs
from ..._util import validation as check
from ..._util.types import Array, Floats, Indices
from ..features import Features
from ..variants import Means
from .base import Bounded, Matrix, Statistics, Store
from .budget import Budget
from .dense import TILE, bands_of
from .kinds import as_matrix
from .sparse import lines_of

FORMAT = 2  # format 1 had no widths


class Stacked(Matrix):
    """Part k holds the rising columns `places[k]`. A `refusal` says why no model should be fitted to them.

    `widths` and `labels` describe the arguments of `hstack`, each of which may have become several parts.
    """

    is_aligned = False  # whether its parts on Dask have been checked against the order of y and the other vectors

    _public_name = "hstack"

    def __init__(
        self,
        parts: Sequence[Any],
        places: Sequence[Indices],
        features: Features | None = None,
        refusal: str = "",
        widths: tuple[int, ...] = (),
        labels: tuple[Any, ...] = (),
    ) -> None:
        self.parts, self.places = [as_matrix(part, keep_csr=True) for part in parts], list(places)
        super().__init__((self.parts[0].shape[0], sum(map(len, places))))
        self.features, self.refusal = features, refusal
        self.widths = widths
        self.labels = labels
        self.owners, self.within = np.empty((2, self.shape[1]), np.intp)  # each column's part, and its place there
        for k, own in enumerate(places):
            self.owners[own], self.within[own] = k, np.arange(len(own))
        self.describe()

    def describe(self) -> None:
        """A part may learn what it is only from its `statistics`."""
        parts, d = self.parts, self.shape[1]
        for name in ("centred", "in_memory", "has_rows", "has_row_products"):
            setattr(self, name, all(getattr(part, name) for part in parts))
        self.sparse, self.centre = any(part.sparse for part in parts), self.joined([part.centre for part in parts])
        self.entries, self.scan_cost = sum(part.entries for part in parts), sum(part.scan_cost for part in parts)
        self.swept_entry = sum(part.swept_entry * part.shape[1] for part in parts) / d
        self.sweep_cost = sum(part.sweep_cost for part in parts)
        across = sum(a.entries * b.entries for a, b in combinations(parts, 2)) / self.shape[0]
        across *= costs.SPARSE_SCAN if self.sparse else costs.MULTIPLY_ADD
        across += costs.GATHER * self.entries + costs.FRESH * d * d
        self.gram_cost = across + sum(part.gram_cost for part in parts) if self.has_rows else np.inf

    @property
    def storage(self) -> str:
        return " and ".join(dict.fromkeys(part.storage for part in self.parts))

    @property
    def row_labels(self) -> tuple[Any, ...]:
        """A pickle keeps no pandas indexes, but its parts may know their own samples."""
        return self.labels or tuple(labels for part in self.parts for labels in part.row_labels)

    def __copy__(self) -> Self:
        other = super().__copy__()
        other.parts = list(map(copy, self.parts))
        return other

    def filled(self, fills: Floats) -> "Stacked":
        parts = [part.X.filled(fills[own]) if part.features else part.X for part, own in self.parts_and_places()]
        return Stacked(parts, self.places, self.features, self.refusal, self.widths, self.labels)

    def has_missing_calls(self) -> bool:
        return any(part.has_missing_calls() for part in self.parts)

    def parts_and_places(self) -> Iterator[tuple[Matrix, Indices]]:
        return zip(self.parts, self.places, strict=True)

    def __getstate__(self) -> dict[str, Any]:
        parts = [part.X for part in self.parts]
        return {"format": FORMAT, "arguments": (parts, self.places, self.features, self.refusal, self.widths)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check.stored_format("stack of matrices", state, FORMAT)
        Stacked.__init__(self, *state["arguments"])
        if self.features and self.features.alleles:
            self.features = self.with_variants_of_parts(self.features)

    def with_variants_of_parts(self, features: Features) -> Features:
        """Return stored features with the loci and the means of the files that the parts have just opened."""
        count = len(features.columns)
        loci = np.full(count, "", object), np.zeros(count, np.int64)
        means = Means([])
        done = 0
        for part, own in self.parts_and_places():
            if part.features and part.features.means:
                columns = features.sources[own]  # those of a file are consecutive
                for whole, some in zip(loci, part.features.loci, strict=True):
                    whole[columns] = some
                means += Means.unknown(columns[0] - done) + part.features.means
                done = columns[-1] + 1
        return replace(features, loci=loci, means=means + Means.unknown(count - done))

    def __repr__(self) -> str:
        parts = ", ".join(f"{part.shape[1]} {part.storage}" for part in self.parts)
        return f"hstack({self.shape[0]} rows; columns: {parts})"

    def __getitem__(self, rows: Any) -> "Stacked":
        """Some rows, as scikit-learn's splitters take them."""
        if isinstance(rows, tuple):
            if len(rows) != 2 or not (rows[1] is Ellipsis or (isinstance(rows[1], slice) and rows[1] == slice(None))):
                raise IndexError("a stack of matrices can be indexed only by rows: choose columns before hstack")
            rows = rows[0]
        return self.take_rows(np.atleast_1d(np.arange(self.shape[0])[rows]))

    def joined(self, values: Sequence[Array]) -> Array:
        """From each part's values along a last axis."""
        out = np.empty((*values[0].shape[:-1], self.shape[1]), np.result_type(*values))
        for places, own in zip(self.places, values, strict=True):
            out[..., places] = own
        return out

    def split(self, features: Indices) -> Iterator[tuple[int, Indices, Indices]]:
        """Each part that holds some of these columns; their places among them; and their places in it."""
        owners = self.owners[features]
        for k in np.flatnonzero(np.bincount(owners)).tolist():
            yield k, (which := np.flatnonzero(owners == k)), self.within[features[which]]

    def checked(self, k: int, method: str, *arguments: Any) -> Any:
        """A part's errors count from its own first column."""
        try:
            return getattr(self.parts[k], method)(*arguments)
        except ValueError as error:
            raise ValueError(f"in the part of X that starts at column {self.places[k][0]}, {error}") from None

    def statistics(self, weights: Floats | None, vector: Floats, centred: bool) -> Statistics:
        found = [self.checked(k, "statistics", weights, vector, centred) for k in range(len(self.parts))]
        self.describe()
        return Statistics(*map(self.joined, zip(*found, strict=True)))

    def product_cost(self, count: int) -> float:
        return sum(part.product_cost(count) for part in self.parts)

    def rmatvec(self, vectors: Floats, needed: Indices | None = None) -> Floats:
        if needed is None:
            return self.joined([part.rmatvec(vectors) for part in self.parts])
        out = np.zeros((len(vectors), self.shape[1]))
        for k, _, own in self.split(needed):
            out[:, self.places[k]] = self.parts[k].rmatvec(vectors, own)
        return out

    @property
    def has_bounded_products(self) -> bool:
        return any(part.has_bounded_products for part in self.parts)

    def bounded_rmatvec(self, vectors: Floats, accuracies: Floats) -> Bounded:
        found = [part.bounded_rmatvec(vectors, accuracies) for part in self.parts]
        return Bounded(*map(self.joined, zip(*found, strict=True)))

    def matvec(self, features: Indices, coefs: Floats) -> Floats:
        terms = (self.parts[k].matvec(own, coefs[:, which]) for k, which, own in self.split(features))
        total = next(terms) if len(features) else np.zeros((len(coefs), self.shape[0]))
        for term in terms:
            total += term
        return total

    def predict(self, coefs: Floats) -> Any:
        return sum(self.checked(k, "predict", coefs[:, places]) for k, places in enumerate(self.places))

    def predict_rows(self, rows: Indices, features: Indices, coefs: Floats) -> Iterator[tuple[Indices, Floats]]:
        for band in bands_of(rows, len(coefs)) if self.in_memory else [rows]:
            total = np.zeros((len(coefs), len(band)))
            for k, which, own in self.split(features):
                total += np.hstack([scores for _, scores in self.parts[k].predict_rows(band, own, coefs[:, which])])
            yield band, total

    def counts(self) -> Array | None:
        own = [part.counts() for part in self.parts]
        if all(some is None for some in own):
            return None
        full = [np.full(len(places), self.shape[0]) for places in self.places]
        return self.joined([whole if some is None else some for some, whole in zip(own, full, strict=True)])

    def gram(self, weights: Floats | None) -> Floats:
        if not self.has_rows:
            return super().gram(weights)
        (n, d), parts, places = self.shape, self.parts, self.places
        out, shares = np.zeros((d, d)), np.full(n, 1 / n) if weights is None else weights
        for part, own in zip(parts, places, strict=True):
            out[np.ix_(own, own)] = part.gram(weights)
        height = max(2 * TILE, d * d) * n // max(self.entries, n) + 1
        for top in range(0, n, height) if parts[1:] else ():
            bands = [part.band(slice(top, top + height)) for part in parts]
            for a, b in combinations(range(len(parts)), 2):
                block = bands[b].T @ (bands[a] * shares[top : top + height, None])
                out[np.ix_(places[b], places[a])] += block.toarray() if sp.issparse(block) else block
        for left, right in combinations(places, 2):
            out[np.ix_(left, right)] = out[np.ix_(right, left)].T
        return out

    def band(self, rows: slice | Indices) -> Any:
        bands, order = [part.band(rows) for part in self.parts], np.concatenate(self.places)
        if not self.sparse:
            return self.joined(bands)
        joined = sp.hstack(list(map(sp.csr_array, bands)), format="csr")
        return sp.csr_array((joined.data, order[joined.indices], joined.indptr), joined.shape).sorted_indices()

    def rows(self, factors: Floats) -> Lines:
        rows = self.band(slice(None)) * factors
        return lines_of(rows.tocsr()) if self.sparse else Lines(rows)

    def row_products(self, factors: Floats) -> Floats:
        products = (part.row_products(factors[own]) for part, own in zip(self.parts, self.places, strict=True))
        return sum(products, next(products))

    @property
    def row_products_cost(self) -> float:
        return sum(part.row_products_cost for part in self.parts)

    def take_rows(self, rows: Indices) -> "Stacked":
        parts = [part.take_rows(rows) for part in self.parts]
        labels = tuple(own[rows] for own in self.labels)
        taken = Stacked(parts, self.places, self.features, widths=self.widths, labels=labels)
        taken.is_aligned = self.is_aligned
        return taken

    def take_columns(self, features: Indices) -> "Stacked":
        parts, places = zip(
            *((self.parts[k].take_columns(own), at) for k, at, own in self.split(features)), strict=True
        )
        return Stacked(parts, places)

    @property
    def footprint(self) -> float:
        return sum(part.footprint for part in self.parts)

    def overhead(self, n_threads: int) -> float:
        return max(part.overhead(n_threads) for part in self.parts)

    def loaded(self) -> "Stacked":
        return Stacked([part.loaded() for part in self.parts], self.places, self.features, widths=self.widths)

    @property
    def copy_size(self) -> float:
        return sum(part.copy_size for part in self.parts)

    def all_columns(self) -> tuple[Columns, Floats]:
        columns, centres = zip(*(part.all_columns() for part in self.parts), strict=True)
        return Columns.joined(list(columns)).take(np.argsort(np.concatenate(self.places))), self.joined(list(centres))

    def store(self, memory: float | None = None) -> Store:
        """Parts outside memory divide the budget by their sizes."""
        outside = [part.entries * (not part.in_memory) for part in self.parts]
        total = Budget.of(memory).total / sum(outside) if any(outside) else 0
        return Stores(self, [part.store(total * size) for part, size in zip(self.parts, outside, strict=True)])


class Stores(Store):
    """Those of the parts. A working set mixes their formats."""

    def __init__(self, matrix: Stacked, stores: list[Store]) -> None:
        self.matrix, self.stores, self.capacity = matrix, stores, min(store.capacity for store in stores)

    def fetch(self, features: Indices, scale: Floats, outputs: Indices) -> Columns:
        found = list(self.matrix.split(features)) or [(0, features, features)]
        parts = [self.stores[k].fetch(own, scale[which], outputs[which]) for k, which, own in found]
        return Columns.joined(parts).take(np.argsort(np.concatenate([which for _, which, _ in found])))

    def holds(self, features: Indices) -> bool:
        return all(self.stores[k].holds(own) for k, _, own in self.matrix.split(features))

    def room_for(self, features: Indices) -> int:
        ends = (
            np.append(at, len(features))[self.stores[k].room_for(own)] for k, at, own in self.matrix.split(features)
        )
        return int(min(ends, default=0))
