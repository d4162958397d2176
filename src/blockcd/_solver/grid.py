"""The ends of a path: where every penalised coefficient is zero, and where a ridge starts and ceases to matter."""

from dataclasses import replace
from typing import cast

import numpy as np

from .._canonical import Canonical, CanonicalQuadratic
from .._datafit.piecewise import Piecewise
from .._regulariser import Regulariser, SparseGroup
from .._types import EPS, Array, Floats
from . import rows
from .certificate import Point
from .monitor import Monitor
from .multipliers import MultiplierSolver
from .options import Options
from .path import PathSolver
from .primal.smooth import Smooth

RIDGE_SHARE = 1e-3  # ridge has no alpha at which all is zero; given an eps, it starts as if l1 were this share of l2
HEAVY_RIDGE = 100  # times the whole curvature: it leaves the model a hundredth of a degree of freedom
LIGHT_RIDGE = 1e-4  # times a column's curvature: it shrinks by 1% where other columns explain 99% of that one
MARGIN = 1e-9  # above the top, so that rounding lets no coefficient in
KINKED_MARGIN, MOST_TRIALS = 1e-4, 12  # the same where the fit jumps there; and the fits that may go into finding it
TIE = 1e-7  # of the typical residual: a row so near to a kink is at it
NULL_TOL, SOLVED, NO_SIGNAL = 1e-10, 1e-24, 1e-26  # of the null fit: its tolerance; a decrement; and a loss, that are 0


def largest_alpha(smooth: Smooth) -> tuple[float, Point | None]:
    """That alpha, and the fit there if it is known."""
    R = smooth.regulariser
    sparse, ridge = R.thresholds() > 0, R.l2 > 0
    null = null_fit(smooth, sparse if sparse.any() else ridge)
    if not sparse.any():
        R = SparseGroup(RIDGE_SHARE * R.l2, R.l2, R.lower, R.upper, R.group, R.starts)
    norms = R.dual_norms(null.gradient)
    top = float(norms.max(initial=0, where=norms < np.inf))
    if top == 0 or null.loss - smooth.lower_bound <= NO_SIGNAL * smooth.criterion.null_loss:
        top = 1.0  # any grid will do
    return (top, None) if (ridge & ~sparse).any() else (top * (1 + MARGIN), null)


def ridge_range(problem: Canonical | CanonicalQuadratic) -> tuple[float, float]:
    """The alphas at which the L2 term leaves nearly nothing of the fit, and nearly all of it.

    A ridge shrinks each direction by curvature / (curvature + alpha l2), so it is set against the Hessian's diagonal.
    """
    l2, layout = problem.regulariser.l2, problem.layout
    if isinstance(problem, Canonical):
        squares = problem.variance if problem.fit_intercept else problem.variance + problem.mean**2
        curvatures, rank = loss_curvatures(problem), problem.datafit.n_rows * layout.n_outputs
    else:
        squares, curvatures, rank = problem.diagonal, np.ones(1), len(l2)
    coords = np.flatnonzero(l2)
    features = layout.locate(coords)[0]
    sizes = np.sort(squares[features] * layout.factors(features) ** 2 / l2[coords])[::-1]
    sizes = sizes[sizes > EPS**2 * sizes.max(initial=0)]  # the others are constant columns, up to rounding
    if not len(sizes):
        return HEAVY_RIDGE, LIGHT_RIDGE  # any grid will do
    rest = sizes[min(rank, len(sizes)) - 1 :]  # columns beyond the rank add to the directions that there are
    least = max(rest[0], rest.sum() / rank)
    return float(HEAVY_RIDGE * curvatures.max() * sizes.sum()), float(LIGHT_RIDGE * curvatures.min() * least)


