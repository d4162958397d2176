"""Estimators that take any loss and any `Penalty`. Each has a twin that scales the penalty by cross-validation."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from .. import solvers
from .._data.features import Features
from .._data.formula.source import Source
from .._data.frames import Encoded
from .._data.preparation import kept_rows
from .._model import predict as _predict
from .._selection.folds import Plan
from .._selection.outcomes import Outcome, shortfall
from .._selection.relax import as_shares
from .._selection.runs import run_pooled
from .._selection.scoring import scorer_of
from .._selection.splits import classifies, split
from .._solver import shortcuts
from .._solver.options import Options
from .._util import threads
from .._util import validation as check
from .._util.docs import documented
from .._util.types import Array, Floats, Indices
from .._util.validation import advise
from ..cv import advise_if_idle, at_share, best_share, beyond_the_grid, shared_grid
from ..losses import as_datafit
from ..penalty import SLOPE, Penalty
from ..problem import Problem, as_penalty
from ..result import Path, Result
from .adaptive import adapted
from .base import Estimator, FixedPenalty, Task, parameters, warn_of
from .classification import Classification, reweighted
from .glossary import CHOSEN, CLASSIFICATION, FIT, REGRESSION, SEARCH
from .search import Search
from .targets import Regression

__all__ = ["Classifier", "ClassifierCV", "Regressor", "RegressorCV"]

LOGISTIC, LASSO = ("logistic", "multinomial"), Penalty(l1=1)
NESTED = "penalty__"
ADAPTIVE_EPS = 1e-4  # an effect then enters at an alpha that goes as its square, so the grid must be deeper
ROUNDING_GAP = 1e-12  # a relative gap that is little more than rounding

GIVEN = """Those that are given alpha.

Parameters
----------
penalty : Penalty
    What `alpha` multiplies: a `Penalty`, `Fused`, `MCP`, `SCAD` or `SLOPE`. None is no penalty, and an `alpha`
    then gets a warning. `penalty_weights`, `lower` and `upper` replace its own.
"""
TUNED = """The twins that choose alpha.

Parameters
----------
penalty : Penalty
    What alpha multiplies. None is the lasso.

Attributes
----------
relax_ : float
    The chosen share of the unpenalised refit.
"""


@parameters
class AnyPenalty(Estimator):
    _: KW_ONLY
    formula: str | None = None
    adaptive: bool = False

    _default = Penalty()
    _has_baseline = False  # a baseline hazard, which stands in for an intercept

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the parameters by name.

        Parameters
        ----------
        deep : bool, default=True
            Whether to give the penalty's own too, as `penalty__l1` and so on.

        Returns
        -------
        dict
            Their values.
        """
        params = super().get_params(deep)
        if deep and isinstance(self.penalty, Penalty):
            params |= {NESTED + field.name: getattr(self.penalty, field.name) for field in fields(self.penalty)}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set some parameters, as a grid search does.

        Parameters
        ----------
        **params
            Their values. A name such as `penalty__l1` changes a copy of the penalty, or of the default one.

        Returns
        -------
        self
            This estimator.
        """
        nested = {name.removeprefix(NESTED): params.pop(name) for name in list(params) if name.startswith(NESTED)}
        super().set_params(**params)
        if not nested:
            return self
        penalty = self._own_penalty()
        known = [field.name for field in fields(penalty)]
        for name in nested:
            check.choice(f"what follows {NESTED}", name, known)
        if self.penalty is None or any(value is not getattr(penalty, name) for name, value in nested.items()):
            self.penalty: Any = replace(penalty, **nested)
        return self

    def _own_penalty(self) -> Penalty:
        default = LASSO if check.flag("adaptive", self.adaptive) else self._default
        return default if self.penalty is None else as_penalty(self.penalty)

    def _prepared(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Encoded, Array | None, Source | None]:
        if self.formula is None:
            return super()._prepared(X, y, sample_weight, offset)
        settings = self.categorical, self.reference, self.missing
        source, kept = Source.read(self.formula, X, *settings, y=y, sample_weight=sample_weight, offset=offset)
        if source.syntax.responses:
            raise ValueError(f"formula must be only the right side, since fit takes y, but it is {self.formula!r}")
        if source.syntax.strata and not self._has_baseline:
            raise ValueError("the formula has a strata term, which is for the Cox model")
        penalty = self._default if self.penalty is None else as_penalty(self.penalty)
        is_penalised = (self.adaptive or not penalty._is_zero) and getattr(self, "alpha", 1) != 0
        has_intercept = check.flag("fit_intercept", self.fit_intercept) and source.syntax.has_intercept
        source = source.coded(has_intercept or self._has_baseline, is_penalised)
        return source.encoded(kept_rows(sample_weight, kept)), kept, source

    def _penalty(self, alpha: float, l1_ratio: float, features: Features | None) -> Penalty:
        """`penalty_weights`, `lower` and `upper`, which may go by name, replace the penalty's own."""
        penalty = self._own_penalty()
        given = {name: value for name, value in self._by_column(features).items() if value is not None}
        if given and isinstance(penalty, SLOPE):
            raise ValueError("SLOPE takes no penalty_weights, lower or upper")
        return alpha * replace(penalty, **given)


