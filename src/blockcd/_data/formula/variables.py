"""What an expression gives once it has learned from some rows: numbers, a spline, levels or bins.

Each has `suffixes`, which name its columns or its levels.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._util import validation as check
from ..._util.types import Array, Floats, Indices
from ..categories import Distinct
from ..features import Level, listed, named, shown
from ..splines import Curves
from ..text import sorted_levels
from .expressions import Expression
from .table import Table, require_present


@dataclass(frozen=True)
class Numbers:
    label: str
    expression: Expression
    suffixes: tuple[str, ...]  # a single column may have the empty one

    def values(self, table: Table) -> Floats:
        """Return its columns, as rows."""
        return numbers_of(self.label, self.expression, table, len(self.suffixes))


@dataclass(frozen=True)
class Spline:
    label: str
    expression: Expression
    curves: Curves

    @property
    def suffixes(self) -> tuple[str, ...]:
        return tuple(str(k + 1) for k in range(self.curves.coefs.shape[1]))

    def values(self, table: Table) -> Floats:
        return self.curves(numbers_of(self.label, self.expression, table, 1)[0], linear=False).T


@dataclass(frozen=True)
class Levels:
    label: str
    expression: Expression
    levels: tuple[Level, ...]

    @property
    def suffixes(self) -> tuple[str, ...]:
        return tuple(map(shown, self.levels))

    def codes(self, table: Table) -> Indices:
        """Return the place of each row's level, or -1 if the fit did not see it."""
        column = distinct_of(self.expression, table)
        codes, levels = sorted_levels(column.codes, column.values, self.label, self.levels)
        places = {level: k for k, level in enumerate(self.levels)}
        if unseen := [named(self.label, level) for level in levels if level not in places]:
            check.advise(f"X has levels that are unseen in the fit, and count as none of them: {listed(unseen)}")
        return np.array([places.get(level, -1) for level in levels], np.intp)[codes]


@dataclass(frozen=True)
class Bins:
    """A bin takes the values above one of the `edges`, up to and at the next. The outer bins have no limit."""

    label: str
    expression: Expression
    edges: Floats
    suffixes: tuple[str, ...]

    @classmethod
    def learned(cls, label: str, expression: Expression, values: Floats, shares: Floats, most: int) -> "Bins":
        """Each of some sorted, distinct values gets a bin if they are few. Otherwise the bins have like weights."""
        if len(values) <= most:
            return cls(label, expression, values[:-1] / 2 + values[1:] / 2, shortest_texts(values))
        lasts = np.unique(shares.cumsum().searchsorted(np.arange(1, most) / most - 1e-12))
        lasts = lasts[lasts < len(values) - 1]
        lasts = lasts if len(lasts) else np.array([len(values) - 2])  # the largest value has nearly all the weight
        ends = "-inf", *shortest_texts(values[lasts]), "inf"
        return cls(label, expression, values[lasts], tuple(f"{ends[k]}..{ends[k + 1]}" for k in range(len(lasts) + 1)))

    def codes(self, table: Table) -> Indices:
        return self.edges.searchsorted(numbers_of(self.label, self.expression, table, 1)[0])


@dataclass(frozen=True)
class Contrasts:
    """The columns that the caller's own contrasts give to a factor. `matrix` has a row for each level."""

    factor: Levels
    matrix: Floats
    suffixes: tuple[str, ...]

    @property
    def label(self) -> str:
        return self.factor.label

    @property
    def expression(self) -> Expression:
        return self.factor.expression

    def values(self, table: Table) -> Floats:
        return np.vstack([self.matrix, 0 * self.matrix[0]])[self.factor.codes(table)].T


Categories = Levels | Bins
Variable = Numbers | Spline | Contrasts | Categories


def shortest_texts(values: Floats) -> tuple[str, ...]:
    """Write distinct numbers with six digits, or with all if that would not tell them apart."""
    texts = tuple(f"{value:g}" for value in values.tolist())
    return texts if len(set(texts)) == len(texts) else tuple(map(repr, values.tolist()))


def columns_of(result: Any) -> dict[str, Any]:
    """Return the result of an expression as columns, by their suffixes."""
    if hasattr(result, "keys") and not (hasattr(result, "ndim") and result.ndim == 1):
        return {str(key): result[key] for key in list(result.keys()) if not str(key).startswith("__")}
    if np.ndim(result) == 2:
        return {str(k + 1): column for k, column in enumerate(np.asarray(result).T)}
    return {"": result}


def numbers_of(label: str, expression: Expression, table: Table, count: int | None = None) -> Floats:
    """Return its finite columns as rows, of which there must be `count`."""
    if (name := expression.column) is not None:
        if not table.is_numeric(name) and any(isinstance(value, str) for value in table.distinct(name).values):
            raise ValueError(f"column {name!r} holds text, but {label} needs numbers: convert it")
        columns = [table.numbers(name)]
    else:
        with check.located(f"{label} of the formula"):
            found = columns_of(expression.evaluate(table)).values()
            columns = [check.numeric(label, np.asarray(column)) for column in found]
    if count not in (None, len(columns)) or any(column.shape != (table.n_rows,) for column in columns):
        raise ValueError(f"{label} must give {count or 'some'} column{'s' * (count != 1)} with a value for each row")
    values = np.array(columns, np.float64)
    is_finite = np.isfinite(values).all(axis=0)
    if not is_finite.all():
        raise ValueError(
            f"{label} is not finite in row {is_finite.argmin()}, and in {np.sum(~is_finite)} in all: "
            "every value must be a number, not missing, NaN or inf"
        )
    return values


def distinct_of(expression: Expression, table: Table) -> Distinct:
    if (name := expression.column) is not None:
        return table.distinct(name)
    import pandas as pd

    result = expression.evaluate(table)
    column = result if type(result) is pd.Series else np.asarray(result)
    if column.shape != (table.n_rows,):
        raise ValueError(f"{expression.shown} must give one column with a value for each row")
    return Table(pd.DataFrame({expression.code: column})).distinct(expression.code)


def require_levels(name: str, codes: Array, levels: tuple[Level, ...]) -> None:
    """Raise if a row has the missing level."""
    require_present(name, np.array([level is not None for level in levels])[codes])


def present_levels(label: str, expression: Expression, table: Table) -> tuple[Array, tuple[Level, ...]]:
    """Return the code of each row, and the sorted levels. None may be missing."""
    column = distinct_of(expression, table)
    codes, levels = sorted_levels(column.codes, column.values, label)
    require_levels(expression.column or label, codes, levels)
    return codes, levels


def labels_of(label: str, expression: Expression, table: Table) -> Array:
    """Return the level of each row, as text."""
    codes, levels = present_levels(label, expression, table)
    return np.array(levels)[codes]
