"""A preconditioner for dense X: each output's block of the Hessian, from a sample of the rows.

A row is taken with a chance in proportion to its curvature times its squared length, which stands in for its leverage
(Xu, Yang, Roosta-Khorasani, Re and Mahoney, 2016). So an outlier, or the few rows of a rare column, are not missed.
A new sample is taken once the steps on the last have cost a good part of it, and is larger unless the curvatures have
moved. With all rows and one output, that is Newton's method.
"""

from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from ...._kernels import inner_products
from ...._kernels.vectors import systematic_sample
from ...._model.canonical import Canonical
from ...._util import costs, threads
from ...._util.types import Array, Floats
from ...linalg.cholesky import Cholesky
from ...route import LARGEST_FACTORS
from .spaces import Coefficients

ROWS_PER_COLUMN = 6  # in the least sample: it then gets every curvature right to a factor of about two
FIRST_SHARE = 0.15  # of the cost of a step, that the first sample may take if that makes it larger
FIRST_STEPS = 6  # a first sample that costs fewer steps is taken at once
SAMPLE_GROWTH = 2  # the factor on its size, where the last sample was not out of date
DRIFT = 0.1  # the mean relative change in the curvatures that puts a sample out of date
WATCHED_ROWS = 2000  # enough to measure that change
LEAST_ROW_CURVATURE = 1e-14  # as a share of the mean, so that a Gram matrix is not zero where every row is flat
ROW_PRODUCT = 0.5  # the cost of a symmetric product of a thin band, as a share of a general one


