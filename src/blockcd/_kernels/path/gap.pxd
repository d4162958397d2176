from .elastic_net cimport Net
from .factor cimport KeptFactor
from .smooth cimport SmoothPart


cdef class Gap:
    cdef SmoothPart part
    cdef const Net *net
    cdef KeptFactor factor
    cdef Py_ssize_t[::1] loose
    cdef Py_ssize_t n_loose
    cdef double decrement, disturbance, curvature

    cdef double estimate(self, double enough) noexcept nogil
    cdef int find_dual_point(self) except -1 nogil
    cdef double bound(self, double enough) noexcept nogil
    cdef double at_scale(self, double scale) noexcept nogil
    cdef bint is_loose(self, Py_ssize_t j) noexcept nogil
