"""The squared hinge loss, for y in {-1, 1}."""

from .base cimport RUN, CompiledLoss


cdef class CompiledSquaredHinge(CompiledLoss):
    cdef double evaluate(self, const double *z, double *gradient, double *state) noexcept nogil:
        cdef double[RUN] values
        cdef double short_by, total = 0
        cdef Py_ssize_t count, top = 0
        while top < self.n_rows:
            count = min(<Py_ssize_t>RUN, self.n_rows - top)
            for i in range(top, top + count):
                short_by = max(1 - self.y[i] * z[i], 0.0)
                values[i - top] = short_by * short_by
                gradient[i] = -2 * self.y[i] * short_by
                state[i] = 2 if short_by > 0 else 0
            total += self.weigh(values, gradient + top, state + top, top, count)
            top += count
        return total

    cdef bint stays_dual(self, const double *gradient, const double *dz, const double *change) noexcept nogil:
        """No derivative may change its sign."""
        for i in range(self.n_rows):
            if not self.y[i] * (gradient[i] + change[i]) <= 0:
                return False
        return True
