cimport cython
from libc.stdint cimport uint64_t

from .._regulariser.base cimport Regulariser
from .._regulariser.face cimport Face
from .blocks cimport Blocks
from .bunch cimport Bunch
from .model cimport Model
from .order cimport Order
from .subspace cimport Subspace

cdef enum:
    WINDOW = 3  # sweeps over which the rate of convergence is measured


cdef struct Tally:  # what one sweep saw
    double change  # in the model's value
    double gain  # the fall in the objective, at least
    double quadratic  # the duality gap through strong convexity
    double linear  # the gap through the thresholds, together with `worst`
    double worst  # the largest violation, relative to its threshold
    double common  # the gap of coordinates that have no threshold
    double violation  # the largest


cdef class Descent:
    cdef readonly Model model
    cdef Regulariser R
    cdef readonly Bunch bunch
    cdef public bint local  # the model holds only near its start, so no update may cross a hill of the penalty
    cdef readonly double error, objective, gain, work, sweep_work, forecast
    cdef readonly Py_ssize_t sweeps, n_active
    cdef readonly Face face
    cdef Blocks blocks
    cdef Subspace subspace
    cdef Order order
    cdef uint64_t random
    cdef Py_ssize_t[::1] lists
    cdef Py_ssize_t *members  # the active blocks, then the shrunk ones
    cdef Py_ssize_t *visits
    cdef Py_ssize_t *chosen
    cdef unsigned char[::1] active
    cdef double[::1] gain_by_block
    cdef double[::1] due  # the drift at which a shrunk block may want to move again
    cdef Tally tally
    cdef double gains[WINDOW]
    cdef Py_ssize_t streak  # sweeps since the restart
    cdef double floor, unshrink_at, unshrink_below, drift, noise, exponent

    cdef void sweep(self, double alpha, double tol) noexcept nogil
    cdef void unshrink(self, double alpha) noexcept nogil
    cdef void greedy_epochs(self, double alpha) noexcept nogil
    cdef void partition(self) noexcept nogil
    cdef double estimate(self, double alpha) noexcept nogil
    cdef void visit(
        self, const Py_ssize_t *blocks, Py_ssize_t count, Order order, double alpha, bint counted
    ) noexcept nogil

    @cython.final
    cdef bint update(self, Py_ssize_t j, Py_ssize_t coming, double alpha) noexcept nogil
    cdef bint update_group(self, Py_ssize_t b, Py_ssize_t coming, double alpha) noexcept nogil

    @cython.final
    cdef void note(self, double step, double c, double size, double threshold, double l2) noexcept nogil
