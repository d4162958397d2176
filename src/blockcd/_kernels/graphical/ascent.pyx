"""Block coordinate ascent on log det W, over the matrices with the diagonal of S that are within the penalties of S.

A block is a row of W, with its column. Its best value is W b, where the *slopes* b solve a lasso whose Gram matrix is
the rest of W and whose target is that row of S (Banerjee, El Ghaoui and d'Aspremont, 2008; Friedman, Hastie and
Tibshirani, 2008). They are the regression of that variable on its *neighbours*, and give a row of the precision.

The lasso is solved on a small working set. One product with the neighbours' rows of W then gives both the new row and
the gradient of all the other variables.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs

from ..._regulariser.prox cimport clip
from ..._util.buffers cimport entries, first_byte, indices
from ..costs cimport CHECKPOINT, DENSE_ENTRY
from ..lines cimport table
from ..path.checkpoint cimport checkpoint
from ..primitives cimport bcd_scattered
from .rows cimport Penalties, list_above, penalties_in, row_of
from .small_lasso cimport SmallLasso

cdef enum:
    PANEL = 16  # rows that are copied to their columns together. One at a time would miss the cache at each entry
    NEWCOMERS = 10  # that may join a working set at once, beyond half its size
    MOST_ROUNDS = 50  # of that, for one row
    ROW_PASSES = 6  # an update reads or writes about so many rows, beside those of the neighbours

cdef double NEAR = 0.995  # of its penalty: a variable whose gradient is larger is in the next sweep's working set
cdef double SLACK = 0.1  # of its penalty: a smaller violation waits for the next sweep, which saves a product
cdef double LEAST_SLACK = 1e-12  # the same in an exact sweep
cdef double NOISE = 1e-30  # of the variance: a lasso that gains less is at rounding level


@cython.final
cdef class Regressions:
    """The working set of each variable and its slopes, as the rows of a sparse matrix. They are written in order."""

    cdef Py_ssize_t[::1] starts, variables
    cdef double[::1] slopes
    cdef Py_ssize_t count

    def __init__(self, Py_ssize_t p):
        self.starts = np.zeros(p + 1, np.intp)
        self.variables = np.empty(PANEL * p, np.intp)
        self.slopes = np.empty(PANEL * p)

    cdef int add(self, Py_ssize_t variable, double slope) except -1 nogil:
        if self.count == self.slopes.shape[0]:
            with gil:
                self.variables = np.resize(self.variables, 2 * self.count)
                self.slopes = np.resize(self.slopes, 2 * self.count)
        self.variables[self.count] = variable
        self.slopes[self.count] = slope
        self.count += 1
        return 0


@cython.final
cdef class Ascent:
    """It changes W in place. `change` measures how far the last sweep moved the slopes, in the units of the gap.

    The rows from `top` up to the present one have not yet been copied to their columns, except among themselves.
    """

    cdef readonly double change
    cdef Py_ssize_t p, top, n_near
    cdef const double *S
    cdef Penalties penalties
    cdef double *W
    cdef double *variances  # of the residual of each regression
    cdef double *gradient
    cdef double *scratch
    cdef double **lines
    cdef Py_ssize_t *working
    cdef Py_ssize_t *near
    cdef unsigned char *is_listed
    cdef SmallLasso lasso
    cdef Regressions last, next
    cdef object arrays

    def __init__(self, S, penalties, W):
        self.p = len(S)
        vectors = np.empty((3, self.p))
        vectors[0] = S.diagonal()
        lists = np.empty((3, self.p), np.intp)
        flags = np.zeros(self.p, np.uint8)
        self.arrays = S, penalties, W, vectors, lists, flags
        self.S = entries(S)
        self.penalties = penalties_in(penalties)
        self.W = entries(W)
        self.variances = entries(vectors)
        self.gradient = self.variances + self.p
        self.scratch = self.variances + 2 * self.p
        self.working = indices(lists)
        self.near = self.working + self.p
        self.lines = <double **>(self.working + 2 * self.p)
        self.is_listed = <unsigned char *>first_byte(flags)
        self.lasso = SmallLasso(self.p)
        self.last = Regressions(self.p)
        self.next = Regressions(self.p)

    def start_from(self, const double[:, ::1] precision, const Py_ssize_t[::1] members):
        """Take the slopes of an earlier precision, of whose variables ours are the `members`."""
        cdef const double *row
        with nogil:
            for j in range(self.p):
                row = &precision[members[j], 0]
                for k in range(self.p):
                    if row[members[k]] != 0 and k != j and row_of(self.penalties, j)[k] < INFINITY:
                        self.last.add(k, -row[members[k]] / row[members[j]])
                self.last.starts[j + 1] = self.last.count

    def precision(self):
        """Return the mean of the matrix that the regressions give and of its transpose."""
        out = np.zeros((self.p, self.p))
        cdef double *P = entries(out)
        cdef Py_ssize_t k, p = self.p
        cdef double half
        with nogil:
            for j in range(p):
                P[j * p + j] = 1 / self.variances[j]
                for a in range(self.last.starts[j], self.last.starts[j + 1]):
                    k = self.last.variables[a]
                    half = self.last.slopes[a] / (2 * self.variances[j])
                    P[j * p + k] -= half
                    P[k * p + j] -= half
        return out

    def sweep(self, double relaxation, bint is_exact):
        """Update each row in turn, going `relaxation` times as far as to its optimum.

        An exact sweep with a relaxation of 1 keeps W positive definite. Any other may not: it then stops and returns
        False, and this object is of no further use.
        """
        cdef double slack = LEAST_SLACK if is_exact else SLACK, pause_at = CHECKPOINT
        cdef bint is_definite = True
        self.change = 0
        self.lasso.work = 0
        self.top = 0
        self.next.count = 0
        with nogil:
            for j in range(self.p):
                self.regress(j, slack, is_exact)
                is_definite = self.measure(j) or (is_exact and relaxation == 1)
                if not is_definite:
                    break
                self.move_row(j, relaxation)
                self.keep(j)
                if j + 1 - self.top == PANEL or j + 1 == self.p:
                    self.mirror(j + 1)
                if self.lasso.work > pause_at:
                    pause_at += CHECKPOINT
                    checkpoint()
        if is_definite:
            self.last, self.next = self.next, self.last
        return is_definite

    cdef int regress(self, Py_ssize_t j, double slack, bint is_exact) except -1 nogil:
        """Solve the lasso of one variable, from its last slopes."""
        cdef Py_ssize_t first = self.last.starts[j], size = self.last.starts[j + 1] - first
        for a in range(size):
            self.working[a] = self.last.variables[first + a]
            self.lasso.w[a] = self.last.slopes[first + a]
        for _ in range(MOST_ROUNDS):
            self.lasso.resize(size)
            self.gather(j)
            self.lasso.evaluate()
            if is_exact or not self.lasso.descend(slack, NOISE * self.S[j * self.p + j]):
                self.lasso.solve_exactly()
            self.find_gradient(j)
            size += self.admit(j, slack)
            if size == self.lasso.n_working:
                break
        return 0

    cdef void gather(self, Py_ssize_t j) noexcept nogil:
        """Fill in the lasso on the working set, and bring the rows of W that it reads up to date."""
        cdef Py_ssize_t k, p = self.p, m = self.lasso.n_working
        cdef const Py_ssize_t *working = self.working
        cdef double *gram = self.lasso.gram
        cdef double *row
        cdef double entry
        for a in range(m):
            k = working[a]
            row = self.W + k * p
            for i in range(self.top, j):
                row[i] = self.W[i * p + k]
            for b in range(a + 1):
                entry = row[working[b]]
                gram[a * m + b] = entry
                gram[b * m + a] = entry
            self.lasso.target[a] = self.S[j * p + k]
            self.lasso.l1[a] = row_of(self.penalties, j)[k]

    cdef void find_gradient(self, Py_ssize_t j) noexcept nogil:
        """Find W b less the row of S, and list the variables for which that is near the penalty, or beyond it."""
        cdef bcd_scattered neighbours = bcd_scattered(self.lines, 0), product = bcd_scattered(&self.gradient, 1)
        cdef const double *target = self.S + j * self.p
        cdef double *gradient = self.gradient
        for a in range(self.lasso.n_working):
            self.lines[neighbours.count] = self.W + self.working[a] * self.p
            self.scratch[neighbours.count] = self.lasso.w[a]
            neighbours.count += self.lasso.w[a] != 0
        for i in range(self.p):
            gradient[i] = -target[i]
        table().combine(&neighbours, &product, self.p, self.scratch, 0)
        gradient[j] = 0
        self.n_near = list_above(gradient, NEAR, row_of(self.penalties, j), self.p, self.near)
        self.lasso.work += DENSE_ENTRY * self.p * (ROW_PASSES + neighbours.count)

    cdef Py_ssize_t admit(self, Py_ssize_t j, double slack) noexcept nogil:
        """List the worst violators after the working set, and return their number."""
        cdef const double *penalty = row_of(self.penalties, j)
        cdef Py_ssize_t k, count = 0, size = self.lasso.n_working
        for a in range(size):
            self.is_listed[self.working[a]] = True
        for a in range(self.n_near):
            k = self.near[a]
            if not self.is_listed[k] and fabs(self.gradient[k]) > (1 + slack) * penalty[k]:
                self.working[size + count] = k
                self.scratch[count] = fabs(self.gradient[k]) - penalty[k]
                self.lasso.w[size + count] = 0
                count += 1
        for a in range(size):
            self.is_listed[self.working[a]] = False
        return keep_largest(self.working + size, self.scratch, count, NEWCOMERS + size // 2)

    cdef bint measure(self, Py_ssize_t j) noexcept nogil:
        """Find the residual variance, and the change in the slopes. Return whether that variance is positive."""
        cdef const double *target = self.S + j * self.p
        cdef Py_ssize_t k, first = self.last.starts[j], n_old = self.last.starts[j + 1] - first
        cdef double step, moved = 0, variance = target[j]
        for a in range(self.lasso.n_working):
            k = self.working[a]
            variance -= self.lasso.w[a] * (target[k] + self.gradient[k])
            step = self.lasso.w[a] - (self.last.slopes[first + a] if a < n_old else 0)
            moved += step * step * self.lasso.gram[a * self.lasso.n_working + a]
        self.variances[j] = variance if variance > DBL_EPSILON * target[j] else DBL_EPSILON * target[j]
        self.change += moved / self.variances[j]
        return variance > 0

    cdef void move_row(self, Py_ssize_t j, double relaxation) noexcept nogil:
        """The row stays within the penalties of S, and the neighbours' entries are at their bounds."""
        cdef Py_ssize_t k, p = self.p
        cdef const double *target = self.S + j * p
        cdef const double *penalty = row_of(self.penalties, j)
        cdef const double *gradient = self.gradient
        cdef double *row = self.W + j * p
        cdef double offset
        for i in range(self.top, j):
            row[i] = self.W[i * p + j]
        for i in range(p):
            offset = row[i] - target[i]
            row[i] = target[i] + clip(offset + relaxation * (gradient[i] - offset), -penalty[i], penalty[i])
        for a in range(self.lasso.n_working):
            k = self.working[a]
            if self.lasso.w[a] != 0:
                row[k] = target[k] - copysign(penalty[k], self.lasso.w[a])
        for i in range(self.top, j):
            self.W[i * p + j] = row[i]

    cdef int keep(self, Py_ssize_t j) except -1 nogil:
        """The next sweep's working set is the neighbours, and the variables that are near to joining them."""
        for a in range(self.lasso.n_working):
            if self.lasso.w[a] != 0:
                self.next.add(self.working[a], self.lasso.w[a])
                self.is_listed[self.working[a]] = True
        for a in range(self.n_near):
            if not self.is_listed[self.near[a]]:
                self.next.add(self.near[a], 0)
        for a in range(self.lasso.n_working):
            self.is_listed[self.working[a]] = False
        self.next.starts[j + 1] = self.next.count
        return 0

    cdef void mirror(self, Py_ssize_t stop) noexcept nogil:
        """Copy the rows from `top` to `stop` to their columns."""
        cdef Py_ssize_t p = self.p, top = self.top
        cdef double *W = self.W
        for k in range(p):
            for i in range(top, stop):
                W[k * p + i] = W[i * p + k]
        self.top = stop


cdef Py_ssize_t keep_largest(Py_ssize_t *items, double *sizes, Py_ssize_t count, Py_ssize_t most) noexcept nogil:
    """Drop the items below the mean size until at most `most` are left, which is quicker than to sort them."""
    cdef Py_ssize_t kept
    cdef double mean
    while count > most:
        mean = 0
        for a in range(count):
            mean += sizes[a]
        mean /= count
        kept = 0
        for a in range(count):
            if sizes[a] > mean:
                items[kept] = items[a]
                sizes[kept] = sizes[a]
                kept += 1
        count = kept if 0 < kept < count else most
    return count
