"""The losses that take parameters, and the base class for your own."""

from abc import ABC, abstractmethod
from numbers import Real
from typing import Any

import numpy as np

from . import _validation as check
from ._datafit import BY_NAME, Datafit, cox, epsilon_insensitive, huber, negative_binomial, quantile, tweedie
from ._datafit.custom import Custom
from ._types import Floats

__all__ = ["Cox", "EpsilonInsensitive", "Huber", "Loss", "NegativeBinomial", "Quantile", "Tweedie"]


class Loss(ABC):
    """Base class for your own smooth convex loss.

    Write `value`, `derivative` and `curvature` for 1-D arrays of labels y and scores z. To get a duality gap, set
    `lower_bound` to a number that no value is below, or write `conjugate`. `tol` is relative to the objective, so shift
    the loss to make its infimum 0.
    """

    lower_bound: float = -np.inf

    @abstractmethod
    def value(self, y: Floats, z: Floats) -> Floats:
        """The loss of each row."""

    @abstractmethod
    def derivative(self, y: Floats, z: Floats) -> Floats:
        """Its derivative in z."""

    @abstractmethod
    def curvature(self, y: Floats, z: Floats) -> Floats:
        """Its second derivative in z."""

    def conjugate(self, y: Floats, u: Floats) -> Floats:
        """The supremum over z of u z - value(y, z), and inf where there is none."""
        raise NotImplementedError


class Huber(huber.Huber):
    """The Huber loss of the residual r: r^2 / 2 up to |r| = delta, and delta (|r| - delta / 2) beyond."""


class Tweedie(tweedie.Tweedie):
    """Half the Tweedie deviance with a log link. The variance is mu^power, for a power from 1 to 2."""


class NegativeBinomial(negative_binomial.NegativeBinomial):
    """Half the negative binomial deviance with a log link. The variance is mu + mu^2 / theta."""


class Cox(cox.Cox):
    """Minus the log partial likelihood over the sum of the weights, shifted to an infimum of 0.

    y has the columns (time, event) or (start, stop, event), or is scikit-survival's record array. `ties` is "efron"
    or "breslow". There is no intercept.
    """


class Quantile(quantile.Quantile):
    """The pinball loss of the residual r = y - z: q r above zero, and (q - 1) r below."""


class EpsilonInsensitive(epsilon_insensitive.EpsilonInsensitive):
    """The loss of support vector regression: max(|y - z| - epsilon, 0), or its square."""


def as_datafit(loss: Any) -> Datafit:
    if isinstance(loss, Datafit):
        return loss
    if isinstance(loss, Loss):
        if not (isinstance(loss.lower_bound, Real) and loss.lower_bound < np.inf):
            raise ValueError(f"loss.lower_bound must be a number below inf, not {loss.lower_bound!r}")
        return Custom(loss, type(loss).conjugate is not Loss.conjugate, float(loss.lower_bound))
    if not isinstance(loss, str):
        raise TypeError(f"loss must be a name or an instance of a subclass of blockcd.Loss, not {loss!r}")
    return BY_NAME[check.choice("loss", loss, BY_NAME)]()
