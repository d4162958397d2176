"""The ties that an L1 term leaves: among repeated columns, and among the levels of a factor.

Both are broken towards least norm before a point is certified. The active-set solver does so in its own way.
"""

from typing import Any

import numpy as np

from .._model.canonical import Canonical
from .._regulariser import Regulariser
from .._util.types import Floats
from .active_set.repeats import Repeats
from .levels import Levels


class Ties:
    def __init__(self, problem: Any, levels: Levels | None, repeats: Repeats | None, centre: Floats) -> None:
        self.problem = problem
        self.levels = levels
        self.repeats = repeats
        self.centre = centre

    @classmethod
    def of(cls, problem: Any, R: Regulariser, centre: Floats) -> "Ties | None":
        """The scores are (X - centre) w + b. A plain elastic net is spared the search for repeats, which reads X."""
        levels = Levels.of(problem, R, centre)
        repeats = None
        is_at_hand = isinstance(problem, Canonical) and problem.matrix.in_memory and problem.layout.order is None
        if is_at_hand and R is problem.regulariser and R.convex and (R.grouped or problem.structure):
            factors = problem.layout.factors(np.arange(problem.layout.n_features))
            factors[problem.constant] = 0
            repeats = Repeats.of(problem, factors)
        return cls(problem, levels, repeats, centre) if levels or repeats else None

    def broken(self, coordinates: Floats) -> tuple[Floats, Floats] | None:
        """Return the coordinates of least norm, and what they add to the scores; or None if nothing changes."""
        shared = self.shared(coordinates) if self.repeats else None
        shifted = self.levels.least_norm(shared[0] if shared else coordinates) if self.levels else None
        if shared and shifted:
            return shifted[0], shared[1] + shifted[1]
        return shared or shifted

    def shared(self, coordinates: Floats) -> tuple[Floats, Floats] | None:
        assert self.repeats
        problem, columns = self.problem, self.repeats.columns
        w = coordinates.reshape(-1, problem.layout.n_outputs).copy()
        shares = self.repeats.equal_shares(w[columns])
        change = shares - w[columns]
        if not change.any():
            return None
        w[columns] = shares
        means = (problem.mean - self.centre)[columns] * problem.fit_intercept
        return w.ravel(), (means * problem.layout.factors(columns)) @ change
