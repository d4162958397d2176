"""The hinge loss, for y in {-1, 1}."""

from typing import Any

import numpy as np

from .._types import Floats
from .base import Parabola, two_classes
from .piecewise import Piecewise


class Hinge(Piecewise):
    name, response = "hinge", "class"
    smooth, dual_curvature = False, 0.0

    def encode(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        return two_classes(self.name, y, counted, -1), 1

    def conjugate(self, y: Floats) -> Parabola:
        return Parabola(0.0, y[0], np.minimum(-y[0], 0), np.maximum(-y[0], 0))
