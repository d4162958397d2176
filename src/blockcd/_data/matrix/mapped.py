"""A memory-mapped matrix. Each tile's pages are handed back once it is read, so X never fills the process."""

import mmap
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ..._kernels import Lines
from ..._util import validation as check
from ..._util.types import Array, Floats
from . import dense
from .base import InPlace, Store, check_shape
from .sliced import Sliced

TILE_BYTES, RUN_BYTES = 2**23, 2**15  # of a tile, and of its longest stretch of the file
HUGE_PAGE = 2**21  # bytes of a cached file that one fault may map


def owners(X: Any) -> Iterator[Any]:
    """X, what it is a view of, and so on."""
    while X is not None:
        yield X
        X = X.obj if isinstance(X, memoryview) else getattr(X, "base", None)


def is_mapped(X: Any) -> bool:
    return isinstance(X, np.ndarray) and any(isinstance(owner, mmap.mmap) for owner in owners(X))


class Opaque:
    """Lends an array's memory, and has no `base` to say whose that is."""

    def __init__(self, X: Array) -> None:
        self.keep_alive, self.__array_interface__ = X, X.__array_interface__


def unmapped(X: Any) -> Any:
    """X where it lies, as an array that passes for one in memory, as do its views."""
    return np.asarray(Opaque(X)) if is_mapped(X) else X


def releasable(X: Array) -> mmap.mmap | None:
    """The map under X, unless to drop its pages might lose changes, as with copy-on-write."""
    *views, source = owners(X)
    shared = any(isinstance(view, np.memmap) and view.mode in ("r+", "w+") for view in views)
    return source if hasattr(mmap, "MADV_DONTNEED") and (shared or memoryview(source).readonly) else None


class Mapped(Sliced):
    tile_copies = 1

    def __init__(self, X: Array) -> None:
        self.map, X = releasable(X), check.numeric("X", X)
        check_shape("X", X.shape)
        self.column_major = abs(X.strides[0]) <= abs(X.strides[1])
        along = min(X.shape[0 if self.column_major else 1], RUN_BYTES // X.itemsize)
        across = TILE_BYTES // (along * X.itemsize)
        if self.column_major:  # a short stretch of each of many long columns could map most of the file
            across = min(across, max(TILE_BYTES // min(abs(X.strides[1]) or 1, HUGE_PAGE), 16))
        height, width = (along, across) if self.column_major else (across, along)
        super().__init__(X, (height, width))

    def loaded(self) -> Any:
        return unmapped(self.X)

    def visit(self, rows: slice, j: int, task: Callable[..., Any], *arguments: Any) -> Any:
        result = super().visit(rows, j, task, *arguments)
        self.release(rows, self.strips[j])
        return result

    def joined_height(self, width: int) -> int:
        return max(TILE_BYTES // 2 // (width * self.dtype.itemsize), dense.SHORTEST_BAND)

    def release(self, rows: slice, features: slice) -> None:
        """Hand back the pages of a tile. A fault maps a page's neighbours too, so the whole stretch of file goes."""
        if self.map is None:
            return
        lines = self.X[:, features] if self.column_major else self.X[rows]
        origin = np.frombuffer(self.map, np.uint8).ctypes.data
        reach = np.multiply(lines.strides, np.subtract(lines.shape, 1))
        start = lines.ctypes.data - origin + int(reach[reach < 0].sum())
        first = max(start - TILE_BYTES // 4, 0) // mmap.PAGESIZE * mmap.PAGESIZE
        with suppress(OSError):  # locked pages stay
            self.map.madvise(mmap.MADV_DONTNEED, first, start - first + int(np.abs(reach).sum()) + TILE_BYTES // 4)

    def predict(self, coefs: Floats) -> Floats:
        """The very sums of an array, so it needs no budget to choose by."""
        return dense.predict(self.X, coefs, self.release)

    def in_place(self) -> Store | None:
        X = self.X
        readable = X.strides[0] == X.itemsize and X.dtype == self.dtype and X.flags.aligned
        return InPlace(Lines(X.T, self.centre)) if readable else None
