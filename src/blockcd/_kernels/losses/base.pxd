cdef enum:
    RUN = 512  # rows whose intermediate values stay in the first cache


cdef class CompiledLoss:
    cdef readonly Py_ssize_t n_rows, n_outputs
    cdef readonly Py_ssize_t state_size
    cdef readonly bint is_quadratic, is_diagonal
    cdef double cost  # of `evaluate`, in nanoseconds
    cdef const double *y
    cdef const double *shares
    cdef object arrays

    cdef double evaluate(self, const double *z, double *gradient, double *state) noexcept nogil
    cdef const double *diagonal(self, const double *state) noexcept nogil
    cdef void curve(self, const double *state, const double *dz, Py_ssize_t output, double *out) noexcept nogil
    cdef bint stays_dual(self, const double *gradient, const double *dz, const double *change) noexcept nogil
    cdef double scaling_curvature(self, const double *gradient, const double *state) noexcept nogil
    cdef double weigh(self, const double *values, double *u, double *h, Py_ssize_t top, Py_ssize_t n) noexcept nogil
