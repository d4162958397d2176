"""The kinds of value in a file. Each knows how to write one as plain JSON data, and how to check and read that."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import isfinite
from typing import Any, Protocol

import numpy as np

from .._util.types import Array

NOT_FINITE = {"nan": np.nan, "inf": np.inf, "-inf": -np.inf}  # JSON has no numbers for these
LARGEST_INTEGER = 2**63 - 1


class Codec(Protocol):
    def write(self, value: Any) -> Any: ...

    def read(self, data: Any) -> Any: ...


class Malformed(ValueError):
    """`path` leads from the top of the file to what is wrong."""

    def __init__(self, problem: str, path: tuple[Any, ...] = ()) -> None:
        super().__init__(problem)
        self.path = path


def expect(is_fine: Any, problem: str) -> None:
    if not is_fine:
        raise Malformed(problem)


def read_at(key: Any, codec: Codec, data: Any) -> Any:
    try:
        return codec.read(data)
    except Malformed as error:
        raise Malformed(str(error), (key, *error.path)) from None


@dataclass
class Plain:
    kind: type
    wanted: str

    def write(self, value: Any) -> Any:
        return self.kind(value)

    def read(self, data: Any) -> Any:
        expect(type(data) is self.kind, f"must be {self.wanted}")
        expect(self.kind is not int or abs(data) <= LARGEST_INTEGER, "is too large")
        return data


class Number:
    def write(self, value: Any) -> Any:
        return float(value) if isfinite(value) else str(float(value))

    def read(self, data: Any) -> float:
        if type(data) is str and data in NOT_FINITE:
            return NOT_FINITE[data]
        expect(type(data) is float or (type(data) is int and abs(data) <= LARGEST_INTEGER), "must be a number")
        return float(data)


TEXT = Plain(str, "text")
INTEGER = Plain(int, "a whole number")
FLAG = Plain(bool, "true or false")
NUMBER = Number()


@dataclass
class Numbers:
    """An array as nested lists, with one of some numbers of `axes`."""

    axes: tuple[int, ...] = (1,)
    dtype: Any = np.float64
    is_finite: bool = True

    def write(self, value: Any) -> Any:
        array = np.asarray(value, self.dtype)
        is_finite = np.isfinite(array)
        if is_finite.all():
            return array.tolist()
        expect(not self.is_finite, "has values that are not finite")
        return np.where(is_finite, array.astype(object), array.astype(str).astype(object)).tolist()

    def read(self, data: Any) -> Array:
        shape: list[int] = []
        entries = [data]
        while len(shape) < max(self.axes) and entries and all(type(entry) is list for entry in entries):
            shape.append(len(entries[0]))
            expect(all(len(entry) == shape[-1] for entry in entries), "must have rows of one length")
            entries = [entry for row in entries for entry in row]
        expect(len(shape) in self.axes, f"must be an array with {' or '.join(map(str, self.axes))} axes")
        is_whole = self.dtype is not np.float64
        if is_whole or not set(map(type, entries)) <= {float}:
            entries = list(map((INTEGER if is_whole else NUMBER).read, entries))
        array = np.array(entries, self.dtype).reshape(shape)
        expect(not self.is_finite or np.isfinite(array).all(), "must be finite")
        return array


@dataclass
class Nullable:
    codec: Codec

    def write(self, value: Any) -> Any:
        return None if value is None else self.codec.write(value)

    def read(self, data: Any) -> Any:
        return None if data is None else self.codec.read(data)


@dataclass
class ListOf:
    codec: Codec
    build: Callable[[Any], Any] = tuple

    def write(self, value: Any) -> Any:
        return list(map(self.codec.write, value))

    def read(self, data: Any) -> Any:
        expect(type(data) is list, "must be a list")
        return self.build([read_at(i, self.codec, entry) for i, entry in enumerate(data)])


@dataclass
class MapOf:
    """An object, whose keys may stand for positions."""

    codec: Codec
    by_position: bool = False

    def write(self, value: Mapping[Any, Any]) -> Any:
        return {str(key): self.codec.write(entry) for key, entry in value.items()}

    def read(self, data: Any) -> dict[Any, Any]:
        expect(type(data) is dict, "must be an object")
        expect(not self.by_position or all(key.isdecimal() and len(key) < 12 for key in data), "must go by position")
        return {int(key) if self.by_position else key: read_at(key, self.codec, entry) for key, entry in data.items()}


@dataclass
class Record:
    """An object with fixed `fields`. `build` gets them by name, and `split` gives them if they are not attributes."""

    build: Callable[..., Any]
    fields: dict[str, Codec]
    split: Callable[[Any], Mapping[str, Any]] | None = None

    def write(self, value: Any) -> Any:
        parts = self.split(value) if self.split else {name: getattr(value, name) for name in self.fields}
        return {name: codec.write(parts[name]) for name, codec in self.fields.items()}

    def read(self, data: Any) -> Any:
        expect(type(data) is dict, "must be an object")
        for name in sorted(self.fields.keys() ^ data.keys()):
            raise Malformed("is absent" if name in self.fields else "is not a known field", (name,))
        parts = {name: read_at(name, codec, data[name]) for name, codec in self.fields.items()}
        try:
            return self.build(**parts)
        except Malformed:
            raise
        except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError, SyntaxError, MemoryError) as error:
            raise Malformed(f"is not valid: {error}") from None


@dataclass
class OneOf:
    """A record whose field "kind" says which it is. `kinds` gives the class and the record for each."""

    kinds: dict[str, tuple[type, Record]] = field(default_factory=dict)

    def kind_of(self, value: Any) -> str | None:
        return next((kind for kind, (cls, _) in self.kinds.items() if type(value) is cls), None)

    def write(self, value: Any) -> Any:
        kind = self.kind_of(value)
        if kind is None:
            raise TypeError(f"a file cannot hold a {type(value).__name__}")
        return {"kind": kind} | self.kinds[kind][1].write(value)

    def read(self, data: Any) -> Any:
        expect(type(data) is dict, "must be an object")
        kind = data.get("kind")
        if type(kind) is not str or kind not in self.kinds:
            raise Malformed("is not one that blockcd knows", ("kind",))
        return self.kinds[kind][1].read({name: entry for name, entry in data.items() if name != "kind"})
