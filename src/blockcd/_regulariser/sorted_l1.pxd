from .base cimport Regulariser


cdef struct Entry:
    double size
    Py_ssize_t place


cdef class SortedL1(Regulariser):
    cdef readonly object sums
    cdef const double[::1] cumulative  # of the strengths, from 0
    cdef double ridge

    cdef void rank(self, const double *x, Entry *room) noexcept nogil
    cdef double ranked_total(self, const Entry *ranked, double alpha) noexcept nogil
    cdef double ranked_dual_norm(self, const Entry *ranked) noexcept nogil
    cdef void ranked_prox(self, const double *v, Entry *ranked, double c, double alpha, double *out) noexcept nogil
