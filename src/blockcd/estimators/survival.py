"""The Cox model."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from .. import _validation as check
from .._product import multiplier
from .._types import Floats, Indices
from ..losses import Cox
from ..problem import normalised
from .base import Task, parameters
from .general import Given, Tuned
from .inputs import as_sample_weight
from .targets import Regression

__all__ = ["CoxRegressor", "CoxRegressorCV"]


@parameters
class Survival(Regression):
    penalty: Any = None
    _: KW_ONLY
    ties: str = "efron"
    fit_intercept: ClassVar[bool] = False  # type: ignore[misc]

    _keeps_lazy = False

    def _tasks(self, y: Any, sample_weight: Any, offset: Any) -> list[Task]:
        y = np.atleast_1d((loss := Cox(self.ties)).observe(y))
        return [Task(y, loss, as_sample_weight(sample_weight, len(y)), offset)]

    def _fit_strata(self, X: Any, y: Any, sample_weight: Any, offset: Any, strata: Any, *params: Any) -> Self:
        encoded, (task,), options = self._begin(X, y, sample_weight, offset)
        task = task._replace(strata=strata)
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

    def predict(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """The risk score of each row: the logarithm of its hazard over the baseline's."""
        return self._scores(X, offset)

    def predict_cumulative_hazard_function(
        self, X: Any, times: ArrayLike | None = None, *, strata: Any = None, offset: ArrayLike | None = None
    ) -> Floats:
        """An array of rows by times, which by default are `unique_times_`. It is level beyond the last event."""
        z = np.asarray(self.predict(X, offset))
        times = self.unique_times_ if times is None else check.finite("times", times).ravel()
        used, codes = np.unique(self._codes(strata, len(z)), return_inverse=True)
        logs = np.array([steps[own.searchsorted(times, "right")] for own, steps in (self._baselines[k] for k in used)])
        with np.errstate(over="ignore"):
            return np.exp(logs[codes] + z[:, None])

    def predict_survival_function(
        self, X: Any, times: ArrayLike | None = None, *, strata: Any = None, offset: ArrayLike | None = None
    ) -> Floats:
        """The chance of no event up to and at each time, as an array of rows by times."""
        return np.exp(-self.predict_cumulative_hazard_function(X, times, strata=strata, offset=offset))

    def score(
        self, X: Any, y: ArrayLike, sample_weight: Any = None, offset: ArrayLike | None = None, strata: Any = None
    ) -> float:
        """Harrell's concordance, over the pairs within each stratum."""
        z = np.asarray(self.predict(X, offset))
        cox = self._bound(z, self._tasks(y, sample_weight, offset)[0]._replace(strata=strata))
        return cox.pairs(cox.shares)(z)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags


@parameters
class CoxRegressor(Survival, Given):
    """Minimise the loss `Cox(ties)`, plus alpha times a `Penalty`. By default there is none."""

    def fit(self, X: Any, y: ArrayLike, sample_weight: Any = None, *, offset: Any = None, strata: Any = None) -> Self:
        """y has the columns (time, event) or (start, stop, event), or is scikit-survival's record array."""
        return self._fit_strata(X, y, sample_weight, offset, strata)


@parameters
class CoxRegressorCV(Survival, Tuned):
    """`CoxRegressor` with alpha chosen by cross-validation. The default penalty is the lasso.

    `scoring` is "partial_likelihood" by default, and may be "concordance".
    """

    def _scoring(self) -> Any:
        return None if isinstance(self.scoring, str) else self.scoring

    def fit(
        self, X: Any, y: ArrayLike, sample_weight: Any = None, *, offset: Any = None, strata: Any = None, **params: Any
    ) -> Self:
        """As for `CoxRegressor`. `params` are for the splitter, such as `groups`, one label per row."""
        return self._fit_strata(X, y, sample_weight, offset, strata, params)
