"""Regressors that choose their penalty by cross-validation."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._selection.folds import Plan
from .._selection.outcomes import shortfall
from .._selection.runs import run
from .._selection.scoring import Scorer
from .._selection.splits import split
from .._util.docs import documented
from .._util.validation import advise
from ..cv import CVResult, beyond_the_grid, shared_grid
from .base import Grouped, parameters, warn_of
from .glossary import CHOSEN, FIT, LEAST_ERROR, REGRESSION, SEARCH
from .paths import DEFAULT_EPS, enet_path, requested_alphas, requested_eps
from .regression import OnlyL1
from .search import Search
from .targets import CoordinateDescent, Regression, Tasks

__all__ = ["ElasticNetCV", "GroupLassoCV", "LassoCV", "MultiTaskElasticNetCV", "MultiTaskLassoCV"]


@parameters
class RegressionSearch(Regression, Search):
    _: KW_ONLY
    alphas: Any = 100
    n_alphas: int | None = None
    eps: float = DEFAULT_EPS

    @documented(FIT)
    def fit(self, X: Any, y: ArrayLike, sample_weight: Any = None, *, offset: Any = None, **params: Any) -> Self:
        """Keep the fit on all rows at the penalty of least held-out squared error."""
        X, (task,), options = self._begin(X, y, sample_weight, offset)
        for_splitter, for_scorer = self._route(task.sample_weight, params)
        ratios, alphas = np.atleast_1d(self.l1_ratio), requested_alphas(self.alphas, self.n_alphas)
        problems = self._problems(X, task, ratios)
        scorer = Scorer(problems[0], None, task.y, for_scorer)
        folds = split(problems[0], self.cv, task.y, **for_splitter)
        plan = Plan(folds, scorer, options, self.n_jobs, bool(self.verbose) or None)
        grids = [shared_grid(problem, alphas, requested_eps(self.eps, problem), options) for problem in problems]
        outcomes = run(plan, list(zip(problems, grids, strict=True)), self.patience)

        results = [CVResult(outcome.scores, scorer.name, outcome.path) for outcome in outcomes]
        best = int(np.argmax([result.mean_scores.max() for result in results]))
        self.cv_result_ = results[best]
        index = self.cv_result_._index(self.rule)
        self.l1_ratio_ = float(ratios[best])
        self.alpha_ = float(self.cv_result_.alphas[index])
        errors = np.array([-result.scores.T for result in results])
        self.mse_path_ = errors if len(ratios) > 1 else errors[0]
        own_grids = len(ratios) > 1 and np.ndim(alphas) == 0
        self.alphas_ = np.array([result.alphas for result in results] if own_grids else results[0].alphas)
        self._store([self.cv_result_.path[index]])
        warn_of(shortfall(outcomes, options))
        if message := beyond_the_grid(problems[best], self.cv_result_):
            advise(message)
        return self


@parameters
class NetSearch(RegressionSearch, CoordinateDescent):
    _: KW_ONLY
    positive: bool = False
    precompute: Any = "auto"

    path = staticmethod(enet_path)


@documented(SEARCH, CHOSEN, LEAST_ERROR, *REGRESSION)
@parameters
class ElasticNetCV(NetSearch):
    """`ElasticNet` with alpha chosen by cross-validation.

    It keeps the fit on all rows at the least held-out squared error. A list in `l1_ratio` is searched too.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> print(bc.ElasticNetCV(l1_ratio=[0.5, 1], alphas=20).fit(X, y).l1_ratio_)
    1.0
    """

    _: KW_ONLY
    l1_ratio: Any = 0.5


@documented(SEARCH, CHOSEN, LEAST_ERROR, *REGRESSION)
class LassoCV(OnlyL1, NetSearch):
    """`Lasso` with alpha chosen by cross-validation.

    It keeps the fit on all rows at the least held-out squared error.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = bc.LassoCV(alphas=20).fit(X, y)
    >>> print(f"{model.alpha_:.1g}", model.mse_path_.shape)
    0.003 (20, 5)
    """


@documented(SEARCH, CHOSEN, LEAST_ERROR, *REGRESSION)
@parameters
class GroupLassoCV(RegressionSearch, Grouped):
    """`GroupLasso` with alpha chosen by cross-validation.

    It keeps the fit on all rows at the least held-out squared error. A list in `l1_ratio` is searched too.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = bc.GroupLassoCV(groups=[0, 0, 1, 1, 2, 2, 2, 2, 2, 2], alphas=20).fit(X, y)
    >>> print(f"{model.alpha_:.1g}", model.mse_path_.shape)
    0.002 (20, 5)
    """

    _: KW_ONLY
    positive: bool = False


@documented(SEARCH, CHOSEN, LEAST_ERROR, *REGRESSION)
@parameters
class MultiTaskElasticNetCV(Tasks, RegressionSearch):
    """`MultiTaskElasticNet` with alpha chosen by cross-validation.

    It keeps the fit on all rows at the least held-out squared error. A list in `l1_ratio` is searched too.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_linnerud
    >>> X, y = load_linnerud(return_X_y=True)
    >>> print(bc.MultiTaskElasticNetCV(alphas=20).fit(X, y).coef_.shape)
    (3, 3)
    """

    _: KW_ONLY
    l1_ratio: Any = 0.5

    path = staticmethod(enet_path)


@documented(SEARCH, CHOSEN, LEAST_ERROR, *REGRESSION)
@parameters
class MultiTaskLassoCV(OnlyL1, Tasks, RegressionSearch):
    """`MultiTaskLasso` with alpha chosen by cross-validation.

    It keeps the fit on all rows at the least held-out squared error.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_linnerud
    >>> X, y = load_linnerud(return_X_y=True)
    >>> print(bc.MultiTaskLassoCV(alphas=20).fit(X, y).coef_.shape)
    (3, 3)
    """
