"""Decides which columns of a frame are categories, and finds their levels, wherever the frame's rows lie."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._util import validation as check
from .._util.types import Array
from .columns import factorised, stated_order
from .features import Features, Level, listed
from .text import is_number, level_of, not_usable, refusal, sorted_levels


class Distinct(NamedTuple):
    """A column, as places among its distinct `values`. The code of a missing value is -1.

    A code stands for one row, or for as many as `counts` says. `order` is that of an ordered category.
    """

    codes: Array
    values: list[Any]
    is_category: bool
    order: list[Any]
    counts: Array | None = None

    @classmethod
    def of(cls, column: Any, name: str) -> "Distinct":
        """Read a narwhals series."""
        import narwhals.stable.v2 as nw

        codes, values = factorised(column, name)
        return cls(codes, values, column.dtype in (nw.Categorical, nw.Enum), stated_order(column, name))


def other_columns(frame: Any, names: tuple[str, ...]) -> set[int]:
    """Return the columns of a narwhals frame whose types are not those of numbers. Dates and lists are refused."""
    import narwhals.stable.v2 as nw

    others = set()
    for j, dtype in enumerate(frame.schema.values()):
        if dtype.is_temporal() or dtype.is_nested():
            raise not_usable(names[j], "dates or times" if dtype.is_temporal() else f"values of type {dtype}")
        if not (dtype.is_numeric() or dtype == nw.Boolean):
            others.add(j)
    return others


def categories(
    columns: Iterable[tuple[int, Distinct]],
    names: tuple[str, ...],
    chosen: set[int],
    fitting: bool,
    fitted: Features | None,
) -> tuple[Features, list[Array], str]:
    """Judge some columns, which come in rising order. The `chosen` ones are categories whatever they hold.

    Return the frame's features, the codes of each categorical column's levels, and any reason to fit no model.
    """
    coded: list[Array] = []
    refusals: list[str] = []
    as_numbers: list[str] = []
    levels: dict[int, tuple[Level, ...]] = {}
    orders: dict[int, tuple[Level, ...]] = {}
    for j, column in columns:
        if j not in chosen and all(map(is_number, column.values)):
            if column.is_category and column.values:
                as_numbers.append(repr(names[j]))
            continue
        known = fitted.levels.get(j, ()) if fitted else ()
        codes, levels[j] = sorted_levels(column.codes, column.values, names[j], known)
        coded.append(codes)
        if column.order:
            orders[j] = tuple(level_of(value, names[j]) for value in column.order)
        if j not in chosen:
            counts = np.bincount(codes, column.counts, len(levels[j]))
            refusals.append(refusal(names[j], levels[j], counts, not column.is_category))
    if refusals and not fitting:  # the fit saw numbers there
        name = names[min(levels.keys() - chosen)]
        raise ValueError(refusals[0] or f"column {name!r} of X holds text, but the fit saw numbers: convert it")
    if as_numbers and fitting:
        check.advise(
            f"The categories of {listed(as_numbers)} are numbers, and are read as numbers. For a coefficient for each "
            "level, name the columns in categorical=; to keep them as numbers, convert them to a type of numbers."
        )
    return Features(names, levels, orders=orders), coded, next(filter(None, refusals), "")
