"""Gross outliers in y, under a loss that is linear far from its kink.

How far such a row lies from the fit changes no minimiser. But it adds a constant to the objective, beside which a
relative tolerance would allow any coefficients at all. So the solver sees a y whose outliers are drawn in, by a
`factor` on their distance beyond some `reach` from the centre.

While their scores stay within half of that reach, the two objectives differ by a constant. Each row's Fenchel gap is
then proportional to its residual, so the true gap is at most `factor` times the one that the solver proved.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._data.matrix import Matrix
from ..._datafit import Datafit
from ..._util.types import EPS, Floats
from .fit import Fit

FAR_OUT = 30  # times the typical distance of y from its centre, or that of the scores: the reach
GROSS = 10  # times the rest of the loss: outliers that add less loosen the tolerance by under one digit


class Outliers(NamedTuple):
    centre: float
    reach: float
    factor: float = np.inf

    def beyond(self, datafit: Datafit) -> Floats:
        return datafit.y - np.clip(datafit.y, self.centre - self.reach, self.centre + self.reach)

    def drawn_in(self, datafit: Datafit, matrix: Matrix) -> Datafit:
        clipped = np.clip(datafit.y, self.centre - self.reach, self.centre + self.reach)
        return datafit.with_labels(clipped + self.beyond(datafit) / self.factor)

    def losses(self, datafit: Datafit, matrix: Matrix) -> Floats:
        """Return the loss at the centre: as it is, and with the outliers drawn in."""
        scores = np.full(datafit.y.shape, self.centre)
        return np.array([one.evaluate(scores)[0] for one in (datafit, self.drawn_in(datafit, matrix))])

    def furthest_score(self, datafit: Datafit, matrix: Matrix, fit: Fit) -> list[float]:
        """Return how far from the centre a fit puts any outlier. It is a list, so that those of blocks add up."""
        rows = (self.beyond(datafit) != 0) & (datafit.shares > 0)
        distances = np.abs(fit.scores(matrix) - datafit.base - self.centre)
        return [float(distances[rows].max(initial=0))]

    def furthest(self, problem: Any, fit: Fit) -> float:
        return max(problem.over_rows(self.furthest_score, fit))

    def is_clear_of(self, furthest: float) -> bool:
        """Return whether scores so far from the centre leave every outlier on the same linear piece of the loss."""
        return furthest <= self.reach / 2

    def true_gap(self, problem: Any, fit: Fit, gap: float, objective: float) -> float:
        """Return the gap of a fit on the caller's y, given the one that the solver proved."""
        if gap == np.inf:
            return gap
        if not self.is_clear_of(self.furthest(problem, fit)):
            return objective
        return min(self.factor * gap + 8 * EPS * objective, objective)


def find_outliers(problem: Any, least_reach: float = 0.0) -> Outliers | None:
    datafit = problem.datafit
    if datafit.linear_beyond == np.inf:
        return None
    centre = float((problem.null_intercept if problem.fit_intercept else datafit.guess_intercept(None))[0])
    distances = np.abs(datafit.y[0, datafit.shares > 0] - centre)
    distances = distances[distances > 0]
    if not len(distances):
        return None
    middle = (len(distances) - 1) // 2
    typical = float(np.partition(distances, middle)[middle])
    reach = max(FAR_OUT * max(typical, datafit.linear_beyond), least_reach)
    if distances.max() <= GROSS * reach:
        return None
    whole, rest = problem.over_rows(Outliers(centre, reach).losses)
    return Outliers(centre, reach, (whole - rest) / rest) if whole > GROSS * rest else None
