"""The matrix of the genotypes in a file. Kernels read their two-bit codes, which are never unpacked as a whole."""

import hashlib
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np

from ..._kernels import Columns, Lines
from ..._kernels.calls import has_integer_products, take_codes
from ..._util import costs, threads
from ..._util.types import Array, Floats, Indices
from .base import Bounded, Matrix, Statistics, Store, matvec
from .budget import Budget
from .calls import open_calls, scans
from .calls.base import CallFile, Strip, stretches
from .calls.quantised import quantised
from .gathered import DenseColumns

TASK_BYTES = 2**28  # of codes, that a Dask task reads
CONSTANT = 1e-13  # a variance, as a share of the mean square about the fill, that is only rounding
FEWEST_ROUNDED = 2000  # variants: with fewer, to quantise the vectors takes as long as their exact products

Scan = Callable[[CallFile, Indices, bool, Array], Floats]


class Packed(Matrix):
    """The `chosen` variants of a file, on some of its rows or on all. Scans read whole lines, with no weight elsewhere.

    Once `loaded`, it leaves its pages to the system. With `on_dask`, workers scan it, each from the file.
    """

    dtype, swept_entry = np.uint8, costs.PACKED_ENTRY
    _row_labels: tuple[Any, ...] = ()

    def __init__(self, file: CallFile, file_rows: Indices | None, chosen: Indices) -> None:
        super().__init__((file.samples if file_rows is None else len(file_rows), len(chosen)))
        self.file = file
        self.file_rows = None if file_rows is None else np.ascontiguousarray(file_rows)  # as the kernels need them
        self.chosen = chosen
        self.in_memory = self.on_dask = False
        self.last_moments: dict[bytes, Floats] = {}  # its twins share this
        self.scan_cost = costs.PACKED_ENTRY * file.samples * len(chosen) + costs.ROUND

    @property
    def row_labels(self) -> tuple[Any, ...]:
        return self._row_labels

    @property
    def storage(self) -> str:
        return "genotypes"

    def twin(self) -> Self:
        """Return another matrix of the same genotypes, which is not centred and is its own `X`."""
        other = copy(self.X)
        del other.X
        return other

    def filled(self, fills: Floats) -> Self:
        known = ~np.isnan(fills)
        other = self.twin()
        other.file = self.file.with_fill(self.chosen[known], fills[known])
        other.last_moments = {}
        other.on_dask = False  # workers would open the file anew, with its own means
        return other

    def count_calls(self) -> Floats:
        """Return, for each variant, the copies of its counted allele and the number of its missing calls."""
        task = scans.all_calls if self.file_rows is None else scans.calls
        return self.scan(task, self.on_file_rows(np.ones((1, self.shape[0]))))

    def has_missing_calls(self) -> bool:
        return bool(self.count_calls()[1].any())

    def product_cost(self, count: int) -> float:
        return self.scan_cost * (1 + count) / 2

    @property
    def footprint(self) -> float:
        return 0 if self.in_memory else np.inf if self.on_dask else self.file.size

    def loaded(self) -> Self:
        other = self.twin()
        other.in_memory = True
        return other

    def overhead(self, n_threads: int) -> float:
        return self.file.overhead(n_threads)

    def on_file_rows(self, vectors: Floats) -> Floats:
        if self.file_rows is None:
            return vectors
        return np.array([np.bincount(self.file_rows, vector, self.file.samples) for vector in vectors])

    def scan(self, task: Scan, vectors: Array, features: Indices | slice = slice(None)) -> Floats:
        """Return the sums of one of the `scans` for some columns, with vectors that are on the rows of the file."""
        file = self.file
        variants = self.chosen[features]
        places: Indices | slice = slice(None)
        if (np.diff(variants) <= 0).any():
            variants, places = np.unique(variants, return_inverse=True)
        if self.on_dask:
            from .chunked import for_each  # it imports Dask

            parts = [variants[first:last] for first, last in stretches(variants, TASK_BYTES // file.width + 1)]
            found = np.hstack(for_each(partial(on_worker, task, file.arguments), parts, vectors))
            file.fill[variants] = found[0]
        else:
            found = task(file, variants, not self.in_memory, vectors)
        return found[1:, places]

    @property
    def fill(self) -> Floats:
        return self.file.fill[self.chosen]

    def moments(self, vectors: Floats) -> Floats:
        """The last are kept, since a fit that loads the matrix poses its problem again."""
        key = hashlib.sha256(vectors.data).digest()
        found = self.last_moments.get(key)
        if found is None:
            found = self.scan(scans.moments, self.on_file_rows(vectors))
            self.last_moments.clear()
            self.last_moments[key] = found
        return found

    def statistics(self, weights: Floats | None, vector: Floats, centred: bool) -> Statistics:
        n = self.shape[0]
        shares = np.full(n, 1 / n) if weights is None else weights
        first, second, product = self.moments(np.array([shares, vector]))
        variance, mean = second - first * first, self.fill + first
        constant = variance <= CONSTANT * second
        variance[constant] = 0
        whole = constant & (np.abs(mean - mean.round()) < CONSTANT)
        mean[whole] = mean[whole].round()
        if centred:
            self.centre, self.centred = mean, True
        return Statistics(mean, variance, product + (self.fill - self.centre) * vector.sum())

    def rmatvec(self, vectors: Floats, needed: Indices | None = None) -> Floats:
        out, needed = np.zeros((len(vectors), self.shape[1])), np.arange(self.shape[1]) if needed is None else needed
        if len(needed):
            out[:, needed] = self.scan(scans.products, self.on_file_rows(vectors), needed)
            out[:, needed] += np.outer(vectors.sum(axis=1), (self.fill - self.centre)[needed])
        return out

    @property
    def has_bounded_products(self) -> bool:
        return has_integer_products() and self.shape[1] >= FEWEST_ROUNDED

    def bounded_rmatvec(self, vectors: Floats, accuracies: Floats) -> Bounded:
        """Multiply by integers. Cauchy-Schwarz bounds the error that rounding the vectors makes.

        The k missing calls of a variant are rounded too, and at worst meet the k largest entries of a vector.
        """
        rounded = quantised(self.on_file_rows(vectors), accuracies) if self.has_bounded_products else None
        if rounded is None:
            return super().bounded_rmatvec(vectors, accuracies)
        found = self.scan(scans.rounded_products, rounded.basis)
        norms, n_missing, offsets = found[:3]
        products = rounded.weights @ found[3:]
        products += np.outer(vectors.sum(axis=1), self.fill - self.centre)
        errors = np.outer(rounded.distances, norms)
        if n_missing.any():
            sizes = np.sort(np.abs(rounded.weights @ rounded.basis))[:, ::-1]
            largest_sums = np.pad(sizes.cumsum(axis=1), ((0, 0), (1, 0)))
            errors += offsets * largest_sums.take(n_missing.astype(np.intp), axis=1)
        return Bounded(products, errors)

    def matvec(self, features: Indices, coefs: Floats) -> Floats:
        used = np.flatnonzero(coefs.any(axis=0))
        used = used[np.argsort(self.chosen[features[used]], kind="stable")]
        variants = self.chosen[features[used]]
        centre = self.centre[features[used]]
        scores = np.zeros((len(coefs), self.file.samples))

        def add(strip: Strip, part: slice) -> None:
            fill = self.file.fill[variants[part]]
            lines = Lines(strip.codes[strip.which], centre[part], length=strip.samples, fill=fill)
            scores[:] += matvec(Columns.of(lines), coefs[:, used[part]], 1)[:, 0]

        with threads.limit(1):  # sums keep their order
            self.file.read(add, variants, not self.in_memory)
        return scores if self.file_rows is None else scores[:, self.file_rows]

    def gather(self, features: Indices, out: Array, slots: Indices) -> Floats:
        """Copy the codes of some columns into rows of `out`, and give their fills."""
        order = np.argsort(self.chosen[features], kind="stable")
        variants, slots = self.chosen[features[order]], slots[order]

        def take(strip: Strip, part: slice) -> None:
            codes = strip.codes[strip.which]
            if self.file_rows is not None:
                take_codes(codes, self.file_rows, codes := np.empty((len(codes), out.shape[1]), np.uint8))
            out[slots[part]] = codes

        self.file.read(take, variants, not self.in_memory)
        return self.file.fill[self.chosen[features]]

    def store(self, memory: float | None = None) -> Store:
        return PackedColumns(self, Budget(np.inf) if self.in_memory else Budget.of(memory))


def on_worker(task: Scan, arguments: tuple[Any, ...], variants: Indices, vectors: Array) -> Floats:
    return task(open_calls(*arguments), variants, True, vectors)


class PackedColumns(DenseColumns):
    """Copies that stay packed."""

    def __init__(self, matrix: Packed, budget: Budget) -> None:
        (n, d), self.matrix = matrix.shape, matrix
        overflow = Overflow(matrix) if matrix.file_rows is None and matrix.file.mapped is not None else None
        super().__init__(None, np.full(d, (n + 3) // 4), budget, matrix.centre, (n + 3) // 4, np.uint8, overflow)  # type: ignore[arg-type]
        self.slot_fill = np.zeros(self.capacity)

    def write(self, new: Indices, slots: Indices) -> None:
        self.slot_fill[slots] = self.matrix.gather(new, self.buffer, slots)

    def lines(self) -> Lines:
        return Lines(self.buffer, self.slot_centre, length=self.matrix.shape[0], fill=self.slot_fill)


class Overflow(Store):
    """Sweeps read the file where it lies, and the system pages it."""

    def __init__(self, matrix: Packed) -> None:
        self.matrix = matrix

    def fetch(self, features: Indices, scale: Floats, outputs: Indices) -> Columns:
        file, chosen = self.matrix.file, self.matrix.chosen
        assert file.mapped is not None
        file.require_measured(np.unique(chosen[features]), False)
        centre = np.zeros(file.variants)
        centre[chosen] = self.matrix.centre
        lines = Lines(file.mapped, centre, length=file.samples, fill=file.fill)
        return Columns(lines, chosen[features], scale, outputs)
