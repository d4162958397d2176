"""The inverse of a Hessian, in those of its coordinates that do not depend on earlier ones."""

import numpy as np

from .._solver.linalg.cholesky import Cholesky
from .._solver.linalg.design import Expansion, Information
from .._solver.linalg.null_space import independent
from .._util.types import Array, Floats, Indices
from .absorbed import ACCURACY, Absorbed

ESTIMABLE = 1e-6  # a reading that changes by less along a flat direction, in units of its terms, is only rounded


class Inverse:
    """`coords` are those that it keeps, and `dependent` the others. Any absorbed factors come before them all."""

    def __init__(self, expansion: Expansion, coords: Indices, absorbed: Absorbed | None = None) -> None:
        self.expansion = expansion
        self.design = expansion.design
        self.absorbed = absorbed
        information = Information(expansion, coords)
        H = information.matrix()
        sizes = information.sizes(H)
        if absorbed:
            across = self.cross_products(absorbed, coords)
            self.within_levels = absorbed.solver(expansion)
            followers = np.array(list(map(self.within_levels, across))).reshape(across.shape)
            explained = across @ followers.T
            H -= (explained + explained.T) / 2
        is_kept = independent(H, sizes)
        self.coords = coords[is_kept]
        self.dependent = coords[~is_kept]
        self.units = np.sqrt(sizes[is_kept])
        self.dependent_units = np.sqrt(sizes[~is_kept])
        self.coupling = H[np.ix_(~is_kept, is_kept)]
        self.factor = Cholesky(H[np.ix_(is_kept, is_kept)], damping=0.0)
        if absorbed:
            self.followers = followers[is_kept]

    def cross_products(self, absorbed: Absorbed, coords: Indices) -> Floats:
        across = np.empty((len(coords), len(absorbed.coords)))
        for strip, dz in self.design.unit_strips(coords):
            across[strip] = absorbed.sums(self.expansion.curved(dz) * self.expansion.datafit.shares)
        return across

    def within(self, rows: Floats) -> Floats:
        """Return the product of the inverse with some rows, both in the kept coordinates alone."""
        return self.factor.solve(rows.T).T if rows.size else rows

    def directions(self, readings: Floats) -> Floats:
        """Return the product of the inverse with some rows, which are zero in the absorbed levels."""
        steps = self.within(readings[:, self.coords])
        directions = self.design.spread(self.coords, steps)
        if self.absorbed:
            directions -= self.absorbed.directions(steps @ self.followers)
        return directions

    def newton_step(self, u: Floats, accuracy: float = ACCURACY) -> Floats:
        """Return the step to the minimum of a quadratic that has these derivatives in the scores.

        The `accuracy` is that of its part in the absorbed levels.
        """
        gradient = self.expansion.gradient(u)
        if not self.absorbed:
            return -self.directions(gradient[None])[0]
        (slopes,) = self.absorbed.sums((u * self.expansion.datafit.shares)[None])
        gradient[self.coords] -= self.followers @ slopes
        of_levels = self.absorbed.directions(self.within_levels(slopes, accuracy)[None])
        return -(self.directions(gradient[None]) + of_levels)[0]

    def is_estimable(self, readings: Floats) -> Array:
        """Return which readings are unchanged along every flat direction."""
        amounts = self.within(self.coupling)  # of the kept columns in each dependent one
        amounts[np.abs(amounts) * self.units <= ESTIMABLE * self.dependent_units[:, None]] = 0
        own, kept = readings[:, self.dependent], readings[:, self.coords]
        change = own - kept @ amounts.T
        terms = np.abs(own) + np.abs(kept) @ np.abs(amounts.T)
        is_rounding = np.abs(change) <= ESTIMABLE * terms
        return is_rounding.all(axis=1)

    def leverages(self) -> Floats:
        """Return the diagonal of the hat matrix, for one output and nothing absorbed."""
        roots = self.factor.inverse_root()
        lengths = np.zeros(self.design.n_rows)
        for strip in self.design.strips(len(roots)):
            scores = self.design.scores(self.design.spread(self.coords, roots[strip]))
            lengths += np.einsum("mki,mki->i", scores, scores)
        return lengths * self.expansion.h[0] * self.expansion.datafit.shares
