"""Updates of blocks under a group penalty."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from scipy.linalg.cython_lapack cimport dsyev

from .._regulariser.prox cimport norm
from .damping cimport level_damping

cdef enum:
    EXACT  # a pure group term: one secular equation in the eigenbasis of the block's Hessian
    ITERATED  # L1 terms, bounds or very unequal columns: proximal steps on the block's Hessian
    DIAGONAL  # one column for several outputs, or too wide for a Hessian: one proximal step
    WIDEST_HESSIAN = 200  # coordinates: the eigenvectors of more cost more than the sweeps that they save
    LAPACK_ROOM = 40 * WIDEST_HESSIAN
    INNER_STEPS = 30  # proximal steps on a Hessian, at most
    POWER_STEPS = 12  # for the top eigenvalue of a wide block, which is needed only within a factor of two

cdef double INNER_PRECISION = 1e-4  # proximal steps stop at this share of the largest, in squared length
cdef double UNEQUAL = 1e12  # of squared column lengths: beyond it, eigenvectors are too coarse for the short columns
cdef double EIGENVALUE_NOISE = 1e-14  # of the eigenvalues, as a share of the largest
cdef double QUANTISED_EIGENVALUE_NOISE = 1e-6
cdef double SOFTMAX_BOUND = 1.2  # a factor on its diagonal; its Hessian is below twice that, and half would do


cdef class Blocks:
    """Keeps what each block needs of the model's Hessian, computed when the block first moves."""

    def __init__(self, Model model, Regulariser R):
        self.model, self.R = model, R
        self.kind, self.offset = np.empty(R.n_blocks, np.int8), np.zeros(R.n_blocks + 1, np.intp)
        cdef Py_ssize_t b, size
        for b in range(R.n_blocks):
            size = R.width(b)
            if R.radius(b) == 0 or size == model.n_outputs or size > WIDEST_HESSIAN:
                self.kind[b] = DIAGONAL
            else:
                self.kind[b] = EXACT if R.is_isotropic(b) else ITERATED
            self.offset[b + 1] = self.offset[b] + (1 if self.kind[b] == DIAGONAL else size * (size + 1))
        self.factor, self.version = np.empty(self.offset[R.n_blocks]), np.zeros(R.n_blocks, np.intp)
        self.coordinate = np.arange(R.size, dtype=np.intp)

        size = R.widest
        self.workspace = np.empty(5 * size + LAPACK_ROOM)
        self.g = &self.workspace[LAPACK_ROOM]
        self.x, self.c, self.v, self.step = self.g + size, self.g + 2 * size, self.g + 3 * size, self.g + 4 * size

    cdef bint update(self, Py_ssize_t block, Py_ssize_t coming, double alpha) noexcept nogil:
        """Move a block, or return False. Leaves its earlier gradient in `g`, and fills `step` and `curved`."""
        cdef Py_ssize_t i, j, first = self.R.first(block), size = self.R.width(block)
        for i in range(size):
            j = first + i
            self.g[i] = self.model.gradient(j, j + 1 if i + 1 < size else coming)
            self.v[i] = self.R.beyond(j, -self.g[i], alpha)
        if norm(self.model.w + first, size) == 0 and norm(self.v, size) <= alpha * self.R.radius(block):
            return False
        if self.version[block] != self.model.version:
            self.prepare(block)
        if not (self.rotate_and_solve(block, alpha) if self.kind[block] == EXACT else self.iterate(block, alpha)):
            return False
        for i in range(size):
            self.step[i] = self.x[i] - self.model.w[first + i]
            if self.step[i] != 0:
                self.model.move(first + i, self.x[i], self.model.line(first + i))
        if self.kind[block] == DIAGONAL and (size > self.model.n_outputs or self.model.p != NULL):
            self.curved = 0  # the diagonal is not the Hessian, so measure that
            for i in range(size):
                self.curved += self.step[i] * (self.model.gradient(first + i, first + i) - self.g[i])
        return True

    cdef void prepare(self, Py_ssize_t block) noexcept nogil:
        """Store eigenvalues and eigenvectors; or a diagonal bound and the Hessian; or a factor on the diagonal."""
        cdef Py_ssize_t i, k, first = self.R.first(block)
        cdef int size = self.R.width(block), room = LAPACK_ROOM, info = 0
        cdef double *values = &self.factor[self.offset[block]]
        cdef double *matrix = values + size
        self.version[block] = self.model.version
        if self.kind[block] == DIAGONAL:
            values[0] = self.overlap(first, size)
            return
        self.model.fill_hessian(&self.coordinate[first], size, 0, size, matrix)
        cdef double least = INFINITY, most = 0
        cdef double noise = QUANTISED_EIGENVALUE_NOISE if self.model.columns.quantised else EIGENVALUE_NOISE
        for i in range(size):
            if matrix[i * size + i] > 0:
                least, most = min(least, matrix[i * size + i]), max(most, matrix[i * size + i])
                matrix[i * size + i] *= 1 + level_damping(self.model, self.R)
        if most > UNEQUAL * least:
            self.kind[block] = ITERATED
        if self.kind[block] == EXACT:
            dsyev(b"V", b"L", &size, matrix, &size, values, &self.workspace[0], &room, &info)
            if info == 0:
                for i in range(size):
                    values[i] = max(values[i], 0) + noise * values[size - 1]
                return
            self.kind[block] = ITERATED  # which needs no eigenvectors, but the Hessian that LAPACK overwrote
            self.model.fill_hessian(&self.coordinate[first], size, 0, size, matrix)
        for i in range(size):  # Gershgorin's bound on the Hessian scaled to a unit diagonal
            values[i] = 0
            for k in range(size):
                if matrix[k * size + k] > 0 and matrix[i * size + i] > 0:
                    values[i] += fabs(matrix[i * size + k]) * sqrt(matrix[i * size + i] / matrix[k * size + k])

    cdef double overlap(self, Py_ssize_t first, Py_ssize_t size) noexcept nogil:
        """A factor on the Hessian's diagonal that makes a proximal step descend: over half the top eigenvalue."""
        if size == self.model.n_outputs:
            return 1.0 if self.model.p == NULL else SOFTMAX_BOUND
        cdef double top = 1, c
        for i in range(size):
            c = self.model.curvature(first + i)
            self.c[i] = 1 / sqrt(c) if c > 0 else 0
            self.x[i] = (i * 7919 % 101 - 30) / 101.0  # any fixed, irregular start
        for _ in range(POWER_STEPS):
            top = norm(self.x, size)
            for i in range(size):
                self.v[i] = self.c[i] * self.x[i] / top if top > 0 else 0
            self.model.multiply(&self.coordinate[first], size, self.v, self.x)
            for i in range(size):
                self.x[i] *= self.c[i]
        return max(1.0, norm(self.x, size))

    cdef bint rotate_and_solve(self, Py_ssize_t block, double alpha) noexcept nogil:
        """Set x. In the eigenbasis the Hessian is diagonal and an isotropic penalty is unchanged: one prox is exact."""
        cdef Py_ssize_t i, k, first = self.R.first(block), size = self.R.width(block)
        cdef const double *values = &self.factor[self.offset[block]]
        cdef const double *vectors = values + size
        cdef const double *w = self.model.w + first
        cdef double along, slope
        for k in range(size):
            along = slope = 0
            for i in range(size):
                along += vectors[k * size + i] * w[i]
                slope += vectors[k * size + i] * self.g[i]
            self.step[k], self.v[k] = along, values[k] * along - slope
            self.c[k], self.x[k] = values[k], 0
        if not self.R.descend_group(block, self.v, self.c, self.step, alpha):
            return False
        self.curved = self.bounded = 0
        for k in range(size):
            self.curved += values[k] * (self.v[k] - self.step[k]) * (self.v[k] - self.step[k])
            for i in range(size):
                self.x[i] += vectors[k * size + i] * self.v[k]
        return True

    cdef bint iterate(self, Py_ssize_t block, double alpha) noexcept nogil:
        """Set x by proximal gradient steps under a diagonal bound on the Hessian."""
        cdef Py_ssize_t i, k, first = self.R.first(block), size = self.R.width(block)
        cdef const double *values = &self.factor[self.offset[block]]
        cdef const double *matrix = values + size
        cdef const double *w = self.model.w + first
        cdef bint diagonal = self.kind[block] == DIAGONAL
        cdef double change, first_change = 0
        for i in range(size):
            self.x[i], self.step[i] = w[i], 0  # step holds the Hessian times x - w
        for _ in range(1 if diagonal else INNER_STEPS):
            for i in range(size):
                self.c[i] = values[0] * self.model.curvature(first + i) if diagonal else values[i]
                self.v[i] = self.c[i] * self.x[i] - self.g[i] - self.step[i]
            if not self.R.descend_group(block, self.v, self.c, self.x, alpha):
                return False
            change = self.curved = 0
            for i in range(size):
                change += self.c[i] * (self.v[i] - self.x[i]) * (self.v[i] - self.x[i])
                self.x[i] = self.v[i]
            for i in range(size):
                self.step[i] = self.model.curvature(first + i) * (self.x[i] - w[i]) if diagonal else 0
                for k in range(0 if diagonal else size):
                    self.step[i] += matrix[i * size + k] * (self.x[k] - w[k])
                self.curved += self.step[i] * (self.x[i] - w[i])
            self.bounded = change if diagonal else 0
            first_change = max(first_change, change)
            if change <= INNER_PRECISION * first_change:
                break
        return True
