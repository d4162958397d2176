from .primitives cimport bcd_format, bcd_line


cdef struct Column:
    bcd_line line
    const bcd_format *ops
    double scale  # the coordinate's column is scale * line
    Py_ssize_t output  # the row of scores that it feeds
    Py_ssize_t slot  # its place among the stored lines
    int value_size, index_size
    double cost  # of one read, in nanoseconds, roughly


cdef char *first_byte(array) except? NULL


cdef inline double *entries(array) except? NULL:
    """The same of a float64 array, or NULL for None. It costs a fifth of a typed memoryview."""
    return NULL if array is None else <double *>first_byte(array)


cdef class Columns:
    cdef Column *at
    cdef readonly Py_ssize_t count, length, span
    cdef readonly bint rounded, sparse
    cdef object records, owners

    cdef bcd_line rows(self, Py_ssize_t j, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
