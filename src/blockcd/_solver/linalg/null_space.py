"""Flat directions: the combinations of some columns that add up to nothing, such as a full set of dummies less 1.

A pivoted Cholesky factor of the Gram matrix proposes them. That matrix has only half of the digits of the columns, so
the columns themselves have the last word.
"""

from typing import Any

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.linalg.lapack import dpstrf

from ..._util.types import Array, Floats

# A direction is flat if the data, with columns of unit length, shrinks it to this share of its length. That is a few
# thousand roundings, which covers sums over many rows and leaves columns that agree to eleven digits distinct.
FLAT = 1e-12
PROPOSED = 100 * FLAT  # a pivot so small proposes a direction. Centring may have cost a Gram matrix two more digits
REFINED = FLAT / 100  # a direction that is shrunk to this needs no refinement
PANEL = 64  # columns of a Cholesky factor that are updated together


def null_space(gram: Floats, columns: Any = None) -> Floats:
    """Return an orthonormal basis, as columns, of the directions v for which `columns @ v` is zero but for rounding.

    `gram` holds the inner products of the `columns`, which may be an array, a sparse matrix or a linear operator.
    Without them, `gram` is itself the data.
    """
    lengths = np.sqrt(np.maximum(gram.diagonal(), 0))
    scale = 1 / np.where(lengths > 0, lengths, 1)[:, None]  # so that units do not decide the rank
    correlations = gram * scale * scale.T
    factor, pivots, rank, _ = dpstrf(correlations, PROPOSED)
    if rank == len(gram):
        return np.zeros((len(gram), 0))

    def image(directions: Floats) -> Floats:
        return correlations @ directions if columns is None else columns @ (scale * directions)

    def largest_image(directions: Floats) -> float:
        return float((np.linalg.norm(image(directions), axis=0) / np.linalg.norm(directions, axis=0)).max())

    independent, dependent = np.split(pivots - 1, [rank])
    triangle = factor[:rank, :rank]
    basis = np.zeros((len(gram), len(dependent)))
    basis[dependent] = np.eye(len(dependent))
    if rank:
        basis[independent] = -solve_triangular(triangle, factor[:rank, rank:], check_finite=False)
    error = largest_image(basis)
    if error > REFINED and columns is not None and rank:  # one step of refinement wins back what the Gram matrix lost
        slopes = scale * (columns.T @ image(basis))
        basis[independent] -= cho_solve((triangle, False), slopes[independent], check_finite=False)
        error = largest_image(basis)
    if error > FLAT:  # some are only nearly flat
        basis = np.linalg.qr(basis)[0]
        _, sizes, turns = np.linalg.svd(np.linalg.qr(image(basis), "r"))
        basis = basis @ turns[np.count_nonzero(sizes > FLAT) :].T
    basis[np.abs(basis) < FLAT] = 0  # rounding would be magnified in the units of a short column
    return orthonormal(scale * basis)


def orthonormal(basis: Floats) -> Floats:
    """Return orthonormal columns of the same span. A row of zeros stays exactly zero."""
    used = basis.any(axis=1)
    result = np.zeros(basis.shape)
    result[used] = np.linalg.qr(basis[used])[0]
    return result


def independent(gram: Floats, sizes: Floats) -> Array:
    """Return the mask of the columns that do not depend on earlier ones, by a Cholesky factor that skips the others.

    `sizes` are the diagonal of `gram` from before anything cancelled in it.
    """
    scale = 1 / np.sqrt(np.where(sizes > 0, sizes, np.inf))
    factor = np.asfortranarray(gram * scale * scale[:, None])
    is_kept = np.zeros(len(gram), bool)
    for start in range(0, len(gram), PANEL):
        panel = factor[start:, start : start + PANEL]
        panel -= factor[start:, :start] @ factor[start : start + PANEL, :start].T
        for k in range(panel.shape[1]):
            column = panel[k:, k]
            column -= panel[k:, :k] @ panel[k, :k]
            is_kept[start + k] = column[0] > PROPOSED
            column *= column[0] ** -0.5 if is_kept[start + k] else 0
    return is_kept
