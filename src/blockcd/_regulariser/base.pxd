from .._util.buffers cimport BCD_PREFETCH
from .prox cimport shrink


cdef struct Piece:  # R near one coordinate t, between `lower` and `upper`. Its slope there is linear + curvature * t
    double linear, curvature, lower, upper
    double radial  # the Hessian of a group is diag(curvature) - radial radial'


cdef class Regulariser:
    cdef readonly object l1, l2, lower, upper, group, starts, penalty
    cdef const double[:] threshold, convexity, low, high, radii  # views of the first five
    cdef const Py_ssize_t[::1] edges
    cdef readonly Py_ssize_t size, n_blocks, widest
    cdef readonly bint grouped, piecewise_quadratic
    cdef readonly bint convex, separable
    cdef bint uniform  # one threshold for all, and no bound at zero
    cdef object failure

    # What a compiled implementation overrides
    cdef double total(self, const double *w, double alpha) noexcept nogil
    cdef double solve_one(self, Py_ssize_t j, double v, double c, double alpha) noexcept nogil
    cdef bint solve_group(self, Py_ssize_t block, double *v, double *c, double alpha) noexcept nogil
    cdef double descend_one(self, Py_ssize_t j, double v, double c, double w, double alpha) noexcept nogil
    cdef bint descend_group(self, Py_ssize_t block, double *v, double *c, const double *w, double alpha) noexcept nogil
    cdef Piece radial_piece(self, Py_ssize_t block, double length, double alpha) noexcept nogil
    cdef double excess(self, const double *w, const double *x, const double *g, double alpha) noexcept nogil
    cdef Piece piece(self, Py_ssize_t j, double t, double side, double alpha) noexcept nogil
    cdef bint is_isotropic(self, Py_ssize_t block) noexcept nogil

    cdef bint solve_block(self, Py_ssize_t block, double *v, double *c, double alpha) noexcept nogil
    cdef double dual_norm(self, Py_ssize_t block, const double *g, bint flat_only) noexcept nogil
    cdef double fenchel_gap(self, coef, gradient, double scale, double alpha) except? -1
    cdef double common_factor(self) noexcept nogil

    cdef inline Py_ssize_t first(self, Py_ssize_t block) noexcept nogil:
        return self.edges[block] if self.grouped else block

    cdef inline Py_ssize_t width(self, Py_ssize_t block) noexcept nogil:
        return self.first(block + 1) - self.first(block)

    cdef inline double radius(self, Py_ssize_t block) noexcept nogil:
        return self.radii[block] if self.grouped else 0

    cdef inline void prefetch(self, Py_ssize_t j) noexcept nogil:
        BCD_PREFETCH(&self.threshold[j])
        BCD_PREFETCH(&self.convexity[j])
        BCD_PREFETCH(&self.low[j])
        BCD_PREFETCH(&self.high[j])

    cdef inline double beyond(self, Py_ssize_t j, double v, double alpha) noexcept nogil:
        """The part of v beyond the threshold, or zero if the bounds do not let coordinate j leave zero that way."""
        v = shrink(v, alpha * self.threshold[j])
        cdef double up = v if self.high[j] > 0 else 0, down = v if self.low[j] < 0 else 0
        return (up if up > 0 else 0) + (down if down < 0 else 0)
