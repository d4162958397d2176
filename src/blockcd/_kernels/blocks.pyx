"""Updates of blocks under a group penalty."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from scipy.linalg.cython_lapack cimport dsyev

from .prox cimport norm, shrink, solve_group

cdef enum:
    SEPARABLE  # no group term: the sweep takes the coordinates one by one
    EXACT  # a pure group term: one secular equation in the eigenbasis of the block's Hessian
    ITERATED  # L1 terms, bounds or very unequal columns: proximal steps on the block's Hessian
    DIAGONAL  # one column for several outputs, or too wide for a Hessian: one proximal step
    WIDEST_HESSIAN = 200
    INNER_STEPS = 30


cdef class Blocks:
    """Keeps what each block needs of the model's Hessian, computed when the block first moves."""

    def __init__(self, Model model, Terms terms):
        self.model, self.terms = model, terms
        self.kinds, self.offsets = np.empty(terms.n_blocks, np.int8), np.zeros(terms.n_blocks + 1, np.intp)
        cdef signed char[::1] kind = self.kinds
        cdef Py_ssize_t[::1] offset = self.offsets
        cdef Py_ssize_t b, j, first, size
        for b in range(terms.n_blocks):
            first, size = terms.starts[b], terms.starts[b + 1] - terms.starts[b]
            kind[b] = EXACT
            for j in range(first, first + size):
                if terms.l1[j] > 0 or terms.l2[j] != terms.l2[first] or terms.lower[j] == 0 or terms.upper[j] == 0:
                    kind[b] = ITERATED
            if size == model.n_outputs or size > WIDEST_HESSIAN:
                kind[b] = DIAGONAL
            if terms.gamma[b] == 0:
                kind[b] = SEPARABLE
            offset[b + 1] = offset[b] + (size * (size + 1) if kind[b] in (EXACT, ITERATED) else 1)
        self.factors, self.versions = np.empty(offset[terms.n_blocks]), np.zeros(terms.n_blocks, "l")
        self.kind, self.offset, self.factor, self.version = kind, offset, self.factors, self.versions
        self.coordinate = np.arange(terms.size, dtype=np.intp)

        size = terms.widest
        self.workspace = np.empty(6 * size + 40 * WIDEST_HESSIAN)
        self.g = &self.workspace[40 * WIDEST_HESSIAN]
        self.x, self.c, self.v, self.step = self.g + size, self.g + 2 * size, self.g + 3 * size, self.g + 4 * size
        self.before = self.g + 5 * size

    def inherit(self, Blocks old, const Py_ssize_t[::1] mine, const Py_ssize_t[::1] theirs, bint same):
        """Take over the factors of shared blocks from another working set, whose Hessian may be the `same`."""
        cdef Py_ssize_t i, a, b
        for i in range(mine.shape[0]):
            a, b = mine[i], theirs[i]
            if old.version[b] != 0:
                self.factor[self.offset[a]:self.offset[a + 1]] = old.factor[old.offset[b]:old.offset[b + 1]]
                self.kind[a] = old.kind[b]
                self.version[a] = self.model.version if same and old.version[b] == old.model.version else -1

    cdef bint update(self, Py_ssize_t block, Py_ssize_t coming, double alpha) noexcept nogil:
        """Move a block, or return False. Leaves its earlier gradient in `g`, and fills `step` and `curved`."""
        cdef Py_ssize_t i, j, first = self.terms.starts[block], size = self.terms.starts[block + 1] - first
        for i in range(size):
            j = first + i
            self.g[i] = self.model.gradient(j, j + 1 if i + 1 < size else coming)
            self.v[i] = self.terms.allowed(j, shrink(-self.g[i], alpha * self.terms.l1[j]))
        if norm(self.model.w + first, size) == 0 and norm(self.v, size) <= alpha * self.terms.gamma[block]:
            return False
        # The Hessian of an earlier Newton model serves for as long as it predicts the curvature of the steps.
        cdef bint stale = self.version[block] not in (0, self.model.version) and self.kind[block] != DIAGONAL
        if not stale and self.version[block] != self.model.version:
            self.prepare(block)
        if not self.move(block, alpha):
            return False
        cdef double predicted = self.curved
        if stale or (self.kind[block] == DIAGONAL and (size > self.model.n_outputs or self.model.p != NULL)):
            self.curved = 0
            for i in range(size):
                self.curved += self.step[i] * (self.model.gradient(first + i, first + i) - self.g[i])
        if not stale or 0.7 * predicted <= self.curved <= 1.4 * predicted:
            return True
        for i in range(size):
            self.model.move(first + i, self.before[i])
        self.prepare(block)
        return self.move(block, alpha)

    cdef bint move(self, Py_ssize_t block, double alpha) noexcept nogil:
        cdef Py_ssize_t i, first = self.terms.starts[block], size = self.terms.starts[block + 1] - first
        if not (self.rotate_and_solve(block, alpha) if self.kind[block] == EXACT else self.iterate(block, alpha)):
            return False
        for i in range(size):
            self.before[i] = self.model.w[first + i]
            self.step[i] = self.x[i] - self.before[i]
            if self.step[i] != 0:
                self.model.move(first + i, self.x[i])
        return True

    cdef void prepare(self, Py_ssize_t block) noexcept nogil:
        """Store eigenvalues and eigenvectors; or a diagonal bound and the Hessian; or a factor on the diagonal."""
        cdef Py_ssize_t i, k, first = self.terms.starts[block]
        cdef int size = self.terms.starts[block + 1] - first, room = 40 * WIDEST_HESSIAN, info = 0
        cdef double *values = &self.factor[self.offset[block]]
        cdef double *matrix = values + size
        self.version[block] = self.model.version
        if self.kind[block] == DIAGONAL:
            values[0] = self.overlap(first, size)
            return
        self.model.fill_hessian(&self.coordinate[first], size, 0, size, matrix)
        cdef double least = INFINITY, most = 0
        for i in range(size):
            if matrix[i * size + i] > 0:
                least, most = min(least, matrix[i * size + i]), max(most, matrix[i * size + i])
        if most > 1e12 * least:  # the eigenvectors would be too coarse for the short columns
            self.kind[block] = ITERATED
        if self.kind[block] == EXACT:
            dsyev(b"V", b"L", &size, matrix, &size, values, &self.workspace[0], &room, &info)
            for i in range(size):
                values[i] = max(values[i], 0) + (1e-6 if self.model.columns.rounded else 1e-14) * values[size - 1]
            return
        for i in range(size):  # Gershgorin's bound on the Hessian scaled to a unit diagonal
            values[i] = 0
            for k in range(size):
                if matrix[k * size + k] > 0 and matrix[i * size + i] > 0:
                    values[i] += fabs(matrix[i * size + k]) * sqrt(matrix[i * size + i] / matrix[k * size + k])

    cdef double overlap(self, Py_ssize_t first, Py_ssize_t size) noexcept nogil:
        """A factor on the Hessian's diagonal that makes a proximal step descend: over half the top eigenvalue."""
        if size == self.model.n_outputs:
            return 1.0 if self.model.p == NULL else 1.2  # the softmax's Hessian is below twice its diagonal
        cdef Py_ssize_t i
        cdef double top = 1, c
        for i in range(size):
            c = self.model.curvature(first + i)
            self.c[i] = 1 / sqrt(c) if c > 0 else 0
            self.x[i] = (i * 7919 % 101 - 30) / 101.0
        for _ in range(12):
            top = norm(self.x, size)
            for i in range(size):
                self.v[i] = self.c[i] * self.x[i] / top if top > 0 else 0
            self.model.multiply(&self.coordinate[first], size, self.v, self.x)
            for i in range(size):
                self.x[i] *= self.c[i]
        return max(1.0, norm(self.x, size))

    cdef bint rotate_and_solve(self, Py_ssize_t block, double alpha) noexcept nogil:
        cdef Py_ssize_t i, k, first = self.terms.starts[block], size = self.terms.starts[block + 1] - first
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
            self.c[k] = values[k] + alpha * self.terms.l2[first]
            self.x[k] = 0
        if solve_group(self.v, self.c, alpha * self.terms.gamma[block], size) == INFINITY:
            return False
        self.curved = self.braked = 0
        for k in range(size):
            self.curved += values[k] * (self.v[k] - self.step[k]) * (self.v[k] - self.step[k])
            for i in range(size):
                self.x[i] += vectors[k * size + i] * self.v[k]
        return True

    cdef bint iterate(self, Py_ssize_t block, double alpha) noexcept nogil:
        cdef Py_ssize_t i, k, first = self.terms.starts[block], size = self.terms.starts[block + 1] - first
        cdef const double *values = &self.factor[self.offset[block]]
        cdef const double *matrix = values + size
        cdef const double *w = self.model.w + first
        cdef bint diagonal = self.kind[block] == DIAGONAL
        cdef double bound, change, first_change = 0
        for i in range(size):
            self.x[i], self.step[i] = w[i], 0  # step holds the Hessian times x - w
        for _ in range(1 if diagonal else INNER_STEPS):
            for i in range(size):
                bound = values[0] * self.model.curvature(first + i) if diagonal else values[i]
                self.c[i] = bound + alpha * self.terms.l2[first + i]
                self.v[i] = self.terms.allowed(
                    first + i, shrink(bound * self.x[i] - self.g[i] - self.step[i], alpha * self.terms.l1[first + i])
                )
            if solve_group(self.v, self.c, alpha * self.terms.gamma[block], size) == INFINITY:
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
            self.braked = change if diagonal else 0
            first_change = max(first_change, change)
            if change <= 1e-4 * first_change:
                break
        return True
