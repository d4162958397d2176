"""The sparse group elastic net, within bounds: R(w) = alpha (sum_j (l1 |w_j| + l2/2 w_j^2) + sum_b group_b |w_b|)."""

import numpy as np

from libc.math cimport fabs

from .._util.buffers cimport entries
from .base cimport Piece, Regulariser
from .prox cimport clip, norm, shrink, shrink_group

from .base import varying


def no_penalty(size):
    return SparseGroup(np.zeros(size), np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf))


cdef class SparseGroup(Regulariser):
    homogeneous = True

    def __cinit__(self):
        self.piecewise_quadratic = True

    def value(self, w, double alpha):
        return self.total(entries(w), alpha)

    cdef double total(self, const double *w, double alpha) noexcept nogil:
        cdef double value = 0
        for j in range(self.size):
            value += self.threshold[j] * fabs(w[j]) + 0.5 * self.convexity[j] * w[j] * w[j]
        for b in range(self.n_blocks if self.grouped else 0):
            value += self.radii[b] * norm(w + self.first(b), self.width(b))
        return alpha * value

    cdef double solve_one(self, Py_ssize_t j, double v, double c, double alpha) noexcept nogil:
        v = shrink(v, alpha * self.threshold[j])
        return clip(v / (c + alpha * self.convexity[j]) if v != 0 else 0, self.low[j], self.high[j])

    cdef bint solve_group(self, Py_ssize_t block, double *v, double *c, double alpha) noexcept nogil:
        cdef Py_ssize_t first = self.first(block), size = self.width(block)
        for i in range(size):
            v[i], c[i] = self.beyond(first + i, v[i], alpha), c[i] + alpha * self.convexity[first + i]
        return shrink_group(v, c, size, alpha * self.radii[block])

    cdef double excess(self, const double *w, const double *x, const double *g, double alpha) noexcept nogil:
        """Term by term, so that little cancels."""
        cdef double total = 0
        for b in range(self.n_blocks):
            if self.radius(b) > 0:
                total += alpha * self.radii[b] * (
                    norm(w + self.first(b), self.width(b)) - norm(x + self.first(b), self.width(b))
                )
            for j in range(self.first(b), self.first(b + 1)):
                total += (g[j] + 0.5 * alpha * self.convexity[j] * (w[j] + x[j])) * (w[j] - x[j])
                total += alpha * self.threshold[j] * (fabs(w[j]) - fabs(x[j]))
        return total

    cdef Piece piece(self, Py_ssize_t j, double t, double side, double alpha) noexcept nogil:
        cdef double l1 = alpha * self.threshold[j], l2 = alpha * self.convexity[j]
        if l1 == 0:
            return Piece(0, l2, self.low[j], self.high[j], 0)
        if (t if t != 0 else side) > 0:
            return Piece(l1, l2, max(self.low[j], 0), self.high[j], 0)
        return Piece(-l1, l2, self.low[j], min(self.high[j], 0), 0)

    def dual_scales(self, coef, gradient, double alpha):
        """One factor makes the dual point feasible, and the other would do so without the L2 terms."""
        cdef const double *w = entries(coef)
        cdef const double *g = entries(gradient)
        cdef double needed = alpha, cautious = alpha, size
        for b in range(self.n_blocks):
            if self.radius(b) > 0:
                needed = max(needed, self.dual_norm(b, g, True))
                cautious = max(cautious, self.dual_norm(b, g, False))
                continue
            for j in range(self.first(b), self.first(b + 1)):
                if self.threshold[j] > 0 and w[j] != (self.high[j] if g[j] < 0 else self.low[j]):
                    size = fabs(self.beyond(j, -g[j], 0)) / self.threshold[j]
                    cautious, needed = max(cautious, size), max(needed, size if self.convexity[j] == 0 else 0)
        return [alpha / needed, alpha / cautious] if alpha > 0 else [1.0, 1.0]

    @property
    def is_elastic_net(self):
        return not self.grouped

    def ridge_weights(self):
        if self.uniform and self.threshold[0] > 0:
            return None
        fixed = varying(self.lower) == varying(self.upper)
        if ((varying(self.thresholds()) > 0) & ~fixed).any() or not self.is_unconstrained():
            return None
        return np.where(fixed, np.inf, self.l2) if fixed.any() else self.l2

    def block_norms(self, w):
        if not self.grouped or varying(self.l2).any() or not self.group.all():
            return None
        first = self.starts[:self.n_blocks]
        return self.group * np.sqrt(np.add.reduceat(w * w, first)) + np.add.reduceat(self.l1 * np.abs(w), first)

    def grows_linearly(self, direction, alpha):
        return (alpha * self.l2 == 0) & np.isinf(np.where(direction > 0, self.upper, self.lower))
