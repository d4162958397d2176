"""The user's `Loss`, which sees only 1-D arrays, and whose answers are checked."""

from typing import Any

import numpy as np

from .._util.types import EPS, Floats
from .base import ROUNDING, Separable

PROBE = 1e-3  # the relative step, and the relative error, of the check on the derivative
MISTAKE = 1e-8  # a relative shortfall that rounding in the user's formulas does not explain


class Custom(Separable):
    def __init__(self, loss: Any, has_conjugate: bool, lower_bound: float) -> None:
        self.loss, self.name = loss, type(loss).__name__
        self.has_conjugate, self.lower_bound = has_conjugate, lower_bound

    def call(self, method: str, y: Floats, z: Floats) -> Floats:
        labels = np.broadcast_to(y, z.shape).flatten()
        with np.errstate(all="ignore"):  # the line search may try wild scores
            out = np.asarray(getattr(self.loss, method)(labels, z.flatten()), float)
        if out.shape != (z.size,) and not (out.ndim == 0 and method == "curvature"):
            raise ValueError(f"loss.{method} must return one value per row, not shape {out.shape}")
        return np.full(z.size, out).reshape(z.shape)

    def verify(self, z: Floats) -> None:
        """A convex function rises by no less than its first slope says, and no more than its last."""
        if not np.isfinite(self.call("curvature", self.y, z)).all():
            raise ValueError("loss.curvature is not finite at zero coefficients")
        step = PROBE * (1 + np.abs(z))
        low, high = (self.call("value", self.y, at) for at in (z, z + step))
        least, most = (step * self.call("derivative", self.y, at) for at in (z, z + step))
        noise = PROBE * np.abs(least).max() + 10 * ROUNDING * np.abs(low).max()
        if ((high - low < least - noise) | (high - low - noise > most)).any():
            raise ValueError("loss.derivative is not the derivative of loss.value, or the loss is not convex")

    def rows(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        values, h = self.call("value", y, z), self.call("curvature", y, z)
        if h.min() < -ROUNDING * h.max():
            raise ValueError(f"loss.curvature returned {h.min():.3g}, but the loss must be convex")
        if values.min() < self.lower_bound - MISTAKE * max(np.abs(values).max(), np.abs(y * z).max()):
            raise ValueError(f"loss.value returned {values.min():.3g}, below loss.lower_bound")
        return values, self.call("derivative", y, z), np.maximum(h, 0)

    def row_gaps(self, y: Floats, z: Floats, u: Floats) -> Floats:
        value = self.call("value", y, z)
        gaps, sizes = value + self.call("conjugate", y, u) - u * z, np.abs(value) + np.abs(u * z)
        gaps[np.isnan(gaps)] = np.inf
        if gaps.min() < -MISTAKE * sizes.max():
            raise ValueError("loss.conjugate is wrong: value(y, z) + conjugate(y, u) fell below u z")
        return np.maximum(gaps, 0) + EPS * sizes
