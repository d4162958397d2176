"""MCP (Zhang, 2010) and SCAD (Fan and Li, 2001): the L1 and group terms of `SparseGroup`, made concave.

In a size t and a strength k, the slope is k up to t = knee k, falls evenly to zero at t = gamma k, and stays there. The
knee is 0 for MCP and 1 for SCAD.
"""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs, sqrt

from .._util.buffers cimport entries
from .base cimport Piece, Regulariser
from .prox cimport clip, norm, shrink, shrink_group

from .sparse_group import SparseGroup

cdef int MAJORISATIONS = 20  # in the update of a group, at most
cdef double SETTLED = 1e-6  # the change in its length, as a share of the first, at which they end


cdef class Concave(Regulariser):
    cdef double gamma, knee, bend
    cdef double[:, ::1] room

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.convex, self.piecewise_quadratic = False, True
        self.gamma, self.knee, self.room = self.penalty.gamma, self.penalty._knee, np.empty((2, self.widest))
        self.bend = 1 / (self.gamma - self.knee)

    cdef inline double term(self, double t, double k) noexcept nogil:
        t = min(t, self.gamma * k)
        cdef double beyond = max(t - self.knee * k, 0)
        return k * t - 0.5 * self.bend * beyond * beyond

    cdef inline double slope(self, double t, double k) noexcept nogil:
        return clip(self.bend * (self.gamma * k - t), 0, k)

    cdef inline Piece part(self, double t, double k) noexcept nogil:
        if t >= self.gamma * k:
            return Piece(0, 0, self.gamma * k, INFINITY, 0)
        if t >= self.knee * k:
            return Piece(self.bend * self.gamma * k, -self.bend, self.knee * k, self.gamma * k, 0)
        return Piece(k, 0, 0, self.knee * k, 0)

    def value(self, w, double alpha):
        return self.total(entries(w), alpha)

    cdef double total(self, const double *w, double alpha) noexcept nogil:
        cdef double value = 0
        for j in range(self.size):
            value += self.term(fabs(w[j]), alpha * self.threshold[j]) + 0.5 * alpha * self.convexity[j] * w[j] * w[j]
        for b in range(self.n_blocks if self.grouped else 0):
            value += self.term(norm(w + self.first(b), self.width(b)), alpha * self.radii[b])
        return value

    cdef double solve_one(self, Py_ssize_t j, double v, double c, double alpha) noexcept nogil:
        """Where c is below the bend there may be two local minima, one reached from zero and one from far away."""
        cdef double k = alpha * self.threshold[j], half = 0.5 * (c + alpha * self.convexity[j])
        cdef double near = self.descend_one(j, v, c, 0, alpha)
        if 2 * half > self.bend:
            return near
        cdef double far = clip(v / (2 * half), self.low[j], self.high[j]) if v != 0 else near
        cdef double rise = (far - near) * (half * (far + near) - v) + self.term(fabs(far), k) - self.term(fabs(near), k)
        return near if rise >= 0 else far

    cdef double descend_one(self, Py_ssize_t j, double v, double c, double w, double alpha) noexcept nogil:
        cdef double k = alpha * self.threshold[j], size = fabs(v), t
        c += alpha * self.convexity[j]
        cdef bint near = size <= k + c * self.knee * k, far = size >= c * self.gamma * k and size > 0
        cdef double between = (size - self.bend * self.gamma * k) / (c - self.bend)
        if far and not (near and (w * copysign(1, v) <= between or c == self.bend)):
            t = size / c
        else:
            t = between if not near else (size - k) / c if size > k else 0
        return clip(copysign(t, v), self.low[j], self.high[j]) + 0.0

    cdef bint descend_group(self, Py_ssize_t block, double *v, double *c, const double *w, double alpha) noexcept nogil:
        """A concave term lies below its tangent, so each prox under the tangents at the last point descends."""
        cdef Py_ssize_t j, first = self.first(block), size = self.width(block)
        cdef double *given = &self.room[0, 0]
        cdef double length = norm(w, size), before, t, change = 0
        for i in range(size):
            given[i], v[i], c[i] = v[i], w[i], c[i] + alpha * self.convexity[first + i]
        for _ in range(MAJORISATIONS):
            for i in range(size):
                j = first + i
                t = shrink(given[i], self.slope(fabs(v[i]), alpha * self.threshold[j]))
                v[i] = t if (self.high[j] > 0 if t > 0 else self.low[j] < 0) and c[i] > 0 else 0
            if not shrink_group(v, c, size, max(self.slope(length, alpha * self.radii[block]), 1e-300)):
                return False
            before, length = length, norm(v, size)
            change = max(change, fabs(length - before))
            if fabs(length - before) <= SETTLED * change:
                break
        return True

    cdef Piece piece(self, Py_ssize_t j, double t, double side, double alpha) noexcept nogil:
        cdef double k = alpha * self.threshold[j], l2 = alpha * self.convexity[j]
        cdef Piece p = self.part(fabs(t), k)
        if k == 0:
            return Piece(0, l2, self.low[j], self.high[j], 0)
        if (t if t != 0 else side) < 0:
            p = Piece(-p.linear, p.curvature, -p.upper, -p.lower, 0)
        return Piece(p.linear, p.curvature + l2, max(p.lower, self.low[j]), min(p.upper, self.high[j]), 0)

    cdef Piece radial_piece(self, Py_ssize_t block, double length, double alpha) noexcept nogil:
        return self.part(length, alpha * self.radii[block])

    def fenchel_gaps(self, coef, gradient, double alpha, double largest):
        """Only at an alpha of 0, which leaves the bounds."""
        arrays = self.l1, self.l2, self.lower, self.upper, self.group, self.starts
        return SparseGroup(*arrays).fenchel_gaps(coef, gradient, 0, largest)

    def grows_linearly(self, direction, alpha):
        return (alpha * self.l2 == 0) & np.isinf(np.where(direction > 0, self.upper, self.lower))

    def levelled(self, w, double alpha):
        """Each concave term is at its highest once its argument has passed gamma times its strength."""
        level = (np.abs(w) >= self.gamma * alpha * self.l1) & (self.l2 == 0)
        if self.grouped:
            lengths = np.sqrt(np.add.reduceat(w * w, self.starts[:self.n_blocks]))
            level &= np.repeat(lengths >= self.gamma * alpha * self.group, np.diff(self.starts))
        return np.flatnonzero(level)

    def residuals(self, coef, gradient, double alpha):
        cdef const double *w = entries(coef)
        cdef const double *g = entries(gradient)
        cdef double worst = 0, gain = 0, radius, length, pull, squares, k, l2, force
        for b in range(self.n_blocks):
            radius, length, squares = alpha * self.radius(b), norm(w + self.first(b), self.width(b)), 0
            pull = self.slope(length, radius) / length if length > 0 else 0
            for j in range(self.first(b), self.first(b + 1)):
                k, l2 = alpha * self.threshold[j], alpha * self.convexity[j]
                force = -g[j] - (l2 + pull) * w[j]
                force = shrink(force, k) if w[j] == 0 else force - copysign(self.slope(fabs(w[j]), k), w[j])
                if force == 0 or w[j] == (self.high[j] if force > 0 else self.low[j]):
                    continue
                if radius > 0:
                    squares += (force / (radius + k)) ** 2 if length > 0 else (force / radius) ** 2
                elif k > 0:
                    worst = max(worst, fabs(force) / k)
                else:
                    gain += 0.5 * force * (force / l2)
            worst = max(worst, sqrt(squares) - (length == 0))
        return worst, gain
