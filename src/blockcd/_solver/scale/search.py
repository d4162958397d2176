"""A search for the best scale s, by a fit with the Huber loss at each. The least objective f(s) there is convex.

The slope of f is 1 - mean(c^2), where c is r / s clipped to epsilon at the best fit. The loss is smooth, so a fit's gap
bounds the error in its own c, and with that in the slope. Slopes of known sign then bracket the best scale, and a
tangent bounds f from below within that bracket. That proves the gap.
"""

from collections.abc import Callable
from functools import cache
from math import copysign, exp, inf, log, sqrt
from typing import NamedTuple

import numpy as np

from ..._util.types import EPS
from ...result import Result, Status
from .objective import Outcome, Point, ScaledHuber

TIGHTER = 1e-3  # the factor on `tol` for the fit at each scale, whose gap blurs the slope by its square root
OVERSHOOT = 0.3  # of the root of `tol`: steps go this far past their aim, so that they bracket it
MOST_SHORT = 6  # fits that run out of passes. The problem is then too ill-conditioned for them
NEAR_ZERO = 0.02  # of the objective: a best scale below this may well be 0
LONGEST_STEP = log(30)  # in the logarithm of the scale


class Trial(NamedTuple):
    """A fit at one scale. The slope of f there lies between two bounds."""

    point: Point
    gap: float
    least_slope: float
    most_slope: float
    pull: float  # the logarithm of the best scale for its residuals, over its own


class ScaleSearch:
    """`solve` takes a scale and a start, and fits the Huber loss whose threshold is epsilon times that scale.

    The best scale may be 0, near which such fits are slow. f is then all but linear, so a tangent at a moderate scale
    proves the point that `at_zero` gives.

    A fit with no penalty may converge with no gap. The search then takes it at its word, but proves nothing.
    """

    def __init__(
        self, huber: ScaledHuber, solve: Callable[[float, Point], Result], at_zero: Callable[[], Point], tol: float
    ) -> None:
        self.at_zero = cache(at_zero)
        self.huber = huber
        self.solve = solve
        self.tol = tol
        self.trials: list[Trial] = []
        self.is_proof = True
        self.n_short = 0

    def run(self, start: Point, most_steps: int) -> Outcome:
        scale = start.scale
        while True:
            self.trials.append(self.trial(scale, self.trials[-1].point if self.trials else start))
            best = min((trial.point for trial in self.trials), key=lambda point: point.objective)
            low, high = self.bracket(best.objective)
            if low == 0 and high < NEAR_ZERO * best.objective and self.n_short < len(self.trials):
                best = min(best, self.at_zero(), key=lambda point: point.objective)
            gap = best.objective - max(0.0, *(least_on(trial, low, high) for trial in self.trials))
            scale = max(self.next_scale(low, high), self.huber.least_scale)
            is_proven = gap <= self.huber.allowed_gap(best, self.tol)
            has_stalled = any(abs(scale - trial.point.scale) <= 4 * EPS * scale for trial in self.trials)
            has_run_out = len(self.trials) >= most_steps or self.n_short >= MOST_SHORT
            if (is_proven and self.is_settled(best)) or has_stalled or has_run_out:
                status: Status = "converged" if is_proven else "stalled" if has_stalled else "max_passes"
                return Outcome(best, gap if self.is_proof else inf, status, len(self.trials))

    def is_settled(self, best: Point) -> bool:
        """A gross outlier makes up nearly all of the objective, and a small relative gap then says little."""
        pull = self.trials[-1].pull
        return abs(pull) <= sqrt(self.tol) or pull == -LONGEST_STEP or best.scale == self.huber.least_scale

    def trial(self, scale: float, start: Point) -> Trial:
        huber = self.huber
        fit = self.solve(scale, start)
        residuals = huber.residuals(fit.coef, float(fit.intercept))
        point = huber.point(fit.coef, float(fit.intercept), residuals, scale)
        self.n_short += fit.status == "max_passes"
        gap = 2 / scale * fit.gap
        if fit.converged and gap > self.tol * point.objective:
            self.is_proof = False
            gap = TIGHTER * self.tol * point.objective
        size = sqrt(huber.shares @ np.minimum(np.abs(residuals) / scale, huber.epsilon) ** 2)
        error = sqrt(gap / scale)
        slopes = 1 - min(size + error, huber.epsilon) ** 2, 1 - max(size - error, 0.0) ** 2
        return Trial(point, gap, *slopes, max(log(huber.best_scale(residuals) / scale), -LONGEST_STEP))

    def bracket(self, objective: float) -> tuple[float, float]:
        """The best scale is at most any objective, since the objective is at least the scale."""
        low = max((trial.point.scale for trial in self.trials if trial.most_slope < 0), default=0.0)
        high = min((trial.point.scale for trial in self.trials if trial.least_slope >= 0), default=inf)
        return low, max(min(high, objective), low)

    def next_scale(self, low: float, high: float) -> float:
        """Aim at the scale that is best for its own residuals, and err towards the further end of the bracket."""
        last = self.trials[-1]
        step = last.pull
        if len(self.trials) > 1:
            before = self.trials[-2]
            rate = (last.pull - before.pull) / log(last.point.scale / before.point.scale)
            step = -last.pull / rate if rate < 0 else copysign(LONGEST_STEP, last.pull)
        aim = last.point.scale * exp(min(max(step, -LONGEST_STEP), LONGEST_STEP))
        scale = aim * exp(copysign(OVERSHOOT * sqrt(self.tol), low + high - 2 * aim))
        is_slow = len(self.trials) > 3 and abs(last.pull) > abs(self.trials[-4].pull) / 2
        if low > 0 and (is_slow or not low < scale < high):
            return sqrt(low) * sqrt(high)
        return scale if scale < high else high / 2


def least_on(trial: Trial, low: float, high: float) -> float:
    """Return a lower bound on f between two scales, from the tangent at a trial."""
    slopes = trial.least_slope, trial.most_slope
    rises = (slope * (end - trial.point.scale) for slope in slopes for end in (low, high))
    return trial.point.objective - trial.gap + min(rises)
