"""Estimators that take any loss and any `Penalty`. Each has a twin that scales the penalty by cross-validation."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from .. import _predict
from .. import _validation as check
from .._folds import Plan, advise, split
from .._scoring import classifies, scorer_of
from .._solver.options import Options
from .._types import Floats, Indices
from ..cv import CVResult, beyond_the_grid, shared_grid
from ..losses import as_datafit
from ..penalty import Penalty
from ..problem import as_penalty, column_names
from .base import Estimator, FixedPenalty, Task, parameters, warn
from .classification import Classification, reweighted
from .inputs import Names
from .search import Search
from .targets import Regression

__all__ = ["Classifier", "ClassifierCV", "Regressor", "RegressorCV"]

LOGISTIC = "logistic", "multinomial"


class AnyPenalty(Estimator):
    _default = Penalty()

    def _penalty(self, alpha: float, l1_ratio: float, names: Names) -> Penalty:
        """`penalty_weights`, `lower` and `upper`, which may go by name, replace the penalty's own."""
        penalty = self._default if self.penalty is None else as_penalty(self.penalty)
        given = {name: value for name, value in self._by_column(names).items() if value is not None}
        return alpha * replace(penalty, **given)


@parameters
class Given(AnyPenalty, FixedPenalty):
    _: KW_ONLY
    alpha: float = 1.0

    def _strengths(self, tasks: list[Task]) -> tuple[Sequence[float], float]:
        return [check.number("alpha", self.alpha)] * len(tasks), 0.0


@parameters
class Tuned(AnyPenalty, Search):
    _: KW_ONLY
    alphas: Any = 100
    eps: float | None = None
    scoring: Any = None

    _default = Penalty(l1=1)

    def _scoring(self) -> Any:
        return self.scoring

    def fit(self, X: Any, y: ArrayLike, sample_weight: Any = None, *, offset: Any = None, **params: Any) -> Self:
        """Keep the fit on all rows at the alpha of highest held-out score.

        `params` are for the splitter, such as `groups`, one label per row, and for the scorer.
        """
        return self._fit(X, *self._begin(X, y, sample_weight, offset), params)

    def _fit(self, X: Any, tasks: list[Task], options: Options, params: dict[str, Any]) -> Self:
        """Classes that are fitted against the rest share their folds and their alpha."""
        for_splitter, for_scorer = self._route(tasks[0].sample_weight, params)
        problems = [self._problem(X, task, self._penalty(1.0, 0.0, column_names(X))) for task in tasks]
        labels = np.argmax([task.y for task in tasks], axis=0) if tasks[1:] else problems[0].y
        few = self.cv is None and classifies(problems[0]) and min(5, np.unique(labels, return_counts=True)[1].max())
        folds = split(problems[0], few or self.cv, labels, tasks[0].sample_weight, **for_splitter)
        alphas = max((shared_grid(problem, self.alphas, self.eps, options) for problem in problems), key=np.max)
        results, solutions = [], []
        for task, problem in zip(tasks, problems, strict=True):
            scorer = scorer_of(problem, self.scoring, self._labels(problem.y, len(tasks)), for_scorer)
            weights = task.sample_weight if task.lacks_class else None
            plan = Plan(folds, scorer, options, self.n_jobs, bool(self.verbose) or None, weights=weights)
            (outcome,) = plan.run([(problem, alphas)])
            results.append(CVResult(outcome.scores, scorer.name, outcome.path))
            solutions += outcome.solutions
        mean = replace(results[0], scores=np.mean([result.scores for result in results], axis=0))
        self.cv_result_, self.alphas_, self.alpha_ = results if tasks[1:] else results[0], alphas, mean.best_alpha
        self._store([result.path[mean.best_index] for result in results])
        warn(solutions, options)
        if message := beyond_the_grid(problems[0], mean):
            advise(message)
        return self

    def _labels(self, y: Floats, n_tasks: int) -> Any:
        """What a scorer sees of a task's y."""
        return y


@parameters
class AnyRegression(Regression):
    loss: Any = "squared"
    penalty: Any = None

    def _loss(self) -> Any:
        datafit = as_datafit(self.loss)
        if datafit.response in ("class", "risk") or datafit.softmax:
            other = "CoxRegressor" if datafit.response == "risk" else "Classifier"
            raise ValueError(f"loss {self.loss!r} is not one of regression: use {other}")
        return self.loss

    def _targets(self, y: np.ndarray) -> np.ndarray:
        return y if y.size > len(y) else super()._targets(y)

    def predict(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """The expected response of each row, or its quantile."""
        scores, response = self._scores(X, offset), as_datafit(self.loss).response
        return np.exp(scores) if response == "count" else expit(scores) if response == "probability" else scores

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = isinstance(self.loss, str) and self.loss in ("poisson", "gamma")
        return tags


@parameters
class Regressor(AnyRegression, Given):
    """Minimise the mean of a `loss` of `Problem`, plus alpha times a `Penalty`. By default there is none.

    The squared loss takes several targets, and the logistic loss proportions.
    """


@parameters
class RegressorCV(AnyRegression, Tuned):
    """`Regressor` with alpha chosen by cross-validation. The default penalty is the lasso."""


def is_logistic(estimator: Any) -> bool:
    return isinstance(estimator.loss, str) and estimator.loss in LOGISTIC


@parameters
class AnyClassification(Classification):
    loss: Any = "logistic"
    penalty: Any = None

    _one_vs_rest = False

    def _class_tasks(self, codes: Indices, weights: Floats | None, factors: Floats, offset: Any) -> list[Task]:
        check.choice("loss", self.loss, (*LOGISTIC, "hinge", "squared_hinge"))
        weights = reweighted(weights, factors, codes)
        if is_logistic(self):
            return [Task(codes, LOGISTIC[len(factors) > 2], weights, offset)]
        sides = self._against_the_rest(codes, offset) if len(factors) > 2 else [(codes, offset)]
        return [Task(2 * rows - 1, self.loss, weights, shift) for rows, shift in sides]

    def _labels(self, y: Floats, n_tasks: int) -> Any:
        return self.classes_[np.maximum(y, 0).astype(np.intp)] if n_tasks == 1 else y

    predict_log_proba = available_if(is_logistic)(_predict.LogisticClassifier.predict_log_proba)
    predict_proba = available_if(is_logistic)(_predict.LogisticClassifier.predict_proba)


@parameters
class Classifier(AnyClassification, Given):
    """Minimise the mean "logistic", "hinge" or "squared_hinge" loss, plus alpha times a `Penalty`, by default none.

    More than two classes get the multinomial loss, or under the others are fitted each against the rest.
    """


@parameters
class ClassifierCV(AnyClassification, Tuned):
    """`Classifier` with alpha chosen by cross-validation. The default penalty is the lasso."""
