"""Regressors with a given penalty.

Below, n is the sum of the sample weights, and sums over rows are weighted. docs/estimators.md describes the
parameters and fitted attributes that all estimators share.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np

from ..losses import EpsilonInsensitive, Huber, Quantile
from ..result import Result
from .base import FixedPenalty, Grouped, Task, parameters
from .classification import strength
from .glm import PoissonRegressor as PoissonRegressor  # stored pickles name this module
from .paths import enet_path, lasso_path
from .ridge import Ridge as Ridge
from .targets import MultiTask, Net, Regression

__all__ = [
    "ElasticNet",
    "GroupLasso",
    "HuberElasticNet",
    "Lasso",
    "LinearSVR",
    "MultiTaskElasticNet",
    "MultiTaskLasso",
    "QuantileRegressor",
]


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
class QuantileRegressor(Regression, FixedPenalty):
    """Minimise the mean pinball loss of y - Xw - b at a quantile, plus the penalty of `ElasticNet`.

    By default that is alpha * |w|_1.
    """

    _: KW_ONLY
    quantile: float = 0.5
    alpha: float = 1.0
    l1_ratio: float = 1.0
    solver: str = "highs"
    solver_options: Any = None

    _choices: ClassVar = {"solver": ("highs-ds", "highs-ipm", "highs", "interior-point", "revised simplex")}

    def _loss(self) -> Any:
        return Quantile(self.quantile)


@parameters
class LinearSVR(Regression, FixedPenalty):
    """Minimise C * (the sum of max(|y - Xw - b| - epsilon, 0), or of its squares) + |w|^2 / 2.

    Unlike scikit-learn's, the intercept is not penalised.
    """

    _: KW_ONLY
    epsilon: float = 0.0
    C: float = 1.0
    loss: str = "epsilon_insensitive"
    dual: Any = "auto"
    intercept_scaling: float = 1.0

    _choices: ClassVar = {"loss": ("epsilon_insensitive", "squared_epsilon_insensitive")}
    _passes_per_iter: ClassVar = 10

    def _loss(self) -> Any:
        return EpsilonInsensitive(self.epsilon, self.loss != "epsilon_insensitive")

    def _strengths(self, tasks: list[Task]) -> tuple[Sequence[float], float]:
        return [strength(self.C, tasks[0])], 0.0

    def _store(self, results: Sequence[Result]) -> None:
        super()._store(results)
        self.intercept_ = np.atleast_1d(self.intercept_)
