"""The loss of Huber regression with a scale."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from ..._model.canonical import Canonical
from ..._util.types import EPS, Floats
from ...result import Status

LEAST_SCALE = 100 * EPS  # of the size of y. Residuals of that size are rounding
ROUNDING = 50  # times the least scale: a smaller gap cannot be told from 0
MOST_ROUNDS = 50  # of the search for the best scale of some residuals


class Point(NamedTuple):
    """The caller's coefficients and intercept, and a scale."""

    coef: Floats
    intercept: float
    scale: float
    residuals: Floats
    objective: float


class Outcome(NamedTuple):
    point: Point
    gap: float
    status: Status
    steps: int


class ScaledHuber:
    def __init__(self, problem: Canonical, epsilon: float) -> None:
        self.problem = problem
        self.epsilon = epsilon
        self.shares = problem.datafit.shares
        self.y = problem.datafit.y[0]
        sizes = np.abs(self.y[self.shares > 0] + problem.datafit.base[0])
        self.least_scale = LEAST_SCALE * (float(np.median(sizes)) or float(sizes.max()) or 1.0)

    def allowed_gap(self, point: Point, tol: float) -> float:
        return tol * point.objective + ROUNDING * self.least_scale

    def residuals(self, coef: Floats, intercept: float) -> Floats:
        problem = self.problem
        used = coef.nonzero()[0]
        scores = problem.matrix.matvec(used, coef[None, used])[0] if len(used) else 0.0
        return self.y - scores - (intercept - problem.datafit.base[0] + problem.matrix.centre @ coef)

    def penalty(self, coef: Floats) -> float:
        """It is twice that of the least squares, whose loss is halved."""
        return 2 * self.problem.regulariser.value(self.problem.layout.coordinates(coef), 1.0)

    def point(self, coef: Floats, intercept: float, residuals: Floats, scale: float) -> Point:
        sizes = np.abs(residuals)
        clipped = np.minimum(sizes, self.epsilon * scale)
        loss = scale + float(self.shares @ (clipped / scale * (2 * sizes - clipped)))
        return Point(coef, intercept, scale, residuals, loss + self.penalty(coef))

    def start(self, coef: Floats, intercept: float) -> Point:
        """Return the nearest point that the problem allows. A scale of 0 would never grow, so it gets a typical one."""
        R, layout = self.problem.regulariser, self.problem.layout
        coef = layout.unscale(slice(None), R.clip(layout.coordinates(coef)))
        intercept = intercept if self.problem.fit_intercept else 0.0
        residuals = self.residuals(coef, intercept)
        scale = self.best_scale(residuals)
        if scale == self.least_scale:
            scale += float(self.shares @ np.abs(residuals))
        return self.point(coef, intercept, residuals, scale)

    def best_scale(self, residuals: Floats) -> float:
        """Return the s at which the mean of min(|r| / s, epsilon)^2 is 1, or the least scale if it is always less.

        This is Newton's method in s^2, on a concave function that is piecewise linear. It falls to the root and ends.
        """
        squares = residuals * residuals
        weighted = self.shares * squares
        variance = float(weighted.sum())
        for _ in range(MOST_ROUNDS):
            is_inlier = squares <= self.epsilon**2 * variance
            room = 1 - self.epsilon**2 * float(self.shares @ ~is_inlier)
            lower = float(weighted @ is_inlier) / room if room > 0 else 0.0
            if not lower < variance:
                break
            variance = lower
        return max(sqrt(variance), self.least_scale)
