"""The Cox loss, on the graph of `_datafit/risk_sets.py`, while the scores of the events lie within a range.

One peak then serves all sums. The state holds each row's risk s exp(z - peak), each row's expected events times its
share, and each term's total of the risks.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, log
from libc.string cimport memcpy, memset

from ..._util.buffers cimport entries
from ..arithmetic cimport dot
from ..lines cimport table
from ..survival cimport Graph
from .base cimport CompiledLoss

cdef double LOWEST_EVENT = -250  # below the peak: the totals can still be squared
cdef double LOWEST_SCORE = -600  # a risk from here down is lost beside that of any event


cdef class CompiledCox(CompiledLoss):
    cdef Graph graph
    cdef Py_ssize_t n_vertices, n_terms
    cdef const double[::1] factors, mass, least, inverses
    cdef const Py_ssize_t[::1] terms, leaders, followers, their_leaders, counted
    cdef double *values  # one for each vertex
    cdef double *of_terms

    def __init__(self, cox):
        super().__init__(cox.y, cox.shares)
        sets = cox.sets
        self.graph = sets.graph
        self.factors = sets.factors
        self.mass = sets.mass
        self.terms = sets.terms
        self.least = cox.least
        self.inverses = cox.inverses
        self.leaders = cox.leaders
        self.followers, self.their_leaders = cox.followers
        self.counted = np.flatnonzero(cox.shares)
        self.n_vertices = sets.size
        self.n_terms = len(sets.terms)
        self.state_size = 2 * self.n_rows + self.n_terms
        self.is_diagonal = False
        self.cost *= 2
        room = np.empty(self.n_vertices + self.n_terms)
        self.arrays.append(room)
        self.values = entries(room)
        self.of_terms = self.values + self.n_vertices

    cdef double evaluate(self, const double *z, double *gradient, double *state) noexcept nogil:
        cdef double *risks = state
        cdef double *expected = state + self.n_rows
        cdef double *totals = state + 2 * self.n_rows
        if not self.find_risks(z, risks):
            return NAN
        memcpy(self.values, risks, self.n_rows * sizeof(double))
        self.sum_over_risk_sets(totals)
        for t in range(self.n_terms):
            self.of_terms[t] = self.mass[t] / totals[t]
        self.sum_over_terms(self.of_terms)
        for i in range(self.n_rows):
            expected[i] = risks[i] * self.values[i]
            gradient[i] = expected[i] - self.shares[i] * self.y[i]
        return self.loss(z, risks, totals)

    cdef bint find_risks(self, const double *z, double *risks) noexcept nogil:
        """Return whether the scores are in range."""
        cdef double peak = -INFINITY
        for i in range(self.counted.shape[0]):
            peak = max(peak, z[self.counted[i]])
        for t in range(self.n_terms):
            if not z[self.leaders[t]] - peak > LOWEST_EVENT:
                return False
        for i in range(self.n_rows):
            risks[i] = max(min(z[i] - peak, 0.0), LOWEST_SCORE)
        table().exponentials(risks, self.n_rows)
        for i in range(self.n_rows):
            risks[i] *= self.shares[i]
        return True

    cdef double loss(self, const double *z, const double *risks, const double *totals) noexcept nogil:
        """Each term is measured from the score of one of its events, so that little cancels."""
        cdef double ratio, total = 0
        for t in range(self.n_terms):
            ratio = totals[t] / (risks[self.leaders[t]] * self.least[t])
            self.of_terms[t] = max(ratio - 1, 0.0)
            if not ratio >= 1:  # only tied events can bring it so low
                total += self.mass[t] * log(ratio)
        table().logs_of_one_plus(self.of_terms, self.n_terms)
        total += dot(&self.mass[0], self.of_terms, self.n_terms)
        for i in range(self.followers.shape[0]):
            total += self.shares[self.followers[i]] * (z[self.their_leaders[i]] - z[self.followers[i]])
        return max(total, 0.0) if total == total else NAN

    cdef void sum_over_risk_sets(self, double *totals) noexcept nogil:
        """For each term, add up the `values` of its rows."""
        memset(self.values + self.n_rows, 0, (self.n_vertices - self.n_rows) * sizeof(double))
        self.graph.go_forward(&self.factors[0], self.values)
        for t in range(self.n_terms):
            totals[t] = self.values[self.terms[t]]

    cdef void sum_over_terms(self, const double *of_terms) noexcept nogil:
        """Set the `values` of each row to a sum over the terms in which it is at risk."""
        memset(self.values, 0, self.n_vertices * sizeof(double))
        for t in range(self.n_terms):
            self.values[self.terms[t]] = of_terms[t]
        self.graph.go_backward(&self.factors[0], self.values)

    cdef void curve(self, const double *state, const double *dz, Py_ssize_t output, double *out) noexcept nogil:
        """Each term adds the covariance under the chances of its rows: a diagonal, less a product of means."""
        cdef const double *risks = state
        cdef const double *expected = state + self.n_rows
        cdef const double *totals = state + 2 * self.n_rows
        for i in range(self.n_rows):
            self.values[i] = risks[i] * dz[i]
        self.sum_over_risk_sets(self.of_terms)
        for t in range(self.n_terms):
            self.of_terms[t] *= self.mass[t] / (totals[t] * totals[t])
        self.sum_over_terms(self.of_terms)
        for i in range(self.n_rows):
            out[i] = expected[i] * dz[i] - risks[i] * self.values[i]

    cdef double scaling_curvature(self, const double *gradient, const double *state) noexcept nogil:
        """Return the chi-square of each term's events from its chances, as `Cox.scaling_curvature` does."""
        cdef const double *risks = state
        cdef const double *totals = state + 2 * self.n_rows
        cdef Py_ssize_t row, leader
        cdef double *odds = self.values
        cdef double weight, total = 0
        for t in range(self.n_terms):
            odds[self.leaders[t]] = 1
        for i in range(self.followers.shape[0]):
            row = self.followers[i]
            leader = self.their_leaders[i]
            weight = self.shares[row] / self.shares[leader]
            odds[leader] += weight * weight * risks[leader] / risks[row]
        for t in range(self.n_terms):
            leader = self.leaders[t]
            total += totals[t] / risks[leader] * odds[leader] * self.inverses[t]
        return total
