"""Descent on q(w) + SLOPE(w), after Larsson, Klopfenstein, Massias and Wallin (2023).

Coordinates of equal magnitude are a cluster, and single ones cannot leave it. So a sweep is a proximal gradient step,
which splits clusters and lets coordinates in, and then epochs that minimise over the magnitude of each cluster, which
order and merge them. The gradient also gives the gap.
"""

import numpy as np

from libc.math cimport copysign, fabs
from libc.stdint cimport uint64_t

from .._util.buffers cimport first_byte
from .._regulariser.sorted_l1 cimport Entry, SortedL1
from .costs cimport BOOKKEEPING
from .order cimport arrange
from .sweep cimport Descent, Tally

from .._regulariser.sorted_l1 import ranking

cdef int EPOCHS = 4  # in a sweep, at most
cdef double LAST_GAIN = 0.1  # of the gain of the gradient step: an epoch that gains less is the last
cdef double BOLDER = 0.5  # the factor on the curvature that the last gradient step met, for the next to try
cdef int TRIALS = 60  # of that curvature, each at least twice the last
cdef double RANKING = 30  # nanoseconds of a coordinate in a sort


cdef class ClusterDescent(Descent):
    """`members` lists the coordinates by falling magnitude. Cluster k has `sizes[k]` of them, from `firsts[k]`.

    In an epoch clusters change places: `ladder` lists them by falling `levels`, and k has `above[k]` coordinates above.
    """

    cdef SortedL1 S
    cdef object rooms
    cdef Entry *by_size
    cdef Entry *by_slope
    cdef double[::1] g, v, x, levels, known_curvatures
    cdef Py_ssize_t[::1] firsts, sizes, ladder, rungs, above
    cdef uint64_t[::1] known_patterns
    cdef double lipschitz

    def __init__(self, model, SortedL1 R, *arguments):
        super().__init__(model, R, *arguments)
        self.S, self.bunch, self.rooms, self.exponent = R, None, (ranking(R.size), ranking(R.size)), 0.5
        self.by_size, self.by_slope = <Entry *>first_byte(self.rooms[0]), <Entry *>first_byte(self.rooms[1])
        self.g, self.v, self.x, self.levels, self.known_curvatures = np.zeros((5, R.size + 1))
        self.firsts, self.sizes, self.ladder, self.rungs, self.above = np.zeros((5, R.size + 1), np.intp)
        self.known_patterns = np.zeros(R.size + 1, np.uint64)

    cdef void sweep(self, double alpha, double tol) noexcept nogil:
        cdef double before = self.work, first, gain
        self.tally = Tally(0, 0, 0, 0, 0, 0, 0)
        self.S.rank(self.model.w, self.by_size)
        cdef double penalty = self.S.ranked_total(self.by_size, alpha)
        for j in range(self.R.size):
            self.g[j] = self.model.gradient(j, min(j + 1, self.R.size - 1))
            self.work += self.model.read_cost(j) + 3 * RANKING
        self.objective = max(fabs(self.model.value + penalty), penalty) + self.floor
        self.error = self.relative_gap(penalty, alpha)
        if self.error > tol:
            first = self.gradient_step(alpha)
            for _ in range(EPOCHS):
                gain = self.tally.gain
                self.epoch(alpha)
                if self.tally.gain - gain <= LAST_GAIN * first:
                    break
        self.model.value += self.tally.change
        self.gain, self.sweeps, self.sweep_work = self.gain + self.tally.gain, self.sweeps + 1, self.work - before + 1

    cdef double relative_gap(self, double penalty, double alpha) noexcept nogil:
        """As for least squares, to which the L2 term may be added; or else through that term's convexity."""
        cdef double slope = 0, squares = 0, l2 = alpha * self.S.ridge
        for j in range(self.R.size):
            self.v[j] = self.g[j] + l2 * self.model.w[j]
            slope, squares = slope + self.g[j] * self.model.w[j], squares + self.model.w[j] * self.model.w[j]
        self.S.rank(&self.v[0], self.by_slope)
        cdef double norm = self.S.ranked_dual_norm(self.by_slope), scale = alpha / norm if norm > alpha else 1
        cdef double gap = penalty + scale * slope + (scale - 0.5) * l2 * squares
        gap = (gap / self.objective if gap > 0 else 0) + (1 - scale) ** 2
        if l2 == 0:
            return gap
        self.S.rank(&self.g[0], self.by_slope)
        self.S.ranked_prox(&self.g[0], self.by_slope, 0, alpha, &self.x[0])
        squares = 0
        for j in range(self.R.size):
            squares += self.x[j] * self.x[j]
        return min(gap, (penalty + slope + 0.5 * l2 * squares) / max(self.objective, 1e-300))

    cdef double gradient_step(self, double alpha) noexcept nogil:
        """It stands if the model curves along it no more than was assumed. Returns a bound on its gain."""
        cdef Py_ssize_t count
        cdef double squares, curved, slope, c = self.lipschitz
        for j in range(self.R.size if c == 0 else 0):
            c = max(c, self.model.curvature(j))
        for _ in range(TRIALS if c > 0 else 0):
            for j in range(self.R.size):
                self.v[j] = c * self.model.w[j] - self.g[j]
            self.S.rank(&self.v[0], self.by_slope)
            self.S.ranked_prox(&self.v[0], self.by_slope, c, alpha, &self.x[0])
            count, squares, curved, slope = 0, 0, 0, 0
            for j in range(self.R.size):
                if self.x[j] != self.model.w[j]:
                    self.chosen[count], self.v[count], count = j, self.x[j] - self.model.w[j], count + 1
                    self.work += 2 * self.model.at[j].cost + self.model.read_cost(j)
            self.model.multiply(self.chosen, count, &self.v[0], &self.levels[0])
            for i in range(count):
                squares, curved = squares + self.v[i] * self.v[i], curved + self.v[i] * self.levels[i]
                slope += self.v[i] * self.g[self.chosen[i]]
            if curved <= c * squares:
                for i in range(count):
                    self.model.move(self.chosen[i], self.x[self.chosen[i]], self.model.line(self.chosen[i]))
                self.tally.change += slope + 0.5 * curved
                self.tally.gain += c * squares - 0.5 * curved
                self.lipschitz = max(BOLDER * c, 2 * curved / squares) if squares > 0 else c
                break
            c = max(2 * c, 1.5 * curved / squares)
        return self.tally.gain

    cdef void epoch(self, double alpha) noexcept nogil:
        cdef Py_ssize_t i = 0, count = 0
        self.S.rank(self.model.w, self.by_size)
        while i < self.R.size and self.by_size[i].size > 0:
            if i == 0 or self.by_size[i].size < self.by_size[i - 1].size:
                self.firsts[count] = self.above[count] = i
                self.ladder[count] = self.rungs[count] = count
                self.levels[count], self.sizes[count], count = self.by_size[i].size, 0, count + 1
            self.members[i], i = self.by_size[i].place, i + 1
            self.sizes[count - 1] += 1
        self.n_active, self.work = count, self.work + BOOKKEEPING * self.R.size
        arrange(self.order, &self.random, &self.ladder[0], count, self.visits)
        for i in range(count):
            self.update_cluster(self.visits[i], self.members[self.firsts[self.visits[min(i + 1, count - 1)]]], alpha)

    cdef void update_cluster(self, Py_ssize_t k, Py_ssize_t coming, double alpha) noexcept nogil:
        cdef const Py_ssize_t *which = self.members + self.firsts[k]
        cdef Py_ssize_t i, size = self.sizes[k]
        cdef double g = 0, level = self.levels[k]
        if level == 0:
            return
        for i in range(size):
            self.v[i] = copysign(1, self.model.w[which[i]])
            g += self.v[i] * self.model.gradient(which[i], which[i + 1] if i + 1 < size else coming)
            self.work += self.model.read_cost(which[i]) + self.model.at[which[i]].cost
        cdef double c = self.curvature(which, size), stiffness = c + alpha * self.S.ridge * size
        self.levels[k] = self.climb(k, fabs(c * level - g), stiffness, alpha) if stiffness > 0 else level
        cdef double to = copysign(self.levels[k], c * level - g) if stiffness > 0 else level, step = to - level
        for i in range(size if step != 0 else 0):
            self.model.move(which[i], self.v[i] * to + 0.0, self.model.line(which[i]))
        self.tally.change += step * (g + 0.5 * c * step)
        self.tally.gain += 0.5 * stiffness * step * step

    cdef double curvature(self, const Py_ssize_t *which, Py_ssize_t size) noexcept nogil:
        """Along the signs in `v`. It is kept with the cluster's least coordinate, under a hash of its members."""
        if size == 1:
            return self.model.curvature(which[0])
        cdef Py_ssize_t least = which[0]
        cdef uint64_t pattern = self.model.version, mixed
        for i in range(size):
            mixed = <uint64_t>(2 * which[i] + (self.v[i] > 0) + 1) * 0x9E3779B97F4A7C15ULL
            least, pattern = min(least, which[i]), pattern + (mixed ^ (mixed >> 29)) * 0xBF58476D1CE4E5B9ULL
        if self.known_patterns[least] != pattern:
            self.model.multiply(which, size, &self.v[0], &self.x[0])
            self.known_patterns[least], self.known_curvatures[least] = pattern, 0
            for i in range(size):
                self.known_curvatures[least] += self.v[i] * self.x[i]
                self.work += 2 * self.model.at[which[i]].cost
        return max(self.known_curvatures[least], 0)

    cdef double climb(self, Py_ssize_t k, double v, double c, double alpha) noexcept nogil:
        """The magnitude t that minimises c t^2 / 2 - v t + the penalty. The cluster moves to its place on the way."""
        cdef Py_ssize_t other
        cdef double t = self.unhindered(k, self.above[k], v, c, alpha)
        while self.rungs[k] > 0 and t > self.levels[self.ladder[self.rungs[k] - 1]]:
            other = self.ladder[self.rungs[k] - 1]
            t = self.unhindered(k, self.above[other], v, c, alpha)
            if t <= self.levels[other]:
                return self.levels[other]
            self.swap(other, k)
        while self.rungs[k] < self.n_active - 1 and t < self.levels[self.ladder[self.rungs[k] + 1]]:
            other = self.ladder[self.rungs[k] + 1]
            t = self.unhindered(k, self.above[k] + self.sizes[other], v, c, alpha)
            if t >= self.levels[other]:
                return self.levels[other]
            self.swap(k, other)
        return t

    cdef inline double unhindered(self, Py_ssize_t k, Py_ssize_t rank, double v, double c, double alpha) noexcept nogil:
        return max(v - alpha * (self.S.cumulative[rank + self.sizes[k]] - self.S.cumulative[rank]), 0) / c

    cdef inline void swap(self, Py_ssize_t upper, Py_ssize_t lower) noexcept nogil:
        self.above[lower], self.above[upper] = self.above[upper], self.above[upper] + self.sizes[lower]
        self.rungs[lower], self.rungs[upper] = self.rungs[upper], self.rungs[lower]
        self.ladder[self.rungs[lower]], self.ladder[self.rungs[upper]] = lower, upper
