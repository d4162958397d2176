"""The spline basis that turns a group penalty into a sparse additive model (Ravikumar et al. 2009)."""

from collections.abc import Iterator
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ._data.features import Features
from ._data.frames import column_names, encode, encode_like
from ._data.matrix import Matrix, as_matrix, is_lazy, resident
from ._data.matrix.budget import Budget
from ._data.matrix.dense import report_column
from ._data.matrix.mapped import Mapped
from ._data.partitions import fetched
from ._data.splines import Curves
from ._data.text import level_of
from ._model.product import recoded
from ._util import validation as check
from ._util.docs import documented
from ._util.types import Floats, Indices
from .problem import normalised

__all__ = ["SplineBasis"]

TILE_ENTRIES, TALLEST_TILE = 2**19, 2**15  # of a part of the basis that is evaluated at a time


@documented()
class SplineBasis:
    """Natural cubic splines of each column of X, centred and orthonormal under the sample weights.

    The norm of a feature's coefficients is then the standard deviation of its component function, so a group penalty on
    `transform(X)`, with an intercept, is a sparse additive model.

    Parameters
    ----------
    X : matrix or data frame of shape (n, d)
        The training rows. They are not kept.
    df : int
        Functions per feature; 1 is a straight line. The knots are quantiles of the distinct values. A feature
        with at most df + 1 values gets a free level at each, joined by straight lines.
    extrapolation : {"constant", "linear"}
        How the functions continue beyond the training range.
    sample_weight : array of shape (n,)
        Rows of weight 0 are ignored.
    categorical : str or list of str
        More columns of a data frame to treat as categories, by name. Each level gets one function.
    memory : float
        Bytes of X to hold at a time, if it is in a file or on Dask.

    Attributes
    ----------
    groups : array of int
        The feature behind each column of `transform(X)`.
    ranges : array of shape (d, 2)
        The least and the greatest training value of each feature; NaN for a categorical one.
    feature_names : tuple of str or None
        The names of the features.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> basis = bc.additive.SplineBasis(X, df=3)
    >>> penalty = bc.Penalty(group=12, groups=basis.groups)
    >>> print(basis.selected(bc.solve(bc.Problem(basis.transform(X), y, penalty=penalty, fit_intercept=True)).coef))
    [2 3 8]
    """

    def __init__(
        self,
        X: Any,
        df: int = 5,
        *,
        extrapolation: str = "constant",
        sample_weight: ArrayLike | None = None,
        categorical: Any = None,
        memory: float | None = None,
    ) -> None:
        self.df = check.integer("df", df, 1)
        self.extrapolation = check.choice("extrapolation", extrapolation, ("constant", "linear"))
        X, (sample_weight,) = fetched(X, sample_weight=sample_weight)
        (encoded := encode(X, categorical)).explain()
        if isinstance(encoded.X, Matrix) and encoded.X.refusal:
            raise ValueError(encoded.X.refusal)
        X, self._features = as_matrix(encoded.X), encoded.features
        self.feature_names = self._features and self._features.columns
        n = X.shape[0]
        shares = normalised(None if sample_weight is None else check.vector("sample_weight", sample_weight, n, "row"))
        shares = np.full(n, 1 / n) if shares is None else shares
        counted, curves = shares > 0, []
        for j, (rows, stored) in enumerate(
            columns_within(X, None if memory is None else check.number("memory", memory))
        ):
            x = np.zeros(n)
            x[rows] = stored
            values, which = np.unique(x[counted], return_inverse=True)
            check.magnitude(f"column {j} of X", float(np.abs(values).max()))
            curves.append(Curves.through(values, np.bincount(which, shares[counted]).astype(np.float64), self.df))
        self._hold(curves)

    def _hold(self, curves: list[Curves]) -> None:
        """Each level of a categorical feature has the curve of its indicator."""
        sizes, features = [one.coefs.shape[1] for one in curves], self._features or Features.unnamed(len(curves))
        self._curves, self._starts, self._firsts = curves, np.cumsum([0, *sizes]), features.starts
        self._columns = np.repeat(np.arange(len(curves)), sizes)
        self.groups = features.sources[self._columns]
        self.ranges = np.array([(one.low, one.high) for one in curves])[features.starts[:-1]]
        self.ranges[list(features.levels)] = np.nan

    def transform(self, X: Any) -> Floats:
        """Evaluate every basis function at every row.

        Parameters
        ----------
        X : matrix or data frame
            With the columns of the training data.

        Returns
        -------
        array of shape (n, functions)
            It is dense.
        """
        return self._dense(self._matching(X))

    def _dense(self, X: Any, first: int = 0) -> Floats:
        """Of some columns, from the `first` on."""
        starts = self._starts[first : first + X.shape[1] + 1] - self._starts[first]
        check.room("the dense spline basis (see sparse_transform)", 8.0 * X.shape[0] * starts[-1])
        out = np.empty((X.shape[0], starts[-1]), order="F")
        for j, (rows, stored) in enumerate(columns_of(X, first)):
            if len(stored) < len(out):
                out[:, starts[j] : starts[j + 1]] = self._evaluate(first + j, np.zeros(1))
            out[rows, starts[j] : starts[j + 1]] = self._evaluate(first + j, stored)
        return out

    def _unevaluated(self, X: Any) -> Any:
        """`transform(X)`, as an array that evaluates each part when it is read."""
        if X.shape[1] != len(self._curves):
            raise ValueError(f"X must have the {len(self._curves)} columns of the training data, not {X.shape[1]}")
        if not is_lazy(X):
            return Unevaluated(self, X)
        lefts = np.cumsum([0, *X.chunks[1]])
        chunks = X.chunks[0], tuple(np.diff(self._starts[lefts]).tolist())
        return X.map_blocks(partial(on_chunk, self, lefts), chunks=chunks, meta=np.empty((0, 0)))

    @documented(transform)
    def sparse_transform(self, X: Any) -> tuple[Any, Floats]:
        """Split `transform(X)` into an array as sparse as X, and a row to add to it.

        Returns
        -------
        matrix : CSC array
            A fit on it with an intercept has the same `coef`, and an intercept greater by `coef @ shift`.
        shift : array of shape (functions,)
            The row.
        """
        X = sp.csc_array(self._matching(X))
        check.room("the sparse spline basis", 32.0 * np.diff(X.indptr)[self._columns].sum())
        shift, entries, places = np.zeros(len(self.groups)), [], []
        for j, (rows, stored) in enumerate(columns_of(X)):
            if len(stored) < X.shape[0]:  # otherwise 0 may lie far outside the range
                shift[self._span(j)] = self._evaluate(j, np.zeros(1))[0]
            block = self._evaluate(j, stored) - shift[self._span(j)]
            entries.append(block.ravel(order="F"))
            places.append(np.tile(rows, block.shape[1]))
        starts = np.append(0, np.diff(X.indptr)[self._columns].cumsum(dtype=np.int64))
        return sp.csc_array((np.concatenate(entries), np.concatenate(places), starts), (X.shape[0], len(shift))), shift

    def selected(self, coef: ArrayLike) -> Indices:
        """Find the features whose component is not zero.

        Parameters
        ----------
        coef : array of shape (functions,) or (K, functions)
            The coefficients of a fit on the basis.

        Returns
        -------
        array of int
            Their positions.
        """
        return np.unique(self.groups[np.atleast_2d(self._coef(coef)).any(axis=0)])

    @documented(selected)
    def component(self, coef: ArrayLike, feature: int | str, x: ArrayLike) -> Floats:
        """Evaluate the function of one feature.

        Parameters
        ----------
        feature : int or str
            Its position or name.
        x : array
            Its values, or levels.

        Returns
        -------
        array
            Shaped like `x`. Several outputs add a last axis.
        """
        first, levels, shape = self._firsts[self.index(feature)], self.levels(feature), np.shape(x)
        if levels is None:
            columns = [check.finite("x", x).ravel()]
        else:
            given = [None if one is None else level_of(one, "x") for one in np.array(x, object).flat]
            columns = [np.array([float(one == level) for one in given]) for level in levels]
        coef = self._coef(coef)
        values: Any = sum(self._evaluate(j, own) @ coef[..., self._span(j)].T for j, own in enumerate(columns, first))
        return values.reshape(shape + values.shape[1:])

    @documented(component)
    def levels(self, feature: int | str) -> tuple[str | None, ...] | None:
        """Give the levels of a categorical feature.

        Returns
        -------
        tuple or None
            The missing level is None. A feature of numbers has no tuple.
        """
        return self._features.levels.get(self.index(feature)) if self._features else None

    @documented(component)
    def index(self, feature: int | str) -> int:
        """Give the position of a feature.

        Returns
        -------
        int
            Among the columns of the training data.
        """
        if isinstance(feature, str):
            if feature not in (self.feature_names or ()):
                known = "its columns had no names" if self.feature_names is None else "see feature_names"
                raise ValueError(f"feature {feature!r} is not a column of the training data: {known}")
            return (self.feature_names or ()).index(feature)
        if check.integer("feature", feature, 0) >= len(self.ranges):
            raise ValueError(f"feature must be from 0 to {len(self.ranges) - 1}, not {feature}")
        return int(feature)

    def _values(self, X: Any, j: int) -> Floats:
        """Return the column of X that a feature of numbers has."""
        column = self._matching(X)[:, [self._firsts[j]]]
        return np.ravel(column.toarray() if sp.issparse(column) else column)

    def _span(self, j: int) -> slice:
        return slice(self._starts[j], self._starts[j + 1])

    def _evaluate(self, j: int, x: Floats) -> Floats:
        return self._curves[j](x, self.extrapolation == "linear")

    def _matching(self, X: Any) -> Any:
        if (names := column_names(X)) and self.feature_names and len(names) == len(self.feature_names):
            same = np.equal(names, self.feature_names)
            check.require("X.columns", same, "the columns must be those of the training data, in order", names)
        (encoded := encode_like(X, fitted := self._features)).explain()
        X, given = values_of(encoded.X), encoded.features
        if fitted and given and given is not fitted and (fitted.recodes or given.recodes):
            X = recoded(X, *self._match(given))
        if X.shape[1] != len(self._curves):
            raise ValueError(f"X must have the {len(self._curves)} columns of the training data, not {X.shape[1]}")
        return X

    def _match(self, given: Features) -> tuple[Indices, Floats, Floats]:
        assert self._features
        places, factors, shifts = self._features.match(given)
        self._features.require_used(places, np.ones((1, len(places))))
        return places, factors, shifts

    def _matching_on_dask(self, X: Any, given: Features) -> Any:
        """Return a Dask array with the levels of the training data, from one with other levels. Nothing is read."""
        places, factors, shifts = self._match(given)
        recode = partial(recoded, places=places, factors=factors, shifts=shifts)
        meta = sp.csc_array((0, 0))
        return X.rechunk({1: -1}).map_blocks(recode, chunks=(X.chunks[0], (len(places),)), meta=meta)

    def _coef(self, coef: ArrayLike) -> Floats:
        coef = check.finite("coef", coef)
        if coef.ndim not in (1, 2) or coef.shape[-1] != len(self.groups):
            raise ValueError(f"coef must have one value per basis function ({len(self.groups)}), not {coef.shape}")
        return coef

    def __getstate__(self) -> dict[str, Any]:
        settings = {name: getattr(self, name) for name in ("df", "extrapolation", "feature_names")}
        return {
            "format": 1,
            "settings": settings | {"_features": self._features},
            "curves": [astuple(one) for one in self._curves],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check.stored_format("SplineBasis", state)
        names = state["settings"]["feature_names"]  # release 0.1.0 kept only these
        vars(self).update({"_features": names and Features(names)} | state["settings"])
        self._hold([Curves(*one) for one in state["curves"]])

    def __repr__(self) -> str:
        return f"SplineBasis({len(self.ranges)} features, {len(self.groups)} functions, {self.extrapolation} outside)"


def on_chunk(basis: SplineBasis, lefts: Indices, chunk: Any, block_id: Any = None) -> Floats:
    return basis._dense(resident(chunk).X, lefts[block_id[1]])


class Unevaluated:
    dtype, ndim = np.dtype(np.float64), 2

    def __init__(self, basis: SplineBasis, X: Any) -> None:
        self.basis, self.source, self.shape = basis, as_matrix(X), (X.shape[0], len(basis.groups))
        self.chunks = min(X.shape[0], TALLEST_TILE), min(self.shape[1], TILE_ENTRIES // min(X.shape[0], TALLEST_TILE))

    def __getitem__(self, index: tuple[slice, slice]) -> Floats:
        rows, (start, stop, _), basis = index[0], index[1].indices(self.shape[1]), self.basis
        first, last = basis._columns[[start, stop - 1]].tolist()
        values = basis._dense(values_of(self.source.X[rows, first : last + 1]), first)
        if isinstance(self.source, Mapped):
            self.source.release(rows, slice(first, last + 1))
        return values[:, start - basis._starts[first] : stop - basis._starts[first]]


def values_of(X: Any) -> Any:
    """An array or a CSC array."""
    if isinstance(X, Matrix):
        X = X.band(slice(None)) if X.has_rows else X.toarray()
    return resident(X).X


def columns_within(X: Matrix, memory: float | None) -> Iterator[tuple[Any, Floats]]:
    """`columns_of` a matrix, of which no more is held at a time than the budget allows."""
    if X.in_memory:
        yield from columns_of(values_of(X.X))
        return
    (n, d), store = X.shape, X.store(max(Budget.of(memory).total, 32.0 * X.shape[0]))
    for first in range(0, d, width := max(store.capacity, 1)):
        features = np.arange(first, min(first + width, d))
        columns = store.fetch(features, np.ones(len(features)), 0 * features)
        for k in range(len(features)):
            yield from columns_of(columns.take(slice(k, k + 1)).dense(0, n).T, first + k)


def columns_of(X: Any, first: int = 0) -> Iterator[tuple[Any, Floats]]:
    """The rows and the finite float64 values that each column of an array or a CSC array stores."""
    for j in range(X.shape[1]):
        if sp.issparse(X):
            entries = slice(X.indptr[j], X.indptr[j + 1])
            rows, values = X.indices[entries], X.data[entries]
        else:
            rows, values = slice(None), X[:, j]
        if not np.isfinite(values).all():
            report_column(first + j, values, np.arange(X.shape[0])[rows])
        yield rows, values.astype(np.float64)
