"""The work on one tile of X, which is a dense or sparse matrix in memory. On a cluster the workers run this."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._util.types import Array, Floats, Indices
from .dense import SHORTEST_BAND, TILE, as_dense, require_finite
from .resident import resident
from .sparse import well_formed


class Moments(NamedTuple):
    """Some columns, measured on a band of rows."""

    weight: float
    total: float  # of the vector
    mean: Floats
    variance: Floats
    product: Floats  # of the vector with each column less its mean
    counts: Array  # of stored values
    sparse: bool
    dtype: np.dtype

    def __add__(self, other: Any) -> "Moments":
        """Both bands. Only differences of means enter, so large means do not cancel."""
        weight = self.weight + other.weight
        share, step = other.weight / (weight or 1), other.mean - self.mean
        mean = other.mean if share == 1 else self.mean + share * step
        variance = (1 - share) * self.variance + share * other.variance + share * (1 - share) * step * step
        product = self.product + other.product + (self.mean - mean) * self.total + (other.mean - mean) * other.total
        return Moments(
            weight, self.total + other.total, mean, variance, product, self.counts + other.counts,
            self.sparse and other.sparse, np.promote_types(self.dtype, other.dtype),
        )  # fmt: skip


def checked(tile: Any) -> Any:
    return well_formed("X", tile) if sp.issparse(tile) else as_dense("X", tile)


def statistics(tile: Any, band: tuple[int, Floats, Floats], features: range) -> Moments:
    """`band` is the first row's place in X, the weights and the vector."""
    top, weights, vector = band
    if tile.shape != (len(vector), len(features)):
        raise ValueError(
            f"the chunk at X[{top}, {features[0]}] has shape {tile.shape}, but {len(vector), len(features)} is declared"
        )
    weight, total = float(weights.sum()), float(vector.sum())
    try:
        matrix = resident(tile)
        counts = np.diff(matrix.X.indptr).astype(np.int64) if matrix.sparse else np.full(len(features), len(vector))
        mean, variance, product = matrix.statistics(weights / weight if np.ptp(weights) else None, vector, True)
    except ValueError as error:
        require_finite(checked(tile), top, features[0])
        raise ValueError(f"in the part of X that starts at [{top}, {features[0]}], {error}") from None
    product = product + (matrix.centre - mean) * total
    return Moments(weight, total, mean, variance, product, counts, matrix.sparse, matrix.X.dtype)


def take(tile: Any, which: Indices) -> Any:
    """Some columns, given in rising order. All of them are not copied."""
    tile = checked(tile)
    if len(which) == tile.shape[1]:
        return tile
    return tile[:, which] if not sp.issparse(tile) or tile.format in ("csc", "csr") else tile.tocsc()[:, which]


def shifted(tile: Any, pivot: Floats) -> Any:
    """Each column less its pivot. In a sparse tile, only those with a pivot fill up."""
    if not pivot.any():
        return tile
    if sp.issparse(tile):
        return tile - sp.csc_array(np.ones((tile.shape[0], 1))) @ sp.csc_array(pivot[None])
    return tile - pivot


def about(tile: Array, pivot: Floats) -> Any:
    """A dense tile less its pivots, as a matrix."""
    matrix: Any = resident(tile)
    matrix.centre, matrix.far_from_zero = pivot, bool(pivot.any())
    return matrix


def gather(tile: Any, _: None, which: Indices) -> list[Any]:
    """In a list, so that the sum over a strip of tiles is its pieces in order."""
    columns = take(tile, which)
    return [columns.tocsc() if sp.issparse(columns) else np.array(columns, order="F")]


def rmatvec(tile: Any, vectors: Floats, part: tuple[Indices, Floats]) -> Floats:
    """`part` is some columns and their pivots."""

    def products(columns: Any, pivot: Floats) -> Floats:
        if sp.issparse(columns):
            return (shifted(columns, pivot).T @ vectors.T).T
        return about(columns, pivot).rmatvec(vectors)

    tile, pivot = take(tile, part[0]), part[1]
    out = products(tile, 0 * pivot)
    if len(far := np.flatnonzero(pivot)):
        out[:, far] = products(take(tile, far), pivot[far])
    return out


def matvec(tile: Any, rows: Indices | slice, part: tuple[Indices, Floats, Floats]) -> Floats:
    """`part` is some columns, their pivots and their coefficients."""
    which, pivot, coefs = part
    columns = take(tile, which)
    if sp.issparse(columns):
        return (shifted(columns, pivot) @ coefs.T)[rows].T
    return about(columns, pivot).matvec(np.arange(len(which)), coefs)[:, rows]


def grams(pieces: list[Any], weights: Floats, centre: Floats) -> Floats:
    """Of the columns that some tiles of one band gave, under each row of weights."""
    sparse, k = any(map(sp.issparse, pieces)), len(centre)
    height, out = len(weights[0]) if sparse else max(SHORTEST_BAND, TILE // k), np.zeros((len(weights), k, k))
    for top in range(0, len(weights[0]), height):
        rows = slice(top, top + height)
        if sparse:
            band = shifted(sp.hstack(list(map(sp.csc_array, pieces))), centre)
        else:
            band = np.hstack([piece[rows] for piece in pieces], dtype=float)
            band -= centre
        matrix = resident(band)
        for gram, own in zip(out, weights[:, rows], strict=True):
            gram += np.sign(own.sum()) * matrix.gram(np.abs(own))
        del band, matrix  # before the next are made
    return out


def predict(tile: Any, top: int, part: tuple[int, Floats]) -> Floats:
    """Check a tile that starts at [top, left], and multiply it by its (outputs, columns) coefficients."""
    left, coefs = part
    require_finite(checked(tile), top, left)
    return matvec(tile, slice(None), (np.arange(tile.shape[1]), np.zeros(tile.shape[1]), coefs))
