"""The levels of a categorical column, and the signs that its text is something else."""

import re
import unicodedata
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from .._util.types import Array
from .features import Level
from .matrix.categorical import code_type

NEARLY_ALL = 0.9  # of the values of a text column: so many differ in an identifier, and are numbers or dates in those
FEWEST_IDENTIFIERS = 10  # fewer levels may each have a row to itself by chance
EXAMINED_LEVELS = 1000  # levels, evenly spaced, that are read as numbers or dates
BLANKS = {"na", "n/a", "#n/a", "nan", "null", "none", "missing", "?", ".", "-", "--"}  # written for a missing number
NUMBER = re.compile(r"[-+\u2212(]?[$€£¥]?\s?[-+]?(inf|[.,]?\d[\d.,'\u2019\s]*(e[-+]?\d+)?)\s?[%$€£)]?", re.IGNORECASE)
DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/. ])(\d\d?|[a-z]{3,9})\3(\d\d|\d{4}))([ t]\d.*)?", re.IGNORECASE)
DISGUISED = (
    (NUMBER, "numbers", "Convert it: check the decimal mark, thousands separator, padding and marks of missing values"),
    (DATE, "dates", "Convert it to numbers, such as the days since a start"),
)
SEPARATORS = ";\t|,"


def is_number(value: Any) -> bool:
    return hasattr(value, "__float__") and not isinstance(value, str | bytes | complex | np.datetime64)


def not_usable(name: str, what: str) -> ValueError:
    return ValueError(
        f"column {name!r} of X holds {what}. Convert it to numbers, such as the days since a start; or to text, such "
        "as the month; or drop it"
    )


def not_finite(name: str, place: tuple[int, int], value: float, count: int, row_is_empty: bool = False) -> ValueError:
    """`place` and `value` are those of the first of the column's `count` bad entries."""
    i, j = place
    remedy = "Fill in the missing ones, as with their median; drop those rows; or name it in categorical="
    remedy += '. A fit takes missing="mean" or "drop" for the first two'
    return ValueError(
        f"X[{i}, {j}] is {value}: every number must be finite, not missing, NaN or inf, and column {name!r} "
        f"has {count} that {'is' if count == 1 else 'are'} not. "
        + (f"Row {i} is empty: drop such rows" if row_is_empty else remedy)
    )


def sorted_levels(
    codes: Array, values: list[Any], name: str, known: tuple[Level, ...] = ()
) -> tuple[Array, tuple[Level, ...]]:
    """A level is the text of a value, so that it matches however it is stored or padded. The missing one is last.

    At prediction, `known` holds the levels of the fit.
    """
    texts = [level_of(value, name) for value in values]
    if known:
        fitted = set(known)
        texts = [as_fitted(value, text, fitted) for value, text in zip(values, texts, strict=True)]
    if (codes < 0).any():
        texts.append(None)
    levels = in_order(set(texts), all(map(is_number, values)))
    places = {level: k for k, level in enumerate(levels)}
    return np.array([places[text] for text in texts], code_type(len(levels)))[codes], levels


def as_fitted(value: Any, level: Level, fitted: set[Level]) -> Level:
    """Return the fit's own spelling of a number or a truth value, such as "0.10" or "true", if it has another."""
    if level in fitted or level is None or not is_number(value):
        return level
    spellings = [str(value), str(value).lower()]
    if isinstance(value, np.floating):
        spellings.append(str(float(value)))
    return next((text for text in spellings if text in fitted), level)


def in_order(levels: set[Level], numeric: bool) -> tuple[Level, ...]:
    present = [level for level in levels if level is not None]
    as_numbers = numeric and not {"True", "False", "true", "false"} & levels
    return (*sorted(present, key=Decimal if as_numbers else str), *[None] * (None in levels))  # type: ignore[arg-type]


def level_of(value: Any, name: str) -> Level:
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).strip() or None
    if isinstance(value, bool | np.bool_):
        return str(value)
    if hasattr(value, "isoformat") or isinstance(value, np.datetime64):
        raise not_usable(name, "dates or times")
    if isinstance(value, Real) or is_number(value):
        return number_as_level(value)
    return None if value is None else str(value)


def number_as_level(value: Any) -> Level:
    """Equal numbers have one spelling, whether they are integers, floats or decimals of any scale."""
    if value != value:
        return None
    if not np.isfinite(float(value)):
        return str(float(value))
    if value == int(value):
        return str(int(value))
    if isinstance(value, Decimal):
        shortest = str(float(value))
        return shortest if Decimal(shortest) == value else format(value, "f").rstrip("0")
    return str(value)


def refusal(name: str, levels: tuple[Level, ...], counts: Array, is_text: bool) -> str:
    """Why a column should not be taken for categories unasked, or nothing. `counts` are the rows of each level."""
    found, why = [level for level in levels if level is not None], ""
    present = int(counts[: len(found)].sum())
    if len(found) >= max(NEARLY_ALL * present, FEWEST_IDENTIFIERS):
        why = f"looks like an identifier: it has {len(found)} different values in {present} rows. Drop it"
    examined = [level for level in found[:: len(found) // EXAMINED_LEVELS + 1] if level.lower() not in BLANKS]

    def holding(some: list[str]) -> int:
        """The rows, since one stray cell is a large share of few levels."""
        return int(counts[list(map(set(some).__contains__, levels))].sum())

    for pattern, kind, remedy in DISGUISED if is_text else ():
        like = [level for level in examined if pattern.fullmatch(level)]
        if like and (len(like) >= NEARLY_ALL * len(examined) or holding(like) >= NEARLY_ALL * present):
            odd = [level for level in found if not re.fullmatch(r"-?\d+(\.\d+)?", level)] or like
            why = f"is text, but its values look like {kind}, such as {like[0]!r} and {odd[-1]!r}. {remedy}"
    for mark in SEPARATORS:
        if name.count(mark) > 1 and examined and all(level.count(mark) > 1 for level in examined):
            why = f"looks like several columns. Read the file with the separator {mark!r}"
    return why and f"column {name!r} of X {why}. If its values are categories, name it in categorical="
