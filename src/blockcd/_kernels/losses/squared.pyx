"""Least squares, for one output."""

from ..arithmetic cimport dot
from .base cimport RUN, CompiledLoss


cdef class CompiledSquared(CompiledLoss):
    def __init__(self, y, shares):
        super().__init__(y, shares)
        self.is_quadratic = True
        self.state_size = 0
        self.cost /= 4

    cdef double evaluate(self, const double *z, double *gradient, double *state) noexcept nogil:
        cdef double[RUN] residuals
        cdef double total = 0
        cdef Py_ssize_t count, top = 0
        while top < self.n_rows:
            count = min(<Py_ssize_t>RUN, self.n_rows - top)
            for i in range(count):
                residuals[i] = z[top + i] - self.y[top + i]
                gradient[top + i] = self.shares[top + i] * residuals[i]
            total += dot(residuals, gradient + top, count)
            top += count
        return total / 2

    cdef const double *diagonal(self, const double *state) noexcept nogil:
        return self.shares

    cdef bint stays_dual(self, const double *gradient, const double *dz, const double *change) noexcept nogil:
        return True
