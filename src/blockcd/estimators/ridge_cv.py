"""Ridge regression that chooses its penalty by exact leave-one-out, or by folds."""

from dataclasses import KW_ONLY
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV
from sklearn.utils import check_scalar

from .._data.frames import Encoded
from .._data.matrix import is_lazy
from .._data.matrix.sliced import is_sliced
from .._data.matrix.stacked import Stacked
from .._data.partitions import fetched
from .._data.preparation import kept_rows_of
from .._model import predict
from .._selection.loo.ridge import summed_residuals
from .._selection.patience import points_fitted
from .._selection.runs import falling
from .._selection.splits import by_labels, is_loo, on_kept_rows, with_groups
from .._solver.least_squares import LeastSquares
from .._solver.options import Options
from .._util import threads
from .._util import validation as check
from .._util.docs import documented
from .._util.types import Floats, Indices
from ..problem import Problem
from .base import parameters, warn
from .glossary import CLASSIFICATION, FIT, REGRESSION, SEARCH
from .inputs import as_sample_weight
from .ridge import Factorised, Ridge, RidgeClassifier, Signs, joined, jointly
from .search import Search
from .targets import EachTarget

__all__ = ["RidgeCV", "RidgeClassifierCV"]

RIDGE_SEARCH = """Both.

Parameters
----------
alphas : array
    The values to choose from.
cv : int, splitter, (train, test) pairs, fold labels or "loo"
    None is exact leave-one-out.
scoring : str or callable
    A scikit-learn scorer. None is minus the squared error under leave-one-out, and `score` under folds.
store_cv_results : bool
    Whether to keep `cv_results_`. It needs leave-one-out.
store_cv_values : bool
    The same, under its name in older releases of scikit-learn.
warm_start : bool
    Start the final fit from the last `coef_`.

Attributes
----------
alpha_ : float or array
    The chosen alpha.
best_score_ : float or array
    Its score.
cv_results_ : array of shape (n, alphas) or (n, targets, alphas)
    If asked for, each row's held-out squared error, or under `scoring` its prediction.
"""


