"""Scikit-learn's path functions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._selection.paths import as_alphas, follow, mostly_ridge
from .._util import threads
from .._util.docs import documented
from .._util.validation import advise
from ..problem import Problem
from ..result import Path
from .base import warn
from .glossary import ESTIMATOR, FIT, SEARCH
from .inputs import is_unset
from .targets import MultiTask, Net

__all__ = ["enet_path", "lasso_path"]

DEFAULT_ALPHAS = 100  # scikit-learn's default number of alphas, under either name
DEFAULT_EPS = 1e-3  # and its default depth


def requested_alphas(alphas: Any, n_alphas: Any) -> Any:
    """A count, or the values from the largest down. Older releases of scikit-learn call the count `n_alphas`."""
    if is_unset(alphas) or isinstance(alphas, int | np.integer):
        if not (is_unset(n_alphas) or is_unset(alphas) or alphas in (n_alphas, DEFAULT_ALPHAS)):
            advise(f"n_alphas={n_alphas} overrules alphas={alphas}. Give only one of them.")
        return next(count for count in (n_alphas, alphas, DEFAULT_ALPHAS) if not is_unset(count))
    values = np.sort(as_alphas(alphas))[::-1]
    if not (is_unset(n_alphas) or n_alphas in (len(values), DEFAULT_ALPHAS)):
        advise(f"The values in alphas overrule n_alphas={n_alphas}. Give only one of them.")
    return values


def requested_eps(eps: float, problem: Problem) -> float | None:
    """Scikit-learn's default grid suits an L1 term. With little of one, that of `solve_path` takes its place."""
    return None if eps == DEFAULT_EPS and mostly_ridge(problem.penalty) else eps


@documented(FIT, SEARCH, ESTIMATOR)
def enet_path(
    X: Any,
    y: ArrayLike,
    *,
    l1_ratio: float = 0.5,
    eps: float = DEFAULT_EPS,
    n_alphas: int | None = None,
    alphas: int | ArrayLike | None = 100,
    precompute: Any = "auto",
    Xy: Any = None,
    coef_init: ArrayLike | None = None,
    verbose: int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    check_input: bool = True,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    **params: Any,
) -> tuple[Any, ...]:
    """Compute the path of `ElasticNet`, with no intercept.

    If y is a matrix it is that of `MultiTaskElasticNet`. This is scikit-learn's function; `solve_path` does more.

    Parameters
    ----------
    l1_ratio : float
        The share of the penalty that is the L1 norm, from 0 to 1.
    eps : float
        The grid's last alpha over its first.
    Xy : array
        Accepted as in scikit-learn, and does nothing.
    coef_init : array
        The start at the largest alpha.
    return_n_iter : bool
        Whether to return `n_iters`.
    check_input : bool
        Accepted as in scikit-learn. Input is always checked.
    offset : array
        Added to each row's score.
    **params
        Other parameters of that estimator.

    Returns
    -------
    alphas : array
        From the largest down.
    coefs : array of shape (d, alphas) or (tasks, d, alphas)
        The coefficients.
    dual_gaps : array
        The gap of each point.
    n_iters : list of int
        Only if `return_n_iter`.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> alphas, coefs, gaps = bc.enet_path(X, y, alphas=20)
    >>> coefs.shape
    (10, 20)
    """
    for name in params.keys() & {"alpha", "fit_intercept"}:
        raise TypeError(f"unexpected option {name!r}: this path takes alphas, and has no intercept. See solve_path")
    model = (MultiTask if np.ndim(y) == 2 else Net)(fit_intercept=False, verbose=verbose, **params)
    model.positive = positive
    X, (task,), options = model._begin(X, y, sample_weight, offset)
    problem, options.x0 = model._problem(X, task, model._penalty(1.0, l1_ratio, X.features)), coef_init
    alphas, depth = requested_alphas(alphas, n_alphas), requested_eps(eps, problem)
    with threads.limit(options.n_threads):
        values, solutions = follow(problem, alphas, depth, options, bool(verbose) or None, keep=True)
    warn(solutions, options)
    path = Path(values, solutions, problem.coef_shape)
    found = values, path.coefs.T.toarray().reshape(*problem.coef_shape, -1), path.gaps
    return (*found, model._iterations(path.n_passes).tolist()) if return_n_iter else found


@documented(enet_path)
def lasso_path(X: Any, y: ArrayLike, **options: Any) -> tuple[Any, ...]:
    """Compute the path of `Lasso`, with no intercept.

    Parameters
    ----------
    **options
        Those of `enet_path`, but for `l1_ratio`.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> alphas, coefs, gaps = bc.lasso_path(X, y, alphas=[2, 1, 0.1])
    >>> print((coefs != 0).sum(axis=0))
    [2 3 7]
    """
    return enet_path(X, y, l1_ratio=1.0, **options)
