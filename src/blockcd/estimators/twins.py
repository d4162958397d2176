"""Fitted estimators as scikit-learn's own."""

import threading
from copy import deepcopy
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.utils.validation import check_is_fitted

from .._model.predict import CountRegressor

ROWS = 5  # of each class in the stand-in data
DIFFERENT = {"tol", "max_iter", "multi_class"}  # they mean something else there
OURS = {"cv_result_", "objective_", "converged_"}  # fitted attributes that no twin has
QUIET_SOLVER = "newton-cholesky"  # the default calls SciPy in a way that some pairs of releases warn of

# scikit-learn's `fit` swaps the process's warning filters in and out, and two at once would leave the wrong ones.
REHEARSING = threading.Lock()


class Twinned:
    """An estimator that has its name from scikit-learn."""

    def to_sklearn(self: Any) -> Any:
        """Make scikit-learn's estimator of the same name, holding this fit.

        It needs nothing of blockcd, so it can be exported to ONNX or served elsewhere. It takes numbers only: where
        X had categories, give it `design(X)`, whose columns `coef_names_` lists. It takes no offset. It has those
        parameters that scikit-learn has too, so fitting it again may solve another problem.

        Returns
        -------
        estimator
            It predicts as this one does. A logistic regression of each class against the rest is a
            `OneVsRestClassifier`.
        """
        from sklearn import linear_model, svm

        check_is_fitted(self, "coef_")
        names = (base.__name__ for base in type(self).__mro__ if base.__module__.startswith(__package__))
        kind = next(getattr(module, name) for name in names for module in (linear_model, svm) if hasattr(module, name))
        twin = kind(**{name: getattr(self, name) for name in ("power", "link") if name in self.get_params(False)})
        if getattr(self, "_one_vs_rest", False) and len(self.classes_) > 2:
            return against_the_rest(twin, self)
        if kind in (linear_model.RidgeClassifier, linear_model.RidgeClassifierCV):
            rehearse(twin, self)
        elif isinstance(self, CountRegressor):
            default = twin.solver
            rehearse(twin.set_params(solver=QUIET_SOLVER), self)
            twin.set_params(solver=default)
        return filled(twin, self)


def against_the_rest(twin: Any, model: Any) -> Any:
    """Return a `OneVsRestClassifier` with a copy of the twin for each class."""
    from sklearn.dummy import DummyClassifier
    from sklearn.multiclass import OneVsRestClassifier

    whole = OneVsRestClassifier(DummyClassifier())
    rehearse(whole, model)
    whole.set_params(estimator=twin)
    whole.estimators_ = [filled(clone(twin), model) for _ in model.classes_]
    for k, one in enumerate(whole.estimators_):
        one.classes_ = np.array([0, 1])
        one.coef_ = one.coef_[[k]]
        one.intercept_ = one.intercept_[[k]]
    return with_columns(whole, model)


def rehearse(twin: Any, model: Any) -> None:
    """Fit a few rows, since only `fit` sets up the private state that this twin predicts with."""
    if getattr(model, "_multilabel", False):
        y = np.tile(np.eye(len(model.classes_), dtype=int), (ROWS, 1))
    elif is_classifier(model):
        y = np.tile(model.classes_, ROWS)
    else:
        y = np.arange(1.0, 2 * ROWS + 1)
    with REHEARSING:
        twin.fit(np.linspace(0, 1, len(y))[:, None], y)


def filled(twin: Any, model: Any) -> Any:
    """Return the twin with the model's fitted attributes in place of a rehearsal's, and with its parameters."""
    for name in fitted_names(twin) - {"classes_"}:
        delattr(twin, name)
    for name in sorted(fitted_names(model) - OURS):
        is_property = hasattr(type(twin), name)  # which the twin derives from others
        if not (is_property or name in vars(twin)):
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


def fitted_names(model: Any) -> set[str]:
    return {name for name in vars(model) if name.endswith("_")}
