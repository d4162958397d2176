from .elastic_net cimport Net
from .factor cimport KeptFactor
from .secants cimport Secants
from .smooth cimport SmoothPart


cdef struct Ranked:
    double key  # the least comes first
    Py_ssize_t index


cdef class ActiveFace:
    cdef SmoothPart part
    cdef const Net *net
    cdef KeptFactor factor
    cdef Secants secants
    cdef Py_ssize_t n_staying, n_stepped
    cdef Py_ssize_t *members
    cdef Py_ssize_t *gone
    cdef signed char *sides
    cdef signed char *is_shadowed
    cdef Ranked *ranked
    cdef double *reached
    cdef double frozen_alpha
    cdef bint is_exact, is_careful
    cdef object arrays

    cdef int refresh(self) except -1 nogil
    cdef void forget(self) noexcept nogil
    cdef void restart(self) noexcept nogil
    cdef void clear(self) noexcept nogil
    cdef int step(self, const double *expected) except -1 nogil
    cdef void find_descent(self, Py_ssize_t n_old) noexcept nogil
    cdef void find_step(self, bint is_first) noexcept nogil
    cdef double largest_residual(self) noexcept nogil
    cdef Py_ssize_t choose_newcomers(self, const double *expected) noexcept nogil
    cdef int factorise(self, Py_ssize_t size) except -1 nogil
    cdef void dismiss_idle(self, Py_ssize_t first) noexcept nogil
    cdef void dismiss_contrary(self, Py_ssize_t first) noexcept nogil
    cdef void dismiss(self, Py_ssize_t count) noexcept nogil
    cdef void walk(self) noexcept nogil
    cdef Py_ssize_t find_walls(self, const double *move) noexcept nogil
