cdef class SmoothPart:
    cdef readonly Py_ssize_t n_rows, n_features, n_outputs, size
    cdef readonly bint is_quadratic
    cdef readonly bint measures_all
    cdef double *w
    cdef double *gradient
    cdef double *spread
    cdef Py_ssize_t *working
    cdef Py_ssize_t *doubtful
    cdef Py_ssize_t n_working, n_doubtful
    cdef double *derivatives
    cdef const double *shares
    cdef double loss, rounding
    cdef object arrays

    cdef void freeze(self) noexcept nogil
    cdef void hessian(
        self, const Py_ssize_t *coords, Py_ssize_t first, Py_ssize_t count, bint frozen, double *out, Py_ssize_t stride
    ) noexcept nogil
    cdef double scaling_curvature(self) noexcept nogil
    cdef double disturbance(
        self, const Py_ssize_t *coords, const double *step, Py_ssize_t count, double decrement
    ) noexcept nogil
    cdef double evaluation_cost(self) noexcept nogil
    cdef double scan_cost(self) noexcept nogil
    cdef double hessian_cost(self, Py_ssize_t size) noexcept nogil


cdef class Reader:
    cdef void evaluate(self, void **parts, Py_ssize_t count) noexcept nogil
    cdef void scan(self, void **parts, Py_ssize_t count) noexcept nogil