@parameters
class RidgeSearch(Search, Factorised):
    alphas: Any = (0.1, 1.0, 10.0)
    _: KW_ONLY
    scoring: Any = None
    store_cv_results: bool = False
    store_cv_values: Any = "deprecated"

    _plain: ClassVar[type[BaseEstimator]]
    alpha_per_target = _keeps_lazy = False

    def _scoring(self) -> Any:
        return self.scoring

    @documented(FIT)
    def fit(self, X: Any, y: ArrayLike, sample_weight: Any = None, *, offset: Any = None, **params: Any) -> Self:
        """Keep the fit on all rows at the alpha of highest held-out score."""
        X, (y, sample_weight, offset) = fetched(X, y=y, sample_weight=sample_weight, offset=offset)
        encoded, tasks, options = self._begin(X, y, sample_weight, offset)
        kept = tasks[0].kept
        X, y, sample_weight, offset = kept_rows_of(kept, X, y, sample_weight, offset)
        by_rows = self.cv is None or is_loo(self.cv)
        bounds: dict[str, Any] = {"min_val": 0.0, "include_boundaries": "neither" if by_rows else "left"}
        given = np.ravel(np.array(self.alphas, object))
        alphas = [check.number("alphas", check_scalar(a, f"alphas[{i}]", Real, **bounds)) for i, a in enumerate(given)]
        if not alphas:
            raise ValueError("alphas must have at least one value")
        names, total, results = encoded.features, tasks[0].total_weight, None
        with threads.limit(options.n_threads) as n_threads:
            if by_rows:
                problem = self._problem(encoded, joined(tasks), self._penalty(1 / total, 0, names))._under(
                    options.memory
                )
                weights = as_sample_weight(sample_weight, problem.shape[0])
                self._leave_one_out(problem, np.array(alphas), y, self._route(weights, params)[1], options)
                if np.ndim(self.alpha_) == 0:
                    results = jointly(problem._sibling(self.alpha_ * problem.penalty), options)
            else:
                cv, params = on_kept_rows(self.cv, params, kept)
                self._by_folds(X, encoded, y, alphas, offset, cv, params | {"sample_weight": sample_weight})
            if not results:
                chosen = np.broadcast_to(self.alpha_, len(tasks)).tolist()
                penalties = {alpha: self._penalty(alpha / total, 0, names) for alpha in set(chosen)}
                results = self._solve(encoded, tasks, [penalties[alpha] for alpha in chosen], options, n_threads)
        self._store(results)
        warn(results, options)
        return self

    def _leave_one_out(
        self, problem: Problem, alphas: Floats, y: Any, params: dict[str, Any], options: Options
    ) -> None:
        if not problem._canonical.is_ridge:
            raise ValueError("leave-one-out is exact only with no bounds and no free columns: pass cv=5")
        problem._canonical.shared.folds = True
        system, targets = LeastSquares(problem._canonical, options), problem.y.shape[1]
        residuals = summed_residuals(problem, system, alphas).T  # rows, targets, alphas
        apart = check.flag("alpha_per_target", self.alpha_per_target) and targets > 1
        if self.scoring is None:
            values = residuals**2 * (1 if problem.sample_weight is None else problem.sample_weight[:, None, None])
            by_target = -values.swapaxes(0, 1) if apart else -values.mean(axis=1)[None]  # each row is a fold
        else:
            values, scorer = problem.y[:, :, None] - residuals, get_scorer(self.scoring)
            parts = [(values[:, [k]], problem.y[:, k]) for k in range(targets)] if apart else [(values, y)]
            by_target = np.array([[[self._score(scorer, z, truth, params) for z in all_z.T]] for all_z, truth in parts])
        tried = self._tried(alphas, by_target)
        chosen, scores = np.transpose([self._chosen(alphas[tried], own[:, tried]) for own in by_target])
        self.alpha_: Any = chosen if apart else chosen[0]
        self.best_score_: Any = scores if apart else scores[0]
        if self.store_cv_values is True or check.flag("store_cv_results", self.store_cv_results or False):
            self.cv_results_ = values[..., tried] if getattr(self, "_y_is_matrix", True) else values[:, 0, tried]

    def _tried(self, alphas: Floats, scores: Floats) -> Indices:
        """Return which alphas `patience` allows, given scores of the shape (targets, folds, alphas)."""
        order = falling(alphas)
        return np.sort(order[: points_fitted(scores.mean(axis=1)[:, order], self.patience)])

    def _chosen(self, alphas: Floats, scores: Floats) -> tuple[float, float]:
        """Return the alpha that `rule` chooses, and its mean score. A tie goes to the first, as in scikit-learn."""
        means = scores.mean(axis=0)
        index = np.nan_to_num(means, nan=-np.inf).argmax()
        if self.rule == "one_se" and np.isfinite(means[index]):
            error = scores[:, index].std() / np.sqrt(max(len(scores) - 1, 1))
            index = np.where(means >= means[index] - error, alphas, -1).argmax()
        return alphas[index], means[index]

    def _score(self, scorer: Any, z: Floats, y: Any, params: dict[str, Any]) -> float:
        """Of predictions, which a model hands on as they are."""
        model: Any = RidgeClassifier() if hasattr(self, "classes_") else predict.Regressor()
        vars(model).update({name: vars(self)[name] for name in ("classes_", "_multilabel") if name in vars(self)})
        model._scored = True
        return float(scorer(model, z.T if len(z) > 1 else z[0], y, **params))

    def _by_folds(
        self, X: Any, encoded: Encoded, y: Any, alphas: list[float], offset: Any, cv: Any, params: dict[str, Any]
    ) -> None:
        for name in ("store_cv_results", "alpha_per_target"):
            if getattr(self, name):
                raise ValueError(f"cv!=None and {name}=True are incompatible")
        if offset is not None:
            raise ValueError("offset needs cv=None. RegressorCV takes offsets with any folds")
        model = self._plain()
        model.set_params(**{name: value for name, value in self.get_params(False).items() if name in vars(model)})
        cv = by_labels(cv, encoded.X, len(y))
        params = with_groups(params, encoded.X)
        if is_lazy(encoded.X) or is_sliced(encoded.X):
            X = self._with_numbered_rows(encoded)
            model.set_params(categorical=None)  # the categories are coded already
        if get_config()["enable_metadata_routing"]:
            # The default score is this model's own, which the caller cannot reach to make a request.
            model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        search = GridSearchCV(model, {"alpha": alphas}, cv=cv, scoring=self.scoring, n_jobs=self.n_jobs)
        search.refit = False
        search.fit(X, y, **{name: value for name, value in params.items() if value is not None})
        scores = np.array([search.cv_results_[f"split{k}_test_score"] for k in range(search.n_splits_)])
        if failed := np.flatnonzero(np.isnan(scores).any(axis=1)).tolist():
            check.advise(
                f"Some alphas could not be fitted or scored in {check.numbered('fold', failed)} of cv, and so have no "
                "mean score. If none has one, the first is kept. Use other folds."
            )
        tried = self._tried(np.array(alphas), scores[None])
        alpha, self.best_score_ = self._chosen(np.array(alphas)[tried], scores[:, tried])
        self.alpha_ = float(alpha)

    def _with_numbered_rows(self, encoded: Encoded) -> Stacked:
        """Return X as a matrix whose rows scikit-learn can take, which it cannot from a Dask frame or a Zarr array."""
        X, features = encoded
        stack = Stacked([X], [np.arange(X.shape[1])], features)
        stack.is_aligned = True
        if not (is_lazy(X) or stack.fits(self.memory)):
            check.advise(
                "Each fold reads its rows of X into memory, and X is beyond the memory budget. "
                "RegressorCV(penalty=Penalty(l2=1)) reads X a tile at a time."
            )
        return stack


@documented(RIDGE_SEARCH, SEARCH, *REGRESSION)
@parameters
class RidgeCV(RidgeSearch, EachTarget):
    """`Ridge` with alpha chosen by exact leave-one-out, or by folds.

    Parameters
    ----------
    gcv_mode : str
        Accepted as in scikit-learn, and does nothing.
    alpha_per_target : bool
        Whether each target gets its own alpha. It needs leave-one-out.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> print(bc.RidgeCV([0.0001, 0.01, 1]).fit(X, y).alpha_)
    0.01
    """

    _: KW_ONLY
    gcv_mode: str | None = None
    alpha_per_target: bool = False

    _plain = Ridge


@documented(RIDGE_SEARCH, SEARCH, *CLASSIFICATION)
@parameters
class RidgeClassifierCV(RidgeSearch, Signs):
    """`RidgeClassifier` with alpha chosen by exact leave-one-out, or by folds.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> print(bc.RidgeClassifierCV([0.01, 1, 100]).fit(X, y).alpha_)
    1.0
    """

    _plain = RidgeClassifier
