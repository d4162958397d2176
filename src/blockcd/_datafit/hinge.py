"""The hinge loss, for y in {-1, 1}."""

from typing import Any

import numpy as np

from .._util.types import Floats
from .base import Parabola, two_classes
from .piecewise import Piecewise


class Hinge(Piecewise):
    name, response = "hinge", "class"
    smooth, dual_curvature = False, 0.0

    def encode(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        return two_classes(self.name, y, counted, -1), 1

    def rows(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        short = np.maximum(1 - y * z, 0)
        return short, -y * (short > 0), np.zeros(z.shape)

    def conjugate(self, y: Floats) -> Parabola:
        return Parabola(0.0, y[0], np.minimum(-y[0], 0), np.maximum(-y[0], 0))
