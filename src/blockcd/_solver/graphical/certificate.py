"""The duality gap of a precision P and a feasible covariance W.

The gap is the sum of two terms that are never negative::

    trace(S P) + sum(penalties * |P|) - trace(W P)    and    trace(W P) - p - log det(W P)

The second is the sum of e - log(1 + e) over the eigenvalues e of E = P W - I, which are real. So if r^2 = trace(E^2) is
below 1, then W is positive definite if P is, and that term is at most r^2 / (2 (1 - r)). For a sparse P this bound costs
far less than a factor of W.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from ..._kernels.graphical.sparse_precision import SparsePrecision, dense_log_determinant
from ..._util.types import EPS, Floats

SPARSE = 1 / 25  # of P's entries: with fewer than these not zero, its product with W costs less than a factor of W
TIGHT = 0.5  # up to this r the bound is near to the term itself
ROUNDING = 8 * EPS  # of the size of the terms that are summed
SHRINKING = 0.5  # the factor on the edges of a precision, for as long as it is not positive definite


class Certificate(NamedTuple):
    precision: Floats
    log_determinant: float
    objective: float
    gap: float
    rounding: float  # the part of the gap that allows for it


def certify(S: Floats, penalties: Floats, P: Floats, W: Floats) -> Certificate:
    """P is symmetric, with a positive diagonal. It is shrunk towards that, in place, if it is not positive definite."""
    p = len(S)
    room = np.empty((p, p))
    sparse = SparsePrecision(P)
    while (log_determinant := sparse.log_determinant(room)) == -inf:
        shrink_edges(P)
        sparse = SparsePrecision(P)
    linear, excess, size = sparse.linear_terms(S, penalties, W)
    objective = linear - log_determinant
    r = sqrt(sparse.squared_residual(W, room)) if sparse.n_entries < SPARSE * p * p else inf
    if r < TIGHT:
        gap = excess + r * r / (2 * (1 - r))
    else:
        room[:] = W
        gap = objective - dense_log_determinant(room) - p
    rounding = ROUNDING * (size + float(np.abs(np.log(P.diagonal())).sum()))
    return Certificate(P, log_determinant, objective, max(gap, 0.0) + rounding, rounding)


def shrink_edges(P: Floats) -> None:
    diagonal = P.diagonal().copy()
    if not (np.isfinite(P).all() and diagonal.min() > 0):
        raise FloatingPointError("the precision has left the range of float64: rescale the columns")
    P *= SHRINKING
    np.fill_diagonal(P, diagonal)
