"""The Cox model."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data.features import Features
from .._data.formula.source import Source
from .._data.frames import encode
from .._data.partitions import fetched
from .._data.preparation import complete_rows, kept_rows_of
from .._inference import hazards
from .._model.product import multiplier
from .._util import validation as check
from .._util.docs import documented
from .._util.types import Floats, Indices
from ..losses import Cox
from ..problem import normalised
from .base import Task, parameters
from .general import TUNED, Given, Regressor, Tuned
from .glossary import CHOSEN, FIT, SEARCH
from .inputs import as_sample_weight
from .targets import Regression

__all__ = ["CoxRegressor", "CoxRegressorCV"]

SURVIVAL = """Its methods.

Parameters
----------
y : array of shape (n, 2) or (n, 3)
    The columns (time, event) or (start, stop, event), or scikit-survival's record array.
strata : array of shape (n,)
    One label per row. Each stratum has its own baseline hazard.
times : array
    None is `unique_times_`.
"""


@parameters
class Survival(Regression):
    penalty: Any = None
    _: KW_ONLY
    ties: str = "efron"
    fit_intercept: ClassVar[bool] = False  # type: ignore[misc]

    _keeps_lazy = False
    _has_baseline = True

    def _tasks(self, y: Any, sample_weight: Any, offset: Any) -> list[Task]:
        y = np.atleast_1d((loss := Cox(self.ties)).observe(y))
        return [Task(y, loss, as_sample_weight(sample_weight, len(y)), offset)]

    def _fit_strata(self, X: Any, y: Any, sample_weight: Any, offset: Any, strata: Any, *params: Any) -> Self:
        X, vectors = fetched(X, y=y, sample_weight=sample_weight, offset=offset, strata=strata)
        y, sample_weight, offset, strata = vectors
        encoded, (task,), options = self._begin(X, y, sample_weight, offset)
        task = task.with_strata(strata)
        return self._fit(encoded, [task], options, *params)._estimate_baseline(encoded.X, task)

    def _bound(self, z: Floats, task: Task) -> Cox:
        """The loss on the rows of some risk scores."""
        loss = task.loss
        if len(z) != len(task.y):
            raise ValueError(f"y must have one row per row of X ({len(z)}), but its shape is {task.y.shape}")
        if task.strata is not None:
            labels = check.labels("strata", task.strata, "row", len(z))
            loss = loss.stratified(np.unique(labels, return_inverse=True)[1])
        return loss.bind(task.y, normalised(task.sample_weight))

    def _estimate_baseline(self, X: Any, task: Task) -> Self:
        """Breslow's estimate, or Efron's form of it. It is held in logarithms, since scores may be far from zero."""
        z = np.asarray(multiplier(X, self._features)(self.coef_[None]))[:, 0]
        z = z if task.offset is None else z + np.ravel(task.offset)
        cox = self._bound(z, task)
        self.strata_ = None if task.strata is None else np.unique(np.asarray(task.strata))
        logs, times, strata = cox.log_hazards(z[None]), cox.times[1, cox.leaders], np.asarray(cox.strata)[cox.leaders]
        edges = strata.searchsorted(np.arange(1, 1 if self.strata_ is None else len(self.strata_)))
        self.unique_times_ = np.unique(times)
        self._baselines = [
            (own, np.append(-np.inf, np.logaddexp.accumulate(steps)))
            for own, steps in zip(np.split(times, edges), np.split(logs, edges), strict=True)
        ]
        return self

    def _strata(self, X: Any, strata: Any) -> Any:
        """Return the caller's labels, or else those of the formula."""
        return self._features.strata(X) if strata is None and self._features else strata

    def _codes(self, strata: Any, n: int) -> Indices:
        if (strata is None) != (self.strata_ is None):
            raise ValueError(f"strata must be given if and only if the fit had them, and it had {self.strata_}")
        if self.strata_ is None:
            return np.zeros(n, np.intp)
        labels = check.labels("strata", strata, "row", n)
        known = {label: k for k, label in enumerate(self.strata_.tolist())}
        codes = np.array([known.get(label, -1) for label in labels.tolist()], np.intp)
        check.require("strata", codes >= 0, "the fit saw no such stratum", labels)
        return codes

    @documented(Regression.predict)
    def predict(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """Give the risk score of each row: the logarithm of its hazard over the baseline's."""
        return self._scores(X, offset)

    @documented(SURVIVAL, predict)
    def predict_cumulative_hazard_function(
        self, X: Any, times: ArrayLike | None = None, *, strata: Any = None, offset: ArrayLike | None = None
    ) -> Floats:
        """Give the cumulative hazard of each row at some times.

        Returns
        -------
        array of shape (n, times)
            It is level beyond the last event.
        """
        scores = self.predict(X, offset)  # while these last, strata from a shuffled Dask frame get their order
        _, (strata,) = fetched(X, strata=strata)
        z = np.asarray(scores)
        times = self.unique_times_ if times is None else check.finite("times", times).ravel()
        used, codes = np.unique(self._codes(self._strata(X, strata), len(z)), return_inverse=True)
        logs = np.array([steps[own.searchsorted(times, "right")] for own, steps in (self._baselines[k] for k in used)])
        with np.errstate(over="ignore"):
            return np.exp(logs[codes] + z[:, None])

    @documented(predict_cumulative_hazard_function)
    def predict_survival_function(
        self, X: Any, times: ArrayLike | None = None, *, strata: Any = None, offset: ArrayLike | None = None
    ) -> Floats:
        """Give the chance of no event up to and at some times."""
        return np.exp(-self.predict_cumulative_hazard_function(X, times, strata=strata, offset=offset))

    @documented(SURVIVAL, Regression.score)
    def score(
        self, X: Any, y: ArrayLike, sample_weight: Any = None, offset: ArrayLike | None = None, strata: Any = None
    ) -> float:
        """Compute Harrell's concordance, over the pairs within each stratum."""
        X, vectors = fetched(X, y=y, sample_weight=sample_weight, offset=offset, strata=strata)
        y, sample_weight, offset, strata = vectors
        z = np.asarray(self.predict(X, offset))
        cox = self._bound(z, self._tasks(y, sample_weight, offset)[0]._replace(strata=self._strata(X, strata)))
        return cox.pairs(cox.shares)(z)

    def _on_rows(self, X: Any, y: Any, sample_weight: Any, offset: Any, strata: Any) -> tuple[Any, Task, Floats]:
        """Return the rows that `missing` keeps, as X, a task and their risk scores."""
        check_is_fitted(self, "coef_")
        X, vectors = fetched(X, y=y, sample_weight=sample_weight, offset=offset, strata=strata)
        if self.missing == "drop":
            numbers = dict(zip(("y", "sample_weight", "offset"), vectors, strict=False))
            if self.formula is None:
                kept = complete_rows(encode(X, self.categorical, may_miss=True), numbers)
            else:
                _, kept = Source.read(self.formula, X, self.categorical, None, "drop", **numbers)
            X, *vectors = kept_rows_of(kept, X, *vectors)
        y, sample_weight, offset, strata = vectors
        z = np.asarray(self.predict(X, offset))
        strata = self._strata(X, strata)
        self._codes(strata, len(z))  # checks them
        return X, self._tasks(y, sample_weight, offset)[0]._replace(strata=strata), z

    def _columns(self, X: Any, places: Indices, n: int) -> Floats:
        """Return, as rows, the columns that some coefficients multiply."""
        check.room("these columns", 24.0 * len(places) * (n + len(self.coef_)))
        units = np.zeros((len(places), len(self.coef_)))
        units[np.arange(len(places)), places] = 1
        return np.ascontiguousarray(np.asarray(multiplier(X, self._features)(units)).T)

    @documented(SURVIVAL, Regression.score)
    def residuals(
        self,
        X: Any,
        y: ArrayLike,
        kind: str = "martingale",
        *,
        sample_weight: Any = None,
        offset: ArrayLike | None = None,
        strata: Any = None,
    ) -> Floats:
        """Give the residuals of the training rows, as R's `coxph` does.

        Parameters
        ----------
        kind : {"martingale", "deviance", "schoenfeld"}
            The first is a row's events less those expected of it, and the second makes that nearly symmetric. The
            third is an event's columns less their means over those at risk.

        Returns
        -------
        array of shape (n,) or (events, coefficients)
            Schoenfeld residuals come in the order of stratum and then time.
        """
        check.choice("kind", kind, ("martingale", "deviance", "schoenfeld"))
        X, task, z = self._on_rows(X, y, sample_weight, offset, strata)
        cox = self._bound(z, task)
        if kind == "schoenfeld":
            return hazards.schoenfeld_residuals(cox, z, self._columns(X, np.arange(len(self.coef_)), len(z)))
        return hazards.martingale_residuals(cox, z) if kind == "martingale" else hazards.deviance_residuals(cox, z)

    @documented(SURVIVAL, Regression.score)
    def test_proportional_hazards(
        self, X: Any, y: ArrayLike, *, sample_weight: Any = None, offset: ArrayLike | None = None, strata: Any = None
    ) -> hazards.HazardsTest:
        """Test on the training rows whether the coefficients are constant over time, as R's `cox.zph` does.

        Only those that are not zero are tested, and the levels of a factor are tested together.

        Returns
        -------
        table
            It has `names`, `statistics`, `df` and `p_values`, and `to_frame`. The last row tests all together.
        """
        X, task, z = self._on_rows(X, y, sample_weight, offset, strata)
        used = np.flatnonzero(self.coef_)
        if not len(used):
            raise ValueError("every coefficient of this fit is 0, so there is nothing to test")
        features = self._features or Features.unnamed(len(self.coef_))
        sources = features.sources[used]
        terms = {features.columns[j]: np.flatnonzero(sources == j) for j in np.unique(sources).tolist()}
        columns = self._columns(X, used, len(z))
        return hazards.proportional_hazards(self._bound(z, task), z, task.total_weight, columns, terms)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags


@documented(Regressor)
@parameters
class CoxRegressor(Survival, Given):
    """Cox's model of proportional hazards, with any penalty.

    It minimises::

        -(log partial likelihood of Xw) / n + alpha * penalty(w)

    There is no intercept.

    Parameters
    ----------
    ties : {"efron", "breslow"}
        How events at the same time count.

    Attributes
    ----------
    unique_times_ : array
        The distinct times of events.
    strata_ : array or None
        The labels of the strata, sorted.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 10))
    >>> y = np.column_stack([rng.exponential(np.exp(-X[:, 0])), rng.random(200) < 0.8])
    >>> model = bc.CoxRegressor(bc.Penalty(l1=0.2)).fit(X, y)
    >>> print(model.coef_.nonzero()[0], model.predict_survival_function(X, times=[0.5, 1]).shape)
    [0] (200, 2)
    """

    @documented(SURVIVAL, FIT)
    def fit(self, X: Any, y: ArrayLike, sample_weight: Any = None, *, offset: Any = None, strata: Any = None) -> Self:
        """Fit the model, and its baseline hazard."""
        return self._fit_strata(X, y, sample_weight, offset, strata)


@documented(TUNED, SEARCH, CHOSEN, CoxRegressor)
@parameters
class CoxRegressorCV(Survival, Tuned):
    """`CoxRegressor` with alpha chosen by cross-validation.

    Parameters
    ----------
    scoring : {"partial_likelihood", "concordance"} or callable
        None is the first.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 10))
    >>> y = np.column_stack([rng.exponential(np.exp(-X[:, 0])), rng.random(200) < 0.8])
    >>> print(round(bc.CoxRegressorCV(alphas=20).fit(X, y).score(X, y), 2))
    0.7
    """

    def _scoring(self) -> Any:
        return None if isinstance(self.scoring, str) else self.scoring

    @documented(SURVIVAL, FIT)
    def fit(
        self, X: Any, y: ArrayLike, sample_weight: Any = None, *, offset: Any = None, strata: Any = None, **params: Any
    ) -> Self:
        """Keep the fit on all rows at the alpha of highest held-out score."""
        return self._fit_strata(X, y, sample_weight, offset, strata, params)
