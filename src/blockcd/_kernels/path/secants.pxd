from .factor cimport KeptFactor

cdef enum:
    MOST_PAIRS = 8


cdef class Secants:
    cdef KeptFactor factor
    cdef Py_ssize_t first_rider, room, count, newest

    cdef void learn(self, const double *step, const double *before, const double *after, Py_ssize_t n) noexcept nogil
    cdef void apply(self, double *x) noexcept nogil

    cdef inline double *step(self, Py_ssize_t age) noexcept nogil:
        return self.factor.rider(self.first_rider + 2 * ((self.newest + self.room - age) % self.room))

    cdef inline double *change(self, Py_ssize_t age) noexcept nogil:
        return self.step(age) + self.factor.stride
