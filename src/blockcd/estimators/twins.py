"""Fitted estimators as scikit-learn's own."""

import warnings
from copy import deepcopy
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

ROWS = 5  # of each class in the stand-in data: enough for default folds
DIFFERENT = {"tol", "max_iter", "multi_class"}  # they mean something else there


class Twinned:
    """An estimator that has its name from scikit-learn."""

    def to_sklearn(self: Any) -> Any:
        """Make scikit-learn's estimator of the same name, holding this fit.

        It needs nothing of blockcd, so it can be exported to ONNX or served elsewhere. It takes numbers only: where
        X had categories, its columns are the indicators that `coef_names_` lists. It takes no offset. It has those
        parameters that scikit-learn has too, so fitting it again may solve another problem.

        Returns
        -------
        estimator
            It predicts as this one does. A logistic regression of each class against the rest is a
            `OneVsRestClassifier`.
        """
        from sklearn import linear_model, multiclass, svm

        check_is_fitted(self, "coef_")
        names = (base.__name__ for base in type(self).__mro__ if base.__module__.startswith(__package__))
        kind = next(getattr(module, name) for name in names for module in (linear_model, svm) if hasattr(module, name))
        twin = kind(**{name: getattr(self, name) for name in ("power", "link") if name in self.get_params(False)})
        if not (getattr(self, "_one_vs_rest", False) and len(self.classes_) > 2):
            return filled(rehearsed(twin, self), self)
        whole = rehearsed(multiclass.OneVsRestClassifier(clone(twin)), self)
        for k, one in enumerate(whole.estimators_):
            filled(one, self)
            one.coef_, one.intercept_ = one.coef_[[k]], one.intercept_[[k]]
        return with_columns(whole, self)


def rehearsed(twin: Any, model: Any) -> Any:
    """Fit a few rows, since only `fit` sets up the private state that some of them predict with."""
    if getattr(model, "_multilabel", False):
        y = np.tile(np.eye(len(model.classes_), dtype=int), (ROWS, 1))
    elif is_classifier(model):
        y = np.tile(model.classes_, ROWS)
    else:
        y = np.arange(1.0, 2 * ROWS + 1)
        y = y if get_tags(model).target_tags.single_output else y[:, None]
    with warnings.catch_warnings(action="ignore"):
        return twin.fit(np.linspace(0, 1, len(y))[:, None], y)


def filled(twin: Any, model: Any) -> Any:
    """With the model's fitted attributes in place of the rehearsal's, and the parameters that were set."""
    for name in [name for name in vars(twin) if name.endswith("_") and name != "classes_"]:
        delattr(twin, name)
        if hasattr(model, name):
            setattr(twin, name, deepcopy(getattr(model, name)))
    defaults, known = vars(type(model)()), twin.get_params(False).keys() - DIFFERENT
    given = {name: value for name, value in model.get_params(False).items() if name in known}
    twin.set_params(**deepcopy({name: value for name, value in given.items() if repr(value) != repr(defaults[name])}))
    return with_columns(twin, model)


def with_columns(twin: Any, model: Any) -> Any:
    twin.n_features_in_ = model.coef_.shape[-1]
    if hasattr(model, "coef_names_"):
        twin.feature_names_in_ = model.coef_names_.copy()
    return twin
