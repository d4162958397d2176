"""Huber regression together with its scale (Huber, 1981; Owen, 2007).

With r the residuals, the objective is the penalty plus the mean of s + s H(r / s), where H(z) is z^2 up to a size of
epsilon and linear beyond. It is jointly convex. At a fixed scale s it is a fit with the Huber loss, whose least value
f(s) is convex, so this module searches for the minimum of f in one dimension.

The slope of f is 1 - mean(c^2), where c is r / s clipped to epsilon at the best fit. The loss is smooth, so a fit's gap
bounds the error in its own c, and with that in the slope. Slopes of known sign then bracket the best scale, and a
tangent bounds f from below within that bracket. That proves the gap.
"""

from collections.abc import Callable
from math import exp, inf, log, sqrt
from typing import Any, NamedTuple

import numpy as np

from .._util.types import EPS, Floats

LONGEST_STEP = log(30)  # in the logarithm of the scale
LEAST_SCALE = 100 * EPS  # of the size of y. Residuals of that size are rounding
OVERSHOOT = 0.2  # of the root of the tolerance: steps go this far past their aim, so that they bracket it
MOST_ROUNDS = 50  # of the search for the best scale of some residuals


class Trial(NamedTuple):
    """A fit at one scale. The slope of f there lies between two bounds."""

    fit: Any
    scale: float
    residuals: Floats
    objective: float
    gap: float
    least_slope: float
    most_slope: float
    pull: float  # the logarithm of the best scale for its residuals, over its own


class ScaleSearch:
    """`solve` takes a scale and the last fit. It returns a fit, its residuals, and its objective and gap in our units."""

    def __init__(
        self, solve: Callable[[float, Any], tuple[Any, Floats, float, float]], shares: Floats, epsilon: float, size: float
    ) -> None:
        self.solve = solve
        self.shares = shares
        self.epsilon = epsilon
        self.least_scale = LEAST_SCALE * (size or 1.0)
        self.trials: list[Trial] = []

    def run(self, scale: float, tol: float, most_steps: int) -> tuple[Trial, float, str]:
        """Return the best trial, its gap and its status."""
        while True:
            self.trials.append(self.trial(max(scale, self.least_scale)))
            best = min(self.trials, key=lambda trial: trial.objective)
            low, high = self.bracket(best.objective)
            gap = best.objective - max(0.0, *(least_on(trial, low, high) for trial in self.trials))
            if gap <= tol * best.objective + 4 * self.epsilon * self.least_scale:
                return best, gap, "converged"
            if len(self.trials) > most_steps:
                return best, gap, "max_passes"
            scale = max(self.next_scale(low, high, OVERSHOOT * sqrt(tol)), self.least_scale)
            if any(abs(scale - trial.scale) <= 4 * EPS * scale for trial in self.trials):
                return best, gap, "stalled"

    def trial(self, scale: float) -> Trial:
        fit, residuals, objective, gap = self.solve(scale, self.trials[-1].fit if self.trials else None)
        size = sqrt(self.shares @ np.minimum(np.abs(residuals) / scale, self.epsilon) ** 2)
        error = sqrt(gap / scale)
        slopes = 1 - min(size + error, self.epsilon) ** 2, 1 - max(size - error, 0.0) ** 2
        pull = log(max(best_scale(residuals, self.shares, self.epsilon) / scale, exp(-LONGEST_STEP)))
        return Trial(fit, scale, residuals, objective, gap, *slopes, pull)

    def bracket(self, objective: float) -> tuple[float, float]:
        """The best scale is at most any objective, since the objective is at least the scale."""
        low = max((trial.scale for trial in self.trials if trial.most_slope < 0), default=0.0)
        high = min((trial.scale for trial in self.trials if trial.least_slope >= 0), default=inf)
        return low, max(min(high, objective), low)

    def next_scale(self, low: float, high: float, overshoot: float) -> float:
        """Take a secant step towards the scale that is best for its own residuals."""
        last = self.trials[-1]
        step = last.pull
        if len(self.trials) > 1:
            before = self.trials[-2]
            rate = (last.pull - before.pull) / log(last.scale / before.scale)
            step = -last.pull / rate if rate < 0 else np.copysign(LONGEST_STEP, last.pull)
        step = float(np.clip(step + np.copysign(overshoot, step), -LONGEST_STEP, LONGEST_STEP))
        scale = last.scale * exp(step)
        is_slow = len(self.trials) > 3 and abs(last.pull) > abs(self.trials[-3].pull) / 2
        if low > 0 and (is_slow or not low < scale < high):
            return sqrt(low) * sqrt(high)
        return min(scale, high)


def least_on(trial: Trial, low: float, high: float) -> float:
    """Return a lower bound on f between two scales, from the tangent at a trial."""
    falls = (slope * (end - trial.scale) for slope in (trial.least_slope, trial.most_slope) for end in (low, high))
    return trial.objective - trial.gap + min(falls)


def best_scale(residuals: Floats, shares: Floats, epsilon: float) -> float:
    """Return the s at which the mean of min(|r| / s, epsilon)^2 is 1, or 0 if it is always less.

    That is Newton's method in s^2, on a concave function that is piecewise linear. It falls to the root, and ends there.
    """
    squares = residuals * residuals
    weighted = shares * squares
    variance = float(weighted.sum())
    for _ in range(MOST_ROUNDS):
        is_inlier = squares <= epsilon**2 * variance
        room = 1 - epsilon**2 * float(shares @ ~is_inlier)
        lower = float(weighted @ is_inlier) / room if room > 0 else 0.0
        if not 0 < lower < variance:
            return sqrt(min(lower, variance))
        variance = lower
    return sqrt(variance)
