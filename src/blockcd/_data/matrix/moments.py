"""The products of some columns of any matrix, under other weights than those by which it was centred."""

import numpy as np

from ..._util.types import Floats, Indices
from .base import Matrix
from .kinds import as_matrix

MOST_COLUMNS = 0.7  # of a matrix. To copy more would cost more than the products of the others do


def products_about_centre(matrix: Matrix, columns: Indices, weights: Floats) -> Floats:
    """Return the weighted products of a column of ones and of some rising columns, each less the matrix's centre.

    The weights must all have one sign.
    """
    total = weights.sum()
    products = np.zeros((1 + len(columns),) * 2)
    products[0, 0] = total
    if not (total and len(columns)):
        return products
    takes_all = len(columns) > MOST_COLUMNS * matrix.shape[1]
    part = as_matrix(matrix.X if takes_all else matrix.take_columns(columns), keep_csr=True)
    places = columns if takes_all else np.arange(len(columns))
    shares = weights / total
    is_uniform = shares.min() == shares.max()
    given = None if is_uniform else shares
    mean, _, _ = part.statistics(given, shares, centred=True)
    gram = part.gram(given)[np.ix_(places, places)]

    own_mean = (mean - part.centre)[places]
    shift = part.centre[places] - matrix.centre[columns]
    gram += np.outer(own_mean + shift, shift)
    gram += np.outer(shift, own_mean)
    products[1:, 1:] = total * gram
    products[0, 1:] = products[1:, 0] = total * (own_mean + shift)
    return products
