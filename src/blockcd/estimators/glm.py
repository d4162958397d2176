"""Regressors for counts and amounts. Each minimises half a mean deviance, plus the penalty of `ElasticNet`."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

from sklearn.utils import Tags

from .._predict import CountRegressor
from ..losses import Tweedie
from .base import FixedPenalty, parameters
from .targets import Regression

__all__ = ["GammaRegressor", "PoissonRegressor", "TweedieRegressor"]


@parameters
class Deviance(CountRegressor, Regression, FixedPenalty):
    _: KW_ONLY
    alpha: float = 1.0
    l1_ratio: float = 0.0
    solver: str = "lbfgs"

    _choices: ClassVar = {"solver": ("lbfgs", "newton-cholesky", "newton-cg")}
    _passes_per_iter: ClassVar = 10

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.power != 0
        return tags


class PoissonRegressor(Deviance):
    """Minimise half the mean Poisson deviance of y from exp(Xw + b), plus the penalty of `ElasticNet`.

    By default that is alpha / 2 * |w|^2. For rates, pass the logarithm of the exposure as `offset`.
    """

    def _loss(self) -> Any:
        return "poisson"


class GammaRegressor(Deviance):
    """As `PoissonRegressor`, with the gamma deviance, for y above 0."""

    power = 2

    def _loss(self) -> Any:
        return "gamma"


@parameters
class TweedieRegressor(Deviance):
    """As `PoissonRegressor`, with the deviance of a variance mu^power.

    A power of 0 is least squares, with the identity link. One from 1 to 2 takes the log link. No other is convex.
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
