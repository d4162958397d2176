"""Run the solvers of a route in turn, each from where the one before stalled."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._util.types import Floats
from ..result import Solution, densify
from . import route
from .active_set.solver import ActiveSetSolver
from .certificate import Point
from .monitor import Monitor
from .options import Options
from .piecewise.interior import InteriorPointSolver
from .piecewise.multipliers import MultiplierSolver
from .piecewise.simplex import SimplexSolver
from .ridge.direct import DirectSolver, RowSpaceSolver
from .ridge.dual.solver import DualSolver
from .ridge.quasi_newton.solver import QuasiNewtonSolver
from .structured.solver import StructuredSolver
from .working_set.by_blocks import BlockSolver
from .working_set.on_gram import OnGram
from .working_set.on_quadratic import OnQuadratic
from .working_set.on_rows import OnRows
from .working_set.on_workers import OnWorkers
from .working_set.out_of_core import OutOfCore
from .working_set.smooth import Smooth
from .working_set.solver import PathSolver

SAMPLE_TOL = 1e-3  # a fit to a sample of the rows gives only a start, so it may be rough
SAMPLE_PASSES = 20  # and it must be short

# The solvers that take a problem. The primal ones take its smooth part, which keeps its caches from one to the next.
OTHERS: dict[str, Any] = {
    "active-set": ActiveSetSolver,
    "blocks": BlockSolver,
    "direct": DirectSolver,
    "row-space": RowSpaceSolver,
    "dual": DualSolver,
    "interior-point": InteriorPointSolver,
    "multipliers": MultiplierSolver,
    "simplex": SimplexSolver,
    "quasi-newton": QuasiNewtonSolver,
    "structured": StructuredSolver,
}
PRIMAL: dict[str, type[Smooth]] = {kind.name: kind for kind in (OnRows, OnGram, OnQuadratic, OutOfCore, OnWorkers)}


def smooth_part(problem: Any, points: int, options: Options) -> Smooth:
    """Return the smooth part that the first primal solver would use on a path of so many points."""
    name = route.primal_solvers(problem, points, options)[0]
    if name == "gram" and route.solvers(problem, np.ones(points), options)[0] == "active-set":
        return OnRows(problem, options)  # that solver makes its own Gram matrix, so this one would be wasted
    return PRIMAL[name](problem, options)


def start_from_sample(smooth: OnWorkers, alpha: float) -> Point | None:
    """Return a start for data on Dask's workers, from a fit to some of the rows, unless it is worse than none."""
    if not (smooth.regulariser.convex and smooth.options.max_passes):
        return None
    sample = smooth.problem.thinned()
    if not sample:
        return None
    options = Options(tol=SAMPLE_TOL, max_passes=SAMPLE_PASSES)
    alphas = np.array([alpha])
    solver = PathSolver(OnWorkers(sample, options), alphas, None, Monitor(options, (), ""))
    list(solver)
    fitted = solver.start
    (start,) = smooth.evaluate(fitted.ws, [(fitted.coef, fitted.intercept)], alphas)
    objective = start.loss + fitted.ws.regulariser.value(fitted.coef, alpha)
    return start if objective <= smooth.problem.null_loss else None


def primal_solver(smooth: Smooth, alphas: Floats, x0: Any, start: Point | None, monitor: Monitor) -> Any:
    """Return a solver that starts from x0, or else from `start`."""
    if x0 is not None:
        return PathSolver(smooth, alphas, x0, monitor)
    if start is None and isinstance(smooth, OnWorkers):
        start = start_from_sample(smooth, alphas[0])
    return PathSolver(smooth, alphas, start, monitor)


def routed(
    problem: Any, alphas: Floats, x0: Any, options: Options, smooth: Smooth | None = None, start: Point | None = None
) -> Iterator[Solution]:
    """Yield the solution at each of some falling alphas. `start` is a point of `smooth`, to use if there is no x0."""
    names = route.solvers(problem, alphas, options)
    monitor = Monitor(options, problem.coef_shape, names[0])
    if names[0] == "multipliers" and x0 is None and smooth and start:  # it takes coefficients, and not a point
        x0, _ = densify(*smooth.report(start.ws, start.coef, start.intercept), problem.coef_shape)
    return in_turn(names, problem, alphas, x0, monitor, smooth, start)


def after_stall(problem: Any, alphas: Floats, done: int, stalled: Solution, options: Options) -> Iterator[Solution]:
    """Yield the rest of a path, whose first solver has stalled after `done` points."""
    given_up, *names = route.solvers(problem, alphas, options)
    monitor = Monitor(options, problem.coef_shape, names[0], fallback=(given_up,))
    monitor.passes = stalled.n_passes
    return in_turn(names, problem, alphas[done:], stalled.expand(problem.coef_shape).coef, monitor)


def in_turn(
    names: list[str],
    problem: Any,
    alphas: Floats,
    x0: Any,
    monitor: Monitor,
    smooth: Smooth | None = None,
    start: Point | None = None,
) -> Iterator[Solution]:
    for name, successor in zip(names, [*names[1:], None], strict=True):
        if name in OTHERS:
            solver = OTHERS[name](problem, alphas, x0, monitor)
        else:
            if smooth is None or smooth.name != name:
                smooth = PRIMAL[name](problem, monitor.options)
                start = None
            solver = primal_solver(smooth, alphas, x0, start, monitor)
        for done, (solution, monitor) in enumerate(solver):
            if successor and solution.status == "stalled":
                alphas = alphas[done:]
                x0 = solution.expand(problem.coef_shape).coef
                monitor.fall_back(name, successor)
                break
            yield solution
        else:
            return
