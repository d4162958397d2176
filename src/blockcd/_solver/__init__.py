"""The fast method: run the solvers of a route in turn, each from where the one before stalled."""

from collections.abc import Iterator
from typing import Any

from .._canonical import Canonical, CanonicalQuadratic
from .._types import Floats
from ..result import Solution, densify
from . import route
from .certificate import Point
from .direct import DirectSolver, RowSpaceSolver
from .dual.interior import InteriorPointSolver
from .dual.solver import DualSolver
from .exact_path import ActiveSetSolver
from .monitor import Monitor
from .multipliers import MultiplierSolver
from .options import Options
from .path import PathSolver
from .primal.on_hessian import OnGram, OnHessian
from .primal.on_rows import OnRows
from .primal.out_of_core import OutOfCore
from .primal.smooth import Smooth
from .quasi_newton.solver import QuasiNewtonSolver

OTHERS: dict[str, Any] = {
    "direct": DirectSolver,
    "row-space": RowSpaceSolver,
    "dual": DualSolver,
    "interior-point": InteriorPointSolver,
    "multipliers": MultiplierSolver,
    "quasi-newton": QuasiNewtonSolver,
}
PRIMAL: dict[str, type[Smooth]] = {kind.name: kind for kind in (OnRows, OnGram, OnHessian, OutOfCore)}


def smooth_part(problem: Canonical | CanonicalQuadratic, points: int, options: Options) -> Smooth:
    """For the first primal solver of a path of so many points."""
    return PRIMAL[route.primal_solvers(problem, points, options)[0]](problem, options)


def solutions(
    problem: Any, alphas: Floats, x0: Any, options: Options, smooth: Smooth | None = None, start: Point | None = None
) -> Iterator[Solution]:
    """The solution at each of some falling alphas. `start` is a point of `smooth`, to use where there is no x0."""
    names = route.solvers(problem, alphas, options)
    monitor = Monitor(options, problem.coef_shape, names[0])
    if smooth and start and x0 is None and names[0] == "multipliers":  # it takes no point of a smooth loss
        x0 = densify(*smooth.report(start.ws, start.coef, start.intercept), problem.coef_shape)[0]
    for name, successor in zip(names, [*names[1:], None], strict=True):
        if name in OTHERS:
            solver = OTHERS[name](problem, alphas, x0, monitor)
        else:
            kind = PRIMAL.get(name, OnGram)
            if not (smooth and smooth.name == kind.name):
                smooth, start = kind(problem, options), None
            if name == "active-set" and isinstance(smooth, OnGram):
                solver = ActiveSetSolver(smooth, alphas, x0, monitor)
            else:
                solver = PathSolver(smooth, alphas, start if x0 is None else x0, monitor)
        for done, (solution, monitor) in enumerate(solver):
            if successor and solution.status == "stalled":
                alphas, x0 = alphas[done:], solution.expand(problem.coef_shape).coef
                monitor.fall_back(name, successor)
                break
            yield solution
        else:
            return
