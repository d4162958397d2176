"""The multinomial loss. Labels are held one-hot."""

from typing import Any

import numpy as np

from .._kernels.losses.multinomial import CompiledMultinomial
from .._kernels.vectors import inner_products, softmax
from .._util import validation as check
from .._util.types import TINY, Floats
from .base import ROUNDING, SHORT_MOVE, Separable, one_column
from .cone import Cone

SURE = 1e-4  # where no row has a greater loss, the digits that 1 - p would lose matter


class Multinomial(Separable):
    name, score, response = "multinomial", ("neg_log_loss", 1), "probability"
    exponential_tail = couples_outputs = shift_invariant = True
    lipschitz = 0.5  # Boehning (1992)
    has_classes = True
    is_compiled = True
    guesses_best_intercept = True
    family = "fixed"
    trusted_move = SHORT_MOVE

    def encode(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        y = one_column(y)
        check.require("y", (y >= 0) & (y == np.floor(y)), "multinomial labels are 0, 1, ..., K - 1", y)
        present, count = np.unique(y[counted]), int(y.max()) + 1
        if len(present) < 2:
            raise ValueError("y has one class among the rows of positive weight, and two are needed")
        if len(present) < count:
            missing = np.argmin(np.append(present, -1) == np.arange(len(present) + 1))
            raise ValueError(f"y has no row of positive weight in class {missing}: labels are 0, 1, ..., K - 1")
        check.room("y, which has too many classes,", 12 * 8 * count * len(y))
        return (y == np.arange(count)[:, None]).astype(float), count

    def rows(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        return softmax(y, z)

    def compiled(self) -> CompiledMultinomial:
        return CompiledMultinomial(self.y, self.shares)

    def row_gaps(self, y: Floats, z: Floats, u: Floats) -> Floats:
        """The divergence of y + u from the probabilities, as terms that stay exact where these are near 0 or 1."""
        q, z = y + u, z - z.max(axis=0)
        if q.min() < -ROUNDING:
            return np.full(z.shape, np.inf)
        values, derivative, _ = self.rows(y, z)
        q, logs = np.maximum(q, TINY), z - (y * z).sum(axis=0) - values
        ratios = np.where(y * q > 0.5, np.log1p(np.maximum(u, -0.5)), np.log(q)) - logs
        return q * ratios + (derivative - u)

    def recession_cone(self) -> Cone:
        """A class that a row shows may not fall behind any other. So those that it shows are tied to each other."""
        shown = self.y.argmax(axis=0)
        others, rows = np.nonzero((np.arange(self.n_outputs)[:, None] != shown) & (self.shares > 0))
        return Cone(shown[rows] * self.n_rows + rows, others * self.n_rows + rows, self.y[others, rows] > 0)

    def hessian_product(self, h: Floats, dz: Floats) -> Floats:
        if h.max(axis=-2).min() > 1 - SURE:
            dz = dz - ((h > 0.5) * dz).sum(axis=-2, keepdims=True)
        return h * (dz - (h * dz).sum(axis=-2, keepdims=True))

    def diagonal(self, h: Floats) -> Floats:
        return h * (1 - h)

    def effective_change(self, h: Floats, dz: Floats, du: Floats) -> Floats:
        return du / np.maximum(h, TINY)

    def raise_curvature(self, h: Floats, least: float) -> None:
        super().raise_curvature(h, least)
        h /= h.sum(axis=0)  # they must remain probabilities

    def intercept_hessian(self, h: Floats) -> Floats:
        couplings = inner_products(h * np.sqrt(self.shares))
        np.fill_diagonal(couplings, 0)  # each row sums to zero, and this way nothing cancels
        return np.diag(couplings.sum(axis=1)) - couplings

    def safe_curvature(self, z: Floats, h: Floats) -> float:
        return 1 / self.n_outputs

    def guess_intercept(self, z: Floats | None) -> Floats:
        logs = np.log(self.average(self.y)) - (0 if z is None else self.average(z))
        return logs - logs.mean()
