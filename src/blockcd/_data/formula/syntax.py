"""A formula as it is written. formulaic parses it, and the calls that mark a variable, such as s(x), are read here."""

import ast
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

from ..._util import validation as check
from .expressions import Expression, functions, lookup, parsed

COLOURS = re.compile(r"\x1b\[[\d;]*m")  # in formulaic's errors, for a terminal
DF = 5  # of a spline, as in the additive models
BINS = 20


@dataclass(frozen=True)
class Written:
    """A variable: an expression, and what the calls around it ask for."""

    label: str
    expression: Expression
    is_categorical: bool = False
    levels: Any = None
    contrasts: Any = None
    df: int = 0  # of a spline
    bins: int = 0  # the most that numbers are cut into
    is_fused: bool = False
    direction: int = 0  # 1 if its coefficients must rise, and -1 if they must fall
    is_free: bool = False

    @property
    def is_chained(self) -> bool:
        return self.is_fused or self.direction != 0


def mark_categorical(x: Written, contrasts: Any = None, *, levels: Any = None) -> Written:
    return replace(x, is_categorical=True, levels=levels, contrasts=contrasts() if callable(contrasts) else contrasts)


def mark_spline(x: Written, df: int = DF) -> Written:
    return replace(x, df=check.integer("df", df, 1))


def mark_fused(x: Written, bins: int | None = None) -> Written:
    return replace(x, is_fused=True, bins=bin_count(x, bins))


def mark_monotone(x: Written, decreasing: bool = False, bins: int | None = None) -> Written:
    return replace(x, direction=-1 if check.flag("decreasing", decreasing) else 1, bins=bin_count(x, bins))


def mark_free(x: Written) -> Written:
    return replace(x, is_free=True)


def bin_count(x: Written, bins: int | None) -> int:
    return (x.bins or BINS) if bins is None else check.integer("bins", bins, 2)


MARKS: dict[str, Callable[..., Written]] = {
    "C": mark_categorical,
    "s": mark_spline,
    "fuse": mark_fused,
    "monotone": mark_monotone,
    "free": mark_free,
}


def called(tree: ast.expr) -> str | None:
    return tree.func.id if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) else None


def written(label: str, tree: ast.expr, columns: Collection[str]) -> Written:
    name = called(tree)
    if name not in MARKS or not isinstance(tree, ast.Call):
        return Written(label, Expression.of(tree, columns), is_categorical=name == "hashed")
    if not tree.args:
        raise ValueError(f"{label} in the formula needs a column as its first argument")
    inner = written(label, tree.args[0], columns)
    try:
        arguments = [constant(argument) for argument in tree.args[1:]]
        marked = MARKS[name](inner, *arguments, **{str(one.arg): constant(one.value) for one in tree.keywords})
    except TypeError as error:
        problem = str(error).replace(MARKS[name].__name__, name)
        raise ValueError(f"{label} in the formula has a wrong argument: {problem}") from None
    if marked.df and (marked.is_chained or marked.is_categorical):
        raise ValueError(f"{label} in the formula cannot be a spline and have levels too")
    if marked.is_free and marked.is_fused:
        raise ValueError(f"{label} in the formula cannot be both free and fused")
    return marked


def constant(tree: ast.expr) -> Any:
    return Expression.of(tree, ()).evaluate(None)


@dataclass(frozen=True)
class Syntax:
    """Each of the `terms` lists places among the `variables`."""

    text: str
    responses: tuple[Written, ...]
    variables: tuple[Written, ...]
    terms: tuple[tuple[int, ...], ...]
    offsets: tuple[Expression, ...]
    strata: tuple[Expression, ...]
    has_intercept: bool

    @classmethod
    def of(cls, text: Any, columns: Collection[str]) -> "Syntax":
        left, right = sides(text, columns)
        responses = tuple(variable(factor, columns) for term in left for factor in term.factors)
        variables: dict[str, Written] = {}
        terms = []
        special: dict[str | None, list[Expression]] = {"offset": [], "strata": []}
        for term in right:
            calls = [tree for factor in term.factors if called(tree := tree_of(factor)) in special]
            if calls and (len(term.factors) > 1 or calls[0].keywords or not calls[0].args):
                raise ValueError(f"{term} in the formula is not valid: offset(x) and strata(x) must stand alone")
            if calls:
                special[called(calls[0])] += [Expression.of(argument, columns) for argument in calls[0].args]
            elif str(term) != "1":
                for factor in term.factors:
                    variables.setdefault(factor.expr, variable(factor, columns))
                terms.append(tuple(sorted(list(variables).index(factor.expr) for factor in term.factors)))
        if not terms:
            raise ValueError(f"the formula {text!r} must have a term besides the intercept, offsets and strata")
        has_intercept = any(str(term) == "1" for term in right)
        offsets, strata = map(tuple, special.values())
        return cls(text, responses, tuple(variables.values()), tuple(terms), offsets, strata, has_intercept)

    @property
    def columns(self) -> set[str]:
        expressions = [one.expression for one in self.responses + self.variables] + [*self.offsets, *self.strata]
        return set().union(*(one.columns for one in expressions))


def sides(text: Any, columns: Collection[str]) -> tuple[list[Any], list[Any]]:
    """Return formulaic's terms on the left and on the right."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string, not {check.type_name(text)}")
    functions()  # raises if formulaic is absent
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        formula = Formula.from_spec(text, context={"__formulaic_variables_available__": list(columns)})
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"the formula {text!r} is not valid. {COLOURS.sub('', str(error))}") from None
    left, right = getattr(formula, "lhs", []), getattr(formula, "rhs", formula)
    if not all(hasattr(term, "factors") for side in (left, right) for term in side):
        raise ValueError(f"the formula {text!r} has several parts. For fixed effects, write C(x) in place of | x")
    return list(left), list(right)


def tree_of(factor: Any) -> Any:
    return lookup(factor.expr) if factor.eval_method.value == "lookup" else parsed(factor.expr)


def variable(factor: Any, columns: Collection[str]) -> Written:
    if factor.eval_method.value == "literal":
        raise ValueError(f"the formula has the constant {factor.expr} as a term. For arithmetic, write I(...)")
    return written(factor.expr, tree_of(factor), columns)
