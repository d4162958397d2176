"""The ends of a path: where every penalised coefficient is zero, and where a ridge starts and ceases to matter."""

from dataclasses import replace

import numpy as np

from .._model.canonical import Canonical, CanonicalQuadratic
from .._regulariser import Regulariser, SparseGroup
from .._util.types import EPS, Array, Floats
from .certificate import Point
from .monitor import Monitor
from .options import Options
from .piecewise.multipliers import MultiplierSolver
from .ridge import rows
from .working_set.smooth import Smooth
from .working_set.solver import PathSolver

RIDGE_SHARE = 1e-3  # ridge has no alpha at which all is zero; given an eps, it starts as if l1 were this share of l2
HEAVY_RIDGE = 100  # times the whole curvature: it leaves the model a hundredth of a degree of freedom
LIGHT_RIDGE = 1e-4  # times a column's curvature: it shrinks by 1% where other columns explain 99% of that one
MARGIN = 1e-9  # above the top, so that rounding lets no coefficient in
KINKED_MARGIN = 1e-4  # the same for a piecewise linear loss, whose fit jumps there
MOST_TOP_FITS = 12  # that may go into finding the top of such a loss
TIE = 1e-7  # of the typical residual: a row so near to a kink is at it
NULL_TOL = 1e-10  # the tolerance of the null fit, whose gradient sets the top
NULL_DECREMENT = 1e-24  # of the loss: a start that could gain no more than this is the null fit already
NO_SIGNAL = 1e-26  # of the null loss: a null fit that leaves no more than this has explained everything
ANY_TOP = 1.0  # where no alpha lets a coefficient in, any grid will do


def largest_alpha(smooth: Smooth) -> tuple[float, Point | None]:
    """Return the least alpha at which every penalised coefficient is zero, and the fit there if it is known."""
    R = smooth.regulariser
    sparse = R.thresholds() > 0
    ridge = R.l2 > 0
    if sparse.any():
        null = null_fit(smooth, sparse)
    else:
        null = null_fit(smooth, ridge)
        R = with_strengths(R, RIDGE_SHARE * R.l2, R.l2)
    top = largest_dual_norm(R, null.gradient)
    if top == 0 or null.loss - smooth.lower_bound <= NO_SIGNAL * smooth.criterion.null_loss:
        top = ANY_TOP
    if (ridge & ~sparse).any():  # those coefficients are not zero at any alpha
        return top, None
    return top * (1 + MARGIN), null


def with_strengths(R: Regulariser, l1: Floats, l2: Floats) -> Regulariser:
    return SparseGroup(l1, l2, R.lower, R.upper, R.group, R.starts)


def largest_dual_norm(R: Regulariser, gradient: Floats) -> float:
    """Return the largest among the blocks that have a threshold."""
    norms = R.dual_norms(gradient)
    return float(norms.max(initial=0, where=norms < np.inf))


def ridge_range(problem: Canonical | CanonicalQuadratic) -> tuple[float, float]:
    """Return the alphas at which the L2 term leaves nearly nothing of the fit, and nearly all of it.

    A ridge shrinks each direction by curvature / (curvature + alpha l2), so it is set against the Hessian's diagonal.
    """
    l2 = problem.regulariser.l2
    layout = problem.layout
    if isinstance(problem, Canonical):
        squares = problem.variance if problem.fit_intercept else problem.variance + problem.mean**2
        curvatures = loss_curvatures(problem)
        rank = problem.datafit.n_rows * layout.n_outputs
    else:
        squares = problem.diagonal
        curvatures = np.ones(1)
        rank = len(l2)
    coords = np.flatnonzero(l2)
    features, _ = layout.locate(coords)
    sizes = np.sort(squares[features] * layout.factors(features) ** 2 / l2[coords])[::-1]
    sizes = sizes[sizes > EPS**2 * sizes.max(initial=0)]  # the others are constant columns, up to rounding
    if not len(sizes):
        return HEAVY_RIDGE, LIGHT_RIDGE  # any grid will do
    rest = sizes[min(rank, len(sizes)) - 1 :]  # columns beyond the rank add to the directions that there are
    least = max(rest[0], rest.sum() / rank)
    return float(HEAVY_RIDGE * curvatures.max() * sizes.sum()), float(LIGHT_RIDGE * curvatures.min() * least)


def loss_curvatures(problem: Canonical) -> Floats:
    """Return one or two positive measures of the curvature of the loss at the null point.

    One is the second derivative, which is 0 on a linear piece. The other is the curvature of the parabola that has the
    same slope, and falls to the lower bound.
    """
    datafit = problem.datafit
    offset = np.zeros(datafit.n_rows) if datafit.offset is None else datafit.offset
    loss, u, h = datafit.evaluate(problem.null_intercept[:, None] + offset)
    fall = loss - datafit.lower_bound
    of_parabola = datafit.average(u * u).sum() / (2 * fall) if fall > 0 else 0
    found = np.array([datafit.average(h).mean(), of_parabola])
    return found[found > 0] if (found > 0).any() else np.ones(1)


