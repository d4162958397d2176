"""The losses that take parameters, and the base class for your own."""

from abc import ABC, abstractmethod
from numbers import Real
from typing import Any

import numpy as np

from ._datafit import BY_NAME, Datafit, cox, epsilon_insensitive, huber, negative_binomial, quantile, tweedie
from ._datafit.custom import Custom
from ._util import validation as check
from ._util.docs import documented, plain_signature
from ._util.types import Floats

__all__ = ["Cox", "EpsilonInsensitive", "Huber", "Loss", "NegativeBinomial", "Quantile", "Tweedie"]


@plain_signature
class Loss(ABC):
    """Base class for your own smooth convex loss.

    Write `value`, `derivative` and `curvature`. To get a duality gap, set `lower_bound` or write `conjugate`. `tol` is
    relative to the objective, so shift the loss to make its infimum 0.

    Attributes
    ----------
    lower_bound : float
        A number that no value is below. The default, -inf, says that none is known.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> class LogCosh(bc.Loss):
    ...     lower_bound = 0
    ...     def value(self, y, z): return np.logaddexp(z - y, y - z) - np.log(2)
    ...     def derivative(self, y, z): return np.tanh(z - y)
    ...     def curvature(self, y, z): return 1 - np.tanh(z - y) ** 2
    >>> bc.solve(bc.Problem(np.eye(3), [3, 1, 0], LogCosh(), bc.Penalty(l1=0.1))).converged
    True
    """

    lower_bound: float = -np.inf

    @abstractmethod
    def value(self, y: Floats, z: Floats) -> Floats:
        """Compute the loss.

        Parameters
        ----------
        y : array of shape (m,)
            The labels.
        z : array of shape (m,)
            The scores.

        Returns
        -------
        array of shape (m,)
            One number per row.
        """

    @documented(value)
    @abstractmethod
    def derivative(self, y: Floats, z: Floats) -> Floats:
        """Compute its derivative in z."""

    @documented(value)
    @abstractmethod
    def curvature(self, y: Floats, z: Floats) -> Floats:
        """Compute its second derivative in z."""

    @documented(value)
    def conjugate(self, y: Floats, u: Floats) -> Floats:
        """Compute the supremum over z of u z - value(y, z), and inf where there is none.

        Parameters
        ----------
        u : array of shape (m,)
            The slopes.
        """
        raise NotImplementedError


@documented()
class Huber(huber.Huber):
    """The Huber loss.

    For a residual of size r it is r^2 / 2 up to r = delta, and delta (r - delta / 2) beyond.

    Parameters
    ----------
    delta : float
        The threshold, in the units of y.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> result = bc.solve(bc.Problem(X, y, bc.Huber(50), bc.Penalty(l1=0.8), fit_intercept=True))
    >>> print(result.coef.nonzero()[0])
    [2 8]
    """


@documented()
class Tweedie(tweedie.Tweedie):
    """Half the Tweedie deviance, with a log link.

    Parameters
    ----------
    power : float
        From 1 to 2. The variance is mu^power. y must be at least 0, and above 0 at a power of 2.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> result = bc.solve(bc.Problem(X, y, bc.Tweedie(1.5), bc.Penalty(l1=0.09), fit_intercept=True))
    >>> print(result.coef.nonzero()[0])
    [2 8]
    """


@documented()
class NegativeBinomial(negative_binomial.NegativeBinomial):
    """Half the negative binomial deviance, with a log link.

    Parameters
    ----------
    theta : float
        Above 0. The variance is mu + mu^2 / theta.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> result = bc.solve(bc.Problem(X, y, bc.NegativeBinomial(5), bc.Penalty(l1=0.035), fit_intercept=True))
    >>> print(result.coef.nonzero()[0])
    [2 8]
    """


@documented()
class Cox(cox.Cox):
    """Minus the log partial likelihood over the sum of the weights, shifted to an infimum of 0.

    y has the columns (time, event) or (start, stop, event), or is scikit-survival's record array. There is no
    intercept.

    Parameters
    ----------
    ties : {"efron", "breslow"}
        How events at the same time count.

    Examples
    --------
    >>> import blockcd as bc
    >>> X, y = [[1], [1], [0], [0]], [(1, True), (3, True), (2, True), (4, False)]
    >>> print(bc.solve(bc.Problem(X, y, bc.Cox("breslow"), bc.Penalty(l2=0.1))).coef.round(2))
    [0.59]
    """


@documented()
class Quantile(quantile.Quantile):
    """The pinball loss.

    For the residual r = y - z it is q r above zero, and (q - 1) r below.

    Parameters
    ----------
    q : float
        The quantile, above 0 and below 1.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> print(bc.solve(bc.Problem(np.ones((5, 1)), [1, 2, 3, 4, 50], bc.Quantile(0.5))).coef.round(3))
    [3.]
    """


@documented()
class EpsilonInsensitive(epsilon_insensitive.EpsilonInsensitive):
    """The loss of support vector regression.

    It is `max(|y - z| - epsilon, 0)`, or its square.

    Parameters
    ----------
    epsilon : float
        The residual that costs nothing, in the units of y.
    squared : bool
        Whether to square it.

    Examples
    --------
    >>> import blockcd as bc
    >>> print(bc.solve(bc.Problem([[1]], [3], bc.EpsilonInsensitive(1), bc.Penalty(l2=0.01))).coef.round(3))
    [2.]
    """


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
