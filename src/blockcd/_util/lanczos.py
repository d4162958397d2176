"""Extreme eigenvalues of a symmetric matrix that is known only by its products."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal

from . import threads
from .types import Floats


def top_eigenvalue(product: Callable[[Floats], Floats], size: int, steps: int = 300) -> tuple[float, float]:
    """The largest Ritz value of a Lanczos iteration, which is never above the eigenvalue, and its residual.

    The residual is given as 0 once it is so small that the value, whose error is its square, has converged.
    """
    v = np.random.default_rng(0).standard_normal(size)
    v, before = v / np.linalg.norm(v), np.zeros(size)
    diagonal, beside = np.zeros(steps), np.zeros(steps + 1)
    for i in range(steps):
        threads.checkpoint()
        u = product(v) - beside[i] * before
        diagonal[i] = u @ v
        u -= diagonal[i] * v
        unit = max(np.abs(diagonal).max(), np.abs(u).max()) or 1.0  # keeps squares in range
        beside[i + 1] = unit * np.linalg.norm(u / unit)
        values, vectors = eigh_tridiagonal(
            diagonal[: i + 1] / unit, beside[1 : i + 1] / unit, select="i", select_range=(i, i)
        )
        value, residual = float(unit * values[0]), float(beside[i + 1] * abs(vectors[-1, 0]))
        if residual <= 1e-10 * unit:
            return value, 0.0
        v, before = u / beside[i + 1], v
    return value, residual
