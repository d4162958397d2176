"""The fields of a fitted estimator."""

import inspect
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from .. import estimators, losses
from .._data.features import Features
from .._util import validation as check
from .._util.types import Floats
from ..additive import SplineBasis
from ..estimators.base import Estimator
from ..estimators.networks import GraphicalLasso, GraphicalLassoCV
from ..fused import Fused
from ..penalty import MCP, SCAD, SLOPE, Penalty
from .codecs import TEXT, ListOf, MapOf, Nullable, OneOf, Record, expect
from .features import BASIS, FEATURES, VECTOR, WITH_GAPS, is_rising
from .results import COEF, INTERCEPT, RESULTS, require_columns
from .values import AnyValue

ONLY_FOR_FITS = "cv", "scoring", "random_state"  # parameters that may be objects, and that no prediction needs
FLAGS = "_had_offset", "_multilabel", "_one_vs_rest", "_y_is_matrix"
OWN_FIELDS = "coef_", "intercept_", "classes_", "basis_"
NETWORK_ARRAYS = "location_", "covariance_", "precision_"
LOSSES = losses.Huber, losses.Tweedie, losses.NegativeBinomial, losses.Cox, losses.Quantile, losses.EpsilonInsensitive

OBJECTS = OneOf(dict(RESULTS))
VALUE = AnyValue(OBJECTS)


def by_arguments(cls: type) -> tuple[type, Record]:
    """Its own constructor checks them."""
    return cls, Record(cls, dict.fromkeys(inspect.signature(cls).parameters, VALUE))


OBJECTS.kinds |= {cls.__name__: by_arguments(cls) for cls in (Penalty, Fused, MCP, SCAD, SLOPE, *LOSSES)}


def parameters_of(model: Estimator) -> dict[str, Any]:
    parameters = model.get_params(deep=False)
    for name, value in parameters.items():
        try:
            VALUE.write(value)
        except TypeError as error:
            if name not in ONLY_FOR_FITS:
                raise ValueError(f"the parameter {name} cannot be saved: {error}") from None
            check.advise(f"The parameter {name} is saved as None, since {error}. That matters only to a new fit.")
            parameters[name] = None
    return parameters


def response_of(model: Any) -> str:
    """Say, for readers in other languages, how the scores become predictions."""
    if hasattr(model, "predict_survival_function"):
        return "risk"
    if not hasattr(model, "decision_function"):
        is_linear = not hasattr(model, "loss") or not hasattr(model, "formula")
        plain = "count" if getattr(model, "power", 0) else "value"
        return plain if is_linear else losses.as_datafit(model.loss).response
    if not hasattr(model, "predict_proba"):
        return "labels" if getattr(model, "_multilabel", False) else "class"
    return "one-vs-rest" if model._one_vs_rest and len(model.classes_) > 2 else "probability"


def of_estimator(model: Any) -> dict[str, Any]:
    check_is_fitted(model, "coef_")
    fitted = {name: value for name, value in vars(model).items() if is_attribute(name)}
    baselines = getattr(model, "_baselines", None)
    return {
        "parameters": parameters_of(model),
        "coef": model._dense_coef(),
        "intercept": model.intercept_,
        "response": response_of(model),
        "features": model._features,
        "classes": getattr(model, "classes_", None),
        "basis": getattr(model, "basis_", None),
        "baselines": baselines and [{"times": times, "log_hazards": logs} for times, logs in baselines],
        "attributes": fitted,
    }


def is_attribute(name: str) -> bool:
    return name in FLAGS or (name.endswith("_") and not name.startswith("_") and name not in OWN_FIELDS)


def as_baseline(times: Floats, log_hazards: Floats) -> tuple[Floats, Floats]:
    expect(is_rising(times) and len(log_hazards) == len(times) + 1, "must have a hazard before and after each time")
    return times, log_hazards


