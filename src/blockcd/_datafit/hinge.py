"""The hinge loss, for y in {-1, 1}."""

from typing import Any

import numpy as np

from .._types import Floats
from .base import ROUNDING, Parabola, Separable, two_classes


class Hinge(Separable):
    name, response = "hinge", "class"
    smooth, dual_curvature = False, 0.0

    def encode(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        return two_classes(self.name, y, counted, -1), 1

    def rows(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        short = np.maximum(1 - y * z, 0)
        return short, -y * (short > 0), np.zeros(z.shape)

    def row_gaps(self, y: Floats, z: Floats, u: Floats) -> Floats:
        short = 1 - y * z
        return np.maximum(short, 0) + y * u * short

    def conjugate_model(self, z: Floats) -> Parabola:
        y = self.y[0]
        return Parabola(0.0, y, np.minimum(-y, 0), np.maximum(-y, 0))

    def best_intercept(self, z: Floats) -> Floats:
        """The loss is piecewise linear in it, with a slope that starts at minus the share of the positive class."""
        kinks = (self.y - z)[0]
        order = kinks.argsort()
        slopes = self.shares[order].cumsum() - self.average(self.y > 0)
        ends = np.minimum(slopes.searchsorted([-ROUNDING / 10, ROUNDING / 10]), len(kinks) - 1)
        return kinks[order[ends]].mean(keepdims=True)
