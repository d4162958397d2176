"""Least squares, for one task or several."""

from typing import Any

import numpy as np

from .._kernels.losses.squared import CompiledSquared
from .._kernels.vectors import total_mean
from .._util.types import Floats, Indices, constant
from .base import Parabola, Separable


class Squared(Separable):
    name, score = "squared", ("neg_mean_squared_error", 2)
    quadratic = of_residual = True
    is_compiled = True
    lipschitz = dual_curvature = 1.0
    family = "normal"
    trusted_move = np.inf

    def encode(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        tasks = np.ascontiguousarray(y.reshape(len(y), -1).T)
        return tasks, len(tasks)

    def rows(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        residual = z - y
        return 0.5 * residual * residual, residual, constant(1.0, residual.shape)

    def compiled(self) -> CompiledSquared:
        return CompiledSquared(self.y, self.shares)

    def fenchel_gap(self, z: Floats, u: Floats) -> float:
        apart = z - self.y - u
        total = 0.5 * total_mean(apart * apart, self.weights)
        return total if total < np.inf else np.inf

    def held_out(self, z: Floats, rows: Indices) -> Floats:
        residual = z - self.y[:, rows]
        return np.einsum("...ki,...ki->...i", residual, residual) * (0.5 / self.n_outputs)

    def conjugate_model(self, z: Floats) -> Parabola:
        return Parabola(1.0, self.y[0])

    @property
    def n_observations(self) -> int:
        return self.n_outputs * super().n_observations

    def log_likelihood_constant(self, total_weight: float) -> float:
        """A weight divides the variance of its row."""
        shares = self.shares[:1] if self.weights is None else self.weights[self.weights > 0]
        return self.n_observations / 2 * float(np.log(total_weight * shares).mean())

    def least_curvature(self, z: Floats, h: Floats) -> tuple[Floats, float]:
        return h, 1.0

    def guess_intercept(self, z: Floats | None) -> Floats:
        pivot = self.y[:, self.shares.argmax()]  # makes the mean of a constant exact
        return pivot + self.average(self.y - pivot[:, None])

    def best_intercept(self, z: Floats) -> Floats:
        return self.average(self.y - z)
