"""What the certificate of a graphical lasso needs of a precision P, at a cost that falls with its number of edges."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, log, sqrt
from libc.string cimport memset

from ..._util.buffers cimport entries, indices
from ..factorise cimport factorise
from ..lines cimport table
from ..primitives cimport bcd_scattered
from .rows cimport Penalties, list_above, penalties_in, row_of

cdef enum:
    TILE = 32  # the side of a square that stays in cache together with its mirror image
    DENSE_SHARE = 12  # a variable that is linked to one in so many of the others is eliminated sooner by LAPACK


cdef class SparsePrecision:
    """The entries of a symmetric matrix that are not zero, by rows. Each `room` is a scratch matrix of its shape."""

    cdef Py_ssize_t p
    cdef readonly Py_ssize_t n_entries
    cdef Py_ssize_t[::1] starts, columns
    cdef double[::1] values, zeros

    def __init__(self, const double[:, ::1] P):
        cdef Py_ssize_t count = 0, p = P.shape[0]
        self.p = p
        self.zeros = np.zeros(p)
        self.starts = np.zeros(p + 1, np.intp)
        self.columns = np.empty(TILE * p, np.intp)
        for j in range(p):
            if count + p > self.columns.shape[0]:
                self.columns = np.resize(self.columns, 2 * count)
            count += list_above(&P[j, 0], 1, &self.zeros[0], p, &self.columns[count])
            self.starts[j + 1] = count
        self.n_entries = count
        self.values = np.empty(count)
        for j in range(p):
            for a in range(self.starts[j], self.starts[j + 1]):
                self.values[a] = P[j, self.columns[a]]

    def linear_terms(self, const double[:, ::1] S, penalties, const double[:, ::1] W):
        """Return trace(S P) plus the penalty; its excess over trace(W P); and the size of its terms, for rounding."""
        cdef Penalties limits = penalties_in(penalties)
        cdef double value, penalty, of_row, total = 0, excess = 0, size = 0
        cdef Py_ssize_t k
        with nogil:
            for j in range(self.p):
                of_row = 0
                for a in range(self.starts[j], self.starts[j + 1]):
                    k = self.columns[a]
                    value = self.values[a]
                    penalty = 0 if k == j else row_of(limits, j)[k] * fabs(value)
                    of_row += S[j, k] * value + penalty
                    excess += penalty - (W[j, k] - S[j, k]) * value
                    size += fabs(value) * sqrt(S[j, j] * S[k, k])
                total += of_row
        return total, excess, size

    def squared_residual(self, const double[:, ::1] W, room):
        """Return the trace of the square of P W - I, with an allowance for cancellation."""
        cdef Py_ssize_t p = self.p
        pointers = np.empty(p, np.intp)
        cdef double **lines = <double **>indices(pointers)
        cdef double *E = entries(room)
        cdef double *row
        cdef bcd_scattered rows = bcd_scattered(lines, 0), product = bcd_scattered(&row, 1)
        with nogil:
            for j in range(p):
                rows.count = self.starts[j + 1] - self.starts[j]
                for a in range(rows.count):
                    lines[a] = <double *>&W[self.columns[self.starts[j] + a], 0]
                row = E + j * p
                memset(row, 0, p * sizeof(double))
                table().combine(&rows, &product, p, &self.values[self.starts[j]], 0)
                row[j] -= 1
        return trace_of_square(E, p)

    def log_determinant(self, room):
        """Return -inf if P is not positive definite.

        Variables of least degree are eliminated first, while that is cheap. The rest get a dense factor.
        """
        cdef Py_ssize_t j, count, p = self.p, left = p
        lists = np.empty((2, p), np.intp)
        cdef Py_ssize_t *degrees = indices(lists)  # p + 1 once eliminated
        cdef Py_ssize_t *linked = degrees + p
        cdef double *A = entries(room)
        cdef double total = 0
        with nogil:
            memset(A, 0, p * p * sizeof(double))
            for j in range(p):
                degrees[j] = self.starts[j + 1] - self.starts[j]
                for a in range(self.starts[j], self.starts[j + 1]):
                    A[j * p + self.columns[a]] = self.values[a]
            while left:
                j = place_of_least(degrees, p)
                if DENSE_SHARE * degrees[j] > left or not A[j * p + j] > 0:
                    break
                total += log(A[j * p + j])
                count = list_above(A + j * p, 1, &self.zeros[0], p, linked)
                eliminate(A, p, j, linked, count, degrees)
                left -= 1
            count = 0
            for j in range(p):
                linked[count] = j
                count += degrees[j] <= p
            for a in range(left):
                for b in range(left):
                    A[a * left + b] = A[linked[a] * p + linked[b]]
        return total + dense_log_determinant(room.ravel()[:left * left].reshape(left, left))


def dense_log_determinant(A):
    """Return -inf if the matrix is not positive definite. It is overwritten."""
    cdef Py_ssize_t p = len(A)
    room = np.empty(p)
    cdef double *factor = entries(A)
    cdef double *spare = entries(room)
    cdef double total = 0
    with nogil:
        if factorise(factor, p, spare, 0, False):
            for j in range(p):
                total += 2 * log(factor[j * p + j])
        else:
            total = -INFINITY
    return total if total < INFINITY else -INFINITY


cdef void eliminate(
    double *A, Py_ssize_t p, Py_ssize_t j, const Py_ssize_t *linked, Py_ssize_t count, Py_ssize_t *degrees
) noexcept nogil:
    """Replace the rows that are linked to j by those of its Schur complement. Their degrees only guide the order."""
    cdef const double *pivot_row = A + j * p
    cdef double *row
    cdef double factor
    cdef Py_ssize_t filled
    for a in range(count):
        if linked[a] == j or degrees[linked[a]] > p:
            continue
        row = A + linked[a] * p
        factor = pivot_row[linked[a]] / pivot_row[j]
        filled = 0
        for b in range(count):
            filled += row[linked[b]] == 0
            row[linked[b]] -= factor * pivot_row[linked[b]]
        row[j] = 0
        degrees[linked[a]] = min(degrees[linked[a]] + filled - 1, p)
    degrees[j] = p + 1


cdef Py_ssize_t place_of_least(const Py_ssize_t *values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t place = 0, least = values[0]
    for j in range(count):
        if values[j] < least:
            least = values[j]
            place = j
    return place


cdef double trace_of_square(const double *E, Py_ssize_t p) noexcept nogil:
    cdef double term, of_tile, total = 0, size = 0
    cdef Py_ssize_t top, left
    for down in range((p + TILE - 1) // TILE):
        for across in range(down + 1):
            top = down * TILE
            left = across * TILE
            of_tile = 0
            for i in range(top, min(top + TILE, p)):
                for k in range(left, min(left + TILE, p)):
                    term = E[i * p + k] * E[k * p + i]
                    of_tile += term
                    size += fabs(term)
            total += of_tile if left == top else 2 * of_tile
    return fabs(total) + TILE * p * DBL_EPSILON * size
