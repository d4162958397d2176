"""Under an L1 term, the Newton step of a row of high leverage runs through zero in some coefficients, and overshoots.

Such a row is refitted on the quadratic model, with the L1 term itself, as in Wilson, Kasy and Mackey (2020). The
columns nearest to their thresholds may enter. For least squares that is the true refit, if no other would have.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels import inner_products
from ..._kernels.homotopy import leave_out
from ..._regulariser import Regulariser
from ..._util import threads
from ..._util.types import EPS, Array, Floats, Indices
from .active import ActivePath
from .forms import inverse_root
from .steps import Steps

LEVERAGE = 0.2  # below it, a step is too short for a change of support to matter
CANDIDATES = 5  # the number of columns that may enter, for each one in the support
MOST_KINKS = 200  # changes of support in one refit. A row that needs more keeps its Newton step
MOST_ENTRIES = 2**22  # of the dense columns of one model, which then take 32 MB


class Interval(NamedTuple):
    """A range for each coordinate."""

    lower: Floats
    upper: Floats


class Start(NamedTuple):
    """Where the homotopy starts. The kernel takes these fields as the rows of one array."""

    state: Floats  # a coordinate's value if it is in the support, and otherwise minus its gradient
    lower: Floats  # the state at which it enters or leaves, on the way down
    upper: Floats  # and on the way up
    in_support: Floats  # 1 or 0


class Tableau(NamedTuple):
    """The matrix [[M, X], [X', 0]], swept on the support (Goodnight, 1979)."""

    matrix: Floats  # in the place of M
    rates: Floats  # in the place of X': how each state changes under a force along each row
    reaches: Floats  # minus the last diagonal: how each row's own score changes


class Derivatives(NamedTuple):
    """The derivatives of the loss at one point."""

    slopes: Floats  # in each row's score, times the row's weight
    curvatures: Floats  # likewise
    descent: Floats  # minus the gradient in the coordinates


def refit(active: ActivePath, points: Indices, steps: Steps) -> Array:
    """Correct the moves of the rows of high leverage in place. Return which rows these were, at each point."""
    problem = active.problem
    datafit = problem.datafit
    R = problem.regulariser
    settled = np.zeros(steps.leverages.shape, bool)
    wanted = steps.leverages > LEVERAGE
    needed = np.flatnonzero(wanted.any(axis=1))
    has_plain_l1 = datafit.n_outputs == 1 and not R.grouped and R.l1.any()
    if not (has_plain_l1 and len(needed)):
        return settled
    _, u, h = datafit.evaluate_each(active.scores(points[needed]))
    slopes = u[:, 0] * datafit.shares
    curvatures = h[:, 0] * datafit.shares
    descents = -problem.layout.gradient(problem.matrix.rmatvec(slopes)[:, None])
    homotopy = Homotopy(active)
    for j, i in enumerate(needed):
        threads.checkpoint()
        rows = np.flatnonzero(wanted[i])
        derivatives = Derivatives(slopes[j], curvatures[j], descents[j])
        moves = homotopy.moves(points[i], derivatives, rows, steps.pulls[i, 0, rows])
        done = np.isfinite(moves)
        steps.moves[i, 0, rows[done]] = moves[done]
        settled[i, rows[done]] = True
    return settled


def subdifferential(R: Regulariser) -> Interval:
    """Return the range of minus the gradient, at an alpha of 1, within which each coordinate stays at zero."""
    excludes_zero = R.clip(0.0) != 0
    lower = np.where((R.lower < 0) & ~excludes_zero, -R.l1, -np.inf)
    upper = np.where((R.upper > 0) & ~excludes_zero, R.l1, np.inf)
    return Interval(lower, upper)


class Homotopy:
    """Poses the quadratic model at a point of the path, for the kernel that takes rows out of it."""

    def __init__(self, active: ActivePath) -> None:
        R = active.problem.regulariser
        self.active = active
        self.thresholds = subdifferential(R)
        self.least_threshold = EPS * R.l1.max()  # it keeps a free coordinate from a division by zero
        self.stops_at_zero = (R.l1 > 0) | (R.lower == 0) | (R.upper == 0)

    def moves(self, point: int, derivatives: Derivatives, rows: Indices, pulls: Floats) -> Floats:
        """Return the change in the score of each of some rows once it is left out, or NaN where that is too dear."""
        active = self.active
        problem = active.problem
        n = problem.datafit.n_rows
        alpha = active.alphas[point]
        moving = active.moving[point, : len(active.coords)]
        w = active.w[point, moving]
        coords = np.concatenate([active.coords[moving], self.candidates(point, derivatives.descent, len(w))])
        is_too_large = len(coords) * max(n, len(coords)) > MOST_ENTRIES
        if alpha == 0 or is_too_large:
            return np.full(len(rows), np.nan)

        curvatures = derivatives.curvatures
        X = active.store.fetch(coords, problem.layout.factors(coords), np.zeros_like(coords)).dense(0, n)
        intercept_curvature = curvatures.sum() if problem.fit_intercept else np.inf
        X -= (X @ curvatures / intercept_curvature)[:, None]  # the intercept follows at its best
        M = inner_products(X * np.sqrt(curvatures))
        M.flat[:: len(M) + 1] += alpha * (1 - active.lost) * problem.regulariser.l2[coords]
        tableau = swept(M, X[:, rows], len(w))

        limits = Interval(alpha * self.thresholds.lower[coords], alpha * self.thresholds.upper[coords])
        start = self.start(coords, w, derivatives.descent, limits)
        return pulls + leave_out(
            tableau=tableau.matrix,
            curvatures=M.diagonal().copy(),
            start=np.array(start),
            limits=np.array(limits),
            rates=tableau.rates,
            reaches=tableau.reaches + 1 / intercept_curvature,
            slopes=derivatives.slopes[rows] + curvatures[rows] * pulls,
            bends=curvatures[rows],
            most=MOST_KINKS,
        )

    def candidates(self, point: int, descent: Floats, support_size: int) -> Indices:
        """Return the coordinates at zero that are nearest to entering."""
        thresholds = np.where(descent > 0, self.thresholds.upper, -self.thresholds.lower)
        nearness = np.abs(descent) / (thresholds + self.least_threshold)
        nonzero = self.active.coords[self.active.w[point] != 0]
        nearness[nonzero] = -1
        last = min(CANDIDATES * support_size, len(nearness) - 1)
        nearest = np.argpartition(-nearness, last)[: last + 1]
        return nearest[nearness[nearest] >= 0]

    def start(self, coords: Indices, w: Floats, descent: Floats, limits: Interval) -> Start:
        """Return the start for some coordinates, of which the first are the support and have the values w."""
        k = len(w)
        start = Start(
            state=np.clip(descent[coords], limits.lower, limits.upper),
            lower=limits.lower.copy(),
            upper=limits.upper.copy(),
            in_support=np.zeros(len(coords)),
        )
        stops = self.stops_at_zero[coords[:k]]
        start.state[:k] = w
        start.lower[:k] = np.where(stops & (w > 0), 0, -np.inf)
        start.upper[:k] = np.where(stops & (w < 0), 0, np.inf)
        start.in_support[:k] = 1
        return start


def swept(M: Floats, X: Floats, k: int) -> Tableau:
    """Return the tableau in which the first k coordinates are the support."""
    if not k:
        return Tableau(M, X.T.copy(), np.zeros(X.shape[1]))
    root = inverse_root(M[:k, :k], 0.0)
    left = np.hstack([-root, root @ M[:k, k:]])
    right = root @ X[:k]
    matrix = -left.T @ left
    matrix[k:, k:] += M[k:, k:]
    rates = -right.T @ left
    rates[:, k:] += X[k:].T
    return Tableau(matrix, rates, (right * right).sum(axis=0))
