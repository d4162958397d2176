"""Linear models that only predict. Estimators add `fit` to them, and cross-validation hands them to scorers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, d2_tweedie_score, r2_score
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .._data.features import Features, added
from .._data.frames import Encoded, column_names, is_frame
from .._data.lazy import by_rows, looked_up
from .._data.matrix import Matrix, is_lazy
from .._data.partitions import fetched, is_lazy_frame
from .._util import validation as check
from .._util.docs import documented
from .._util.types import Array, Floats
from .product import multiplier

# The intercept of a class that a fit never saw. It stands for -inf, which scikit-learn's metrics and ensembles refuse.
ABSENT = -1e30

ROWS = """What methods that predict share.

Parameters
----------
X : matrix or data frame
    With the columns that `fit` saw. Levels match by value, and one that is unseen counts as none.
offset : array
    Added to each row's score.
y : array
    The true targets or labels.
sample_weight : array of shape (n,)
    The weight of each row.

Returns
-------
float
    Higher is better.
"""


@contextmanager
def familiar_errors(X: Any) -> Iterator[None]:
    """Where scikit-learn refuses X too, add its words, which scripts match on. Good input pays nothing."""
    try:
        yield
    except ValueError as ours:
        X = X.X if isinstance(X, Encoded) else X
        if not (is_lazy(X) or sp.issparse(X) or hasattr(X, "columns") or isinstance(X, Matrix)):
            try:
                check_array(X, ensure_all_finite=False)
            except (TypeError, ValueError) as theirs:
                raise type(theirs)(f"{ours}. {theirs}") from None
        raise


class LinearModel(BaseEstimator):
    coef_: Any
    intercept_: Any
    _features: Features | None = None
    _offset: Floats | None = None  # a scorer cannot pass one to `predict`, so its model holds it
    _scored = False  # X was too large to hand to a scorer, which got the scores of its rows in its place

    def _dense_coef(self) -> Any:
        """Return `coef_` as an array, even after `sparsify`."""
        return self.coef_.toarray() if sp.issparse(self.coef_) else self.coef_

    def _check_columns(self, X: Any) -> None:
        """Names are compared here too, because older releases of scikit-learn cannot read those of polars."""
        names, fitted = column_names(X), tuple(getattr(self, "feature_names_in_", ()))
        if names != fitted and not (isinstance(X, Matrix) or is_lazy_frame(X)):
            validate_data(self, X, reset=False, skip_check_array=True)
            if names and fitted:
                raise ValueError("X must have the columns that fit saw, feature_names_in_, in the same order")

    def _scores(self, X: Any, offset: ArrayLike | None) -> Any:
        """X @ coef_.T + intercept_ + offset."""
        if self._scored:
            return X
        if not hasattr(self, "coef_"):
            check_is_fitted(self, "coef_")
        has_formula = bool(self._features and self._features.formula)  # which finds its own columns
        if (named := is_frame(X)) and not has_formula:
            self._check_columns(X)
        with familiar_errors(X):
            multiply = multiplier(X, self._features)
        if not (named or has_formula):
            self._check_columns(X)
        coef = self._dense_coef()
        scores = multiply(np.atleast_2d(coef))
        scores = (scores if coef.ndim == 2 else scores[:, 0]) + self.intercept_
        offset = self._offset if offset is None else offset
        if offset is not None:
            _, (offset,) = fetched(X, offset=offset)
        offset = added(self._features.offset(X) if self._features else None, offset)
        if offset is None:
            return scores
        shifts = check.by_output(check.finite("offset", offset), scores.shape[0], len(np.atleast_2d(coef)))
        return scores + shifts.T.reshape(scores.shape)


class Regressor(RegressorMixin, LinearModel):
    @documented(ROWS)
    def predict(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """Give the expected response of each row.

        Returns
        -------
        array of shape (n,) or (n, outputs)
            It is a Dask array if X is.
        """
        return self._scores(X, offset)

    @documented(ROWS)
    def score(self, X: Any, y: ArrayLike, sample_weight: Any = None, offset: ArrayLike | None = None) -> float:
        """Compute R^2, the share of the variance that is explained."""
        X, (y, sample_weight, offset) = fetched(X, y=y, sample_weight=sample_weight, offset=offset)
        return r2_score(y, self.predict(X, offset), sample_weight=sample_weight)


class CountRegressor(Regressor):
    power: float = 1  # of the mean, in the variance. At 0 the link is the identity

    @documented(Regressor.predict)
    def predict(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """Give the expected response of each row."""
        scores = self._scores(X, offset)
        return np.exp(scores) if self.power else scores

    @documented(ROWS)
    def score(self, X: Any, y: ArrayLike, sample_weight: Any = None, offset: ArrayLike | None = None) -> float:
        """Compute D^2, the share of the deviance that is explained."""
        X, (y, sample_weight, offset) = fetched(X, y=y, sample_weight=sample_weight, offset=offset)
        return d2_tweedie_score(y, self.predict(X, offset), sample_weight=sample_weight, power=self.power)


class ProportionRegressor(Regressor):
    def predict(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """The expected proportion of each row, or one for each class."""
        scores = self._scores(X, offset)
        return expit(scores) if scores.ndim == 1 else softmax(scores, axis=1)


class Classifier(ClassifierMixin, LinearModel):
    classes_: Array

    @documented(ROWS)
    def decision_function(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """Give the score of each row and class.

        Returns
        -------
        array of shape (n, classes) or (n,)
            With two classes, the score of the second alone.
        """
        scores = self._scores(X, offset)
        return scores[:, 0] if scores.shape[1:] == (1,) else scores

    @documented(ROWS)
    def predict(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """Give the class of highest score.

        Returns
        -------
        array of shape (n,)
            Labels from `classes_`.
        """
        scores = self.decision_function(X, offset)
        best = (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)
        return looked_up(self.classes_, best)

    @documented(ROWS)
    def score(self, X: Any, y: ArrayLike, sample_weight: Any = None, offset: ArrayLike | None = None) -> float:
        """Compute the share of rows whose class is predicted."""
        X, (y, sample_weight, offset) = fetched(X, y=y, sample_weight=sample_weight, offset=offset)
        return accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight)


def log_shares(logs: Any) -> Any:
    """Shift each row of logarithms so that their exponentials sum to 1."""
    logs = logs - logs.max(axis=1, keepdims=True)
    return logs - np.log(np.exp(logs).sum(axis=1, keepdims=True))


class LogisticClassifier(Classifier):
    _one_vs_rest = False

    @documented(ROWS)
    def predict_log_proba(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """Give the logarithm of `predict_proba`, which is finite at any score.

        Returns
        -------
        array of shape (n, classes)
            In the order of `classes_`.
        """
        scores = self.decision_function(X, offset)
        if scores.ndim == 1:
            return log_expit(np.stack([-scores, scores], axis=1))
        return by_rows(log_shares, log_expit(scores) if self._one_vs_rest else scores)

    @documented(predict_log_proba)
    def predict_proba(self, X: Any, offset: ArrayLike | None = None) -> Any:
        """Give the probability of each class."""
        return np.exp(self.predict_log_proba(X, offset))
