"""Regressors that choose their penalty by cross-validation."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._folds import Plan, split
from .._scoring import Scorer
from .._validation import advise
from ..cv import CVResult, beyond_the_grid, shared_grid
from .base import Grouped, parameters, warn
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

    def fit(self, X: Any, y: ArrayLike, sample_weight: Any = None, *, offset: Any = None, **params: Any) -> Self:
        """Keep the fit on all rows at the penalty of least held-out squared error.

        `params` are for the splitter, such as `groups`, one label per row.
        """
        X, (task,), options = self._begin(X, y, sample_weight, offset)
        for_splitter, for_scorer = self._route(task.sample_weight, params)
        ratios, alphas = np.atleast_1d(self.l1_ratio), requested_alphas(self.alphas, self.n_alphas)
        problems = self._problems(X, task, ratios)
        scorer = Scorer(problems[0], None, task.y, for_scorer)
        folds = split(problems[0], self.cv, task.y, **for_splitter)
        plan = Plan(folds, scorer, options, self.n_jobs, bool(self.verbose) or None)
        grids = [shared_grid(problem, alphas, requested_eps(self.eps, problem), options) for problem in problems]
        outcomes = plan.run(list(zip(problems, grids, strict=True)))

        results = [CVResult(outcome.scores, scorer.name, outcome.path) for outcome in outcomes]
        best = int(np.argmax([result.mean_scores.max() for result in results]))
        self.cv_result_, self.l1_ratio_, self.alpha_ = results[best], float(ratios[best]), results[best].best_alpha
        errors = np.array([-result.scores.T for result in results])
        self.mse_path_ = errors if len(ratios) > 1 else errors[0]
        own_grids = len(ratios) > 1 and np.ndim(alphas) == 0
        self.alphas_ = np.array([result.alphas for result in results] if own_grids else results[0].alphas)
        self._store([self.cv_result_.best])
        warn([one for outcome in outcomes for one in outcome.solutions], options)
        if message := beyond_the_grid(problems[best], self.cv_result_):
            advise(message)
        return self


@parameters
class NetSearch(RegressionSearch, CoordinateDescent):
    _: KW_ONLY
    positive: bool = False
    precompute: Any = "auto"

    path = staticmethod(enet_path)


@parameters
class ElasticNetCV(NetSearch):
    """`ElasticNet` with alpha, and l1_ratio if that is a list, chosen by cross-validation."""

    _: KW_ONLY
    l1_ratio: Any = 0.5


class LassoCV(OnlyL1, NetSearch):
    """`Lasso` with alpha chosen by cross-validation."""


@parameters
class GroupLassoCV(RegressionSearch, Grouped):
    """`GroupLasso` with alpha, and l1_ratio if that is a list, chosen by cross-validation."""

    _: KW_ONLY
    positive: bool = False


@parameters
class MultiTaskElasticNetCV(Tasks, RegressionSearch):
    """`MultiTaskElasticNet` with alpha, and l1_ratio if that is a list, chosen by cross-validation."""

    _: KW_ONLY
    l1_ratio: Any = 0.5

    path = staticmethod(enet_path)


@parameters
class MultiTaskLassoCV(OnlyL1, Tasks, RegressionSearch):
    """`MultiTaskLasso` with alpha chosen by cross-validation."""
