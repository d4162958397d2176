"""The rows of X as the dual solver sees them, and when that solver is the faster one."""

import numpy as np
from scipy.linalg import LinAlgError, cholesky

from .._kernels.columns import Columns
from .._kernels.lines import Lines
from .._types import Floats
from ..design import Tiled
from ..design.dense import Dense
from ..problem import Form
from .monitor import Options

LARGEST_FACTOR = 5000  # rows


class Rows:
    """X in the units where a pure L2 penalty is l2/2 |v|^2."""

    def __init__(self, form: Form) -> None:
        self.design, self.every = form.design, np.arange(form.design.shape[1])
        l2, _, upper = form.terms.arrays[1:4]
        self.l2 = float(l2.max()) or 1.0
        # From v to the caller's coefficients. Excluded columns get 0.
        self.factors = form.layout.factors(self.every) * np.sqrt(self.l2 / np.where(upper > 0, l2, np.inf))
        self.squares = (form.variance + (form.mean - form.design.centre) ** 2) * self.factors**2
        self.size = float(self.squares.sum())  # of a typical row, squared

    def combine(self, amounts: Floats) -> Floats:
        """(m, rows) -> (m, columns)"""
        return self.design.correlate(amounts) * self.factors

    def scores(self, vectors: Floats) -> Floats:
        """(m, columns) -> (m, rows)"""
        return self.design.multiply(self.every, vectors * self.factors)

    def whole(self) -> Columns:
        return as_columns(self.design.rows(self.factors))

    def shortened(self) -> Columns | None:
        """Rows of n entries with the same inner products, if they are much cheaper to sweep."""
        if not (isinstance(self.design, Dense) and can_shorten(*self.design.shape)):
            return None
        products = self.design.row_products(self.factors)
        products.flat[:: len(products) + 1] *= 1 + 1e-13
        products.flat[:: len(products) + 1] += 1e-14 * self.size
        try:
            factor = cholesky(products.T, overwrite_a=True, check_finite=False)
        except LinAlgError:
            return None
        return as_columns(Lines(np.ascontiguousarray(factor.T)))


def as_columns(rows: Lines) -> Columns:
    return Columns(rows, np.arange(rows.count), np.ones(rows.count), np.zeros(rows.count, np.intp))


def can_shorten(n: int, d: int) -> bool:
    return 1.5 * n <= d and n <= LARGEST_FACTOR and (6 * n <= d or n <= 1000)  # three n x n arrays stay small beside X


def pays(form: Form, alphas: Floats, options: Options) -> bool:
    """Whether to try a smooth loss in the dual.

    With more columns than rows, only the L2 term curves most directions, and sweeps of the columns crawl along
    them. The dual has no such directions. But it is not blind to the scale of the columns, as the primal is.
    """
    design, penalty, (n, d) = form.design, form.layout.penalty, form.design.shape
    if penalty.l1 or penalty.group or not penalty.l2 or penalty.lower is not None or penalty.upper is not None:
        return False
    if form.family.dual_curvature is None or form.layout.n_outputs > 1 or isinstance(design, Tiled) or d < n:
        return False
    if options.watched or options.x0 is not None or options.memory is not None or alphas.min() == 0:
        return False
    if penalty.weights is not None and not penalty.weights.all():
        return False
    rows = Rows(form)
    condition = rows.size / form.family.dual_curvature / (n * rows.l2 * float(alphas.min()))
    if not 0 < condition < 1e10:
        return False
    if design.sparse:
        return bool(condition < 10 or np.square(rows.squares / rows.size).sum() < 1 / 30)
    return can_shorten(n, d) and n / 12 < (5 + 2 * np.sqrt(condition)) * np.sqrt(len(alphas)) and design.entries > 2e4


def largest_alpha(form: Form) -> float:
    """Above this alpha no score reaches the hinge's margin, so that only the length of w changes."""
    rows, y = Rows(form), form.target[0]
    weights = shares = np.broadcast_to(form.row_weight, len(y))
    if form.fit_intercept:
        positive = shares @ (y > 0)
        weights = shares * min(positive, 1 - positive) / np.where(y > 0, positive, 1 - positive)
    scores = rows.scores(rows.combine((y * weights)[None]))[0]
    if form.fit_intercept:  # sparse rows are not centred
        scores -= shares @ scores
    return float(np.abs(scores[shares > 0]).max()) / rows.l2 or 1.0
