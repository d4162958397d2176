from ..columns cimport Columns


cdef class Products:
    cdef Columns columns
    cdef double **lines
    cdef double **plain
    cdef object room

    cdef void dots(
        self, const Py_ssize_t *features, Py_ssize_t count, double **vectors, Py_ssize_t n_vectors, double *out
    ) noexcept nogil
    cdef void combine(
        self, const Py_ssize_t *features, Py_ssize_t count, double **vectors, Py_ssize_t n_vectors, const double *coefs
    ) noexcept nogil
    cdef Py_ssize_t plain_run(self, const Py_ssize_t *features, Py_ssize_t count) noexcept nogil
