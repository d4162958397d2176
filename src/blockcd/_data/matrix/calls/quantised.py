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
ROUNDING = 1e-10  # of a combination of products, relative to its terms: far above what float64 loses


class Quantised(NamedTuple):
    """Each vector is within its `distance` of its `weights` times the 8-bit `basis`."""

    basis: Array
    weights: Floats
    distances: Floats


def quantised(vectors: Floats, accuracies: Floats) -> Quantised | None:
    """Come within a share of each vector's norm, by rounding what is left of the worst one. None if it is too dear."""
    sizes = np.maximum(np.abs(vectors).max(axis=1, keepdims=True), TINY)  # so that no square underflows
    vectors = vectors / sizes
    allowed = accuracies * np.linalg.norm(vectors, axis=1) + TINY
    basis = np.zeros((0, vectors.shape[1]))
    rest = vectors
    distances = np.linalg.norm(rest, axis=1)
    while len(basis) < MOST_FOR_EACH * len(vectors):
        worst = rest[(distances / allowed).argmax()]
        basis = np.vstack([basis, np.round(worst * (LARGEST / max(np.abs(worst).max(), TINY**0.5)))])
        gram = basis @ basis.T
        weights = np.linalg.lstsq(gram, basis @ vectors.T, rcond=None)[0].T
        rest = vectors - weights @ basis
        distances = np.sqrt(np.einsum("ij,ij->i", rest, rest))
        if (distances <= allowed).all():
            distances += ROUNDING * np.abs(weights) @ np.sqrt(gram.diagonal())
            return Quantised(basis.astype(np.int8), weights * sizes, distances * sizes[:, 0])
    return None
