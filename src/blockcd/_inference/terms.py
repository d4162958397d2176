"""Which columns a model has, which of them are asked about, and what they are called."""

from numbers import Integral
from typing import Any

import numpy as np

from .._data.features import Features, listed
from .._util.types import Array, Indices
from ..problem import Problem

MOST_INVERTED = 2000  # levels of the factors that are not asked about. More than these are absorbed


def places_of(columns: Any, features: Features) -> Indices:
    """Return the coefficients of some names or positions, in their order. A factor stands for its levels."""
    given: Any = [columns] if isinstance(columns, str | Integral) else columns
    if not np.iterable(given) or not len(given := list(given)):
        raise ValueError(f"columns must be a name or a position, or a list of some, not {columns!r}")
    d = len(features.names)
    known = features.places_by_name()
    places: list[int] = []
    for one in given:
        if isinstance(one, str) and one in known:
            places += known[one]
        elif not isinstance(one, Integral) or isinstance(one, bool):
            raise ValueError(f"columns has {one!r}, but the columns of X are {listed(list(features.columns))}")
        elif -d <= int(one) < d:
            places.append(int(one) % d)
        else:
            raise ValueError(f"columns has the position {one}, but there are {d} coefficients")
    return np.array(list(dict.fromkeys(places)), np.intp)


class Terms:
    """`allowed` masks the columns that may have a coefficient, and `asked` lists those to report.

    `absorbed` holds the levels of each absorbed factor, and `notes` say what has been decided for the caller.
    """

    def __init__(self, problem: Problem, columns: Any, may_absorb: bool) -> None:
        canonical = problem._canonical
        d = problem.shape[1]
        self.features = problem._features or Features.unnamed(d)
        self.has_intercept = canonical.fit_intercept
        self.is_constant = np.isin(np.arange(d), canonical.constant)
        R = canonical.regulariser
        self.allowed = np.zeros(d, bool)
        self.allowed[canonical.layout.locate(np.flatnonzero(R.lower < R.upper))[0]] = True
        self.notes: list[str] = []

        asked = np.arange(d) if columns is None else places_of(columns, self.features)
        factors = self.absorbable(asked) if may_absorb else []
        self.absorbed = tuple(map(self.levels, factors))
        for levels in self.absorbed:
            self.allowed[levels] = False
        if factors:
            self.notes.append(f"Absorbed: {listed([self.features.columns[j] for j in factors])}.")
        others = [j for j in self.features.levels if j not in factors]
        if self.features.treatment_bases is None:
            self.choose_bases(others, np.unique(self.features.sources[asked]))
        else:
            self.allowed[self.features.treatment_bases] = False
        self.asked = asked[self.allowed[asked]]
        if columns is not None and not len(self.asked):
            raise ValueError("columns has only base levels or excluded columns, whose coefficients are 0 by definition")

    def levels(self, j: int) -> Indices:
        return np.arange(*self.features.starts[j : j + 2])

    def n_excluded(self, j: int) -> int:
        return int(np.count_nonzero(~self.allowed[self.levels(j)]))

    def absorbable(self, asked: Indices) -> list[int]:
        """Return the factors to absorb. Beside an intercept, their base levels change no other coefficient."""
        reported = set(self.features.sources[asked].tolist())
        factors = [j for j in self.features.levels if j not in reported and self.n_excluded(j) <= self.has_intercept]
        return factors if sum(len(self.features.levels[j]) for j in factors) > MOST_INVERTED else []

    def choose_bases(self, factors: list[int], reported: Array) -> None:
        """Give each factor that has no base its first level. With no intercept one factor keeps all levels, as in R."""
        whole = [j for j in factors if not self.n_excluded(j)]
        if not (self.has_intercept or self.absorbed):
            whole = whole[1:]
        ranks = self.features.shown_ranks()
        firsts = {}
        for j in whole:
            levels = self.levels(j)
            firsts[j] = levels[np.lexsort((ranks[levels], self.is_constant[levels]))[0]]  # one that has rows
            self.allowed[firsts[j]] = False
        names = self.features.names
        if stated := [names[j] for j in self.features.base_places() if self.features.sources[j] in reported]:
            self.notes.append(f"Base levels: {', '.join(stated)}.")
        if taken := [names[first] for j, first in firsts.items() if j in reported]:
            self.notes.append(f"With no reference, each factor's first level is its base: {', '.join(taken)}.")
