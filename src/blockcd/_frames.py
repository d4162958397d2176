"""Reads data frames, through narwhals: numbers stay where they are, and text becomes the codes of its levels."""

from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from . import _validation as check
from ._columns import factorised, stated_order, with_plain_types
from ._features import Features, Level, listed
from ._matrix import Matrix
from ._matrix.base import check_shape
from ._matrix.categorical import Categorical, code_type
from ._matrix.stacked import Stacked
from ._text import NUMBER, in_order, is_number, level_of, not_usable, refusal, sorted_levels
from ._types import Array

STORED_INDEX = "__index_level_0__"  # the column in which Arrow and Parquet keep an unnamed index of pandas


class Encoded(NamedTuple):
    """X as `as_matrix` takes it, and the names that it had."""

    X: Any
    features: Features | None = None

    def explain(self) -> None:
        """After an error: name the column of a frame of plain numbers, whose values were left to the matrix."""
        if is_frame(self.X) and self.features and (frame := wrapped(self.X)) is not None:
            for j in range(frame.shape[1]):
                numbers(frame, j, self.features.columns[j])


def is_frame(X: Any) -> bool:
    return hasattr(type(X), "columns") and not isinstance(X, Matrix)


def is_lazy_frame(X: Any) -> bool:
    return hasattr(type(X), "to_dask_array")


def as_lazy_array(value: Any) -> Any:
    """A Dask frame or series becomes a Dask array, and all else stays."""
    return value.to_dask_array(lengths=True) if is_lazy_frame(value) else value


def column_labels(X: Any) -> tuple[Any, ...]:
    if hasattr(type(X), "collect_schema") and not hasattr(type(X), "shape"):
        raise TypeError("X is a lazy frame: call collect() on it first")
    return tuple(X.column_names if hasattr(type(X), "column_names") else getattr(X, "columns", ()))


def column_names(X: Any) -> tuple[str, ...] | None:
    names = () if isinstance(X, Matrix) else column_labels(X)
    return names if names and all(isinstance(name, str) for name in names) else None


def wrapped(X: Any) -> Any:
    """The frame in narwhals, or None if that does not know its kind. Labels that repeat are replaced."""
    import narwhals.stable.v2 as nw

    frame = nw.from_native(with_plain_types(X), pass_through=True)
    return frame if isinstance(frame, nw.DataFrame) else None


def encode(X: Any, categorical: Any = None) -> Encoded:
    """For a fit. `categorical` names the columns that are categories, whatever they hold."""
    if isinstance(X, Encoded):
        return X
    if not is_frame(X) and categorical is not None and not (isinstance(categorical, Sized) and len(categorical) == 0):
        raise ValueError("categorical names columns, so X must be a data frame; hstack takes its own categorical")
    if not is_frame(X):
        return encoded(X, set(), True)
    labels = column_labels(X)
    if STORED_INDEX in labels:
        check.advise(f"X has the column {STORED_INDEX!r}, which is the index of a pandas frame and is fitted. Drop it.")
    return encoded(X, positions(categorical, labels), True)


def encode_like(X: Any, fitted: Features | None) -> Encoded:
    """For a prediction: the same columns are categories, with whatever levels they have here."""
    if isinstance(X, Encoded):
        return X
    if fitted and not isinstance(X, Matrix) and (column_names(X) or (fitted.levels and is_frame(X))):
        fitted.require_columns(column_names(X) or Features.unnamed(len(X.columns)).columns)
    if isinstance(X, Matrix):
        X = X.for_prediction(fitted)
    found = encoded(X, set(fitted.levels if fitted else ()), False, fitted)
    if fitted and found.features and not (fitted.recodes or found.features.recodes):
        fitted.require_columns(found.features.columns)
    return found


def encoded(X: Any, chosen: set[int], fitting: bool, fitted: Features | None = None) -> Encoded:
    if type(X) is np.ndarray or isinstance(X, Matrix):
        return Encoded(X, getattr(X, "features", None))
    names = column_names(X)
    if is_lazy_frame(X):
        return by_partition(X, names, chosen, fitting)
    if not is_frame(X) or (not chosen and is_plain(X)) or (frame := wrapped(X)) is None:
        return Encoded(X, Features(names) if names else None)
    check_shape("X", frame.shape)
    found = read(frame, names or Features.unnamed(frame.shape[1]).columns, chosen, fitting, fitted)
    return found if names or isinstance(found.X, Stacked) else Encoded(found.X)


