"""Operations that take a NumPy or a Dask array alike, and leave the latter uncomputed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._util import validation as check
from .._util.types import Array
from .matrix import is_lazy


def by_rows(function: Callable[[Array], Array], array: Any, dtype: DTypeLike = np.float64) -> Any:
    """Apply a NumPy function that treats each row alone, and keeps the shape."""
    if is_lazy(array):
        return array.map_blocks(function, meta=np.empty((0,) * array.ndim, dtype))
    return function(array)


def looked_up(table: Array, places: Any) -> Any:
    """Return `table[places]`."""
    return by_rows(partial(np.take, table), places, table.dtype)


def finite(name: str, value: Any) -> Any:
    """Check that the values are finite numbers. Those of a Dask array are checked by the workers that read them."""
    return value if is_lazy(value) else check.finite(name, value)


def with_length(vector: Any) -> Any:
    """Return a Dask vector whose length is known."""
    return vector.copy().compute_chunk_sizes() if np.isnan(vector.shape[0]) else vector
