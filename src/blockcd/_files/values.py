"""Values of no fixed type, such as the parameters of an estimator. Only plain data and listed classes are built."""

import re
from dataclasses import dataclass
from math import isfinite, prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._data.features import as_mapping
from .._util.types import Array
from ..penalty import as_csr
from .codecs import FLAG, INTEGER, NUMBER, TEXT, Codec, ListOf, Numbers, OneOf, Record, expect, read_at

DTYPE = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|str|object")
MOST_AXES = 6
LARGEST_TEXT = 2**28  # characters in an array of text, whose entries are all as wide as the longest
LARGEST_SIDE = 2**31  # of a sparse matrix


@dataclass
class AnyValue:
    """Text, finite numbers, flags, null and lists stand as themselves. All else is an object that names its kind."""

    objects: OneOf

    def __post_init__(self) -> None:
        entries = ListOf(self, list)
        indices = Numbers(dtype=np.intp)
        self.containers = OneOf(
            {
                "number": (float, Record(lambda value: value, {"value": NUMBER}, lambda value: {"value": value})),
                "tuple": (tuple, Record(lambda items: tuple(items), {"items": entries}, lambda own: {"items": own})),
                "dict": (dict, Record(as_dict, {"keys": entries, "values": entries}, keys_and_values)),
                "array": (
                    np.ndarray,
                    Record(as_array, {"dtype": TEXT, "shape": ListOf(INTEGER), "entries": entries}, of_array),
                ),
                "sparse": (
                    sp.csr_array,
                    Record(
                        as_sparse, {"shape": ListOf(INTEGER), "indptr": indices, "indices": indices, "data": Numbers()}
                    ),
                ),
            }
        )

    def write(self, value: Any) -> Any:
        value = plain(value)
        if value is None or type(value) in (str, bool, int) or (type(value) is float and isfinite(value)):
            return value
        if type(value) is list:
            return list(map(self.write, value))
        return (self.containers if self.containers.kind_of(value) else self.objects).write(value)

    def read(self, data: Any) -> Any:
        if type(data) is list:
            return [read_at(i, self, entry) for i, entry in enumerate(data)]
        if type(data) is not dict:
            return data
        is_container = type(kind := data.get("kind")) is str and kind in self.containers.kinds
        return (self.containers if is_container else self.objects).read(data)


def plain(value: Any) -> Any:
    """Return a value as the nearest type that a file has."""
    if isinstance(value, np.generic):
        return value.item()
    if sp.issparse(value):
        return sp.csr_array(value)
    if (mapping := as_mapping(value)) is not None:
        return dict(mapping)
    if isinstance(value, range | set | frozenset):
        return list(value)
    return np.asarray(value) if hasattr(value, "__array__") and not isinstance(value, type) else value


def keys_and_values(value: dict[Any, Any]) -> dict[str, Any]:
    return {"keys": list(value), "values": list(value.values())}


def as_dict(keys: list[Any], values: list[Any]) -> dict[Any, Any]:
    return dict(zip(keys, values, strict=True))


def of_array(array: Array) -> dict[str, Any]:
    dtype = "str" if array.dtype.kind == "U" else array.dtype.name
    if not DTYPE.fullmatch(dtype):
        raise TypeError(f"a file cannot hold an array of {dtype}")
    return {"dtype": dtype, "shape": array.shape, "entries": array.ravel().tolist()}


def as_array(dtype: str, shape: tuple[int, ...], entries: list[Any]) -> Array:
    expect(DTYPE.fullmatch(dtype), "has an unknown dtype")
    expect(len(shape) <= MOST_AXES and min(shape, default=0) >= 0, "has an impossible shape")
    expect(
        prod(shape) == len(entries) and max(shape, default=0) <= LARGEST_SIDE, "must have as many entries as its shape"
    )
    codecs: dict[str, Codec] = {"b": FLAG, "i": INTEGER, "u": INTEGER, "f": NUMBER, "s": TEXT}
    if dtype[0] in codecs:
        entries = list(map(codecs[dtype[0]].read, entries))
    if dtype == "str":
        expect(len(entries) * max(map(len, entries), default=0) <= LARGEST_TEXT, "has too much text")
        return np.array(entries, str).reshape(shape)
    with np.errstate(over="raise"):
        return np.fromiter(entries, dtype, len(entries)).reshape(shape)


def as_sparse(shape: tuple[int, ...], indptr: Array, indices: Array, data: Array) -> Any:
    expect(len(shape) == 2 and max(shape) <= LARGEST_SIDE, "has an impossible shape")
    matrix = sp.csr_array((data, indices, indptr), shape)
    matrix.check_format(full_check=True)
    return as_csr("a sparse matrix", matrix)
