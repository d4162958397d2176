"""L-BFGS on top of a kept factor, which makes up for the change in the Hessian since that was built.

A pair is a step, and the change in the gradient along it. Both are whitened, and are riders of the factor. So they
outlive changes of the support, and go from one point of a path to the next.
"""

from libc.string cimport memcpy, memset

from ..arithmetic cimport add_multiple, dot
from .factor cimport KeptFactor

cdef double LEAST_COSINE = 0.03  # between a step and its change. A pair at a wider angle is taken to be rounding


cdef class Secants:
    def __init__(self, KeptFactor factor, Py_ssize_t room):
        """It adds two riders to a new factor, for each pair that there is `room` for."""
        self.factor = factor
        self.room = room
        self.first_rider = factor.n_riders
        factor.n_riders += 2 * room

    cdef void learn(self, const double *step, const double *before, const double *after, Py_ssize_t n) noexcept nogil:
        """Take in a step of the first n members, and their descents `before` and `after` it."""
        self.newest = (self.newest + 1) % self.room
        cdef double *s = self.step(0)
        cdef double *y = self.change(0)
        memcpy(s, step, n * sizeof(double))
        for i in range(n):
            y[i] = before[i] - after[i]
        memset(s + n, 0, (self.factor.size - n) * sizeof(double))
        memset(y + n, 0, (self.factor.size - n) * sizeof(double))
        cdef double curvature = dot(s, y, n)
        if curvature > 0 and curvature * curvature > LEAST_COSINE * LEAST_COSINE * dot(s, s, n) * dot(y, y, n):
            self.count = min(self.count + 1, self.room)
        else:
            self.newest = (self.newest + self.room - 1) % self.room
            self.count = min(self.count, self.room - 1)

    cdef void apply(self, double *x) noexcept nogil:
        """Turn a whitened descent into a whitened step, by the two loops of Nocedal (1980)."""
        cdef Py_ssize_t age, n = self.factor.size
        cdef double[MOST_PAIRS] curvatures, weights
        for age in range(self.count):
            curvatures[age] = dot(self.step(age), self.change(age), n)
            if not curvatures[age] > 0:  # its members have left
                self.count = age
                break
            weights[age] = dot(self.step(age), x, n) / curvatures[age]
            add_multiple(-weights[age], self.change(age), x, n)
        if not self.count:
            return
        cdef double scale = 0  # of the whole Hessian, which shrinks along a path as the classes separate
        for age in range(self.count):
            scale += curvatures[age] / dot(self.change(age), self.change(age), n) / self.count
        for i in range(n):
            x[i] *= scale
        for age in range(self.count - 1, -1, -1):
            add_multiple(weights[age] - dot(self.change(age), x, n) / curvatures[age], self.step(age), x, n)
