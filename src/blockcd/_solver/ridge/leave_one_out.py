"""The residual of each row under the ridge that is fitted to all the others, from one factorisation.

It is the row's own residual over 1 - h, for its leverage h. With A = U sigma V' as in `least_squares.py`, h is the sum
of U^2 sigma^2 / (sigma^2 + l2), plus the row's weight if there is an intercept.

At a leverage near 1 both parts of that ratio are lost to rounding. Such rows are then taken out of the system together.
Given the fit to the rest, their errors e have a covariance K, as in Bayesian linear regression, and the error of one
row given all the others is (K^-1 e)_i / (K^-1)_ii. No term of K is a difference.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from ..._model.canonical import Canonical
from ..._util import validation as check
from ..._util.types import EPS, TINY, Array, Floats, Indices
from ..least_squares import CONSISTENT, SINGULAR, Decomposition, Factor, LeastSquares

CONDITIONED = 1e-10  # a reciprocal condition number, below which a product of A with itself has too few digits
STRIP_OF_U = 2**21  # entries of U, or of the identity, that are held at a time
NARROWEST = 24  # columns of such a strip, for a product with it to run at speed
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
            exact = apart.residuals(l2[k])
            if exact is not None:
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
        """Return the residuals of these rows, as (targets, rows), or None if the rest cannot be solved."""
        l2 = l2 / self.kept
        fit = self.rest.solve(self.y, l2)
        if fit is None:
            return None
        spread = self.spread(l2)
        if spread is None:
            return None
        errors = self.rest.centred(self.y)[:, self.rows] - fit.coef @ self.X.T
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
            factor = rest.factor(l2)
            if factor.rcond >= SINGULAR:
                outside = np.zeros(Z.shape) if factor.null is None else Z @ factor.null.T @ factor.null
                return np.hstack([factor.whiten(Z - outside), outside / np.sqrt(l2)])
        if rest.singular is None:
            return None
        _, sigma, Vt = rest.singular
        along = Z @ Vt.T
        return np.hstack([along / np.sqrt(sigma * sigma + l2), (Z - along @ Vt) / np.sqrt(l2)])


def dense_rows(problem: Canonical, rows: Indices) -> Floats:
    """Return some rows of X in any storage, less the means of the columns if there is an intercept."""
    n = problem.datafit.n_rows
    strips = []
    for strip in np.array_split(rows, min(len(rows) * n // STRIP_OF_U + 1, len(rows))):
        units = np.zeros((len(strip), n))
        units[np.arange(len(strip)), strip] = 1
        strips.append(problem.matrix.rmatvec(units))
    shift = problem.matrix.centre - problem.mean if problem.fit_intercept else problem.matrix.centre
    return np.concatenate(strips) + shift


class Ratio(NamedTuple):
    """The two parts of each leave-one-out residual. The first axis of each field is the strength."""

    residuals: Floats  # of the fit to all rows, in the scale of A
    complements: Floats  # 1 - h
    largest_term: Floats | float  # of the sum that gave 1 - h, which sets its rounding error


def from_leverages(system: LeastSquares, l2: Floats) -> tuple[Floats, Array]:
    """Return the residuals, and a mask of shape (strengths, rows) of those for which 1 - h has too few digits."""
    check.room("leave-one-out, in place of which cv=5 would do,", 32.0 * min(system.matrix.shape) ** 2)
    t = system.weighted(system.problem.datafit.y)
    ratio = wide_ratio(system, t, l2[:, None]) if system.wide else tall_ratio(system, t, l2[:, None])
    inexact = ratio.complements < CANCELLED * ratio.largest_term
    return system.unweighted(ratio.residuals / np.maximum(ratio.complements, TINY)[:, None]), inexact


def intercept_complements(system: LeastSquares) -> Floats:
    """Return 1 - h for the model that has no columns."""
    return 1 - system.roots * system.roots if system.problem.fit_intercept else np.ones(len(system.roots))


def wide_ratio(system: LeastSquares, t: Floats, l2: Floats) -> Ratio:
    """Use the eigenvalues of AA', if they have enough digits."""
    values, vectors = system.spectrum
    rcond = (values[0] + l2.min()) / (values[-1] + l2.min())
    if rcond < CONDITIONED and system.singular is not None:
        return ratio_by_singular_values(system, system.singular, t, l2)
    unfitted = l2 / (values + l2)  # the share of each eigenvector that stays in the residual
    residuals = (t @ vectors * unfitted[:, None]) @ vectors.T
    # The intercept's direction was given an eigenvalue, which must come out again.
    unfitted_intercept = l2 / (system.roots @ system.products @ system.roots + l2)
    complements = unfitted @ vectors.T**2 - unfitted_intercept * (1 - intercept_complements(system))
    return Ratio(residuals, complements, unfitted.max(axis=1, keepdims=True))


def tall_ratio(system: LeastSquares, t: Floats, l2: Floats) -> Ratio:
    """Use a factor of A'A at a middling strength, if even the weakest strength leaves enough digits."""
    weakest = l2.min()
    middle = np.sqrt(weakest) * np.sqrt(l2.max())
    enough = CONDITIONED * middle / weakest  # at the middle, to be sure of the weakest
    factor = system.factor(middle, enough)
    is_conditioned = factor.rcond >= enough or system.factor(weakest, CONDITIONED).rcond >= CONDITIONED
    if not is_conditioned and system.singular is not None:
        return ratio_by_singular_values(system, system.singular, t, l2)
    return ratio_by_factor(system, factor, t, l2 - middle)


def ratio_by_factor(system: LeastSquares, factor: Factor, t: Floats, shifts: Floats) -> Ratio:
    """`shifts` are the strengths, less that of the factor.

    The eigenvalues of A'A would lose the short columns. Those of the inverse of the factorised system serve as well.
    """
    root = factor.inverse_root()
    values, vectors = np.linalg.eigh(root @ root.T)
    basis = vectors.T @ root
    gains = 1 / np.maximum(1 + shifts * np.maximum(values, 0), EPS)  # of the inverse, along each row of the basis
    residuals = np.array([t] * len(shifts))
    complements = intercept_complements(system)
    width = max(STRIP_OF_U // len(system.roots), NARROWEST)
    for first in range(0, len(values), width):
        strip = slice(first, first + width)
        images = system.matvec(basis[strip])
        amounts = t @ images.T * gains[:, None, strip]
        residuals -= (amounts.reshape(-1, len(images)) @ images).reshape(residuals.shape)
        complements = complements - gains[:, strip] @ np.square(images, out=images)
    return Ratio(residuals, complements, 1.0)


def ratio_by_singular_values(system: LeastSquares, singular: Decomposition, t: Floats, l2: Floats) -> Ratio:
    Ut, sigma, _ = singular
    along = t @ Ut.T
    unfitted = l2 / (sigma * sigma + l2)  # the share of each singular vector that stays in the residual
    residuals = (along * unfitted[:, None]) @ Ut
    complements = unfitted @ Ut**2
    rank = len(sigma) + 1 if system.problem.fit_intercept else len(sigma)
    if rank < np.count_nonzero(system.roots):
        # Add the part of each row that is outside the span of the columns. For most rows of wide X it is rounding.
        outside = intercept_complements(system) - (Ut * Ut).sum(axis=0)
        is_outside = outside > CONSISTENT
        residuals += np.where(is_outside, t - along @ Ut, 0)
        complements += np.where(is_outside, outside, 0)
    largest_term = unfitted.max(axis=1, keepdims=True, initial=0) if system.wide else 1.0
    return Ratio(residuals, complements, largest_term)
