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
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, svd
from scipy.linalg.lapack import dlange
from scipy.sparse.linalg import LinearOperator, lsqr

from .._kernels import inner_products
from .._model.canonical import Canonical
from .._util import threads
from .._util.types import EPS, TINY, Floats, Indices
from . import route
from .linalg.cholesky import Cholesky
from .linalg.null_space import null_space
from .options import Options

# Reciprocal condition numbers of the system
ACCURATE = 1e-5  # above this, an answer needs no refinement
SINGULAR = 1e-11  # below this, refinement converges too slowly

REFINING_STEPS = 2  # each gains at least five digits, unless the system is singular
CONSISTENT = 1e-13  # a share of the target that lies outside the range of A and is so small is only rounding
STRIP_OF_COLUMNS = 2**19  # entries that are made dense at a time, so that they stay in cache
LSQR_STEPS = 2000  # after which the search for the least norm is given up
LSQR_SOLVED = (0, 1)  # the values of SciPy's `istop` that mean an exact solution


class Fit(NamedTuple):
    """The caller's w for each target."""

    coef: Floats
    residual: Floats | None  # X w - y, where it can be given without the cancellation that a tiny one suffers


class Decomposition(NamedTuple):
    """A = U sigma V', to its numerical rank."""

    Ut: Floats
    sigma: Floats
    Vt: Floats


class Factor:
    """A Cholesky factor L of products + l2 I. The system is scaled to a unit diagonal, so that units do not matter."""

    def __init__(self, products: Floats, l2: float, null: Floats | None = None) -> None:
        """`null` holds orthonormal rows along which the products were given a curvature. No answer has a part there."""
        threads.checkpoint()
        self.null = null
        diagonal = products.diagonal() + l2
        self.scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        system = products * self.scale
        system *= self.scale[:, None]
        system.flat[:: len(system) + 1] = 1
        norm = dlange("1", system.T)
        # Damping would bias an answer that is to be exact. A singular system has other remedies here.
        self.cholesky = Cholesky(system, damping=0.0, retry=False)
        self.rcond = self.cholesky.reciprocal_condition(norm)

    def without_null(self, rows: Floats) -> Floats:
        return rows if self.null is None else rows - rows @ self.null.T @ self.null

    def solve(self, rows: Floats) -> Floats:
        """Return the product of the inverse of the system with each of some rows."""
        scaled = self.scale * self.without_null(rows)
        return self.without_null(self.scale * self.cholesky.solve(scaled.T).T)

    def whiten(self, rows: Floats) -> Floats:
        """Return the product of the inverse of L with each of some rows."""
        return self.cholesky.solve_lower((self.scale * rows).T).T

    def inverse_root(self) -> Floats:
        """Return the inverse of L."""
        return self.cholesky.inverse_root() * self.scale


class EigenInverse:
    """The inverse of products + l2 I, from the eigenvalues of the products, which serve every l2."""

    def __init__(self, values: Floats, vectors: Floats, l2: float) -> None:
        self.values = values + l2
        self.vectors = vectors
        self.rcond = self.values[0] / (self.values[-1] + TINY)

    def solve(self, rows: Floats) -> Floats:
        return (rows @ self.vectors / self.values) @ self.vectors.T


def objectives(problem: Canonical, w: Floats) -> Floats:
    """Return each target's share of a ridge's objective at its minimum, or 0 where that would keep too few digits."""
    assert problem.null_gradient is not None
    null = problem.datafit.average(problem.datafit.y**2) / 2
    values = null + np.einsum("ij,ij->i", problem.null_gradient, w) / 2
    return np.where(values > ACCURATE * null, values, 0.0)


def thin_svd(tall: Floats) -> tuple[Floats, Floats, Floats]:
    """LAPACK is far quicker on a tall matrix than on its transpose. Its faster driver can fail to converge."""
    try:
        return svd(tall, full_matrices=False, check_finite=False)
    except LinAlgError:
        return svd(tall, full_matrices=False, check_finite=False, lapack_driver="gesvd")


def column_factors(problem: Canonical, l2: float) -> Floats:
    """Return the diagonal of F. It is 0 for a column that is excluded, or that adds nothing to the intercept."""
    R, layout = problem.regulariser, problem.layout
    every = np.arange(problem.matrix.shape[1])
    weights = R.ridge_weights() if problem.is_ridge else np.where(R.lower < R.upper, 1.0, np.inf)
    features, _ = layout.locate(layout.n_outputs * every)
    factors = layout.factors(every)
    factors[features] *= np.sqrt((l2 or 1) / weights[:: layout.n_outputs])
    is_constant = problem.variance == 0
    factors[is_constant if problem.fit_intercept else is_constant & (problem.mean == 0)] = 0
    return factors


