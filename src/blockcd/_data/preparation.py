"""Turns the caller's X into that of a fit, as `categorical`, `reference` and `missing` say."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._util import validation as check
from .._util.types import Array
from .features import Features, Level, listed, shown
from .frames import Encoded, encode, is_frame
from .matrix import Matrix
from .missing import Numbers
from .partitions import is_on_dask
from .text import level_of

MISSING = "error", "drop", "mean"


class Prepared(NamedTuple):
    """`kept` is the mask of the caller's rows that remain, or None if all do."""

    encoded: Encoded
    kept: Array | None = None


def prepared(X: Any, categorical: Any, reference: Any, missing: str, **vectors: Any) -> Prepared:
    """The `vectors` are y, sample_weight and offset. An X that is `Encoded` has been prepared already."""
    check.choice("missing", missing, MISSING)
    if isinstance(X, Encoded):
        return Prepared(X)
    if missing != "error" and any(map(is_on_dask, [X, *vectors.values()])):
        raise ValueError(f"missing={missing!r} needs data in memory. On Dask, call dropna or fillna beforehand")
    encoded = encode(X, categorical, may_miss=missing != "error")
    kept = None
    if missing == "mean":
        encoded = with_means(encoded, vectors["sample_weight"])
    elif missing == "drop":
        kept = complete_rows(encoded, vectors)
    if kept is not None:
        encoded = encode(kept_rows(X, kept), categorical)  # some levels may have gone with the rows
    if reference is not None:
        encoded = Encoded(encoded.X, with_bases(encoded.features, reference))
    return Prepared(encoded, kept)


# Missing numbers


def complete_rows(encoded: Encoded, vectors: dict[str, Any]) -> Array | None:
    numbers = Numbers(encoded.X)
    numbers.require_in_reach("drop")
    is_incomplete = numbers.incomplete_rows()
    n = len(is_incomplete)
    for name, vector in vectors.items():
        values = np.asarray(vector)
        if values.ndim and len(values) != n:
            raise ValueError(f"{name} must have one value or row per row of X ({n}), but its shape is {values.shape}")
        if values.ndim:
            is_incomplete |= is_missing(values).reshape(n, -1).any(axis=1)
    count = np.count_nonzero(is_incomplete)
    if count == n:
        raise ValueError('every row has a missing number, so missing="drop" leaves none. Drop the emptiest columns')
    if not count:
        return None
    check.advise(f'missing="drop" has left out {count} of {n} rows, which have a missing number.')
    return ~is_incomplete


def is_missing(values: Array) -> Array:
    if values.dtype.names:
        return np.any([is_missing(values[name]) for name in values.dtype.names], axis=0)
    if values.dtype.kind != "O":
        return values != values
    return np.vectorize(lambda value: value is None or type(value).__name__ == "NAType" or value != value)(values)


def kept_rows(value: Any, kept: Array | None) -> Any:
    """Return some rows of a frame, a matrix or a vector. Anything that has not one entry for each row is unchanged."""
    if kept is None or value is None or np.isscalar(value):
        return value
    if (value.shape[:1] if hasattr(value, "shape") else (len(value),)) != kept.shape:
        return value
    rows = np.flatnonzero(kept)
    if hasattr(value, "iloc"):
        return value.iloc[rows]
    if is_frame(value):
        return value.filter(kept)
    if isinstance(value, Matrix):
        return value.take_rows(rows)
    return value.tocsr()[rows] if sp.issparse(value) else np.asanyarray(value)[rows]


def kept_rows_of(kept: Array | None, *values: Any) -> list[Any]:
    return [kept_rows(value, kept) for value in values]


def with_means(encoded: Encoded, sample_weight: Any) -> Encoded:
    numbers = Numbers(encoded.X)
    numbers.require_in_reach("mean")
    n, d = numbers.matrix.shape
    is_plain = sample_weight is None or np.isscalar(sample_weight)
    weights = np.ones(n) if is_plain else check.vector("sample_weight", sample_weight, n, "row")
    means = numbers.means(weights / (weights.max() or 1))
    features = encoded.features or Features.unnamed(d)
    if weights.any() and np.isnan(means).any():
        empty = [repr(features.names[j]) for j in np.flatnonzero(np.isnan(means))]
        raise ValueError(f'missing="mean" has no number to go by in the column {listed(empty)}. Drop it')
    return Encoded(numbers.filled(means), replace(features, fills=means[features.starts[:-1]]))


# Base levels


def with_bases(features: Features | None, reference: Any) -> Features | None:
    if reference is None or isinstance(reference, str):
        if reference not in (None, "first"):
            raise ValueError(f'reference must be "first" or a dict of a level for some columns, not {reference!r}')
        if features is None:
            return None
        return replace(features, bases={j: features.shown_levels(j)[0] for j in features.levels if reference})
    if not isinstance(reference, Mapping):
        raise TypeError(f'reference must be "first" or a dict of a level for some columns, not {reference!r}')
    bases = dict(base_of(features, column, value) for column, value in reference.items())
    return features and replace(features, bases=bases)


def base_of(features: Features | None, column: Any, value: Any) -> tuple[int, Level]:
    if features is None or column not in features.columns:
        raise ValueError(f"reference names the column {column!r}, which X does not have")
    j = features.columns.index(column)
    if j not in features.levels:
        raise ValueError(f"reference names the column {column!r}, which holds numbers: name it in categorical= too")
    level = level_of(value, column)
    if level not in features.levels[j]:
        known = listed([repr(shown(own)) for own in features.shown_levels(j)])
        raise ValueError(f"reference gives {value!r} as the base level of {column!r}, whose levels are {known}")
    return j, level
