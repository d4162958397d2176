"""The score that each row would get from the fit to all the others, found from the fits to all rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import _validation as check
from .._datafit import Datafit
from .._solver.least_squares import LeastSquares
from .._solver.options import Options
from .._types import Array, Floats, Indices
from ..problem import Problem
from ..result import Path
from .refits import refit
from .ridge import residuals
from .steps import Steps

SPACING = 0.35  # of the logarithms of the alphas at which steps are found. Between them, steps are all but linear
DECISIVE, MOST_REFITS = 0.1, 2  # the share of the score that one row's step may decide; and the rows then fitted again
NEAR_ONE = 0.8  # a leverage at which a step is five times what the row's own pull explains
STANDS_OUT = 0.2  # a row's 1 - leverage over the median row's. Below this, the row all but has a coefficient to itself
NEARER_ONE = 0.99  # its least leverage on wide X, where chance alone carries a few rows past NEAR_ONE
ONE = 1 - 1e-6  # a leverage beyond which a step is mostly rounding
MOST_ALONE = 100  # rows of such leverages that are fitted again. Each costs a path
FEW_ROWS = 40  # so few that all can be fitted again where the fit interpolates


class Estimate(NamedTuple):
    scores: Floats  # (alphas, outputs, rows), as the datafit takes them
    doubtful: Indices  # at each alpha, the rows with a leverage near 1 that were not refitted


def require_possible(problem: Problem, relaxed: bool, adaptive: bool) -> None:
    datafit, R = problem._canonical.datafit, problem._canonical.regulariser
    for refused, what in (
        (not (datafit.smooth and datafit.separable), f"a smooth sum over rows, and not the {datafit.name} loss"),
        (not (R.convex and R.separable), f"L1, L2 or group terms, and not {type(problem.penalty).__name__}"),
        (relaxed or adaptive, "a fit that is neither relaxed nor adaptive"),
        (np.count_nonzero(datafit.shares) < 2, "at least two rows of positive weight"),
    ):
        if refused:
            raise ValueError(f'cv="loo" needs {what}. Pass a count of folds, or scikit-learn\'s LeaveOneOut()')


def estimate(
    problem: Problem, path: Path, options: Options, summed: bool, without: Callable[[int, Floats], Floats]
) -> Estimate:
    """A penalty against the `summed` loss stays as it is when a row leaves. `without` refits one row at some alphas."""
    canonical, datafit, alphas = problem._canonical, problem._canonical.datafit, path.alphas
    check.room('cv="loo", in place of which cv=5 would do,', 32.0 * len(path) * datafit.n_outputs * datafit.n_rows)
    lost = datafit.shares * (not summed)  # the share of the penalty that goes with each row
    if datafit.quadratic and canonical.is_ridge and alphas.min() > 0:
        exact = datafit.y - residuals(problem, LeastSquares(canonical, options), alphas, lost)
        return Estimate(exact, np.zeros(len(alphas), np.intp))
    steps, logs = Steps(canonical, path, options, float(lost[datafit.shares > 0].mean())), np.log(alphas + 1e-300)
    points = knots(logs)
    moves, leverages, pulls = steps.at(points)
    settled = refit(steps, points, moves, leverages, pulls)
    alone = standing_alone(leverages, datafit.shares > 0, wide=problem.shape[1] > problem.shape[0])
    moves[..., alone] = 0
    settled[:, alone] = True
    known = settled & datafit.quadratic
    known[:, alone] = True
    for row in decisive(datafit, steps.z[points], moves, known):
        moves[..., row], settled[:, row] = without(row, alphas[points]) - steps.z[points, :, row], True
    shares = np.array([np.interp(logs, logs[points], unit) for unit in np.eye(len(points))]).T
    steps.z += np.tensordot(shares, moves, 1)
    for row in alone:
        steps.z[..., row] = without(row, alphas)
    # With no threshold for a step to run through, only rounding spoils it.
    highest = NEAR_ONE if canonical.regulariser.thresholds().any() else ONE
    doubtful = np.count_nonzero((leverages > highest) & ~settled, axis=1)
    return Estimate(steps.z, doubtful[shares.argmax(axis=1)])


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
    wanted = stands_out | (leverages > ONE) if np.count_nonzero(weighted) <= FEW_ROWS else stands_out
    rows = np.flatnonzero(wanted.any(axis=0))
    highest_first = np.argsort(-leverages[:, rows].max(axis=0), kind="stable")
    return rows[highest_first[:MOST_ALONE]].tolist()


def decisive(datafit: Datafit, z: Floats, moves: Floats, exact: Array) -> list[int]:
    """The rows whose steps are so long that the quadratic model would decide the score."""
    with np.errstate(all="ignore"):
        seen, unseen = (datafit.held_out(scores, slice(None)) * datafit.shares for scores in (z, z + moves))  # type: ignore[arg-type]
        shares = np.nan_to_num((unseen - seen) * ~exact / unseen.sum(axis=1, keepdims=True), nan=1).max(axis=0)
    rows = np.flatnonzero(shares > DECISIVE)
    return rows[np.argsort(-shares[rows], kind="stable")[:MOST_REFITS]].tolist()


def knots(logs: Floats) -> Indices:
    """The places of as few of them, in rising order, as leave none of the others in a gap of over SPACING."""
    values, places = np.unique(logs, return_index=True)
    chosen = [0]
    while (last := chosen[-1]) < len(values) - 1:
        chosen.append(max(int(values.searchsorted(values[last] + SPACING, "right")) - 1, last + 1))
    return places[chosen]
