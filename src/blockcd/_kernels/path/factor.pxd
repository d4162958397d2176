cdef enum:
    BLOCK = 48  # members that enter or leave in one call


cdef class KeptFactor:
    cdef int size, stride
    cdef double *R
    cdef double *block
    cdef double *riders
    cdef Py_ssize_t most_members, n_riders
    cdef bint[BLOCK] was_dependent
    cdef object storage

    cdef int reserve(self, Py_ssize_t size) except -1 nogil
    cdef bint append(self, int count) noexcept nogil
    cdef void remove(self, const Py_ssize_t *gone, Py_ssize_t count) noexcept nogil
    cdef void load_riders(self, Py_ssize_t i, double *row, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
    cdef void fold_in(self, Py_ssize_t count, double *row, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
    cdef void forward(self, double *x, Py_ssize_t first=*) noexcept nogil
    cdef void backward(self, double *x, Py_ssize_t first=*) noexcept nogil
    cdef double times_row(self, Py_ssize_t position, const double *x) noexcept nogil
    cdef void add_column(self, Py_ssize_t position, double factor, double *x) noexcept nogil
    cdef void forward_many(self, int count) noexcept nogil
    cdef bint factorise_corner(self, int count) noexcept nogil

    cdef inline double *rider(self, Py_ssize_t number) noexcept nogil:
        return self.riders + number * self.stride

    cdef inline double pivot(self, Py_ssize_t position) noexcept nogil:
        return self.R[position * self.stride + position]
