"""Passes of block coordinate gradient descent."""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.stdint cimport uint64_t

from .order cimport Order, arrange


def one_pass(int order, uint64_t seed, const Py_ssize_t[::1] blocks):
    """The blocks that one pass visits, in turn."""
    out = np.zeros(blocks.shape[0], np.intp)
    cdef Py_ssize_t[::1] visits = out
    arrange(<Order>order, &seed, &blocks[0], blocks.shape[0], &visits[0])
    return out


cdef void prox_block(Regulariser R, Py_ssize_t b, double alpha, const double *x, double *v, double *c) noexcept nogil:
    """Replace v by the t that minimises sum(c t^2 / 2 - v t) plus the penalty of block b, or by x if none does.

    Overwrites c.
    """
    cdef Py_ssize_t i, size = R.width(b)
    cdef bint group = alpha * R.radius(b) > 0
    cdef double unit = 0
    for i in range(size if group else 0):
        unit = max(unit, c[i] + alpha * R.convexity[R.first(b) + i])
    unit = unit if unit > 0 else 1
    for i in range(size):  # in the units of x, squares stay in range
        v[i], c[i] = v[i] / unit, c[i] / unit
    if not R.solve_block(b, v, c, alpha / unit):
        for i in range(size):
            v[i] = v[i] if fabs(v[i]) < INFINITY and not group else x[i]


def gradient_step(Regulariser R, double alpha, const double[::1] x, gradient, eta):
    """The proximal map of the penalty / eta at x - gradient / eta. eta may be one number for each coordinate."""
    out = eta * np.asarray(x) - gradient
    cdef double[::1] v = out, c = np.full(R.size, eta, float)
    cdef Py_ssize_t block, first
    with nogil:
        for block in range(R.n_blocks):
            first = R.first(block)
            prox_block(R, block, alpha, &x[first], &v[first], &c[first])
    return out


cdef class Passes:
    """Updates block b by a proximal gradient step of length 1 / constants[b]."""

    def __init__(self, Scores scores, Regulariser R, constants):
        self.scores, self.R, self.constants = scores, R, constants
        self.v, self.c = np.empty((2, R.widest))

    def run(self, const Py_ssize_t[::1] visits, double alpha):
        cdef Py_ssize_t i, count = visits.shape[0]
        self.alpha = alpha
        with nogil:
            for i in range(count):
                self.update(visits[i], self.R.first(visits[min(i + 1, count - 1)]))

    cdef int update(self, Py_ssize_t block, Py_ssize_t coming) except -1 nogil:
        """`coming` is the first coordinate of the next block."""
        cdef Py_ssize_t i, first = self.R.first(block), size = self.R.width(block)
        cdef const double *x = &self.scores.x[first]
        self.scores.gradients(first, size, &self.v[0], coming)
        for i in range(size):
            self.c[i] = self.constants[block]
            self.v[i] = self.c[i] * x[i] - self.v[i]
        prox_block(self.R, block, self.alpha, x, &self.v[0], &self.c[0])
        return self.scores.move(first, size, &self.v[0], coming)
