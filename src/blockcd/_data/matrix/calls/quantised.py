"""Vectors as combinations of a few 8-bit ones.

One 8-bit vector leaves about a hundredth of the vector that it rounds. That is too much for a bound on a product, but
what it leaves can be rounded in turn. The residuals along a path are nearly in the span of their neighbours, so a batch
of them takes about one 8-bit vector each, or fewer.
"""

from typing import NamedTuple

import numpy as np

from ...._util.types import TINY, Array, Floats

LARGEST = 127
MOST_FOR_EACH = 4  # 8-bit vectors: with more, products in float64 would be as quick
FINEST = 1e-6  # accuracy that can be told from the squares of the distances
ROUNDING = 1e-10  # of a combination of products, relative to its terms: far above what float64 loses


class Quantised(NamedTuple):
    """Each vector is within its `distance` of its `weights` times the 8-bit `basis`."""

    basis: Array
    weights: Floats
    distances: Floats


def quantised(vectors: Floats, accuracies: Floats) -> Quantised | None:
    """Come within a share of each vector's norm. Return None if that is too dear."""
    sizes = np.maximum(np.abs(vectors).max(axis=1, keepdims=True), TINY)  # so that no square underflows
    vectors = vectors / sizes
    basis = greedy_basis(vectors, np.maximum(accuracies, FINEST) * np.linalg.norm(vectors, axis=1) + TINY)
    if basis is None:
        return None
    gram = basis @ basis.T
    weights = np.linalg.lstsq(gram, basis @ vectors.T, rcond=None)[0].T
    distances = np.linalg.norm(vectors - weights @ basis, axis=1)
    distances += ROUNDING * np.abs(weights) @ np.sqrt(gram.diagonal())
    return Quantised(basis.astype(np.int8), weights * sizes, distances * sizes[:, 0])


def greedy_basis(vectors: Floats, allowed: Floats) -> Floats | None:
    """Round what the basis leaves of the worst vector, until each is within its allowed distance of the span."""
    most = MOST_FOR_EACH * len(vectors)
    basis = []
    orthonormal = np.empty((most, vectors.shape[1]))
    coordinates = np.empty((len(vectors), most))
    squared_distances = np.einsum("ij,ij->i", vectors, vectors)
    for k in range(most):
        worst = (np.sqrt(squared_distances) / allowed).argmax()
        rest = vectors[worst] - coordinates[worst, :k] @ orthonormal[:k]
        if not np.abs(rest).max() > FINEST**2:  # the vectors are all zero, or it is only rounding
            return None
        basis.append(np.round(rest / np.abs(rest).max() * LARGEST))
        direction = basis[k] - (orthonormal[:k] @ basis[k]) @ orthonormal[:k]
        orthonormal[k] = direction / np.linalg.norm(direction)
        coordinates[:, k] = vectors @ orthonormal[k]
        squared_distances = np.maximum(squared_distances - coordinates[:, k] ** 2, 0)
        if (np.sqrt(squared_distances) <= allowed).all():
            return np.array(basis)
    return None
