"""Pieces of proximal maps."""

from libc.math cimport INFINITY, sqrt


cdef extern from *:
    const int MOST_ROOT_STEPS "200"  # of Newton's method on one equation, which needs a handful
    const double ROOT_PRECISION "4e-16"  # a relative step below this is rounding
    const double FEASIBLE "(1 + 1e-14)"  # a dual point that was scaled onto its constraint can round to just outside it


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


cdef inline bint shrink_group(double *v, const double *c, Py_ssize_t size, double radius) noexcept nogil:
    """Replace v by the minimiser of c x^2 / 2 - v x + radius |x|, or return False.

    Its length t is the root of |v / (c t + radius)| = 1. The reciprocal of that norm is concave in t, so Newton's
    method climbs to the root from below (More and Sorensen 1983). For a constant c it starts there.
    """
    cdef Py_ssize_t i
    cdef double t = 0, steepest = 0, flat = 0
    cdef double squares, slope, part, inverse, step
    for i in range(size):
        steepest = max(steepest, c[i])
        flat += v[i] * v[i] if c[i] == 0 else 0
    cdef double excess = norm(v, size) - radius
    if excess > 0:
        if steepest == 0 or sqrt(flat) >= radius:
            return False
        t = excess / steepest
        for _ in range(MOST_ROOT_STEPS):
            squares = slope = 0
            for i in range(size):
                inverse = 1 / (c[i] * t + radius)
                part = v[i] * inverse
                squares += part * part
                slope += part * part * c[i] * inverse
            step = squares * (sqrt(squares) - 1) / slope
            if not step > ROOT_PRECISION * t:
                break
            t += step
    for i in range(size):
        v[i] *= t / (c[i] * t + radius) if t > 0 else 0
    return t < INFINITY
