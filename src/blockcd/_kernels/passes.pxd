from .._regulariser.base cimport Regulariser
from .scores cimport Scores


cdef void prox_block(Regulariser R, Py_ssize_t b, double alpha, const double *x, double *v, double *c) noexcept nogil


cdef class Passes:
    cdef Scores scores
    cdef Regulariser R
    cdef const double[::1] constants
    cdef double[::1] v, c
    cdef double alpha

    cdef int update(self, Py_ssize_t block, Py_ssize_t coming) except -1 nogil
