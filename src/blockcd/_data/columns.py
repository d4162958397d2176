"""Reads one column of a data frame, so that its values count and the way they are stored does not.

narwhals hides most differences between pandas, polars and Arrow. This module handles the rest: Arrow's encodings, which
a pandas frame may hold too, and the categories of each library. pyarrow is imported only for data that is already its.
"""

from typing import Any

import numpy as np

from .._util.types import Array
from .text import not_usable


def wrapped(X: Any) -> Any:
    """The frame in narwhals, or None if that does not know its kind. Labels that repeat are replaced."""
    import narwhals.stable.v2 as nw

    frame = nw.from_native(with_plain_types(X), pass_through=True)
    return frame if isinstance(frame, nw.DataFrame) else None


def with_plain_types(X: Any) -> Any:
    """Return the frame with distinct labels, and with its Arrow columns in types that Arrow can compute on."""
    if hasattr(X, "set_axis"):
        X = X.set_axis(distinct_labels(X), axis=1)
        for label, dtype in X.dtypes.items():
            if hasattr(dtype, "pyarrow_dtype") and plain_type(dtype.pyarrow_dtype) != dtype.pyarrow_dtype:
                column = X[label]
                X[label] = type(column.array)(decoded(as_arrow(column)))
    elif is_arrow(X):
        import pyarrow as pa

        X = pa.table([decoded(column) for column in X.columns], names=distinct_labels(X))
    return X


def distinct_labels(X: Any) -> list[str]:
    return [f"x{j}" for j in range(X.shape[1])]


def is_arrow(value: Any) -> bool:
    return type(value).__module__.startswith("pyarrow")


def as_arrow(column: Any) -> Any:
    """Return the Arrow array behind a column, or None if it is not stored as one."""
    if is_arrow(column):
        return column
    if not hasattr(column.dtype, "pyarrow_dtype"):
        return None
    import pyarrow as pa

    return pa.array(column.array)


def plain_type(kind: Any) -> Any:
    """Return an Arrow type for the same values that has no views and no run lengths, which few kernels can read."""
    import pyarrow as pa

    if pa.types.is_run_end_encoded(kind):
        return plain_type(kind.value_type)
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, plain_type(kind.value_type), kind.ordered)
    # Views are known by name, because older releases of pyarrow have no test for them.
    return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind), kind)


def decoded(column: Any) -> Any:
    """Return an Arrow column in its plain type."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = plain_type(column.type)
    if kind == column.type:
        return column
    if pa.types.is_run_end_encoded(column.type):
        column = pc.run_end_decode(column)
    return column.cast(kind)


def cells(column: Any, name: str) -> Array:
    """Return the values of a column that should hold numbers, with NaN where one is missing."""
    import narwhals.stable.v2 as nw

    if column.dtype in (nw.Categorical, nw.Enum):
        codes, distinct = factorised(column, name)
        return np.array([*distinct, np.nan])[codes]
    missing = column.is_null().to_numpy()
    values = column.to_numpy()
    return np.where(missing, np.nan, values) if np.any(missing) else values


def factorised(column: Any, name: str) -> tuple[Array, list[Any]]:
    """Return each row's place among the distinct values of a narwhals series, or -1 where it has none; and those."""
    native = column.to_native()
    if (arrow := as_arrow(native)) is not None:
        return arrow_codes(arrow, name)
    if hasattr(native, "factorize"):  # many times quicker than narwhals
        return pandas_codes(native, name)
    return other_codes(column)


def pandas_codes(column: Any, name: str) -> tuple[Array, list[Any]]:
    try:
        codes, values = column.factorize()
    except TypeError:
        raise not_usable(name, "lists or other containers") from None
    if column.dtype == np.float16:  # an index has widened them
        return codes, list(np.asarray(values, np.float16))
    return codes, pandas_values(values)


