"""A Dask array. Its chunks are the tiles, and stay where they are: each read of X is one Dask computation."""

import operator
import warnings
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np

from .. import _threads
from .. import _validation as check
from .._types import Array, Floats, Indices
from . import tile
from .base import check_shape
from .tiled import Task, Tiled

CALL_COST, CHUNK_COST = 5e7, 2e6  # nanoseconds of scheduling
FAN_IN = 8  # results that one task adds up


class Chunked(Tiled):
    def __init__(self, X: Any) -> None:
        check_array(X)
        if np.isnan(X.shape).any():
            X = X.copy().compute_chunk_sizes()  # it works in place
        check_shape("X", X.shape)
        if 0 in X.chunks[0] + X.chunks[1]:
            X = X.blocks[np.flatnonzero(X.chunks[0])].blocks[:, np.flatnonzero(X.chunks[1])]
        super().__init__(X, X.chunks[0], X.chunks[1], CALL_COST + CHUNK_COST * X.npartitions)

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
        bands = [dask.delayed(task)(total(band), own, shared) for band, own in zip(pieces, for_bands, strict=True)]
        return compute([total(bands)])[0]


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
    return type(value)(map(realigned, value)) if type(value) in (list, tuple) else value


def add(*parts: Any) -> Any:
    return reduce(operator.add, parts)


def total(parts: Any) -> Any:
    """The sum, on the workers. Its order is fixed, so the result does not depend on who computes what."""
    while len(parts) > 1:
        parts = [dask.delayed(add)(*parts[first : first + FAN_IN]) for first in range(0, len(parts), FAN_IN)]
    return parts[0]


def compute(results: list[Any]) -> list[Any]:
    _threads.checkpoint()
    # Vectors go in the graph, however long. If they were scattered, they would be lost with a worker.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return realigned(list(dask.compute(*results)))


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
