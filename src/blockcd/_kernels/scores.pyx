"""The true gradient of a loss, kept up to date as blocks move. The textbook methods need it after every block."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, exp, fabs
from libc.stdint cimport int32_t, int64_t

from .._regulariser.prox cimport clip
from .costs cimport CHECKPOINT, ROW_UPDATE
from .lines cimport table

from .._threads import checkpoint
from .columns import aligned


cdef class Scores:
    """Moves the coordinates x and their scores z in place, and holds the loss's derivatives u in each score.

    z is the residual for SQUARED and HUBER, and the gradient itself for GRAM. If `curved`, the second derivatives
    times the row weights are held too. A CUSTOM loss gives both through `evaluate(z)`. `parameter` is where
    the Huber loss turns linear, or the Poisson loss quadratic.
    """

    def __init__(self, Columns columns, Kind kind, x, z, y, weights, double parameter, evaluate, bint curved):
        self.columns, self.kind, self.x, self.z, self.y = columns, kind, x, z, y
        self.n_outputs, self.parameter, self.evaluate = len(z), parameter, evaluate
        self.weights, self.weighted = weights, weights is not None
        self.unit = 1 if self.weighted else 1.0 / columns.length
        self.u = z if kind <= SQUARED else aligned(z.shape)
        self.curved = curved and kind > SQUARED
        if self.curved:
            self.h = self.curvatures = np.empty_like(z)
        if kind == MULTINOMIAL:
            self.p = self.probabilities = np.empty_like(z)
        if kind > SQUARED:
            self.refresh(columns.at)

    cdef int gradients(self, Py_ssize_t first, Py_ssize_t size, double *out, Py_ssize_t coming) except -1 nogil:
        """The gradient in a block. Column `coming` is fetched meanwhile."""
        cdef const double *weights = &self.weights[0] if self.weighted else NULL
        cdef const Column *x
        cdef const Column *ahead
        cdef Py_ssize_t i
        if self.kind == LOGISTIC and self.x[first] != 0:  # it will move, and the sigmoid has more time to fetch
            coming = first
        for i in range(size):
            x = self.columns.at + first + i
            ahead = x + 1 if i + 1 < size else self.columns.at + coming
            if self.kind == GRAM:
                out[i] = self.z[0, x.slot]
            else:
                out[i] = x.scale * self.unit * x.ops.dot(&x.line, weights, &self.u[x.output, 0], &ahead.line)
            self.spend(x.cost)
        return 0

    cdef int move(self, Py_ssize_t first, Py_ssize_t size, const double *to, Py_ssize_t coming) except -1 nogil:
        """Give a block new values."""
        cdef const Column *x
        cdef const Column *ahead = self.columns.at + coming
        cdef Py_ssize_t i, j, touched = 0
        for j in range(first, first + size):
            x = self.columns.at + j
            if to[j - first] != self.x[j]:
                x.ops.axpy(
                    &x.line, (to[j - first] - self.x[j]) * x.scale, NULL, &self.z[x.output, 0],
                    &x.line if self.kind == LOGISTIC else &ahead.line,
                )
                self.x[j] = to[j - first]
                touched += x.line.size
                self.spend(x.cost)
        if self.kind <= SQUARED or touched == 0:
            return 0
        if touched >= self.columns.length or self.kind == CUSTOM:
            return self.refresh(ahead)
        for j in range(size // self.n_outputs):  # sparse columns change few rows, the same for every output
            x = self.columns.at + first + j * self.n_outputs
            for i in range(x.line.size):
                self.refresh_row(
                    (<const int32_t *>x.line.indices)[i] if x.index_size == 4 else (<const int64_t *>x.line.indices)[i]
                )
        return self.spend(ROW_UPDATE * touched)

    cdef int refresh(self, const Column *coming) except -1 nogil:
        """Bring every row up to date."""
        cdef Py_ssize_t i, n = self.columns.length
        cdef const double[:] u, h
        if self.kind == CUSTOM:
            with gil:
                u, h = self.evaluate(np.asarray(self.z))
                for i in range(n):
                    self.u[0, i] = u[i]
                    if self.curved:
                        self.h[0, i] = self.share(i) * h[i]
        elif self.kind == LOGISTIC:
            table().sigmoid(
                &self.z[0, 0], &self.y[0, 0], &self.u[0, 0], n,
                coming.line.values, coming.value_bits // 8 if coming.line.indices == NULL else 0,
            )
            for i in range(n if self.curved else 0):
                self.h[0, i] = self.share(i) * fabs(self.u[0, i]) * (1 - fabs(self.u[0, i]))
        else:
            for i in range(n):
                self.refresh_row(i)
        return self.spend(ROW_UPDATE * n * self.n_outputs)

    cdef void refresh_row(self, Py_ssize_t i) noexcept nogil:
        cdef double z = self.z[0, i], y = self.y[0, i], u, h
        if self.kind == MULTINOMIAL:
            self.refresh_softmax(i)
            return
        if self.kind == LOGISTIC:
            u = 1 / (1 + exp(-z))
            u, h = u - y, u * (1 - u)
        elif self.kind == HUBER:
            u = clip(z, -self.parameter, self.parameter)
            h = u == z
        elif self.kind == SQUARED_HINGE:
            h = 2 if y * z < 1 else 0
            u = h * (z - y)
        else:  # as in the Poisson datafit, the exponential goes on as a parabola
            h = exp(min(z, self.parameter))
            u = h * (1 + max(z - self.parameter, 0.0)) - y
        self.u[0, i] = u
        if self.curved:
            self.h[0, i] = self.share(i) * h

    cdef void refresh_softmax(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t k
        cdef double top = -INFINITY, total = 0
        for k in range(self.n_outputs):
            top = max(top, self.z[k, i])
        for k in range(self.n_outputs):
            self.p[k, i] = exp(self.z[k, i] - top)
            total += self.p[k, i]
        for k in range(self.n_outputs):
            self.p[k, i] /= total
            self.u[k, i] = self.p[k, i] - self.y[k, i]
            if self.curved:
                self.h[k, i] = self.share(i) * self.p[k, i]

    cdef int spend(self, double work) except -1 nogil:
        """Count rough nanoseconds, and let Ctrl-C in now and then."""
        self.work += work
        if self.work > CHECKPOINT:
            self.work = 0
            with gil:
                PyErr_CheckSignals()
                checkpoint()
        return 0
