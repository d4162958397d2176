"""The problems of Li, Zhao, Arora, Liu and Hong: those of their Figure 1, and that of their Appendix A."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from ._solver.options import as_seed
from ._util import validation as check
from ._util.docs import documented
from ._util.types import Array, Floats
from .functions import sigmoid
from .penalty import Penalty
from .problem import Problem
from .quadratic import QuadraticProblem

__all__ = ["elastic_net", "ridge_logistic", "tridiagonal"]

# The correlation between all columns, and that between neighbours which decays with distance.
SETTINGS = {"I": (0.0, 0.0), "II": (0.5, 0.0), "III": (0.75, 0.0), "IV": (0.0, 0.5)}


@documented()
def elastic_net(
    setting: str = "I", n: int = 10_000, d: int = 20_000, *, random_state: Any = 0, dtype: DTypeLike = np.float64
) -> tuple[Problem, Floats]:
    """Make the elastic net of the paper's Figure 1.

    It is::

        |y - Xw|^2 / (2n) + sqrt(1/n) |w|^2 + sqrt(log(d)/n) |w|_1

    A tenth of the true coefficients are uniform on (-2, 2), and the rest are zero. y has unit Gaussian noise.

    Parameters
    ----------
    setting : {"I", "II", "III", "IV"}
        Rows of X are Gaussian, with unit variances and covariances 0, 0.5, 0.75 or `0.5^|j - k|`. Columns are
        then scaled to norm sqrt(n).
    n : int
        The number of rows. The default shape is the paper's, which takes 1.6 GB in float64.
    d : int
        The number of columns.
    random_state : int, NumPy generator or None
        Seeds the data.
    dtype : {float64, float32}
        How X is stored. Solvers compute in float64 either way.

    Returns
    -------
    problem : Problem
        With its penalty.
    coef : array of shape (d,)
        The coefficients that made y.

    Examples
    --------
    >>> import blockcd as bc
    >>> problem, coef = bc.datasets.elastic_net("II", n=100, d=200)
    >>> problem.shape, len(coef.nonzero()[0])
    ((100, 200), 20)
    """
    X, coef, scores, rng = _linear_model(setting, n, d, random_state, dtype)
    penalty = Penalty(l1=np.sqrt(np.log(d) / n), l2=2 / np.sqrt(n))
    return Problem(X, scores + rng.standard_normal(n), "squared", penalty), coef


@documented(elastic_net)
def ridge_logistic(
    setting: str = "I", n: int = 10_000, d: int = 20_000, *, random_state: Any = 0, dtype: DTypeLike = np.float64
) -> tuple[Problem, Floats]:
    """Make the logistic regression of the paper's Figure 1.

    It is the mean logistic loss of Bernoulli labels, plus `sqrt(1/n) |w|^2`. X and the true coefficients are those of
    `elastic_net`.

    Examples
    --------
    >>> import blockcd as bc
    >>> bc.datasets.ridge_logistic("IV", n=100, d=200)[0]
    Problem(100 x 200 dense, logistic, Penalty(l2=0.2))
    """
    X, coef, scores, rng = _linear_model(setting, n, d, random_state, dtype)
    return Problem(X, rng.random(n) < sigmoid(scores), "logistic", Penalty(l2=2 / np.sqrt(n))), coef


def tridiagonal(p: int) -> tuple[QuadraticProblem, Floats]:
    """Make the problem of the paper's Appendix A.

    It is `|Bx|^2`, for the matrix B with 3 on its diagonal and 1 beside it.

    Parameters
    ----------
    p : int
        The size of B, at least 3.

    Returns
    -------
    problem : QuadraticProblem
        With no penalty.
    x0 : array of shape (p,)
        The start (1, 9/32, 7/8, 1, ..., 1).

    Examples
    --------
    >>> import blockcd as bc
    >>> problem, x0 = bc.datasets.tridiagonal(4)
    >>> x0.tolist()
    [1.0, 0.28125, 0.875, 1.0]
    """
    p = check.integer("p", p, 3)
    check.room("this p", 500.0 * p)
    B = sp.diags_array([1.0, 3.0, 1.0], offsets=[-1, 0, 1], shape=(p, p))
    x0 = np.ones(p)
    x0[1:3] = 9 / 32, 7 / 8
    return QuadraticProblem(2 * B @ B, np.zeros(p)), x0


def _linear_model(
    setting: str, n: int, d: int, random_state: Any, dtype: DTypeLike
) -> tuple[Array, Floats, Floats, np.random.Generator]:
    """X, the true coefficients, their scores and the generator. Each column is made from the one before."""
    shared, decay = SETTINGS[check.choice("setting", setting, SETTINGS)]
    n, d = check.integer("n", n, 1), check.integer("d", d, 1)
    check.choice("dtype", np.dtype(dtype).name, ("float64", "float32"))
    check.room("X", float(n) * d * np.dtype(dtype).itemsize)
    rng = np.random.default_rng(as_seed(random_state))
    coef, count = np.zeros(d), max(d // 10, 1)
    coef[rng.choice(d, count, replace=False)] = rng.uniform(-2, 2, count)

    X, scores = np.empty((n, d), dtype, order="F"), np.zeros(n)
    common, own = np.sqrt(shared) * rng.standard_normal(n), rng.standard_normal(n)
    for j in range(d):
        own = decay * own + np.sqrt(1 - decay**2) * rng.standard_normal(n)
        column = common + np.sqrt(1 - shared) * own
        X[:, j] = column * np.sqrt(n / (column @ column))
        if coef[j]:
            scores += coef[j] * X[:, j].astype(np.float64)
    return X, coef, scores, rng
