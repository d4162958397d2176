"""Scikit-learn's path functions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _threads
from .._validation import advise
from ..path import as_alphas, follow, mostly_ridge
from ..problem import Problem
from ..result import Path
from .base import warn
from .inputs import is_unset
from .targets import MultiTask, Net

__all__ = ["enet_path", "lasso_path"]

COUNT = 100  # scikit-learn's default number of alphas, under either name
DEFAULT_EPS = 1e-3  # and its default depth


def requested_alphas(alphas: Any, n_alphas: Any) -> Any:
    """A count, or the values from the largest down. Older releases of scikit-learn call the count `n_alphas`."""
    if is_unset(alphas) or isinstance(alphas, int | np.integer):
        if not (is_unset(n_alphas) or is_unset(alphas) or alphas in (n_alphas, COUNT)):
            advise(f"n_alphas={n_alphas} overrules alphas={alphas}. Give only one of them.")
        return next(count for count in (n_alphas, alphas, COUNT) if not is_unset(count))
    values = np.sort(as_alphas(alphas))[::-1]
    if not (is_unset(n_alphas) or n_alphas in (len(values), COUNT)):
        advise(f"The values in alphas overrule n_alphas={n_alphas}. Give only one of them.")
    return values


def requested_eps(eps: float, problem: Problem) -> float | None:
    """Scikit-learn's default grid suits an L1 term. With little of one, that of `solve_path` takes its place."""
    return None if eps == DEFAULT_EPS and mostly_ridge(problem.penalty) else eps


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
    """The path of `ElasticNet`, or of `MultiTaskElasticNet` if y is a matrix, with no intercept.

    `params` are parameters of that estimator. `precompute`, `Xy` and `check_input` do nothing.

    Returns
    -------
    alphas : array, from the largest down
    coefs : (columns, alphas) or (tasks, columns, alphas) array
    dual_gaps : array
    n_iters : list, if `return_n_iter`
    """
    for name in params.keys() & {"alpha", "fit_intercept"}:
        raise TypeError(f"unexpected option {name!r}: this path takes alphas, and has no intercept. See solve_path")
    model = (MultiTask if np.ndim(y) == 2 else Net)(fit_intercept=False, verbose=verbose, **params)
    model.positive = positive
    X, (task,), options = model._begin(X, y, sample_weight, offset)
    problem, options.x0 = model._problem(X, task, model._penalty(1.0, l1_ratio, X.features)), coef_init
    alphas, depth = requested_alphas(alphas, n_alphas), requested_eps(eps, problem)
    with _threads.limit(options.n_threads):
        values, solutions = follow(problem, alphas, depth, options, bool(verbose) or None, keep=True)
    warn(solutions, options)
    path = Path(values, solutions, problem.coef_shape)
    found = values, path.coefs.T.toarray().reshape(*problem.coef_shape, -1), path.gaps
    return (*found, model._iterations(path.n_passes).tolist()) if return_n_iter else found


def lasso_path(X: Any, y: ArrayLike, **options: Any) -> tuple[Any, ...]:
    """`enet_path` with l1_ratio=1."""
    return enet_path(X, y, l1_ratio=1.0, **options)
