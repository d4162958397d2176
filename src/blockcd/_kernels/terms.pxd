from .primitives cimport BCD_PREFETCH


cdef class Terms:
    cdef const double[:] l1, l2, lower, upper, gamma
    cdef const Py_ssize_t[::1] starts
    cdef readonly Py_ssize_t size, n_blocks, widest
    cdef readonly bint grouped
    cdef bint uniform  # one L1 term for all, and no bound at zero
    cdef readonly tuple arrays

    cdef inline Py_ssize_t first(self, Py_ssize_t block) noexcept nogil:
        return self.starts[block] if self.grouped else block

    cdef inline double strength(self, Py_ssize_t block) noexcept nogil:
        return self.gamma[block] if self.grouped else 0

    cdef inline void prefetch(self, Py_ssize_t j) noexcept nogil:
        BCD_PREFETCH(&self.l1[j])
        BCD_PREFETCH(&self.l2[j])
        BCD_PREFETCH(&self.lower[j])
        BCD_PREFETCH(&self.upper[j])

    cdef inline double allowed(self, Py_ssize_t j, double v) noexcept nogil:
        """v, or zero if the bounds do not let coordinate j leave zero that way."""
        cdef double up = v if self.upper[j] > 0 else 0, down = v if self.lower[j] < 0 else 0
        return (up if up > 0 else 0) + (down if down < 0 else 0)

    cdef double total(self, const double *w) noexcept nogil
    cdef double common_factor(self) noexcept nogil
    cdef double block_pressure(self, Py_ssize_t block, const double *g) noexcept nogil
    cdef double group_pressure(self, Py_ssize_t block, const double *g, bint flat_only) noexcept nogil
    cdef double slack(self, const double *w, const double *g, double factor, double alpha, double *x) noexcept nogil
