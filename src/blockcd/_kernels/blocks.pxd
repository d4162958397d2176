from .._regulariser.base cimport Regulariser
from .model cimport Model


cdef class Blocks:
    cdef Model model
    cdef Regulariser R
    cdef signed char[::1] kind
    cdef Py_ssize_t[::1] offset, coordinate
    cdef Py_ssize_t[::1] version
    cdef double[::1] factor, workspace
    cdef double *g
    cdef double *x
    cdef double *c
    cdef double *v
    cdef double *step
    cdef double curved  # step' H step of the last update
    cdef double bounded  # the same under the diagonal bound, if one shortened the step

    cdef bint update(self, Py_ssize_t block, Py_ssize_t coming, double alpha) noexcept nogil
    cdef void prepare(self, Py_ssize_t block) noexcept nogil
    cdef double overlap(self, Py_ssize_t first, Py_ssize_t size) noexcept nogil
    cdef bint rotate_and_solve(self, Py_ssize_t block, double alpha) noexcept nogil
    cdef bint iterate(self, Py_ssize_t block, double alpha) noexcept nogil