@parameters
class Given(AnyPenalty, FixedPenalty):
    _: KW_ONLY
    alpha: float = 1.0

    def _strengths(self, tasks: list[Task]) -> tuple[Sequence[float], float]:
        return [check.number("alpha", self.alpha)] * len(tasks), 0.0

    def _solve(
        self, X: Encoded, tasks: list[Task], penalties: list[Penalty], options: Options, n_threads: int
    ) -> list[Result]:
        advise_if_idle([self.alpha], penalties[0])
        if self.adaptive and self.alpha:
            problems = (self._problem(X, task, self._penalty(1.0, 0.0, X.features)) for task in tasks)
            penalties = [
                self.alpha * adapted(problem._gathered(), task.sample_weight if task.lacks_class else None, options)
                for problem, task in zip(problems, tasks, strict=True)
            ]
        return super()._solve(X, tasks, penalties, options, n_threads)


@parameters
class Tuned(AnyPenalty, Search):
    _: KW_ONLY
    alphas: Any = 100
    eps: float | None = None
    scoring: Any = None
    relax: Any = 0.0

    _default = LASSO

    def _scoring(self) -> Any:
        return self.scoring

    @documented(FIT)
    def fit(self, X: Any, y: ArrayLike, sample_weight: Any = None, *, offset: Any = None, **params: Any) -> Self:
        """Keep the fit on all rows at the alpha of highest held-out score."""
        return self._fit(*self._begin(X, y, sample_weight, offset), params)

    def _fit(self, X: Encoded, tasks: list[Task], options: Options, params: dict[str, Any]) -> Self:
        """Classes that are fitted against the rest share their folds and their alpha."""
        for_splitter, for_scorer = self._route(tasks[0].sample_weight, params)
        problems = [self._problem(X, task, self._penalty(1.0, 0.0, X.features)) for task in tasks]
        labels = np.argmax([task.y for task in tasks], axis=0) if tasks[1:] else problems[0].y
        few = self.cv is None and classifies(problems[0]) and min(5, np.unique(labels, return_counts=True)[1].max())
        folds = split(problems[0], few or self.cv, labels, tasks[0].sample_weight, **for_splitter)
        weights = [task.sample_weight if task.lacks_class else None for task in tasks]
        adapt, relax = (
            partial(adapted, options=options) if self.adaptive else None,
            tuple(as_shares(self.relax).tolist()),
        )
        eps = ADAPTIVE_EPS if adapt and self.eps is None else self.eps
        posed = [one._sibling(adapt(one, own)) if adapt else one for one, own in zip(problems, weights, strict=True)]
        alphas = max((shared_grid(one, self.alphas, eps, options) for one in posed), key=np.max)
        searches = []
        for problem, own in zip(problems, weights, strict=True):
            scorer = scorer_of(problem, self.scoring, self._labels(problem.y, len(tasks)), for_scorer)
            progress = bool(self.verbose) or None
            plan = Plan(folds, scorer, options, self.n_jobs, progress, weights=own, relax=relax, adapt=adapt)
            searches.append((plan, [(problem, alphas)]))
        outcomes = run_pooled(searches, self.patience)
        scores = np.mean([[outcome.scores for outcome in own] for own in outcomes], axis=0)
        best = best_share(scores, relax)
        results = [at_share(own, scorer.name, relax, best) for own in outcomes]
        mean = replace(results[0], scores=scores[best])
        index = mean._index(self.rule)
        for k, task in enumerate(tasks):
            if not (relax[best] or task.lacks_class):
                results[k] = replace(results[k], path=finished(posed[k], outcomes[k][best], index, options))
        self.cv_result_ = results if tasks[1:] else results[0]
        self.alphas_ = mean.alphas
        self.alpha_ = float(mean.alphas[index])
        self.relax_ = mean.best_relax
        self._store([result.path[index] for result in results])
        warn_of(shortfall([own[best] for own in outcomes], options))
        if message := beyond_the_grid(posed[0], mean):
            advise(message)
        return self

    def _labels(self, y: Floats, n_tasks: int) -> Any:
        """What a scorer sees of a task's y."""
        return y


