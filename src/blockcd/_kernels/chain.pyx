"""The exact prox of the total variation along a chain, by Johnson's (2013) dynamic programme, in linear time.

It minimises sum (t_j - v_j)^2 / 2 + sum below_j max(t_j - t_j+1, 0) + above_j max(t_j+1 - t_j, 0). An infinite
strength makes that an isotonic regression, and strengths of zero end one chain and start the next.

A forward pass carries the derivative of the best value of the first j terms, as a function of t_j. That is piecewise
linear and rising, and is held as its two outer lines and the changes at the knots between them. A link clips it to
the range from -below to above. The backward pass clips each t_j to where that happened.
"""

import numpy as np

from libc.math cimport INFINITY


cdef struct Line:
    double slope, offset


cdef struct Knot:
    double place, slope, offset  # what it adds to the line on its left


def prox(const double[::1] v, const double[::1] below, const double[::1] above):
    """Return t, and the multiplier of each link. Link j joins j to j + 1, and the last must have no strength."""
    cdef Py_ssize_t j, n = v.shape[0], first = n, end = n
    t_array, multipliers_array = np.empty(n), np.empty(n)
    cdef double[::1] t = t_array, multipliers = multipliers_array, lowest = np.empty(n), highest = np.empty(n)
    cdef double[:, ::1] room = np.empty((2 * n + 1, 3))
    cdef Knot *knots = <Knot *>&room[0, 0]
    cdef Line left = Line(0, 0), right = Line(0, 0)
    cdef double total = 0, following = 0
    with nogil:
        for j in range(n):
            left = Line(left.slope + 1, left.offset - v[j])
            right = Line(right.slope + 1, right.offset - v[j])
            while first < end and left.slope * knots[first].place + left.offset < -below[j]:
                left = Line(left.slope + knots[first].slope, left.offset + knots[first].offset)
                first += 1
            while first < end and right.slope * knots[end - 1].place + right.offset > above[j]:
                end -= 1
                right = Line(right.slope - knots[end].slope, right.offset - knots[end].offset)
            lowest[j] = (-below[j] - left.offset) / left.slope
            highest[j] = (above[j] - right.offset) / right.slope
            if below[j] == above[j] == 0:
                left = right = Line(0, 0)
                first = end = n
                continue
            if below[j] < INFINITY:
                first -= 1
                knots[first] = Knot(lowest[j], left.slope, left.offset + below[j])
                left = Line(0, -below[j])
            if above[j] < INFINITY:
                knots[end] = Knot(highest[j], -right.slope, above[j] - right.offset)
                end += 1
                right = Line(0, above[j])

        for j in reversed(range(n)):
            following = min(max(following, lowest[j]), highest[j])
            t[j] = following

        for j in range(n):
            total = min(max(total + t[j] - v[j], -below[j]), above[j])
            multipliers[j] = total
    return t_array, multipliers_array
