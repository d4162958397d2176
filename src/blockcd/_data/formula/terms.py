"""The terms of a formula: products of variables.

A term has a *cell* for each combination of its variables' levels and columns. Cells are numbered with the first
variable changing fastest, as in R.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..._util import validation as check
from ..._util.types import Array, Floats, Indices
from ..matrix import Matrix
from ..matrix.categorical import Categorical, code_type
from ..matrix.selected import Selected
from ..matrix.slopes import Slopes
from .variables import Categories, Variable

LARGEST_TABLE = 2**22  # cells of a term whose places are looked up, and not searched for


@dataclass(frozen=True)
class Term:
    """`cells` are the rising ones that have a coefficient."""

    variables: tuple[Variable, ...]
    cells: Indices

    @property
    def label(self) -> str:
        return ":".join(one.label for one in self.variables)

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.variables)

    @property
    def places(self) -> tuple[Indices, ...]:
        """For each variable, its level or column in each of the cells."""
        return np.unravel_index(self.cells, self.shape, order="F")

    @cached_property
    def numeric_shifts(self) -> Indices:
        """The number that each of the cells would have at the first level of every factor."""
        pairs = zip(self.variables, self.places, strict=True)
        places = [own * (not isinstance(variable, Categories)) for variable, own in pairs]
        return np.ravel_multi_index(places, self.shape, order="F")

    @property
    def is_whole_factor(self) -> bool:
        """Whether its columns are the indicators of all its cells, and so add up to 1."""
        return all(isinstance(one, Categories) for one in self.variables) and len(self.cells) == prod(self.shape)

    def names(self) -> list[str]:
        each = [
            [f"{one.label}[{suffix}]" if suffix else one.label for suffix in one.suffixes] for one in self.variables
        ]
        own = [np.array(names, object)[places] for names, places in zip(each, self.places, strict=True)]
        return list(map(":".join, zip(*own, strict=True)))

    def levels_with(self, coef: Floats) -> tuple[list[str], Floats]:
        """Return short names for its cells, and their coefficients. A lone factor shows its base level too."""
        first, *others = self.variables
        if isinstance(first, Categories) and not others:
            whole = np.zeros((len(coef), len(first.suffixes)))
            whole[:, self.cells] = coef
            return list(first.suffixes), whole
        each = [np.array(one.suffixes)[places] for one, places in zip(self.variables, self.places, strict=True)]
        return [":".join(filter(None, own)) or self.label for own in zip(*each, strict=True)], coef

    def locate(self, cells: Indices) -> Indices:
        """Return the places of some cells among those that have a coefficient, or -1."""
        if not len(self.cells):
            return np.full(len(cells), -1)
        if prod(self.shape) <= LARGEST_TABLE:
            table = np.full(prod(self.shape) + 1, -1)  # the last entry serves the cell -1
            table[self.cells] = np.arange(len(self.cells))
            return table[cells]
        places = self.cells.searchsorted(cells).clip(max=len(self.cells) - 1)
        return np.where(self.cells[places] == cells, places, -1)


def shape_of(variables: Sequence[Variable]) -> tuple[int, ...]:
    return tuple(len(one.suffixes) for one in variables)


class Entries(NamedTuple):
    """One entry for each row: its cell, or -1; and its value, or None for ones. Without levels, there is one cell.

    `shift` is what the numeric columns add to the number of each cell.
    """

    shift: int
    cells: Any
    values: Floats | None


def entries_of(variables: Sequence[Variable], evaluated: dict[str, Array]) -> Iterator[Entries]:
    """Yield them for each combination of the numeric columns. `evaluated` holds the codes or values, by label."""
    shape = shape_of(variables)
    strides = np.cumprod([1, *shape[:-1]]).tolist()
    cells: Any = 0
    is_unseen: Any = False
    numeric = []
    for variable, stride in zip(variables, strides, strict=True):
        own = evaluated[variable.label]
        if isinstance(variable, Categories):
            cells = cells + stride * own
            is_unseen = is_unseen | (own < 0)
        else:
            numeric.append([(stride * k, column) for k, column in enumerate(own)])
    for combination in product(*numeric):
        shift = sum(own for own, _ in combination)
        shifted = cells + shift
        values: Any = prod(column for _, column in combination) if combination else None
        yield Entries(shift, np.where(is_unseen, -1, shifted) if np.any(is_unseen) else shifted, values)


def parts_of(terms: Sequence[Term], evaluated: dict[str, Array]) -> tuple[list[Any], list[Indices]]:
    """Return the matrices of the numbers, of the levels and of each of their products; and the columns of each."""
    numbers: dict[int, Floats] = {}
    factors: list[tuple[Indices, Indices]] = []
    parts: list[tuple[Any, Indices]] = []
    start = 0
    for term in terms:
        for shift, cells, values in entries_of(term.variables, evaluated):
            columns = np.flatnonzero(term.numeric_shifts == shift)
            codes = Term(term.variables, term.cells[columns]).locate(np.atleast_1d(cells))
            if values is None:
                factors.append((start + columns, codes))
            elif not np.ndim(cells):
                numbers[start + int(columns[0])] = values
            elif len(columns):
                parts.append((of_levels([(columns, codes)], values), start + columns))
        start += len(term.cells)
    if factors:
        parts.insert(0, (of_levels(factors), np.concatenate([columns for columns, _ in factors])))
    if numbers:
        places = sorted(numbers)
        check.room("the numeric columns of this formula", 8.0 * len(places) * len(numbers[places[0]]))
        parts.insert(0, (np.array([numbers[j] for j in places]).T, np.array(places)))
    return [matrix for matrix, _ in parts], [columns for _, columns in parts]


def of_levels(factors: list[tuple[Indices, Indices]], values: Floats | None = None) -> Matrix:
    """Each has its columns and its codes. Rows that have none get a last level, which is not among the columns."""
    has_rest = np.array([(codes < 0).any() for _, codes in factors])
    sizes = np.array([len(columns) for columns, _ in factors]) + has_rest
    all_codes = np.empty((len(factors), len(factors[0][1])), code_type(sizes.max()))
    for own, (_, codes), size in zip(all_codes, factors, sizes, strict=True):
        own[:] = np.where(codes < 0, size - 1, codes)
    levels = Categorical(all_codes, sizes)
    whole = levels if values is None else Slopes(levels, values)
    if not has_rest.any():
        return whole
    return Selected(whole, np.delete(np.arange(sizes.sum()), sizes.cumsum()[has_rest] - 1))


def has_margin(terms: Sequence[Sequence[int]], k: int, variable: int) -> bool:
    """R's rule: a factor of term k needs a base level if the rest of that term lies within an earlier one."""
    rest = set(terms[k]) - {variable}
    return not rest or any(rest <= set(earlier) for earlier in terms[:k])
