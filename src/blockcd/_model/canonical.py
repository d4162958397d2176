"""Problems as the solvers see them: a datafit plus a regulariser, over a matrix or a Hessian."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._data.matrix import Matrix
from .._datafit import Datafit
from .._kernels import Columns, Lines
from .._kernels.lines import mirror
from .._kernels.vectors import subtract_squares
from .._regulariser import Layout, Regulariser
from .._regulariser.base import varying
from .._util.types import Floats, Indices
from .structure import Overlap, Structure

GRAM_ROUNDING = 1e-14  # sums over many rows carry a few roundings each, and centring may have cancelled two digits
DOWNDATED_ROWS = 256  # at a time, so that their copy stays in cache
MOST_CANCELLED = 8  # the factor by which a column's squares may shrink in a subtraction: one digit


class HeldColumns(NamedTuple):
    """What `Matrix.all_columns` gives; and if these are sparse, perhaps the same entries row by row."""

    columns: Columns
    centre: Floats
    rows: Lines | None


@dataclass
class Shared:
    """What several problems on one X, with the same row weights and intercept, need to find only once."""

    users: int = 1
    folds: bool = False  # whether some of its rows will be fitted too
    gram: Floats | None = None
    columns: HeldColumns | None = None  # while its folds are being fitted


@dataclass(frozen=True)
class Canonical:
    """Minimise datafit(z) + regulariser(w), for scores z = (X - centre) w + b + offset of shape (outputs, rows).

    The caller's intercept is datafit.base + b - centre . w. The null point has w = 0.
    """

    matrix: Matrix
    datafit: Datafit
    regulariser: Regulariser
    layout: Layout
    coef_shape: tuple[int, ...]
    fit_intercept: bool
    mean: Floats
    variance: Floats
    null_intercept: Floats
    null_loss: float
    null_gradient: Floats | None  # where the first read of X could measure it
    total_weight: float  # the sum of sample_weight times any trials, or the number of rows if there are neither
    shared: Shared = field(default_factory=Shared)
    factors: Indices | None = None  # for each column that is a level, the number of its factor; and -1 for the others
    is_identified: bool = False  # whether its free coordinates are known to have no flat direction
    structure: Structure | None = None  # it is added to the regulariser
    overlap: Overlap | None = None  # with it, `regulariser` says only which columns are free

    def over_rows(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """Return `task(datafit, matrix, *arguments)`. Where rows lie in blocks, the results of these are added."""
        return task(self.datafit, self.matrix, *arguments)

    def with_loss(self, change: Callable[[Datafit, Matrix], Datafit]) -> "Canonical":
        return replace(self, datafit=change(self.datafit, self.matrix), null_gradient=None)

    @cached_property
    def is_ridge(self) -> bool:
        """Whether the penalty is a pure L2 term on every column that is not excluded."""
        R = self.regulariser
        weights = None if R.grouped or self.structure else R.ridge_weights()
        return weights is not None and bool(varying(weights).all()) and R.admits_zero()

    @property
    def needs_intercept_step(self) -> bool:
        """Whether there is an intercept that changes the loss."""
        return self.fit_intercept and not (self.datafit.shift_invariant and self.layout.n_outputs == 1)

    @property
    def uses_hessian(self) -> bool:
        """Whether Newton steps may take the Hessian of the loss itself. Such steps have one output and no intercept."""
        return self.datafit.has_hessian and self.layout.n_outputs == 1 and not self.needs_intercept_step

    @property
    def has_dual(self) -> bool:
        """Whether the dual solver can take it."""
        possible = self.datafit.dual_curvature is not None and self.layout.n_outputs == 1 and self.matrix.has_rows
        return possible and self.is_ridge

    def gram(self) -> Floats:
        """The weighted products of the columns of X, less their means if there is an intercept."""
        if self.shared.gram is not None:
            return self.shared.gram
        gram, mean = self.matrix.gram(self.datafit.weights), self.mean - self.matrix.centre
        if self.fit_intercept and not self.matrix.centred:
            gram -= np.outer(mean, mean)
        if not self.variance.all():
            gram[self.constant], gram[:, self.constant] = 0, 0
        self.shared.gram = gram if self.shared.users > 1 or self.shared.folds else None
        return gram

    def correlations(self) -> Floats:
        """Under least squares, return the weighted products of each output's y with the columns."""
        if self.null_gradient is not None:
            return -self.null_gradient
        return self.matrix.rmatvec(self.datafit.y * self.datafit.shares)

    def downdate(self, whole: "Canonical", left_out: Indices) -> None:
        """Find the Gram matrix from that of a dense problem in which some more rows have weight, unless it cancels."""
        if not np.delete(whole.squares <= MOST_CANCELLED * self.squares, self.constant).all():
            return
        shares = whole.datafit.shares[left_out]
        kept = 1 - shares.sum()
        gram = whole.gram() / kept
        for start in range(0, len(left_out), DOWNDATED_ROWS):
            band = slice(start, start + DOWNDATED_ROWS)
            rows = whole.matrix.band(left_out[band])
            rows *= np.sqrt(shares[band] / kept)[:, None]
            subtract_squares(rows, gram)
        subtract_squares((self.matrix.centre - whole.matrix.centre)[None], gram)
        mirror(gram)
        gram[self.constant] = 0
        gram[:, self.constant] = 0
        self.shared.gram = gram

    @cached_property
    def constant(self) -> Indices:
        """The columns that add nothing to the scores."""
        if np.count_nonzero(self.variance) == len(self.variance):
            return np.zeros(0, np.intp)
        return np.flatnonzero((self.variance == 0) & ((self.mean == self.matrix.centre) | self.fit_intercept))

    def row_products(self, factors: Floats) -> Floats:
        """Those of the rows, with each column times a factor."""
        products = self.matrix.row_products(factors)
        if self.fit_intercept and not self.matrix.centred:
            along = self.datafit.average(products)
            along -= self.datafit.average(along) / 2
            products -= along
            products -= along[:, None]
        return products

    @cached_property
    def squares(self) -> Floats:
        """The mean square of each column of X - centre."""
        return self.variance + (self.mean - self.matrix.centre) ** 2


def penalty_of(problem: Any, w: Floats, alpha: float) -> float:
    """Return the regulariser plus any structure, for a canonical problem of any kind."""
    return problem.regulariser.value(w, alpha) + (problem.structure.value(w, alpha) if problem.structure else 0.0)


def with_null_gradients(problems: list[Canonical]) -> list[Canonical]:
    """Least squares on one X, for which one read now measures every gradient that is not yet known."""
    wanted = [one.datafit.y * one.datafit.shares for one in problems if one.null_gradient is None]
    if not wanted:
        return problems
    products = iter(np.split(-problems[0].matrix.rmatvec(np.concatenate(wanted)), len(wanted)))
    return [replace(one, null_gradient=next(products)) if one.null_gradient is None else one for one in problems]


@dataclass(frozen=True)
class CanonicalQuadratic:
    """Minimise null_loss + (w'Hw/2 - c'w for each output) + regulariser(w)."""

    hessian: Any  # H, which is `Stored`
    diagonal: Floats
    c: Floats  # (outputs, columns)
    null_loss: float
    regulariser: Regulariser
    layout: Layout
    coef_shape: tuple[int, ...]
    structure = overlap = None
