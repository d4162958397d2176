from .elastic_net cimport Net
from .face cimport ActiveFace
from .gap cimport Gap
from .record cimport Record
from .screen cimport Screen
from .smooth cimport SmoothPart
from .working_set cimport WorkingSet


cdef enum Need:
    NOTHING  # it is at a point of its path
    EVALUATION
    SCAN
    HAND_OVER  # it has stalled


cdef struct Progress:  # at one point
    Py_ssize_t passes, scans, stage_steps, retreats, idle_steps, exact_steps
    double least_gap
    bint may_go_on


cdef class Fit:
    cdef SmoothPart part
    cdef Net net
    cdef ActiveFace face
    cdef WorkingSet working_set
    cdef Screen screen
    cdef Gap gap
    cdef readonly Record record
    cdef Need need
    cdef Progress progress
    cdef const double[::1] alphas
    cdef double tol, polish_cost, exactness
    cdef Py_ssize_t n_begun, max_passes
    cdef bint is_exact, has_started, has_dual_point
    cdef double target, objective, wasted
    cdef double *accepted
    cdef double solved_alpha
    cdef double accepted_slope
    cdef public object count_pass
    cdef object arrays

    cdef int begin(self) except -1 nogil
    cdef int review(self) except -1 nogil
    cdef int conclude(self) except -1 nogil
    cdef int begin_stage(self) except -1 nogil
    cdef double largest_dual_norm(self) noexcept nogil
    cdef int step(self, const double *expected) except -1 nogil
    cdef int retreat(self, double rise) except -1 nogil
    cdef int go_on(self) except -1 nogil
    cdef bint wants_exact_step(self) noexcept nogil
    cdef double disturbance(self) noexcept nogil
    cdef double allowed_gap(self) noexcept nogil
    cdef double penalty(self) noexcept nogil
    cdef double step_cost(self) noexcept nogil
