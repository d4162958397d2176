"""Sets the compiled driver up, for one problem or for several that differ only in the weights of their rows."""

from collections.abc import Sequence

import numpy as np

from ..._kernels.path.driver import Driver
from ..._kernels.path.fit import Fit
from ..._kernels.path.smooth import SmoothPart
from ..._model.canonical import Canonical
from ..._util.types import Floats
from ...result import Solution, Solutions
from .. import route
from ..levels import Levels
from ..monitor import Report
from ..options import Options
from ..shortcuts import is_screened, polish_allowance
from . import parts
from .points import Measures, Points, as_solutions, reported, with_levels_centred
from .repeats import Repeats

EXACT = 1e-12  # the residual at which exact steps end, for a column and a loss of unit size
SCORED_SQUARES = 1e-2  # of `tol`: under least squares, two more digits of a fold's score cost a few per cent


class CompiledPath:
    """One problem's fit in the driver."""

    fit: Fit

    def __init__(self, problem: Canonical, options: Options) -> None:
        self.problem = problem
        self.options = options
        self.levels = Levels.of(problem, problem.regulariser, problem.mean)
        self.factors = parts.column_factors(problem)
        self.repeats = Repeats.of(problem, self.factors) if options.max_passes else None
        if self.repeats:
            self.factors[self.repeats.followers] = 0

    def set_out(self, part: SmoothPart, alphas: Floats, x0: Floats | None) -> None:
        problem, options = self.problem, self.options
        strengths = parts.strengths(problem, problem.needs_intercept_step and not part.measures_all)
        start = parts.start(problem, strengths, x0)
        if self.repeats:
            self.repeats.merge(strengths, start)
        self.fit = Fit(
            part,
            strengths,
            start,
            alphas=np.ascontiguousarray(alphas),
            tol=options.tol,
            max_passes=options.max_passes,
            most_members=route.most_members(problem, options),
            polish_cost=polish_allowance(len(alphas), options),
            exactness=exactness(problem, options),
            screens=is_screened(problem.matrix, options),
        )

    def new_solutions(self) -> Solutions:
        """Return the points that it has finished since the last call."""
        points, measures = self.fit.record.take()
        points = Points(*points)
        if self.repeats:
            points = self.repeats.shared_out(points)
        if self.levels and len(points.sizes):
            points = with_levels_centred(points, self.levels)
        shortcuts = ("polish",) if self.fit.polishes else ()
        return as_solutions(self.problem, points, Measures(*measures), shortcuts)

    def present(self, alpha: float) -> tuple[Report, float]:
        """Return the point that it is at, and the objective there."""
        w, objective = self.fit.present(alpha)
        n_outputs = self.problem.layout.n_outputs
        coords = np.flatnonzero(w[:-n_outputs])
        point = Points(coords, w[coords], w[None, -n_outputs:], np.array([len(coords)]))
        if self.repeats:
            point = self.repeats.shared_out(point)
        places, values, (intercept,) = reported(self.problem, point)
        return (places, values, intercept), objective

    def stalled(self) -> Solution:
        """Return the point at which it has stalled, for the next solver to go on from."""
        report, _ = self.present(1.0)
        return Solution(*report, np.nan, np.inf, "stalled", self.fit.passes, None, ())


def exactness(problem: Canonical, options: Options) -> float:
    """Return the residual at which exact steps end."""
    if not options.is_only_scored:
        return EXACT
    return options.tol * (SCORED_SQUARES if problem.datafit.quadratic else 1)


def set_up(
    whole: Canonical | None,
    problems: Sequence[Canonical],
    alphas: Sequence[Floats],
    x0: Floats | None,
    options: Sequence[Options],
) -> tuple[Driver, list[CompiledPath]]:
    """The problems read the columns of the `whole`. If there is none, there is one problem, which has its own."""
    paths = [CompiledPath(problem, own) for problem, own in zip(problems, options, strict=True)]
    factors = [path.factors for path in paths]
    if whole is None and route.active_set_uses_gram(problems[0], alphas[0], options[0]):
        reader, smooth = parts.on_gram(problems, factors)
    else:
        reader, smooth = parts.on_rows(whole or problems[0], problems, factors)
    for path, part, own in zip(paths, smooth, alphas, strict=True):
        path.set_out(part, own, x0)
    return Driver(reader, [path.fit for path in paths]), paths
