"""Where the path of an L1 classifier begins."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.partitions import fetched
from .._model.predict import familiar_errors
from .._util import threads
from .._util import validation as check
from .._util.docs import documented
from ..problem import Problem
from .glossary import ESTIMATOR
from .inputs import class_factors, encode

__all__ = ["l1_min_c"]

MARGIN = 1e-10  # of C, so that rounding lets in no column at the bound itself
NO_SIGNAL = 1e-14  # a smaller correlation of a column with the labels is rounding


@documented(ESTIMATOR)
def l1_min_c(
    X: Any, y: ArrayLike, *, loss: str = "squared_hinge", fit_intercept: bool = True, intercept_scaling: float = 1.0
) -> float:
    """Find the C above which a classifier with an L1 penalty has some coefficient that is not zero.

    The intercept is not penalised, so it has no part in that, and the bound differs from scikit-learn's.

    Parameters
    ----------
    X : matrix or data frame of shape (n, d)
        Any X of `Problem`.
    y : array of shape (n,)
        The labels.
    loss : {"squared_hinge", "log"}
        That of `LinearSVC(penalty="l1")`, or of `LogisticRegression(l1_ratio=1)`.

    Returns
    -------
    float
        The largest C at which all coefficients are zero.

    Examples
    --------
    >>> import blockcd as bc
    >>> X, y = [[-1, 0], [0, 1], [1, 1], [1, 1]], [0, 1, 1, 1]
    >>> C = bc.l1_min_c(X, y, loss="log")
    >>> print(round(C, 3), [bc.LogisticRegression(C=c, l1_ratio=1).fit(X, y).coef_.any().item() for c in (C, 1.01 * C)])
    0.8 [False, True]
    """
    check.choice("loss", loss, ("squared_hinge", "log"))
    X, (y,) = fetched(X, y=y)
    classes, codes = encode(np.asarray(y))
    class_factors(None, classes, np.ones(len(classes)))  # checks that there are two
    indicators = codes if len(classes) == 2 else codes[:, None] == np.arange(len(classes))
    # With no coefficients, the gradient of either loss is that of least squares on these.
    targets = indicators - 1 / len(classes) if loss == "log" else 4.0 * indicators - 2
    with familiar_errors(X), threads.limit(None):
        problem = Problem(X, targets, fit_intercept=fit_intercept)._canonical
        slopes = np.abs(problem.correlations()).max(axis=0)
    slopes[problem.constant] = 0
    if not (slopes > NO_SIGNAL * np.sqrt(problem.squares)).any():
        raise ValueError("no column of X correlates with y, so all coefficients are zero at every C")
    return float((1 - MARGIN) / (len(codes) * slopes.max()))
