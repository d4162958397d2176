"""Under an L1 term, the Newton step of a row of high leverage runs through zero in some coefficients, and overshoots.

Such a row is refitted on the quadratic model, with the L1 term itself, as in Wilson, Kasy and Mackey (2020). The
columns nearest to their thresholds may enter. For least squares that is the true refit, if no other would have.
"""

import numpy as np

from .. import _threads
from .._kernels import inner_products
from .._kernels.homotopy import leave_out
from .._types import EPS, Array, Floats, Indices
from .steps import Steps, inverse_root

LEVERAGE = 0.2  # below it, a step is too short for a change of support to matter
CANDIDATES = 5  # columns that may enter, for each in the support
MOST_KINKS, MOST_ENTRIES = 200, 2**22  # of one refit; and of the dense columns that it works on


def refit(steps: Steps, points: Indices, moves: Floats, leverages: Floats, pulls: Floats) -> Array:
    """Correct the `moves` of such rows, and say which these were."""
    problem, settled = steps.problem, np.zeros(leverages.shape, bool)
    datafit, R, layout, wanted = problem.datafit, problem.regulariser, problem.layout, leverages > LEVERAGE
    if datafit.n_outputs > 1 or R.grouped or not (R.l1.any() and len(needed := np.flatnonzero(wanted.any(axis=1)))):
        return settled
    _, u, h = datafit.evaluate_each(steps.z[points[needed]])
    slopes, bends = u[:, 0] * datafit.shares, h[:, 0] * datafit.shares
    limits = np.array([np.where(R.lower < 0, -R.l1, -np.inf), np.where(R.upper > 0, R.l1, np.inf)])
    forces, closed = -layout.gradient(problem.matrix.rmatvec(slopes)[:, None]), R.clip(0.0) != 0
    limits[:, closed] = [[-np.inf], [np.inf]]
    signed = (R.l1 > 0) | (R.lower == 0) | (R.upper == 0)  # a coefficient stops at zero
    nearness = np.abs(forces) / (np.where(forces > 0, limits[1], -limits[0]) + EPS * R.l1.max())
    for i, force, near, slope, bend in zip(needed, forces, nearness, slopes, bends, strict=True):
        _threads.checkpoint()
        point, rows = points[i], wanted[i].nonzero()[0]
        alpha, moving = steps.alphas[point], steps.moving[point, : len(steps.coords)]
        w, support = steps.w[point, moving], steps.coords[moving]
        near[steps.coords[steps.w[point] != 0]], count = -1, min(CANDIDATES * len(w), len(near) - 1)
        coords = np.argpartition(-near, count)[: count + 1]
        coords, k = np.concatenate([support, coords[near[coords] >= 0]]), len(w)
        if not alpha or len(coords) * max(datafit.n_rows, len(coords)) > MOST_ENTRIES:
            continue
        X = steps.store.fetch(coords, layout.factors(coords), 0 * coords).dense(0, datafit.n_rows)
        total = bend.sum() if problem.fit_intercept else np.inf
        X -= (X @ bend / total)[:, None]  # the intercept follows at its best
        M = inner_products(X * np.sqrt(bend))
        M.flat[:: len(M) + 1] += alpha * (1 - steps.lost) * R.l2[coords]
        tableau, rates, reaches = swept(M, X[:, rows], k)
        start, ranges = np.zeros((4, len(M))), alpha * limits[:, coords]
        start[1:3], start[0], start[0, :k], start[3, :k] = ranges, np.clip(force[coords], *ranges), w, 1
        held = signed[support]
        start[1:3, :k] = np.where(held & (w > 0), 0, -np.inf), np.where(held & (w < 0), 0, np.inf)
        pull = pulls[i, 0, rows]
        row_terms = reaches + 1 / total, slope[rows] + bend[rows] * pull, bend[rows]
        found = pull + leave_out(tableau, M.diagonal().copy(), start, ranges.copy(), rates, *row_terms, MOST_KINKS)
        done = np.isfinite(found)
        moves[i, 0, rows[done]], settled[i, rows[done]] = found[done], True
    return settled


def swept(M: Floats, X: Floats, k: int) -> tuple[Floats, Floats, Floats]:
    """[[M, X], [X', 0]] swept on its first k coordinates: M's part, the rows of X', and minus the last diagonal."""
    if not k:
        return M, X.T.copy(), np.zeros(X.shape[1])
    root = inverse_root(M[:k, :k], 0.0)
    left, right = np.hstack([-root, root @ M[:k, k:]]), root @ X[:k]
    tableau, rates = -left.T @ left, -right.T @ left
    tableau[k:, k:] += M[k:, k:]
    rates[:, k:] += X[k:].T
    return tableau, rates, (right * right).sum(axis=0)
