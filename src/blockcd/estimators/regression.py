"""Regressors with a given penalty.

Below, n is the sum of the sample weights, and sums over rows are weighted. docs/estimators.md describes the
parameters and fitted attributes that all estimators share.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np
from sklearn.utils import Tags

from .. import _validation as check
from .. import solvers
from .._canonical import with_null_gradients
from .._predict import CountRegressor
from .._solver import route
from .._solver.least_squares import objectives
from .._solver.options import Options
from ..losses import Huber
from ..penalty import Penalty
from ..result import Result
from .base import FixedPenalty, Grouped, Task, parameters
from .paths import enet_path, lasso_path
from .targets import EachTarget, MultiTask, Net, Regression

__all__ = [
    "ElasticNet", "GroupLasso", "HuberElasticNet", "Lasso", "MultiTaskElasticNet",
    "MultiTaskLasso", "PoissonRegressor", "Ridge",
]  # fmt: skip


class OnlyL1:
    l1_ratio: Any = 1.0

    path = staticmethod(lasso_path)


@parameters
class ElasticNet(Net):
    """Minimise |y - Xw - b|^2 / (2n) + alpha * l1_ratio * |w|_1 + alpha * (1 - l1_ratio) / 2 * |w|^2."""

    _: KW_ONLY
    l1_ratio: float = 0.5

    path = staticmethod(enet_path)


class Lasso(OnlyL1, Net):
    """Minimise |y - Xw - b|^2 / (2n) + alpha * |w|_1."""


@parameters
class Ridge(EachTarget, FixedPenalty):
    """Minimise |y - Xw - b|^2 + alpha * |w|^2, where alpha is a number or one per target."""

    alpha: Any = 1.0
    _: KW_ONLY
    positive: bool = False
    copy_X: bool = True
    solver: str = "auto"

    _choices: ClassVar = {"solver": ("auto", "svd", "cholesky", "lsqr", "sparse_cg", "sag", "saga", "lbfgs")}

    def _strengths(self, tasks: list[Task]) -> tuple[Sequence[float], float]:
        alphas = [check.number("alpha", alpha) / tasks[0].total_weight for alpha in np.ravel(self.alpha).tolist()]
        if len(alphas) not in (1, len(tasks)):
            raise ValueError(f"alpha must be a number or one per target ({len(tasks)}), but it has {len(alphas)}")
        return alphas * (len(tasks) // len(alphas)), 0.0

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

    def _store(self, results: Sequence[Result]) -> None:
        super()._store(results)
        self.n_iter_, self.solver_ = np.atleast_1d(self.n_iter_), "blockcd" if self.solver == "auto" else self.solver


@parameters
class MultiTaskElasticNet(MultiTask):
    """Minimise |Y - XW' - b|^2 / (2n) + alpha * l1_ratio * sum_j |W[:, j]| + alpha * (1 - l1_ratio) / 2 * |W|^2."""

    _: KW_ONLY
    l1_ratio: float = 0.5

    path = staticmethod(enet_path)


class MultiTaskLasso(OnlyL1, MultiTask):
    """Minimise |Y - XW' - b|^2 / (2n) + alpha * sum_j |W[:, j]|, so that all tasks choose the same columns."""


@parameters
class GroupLasso(Regression, Grouped, FixedPenalty):
    """Minimise |y - Xw - b|^2 / (2n) + alpha * ((1 - l1_ratio) * sum_g group_weights_g |w_g| + l1_ratio * |w|_1).

    `groups` is one label per column, {column name: label} or {label: column names}. `group_weights` default to
    the square root of each group's size.
    """

    alpha: float = 1.0
    _: KW_ONLY
    positive: bool = False


@parameters
class HuberElasticNet(Regression, FixedPenalty):
    """Minimise the mean Huber loss of y - Xw - b, plus the penalty of `ElasticNet`.

    The loss is r^2 / 2 up to |r| = delta, which is in the units of y, and linear beyond.
    """

    alpha: float = 0.01
    _: KW_ONLY
    l1_ratio: float = 0.5
    delta: float = 1.0
    positive: bool = False

    def _loss(self) -> Any:
        return Huber(self.delta)


@parameters
class PoissonRegressor(CountRegressor, Regression, FixedPenalty):
    """Minimise half the mean Poisson deviance of y from exp(Xw + b), plus the penalty of `ElasticNet`.

    By default that is alpha / 2 * |w|^2. For rates, pass the logarithm of the exposure as `offset`.
    """

    _: KW_ONLY
    alpha: float = 1.0
    l1_ratio: float = 0.0
    solver: str = "lbfgs"

    _choices: ClassVar = {"solver": ("lbfgs", "newton-cholesky", "newton-cg")}
    _passes_per_iter: ClassVar = 10

    def _loss(self) -> Any:
        return "poisson"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
