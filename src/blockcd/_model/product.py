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
from .._util.types import Floats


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
    recoded = given and given is not fitted and (given.recodes or (fitted and fitted.recodes))
    if given and recoded and not fitted and given.levels:
        raise ValueError(f"column {given.columns[min(given.levels)]!r} of X holds categories, but the fit saw none")
    match = fitted.match(given) if given and fitted and recoded else None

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
            scores = predict(coefs)
        except ValueError:
            encoded.explain()
            raise
        return scores if shifts is None else scores + shifts

    return multiply
