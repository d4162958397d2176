"""A quadratic model under its penalty, in the few variables of a partition."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._regulariser.linear import LinearTerm
from ..._util.types import Array, Floats, Indices

EXACT = 1e-13  # of `Program.size`: an error at which a solver ends
NEAR = 1e-11  # of it: a row so near to its kink is on it
NEARER = 1e-14  # the same for a long row. The high differences of a smooth trend are themselves very small


class Groups(NamedTuple):
    """Variable `members[i]` is in the group `labels[i]`, whose norm has the strength `radii[labels[i]]`."""

    members: Indices
    labels: Indices
    radii: Floats

    def sums(self, values: Floats) -> Floats:
        return np.bincount(self.labels, values, len(self.radii)).astype(float, copy=False)

    def norms(self, values: Floats) -> Floats:
        return np.sqrt(self.sums(values * values))


class Estimate(NamedTuple):
    """A point, with the multipliers of the rows of D and of the members of the groups."""

    x: Floats
    rows: Floats
    members: Floats


@dataclass
class Program:
    """Minimise gradient . (x - start) + (x - start)'(H + M)(x - start) / 2 + term(x) + the norms of the groups.

    `diagonal` is roughly that of H + M, and sets the units. M and D are both arrays, or both CSR.
    """

    H: Any
    M: Any
    gradient: Floats
    start: Floats
    term: LinearTerm
    groups: Groups
    diagonal: Floats
    stiffness: float = 0.0  # the least weight of a row on its kink, as a multiple of its curvature

    @cached_property
    def row_curvatures(self) -> Floats:
        """That of the quadratic across each row's kink, roughly."""
        D = self.term.D
        return 1 / ((D * D) @ (1 / self.diagonal))

    @cached_property
    def group_curvatures(self) -> Floats:
        groups = self.groups
        return groups.sums(self.diagonal[groups.members]) / groups.sums(np.ones(len(groups.members)))

    @cached_property
    def row_lengths(self) -> Array:
        """The number of entries in each row."""
        D = self.term.D
        return np.diff(D.indptr) if sp.issparse(D) else np.count_nonzero(D, axis=1)

    @cached_property
    def is_echelon(self) -> bool:
        """Whether no two rows of more than two entries start in one column, so that they are independent."""
        D = self.term.D
        firsts = D.sorted_indices().indices[D.indptr[:-1]] if sp.issparse(D) else (D != 0).argmax(axis=1)
        firsts = firsts[self.row_lengths > 2]
        return len(np.unique(firsts)) == len(firsts)

    def size(self, x: Floats) -> float:
        return size_of(x, self.gradient, self.diagonal)

    def tolerances(self, x: Floats) -> Floats:
        """Return how far from its kink each row may be through rounding."""
        return np.where(self.row_lengths > 2, NEARER, NEAR) * self.size(x) / np.sqrt(self.row_curvatures)

    @cached_property
    def magnitudes(self) -> Any:
        return abs(self.term.D)

    def stationarity(self, at: Estimate) -> Floats:
        """Return the gradient of the Lagrangian."""
        step = at.x - self.start
        gradient = self.gradient + self.H @ step + self.M @ step + at.rows @ self.term.D
        gradient[self.groups.members] += at.members
        return gradient


def size_of(x: Floats, gradient: Floats, diagonal: Floats) -> float:
    """Return the yardstick of errors. One in x counts by the root of its curvature, and one in a gradient over that."""
    return float(np.sqrt(diagonal @ (x * x) + gradient @ (gradient / diagonal)))
