"""A few rows of a few columns of any matrix."""

from typing import Any

import numpy as np

from ..._util.types import Indices
from .base import Matrix
from .kinds import as_matrix

STRIP = 2**23  # numbers that a product with some columns may make, where a matrix cannot give its rows


def submatrix(matrix: Matrix, rows: Indices, features: Indices) -> Any:
    """Return the caller's values in some rising rows and columns, as an array or as CSR."""
    n, d = matrix.shape
    if not matrix.has_rows:
        strips = np.array_split(features, min(n * len(features) // STRIP + 1, len(features)))
        return np.vstack([by_products(matrix, rows, strip) for strip in strips]).T
    if len(rows) * d < n * len(features):
        return as_matrix(matrix.take_rows(rows), keep_csr=True).band(slice(None))[:, features]
    return as_matrix(matrix.take_columns(features), keep_csr=True).band(slice(None))[rows]


def by_products(matrix: Matrix, rows: Indices, features: Indices) -> Any:
    return np.hstack([values for _, values in matrix.predict_rows(rows, features, np.eye(len(features)))])
