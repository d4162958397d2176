"""The score that each row would get from the fit to all the others, found from the fits to all rows.

Ridge regression has a closed form, in `ridge.py`. Any other fit takes three stages, each dearer than the last:

1. Every row gets one Newton step from the full fit (`steps.py`), at a few alphas, between which it is interpolated.
2. Under an L1 term, rows of high leverage are refitted on the quadratic model (`refits.py`).
3. The few rows for which neither can be trusted are left out in earnest, by fitting the path again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._datafit import Datafit
from ..._solver.least_squares import LeastSquares
from ..._solver.options import Options
from ..._util import validation as check
from ..._util.types import Array, Floats, Indices
from ...problem import Problem, require_plain
from ...result import Path
from .active import ActivePath, require_room
from .refits import refit
from .ridge import residuals
from .steps import newton_steps

SPACING = 0.35  # the widest gap in log(alpha) across which steps are interpolated. They are all but linear there
LEAST_ALPHA = 1e-300  # it gives an alpha of 0 a logarithm
DECISIVE = 0.1  # the share of the total loss that one row's step may decide
MOST_REFITS = 2  # rows beyond that share that are fitted again. Each costs a path
NEAR_ONE = 0.8  # a leverage at which a step is five times what the row's own pull explains
STANDS_OUT = 0.2  # a row's 1 - leverage over the median row's. Below this, the row all but has a coefficient to itself
NEARER_ONE = 0.99  # its least leverage on wide X, where chance alone carries a few rows past NEAR_ONE
ONE = 1 - 1e-6  # a leverage beyond which a step is mostly rounding
MOST_ALONE = 100  # rows of such leverages that are fitted again. Each costs a path
ALL_REFITTED = 40  # so few that all can be fitted again where the fit interpolates

Refit = Callable[[int, Floats], Floats]  # gives a row's scores, at some alphas, under the fits to all the others


class Estimate(NamedTuple):
    scores: Floats  # (alphas, outputs, rows), as the datafit takes them
    doubtful: Indices  # at each alpha, the rows with a leverage near 1 that were not refitted


def require_possible(problem: Problem, relaxed: bool, adaptive: bool) -> None:
    require_plain(problem, 'cv="loo"')
    datafit = problem._canonical.datafit
    R = problem._canonical.regulariser
    if not (datafit.smooth and datafit.separable):
        need = f"a smooth sum over rows, and not the {datafit.name} loss"
    elif not (R.convex and R.separable):
        need = f"L1, L2 or group terms, and not {type(problem.penalty).__name__}"
    elif relaxed or adaptive:
        need = "a fit that is neither relaxed nor adaptive"
    elif np.count_nonzero(datafit.shares) < 2:
        need = "at least two rows of positive weight"
    else:
        return
    raise ValueError(f'cv="loo" needs {need}. Pass a count of folds, or scikit-learn\'s LeaveOneOut()')


def estimate(problem: Problem, path: Path, options: Options, summed: bool, without: Refit) -> Estimate:
    """Estimate the left-out scores along a path.

    A penalty against the `summed` loss stays as it is when a row leaves. `without` refits one row at some alphas.
    """
    canonical = problem._canonical
    datafit = canonical.datafit
    require_room(len(path) * datafit.n_outputs * datafit.n_rows)
    lost = np.zeros(datafit.n_rows) if summed else datafit.shares  # the share of the penalty that goes with each row
    if datafit.quadratic and canonical.is_ridge and path.alphas.min() > 0:
        exact = datafit.y - residuals(problem, LeastSquares(canonical, options), path.alphas, lost)
        return Estimate(exact, np.zeros(len(path), np.intp))
    mean_lost = float(lost[datafit.shares > 0].mean())
    return approximate(ActivePath(canonical, path, options, mean_lost), without)


def approximate(active: ActivePath, without: Refit) -> Estimate:
    """Run the three stages."""
    datafit = active.datafit
    n, d = active.problem.matrix.shape
    logs = np.log(active.alphas + LEAST_ALPHA)
    points = knots(logs)
    steps = newton_steps(active, points)
    settled = refit(active, points, steps)

    alone = standing_alone(steps.leverages, datafit.shares > 0, wide=d > n)
    steps.moves[..., alone] = 0
    settled[:, alone] = True
    # Only for least squares is a refit on the quadratic model exact.
    exact = settled.copy() if datafit.quadratic else np.zeros_like(settled)
    exact[:, alone] = True
    at_knots = active.scores(points)
    for row in decisive(datafit, at_knots, steps.moves, exact):
        steps.moves[..., row] = without(row, active.alphas[points]) - at_knots[..., row]
        settled[:, row] = True

    interpolation = np.array([np.interp(logs, logs[points], unit) for unit in np.eye(len(points))]).T
    scores = active.scores(np.arange(len(logs)))
    for z, weights in zip(scores, interpolation, strict=True):
        near = np.flatnonzero(weights)
        z += np.tensordot(weights[near], steps.moves[near], 1)
    for row in alone:
        scores[..., row] = without(row, active.alphas)

    # With no threshold for a step to run through, only rounding spoils it.
    highest = NEAR_ONE if active.problem.regulariser.thresholds().any() else ONE
    doubtful = np.count_nonzero((steps.leverages > highest) & ~settled, axis=1)
    nearest_knots = interpolation.argmax(axis=1)
    return Estimate(scores, doubtful[nearest_knots])


def warn_if_unreliable(alphas: Floats, mean_scores: Floats, doubtful: Indices) -> None:
    """Warn if some rows are `doubtful` at the best alpha or a smaller one."""
    best = alphas[mean_scores.argmax()]
    unreliable = alphas[(alphas <= best) & (doubtful > 0)]
    if len(unreliable):
        check.advise(
            f'cv="loo" is unreliable at alphas up to {unreliable.max():.3g}, where some rows '
            "have a leverage near 1. The best alpha may lie there: check with cv=10, or with LeaveOneOut()."
        )


def standing_alone(leverages: Floats, weighted: Array, wide: bool) -> list[int]:
    """Return the rows that the fit follows wherever they lie, such as the only row of a level, the highest first.

    Where the fit nearly interpolates, every leverage is high. No row stands out there, and to fit them all again
    would cost what `LeaveOneOut` does.
    """
    typical = np.median(leverages[:, weighted], axis=1, keepdims=True)
    is_high = leverages > (NEARER_ONE if wide else NEAR_ONE)
    stands_out = is_high & (typical < NEAR_ONE) & (1 - leverages < STANDS_OUT * (1 - typical))
    wanted = stands_out | (leverages > ONE) if np.count_nonzero(weighted) <= ALL_REFITTED else stands_out
    rows = np.flatnonzero(wanted.any(axis=0))
    highest_first = np.argsort(-leverages[:, rows].max(axis=0), kind="stable")
    return rows[highest_first[:MOST_ALONE]].tolist()


def decisive(datafit: Datafit, z: Floats, moves: Floats, exact: Array) -> list[int]:
    """Return the rows whose steps are so long that the quadratic model would decide the score, the longest first."""
    every_row: Any = slice(None)
    with np.errstate(all="ignore"):
        fitted = datafit.held_out(z, every_row) * datafit.shares
        left_out = datafit.held_out(z + moves, every_row) * datafit.shares
        rises = np.where(exact & np.isfinite(left_out), 0, left_out - fitted)
        shares = np.nan_to_num(rises / left_out.sum(axis=1, keepdims=True), nan=1).max(axis=0)
    rows = np.flatnonzero(shares > DECISIVE)
    return rows[np.argsort(-shares[rows], kind="stable")[:MOST_REFITS]].tolist()


def knots(logs: Floats) -> Indices:
    """Return the places of the fewest values, in rising order, that leave no other in a gap of over SPACING."""
    values, places = np.unique(logs, return_index=True)
    chosen = [0]
    while chosen[-1] < len(values) - 1:
        last = chosen[-1]
        furthest = int(values.searchsorted(values[last] + SPACING, "right")) - 1
        chosen.append(max(furthest, last + 1))
    return places[chosen]
