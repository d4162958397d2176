"""Cholesky factors. `_kernels/factorise.pyx` has the policy for singular matrices, which the kernels follow too."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpocon, dpotrs, dtrtri

from ..._kernels.factorise import factorise_in_place
from ..._util.types import Floats

DAMPING = 1e-12  # of the diagonal: just enough for columns that depend on each other to have a factor


class Cholesky:
    """The factor L of a symmetric matrix, for which L L' is that matrix with a slightly damped diagonal."""

    def __init__(self, system: Floats, damping: float = DAMPING, retry: bool = True) -> None:
        """The `system` is overwritten. Without `retry`, its damping is not raised if it has no factor."""
        by_rows = system.T if system.flags.f_contiguous else np.ascontiguousarray(system)
        self.exists = factorise_in_place(by_rows, damping, retry)
        self.packed = by_rows.T  # L is its lower triangle, as LAPACK takes it

    @classmethod
    def of_sum(cls, gram: Floats, ridge: Floats | float, damping: float = DAMPING) -> "Cholesky":
        """Factorise a Gram matrix plus a diagonal. Where no damping helps, only their diagonal is kept."""
        diagonal = gram.diagonal() + ridge
        diagonal[diagonal <= 0] = 1
        system = gram.copy()
        system.flat[:: len(system) + 1] = diagonal
        factor = cls(system, damping)
        return factor if factor.exists else cls(np.diag(diagonal), 0.0)

    @property
    def lower(self) -> Floats:
        return np.tril(self.packed)

    def solve(self, right: Floats) -> Floats:
        """Return the product of the inverse of the matrix with a vector, or with some columns."""
        if right.ndim == 1 and len(right):  # LAPACK would repack the factor, which takes several times as long
            return dtrsv(self.packed, dtrsv(self.packed, right, lower=True), lower=True, trans=True, overwrite_x=True)
        return dpotrs(self.packed, right, lower=True)[0]

    def solve_lower(self, right: Floats) -> Floats:
        """Return the product of the inverse of L with a vector, or with some columns."""
        return solve_triangular(self.packed, right, lower=True, check_finite=False)

    def inverse_root(self) -> Floats:
        """Return the inverse of L, which is lower triangular too."""
        below = np.tri(len(self.packed), dtype=bool)
        return dtrtri(np.multiply(self.packed, below, order="F"), lower=True, overwrite_c=True)[0]

    def reciprocal_condition(self, norm: float) -> float:
        """Estimate it from the 1-norm that the matrix had. It is 0 if there is no factor."""
        return float(dpocon(self.packed, norm, uplo="L")[0]) if self.exists else 0.0
