"""Arithmetic on float64 vectors, by the primitives of this CPU."""

from .lines cimport table
from .primitives cimport BCD_DENSE_F64, bcd_line

cdef enum:
    SHORT_VECTOR = 24  # entries: fewer are done sooner than a primitive starts


cdef inline double dot(const double *x, const double *y, Py_ssize_t n) noexcept nogil:
    cdef bcd_line line = bcd_line(x, NULL, n, 0, 0)
    cdef double total = 0
    if n >= SHORT_VECTOR:
        return table().formats[<int>BCD_DENSE_F64].dot(&line, NULL, y, &line)
    for i in range(n):
        total += x[i] * y[i]
    return total


cdef inline void add_multiple(double factor, const double *x, double *y, Py_ssize_t n) noexcept nogil:
    """y += factor * x"""
    cdef bcd_line line = bcd_line(x, NULL, n, 0, 0)
    if n >= SHORT_VECTOR:
        table().formats[<int>BCD_DENSE_F64].axpy(&line, factor, NULL, y, &line)
        return
    for i in range(n):
        y[i] += factor * x[i]


cdef inline double sum_of(const double *x, Py_ssize_t n) noexcept nogil:
    cdef bcd_line line = bcd_line(x, NULL, n, 0, 0)
    cdef double[3] sums
    table().formats[<int>BCD_DENSE_F64].moments(&line, NULL, x, sums, &line)
    return sums[0]


cdef inline double squares_over(const double *x, const double *divisors, Py_ssize_t n) noexcept nogil:
    """The sum of x^2 / divisors, where 0 / 0 is 0."""
    cdef double[256] terms
    cdef double total = 0
    cdef Py_ssize_t count
    while n:
        count = min(n, 256)
        for i in range(count):
            terms[i] = x[i] / (divisors[i] + 1e-300)
        total += dot(terms, x, count)
        x += count
        divisors += count
        n -= count
    return total
