"""Takes one row at a time out of a quadratic model with an L1 term, and follows the solution as its support changes.

A force f along the row x moves the solution linearly between kinks, as in Garrigues and El Ghaoui (2008). The row is
gone once f cancels its own gradient. `tableau` is the Hessian swept on the support (Goodnight, 1979), and each kink
sweeps one coordinate in or out. That changes the tableau by one outer square, so only those vectors are kept.
"""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport daxpy, dgemv

cdef double DEPENDENT = 1e-9  # the share of its curvature that a column must keep beside the support, to enter
cdef double LEAST_SPARE = 1e-12  # of 1 less the leverage


def leave_out(
    const double[:, ::1] tableau, const double[::1] curvatures, const double[:, ::1] start, const double[:, ::1] limits,
    double[:, ::1] rates, const double[::1] reaches, const double[::1] slopes, const double[::1] bends, Py_ssize_t most,
):
    """The change in each row's score, or NaN if that takes over `most` kinks.

    `start` has each coordinate's state, which is its value on the support and minus its gradient elsewhere; the lower
    and the upper end of that state's range; and 1 on the support, else 0. `limits` has the range that minus a gradient
    may have at zero. For each row: the `rates` of the states in f, which are overwritten; that of its score; and its
    weight times the two derivatives of its loss.
    """
    cdef Py_ssize_t a, i, j, r
    cdef int kinks, m = <int>tableau.shape[0], unit = 1
    cdef double[:, ::1] now = np.empty((4, m)), vectors = np.empty((most + 1, m))
    cdef double[::1] pivots = np.empty(most + 1), ways = np.empty(most + 1), factors = np.empty(most + 1)
    cdef double[::1] out = np.zeros(rates.shape[0])
    cdef Py_ssize_t[::1] swept = np.empty(most + 1, np.intp)
    cdef double *state = &now[0, 0]
    cdef double *low = &now[1, 0]
    cdef double *high = &now[2, 0]
    cdef double *inside = &now[3, 0]
    cdef double *rate
    cdef double *e
    cdef double force, reach, step, end, factor, pivot, one = 1
    with nogil:
        for i in range(rates.shape[0]):
            memcpy(state, &start[0, 0], 4 * m * sizeof(double))
            rate, reach, force, kinks = &rates[i, 0], reaches[i], 0, 0
            while True:
                step, j = (slopes[i] + bends[i] * out[i] - force) / max(1 - bends[i] * reach, LEAST_SPARE), -1
                for a in range(m):
                    end = state[a] + step * rate[a]
                    if end < low[a] or end > high[a]:
                        state[a] = min(max(state[a], low[a]), high[a])  # rounding may have carried it past
                        if not low[a] <= state[a] + step * rate[a] <= high[a]:
                            step, j = ((low[a] if end < low[a] else high[a]) - state[a]) / rate[a], a
                force, out[i] = force + step, out[i] + step * reach
                if j < 0 or kinks == most:
                    out[i] = out[i] if j < 0 else 0 * INFINITY
                    break
                e = &vectors[kinks, 0]
                memcpy(e, &tableau[j, 0], m * sizeof(double))
                daxpy(&m, &step, rate, &unit, state, &unit)
                for r in range(kinks):
                    factors[r] = -vectors[r, j] / pivots[r]
                    e[j] -= 2 * ways[r] * (swept[r] == j)
                dgemv("N", &m, &kinks, &one, &vectors[0, 0], &m, &factors[0], &unit, &one, e, &unit)
                pivot = e[j]
                if not (pivot < 0 if inside[j] else pivot > DEPENDENT * curvatures[j]):
                    low[j], high[j] = -INFINITY, INFINITY
                    continue
                swept[kinks], pivots[kinks], ways[kinks] = j, pivot, copysign(1, pivot)
                e[j], factor, kinks = pivot - ways[kinks], -rate[j] / pivot, kinks + 1
                reach -= factor * rate[j]
                daxpy(&m, &factor, e, &unit, rate, &unit)
                if inside[j]:
                    state[j], low[j], high[j] = limits[low[j] == 0, j], limits[0, j], limits[1, j]
                elif fabs(state[j] - high[j]) < fabs(state[j] - low[j]):
                    state[j], low[j], high[j] = 0, 0, INFINITY
                else:
                    state[j], low[j], high[j] = 0, -INFINITY, 0
                inside[j] = not inside[j]
    return np.asarray(out)
