"""Genotypes where they lie in a PLINK 1 .bed file: for each variant, a line of two-bit codes."""

import mmap
import os
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np

from ..._kernels import Columns, Lines, aligned
from ..._kernels.lines import GRAIN, take_codes
from ..._util import costs, threads
from ..._util.types import Array, Floats, Indices
from .base import Matrix, Statistics, Store, matvec
from .budget import Budget
from .gathered import DenseColumns
from .mapped import HUGE_PAGE

MAGIC = b"\x6c\x1b"  # and then 1, for variant-major order
HEADER = 3
STRIP_BYTES, TASK_BYTES = 2**24, 2**28  # of the file, that a thread maps at a time; and that a Dask task reads
CONSTANT = 1e-13  # a variance, as a share of the mean square about the fill, that is only rounding


class Bed:
    """The checked map of a file. Its pickle holds only the path."""

    def __init__(self, path: str, samples: int, variants: int) -> None:
        self.path, self.samples, self.variants, self.width = path, samples, variants, (samples + 3) // 4
        with open(path, "rb") as file:
            header, self.size = file.read(HEADER), HEADER + variants * self.width
            if header[:2] != MAGIC or header[2:] not in (b"\0", b"\1"):
                raise ValueError(f"{path} is not a PLINK 1 .bed file, which starts with the magic number 6c 1b 01")
            if header[2] == 0:
                raise ValueError(f"{path} is in sample-major order. Write it again with plink --make-bed")
            self.require_size(os.fstat(file.fileno()).st_size)
            self.map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self.codes = np.frombuffer(self.map, np.uint8, offset=HEADER).reshape(variants, self.width)
        self.fill = np.full(variants, np.nan)  # each variant's mean, once it has been read

    def __reduce__(self) -> tuple[Any, ...]:
        return Bed, (self.path, self.samples, self.variants)

    def with_fill(self, variants: Indices, fills: Floats) -> "Bed":
        """Return the same map, in which the missing calls of some variants have other values."""
        other = object.__new__(Bed)
        vars(other).update(vars(self), fill=self.fill.copy())
        other.fill[variants] = fills
        return other

    def require_size(self, size: int) -> None:
        if size != self.size:
            raise ValueError(
                f"{self.path} has a size of {size} bytes, but the {self.samples} samples of its .fam and the "
                f"{self.variants} variants of its .bim need {self.size}. Check that the three belong together"
            )

    def lines(self, codes: Array, centre: Floats | None, fill: Floats) -> Lines:
        return Lines(codes, centre, length=self.samples, fill=fill)

    def measure(self, variants: Indices) -> None:
        """With a fill that is above any sum of calls, one product gives that sum and the number of missing calls."""
        if len(new := variants[np.isnan(self.fill[variants])]):
            large, sums = 2.0 * self.samples + 1, np.zeros((1, len(new)))
            lines = self.lines(self.codes, None, np.broadcast_to(large, self.variants))
            lines.products(padded(np.ones((1, self.samples))), new, sums)
            missing, total = np.divmod(sums[0], large)
            self.fill[new] = total / np.maximum(self.samples - missing, 1)

    def read(self, task: Callable[[slice], Any], variants: Indices, release: bool) -> list[Any]:
        """A task on each strip of some rising variants. With `release`, its pages are then handed back."""
        self.require_size(self.map.size())  # to read past the end of a file that has shrunk would be fatal

        def visit(first: int, last: int) -> Any:
            self.measure(variants[first:last])
            found = task(slice(first, last))
            start = max(int(variants[first]) * self.width - HUGE_PAGE, 0) // mmap.PAGESIZE * mmap.PAGESIZE
            with suppress(OSError, AttributeError):  # locked pages stay, and Windows takes no advice
                if release:
                    self.map.madvise(
                        mmap.MADV_DONTNEED, start, int(variants[last - 1] + 1) * self.width + HUGE_PAGE - start
                    )
            return found

        return threads.each(visit, strips(variants, STRIP_BYTES // self.width + 1))


def strips(variants: Indices, length: int) -> list[tuple[int, int]]:
    """Ranges of some rising variants, each within a stretch of the file of this length."""
    starts = np.flatnonzero(np.diff(variants // length, prepend=-1)).tolist()
    return list(zip(starts, [*starts[1:], len(variants)], strict=False))


def padded(vectors: Floats) -> Floats:
    """Each on a cache line of its own."""
    out = aligned((len(vectors), -(-vectors.shape[1] // GRAIN) * GRAIN + 8))
    out[:, : vectors.shape[1]] = vectors
    return out


def products(bed: Bed, variants: Indices, release: bool, vectors: Floats) -> Floats:
    """The fill of each variant; and the product of each vector with it, less that."""
    out, lines, vectors = (
        np.zeros((1 + len(vectors), len(variants))),
        bed.lines(bed.codes, bed.fill, bed.fill),
        padded(vectors),
    )
    bed.read(lambda part: lines.products(vectors, variants[part], out[1:, part]), variants, release)
    out[0] = bed.fill[variants]
    return out


def moments(bed: Bed, variants: Indices, release: bool, vectors: Floats) -> Floats:
    """The fill; and for each variant less that, the sums of weights * t, weights * t^2 and vector * t."""
    out, lines, (weights, vector) = (
        np.empty((4, len(variants))),
        bed.lines(bed.codes, bed.fill, bed.fill),
        padded(vectors),
    )
    bed.read(lambda part: lines.some_moments(weights, vector, variants[part], out[1:, part]), variants, release)
    out[0] = bed.fill[variants]
    return out


def calls(bed: Bed, variants: Indices, release: bool, vectors: Floats) -> Floats:
    """The fill; each variant's product with a vector of integers; and the sum of that where the variant is missing."""
    sums = np.zeros((2, len(variants)))
    vectors = padded(vectors)

    def add(part: slice) -> None:
        for fill in 0, 1:
            lines = bed.lines(bed.codes, None, np.broadcast_to(float(fill), bed.variants))
            lines.products(vectors, variants[part], sums[fill : fill + 1, part])

    bed.read(add, variants, release)
    return np.array([bed.fill[variants], sums[0], sums[1] - sums[0]])


class Packed(Matrix):
    """The `chosen` variants of a file, on some of its rows or on all. Scans read whole lines, with no weight elsewhere.

    Once `loaded`, it leaves its pages to the system. With `on_dask`, workers scan it, each from the file.
    """

    dtype, swept_entry = np.uint8, costs.PACKED_ENTRY
    _row_labels: tuple[Any, ...] = ()

    def __init__(self, bed: Bed, file_rows: Indices | None, chosen: Indices) -> None:
        super().__init__((bed.samples if file_rows is None else len(file_rows), len(chosen)))
        self.bed = bed
        self.file_rows = None if file_rows is None else np.ascontiguousarray(file_rows)  # as the kernels need them
        self.chosen = chosen
        self.in_memory = self.on_dask = False
        self.scan_cost = costs.PACKED_ENTRY * bed.samples * len(chosen) + costs.ROUND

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
        other.bed = self.bed.with_fill(self.chosen[known], fills[known])
        other.on_dask = False  # workers would open the file anew, with its own means
        return other

    def count_calls(self) -> Floats:
        """Return, for each variant, the copies of its counted allele and the number of its missing calls."""
        n, d = self.shape
        return self.scan(calls, np.ones((1, n)), np.arange(d))

    def has_missing_calls(self) -> bool:
        return bool(self.count_calls()[1].any())

    def product_cost(self, count: int) -> float:
        return self.scan_cost * (1 + count) / 2

    @property
    def footprint(self) -> float:
        return 0 if self.in_memory else np.inf if self.on_dask else self.bed.size

    def loaded(self) -> Self:
        other = self.twin()
        other.in_memory = True
        return other

    def overhead(self, n_threads: int) -> float:
        return min(n_threads * (STRIP_BYTES + 2 * HUGE_PAGE), self.bed.size)

    def scan(self, task: Callable[..., Floats], vectors: Floats, features: Indices) -> Floats:
        bed, (variants, places) = self.bed, np.unique(self.chosen[features], return_inverse=True)
        if self.file_rows is not None:
            vectors = np.array([np.bincount(self.file_rows, vector, bed.samples) for vector in vectors])
        if self.on_dask:
            from .chunked import for_each  # it imports Dask

            parts = [variants[first:last] for first, last in strips(variants, TASK_BYTES // bed.width + 1)]
            found = np.hstack(for_each(partial(on_worker, task, bed.__reduce__()[1]), parts, vectors))
        else:
            found = task(bed, variants, not self.in_memory, vectors)
        bed.fill[variants] = found[0]
        return found[1:, places]

    @property
    def fill(self) -> Floats:
        return self.bed.fill[self.chosen]

    def statistics(self, weights: Floats | None, vector: Floats, centred: bool) -> Statistics:
        n, d = self.shape
        first, second, product = self.scan(
            moments, np.array([np.full(n, 1 / n) if weights is None else weights, vector]), np.arange(d)
        )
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
            out[:, needed] = self.scan(products, vectors, needed)
            out[:, needed] += np.outer(vectors.sum(axis=1), (self.fill - self.centre)[needed])
        return out

    def matvec(self, features: Indices, coefs: Floats) -> Floats:
        used = np.flatnonzero(coefs.any(axis=0))
        used = used[np.argsort(self.chosen[features[used]], kind="stable")]
        bed, variants, centre = self.bed, self.chosen[features[used]], self.centre[features[used]]
        scores = np.zeros((len(coefs), bed.samples))

        def add(part: slice) -> None:
            own = variants[part]
            columns = Columns.of(bed.lines(bed.codes[own], centre[part], bed.fill[own]))
            scores[:] += matvec(columns, coefs[:, used[part]], 1)[:, 0]

        with threads.limit(1):  # sums keep their order
            bed.read(add, variants, not self.in_memory)
        return scores if self.file_rows is None else scores[:, self.file_rows]

    def gather(self, features: Indices, out: Array, slots: Indices) -> Floats:
        """Copy the codes of some columns into rows of `out`, and give their fills."""
        order = np.argsort(self.chosen[features], kind="stable")
        variants, slots = self.chosen[features[order]], slots[order]

        def take(part: slice) -> None:
            codes = self.bed.codes[variants[part]]
            if self.file_rows is not None:
                take_codes(codes, self.file_rows, codes := np.empty((len(codes), out.shape[1]), np.uint8))
            out[slots[part]] = codes

        self.bed.read(take, variants, not self.in_memory)
        return self.bed.fill[self.chosen[features]]

    def store(self, memory: float | None = None) -> Store:
        return PackedColumns(self, Budget(np.inf) if self.in_memory else Budget.of(memory))


def on_worker(task: Callable[..., Floats], file: tuple[str, int, int], variants: Indices, vectors: Floats) -> Floats:
    return task(Bed(*file), variants, True, vectors)


class PackedColumns(DenseColumns):
    """Copies that stay packed."""

    def __init__(self, matrix: Packed, budget: Budget) -> None:
        (n, d), self.matrix = matrix.shape, matrix
        overflow = Overflow(matrix) if matrix.file_rows is None else None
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
        bed, chosen, centre = self.matrix.bed, self.matrix.chosen, np.zeros(self.matrix.bed.variants)
        bed.read(lambda _: None, np.unique(chosen[features]), False)
        centre[chosen] = self.matrix.centre
        return Columns(bed.lines(bed.codes, centre, bed.fill), chosen[features], scale, outputs)
