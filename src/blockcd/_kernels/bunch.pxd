from .halves cimport Call, Halves, Sums
from .model cimport Model


cdef bint pays(Model model, bint grouped) noexcept


cdef class Bunch:
    cdef readonly Halves halves
    cdef Model model
    cdef Call call
    cdef Sums sums
    cdef Py_ssize_t place
    cdef bint moved

    cdef void open(self, const Py_ssize_t *coords, Py_ssize_t count) noexcept nogil
    cdef double gradient(self, Py_ssize_t j) noexcept nogil
    cdef void move(self, Py_ssize_t j, double to) noexcept nogil
    cdef void close(self) noexcept nogil