def as_estimator(
    cls: type,
    parameters: dict[str, Any],
    coef: Floats,
    intercept: Floats,
    response: str,
    features: Features | None,
    classes: Any,
    basis: SplineBasis | None,
    baselines: list[tuple[Floats, Floats]] | None,
    attributes: dict[str, Any],
) -> Estimator:
    model = cls(**parameters)
    for name, value in attributes.items():
        expect(type(value) is bool if name in FLAGS else is_attribute(name), f"has the wrong attribute {name!r}")
        expect(name in FLAGS or not hasattr(cls, name), f"has the wrong attribute {name!r}")
    optional = {"classes_": classes, "basis_": basis, "_baselines": baselines}
    vars(model).update(attributes, coef_=coef, intercept_=intercept[()], _features=features)
    vars(model).update({name: value for name, value in optional.items() if value is not None})

    n_outputs = len(np.atleast_2d(coef))
    expect(coef.size and intercept.size in (1, n_outputs), "must have an intercept for each output")
    require_columns(features if basis is None else None, coef.shape[-1])
    expect((basis is not None) == hasattr(cls, "component"), "must have a basis if and only if it is additive")
    expect(basis is None or len(basis.groups) == coef.shape[-1], "must have a coefficient for each basis function")
    if is_classifier(model):
        expect(isinstance(classes, np.ndarray) and classes.ndim == 1, "must have an array of classes")
        expect(len(classes) == n_outputs or (len(classes), n_outputs) == (2, 1), "must have scores for each class")
    if hasattr(cls, "predict_survival_function"):
        strata = model.strata_
        expect(len(baselines or ()) == (1 if strata is None else len(strata.tolist())), "must have each baseline")
        expect(model.unique_times_.dtype == np.float64, "must have the times of its events")
    expect(type(model.n_features_in_) is int, "must have its number of columns")
    expect(np.ndim(getattr(model, "feature_names_in_", ())) == 1, "must have a list of names")
    expect(response == response_of(model), "has a response that its class and parameters do not give")
    return model


def of_network(model: Any) -> dict[str, Any]:
    check_is_fitted(model, "precision_")
    fitted = {name: value for name, value in vars(model).items() if is_attribute(name) and name not in NETWORK_ARRAYS}
    arrays = {name.removesuffix("_"): getattr(model, name) for name in NETWORK_ARRAYS}
    return {"parameters": parameters_of(model), **arrays, "attributes": fitted}


def as_network(
    cls: type,
    parameters: dict[str, Any],
    location: Floats,
    covariance: Floats,
    precision: Floats,
    attributes: dict[str, Any],
) -> Any:
    model = cls(**parameters)
    for name in attributes:
        expect(is_attribute(name) and not hasattr(cls, name), f"has the wrong attribute {name!r}")
    d = len(location)
    expect(covariance.shape == precision.shape == (d, d), "must have a row and a column for each mean")
    vars(model).update(attributes, location_=location, covariance_=covariance, precision_=precision)
    expect(attributes.get("n_features_in_") == d, "must have its number of columns")
    return model


NETWORK_FIELDS: dict[str, Any] = {
    "parameters": MapOf(VALUE),
    "location": VECTOR,
    "covariance": COEF,
    "precision": COEF,
    "attributes": MapOf(VALUE),
}
FIELDS: dict[str, Any] = {
    "parameters": MapOf(VALUE),
    "coef": COEF,
    "intercept": INTERCEPT,
    "response": TEXT,
    "features": FEATURES,
    "classes": VALUE,
    "basis": Nullable(BASIS),
    "baselines": Nullable(ListOf(Record(as_baseline, {"times": VECTOR, "log_hazards": WITH_GAPS}, dict), list)),
    "attributes": MapOf(VALUE),
}
CLASSES = [one for one in vars(estimators).values() if inspect.isclass(one) and issubclass(one, Estimator)]
NETWORKS = {
    cls.__name__: (cls, Record(partial(as_network, cls), NETWORK_FIELDS, of_network))
    for cls in (GraphicalLasso, GraphicalLassoCV)
}
MODELS = OneOf(
    RESULTS
    | NETWORKS
    | {cls.__name__: (cls, Record(partial(as_estimator, cls), FIELDS, of_estimator)) for cls in CLASSES}
)