def loss_curvatures(problem: Canonical) -> Floats:
    """Measures of the loss's curvature at the null point, of which there is at least one.

    Beside the second derivative, which is 0 on a linear piece, is that of the parabola that falls to the lower bound.
    """
    datafit = problem.datafit
    offset = np.zeros(datafit.n_rows) if datafit.offset is None else datafit.offset
    loss, u, h = datafit.evaluate(problem.null_intercept[:, None] + offset)
    fall = loss - datafit.lower_bound
    found = np.array([datafit.average(h).mean(), datafit.average(u * u).sum() / (2 * fall) if fall > 0 else 0])
    return found[found > 0] if (found > 0).any() else np.ones(1)


def largest_kinked_alpha(problem: Canonical, options: Options) -> tuple[float, Point | None]:
    """The same for a piecewise linear loss. A dual point of the null fit bounds it, but ties at a kink leave a choice.

    It is also the largest fall in the loss for a unit of penalty, which Dinkelbach's (1967) iteration then finds.
    """
    R, options = problem.regulariser, Options(tol=NULL_TOL, memory=options.memory)
    sparse, datafit = R.thresholds() > 0, cast(Piecewise, problem.datafit)
    if problem.is_ridge:
        return rows.largest_alpha(problem), None
    if not sparse.any():
        R, sparse = SparseGroup(RIDGE_SHARE * R.l2 * datafit.unit, R.l2, R.lower, R.upper, R.group, R.starts), R.l2 > 0

    def fit(regulariser: Regulariser, alpha: float) -> MultiplierSolver:
        solver = MultiplierSolver(problem, np.array([alpha]), None, Monitor(options, (), ""), regulariser)
        list(solver)
        return solver

    null, norm = fit(holding(R, sparse), 1.0), SparseGroup(R.l1, 0 * R.l2, R.lower, R.upper, R.group, R.starts)
    norms = R.dual_norms(problem.layout.gradient(problem.matrix.rmatvec(null.point.dual * datafit.shares)))
    top = float(norms.max(initial=0, where=norms < np.inf)) * (1 + KINKED_MARGIN)
    ws, coef, intercept = null.best
    start, conjugate = replace(null.point, ws=ws, coef=coef, intercept=intercept), datafit.conjugate(datafit.y)
    if top == 0 or null.loss <= NULL_TOL * problem.null_loss:
        return 1.0, start  # any grid will do
    apart = np.abs(np.abs(null.smooth.scores(ws, [(coef, intercept)])[0] - conjugate.slope) - conjugate.threshold)
    ties = np.count_nonzero(datafit.shares * (apart <= TIE * datafit.unit))
    if ties <= np.count_nonzero(~sparse) + problem.fit_intercept or not R.admits_zero():
        return top, start
    alpha, from_below = top / 2, False
    for _ in range(MOST_TRIALS):
        found = fit(norm, alpha)
        if found.objective < null.loss * (1 - 10 * NULL_TOL) and (penalty := found.objective - found.loss) > 0:
            alpha, from_below = alpha * (null.loss - found.loss) / penalty * (1 + KINKED_MARGIN), True
        elif from_below:
            return min(alpha, top), start
        else:
            alpha /= 4
    return top, start


def holding(R: Regulariser, held: Array) -> Regulariser:
    """No penalty, but the `held` coordinates are fixed nearest to zero."""
    lower, upper = (np.where(held, R.clip(0.0), bound) for bound in (R.lower, R.upper))
    return SparseGroup(0 * R.l1, 0 * R.l2, lower, upper, 0 * R.group if R.grouped else None, R.starts)


def null_fit(smooth: Smooth, held: Array) -> Point:
    """The best fit of the intercept and the free columns, with the `held` coordinates nearest to zero."""
    R, start = smooth.regulariser, smooth.start(*smooth.place(None), 1.0)
    if not len(smooth.free) and start.decrement <= SOLVED * start.loss:
        return start
    options = Options(tol=NULL_TOL, memory=smooth.options.memory)
    solver = PathSolver(smooth.under(holding(R, held), options), np.ones(1), None, Monitor(options, (), smooth.name))
    list(solver)
    point = solver.start
    ws = smooth.working_set(smooth.support(point))
    return smooth.evaluate(ws, [(point.on(ws), point.intercept)], [1.0])[0]