def largest_kinked_alpha(problem: Canonical, options: Options) -> tuple[float, Point | None]:
    """Return what `largest_alpha` does, for a piecewise linear loss.

    A dual point of the null fit gives a bound. That is exact unless rows tie at a kink, which leaves a choice of them.
    """
    if problem.is_ridge:
        return rows.largest_alpha(problem), None
    options = Options(tol=NULL_TOL, memory=options.memory)
    R = problem.regulariser
    sparse = R.thresholds() > 0
    if not sparse.any():
        sparse = R.l2 > 0
        R = with_strengths(R, RIDGE_SHARE * R.l2 * problem.datafit.unit, R.l2)
    null = kinked_fit(problem, holding(R, sparse), 1.0, options)
    start = replace(null.point, ws=null.best.ws, coef=null.best.coef, intercept=null.best.intercept)
    gradient = problem.layout.gradient(problem.matrix.rmatvec(null.point.dual * problem.datafit.shares))
    top = largest_dual_norm(R, gradient) * (1 + KINKED_MARGIN)
    if top == 0 or null.loss <= NULL_TOL * problem.null_loss:
        return ANY_TOP, start
    n_free = np.count_nonzero(~sparse) + int(problem.fit_intercept)
    if rows_at_kinks(null) > n_free and R.admits_zero():
        top = steepest_fall(problem, with_strengths(R, R.l1, np.zeros(R.size)), null.loss, top, options)
    return top, start


def kinked_fit(problem: Canonical, R: Regulariser, alpha: float, options: Options) -> MultiplierSolver:
    """Return a solver that has fitted the loss of a problem under another regulariser."""
    solver = MultiplierSolver(problem, np.array([alpha]), None, Monitor(options, (), ""), R)
    list(solver)
    return solver


def rows_at_kinks(fit: MultiplierSolver) -> int:
    datafit = fit.datafit
    conjugate = datafit.conjugate(datafit.y)
    scores, _ = fit.smooth.scores(fit.best.ws, [(fit.best.coef, fit.best.intercept)])
    distances = np.abs(np.abs(scores - conjugate.slope) - conjugate.threshold)
    return int(np.count_nonzero((distances <= TIE * datafit.unit) & (datafit.shares > 0)))


def steepest_fall(problem: Canonical, norm: Regulariser, null_loss: float, bound: float, options: Options) -> float:
    """Return the largest fall in the loss for a unit of the `norm`, which is the top of the path.

    Dinkelbach's (1967) iteration approaches it from below. If that does not end, the `bound` is returned.
    """
    alpha = bound / 2
    was_below = False
    for _ in range(MOST_TOP_FITS):
        fit = kinked_fit(problem, norm, alpha, options)
        penalty = fit.objective - fit.loss
        is_below = fit.objective < null_loss * (1 - 10 * NULL_TOL) and penalty > 0
        if is_below:
            alpha = alpha * (null_loss - fit.loss) / penalty * (1 + KINKED_MARGIN)
            was_below = True
        elif was_below:
            return min(alpha, bound)
        else:
            alpha /= 4
    return bound


def holding(R: Regulariser, held: Array) -> Regulariser:
    """Return a regulariser that has no penalty, but fixes the `held` coordinates as near to zero as it can."""
    nearest = R.clip(0.0)
    lower = np.where(held, nearest, R.lower)
    upper = np.where(held, nearest, R.upper)
    group = np.zeros_like(R.group) if R.grouped else None
    return SparseGroup(np.zeros(R.size), np.zeros(R.size), lower, upper, group, R.starts)


def null_fit(smooth: Smooth, held: Array) -> Point:
    """Return the best fit of the intercept and the free columns, with the `held` coordinates nearest to zero."""
    start = smooth.start(*smooth.place(None), 1.0)
    if not len(smooth.free) and start.decrement <= NULL_DECREMENT * start.loss:
        return start
    options = Options(tol=NULL_TOL, memory=smooth.options.memory)
    unpenalised = smooth.under(holding(smooth.regulariser, held), options)
    solver = PathSolver(unpenalised, np.ones(1), None, Monitor(options, (), smooth.name))
    list(solver)
    point = solver.start
    ws = smooth.working_set(smooth.support(point))
    return smooth.evaluate(ws, [(point.on(ws), point.intercept)], [1.0])[0]