def by_partition(X: Any, names: tuple[str, ...] | None, chosen: set[int], fitting: bool) -> Encoded:
    """A Dask array. If the frame has text, one read finds the levels of all partitions, and the chunks are sparse."""
    import dask
    import dask.array as da

    if X.ndim == 1:
        return Encoded(as_lazy_array(X))
    if not chosen and all(dtype.kind in "biuf" for dtype in X.dtypes):
        plain = is_plain(X) or X.ndim == 1
        return Encoded(
            (X if plain else X.astype(np.float64)).to_dask_array(lengths=True), Features(names) if names else None
        )
    parts = X.to_delayed()
    found = dask.compute(*(dask.delayed(partition_levels)(part, chosen, fitting) for part in parts))
    filled = [(part, *one) for part, one in zip(parts, found, strict=True) if one[0]]
    check_shape("X", (len(filled), len(X.columns)))
    _, _, own, why = max(filled, key=lambda one: one[1])
    if why:
        raise ValueError(why)
    levels = {
        j: {level for one in filled for level in one[2].levels.get(j, ())} for one in filled for j in one[2].levels
    }
    numeric = {
        j
        for j in levels
        if all(level is None or NUMBER.fullmatch(level) for level in levels[j]) and X.dtypes.iloc[j].kind in "iuf"
    }
    features = Features(own.columns, {j: in_order(levels[j], j in numeric) for j in sorted(levels)}, orders=own.orders)
    meta, d = sp.csr_array((0, 0)), len(features.names)
    blocks = [da.from_delayed(dask.delayed(as_chunk)(part, features), (n, d), meta=meta) for part, n, *_ in filled]
    return Encoded(da.concatenate(blocks), features if names or levels else None)


def partition_levels(frame: Any, chosen: set[int], fitting: bool) -> tuple[int, Any, str]:
    if not len(frame):
        return 0, None, ""
    text = {j for j, dtype in enumerate(frame.dtypes) if dtype.kind == "O" and frame.iloc[:, j].isna().all()}
    X, features = encoded(frame, chosen | text, fitting)
    return len(frame), features or Features.unnamed(frame.shape[1]), getattr(X, "refusal", "")


def as_chunk(frame: Any, features: Features) -> Any:
    X, own = encoded(frame, set(features.levels), False)
    if not isinstance(X, Stacked) or own is None:
        return sp.csr_array(np.asarray(X, np.float64))
    rows, places = X.band(slice(None)), features.match(own)[0]
    columns = np.flatnonzero(places >= 0)[np.argsort(places[places >= 0])]
    return sp.csr_array((rows.data, columns[rows.indices], rows.indptr), (len(frame), len(places)))


def positions(categorical: Any, labels: tuple[Any, ...]) -> set[int]:
    if categorical is None:
        return set()
    if not np.iterable(categorical):
        raise TypeError(f"categorical must be a column name or a list of them, not {categorical!r}")
    chosen = {categorical} if isinstance(categorical, str) else set(categorical)
    for unknown in chosen - set(labels):
        raise ValueError(f"categorical names the column {unknown!r}, which X does not have")
    return {j for j, label in enumerate(labels) if label in chosen}


def is_plain(X: Any) -> bool:
    """Whether the frame's own library makes it an array of numbers, or a sparse matrix, at no needless cost."""
    if not hasattr(X, "iloc"):
        frame = wrapped(X)
        return frame is not None and all(one.is_integer() or one.is_float() for one in set(frame.schema.values()))
    dtypes = set(X.dtypes.tolist())
    kinds = {dtype.kind if isinstance(dtype, np.dtype) else "" for dtype in dtypes}
    return kinds <= set("iuf") or kinds == {"b"} or all(hasattr(dtype, "fill_value") for dtype in dtypes)


