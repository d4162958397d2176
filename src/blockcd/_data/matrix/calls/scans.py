"""Scans of some rising variants. Each gives a row of their fills, and then rows of its own sums.

A scan needs only its arguments, so a Dask worker can run it on a file that it opens itself.
"""

import numpy as np

from ...._kernels import aligned
from ...._kernels.calls import integer_products, interleaved
from ...._kernels.lines import GRAIN
from ...._util.types import Array, Floats, Indices
from .base import MISSING, ONE, TWO, CallFile, Strip


def padded(vectors: Floats) -> Floats:
    """Put each on a cache line of its own."""
    out = aligned((len(vectors), -(-vectors.shape[1] // GRAIN) * GRAIN + 8))
    out[:, : vectors.shape[1]] = vectors
    return out


def products(file: CallFile, variants: Indices, release: bool, vectors: Floats) -> Floats:
    """Sum the products of each vector with each variant less its fill."""
    out = np.zeros((1 + len(vectors), len(variants)))
    vectors = padded(vectors)

    def add(strip: Strip, part: slice) -> None:
        fill = out[0, part] = file.fill[variants[part]]
        strip.lines(fill, fill).products(vectors, strip.which, out[1:, part])

    file.read(add, variants, release)
    return out


def moments(file: CallFile, variants: Indices, release: bool, vectors: Floats) -> Floats:
    """Sum weights * t, weights * t^2 and vector * t, for each variant t less its fill."""
    out = np.empty((4, len(variants)))
    weights, vector = padded(vectors)

    def add(strip: Strip, part: slice) -> None:
        fill = out[0, part] = file.fill[variants[part]]
        strip.lines(fill, fill).some_moments(weights, vector, strip.which, out[1:, part])

    file.read(add, variants, release)
    return out


def calls(file: CallFile, variants: Indices, release: bool, vectors: Floats) -> Floats:
    """Sum each variant's product with a vector of integers; and that vector where the variant is missing."""
    sums = np.zeros((2, len(variants)))
    vectors = padded(vectors)

    def add(strip: Strip, part: slice) -> None:
        for fill in 0, 1:
            strip.lines(0.0, fill).products(vectors, strip.which, sums[fill : fill + 1, part])

    file.read(add, variants, release)
    return np.array([file.fill[variants], sums[0], sums[1] - sums[0]])


def all_calls(file: CallFile, variants: Indices, release: bool, _: Array) -> Floats:
    """Sum what `calls` does for a vector of ones. Only the variants that are not yet measured are read."""
    file.require_measured(variants, release)
    counts = file.counts[variants]
    return np.array([file.fill[variants], 2 * counts[:, TWO] + counts[:, ONE], counts[:, MISSING]])


def rounded_products(file: CallFile, variants: Indices, release: bool, vectors: Array) -> Floats:
    """Sum what `products` does for 8-bit vectors, in integers, with each missing call near its fill and not at it.

    Three rows come before those sums: the norm of each variant less its fill, the number of its missing calls, and
    how far each of these is off.
    """
    lots = interleaved(vectors)
    sums = [np.zeros((len(variants), lot.shape[1])) for lot in lots]

    def add(strip: Strip, part: slice) -> None:
        values = file.values[variants[part]]
        for lot, out in zip(lots, sums, strict=True):
            integer_products(strip.codes, strip.which, values, lot, out[part])

    file.read(add, variants, release)
    fill = file.fill[variants]
    two, missing, one, none = file.counts.take(variants, axis=0).T
    values = file.values.take(variants, axis=0)
    scales = values[:, ONE]
    norms = np.sqrt(two * (2 - fill) ** 2 + one * (1 - fill) ** 2 + none * fill**2)
    out = np.vstack([fill, norms, missing, np.abs(values[:, MISSING] / scales - fill), *(own.T for own in sums)])
    out[4:] /= scales
    out[4:] -= np.outer(vectors.sum(axis=1, dtype=float), fill)
    return out
