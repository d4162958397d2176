"""Pairs the rows of X with those of y and the other vectors, when any of them is on Dask.

Rows are paired by position, as they are in memory. `shuffles.py` makes that right for all from one frame. This
module turns series into arrays, and objects where a shuffle may have put one argument in another order than the rest.
Dask is imported only for data that is already its.
"""

from collections.abc import Callable, Collection
from copy import copy
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import scipy.sparse as sp

from .._util import validation as check
from .._util.types import Array
from .matrix import is_lazy
from .matrix.stacked import Stacked

MARKED_ROWS, MARKED_COLUMNS = 64, 8  # of a partition, that each read compares: enough to see rows move, at little cost
PERSIST = "Call frame = frame.persist() first, or write it to Parquet and read that"


class Partitioned:
    """A Dask frame or series, with `parts` that give the same rows in the same order at every read."""

    def __init__(self, frame: Any) -> None:
        from .shuffles import steady_partitions

        self.frame = frame
        self.parts = steady_partitions(frame)

    @property
    def columns(self) -> Any:
        return self.frame.columns if self.frame.ndim == 2 else ()

    def as_array(self, marks: list["Mark"], convert: Callable[[Any], Any], meta: Any) -> Any:
        """Return a Dask array with a chunk for each partition. `meta` is a chunk of no rows."""
        import dask.array as da
        from dask.highlevelgraph import HighLevelGraph

        # The graph is written out because `da.concatenate` would drop empty partitions, which predictions must keep.
        name = f"blockcd-frame-{uuid4().hex}"
        first_column = (0,) * (meta.ndim - 1)
        tasks: dict[Any, Any] = {
            (name, k, *first_column): (partial(converted, mark=mark, convert=convert), part.key)
            for k, (part, mark) in enumerate(zip(self.parts, marks, strict=True))
        }
        graph = HighLevelGraph.from_collections(name, tasks, self.parts[:1])  # the parts share one graph
        heights = tuple(mark.n_rows for mark in marks)
        return da.Array(graph, name, (heights, *[(width,) for width in meta.shape[1:]]), meta=meta)


def on_each(parts: list[Any], task: Callable[[Any], Any]) -> list[Any]:
    """Return the result of a task on each partition, from one read."""
    from dask import delayed

    from .matrix.chunked import compute

    return compute([delayed(task)(part) for part in parts])


