cdef class Graph:
    cdef const Py_ssize_t[::1] sources, targets

    cdef void go_forward(self, const double *weights, double *values) noexcept nogil
    cdef void go_backward(self, const double *weights, double *values) noexcept nogil
