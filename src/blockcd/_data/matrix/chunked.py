"""A Dask array. Its chunks are the tiles, and stay where they are: each read of X is one Dask computation."""

import operator
import pickle
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial, reduce
from typing import Any
from uuid import uuid4

import cloudpickle
import dask
import dask.array as da
import numpy as np

from ..._util import threads
from ..._util import validation as check
from ..._util.types import Array, Floats, Indices
from . import tile
from .base import check_shape
from .tiled import Task, Tiled

CALL_COST, CHUNK_COST = 5e7, 2e6  # nanoseconds of scheduling
FAN_IN = 8  # results that one task adds up
LARGE_GRAPH = "distributed.admin.large-graph-warning-threshold"


class Chunked(Tiled):
    def __init__(self, X: Any) -> None:
        X = with_known_chunks(X)
        super().__init__(X, X.chunks[0], X.chunks[1], CALL_COST + CHUNK_COST * X.npartitions)

    @property
    def storage(self) -> str:
        return "on Dask"

    def results(self, task: Task, for_bands: Sequence[Any], for_strips: dict[int, Any]) -> Array:
        """The task on each tile of the given strips, delayed. Dask fuses it with the reading of the tile."""
        bands, strips = boxed(for_bands), boxed([for_strips.get(j) for j in range(len(self.strips))])
        grid = da.blockwise(
            partial(unboxed, task), "ij", self.X, "ij", bands, "i", strips, "j",
            align_arrays=False, meta=np.empty((0, 0), object), name=f"blockcd-{task.__name__}-{uuid4().hex}",
        )  # fmt: skip
        return grid.to_delayed()[:, list(for_strips)]

    def by_strip(self, task: Task, for_bands: Sequence[Any], for_strips: dict[int, Any]) -> list[Any]:
        return compute([total(strip) for strip in self.results(task, for_bands, for_strips).T])

    def by_band(self, task: Task, for_bands: Sequence[Any], for_strips: dict[int, Any]) -> list[Any]:
        return compute([total(band) for band in self.results(task, for_bands, for_strips)])

    def over_bands(self, task: Task, for_bands: Sequence[Any], which: dict[int, Indices], shared: Any) -> Any:
        pieces = self.results(tile.gather, [None] * len(for_bands), which)
        call = dask.delayed(partial(aligned_call, task))
        bands = [call(total(band), own, shared) for band, own in zip(pieces, for_bands, strict=True)]
        return compute([total(bands)])[0]


def with_known_chunks(X: Any) -> Any:
    """And with none that is empty."""
    check_array(X)
    if np.isnan(X.shape).any():
        X = X.copy().compute_chunk_sizes()  # it works in place
    check_shape("X", X.shape)
    if 0 in X.chunks[0] + X.chunks[1]:
        X = X.blocks[np.flatnonzero(X.chunks[0])].blocks[:, np.flatnonzero(X.chunks[1])]
    return X


def along_rows(name: str, value: Any, X: Any) -> Any:
    """A vector or a matrix, in the blocks of the rows of X."""
    if value is None:
        return None
    value = value if isinstance(value, da.Array) else da.from_array(check.numeric(name, value), name=False)
    value = value.copy().compute_chunk_sizes() if np.isnan(value.shape).any() else value
    if value.ndim not in (1, 2) or len(value) != len(X):
        raise ValueError(f"{name} must have one value or row per row of X ({len(X)}), but its shape is {value.shape}")
    return value.rechunk((X.chunks[0], *value.shape[1:]))


def over_rows(task: Callable[..., Any], arrays: Sequence[Any], arguments: Any) -> Any:
    """The sum of task(the first row, each array's block, *arguments). Dask fuses it with the reading of the blocks."""
    tops, given = np.cumsum([0, *arrays[0].chunks[0][:-1]]).tolist(), [one is not None for one in arrays]
    blocks = [item for k, one in enumerate(arrays) if one is not None for item in (one, ("i", f"j{k}")[: one.ndim])]
    shared = boxed([AlignedTask(task, arguments)])
    found = da.blockwise(
        partial(on_rows, given), ("i",), boxed(tops), ("i",), shared, ("shared",), *blocks,
        align_arrays=False, meta=np.empty(0, object), name=f"blockcd-rows-{uuid4().hex}",
    )  # fmt: skip
    return compute([total(found.to_delayed())])[0]


