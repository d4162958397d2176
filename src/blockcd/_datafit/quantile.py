"""The pinball loss."""

import numpy as np

from .._util import validation as check
from .._util.types import Floats
from .base import Parabola
from .piecewise import Piecewise


class Quantile(Piecewise):
    name, score = "quantile", ("neg_mean_pinball_loss", 1)
    of_residual, smooth, dual_curvature = True, False, 0.0
    linear_beyond = 0.0

    def __init__(self, q: float = 0.5) -> None:
        self.q = check.number("q", q)
        if not 0 < self.q < 1:
            raise ValueError(f"the quantile q must be above 0 and below 1, not {q!r}")

    def __repr__(self) -> str:
        return f"Quantile(q={self.q:g})"

    def typical_label(self) -> Floats:
        """The median. A quantile in the tail may be far larger than the intercept, which would get its rounding."""
        return np.median(self.y[:, self.shares > 0], axis=1)

    def conjugate(self, y: Floats) -> Parabola:
        return Parabola(0.0, y[0], -self.q, 1 - self.q)
