from .elastic_net cimport Net
from .smooth cimport SmoothPart


cdef class Screen:
    cdef SmoothPart part
    cdef const Net *net
    cdef Py_ssize_t n_known, length
    cdef double *gradients[2]
    cdef double *derivatives[2]
    cdef double *scratch
    cdef object arrays

    cdef void prepare_scan(self, double widest_spread, double disturbance) noexcept nogil
    cdef void take_scan(self) noexcept nogil
    cdef double fit_derivatives(self, double *weights) noexcept nogil
