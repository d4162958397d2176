"""Safe screening: a scan skips the columns whose gradient a bound keeps below their threshold.

The gradient is linear in the derivatives of the rows. These are written as a combination of those at the last two whole
scans, whose gradients are known, plus a remainder. By the Cauchy-Schwarz inequality, the remainder adds to a gradient
at most its own root mean square times the `spread` of the column.
"""

import numpy as np

from libc.math cimport sqrt
from libc.stddef cimport ptrdiff_t
from libc.string cimport memcpy

from ..._util.buffers cimport entries
from ..arithmetic cimport dot, squares_over
from ..lines cimport table
from .smooth cimport SmoothPart

cdef double MOST_DOUBTFUL = 0.2  # the share of the coordinates beyond which a whole scan is made, to renew the bound
cdef double NEAR = 0.85  # of its threshold: a larger gradient is measured anyway, as it may enter at the next point
cdef double APART = 1e-10  # the least squared sine between two vectors that are combined
cdef double SLACK = 1e-9  # of a threshold, for rounding


cdef class Screen:
    def __init__(self, SmoothPart part):
        self.part = part
        self.length = part.n_outputs * part.n_rows
        gradients = np.empty(2 * part.size)
        derivatives = np.empty(3 * self.length)
        self.arrays = gradients, derivatives
        for i in range(2):
            self.gradients[i] = entries(gradients) + i * part.size
            self.derivatives[i] = entries(derivatives) + i * self.length
        self.scratch = self.derivatives[1] + self.length

    cdef void prepare_scan(self, double widest_spread, double disturbance) noexcept nogil:
        """List the part's `doubtful` coordinates, and give the others their predicted gradient; or ask for all."""
        self.part.n_doubtful = self.part.size
        if self.n_known < 2 or self.part.n_working > MOST_DOUBTFUL * self.part.size:
            return
        cdef double[2] weights
        cdef double remainder = self.fit_derivatives(weights), total = weights[0] + weights[1]
        cdef double level = (1 - SLACK) * self.net.alpha - (remainder + disturbance) * widest_spread
        if not (level > 0 and total > 0):
            return
        cdef const double *last = self.gradients[0]
        cdef const double *earlier = self.gradients[1]
        cdef double reach = -weights[1] / total
        level = min(level, NEAR * self.net.alpha) / total
        cdef Py_ssize_t count = table().exceeding(
            last, earlier, reach, self.net.l1, level, self.part.size, <ptrdiff_t *>self.part.doubtful
        )
        if count > MOST_DOUBTFUL * self.part.size:
            return
        self.part.n_doubtful = count

        cdef double *gradient = self.part.gradient
        cdef const Py_ssize_t *working = self.part.working
        cdef Py_ssize_t first = 0
        for a in range(self.part.n_working):
            for j in range(first, working[a]):
                gradient[j] = total * (last[j] + reach * (last[j] - earlier[j]))
            first = working[a] + 1

    cdef double fit_derivatives(self, double *weights) noexcept nogil:
        """Find the two weights by least squares, and return the largest root mean square of an output's remainder."""
        cdef const double *u = self.part.derivatives
        cdef const double *a = self.derivatives[0]
        cdef const double *b = self.derivatives[1]
        cdef Py_ssize_t n = self.length
        cdef double aa = dot(a, a, n), ab = dot(a, b, n), bb = dot(b, b, n), au = dot(a, u, n), bu = dot(b, u, n)
        cdef double determinant = aa * bb - ab * ab, largest = 0, squares
        weights[1] = (aa * bu - ab * au) / determinant if determinant > APART * aa * bb else 0
        weights[0] = (au - weights[1] * ab) / aa
        for i in range(n):
            self.scratch[i] = u[i] - weights[0] * a[i] - weights[1] * b[i]
        for k in range(self.part.n_outputs):
            squares = squares_over(self.scratch + k * self.part.n_rows, self.part.shares, self.part.n_rows)
            largest = largest if squares <= largest else squares
        return sqrt(largest)

    cdef void take_scan(self) noexcept nogil:
        """Remember a scan, if it was whole."""
        if self.part.n_doubtful < self.part.size:
            return
        self.gradients[0], self.gradients[1] = self.gradients[1], self.gradients[0]
        self.derivatives[0], self.derivatives[1] = self.derivatives[1], self.derivatives[0]
        memcpy(self.gradients[0], self.part.gradient, self.part.size * sizeof(double))
        memcpy(self.derivatives[0], self.part.derivatives, self.length * sizeof(double))
        self.n_known += 1
