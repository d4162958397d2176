"""Pieces of proximal maps."""

from libc.math cimport sqrt


cdef extern from *:
    const int MOST_ROOT_STEPS "200"  # of Newton's method on one equation, which needs a handful
    const double ROOT_PRECISION "4e-16"  # a relative step below this is rounding


cdef inline double clip(double x, double lower, double upper) noexcept nogil:
    x = x if x > lower else lower
    return x if x < upper else upper


cdef inline double shrink(double v, double threshold) noexcept nogil:
    return v - clip(v, -threshold, threshold)


cdef inline double norm(const double *v, Py_ssize_t size) noexcept nogil:
    cdef double even = 0, odd = v[size - 1] * v[size - 1] if size % 2 else 0
    cdef Py_ssize_t i
    for i in range(size // 2):
        even += v[2 * i] * v[2 * i]
        odd += v[2 * i + 1] * v[2 * i + 1]
    return sqrt(even + odd)
