"""The penalty on a flat vector of coordinates, at alpha = 1."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt

from .columns cimport entries, first_byte
from .prox cimport clip, norm, shrink, solve_group

# A dual point that was scaled onto its constraint can round to just outside it.
cdef double FEASIBLE = 1 + 1e-14


cdef class Terms:
    """sum_j (l1 |w_j| + l2/2 w_j^2) + sum_b gamma_b |w_b|, within bounds.

    Block b is the coordinates from starts[b] to starts[b + 1]; without `starts` each coordinate is a block.
    Where gamma is positive, every bound is zero or infinite.
    """

    def __init__(self, l1, l2, lower, upper, gamma=None, starts=None):
        self.arrays = l1, l2, lower, upper, gamma, starts
        self.l1, self.l2, self.lower, self.upper = l1, l2, lower, upper
        self.size = self.n_blocks = len(l1)
        self.widest = 1
        self.grouped = starts is not None
        self.uniform = (
            self.size > 0 and self.l1.strides[0] == self.lower.strides[0] == self.upper.strides[0] == 0
            and self.lower[0] < 0 < self.upper[0]
        )
        cdef Py_ssize_t b
        if self.grouped:
            self.gamma, self.starts = gamma, starts
            self.n_blocks = len(gamma)
            for b in range(self.n_blocks):
                self.widest = max(self.widest, self.starts[b + 1] - self.starts[b])

    def __reduce__(self):
        return Terms, self.arrays

    def take(self, blocks):
        """The terms of some blocks, and their coordinates."""
        l1, l2, lower, upper, gamma, starts = self.arrays
        coords = blocks
        if self.grouped:
            first, sizes = starts[blocks], starts[blocks + 1] - starts[blocks]
            gamma, starts = gamma[blocks], np.concatenate([np.zeros(1, np.intp), sizes.cumsum()])
            coords = np.repeat(first - starts[:len(blocks)], sizes) + np.arange(sizes.sum())
        size = len(coords)  # a constant stays one number, which is always in cache
        arrays = [array[:size] if array.strides[0] == 0 else array[coords] for array in (l1, l2, lower, upper)]
        return Terms(*arrays, gamma, starts), coords

    def blocks_of(self, coords):
        """The blocks that hold some sorted coordinates."""
        return np.unique(np.searchsorted(self.starts, coords, "right") - 1) if self.grouped else coords

    def value(self, w):
        return self.total(entries(w))

    cdef double total(self, const double *w) noexcept nogil:
        cdef Py_ssize_t j, b
        cdef double value = 0
        for j in range(self.size):
            value += self.l1[j] * fabs(w[j]) + 0.5 * self.l2[j] * w[j] * w[j]
        if self.grouped:
            for b in range(self.n_blocks):
                value += self.gamma[b] * norm(w + self.starts[b], self.starts[b + 1] - self.starts[b])
        return value

    def pressure(self, gradient):
        """For each block, the alpha below which the gradient pushes it away from zero."""
        out = np.empty(self.n_blocks)
        cdef double *pressure = entries(out)
        cdef const double *g = entries(gradient)
        cdef Py_ssize_t b
        cdef double factor = self.common_factor()
        with nogil:
            if factor:  # the usual case, in a loop that vectorises
                for b in range(self.n_blocks):
                    pressure[b] = fabs(g[b]) * factor
            else:
                for b in range(self.n_blocks):
                    pressure[b] = self.block_pressure(b, g)
        return out

    def any_pushed(self, gradient, double alpha, held):
        """Whether a block that is not `held` has a pressure above alpha."""
        cdef const double *g = entries(gradient)
        cdef const char *skipped = first_byte(held)
        cdef Py_ssize_t b
        cdef double factor = self.common_factor()
        if factor:
            for b in range(self.n_blocks):
                if fabs(g[b]) * factor > alpha and not skipped[b]:
                    return True
            return False
        for b in range(self.n_blocks):
            if not skipped[b] and self.block_pressure(b, g) > alpha:
                return True
        return False

    cdef double common_factor(self) noexcept nogil:
        """What turns the size of any gradient into its pressure, or 0."""
        return 1 / self.l1[0] if self.uniform and not self.grouped and 1 / self.l1[0] < INFINITY else 0

    cdef double block_pressure(self, Py_ssize_t block, const double *g) noexcept nogil:
        if self.grouped:
            return self.group_pressure(block, g, False)
        cdef double push = fabs(self.allowed(block, -g[block]))
        return push / self.l1[block] if push > 0 else 0

    cdef double group_pressure(self, Py_ssize_t block, const double *g, bint flat_only) noexcept nogil:
        """The root of |shrink(g, t l1)| = t gamma, which is convex in t: Newton's method rises to it."""
        cdef Py_ssize_t j
        cdef double t = 0, gamma = self.gamma[block], squares, slope, part, step
        if self.uniform and self.l1[0] == 0 and gamma > 0 and not flat_only:
            return norm(g + self.starts[block], self.starts[block + 1] - self.starts[block]) / gamma
        for _ in range(100):
            squares = slope = 0
            for j in range(self.starts[block], self.starts[block + 1]):
                part = fabs(self.allowed(j, -g[j])) - t * self.l1[j]
                if part > 0 and not (flat_only and self.l2[j] > 0):
                    squares += part * part
                    slope += part * self.l1[j]
            if squares == 0:
                break
            step = (sqrt(squares) - t * gamma) / (slope / sqrt(squares) + gamma)
            t += step
            if slope == 0 or not step > 4e-16 * t:
                break
        return t

    def shares(self, coef, gradient, double alpha, double reach):
        """Pairs of the penalty's share of the gap and the factor on the dual point that gives it, the best first.

        One factor makes the point feasible, and the other also ignores the L2 terms. Neither exceeds `reach`.
        """
        cdef const double *w = entries(coef)
        cdef const double *g = entries(gradient)
        cdef Py_ssize_t b, j
        cdef double needed = alpha, cautious = alpha, pressure
        for b in range(self.n_blocks):
            if self.strength(b) > 0:
                needed = max(needed, self.group_pressure(b, g, True))
                cautious = max(cautious, self.group_pressure(b, g, False))
                continue
            for j in range(self.first(b), self.first(b + 1)):
                if self.l1[j] > 0 and w[j] != (self.upper[j] if g[j] < 0 else self.lower[j]):
                    pressure = fabs(self.allowed(j, -g[j])) / self.l1[j]
                    cautious = max(cautious, pressure)
                    if self.l2[j] == 0:
                        needed = max(needed, pressure)
        cdef double first = min(alpha / needed if alpha > 0 else 1, reach)
        cdef double second = min(alpha / cautious if alpha > 0 else 1, reach)
        scratch = np.empty(2 * self.widest)
        pairs = [(self.slack(w, g, first, alpha, entries(scratch)), first)]
        if second != first:
            pairs.append((self.slack(w, g, second, alpha, entries(scratch)), second))
            pairs.sort()
        return pairs

    cdef double slack(self, const double *w, const double *g, double factor, double alpha, double *x) noexcept nogil:
        """How far P(x) + factor g.x at x = w lies above its minimum. x has room for two blocks."""
        cdef double *c = x + self.widest
        cdef Py_ssize_t b, j, first, size
        cdef double total = 0, gamma, v
        for b in range(self.n_blocks):
            first, size, gamma = self.first(b), self.first(b + 1) - self.first(b), alpha * self.strength(b)
            for j in range(first, first + size):
                c[j - first] = alpha * self.l2[j]
                v = shrink(-factor * g[j], alpha * self.l1[j] * FEASIBLE)
                if gamma > 0:
                    x[j - first] = self.allowed(j, v)
                else:
                    x[j - first] = clip(v / c[j - first] if v != 0 else 0, self.lower[j], self.upper[j])
            if gamma > 0:
                v = solve_group(x, c, gamma * FEASIBLE, size)
                if v == INFINITY:
                    return INFINITY
                total += gamma * (norm(w + first, size) - v)
            for j in range(first, first + size):
                v = x[j - first]
                total += (factor * g[j] + 0.5 * c[j - first] * (w[j] + v)) * (w[j] - v)
                total += alpha * self.l1[j] * (fabs(w[j]) - fabs(v))
        return max(total, 0) if fabs(total) < INFINITY else INFINITY

    def extrapolate(self, last, earlier, double ratio):
        """last + ratio * (last - earlier), held to the face of `last`."""
        out = last.copy()
        cdef double *x = entries(out)
        cdef const double *w = entries(last)
        cdef const double *before = entries(earlier)
        cdef Py_ssize_t b, j
        cdef double agreement
        for b in range(self.n_blocks):
            agreement = 0
            for j in range(self.first(b), self.first(b + 1)):
                x[j] += ratio * (w[j] - before[j])
                if self.l1[j] > 0 and x[j] * w[j] <= 0:
                    x[j] = 0
                x[j] = clip(x[j], self.lower[j], self.upper[j])
                agreement += x[j] * w[j]
            if self.strength(b) > 0 and agreement <= 0:
                for j in range(self.first(b), self.first(b + 1)):
                    x[j] = 0
        return out
