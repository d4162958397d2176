"""The residual of each row under the ridge that is fitted to all the others, from one factorisation.

It is the row's own residual over 1 - h, for its leverage h. With A = U sigma V' as in `least_squares.py`, h is the sum
of U^2 sigma^2 / (sigma^2 + l2), plus the row's weight if there is an intercept.

At a leverage near 1 both parts of that ratio are lost to rounding. Such rows are then taken out of the system together.
Given the fit to the rest, their errors e have a covariance K, as in Bayesian linear regression, and the error of one
row given all the others is (K^-1 e)_i / (K^-1)_ii. No term of K is a difference.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtrtri

from .. import _validation as check
from .._canonical import Canonical
from .._types import EPS, TINY, Array, Floats, Indices
from .least_squares import CONSISTENT, SINGULAR, LeastSquares

CONDITIONED = 1e-10  # a reciprocal condition number, below which a product of A with itself has too few digits
STRIP, NARROWEST = 2**21, 24  # entries of U that are held at a time; and its columns, for a product to run at speed
CANCELLED = 1e-6  # a 1 - h that is this share of its largest term has ten digits left, less those that A costs


def residuals(system: LeastSquares, l2: Floats, reweighted: Callable[[Floats], Canonical]) -> Floats:
    """Return y less the prediction, as (strengths, targets, rows).

    `reweighted` poses the same problem under other row weights.
    """
    found, inexact = from_leverages(system, l2)
    shares = system.problem.datafit.shares
    rows = np.flatnonzero(inexact.any(axis=0) & (shares > 0))
    n_weighted = np.count_nonzero(shares)
    if not len(rows) or n_weighted < 2:
        return found
    n_parts = 2 if 2 * len(rows) > n_weighted else 1  # about half of the rows, at least, stay in the system
    for part in np.array_split(rows, n_parts):
        apart = RowsApart(system, part, reweighted)
        for k in np.flatnonzero(inexact[:, part].any(axis=1)):
            if (exact := apart.residuals(l2[k])) is not None:
                found[k][:, part] = exact
    return found


class RowsApart:
    """Some rows of a system, and the system of all the others."""

    def __init__(self, whole: LeastSquares, rows: Indices, reweighted: Callable[[Floats], Canonical]) -> None:
        datafit = whole.problem.datafit
        weights = datafit.shares.copy()
        weights[rows] = 0
        self.kept = weights.sum()  # the weights of the other rows are divided by this
        self.noise = np.sqrt(self.kept / datafit.shares[rows])
        self.rows = rows
        self.y = datafit.y
        self.rest = LeastSquares(reweighted(weights), whole.options)
        self.X = dense_rows(self.rest.problem, rows)
        # The penalty keeps the scales of all rows. A column that is constant in the rest has only that penalty.
        is_constant = self.rest.factors == 0
        self.rest.factors = np.where(is_constant, 0, whole.factors)
        self.unseen = (self.X * whole.factors)[:, is_constant]

    def residuals(self, l2: float) -> Floats | None:
        """Return those of these rows, as (targets, rows), or None if the rest cannot be solved."""
        l2 = l2 / self.kept
        fit = self.rest.solve(self.y, l2)
        if fit is None or (spread := self.spread(l2)) is None:
            return None
        errors = self.rest.centred(self.y)[:, self.rows] - fit[0] @ self.X.T
        intercept = np.full((len(self.rows), 1), float(self.rest.problem.fit_intercept))
        root = np.hstack([spread, self.unseen / np.sqrt(l2), intercept, np.diag(self.noise)])  # K is root root'
        inverse = dtrtri(np.linalg.qr(root.T, mode="r"))[0]
        precision = inverse @ inverse.T
        return errors @ precision / precision.diagonal()

    def spread(self, l2: float) -> Floats | None:
        """Return a root of Z (A'A + l2)^-1 Z', where Z is these rows and A is the rest."""
        rest = self.rest
        Z = self.X * rest.factors
        if not rest.wide:
            factor, scale, rcond, null = rest.deflated(l2)
            if rcond >= SINGULAR:
                outside = np.zeros(Z.shape) if null is None else Z @ null.T @ null
                inside = solve_triangular(factor, (scale * (Z - outside)).T, trans="T", check_finite=False).T
                return np.hstack([inside, outside / np.sqrt(l2)])
        if rest.singular is None:
            return None
        _, sigma, Vt = rest.singular
        along = Z @ Vt.T
        return np.hstack([along / np.sqrt(sigma * sigma + l2), (Z - along @ Vt) / np.sqrt(l2)])


def dense_rows(problem: Canonical, rows: Indices) -> Floats:
    """Return some rows of X in any storage, less the means of the columns if there is an intercept."""
    n = problem.datafit.n_rows
    strips = []
    for strip in np.array_split(rows, min(len(rows) * n // STRIP + 1, len(rows))):
        units = np.zeros((len(strip), n))
        units[np.arange(len(strip)), strip] = 1
        strips.append(problem.matrix.rmatvec(units))
    shift = problem.matrix.centre - problem.mean if problem.fit_intercept else problem.matrix.centre
    return np.concatenate(strips) + shift


def from_leverages(system: LeastSquares, l2: Floats) -> tuple[Floats, Array]:
    """Return the residuals, and a mask of shape (strengths, rows) of those for which 1 - h has too few digits."""
    check.room("leave-one-out, in place of which cv=5 would do,", 32.0 * min(system.matrix.shape) ** 2)
    problem, roots, l2 = system.problem, system.roots, l2[:, None]
    t, spare = roots * system.centred(problem.datafit.y), 1 - roots * roots * problem.fit_intercept  # 1 - h so far
    if system.wide:
        values, vectors = system.spectrum
        rcond = (values[0] + l2.min()) / (values[-1] + l2.min())
    else:
        middle = np.sqrt(l2.min()) * np.sqrt(l2.max())
        factor, scale, rcond, _ = system.deflated(middle, needed := CONDITIONED * middle / l2.min())
        rcond = rcond if rcond >= needed else system.deflated(l2.min(), CONDITIONED)[2]
    if rcond < CONDITIONED and system.singular is not None:
        Ut, sigma, _ = system.singular
        along, shares = t @ Ut.T, l2 / (sigma * sigma + l2)
        outside = spare - (Ut * Ut).sum(axis=0)  # of the span of the columns. For most rows of wide X it is rounding
        spans_all = len(sigma) + problem.fit_intercept >= np.count_nonzero(roots)
        is_outside = (outside > CONSISTENT) & (not spans_all)
        left = (along * shares[:, None]) @ Ut + (t - along @ Ut) * is_outside
        spare = shares @ Ut**2 + outside * is_outside
        terms = shares.max(axis=1, keepdims=True, initial=0) if system.wide else 1.0
    elif system.wide:  # the intercept's direction was given an eigenvalue, which must come out again
        shares, own = l2 / (values + l2), l2 / (roots @ system.products @ roots + l2)
        left = (t @ vectors * shares[:, None]) @ vectors.T
        spare = shares @ vectors.T**2 - own * (1 - spare)
        terms = shares.max(axis=1, keepdims=True)
    else:
        # Eigenvalues of A'A would lose the short columns. These, of an inverse at a middling strength, serve as well.
        root = np.triu(dtrtri(factor)[0]).T * scale
        values, vectors = np.linalg.eigh(root @ root.T)
        basis, inverses = vectors.T @ root, 1 / np.maximum(1 + (l2 - middle) * np.maximum(values, 0), EPS)
        left, width = np.array([t] * len(l2)), max(STRIP // len(roots), NARROWEST)
        for first in range(0, len(values), width):
            part, shares = system.matvec(basis[first : first + width]), inverses[:, first : first + width]
            left -= ((t @ part.T * shares[:, None]).reshape(-1, len(part)) @ part).reshape(left.shape)
            spare = spare - shares @ np.square(part, out=part)
        terms = 1.0
    inexact = spare < CANCELLED * terms
    return -system.residual(left / np.maximum(spare, TINY)[:, None]), inexact
