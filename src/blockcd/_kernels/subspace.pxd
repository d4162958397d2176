from .._regulariser.base cimport Regulariser
from .._regulariser.face cimport Face
from .model cimport Model


cdef enum:
    DEPTH = 3  # steps that are kept: more save no further sweeps


cdef class Subspace:
    cdef Model model
    cdef Regulariser R
    cdef Face face
    cdef double[:, ::1] vectors
    cdef double *steps[DEPTH]  # the newest first; each is a change in coef followed by the change in the state
    cdef double *base
    cdef double *now
    cdef double *metric
    cdef double *seen  # each coordinate's gradient when a sweep last left it
    cdef double changes[DEPTH]  # in the model's value
    cdef double hessian[DEPTH][DEPTH]
    cdef double slopes[DEPTH]
    cdef Py_ssize_t size, count
    cdef Py_ssize_t version
    cdef double cost

    cdef void forget(self) noexcept nogil
    cdef double advance(self, double change, double alpha) noexcept nogil
    cdef void transfer(self, double *vector, bint store) noexcept nogil
    cdef void measure(self) noexcept nogil
    cdef void expand_model(self) noexcept nogil
    cdef bint newton_step(self, double *amounts) noexcept nogil
    cdef double project(self) noexcept nogil
