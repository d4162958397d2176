"""The penalty alpha * sum(l1 |w| + l2 w^2 / 2) within bounds, one coordinate at a time."""

from libc.math cimport INFINITY, fabs

from ..._regulariser.prox cimport FEASIBLE, clip, shrink


cdef struct Net:
    double alpha
    const double *l1
    const double *l2
    const double *lower
    const double *upper


cdef inline double penalty_of(const Net *net, Py_ssize_t j, double w) noexcept nogil:
    return net.alpha * (net.l1[j] * fabs(w) + 0.5 * net.l2[j] * w * w)


cdef inline bint is_free(const Net *net, Py_ssize_t j) noexcept nogil:
    return net.l1[j] == 0 and net.l2[j] == 0


cdef inline double slope(const Net *net, Py_ssize_t j, double w, int side) noexcept nogil:
    """On this `side` of zero."""
    return net.alpha * (side * net.l1[j] + net.l2[j] * w)


cdef inline double wall(const Net *net, Py_ssize_t j, int side, double way) noexcept nogil:
    """The kink or the bound that a coordinate on this `side` of zero meets first, if it moves one `way`."""
    cdef bint meets_kink = net.l1[j] > 0 and side * way < 0
    if way > 0:
        return min(net.upper[j], 0.0) if meets_kink else net.upper[j]
    return max(net.lower[j], 0.0) if meets_kink else net.lower[j]


cdef inline bint is_at_wall(const Net *net, Py_ssize_t j, double w) noexcept nogil:
    return (w == 0 and net.l1[j] > 0) or w == net.lower[j] or w == net.upper[j]


cdef inline int side_of(double w, double way) noexcept nogil:
    """The side of zero on which a coordinate moves."""
    return 1 if (w if w != 0 else way) > 0 else -1


cdef inline double violation(const Net *net, Py_ssize_t j, double w, double g) noexcept nogil:
    """How fast the objective falls as a coordinate moves, with the sign of its way. It is 0 if it falls neither way."""
    cdef double up = -g - slope(net, j, w, side_of(w, 1))
    cdef double down = -g - slope(net, j, w, side_of(w, -1))
    if up > 0 and w < net.upper[j]:
        return up
    return down if down < 0 and w > net.lower[j] else 0


cdef inline double fenchel_gap(const Net *net, Py_ssize_t j, double w, double g) noexcept nogil:
    """penalty(w) + penalty*(-g) + g w, as a sum of small terms."""
    cdef double l1 = net.alpha * net.l1[j], l2 = net.alpha * net.l2[j]
    cdef double pull = shrink(-g, FEASIBLE * l1)
    cdef double best = clip(pull / l2 if pull != 0 else 0, net.lower[j], net.upper[j])
    if fabs(best) == INFINITY:
        return INFINITY
    return (g + 0.5 * l2 * (w + best)) * (w - best) + l1 * (fabs(w) - fabs(best))
