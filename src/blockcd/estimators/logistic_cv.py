"""Logistic regression that chooses its penalty by cross-validation."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.metrics import get_scorer
from sklearn.utils.metadata_routing import process_routing
from sklearn.utils.validation import check_is_fitted

from .._data.features import Features
from .._data.partitions import fetched
from .._data.preparation import kept_rows_of
from .._model.predict import ABSENT, LogisticClassifier
from .._selection.folds import Plan
from .._selection.outcomes import Outcome, shortfall
from .._selection.paths import as_alphas
from .._selection.runs import falling, run_pooled
from .._selection.scoring import Scorer, with_labels
from .._selection.splits import is_loo, split
from .._util import validation as check
from .._util.docs import documented
from .._util.types import Floats, Indices
from .._util.validation import advise
from ..cv import CVResult, beyond_the_grid
from ..penalty import Penalty
from ..problem import Problem
from ..result import Result
from .base import Task, parameters, warn_of
from .classification import LogisticRegression, LogisticSwitches, l1_share, strength
from .glossary import FIT, SEARCH
from .inputs import as_sample_weight, encode, is_unset
from .search import Search

__all__ = ["LogisticRegressionCV"]

DEFAULT_CS = 10  # scikit-learn's default number of Cs


class Choice(NamedTuple):
    """What cross-validation found for one task. The axes of the arrays are folds, Cs and L1 ratios."""

    result: Result
    C: float
    alpha: float
    l1_ratio: float
    cv_result: CVResult
    scores: Floats
    passes: Indices
    coefs: Floats  # with two more axes: outputs, and columns followed by the intercept
    advice: str | None  # on a grid that ends too soon


@documented(SEARCH, LogisticRegression)
@parameters
class LogisticRegressionCV(LogisticSwitches, Search):
    """`LogisticRegression` with C chosen by cross-validation.

    It keeps the fit on all rows at the highest held-out score.

    Parameters
    ----------
    Cs : int or array
        The values to choose from, or a count for a geometric grid from 1e-4 to 1e4.
    alphas : int or array
        1 / Cs, or their count, which scikit-learn 1.10 takes in their place.
    l1_ratios : list of float
        The L1 ratios to choose from. None is 0 alone.
    penalty : {"auto", "l1", "l2", "elasticnet"}
        The older spelling. "l1" and "l2" overrule `l1_ratios`.
    scoring : str or callable
        A scikit-learn scorer. None is accuracy.
    refit : bool
        If False, the fit is the mean of each fold's own best, or of the folds' fits under rule="one_se". It has no gap.
    use_legacy_attributes : bool
        Whether the attributes have the older layout of scikit-learn, with an entry for each class.

    Attributes
    ----------
    C_ : array or float
        The chosen C.
    Cs_ : array
        The grid.
    alpha_, alphas_ : array or float, and array
        Their reciprocals. They are against the summed loss, unlike the alphas of `cv_result_`.
    l1_ratio_ : array or float
        The chosen L1 ratio.
    l1_ratios_ : array
        Those that were tried.
    scores_ : dict or array
        Folds by Cs, by ratios if there are any, for each class. The newer layout is folds by ratios by Cs.
    coefs_paths_ : dict or array
        The folds' coefficients, each followed by its intercept, laid out likewise.
    cv_result_ : CVResult
        The scores and the path at the chosen ratio. Classes that are fitted against the rest have a list.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_breast_cancer
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> print(bc.LogisticRegressionCV(Cs=[0.01, 1, 100], scoring="neg_log_loss", standardize=True).fit(X, y).C_)
    [1.]
    """

    _: KW_ONLY
    Cs: Any = DEFAULT_CS
    alphas: Any = None
    l1_ratios: Any = None
    penalty: str = "auto"
    scoring: Any = None
    refit: bool = True
    use_legacy_attributes: bool = True

    def _scoring(self) -> Any:
        return None if is_unset(self.scoring) else self.scoring

    def _fitted_penalty(self, task: Task, features: Features | None) -> Penalty:
        check_is_fitted(self, "C_")
        l1_ratio = np.ravel(self.l1_ratio_)[0]
        share = l1_share(self.penalty, None) if l1_ratio is None else l1_ratio
        return self._penalty(strength(np.ravel(self.C_)[0], task), share, features)

    @documented(FIT)
    def fit(self, X: Any, y: ArrayLike, sample_weight: Any = None, *, offset: Any = None, **params: Any) -> Self:
        """Keep the fit on all rows at the penalty of highest held-out score."""
        X, (y, sample_weight, offset) = fetched(X, y=y, sample_weight=sample_weight, offset=offset)
        X, tasks, options = self._begin(X, y, sample_weight, offset)
        y, sample_weight = kept_rows_of(tasks[0].kept, y, sample_weight)
        if len(tasks) > 1 and not self.use_legacy_attributes:
            raise ValueError("one class against the rest has a C for each class, so it needs use_legacy_attributes")
        if not check.flag("refit", self.refit) and is_loo(self.cv):
            raise ValueError('refit=False takes the mean of the folds\' fits, and cv="loo" makes none')
        labels = self.classes_[encode(np.asarray(y).ravel())[1]]
        cv = min(5, np.unique(labels, return_counts=True)[1].max()) if self.cv is None else self.cv
        for_splitter, for_scorer = self._route(as_sample_weight(sample_weight, len(labels)), params)
        self.Cs_ = as_grid(self.Cs, self.alphas)
        ratios = np.atleast_1d(l1_share(self.penalty, self.l1_ratios, "l1_ratios"))
        alphas = np.array([strength(C, tasks[0]) for C in self.Cs_])
        folds = None
        searches = []
        for task in tasks:
            problems = self._problems(X, task, ratios)
            folds = folds or split(problems[0], cv, labels, task.sample_weight, **for_splitter)
            scorer = Scorer(problems[0], self._scoring() or "accuracy", task.y if tasks[1:] else labels, for_scorer)
            plan = Plan(
                folds, scorer, options, self.n_jobs, bool(self.verbose) or None, summed=True, keep_coefs=True,
                weights=task.sample_weight if task.lacks_class else None,
            )  # fmt: skip
            searches.append((plan, [(problem, alphas) for problem in problems]))
        found = run_pooled(searches, self.patience)
        self.Cs_ = self.Cs_[np.sort(falling(alphas)[: len(found[0][0].path)])]
        choices = [
            self._choose([problem for problem, _ in paths], outcomes, ratios, plan)
            for (plan, paths), outcomes in zip(searches, found, strict=True)
        ]
        self._store([choice.result for choice in choices])
        self._report(choices, ratios)
        warn_of(shortfall([outcome for outcomes in found for outcome in outcomes], options))
        if message := next((choice.advice for choice in choices if choice.advice), None):
            advise(message)
        return self

    def _choose(self, problems: list[Problem], outcomes: list[Outcome], ratios: Floats, plan: Plan) -> Choice:
        scores = np.stack([outcome.scores for outcome in outcomes], axis=2)
        passes = np.stack([[path.n_passes for path in outcome.fold_paths] for outcome in outcomes], axis=2)
        coefs = self._table(outcomes)
        i, j = np.unravel_index(scores.sum(axis=0).argmax(), scores.shape[1:])
        cv_result = CVResult(outcomes[j].scores, plan.scorer.name, outcomes[j].path)
        if self.rule == "one_se":
            i = np.intp(cv_result.one_se_index)
        result, C, ratio = cv_result.path[int(i)], self.Cs_[i], ratios[j]
        advice = beyond_the_grid(problems[j], cv_result, self.Cs_)
        if not self.refit:  # the mean of each fold's own best, which solves no problem and so has no certificate
            if self.rule == "best":  # one fold has no standard error
                i, j = np.unravel_index(scores.reshape(len(scores), -1).argmax(axis=1), scores.shape[1:])
            mean = mean_fit(coefs[np.arange(len(scores)), i, j])
            result = Result(mean[:, :-1], np.squeeze(mean[:, -1]), np.nan, np.inf, result.status, result.n_passes)
            C, ratio = self.Cs_[i], ratios[j].mean()
        coefs = coefs if self.fit_intercept else coefs[..., :-1]
        return Choice(
            result, float(np.mean(C)), float(np.mean(1 / C)), float(ratio), cv_result, scores, passes, coefs, advice
        )

    def _table(self, outcomes: list[Outcome]) -> Floats:
        d, n_outputs = outcomes[0].path.coef_shape[-1], outcomes[0].path.intercepts[0].size
        table = np.empty((len(outcomes[0].fold_paths), len(self.Cs_), len(outcomes), n_outputs, d + 1))
        for j, outcome in enumerate(outcomes):
            for fold, path in enumerate(outcome.fold_paths):
                for row, result in zip(table[fold, :, j], path, strict=True):
                    row[:, :d], row[:, d] = result.coef, result.intercept
        return table

    def _report(self, choices: list[Choice], ratios: Floats) -> None:
        """Scikit-learn's attributes, in its newer layout or in the older one that has an entry per class."""
        first, no_ratios = choices[0], is_unset(self.l1_ratios) or self.penalty in ("l1", "l2")
        self.cv_result_ = first.cv_result if len(choices) == 1 else [choice.cv_result for choice in choices]
        self.alphas_ = 1 / self.Cs_
        self.l1_ratios_ = np.array([None]) if no_ratios else ratios
        if not self.use_legacy_attributes:
            self.C_: Any = first.C
            self.alpha_: Any = first.alpha
            self.l1_ratio_: Any = first.l1_ratio
            self.scores_: Any = first.scores.swapaxes(1, 2)
            self.coefs_paths_: Any = first.coefs.swapaxes(1, 2)
            self.n_iter_ = self._iterations(first.passes).swapaxes(1, 2)
            return
        ratio = 0 if no_ratios else slice(None)
        each = [(choice, k) for choice in choices for k in range(choice.coefs.shape[3])]
        by_class = dict(zip(self.classes_[-len(each) :], each, strict=True))
        self.C_ = np.array([choice.C for choice, _ in each])
        self.alpha_ = np.array([choice.alpha for choice, _ in each])
        self.l1_ratio_ = np.array([None if no_ratios else choice.l1_ratio for choice, _ in each])
        self.scores_ = {label: choice.scores[:, :, ratio] for label, (choice, _) in by_class.items()}
        self.coefs_paths_ = {label: choice.coefs[:, :, ratio, k] for label, (choice, k) in by_class.items()}
        self.n_iter_ = self._iterations([choice.passes[:, :, ratio] for choice in choices])

    @documented(LogisticClassifier.score)
    def score(self, X: Any, y: ArrayLike, sample_weight: Any = None, offset: Any = None, **params: Any) -> float:
        """Compute the score that `scoring` names.

        Parameters
        ----------
        **params
            For the scorer.
        """
        if self._scoring() is None:
            return super().score(X, y, sample_weight, offset, **params)
        self._check_offset(offset)
        X, (y, sample_weight, offset) = fetched(X, y=y, sample_weight=sample_weight, offset=offset)
        params |= {} if sample_weight is None else {"sample_weight": sample_weight}
        if get_config()["enable_metadata_routing"]:
            params = process_routing(self, "score", **params).scorer.score
        model = LogisticClassifier()
        model.__dict__.update(vars(self), _offset=offset)
        return with_labels(get_scorer(self._scoring()), self.classes_)(model, X, y, **params)


def mean_fit(fits: Floats) -> Floats:
    """The mean over folds, each output's over those that could fit it, if any could. Intercepts come last."""
    fitted = np.abs(fits[..., -1:]) < -ABSENT
    return fits.mean(axis=0, where=fitted | ~fitted.any(axis=0))


def as_grid(Cs: Any, alphas: Any) -> Floats:
    Cs = DEFAULT_CS if isinstance(Cs, str) and is_unset(Cs) else Cs
    if alphas is not None:
        if not np.array_equal(Cs, DEFAULT_CS):
            raise ValueError("alphas are 1 / Cs, so give only one of them")
        with np.errstate(divide="ignore"):
            Cs = alphas if isinstance(alphas, int | np.integer) else 1 / as_alphas(alphas)
    if isinstance(Cs, int | np.integer):
        check.room("this number of Cs", 1e3 * check.integer("Cs", Cs, 1))
        return np.logspace(-4, 4, Cs)
    values = check.numeric("Cs", Cs).astype(float)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"Cs must be a count or a vector of values, but its shape is {values.shape}")
    check.require("Cs", values > 0, "each C must be above 0", values)
    return values
