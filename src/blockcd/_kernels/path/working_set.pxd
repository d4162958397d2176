from .elastic_net cimport Net
from .smooth cimport SmoothPart


cdef class WorkingSet:
    cdef SmoothPart part
    cdef const Net *net
    cdef bint takes_all
    cdef double *expected
    cdef double *earlier_gradient
    cdef Py_ssize_t *found
    cdef double earlier_alpha, widest_spread
    cdef object arrays

    cdef void choose(self, double solved_alpha, const signed char *is_member) noexcept nogil
    cdef bint widen(self, double disturbance) noexcept nogil
    cdef Py_ssize_t find(self, double reach, double level) noexcept nogil
    cdef bint take_in(self, Py_ssize_t count) noexcept nogil
