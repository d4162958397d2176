"""Coordinates for wide X: v = A'a, as the optimum is.

A vector holds a and b, and then A v and b, which is less than v. So only a gradient meets X, in one product with AA'.
"""

import numpy as np

from ... import _costs
from ..._canonical import Canonical
from ..._kernels import inner_products
from ..._types import Floats
from ..linalg.cholesky import Cholesky
from .sampled import SAVING, WAIT
from .spaces import Space


class RowSpan(Space):
    """The preconditioner is a number for each output."""

    name, drifts = "span", True

    def __init__(self, problem: Canonical) -> None:
        super().__init__(problem)
        n, self.weights = self.datafit.n_rows, self.rows.factors**2
        self.shape, half = (2, self.n_outputs, n + 1), self.n_outputs * (n + 1)
        self.left, self.right = slice(half), slice(half, None)
        self.penalised, self.row_curvature = self.joined(1, 1, 0), self.squares.sum() / n

    def joined(self, a: Floats | float, scores: Floats | float, b: Floats | float) -> Floats:
        x = np.empty(self.shape)
        x[0, :, :-1], x[1, :, :-1], x[:, :, -1] = a, scores, b
        return x.ravel()

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        x, self.scans = x.reshape(self.shape)[0], self.scans + 1
        return self.rows.rmatvec(x[:, :-1]), x[:, -1]

    def null(self) -> Floats:
        return self.joined(0, 0, self.problem.null_intercept)

    def scores(self, x: Floats) -> Floats:
        x = x.reshape(self.shape)[1]
        return x[:, :-1] + x[:, -1:]

    def gradient(self, u: Floats) -> Floats:
        (a, sums), self.scans = self.weighted(u), self.scans + 1
        return self.joined(a, self.centred(self.matrix.kernel_product(a, self.weights)), sums)

    def adapt(self, h: Floats, l2: float, steps_left: float) -> bool:
        means = self.curvatures(h)
        self.inverse = 1 / (means * self.row_curvature + l2), 1 / means[:, 0]
        return False

    def precondition(self, gradient: Floats) -> Floats:
        gradient = gradient.reshape(self.shape)
        step = gradient * self.inverse[0]
        step[:, :, -1] = gradient[:, :, -1] * self.inverse[1]
        if self.datafit.softmax:
            step -= step.mean(axis=1, keepdims=True)
        return step.ravel()


class Kernel(RowSpan):
    """AA' is held. The preconditioner is each output's block of the Hessian in v, by Woodbury's identity."""

    name = "kernel"

    def __init__(self, problem: Canonical) -> None:
        super().__init__(problem)
        n, K, self.products = self.datafit.n_rows, self.n_outputs, problem.row_products(self.rows.factors)
        self.step_cost = 5 * _costs.STEP + K * n * (_costs.SCORE + 3 * _costs.SWEPT_ENTRY * n)
        self.factor_cost = K * (_costs.CALL + n * n * (3 + _costs.MULTIPLY_ADD / 3 * n))
        self.spent, self.l2, self.scans = 0.0, 0.0, 1

    def gradient(self, u: Floats) -> Floats:
        a, sums = self.weighted(u)
        return self.joined(a, inner_products(a, self.products), sums)

    def adapt(self, h: Floats, l2: float, steps_left: float) -> bool:
        self.spent += self.step_cost
        if l2 == self.l2 and min(self.spent / WAIT, SAVING * steps_left * self.step_cost) < self.factor_cost:
            return False
        self.spent, self.l2, self.means = 0.0, l2, self.curvatures(h)[:, 0]
        self.roots = np.sqrt(self.datafit.diagonal(h) * self.datafit.shares)
        self.factors = [Cholesky.of_sum(self.products * root * root[:, None], l2) for root in self.roots]
        return True

    def precondition(self, gradient: Floats) -> Floats:
        (a, scores), b = gradient.reshape(self.shape)[:, :, :-1], gradient.reshape(self.shape)[0, :, -1]
        parts = [factor.solve(one) for factor, one in zip(self.factors, self.roots * scores, strict=True)]
        a = self.balanced(a - self.roots * parts) / self.l2
        a = a - a.sum(axis=1, keepdims=True) * self.datafit.shares * self.fit_intercept
        return self.joined(a, inner_products(a, self.products), self.balanced(b / self.means))
