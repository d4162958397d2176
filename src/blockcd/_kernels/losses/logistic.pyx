"""The logistic loss, whose labels are held as 1 - 2y."""

from ..lines cimport table
from .base cimport RUN, CompiledLoss


cdef class CompiledLogistic(CompiledLoss):
    cdef double evaluate(self, const double *z, double *gradient, double *state) noexcept nogil:
        cdef double[RUN] values
        cdef double total = 0
        cdef Py_ssize_t count, top = 0
        while top < self.n_rows:
            count = min(<Py_ssize_t>RUN, self.n_rows - top)
            table().softplus(self.y + top, z + top, values, gradient + top, state + top, count)
            total += self.weigh(values, gradient + top, state + top, top, count)
            top += count
        return total
