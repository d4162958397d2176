"""Sparse additive models: a group lasso on the spline basis of each feature."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._data.features import Features
from .._data.frames import Encoded, encode_like, is_frame
from .._data.matrix import Matrix, as_matrix, is_lazy
from .._data.matrix.budget import Budget
from .._data.matrix.stacked import Stacked
from .._data.partitions import fetched, is_on_dask
from .._model.predict import LinearModel, familiar_errors
from .._util import validation as check
from .._util.docs import documented
from .._util.types import Floats
from ..additive import SplineBasis
from ..penalty import Penalty
from ..problem import Problem
from ..result import Result
from .base import FixedPenalty, Task, parameters
from .classification import Logistic
from .glossary import CLASSIFIER, ESTIMATOR, REGRESSOR
from .targets import Regression

__all__ = ["SparseAdditiveClassifier", "SparseAdditiveRegressor"]

ADDITIVE = """Both.

Parameters
----------
df : int
    Functions per feature; 1 is a straight line.
extrapolation : {"constant", "linear"}
    How they continue beyond the training range.
penalty_weights : array of shape (d,) or dict
    A factor on the penalty of each feature, or of some by name: 0 frees it, and inf excludes it.
memory : float
    Bytes that the fit may spend. A basis beyond them is evaluated a tile at a time.

Attributes
----------
basis_ : SplineBasis
    The functions that `coef_` multiplies.
selected_features_ : array of int
    Each j whose f_j is not zero.
