from .columns cimport Column, Columns


cdef class Scores:
    cdef readonly Columns columns
    cdef readonly Py_ssize_t n_outputs
    cdef object datafit, scores, derivatives, second, curvatures
    cdef double[::1] x
    cdef double[:, ::1] z, u
    cdef const double[::1] weights, labels
    cdef double unit, work
    cdef bint quadratic, curved, compiled

    cdef int gradients(self, Py_ssize_t first, Py_ssize_t size, double *out, Py_ssize_t coming) except -1 nogil
    cdef int move(self, Py_ssize_t first, Py_ssize_t size, const double *to, Py_ssize_t coming) except -1 nogil
    cdef int spend(self, double work) except -1 nogil
