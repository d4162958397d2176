from libc.stdint cimport int32_t, int64_t

from .primitives cimport bcd_format, bcd_line


cdef struct Column:
    bcd_line line
    const bcd_format *ops
    double scale  # the coordinate's column is scale * line
    Py_ssize_t output  # the row of scores that it feeds
    Py_ssize_t slot  # its place among the stored lines
    int value_bits, index_size
    double cost  # of one read, in nanoseconds, roughly


cdef inline Py_ssize_t row_of(const Column *x, Py_ssize_t i) noexcept nogil:
    """The row of entry i of a column."""
    if x.line.indices == NULL:
        return i
    return (<const int32_t *>x.line.indices)[i] if x.index_size == 4 else (<const int64_t *>x.line.indices)[i]


cdef inline double value_of(const Column *x, Py_ssize_t i) noexcept nogil:
    """Entry i of a sparse column, before its scale."""
    return (<const float *>x.line.values)[i] if x.value_bits == 32 else (<const double *>x.line.values)[i]


cdef class Columns:
    cdef Column *at
    cdef readonly Py_ssize_t count, length, span
    cdef readonly bint quantised, sparse, alike
    cdef object records, owners

    cdef bcd_line rows(self, Py_ssize_t j, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
