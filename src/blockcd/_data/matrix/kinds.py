"""Chooses the matrix for any X of numbers."""

from copy import copy
from typing import Any

import numpy as np

from .base import Matrix
from .mapped import Mapped, is_mapped
from .resident import resident
from .sliced import Sliced, is_sliced


def is_lazy(X: Any) -> bool:
    return hasattr(X, "__dask_graph__") and hasattr(X, "map_blocks") and hasattr(X, "numblocks")


def as_matrix(X: Any, by_rows: bool = False, keep_csr: bool = False) -> Matrix:
    """Check the type and the shape of X. `Matrix.statistics` checks its values.

    `keep_csr` says that the dual solver may run, and `by_rows` that it is by far the best: a map is then an array.
    """
    if isinstance(X, Matrix):
        return copy(X)  # `statistics` may choose its centre
    if is_lazy(X):
        from .chunked import Chunked  # it imports Dask

        return Chunked(X)
    if is_mapped(X) and not by_rows:
        return Mapped(X)
    return Sliced(X) if type(X) is not np.ndarray and is_sliced(X) else resident(X, keep_csr)
