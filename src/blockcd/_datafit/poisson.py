"""Half the Poisson deviance. Labels are held as two rows: the counts and their logarithms."""

from typing import Any

import numpy as np
from scipy.special import gammaln

from .._kernels.losses.poisson import CompiledPoisson
from .._kernels.vectors import poisson
from .._util import validation as check
from .._util.types import TINY, Floats
from .base import ROUNDING, SHORT_MOVE, Separable, one_column

CEILING = 300.0  # past this score the exponential goes on as a parabola, so that a wild start stays finite


class Poisson(Separable):
    name, score, response = "poisson", ("neg_mean_poisson_deviance", 2), "count"
    exponential_tail = True
    is_compiled = True
    family = "fixed"
    trusted_move = SHORT_MOVE

    def encode(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        y = one_column(y)
        check.require("y", y >= 0, "Poisson counts must be at least 0", y)
        return with_logs(y[None]), 1

    def rows(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        return poisson(y, z, CEILING)

    def compiled(self) -> CompiledPoisson:
        return CompiledPoisson(self.y, self.shares, CEILING)

    def row_gaps(self, y: Floats, z: Floats, u: Floats) -> Floats:
        q = y[:1] + u
        if q.min() < -ROUNDING * q.max():
            return np.full(z.shape, np.inf)
        return self.rows(with_logs(np.where(q > TINY**0.5, q, 0)), z)[0]

    def log_likelihood_constant(self, total_weight: float) -> float:
        rows = np.flatnonzero(self.y[0])
        counts, logs = self.y[:, rows]
        return total_weight * float(self.shares[rows] @ (counts * logs - counts - gammaln(counts + 1)))

    def falling_signs(self) -> Floats:
        return np.where(self.y[:1] == 0, -1.0, 0.0)

    def safe_curvature(self, z: Floats, h: Floats) -> Floats:
        return np.maximum(h, self.y[:1])

    def guess_intercept(self, z: Floats | None) -> Floats:
        mean = self.average(self.y[:1])
        if mean[0] == 0:
            raise ValueError("y is 0 on every row of positive weight, so a Poisson intercept has no optimum")
        if z is None:
            return np.log(mean)
        top = z[:, self.shares > 0].max()
        return np.log(mean) - top - np.log(self.average(np.exp(np.minimum(z - top, 0))))


def with_logs(counts: Floats) -> Floats:
    return np.concatenate([counts, np.log(np.where(counts > 0, counts, 1))])
