"""Hessians of the form X' C X, for some columns X in memory and the Hessian C of the loss in the scores."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._data.matrix.sparse import outer_products
from ..._kernels import Columns, inner_products
from ..._kernels.lines import GRAIN
from ..._util import costs, threads
from ..._util.types import Floats, Indices
from .hessian import Hessian

EXPANDED_ENTRIES = 2**17  # entries of dense columns that are expanded at a time, so that they stay in cache
TALLEST_BAND = 2048  # rows of a band, where that many entries would be few rows
OPERAND_ENTRIES = 2**20  # entries of the columns that an operator is applied to at a time
NARROWEST_OPERAND = 16  # columns, for the products of a strip to run at speed

Operator = Callable[[Floats], Floats]


@dataclass
class OnColumns(Hessian):
    """Each row has the Hessian diag(weights) - weights probabilities' in its scores, and rows do not interact.

    `weights` has a row for each output, or one for all, and None stands for ones. Only a softmax has `probabilities`.
    `work` is the cost of the whole matrix, by which it is shared among threads.
    """

    columns: Columns
    weights: Floats | None = None
    probabilities: Floats | None = None
    n_outputs: int = 1
    work: float | None = None

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.columns.count

    def product(self, v: Floats) -> Floats:
        change = self.columns.scores(v, self.n_outputs)
        if self.probabilities is not None:
            change -= (self.probabilities * change).sum(axis=0)
        return self.columns.rmatvec(change if self.weights is None else change * self.weights)

    def matrix(self) -> Floats:
        return self.rows_from(0)

    def rows_from(self, first: int) -> Floats:
        """Return the rows of the coordinates from `first` on, which add to a matrix that is known for the others."""
        if self.columns.sparse:
            return self.over_sparse_rows()[first:]
        work = self.work
        if work is None:
            work = costs.MULTIPLY_ADD * self.columns.length * (self.size - first) * self.size
        return over_bands(lambda start, stop: self.of_band(first, start, stop), self.columns, work)

    def of_band(self, first: int, start: int, stop: int) -> Floats:
        band = self.columns.dense(start, stop)
        outputs = self.columns.outputs if self.n_outputs > 1 else np.zeros(1, np.intp)
        if self.weights is not None:
            scale_rows(band, np.sqrt(self.weights[:, start:stop]), outputs)
        H = products_from(band, first)
        if self.n_outputs > 1:
            H *= outputs[first:, None] == outputs
        if self.probabilities is not None:
            scale_rows(band, np.sqrt(self.probabilities[:, start:stop]), outputs)
            H -= products_from(band, first)
        return H

    def over_sparse_rows(self) -> Floats:
        """Sum the outer products of the rows, of which each output has its own."""
        values, rows, starts = self.columns.compressed()
        n = self.columns.length
        scores = rows if self.n_outputs == 1 else rows + n * self.columns.outputs.repeat(np.diff(starts))
        weights = np.broadcast_to(1.0 if self.weights is None else self.weights, (self.n_outputs, n)).ravel()
        X = sp.csc_array((values, scores, starts), (self.n_outputs * n, self.size))
        H = outer_products(X.tocsr(), X, weights)
        if self.probabilities is not None:
            roots = np.sqrt(weights * self.probabilities.ravel())
            X = sp.csc_array((values * roots[scores], rows, starts), (n, self.size))
            H -= outer_products(X.tocsr(), X, np.ones(n))
        return H


@dataclass
class ThroughOperator(Hessian):
    """For a loss that couples the rows. `operator` gives the change in its derivatives along changes in the scores."""

    columns: Columns
    operator: Operator
    shares: Floats  # of the rows

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.columns.count

    def product(self, v: Floats) -> Floats:
        return self.columns.rmatvec(self.operator(self.columns.scores(v, 1)) * self.shares)

    def matrix(self) -> Floats:
        return self.complete(np.empty((self.size, self.size)), np.arange(0))

    def complete(self, H: Floats, known: Indices) -> Floats:
        """Fill in a matrix around the block of the coordinates that are `known`."""
        n = self.columns.length
        new = np.delete(np.arange(self.size), known)
        width = max(OPERAND_ENTRIES // n, NARROWEST_OPERAND)
        for first in range(0, len(new), width):
            threads.checkpoint()
            strip = new[first : first + width]
            known = np.append(known, strip)
            changes = self.operator(self.columns.take(strip).dense(0, n))
            changes *= self.shares
            block = products_with(changes, self.columns.take(known))
            H[np.ix_(strip, known)] = block
            H[np.ix_(known, strip)] = block.T
        return H


def products_from(band: Floats, first: int) -> Floats:
    """Return the inner products of the rows of an array from `first` on with all of its rows."""
    if not first:
        return inner_products(band)
    return np.hstack([inner_products(band[first:], band[:first]), inner_products(band[first:])])


def products_with(vectors: Floats, columns: Columns) -> Floats:
    if columns.sparse:
        return np.array([columns.rmatvec(vector[None]) for vector in vectors])

    def of_band(start: int, stop: int) -> Floats:
        return inner_products(vectors[:, start:stop], columns.dense(start, stop))

    return over_bands(of_band, columns, costs.MULTIPLY_ADD * vectors.size * columns.count)


def scale_rows(band: Floats, factors: Floats, outputs: Indices) -> None:
    """Multiply each row by the factors of its output, or by the only ones, with no copy as large as the band."""
    if len(factors) == 1:
        band *= factors
        return
    for k, own in enumerate(factors):
        band[outputs == k] *= own


def over_bands(product: Callable[[int, int], Floats], columns: Columns, work: float) -> Floats:
    """Sum a product over bands of rows that fit in cache."""
    n = columns.length
    height = max(EXPANDED_ENTRIES // max(columns.count, 1), min(4 * columns.count, TALLEST_BAND)) // GRAIN * GRAIN
    if n <= height and work < threads.SMALLEST_PIECE:
        return product(0, n)

    def piece(first_grain: int, last_grain: int) -> Floats:
        start = GRAIN * first_grain
        stop = min(GRAIN * last_grain, n)
        total = product(start, min(start + height, stop))
        for top in range(start + height, stop, height):
            total += product(top, min(top + height, stop))
        return total

    n_grains = -(-n // GRAIN)
    return threads.total(piece, threads.pieces(n_grains, work, 2))
