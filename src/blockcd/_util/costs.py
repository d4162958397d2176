"""The cost model: what each kind of work takes, in rough nanoseconds on one core.

Every choice of method compares sums of these. Work is counted and never timed, so one call always gives the same
bits. Only the ratios matter. `_kernels/costs.pxd` has the part that the kernels count as they run.
"""

from typing import Any

import numpy as np

from .types import Floats

DENSE_SCAN = 0.35  # for each entry that a product with one vector reads from memory
SPARSE_SCAN = 0.7
CODE_SCAN = 0.4  # for each code of a categorical column
SCATTERED, CACHED_ROWS = 6.0, 1e5  # for each entry of a sweep that misses the cache; and the rows beyond which it does
LINE = 10.0  # for each sparse column of a scan; a dense row or column costs twice this
DISK_BYTE = 2.0  # X outside memory is taken to come from a disk or a network
COPY = 0.6  # for each entry that is transposed or quantised
GATHER = 1.5  # for each entry of a row that is picked out, centred and weighted
MULTIPLY_ADD = 0.032  # in a product of matrices. A symmetric one needs half as many, and a factorisation a third
WEIGHTED_PRODUCT = 0.02  # for each entry of a Hessian and each row, where the columns must first be expanded
EXPANSION = 1.5  # for each entry that is so expanded
SPARSE_PRODUCT = 1.5  # for each pair of entries in a sparse line, in its outer product
FRESH = 4.0  # for each entry of a large array that is made and passed over
SWEPT_ENTRY = 0.2  # for each entry of a column that a sweep finds in cache
PACKED_ENTRY = 0.06  # for each two-bit code, in a scan or a sweep
SCORE = 10.0  # the loss and its derivatives at one score

# The interpreter's share
CALL = 1e4  # a few calls of NumPy, as in a step of conjugate gradients or at a point of a path
STEP = 2e4  # a second-order step
ROUND = 2e5  # a round of the path solver, or a refinement of its dual point


def outer_product(counts: Any, length: int) -> Floats:
    """Of a sparse line with so many entries: as it is, and made dense."""
    dense = length * (EXPANSION + WEIGHTED_PRODUCT * length)
    return np.array([counts * (4 * LINE + SPARSE_PRODUCT / 2 * counts), dense + 0 * counts])
