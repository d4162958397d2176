"""The multinomial loss. Labels are held one-hot, and the state is the probabilities."""

from ..arithmetic cimport dot
from ..lines cimport table
from .base cimport RUN, CompiledLoss


cdef class CompiledMultinomial(CompiledLoss):
    def __init__(self, y, shares):
        super().__init__(y, shares, len(y))

    cdef double evaluate(self, const double *z, double *gradient, double *state) noexcept nogil:
        cdef double[RUN] values
        cdef double total = 0
        cdef double *u
        cdef const double *shares
        cdef Py_ssize_t count, n = self.n_rows, top = 0
        while top < n:
            count = min(<Py_ssize_t>RUN, n - top)
            shares = self.shares + top
            table().softmax(self.y + top, z + top, values, gradient + top, state + top, count, self.n_outputs, n)
            total += dot(values, shares, count)
            for k in range(self.n_outputs):
                u = gradient + k * n + top
                for i in range(count):
                    u[i] *= shares[i]
            top += count
        return total

    cdef void curve(self, const double *state, const double *dz, Py_ssize_t output, double *out) noexcept nogil:
        cdef Py_ssize_t n = self.n_rows
        cdef const double *p = state + output * n
        cdef double *own = out + output * n
        for i in range(n):
            own[i] = self.shares[i] * p[i] * dz[i]
        for k in range(self.n_outputs):
            if k != output:
                for i in range(n):
                    out[k * n + i] = -state[k * n + i] * own[i]
        for i in range(n):
            own[i] *= 1 - p[i]

    cdef double scaling_curvature(self, const double *gradient, const double *state) noexcept nogil:
        cdef double[RUN] ratios
        cdef double total = 0
        cdef Py_ssize_t count, first, n = self.n_rows, top = 0
        while top < n:
            count = min(<Py_ssize_t>RUN, n - top)
            for k in range(self.n_outputs):
                first = k * n + top
                for i in range(count):
                    ratios[i] = gradient[first + i] / (self.shares[top + i] * state[first + i] + 1e-300)
                total += dot(ratios, gradient + first, count)
            top += count
        return total
