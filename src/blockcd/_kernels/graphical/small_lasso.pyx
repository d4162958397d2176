"""A lasso on a small Gram matrix, which is filled in and solved many times over with no call to Python.

A few sweeps of coordinate descent usually do. Where they are slow, the path driver's active-set steps take over.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, pow
from libc.string cimport memset

from ..._regulariser.prox cimport shrink
from ..._util.buffers cimport entries, indices
from ..arithmetic cimport add_multiple
from ..costs cimport DENSE_ENTRY, GRAM_READ, SHARED_ENTRY
from ..order cimport PERMUTED, arrange
from ..path.elastic_net cimport Net
from ..path.face cimport ActiveFace
from ..path.smooth cimport SmoothPart

cdef enum:
    LEAST_SWEEPS = 12  # an active-set step costs about so many sweeps,
    COORDINATES_PER_SWEEP = 4  # and one more for so many coordinates
    MOST_STEPS = 50

cdef double FORCING = 0.1  # sweeps end at this share of the first one's gain: the matrix will change again anyway
cdef double FAST = 0.5  # a sweep that gains at most this share of what the last did needs no forecast
cdef double NOISE = 1e-12  # a violation of this share of the threshold is rounding


cdef class SmallLasso(SmoothPart):
    """Minimise w' gram w / 2 - target' w + sum(l1 |w|), over `n_working` coordinates. `work` is in nanoseconds."""

    def __init__(self, Py_ssize_t most):
        super().__init__(np.ones(most), 1)
        vectors = np.zeros((5, self.size))  # the target, l1, l2 and the bounds
        vectors[3] = -INFINITY
        vectors[4] = INFINITY
        visits = np.empty(self.size, np.intp)
        self.arrays += [vectors, visits]
        self.visits = indices(visits)
        self.target = entries(vectors)
        self.l1 = self.target + self.size
        self.net = Net(1, self.l1, self.l1 + self.size, self.l1 + 2 * self.size, self.l1 + 3 * self.size)
        for a in range(self.size):
            self.working[a] = a
        self.face = ActiveFace(self, most, True)
        self.face.net = &self.net

    cdef int resize(self, Py_ssize_t count) except -1 nogil:
        """Take so many coordinates. The caller then fills in `gram`, whose rows are of that length."""
        self.n_working = count
        if count > self.room:
            self.room = min(2 * count, self.n_features)
            with gil:
                self.storage = np.empty((self.room, self.room))
                self.gram = entries(self.storage)
        return 0

    cdef void evaluate(self) noexcept nogil:
        cdef Py_ssize_t m = self.n_working
        for a in range(m):
            self.gradient[a] = -self.target[a]
        for a in range(m):
            if self.w[a] != 0:
                add_multiple(self.w[a], self.gram + a * m, self.gradient, m)

    cdef bint descend(self, double slack, double noise) noexcept nogil:
        """Sweep until little is gained, and no gradient is off by more than the share `slack` of its threshold.

        Return False as soon as the sweeps seem to need longer than an active-set step. A gain of `noise` is rounding.
        """
        cdef double before, gain = self.sweep(slack), enough = FORCING * gain
        for left in range(LEAST_SWEEPS + self.n_working // COORDINATES_PER_SWEEP, 0, -1):
            if gain <= noise or (gain <= enough and self.is_settled):
                return True
            before = gain
            gain = self.sweep(slack)
            if gain > max(enough, noise, FAST * before) and gain * pow(gain / before, <double>left) > enough:
                break
        return False

    cdef double sweep(self, double slack) noexcept nogil:
        """Minimise over each coordinate once, and return a lower bound on twice the gain.

        Neighbours correlate strongly with each other, and a cyclic order would then be slow.
        """
        cdef Py_ssize_t m = self.n_working
        cdef double curvature, to, step, gain = 0
        cdef bint is_settled = True
        arrange(PERMUTED, &self.random, self.working, m, self.visits)
        for i in range(m):
            a = self.visits[i]
            curvature = self.gram[a * m + a]
            to = shrink(curvature * self.w[a] - self.gradient[a], self.l1[a]) * (1 / curvature)
            step = to - self.w[a]
            if step != 0:
                self.w[a] = to
                add_multiple(step, self.gram + a * m, self.gradient, m)
                gain += curvature * step * step
                is_settled &= curvature * fabs(step) <= slack * self.l1[a]
        self.is_settled = is_settled
        self.work += m * (GRAM_READ + DENSE_ENTRY * m)
        return gain

    cdef int solve_exactly(self) except -1 nogil:
        cdef double m = self.n_working
        self.face.clear()
        memset(self.face.is_shadowed, False, self.n_working)
        for _ in range(MOST_STEPS):
            self.face.n_stepped = 0
            if not self.face.step(NULL):
                break
            self.evaluate()
            self.work += m * m * (GRAM_READ + SHARED_ENTRY * m)
            if self.is_solved():
                break
        return 0

    cdef bint is_solved(self) noexcept nogil:
        """A step ends at the optimum of its face, so only a coordinate at zero can be wrong."""
        for a in range(self.n_working):
            if self.w[a] == 0 and not self.face.is_shadowed[a] and fabs(self.gradient[a]) > (1 + NOISE) * self.l1[a]:
                return False
        return True

    cdef void hessian(
        self, const Py_ssize_t *coords, Py_ssize_t first, Py_ssize_t count, bint frozen, double *out, Py_ssize_t stride
    ) noexcept nogil:
        cdef const double *line
        for b in range(count):
            line = self.gram + coords[first + b] * self.n_working
            for a in range(first + b + 1):
                out[b * stride + a] = line[coords[a]]