def finished(problem: Problem, outcome: Outcome, index: int, options: Options) -> Path:
    """Return the path on all rows, with the point that is kept made as exact as a single fit would be.

    A point of a path may spend less on exact last steps than a single fit may. With several outputs, that is too
    little even for a small problem.
    """
    path = outcome.path
    canonical = problem._canonical
    is_small = canonical.matrix.scan_cost < shortcuts.POLISH_FIT
    if not (is_small and canonical.layout.n_outputs > 1 and canonical.regulariser.convex):
        return path
    point = path[index]
    may_gain = point.converged and point.gap > ROUNDING_GAP * point.objective and options.tol <= shortcuts.POLISH_BELOW
    if not may_gain:
        return path
    with threads.limit(options.n_threads):
        (again,) = solvers.solutions(problem, path.alphas[[index]], replace(options, x0=point.coef))
    if again.status != "converged" or again.gap >= point.gap:
        return path
    solutions = list(outcome.solutions[None])
    solutions[index] = again._replace(n_passes=point.n_passes + again.n_passes)
    return Path(path.alphas, solutions, problem.coef_shape, _specification=path._specification)


@parameters
class AnyRegression(Regression):
    loss: Any = "squared"
    penalty: Any = None

    def _loss(self) -> Any:
        datafit = as_datafit(self.loss)
        # Scores that may all be shifted only rank the rows or the classes, and predict no value.
        if datafit.response == "class" or datafit.shift_invariant:
            other = "Classifier" if datafit.has_classes else "CoxRegressor"
            raise ValueError(f"loss {self.loss!r} is not one of regression: use {other}")
        return self.loss

    def _targets(self, y: np.ndarray) -> np.ndarray:
        return y if y.size > len(y) else super()._targets(y)

    @documented(Regression.predict)
    def predict(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """Give the expected response of each row, or its quantile."""
        scores, response = self._scores(X, offset), as_datafit(self.loss).response
        return np.exp(scores) if response == "count" else expit(scores) if response == "probability" else scores

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = isinstance(self.loss, str) and self.loss in ("poisson", "gamma")
        return tags


@documented(GIVEN, *REGRESSION)
@parameters
class Regressor(AnyRegression, Given):
    """Regression with any loss and any penalty.

    It minimises::

        mean loss(y, Xw + b) + alpha * penalty(w)

    Parameters
    ----------
    loss : str or loss
        Any loss of `Problem` that is not of classes or survival. The squared loss takes several targets, and
        the logistic loss proportions.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = bc.Regressor(bc.Huber(50), bc.MCP(l1=10), standardize=True).fit(X, y)
    >>> print(model.coef_.nonzero()[0], model.converged_)
    [2 8] True
    """


@documented(TUNED, SEARCH, CHOSEN, Regressor)
@parameters
class RegressorCV(AnyRegression, Tuned):
    """`Regressor` with alpha chosen by cross-validation.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = bc.RegressorCV("gamma", alphas=20).fit(X, y)
    >>> print(model.cv_result_.score_name, model.converged_)
    neg_mean_gamma_deviance True
    """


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


@documented(GIVEN, *CLASSIFICATION)
@parameters
class Classifier(AnyClassification, Given):
    """Classification with any loss and any penalty.

    It minimises::

        mean loss(y, Xw + b) + alpha * penalty(w)

    Parameters
    ----------
    loss : {"logistic", "hinge", "squared_hinge"}
        For more than two classes the first is multinomial, and the others fit each class against the rest.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_breast_cancer
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> print(round(bc.Classifier("hinge", bc.Penalty(l1=0.01), standardize=True).fit(X, y).score(X, y), 2))
    0.98
    """


@documented(TUNED, SEARCH, CHOSEN, Classifier)
@parameters
class ClassifierCV(AnyClassification, Tuned):
    """`Classifier` with alpha chosen by cross-validation.

    Classes that are fitted against the rest share one alpha.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_breast_cancer
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> print(round(bc.ClassifierCV(alphas=10, standardize=True).fit(X, y).score(X, y), 2))
    0.98
    """
