"""Chooses the matrix for a matrix in memory."""

from typing import Any

import scipy.sparse as sp

from .base import Matrix
from .column_major import ColumnMajor
from .dense import as_dense
from .row_major import RowMajor
from .sparse import Sparse, as_compressed


def resident(X: Any, keep_csr: bool = False) -> Matrix:
    """`keep_csr` leaves CSR as it is, for the dual solver."""
    if hasattr(X, "sparse") and hasattr(X, "columns") and len(X.columns):  # a pandas frame of sparse columns
        zero_filled = all(dtype.fill_value == 0 for dtype in X.dtypes)
        X = X.sparse.to_coo() if zero_filled else X.sparse.to_dense()
    if hasattr(X, "__dask_graph__"):  # its chunks may be sparse
        X = X.compute()
    if sp.issparse(X):
        return Sparse(as_compressed("X", X, "csr" if keep_csr and X.format == "csr" else "csc"))
    X = as_dense("X", X)
    return ColumnMajor(X) if X.strides[0] == X.itemsize else RowMajor(X)
