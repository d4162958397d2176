"""Huber regression that also fits the scale of the residuals."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import Self

import numpy as np

from .. import solvers
from .._data.features import Features
from .._data.frames import Encoded
from .._solver.monitor import log
from .._solver.options import Options
from .._solver.scale.objective import Outcome, Point, ScaledHuber
from .._solver.scale.search import TIGHTER, ScaleSearch
from .._solver.scale.winsorised import WinsorisedSteps, has_factor
from .._util import threads
from .._util import validation as check
from .._util.docs import documented
from ..losses import Huber, Quantile
from ..penalty import Penalty
from ..problem import Problem
from ..result import Result
from .base import FixedPenalty, Task, parameters, warn_of
from .glossary import REGRESSION
from .targets import Regression
from .twins import Twinned

__all__ = ["HuberRegressor"]

MOST_STEPS = 200
WINSORISED_STEPS = 60  # a fit that needs more has few rows that are not outliers, and the search does better
PASSES_PER_SCALE = 1000  # a fit that needs more still gives bounds, and the next goes on from it
MODERATE = 0.03  # of the objective: the search starts at no smaller a scale
ADVICE = {
    "max_passes": "it ran out of steps. Raise max_iter if that was the limit, and otherwise alpha",
    "stalled": "further steps change nothing. Loosen tol",
}


@documented(*REGRESSION)
@parameters
class HuberRegressor(Twinned, Regression, FixedPenalty):
    """A ridge regression that outliers in y cannot drag far, and that finds the scale of the residuals itself.

    It minimises over w, b and the scale s::

        mean (s + s * H((y - Xw - b) / s)) + alpha / n * |w|^2

    H(z) is z^2 up to a size of `epsilon`, and linear beyond. The problem is convex, and the gap covers the scale too.

    Parameters
    ----------
    epsilon : float
        A residual of more than so many scales is an outlier. It is at least 1.
    max_iter : int
        A limit on the steps, each of which changes the scale and the coefficients. None allows 200.

    Attributes
    ----------
    scale_ : float
        The scale s. It is near 0 where enough rows can be fitted exactly.
    outliers_ : array of bool, of shape (n,)
        Which training rows are outliers.

    Examples
    --------
    >>> import blockcd as bc
    >>> model = bc.HuberRegressor().fit([[0], [1], [2], [3], [4], [5], [6]], [0.1, 0.9, 2.1, 50, 3.9, 5.1, 5.9])
    >>> print(model.coef_.round(1), model.outliers_[3], model.converged_)
    [1.] True True
    """

    _: KW_ONLY
    epsilon: float = 1.35
    alpha: float = 1e-4

    _keeps_lazy = False

    def _strengths(self, tasks: list[Task]) -> tuple[Sequence[float], float]:
        return [check.number("alpha", self.alpha) / tasks[0].total_weight], 0.0

    def _fitted_penalty(self, task: Task, features: Features | None) -> Penalty:
        raise ValueError("infer has no errors for a scale that is itself estimated. Use Regressor with a Huber loss")

    def _fit(self, X: Encoded, tasks: list[Task], options: Options) -> Self:
        if check.number("epsilon", self.epsilon) < 1:
            raise ValueError(f"epsilon must be at least 1, not {self.epsilon!r}")
        (alpha,), _ = self._strengths(tasks)
        options.max_passes = Options.max_passes  # max_iter counts the steps here
        with threads.limit(options.n_threads):
            squares = self._problem(X, tasks[0], self._penalty(alpha, 0.0, X.features))._under(options.memory)
            huber = ScaledHuber(squares._canonical, self.epsilon)
            most_steps = MOST_STEPS if self.max_iter is None else self.max_iter
            point, gap, status, steps = minimum(squares, huber, self._first_point(huber), most_steps, options)
        self._store([Result(point.coef, point.intercept, point.objective, gap, status, 0)])
        self.n_iter_ = steps
        self.scale_ = point.scale
        self.outliers_ = np.abs(point.residuals) > self.epsilon * point.scale
        ending = f"after {steps} steps, with objective {point.objective:.6g} and gap {gap:.3g}"
        if self.verbose:
            log(f"huber: scale {point.scale:.6g} {ending}")
        if status != "converged":
            warn_of(f"The fit did not reach tol={options.tol:g}. It ended {ending}: {ADVICE[status]}.")
        return self

    def _first_point(self, huber: ScaledHuber) -> Point:
        """The last fit if it is asked for, and otherwise the median."""
        problem = huber.problem
        coef = self._start(0, 1, problem.coef_shape)
        if coef is None:
            return huber.start(np.zeros(problem.coef_shape), float(np.median(huber.y) + problem.datafit.base[0]))
        return huber.start(coef, float(self.intercept_))


def minimum(squares: Problem, huber: ScaledHuber, start: Point, most_steps: int, options: Options) -> Outcome:
    """Each method hands over to the next unless it has converged."""
    found = Outcome(start, start.objective, "max_passes", 0)
    if has_factor(squares._canonical, options):
        found = WinsorisedSteps(huber, options).run(start, min(most_steps, WINSORISED_STEPS))
    if found.status == "converged" or found.steps == most_steps:
        return found
    if huber.epsilon == 1:  # no scale is then better than 0
        return least_deviations(squares, huber, options)._replace(steps=found.steps + 1)
    inner = replace(options, tol=TIGHTER * options.tol, max_passes=PASSES_PER_SCALE)

    def solve(scale: float, start: Point) -> Result:
        problem = squares._sibling(scale * squares._stated, loss=Huber(huber.epsilon * scale))
        return solved(problem, replace(inner, x0=start.coef))

    search = ScaleSearch(huber, solve, lambda: least_deviations(squares, huber, inner).point, options.tol)
    scale = max(found.point.scale, MODERATE * min(start.scale, found.point.objective))
    searched = search.run(found.point._replace(scale=scale), most_steps - found.steps)
    return searched._replace(steps=found.steps + searched.steps)


def least_deviations(squares: Problem, huber: ScaledHuber, options: Options) -> Outcome:
    """At a scale of 0 the objective is 4 epsilon times that of a median regression."""
    fit = solved(squares.replace(loss=Quantile(0.5), penalty=0.5 / huber.epsilon * squares._stated), options)
    residuals = huber.residuals(fit.coef, float(fit.intercept))
    point = huber.point(fit.coef, float(fit.intercept), residuals, huber.least_scale)
    gap = 4 * huber.epsilon * fit.gap + huber.least_scale
    return Outcome(point, gap, "converged" if fit.converged else "stalled", 1)


def solved(problem: Problem, options: Options) -> Result:
    return next(solvers.solutions(problem, np.ones(1), options)).expand(problem.coef_shape)
