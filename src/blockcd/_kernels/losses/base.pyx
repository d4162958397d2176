"""The interface of a compiled loss f, which the path driver calls without the interpreter.

Scores z and gradients have the shape (outputs, rows). Unlike a `Datafit`'s, derivatives include the rows' shares.
`evaluate` leaves a *state*, from which `curve` multiplies by the Hessian H at that point. The caller owns it, and so
can keep the Hessian of an earlier point. The defaults here are for one output, and a state that is the diagonal of H.

The duality gap rests on three facts, which hold for a piecewise quadratic loss, and for the likelihood of an
exponential family, where the Fenchel gap is a divergence that the chi-square bounds:

    f is never negative.
    If the gradient plus H dz `stays_dual`, it is a dual point whose gap is at most dz'H dz.
    To scale that point by s raises the root of this bound by at most (1 - s) times the root of `scaling_curvature`.
"""

import numpy as np

from libc.math cimport NAN, fabs

from ..._util.buffers cimport entries
from ..arithmetic cimport dot, squares_over
from ..costs cimport COMPILED_SCORE

cdef double REACH = 0.5  # of a change in a score. None is then over 1 from their mean, and no probability falls below 0


cdef class CompiledLoss:
    def __init__(self, y, shares, Py_ssize_t n_outputs=1):
        self.arrays = [np.ascontiguousarray(y, np.float64), np.ascontiguousarray(shares)]
        self.y = entries(self.arrays[0])
        self.shares = entries(self.arrays[1])
        self.n_rows = len(shares)
        self.n_outputs = n_outputs
        self.is_diagonal = n_outputs == 1
        self.state_size = n_outputs * self.n_rows
        self.cost = COMPILED_SCORE * n_outputs * self.n_rows

    cdef double evaluate(self, const double *z, double *gradient, double *state) noexcept nogil:
        """Return f(z), or NaN if it is out of this form's range."""
        return NAN

    cdef const double *diagonal(self, const double *state) noexcept nogil:
        """Return H, if it `is_diagonal`."""
        return state

    cdef void curve(self, const double *state, const double *dz, Py_ssize_t output, double *out) noexcept nogil:
        """Write the change in the whole gradient, along a change in the scores of one output."""
        cdef const double *h = self.diagonal(state)
        for i in range(self.n_rows):
            out[i] = h[i] * dz[i]

    cdef bint stays_dual(self, const double *gradient, const double *dz, const double *change) noexcept nogil:
        """Return whether the gradient may take the `change` that `curve` gives for dz, in one output."""
        for i in range(self.n_rows):
            if not fabs(dz[i]) <= REACH:
                return False
        return True

    cdef double scaling_curvature(self, const double *gradient, const double *state) noexcept nogil:
        """Return Pearson's chi-square."""
        return squares_over(gradient, self.diagonal(state), self.n_rows)

    cdef double weigh(self, const double *values, double *u, double *h, Py_ssize_t top, Py_ssize_t n) noexcept nogil:
        """Multiply the derivatives of n rows from `top` on by their shares, and return their part of the loss."""
        cdef const double *shares = self.shares + top
        for i in range(n):
            u[i] *= shares[i]
            h[i] *= shares[i]
        return dot(values, shares, n)

    def values(self, scores):
        """Return the loss at each of some arrays of scores."""
        scores = np.ascontiguousarray(scores, np.float64)
        cdef Py_ssize_t size = self.n_outputs * self.n_rows
        room = np.empty(size + self.state_size)
        found = np.empty(len(scores))
        cdef const double *z = entries(scores)
        cdef double *gradient = entries(room)
        cdef double[::1] losses = found
        with nogil:
            for i in range(losses.shape[0]):
                losses[i] = self.evaluate(z + i * size, gradient, gradient + size)
        return found
