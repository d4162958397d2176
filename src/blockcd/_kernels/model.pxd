from .._util.buffers cimport BCD_PREFETCH
from .columns cimport Column, Columns
from .costs cimport GRAM_READ
from .primitives cimport bcd_line


cdef struct State:  # the Hessian times a step, in the space of scores
    char *residual  # one row for each output
    double *shared  # what softmax outputs have in common
    double *shift  # the step of each intercept


cdef class Model:
    cdef readonly Columns columns
    cdef readonly object coef, weights, probabilities, moments, totals, shifts
    cdef public double value
    cdef readonly bint centred, is_gram
    cdef readonly Py_ssize_t n_outputs
    cdef readonly double unit
    cdef readonly Py_ssize_t version

    cdef Column *at
    cdef double *w
    cdef double *linear
    cdef double *diagonal
    cdef double *moment
    cdef double *total
    cdef char *h
    cdef char *p
    cdef char *spread  # the softmax's diagonal
    cdef Py_ssize_t row_bytes, h_stride
    cdef State state, scratch
    cdef dict buffers

    cdef double measure(self, Py_ssize_t j, const char *residual, const bcd_line *ahead) noexcept nogil
    cdef void learn(self, Py_ssize_t j, double first, double second) noexcept nogil
    cdef double pull(self, const State *state, Py_ssize_t j, const bcd_line *ahead) noexcept nogil
    cdef void push(self, const State *state, Py_ssize_t j, double step, const bcd_line *ahead) noexcept nogil
    cdef void wipe(self, Py_ssize_t j) noexcept nogil
    cdef void multiply(self, const Py_ssize_t *which, Py_ssize_t count, const double *v, double *out) noexcept nogil
    cdef void fill_hessian(
        self, const Py_ssize_t *which, Py_ssize_t count, Py_ssize_t start, Py_ssize_t stop, double *out
    ) noexcept nogil
    cdef char *keep(self, str name, array) except? NULL

    cdef inline void prefetch(self, Py_ssize_t j) noexcept nogil:
        """Streaming columns push all else out of cache."""
        BCD_PREFETCH(&self.at[j].line)
        BCD_PREFETCH(&self.at[j].cost)
        BCD_PREFETCH(self.w + j)
        BCD_PREFETCH(self.linear + j)
        BCD_PREFETCH(self.diagonal + j)

    cdef inline double curvature(self, Py_ssize_t j) noexcept nogil:
        """The Hessian's diagonal."""
        if self.diagonal[j] < 0:
            self.measure(j, self.state.residual, self.line(j))
        return self.diagonal[j]

    cdef inline double gradient(self, Py_ssize_t j, Py_ssize_t coming) noexcept nogil:
        return self.linear[j] + self.pull(&self.state, j, self.line(coming))

    cdef inline double scaled(self, const State *state, Py_ssize_t j, double product) noexcept nogil:
        """Column j times a state, from the product of its line with the residual."""
        return self.at[j].scale * product + (state.shift[self.at[j].output] * self.moment[j] if self.centred else 0)

    cdef inline void record(self, Py_ssize_t j, double to) noexcept nogil:
        """All of a move but its work on the rows, for one output."""
        cdef double step = to - self.w[j]
        self.w[j] = to
        if self.centred:
            self.state.shift[0] -= step * self.moment[j] / self.total[0]

    cdef inline double read_cost(self, Py_ssize_t j) noexcept nogil:
        """Of one gradient. A move costs `at[j].cost`."""
        return GRAM_READ if self.is_gram else self.at[j].cost

    cdef inline void move(self, Py_ssize_t j, double to, const bcd_line *ahead) noexcept nogil:
        self.push(&self.state, j, to - self.w[j], ahead)
        self.w[j] = to

    cdef inline const bcd_line *line(self, Py_ssize_t j) noexcept nogil:
        return &self.at[j].line
