"""The terms of a formula: products of variables.

A term has a *cell* for each combination of its variables' levels and columns. Cells are numbered with the first
variable changing fastest, as in R.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._util import validation as check
from ..._util.types import Array, Floats, Indices
from ..matrix import Matrix
from ..matrix.categorical import Categorical, code_type
from ..matrix.selected import Selected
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
    """One entry for each row: its cell, or -1; and its value, or None for ones. Without levels, there is one cell."""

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
        shifted = cells + sum(shift for shift, _ in combination)
        values: Any = prod(column for _, column in combination) if combination else None
        yield Entries(np.where(is_unseen, -1, shifted) if np.any(is_unseen) else shifted, values)


def parts_of(terms: Sequence[Term], evaluated: dict[str, Array]) -> tuple[list[Any], list[Indices]]:
    """Return the matrices of the numbers, of the levels and of their products; and the columns that each holds."""
    found: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
    start = 0
    for term in terms:
        for cells, values in entries_of(term.variables, evaluated):
            places = term.locate(np.atleast_1d(cells))
            if values is None:
                found["levels"].append((start + np.arange(len(term.cells)), places))
            elif np.ndim(cells):
                found["products"].append((start + np.arange(len(term.cells)), start + places, places >= 0, values))
            else:
                found["numbers"].append((start + places, values))
        start += len(term.cells)
    parts, all_places = [], []
    for kind, build in ("numbers", of_numbers), ("levels", of_levels), ("products", of_products):
        if found[kind] and len(columns := np.unique(np.concatenate([one[0] for one in found[kind]]))):
            parts.append(build(columns, found[kind]))
            all_places.append(columns)
    return parts, all_places


def of_numbers(columns: Indices, found: list[tuple[Any, ...]]) -> Floats:
    check.room("the numeric columns of this formula", 8.0 * len(columns) * len(found[0][1]))
    return np.array([values for _, values in sorted(found, key=lambda one: one[0][0])]).T


def of_levels(columns: Indices, found: list[tuple[Any, ...]]) -> Matrix:
    """The rows that have none of a term's cells get a last level, which is not among the columns."""
    has_rest = np.array([(places < 0).any() for _, places in found])
    sizes = np.array([len(own) for own, _ in found]) + has_rest
    codes = np.array([places % size for (_, places), size in zip(found, sizes, strict=True)], code_type(sizes.max()))
    whole = Categorical(codes, sizes)
    if not has_rest.any():
        return whole
    return Selected(whole, np.delete(np.arange(sizes.sum()), sizes.cumsum()[has_rest] - 1))


def of_products(columns: Indices, found: list[tuple[Any, ...]]) -> Any:
    rows = np.concatenate([np.flatnonzero(is_kept) for _, _, is_kept, _ in found])
    places = columns.searchsorted(np.concatenate([places[is_kept] for _, places, is_kept, _ in found]))
    entries = np.concatenate([values[is_kept] for _, _, is_kept, values in found])
    return sp.csc_array((entries, (rows, places)), (len(found[0][3]), len(columns)))


def has_margin(terms: Sequence[Sequence[int]], k: int, variable: int) -> bool:
    """R's rule: a factor of term k needs a base level if the rest of that term lies within an earlier one."""
    rest = set(terms[k]) - {variable}
    return not rest or any(rest <= set(earlier) for earlier in terms[:k])
