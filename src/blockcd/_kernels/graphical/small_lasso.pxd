from libc.stdint cimport uint64_t

from ..path.elastic_net cimport Net
from ..path.face cimport ActiveFace
from ..path.smooth cimport SmoothPart


cdef class SmallLasso(SmoothPart):
    cdef double *gram
    cdef double *target
    cdef double *l1
    cdef double work
    cdef bint is_settled
    cdef Py_ssize_t room
    cdef Py_ssize_t *visits
    cdef uint64_t random
    cdef Net net
    cdef ActiveFace face
    cdef object storage

    cdef int resize(self, Py_ssize_t count) except -1 nogil
    cdef void evaluate(self) noexcept nogil
    cdef bint descend(self, double slack, double noise) noexcept nogil
    cdef double sweep(self, double slack) noexcept nogil
    cdef int solve_exactly(self) except -1 nogil
    cdef bint is_solved(self) noexcept nogil
