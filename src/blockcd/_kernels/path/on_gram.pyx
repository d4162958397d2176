"""Least squares through the Gram matrix of all columns. The best intercepts are then zero."""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dsymv

from ..._util.buffers cimport entries, first_byte
from ..costs cimport DENSE_ENTRY, GRAM_READ
from ..lines cimport table
from ..primitives cimport bcd_scattered
from .smooth cimport Reader, SmoothPart

cdef enum:
    LARGE_GRAM = 250  # columns: the matrix of fewer stays in the second cache


cdef class GramPart(SmoothPart):
    """The loss is null_loss + v'Gv / 2 - c'v for each output, where v is `factors` times the coordinates."""

    cdef const double *G
    cdef const double *c
    cdef const double *factors
    cdef double null_loss, relative_rounding
    cdef double *coefs
    cdef double *products
    cdef double **lines

    def __init__(self, gram, c, double null_loss, factors, double relative_rounding):
        cdef Py_ssize_t d = len(gram)
        super().__init__(np.sqrt(np.maximum(gram.diagonal(), 0)) * factors, len(c))
        self.is_quadratic = True
        self.measures_all = True
        self.null_loss = null_loss
        self.relative_rounding = relative_rounding
        gram = np.ascontiguousarray(gram)
        c = np.ascontiguousarray(c)
        room = np.empty(2 * d)
        lines = np.empty(d, np.intp)
        self.arrays += [gram, c, factors, room, lines]
        self.G = entries(gram)
        self.c = entries(c)
        self.factors = entries(factors)
        self.coefs = entries(room)
        self.products = self.coefs + d
        self.lines = <double **>first_byte(lines)

    cdef void evaluate(self) noexcept nogil:
        cdef Py_ssize_t d = self.n_features, K = self.n_outputs
        cdef const double *c
        cdef double change = 0, size = sqrt(2 * self.null_loss)
        for k in range(K):
            self.multiply(k)
            c = self.c + k * d
            for j in range(d):
                self.gradient[j * K + k] = self.factors[j] * (self.products[j] - c[j])
                change += self.factors[j] * self.w[j * K + k] * (self.products[j] / 2 - c[j])
                size += fabs(self.w[j * K + k]) * self.spread[j * K + k]
        self.loss = self.null_loss + change
        self.rounding = self.relative_rounding * size * size

    cdef void multiply(self, Py_ssize_t output) noexcept nogil:
        """Set `products` to G v, from the lines of the support or else from one triangle, whichever is the less."""
        cdef int d = self.n_features, step = 1
        cdef double one = 1, zero = 0
        cdef const double *w = self.w + output
        cdef bcd_scattered support = bcd_scattered(self.lines, 0), products = bcd_scattered(&self.products, 1)
        for j in range(self.n_features):
            self.lines[support.count] = <double *>self.G + j * d
            self.coefs[support.count] = self.factors[j] * w[j * self.n_outputs]
            support.count += w[j * self.n_outputs] != 0
        if d < LARGE_GRAM or 2 * support.count < d:
            memset(self.products, 0, d * sizeof(double))
            table().combine(&support, &products, d, self.coefs, 0)
            return
        for j in range(self.n_features):
            self.coefs[j] = self.factors[j] * w[j * self.n_outputs]
        dsymv(b"L", &d, &one, <double *>self.G, &d, self.coefs, &step, &zero, self.products, &step)

    cdef void hessian(
        self, const Py_ssize_t *coords, Py_ssize_t first, Py_ssize_t count, bint frozen, double *out, Py_ssize_t stride
    ) noexcept nogil:
        cdef Py_ssize_t j, other, K = self.n_outputs
        cdef const double *line
        for b in range(count):
            j = coords[first + b] // K
            line = self.G + j * self.n_features
            for a in range(first + b + 1):
                other = coords[a] if K == 1 else coords[a] // K
                if coords[a] - other * K == coords[first + b] - j * K:
                    out[b * stride + a] = line[other] * self.factors[j] * self.factors[other]
                else:
                    out[b * stride + a] = 0

    cdef double scaling_curvature(self) noexcept nogil:
        return 2 * max(self.loss, 0.0)

    cdef double disturbance(
        self, const Py_ssize_t *coords, const double *step, Py_ssize_t count, double decrement
    ) noexcept nogil:
        return sqrt(decrement)

    cdef double evaluation_cost(self) noexcept nogil:
        return DENSE_ENTRY / 2 * self.n_working * self.n_features + GRAM_READ * self.size

    cdef double hessian_cost(self, Py_ssize_t size) noexcept nogil:
        return 0.5 * size * size


cdef class GramReader(Reader):
    """Each fit has its own Gram matrix, so they share nothing."""

    cdef void evaluate(self, void **parts, Py_ssize_t count) noexcept nogil:
        for i in range(count):
            (<GramPart>parts[i]).evaluate()
