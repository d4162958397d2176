"""Which of some linear inequalities A v >= 0 can hold strictly? Those are separated, and the others are tied to 0.

Minimise the sum of max(1 - A v, 0)^2. If the minimum is 0, then v separates every row. Otherwise the residuals r are a
proof, by Farkas's lemma: r >= 0 and A'r = 0, so a row with a positive residual is 0 for every feasible v. The search
goes on in the null space of those rows. This is facial reduction (Borwein and Wolkowicz, 1981), by least squares as in
the rectifier of Correia, Guimaraes and Zylkin (2019).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._util import threads
from ..._util.types import Array, Floats
from ..linalg.cholesky import Cholesky
from ..linalg.null_space import null_space

MOST_COLUMNS = 3000  # whose Gram matrix is factorised. Among more, only single columns are tried
NO_MARGIN = 1e-9  # along a direction of unit length, in columns of unit size: a margin that is only rounding
CLEAR_MARGIN = 0.5  # where a margin of 1 was asked for, this one is enough
CLEAR_RESIDUAL = 0.01  # the largest residual of a proof is at least 1, and one far below that may be an error
MOST_RECTIFIER_STEPS = 200  # of Newton's method, which needs about ten unless the rows are barely separable
HALVINGS = 30  # of one step: they leave too little of it to matter
LEAST_RECTIFIER_GAIN = 1e-14  # of the sum of squares: at a smaller one it has ended
RECTIFIER_DAMPING = 1e-9  # of the mean curvature: it keeps steps from wandering along flat directions


class Separation(NamedTuple):
    """`direction` gives each `separated` row a margin of at least 1. The columns of `flat` leave the others at 0."""

    separated: Array
    direction: Floats
    flat: Any


def separate(A: Any, tied: Array, n_coefs: int) -> Separation | None:
    """Find all rows that can be separated, given some that are `tied`. Returns None if rounding hides the answer.

    The columns after the first `n_coefs` are intercepts.
    """
    if A.shape[1] > MOST_COLUMNS:
        direction = by_single_columns(A, tied)
        moved = np.flatnonzero(direction)
        return Separation(A @ direction > 0, direction, sp.eye_array(A.shape[1], format="csc")[:, moved])
    tied = tied.copy()
    while True:
        flat = flat_directions(A[tied])
        within = A[~tied] @ flat if tied.any() else A
        movable = abs(within) @ np.ones(within.shape[1]) > NO_MARGIN * np.sqrt(within.shape[1])
        within = within[movable]
        tied[~tied] = ~movable

        # A single column, such as a level with no events, is the plainest explanation, so those go first.
        single = by_single_columns(A, tied)
        left = (A @ single)[~tied] <= 0
        if not left.any():
            return Separation(~tied, single, flat)
        weights = rectify(within[left])
        if weights is None:
            return None
        margins = within[left] @ weights
        if margins.min() > CLEAR_MARGIN:
            direction = weights / margins.min()
            if tied.any():
                direction = shortest(flat @ direction, A[A @ single <= 0], n_coefs)
            undone = -(A @ direction)[~tied][~left].min(initial=0)
            return Separation(~tied, direction + (1 + undone) * single, flat)
        tied[np.flatnonzero(~tied)[left][1 - margins > CLEAR_RESIDUAL]] = True


def shortest(direction: Floats, A: Any, n_coefs: int) -> Floats:
    """Of the directions with the same margins, return the one that moves the coefficients least."""
    idle = flat_directions(A)
    direction = direction - idle @ np.linalg.lstsq(idle[:n_coefs], direction[:n_coefs], rcond=NO_MARGIN)[0]
    return np.where(np.abs(direction) > NO_MARGIN * np.abs(direction).max(), direction, 0)


def flat_directions(A: Any) -> Floats:
    return null_space(as_array(A.T @ A), A) if A.shape[0] else np.eye(A.shape[1])


def by_single_columns(A: Any, tied: Array) -> Floats:
    """Return the sum of the directions of recession that move only one column, each to a least margin of 1."""
    has_positive, has_negative = (A > 0).sum(axis=0) > 0, (A < 0).sum(axis=0) > 0
    is_held = (A[tied] != 0).sum(axis=0) > 0
    columns = np.flatnonzero((has_positive != has_negative) & ~is_held)
    direction = np.zeros(A.shape[1])
    if len(columns):
        entries = sp.csc_array(abs(A[:, columns]))
        entries.eliminate_zeros()
        least = np.minimum.reduceat(entries.data, entries.indptr[:-1])
        direction[columns] = np.where(has_positive[columns], 1, -1) / least
    return direction


def rectify(A: Any) -> Floats | None:
    """Minimise the sum of max(1 - A v, 0)^2 by Newton's method, or stop at a v that clearly separates every row."""
    v = np.zeros(A.shape[1])
    residuals = np.ones(A.shape[0])
    value = float(A.shape[0])
    for _ in range(MOST_RECTIFIER_STEPS):
        threads.checkpoint()
        short = residuals > 0
        step = least_squares(A[short], residuals[short])
        change = A @ step
        if change[short] @ change[short] <= LEAST_RECTIFIER_GAIN * value:
            return v
        for _ in range(HALVINGS):
            shortfalls = np.maximum(residuals - change, 0)
            lower = float(shortfalls @ shortfalls)
            if lower < value:
                break
            step, change = step / 2, change / 2
        else:
            return v
        v += step
        residuals -= change
        value = lower
        if 1 - residuals.max() > CLEAR_MARGIN:
            return v
    return None


def least_squares(A: Any, target: Floats) -> Floats:
    """Return nearly the solution of least norm, from the smaller of the two Gram matrices."""
    wide = A.shape[0] < A.shape[1]
    gram = as_array(A @ A.T if wide else A.T @ A)
    factor = Cholesky.of_sum(gram, RECTIFIER_DAMPING * float(gram.diagonal().mean()))
    return A.T @ factor.solve(target) if wide else factor.solve(A.T @ target)


def as_array(A: Any) -> Floats:
    return A.toarray() if sp.issparse(A) else A
