from libc.stdint cimport int64_t

from .primitives cimport bcd_format, bcd_line, bcd_table


cdef const bcd_table *table() noexcept nogil


cdef class Lines:
    cdef const bcd_format *ops
    cdef const char *values
    cdef const char *indices
    cdef const int64_t[::1] starts
    cdef const double[:] centre
    cdef Py_ssize_t stride
    cdef readonly Py_ssize_t count, length, span, value_bits, index_size
    cdef object arrays

    cdef inline bcd_line at(self, Py_ssize_t j) noexcept nogil:
        cdef bcd_line line
        if self.indices == NULL:
            line.values, line.indices = self.values + j * self.stride, NULL
            line.size, line.centre = self.span, self.centre[j]
        else:
            line.values = self.values + self.starts[j] * self.value_bits // 8
            line.indices = self.indices + self.starts[j] * self.index_size
            line.size, line.centre = self.starts[j + 1] - self.starts[j], 0
        return line
