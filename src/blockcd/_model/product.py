"""Multiplies new rows by the coefficients of a fit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._data.features import Features
from .._data.frames import encode_like
from .._data.matrix import as_matrix, is_lazy
from .._data.matrix.sparse import Sparse, well_formed
from .._util.types import Floats, Indices


def multiplier(X: Any, fitted: Features | None) -> Callable[[Floats], Any]:
    """Check the type, the shape and the names of X. What is returned checks its values, and gives X @ coefs.T.

    Where X has other levels or variants than the fit saw, the coefficients move, and X stays as it is.
    """
    X, given = encoded = encode_like(X, fitted)
    if is_lazy(X):
        from .._data.matrix.chunked import lazy_product  # it imports Dask

        d, predict = X.shape[-1], partial(lazy_product, X)
    else:
        matrix = Sparse(well_formed("X", X)) if sp.issparse(X) else as_matrix(X)  # any sparse form will do
        d, predict = matrix.shape[1], matrix.predict  # type: ignore[assignment]
    match = matching(given, fitted)

    def multiply(coefs: Floats) -> Any:
        shifts = None
        if fitted and match:
            (places, factors, constants), own = match, coefs
            fitted.require_used(places, own)
            coefs, shifts = np.zeros((len(own), d)), own @ constants
            used = (places >= 0) & own.any(axis=0)
            np.add.at(coefs.T, places[used], (own[:, used] * factors[used]).T)
        if coefs.shape[1] != d and not is_lazy(X):
            raise ValueError(f"X must have the {coefs.shape[1]} columns that the fit saw, but it has {d}")
        try:
            scores = predict(np.ascontiguousarray(coefs))  # the layout would change the rounding
        except ValueError:
            encoded.explain()
            raise
        return scores if shifts is None else scores + shifts

    return multiply


def design(X: Any, fitted: Features | None, d: int) -> Any:
    """Return the columns that the d coefficients of a fit multiply. They are CSR if X has categories or is sparse."""
    X, given = encoded = encode_like(X, fitted)
    encoded.explain()
    matrix = as_matrix(X, keep_csr=True)
    values = matrix.band(slice(None)) if matrix.has_rows else matrix.toarray()
    if not np.isfinite(values.data if sp.issparse(values) else values).all():
        raise ValueError("every value of X must be finite, not NaN or inf")
    if (match := matching(given, fitted)) and fitted:
        fitted.require_used(match[0], np.ones((1, d)))
        values = recoded(values, *match)
    if values.shape[1] != d:
        raise ValueError(f"X must have the {d} columns that the fit saw, but it has {values.shape[1]}")
    return sp.csr_array(values, dtype=np.float64, copy=True) if sp.issparse(values) else np.array(values, np.float64)


def matching(given: Features | None, fitted: Features | None) -> tuple[Indices, Floats, Floats] | None:
    """Return what `Features.match` does, if other rows may have other levels or variants than the fit saw."""
    if fitted:
        fitted.require_usable(given)
    if not given or given is fitted or not (given.recodes or (fitted and fitted.recodes)):
        return None
    if not fitted and given.levels:
        raise ValueError(f"column {given.columns[min(given.levels)]!r} of X holds categories, but the fit saw none")
    return fitted.match(given) if fitted else None


def recoded(X: Any, places: Indices, factors: Floats, shifts: Floats) -> Any:
    """Return the columns that `Features.match` asks for. One that X lacks is of zeros."""
    X = X[:, np.maximum(places, 0)] * (factors * (places >= 0))
    return X.tocsc() if sp.issparse(X) and not shifts.any() else X + shifts
