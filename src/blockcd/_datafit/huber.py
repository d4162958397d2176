"""The Huber loss."""

import numpy as np

from .._util import validation as check
from .._util.types import Floats
from .base import BESIDE_KINK, Separable


class Huber(Separable):
    name = "huber"
    of_residual, strictly_convex, lipschitz = True, False, 1.0

    def __init__(self, delta: float = 1.0) -> None:
        self.delta = self.linear_beyond = check.number("delta", delta, positive=True)

    def __repr__(self) -> str:
        return f"Huber(delta={self.delta:g})"

    def rows(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        residual = z - y
        u = np.clip(residual, -self.delta, self.delta)
        return u * (residual - 0.5 * u), u, (u == residual).astype(float)

    def row_gaps(self, y: Floats, z: Floats, u: Floats) -> Floats:
        residual = z - y
        best = np.clip(residual, -self.delta, self.delta)
        return (best - u) * (residual - 0.5 * (best + u))

    def dual_scale(self, u: Floats) -> float:
        return self.delta / max(float(np.abs(u).max()), self.delta)

    @property
    def trusted_move(self) -> float:  # type: ignore[override]
        return BESIDE_KINK * self.delta

    def least_curvature(self, z: Floats, h: Floats) -> tuple[Floats, float]:
        return h * (np.abs(z - self.y) + self.trusted_move < self.delta), 1.0

    def safe_curvature(self, z: Floats, h: Floats) -> Floats:
        return self.delta / np.maximum(np.abs(z - self.y), self.delta)

    def guess_intercept(self, z: Floats | None) -> Floats:
        return np.median((self.y if z is None else self.y - z)[:, self.shares > 0], axis=1)
