from .base cimport Piece, Regulariser


cdef class Face:
    cdef Regulariser regulariser
    cdef readonly object pieces
    cdef Piece *at

    cdef void locate(self, const double *w, double alpha) noexcept nogil
    cdef void project(self, double *x) noexcept nogil

    cdef inline bint is_free(self, Py_ssize_t j) noexcept nogil:
        return self.at[j].lower < self.at[j].upper

    cdef inline double slope(self, Py_ssize_t j, double t) noexcept nogil:
        return self.at[j].linear + self.at[j].curvature * t
