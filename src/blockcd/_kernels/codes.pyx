"""Products with indicator columns, from the codes of their levels.

Each row of `codes` is one categorical column, whose indicators begin at its entry of `starts`.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t

ctypedef fused code_t:
    uint8_t
    uint16_t
    uint32_t

ctypedef fused index_t:
    int32_t
    int64_t

cdef enum:
    BUNCH = 4  # columns that share a read of the vector. Their sums also wait less for each other


def tally(
    const code_t[:, ::1] codes, const Py_ssize_t[::1] starts, const double[::1] v, Py_ssize_t top, Py_ssize_t bottom,
    double[::1] out,
):
    """Add a range of the rows of v to their levels."""
    cdef Py_ssize_t a, i, j, count = codes.shape[0]
    cdef const code_t *lines[BUNCH]
    cdef double *sums[BUNCH]
    cdef double value
    with nogil:
        for j in range(count // BUNCH):
            for a in range(BUNCH):
                lines[a], sums[a] = &codes[BUNCH * j + a, 0], &out[starts[BUNCH * j + a]]
            for i in range(top, bottom):
                value = v[i]
                for a in range(BUNCH):
                    sums[a][lines[a][i]] += value
        for j in range(count - count % BUNCH, count):
            for i in range(top, bottom):
                out[starts[j] + codes[j, i]] += v[i]


def look_up(
    const code_t[:, ::1] codes, const Py_ssize_t[::1] starts, const double[::1] coef, Py_ssize_t top,
    Py_ssize_t bottom, double[::1] out,
):
    """Add to a range of rows the coefficients of their levels."""
    cdef Py_ssize_t a, i, j, count = codes.shape[0]
    cdef const code_t *lines[BUNCH]
    cdef const double *values[BUNCH]
    cdef double total
    with nogil:
        for j in range(count // BUNCH):
            for a in range(BUNCH):
                lines[a], values[a] = &codes[BUNCH * j + a, 0], &coef[starts[BUNCH * j + a]]
            for i in range(top, bottom):
                total = out[i]
                for a in range(BUNCH):
                    total += values[a][lines[a][i]]
                out[i] = total
        for j in range(count - count % BUNCH, count):
            for i in range(top, bottom):
                out[i] += coef[starts[j] + codes[j, i]]


def cross_tabulate(
    const code_t[:, ::1] codes, const Py_ssize_t[::1] starts, const double[::1] weights, Py_ssize_t first,
    Py_ssize_t last, double[:, ::1] out,
):
    """Add the weight of each pair of levels to a lower triangle, in the rows of a range of columns."""
    cdef Py_ssize_t a, b, i, width = out.shape[1]
    cdef double *table
    with nogil:
        for a in range(first, last):
            for b in range(a + 1):
                table = &out[starts[a], starts[b]]
                for i in range(codes.shape[1]):
                    table[codes[a, i] * width + codes[b, i]] += weights[i]


def sort_rows(const code_t[::1] codes, const int64_t[::1] firsts, index_t[::1] out):
    """Write the rows of each level of one column into `out`, from its entry of `firsts` on."""
    cdef int64_t[::1] places = np.array(firsts)
    cdef Py_ssize_t i
    with nogil:
        for i in range(codes.shape[0]):
            out[places[codes[i]]] = <index_t>i
            places[codes[i]] += 1
