"""The duality gap of `_solver/certificate.py`, for an elastic net in compiled code.

The dual point is the derivative of the loss, after a Newton step that makes it orthogonal to the *loose* coordinates:
the intercepts, and others that neither a penalty nor a bound holds. X is not read again after that step. By the
Cauchy-Schwarz inequality, it moves a gradient by at most the `spread` of its column times the `disturbance` of the
rows, and the gap takes the worse end of that range. The loss adds the bound that `CompiledLoss` describes.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt

from ..arithmetic cimport dot
from .elastic_net cimport fenchel_gap, is_at_wall, is_free
from .factor cimport BLOCK, KeptFactor
from .smooth cimport SmoothPart


cdef class Gap:
    """Over the working coordinates. The others add nothing if their range stays within their thresholds."""

    def __init__(self, SmoothPart part, Py_ssize_t n_free):
        self.part = part
        self.factor = KeptFactor(n_free, 1)
        self.loose = np.empty(n_free + 1, np.intp)

    cdef inline bint is_loose(self, Py_ssize_t j) noexcept nogil:
        return is_free(self.net, j) and not is_at_wall(self.net, j, self.part.w[j])

    cdef double estimate(self, double enough) noexcept nogil:
        """Return the gap if the loose coordinates had no gradient, and the loss were least squares."""
        self.decrement = 0
        self.disturbance = 0
        self.curvature = 2 * max(self.part.loss, 0.0)
        return self.bound(enough)

    cdef int find_dual_point(self) except -1 nogil:
        self.curvature = self.part.scaling_curvature()
        self.n_loose = 0
        for a in range(self.part.n_working):
            if self.is_loose(self.part.working[a]):
                self.loose[self.n_loose] = self.part.working[a]
                self.n_loose += 1
        self.decrement = 0
        self.disturbance = 0
        if not self.n_loose:
            return 0

        self.disturbance = INFINITY
        self.factor.size = 0
        self.factor.reserve(self.n_loose)
        cdef int count
        while self.factor.size < self.n_loose:
            count = min(<Py_ssize_t>BLOCK, self.n_loose - self.factor.size)
            self.part.hessian(&self.loose[0], self.factor.size, count, False, self.factor.block, self.factor.stride)
            if not self.factor.append(count):
                return 0
            for b in range(count):
                if self.factor.was_dependent[b]:
                    return 0
        cdef double *step = self.factor.rider(0)
        for a in range(self.n_loose):
            step[a] = -self.part.gradient[self.loose[a]]
        self.factor.forward(step)
        self.decrement = dot(step, step, self.n_loose)
        self.factor.backward(step)
        self.disturbance = self.part.disturbance(&self.loose[0], step, self.n_loose, self.decrement)
        return 0

    cdef double bound(self, double enough) noexcept nogil:
        """Try two factors on the dual point, unless the first gives a gap that is small `enough`.

        One makes it feasible, and the other would do so with no L2 terms and no bounds.
        """
        if not self.disturbance < INFINITY:
            return INFINITY
        cdef double g, size, limit, needed = 1, cautious = 1
        cdef Py_ssize_t j
        for a in range(self.part.n_working):
            j = self.part.working[a]
            g = self.part.gradient[j]
            size = fabs(g) + self.disturbance * self.part.spread[j]
            limit = self.net.alpha * self.net.l1[j]
            if not (limit > 0 and size * needed > limit):
                continue
            if self.part.w[j] == (self.net.upper[j] if g < 0 else self.net.lower[j]):
                continue
            cautious = min(cautious, limit / size)
            if self.net.l2[j] == 0 and fabs(self.net.upper[j] if g < 0 else self.net.lower[j]) == INFINITY:
                needed = limit / size
        cdef double gap = self.at_scale(needed)
        return gap if gap <= enough or cautious == needed else min(gap, self.at_scale(cautious))

    cdef double at_scale(self, double scale) noexcept nogil:
        cdef double g, margin, share, total = 0
        cdef Py_ssize_t j
        for a in range(self.part.n_working):
            j = self.part.working[a]
            if self.is_loose(j):
                continue
            g = scale * self.part.gradient[j]
            margin = scale * self.disturbance * self.part.spread[j]
            share = fenchel_gap(self.net, j, self.part.w[j], g + margin)
            if margin:
                share = max(share, fenchel_gap(self.net, j, self.part.w[j], g - margin))
            total += share
        cdef double by_convexity = self.decrement + (1 - scale) * max(self.part.loss, 0.0)
        cdef double root = sqrt(self.decrement) + ((1 - scale) * sqrt(self.curvature) if scale < 1 else 0)
        total += root * root if root * root < by_convexity else by_convexity
        return max(total, 0.0) if total == total else INFINITY
