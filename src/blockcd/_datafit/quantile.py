"""The pinball loss."""

from .. import _validation as check
from .._types import Floats
from .base import Parabola
from .piecewise import Piecewise


class Quantile(Piecewise):
    name, score = "quantile", ("neg_mean_pinball_loss", 1)
    of_residual, smooth, dual_curvature = True, False, 0.0

    def __init__(self, q: float = 0.5) -> None:
        self.q = check.number("q", q)
        if not 0 < self.q < 1:
            raise ValueError(f"the quantile q must be above 0 and below 1, not {q!r}")

    def __repr__(self) -> str:
        return f"Quantile(q={self.q:g})"

    def conjugate(self, y: Floats) -> Parabola:
        return Parabola(0.0, y[0], -self.q, 1 - self.q)
