"""The linear system of a Newton step on a program, in x and in the multipliers v of some rows:

    (H + M + G) dx + D'dv = -gradient,    D dx - dv / weights = -residuals

G is the curvature of the groups. A row on its kink has a weight that stands for infinity, and the next step mends what
that leaves. So it is with a faint ridge, which keeps x where it is along flat directions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from ..._util import threads
from ..._util.types import Array, Floats, Indices
from ..linalg.cholesky import Cholesky
from ..linalg.conjugate_gradients import conjugate_gradients, last_of
from .curvature import Operator
from .program import Program

# Multiples of the curvature
RIDGE = 1e-10
HEAVIEST_SUMMED = 1e7  # in a sum with heavier rows, H would keep too few digits
HEAVIEST = 1e11  # for long rows, which keep their own equations. More would hide from a factor that they may repeat
HEAVIEST_INDEPENDENT = 1e22  # the high differences of a long trend need so much

LONG_ROW = 0.1  # a row with a larger share of non-zeros is quicker to multiply when dense
DAMPING = 1e-16  # of a Cholesky factor, which needs more only if it fails
ACCURACY = 1e-6  # of conjugate gradients


class GroupCurvature(NamedTuple):
    """For each member: the Hessian of its group is diag(across) - along along'."""

    across: Floats
    along: Floats


class System:
    def __init__(self, program: Program, rows: Indices, weights: Floats, curvature: GroupCurvature) -> None:
        threads.checkpoint()
        H = program.H
        curvatures = program.row_curvatures[rows]
        self.weights = np.minimum(weights, curvatures * heaviest(program, rows))
        self.is_heavy = self.weights > curvatures * HEAVIEST_SUMMED
        self.D = program.term.D[rows]
        self.summed_weights = np.where(self.is_heavy, 0, self.weights)
        C = program.M + of_groups(program, curvature) + weighted_squares(self.D, self.summed_weights)
        self.solve: Callable[[Floats], Floats]
        if isinstance(H, Operator):
            self.solve = by_conjugate_gradients(H, C, program.diagonal)
        elif not sp.issparse(H) and not self.is_heavy.any():
            self.solve = Cholesky(H + C, DAMPING).solve
        else:
            heavy = np.flatnonzero(self.is_heavy)
            scale = np.append(1 / np.sqrt(program.diagonal), np.sqrt(curvatures[heavy]))
            self.solve = augmented(H + C, self.D[heavy], self.weights[heavy], scale)

    def step(self, gradient: Floats, residuals: Floats) -> tuple[Floats, Floats]:
        """Return dx and dv."""
        gradient = gradient + (self.summed_weights * residuals) @ self.D
        found = -self.solve(np.append(gradient, residuals[self.is_heavy]))
        dx = found[: len(gradient)]
        dv = self.summed_weights * (self.D @ dx + residuals)
        dv[self.is_heavy] = found[len(gradient) :]
        return dx, dv


def heaviest(program: Program, rows: Indices) -> Floats | float:
    """Return the weights that stand for infinity, as multiples of the curvatures of some rows."""
    if isinstance(program.H, Operator):
        return HEAVIEST_SUMMED
    of_long_rows = HEAVIEST_INDEPENDENT if program.is_echelon else HEAVIEST
    return np.maximum(np.where(program.row_lengths[rows] > 2, of_long_rows, HEAVIEST_SUMMED), program.stiffness)


def of_groups(program: Program, curvature: GroupCurvature) -> Any:
    """Return the Hessian of the groups and the ridge."""
    members, labels, radii = program.groups
    diagonal = RIDGE * program.diagonal
    diagonal[members] += curvature.across
    if not sp.issparse(program.M):
        radial = np.zeros((len(diagonal), len(radii)))
        radial[members, labels] = curvature.along
        return np.diag(diagonal) - radial @ radial.T
    if not len(members):
        return sp.diags_array(diagonal, format="csr")
    radial = sp.csr_array((curvature.along, (members, labels)), (len(diagonal), len(radii)))
    return sp.diags_array(diagonal) - radial @ radial.T


def weighted_squares(D: Any, weights: Floats) -> Any:
    if not sp.issparse(D):
        return D.T @ (D * weights[:, None])
    lengths = np.diff(D.indptr)
    is_long: Array = (lengths > LONG_ROW * D.shape[1]) & (weights > 0)
    factors = np.where(is_long, 0, weights).repeat(lengths)
    scaled = sp.csr_array((D.data * factors, D.indices.copy(), D.indptr.copy()), D.shape)
    scaled.eliminate_zeros()
    squares = D.T @ scaled
    return weighted_squares(D[is_long].toarray(), weights[is_long]) + squares if is_long.any() else squares


def augmented(A: Any, D: Any, weights: Floats, scale: Floats) -> Callable[[Floats], Floats]:
    """Factorise [[A, D'], [D, -1 / weights]], whose condition does not grow with the weights."""
    if sp.issparse(A):
        system = sp.coo_array(sp.block_array([[A, D.T], [D, sp.diags_array(-1 / weights)]]) if len(weights) else A)
        system.data *= scale[system.row] * scale[system.col]
        solve = sparse_factor(system)
        return lambda right: scale * solve(scale * right)
    D = D.toarray() if sp.issparse(D) else D
    system = np.block([[A, D.T], [D, np.diag(-1 / weights)]])
    system *= scale
    system *= scale[:, None]
    factor, pivots, _ = dgetrf(system.T, overwrite_a=True)
    return lambda right: scale * dgetrs(factor, pivots, scale * right)[0]


def sparse_factor(system: Any) -> Callable[[Floats], Floats]:
    """As with a dense factor, a singular one gives steps that are not finite, and the solvers then give up."""
    try:
        return splu(sp.csc_array(system), relax=1, panel_size=1).solve  # its supernodes would be too small to pay
    except RuntimeError:
        return lambda right: right * np.nan


def by_conjugate_gradients(H: Operator, C: Any, diagonal: Floats) -> Callable[[Floats], Floats]:
    """The preconditioner is exact in all but H, of which it takes the diagonal."""
    rough = sparse_factor(sp.diags_array(H.diagonal) + C)

    def solve(right: Floats) -> Floats:
        steps = conjugate_gradients(
            lambda v: H @ v + C @ v, -right, diagonal, ACCURACY, precondition=lambda _, v: rough(v)
        )
        return last_of(steps, len(right))

    return solve
