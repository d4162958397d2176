"""The logistic loss. Labels are held as 1 - 2y, so that it is softplus(label * z)."""

from typing import Any

import numpy as np

from .._kernels.losses.logistic import CompiledLogistic
from .._kernels.vectors import softplus, softplus_gaps
from .._util.types import Floats
from .base import ROUNDING, SHORT_MOVE, Parabola, Separable, two_classes

SUREST, MOST_WRONG = -100, 15  # margins beyond which a derivative cannot be told from its bound


class Logistic(Separable):
    name, score, response = "logistic", ("neg_log_loss", 1), "probability"
    exponential_tail = True
    is_compiled = True
    lipschitz, dual_curvature = 0.25, 4.0
    family = "fixed"
    trusted_move = SHORT_MOVE

    def encode(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        return 1 - 2 * two_classes(self.name, y, counted, 0), 1

    @property
    def labels(self) -> Floats:
        return (1 - self.y[0]) / 2

    def rows(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        return softplus(y, z)

    def compiled(self) -> CompiledLogistic:
        return CompiledLogistic(self.y, self.shares)

    def row_gaps(self, y: Floats, z: Floats, u: Floats) -> Floats:
        return softplus_gaps(y, z, u, ROUNDING)

    def conjugate_model(self, z: Floats) -> Parabola:
        y = self.y[0]
        z = y * np.clip(y * z, SUREST, MOST_WRONG)
        _, u, h = softplus(y, z)
        return Parabola(1 / h, z - u / h, np.minimum(y, 0), np.maximum(y, 0))

    def falling_signs(self) -> Floats:
        return -self.y

    def safe_curvature(self, z: Floats, h: Floats) -> float:
        return 0.25

    def guess_intercept(self, z: Floats | None) -> Floats:
        odds = np.log(self.average(self.y < 0)) - np.log(self.average(self.y > 0))
        return odds if z is None else odds - self.average(z)
