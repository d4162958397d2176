"""Turns what scikit-learn's users pass (labels, class weights, column names) into what `Problem` takes."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from .._data.lazy import with_length
from .._data.matrix import is_lazy
from .._util import validation as check
from .._util.types import Array, Floats, Indices
from ..problem import normalised


def is_unset(value: Any) -> bool:
    """None, or a placeholder that some release of scikit-learn has as a default."""
    return value is None or (isinstance(value, str) and value in ("warn", "deprecated"))


def ratio(name: str, value: Any) -> float:
    if check.number(name, value) > 1:
        raise ValueError(f"{name} must be from 0 to 1, not {value!r}")
    return float(value)


def result_dtype(X: Any) -> Any:
    """Return the type of the coefficients, for the names whose namesakes keep a float32 X's."""
    return np.float32 if isinstance(X, np.ndarray) and X.dtype == np.float32 else np.float64


def as_sample_weight(sample_weight: Any, n: int) -> Floats | None:
    if sample_weight is None:
        return None
    if is_lazy(sample_weight):  # the workers check them
        return with_length(sample_weight)
    if np.isscalar(sample_weight):
        sample_weight = np.full(n, sample_weight)
    weights = check.vector("sample_weight", sample_weight, n, "row")
    normalised(weights)  # checks them
    return weights


def encode(y: Any) -> tuple[Array, Indices]:
    """The sorted classes, and each row's place among them."""
    if is_lazy(y):
        classes = np.asarray(np.unique(y))
        classes = encode(classes.repeat(2))[0]  # scikit-learn warns of labels that are all different
        if len(classes) == 2:  # each read encodes them again, and this is ten times as fast
            return classes, (y == classes[1]).astype(np.intp)
        return classes, y.map_blocks(partial(np.searchsorted, classes), meta=np.zeros(0, np.intp))
    if type(y) is np.ndarray and y.ndim == 1 and y.dtype.kind in "biuf" and np.isfinite(y).all():
        if y.dtype.kind != "f" and len(y) and y.min() >= 0 and y.max() < len(y):  # counting beats sorting
            codes = y.astype(np.intp)
            present = np.bincount(codes) > 0
            if 2 * len(classes := present.nonzero()[0]) <= len(y):
                return classes.astype(y.dtype), codes if present.all() else (present.cumsum() - 1)[codes]
        classes = np.unique(y)
        if 0 < 2 * len(classes) <= len(y) and not (classes % 1).any():  # scikit-learn's checks would all pass
            return classes, classes.searchsorted(y)
    check.unmasked("y", y)
    y = column_or_1d(y, warn=True)
    if y.dtype.kind == "f":
        check.finite("y", y)
    elif y.dtype.kind == "O" and any(isinstance(label, str) for label in y):
        check.require("y", [isinstance(label, str) for label in y], "labels must all be strings, none missing", y)
    check_classification_targets(y)
    return np.unique(y, return_inverse=True)


def class_totals(codes: Any, weights: Any, count: int) -> Floats:
    if not is_lazy(codes):
        return np.bincount(codes, weights, count)  # type: ignore[return-value]
    import dask.array as da

    return da.bincount(codes, None if weights is None else da.asarray(weights).rechunk(codes.chunks), count).compute()


def class_factors(class_weight: Any, classes: Array, totals: Floats) -> Floats:
    """What multiplies the weight of each class's rows."""
    labels = classes.tolist()
    if len(classes) < 2:
        raise ValueError(f"y must have at least two classes, but it has {len(classes)} class: {labels}")
    if isinstance(class_weight, Mapping):
        if (unknown := class_weight.keys() - set(labels)) and set(labels) - class_weight.keys():
            raise ValueError(f"class_weight has {unknown.pop()!r}, which is not among the classes {labels}")
        factors = np.array([check.number(f"class_weight[{c!r}]", class_weight.get(c, 1.0)) for c in labels])
    elif class_weight is None:
        factors = np.ones(len(classes))
    else:
        check.choice("class_weight, if not a dict or None,", class_weight, ["balanced"])
        factors = totals[totals > 0].mean() / np.where(totals > 0, totals, 1)
    if not (totals * factors).any():
        raise ValueError("class_weight leaves no row with any weight: at least one weight must be positive")
    return factors
