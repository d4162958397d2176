"""The residual of each row under the ridge that is fitted to all the others, from one factorisation.

It is the row's own residual over 1 - h, for its leverage h. With A = U sigma V' as in `least_squares.py`, h is the sum
of U^2 sigma^2 / (sigma^2 + l2), plus the row's weight if there is an intercept.
"""

import numpy as np
from scipy.linalg.lapack import dtrtri

from .. import _validation as check
from .._types import EPS, TINY, Floats
from .least_squares import CONSISTENT, LeastSquares

CONDITIONED = 1e-10  # a reciprocal condition number, below which a product of A with itself has too few digits
STRIP, NARROWEST = 2**21, 24  # entries of U that are held at a time; and its columns, for a product to run at speed


def residuals(system: LeastSquares, l2: Floats) -> Floats:
    """y less the prediction, as (strengths, targets, rows)."""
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
        left = (along * shares[:, None]) @ Ut + (t - along @ Ut) * (outside > CONSISTENT)
        spare = shares @ Ut**2 + outside * (outside > CONSISTENT)
    elif system.wide:  # the intercept's direction was given an eigenvalue, which must come out again
        shares, own = l2 / (values + l2), l2 / (roots @ system.products @ roots + l2)
        left, spare = (t @ vectors * shares[:, None]) @ vectors.T, shares @ vectors.T**2 - own * (1 - spare)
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
    return -system.residual(left / np.maximum(spare, TINY)[:, None])
