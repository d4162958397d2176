"""Least squares with an L2 penalty or none, which a factorisation solves."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.utils import Tags, compute_sample_weight

from .. import solvers
from .._data.frames import Encoded
from .._data.matrix import is_lazy
from .._model.canonical import with_null_gradients
from .._solver import route
from .._solver.least_squares import objectives
from .._solver.options import Options
from .._util import validation as check
from .._util.docs import documented
from .._util.types import Floats, Indices
from ..penalty import Penalty
from ..problem import Problem
from ..result import Result
from .base import FixedPenalty, Task, parameters
from .classification import Classification, reweighted
from .glossary import CLASSIFICATION, ESTIMATOR, FIT, REGRESSION
from .inputs import as_sample_weight, result_dtype
from .targets import EachTarget
from .twins import Twinned

__all__ = ["LinearRegression", "Ridge", "RidgeClassifier", "ridge_regression"]

RIDGE = """The regressor and the classifier.

Parameters
----------
alpha : float or array
    Multiplies the penalty. It may have one value per target.

Attributes
----------
solver_ : str
    "blockcd", or else the `solver` that was named, whatever ran.
"""


def joined(tasks: list[Task]) -> Task:
    offset = None if tasks[0].offset is None else np.array([task.offset for task in tasks]).T
    return tasks[0]._replace(y=np.array([task.y for task in tasks]).T, offset=offset)


def jointly(problem: Problem, options: Options) -> list[Result] | None:
    """One factor serves all targets. The gap of their sum bounds that of each, and mostly is small enough."""
    if not options.max_passes or route.solvers(problem._canonical, np.ones(1), options)[0] != "direct":
        return None
    (problem._canonical,) = with_null_gradients([problem._canonical])
    fit = next(solvers.solutions(problem, np.ones(1), options)).expand(problem.coef_shape)
    values = objectives(problem._canonical, fit.coef).tolist() if len(fit.coef) > 1 else [fit.objective]
    parts = zip(fit.coef, fit.intercept.tolist(), values, strict=True)
    proven = fit.converged and (len(values) == 1 or fit.gap < options.tol * min(values))
    return [Result(*part, fit.gap, fit.status, fit.n_passes) for part in parts] if proven else None


@parameters
class Factorised(Twinned, FixedPenalty):
    _: KW_ONLY
    positive: bool = False
    copy_X: bool = True

    def _solve(
        self, X: Encoded, tasks: list[Task], penalties: list[Penalty], options: Options, n_threads: int
    ) -> list[Result]:
        if len(tasks) > 1 and len(set(penalties)) == 1 and not is_lazy(tasks[0].y):
            problem = self._problem(X, joined(tasks), penalties[0])._under(options.memory)
            if results := jointly(problem, options):
                return results
            X = Encoded(problem.X, X.features)
        return super()._solve(X, tasks, penalties, options, n_threads)


@parameters
class GivenRidge(Factorised):
    alpha: Any = 1.0
    _: KW_ONLY
    solver: str = "auto"

    _choices: ClassVar = {"solver": ("auto", "svd", "cholesky", "lsqr", "sparse_cg", "sag", "saga", "lbfgs")}

    def _strengths(self, tasks: list[Task]) -> tuple[Sequence[float], float]:
        alphas = [check.number("alpha", alpha) / tasks[0].total_weight for alpha in np.ravel(self.alpha).tolist()]
        if len(alphas) not in (1, len(tasks)):
            raise ValueError(  # it ends in scikit-learn's words, which scripts match on
                f"alpha must be a number or one per target ({len(tasks)}), but it has {len(alphas)}. "
                f"Number of targets and number of penalties do not correspond: {len(alphas)} != {len(tasks)}"
            )
        return alphas * (len(tasks) // len(alphas)), 0.0

    def _store(self, results: Sequence[Result]) -> None:
        super()._store(results)
        self.n_iter_: Any = np.atleast_1d(self.n_iter_)
        self.solver_ = "blockcd" if self.solver == "auto" else self.solver


@documented(RIDGE, *REGRESSION)
@parameters
class Ridge(GivenRidge, EachTarget):
    """Least squares with an L2 penalty.

    It minimises::

        |y - Xw - b|^2 + alpha * |w|^2

    Its targets may share one gap, which bounds them all.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> print(round(bc.Ridge(alpha=0.1).fit(X, y).score(X, y), 2))
    0.51
    """


@documented(RIDGE, FIT, ESTIMATOR)
def ridge_regression(
    X: Any,
    y: ArrayLike,
    alpha: Any,
    *,
    sample_weight: Any = None,
    solver: str = "auto",
    max_iter: int | None = None,
    tol: float = 1e-6,
    verbose: int = 0,
    positive: bool = False,
    random_state: Any = None,
    return_n_iter: bool = False,
    return_intercept: bool = False,
    check_input: bool = True,
) -> Any:
    """Find the coefficients of `Ridge`, with no intercept unless it is asked for.

    Parameters
    ----------
    return_n_iter : bool
        Whether to return the iterations.
    return_intercept : bool
        Whether to fit an intercept, and return it.
    check_input : bool
        Accepted as in scikit-learn. Input is always checked.

    Returns
    -------
    coef : array of shape (d,) or (targets, d)
        The coefficients, which are rounded to float32 if X is.
    n_iter : array
        Only with `return_n_iter`.
    intercept : float or array of shape (targets,)
        Only with `return_intercept`.

    Examples
    --------
    >>> import blockcd as bc
    >>> print(bc.ridge_regression([[1, 0], [0, 2]], [2, 5], alpha=1))
    [1. 2.]
    """
    model = Ridge(
        alpha, fit_intercept=check.flag("return_intercept", return_intercept), solver=solver, max_iter=max_iter,
        tol=tol, verbose=verbose, positive=positive, random_state=random_state,
    ).fit(X, y, sample_weight)  # fmt: skip
    coef = model.coef_.astype(result_dtype(X), copy=False)
    extras = [model.n_iter_] if check.flag("return_n_iter", return_n_iter) else []
    extras += [model.intercept_] if return_intercept else []
    return (coef, *extras) if extras else coef


class Signs(Classification):
    """A target of -1 or 1 for each class, or for each label if y is a matrix of indicators."""

    def _tasks(self, y: Any, sample_weight: Any, offset: Any) -> list[Task]:
        if sp.issparse(y):
            y = y.toarray()
        shape = y.shape if is_lazy(y) else np.asarray(y).shape
        self._multilabel = len(shape) == 2 and shape[1] > 1
        if not self._multilabel:
            return [task._replace(lacks_class=False) for task in super()._tasks(y, sample_weight, offset)]
        y = check.finite("y", y)
        check.require("y", (y == 1) | (y == (-1 if y.min() < 0 else 0)), "a matrix of labels must hold 0 and 1", y)
        weights, self.classes_ = as_sample_weight(sample_weight, len(y)), np.arange(y.shape[1])
        if self.class_weight is not None:
            weights = compute_sample_weight(self.class_weight, y) * (1 if weights is None else weights)
        offsets = [None] * y.shape[1] if offset is None else check.by_output(check.finite("offset", offset), *y.shape)
        return [
            Task(2.0 * (column > 0) - 1, "squared", weights, shift) for column, shift in zip(y.T, offsets, strict=True)
        ]

    def _class_tasks(self, codes: Indices, weights: Floats | None, factors: Floats, offset: Any) -> list[Task]:
        sides = self._against_the_rest(codes, offset) if len(factors) > 2 else [(codes, offset)]
        weights = reweighted(weights, factors, codes)
        return [Task(2.0 * rows - 1, "squared", weights, shift) for rows, shift in sides]

    def _store(self, results: Sequence[Result]) -> None:
        super()._store(results)
        self.coef_ = self.coef_[0] if len(results) == 1 else self.coef_

    @documented(Classification.predict)
    def predict(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """Give the class of highest score, or for several labels whether each is present."""
        return 1 * (self.decision_function(X, offset) > 0) if self._multilabel else super().predict(X, offset)

    _multilabel = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


@documented(RIDGE, *CLASSIFICATION)
@parameters
class RidgeClassifier(GivenRidge, Signs):
    """`Ridge` on a target of -1 or 1 for each class.

    y may also be a matrix of 0 and 1, with a column for each of several labels.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> print(round(bc.RidgeClassifier().fit(X, y).score(X, y), 2))
    0.85
    """


@documented(*REGRESSION)
@parameters
class LinearRegression(EachTarget, Factorised):
    """Least squares with no penalty.

    It minimises::

        |y - Xw - b|^2

    Where many w do so and there are no bounds, it gives the one of least norm.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> print(round(bc.LinearRegression().fit(X, y).score(X, y), 2))
    0.52
    """

    _: KW_ONLY
    n_jobs: int | None = None

    def _strengths(self, tasks: list[Task]) -> tuple[Sequence[float], float]:
        return [0.0] * len(tasks), 0.0

    def _store(self, results: Sequence[Result]) -> None:
        super()._store(results)
        if self._y_is_matrix:
            self.coef_ = np.atleast_2d(self.coef_)
