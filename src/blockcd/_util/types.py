"""Names for array types, and facts of float64."""

from struct import pack
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Array = NDArray[Any]

EPS = float(np.finfo(float).eps)
TINY = 1e-300  # keeps a divisor from zero


def constant(value: float, shape: tuple[int, ...]) -> Floats:
    """`np.broadcast_to` of a number, at a fifth of its cost."""
    return np.ndarray(shape, np.float64, pack("d", value), 0, (0,) * len(shape))
