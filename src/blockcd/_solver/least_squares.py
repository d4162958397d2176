"""Ridge regression, and its limit the solution of least norm, by a factorisation.

With row weights s, let A = sqrt(s) (X - mean) F, where the diagonal F turns the penalty into l2/2 |v|^2 and w = F v.
For a target t = sqrt(s) y, the minimiser of |A v - t|^2 / 2 + l2/2 |v|^2 is

    v = (A'A + l2)^-1 A't = A'a,    where a = (AA' + l2)^-1 t

The smaller of the two systems gets a Cholesky factor. Forming it squares the condition number, so the answer is refined
against X where that costs digits, and comes from the singular values of A where refinement could not converge.
Columns that depend on each other exactly need neither: their null space is found, and projected out.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, svd
from scipy.linalg.lapack import dlange, dpocon, dpotrf, dpotrs
from scipy.sparse.linalg import LinearOperator, lsqr

from .. import _threads
from .._canonical import Canonical
from .._kernels import inner_products
from .._null_space import null_space
from .._types import EPS, TINY, Floats, Indices
from . import route
from .options import Options

# Reciprocal condition numbers of the system
ACCURATE, SINGULAR = 1e-5, 1e-11  # above the first it needs no refinement; below the second that converges too slowly
REFINEMENTS = 2
CONSISTENT = 1e-13  # the share of the target outside the range of A that is only rounding
STRIP = 2**19  # entries of columns that are made dense at a time
LSQR_STEPS = 2000


def objectives(problem: Canonical, w: Floats) -> Floats:
    """Each target's share of a ridge's objective at its minimum; or 0 where that would keep too few digits."""
    assert problem.null_gradient is not None
    null = problem.datafit.average(problem.datafit.y**2) / 2
    values = null + np.einsum("ij,ij->i", problem.null_gradient, w) / 2
    return values * (values > ACCURATE * null)


def thin_svd(tall: Floats) -> tuple[Floats, Floats, Floats]:
    """LAPACK is far quicker on a tall matrix than on its transpose. Its faster driver can fail to converge."""
    try:
        return svd(tall, full_matrices=False, check_finite=False)
    except LinAlgError:
        return svd(tall, full_matrices=False, check_finite=False, lapack_driver="gesvd")


class LeastSquares:
    """`l2` is the penalty's strength on v at alpha = 1. Outside this class, rows are not scaled by sqrt(s)."""

    def __init__(self, problem: Canonical, options: Options, points: int = 1) -> None:
        """`points` is the number of strengths that will be asked for."""
        self.diagonalises = route.diagonalises(points)
        self.problem, self.matrix, self.options, R = problem, problem.matrix, options, problem.regulariser
        (n, d), K = self.matrix.shape, problem.layout.n_outputs
        weights = R.ridge_weights() if problem.is_ridge else np.where(R.lower < R.upper, 1.0, np.inf)
        self.l2, self.every = float(R.l2.max()) * problem.is_ridge, np.arange(d)
        self.factors = problem.layout.factors(self.every)
        self.factors[problem.layout.locate(K * self.every)[0]] *= np.sqrt((self.l2 or 1) / weights[::K])
        self.factors[(problem.variance == 0) & (problem.fit_intercept | (problem.mean == 0))] = 0
        self.roots, self.wide, self.scans = np.sqrt(problem.datafit.shares), d >= n, 0

    def centred(self, vectors: Floats) -> Floats:
        return vectors - self.problem.datafit.average(vectors)[..., None] if self.problem.fit_intercept else vectors

    def matvec(self, v: Floats) -> Floats:
        """A v, for each row of v."""
        self.scans += 1
        return self.roots * self.centred(self.matrix.matvec(self.every, v * self.factors))

    def rmatvec(self, a: Floats) -> Floats:
        self.scans += 1
        a = a * self.roots
        if self.problem.fit_intercept:
            a -= a.sum(axis=1, keepdims=True) * self.problem.datafit.shares
        return self.matrix.rmatvec(a) * self.factors

    def columns(self, features: Indices) -> Floats:
        """Some columns of A, as dense rows."""
        _threads.checkpoint()
        columns = self.matrix.store(self.options.memory).fetch(features, self.factors[features], 0 * features)
        return self.roots * self.centred(columns.dense(0, len(self.roots)))

    @cached_property
    def gram(self) -> Floats:
        """The products of the columns of X - mean."""
        self.scans += 1
        return self.problem.gram()

    @cached_property
    def products(self) -> Floats:
        """AA' or A'A."""
        if not self.wide:
            return self.gram if (self.factors == 1).all() else self.gram * self.factors * self.factors[:, None]
        self.scans += 1
        if self.matrix.has_row_products:
            products = self.problem.row_products(self.factors)
            products *= self.roots
            products *= self.roots[:, None]
        else:
            strips = np.array_split(self.every, len(self.roots) * len(self.every) // STRIP + 1)
            products = np.zeros((len(self.roots), len(self.roots)))
            for strip in strips:
                products += inner_products(np.ascontiguousarray(self.columns(strip).T))
        size = products.trace() / len(products)
        # Neither a row of no weight nor the direction that centring removes has a part in the target.
        products.flat[:: len(products) + 1] += size * (self.roots == 0)
        if self.problem.fit_intercept:
            products += np.outer(size * self.roots, self.roots)
        return products

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        return np.linalg.eigh(self.products)

    def inverse(self, l2: float) -> tuple[Callable[[Floats], Floats], float]:
        """What solves the system for some rows, and the reciprocal of its condition number."""
        if self.diagonalises:  # eigenvalues serve every strength, but only a Cholesky factor is blind to units
            values, vectors = self.spectrum
            if (rcond := (values[0] + l2) / (values[-1] + l2 + TINY)) >= SINGULAR:
                return lambda rows: (rows @ vectors / (values + l2)) @ vectors.T, rcond
        factor, scale, rcond, null = self.deflated(l2)

        def solve(rows: Floats) -> Floats:
            return scale * dpotrs(factor, (scale * rows).T)[0].T

        def projected(rows: Floats) -> Floats:
            return rows - rows @ null.T @ null

        return solve if null is None else lambda rows: projected(solve(projected(rows))), rcond

    def deflated(self, l2: float, least: float = SINGULAR) -> tuple[Floats, Floats, float, Any]:
        """`cholesky`, and any null space that had to be given a curvature. No answer has a part in that."""
        factor, scale, rcond = self.cholesky(l2)
        if rcond >= least or self.wide or (null := self.null_space) is None:
            return factor, scale, rcond, None
        sizes = (null * null) @ (1 / np.maximum(self.products.diagonal(), TINY**0.5))
        return *self.cholesky(l2, null.T / sizes @ null), null

    def cholesky(self, l2: float, more: Floats | None = None) -> tuple[Floats, Floats, float]:
        """A factor of the system scaled to a unit diagonal, that scale, and the reciprocal of its condition number."""
        _threads.checkpoint()
        products = self.products if more is None else self.products + more
        diagonal = products.diagonal() + l2
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        system = products * scale
        system *= scale[:, None]
        system.flat[:: len(system) + 1] = 1
        norm = dlange("1", system.T)
        factor, failed = dpotrf(system.T, overwrite_a=True, clean=False)
        return factor, scale, 0.0 if failed else dpocon(factor, norm)[0]

    @cached_property
    def null_space(self) -> Floats | None:
        """Orthonormal rows that span it, if A'A shows it clearly and A confirms it, as with full sets of dummies."""
        basis = null_space(self.products, self.operator)
        return basis.T if 0 < basis.shape[1] <= len(basis) / 2 else None

    @property
    def operator(self) -> LinearOperator:
        """A itself."""
        return LinearOperator(
            self.matrix.shape,
            matvec=lambda v: self.matvec(v.reshape(1, -1))[0],
            rmatvec=lambda a: self.rmatvec(a.reshape(1, -1))[0],
            matmat=lambda vs: self.matvec(np.ascontiguousarray(vs.T)).T,
            rmatmat=lambda rows: self.rmatvec(np.ascontiguousarray(rows.T)).T,
            dtype=float,
        )

    @cached_property
    def singular(self) -> tuple[Floats, Floats, Floats] | None:
        """U', sigma and V' of A, to its numerical rank; or None if there is no room for them."""
        if not route.decomposes(self.matrix, self.options):
            return None
        self.scans += 1
        At = self.columns(self.every)
        left, sigma, right = thin_svd(At if self.wide else At.T)
        V, Ut = (left, right) if self.wide else (right.T, left.T)
        rank = np.count_nonzero(sigma > sigma[0] * EPS * max(self.matrix.shape))
        return Ut[:rank], sigma[:rank], V.T[:rank]

    def solve(self, y: Floats, l2: float, products: Floats | None = None) -> tuple[Floats, Floats | None] | None:
        """The caller's w for each row of y, or None if it cannot be found. `products` is X's (s y), if it is known.

        Also the residual X w - y, where it can be given without the cancellation that a tiny one suffers.
        """
        inverse, rcond = self.inverse(l2)
        if rcond >= ACCURATE and products is not None and not self.wide:
            return inverse(products * self.factors) * self.factors, None
        t, a = self.roots * self.centred(y), np.zeros(y.shape)
        if rcond < SINGULAR:
            if self.singular is None:
                return None
            Ut, sigma, Vt = self.singular
            along = t @ Ut.T
            v, outside = (along * (sigma / (sigma * sigma + l2))) @ Vt, t - along @ Ut
            outside *= np.linalg.norm(outside) > CONSISTENT * np.linalg.norm(t)
            return v * self.factors, self.residual((along * (l2 / (sigma * sigma + l2))) @ Ut + outside)
        v = np.zeros((len(y), len(self.every)))
        for step in range(1 + REFINEMENTS * (rcond < ACCURATE)):
            left = t - self.matvec(v) if step else t
            if self.wide:
                change = inverse(left - l2 * a)
                a, v = a + change, v + self.rmatvec(change)
            else:
                slopes = self.rmatvec(left) - l2 * v if step or products is None else products * self.factors
                v = v + inverse(slopes)
        return v * self.factors, self.residual(l2 * a) if self.wide else None

    def residual(self, left: Floats) -> Floats:
        return np.divide(-left, self.roots, out=np.zeros(left.shape), where=self.roots > 0)

    @cached_property
    def is_unique(self) -> bool:
        """Whether the columns are known to be independent."""
        return not self.wide and route.factorises(self.matrix, 1, self.options) and self.cholesky(0)[2] >= SINGULAR

    def least_norm(self, w: Floats) -> Floats:
        """The least coefficients that give the same scores as w, up to the intercept. LSQR finds them if X is large."""
        z = self.matrix.matvec(self.every, w)
        if route.factorises(self.matrix, 1, self.options) and (found := self.solve(z, 0.0)):
            return found[0]
        ends = [
            lsqr(self.operator, t, atol=CONSISTENT, btol=CONSISTENT, conlim=0, iter_lim=LSQR_STEPS)
            for t in self.roots * self.centred(z)
        ]
        return np.array([end[0] for end in ends]) * self.factors if all(end[1] <= 1 for end in ends) else w
