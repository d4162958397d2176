"""Least squares with an L2 penalty or none, which a factorisation solves."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np

from .. import _validation as check
from .. import solvers
from .._canonical import with_null_gradients
from .._solver import route
from .._solver.least_squares import objectives
from .._solver.options import Options
from ..penalty import Penalty
from ..result import Result
from .base import FixedPenalty, Task, parameters
from .targets import EachTarget

__all__ = ["LinearRegression", "Ridge"]


@parameters
class Factorised(FixedPenalty):
    _: KW_ONLY
    positive: bool = False
    copy_X: bool = True

    def _solve(
        self, X: Any, tasks: list[Task], penalties: list[Penalty], options: Options, n_threads: int
    ) -> list[Result]:
        """One factor serves all targets. The gap of their sum bounds that of each, and mostly is small enough."""
        if len(tasks) > 1 and len(set(penalties)) == 1 and options.max_passes:
            offset = None if tasks[0].offset is None else np.array([task.offset for task in tasks]).T
            whole = tasks[0]._replace(y=np.array([task.y for task in tasks]).T, offset=offset)
            problem = self._problem(X, whole, penalties[0])._under(options.memory)
            X = problem.X
            if route.solvers(problem._canonical, np.ones(1), options)[0] == "direct":
                (problem._canonical,) = with_null_gradients([problem._canonical])
                fit = next(solvers.solutions(problem, np.ones(1), options)).expand(problem.coef_shape)
                values = objectives(problem._canonical, fit.coef).tolist()
                if fit.converged and fit.gap < options.tol * min(values):
                    parts = zip(fit.coef, fit.intercept.tolist(), values, strict=True)
                    return [Result(*part, fit.gap, fit.status, fit.n_passes) for part in parts]
        return super()._solve(X, tasks, penalties, options, n_threads)


@parameters
class Ridge(EachTarget, Factorised):
    """Minimise |y - Xw - b|^2 + alpha * |w|^2, where alpha is a number or one per target."""

    alpha: Any = 1.0
    _: KW_ONLY
    solver: str = "auto"

    _choices: ClassVar = {"solver": ("auto", "svd", "cholesky", "lsqr", "sparse_cg", "sag", "saga", "lbfgs")}

    def _strengths(self, tasks: list[Task]) -> tuple[Sequence[float], float]:
        alphas = [check.number("alpha", alpha) / tasks[0].total_weight for alpha in np.ravel(self.alpha).tolist()]
        if len(alphas) not in (1, len(tasks)):
            raise ValueError(  # it ends in scikit-learn's words, which scripts match on
                f"alpha must be a number or one per target ({len(tasks)}), but it has {len(alphas)}. "
                f"Number of targets and number of penalties do not correspond: {len(alphas)} != {len(tasks)}"
            )
        return alphas * (len(tasks) // len(alphas)), 0.0

    def _store(self, results: Sequence[Result]) -> None:
        super()._store(results)
        self.n_iter_, self.solver_ = np.atleast_1d(self.n_iter_), "blockcd" if self.solver == "auto" else self.solver


@parameters
class LinearRegression(EachTarget, Factorised):
    """Minimise |y - Xw - b|^2. Where many w do so and there are no bounds, it is the one of least norm."""

    _: KW_ONLY
    n_jobs: int | None = None

    def _strengths(self, tasks: list[Task]) -> tuple[Sequence[float], float]:
        return [0.0] * len(tasks), 0.0

    def _store(self, results: Sequence[Result]) -> None:
        super()._store(results)
        if self._y_is_matrix:
            self.coef_ = np.atleast_2d(self.coef_)
