"""The rows of X in the units of a ridge, as the dual and the quasi-Newton solver see them."""

import numpy as np
from scipy.linalg import LinAlgError, cholesky

from .._canonical import Canonical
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
    """Above this alpha no score reaches the hinge's margin, so that only the length of w changes."""
    rows, y, shares = Rows(problem), problem.datafit.y[0], problem.datafit.shares
    weights = shares
    if problem.fit_intercept:
        positive = shares @ (y > 0)
        weights = shares * min(positive, 1 - positive) / np.where(y > 0, positive, 1 - positive)
    scores = rows.matvec(rows.rmatvec((y * weights)[None]))[0]
    if problem.fit_intercept:  # sparse rows are not centred
        scores -= shares @ scores
    return float(np.abs(scores[shares > 0]).max()) / rows.l2 or 1.0
