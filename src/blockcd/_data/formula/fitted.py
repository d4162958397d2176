"""A formula that has learned from its training rows. It keeps none of them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..._regulariser.linear import LinearTerm
from ..._util import validation as check
from ..._util.types import Array, Floats, Indices
from ..features import Features, Roles, listed
from ..matrix import Matrix
from ..matrix.stacked import Stacked
from .expressions import Expression
from .table import Table, as_frame, with_columns
from .terms import Term, parts_of
from .variables import Categories, Variable, labels_of, numbers_of


@dataclass(frozen=True)
class Formula:
    """`fills` stand for the missing numbers of the frame's columns."""

    text: str
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    strata: tuple[Expression, ...]
    fills: dict[str, float]

    @property
    def variables(self) -> list[Variable]:
        return list({one.label: one for term in self.terms for one in term.variables}.values())

    def index(self, term: int | str) -> int:
        """Return the position of a term, from that, from its label, or from the column that it alone is made of."""
        labels = [one.label for one in self.terms]
        columns = [set().union(*(own.expression.columns for own in one.variables)) for one in self.terms]
        if isinstance(term, str):
            if term in labels:
                return labels.index(term)
            if columns.count({term}) == 1:
                return columns.index({term})
        elif check.integer("feature", term, 0) < len(labels):
            return int(term)
        raise ValueError(f"feature {term!r} is not one term of the formula, whose terms are {listed(labels)}")

    def table(self, X: Any, expressions: Any) -> Table:
        return Table(with_columns(as_frame(X), set().union(*(one.columns for one in expressions))), self.fills)

    def offset(self, X: Any) -> Floats | None:
        return summed_offsets(self.offsets, self.table(X, self.offsets)) if self.offsets else None

    def stratum_labels(self, X: Any) -> Array | None:
        return joined_strata(self.strata, self.table(X, self.strata)) if self.strata else None


def summed_offsets(offsets: tuple[Expression, ...], table: Table) -> Floats:
    return np.sum([numbers_of(f"offset({one.shown})", one, table, 1)[0] for one in offsets], axis=0)


def joined_strata(strata: tuple[Expression, ...], table: Table) -> Array:
    first, *others = (labels_of(f"strata({one.shown})", one, table) for one in strata)
    for labels in others:
        first = np.char.add(np.char.add(first, ":"), labels)
    return first


def evaluated(variables: list[Variable], table: Table) -> dict[str, Array]:
    return {one.label: one.codes(table) if isinstance(one, Categories) else one.values(table) for one in variables}


@dataclass(frozen=True, eq=False)
class FormulaFeatures(Features):
    """Its `columns` are the terms. Only a term whose indicators add up to 1 in every row has `levels`.

    `held` are the coefficients of its base levels, and `chained` the terms that are fused or monotone.
    """

    formula: Formula = field(kw_only=True)
    held: Indices = field(default_factory=lambda: np.zeros(0, np.intp), kw_only=True)
    chained: tuple[int, ...] = field(default=(), kw_only=True)
    roles: Roles | None = field(default=None, kw_only=True)
    differences: LinearTerm | None = field(default=None, kw_only=True)
    treatment_bases: Indices | None = field(default=None, kw_only=True)

    @property
    def is_spread(self) -> bool:
        return True

    @cached_property
    def starts(self) -> Indices:
        return np.cumsum([0, *(len(term.cells) for term in self.formula.terms)])

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for term in self.formula.terms for name in term.names())

    def base_places(self) -> Indices:
        return self.held

    def pooled(self, variance: Floats) -> Floats:
        pooled = variance.copy()
        for j in self.chained:
            own = slice(*self.starts[j : j + 2])
            pooled[own] = variance[own].mean()
        return pooled

    def matrix(self, values: dict[str, Array]) -> Stacked:
        return Stacked(*parts_of(self.formula.terms, values), self)

    def design(self, X: Any) -> Any:
        if isinstance(X, Matrix) and isinstance(X.features, FormulaFeatures):
            return X
        variables = self.formula.variables
        return self.matrix(evaluated(variables, self.formula.table(X, [one.expression for one in variables])))

    def offset(self, X: Any) -> Floats | None:
        return None if isinstance(X, Matrix) else self.formula.offset(X)

    def strata(self, X: Any) -> Array | None:
        return self.formula.stratum_labels(X)
