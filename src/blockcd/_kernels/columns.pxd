from .primitives cimport bcd_format, bcd_line


cdef struct Column:
    bcd_line line
    const bcd_format *ops
    double scale  # the coordinate's column is scale * line
    Py_ssize_t output  # the row of scores that it feeds
    Py_ssize_t slot  # its place among the stored lines
    int value_bits, index_size
    double cost  # of one read, in nanoseconds, roughly


cdef class Columns:
    cdef Column *at
    cdef readonly Py_ssize_t count, length, span
    cdef readonly bint quantised, sparse
    cdef object records, owners

    cdef bcd_line rows(self, Py_ssize_t j, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
