"""Ridge regression on plain arrays, for calls so small that to pose a problem would take longer than to solve it."""

from typing import Any

import numpy as np

from ..._util import validation as check
from ..._util.types import Floats
from ..least_squares import Factor

LEAST_RCOND = 1e-7  # above this, an answer has about nine digits with no refinement
MOST_WORK = 2e9  # multiplications. A larger call would keep Ctrl-C waiting, and has nothing to gain here


def plain_ridge(X: Any, y: Any, alpha: Any, tol: float) -> Floats | None:
    """Return the w that minimises |y - Xw|^2 + alpha |w|^2, with a relative gap of at most `tol`.

    None leaves the call to the general solver, which also finds the words for any bad input.
    """
    if not (is_plain(X, 2) and is_plain(y, 1) and len(X) == len(y) and X.size * min(X.shape) <= MOST_WORK):
        return None
    if type(alpha) not in (int, float, np.float64) or not 0 < alpha < np.inf:
        return None
    is_wide = X.shape[1] >= len(X)
    with np.errstate(all="ignore"):
        products = X @ X.T if is_wide else X.T @ X
        total = float(y @ y)
        if not all(check.SMALLEST < size < check.LARGEST for size in (products.trace(), total)):
            return None
        factor = Factor(products, alpha)
        if not factor.rcond >= LEAST_RCOND:
            return None
        right = y if is_wide else y @ X
        solution = factor.solve(right)
        error = products @ solution + alpha * solution - right
        gap = error @ error if is_wide else error @ error / alpha
        objective = alpha * (y @ solution) if is_wide else total - right @ solution
    if not gap < tol * objective:
        return None
    return solution @ X if is_wide else solution


def is_plain(value: Any, ndim: int) -> bool:
    return type(value) is np.ndarray and value.ndim == ndim and value.dtype == np.float64 and value.size > 0
