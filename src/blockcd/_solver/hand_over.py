"""Run the solvers of a route in turn, each from where the one before stalled."""

from collections.abc import Iterator
from typing import Any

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
from .primal.on_workers import OnWorkers
from .primal.out_of_core import OutOfCore
from .primal.smooth import Smooth
from .quasi_newton.solver import QuasiNewtonSolver

SAMPLE_TOL, SAMPLE_PASSES = 1e-3, 20  # of a fit that gives only a start
OTHERS: dict[str, Any] = {
    "direct": DirectSolver,
    "row-space": RowSpaceSolver,
    "dual": DualSolver,
    "interior-point": InteriorPointSolver,
    "multipliers": MultiplierSolver,
    "quasi-newton": QuasiNewtonSolver,
}
PRIMAL: dict[str, type[Smooth]] = {kind.name: kind for kind in (OnRows, OnGram, OnHessian, OutOfCore, OnWorkers)}


def smooth_part(problem: Any, points: int, options: Options) -> Smooth:
    """For the first primal solver of a path of so many points."""
    return PRIMAL[route.primal_solvers(problem, points, options)[0]](problem, options)


def from_sample(smooth: OnWorkers, alphas: Floats) -> Point | None:
    """A start for data on Dask's workers, unless it is worse than none."""
    if not (smooth.regulariser.convex and smooth.options.max_passes and (sample := smooth.problem.thinned())):
        return None
    options = Options(tol=SAMPLE_TOL, max_passes=SAMPLE_PASSES)
    list(solver := PathSolver(OnWorkers(sample, options), alphas, None, Monitor(options, (), "")))
    ws, coef = solver.start.ws, solver.start.coef
    (start,) = smooth.evaluate(ws, [(coef, solver.start.intercept)], alphas)
    return start if start.loss + ws.regulariser.value(coef, alphas[0]) <= smooth.problem.null_loss else None


def routed(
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
            if isinstance(smooth, OnWorkers) and x0 is None and start is None:
                start = from_sample(smooth, alphas[:1])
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
