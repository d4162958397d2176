from libc.stdint cimport int32_t, int64_t

from .primitives cimport bcd_format, bcd_line, bcd_table


cdef const bcd_table *table() noexcept nogil


cdef class Lines:
    cdef const bcd_format *ops
    cdef const char *values
    cdef const char *indices
    cdef const int64_t[::1] starts
    cdef const double[:] centre, fill
    cdef Py_ssize_t stride
    cdef readonly Py_ssize_t count, length, span, value_bits, index_size
    cdef object arrays

    cdef inline bcd_line at(self, Py_ssize_t j) noexcept nogil:
        cdef bcd_line line
        if self.indices == NULL:
            line.values, line.indices = self.values + j * self.stride, NULL
            line.size, line.centre = self.span, self.centre[j]
            line.fill = self.fill[j] if self.value_bits == 2 else 0
        else:
            line.values = self.values + self.starts[j] * self.stride
            line.indices = self.indices + self.starts[j] * self.index_size
            line.size, line.centre, line.fill = self.starts[j + 1] - self.starts[j], 0, 0
        return line

    cdef inline Py_ssize_t place(self, const bcd_line *line, Py_ssize_t k) noexcept nogil:
        """Of an entry of a sparse line."""
        return (<const int32_t *>line.indices)[k] if self.index_size == 4 else (<const int64_t *>line.indices)[k]

    cdef inline double value(self, const bcd_line *line, Py_ssize_t k) noexcept nogil:
        return (<const float *>line.values)[k] if self.value_bits == 32 else (<const double *>line.values)[k]
