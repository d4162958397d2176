"""The line search of Newton's method."""

import numpy as np

from libc.math cimport fabs
from libc.string cimport memcpy

from .columns cimport entries
from .model cimport Model
from .terms cimport Terms
from .vectors cimport row_mean

from .vectors import total_mean


cdef class Position:
    """The last accepted point, with its scores, and the loss and its derivatives u and h there.

    `evaluate` maps scores to values, u and h. A model on rounded columns measures the gradient only from a
    `reference` dual point, and the search corrects its steps in the same way.
    """

    cdef readonly object coef, intercept, scores, u, h
    cdef readonly double loss, stride  # the largest change in a score that the last step proposed
    cdef Model model
    cdef Terms terms
    cdef object evaluate, weights, reference, step
    cdef Py_ssize_t n

    def __init__(self, Model model, Terms terms, evaluate, weights, reference, intercept, scores):
        self.model, self.terms, self.evaluate, self.weights, self.reference = model, terms, evaluate, weights, reference
        self.coef, self.intercept, self.scores = model.coef.copy(), intercept.copy(), np.ascontiguousarray(scores)
        self.n, self.step = model.columns.length, np.empty(terms.size)
        values, self.u, self.h = evaluate(self.scores)
        self.loss = total_mean(values, weights)

    def follow(self, double alpha):
        """Backtrack from the model's coefficients towards these; return the share of the step taken."""
        return self.search(alpha, self.model.displacement(), self.model.state.shift, 40)

    def jump(self, coef, double alpha):
        """Move to a guess if it is better, with the intercepts following."""
        cdef Py_ssize_t i, k, n = self.n
        self.model.coef[:len(coef)] = coef
        moved = np.zeros((1, self.model.n_outputs, self.model.columns.span), self.model.columns.dtype)
        self.model.columns.combine((self.model.coef - self.coef)[None, :], moved, 0, n)
        change, shifts = moved[0, :, :n].astype(np.float64, copy=False), np.zeros(self.model.n_outputs)
        cdef double *dz = entries(change)
        cdef double *shift = entries(shifts)
        cdef const double *h = entries(self.h)
        cdef const double *weights = entries(self.weights)
        for k in range(self.model.n_outputs if self.model.centred else 0):
            shift[k] = -row_mean(h + k * n, dz + k * n, weights, n) / max(row_mean(h + k * n, NULL, weights, n), 1e-300)
            for i in range(n):
                dz[k * n + i] += shift[k]
        self.search(alpha, change, shift, 1)

    cdef double search(self, double alpha, change, const double *shift, int trials) except -1:
        cdef Py_ssize_t i, j, size = self.terms.size, count = self.n * self.model.n_outputs
        cdef double *accepted = entries(self.coef)
        cdef double *step = entries(self.step)
        cdef double *w = self.model.w
        cdef double *z
        cdef const double *dz = entries(change)
        cdef const double *before = entries(self.scores)
        cdef double penalty = alpha * self.terms.total(accepted), bias = 0, length = 1, stride = 0, loss, rise
        for j in range(size):
            step[j] = w[j] - accepted[j]
        for i in range(count):
            stride = max(stride, fabs(dz[i]))
        self.stride = stride
        if self.reference is not None:
            bias = size * row_mean(self.model.linear, step, NULL, size)
            bias -= count * row_mean(entries(self.reference), dz, NULL, count)
        cdef double promise = bias + alpha * self.terms.total(w) - penalty
        for j in range(self.model.n_outputs):
            promise += row_mean(entries(self.u) + j * self.n, dz + j * self.n, entries(self.weights), self.n)

        for _ in range(trials):
            scores = np.empty_like(self.scores)
            z = entries(scores)
            for i in range(count):
                z[i] = before[i] + length * dz[i]
            with np.errstate(over="ignore", invalid="ignore"):
                values, u, h = self.evaluate(scores)
            loss = total_mean(values, self.weights)
            rise = loss - self.loss + length * bias + alpha * self.terms.total(w) - penalty
            if rise <= 1e-4 * length * min(promise, 0) + 4e-15 * (fabs(self.loss) + penalty):
                memcpy(accepted, w, size * sizeof(double))
                self.scores, self.loss, self.u, self.h = scores, loss, u, h
                for j in range(self.model.n_outputs):
                    entries(self.intercept)[j] += length * shift[j]
                return length
            length *= 0.5 if rise < -10 * promise else 0.1
            for j in range(size):
                w[j] = accepted[j] + length * step[j]
        memcpy(w, accepted, size * sizeof(double))
        return 0
