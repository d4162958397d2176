"""The part of the cost model (see `_util/costs.py`) that kernels count as they run, in nanoseconds."""

cdef extern from *:
    const double COLUMN_READ "20.0"  # to start on a column
    const double DENSE_ENTRY "0.25"
    const double QUANTISED_ENTRY "0.12"
    const double PACKED_ENTRY "0.06"
    const double SPARSE_ENTRY "0.7"
    const double GRAM_READ "6.0"  # a gradient that a Gram matrix keeps up to date
    const double GROUP_UPDATE "30.0"  # for each coordinate of a group that moves
    const double BOOKKEEPING "3.0"  # for each coordinate of the working set, in a sweep
    const double SUBSPACE_ENTRY "8.0"  # for each number of the model's state, in a subspace step
    const double SUBSPACE_COORDINATE "20.0"
    const double TRIANGULAR_ENTRY "0.15"  # for each entry of a square factor, in one solve
    const double CLEAR_BYTE "0.02"
    const double ROW_UPDATE "10.0"  # the derivative of a loss in one score
    const double COMPILED_SCORE "4.0"  # the same by a compiled loss
    const double SHARED_ENTRY "0.06"  # for each entry of a column and each vector, where several share the read
    const double CHECKPOINT "1e8"  # the longest run without a look for Ctrl-C

    const double ROUNDING "1e-15"  # not a cost: the share of the penalty by which a step may seem to rise
