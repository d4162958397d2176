"""Chooses the working coordinates of a fit: those whose gradient is measured at every step."""

import numpy as np

from libc.math cimport fabs
from libc.stddef cimport ptrdiff_t
from libc.string cimport memcpy

from ..._util.buffers cimport entries, indices
from ..lines cimport table
from .smooth cimport SmoothPart

cdef enum:
    FEW_COORDINATES = 24  # they are all worked on: to choose among them would cost more

cdef double MARGIN = 0.3  # of the fall in alpha: by how much a predicted gradient may turn out to be too small
cdef double LONGEST_REACH = 2  # of a prediction, over the step that it is drawn from


cdef class WorkingSet:
    """It always holds the coordinates that are not zero, and those with no threshold, among them the intercepts."""

    def __init__(self, SmoothPart part, thresholds):
        cdef const double *l1 = entries(thresholds)
        self.part = part
        self.takes_all = part.measures_all or part.size <= FEW_COORDINATES
        vectors = np.zeros((2, part.size))
        found = np.empty(part.size, np.intp)
        self.arrays = vectors, found
        self.expected = entries(vectors)
        self.earlier_gradient = self.expected + part.size
        self.found = indices(found)
        for j in range(part.size):
            part.working[part.n_working] = j
            part.n_working += self.takes_all or part.w[j] != 0 or l1[j] == 0
            if l1[j] > 0 and part.spread[j] > self.widest_spread * l1[j]:
                self.widest_spread = part.spread[j] / l1[j]

    cdef void choose(self, double solved_alpha, const signed char *is_member) noexcept nogil:
        """Go on to a new alpha. The `expected` gradient is on the line through those of the last two points.

        With only one, it chooses by the strong rule (Tibshirani et al., 2012).
        """
        cdef double fall = max(solved_alpha - self.net.alpha, 0.0), margin = fall, reach = 0
        cdef const double *gradient = self.part.gradient
        cdef Py_ssize_t *working = self.part.working
        cdef Py_ssize_t j, count = 0
        if self.earlier_alpha > solved_alpha:
            reach = min(fall / (self.earlier_alpha - solved_alpha), LONGEST_REACH)
            margin = MARGIN * fall
        if not self.takes_all:
            for a in range(self.part.n_working):
                j = working[a]
                working[count] = j
                count += is_member[j] != 0 or self.part.w[j] != 0 or self.net.l1[j] == 0
            self.part.n_working = count
            self.take_in(self.find(reach, self.net.alpha - margin))
        for a in range(self.part.n_working):
            j = working[a]
            self.expected[j] = gradient[j] + reach * (gradient[j] - self.earlier_gradient[j])
        memcpy(self.earlier_gradient, gradient, self.part.size * sizeof(double))
        self.earlier_alpha = solved_alpha

    cdef bint widen(self, double disturbance) noexcept nogil:
        """After a scan, take in the coordinates that may pass their thresholds. Return whether there were any."""
        cdef Py_ssize_t j, count = 0
        if self.part.n_working == self.part.size:
            return False
        for a in range(self.find(0, self.net.alpha - disturbance * self.widest_spread)):
            j = self.found[a]
            self.found[count] = j
            count += fabs(self.part.gradient[j]) + disturbance * self.part.spread[j] > self.net.alpha * self.net.l1[j]
        return self.take_in(count)

    cdef Py_ssize_t find(self, double reach, double level) noexcept nogil:
        """List in `found` the coordinates whose gradient, so far along its line, is above `level` times their l1."""
        cdef const double *earlier = self.earlier_gradient if reach else self.part.gradient
        return table().exceeding(
            self.part.gradient, earlier, reach, self.net.l1, level, self.part.size, <ptrdiff_t *>self.found
        )

    cdef bint take_in(self, Py_ssize_t count) noexcept nogil:
        """Merge the first `count` that were found into the working coordinates. Return whether any were new."""
        cdef Py_ssize_t *working = self.part.working
        cdef Py_ssize_t a = 0, n_new = 0
        for b in range(count):
            while working[a] < self.found[b]:  # the last coordinate is an intercept, and so ends this
                a += 1
            self.found[n_new] = self.found[b]
            n_new += working[a] != self.found[b]
        cdef Py_ssize_t left = n_new
        a = self.part.n_working
        self.part.n_working += n_new
        while left:
            if a and working[a - 1] > self.found[left - 1]:
                working[a + left - 1] = working[a - 1]
                a -= 1
            else:
                working[a + left - 1] = self.found[left - 1]
                left -= 1
        return n_new > 0
