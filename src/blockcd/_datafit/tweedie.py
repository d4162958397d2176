"""Half the Tweedie deviance with a log link, from the Poisson at a power of 1 to the gamma at 2.

With a = power - 1, b = 2 - power, r = z - log y and E(x) = exp(x) - 1 - x, it is y^b (E(b r) / b + E(-a r) / a), or
exp(b z) / b where y is 0. Both terms are Poisson deviances. Labels are held as four rows: y^b and its logarithm, and
log y and whether y is positive.
"""

from numbers import Real
from typing import Any

import numpy as np

from .._kernels.vectors import poisson, tweedie
from .._util import validation as check
from .._util.types import Floats
from .base import ROUNDING, SHORT_MOVE, Separable, one_column
from .poisson import CEILING, with_logs

CLOSE = 0.01  # a dual point that differs from the derivative by this share of the curvature has a bound of second order
ROOT_STEPS, SETTLED = 100, 1e-12  # of Newton's method for the conjugate


class Tweedie(Separable):
    name, score, response = "tweedie", ("neg_mean_tweedie_deviance", 2), "count"
    exponential_tail = True
    trusted_move = SHORT_MOVE

    def __init__(self, power: float) -> None:
        if isinstance(power, Real) and not 1 <= float(power) <= 2:
            raise ValueError(f"power must be from 1 to 2, not {power!r}: with a log link, no other deviance is convex")
        self.power = check.number("power", power)

    def __repr__(self) -> str:
        return f"Tweedie(power={self.power:g})"

    def encode(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        y, b = one_column(y), 2 - self.power
        check.require("y", y >= 0 if b else y > 0, f"the {self.name} loss needs y {'>=' if b else '>'} 0 here", y)
        check.magnitude("y", float(y.max()))
        logs = with_logs(y[None])[1]
        return np.array([y**b, b * logs, logs, y > 0]), 1

    def rows(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        return tweedie(y, z, self.power, CEILING)

    def row_gaps(self, y: Floats, z: Floats, u: Floats) -> Floats:
        """The curvature changes at most as exp|dz|, which bounds a small gap. The others take a root each."""
        _, slopes, h = self.rows(y, z)
        apart = np.abs(u - slopes)
        close = apart < CLOSE * h
        gaps = np.divide(apart * apart, 2 * (h - apart), out=np.zeros(z.shape), where=close)
        if len(far := np.flatnonzero(~close & (apart > 0))):
            gaps[0, far] = self.divergences(y[:, far], z[0, far], u[0, far], ROUNDING * np.abs(u).max())
        return gaps

    def divergences(self, y: Floats, z: Floats, u: Floats, rounding: float) -> Floats:
        """From the scores t at which the derivative is u. The equation for t is convex or concave in logarithms."""
        a, b, (size, _, logs, positive) = self.power - 1, 2 - self.power, y
        low, high = -size if not a else np.where(positive, -np.inf, 0), np.inf if b else 1
        outside = (u < low - rounding) | (u > high + rounding)
        with np.errstate(all="ignore"):
            if not (a and b):  # a single term, whose weight q at t is known
                q, own = (size + u, z) if b else (1 - u, logs - z)
                gaps = term(np.maximum(q, 0), own)
            else:
                v, r = u / np.where(positive, size, 1), z - logs
                above, below = np.log(np.maximum(v, 0)), np.log(np.maximum(-v, 0))
                for _ in range(ROOT_STEPS):
                    left, right = np.logaddexp(below, b * r), np.logaddexp(above, -a * r)
                    step = positive * (left - right) / (b * np.exp(b * r - left) + a * np.exp(-a * r - right))
                    r = r - step
                    if np.abs(step).max() <= SETTLED * (1 + np.abs(r).max()):
                        break
                rising, falling = np.where(positive, size * np.exp(b * r), np.maximum(u, 0)), size * np.exp(-a * r)
                gaps = term(rising, b * z) / b + np.where(positive, term(falling, logs - a * z) / a, 0)
                outside |= ~(np.abs(step) <= SETTLED * (1 + np.abs(r).max()))
        return np.where(outside, np.inf, gaps)

    @property
    def family(self) -> str:  # type: ignore[override]
        return "gamma" if self.power == 2 else "quasi"

    def log_likelihood_constant(self, total_weight: float) -> float:
        return -total_weight * float(self.average(self.y[2]))

    def information(self, z: Floats, h: Floats) -> Floats:
        return np.exp(np.minimum((2 - self.power) * z, CEILING))

    def falling_signs(self) -> Floats:
        return np.where(self.y[3:] == 0, -1.0, 0.0)

    def safe_curvature(self, z: Floats, h: Floats) -> Floats:
        return np.maximum(h, self.y[:1])

    def guess_intercept(self, z: Floats | None) -> Floats:
        """The best one has a closed form."""
        if not (weights := self.shares * self.y[3]).any():
            raise ValueError("y is 0 on every row of positive weight, so the intercept has no optimum")
        if z is None:
            return np.log([weights @ np.exp(self.y[2])])
        return log_mean(self.y[2] - (self.power - 1) * z, weights) - log_mean((2 - self.power) * z, self.shares)


class Gamma(Tweedie):
    name, score = "gamma", ("neg_mean_gamma_deviance", 2)

    def __init__(self) -> None:
        super().__init__(2.0)


def log_mean(logs: Floats, weights: Floats) -> Floats:
    top = logs[:, weights > 0].max()
    return top + np.log(np.exp(np.minimum(logs - top, 0)) @ weights)


def term(counts: Floats, z: Floats) -> Floats:
    """Half the Poisson deviance."""
    return poisson(with_logs(counts[None]), z, CEILING)[0]
