"""A preconditioner for dense X: each output's block of the Hessian, from a sample of the rows.

A row is taken with a chance in proportion to its curvature times its squared length, which stands in for its leverage
(Xu, Yang, Roosta-Khorasani, Re and Mahoney, 2016). So an outlier, or the few rows of a rare column, are not missed.
A new sample is taken once the steps on the last have cost a good part of it, and is larger unless the curvatures have
moved. With all rows and one output, that is Newton's method.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from ... import _costs, _threads
from ..._canonical import Canonical
from ..._kernels import inner_products
from ..._kernels.vectors import systematic_sample
from ..._types import Floats
from ..linalg.cholesky import Cholesky
from ..route import LARGEST_FACTORS
from .spaces import Coefficients

ROWS_PER_COLUMN = 6  # in the least sample: it then gets every curvature right to a factor of about two
FIRST_SHARE = 0.15  # of the cost of a step, that the first sample may take if that makes it larger
FIRST_STEPS = 6  # what the first may cost, in steps, to be taken at once
WAIT = 0.4  # the work of steps before a new sample, as a share of its cost
SAVING = 0.7  # the share of the steps still to come that it is taken to save
GROWTH = 2  # of a sample, where the last was not out of date
DRIFT = 0.1  # the mean relative change in the curvatures that puts it out of date
WATCHED_ROWS = 2000  # on which that is measured
FLATTEST = 1e-14  # of the mean curvature: the least that a row counts with
ROW_PRODUCT = 0.5  # a symmetric product of a thin band, as a share of a general one


class Sampled(Coefficients):
    matrix: Any  # it `samples_rows`

    def __init__(self, problem: Canonical) -> None:
        super().__init__(problem)
        n, d = self.matrix.shape
        self.units = np.append(self.rows.factors, self.fit_intercept)
        self.sizes = np.sqrt(np.append(self.squares, self.fit_intercept))  # of the columns of A
        self.scales = np.divide(self.rows.factors, self.sizes[:-1], out=np.zeros(d), where=self.squares > 0)
        self.factor_cost = 4 * _costs.CALL + d * d * (5 + _costs.MULTIPLY_ADD / 3 * d) + 5 * n
        self.size = max(ROWS_PER_COLUMN * d, FIRST_SHARE * self.step_cost / self.row_cost / self.n_outputs)
        self.watched, self.grams = slice(None, None, n // WATCHED_ROWS + 1), list[Floats | None]()
        self.spent = self.l2 = 0.0
        if self.n_outputs == 1:
            self.exact_cost = self.step_cost + self.sample_cost(n)

    @cached_property
    def lengths(self) -> Floats:
        """Of the rows, with columns of unit size; plus a floor, since a short row may yet be unlike the others."""
        self.scans += 1
        return self.matrix.row_lengths(self.scales**2) + (1 + np.count_nonzero(self.scales) / 4)

    @property
    def row_cost(self) -> float:
        d = len(self.scales)
        return d * (_costs.GATHER + _costs.MULTIPLY_ADD * d * ROW_PRODUCT)

    def gram(self, weights: Floats) -> Floats:
        """Of the columns of A and of the intercept."""
        n = len(weights)
        sample = (np.arange(n), weights) if self.size >= n else systematic_sample(weights, self.lengths, self.size)
        gram = self.matrix.sampled_gram(*sample, self.scales)
        gram *= self.sizes
        return np.multiply(gram, self.sizes[:, None], out=gram)

    def each_output(self, task: Callable[[Any], Cholesky], items: Any) -> list[Cholesky]:
        """On threads, where a sample is large enough to let go of the GIL."""
        large = self.sample_cost(self.size) / self.n_outputs > _threads.SMALLEST_PIECE
        ranges = [(k, k + 1) for k in range(len(items))] if large else [(0, len(items))]
        return list(chain(*_threads.each(lambda start, stop: list(map(task, items[start:stop])), ranges)))

    def sample_cost(self, size: float) -> float:
        return self.n_outputs * (min(size, self.datafit.n_rows) * self.row_cost + self.factor_cost)

    def next_size(self, h: Floats, steps_left: float) -> float:
        """Of a new sample, or 0 if none is due."""
        if not steps_left:
            return self.datafit.n_rows
        self.spent += self.step_cost
        budget, cost = min(self.spent / WAIT, SAVING * steps_left * self.step_cost), self.sample_cost(self.size)
        if not self.grams:  # one sample serves all outputs. A dear one waits until the diagonal has proved too slow
            cost /= self.n_outputs
            return self.size * (cost < FIRST_STEPS * self.step_cost or 2 * cost < budget)
        if budget < cost:
            return 0
        if np.abs(h[:, self.watched] - self.sampled).sum() > DRIFT * self.datafit.diagonal(self.sampled).sum():
            return self.size
        larger = min(GROWTH * self.size, self.datafit.n_rows)
        return larger if budget >= self.sample_cost(larger) else 0

    def adapt(self, h: Floats, l2: float, steps_left: float) -> bool:
        if size := self.next_size(h, steps_left):
            self.size, self.spent, self.sampled, self.means = size, 0.0, h[:, self.watched].copy(), self.curvatures(h)
            # At the null point all outputs weigh the rows alike.
            alike = len(h) > 1 and (not self.grams or 8.0 * len(h) * len(self.units) ** 2 > LARGEST_FACTORS)
            self.grams = [None] * (1 if alike else len(h))
        elif not self.grams:
            return super().adapt(h, l2, steps_left)
        elif l2 == self.l2:
            return False
        self.l2, self.factors, ridge = l2, [], l2 * self.penalised[: len(self.units)]

        def factor(k: int) -> Cholesky:
            outputs = slice(k, k + 1) if len(self.grams) == len(h) else slice(None)
            if (gram := self.grams[k]) is None:
                weights = (1 / self.means[outputs, 0] / len(h[outputs])).dot(self.datafit.diagonal(h[outputs]))
                gram = self.gram(np.multiply(np.add(weights, FLATTEST, out=weights), self.datafit.shares, out=weights))
                self.grams[k] = gram if self.keeps_grams else None
            return Cholesky.of_sum(gram, ridge / self.means[outputs].mean())

        self.factors = self.each_output(factor, range(len(self.grams)))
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
    """The same on a copy of a small A, with a row for each column, since calls then cost more than products."""

    name = "copied"

    def __init__(self, problem: Canonical) -> None:
        super().__init__(problem)
        self.A = np.ones((len(self.units), self.datafit.n_rows))
        self.matrix.write_centred(self.A[:-1])
        self.A *= self.units[:, None]

    def scores(self, x: Floats) -> Floats:
        return x.reshape(self.n_outputs, -1).dot(self.A)

    def gradient(self, u: Floats) -> Floats:
        return inner_products(u * self.datafit.shares, self.A).ravel()

    def rmatvec(self, u: Floats) -> tuple[Floats, Floats]:
        return self.split(self.gradient(u))


class Newton(Copied):
    """The whole Hessian at every step, where that is as cheap as the rest."""

    name = "hessian"

    def __init__(self, problem: Canonical) -> None:
        super().__init__(problem)
        self.exact_cost = self.step_cost
        self.same = np.kron(np.eye(self.n_outputs), np.ones((len(self.A), len(self.A)))) if self.n_outputs > 1 else None

    def spread(self, weights: Floats) -> Floats:
        """The products of the columns for every output, each under its own factors on the rows."""
        return inner_products((self.A * weights[:, None]).reshape(len(self.penalised), -1))

    def adapt(self, h: Floats, l2: float, steps_left: float) -> bool:
        datafit = self.datafit
        weights = datafit.diagonal(h) * datafit.shares
        H = self.spread(
            np.sqrt(weights if datafit.strictly_convex else weights + FLATTEST * datafit.shares * self.curvatures(h))
        )
        if self.same is not None:
            H = np.where(self.same, H, -self.spread(h * np.sqrt(datafit.shares)) if datafit.softmax else 0)
        self.factor = Cholesky.of_sum(H, l2 * self.penalised)
        return True

    def precondition(self, gradient: Floats) -> Floats:
        return self.balanced(self.factor.solve(gradient).reshape(self.n_outputs, -1)).ravel()