class LeastSquares:
    """The system of a problem. Only `matvec`, `rmatvec` and `columns` deal in rows that are scaled by sqrt(s)."""

    def __init__(self, problem: Canonical, options: Options, points: int = 1) -> None:
        """`points` is the number of strengths that will be asked for."""
        self.problem = problem
        self.matrix = problem.matrix
        self.options = options
        n, d = self.matrix.shape
        self.wide = d >= n
        self.every = np.arange(d)
        self.diagonalises = route.diagonalises(points)
        self.l2 = float(problem.regulariser.l2.max()) if problem.is_ridge else 0.0  # the strength on v at alpha = 1
        self.factors = column_factors(problem, self.l2)
        self.roots = np.sqrt(problem.datafit.shares)
        self.scans = 0

    def take_scans(self) -> int:
        """Return the number of reads of X since this was last asked."""
        scans = self.scans
        self.scans = 0
        return scans

    def centred(self, vectors: Floats) -> Floats:
        return vectors - self.problem.datafit.average(vectors)[..., None] if self.problem.fit_intercept else vectors

    def weighted(self, vectors: Floats) -> Floats:
        """Centre some vectors if there is an intercept, and scale them by sqrt(s), as the columns of A are."""
        return self.roots * self.centred(vectors)

    def unweighted(self, vectors: Floats) -> Floats:
        """Divide some vectors by sqrt(s). A row of no weight gets 0."""
        return np.divide(vectors, self.roots, out=np.zeros(vectors.shape), where=self.roots > 0)

    def matvec(self, v: Floats) -> Floats:
        """Return A v, for each row of v."""
        self.scans += 1
        return self.weighted(self.matrix.matvec(self.every, v * self.factors))

    def rmatvec(self, a: Floats) -> Floats:
        """Return A'a, for each row of a."""
        self.scans += 1
        a = a * self.roots
        if self.problem.fit_intercept:
            a -= a.sum(axis=1, keepdims=True) * self.problem.datafit.shares
        return self.matrix.rmatvec(a) * self.factors

    def columns(self, features: Indices) -> Floats:
        """Return some columns of A, as dense rows."""
        threads.checkpoint()
        outputs = np.zeros_like(features)
        columns = self.matrix.store(self.options.memory).fetch(features, self.factors[features], outputs)
        return self.weighted(columns.dense(0, len(self.roots)))

    @property
    def operator(self) -> LinearOperator:
        """A, for SciPy's iterative methods."""
        return LinearOperator(
            self.matrix.shape,
            matvec=lambda v: self.matvec(v.reshape(1, -1))[0],
            rmatvec=lambda a: self.rmatvec(a.reshape(1, -1))[0],
            matmat=lambda vs: self.matvec(np.ascontiguousarray(vs.T)).T,
            rmatmat=lambda rows: self.rmatvec(np.ascontiguousarray(rows.T)).T,
            dtype=float,
        )

    @cached_property
    def gram(self) -> Floats:
        """The products of the columns of X - mean."""
        self.scans += 1
        return self.problem.gram()

    @cached_property
    def products(self) -> Floats:
        """The smaller of AA' and A'A."""
        if not self.wide:
            return self.gram if (self.factors == 1).all() else self.gram * self.factors * self.factors[:, None]
        products = self.row_products()
        # Neither a row of no weight nor the direction that centring removes has a part in the target.
        # So each may be given a typical eigenvalue, which keeps the system from being singular.
        typical = products.trace() / len(products)
        weightless = np.flatnonzero(self.roots == 0)
        products[weightless, weightless] += typical
        if self.problem.fit_intercept:
            products += np.outer(typical * self.roots, self.roots)
        return products

    def row_products(self) -> Floats:
        """Return AA'."""
        self.scans += 1
        if self.matrix.has_row_products:
            products = self.problem.row_products(self.factors)
            products *= self.roots
            products *= self.roots[:, None]
            return products
        n, d = self.matrix.shape
        products = np.zeros((n, n))
        for strip in np.array_split(self.every, n * d // STRIP_OF_COLUMNS + 1):
            products += inner_products(np.ascontiguousarray(self.columns(strip).T))
        return products

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """The rising eigenvalues of the products, and their eigenvectors."""
        return np.linalg.eigh(self.products)

    @cached_property
    def null_space(self) -> Floats | None:
        """Orthonormal rows that span it, if A'A shows it clearly and A confirms it, as with full sets of dummies."""
        basis = null_space(self.products, self.operator)
        return basis.T if 0 < basis.shape[1] <= len(basis) / 2 else None

    @cached_property
    def singular(self) -> Decomposition | None:
        """The singular value decomposition of A, or None if there is no room for it."""
        if not route.decomposes(self.matrix, self.options):
            return None
        self.scans += 1
        At = self.columns(self.every)
        if self.wide:
            V, sigma, Ut = thin_svd(At)
            Vt = V.T
        else:
            U, sigma, Vt = thin_svd(At.T)
            Ut = U.T
        rank = np.count_nonzero(sigma > sigma[0] * EPS * max(self.matrix.shape))
        return Decomposition(Ut[:rank], sigma[:rank], Vt[:rank])

    def factor(self, l2: float, least_rcond: float = SINGULAR) -> Factor:
        """Factorise the system. If it is too near to singular, any null space of A is taken out."""
        factor = Factor(self.products, l2)
        if factor.rcond >= least_rcond or self.wide or self.null_space is None:
            return factor
        null = self.null_space
        sizes = (null * null) @ (1 / np.maximum(self.products.diagonal(), TINY**0.5))
        return Factor(self.products + null.T / sizes @ null, l2, null)

    def inverse(self, l2: float) -> Factor | EigenInverse:
        """Return what solves the system. Eigenvalues may be cheaper, but only a Cholesky factor is blind to units."""
        if self.diagonalises:
            inverse = EigenInverse(*self.spectrum, l2)
            if inverse.rcond >= SINGULAR:
                return inverse
        return self.factor(l2)

    def solve(self, y: Floats, l2: float, products: Floats | None = None) -> Fit | None:
        """Fit each row of y, or return None if that cannot be done. `products` is X'(s y), if it is known."""
        inverse = self.inverse(l2)
        if inverse.rcond < SINGULAR:
            return self.solve_by_singular_values(y, l2)
        refinements = REFINING_STEPS if inverse.rcond < ACCURATE else 0
        if self.wide:
            return self.solve_wide(y, l2, inverse.solve, refinements)
        slopes = self.rmatvec(self.weighted(y)) if products is None else products * self.factors
        v = inverse.solve(slopes)
        for _ in range(refinements):
            left = self.weighted(y) - self.matvec(v)
            v = np.add(v, inverse.solve(self.rmatvec(left) - l2 * v), order="C")
        return Fit(v * self.factors, None)

    def solve_wide(self, y: Floats, l2: float, solve: Callable[[Floats], Floats], refinements: int) -> Fit:
        t = self.weighted(y)
        a = solve(t)
        v = self.rmatvec(a)
        for _ in range(refinements):
            change = solve(t - self.matvec(v) - l2 * a)
            a = a + change
            v = v + self.rmatvec(change)
        return Fit(v * self.factors, self.unweighted(-l2 * a))

    def solve_by_singular_values(self, y: Floats, l2: float) -> Fit | None:
        if self.singular is None:
            return None
        Ut, sigma, Vt = self.singular
        t = self.weighted(y)
        along = t @ Ut.T
        v = (along * (sigma / (sigma * sigma + l2))) @ Vt
        left = (along * (l2 / (sigma * sigma + l2))) @ Ut
        outside = t - along @ Ut
        if np.linalg.norm(outside) > CONSISTENT * np.linalg.norm(t):
            left += outside
        return Fit(v * self.factors, self.unweighted(-left))

    @cached_property
    def is_unique(self) -> bool:
        """Whether the columns are known to be independent."""
        if self.wide or not route.factorises(self.matrix, 1, self.options):
            return False
        return Factor(self.products, 0).rcond >= SINGULAR

    def least_norm(self, w: Floats) -> Floats:
        """Return the coefficients of least norm that give the same scores as w, up to the intercept.

        LSQR finds them if X is too large to factorise. If it fails too, w is returned.
        """
        scores = self.matrix.matvec(self.every, w)
        if route.factorises(self.matrix, 1, self.options):
            fit = self.solve(scores, 0.0)
            if fit is not None:
                return fit.coef
        least = []
        for t in self.weighted(scores):
            v, reason, *_ = lsqr(self.operator, t, atol=CONSISTENT, btol=CONSISTENT, conlim=0, iter_lim=LSQR_STEPS)
            if reason not in LSQR_SOLVED:
                return w
            least.append(v)
        return np.array(least) * self.factors
