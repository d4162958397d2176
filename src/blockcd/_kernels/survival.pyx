"""Sums over risk sets, as passes along the edges of a graph; and the count of concordant pairs."""

import numpy as np

from libc.string cimport memset

cdef enum:
    PANEL = 8  # vectors that pass together: one cache line for each vertex


cdef class Graph:
    """Edges from `sources` to `targets`. Every edge into a vertex comes before any edge out of it."""

    def __init__(self, sources, targets):
        self.sources, self.targets = sources, targets

    def maxima(self, double[::1] values):
        """Raise each vertex to the largest that leads to it. Returns each edge's source less its target."""
        out = np.empty(self.sources.shape[0])
        cdef double[::1] drops = out
        with nogil:
            for e in range(drops.shape[0]):
                values[self.targets[e]] = max(values[self.targets[e]], values[self.sources[e]])
            for e in range(drops.shape[0]):
                drops[e] = values[self.sources[e]] - values[self.targets[e]]
        return out

    def forward(self, const double[::1] weights, double[::1] values):
        with nogil:
            self.go_forward(&weights[0], &values[0])

    def backward(self, const double[::1] weights, double[::1] values):
        with nogil:
            self.go_backward(&weights[0], &values[0])

    cdef void go_forward(self, const double *weights, double *values) noexcept nogil:
        """Add each source, times the weight of its edge, to the target."""
        add_along(&self.sources[0], &self.targets[0], weights, self.sources.shape[0], 1, values)

    cdef void go_backward(self, const double *weights, double *values) noexcept nogil:
        """The transpose of that."""
        cdef Py_ssize_t last = self.sources.shape[0] - 1
        add_along(&self.targets[last], &self.sources[last], weights + last, last + 1, -1, values)

    def there_and_back(self, const double[::1] weights, const double[::1] factors, const double[:, :] vectors):
        """Put each vector on the first vertices; go forward, multiply by the vertices' factors, and go backward."""
        cdef Py_ssize_t e, i, k, first, count, n = vectors.shape[1], size = factors.shape[0]
        cdef double[:, ::1] room = np.empty((size, PANEL))
        cdef double[:, ::1] out = np.empty((vectors.shape[0], n))
        with nogil:
            for first in range((out.shape[0] + PANEL - 1) // PANEL):
                first, count = PANEL * first, min(PANEL, out.shape[0] - PANEL * first)
                memset(&room[0, 0], 0, size * PANEL * sizeof(double))
                for i in range(n):
                    for k in range(count):
                        room[i, k] = vectors[first + k, i]
                for e in range(weights.shape[0]):
                    add(weights[e], &room[self.sources[e], 0], &room[self.targets[e], 0])
                for i in range(size):
                    for k in range(PANEL):
                        room[i, k] *= factors[i]
                for e in range(weights.shape[0] - 1, -1, -1):
                    add(weights[e], &room[self.targets[e], 0], &room[self.sources[e], 0])
                for i in range(n):
                    for k in range(count):
                        out[first + k, i] = room[i, k]
        return np.asarray(out)


cdef inline void add_along(
    const Py_ssize_t *sources, const Py_ssize_t *targets, const double *weights, Py_ssize_t count, Py_ssize_t way,
    double *values,
) noexcept nogil:
    """Along a chain, the running sum stays in a register: to read it back would take three times as long."""
    cdef Py_ssize_t e = 0, reached = -1
    cdef double running = 0
    for _ in range(count):
        if sources[e] != reached:
            running = values[sources[e]]
        reached = targets[e]
        running = values[reached] + weights[e] * running
        values[reached] = running
        e += way


cdef inline void add(double weight, const double *source, double *target) noexcept nogil:
    cdef double held[PANEL]  # the compiler cannot know that they are apart
    for k in range(PANEL):
        held[k] = weight * source[k]
    for k in range(PANEL):
        target[k] += held[k]


def concordant(const Py_ssize_t[::1] ranks, const double[::1] weights, const signed char[::1] signs):
    """Rows enter a set at a sign of 1, leave it at -1, and are compared with it at 0, in a Fenwick tree.

    Returns the weight of the pairs in which the compared row ranks higher, with ties as halves; and that of all pairs.
    """
    cdef double[::1] tree = np.zeros(ranks.shape[0] + 1)
    cdef double held = 0, higher = 0, pairs = 0
    cdef Py_ssize_t i, node, end, count = 0
    with nogil:
        for i in range(ranks.shape[0]):
            if signs[i]:
                node, held, count = ranks[i] + 1, held + signs[i] * weights[i], count + signs[i]
                while node < tree.shape[0]:
                    tree[node] += signs[i] * weights[i]
                    node += node & -node
            elif count:
                pairs += weights[i] * held
                for end in range(ranks[i], ranks[i] + 2):
                    node = end
                    while node > 0:
                        higher += 0.5 * weights[i] * tree[node]
                        node -= node & -node
    return higher, pairs
