"""Decides which cells of each term get a coefficient, which are base levels, and which are tied to their neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np
import scipy.sparse as sp

from ..._regulariser.linear import LinearTerm
from ..._util.types import Array, Indices
from ..features import Roles
from .fitted import Formula, FormulaFeatures
from .syntax import Syntax, Written
from .terms import Term, entries_of, has_margin, shape_of
from .variables import Categories, Contrasts, Variable

FEW_CELLS = 10_000  # a term with more, and with more than there are rows, keeps only those that some row has
MOST_CELLS = 2**62


@dataclass
class Coded:
    """A term, with masks of its coefficients: those that are `held` at 0, and those that R's coding lacks."""

    term: Term
    written: list[Written]
    held: Array
    treatment_bases: Array

    @property
    def is_free(self) -> bool:
        return all(one.is_free for one in self.written) or any(one.is_fused for one in self.written)

    @property
    def is_spline(self) -> bool:
        return any(one.df for one in self.written) and not self.is_free

    def differences(self) -> Iterator[LinearTerm]:
        """Yield those along each fused or monotone variable. A cell that has no coefficient counts as 0."""
        term = self.term
        for axis, one in enumerate(self.written):
            if not one.is_chained:
                continue
            grid = np.arange(prod(term.shape)).reshape(term.shape, order="F")
            earlier, later = (term.locate(np.delete(grid, end, axis).ravel("F")) for end in (-1, 0))
            places = np.append(earlier, later)
            rows = np.tile(np.arange(len(later)), 2)
            signs = np.repeat([-1.0, 1.0], len(later))
            is_kept = places >= 0
            D = sp.csr_array((signs[is_kept], (rows[is_kept], places[is_kept])), (len(later), len(term.cells)))
            below = np.inf if one.direction > 0 else float(one.is_fused)
            above = np.inf if one.direction < 0 else float(one.is_fused)
            yield LinearTerm.at_zero(D, below, above)


@dataclass
class Coding:
    """`bases` are the places of the stated base levels. With `drops_bases`, the columns are R's."""

    syntax: Syntax
    variables: list[Variable]
    bases: list[int | None]
    values: dict[str, Array]
    has_intercept: bool
    drops_bases: bool

    def coded_terms(self) -> Iterator[Coded]:
        terms = self.syntax.terms
        needs_constant = not self.has_intercept  # the first factor then keeps all its levels
        for k, members in enumerate(terms):
            contrasted = []
            for i in members:
                is_factor = isinstance(self.variables[i], Categories | Contrasts)
                contrasted.append(is_factor and has_margin(terms, k, i) and not needs_constant)
                needs_constant &= not is_factor
            yield self.coded(members, contrasted)

    def coded(self, members: tuple[int, ...], contrasted: list[bool]) -> Coded:
        written = [self.syntax.variables[i] for i in members]
        variables = tuple(self.variables[i] for i in members)
        cells = self.cells_of(variables, keeps_all=any(one.is_chained for one in written))
        places = Term(variables, cells).places
        held, treatment_bases = np.zeros((2, len(cells)), bool)
        for i, own, has_base in zip(members, places, contrasted, strict=True):
            if not has_base and isinstance(self.variables[i], Contrasts):
                label = self.variables[i].label
                raise ValueError(f"{label} has contrasts, so the formula needs an intercept and all lower terms")
            if has_base and isinstance(self.variables[i], Categories):
                is_base = own == (self.bases[i] or 0)
                treatment_bases |= is_base
                held |= is_base & (self.bases[i] is not None or self.syntax.variables[i].is_fused)
        kept = ~treatment_bases | (not self.drops_bases)
        return Coded(Term(variables, cells[kept]), written, held[kept], treatment_bases[kept])

    def cells_of(self, variables: tuple[Variable, ...], keeps_all: bool) -> Indices:
        count = prod(shape_of(variables))
        if count <= max(FEW_CELLS, self.values[variables[0].label].shape[-1]):
            return np.arange(count)
        if keeps_all or count > MOST_CELLS:
            label = ":".join(one.label for one in variables)
            raise ValueError(f"{label} in the formula has {count} combinations of levels, which is too many")
        return np.unique(np.concatenate([np.atleast_1d(one.cells) for one in entries_of(variables, self.values)]))

    def features(self, fills: dict[str, float]) -> FormulaFeatures:
        coded = [one for one in self.coded_terms() if len(one.term.cells)]
        if not coded:
            raise ValueError("the formula gives no column: its factors each have only one level")
        terms = tuple(one.term for one in coded)
        sizes = [len(term.cells) for term in terms]
        roles = Roles(
            np.repeat([one.is_free for one in coded], sizes), np.repeat([one.is_spline for one in coded], sizes)
        )
        return FormulaFeatures(
            columns=tuple(term.label for term in terms),
            levels={j: tuple(term.names()) for j, term in enumerate(terms) if term.is_whole_factor},
            formula=Formula(self.syntax.text, terms, self.syntax.offsets, self.syntax.strata, fills),
            held=np.flatnonzero(np.concatenate([one.held for one in coded])),
            chained=tuple(j for j, one in enumerate(coded) if any(own.is_chained for own in one.written)),
            roles=roles if np.any(roles) else None,
            differences=differences_of(coded),
            treatment_bases=np.flatnonzero(np.concatenate([one.treatment_bases for one in coded])),
        )


def differences_of(coded: list[Coded]) -> LinearTerm | None:
    starts = np.cumsum([0, *(len(one.term.cells) for one in coded)])
    found = []
    for one, start in zip(coded, starts, strict=False):
        spread = sp.eye_array(len(one.term.cells), starts[-1], k=start, format="csr")
        found += [LinearTerm(own.D @ spread, own.below, own.above, own.kinks) for own in one.differences() if len(own)]
    return LinearTerm.joined(found) if found else None
