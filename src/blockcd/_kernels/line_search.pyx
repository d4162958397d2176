"""Armijo's line search on f(z) + R(w), along a step dw whose change in the scores, dz, is known."""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

from .._util.buffers cimport entries
from .._regulariser.base cimport Regulariser
from .costs cimport ROUNDING
from .vectors cimport row_mean

ARMIJO = 1e-4  # the share of the promised fall that a step must give
cdef double FAINT = 1e-10  # of the objective: a promised fall that the rounding of large scores may hide
WILD = 10  # a rise of this many promised falls cuts the step to a tenth, and a smaller one to half


cdef class LineSearch:
    """The last accepted point, with its scores, and the loss and its derivatives u and h there.

    Quantised columns measure only the change from an exact `gradient` at a `reference` dual point, and the search
    corrects its steps in the same way.
    """

    cdef readonly object coef, intercept, scores, u, h
    cdef readonly double loss, stride  # the largest change in a score that the last step proposed
    cdef Regulariser R
    cdef object evaluate, weights, gradient, reference

    def __init__(self, datafit, Regulariser R, coef, intercept, scores, gradient=None, reference=None):
        self.R, self.evaluate, self.weights = R, datafit.evaluate, datafit.weights
        self.coef, self.intercept, self.scores = coef.copy(), intercept.copy(), np.ascontiguousarray(scores)
        self.gradient, self.reference, self.stride = gradient, reference, INFINITY
        self.loss, self.u, self.h = self.evaluate(self.scores)

    def search(self, double alpha, trial, change, shifts, int trials):
        """Backtrack from the coefficients `trial`, which then hold the accepted point; return the share taken.

        `change` is what the whole step of the coefficients adds to the scores, and is overwritten. `shifts` are the
        steps of the intercepts; None lets these follow at their best.
        """
        cdef Py_ssize_t size = self.R.size, outputs = len(change), n = change.shape[1], count = outputs * n
        room = np.empty(size + outputs)
        cdef double *step = entries(room)
        cdef double *shift = step + size if shifts is None else entries(shifts)
        cdef double *accepted = entries(self.coef)
        cdef double *w = entries(trial)
        cdef double *dz = entries(change)
        cdef double *z
        cdef const double *h
        cdef const double *before = entries(self.scores)
        cdef const double *weights = entries(self.weights)
        cdef double penalty = self.R.total(accepted, alpha), bias = 0, length = 1, stride = 0, loss = 0, rise
        cdef double promise = self.R.total(w, alpha) - penalty
        for j in range(size):
            step[j] = w[j] - accepted[j]
        for k in range(outputs):
            if shifts is None:
                h = entries(self.h) + k * n
                shift[k] = -row_mean(h, dz + k * n, weights, n) / max(row_mean(h, NULL, weights, n), 1e-300)
            for i in range(k * n, k * n + n):
                dz[i] += shift[k]
                stride = max(stride, fabs(dz[i]))
            promise += row_mean(entries(self.u) + k * n, dz + k * n, weights, n)
        if self.reference is not None:
            bias = size * row_mean(entries(self.gradient), step, NULL, size)
            bias -= count * row_mean(entries(self.reference), dz, NULL, count)
        self.stride, promise = stride, promise + bias

        for _ in range(trials):
            scores = np.empty_like(self.scores)
            z = entries(scores)
            for i in range(count):
                z[i] = before[i] + length * dz[i]
            with np.errstate(over="ignore", invalid="ignore"):
                loss, u, curvatures = self.evaluate(scores)
            rise = loss - self.loss + length * bias + self.R.total(w, alpha) - penalty
            if rise > 0 and 0 < -promise < FAINT * (fabs(self.loss) + penalty):  # slopes have more digits
                rise -= loss - self.loss
                u = np.ascontiguousarray(u)
                for k in range(outputs):
                    rise += 0.5 * length * row_mean(entries(self.u) + k * n, dz + k * n, weights, n)
                    rise += 0.5 * length * row_mean(entries(u) + k * n, dz + k * n, weights, n)
            if rise <= ARMIJO * length * min(promise, 0) + 4 * ROUNDING * (fabs(self.loss) + penalty):
                memcpy(accepted, w, size * sizeof(double))
                self.scores, self.loss, self.u, self.h = scores, loss, u, curvatures
                for k in range(outputs):
                    entries(self.intercept)[k] += length * shift[k]
                return length
            length *= 0.5 if rise < -WILD * promise else 0.1
            for j in range(size):
                w[j] = accepted[j] + length * step[j]
        memcpy(w, accepted, size * sizeof(double))
        return 0.0
