"""Makes a lasso's choice among the levels of a factor independent of their order.

A factor's indicators sum to 1, so an intercept undoes a shift of all their coefficients. Where the L1 term is level
along that shift, as it always is for two levels, the minimisers are many. Of them, the one of least norm is the limit
of the elastic net, and treats the levels alike. A point is shifted there before it is certified.
"""

from typing import Any

import numpy as np

from .._regulariser import Regulariser
from .._util.types import Array, Floats

LEVEL = 1e-12  # a slope or a rise of the penalty, as a share of it, that is only rounding


def is_tied(problem: Any, R: Regulariser) -> Array:
    """Return which coordinates are under a group term or in a structure."""
    tied = R.thresholds() > R.l1 if R.grouped else np.zeros(R.size, bool)
    if problem.structure:
        tied[problem.structure.coords] = True
    return tied


class Levels:
    """The levels that have rows, of the factors in which no such level has more than an L1 term."""

    def __init__(self, problem: Any, R: Regulariser, centre: Floats) -> None:
        """The scores are (X - centre) w + b."""
        factors, self.R, self.n_outputs = problem.factors, R, problem.layout.n_outputs
        has_rows = (factors >= 0) & (problem.variance > 0)
        is_held = np.isfinite(R.lower) | np.isfinite(R.upper) | (R.l2 > 0) | is_tied(problem, R)
        is_held = is_held.reshape(-1, self.n_outputs).any(axis=1) & has_rows
        self.columns = np.flatnonzero(has_rows & ~np.isin(factors, factors[is_held]))
        self.firsts = np.flatnonzero(np.diff(factors[self.columns], prepend=-1))
        self.sizes = np.diff(self.firsts, append=len(self.columns))
        self.units = problem.layout.factors(self.columns)
        self.slopes = R.l1[:: self.n_outputs][self.columns] / self.units
        self.centre = centre[self.columns]

    @classmethod
    def of(cls, problem: Any, R: Regulariser, centre: Floats) -> "Levels | None":
        if problem.factors is None or not problem.fit_intercept:
            return None
        if not (R.convex and R.separable and problem.layout.order is None and R.l1.any()):
            return None
        levels = cls(problem, R, centre)
        return levels if len(levels.columns) else None

    def least_norm(self, coordinates: Floats) -> tuple[Floats, Floats] | None:
        """Return all coordinates after the shifts, and what these add to the scores; or None if there are none.

        Several points may be given as rows.
        """
        by_column = coordinates.reshape(*coordinates.shape[:-1], -1, self.n_outputs)
        w = by_column[..., self.columns, :].swapaxes(-1, -2) * self.units
        shifts = np.clip(-self.totals(w) / self.sizes, -self.reach(-w), self.reach(w))
        if not shifts.any():
            return None
        shifted = by_column.copy()
        moved = (w + shifts.repeat(self.sizes, axis=-1)) / self.units
        has_moved = shifts.repeat(self.sizes, axis=-1) != 0
        kept = by_column[..., self.columns, :]
        shifted[..., self.columns, :] = np.where(has_moved.swapaxes(-1, -2), moved.swapaxes(-1, -2), kept)
        shifted = shifted.reshape(coordinates.shape)
        # Any other penalty need not keep the slope with which it leaves zero.
        if not self.R.is_elastic_net and self.R.value(shifted, 1.0) > (1 + LEVEL) * self.R.value(coordinates, 1.0):
            return None
        return shifted, shifts @ (1 - self.totals(self.centre))

    def totals(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.firsts, axis=-1)

    def reach(self, w: Floats) -> Floats:
        """Return how far the coefficients of each factor can rise together before the L1 term does."""
        is_level = self.totals(np.where(w < 0, -self.slopes, self.slopes)) <= LEVEL * self.totals(self.slopes)
        kinks = np.where((w < 0) & (self.slopes > 0), -w, np.inf)
        return np.where(is_level, np.minimum.reduceat(kinks, self.firsts, axis=-1), 0)