class Mark(NamedTuple):
    """What the first read saw of a partition: its length, and the hashes of a few rows."""

    n_rows: int
    hashes: bytes

    @classmethod
    def of(cls, partition: Any) -> "Mark":
        sample = partition.iloc[:: len(partition) // MARKED_ROWS + 1]
        if sample.ndim == 2:
            sample = sample.iloc[:, :: sample.shape[1] // MARKED_COLUMNS + 1]
        return cls(len(partition), row_hashes(sample).tobytes())


def row_hashes(partition: Any) -> Array:
    from pandas.util import hash_pandas_object

    return hash_pandas_object(partition, index=False, categorize=False).to_numpy()


class RowsMovedError(ValueError):
    """A partition is not as the first read saw it."""


def converted(partition: Any, mark: Mark, convert: Callable[[Any], Any]) -> Any:
    if Mark.of(partition) != mark:
        raise RowsMovedError(
            "a Dask frame gave other rows than at its first read, or gave them in another order. Its graph may be "
            f"random, its files may have changed, or a worker that held a shuffle may have been lost. {PERSIST}"
        )
    return convert(partition)


def is_lazy_frame(X: Any) -> bool:
    """Return whether this is a Dask frame or series."""
    return hasattr(type(X), "to_dask_array") or type(X) is Partitioned


def partitioned(value: Any) -> Any:
    """Return a Dask frame as `Partitioned`, a Dask array with its rows in a lasting order, and all else as it is."""
    if is_lazy(value):
        from .shuffles import steady_array

        return steady_array(value)
    return Partitioned(value) if hasattr(type(value), "to_dask_array") else value


# Vectors


class Entries(NamedTuple):
    """A partition of a vector. `missing` is the place of its first missing entry, if it has one."""

    mark: Mark
    dtype: np.dtype
    missing: tuple[int, ...] | None


def entries(partition: Any) -> Entries:
    places = np.argwhere(np.asarray(partition.isna()))
    missing = tuple(places[0].tolist()) if len(places) else None
    return Entries(Mark.of(partition), np.asarray(partition).dtype, missing)


def as_vector(name: str, series: Partitioned) -> Any:
    """Return a Dask array of the type that NumPy would give to the whole series, which Dask may not know."""
    found = on_each(series.parts, entries)
    top = 0
    for mark, _, missing in found:
        if missing:
            place = ", ".join(map(str, [top + missing[0], *missing[1:]]))
            raise ValueError(f"{name}[{place}] is nan: every value must be finite, not missing, NaN or inf")
        top += mark.n_rows
    dtype = np.result_type(*{one.dtype for one in found if one.mark.n_rows} or {np.float64})
    meta = np.empty((0, len(series.columns)) if series.frame.ndim == 2 else 0, dtype)
    array = series.as_array([one.mark for one in found], partial(np.asarray, dtype=dtype), meta)
    filled = np.flatnonzero(array.chunks[0])  # some of Dask's reductions fail on an empty chunk
    return array.blocks[filled] if 0 < len(filled) < len(found) else array


# Pairing


def aligned(X: Any, **vectors: Any) -> tuple[Any, list[Any]]:
    """Return X, ready for `encode`; and the vectors, with Dask arrays in place of Dask series and frames."""
    values = list(vectors.values())
    if not any(map(is_on_dask, [X, *values])):
        return X, values
    if was_aligned(X) and not any(map(is_lazy_frame, values)):
        return X, values
    X = partitioned(X)
    if type(X) is Stacked:
        X = copy(X)
        X.is_aligned = True
    return X, paired(X.X if is_encoded(X) else X, vectors)


def paired(X: Any, vectors: dict[str, Any]) -> list[Any]:
    given = {name: partitioned(value) for name, value in vectors.items()}
    require_one_order({"X": X} | given)
    return [as_vector(name, value) if is_lazy_frame(value) else value for name, value in given.items()]


def fetched(X: Any, **vectors: Any) -> tuple[Any, list[Any]]:
    """Do as `aligned` does, and bring the vectors to this process."""
    X, values = aligned(X, **vectors)
    return X, list(map(computed, values))


def fetched_for(X: Any, name: str, vector: Any) -> Any:
    """Return one more vector for the X of a problem, such as its fold labels, in this process."""
    if not (is_on_dask(X) or is_on_dask(vector)):
        return vector
    return computed(*paired(X, {name: vector}))


def computed(value: Any) -> Any:
    return np.asarray(value) if is_lazy(value) else value


def side_by_side(parts: list[Any]) -> list[Any]:
    """Return the parts of `hstack`, ready for `encode`."""
    if any(map(is_on_dask, parts)):
        parts = list(map(partitioned, parts))
        require_one_order({f"parts[{k}]": part for k, part in enumerate(parts)})
    return parts


def is_encoded(X: Any) -> bool:
    return isinstance(X, tuple) and hasattr(X, "features")


def was_aligned(X: Any) -> bool:
    """Return whether X has been paired with its vectors before, and is being passed on inside the library."""
    if type(X) is Stacked:
        return X.is_aligned
    return type(X) is Partitioned or is_encoded(X)


def is_on_dask(value: Any) -> bool:
    if value is None or type(value) is np.ndarray:  # a failed search for an attribute would slow every small fit
        return False
    if type(value) is Stacked:
        return any(is_lazy(part.X) for part in value.parts)
    return hasattr(type(value), "__dask_graph__")


def collections_of(value: Any) -> list[Any]:
    """Return the Dask frames, series and arrays that an argument consists of."""
    if type(value) is Partitioned:
        return [value.frame]
    if type(value) is Stacked:
        return [part.X for part in value.parts if is_lazy(part.X)]
    return [value] if is_lazy(value) else []


def require_one_order(arguments: dict[str, Any]) -> None:
    """Refuse an argument whose rows move apart from those of another, and warn if they might."""
    from .shuffles import BY_ARRIVAL, last_shuffles

    with_rows = {name: value for name, value in arguments.items() if not (value is None or np.isscalar(value))}
    shuffles = {name: set().union(*map(last_shuffles, collections_of(value))) for name, value in with_rows.items()}
    warning = ""
    for name, value in with_rows.items():
        strangers = [other for other in shuffles if shuffles[name] - shuffles[other]]
        unshared = shuffles[name].difference(set.intersection(*shuffles.values()))
        if not (strangers and is_in_doubt(value, unshared)):
            continue
        facts = (
            f"{name} comes from a merge, sort or shuffle of a Dask frame, and {strangers[0]} does not come from the "
            "same one"
        )
        remedy = f"Pass both as columns of one Dask frame, or fix its order before you take either. {PERSIST}"
        if any(shuffle.startswith(BY_ARRIVAL) for shuffle in unshared) or differs_when_optimised(value):
            raise ValueError(f"{facts}. Its order changes between computations, so rows cannot be paired. {remedy}")
        warning = f"{facts}. Rows are paired by position, which is wrong if their order can change. {remedy}."
    if warning:
        check.advise(warning)


def is_in_doubt(value: Any, shuffles: Collection[str] | None = None) -> bool:
    """Return whether the order of an argument's rows rests on these shuffles, or by default on any.

    After a sort with no ties it does not, and nor does it if a shuffle only gave a statistic.
    """
    from .shuffles import after_reversal, last_shuffles

    for collection in collections_of(value):
        own = {name for name in last_shuffles(collection) if shuffles is None or name in shuffles}
        if not own:
            continue
        parts = collection.to_delayed().ravel().tolist() if is_lazy(collection) else value.parts
        try:
            if order_of(parts) != order_of(after_reversal(collection, own)):
                return True
        except RowsMovedError:
            return True
    return False


def differs_when_optimised(value: Any) -> bool:
    """Return whether a frame has another order when the caller computes it, by a plan of Dask's own choice."""
    return type(value) is Partitioned and order_of(value.parts) != order_of(value.frame.to_delayed())


def order_of(parts: list[Any]) -> int:
    """Return a number that depends on the order of all rows, and not on where the partitions end."""
    top = total = 0
    for n_rows, plain, by_place in on_each(parts, hash_sums):
        total += top * plain + by_place
        top += n_rows
    return total % 2**64


def hash_sums(part: Any) -> tuple[int, int, int]:
    """Return the number of rows, the sum of their hashes, and that of each hash times its place. Sums wrap round."""
    import pandas as pd

    table = pd.DataFrame(part @ np.arange(1.0, part.shape[1] + 1) if sp.issparse(part) else part)
    table = table.set_axis(range(table.shape[1]), axis=1)
    # A mean that is summed in another order differs in its last digits, though its row has not moved.
    with np.errstate(over="ignore"):
        table = table.astype(dict.fromkeys(table.select_dtypes(np.float64), np.float32))
    hashes = row_hashes(table)
    return len(hashes), int(hashes.sum()), int((hashes * np.arange(len(hashes), dtype=np.uint64)).sum())
