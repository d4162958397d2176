"""Factors with very many levels, whose block of the Hessian is only ever multiplied (Frisch, Waugh and Lovell).

For the Hessian [[A, B], [B', C]] in their levels and in the other coordinates, conjugate gradients find G = A^-1 B.
The inverse in the others is then that of C - B'G, and the levels follow a step v in them by -G v.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._data.matrix.categorical import Categorical, code_type
from .._datafit import Datafit
from .._solver.linalg.conjugate_gradients import conjugate_gradients
from .._solver.linalg.design import Design, Expansion
from .._util import validation as check
from .._util.types import Array, Floats, Indices
from ..result import ConvergenceWarning

ACCURACY = 1e-10  # of a solve with A
MOST_STEPS = 20_000  # a chain of levels that are linked only to their neighbours takes about a step for each


class Absorbed:
    """`factors` lists the columns of each factor's levels. The problem has one output."""

    def __init__(self, design: Design, factors: list[Indices]) -> None:
        self.design = design
        self.coords = 1 + np.concatenate(factors)
        sizes = np.array([len(levels) for levels in factors])
        codes = np.array([codes_of(design, levels) for levels in factors], code_type(sizes.max()))
        self.levels = Categorical(codes, sizes)
        self.every = np.arange(len(self.coords))

    def scores(self, values: Floats) -> Floats:
        """Return the scores of the indicators, which are not centred, as `Design.scores` does."""
        return self.levels.matvec(self.every, values)[:, None]

    def sums(self, vectors: Floats) -> Floats:
        """The transpose of `scores`."""
        return self.levels.rmatvec(vectors[:, 0])

    def directions(self, values: Floats) -> Floats:
        """Return the directions of the design that have those scores."""
        directions = self.design.spread(self.coords, values)
        directions[:, 0] = values @ self.design.matrix.centre[self.coords - 1]
        return directions

    def solver(self, expansion: Expansion) -> Callable[..., Floats]:
        """Return `solve`, with its first two arguments given."""
        shares = expansion.datafit.shares
        weights = expansion.h[0] * shares
        (diagonal,) = self.sums(weights[None, None])
        if not expansion.datafit.separable:
            return partial(solve, lambda v: self.sums(expansion.curved(self.scores(v[None])) * shares)[0], diagonal)
        upper = sp.csr_array((len(diagonal),) * 2)
        for a, b in combinations(range(len(self.levels.codes)), 2):
            upper += self.table(a, b, weights)
        lower = upper.T
        return partial(solve, lambda v: diagonal * v + upper @ v + lower @ v, diagonal)

    def table(self, a: int, b: int, weights: Floats) -> Any:
        """Return the weight of the rows in each pair of levels of two factors. Most often the pairs are few."""
        first, second = (self.levels.codes[k] + np.int32(self.levels.starts[k]) for k in (a, b))
        return sp.csr_array((weights, (first, second)), (len(self.coords),) * 2)

    def limit(self, datafit: Datafit) -> Datafit:
        """Return the loss once each level has run away whose rows all want to, as those with no events do."""
        if not (datafit.separable and datafit.exponential_tail):
            return datafit
        (signs,) = datafit.falling_signs()
        is_left = datafit.shares > 0
        while True:
            n_rows, net_signs = self.levels.rmatvec(np.array([is_left, signs * is_left]))
            runs_away = (np.abs(net_signs) == n_rows) & (n_rows > 0)
            if not runs_away.any():
                break
            is_left &= self.scores(1.0 * runs_away[None])[0, 0] == 0
        cone = datafit.recession_cone()
        separated = ~is_left[np.maximum(cone.upper, cone.lower)]
        return datafit.limit(cone, separated) if separated.any() else datafit

    def rank(self, counted: Array) -> int:
        """Return the number of independent levels on some rows.

        Each connected set of the levels of two factors has one too many (Abowd, Creecy and Kramarz, 2002). Only pairs
        are examined, so with more than two factors the count may be a little high.
        """
        n_levels = np.count_nonzero(self.sums(1.0 * counted[None, None]))
        redundant = [0] * len(self.levels.codes)
        for a, b in combinations(range(len(redundant)), 2):
            redundant[b] = max(redundant[b], connected_sets(self.table(a, b, 1.0 * counted)))
        return int(n_levels - sum(redundant))


def solve(product: Callable[[Floats], Floats], diagonal: Floats, right: Floats, accuracy: float = ACCURACY) -> Floats:
    """Return a solution of A x = right."""
    solution = np.zeros(len(right))
    steps = 0
    for iterate in conjugate_gradients(product, -right, diagonal, accuracy, MOST_STEPS):
        solution = iterate
        steps += 1
    if steps == MOST_STEPS:
        check.advise(
            "The absorbed factors are so weakly connected that the results may have lost digits. "
            "Merge their rarest levels, or drop one factor.",
            ConvergenceWarning,
        )
    return solution


def codes_of(design: Design, levels: Indices) -> Array:
    """Return each row's place among the levels of a factor, however X is stored."""
    numbers = np.arange(len(levels), dtype=float)
    (centred,) = design.matrix.matvec(levels, numbers[None])
    return np.rint(centred + numbers @ design.matrix.centre[levels])


def connected_sets(links: Any) -> int:
    from scipy.sparse.csgraph import connected_components  # it is slow to import

    links.eliminate_zeros()
    _, labels = connected_components(links, directed=False)
    return int(np.count_nonzero(np.bincount(labels) > 1))  # a level with no rows is alone
