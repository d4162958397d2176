"""The interface between the path driver and the data: the loss of one fit, and what reads the data for several.

Coordinate j K + k is that of column j and output k, as in `Layout`. The K intercepts follow, as if of one more column.
Columns are centred if there is an intercept.
"""

import numpy as np

from libc.math cimport INFINITY

from ..._util.buffers cimport entries, indices


cdef class SmoothPart:
    """A fit sets the coordinates `w`, and a rising list of the `working` ones, which holds all that are not zero.

    A `Reader` then finds the `loss`, an allowance for its `rounding`, and the `gradient`. `spread` is the root mean
    square of each coordinate's column. A part that has rows also shows their `shares`, and the `derivatives` of the
    loss in their scores.
    """

    def __init__(self, spread, Py_ssize_t n_outputs):
        self.n_features = len(spread)
        self.n_outputs = n_outputs
        self.size = (self.n_features + 1) * n_outputs
        vectors = np.zeros((3, self.size))
        vectors[2] = 1
        vectors[2, :self.size - n_outputs] = spread.repeat(n_outputs) if n_outputs > 1 else spread
        working = np.empty(2 * self.size, np.intp)
        self.arrays = [vectors, working]
        self.w = entries(vectors)
        self.gradient = self.w + self.size
        self.spread = self.w + 2 * self.size
        self.working = indices(working)
        self.doubtful = self.working + self.size
        self.n_doubtful = self.size

    cdef void freeze(self) noexcept nogil:
        """Keep the Hessian of the point that was last evaluated."""

    cdef void hessian(
        self, const Py_ssize_t *coords, Py_ssize_t first, Py_ssize_t count, bint frozen, double *out, Py_ssize_t stride
    ) noexcept nogil:
        """Write in row b of `out` the entries of coords[first + b] with coords[:first + b + 1], and perhaps more.

        The Hessian is the `frozen` one, or else that of the last point.
        """

    cdef double scaling_curvature(self) noexcept nogil:
        """See `CompiledLoss`."""
        return INFINITY

    cdef double disturbance(
        self, const Py_ssize_t *coords, const double *step, Py_ssize_t count, double decrement
    ) noexcept nogil:
        """Return the root mean square by which a Newton step in some coordinates changes the derivatives of the rows.

        It is inf if they might then be no dual point.
        """
        return INFINITY

    cdef double evaluation_cost(self) noexcept nogil:
        return 0

    cdef double scan_cost(self) noexcept nogil:
        return 0

    cdef double hessian_cost(self, Py_ssize_t size) noexcept nogil:
        return 0


cdef class Reader:
    """It takes several parts at once. What it finds for one does not depend on the others, to the bit."""

    cdef void evaluate(self, void **parts, Py_ssize_t count) noexcept nogil:
        """Find the loss of each, and its gradient in the working coordinates, or in all if it `measures_all`."""

    cdef void scan(self, void **parts, Py_ssize_t count) noexcept nogil:
        """At the same points, measure it in the rising `doubtful` coordinates too. If all are, they have no list."""
