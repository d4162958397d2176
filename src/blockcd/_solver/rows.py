"""The rows of X in the units of a ridge, as the dual and the quasi-Newton solver see them."""

from typing import cast

import numpy as np
from scipy.linalg import LinAlgError, cholesky

from .._canonical import Canonical
from .._datafit.piecewise import Piecewise
from .._kernels import Columns, Lines
from .._types import Floats

JITTER = 1e-13  # on the diagonal of the rows' products, as a share of it, so that they have a factor


class Rows:
    """X in the units v where a pure L2 penalty is l2/2 |v|^2. Excluded columns are zero."""

    def __init__(self, problem: Canonical) -> None:
        self.matrix, self.every = problem.matrix, np.arange(problem.matrix.shape[1])
        weights = problem.regulariser.ridge_weights()[:: problem.layout.n_outputs]
        self.l2 = float(problem.regulariser.l2.max()) or 1.0
        self.factors = problem.layout.factors(self.every) * np.sqrt(self.l2 / weights)  # from v to the caller's w
        self.size = float((problem.squares * self.factors**2).sum())  # of a typical row, squared

    def rmatvec(self, amounts: Floats) -> Floats:
        """(m, rows) -> (m, columns)"""
        return self.matrix.rmatvec(amounts) * self.factors

    def matvec(self, vectors: Floats) -> Floats:
        """(m, columns) -> (m, rows)"""
        return self.matrix.matvec(self.every, vectors * self.factors)

    def whole(self) -> Columns:
        return Columns.of(self.matrix.rows(self.factors))

    def shortened(self) -> Columns | None:
        """Rows of n entries with the same inner products: those of a Cholesky factor."""
        products = self.matrix.row_products(self.factors)
        products.flat[:: len(products) + 1] = products.diagonal() * (1 + JITTER) + JITTER / 10 * self.size
        try:
            return Columns.of(Lines(np.ascontiguousarray(cholesky(products.T, overwrite_a=True, check_finite=False).T)))
        except LinAlgError:
            return None


def largest_alpha(problem: Canonical) -> float:
    """Under a ridge and a piecewise linear loss: above this alpha the scores are small, and only w's length changes."""
    rows, datafit = Rows(problem), cast(Piecewise, problem.datafit)
    start = (
        problem.null_intercept[:, None] + np.zeros(datafit.n_rows) + (0 if datafit.offset is None else datafit.offset)
    )
    scores = rows.matvec(rows.rmatvec(datafit.subgradient(start, problem.fit_intercept) * datafit.shares))[0]
    if problem.fit_intercept:  # sparse rows are not centred
        scores -= datafit.shares @ scores
    return float(np.abs(scores[datafit.shares > 0]).max()) / rows.l2 / datafit.unit or 1.0
