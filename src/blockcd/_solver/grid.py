"""The top of a path: the least alpha at which every penalised coefficient is zero."""

import numpy as np

from .._regulariser import SparseGroup
from .._types import Array
from .certificate import Point
from .monitor import Monitor
from .options import Options
from .path import PathSolver
from .primal.smooth import Smooth

RIDGE_SHARE = 1e-3  # ridge has no alpha at which all is zero; its grid starts as if l1 were this share of l2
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
