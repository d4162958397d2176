"""Regressors with a given penalty."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np

from .._util.docs import documented
from ..losses import EpsilonInsensitive, Huber, Quantile
from ..result import Result
from .base import FixedPenalty, Grouped, Task, parameters
from .classification import strength
from .glm import PoissonRegressor as PoissonRegressor  # stored pickles name this module
from .glossary import REGRESSION
from .paths import enet_path, lasso_path
from .ridge import Ridge as Ridge
from .targets import MultiTask, NamedPenalty, Net, Regression
from .twins import Twinned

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


@documented(*REGRESSION)
@parameters
class ElasticNet(Net):
    """Least squares with L1 and L2 penalties.

    It minimises::

        |y - Xw - b|^2 / (2n) + alpha * l1_ratio * |w|_1 + alpha * (1 - l1_ratio) / 2 * |w|^2

    Sums over rows are weighted by `sample_weight`, and n is the sum of the weights. Each column of y is fitted on
    its own.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = bc.ElasticNet(alpha=1, l1_ratio=0.99).fit(X, y)
    >>> print(model.coef_.nonzero()[0], model.converged_)
    [2 3 6 7 8 9] True
    """

    _: KW_ONLY
    l1_ratio: float = 0.5

    path = staticmethod(enet_path)


@documented(*REGRESSION)
class Lasso(OnlyL1, Net):
    """Least squares with an L1 penalty.

    It minimises::

        |y - Xw - b|^2 / (2n) + alpha * |w|_1

    Sums over rows are weighted by `sample_weight`, and n is the sum of the weights. Each column of y is fitted on
    its own.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = bc.Lasso(alpha=1).fit(X, y)
    >>> print(model.coef_.nonzero()[0], model.converged_)
    [2 3 8] True
    """


@documented(*REGRESSION)
@parameters
class MultiTaskElasticNet(MultiTask):
    """The elastic net for several tasks that choose the same columns.

    It minimises::

        |Y - XW' - b|^2 / (2n) + alpha * l1_ratio * sum_j |W[:, j]| + alpha * (1 - l1_ratio) / 2 * |W|^2

    Sums over rows are weighted by `sample_weight`, and n is the sum of the weights.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_linnerud
    >>> X, y = load_linnerud(return_X_y=True)
    >>> print(bc.MultiTaskElasticNet(alpha=100).fit(X, y).coef_.any(axis=0))
    [False  True  True]
    """

    _: KW_ONLY
    l1_ratio: float = 0.5

    path = staticmethod(enet_path)


@documented(*REGRESSION)
class MultiTaskLasso(OnlyL1, MultiTask):
    """The lasso for several tasks that choose the same columns.

    It minimises::

        |Y - XW' - b|^2 / (2n) + alpha * sum_j |W[:, j]|

    Sums over rows are weighted by `sample_weight`, and n is the sum of the weights.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_linnerud
    >>> X, y = load_linnerud(return_X_y=True)
    >>> print(bc.MultiTaskLasso(alpha=200).fit(X, y).coef_.any(axis=0))
    [False  True False]
    """


@documented(*REGRESSION)
@parameters
class GroupLasso(Regression, Grouped, FixedPenalty):
    """Least squares that keeps or drops whole groups of columns.

    It minimises::

        |y - Xw - b|^2 / (2n) + alpha * ((1 - l1_ratio) * sum_g group_weights_g |w_g| + l1_ratio * |w|_1)

    Sums over rows are weighted by `sample_weight`, and n is the sum of the weights. An `l1_ratio` above 0 thins the
    groups that stay.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = bc.GroupLasso(alpha=1.3, groups=[0, 0, 1, 1, 2, 2, 2, 2, 2, 2]).fit(X, y)
    >>> print(model.coef_.nonzero()[0], model.converged_)
    [2 3] True
    """

    alpha: float = 1.0
    _: KW_ONLY
    positive: bool = False


@documented(NamedPenalty, *REGRESSION)
@parameters
class HuberElasticNet(NamedPenalty, Regression, FixedPenalty):
    """An elastic net that outliers in y cannot drag far.

    It minimises::

        mean huber(y - Xw - b) + alpha * l1_ratio * |w|_1 + alpha * (1 - l1_ratio) / 2 * |w|^2

    The loss of a residual r is r^2 / 2 up to a size of `delta`, and linear beyond.

    Parameters
    ----------
    delta : float
        The threshold, in the units of y.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = bc.HuberElasticNet(alpha=0.5, l1_ratio=1, delta=50).fit(X, y)
    >>> print(model.coef_.nonzero()[0], model.converged_)
    [2 3 8] True
    """

    alpha: float = 0.01
    _: KW_ONLY
    l1_ratio: float = 0.5
    delta: float = 1.0
    positive: bool = False

    def _loss(self) -> Any:
        return Huber(self.delta)


@documented(NamedPenalty, *REGRESSION)
@parameters
class QuantileRegressor(Twinned, NamedPenalty, Regression, FixedPenalty):
    """A linear model of a quantile of y.

    It minimises::

        mean pinball(y - Xw - b) + alpha * l1_ratio * |w|_1 + alpha * (1 - l1_ratio) / 2 * |w|^2

    Parameters
    ----------
    quantile : float
        Above 0 and below 1.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = bc.QuantileRegressor(quantile=0.9, alpha=0.001).fit(X, y)
    >>> print((y < model.predict(X)).mean().round(1))
    0.9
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


@documented(*REGRESSION)
@parameters
class LinearSVR(Twinned, Regression, FixedPenalty):
    """Linear support vector regression.

    It minimises::

        C * sum_i max(|y_i - X_i w - b| - epsilon, 0) + |w|^2 / 2

    Unlike scikit-learn's, the intercept is not penalised.

    Parameters
    ----------
    epsilon : float
        The residual that costs nothing, in the units of y.
    loss : {"epsilon_insensitive", "squared_epsilon_insensitive"}
        The second squares each row's term.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> print(round(bc.LinearSVR(C=1000).fit(X, y).score(X, y), 2))
    0.51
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
