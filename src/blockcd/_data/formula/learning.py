"""How a written variable learns from the training rows."""

from typing import Any, NamedTuple

import numpy as np

from ..._util import validation as check
from ..._util.types import Floats
from ..features import Level, listed, shown
from ..splines import Curves
from ..text import is_number, level_of, refusal, sorted_levels
from .expressions import Expression
from .syntax import Written
from .table import Table
from .variables import (
    Bins,
    Contrasts,
    Levels,
    Numbers,
    Spline,
    Variable,
    columns_of,
    distinct_of,
    numbers_of,
    require_levels,
)


class Rows(NamedTuple):
    """`training` has the rows of the `whole` that have some weight, and `shares` sum to 1 over those.

    A factor takes its levels from the whole, so that they do not differ between folds. A level that has no training
    row then has a column of zeros.
    """

    whole: Table
    training: Table
    shares: Floats


def learned(written: Written, rows: Rows, categorical: set[str]) -> Variable:
    label = written.label
    with check.located(f"{label} of the formula"):
        expression = written.expression.learned(rows.training)
        is_chosen = written.is_categorical or expression.column in categorical
        suffixes = None if is_chosen else numeric_suffixes(expression, rows.training)
    if suffixes is None and not written.df:
        return factor(written, expression, rows.whole, is_chosen)
    if not (written.df or written.bins):
        return Numbers(label, expression, suffixes or ())
    (x,) = numbers_of(label, expression, rows.training, 1)
    values, which = np.unique(x, return_inverse=True)
    shares = np.bincount(which, rows.shares).astype(np.float64)
    if written.bins:
        return Bins.learned(label, expression, values, shares, written.bins)
    check.magnitude(label, float(np.abs(values).max()))
    return Spline(label, expression, Curves.through(values, shares, written.df))


def numeric_suffixes(expression: Expression, table: Table) -> tuple[str, ...] | None:
    """Return those of its columns, or None if it gives categories."""
    if (name := expression.column) is not None:
        if table.is_numeric(name):
            return ("",)
        column = table.distinct(name)
        return ("",) if not column.is_category and all(map(is_number, column.values)) else None
    columns = columns_of(expression.evaluate(table))
    is_numeric = (np.asarray(one).dtype.kind in "biuf" and not hasattr(one, "cat") for one in columns.values())
    return tuple(columns) if all(is_numeric) else None


def factor(written: Written, expression: Expression, table: Table, is_chosen: bool) -> Levels | Contrasts:
    label = written.label
    column = distinct_of(expression, table)
    codes, levels = sorted_levels(column.codes, column.values, label)
    if not is_chosen and (why := refusal(label, levels, np.bincount(codes), not column.is_category)):
        raise ValueError(f"{why}, or write C({label})")
    if written.is_chained:
        require_levels(expression.column or label, codes, levels)

    stated = [level_of(value, label) for value in (column.order if written.levels is None else written.levels)]
    present = set(levels)
    ordered = tuple(dict.fromkeys([level for level in stated if level in present or written.levels] + list(levels)))
    if written.levels is not None and (others := [repr(shown(level)) for level in ordered[len(set(stated)) :]]):
        raise ValueError(f"{label} has values that its levels do not list: {listed(others)}")
    found = Levels(label, expression, ordered)
    return (
        found if written.contrasts is None or is_treatment(written.contrasts) else contrasted(found, written.contrasts)
    )


def is_treatment(contrasts: Any) -> bool:
    from formulaic.transforms import ContrastsRegistry

    return type(contrasts) is ContrastsRegistry.treatment


def contrasted(levels: Levels, contrasts: Any) -> Contrasts:
    from formulaic.transforms import ContrastsRegistry

    with check.located(f"{levels.label} of the formula"):
        if not hasattr(contrasts, "get_coding_matrix"):
            contrasts = ContrastsRegistry.custom(contrasts)
        coding = contrasts.get_coding_matrix(list(levels.suffixes))
    return Contrasts(levels, coding.to_numpy(np.float64), tuple(map(str, coding.columns)))


def stated_base(written: Written, variable: Levels | Bins, reference: Any) -> int | None:
    """Return the place of the base level that `reference` or the formula gives to a factor, if either does."""
    given = [getattr(written.contrasts, "base", None)]
    if isinstance(reference, dict):
        given = [reference.get(name) for name in names_of(written)] + given
    values: list[Any] = [value for value in given if isinstance(value, str) or is_number(value)]
    if not values:
        return 0 if reference == "first" else None
    if isinstance(variable, Bins) and is_number(values[0]):
        return int(variable.edges.searchsorted(values[0]))
    level: Level = level_of(values[0], variable.label)
    if shown(level) not in variable.suffixes:
        known = listed(list(map(repr, variable.suffixes)))
        raise ValueError(f"{values[0]!r} cannot be the base level of {variable.label}, whose levels are {known}")
    return variable.suffixes.index(shown(level))


def names_of(written: Written) -> list[str | None]:
    """Return those by which `reference` may name it."""
    return [written.label, written.expression.column]
