"""The forms Q = x M^-1 x' and x M^-1 g of each row x, which `steps.py` defines and turns into Newton steps."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._kernels import inner_products
from ..._solver.linalg.cholesky import Cholesky
from ..._solver.linalg.on_columns import OnColumns
from ..._util.types import TINY, Array, Floats, Indices
from .active import ActivePath, PenaltyModel, require_room

WIDE = 2  # the number of coordinates for each score beyond which it is quicker to work with their kernel matrix
MANY_OUTPUTS = 4  # from so many on, a product of matrices for each row is the quicker

Bands = Iterable[tuple[slice, Floats]]  # some rows, and the design on them as (coordinates, outputs, rows)


class Forms(NamedTuple):
    """The forms at one point. Those of several points have a first axis for the points."""

    Q: Floats  # (outputs, outputs, rows)
    pulls: Floats  # x M^-1 g, as (outputs, rows)

    def as_one_point(self) -> "Forms":
        return Forms(self.Q[None], self.pulls[None])


def whitened_bands(active: ActivePath, which: Indices, root: Floats) -> Bands:
    """Yield `root` times the design of some coordinates. Each output has only the columns of its own."""
    K = active.datafit.n_outputs
    owners = [np.flatnonzero(active.outputs[which] == k) for k in range(K)]
    for rows, band in active.bands(which, len(which) * K):
        if K == 1:
            yield rows, (root @ band)[:, None]
        else:
            yield rows, np.stack([band[own].T @ root[:, own].T for own in owners], axis=1).T


def at_point(active: ActivePath, point: int, u: Floats, h: Floats) -> Forms:
    """Return the forms at one point of the path, where the loss has the derivatives u and h."""
    K, n = u.shape
    which = np.flatnonzero(active.moving[point])
    if not len(which):
        return Forms(np.zeros((K, K, n)), np.zeros((K, n)))
    penalty = active.penalty(point, which)
    if np.count_nonzero(penalty.diagonal) > WIDE * K * n:
        return by_kernel(active, which, penalty, u, h)
    require_room(len(which) ** 2)
    root = inverse_root(objective_hessian(active, which, h, penalty), penalty.diagonal)
    return of_rows(whitened_bands(active, which, root), root @ penalty.gradient, K, n)


def by_kernel(active: ActivePath, which: Indices, penalty: PenaltyModel, u: Floats, h: Floats) -> Forms:
    """Return the forms from a design with about as many columns as there are scores."""
    feeds = active.outputs[which, None, None] == np.arange(len(u))[:, None]
    whole = np.concatenate([band for _, band in active.bands(which, len(which))], axis=1)[:, None] * feeds
    short, diagonal = shortened(whole, penalty)
    k = len(short)
    # At the optimum, the gradient of the penalty is minus that of the loss.
    gradient = -short.reshape(k, -1) @ (u * active.datafit.shares).ravel()
    require_room(k * k)
    # Each of these columns feeds every output, which those of `OnColumns` cannot.
    changes = active.datafit.hessian_product(h, short) * active.datafit.shares
    M = short.reshape(k, -1) @ changes.reshape(k, -1).T
    fix_intercepts(active, M)
    root = inverse_root(M, diagonal)
    return of_rows([(slice(None), np.tensordot(root, short, 1))], root @ gradient, *u.shape)


def objective_hessian(active: ActivePath, which: Indices, h: Floats, penalty: PenaltyModel) -> Floats:
    """Return M, less the diagonal of the penalty."""
    datafit = active.datafit
    probabilities = h if datafit.couples_outputs else None
    M = OnColumns(active.columns.take(which), h * datafit.shares, probabilities, datafit.n_outputs).matrix()
    if len(penalty.radial):
        M -= penalty.radial.T @ penalty.radial
    fix_intercepts(active, M)
    return M


def fix_intercepts(active: ActivePath, M: Floats) -> None:
    """If the loss is flat where all intercepts move alike, add curvature to M that way. It changes no step."""
    if active.datafit.shift_invariant and active.n_intercepts:
        intercepts = slice(-active.n_intercepts, None)
        M[intercepts, intercepts] += M[-1, -1]


def of_rows(bands: Bands, gradient: Floats, K: int, n: int) -> Forms:
    """Return the forms, given the design and the gradient times the `inverse_root` of M."""
    Q = np.zeros((K, K, n))
    pulls = np.zeros((K, n))
    for rows, band in bands:
        if K < MANY_OUTPUTS:
            Q[..., rows] = np.einsum("jai,jbi->abi", band, band)
        else:
            Q[..., rows] = (band.T @ band.transpose(2, 0, 1)).T
        pulls[:, rows] = np.einsum("j,jai->ai", gradient, band)
    return Forms(Q, pulls)


def shortened(design: Floats, penalty: PenaltyModel) -> tuple[Floats, Floats]:
    """Return fewer columns that give the same Q, and the diagonal of their penalty's Hessian.

    The columns on which the penalty is curved enter Q only by their kernel matrix, so a root of that replaces them.
    """
    diagonal = penalty.diagonal
    radial = penalty.radial
    flat = design.reshape(len(design), -1)
    is_curved = diagonal > 0
    inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=is_curved)
    kernel = inner_products(np.multiply(flat.T, np.sqrt(inverse), order="C"))
    values, vectors = np.linalg.eigh(kernel)
    kernel_root = vectors.T * np.sqrt(np.maximum(values, TINY))[:, None]
    # By Sherman and Morrison, each group adds a column, along which the penalty is flat unless it has an L2 term.
    group_columns = radial * inverse @ flat
    group_curvatures = np.maximum(1 - radial * radial @ inverse, 0)
    columns = np.concatenate([kernel_root, group_columns, flat[~is_curved]])
    curvatures = np.concatenate([np.ones(len(values)), group_curvatures, diagonal[~is_curved]])
    return columns.reshape(-1, *design.shape[1:]), curvatures


def along_lasso(active: ActivePath, points: Indices) -> Forms:
    """Return the forms at several points of a lasso path, where M is a block of one Gram matrix."""
    moving = active.moving[points]
    count, k = moving.shape
    shares = active.datafit.shares
    gram = OnColumns(active.columns, shares[None]).matrix() if k else np.zeros((0, 0))
    gradients = np.zeros((count, k))
    gradients[:, : len(active.l1)] = active.alphas[points, None] * active.l1 * np.sign(active.w[points])
    updates = rank_one_updates(gram, moving, gradients)
    Q = np.zeros((count, len(shares)))
    pulls = np.zeros((count, len(shares)))
    for rows, band in active.bands(np.arange(k), k + len(updates.vectors) + count):
        Q[:, rows] = updates.signs @ np.square(updates.vectors @ band)
        pulls[:, rows] = updates.solved @ band
    return Forms(Q[:, None, None], pulls[:, None])


class Updates(NamedTuple):
    """M^-1 at each point, as a signed sum of the outer squares of some vectors."""

    vectors: Floats  # one for each time that a column enters or leaves
    signs: Floats  # (points, vectors): 0 before that time, and then 1 if it entered and -1 if it left
    solved: Floats  # M^-1 g at each point


def rank_one_updates(gram: Floats, moving: Array, gradients: Floats) -> Updates:
    """Follow the inverse of the Gram matrix of the `moving` columns from each support to the next."""
    count, k = moving.shape
    vectors = [np.zeros((0, k))]
    signs = [np.zeros((0, count))]
    solved = np.zeros((count, k))

    def update(kept: Indices, changed: Indices, sign: int, first: int) -> Floats:
        """Note a change at the point `first`. With the changed columns last, the root's last rows are their vectors."""
        order = np.concatenate([kept, changed])
        root = inverse_root(gram.take(order, 0).take(order, 1), 0.0)
        vectors.append(np.zeros((len(changed), k)))
        vectors[-1][:, order] = root[len(kept) :]
        signs.append(np.zeros((len(changed), count)))
        signs[-1][:, first:] = sign
        return root

    changes = np.flatnonzero((moving[1:] != moving[:-1]).any(axis=1)) + 1
    before = np.zeros(k, bool)
    for first, last in pairwise([0, *changes.tolist(), count]):
        now = moving[first]
        kept = np.flatnonzero(before & now)
        left = np.flatnonzero(before & ~now)
        entered = np.flatnonzero(now & ~before)
        if len(left):
            update(kept, left, -1, first)
        support = np.concatenate([kept, entered])
        if len(support):
            root = update(kept, entered, 1, first)
            solved[first:last, support] = gradients[first:last, support] @ root.T @ root
        before = now
    return Updates(np.concatenate(vectors), np.concatenate(signs).T, solved)


def inverse_root(gram: Floats, diagonal: Floats | float) -> Floats:
    """Return the lower triangular L for which L'L is the inverse of their sum."""
    return Cholesky.of_sum(gram, diagonal).inverse_root()
