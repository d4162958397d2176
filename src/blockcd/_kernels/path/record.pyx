"""The points of a path that a fit has finished, in arrays."""

import numpy as np

from .smooth cimport SmoothPart


cdef class Record:
    def __init__(self, Py_ssize_t n_points, SmoothPart part):
        self.coords = np.empty(min(part.size, 32) * n_points, np.intp)
        self.values = np.empty(self.coords.shape[0])
        self.counts = np.empty((5, n_points), np.intp)
        self.measures = np.empty((3, n_points))
        self.intercepts = np.empty((n_points, part.n_outputs))

    cdef int add(
        self, SmoothPart part, double objective, double gap, bint converged, Py_ssize_t passes, Py_ssize_t scans
    ) except -1 nogil:
        cdef Py_ssize_t j, before = self.n_entries, K = part.n_outputs
        if before + part.n_working > self.coords.shape[0]:
            with gil:
                self.coords = np.resize(self.coords, 2 * (before + part.n_working))
                self.values = np.resize(self.values, self.coords.shape[0])
        for a in range(part.n_working - K):
            j = part.working[a]
            self.coords[self.n_entries] = j
            self.values[self.n_entries] = part.w[j]
            self.n_entries += part.w[j] != 0
        for k in range(K):
            self.intercepts[self.count, k] = part.w[part.size - K + k]
        self.counts[0, self.count] = self.n_entries - before
        self.counts[1, self.count] = passes
        self.counts[2, self.count] = scans
        self.counts[3, self.count] = part.n_working - K
        self.counts[4, self.count] = converged
        self.measures[0, self.count] = objective
        self.measures[1, self.count] = gap
        self.measures[2, self.count] = part.loss
        self.count += 1
        return 0

    def take(self):
        """Hand over the points since the last call: the fields of `Points`, and those of `Measures`."""
        sizes, *counts = np.array(self.counts[:, :self.count])
        coords = np.array(self.coords[:self.n_entries])
        values = np.array(self.values[:self.n_entries])
        intercepts = np.array(self.intercepts[:self.count])
        measures = np.array(self.measures[:, :self.count])
        self.count = 0
        self.n_entries = 0
        return (coords, values, intercepts, sizes), (*counts, *measures)
