"""SLOPE (Bogdan et al., 2015): R(w) = alpha (sum_i strengths_i |w|_(i) + l2/2 |w|^2), for falling magnitudes |w|_(i).

Coordinates outside a working set are zero and come last, so the regulariser of k coordinates has the first k strengths.
"""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from .._util.buffers cimport entries, first_byte
from .base cimport Piece
from .prox cimport FEASIBLE

cdef double TIE_BREAK = 1e-9  # a whole run has one dual norm, and a working set should take its largest gradients first


cdef void sort(Entry *items, Entry *spare, Py_ssize_t count) noexcept nogil:
    """By falling size. A merge sort, which is quick where little has changed."""
    cdef Py_ssize_t half = count // 2, a = 0, b = half
    if count < 2:
        return
    sort(items, spare, half)
    sort(items + half, spare, count - half)
    if items[half - 1].size >= items[half].size:
        return
    memcpy(spare, items, half * sizeof(Entry))
    while a < half:
        if b < count and items[b].size > spare[a].size:
            items[a + b - half], b = items[b], b + 1
        else:
            items[a + b - half], a = spare[a], a + 1


def ranking(size):
    """Room for `rank`: so many entries in their first order, and as many to spare."""
    room = np.zeros(2 * size + 1, [("size", float), ("place", np.intp)])
    room["place"][:size] = np.arange(size)
    return room


cdef class SortedL1(Regulariser):
    has_clusters = True

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.separable, self.ridge = False, self.convexity[0] if self.size else 0
        self.cumulative = self.sums = np.append(0, self.penalty.strengths[:self.size].cumsum())

    def grows_linearly(self, direction, alpha):
        return alpha * self.l2 == 0

    cdef void rank(self, const double *x, Entry *room) noexcept nogil:
        """Sort the magnitudes of x, from the order in which `room` was left."""
        for i in range(self.size):
            room[i].size = fabs(x[room[i].place])
        sort(room, room + self.size, self.size)

    cdef double ranked_total(self, const Entry *ranked, double alpha) noexcept nogil:
        cdef double value = 0
        for i in range(self.size):
            value += ranked[i].size * (self.cumulative[i + 1] - self.cumulative[i] + 0.5 * self.ridge * ranked[i].size)
        return alpha * value

    cdef double ranked_dual_norm(self, const Entry *ranked) noexcept nogil:
        cdef double total = 0, largest = 0
        for i in range(self.size):
            total += ranked[i].size
            largest = max(largest, total / self.cumulative[i + 1])
        return largest

    cdef void ranked_prox(self, const double *v, Entry *ranked, double c, double alpha, double *out) noexcept nogil:
        """The minimiser of c |x|^2 / 2 - v.x + R(x): the excesses over the strengths, pooled until they fall."""
        cdef Entry *pools = ranked + self.size  # the sum and the end of each
        cdef Py_ssize_t i, start, count = 0
        cdef double total
        for i in range(self.size):
            total, start = ranked[i].size - alpha * (self.cumulative[i + 1] - self.cumulative[i]), i
            while count and pools[count - 1].size * (i + 1 - start) <= total * (start - pool_start(pools, count - 1)):
                count -= 1
                total, start = total + pools[count].size, pool_start(pools, count)
            pools[count], count = Entry(total, i + 1), count + 1
        for k in range(count):
            total = pools[k].size / (pools[k].place - pool_start(pools, k)) / (c + alpha * self.ridge)
            for i in range(pool_start(pools, k), pools[k].place):
                out[ranked[i].place] = copysign(total, v[ranked[i].place]) if total > 0 else 0

    cdef double total(self, const double *w, double alpha) noexcept nogil:
        cdef Entry *room = <Entry *>malloc((2 * self.size + 1) * sizeof(Entry))
        if room == NULL:
            return INFINITY
        for i in range(self.size):
            room[i].place = i
        self.rank(w, room)
        cdef double value = self.ranked_total(room, alpha)
        free(room)
        return value

    def value(self, w, double alpha):
        sizes = np.sort(np.abs(w[w != 0]))[::-1]
        return alpha * float(sizes @ (self.penalty.strengths[:len(sizes)] + 0.5 * self.ridge * sizes))

    cdef Piece piece(self, Py_ssize_t j, double t, double side, double alpha) noexcept nogil:
        """Only its ends, which keep the prediction of a path from changing a sign."""
        return Piece(0, 0, 0, INFINITY, 0) if (t if t != 0 else side) > 0 else Piece(0, 0, -INFINITY, 0, 0)

    def entry_points(self, sizes):
        """The dual norm is the largest ratio of the cumulative sums, of these falling sizes and of the strengths."""
        return np.maximum.accumulate((sizes.cumsum() / self.sums[1:len(sizes) + 1])[::-1])[::-1]

    def dual_norms(self, gradient):
        """A coordinate leaves zero if some run of the largest gradients that holds it outweighs their strengths."""
        sizes, out = np.abs(gradient), np.empty(self.size)
        order = sizes.argsort()[::-1]
        out[order] = self.entry_points(sizes[order]) * np.linspace(1, 1 - TIE_BREAK, self.size)
        return out

    def violators(self, gradient, double alpha, held):
        """No gradient below the least strength can end such a run."""
        sizes = np.abs(gradient)
        large = np.flatnonzero(sizes > alpha * self.penalty.strengths[self.size - 1])
        large = large[sizes[large].argsort()[::-1]]
        return large[(self.entry_points(sizes[large]) > alpha) & ~held[large]].tolist()

    def fenchel_gaps(self, coef, gradient, double alpha, double largest):
        room, x = ranking(self.size), np.empty(self.size)
        cdef Entry *ranked = <Entry *>first_byte(room)
        self.rank(entries(gradient), ranked)
        cdef double norm = self.ranked_dual_norm(ranked), penalty = self.value(coef, alpha), slope = gradient @ coef
        cdef double scale = min(largest, alpha / norm if norm > alpha * FEASIBLE else 1)
        pairs = [(max(penalty + scale * slope, 0), scale)]
        if alpha * self.ridge > 0 and scale < largest:  # the conjugate is finite everywhere, and attained at the prox
            for i in range(self.size):
                ranked[i].size *= largest
            self.ranked_prox(entries(gradient), ranked, 0, alpha, entries(x))
            pairs.append((max(penalty + largest * slope + 0.5 * alpha * self.ridge * (x @ x), 0), largest))
        return sorted(pairs)


cdef inline Py_ssize_t pool_start(const Entry *pools, Py_ssize_t k) noexcept nogil:
    return pools[k - 1].place if k else 0
