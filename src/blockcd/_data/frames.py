"""Reads data frames, through narwhals: numbers stay where they are, and text becomes the codes of its levels."""

from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np

from .._util import validation as check
from .._util.types import Array
from .categories import Distinct, categories, other_columns
from .columns import cells, wrapped
from .features import Features
from .matrix import Matrix
from .matrix.base import check_shape
from .matrix.categorical import Categorical, code_type
from .matrix.stacked import Stacked
from .missing import filled_as_in_fit
from .partitions import is_lazy_frame
from .text import not_finite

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


def column_labels(X: Any) -> tuple[Any, ...]:
    if hasattr(type(X), "collect_schema") and not hasattr(type(X), "shape"):
        raise TypeError("X is a lazy frame: call collect() on it first")
    return tuple(X.column_names if hasattr(type(X), "column_names") else getattr(X, "columns", ()))


def column_names(X: Any) -> tuple[str, ...] | None:
    names = () if isinstance(X, Matrix) else column_labels(X)
    return names if names and all(isinstance(name, str) for name in names) else None


def encode(X: Any, categorical: Any = None, may_miss: bool = False) -> Encoded:
    """For a fit. `categorical` names the columns that are categories, whatever they hold.

    If it `may_miss` numbers, those are NaN.
    """
    if isinstance(X, Encoded):
        return X
    if not is_frame(X) and categorical is not None and not (isinstance(categorical, Sized) and len(categorical) == 0):
        raise ValueError("categorical names columns, so X must be a data frame; hstack takes its own categorical")
    if not is_frame(X):
        return encoded(X, set(), True)
    labels = column_labels(X)
    if STORED_INDEX in labels:
        check.advise(f"X has the column {STORED_INDEX!r}, which is the index of a pandas frame and is fitted. Drop it.")
    return encoded(X, positions(categorical, labels), True, may_miss=may_miss)


def encode_like(X: Any, fitted: Features | None) -> Encoded:
    """For a prediction: the same columns are categories, with whatever levels they have here."""
    if isinstance(X, Encoded):
        return X
    X = fitted.design(X) if fitted else X
    if fitted and not isinstance(X, Matrix) and (column_names(X) or (fitted.levels and is_frame(X))):
        fitted.require_columns(column_names(X) or Features.unnamed(len(X.columns)).columns)
    if isinstance(X, Matrix):
        X = X.for_prediction(fitted)
    has_fills = fitted is not None and fitted.fills is not None
    found = encoded(X, set(fitted.levels if fitted else ()), False, fitted, may_miss=has_fills)
    if fitted and found.features and not (fitted.recodes or found.features.recodes):
        fitted.require_columns(found.features.columns)
    if fitted and has_fills:
        return Encoded(filled_as_in_fit(found.X, found.features, fitted), found.features)
    return found


def encoded(X: Any, chosen: set[int], fitting: bool, fitted: Features | None = None, may_miss: bool = False) -> Encoded:
    if type(X) is np.ndarray or isinstance(X, Matrix):
        return Encoded(X, getattr(X, "features", None))
    names = column_names(X)
    if is_lazy_frame(X):
        from .dask_frames import as_chunks  # it imports Dask

        return Encoded(*as_chunks(X, names, chosen, fitting, fitted))
    if not is_frame(X) or (not chosen and is_plain(X)) or (frame := wrapped(X)) is None:
        return Encoded(X, Features(names) if names else None)
    check_shape("X", frame.shape)
    found = read(frame, names or Features.unnamed(frame.shape[1]).columns, chosen, fitting, fitted, may_miss)
    return found if names or isinstance(found.X, Stacked) else Encoded(found.X)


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


def read(
    frame: Any, names: tuple[str, ...], chosen: set[int], fitting: bool, fitted: Features | None, may_miss: bool
) -> Encoded:
    sparse = sparse_columns(frame.to_native())
    examined = chosen | (other_columns(frame, names) - sparse)
    columns = ((j, Distinct.of(frame[:, j], names[j])) for j in sorted(examined))
    features, coded, refusal = categories(columns, names, chosen, fitting, fitted)
    levels = features.levels
    rest = [j for j in range(len(names)) if j not in levels]
    apart = sparse & set(rest) if levels else set()
    kinds = [sorted(some) for some in (set(rest) - apart, apart) if some]
    parts = [block(frame, some, names, may_miss) for some in kinds]
    places = [features.starts[some] for some in kinds]
    if not levels:
        return Encoded(parts[0], features)
    sizes = np.array(list(map(len, levels.values())))
    parts.append(Categorical(np.array(coded, code_type(sizes.max())), sizes))
    places.append(np.flatnonzero(np.isin(features.sources, list(levels))))
    return Encoded(Stacked(parts, places, features, refusal), features)


def sparse_columns(native: Any) -> set[int]:
    """Those of pandas that hold numbers."""
    dtypes = native.dtypes.tolist() if hasattr(native, "iloc") else ()
    return {j for j, dtype in enumerate(dtypes) if hasattr(dtype, "fill_value") and dtype.kind != "O"}


def block(frame: Any, columns: list[int], names: tuple[str, ...], may_miss: bool) -> Any:
    """Some columns of numbers, checked, and where they lie if the frame holds them as one array."""
    native = frame.to_native()
    native = native.iloc[:, columns] if hasattr(native, "iloc") else frame[:, columns].to_native()
    if is_plain(native) and (sparse_columns(native) or np.isfinite(native := np.asarray(native)).all()):
        return native
    return np.array([numbers(frame, j, names[j], may_miss) for j in columns], np.float64).T


def numbers(frame: Any, j: int, name: str, may_miss: bool = False) -> Array:
    values = check.numeric(f"column {name!r} of X", cells(frame[:, j], name))
    if not (fine := ~np.isinf(values) if may_miss else np.isfinite(values)).all():
        i, count = int(fine.argmin()), np.count_nonzero(~fine)
        empty = all(cell is None or cell != cell or not str(cell).strip() for cell in map(plain, frame.row(i)))
        raise not_finite(name, (i, j), values[i], int(count), empty) from None
    return values


def plain(cell: Any) -> Any:
    """pandas' NA has no truth value."""
    return None if type(cell).__name__ == "NAType" else cell
