"""Coordinates for wide X, in which v = A'a. The optimum has that form.

A vector holds a and b, and then A v and b, which are fewer numbers than v has. So X is read only for a gradient, in one
product with AA'.
"""

import numpy as np

from ...._kernels import inner_products
from ...._model.canonical import Canonical
from ...._util import costs
from ...._util.types import TINY, Floats
from ...linalg.cholesky import Cholesky
from .spaces import Space

WEIGHTS = 0  # the half of a vector that holds a and b
PRODUCTS = 1  # the half that holds A v and b


class RowSpan(Space):
    """The preconditioner is a number for each output."""

    name = "span"
    drifts = True

    def __init__(self, problem: Canonical) -> None:
        super().__init__(problem)
        n = self.datafit.n_rows
        half = self.n_outputs * (n + 1)
        self.shape = (2, self.n_outputs, n + 1)
        self.left = slice(half)
        self.right = slice(half, None)
        self.penalised = self.joined(1, 1, 0)
        self.column_weights = self.rows.factors**2
        self.typical_eigenvalue = self.squares.sum() / n  # of the weighted A'A, within the span

    def joined(self, a: Floats | float, products: Floats | float, b: Floats | float) -> Floats:
        x = np.empty(self.shape)
        x[WEIGHTS, :, :-1] = a
        x[PRODUCTS, :, :-1] = products
        x[:, :, -1] = b
        return x.ravel()

    def parts(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return a, A v and b."""
        x = x.reshape(self.shape)
        return x[WEIGHTS, :, :-1], x[PRODUCTS, :, :-1], x[WEIGHTS, :, -1]

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        self.scans += 1
        a, _, b = self.parts(x)
        return self.rows.rmatvec(a), b

    def null(self) -> Floats:
        return self.joined(0, 0, self.problem.null_intercept)

    def scores(self, x: Floats) -> Floats:
        half = x.reshape(self.shape)[PRODUCTS]
        return half[:, :-1] + half[:, -1:]

    def gradient(self, u: Floats) -> Floats:
        self.scans += 1
        a, sums = self.weighted(u)
        return self.joined(a, self.centred(self.matrix.kernel_product(a, self.column_weights)), sums)

    def adapt(self, h: Floats, l2: float, steps_left: float) -> bool:
        means = self.curvatures(h)
        self.inverse_in_v = 1 / (means * self.typical_eigenvalue + l2)
        self.inverse_in_b = 1 / means[:, 0]
        return False

    def precondition(self, gradient: Floats) -> Floats:
        gradient = gradient.reshape(self.shape)
        step = gradient * self.inverse_in_v
        step[:, :, -1] = gradient[:, :, -1] * self.inverse_in_b
        if self.datafit.shift_invariant:
            step -= step.mean(axis=1, keepdims=True)
        return step.ravel()


class Kernel(RowSpan):
    """AA' is held. The preconditioner is each output's block of the Hessian, by Woodbury's identity."""

    name = "kernel"

    def __init__(self, problem: Canonical) -> None:
        super().__init__(problem)
        self.kernel = problem.row_products(self.rows.factors)
        self.scans = 1
        n = self.datafit.n_rows
        self.step_cost = 5 * costs.STEP + self.n_outputs * n * (costs.SCORE + 3 * costs.SWEPT_ENTRY * n)
        self.factor_cost = self.n_outputs * (costs.CALL + n * n * (3 + costs.MULTIPLY_ADD / 3 * n))
        self.spent = 0.0  # on steps, since the last factorisation
        self.l2 = 0.0  # in the factors

    def gradient(self, u: Floats) -> Floats:
        a, sums = self.weighted(u)
        return self.joined(a, inner_products(a, self.kernel), sums)

    def adapt(self, h: Floats, l2: float, steps_left: float) -> bool:
        self.spent += self.step_cost
        if l2 == self.l2 and self.renewal_budget(self.spent, steps_left) < self.factor_cost:
            return False
        self.spent = 0.0
        self.l2 = l2
        self.roots = np.sqrt(self.datafit.diagonal(h) * self.datafit.shares)
        self.factors = [Cholesky.of_sum(self.kernel * root * root[:, None], l2) for root in self.roots]
        self.intercept_weights = self.roots * self.solved(self.roots)
        self.intercept_curvatures = np.maximum(l2 * self.intercept_weights.sum(axis=1), TINY)
        return True

    def solved(self, vectors: Floats) -> Floats:
        return np.array([factor.solve(one) for factor, one in zip(self.factors, vectors, strict=True)])

    def precondition(self, gradient: Floats) -> Floats:
        """The intercept is eliminated exactly. Where curvatures differ widely, it is far from orthogonal to v."""
        a, products, b = self.parts(gradient)
        a = (a - self.roots * self.solved(self.roots * products)) / self.l2
        if self.fit_intercept:
            b = (b - (self.intercept_weights * products).sum(axis=1)) / self.intercept_curvatures
            a -= b[:, None] * self.intercept_weights
            a -= a.sum(axis=1, keepdims=True) * self.datafit.shares
        a = self.balanced(a)
        return self.joined(a, inner_products(a, self.kernel), self.balanced(b))
