"""The ends of a path: where every penalised coefficient is zero, and where a ridge starts and ceases to matter."""

import numpy as np

from .._canonical import Canonical, CanonicalQuadratic
from .._regulariser import SparseGroup
from .._types import EPS, Array, Floats
from .certificate import Point
from .monitor import Monitor
from .options import Options
from .path import PathSolver
from .primal.smooth import Smooth

RIDGE_SHARE = 1e-3  # ridge has no alpha at which all is zero; given an eps, it starts as if l1 were this share of l2
HEAVY_RIDGE = 100  # times the whole curvature: it leaves the model a hundredth of a degree of freedom
LIGHT_RIDGE = 1e-4  # times a column's curvature: it shrinks by 1% where other columns explain 99% of that one
MARGIN = 1e-9  # above the top, so that rounding lets no coefficient in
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


def null_fit(smooth: Smooth, held: Array) -> Point:
    """The best fit of the intercept and the free columns, with the `held` coordinates nearest to zero."""
    R, start = smooth.regulariser, smooth.start(*smooth.place(None), 1.0)
    if not len(smooth.free) and start.decrement <= SOLVED * start.loss:
        return start
    lower, upper = (np.where(held, R.clip(0.0), bound) for bound in (R.lower, R.upper))
    box = SparseGroup(0 * R.l1, 0 * R.l2, lower, upper, 0 * R.group if R.grouped else None, R.starts)
    options = Options(tol=NULL_TOL, memory=smooth.options.memory)
    solver = PathSolver(smooth.under(box, options), np.ones(1), None, Monitor(options, (), smooth.name))
    list(solver)
    point = solver.start
    ws = smooth.working_set(smooth.support(point))
    return smooth.evaluate(ws, [(point.on(ws), point.intercept)], [1.0])[0]