def read(frame: Any, names: tuple[str, ...], chosen: set[int], fitting: bool, fitted: Features | None) -> Encoded:
    import narwhals.stable.v2 as nw

    coded, refusals, as_numbers = [], [], []
    levels: dict[int, tuple[Level, ...]] = {}
    orders: dict[int, tuple[Level, ...]] = {}
    sparse = sparse_columns(frame.to_native())
    for j, (label, dtype) in enumerate(frame.schema.items()):
        if dtype.is_temporal() or dtype.is_nested():
            raise not_usable(names[j], "dates or times" if dtype.is_temporal() else f"values of type {dtype}")
        if j not in chosen and (dtype.is_numeric() or dtype == nw.Boolean or j in sparse):
            continue
        column = frame.get_column(label)
        is_category = dtype in (nw.Categorical, nw.Enum)
        codes, values = factorised(column, names[j])
        if j not in chosen and all(map(is_number, values)):
            if is_category and values:
                as_numbers.append(repr(names[j]))
            continue
        known = fitted.levels.get(j, ()) if fitted else ()
        own, levels[j] = sorted_levels(codes, values, names[j], known)
        coded.append(own)
        if order := stated_order(column, names[j]):
            orders[j] = tuple(level_of(value, names[j]) for value in order)
        if j not in chosen:
            refusals.append(refusal(names[j], levels[j], own, not is_category))
    if refusals and not fitting:  # the fit saw numbers there
        name = names[min(levels.keys() - chosen)]
        raise ValueError(refusals[0] or f"column {name!r} of X holds text, but the fit saw numbers: convert it")
    if as_numbers and fitting:
        check.advise(
            f"The categories of {listed(as_numbers)} are numbers, and are read as numbers. For a coefficient for each "
            "level, name the columns in categorical=; to keep them as numbers, convert them to a type of numbers."
        )
    features = Features(names, levels, orders=orders)
    rest = [j for j in range(len(names)) if j not in levels]
    apart = sparse & set(rest) if levels else set()
    kinds = [sorted(some) for some in (set(rest) - apart, apart) if some]
    parts, places = [block(frame, some, names) for some in kinds], [features.starts[some] for some in kinds]
    if not levels:
        return Encoded(parts[0], features)
    sizes = np.array(list(map(len, levels.values())))
    parts.append(Categorical(np.array(coded, code_type(sizes.max())), sizes))
    places.append(np.flatnonzero(np.isin(features.sources, list(levels))))
    return Encoded(Stacked(parts, places, features, next(filter(None, refusals), "")), features)


def sparse_columns(native: Any) -> set[int]:
    """Those of pandas that hold numbers."""
    dtypes = native.dtypes.tolist() if hasattr(native, "iloc") else ()
    return {j for j, dtype in enumerate(dtypes) if hasattr(dtype, "fill_value") and dtype.kind != "O"}


def block(frame: Any, columns: list[int], names: tuple[str, ...]) -> Any:
    """Some columns of numbers, checked, and where they lie if the frame holds them as one array."""
    native = frame.to_native()
    native = native.iloc[:, columns] if hasattr(native, "iloc") else frame[:, columns].to_native()
    if is_plain(native) and (sparse_columns(native) or np.isfinite(native := np.asarray(native)).all()):
        return native
    return np.array([numbers(frame, j, names[j]) for j in columns], np.float64).T


def numbers(frame: Any, j: int, name: str) -> Array:
    values = check.numeric(f"column {name!r} of X", cells(frame[:, j], name))
    if not (fine := np.isfinite(values)).all():
        i, count = int(fine.argmin()), np.count_nonzero(~fine)
        empty = all(cell is None or cell != cell or not str(cell).strip() for cell in map(plain, frame.row(i)))
        remedy = "Fill in the missing ones, as with their median; drop those rows; or name it in categorical="
        raise ValueError(
            f"X[{i}, {j}] is {values[i]}: every number must be finite, not missing, NaN or inf, and column {name!r} "
            f"has {count} that {'is' if count == 1 else 'are'} not. "
            + (f"Row {i} is empty: drop such rows" if empty else remedy)
        ) from None
    return values


def cells(column: Any, name: str) -> Array:
    """Return the values of a column that should hold numbers, with NaN where one is missing."""
    import narwhals.stable.v2 as nw

    if column.dtype in (nw.Categorical, nw.Enum):
        codes, distinct = factorised(column, name)
        return np.array([*distinct, np.nan])[codes]
    missing = column.is_null().to_numpy()
    values = column.to_numpy()
    return np.where(missing, np.nan, values) if np.any(missing) else values


def plain(cell: Any) -> Any:
    """pandas' NA has no truth value."""
    return None if type(cell).__name__ == "NAType" else cell
