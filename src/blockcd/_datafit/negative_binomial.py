"""Half the negative binomial deviance with a log link, for a variance of mu + mu^2 / theta.

It is that of a binomial: y + theta trials, of which y succeed, at the log odds z - log theta. Labels are held as three
rows: y, log y (or 0) and log(1 + y / theta).
"""

from typing import Any

import numpy as np
from scipy.special import expit, gammaln

from .._kernels.vectors import poisson, softplus, softplus_gaps
from .._util import validation as check
from .._util.types import Floats
from .base import ROUNDING, SHORT_MOVE, Separable, one_column
from .poisson import CEILING, with_logs


class NegativeBinomial(Separable):
    name, score, response = "negative_binomial", ("neg_mean_negative_binomial_deviance", 2), "count"
    exponential_tail = True
    family = "fixed"
    trusted_move = SHORT_MOVE

    def __init__(self, theta: float) -> None:
        self.theta = check.number("theta", theta, positive=True)
        check.magnitude("theta", self.theta)

    def __repr__(self) -> str:
        return f"NegativeBinomial(theta={self.theta:g})"

    def encode(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        y = one_column(y)
        check.require("y", y >= 0, "counts must be at least 0", y)
        return np.array([*with_logs(y[None]), np.log1p(y / self.theta)]), 1

    def rows(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The loss is the Poisson deviance of the successes plus that of the failures, so nothing cancels."""
        odds, trials, ones = z - np.log(self.theta), y[0] + self.theta, np.ones(y.shape[1])
        rarity, _, h = softplus(ones, odds)  # minus the logarithm of the chance of failure
        expected = y[2] + np.minimum(z, np.log(self.theta)) - softplus(ones, -np.abs(odds))[0]
        successes, slopes, _ = poisson(y[:2], expected, CEILING)
        failures, others, _ = poisson(np.array([ones, 0 * ones]), y[2] - rarity, CEILING)
        return successes + self.theta * failures, np.where(odds < 0, slopes, -self.theta * others), trials * h

    def row_gaps(self, y: Floats, z: Floats, u: Floats) -> Floats:
        """By the rarer outcome, whose chance keeps its digits."""
        odds, trials = z - np.log(self.theta), y[:1] + self.theta
        chances = np.where(odds < 0, y[:1] + u, self.theta - u) / trials
        return trials * softplus_gaps(np.ones(z.shape), -np.abs(odds), chances, ROUNDING)

    def log_likelihood_constant(self, total_weight: float) -> float:
        counts, logs, growths = self.y
        theta = self.theta
        orders = gammaln(counts + theta) - gammaln(theta) - gammaln(counts + 1)
        return total_weight * float(self.average(orders + counts * (logs - np.log(theta) - growths) - theta * growths))

    def information(self, z: Floats, h: Floats) -> Floats:
        return self.theta * expit(z - np.log(self.theta))

    def falling_signs(self) -> Floats:
        return np.where(self.y[:1] == 0, -1.0, 0.0)

    def safe_curvature(self, z: Floats, h: Floats) -> Floats:
        return np.maximum(h, self.theta * expit(self.y[1:2] - np.log(self.theta)))

    def guess_intercept(self, z: Floats | None) -> Floats:
        if not (mean := self.average(self.y[:1]))[0]:
            raise ValueError("y is 0 on every row of positive weight, so the intercept has no optimum")
        return np.log(mean) - (0 if z is None else self.average(z))
