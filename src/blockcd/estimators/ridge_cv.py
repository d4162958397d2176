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

from .. import _predict, _threads
from .. import _validation as check
from .._folds import by_labels, is_loo
from .._solver import leave_one_out
from .._solver.least_squares import LeastSquares
from .._solver.options import Options
from .._types import Floats
from ..problem import Problem
from .base import parameters, warn
from .inputs import as_sample_weight
from .ridge import Factorised, Ridge, RidgeClassifier, Signs, joined, jointly
from .search import Search
from .targets import EachTarget

__all__ = ["RidgeCV", "RidgeClassifierCV"]


@parameters
class RidgeSearch(Search, Factorised):
    alphas: Any = (0.1, 1.0, 10.0)
    _: KW_ONLY
    scoring: Any = None
    store_cv_results: bool = False

    _plain: ClassVar[type[BaseEstimator]]
    alpha_per_target = _keeps_lazy = False

    def _scoring(self) -> Any:
        return self.scoring

    def fit(self, X: Any, y: ArrayLike, sample_weight: Any = None, *, offset: Any = None, **params: Any) -> Self:
        """Keep the fit on all rows at the alpha of highest held-out score.

        `params` are for the splitter, such as `groups`, one label per row, and for the scorer.
        """
        encoded, tasks, options = self._begin(X, y, sample_weight, offset)
        by_rows = self.cv is None or is_loo(self.cv)
        bounds: dict[str, Any] = {"min_val": 0.0, "include_boundaries": "neither" if by_rows else "left"}
        given = np.ravel(np.array(self.alphas, object))
        alphas = [check.number("alphas", check_scalar(a, f"alphas[{i}]", Real, **bounds)) for i, a in enumerate(given)]
        if not alphas:
            raise ValueError("alphas must have at least one value")
        names, total, results = encoded.features, tasks[0].total_weight, None
        with _threads.limit(options.n_threads) as n_threads:
            if by_rows:
                problem = self._problem(encoded, joined(tasks), self._penalty(1 / total, 0, names))._under(
                    options.memory
                )
                weights = as_sample_weight(sample_weight, problem.shape[0])
                self._leave_one_out(problem, np.array(alphas), y, self._route(weights, params)[1], options)
                if np.ndim(self.alpha_) == 0:
                    results = jointly(problem._sibling(self.alpha_ * problem.penalty), options)
            else:
                self._by_folds(X, y, alphas, offset, params | {"sample_weight": sample_weight})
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
        residuals = leave_one_out.residuals(system, alphas * system.l2).T  # rows, targets, alphas
        apart = check.flag("alpha_per_target", self.alpha_per_target) and targets > 1
        if self.scoring is None:
            values = residuals**2 * (1 if problem.sample_weight is None else problem.sample_weight[:, None, None])
            scores = -values.mean(axis=0 if apart else (0, 1))
        else:
            values, scorer = problem.y[:, :, None] - residuals, get_scorer(self.scoring)
            parts = [(values[:, [k]], problem.y[:, k]) for k in range(targets)] if apart else [(values, y)]
            scores = np.array([[self._score(scorer, z, truth, params) for z in all_z.T] for all_z, truth in parts])
            scores = scores if apart else scores[0]
        self.alpha_: Any = alphas[np.nan_to_num(scores, nan=-np.inf).argmax(axis=-1)]
        self.best_score_: Any = np.fmax.reduce(scores, axis=-1)
        if check.flag("store_cv_results", self.store_cv_results):
            self.cv_results_ = values if getattr(self, "_y_is_matrix", True) else values[:, 0]

    def _score(self, scorer: Any, z: Floats, y: Any, params: dict[str, Any]) -> float:
        """Of predictions, which a model hands on as they are."""
        model: Any = RidgeClassifier() if hasattr(self, "classes_") else _predict.Regressor()
        vars(model).update({name: vars(self)[name] for name in ("classes_", "_multilabel") if name in vars(self)})
        model._scored = True
        return float(scorer(model, z.T if len(z) > 1 else z[0], y, **params))

    def _by_folds(self, X: Any, y: Any, alphas: list[float], offset: Any, params: dict[str, Any]) -> None:
        for name in ("store_cv_results", "alpha_per_target"):
            if getattr(self, name):
                raise ValueError(f"cv!=None and {name}=True are incompatible")
        if offset is not None:
            raise ValueError("offset needs cv=None. RegressorCV takes offsets with any folds")
        model = self._plain()
        model.set_params(**{name: value for name, value in self.get_params(False).items() if name in vars(model)})
        if get_config()["enable_metadata_routing"]:
            model.set_fit_request(sample_weight=True)
        search = GridSearchCV(
            model, {"alpha": alphas}, cv=by_labels(self.cv, len(y)), scoring=self.scoring, n_jobs=self.n_jobs
        )
        search.refit = False
        search.fit(X, y, **{name: value for name, value in params.items() if value is not None})
        self.alpha_, self.best_score_ = search.best_params_["alpha"], search.best_score_


@parameters
class RidgeCV(RidgeSearch, EachTarget):
    """`Ridge` with alpha chosen among `alphas`: by the least leave-one-out squared error, unless `cv` gives folds."""

    _: KW_ONLY
    gcv_mode: str | None = None
    alpha_per_target: bool = False

    _plain = Ridge


@parameters
class RidgeClassifierCV(RidgeSearch, Signs):
    """`RidgeClassifier` with alpha chosen as in `RidgeCV`."""

    _plain = RidgeClassifier
