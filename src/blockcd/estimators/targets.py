"""What regressors share: how they read one target or several, and store the fit."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.utils import Tags, metadata_routing
from sklearn.utils.validation import column_or_1d

from .._data import lazy
from .._data.features import Features
from .._model.predict import Regressor
from .._util import validation as check
from .._util.docs import documented
from ..penalty import Penalty
from ..result import Result
from .base import Estimator, FixedPenalty, Task, parameters
from .glossary import FIT
from .inputs import as_sample_weight, ratio
from .twins import Twinned


class Regression(Regressor, Estimator):
    """One target."""

    def _loss(self) -> Any:
        return "squared"

    def _targets(self, y: np.ndarray) -> np.ndarray:
        return y if y.ndim == 1 else column_or_1d(y, warn=True)

    def _tasks(self, y: Any, sample_weight: Any, offset: Any) -> list[Task]:
        y = self._targets(lazy.finite("y", y))
        if not len(y):
            raise ValueError("y must have at least one row")
        return [Task(y, self._loss(), as_sample_weight(sample_weight, len(y)), offset)]

    def _store(self, results: Sequence[Result]) -> None:
        self._certify(results)
        self.coef_, self.intercept_ = results[0].coef, np.asarray(results[0].intercept)[()]
        self.n_iter_: Any = int(self._iterations(results[0].n_passes))

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a CSR matrix."""
        return sp.csr_matrix(self.coef_)


class NamedPenalty:
    """`SelectFromModel` keeps every non-zero coefficient only if it knows the class, or finds a `penalty` of "l1".

    Attributes
    ----------
    penalty : str
        "l1", "l2" or "elasticnet", as `l1_ratio` has it. `SelectFromModel` reads it.
    """

    l1_ratio: Any

    @property
    def penalty(self) -> str:
        return {0: "l2", 1: "l1"}.get(self.l1_ratio, "elasticnet")


class EachTarget(Regression):
    """Fits the columns of y one at a time, so that each gets its own certificate."""

    def _tasks(self, y: Any, sample_weight: Any, offset: Any) -> list[Task]:
        y = lazy.finite("y", y)
        self._y_is_matrix = y.ndim == 2 and y.size > 0
        if not self._y_is_matrix:
            return super()._tasks(y, sample_weight, offset)
        weights = as_sample_weight(sample_weight, len(y))
        offsets = [None] * y.shape[1] if offset is None else check.by_output(check.finite("offset", offset), *y.shape)
        return [Task(column, self._loss(), weights, shift) for column, shift in zip(y.T, offsets, strict=True)]

    def _store(self, results: Sequence[Result]) -> None:
        super()._store(results)
        if self._y_is_matrix:
            self.intercept_ = np.array([one.intercept for one in results])
        if len(results) > 1:
            self.coef_ = np.array([one.coef for one in results])
            self.n_iter_ = self._iterations([one.n_passes for one in results]).tolist()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


@parameters
class CoordinateDescent(Twinned, Estimator):
    """Switches of scikit-learn's coordinate descent that change no optimum, and so do nothing here."""

    _: KW_ONLY
    copy_X: bool = True
    selection: str = "cyclic"

    _choices: ClassVar = {"selection": ("cyclic", "random")}


@parameters
class Net(EachTarget, CoordinateDescent, FixedPenalty):
    alpha: float = 1.0
    _: KW_ONLY
    positive: bool = False
    precompute: Any = False

    __metadata_request__fit: ClassVar = {"check_input": metadata_routing.UNUSED}

    @documented(FIT)
    def fit(
        self, X: Any, y: ArrayLike, sample_weight: Any = None, check_input: bool = True, *, offset: Any = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        check_input : bool
            Accepted as in scikit-learn. Input is always checked.
        """
        return super().fit(X, y, sample_weight, offset=offset)


@parameters
class Tasks(Regression, CoordinateDescent):
    """Several targets that choose the same columns."""

    def _targets(self, y: np.ndarray) -> np.ndarray:
        if y.ndim != 2:
            raise ValueError(f"y must have one column per task, but its shape is {y.shape}: use ElasticNet or Lasso")
        return y

    def _penalty(self, alpha: float, l1_ratio: float, features: Features | None) -> Penalty:
        share, columns = ratio("l1_ratio", l1_ratio), self._by_column(features)
        each = np.arange(len(features.names)) if features and features.levels else None  # level by level, as in `Lasso`
        return Penalty(0, alpha * (1 - share), alpha * share, groups=each, group_weights=columns["weights"], **columns)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags


@parameters
class MultiTask(Tasks, FixedPenalty):
    alpha: float = 1.0