def pandas_values(index: Any) -> list[Any]:
    """Floats keep their width, since a float32 of 0.1 would otherwise print as 0.10000000149011612."""
    array = np.asarray(index)
    return list(array) if array.dtype.kind == "f" else index.tolist()


def arrow_codes(column: Any, name: str) -> tuple[Array, list[Any]]:
    import pyarrow as pa

    if column.null_count == len(column):
        return np.full(len(column), -1), []
    if isinstance(column.type, pa.BaseExtensionType):
        storage = pa.chunked_array([chunk.storage for chunk in column.chunks])
        coded = as_dictionary(decoded(storage), name)
        dictionary = column.type.wrap_array(coded.dictionary.cast(column.type.storage_type))
    else:
        coded = as_dictionary(column, name)
        dictionary = coded.dictionary
    if pa.types.is_temporal(dictionary.type):
        raise not_usable(name, "dates or times")
    if pa.types.is_nested(dictionary.type):
        raise not_usable(name, "lists or other containers")
    codes = coded.indices.cast(pa.int64()).fill_null(-1).to_numpy()
    return without_unused(codes, arrow_values(dictionary))


def as_dictionary(column: Any, name: str) -> Any:
    """Return an Arrow column as one array of codes, with one dictionary for all its chunks."""
    import pyarrow as pa

    try:
        coded = column.dictionary_encode()
        return coded.combine_chunks() if isinstance(coded, pa.ChunkedArray) else coded
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        if pa.types.is_dictionary(column.type):  # the chunks' dictionaries hold nulls, or outgrow their codes
            return as_dictionary(column.cast(column.type.value_type), name)
        raise not_usable(name, f"values of type {column.type}") from None


def arrow_values(array: Any) -> list[Any]:
    import pyarrow as pa

    if getattr(array.type, "extension_name", "").startswith("pandas."):  # such as the intervals of `pandas.cut`
        return array.to_pandas().tolist()
    if pa.types.is_floating(array.type):
        return list(array.to_numpy(zero_copy_only=False))
    return array.to_pylist()


def without_unused(codes: Array, values: list[Any]) -> tuple[Array, list[Any]]:
    """An Arrow dictionary may list values that no row has, and may list the missing value."""
    counts = np.bincount(codes + 1, minlength=len(values) + 1)[1:]
    kept = [k for k in np.flatnonzero(counts).tolist() if values[k] is not None]
    new_codes = np.full(len(values) + 1, -1)  # the last entry serves the code -1
    new_codes[kept] = np.arange(len(kept))
    return new_codes[codes], [values[k] for k in kept]


def other_codes(column: Any) -> tuple[Array, list[Any]]:
    import narwhals.stable.v2 as nw

    if column.dtype in (nw.Categorical, nw.Enum):
        column = column.cast(nw.String)
    if column.null_count() == len(column):
        return np.full(len(column), -1), []
    if column.dtype.is_float():
        floats, codes = np.unique(column.to_numpy(), return_inverse=True)
        return codes, list(floats)
    if column.dtype == nw.Object:  # polars cannot compare Python's objects
        places: dict[Any, int] = {}
        codes = np.array([places.setdefault(value, len(places)) for value in column.to_list()])
        return without_unused(codes, list(places))
    values = column.drop_nulls().unique().to_list()
    coded = column.replace_strict(values, range(len(values)), default=-1, return_dtype=nw.Int32)
    return coded.fill_null(-1).to_numpy(), values


def stated_order(column: Any, name: str) -> list[Any]:
    """Return the categories of a narwhals series in their own order, or none if its type does not order them."""
    import narwhals.stable.v2 as nw

    native = column.to_native()
    if (arrow := as_arrow(native)) is not None:
        is_ordered = getattr(arrow.type, "ordered", False)
        return arrow_values(as_dictionary(arrow, name).dictionary) if is_ordered else []
    if getattr(native.dtype, "ordered", False):
        return pandas_values(native.dtype.categories)
    return list(column.dtype.categories) if column.dtype == nw.Enum else []
