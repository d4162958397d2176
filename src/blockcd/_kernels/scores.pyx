"""The true gradient of a loss, kept up to date as blocks move. The textbook methods need it after every block."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport exp

from .columns cimport row_of
from .costs cimport CHECKPOINT, ROW_UPDATE
from .lines cimport table

from .._util.threads import checkpoint
from .columns import aligned


cdef class Scores:
    """Moves the coordinates x and their scores z in place, and holds the datafit's derivatives u in each score.

    Under a quadratic loss z is the residual, and with no datafit it is the gradient itself. If `curved`, the second
    derivatives are held too, and their products with the row weights. The paper's other loss, whose u is a sigmoid
    less a label, has a compiled update.
    """

    def __init__(self, Columns columns, datafit, x, z, bint curved):
        self.columns, self.datafit, self.x, self.z, self.scores, self.n_outputs = columns, datafit, x, z, z, len(z)
        self.quadratic, self.weights = datafit is None or datafit.quadratic, datafit and datafit.weights
        self.unit = 1.0 / columns.length if self.weights is None else 1
        self.u = self.derivatives = z if self.quadratic else aligned(z.shape)
        if not self.quadratic:
            self.curved, self.labels, (self.second, self.curvatures) = curved, datafit.labels, np.empty((2, *z.shape))
            self.compiled = self.labels is not None and not curved
            self.refresh()

    def refresh(self, rows=slice(None)):
        self.derivatives[:, rows], h = self.datafit.derivatives(self.scores, rows)
        if self.curved:
            self.second[:, rows], self.curvatures[:, rows] = h, h * self.datafit.shares[rows]

    cdef int gradients(self, Py_ssize_t first, Py_ssize_t size, double *out, Py_ssize_t coming) except -1 nogil:
        """The gradient in a block. Column `coming` is fetched meanwhile."""
        cdef const double *weights = NULL
        if self.weights is not None:
            weights = &self.weights[0]
        cdef Column *ahead
        if self.compiled and self.x[first] != 0:  # it will move, and the sigmoid has more time to fetch
            coming = first
        for i in range(size):
            x = self.columns.at + first + i
            ahead = x + 1 if i + 1 < size else self.columns.at + coming
            if self.datafit is None:
                out[i] = self.z[0, x.slot]
            else:
                out[i] = x.scale * self.unit * x.ops.dot(&x.line, weights, &self.u[x.output, 0], &ahead.line)
            self.spend(x.cost)
        return 0

    cdef int move(self, Py_ssize_t first, Py_ssize_t size, const double *to, Py_ssize_t coming) except -1 nogil:
        """Give a block new values. Sparse columns change few rows, and only those are brought up to date."""
        cdef Column *ahead = self.columns.at + coming
        cdef Column *x
        cdef Py_ssize_t touched = 0, n = self.columns.length
        for j in range(first, first + size):
            x = self.columns.at + j
            if to[j - first] != self.x[j]:
                step = (to[j - first] - self.x[j]) * x.scale
                x.ops.axpy(&x.line, step, NULL, &self.z[x.output, 0], &x.line if self.compiled else &ahead.line)
                self.x[j], touched = to[j - first], touched + x.line.size
                self.spend(x.cost)
        if self.quadratic or touched == 0:
            return 0
        if not self.compiled:
            with gil:
                few = touched < n and self.datafit.separable
                self.refresh(self.columns.take(slice(first, first + size)).touched if few else slice(None))
        elif touched >= n:
            fetched = ahead.value_bits // 8 if ahead.line.indices == NULL else 0
            table().sigmoid(&self.z[0, 0], &self.labels[0], &self.u[0, 0], n, ahead.line.values, fetched)
        else:
            for j in range(first, first + size):
                for i in range(self.columns.at[j].line.size):
                    row = row_of(self.columns.at + j, i)
                    self.u[0, row] = 1 / (1 + exp(-self.z[0, row])) - self.labels[row]
        return self.spend(ROW_UPDATE * min(touched, n))

    cdef int spend(self, double work) except -1 nogil:
        """Count rough nanoseconds, and let Ctrl-C in now and then."""
        self.work += work
        if self.work > CHECKPOINT:
            self.work = 0
            with gil:
                PyErr_CheckSignals()
                checkpoint()
        return 0