class Sampled(Coefficients):
    """Until its first sample is taken, the preconditioner is the diagonal."""

    matrix: Any  # it `samples_rows`

    def __init__(self, problem: Canonical) -> None:
        super().__init__(problem)
        n, d = self.matrix.shape
        self.sizes = np.sqrt(np.append(self.squares, self.fit_intercept))  # of the columns of A, and of the intercept
        # The factors that give each column of X a size of 1
        self.scales = np.divide(self.rows.factors, self.sizes[:-1], out=np.zeros(d), where=self.squares > 0)
        self.row_cost = d * (costs.GATHER + costs.MULTIPLY_ADD * d * ROW_PRODUCT)
        self.factor_cost = 4 * costs.CALL + d * d * (5 + costs.MULTIPLY_ADD / 3 * d) + 5 * n
        self.sample_size = max(ROWS_PER_COLUMN * d, FIRST_SHARE * self.step_cost / self.row_cost / self.n_outputs)
        self.watched = slice(None, None, n // WATCHED_ROWS + 1)
        self.grams: list[Floats | None] = []  # one for each output, or one for all. None is one that is not held
        self.spent = 0.0  # on steps, since the last sample
        self.l2 = 0.0  # in the factors
        if self.n_outputs == 1:
            self.exact_cost = self.step_cost + self.sample_cost(n)

    @cached_property
    def lengths(self) -> Floats:
        """The squared lengths of the scaled rows, plus a floor, since a short row may yet be unlike the others."""
        self.scans += 1
        return self.matrix.row_lengths(self.scales**2) + (1 + np.count_nonzero(self.scales) / 4)

    def sample_cost(self, size: float) -> float:
        return self.n_outputs * (min(size, self.datafit.n_rows) * self.row_cost + self.factor_cost)

    def is_out_of_date(self, h: Floats) -> bool:
        change = np.abs(h[:, self.watched] - self.sampled_h).sum()
        return change > DRIFT * self.datafit.diagonal(self.sampled_h).sum()

    def next_size(self, h: Floats, steps_left: float) -> float:
        """Return the size of a new sample, or 0 if none is due."""
        if not steps_left:
            return self.datafit.n_rows
        budget = self.renewal_budget(self.spent, steps_left)
        cost = self.sample_cost(self.sample_size)
        if not self.grams:  # one sample serves all outputs. A dear one waits until the diagonal has proved too slow
            cost /= self.n_outputs
            is_due = cost < FIRST_STEPS * self.step_cost or 2 * cost < budget
            return self.sample_size if is_due else 0
        if budget < cost:
            return 0
        if self.is_out_of_date(h):
            return self.sample_size
        larger = min(SAMPLE_GROWTH * self.sample_size, self.datafit.n_rows)
        return larger if budget >= self.sample_cost(larger) else 0

    def begin_sample(self, h: Floats, size: float) -> None:
        """Drop the Gram matrices, so that `factor` takes new ones of this size."""
        is_first = not self.grams  # at the null point all outputs weigh the rows alike
        lacks_room = 8.0 * self.n_outputs * len(self.sizes) ** 2 > LARGEST_FACTORS
        self.grams = [None] * (1 if is_first or lacks_room else self.n_outputs)
        self.sample_size = size
        self.sampled_h: Floats = h[:, self.watched].copy()
        self.means = self.curvatures(h)
        self.spent = 0.0

    def gram(self, h: Floats, outputs: slice) -> Floats:
        """Estimate the mean Hessian of some outputs in v and b, where that of each is divided by its mean curvature."""
        h = h[outputs]
        weights = (1 / self.means[outputs, 0] / len(h)).dot(self.datafit.diagonal(h))
        weights += LEAST_ROW_CURVATURE
        weights *= self.datafit.shares
        if self.sample_size >= len(weights):
            rows = np.arange(len(weights))
        else:
            rows, weights = systematic_sample(weights, self.lengths, self.sample_size)
        gram = self.matrix.sampled_gram(rows, weights, self.scales)
        gram *= self.sizes
        gram *= self.sizes[:, None]
        return gram

    def factor(self, h: Floats, k: int) -> Cholesky:
        """Factorise the kth Gram matrix plus the ridge."""
        outputs = slice(k, k + 1) if len(self.grams) == self.n_outputs else slice(None)
        gram = self.grams[k]
        if gram is None:
            gram = self.gram(h, outputs)
            if self.keeps_grams:
                self.grams[k] = gram
        ridge = self.l2 * self.penalised[: len(self.sizes)]
        return Cholesky.of_sum(gram, ridge / self.means[outputs].mean())

    def factorise(self, h: Floats) -> list[Cholesky]:
        """Factorise every Gram matrix. Each has a thread, where a sample is large enough to let go of the GIL."""
        count = len(self.grams)
        is_large = self.sample_cost(self.sample_size) / self.n_outputs > threads.SMALLEST_PIECE
        ranges = [(k, k + 1) for k in range(count)] if is_large else [(0, count)]

        def piece(start: int, stop: int) -> list[Cholesky]:
            return [self.factor(h, k) for k in range(start, stop)]

        return list(chain(*threads.each(piece, ranges)))

    def adapt(self, h: Floats, l2: float, steps_left: float) -> bool:
        self.spent += self.step_cost
        size = self.next_size(h, steps_left)
        if size:
            self.begin_sample(h, size)
        elif not self.grams:
            return super().adapt(h, l2, steps_left)
        elif l2 == self.l2:
            return False
        self.l2 = l2
        self.factors: list[Cholesky] = []  # the old ones make room for the new
        self.factors = self.factorise(h)
        return True

    def precondition(self, gradient: Floats) -> Floats:
        if not self.grams:
            return super().precondition(gradient)
        gradient = gradient.reshape(self.n_outputs, -1) / self.means
        if len(self.factors) == 1:
            step = self.factors[0].solve(gradient.T).T
        else:
            step = np.array([factor.solve(one) for factor, one in zip(self.factors, gradient, strict=True)])
        return self.balanced(step).ravel()


class Copied(Sampled):
    """The same preconditioner, with a copy of a small A, since calls to the matrix would cost more than products."""

    name = "copied"

    def __init__(self, problem: Canonical) -> None:
        super().__init__(problem)
        self.columns = np.ones((len(self.sizes), self.datafit.n_rows))  # of A and then of the intercept, as rows
        self.matrix.write_centred(self.columns[:-1])
        self.columns *= np.append(self.rows.factors, self.fit_intercept)[:, None]

    def scores(self, x: Floats) -> Floats:
        return x.reshape(self.n_outputs, -1).dot(self.columns)

    def gradient(self, u: Floats) -> Floats:
        return inner_products(u * self.datafit.shares, self.columns).ravel()

    def rmatvec(self, u: Floats) -> tuple[Floats, Floats]:
        return self.split(self.gradient(u))


class HessianPreconditioned(Copied):
    """The preconditioner is the whole Hessian, renewed at every step. It is for X so small that this costs little.

    The columns are already dense here, so their products take a quarter less time than `OnColumns` would.
    """

    name = "hessian"

    def __init__(self, problem: Canonical) -> None:
        super().__init__(problem)
        self.exact_cost = self.step_cost

    @cached_property
    def same_output(self) -> Array:
        """The mask of the diagonal blocks of the Hessian."""
        outputs = np.arange(self.n_outputs).repeat(len(self.columns))
        return outputs == outputs[:, None]

    def products(self, factors: Floats) -> Floats:
        """Return the inner products of the columns of all outputs, each with that output's `factors` on the rows."""
        return inner_products((self.columns * factors[:, None]).reshape(len(self.penalised), -1))

    def hessian(self, h: Floats) -> Floats:
        datafit = self.datafit
        weights = datafit.diagonal(h) * datafit.shares
        if not datafit.strictly_convex:
            weights += LEAST_ROW_CURVATURE * datafit.shares * self.curvatures(h)
        within = self.products(np.sqrt(weights))
        if self.n_outputs == 1:
            return within
        between = -self.products(h * np.sqrt(datafit.shares)) if datafit.couples_outputs else 0
        return np.where(self.same_output, within, between)

    def adapt(self, h: Floats, l2: float, steps_left: float) -> bool:
        self.whole_factor = Cholesky.of_sum(self.hessian(h), l2 * self.penalised)
        return True

    def precondition(self, gradient: Floats) -> Floats:
        return self.balanced(self.whole_factor.solve(gradient).reshape(self.n_outputs, -1)).ravel()