def on_rows(given: list[bool], top: Array, *lists: Any) -> Any:
    """Dask hands over a list for an axis that is not in the result. To let it join that would copy the block."""
    own = (one[0] if isinstance(one, list) else one for one in lists)
    shared = next(own)[0]
    blocks = [realigned(next(own)) if there else None for there in given]
    return shared.task(top[0], *blocks, *shared.arguments)


class AlignedTask:
    """A task whose objects hold arrays that `realigned` cannot reach. A pickle of their own aligns them."""

    def __init__(self, task: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self.task = task
        self.arguments = arguments

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps((self.task, self.arguments))

    def __setstate__(self, state: bytes) -> None:
        self.task, self.arguments = pickle.loads(state)


def check_array(X: Any) -> None:
    if X.ndim != 2:
        check_shape("X", X.shape)
    check.numeric("X", np.zeros(0, X.dtype))


def boxed(arguments: Sequence[Any]) -> Any:
    """A Dask vector with one chunk for each argument, so that each goes only to the tiles that need it."""
    return da.from_array(np.fromiter(arguments, object), chunks=1, name=f"blockcd-argument-{uuid4().hex}")


def unboxed(task: Task, chunk: Any, band: Array, strip: Array) -> Any:
    return task(chunk, realigned(band[0]), realigned(strip[0]))


def realigned(value: Any) -> Any:
    """An array from another process may lie at any byte of a message, and the kernels need whole words."""
    if isinstance(value, np.ndarray):
        return np.require(value, requirements="A")
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(realigned, value))
    return type(value)(map(realigned, value)) if type(value) in (list, tuple) else value


def add(*parts: Any) -> Any:
    return reduce(operator.add, parts)


def total(parts: Any) -> Any:
    """The sum, on the workers. Its order is fixed, so the result does not depend on who computes what."""
    while len(parts) > 1:
        parts = [dask.delayed(add)(*parts[first : first + FAN_IN]) for first in range(0, len(parts), FAN_IN)]
    return parts[0]


class LargeGraphs:
    """Keeps Dask from warning of large graphs while any thread reads X.

    Dask's settings belong to the whole process, so the first reader changes this one and the last puts it back.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.readers = 0
        self.setting = ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            has_setting = dask.config.get(LARGE_GRAPH, None) is not None  # it comes with `distributed`
            if has_setting and not self.readers:
                self.setting.enter_context(dask.config.set({LARGE_GRAPH: "1 PB"}))
            self.readers += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.readers -= 1
            if not self.readers:
                self.setting.close()


large_graphs = LargeGraphs()


def compute(results: list[Any]) -> list[Any]:
    threads.checkpoint()
    # Vectors go in the graph, however long. If they were scattered, they would be lost with a worker.
    with large_graphs:
        return realigned(list(dask.compute(*results)))


def for_each(task: Callable[[Any, Any], Any], arguments: Sequence[Any], shared: Any) -> list[Any]:
    """A task for each argument, on the workers. What they share is sent once."""
    shared, call = dask.delayed(shared, traverse=False), dask.delayed(partial(aligned_call, task))
    return compute([call(dask.delayed(own, traverse=False), shared) for own in arguments])


def aligned_call(task: Callable[..., Any], *arguments: Any) -> Any:
    return task(*realigned(arguments))


def lazy_product(X: Any, coefs: Floats) -> Any:
    """(outputs, columns) -> a Dask array of (rows, outputs). Nothing is computed, so row counts may be unknown."""
    check_array(X)
    if X.shape[1] != coefs.shape[1]:
        raise ValueError(f"X must have {coefs.shape[1]} columns, in chunks of known width, but its shape is {X.shape}")
    tops, lefts = (np.cumsum([0, *lengths]) for lengths in X.chunks)
    parts = [(left, coefs[:, left : left + width]) for left, width in zip(lefts, X.chunks[1], strict=False)]
    terms = da.blockwise(
        partial(unboxed, term), "ijk", X, "ij", boxed(np.nan_to_num(tops[:-1]).astype(int)), "i", boxed(parts), "j",
        align_arrays=False, new_axes={"k": len(coefs)}, adjust_chunks={"i": X.chunks[0], "j": 1},
        meta=np.empty((0, 0, 0)),
    )  # fmt: skip
    return terms.sum(axis=1)


def term(chunk: Any, top: int, part: tuple[int, Floats]) -> Floats:
    scores = tile.predict(chunk, top, part).T if all(chunk.shape) else np.zeros((chunk.shape[0], len(part[1])))
    return scores[:, None]
