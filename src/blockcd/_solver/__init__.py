"""The fast method: run the solvers of a route in turn, each from where the one before stalled."""

from collections.abc import Iterator
from copy import copy
from math import log
from typing import Any

import numpy as np

from .._types import Floats
from ..result import Solution, densify
from . import route
from .certificate import Point
from .direct import DirectSolver, RowSpaceSolver
from .dual.interior import InteriorPointSolver
from .dual.solver import DualSolver
from .exact_path import ActiveSetSolver
from .grid import largest_alpha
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

LONGEST_STEP, LADDER_POINTS = 0.85, 60  # the least factor between alphas that are not convex; and the most steps put in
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


def descending(
    problem: Any, alphas: Floats, x0: Any, options: Options, smooth: Smooth | None = None, start: Point | None = None
) -> Iterator[Solution]:
    """`solutions` under a penalty that is not convex, where the way decides which stationary point is reached.

    It leads down from the empty model, unless there is an x0, by short steps that are not reported.
    """
    smooth, top = smooth or smooth_part(problem, LADDER_POINTS, options), float(alphas[0])
    if x0 is None:
        top, start = largest_alpha(smooth)
    (steps, wanted), callback, reached = ladder(top, alphas), options.callback, 0
    if callback:  # it sees only the points that were asked for
        options = copy(options)
        options.callback = lambda iterate: wanted[reached] and callback(iterate)
    for solution in solutions(problem, steps, x0, options, smooth, start):
        if wanted[reached]:
            yield solution
        reached += 1


def ladder(top: float, alphas: Floats) -> tuple[Floats, list[bool]]:
    """The alphas with further steps between them, and which of these were asked for."""
    steps, wanted = list[float](), list[bool]()
    for alpha in alphas.tolist():
        count = min(int(log(alpha / top) / log(LONGEST_STEP)), LADDER_POINTS) if 0 < alpha < top else 0
        steps += [*(top * (alpha / top) ** (k / (count + 1)) for k in range(1, count + 1)), alpha]
        wanted += [False] * count + [True]
        top = min(top, alpha)
    return np.array(steps), wanted


def from_sample(smooth: OnWorkers, alphas: Floats) -> Point | None:
    """A start for data on Dask's workers, unless it is worse than none."""
    if not (smooth.regulariser.convex and smooth.options.max_passes and (sample := smooth.problem.thinned())):
        return None
    options = Options(tol=SAMPLE_TOL, max_passes=SAMPLE_PASSES)
    list(solver := PathSolver(OnWorkers(sample, options), alphas, None, Monitor(options, (), "")))
    ws, coef = solver.start.ws, solver.start.coef
    (start,) = smooth.evaluate(ws, [(coef, solver.start.intercept)], alphas)
    return start if start.loss + ws.regulariser.value(coef, alphas[0]) <= smooth.problem.null_loss else None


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
