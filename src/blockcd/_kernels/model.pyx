"""A quadratic model of the loss, in a form that moves one coordinate at the cost of one column."""

import numpy as np

from libc.string cimport memset

from .._util.buffers cimport entries, first_byte
from .columns cimport row_of
from .costs cimport CLEAR_BYTE
from .vectors cimport row_mean

from .columns import aligned

cdef double UNKNOWN = -1
LEAST_CURVATURE = 1e-30  # of a row, so that its reciprocal exists
cdef double CANCELLED_CURVATURE = 1e-13  # the share that is kept where a difference may have lost all of it
cdef double CANCELLED_QUANTISED = 1e-5  # the same in float32


cdef class Model:
    """A quadratic in `coef` whose gradient is linear + X' residual, with Hessian X' diag(unit * weights) X.

    Three variations share the loops. If `centred`, an intercept per output follows every move at its optimum;
    that is one scalar, so sparse columns stay sparse. With `probabilities` the Hessian is that of the softmax.
    If `is_gram`, the columns are those of the Hessian itself.
    """

    def __init__(self, Columns columns, coef, linear, Py_ssize_t n_outputs, bint centred=False, bint is_gram=False):
        self.columns, self.at, self.n_outputs, self.centred = columns, columns.at, n_outputs, centred
        self.is_gram = is_gram
        self.buffers = {}
        self.coef, self.moments, self.totals = coef, np.zeros(columns.count), np.ones(n_outputs)
        self.w = entries(coef)
        self.moment, self.total = entries(self.moments), entries(self.totals)
        self.linear = <double *>self.keep("linear", linear)
        self.diagonal = <double *>self.keep("diagonal", np.empty(columns.count))
        shape = n_outputs, columns.span
        self.state.residual = self.keep("residual", aligned(shape, columns.dtype, zeros=columns.quantised))
        self.scratch.residual = self.keep("scratch", np.zeros(shape, columns.dtype))
        self.keep("h", aligned(shape, columns.dtype, zeros=columns.quantised))
        self.shifts = np.zeros(n_outputs)
        self.state.shift = entries(self.shifts)
        self.scratch.shift = <double *>self.keep("scratch shift", np.zeros(n_outputs))
        self.row_bytes = columns.span * (4 if columns.quantised else 8)

    cdef char *keep(self, str name, array) except? NULL:
        self.buffers[name] = array
        return first_byte(array)

    @property
    def residual(self):
        return self.buffers["residual"]

    def reset(self, double value, residual, weights=None, double unit=1, slopes=None, probabilities=None):
        """Expand about the present `coef`. `slopes` is the gradient in the intercepts."""
        self.value, self.unit, self.weights, self.probabilities = value, unit, weights, probabilities
        self.version += 1
        self.buffers["residual"][:, :self.columns.length] = residual
        self.h = NULL
        if weights is not None:
            self.buffers["h"][:len(weights), :self.columns.length] = weights
            self.h = first_byte(self.buffers["h"])
        self.h_stride = self.row_bytes if weights is not None and len(weights) > 1 else 0
        self.p = NULL if probabilities is None else first_byte(probabilities)
        if self.p != NULL:
            self.spread = self.keep("spread", weights * (1 - probabilities))
            self.state.shared = <double *>self.keep("shared", np.zeros(self.columns.length))
            self.scratch.shared = <double *>self.keep("scratch shared", np.zeros(self.columns.length))
        if self.centred:
            self.totals[:] = unit * (self.columns.length if weights is None else weights.sum(axis=1))
            for k in range(self.n_outputs):
                self.state.shift[k] = 0 if slopes is None else -slopes[k] / self.total[k]
                self.value -= 0.5 * self.total[k] * self.state.shift[k] * self.state.shift[k]
        for j in range(self.columns.count):
            self.diagonal[j] = UNKNOWN

    def expand(self, double value, u, h, weights, reference, bint softmax):
        """`reset` to a mean loss with derivatives u and curvatures h, whose gradient is measured from `reference`."""
        cdef Py_ssize_t i, k, n = self.columns.length
        u, h = np.ascontiguousarray(u), np.ascontiguousarray(h)
        residual, curvatures, slopes = np.empty_like(u), np.empty_like(u), np.empty(self.n_outputs)
        cdef const double *first = entries(u)
        cdef const double *second = entries(h)
        cdef const double *shares = entries(weights)
        cdef double *r = entries(residual)
        cdef double *c = entries(curvatures)
        cdef double share, equal = 1.0 / n, least = LEAST_CURVATURE
        for k in range(self.n_outputs):
            for i in range(n):
                share = equal if shares == NULL else shares[i]
                r[k * n + i] = share * first[k * n + i]
                c[k * n + i] = share * max(least, second[k * n + i])
            if self.centred:
                slopes[k] = row_mean(first + k * n, NULL, shares, n)
        if reference is not None:
            residual -= reference
        # Where one class is all but certain, diag(p) - p p' cancels. A margin keeps it positive definite.
        self.reset(value, residual, curvatures, 1, slopes, h * (1 - CANCELLED_CURVATURE) if softmax else None)

    def penalise_sum(self, double rho, double shift):
        """After a reset, make the shift that of a term rho/2 (sum of scale * coef)^2, in place of centring."""
        self.total[0], self.state.shift[0] = -1 / rho, shift

    cdef double measure(self, Py_ssize_t j, const char *residual, const bcd_line *ahead) noexcept nogil:
        """Find a coordinate's curvature and moment. The same read gives its line's product with a residual."""
        cdef Column *x = self.at + j
        cdef const char *h = self.h + x.output * self.h_stride if self.h != NULL else NULL
        cdef double sums[3]
        cdef double c
        if self.p != NULL:
            h = self.spread + x.output * self.row_bytes
        if self.is_gram:
            if x.line.indices == NULL:
                c = (<const double *>x.line.values)[x.slot]
            else:
                self.fill_hessian(&j, 1, 0, 1, &c)
            self.diagonal[j] = max(c, 0)
            return 0
        x.ops.moments(&x.line, h, residual, sums, ahead)
        self.learn(j, sums[0], sums[1])
        return sums[2]

    cdef void learn(self, Py_ssize_t j, double first, double second) noexcept nogil:
        """Keep the moment and the curvature that go with the weighted sums of a line and of its squares."""
        cdef Column *x = self.at + j
        cdef double c = self.unit * x.scale * x.scale * second
        if self.centred:
            self.moment[j] = x.scale * (self.unit * first if self.total[x.output] > 0 else 1)
            # The floor covers cancellation: too much curvature only shortens a step.
            c = max(
                c - self.moment[j] / self.total[x.output] * self.moment[j],
                c * (CANCELLED_QUANTISED if self.columns.quantised else CANCELLED_CURVATURE),
            )
        self.diagonal[j] = c

    cdef double pull(self, const State *state, Py_ssize_t j, const bcd_line *ahead) noexcept nogil:
        """Column j times a state. The line `ahead` is fetched meanwhile."""
        cdef Column *x = self.at + j
        cdef const char *residual = state.residual + x.output * self.row_bytes
        cdef double product
        if self.is_gram:
            return (<const double *>residual)[x.slot]
        if self.diagonal[j] == UNKNOWN and (self.centred or self.w[j] != 0):
            product = self.measure(j, residual, ahead)
        else:
            product = x.ops.dot(&x.line, NULL, residual, ahead)
        if self.p != NULL:
            product -= x.ops.dot(&x.line, self.h + x.output * self.h_stride, state.shared, &x.line)
        return self.scaled(state, j, product)

    cdef void push(self, const State *state, Py_ssize_t j, double step, const bcd_line *ahead) noexcept nogil:
        """Add a step in coordinate j to a state."""
        cdef Column *x = self.at + j
        cdef const char *h = self.h + x.output * self.h_stride if self.h != NULL else NULL
        x.ops.axpy(&x.line, step * x.scale * self.unit, h, state.residual + x.output * self.row_bytes, ahead)
        if self.p != NULL:
            x.ops.axpy(&x.line, step * x.scale, self.p + x.output * self.row_bytes, state.shared, &x.line)
        if self.centred:
            self.curvature(j)
            state.shift[x.output] -= step * self.moment[j] / self.total[x.output]

    cdef void wipe(self, Py_ssize_t j) noexcept nogil:
        """Clear what pushing coordinate j left in the scratch state."""
        cdef Column *x = self.at + j
        clear(x, self.scratch.residual + x.output * self.row_bytes, self.row_bytes)
        if self.p != NULL:
            clear(x, <char *>self.scratch.shared, self.row_bytes)
        self.scratch.shift[x.output] = 0

    cdef void fill_hessian(
        self, const Py_ssize_t *which, Py_ssize_t count, Py_ssize_t start, Py_ssize_t stop, double *out
    ) noexcept nogil:
        for a in range(start, stop):
            self.push(&self.scratch, which[a], 1, self.line(which[a]))
            for b in range(a + 1):
                out[a * count + b] = self.pull(&self.scratch, which[b], self.line(which[min(b + 1, a)]))
                out[b * count + a] = out[a * count + b]
            self.wipe(which[a])

    cdef void multiply(self, const Py_ssize_t *which, Py_ssize_t count, const double *v, double *out) noexcept nogil:
        cdef double cost = 0
        for i in range(count):
            cost += self.at[which[i]].cost
            if v[i] != 0:
                self.push(&self.scratch, which[i], v[i], self.line(which[min(i + 1, count - 1)]))
        for i in range(count - 1, -1, -1):  # backwards: the last columns are still in cache
            out[i] = self.pull(&self.scratch, which[i], self.line(which[max(i - 1, 0)]))
        if cost < CLEAR_BYTE * self.n_outputs * self.row_bytes:
            for i in range(count):
                self.wipe(which[i])
            return
        memset(self.scratch.residual, 0, self.n_outputs * self.row_bytes)
        memset(self.scratch.shift, 0, self.n_outputs * sizeof(double))
        if self.p != NULL:
            memset(self.scratch.shared, 0, self.row_bytes)

    def hessian(self, const Py_ssize_t[::1] which, Py_ssize_t start, Py_ssize_t stop, double[:, ::1] out):
        """Fill some rows of the Hessian of some coordinates up to the diagonal, and their mirror image."""
        with nogil:
            self.fill_hessian(&which[0], which.shape[0], start, stop, &out[0, 0])

    def product(self, const Py_ssize_t[::1] which, const double[::1] v):
        """The Hessian of some coordinates times v."""
        out = np.empty(which.shape[0])
        cdef double *values = entries(out)
        with nogil:
            self.multiply(&which[0], which.shape[0], &v[0], values)
        return out

    def gradients(self, const Py_ssize_t[::1] which):
        out = np.empty(which.shape[0])
        cdef double *values = entries(out)
        cdef Py_ssize_t i, count = which.shape[0]
        with nogil:
            for i in range(count):
                values[i] = self.gradient(which[i], which[min(i + 1, count - 1)])
        return out

    def curvatures(self, const Py_ssize_t[::1] which):
        out = np.empty(which.shape[0])
        cdef double[::1] values = out
        for i in range(which.shape[0]):
            values[i] = self.curvature(which[i])
        return out

    def move_to(self, const double[::1] coef):
        """Move every coordinate. The caller accounts for the change in `value`."""
        cdef Py_ssize_t j, coming = 0, count = self.columns.count
        with nogil:
            for j in range(count):
                if coef[j] != self.w[j]:
                    coming = j + 1
                    while coming < count - 1 and coef[coming] == self.w[coming]:
                        coming += 1
                    self.move(j, coef[j], self.line(min(coming, count - 1)))


cdef inline void clear(const Column *x, char *row, Py_ssize_t row_bytes) noexcept nogil:
    if x.line.indices == NULL:
        memset(row, 0, row_bytes)
    else:
        for i in range(x.line.size):
            (<double *>row)[row_of(x, i)] = 0
