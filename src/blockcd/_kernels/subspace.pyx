"""Acceleration of sweeps: minimise over the span of their last few steps.

The model's state is linear in its coefficients, so the steps and their effect on the state give the Hessian and
the slopes in that span without reading X. Unlike Anderson extrapolation this needs no fixed order of updates. It
halves the number of permuted sweeps on all but the best-conditioned problems.
"""

import numpy as np

from libc.math cimport fabs
from libc.string cimport memcpy

from .._regulariser.base cimport Piece
from .costs cimport ROUNDING, SUBSPACE_COORDINATE, SUBSPACE_ENTRY

cdef double LONGEST = 30  # times a step: more would mostly amplify its rounding error
cdef double DEPENDENT_STEP = 1e-6  # a step whose pivot is this share of its diagonal lies in the span of the others


cdef class Subspace:
    def __init__(self, Model model, Face face):
        self.model, self.R, self.face = model, face.regulariser, face
        self.size = self.R.size + (model.columns.length + 1) * model.n_outputs
        if model.n_outputs > 1:
            self.size += model.columns.length
        self.cost = SUBSPACE_ENTRY * self.size + SUBSPACE_COORDINATE * self.R.size
        self.vectors = np.zeros((DEPTH + 4, self.size))
        for a in range(DEPTH):
            self.steps[a] = &self.vectors[a, 0]
        self.base, self.now = &self.vectors[DEPTH, 0], &self.vectors[DEPTH + 1, 0]
        self.metric, self.seen = &self.vectors[DEPTH + 2, 0], &self.vectors[DEPTH + 3, 0]
        self.forget()

    cdef void forget(self) noexcept nogil:
        self.count = -1

    cdef double advance(self, double change, double alpha) noexcept nogil:
        """Take in a sweep that changed the model's value by `change`, and step. Returns the objective's fall."""
        cdef double *newest = self.steps[DEPTH - 1]
        cdef double amounts[DEPTH]
        cdef double smooth = 0, penalty, fall = 0
        if self.count < 0:
            self.count = 0
            self.transfer(self.base, True)
            return 0
        for a in range(DEPTH - 1, 0, -1):
            self.steps[a], self.changes[a] = self.steps[a - 1], self.changes[a - 1]
        self.steps[0], self.changes[0], self.count = newest, change, min(self.count + 1, DEPTH)
        self.transfer(self.now, True)
        for i in range(self.size):
            newest[i] = self.now[i] - self.base[i]
        self.base, self.now = self.now, self.base
        if self.count == 1:  # a line search alone gains too little
            return 0

        self.expand_model()
        self.face.locate(self.base, alpha)
        if not self.newton_step(amounts):
            return 0
        memcpy(self.now, self.base, self.size * sizeof(double))
        for a in range(self.count):
            smooth += amounts[a] * self.slopes[a]
            for b in range(self.count):
                smooth += 0.5 * amounts[a] * self.hessian[a][b] * amounts[b]
            for i in range(self.size):
                self.now[i] += amounts[a] * self.steps[a][i]
        self.transfer(self.now, False)
        smooth += self.project()
        penalty = self.R.total(self.base, alpha)
        fall = penalty - self.R.total(self.model.w, alpha) - smooth
        if not fall >= -ROUNDING * penalty:
            self.transfer(self.base, False)
            return 0
        self.model.value += smooth
        self.changes[0] += smooth
        self.transfer(self.now, True)
        for i in range(self.size):
            newest[i] += self.now[i] - self.base[i]
        self.base, self.now = self.now, self.base
        return max(fall - ROUNDING * penalty, 0)

    cdef void transfer(self, double *vector, bint store) noexcept nogil:
        """Copy the model's coefficients and state to a vector, or back."""
        cdef Py_ssize_t i, k = self.R.size, n = self.model.columns.length, rows = n * self.model.n_outputs
        cdef float *single = <float *>self.model.state.residual
        copy(vector, self.model.w, k, store)
        if not self.model.columns.quantised:
            copy(vector + k, <double *>self.model.state.residual, rows, store)
        elif store:
            for i in range(rows):
                vector[k + i] = single[i]
        else:
            for i in range(rows):
                single[i] = <float>vector[k + i]
        copy(vector + k + rows, self.model.state.shift, self.model.n_outputs, store)
        if self.model.p != NULL:
            copy(vector + k + rows + self.model.n_outputs, self.model.state.shared, n, store)

    cdef void measure(self) noexcept nogil:
        """Find the weights under which the product of two changes in the state is that of the Hessian."""
        cdef Py_ssize_t i, output, n = self.model.columns.length, n_outputs = self.model.n_outputs
        cdef double *metric = self.metric + self.R.size
        cdef double *shared = metric + (n + 1) * n_outputs
        cdef const char *row
        cdef double h = 1
        self.version = self.model.version
        for output in range(n_outputs):
            row = self.model.h + output * self.model.h_stride if self.model.h != NULL else NULL
            for i in range(n):
                if row != NULL:
                    h = (<const float *>row)[i] if self.model.columns.quantised else (<const double *>row)[i]
                metric[output * n + i] = 1 / (h * self.model.unit) if h > 1e-200 else 0
                if self.model.p != NULL:
                    shared[i] = (shared[i] if output else 0) - h
            metric[n * n_outputs + output] = -self.model.total[output]

    cdef void expand_model(self) noexcept nogil:
        """The model's Hessian and slopes along the steps."""
        cdef Py_ssize_t a, b, i, j, k = self.R.size, n = self.model.columns.length
        cdef double sums[DEPTH][DEPTH]
        cdef double weighted
        for a in range(DEPTH):
            for b in range(DEPTH):
                sums[a][b] = 0
        if self.model.is_gram:
            for j in range(k):
                i = k + self.model.at[j].output * n + self.model.at[j].slot
                for a in range(DEPTH):
                    for b in range(a + 1):
                        sums[a][b] += self.steps[a][j] * self.steps[b][i]
        else:
            if self.version != self.model.version:
                self.measure()
            for i in range(k, self.size):
                for a in range(DEPTH):
                    weighted = self.metric[i] * self.steps[a][i]
                    for b in range(a + 1):
                        sums[a][b] += weighted * self.steps[b][i]
        for a in range(self.count):
            # The slope where a step ended follows from its change in value, and each later step adds to it.
            self.slopes[a] = self.changes[a] - 0.5 * sums[a][a]
            for b in range(a + 1):
                self.hessian[a][b] = self.hessian[b][a] = sums[a][b]
                self.slopes[a] += sums[a][b]

    cdef bint newton_step(self, double *amounts) noexcept nogil:
        """Add the penalty on its present face, and solve by elimination. Dependent steps are left out."""
        cdef double H[DEPTH][DEPTH]
        cdef double radial[DEPTH]
        cdef double diagonal[DEPTH]
        cdef Py_ssize_t a, b, c, j, block, count = self.count
        cdef double length, slope
        cdef Piece *p
        for a in range(count):
            amounts[a] = -self.slopes[a]
            for b in range(count):
                H[a][b] = self.hessian[a][b]
        for block in range(self.R.n_blocks):
            for a in range(count):
                radial[a] = 0
            for j in range(self.R.first(block), self.R.first(block + 1)):
                if self.steps[0][j] == 0 and self.steps[1][j] == 0 and self.steps[DEPTH - 1][j] == 0:
                    continue
                # A held coordinate will be put back, so the model's slope in it must not count.
                p, slope = self.face.at + j, self.face.slope(j, self.base[j]) if self.face.is_free(j) else -self.seen[j]
                for a in range(count):
                    amounts[a] -= slope * self.steps[a][j]
                    radial[a] += p.radial * self.steps[a][j]
                    for b in range(a + 1 if p.curvature != 0 else 0):
                        H[a][b] += p.curvature * self.steps[a][j] * self.steps[b][j]
            for a in range(count if self.R.radius(block) > 0 else 0):
                for b in range(a + 1):
                    H[a][b] -= radial[a] * radial[b]

        for a in range(count):
            diagonal[a] = H[a][a]
        for a in range(count):
            if not H[a][a] > DEPENDENT_STEP * fabs(diagonal[a]):
                count = a
                break
            for b in range(a + 1, count):
                amounts[b] -= H[b][a] / H[a][a] * amounts[a]
                for c in range(a + 1, b + 1):
                    H[b][c] -= H[b][a] / H[a][a] * H[c][a]
        length = LONGEST
        for a in range(self.count - 1, -1, -1):
            for b in range(a + 1, count):
                amounts[a] -= H[b][a] * amounts[b]
            amounts[a] = amounts[a] / H[a][a] if a < count else 0
            length = max(length, fabs(amounts[a]))
        for a in range(count):
            amounts[a] *= LONGEST / length
        return count > 0

    cdef double project(self) noexcept nogil:
        """Put back the coordinates that left their face; return the change in the model's value."""
        cdef double change = 0, step
        self.face.project(self.now)
        for j in range(self.R.size):
            step = self.now[j] - self.model.w[j]
            if step != 0:
                change += step * (self.model.gradient(j, j) + 0.5 * step * self.model.curvature(j))
                self.model.move(j, self.now[j], self.model.line(j))
        return change


cdef inline void copy(double *vector, double *state, Py_ssize_t count, bint store) noexcept nogil:
    memcpy(vector if store else state, state if store else vector, count * sizeof(double))
