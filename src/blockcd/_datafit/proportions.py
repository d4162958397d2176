"""The logistic and multinomial losses of proportions y: their divergence from the probabilities p.

Both sum to 1 over the outcomes, so it is the sum of the Poisson deviances of each y from its p, and nothing cancels.
"""

from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from .._kernels.vectors import poisson, softplus
from .._util import validation as check
from .._util.types import TINY, Floats
from .base import ROUNDING, SHORT_MOVE, Separable, one_column
from .multinomial import Multinomial


def deviances(y: Floats, logs: Floats) -> tuple[Floats, Floats, Floats]:
    """Of (outcomes, rows) of proportions from log probabilities: for each row; p - y; and p."""
    flat = y.ravel()
    labels = np.array([flat, np.log(np.where(flat > 0, flat, 1))])
    values, u, p = (one.reshape(logs.shape) for one in poisson(labels, logs.reshape(-1, y.size), 1.0))
    u -= p * u.sum(axis=-2, keepdims=True)  # a probability near 1 has lost the digits that the others keep
    return values.sum(axis=-2, keepdims=True), u, p


def gaps(q: Floats, logs: Floats) -> Floats:
    if q.min() < -ROUNDING:
        return np.full((1, q.shape[1]), np.inf)
    return deviances(np.where(q > TINY**0.5, q, 0), logs)[0]


class Binomial(Separable):
    """Labels are two rows: the proportions of successes and of failures."""

    name, score, response = "logistic", ("neg_log_loss", 1), "proportion"
    exponential_tail, lipschitz = True, 0.25
    family = "fixed"
    trusted_move = SHORT_MOVE

    def encode(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        y = one_column(y)
        check.require("y", (y >= 0) & (y <= 1), "the logistic loss takes labels 0 and 1, or proportions between", y)
        if not (y[counted].any() and (1 - y[counted]).any()):
            raise ValueError("y has one class among the rows of positive weight, and two are needed")
        return np.array([y, 1 - y]), 1

    def logs(self, z: Floats) -> Floats:
        return -softplus(np.ones(z.shape[-1]), np.concatenate([-z, z], axis=-2))[0]

    def rows(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        values, u, p = deviances(y, self.logs(z))
        return values, u[..., :1, :].copy(), p.prod(axis=-2, keepdims=True)

    def row_gaps(self, y: Floats, z: Floats, u: Floats) -> Floats:
        return gaps(y + np.concatenate([u, -u]), self.logs(z))

    def log_likelihood_constant(self, total_weight: float) -> float:
        """A row's weight is its number of trials."""
        trials = total_weight * self.shares
        counts = trials * self.y
        return float(gammaln(trials + 1).sum() + (xlogy(counts, self.y) - gammaln(counts + 1)).sum())

    def falling_signs(self) -> Floats:
        successes, failures = self.y
        return np.select([successes == 0, failures == 0], [-1.0, 1.0])[None]

    def safe_curvature(self, z: Floats, h: Floats) -> float:
        return 0.25

    def guess_intercept(self, z: Floats | None) -> Floats:
        odds = -np.diff(np.log(self.average(self.y)))
        return odds if z is None else odds - self.average(z)


class Counts(Multinomial):
    """A row of counts stands for so many rows, so it weighs their total, as in glmnet."""

    response: Any = "proportion"
    is_compiled = False

    def trials(self, y: Floats) -> Floats:
        check.require("y", y >= 0, "a count must be at least 0", y)
        check.magnitude("y", float(y.max()))
        return y.sum(axis=1)

    def encode(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        for missing in np.flatnonzero(~y[counted].any(axis=0)):
            raise ValueError(f"y has no count of positive weight in class {missing}")
        y = np.where(y.any(axis=1, keepdims=True), y, 1)  # any proportions will do for a row of no weight
        return np.ascontiguousarray((y / y.sum(axis=1, keepdims=True)).T), y.shape[1]

    def logs(self, z: Floats) -> Floats:
        z = z - z.max(axis=-2, keepdims=True)
        return z - np.log(np.exp(z).sum(axis=-2, keepdims=True))

    def rows(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        return deviances(y, self.logs(z))

    def row_gaps(self, y: Floats, z: Floats, u: Floats) -> Floats:
        return gaps(y + u, self.logs(z))

    def log_likelihood_constant(self, total_weight: float) -> float:
        """It is that of the single rows that the counts stand for."""
        return total_weight * float(self.average(xlogy(self.y, self.y)).sum())


def general_form(datafit: Any, y: Floats) -> Any:
    """The datafit of proportions, if y is not the labels that the given one takes."""
    if datafit.name == "logistic" and datafit.response == "probability" and ((y != 0) & (y != 1)).any():
        return Binomial()
    return Counts() if type(datafit) is Multinomial and y.size > len(y) else datafit
