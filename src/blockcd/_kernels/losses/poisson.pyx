"""Half the Poisson deviance. Labels are held as two rows: the counts and their logarithms."""

from libc.math cimport NAN

from ..lines cimport table
from .base cimport RUN, CompiledLoss

cdef double LARGEST_LOSS = 1e100  # beyond it, a score may have passed the ceiling


cdef class CompiledPoisson(CompiledLoss):
    cdef double ceiling

    def __init__(self, y, shares, double ceiling):
        super().__init__(y, shares)
        self.ceiling = ceiling

    cdef double evaluate(self, const double *z, double *gradient, double *state) noexcept nogil:
        cdef double[RUN] values
        cdef const double *logs = self.y + self.n_rows
        cdef double total = 0
        cdef Py_ssize_t count, top = 0
        while top < self.n_rows:
            count = min(<Py_ssize_t>RUN, self.n_rows - top)
            table().poisson(self.y + top, logs + top, z + top, values, gradient + top, state + top, count, self.ceiling)
            total += self.weigh(values, gradient + top, state + top, top, count)
            top += count
        return total if total < LARGEST_LOSS else NAN
