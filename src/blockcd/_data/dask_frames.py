"""Turns a Dask frame into a Dask array with the columns that the same frame would have in memory.

One read counts the rows, checks the numbers, and counts the distinct values of every other column. Those counts are
judged together, so that nothing depends on where the partitions end. With categories, the chunks are sparse.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import scipy.sparse as sp

from .._util import validation as check
from .._util.types import Array
from .categories import Distinct, categories, other_columns
from .columns import cells, factorised, wrapped
from .features import Features
from .matrix.base import check_shape
from .matrix.chunked import compute, total
from .partitions import PERSIST, Mark, Partitioned, as_vector, is_in_doubt, partitioned
from .text import NEARLY_ALL, is_number, not_finite, sorted_levels

MOST_VALUES = 10**6  # of a column whose rows nearly all differ. To count them all could take as much memory as the data


class Flaw(NamedTuple):
    """The first entry of a column that is missing or not finite, and the number of such entries."""

    row: int
    value: float
    n_rows: int


@dataclass(frozen=True)
class Tally:
    """The number of rows that have each value of a column."""

    name: str
    is_chosen: bool
    counts: Counter[Any]
    n_missing: int
    is_category: bool
    order: list[Any]

    @classmethod
    def of(cls, column: Distinct, name: str, is_chosen: bool) -> "Tally":
        n_missing, *counts = np.bincount(column.codes + 1, minlength=len(column.values) + 1).tolist()
        by_value = Counter(dict(zip(column.values, counts, strict=True)))
        return cls(name, is_chosen, by_value, n_missing, column.is_category, column.order)

    @property
    def n_rows(self) -> int:
        return self.counts.total() + self.n_missing

    def __add__(self, other: "Tally") -> "Tally":
        counts = self.counts + other.counts
        if not self.is_chosen and len(counts) > max(MOST_VALUES, NEARLY_ALL * counts.total()):
            raise ValueError(
                f"column {self.name!r} of X looks like an identifier: it has {len(counts)} different values in "
                f"{counts.total()} of its rows. Drop it. If its values are categories, name it in categorical="
            )
        return replace(
            self,
            counts=counts,
            n_missing=self.n_missing + other.n_missing,
            is_category=self.is_category or other.is_category,
            order=list(dict.fromkeys(self.order + other.order)),
        )

    def distinct(self) -> Distinct:
        codes = np.arange(-1, len(self.counts))
        counts = np.array([self.n_missing, *self.counts.values()])
        present = counts > 0
        return Distinct(codes[present], list(self.counts), self.is_category, self.order, counts[present])


@dataclass(frozen=True)
class Census:
    """What the first read finds in some consecutive partitions. `tallies` and `flaws` go by column."""

    marks: list[Mark]
    dtypes: set[Any]
    tallies: dict[int, Tally]
    flaws: dict[int, Flaw]

    @property
    def n_rows(self) -> int:
        return sum(mark.n_rows for mark in self.marks)

    def __add__(self, other: "Census") -> "Census":
        tallies = dict(self.tallies)
        for j, tally in other.tallies.items():
            tallies[j] = tallies[j] + tally if j in tallies else tally
        flaws = dict(self.flaws)
        top = self.n_rows
        for j, flaw in other.flaws.items():
            if j in flaws:
                flaws[j] = flaws[j]._replace(n_rows=flaws[j].n_rows + flaw.n_rows)
            else:
                flaws[j] = flaw._replace(row=top + flaw.row)
        return Census(self.marks + other.marks, self.dtypes | other.dtypes, tallies, flaws)


def as_chunks(
    X: Any, names: tuple[str, ...] | None, chosen: set[int], fitting: bool, fitted: Features | None
) -> tuple[Any, Features | None]:
    """Return the Dask array of a frame, and its features if it has names or levels."""
    source = partitioned(X)
    if source.frame.ndim == 1:
        return as_vector("X", source), None  # its shape is refused later, as that of any vector is
    # A frame that is partitioned already is being scored, and its y has the same order.
    if not fitting and source is not X and is_in_doubt(source):
        check.advise(
            "X comes from a merge, sort or shuffle of a Dask frame, so another computation may give its rows in "
            f"another order than these results have. To pair them with its rows, fix the order. {PERSIST}."
        )
    columns = names or Features.unnamed(len(source.columns)).columns
    found = census(source, columns, chosen)
    check_shape("X", (found.n_rows, len(columns)))
    examined = ((j, found.tallies[j].distinct()) for j in sorted(found.tallies))
    features, _, refusal = categories(examined, columns, chosen, fitting, fitted)
    if flawed := found.flaws.keys() - features.levels.keys():
        j = min(flawed)
        row, value, count = found.flaws[j]
        raise not_finite(columns[j], (row, j), value, count)
    if refusal:
        raise ValueError(refusal)
    if features.levels:
        meta = sp.csr_array((0, len(features.names)))
        return source.as_array(found.marks, partial(sparse_chunk, features=features), meta), features
    dtype = np.result_type(*found.dtypes) if all(map(is_plain_type, found.dtypes)) else np.dtype(np.float64)
    meta = np.empty((0, len(columns)), dtype)
    return source.as_array(found.marks, partial(dense_chunk, dtype=dtype), meta), features if names else None


def is_plain_type(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def census(source: Partitioned, names: tuple[str, ...], chosen: set[int], mixed: Collection[int] = ()) -> Census:
    """Read the frame. A column with text in some partitions and only numbers in others takes a second read."""
    task = dask.delayed(partial(census_of, names=names, chosen=chosen, mixed=mixed), traverse=False)
    (found,) = compute([total([task(part) for part in source.parts])])
    with_text = {j for j, tally in found.tallies.items() if not all(map(is_number, tally.counts))}
    is_whole = all(found.tallies[j].n_rows == found.n_rows for j in with_text)
    return found if is_whole else census(source, names, chosen, with_text)


def census_of(partition: Any, names: tuple[str, ...], chosen: set[int], mixed: Collection[int]) -> Census:
    if not len(partition):  # its types say nothing
        return Census([Mark.of(partition)], set(), {}, {})
    dtypes = set(partition.dtypes)
    wanted = {*chosen, *mixed}
    if not wanted and all(map(is_plain_type, dtypes)) and np.isfinite(partition.to_numpy(np.float64)).all():
        return Census([Mark.of(partition)], dtypes, {}, {})
    frame = wrapped(partition)
    examined = wanted | other_columns(frame, names)
    tallies = {}
    flaws = {}
    for j, name in enumerate(names):
        if j in examined:
            column = Distinct.of(frame[:, j], name)
            are_numbers = bool(column.values) and all(map(is_number, column.values))
            if j in wanted or column.is_category or not are_numbers:
                tallies[j] = Tally.of(column, name, j in chosen)
            # Text counts as 0 here. A column that has any is of categories, whose flaws do not matter.
            values = np.array([*(float(one) if is_number(one) else 0 for one in column.values), np.nan])[column.codes]
        else:
            values = as_numbers(frame, j)
        if len(rows := np.flatnonzero(~np.isfinite(values))):
            flaws[j] = Flaw(int(rows[0]), float(values[rows[0]]), len(rows))
    return Census([Mark.of(partition)], dtypes, tallies, flaws)


def as_numbers(frame: Any, j: int) -> Array:
    return check.numeric(f"column {j} of X", cells(frame[:, j], f"x{j}"))


def dense_chunk(partition: Any, dtype: np.dtype) -> Array:
    if not len(partition):
        return np.empty(partition.shape, dtype)
    if all(map(is_plain_type, set(partition.dtypes))):
        return partition.to_numpy(dtype)
    frame = wrapped(partition)
    return np.array([as_numbers(frame, j) for j in range(frame.shape[1])], dtype).T


def sparse_chunk(partition: Any, features: Features) -> Any:
    """Each row has one entry for each column of the frame: its number, or a 1 at its level."""
    n, width = partition.shape
    shape = n, int(features.starts[-1])
    if not n:
        return sp.csr_array(shape)
    frame = wrapped(partition)
    values = np.ones((n, width))
    places = np.tile(features.starts[:-1], (n, 1))
    for j, name in enumerate(features.columns):
        if j in features.levels:
            codes, own = sorted_levels(*factorised(frame[:, j], name), name, features.levels[j])
            ranks = {level: k for k, level in enumerate(features.levels[j])}
            places[:, j] += np.array([ranks[level] for level in own])[codes]
        else:
            values[:, j] = as_numbers(frame, j)
    chunk = sp.csr_array((values.ravel(), places.ravel(), width * np.arange(n + 1)), shape)
    chunk.eliminate_zeros()
    return chunk
