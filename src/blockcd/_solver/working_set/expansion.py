"""Sums over rows, from which a Newton step and a gap follow. Each is found band by band, where the rows lie."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._data.matrix import Matrix
from ..._datafit import Datafit
from ..._util.types import Floats
from ..linalg.hessian import over_outputs
from .dual_point import step_sizes


@dataclass(frozen=True)
class Expansion:
    """The loss and its derivatives, in the coefficients and then the intercept of each output in turn."""

    loss: float
    gradient: Floats
    hessian: Floats
    squares: float  # the mean of those of the rows' derivatives

    def __add__(self, other: "Expansion") -> "Expansion":
        return Expansion(
            self.loss + other.loss,
            self.gradient + other.gradient,
            self.hessian + other.hessian,
            self.squares + other.squares,
        )


class Parameters(NamedTuple):
    """A point at which to read. `theta` has a row for each output: its coefficients, and then its intercept."""

    theta: Floats
    damping: float
    means: Floats  # what is left to take from the columns of a band, to centre them

    def scores(self, matrix: Matrix, theta: Floats) -> Floats:
        w = theta[:, :-1]
        intercepts = theta[:, -1:] - w @ self.means[:, None]
        if not w.any():
            return intercepts.repeat(matrix.shape[0], axis=1)
        return matrix.matvec(np.arange(w.shape[1]), w) + intercepts

    def derivatives(self, datafit: Datafit, matrix: Matrix) -> tuple[Floats, float, Floats, Floats]:
        """Return the scores, the loss, and its two derivatives, of which the second is damped."""
        z = self.scores(matrix, self.theta)
        if datafit.offset is not None:
            z += datafit.offset
        with np.errstate(all="ignore"):
            loss, u, h = datafit.evaluate(z)
        return z, loss, u, datafit.damped(z, h, self.damping) if self.damping else h

    def expand(self, datafit: Datafit, matrix: Matrix) -> Expansion:
        _, loss, u, h = self.derivatives(datafit, matrix)
        size = self.theta.size
        if not (np.isfinite(loss) and np.isfinite(u).all()):
            return Expansion(np.inf, np.zeros(size), np.zeros((size, size)), 0.0)
        sums = datafit.average(u)[:, None]
        gradient = np.hstack([matrix.rmatvec(u * datafit.shares) - sums * self.means, sums])

        def grams(weights: Floats) -> Floats:
            return np.array([self.gram(matrix, own) for own in weights])

        outputs, places = np.divmod(np.arange(size), self.theta.shape[1])
        hessian = over_outputs(datafit.row_hessians(h) * datafit.shares, outputs, places, grams)
        return Expansion(loss, gradient.ravel(), hessian, float(datafit.average(u * u).sum()))

    def gram(self, matrix: Matrix, weights: Floats) -> Floats:
        """Return the products of the centred columns and a last one of ones, under weights of one sign."""
        rows = np.flatnonzero(weights)
        gram = matrix.sampled_gram(rows, np.abs(weights[rows]), np.ones(len(self.means))) * np.sign(weights[rows[0]])
        gram[:-1] -= self.means[:, None] * gram[-1]
        gram[:, :-1] -= gram[:, -1:] * self.means
        return gram

    def dual_terms(self, datafit: Datafit, matrix: Matrix, step: Floats, scale: float) -> Floats:
        """Return the loss's share of the gap, for a multiple of u after a Newton step; and that step's reach."""
        z, _, u, h = self.derivatives(datafit, matrix)
        dz = self.scores(matrix, step)
        du = datafit.hessian_product(h, dz)
        _, reach = step_sizes(datafit, h, dz, du)
        return np.array([datafit.fenchel_gap(z, scale * (u + du)), reach])
