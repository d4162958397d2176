from .columns cimport Column, Columns


cpdef enum Kind:
    GRAM
    SQUARED
    LOGISTIC
    HUBER
    SQUARED_HINGE
    POISSON
    MULTINOMIAL
    CUSTOM


cdef class Scores:
    cdef readonly Columns columns
    cdef object curvatures, probabilities
    cdef readonly Py_ssize_t n_outputs
    cdef Kind kind
    cdef object evaluate
    cdef double[::1] x
    cdef double[:, ::1] z, u, h, p
    cdef const double[:, ::1] y
    cdef const double[::1] weights
    cdef double unit, parameter, work
    cdef bint weighted, curved

    cdef int gradients(self, Py_ssize_t first, Py_ssize_t size, double *out, Py_ssize_t coming) except -1 nogil
    cdef int move(self, Py_ssize_t first, Py_ssize_t size, const double *to, Py_ssize_t coming) except -1 nogil
    cdef int refresh(self, const Column *coming) except -1 nogil
    cdef void refresh_row(self, Py_ssize_t i) noexcept nogil
    cdef void refresh_softmax(self, Py_ssize_t i) noexcept nogil
    cdef int spend(self, double work) except -1 nogil

    cdef inline double share(self, Py_ssize_t i) noexcept nogil:
        return self.weights[i] if self.weighted else self.unit
