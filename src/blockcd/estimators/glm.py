"""Regressors for counts and amounts. Each minimises half a mean deviance, plus the penalty of `ElasticNet`."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

from sklearn.utils import Tags

from .._model.predict import CountRegressor
from .._util.docs import documented
from ..losses import Tweedie
from .base import FixedPenalty, parameters
from .glossary import REGRESSION
from .targets import NamedPenalty, Regression
from .twins import Twinned

__all__ = ["GammaRegressor", "PoissonRegressor", "TweedieRegressor"]


@parameters
class Deviance(Twinned, NamedPenalty, CountRegressor, Regression, FixedPenalty):
    _: KW_ONLY
    alpha: float = 1.0
    l1_ratio: float = 0.0
    solver: str = "lbfgs"

    _choices: ClassVar = {"solver": ("auto", "lbfgs", "newton-cholesky", "newton-cg", "newton-cd", "newton-cd-gram")}
    _passes_per_iter: ClassVar = 10

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.power != 0
        return tags


@documented(NamedPenalty, *REGRESSION)
class PoissonRegressor(Deviance):
    """A log-linear model of counts.

    It minimises::

        mean deviance(y, exp(Xw + b)) / 2 + alpha * l1_ratio * |w|_1 + alpha * (1 - l1_ratio) / 2 * |w|^2

    For rates, pass the logarithm of the exposure as `offset`.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> print(round(bc.PoissonRegressor(alpha=0.01).fit(X, y).score(X, y), 2))
    0.51
    """

    def _loss(self) -> Any:
        return "poisson"


@documented(PoissonRegressor)
class GammaRegressor(Deviance):
    """A log-linear model of amounts above 0, with the gamma deviance.

    It minimises::

        mean deviance(y, exp(Xw + b)) / 2 + alpha * l1_ratio * |w|_1 + alpha * (1 - l1_ratio) / 2 * |w|^2

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> print(round(bc.GammaRegressor(alpha=1e-4).fit(X, y).score(X, y), 2))
    0.47
    """

    power = 2

    def _loss(self) -> Any:
        return "gamma"


@documented(PoissonRegressor)
@parameters
class TweedieRegressor(Deviance):
    """A generalised linear model whose variance is a power of its mean.

    It minimises::

        mean deviance(y, mean) / 2 + alpha * l1_ratio * |w|_1 + alpha * (1 - l1_ratio) / 2 * |w|^2

    Parameters
    ----------
    power : float
        0 is least squares, with the identity link. One from 1 to 2 takes the log link. No other is convex.
    link : {"auto", "identity", "log"}
        It must be the one that goes with `power`.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> print(round(bc.TweedieRegressor(power=1.5, alpha=1e-3).fit(X, y).score(X, y), 2))
    0.49
    """

    _: KW_ONLY
    power: float = 0.0
    link: str = "auto"

    _choices: ClassVar = Deviance._choices | {"link": ("auto", "identity", "log")}

    def _loss(self) -> Any:
        if self.link == ("identity" if self.power else "log"):
            raise ValueError(
                f"link={self.link!r} with power={self.power!r} is not convex for every score, so no fit could be "
                "certified: a power of 0 takes the identity link, and one from 1 to 2 the log link"
            )
        return Tweedie(self.power) if self.power else "squared"
