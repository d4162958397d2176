"""The squared hinge loss, for y in {-1, 1}."""

from typing import Any

import numpy as np

from .._kernels.losses.squared_hinge import CompiledSquaredHinge
from .._util.types import Floats
from .base import BESIDE_KINK, ROUNDING, Parabola, Separable, two_classes


class SquaredHinge(Separable):
    name, response = "squared_hinge", "class"
    strictly_convex, lipschitz, dual_curvature = False, 2.0, 0.5
    is_compiled = True
    trusted_move = BESIDE_KINK

    def encode(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        return two_classes(self.name, y, counted, -1), 1

    def rows(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        short = np.maximum(1 - y * z, 0)
        return short * short, -2 * y * short, np.where(short > 0, 2.0, 0.0)

    def compiled(self) -> CompiledSquaredHinge:
        return CompiledSquaredHinge(self.y, self.shares)

    def row_gaps(self, y: Floats, z: Floats, u: Floats) -> Floats:
        short, half = 1 - y * z, -0.5 * y * u
        if half.min() < -ROUNDING * half.max():
            return np.full(z.shape, np.inf)
        return (np.maximum(short, 0) - half) ** 2 + 2 * np.maximum(half, 0) * np.maximum(-short, 0)

    def conjugate_model(self, z: Floats) -> Parabola:
        y = self.y[0]
        return Parabola(0.5, y, np.where(y > 0, -np.inf, 0), np.where(y > 0, 0, np.inf))

    def least_curvature(self, z: Floats, h: Floats) -> tuple[Floats, float]:
        return h * (self.y * z + self.trusted_move < 1), 1.0

    def safe_curvature(self, z: Floats, h: Floats) -> Floats:
        return 2 / np.maximum(self.y * z, 1)