"""


@parameters
class Additive(FixedPenalty):
    alpha: float = 0.01
    _: KW_ONLY
    df: int = 5
    extrapolation: str = "constant"
    tol: float = 1e-10  # correlated components settle long after the objective does

    # Not parameters here: centred components need an intercept, and a basis has no units to scale or bound.
    fit_intercept: bool = field(default=True, init=False)
    standardize: bool = field(default=False, init=False)
    reference: Any = field(default=None, init=False)
    lower: Any = field(default=None, init=False)
    upper: Any = field(default=None, init=False)

    _keeps_lazy = False

    def _strengths(self, tasks: list[Task]) -> tuple[Sequence[float], float]:
        return [check.number("alpha", self.alpha)], 0.0

    def _penalty(self, alpha: float, l1_ratio: float, features: Features | None) -> Penalty:
        """By feature. `_problem` spreads it over the basis."""
        return Penalty(group=alpha, group_weights=self._by_column(features and Features(features.columns))["weights"])

    def _problem(self, X: Encoded, task: Task, penalty: Penalty) -> Problem:
        with familiar_errors(X):
            self.basis_ = SplineBasis(
                X, self.df, extrapolation=self.extrapolation, sample_weight=task.sample_weight, memory=self.memory
            )
        weights, sizes = penalty.group_weights, np.bincount(self.basis_.groups)
        if weights is not None:
            if weights.shape not in ((), sizes.shape):
                raise ValueError(f"penalty_weights must have one value per column ({len(sizes)}), not {len(weights)}")
            weights = weights * np.sqrt(sizes)
        matrix, self._shift = self._expand(X)
        return super()._problem(
            Encoded(matrix), task, replace(penalty, groups=self.basis_.groups, group_weights=weights)
        )

    def _fitted_penalty(self, task: Task, features: Features | None) -> Penalty:
        raise ValueError("infer has no errors for an additive model: its group penalty shrinks every component")

    def _table_of(self, coef: Floats) -> dict[str, Any]:
        """The length of a numeric feature's coefficients is the standard deviation of its component."""
        names = (self._features or Features.unnamed(self.n_features_in_)).columns
        lengths = np.sqrt(np.bincount(self.basis_.groups, np.square(np.atleast_2d(coef)).sum(axis=0)))
        selected = self.selected_features_
        return {"feature": np.array(names, str)[selected], "length": lengths[selected]}

    @property
    def coef_names_(self) -> Any:
        raise AttributeError("the coefficients are those of basis_, and have no names: see component")

    def _expand(self, X: Encoded) -> tuple[Any, Floats]:
        """A matrix stored as X is, and the row to add to it to get the basis.

        A dense basis that is beyond the budget is evaluated a tile at a time, whenever it is read.
        """
        basis = self.basis_
        shift = np.zeros(len(basis.groups))
        recodes = X.features is not basis._features and X.features and X.features.recodes
        if recodes and X.features and is_lazy(X.X):
            X = Encoded(basis._matching_on_dask(X.X, X.features), basis._features)
            recodes = False
        matrix = None if sp.issparse(X.X) else as_matrix(X.X)
        if matrix and is_on_dask(matrix) and self._is_beyond_budget(matrix):
            check.advise(
                "An additive model reads all of an hstack into this process, and its basis is beyond the memory "
                "budget. Pass one Dask frame or array as X, which is read a chunk at a time."
            )
        has_tiles = matrix and not (matrix.sparse or recodes or isinstance(matrix, Stacked))
        if matrix and has_tiles and self._is_beyond_budget(matrix):
            return basis._unevaluated(matrix.X), shift
        values = basis._matching(X)
        return basis.sparse_transform(values) if sp.issparse(values) else (basis.transform(values), shift)

    def _is_beyond_budget(self, matrix: Matrix) -> bool:
        """Return whether the dense basis of a matrix is too large to hold."""
        room = np.inf if matrix.in_memory and self.memory is None else Budget.of(self.memory).columns(False)
        return 8.0 * matrix.shape[0] * len(self.basis_.groups) > room

    def _store(self, results: Sequence[Result]) -> None:
        (result,), shift = results, self.__dict__.pop("_shift")
        super()._store([replace(result, intercept=result.intercept - result.coef @ shift)])
        self.selected_features_ = self.basis_.selected(result.coef)

    def _scores(self, X: Any, offset: ArrayLike | None) -> Any:
        check_is_fitted(self, "coef_")
        self._check_offset(offset)
        if named := is_frame(X) or getattr(X, "ndim", 0) == 2:
            self._check_columns(X)
        with familiar_errors(X):
            (encoded := encode_like(X, self._features)).explain()
            if not named:
                as_matrix(encoded.X)  # its errors come first
                self._check_columns(X)
            (matrix, shift), linear = self._expand(encoded), LinearModel()
        _, (offset,) = fetched(X, offset=offset)
        linear.coef_, linear.intercept_ = self.coef_, self.intercept_ + self.coef_ @ shift
        return np.asarray(linear._scores(matrix, offset))

    @documented(Result.design)
    def design(self, X: Any) -> Any:
        """Give the columns that `coef_` multiplies, which are those of `basis_`, and are dense."""
        check_is_fitted(self, "coef_")
        return self.basis_.transform(encode_like(X, self._features))

    def component(self, feature: int | str, x: ArrayLike) -> Floats:
        """Evaluate the function of one feature.

        Parameters
        ----------
        feature : int or str
            Its position or name.
        x : array
            Its values, or levels.

        Returns
        -------
        array
            Shaped like `x`. More than two classes add a last axis.
        """
        check_is_fitted(self, "coef_")
        coef = np.atleast_2d(self._dense_coef())
        return self.basis_.component(coef[0] if len(coef) == 1 else coef, feature, x)


@documented(ADDITIVE, REGRESSOR, ESTIMATOR)
@parameters
class SparseAdditiveRegressor(Additive, Regression):
    """A smooth function of each feature, of which only some are kept.

    It minimises::

        |y - b - sum_j f_j(x_j)|^2 / (2n) + alpha * sum_j penalty_weights_j sqrt(df_j) std(f_j)

    Each f_j is a centred spline with at most `df` coefficients. `component` evaluates it.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> print(bc.SparseAdditiveRegressor(alpha=10).fit(X, y).selected_features_)
    [2 3 8]
    """


@documented(ADDITIVE, CLASSIFIER, ESTIMATOR)
@parameters
class SparseAdditiveClassifier(Additive, Logistic):
    """A sparse additive model of the log odds.

    It minimises::

        mean log loss of (b + sum_j f_j(x_j)) + alpha * sum_j penalty_weights_j sqrt(df_j) std(f_j)

    More than two classes get the multinomial loss, and a feature is then kept or dropped for all classes at once.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> print(bc.SparseAdditiveClassifier(alpha=0.1).fit(X, y).selected_features_)
    [2 3]
    """
