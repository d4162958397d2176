"""What the estimators that choose their own penalty share."""

from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted

from .._data.features import Features
from .._data.frames import Encoded
from .._selection.patience import as_patience
from .._selection.splits import Fold, as_rows
from .._solver.options import Options
from .._util import validation as check
from ..cv import RULES
from ..penalty import Penalty
from ..problem import Problem
from .base import Estimator, Task, parameters


@parameters
class Search(Estimator):
    _: KW_ONLY
    cv: Any = None
    patience: int | None = None
    rule: str = "best"
    n_jobs: int | None = None

    def _begin(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Encoded, list[Task], Options]:
        as_patience(self.patience)
        check.choice("rule", self.rule, RULES)
        return super()._begin(X, y, sample_weight, offset)

    def _fitted_penalty(self, task: Task, features: Features | None) -> Penalty:
        check_is_fitted(self, "alpha_")
        return self._penalty(self.alpha_, getattr(self, "l1_ratio_", 0.0), features)

    def _scoring(self) -> Any:
        """The caller's scorer, if there is one."""
        return None

    def _problems(self, X: Encoded, task: Task, l1_ratios: Any) -> list[Problem]:
        """One problem for each ratio, at alpha = 1."""
        if np.ndim(l1_ratios) != 1 or not len(l1_ratios):
            raise ValueError(f"the L1 ratios must be a number or a list of numbers from 0 to 1, not {l1_ratios!r}")
        first, *others = (self._penalty(1.0, ratio, X.features) for ratio in l1_ratios)
        problem = self._problem(X, task, first)
        problem._canonical.shared.users = len(l1_ratios)
        return [problem, *map(problem._sibling, others)]

    def _route(self, sample_weight: Any, params: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """What the splitter gets, and what the scorer gets."""
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        if not get_config()["enable_metadata_routing"]:
            for name in params.keys() - {"groups"}:
                raise TypeError(f"fit got {name!r}; without metadata routing it takes sample_weight, offset and groups")
            return params, weights
        routed = process_routing(self, "fit", **weights, **params)
        return dict(routed.splitter.split), weights if self._scoring() is None else dict(routed.scorer.score)

    def get_metadata_routing(self) -> MetadataRouter:
        """Metadata goes to `fit` itself, to the splitter and to the scorer."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        splitter = self.cv if hasattr(self.cv, "split") else None
        router.add(splitter=splitter, method_mapping=MethodMapping().add(caller="fit", callee="split"))
        if self._scoring() is not None:
            mapping = MethodMapping().add(caller="fit", callee="score").add(caller="score", callee="score")
            router.add(scorer=get_scorer(self._scoring()), method_mapping=mapping)
        return router


class Splitting:
    """For an estimator that has no `Problem`, and whose `fit` takes parameters only for its splitter."""

    cv: Any

    def _folds(self, X: Any, y: Any, params: dict[str, Any]) -> list[Fold]:
        if get_config()["enable_metadata_routing"]:
            params = dict(process_routing(self, "fit", **params).splitter.split)
        folds = []
        for i, pair in enumerate(check_cv(self.cv).split(X, y, **params)):
            folds.append(Fold(*(as_rows(f"fold {i} of cv", rows, len(X)) for rows in pair)))
            if not (len(folds[i].train) and len(folds[i].test)):
                raise ValueError(f"fold {i} of cv needs both training and test rows")
        if not folds:
            raise ValueError("cv gave no folds; a generator of folds can be used only once")
        return folds

    def get_metadata_routing(self) -> MetadataRouter:
        """Metadata goes to the splitter."""
        splitter = self.cv if hasattr(self.cv, "split") else None
        mapping = MethodMapping().add(caller="fit", callee="split")
        return MetadataRouter(owner=type(self).__name__).add(splitter=splitter, method_mapping=mapping)
