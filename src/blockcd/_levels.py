"""Makes a lasso's choice among the levels of a column independent of their order.

A column's indicators sum to 1, so an intercept undoes a shift of all their coefficients. Where the L1 term is level
along that shift, as it always is for two levels, the minimisers are many. Of them, the one of least norm is the limit
of the elastic net, and treats the levels alike.
"""

import numpy as np

from ._canonical import Canonical
from ._features import Features
from .result import Solution, densify

LEVEL = 1e-12  # a slope of the L1 term, as a share of its steepest, that is only rounding


class Shifts:
    """For the levels that have rows, of the columns in which no such level is bounded or excluded."""

    def __init__(self, problem: Canonical, features: Features) -> None:
        layout, R, sources = problem.layout, problem.regulariser, features.sources
        K, d = layout.n_outputs, layout.n_features
        varies = np.isin(sources, list(features.levels)) & (problem.variance > 0)
        bounded = (np.isfinite(R.lower) | np.isfinite(R.upper) | (R.l2 > 0))[::K] & varies
        columns = np.flatnonzero(varies & ~np.isin(sources, sources[bounded]))
        firsts = np.flatnonzero(np.diff(sources[columns], prepend=-1))
        self.columns, self.firsts, self.sizes = columns, firsts, np.diff(firsts, append=len(columns))
        self.slopes, self.shape = R.l1[::K][columns] / layout.factors(columns), (K, d)
        self.cancels = not (problem.datafit.shift_invariant and K == 1)  # in an intercept that is reported
        self.centred = problem.datafit.softmax

    @staticmethod
    def exist(problem: Canonical, features: Features) -> bool:
        R = problem.regulariser
        lasso = R.convex and R.separable and not R.grouped and problem.layout.order is None
        return bool(features.levels and problem.fit_intercept and lasso and R.l1.any() and not R.l2.all())

    def __call__(self, solution: Solution) -> Solution:
        if not (len(self.columns) and len(solution.places)):
            return solution
        coef = densify(solution.places, solution.values, solution.intercept, self.shape)[0]
        w, total = coef[:, self.columns], np.add.reduceat(self.slopes, self.firsts)
        reaches = []
        for v in w, -w:  # how far each can rise before the term does
            level = np.add.reduceat(np.where(v < 0, -self.slopes, self.slopes), self.firsts, axis=1) <= LEVEL * total
            first_kink = np.minimum.reduceat(np.where((v < 0) & (self.slopes > 0), -v, np.inf), self.firsts, axis=1)
            reaches.append(np.where(level, first_kink, 0))
        shifts = np.clip(-np.add.reduceat(w, self.firsts, axis=1) / self.sizes, -reaches[1], reaches[0])
        if not shifts.any():
            return solution
        coef[:, self.columns] += shifts.repeat(self.sizes, axis=1)
        change, places = shifts.sum(axis=1) * self.cancels, np.flatnonzero(coef)
        intercept = solution.intercept - (change - change.mean() * self.centred)
        return solution._replace(places=places, values=coef.ravel()[places], intercept=intercept)
