"""Huber regression that also fits the scale of the residuals."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np

from .. import solvers
from .._data.features import Features
from .._data.frames import Encoded
from .._solver.options import Options
from .._solver.scale import ScaleSearch, best_scale
from .._util import threads
from .._util import validation as check
from .._util.docs import documented
from .._util.types import Floats
from ..losses import Huber
from ..penalty import Penalty
from ..problem import Problem
from ..result import Result
from .base import FixedPenalty, Task, parameters, warn_of
from .glossary import REGRESSION
from .targets import Regression
from .twins import Twinned

__all__ = ["HuberRegressor"]

MOST_STEPS = 100
TIGHTER = 0.01  # the factor on `tol` for the fit at each scale, whose gap blurs the slope by its square root
ADVICE = {"max_passes": "it ran out of steps. Raise max_iter", "stalled": "further steps change nothing. Loosen tol"}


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
        A limit on the changes of the scale, each of which is followed by a fit. None allows 100.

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
    >>> print(model.coef_.round(1), model.outliers_.nonzero()[0], model.converged_)
    [1.] [3] True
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
        inner = replace(options, tol=TIGHTER * options.tol, max_passes=Options.max_passes)
        with threads.limit(options.n_threads):
            squares = self._problem(X, tasks[0], self._penalty(alpha, 0.0, X.features))._under(options.memory)
            start = self._start(0, 1, squares.coef_shape)
            datafit = squares._canonical.datafit
            typical = float(np.median(np.abs(squares.y[datafit.shares > 0]))) or float(np.abs(squares.y).max())
            scale = self.scale_ if start is not None and hasattr(self, "scale_") else None
            if scale is None:
                start, scale = first_guess(squares, self.epsilon, options)
            fits = FitsAtScale(squares, self.epsilon, start, inner)
            search = ScaleSearch(fits.solve, datafit.shares, self.epsilon, typical)
            best, gap, status = search.run(scale, options.tol, MOST_STEPS if self.max_iter is None else self.max_iter)
        self._store([Result(best.fit.coef, best.fit.intercept, best.objective, gap, status, 0)])
        self.n_iter_ = len(search.trials) - 1
        self.scale_ = best.scale
        self.outliers_ = np.abs(best.residuals) > self.epsilon * best.scale
        if status != "converged":
            warn_of(f"HuberRegressor reached a relative gap of {gap / best.objective:.3g}, not tol: {ADVICE[status]}.")
        return self


def residuals_of(problem: Problem, fit: Result) -> Floats:
    canonical = problem._canonical
    used = fit.coef.nonzero()[0]
    intercept = fit.intercept - canonical.datafit.base[0] + canonical.matrix.centre @ fit.coef
    scores = canonical.matrix.matvec(used, fit.coef[None, used])[0] if len(used) else 0.0
    return canonical.datafit.y[0] - scores - intercept


def first_guess(squares: Problem, epsilon: float, options: Options) -> tuple[Floats, float]:
    """Return the coefficients of a ridge regression, and the best scale of its residuals."""
    canonical = squares._canonical
    spread = best_scale(canonical.datafit.y[0], canonical.datafit.shares, epsilon)
    ridge = squares._sibling(spread * squares._stated)
    rough = replace(options, tol=1e-3, max_passes=Options.max_passes)
    fit = next(solvers.solutions(ridge, np.ones(1), rough)).expand(ridge.coef_shape)
    return fit.coef, best_scale(residuals_of(ridge, fit), canonical.datafit.shares, epsilon) or spread


class FitsAtScale:
    """At a scale s, the objective is s plus 2 / s times that of a Huber loss whose threshold is epsilon times s."""

    def __init__(self, squares: Problem, epsilon: float, start: Floats | None, options: Options) -> None:
        self.squares = squares
        self.epsilon = epsilon
        self.start = start
        self.options = options

    def solve(self, scale: float, last: Any) -> tuple[Result, Floats, float, float]:
        problem = self.squares._sibling(scale * self.squares._stated, loss=Huber(self.epsilon * scale))
        options = replace(self.options, x0=last.coef if last else self.start)
        fit = next(solvers.solutions(problem, np.ones(1), options)).expand(problem.coef_shape)
        return fit, residuals_of(problem, fit), scale + 2 / scale * fit.objective, 2 / scale * fit.gap
