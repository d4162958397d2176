cdef bint factorise(double *A, int size, double *spare, double damping, bint retry) noexcept nogil
