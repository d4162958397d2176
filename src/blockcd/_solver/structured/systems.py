"""The Newton systems of the method of multipliers: (H + C + D' diag(weights) D) step = -gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..._util.types import Floats
from ..linalg.cholesky import Cholesky
from ..linalg.conjugate_gradients import conjugate_gradients
from .curvature import Operator

Solve = Callable[[Floats], Floats]  # from a gradient to its step

# Weights, as multiples of the curvature
HEAVIEST_SUMMED = 1e8  # in a sum with heavier ones, H would keep too few digits
HEAVIEST = 1e20  # the highest differences of a long trend need so much

DAMPING = 1e-16  # C has its own, so the factor needs more only if it fails
ACCURACY = 1e-4  # of conjugate gradients. The next Newton step mends the rest


def heaviest(H: Any) -> float:
    return HEAVIEST_SUMMED if isinstance(H, Operator) else HEAVIEST


def factorised(H: Any, C: Any, D: Any, weights: Floats, diagonal: Floats, weight: float) -> Solve:
    """`diagonal` is roughly that of H + C, and `weight` is the multiple of it that the `weights` come to."""
    if isinstance(H, Operator):
        return by_conjugate_gradients(H, C, D, weights, diagonal)
    if sp.issparse(H) or weight > HEAVIEST_SUMMED:
        return augmented(sp.csr_array(H) + sp.csr_array(C), sp.csr_array(D), weights, diagonal)
    system = H.copy()
    add_to(system, C)
    add_to(system, D.T @ (D * weights[:, None]))
    factor = Cholesky(system, DAMPING)
    return lambda gradient: -factor.solve(gradient)


def add_to(array: Floats, other: Any) -> None:
    if sp.issparse(other):
        entries = other.tocoo()
        array[entries.row, entries.col] += entries.data
    else:
        array += other


def augmented(A: Any, D: Any, weights: Floats, diagonal: Floats) -> Solve:
    """Factorise [[A, D'], [D, -1 / weights]], whose condition does not grow with the weights."""
    columns = 1 / np.sqrt(diagonal)
    rows = 1 / np.sqrt(D.power(2) @ columns**2)
    scale = sp.diags_array(np.append(columns, rows))
    system = sp.block_array([[A, D.T], [D, sp.diags_array(-1 / weights)]]) if len(weights) else A
    factor = splu(sp.csc_array(scale @ system @ scale))
    return lambda gradient: -columns * factor.solve(np.append(columns * gradient, 0 * rows))[: len(columns)]


def by_conjugate_gradients(H: Operator, C: Any, D: Any, weights: Floats, diagonal: Floats) -> Solve:
    """The preconditioner is exact in all but H, of which it takes the diagonal."""
    rough = augmented(sp.diags_array(H.diagonal) + C, D, weights, diagonal)

    def product(v: Floats) -> Floats:
        return H @ v + C @ v + D.T @ (weights * (D @ v))

    def solve(gradient: Floats) -> Floats:
        last = np.zeros(len(gradient))
        for step in conjugate_gradients(product, gradient, diagonal, ACCURACY, precondition=lambda _, v: -rough(v)):
            last = step
        return last

    return solve
