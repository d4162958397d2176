"""An array on a disk that is read by slicing it, such as one of Zarr or HDF5. Threads here read its tiles in turn."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from ..._util import threads
from ..._util import validation as check
from ..._util.types import Indices
from . import tile
from .base import check_shape
from .tiled import Task, Tiled

TILE_BYTES = 2**22  # unless one chunk is larger
TILE_COPIES = 5  # that a thread holds: as it is stored, decoded, assembled, converted, and cut to some columns


def is_sliced(X: Any) -> bool:
    """xarray's arrays look the same, but are in memory."""
    return not hasattr(X, "coords") and all(hasattr(X, name) for name in ("chunks", "shape", "dtype", "__getitem__"))


def cut(length: int, step: int) -> list[int]:
    return [min(step, length - start) for start in range(0, length, step)]


class Sliced(Tiled):
    column_major, tile_copies = False, TILE_COPIES

    def __init__(self, X: Any, tile_shape: tuple[int, int] | None = None) -> None:
        """By default a tile is some whole chunks, along the rows first."""
        check_shape("X", X.shape)
        check.numeric("X", np.zeros(0, X.dtype))
        if tile_shape is None:
            (height, width), entries = X.chunks or (1, min(X.shape[1], TILE_BYTES // 8)), TILE_BYTES // X.dtype.itemsize
            width = (
                min(width * max(entries // (max(height, min(X.shape[0], 256)) * width), 1), X.shape[1])
                if X.chunks
                else width
            )
            tile_shape = height * max(entries // (height * width), 1), width
        super().__init__(X, cut(X.shape[0], tile_shape[0]), cut(X.shape[1], tile_shape[1]), 0.0)

    @property
    def footprint(self) -> float:
        """It counts in the type that it would be converted to, which may be wider than the file's."""
        return self.entries * self.dtype.itemsize

    def loaded(self) -> Any:
        return np.asarray(self.X[:, :])

    def overhead(self, n_threads: int) -> float:
        largest = (self.bands[0].stop * self.strips[0].stop) * max(self.dtype.itemsize, self.X.dtype.itemsize)
        return min(n_threads, len(self.bands) * len(self.strips)) * self.tile_copies * largest

    def visit(self, rows: slice, j: int, task: Callable[..., Any], *arguments: Any) -> Any:
        return task(self.X[rows, self.strips[j]], *arguments)

    def sums(self, task: Task, for_bands: Sequence[Any], for_strips: dict[int, Any], kept_axis: int) -> list[Any]:
        """Tiles are read in the order of the file."""
        places = sorted(product(range(len(self.bands)), for_strips), key=lambda place: place[self.column_major])
        results = in_turn(lambda i, j: self.visit(self.bands[i], j, task, for_bands[i], for_strips[j]), places)
        totals: dict[int, Any] = {}
        for place, result in zip(places, results, strict=True):
            key = place[kept_axis]
            totals[key] = totals[key] + result if key in totals else result
        return list(totals.values())

    def by_strip(self, task: Task, for_bands: Sequence[Any], for_strips: dict[int, Any]) -> list[Any]:
        return self.sums(task, for_bands, for_strips, 1)

    def by_band(self, task: Task, for_bands: Sequence[Any], for_strips: dict[int, Any]) -> list[Any]:
        return self.sums(task, for_bands, for_strips, 0)

    def over_bands(self, task: Task, for_bands: Sequence[Any], which: dict[int, Indices], shared: Any) -> Any:
        def band(rows: slice, argument: Any) -> Any:
            return task([self.visit(rows, j, tile.gather, None, which[j])[0] for j in which], argument, shared)

        height = self.joined_height(sum(map(len, which.values())))
        parts = [
            (slice(top, min(top + height, rows.stop)), argument[..., top - rows.start :][..., :height])
            for rows, argument in zip(self.bands, for_bands, strict=True)
            for top in range(rows.start, rows.stop, height)
        ]
        return sum(in_turn(band, parts))

    def joined_height(self, width: int) -> int:
        """The rows of which so many columns are held at once. Fewer than a band's would read a chunk twice."""
        return self.shape[0]


def in_turn(job: Callable[[Any, Any], Any], arguments: list[tuple[Any, Any]]) -> Iterator[Any]:
    """A job's results in order, with one for each thread in memory."""

    def alone(*pair: Any) -> Any:
        with threads.limit(1):
            return job(*pair)

    with threads.limit(None) as width:
        groups = [arguments[first : first + width] for first in range(0, len(arguments), width)]
    for group in groups:
        yield from threads.each(alone, group)
