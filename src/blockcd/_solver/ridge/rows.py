"""The rows of X in the units of a ridge, as the dual and the quasi-Newton solver see them."""

from typing import cast

import numpy as np

from ..._datafit.piecewise import Piecewise
from ..._kernels import Columns, Lines
from ..._model.canonical import Canonical
from ..._util.types import Floats
from ..certificate import StoppingCriterion
from ..linalg.cholesky import Cholesky

ROW_DAMPING = 1e-13  # of the rows' products: enough for a factor, and too little for a certificate on X to notice
EMPTY_ROW = 1e-14  # a share of a typical squared length that is added to all, so that a row of zeros has a pivot


class Rows:
    """X in the units v where a pure L2 penalty is l2/2 |v|^2. Excluded columns are zero."""

    def __init__(self, problem: Canonical) -> None:
        self.matrix = problem.matrix
        self.every = np.arange(problem.matrix.shape[1])
        self.l2 = float(problem.regulariser.l2.max()) or 1.0
        weights = problem.regulariser.ridge_weights()[:: problem.layout.n_outputs]
        self.factors = problem.layout.factors(self.every) * np.sqrt(self.l2 / weights)  # from v to the caller's w
        self.mean_square = float((problem.squares * self.factors**2).sum())  # the squared length of a typical row

    def rmatvec(self, amounts: Floats) -> Floats:
        """Return a weighted sum of the rows, for each row of `amounts`."""
        return self.matrix.rmatvec(amounts) * self.factors

    def matvec(self, vectors: Floats) -> Floats:
        """Return the inner products of the rows with each of some vectors."""
        return self.matrix.matvec(self.every, vectors * self.factors)

    def whole(self) -> Columns:
        """Return the rows as the columns of the dual problem."""
        return Columns.of(self.matrix.rows(self.factors))

    def shortened(self) -> Columns | None:
        """Return rows of n entries that have the same inner products: those of a Cholesky factor, if there is one."""
        products = self.matrix.row_products(self.factors)
        products.flat[:: len(products) + 1] += EMPTY_ROW * self.mean_square
        factor = Cholesky(products, ROW_DAMPING, retry=False)
        return Columns.of(Lines(np.ascontiguousarray(factor.lower))) if factor.exists else None


def ridge_criterion(problem: Canonical, tol: float) -> StoppingCriterion:
    """Return the stopping criterion of a problem that has a pure L2 penalty on every coordinate."""
    return StoppingCriterion(
        tol,
        problem.null_loss,
        problem.datafit.lower_bound,
        unconstrained=True,
        unpenalised=False,
        least_squares=False,
        kinked=not problem.datafit.smooth,
    )


def largest_alpha(problem: Canonical) -> float:
    """Return the top of a ridge path for a piecewise linear loss.

    Above this alpha the scores are small, and only the length of w changes.
    """
    rows = Rows(problem)
    datafit = cast(Piecewise, problem.datafit)
    offset = np.zeros(datafit.n_rows) if datafit.offset is None else datafit.offset
    derivatives = datafit.subgradient(problem.null_intercept[:, None] + offset, problem.fit_intercept)
    (scores,) = rows.matvec(rows.rmatvec(derivatives * datafit.shares))
    if problem.fit_intercept:  # sparse rows are not centred
        scores -= datafit.shares @ scores
    largest = float(np.abs(scores[datafit.shares > 0]).max())
    return largest / rows.l2 / datafit.unit or 1.0
