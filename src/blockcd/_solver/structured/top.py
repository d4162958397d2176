"""The least alpha at which the penalised coefficients and differences are all zero.

With g for the gradient at that fit, it is the largest -g.step / penalty(step) over the steps that the constraints
allow. Dinkelbach's (1967) iteration finds it from below, in a few proximal steps from the fit, and reads no X.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..._model.canonical import Canonical, penalty_of
from ..._model.structure import Structure, feasible_point
from ..._regulariser import SparseGroup
from ..._util.types import EPS, Floats
from ..grid import ANY_TOP, NO_SIGNAL, NULL_TOL, holding, with_strengths
from ..monitor import Monitor
from ..options import Options
from .curvature import Curvature
from .model import ModelSolver, Penalties
from .solver import StructuredSolver

MOST_STEPS = 60
CLOSE = 1e-8  # a step that raises alpha by less than this share is the last
MARGIN = 1e-6  # above the top, so that rounding lets nothing in
RETREAT = 10  # the factor by which a first guess that was too high is lowered


class Diagonal(Curvature):
    """A stand-in for the Hessian. Any would give the same top."""

    def __init__(self, like: Curvature) -> None:
        vars(self).update(vars(like))
        self.held = np.arange(len(like.diagonal))
        self.block = sp.diags_array(like.diagonal, format="csr")


def largest_structured_alpha(problem: Canonical, options: Options) -> float:
    """The L2 terms are left out. So are the constraints, if they allow no fit whose penalty is zero."""
    assert problem.structure
    R, term = problem.regulariser, problem.structure.term
    R = with_strengths(R, R.l1, np.zeros(R.size))
    held = holding(R, R.thresholds() > 0)
    feasible = feasible_point(term.held(), held)
    if feasible is None:
        term = term.take(np.flatnonzero(term.is_penalty))
        R = SparseGroup(R.l1, R.l2, *np.outer([-np.inf, np.inf], np.ones(R.size)), R.group, R.starts)
        held = holding(R, R.thresholds() > 0)
        feasible = np.zeros(R.size)
    structure = Structure(term, sp.csr_array((R.size, R.size)), feasible)

    null_problem = replace(problem, regulariser=held, structure=replace(structure, term=term.held()))
    monitor = Monitor(Options(tol=NULL_TOL, memory=options.memory), (), "")
    null = StructuredSolver(null_problem, np.ones(1), None, monitor)
    list(null)
    if null.at.loss - problem.datafit.lower_bound <= NO_SIGNAL * problem.null_loss:
        return ANY_TOP
    return steepest_fall(replace(problem, regulariser=R, structure=structure), null) * (1 + MARGIN) or ANY_TOP


def steepest_fall(problem: Canonical, null: StructuredSolver) -> float:
    assert problem.structure
    n_coords = problem.regulariser.size
    origin = null.x
    gradient = null.variables.gradient(null.at.u)
    curvature = Diagonal(null.model.curvature)
    model = ModelSolver(Penalties(problem))
    term = problem.structure.term
    rounding = replace(term, D=abs(term.D), kinks=0 * term.kinks).value(EPS * np.abs(origin[:n_coords]))
    least = problem.regulariser.value(origin[:n_coords].copy(), 1.0) - rounding

    def fall(step: Floats) -> float:
        rise = penalty_of(problem, (origin + step)[:n_coords], 1.0) - least
        return -float(gradient @ step) / rise if rise > 0 else 0.0

    alpha = fall(-gradient / curvature.diagonal)
    top = 0.0
    for _ in range(MOST_STEPS if alpha else 0):
        step = model.minimise(curvature, origin, gradient, alpha) - origin
        is_null = np.sqrt(curvature.diagonal @ step**2) <= CLOSE * model.size(0 * origin)
        found = 0.0 if is_null else fall(step)
        if found > alpha * (1 + CLOSE):
            alpha = top = found
        elif top:
            break
        else:
            alpha /= RETREAT
    return top
