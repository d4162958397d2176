"""The fast method: reduce a problem, solve it at each alpha, and map the answers back."""

from collections.abc import Iterator
from copy import copy
from math import log
from typing import Any, NamedTuple

import numpy as np

from .._model.canonical import CanonicalQuadratic
from .._util.types import Floats
from ..result import Solution
from .certificate import Point
from .grid import largest_alpha
from .hand_over import routed, smooth_part
from .latent import Latent
from .options import Options
from .reduction import Reduction
from .reduction.penalties import unpenalised
from .working_set.smooth import Smooth

# Under a penalty that is not convex
LONGEST_STEP = 0.85  # the least factor from one alpha to the next: a longer step may jump to a poorer stationary point
LADDER_POINTS = 60  # the most steps that are put in between two alphas


class Start(NamedTuple):
    """What is known before the first fit. `point` belongs to `smooth`, which belongs to the reduced problem."""

    reduction: Reduction
    smooth: Smooth | None = None
    point: Point | None = None


def solutions(
    problem: Any, alphas: Floats, x0: Floats | None, options: Options, start: Start | None = None
) -> Iterator[Solution]:
    """Yield the solution at each of some falling alphas."""
    if problem.overlap:
        latent = Latent(problem)
        found = solutions(latent.problem, alphas, latent.start(x0), latent.options(options), start)
        yield from map(latent.restored, found)
        return
    start = start or Start(Reduction.of(problem, options))
    follow = revising if problem.regulariser.convex else descending
    if alphas[-1] > 0 or is_plain_least_squares(start.reduction):
        yield from follow(start, alphas, x0, options)
        return
    # At an alpha of 0 every coordinate is free, so there may be more flat directions and runaways.
    positive, zeros = np.split(alphas, [np.count_nonzero(alphas)])
    for solution in follow(start, positive, x0, options) if len(positive) else ():
        yield solution
        x0 = solution.expand(problem.coef_shape).coef
    yield from revising(Start(Reduction.of(unpenalised(problem), options)), zeros, x0, options)


def is_plain_least_squares(reduction: Reduction) -> bool:
    problem = reduction.original
    is_quadratic = isinstance(problem, CanonicalQuadratic) or problem.datafit.quadratic
    return reduction.problem is problem and is_quadratic and not problem.structure


def revising(start: Start, alphas: Floats, x0: Floats | None, options: Options) -> Iterator[Solution]:
    """Solve the reduced problem. Where a solution shows that another reduction is needed, go on from it with that."""
    reduction, smooth, point = start
    if not reduction.may_change:
        yield from routed(reduction.problem, alphas, x0, options, smooth, point)
        return
    done = 0

    def present_alpha() -> float:
        return float(alphas[done])

    while done < len(alphas):
        inner = reduction.options(options, present_alpha)
        smooth = smooth and smooth.under(smooth.regulariser, inner)
        for solution in routed(reduction.problem, alphas[done:], reduction.start(x0), inner, smooth, point):
            restored = reduction.restored(solution, present_alpha(), options.tol)
            revised = reduction.revised(solution, restored, present_alpha(), options.tol)
            if revised:
                reduction, smooth, point = Start(revised)
                x0 = restored.expand(reduction.original.coef_shape).coef
                break
            yield restored
            done += 1


def descending(start: Start, alphas: Floats, x0: Floats | None, options: Options) -> Iterator[Solution]:
    """Under a penalty that is not convex, the way decides which stationary point is reached.

    It leads down from the empty model, unless there is an x0, by short steps that are not reported.
    """
    reduction, smooth, point = start
    smooth = smooth or smooth_part(reduction.problem, LADDER_POINTS, options)
    top = float(alphas[0])
    if x0 is None:
        top, point = largest_alpha(smooth)
    steps, is_wanted = ladder(top, alphas)
    reached = 0
    callback = options.callback
    if callback:  # it sees only the points that were asked for
        options = copy(options)
        options.callback = lambda iterate: is_wanted[reached] and callback(iterate)
    for solution in revising(Start(reduction, smooth, point), steps, x0, options):
        if is_wanted[reached]:
            yield solution
        reached += 1


def ladder(top: float, alphas: Floats) -> tuple[Floats, list[bool]]:
    """Return the alphas with further steps between them, and which of these were asked for."""
    steps: list[float] = []
    is_wanted: list[bool] = []
    for alpha in alphas.tolist():
        count = min(int(log(alpha / top) / log(LONGEST_STEP)), LADDER_POINTS) if 0 < alpha < top else 0
        for k in range(1, count + 1):
            steps.append(top * (alpha / top) ** (k / (count + 1)))
            is_wanted.append(False)
        steps.append(alpha)
        is_wanted.append(True)
        top = min(top, alpha)
    return np.array(steps), is_wanted
