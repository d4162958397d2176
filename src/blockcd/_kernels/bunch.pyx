"""Coordinate updates a few at a time, with the results that they would have one by one.

Long columns push the residual and the weights out of the nearest cache, and reading those again for each column
costs more than the column does. A bunch reads them once for its gradients and once for its moves. In between, the
products of its columns with each other keep the gradients up to date.
"""

from .primitives cimport BCD_BUNCH, BCD_WITH_ONE, BCD_WITH_V

cdef Py_ssize_t SHORTEST = 3000  # rows: the residual of fewer stays in the nearest cache


cdef bint pays(Model model, bint grouped) noexcept:
    if grouped or model.is_gram or model.n_outputs > 1 or model.columns.count < BCD_BUNCH:
        return False
    return model.columns.length >= SHORTEST and model.columns.alike and model.at[0].ops.bunch_dot != NULL


cdef class Bunch:
    def __init__(self, Model model):
        self.model, self.halves = model, Halves(model.columns)
        self.call.ops = model.at[0].ops

    cdef void open(self, const Py_ssize_t *coords, Py_ssize_t count) noexcept nogil:
        """Take the first few of some coordinates, whose gradients must then be asked for in turn."""
        cdef Py_ssize_t a, j
        self.close()
        self.call.h, self.call.v = self.model.h, self.model.state.residual
        self.call.updates, self.call.own, self.place = False, False, -1
        for a in range(BCD_BUNCH):
            j = coords[min(a, count - 1)]
            self.call.lines[a], self.call.factors[a] = self.model.at[j].line, 0
            self.call.coming[a] = <const char *>self.model.at[coords[min(a + BCD_BUNCH, count - 1)]].line.values
            self.call.own |= self.model.diagonal[j] < 0
        self.halves.apply(&self.call, &self.sums)

    cdef double gradient(self, Py_ssize_t j) noexcept nogil:
        self.place += 1
        cdef Py_ssize_t a, b = self.place
        cdef double product = self.sums.of[b][<int>BCD_WITH_V]
        for a in range(b):
            product += self.call.factors[a] * self.sums.of[a][b]
        if self.model.diagonal[j] < 0:
            self.model.learn(j, self.sums.of[b][<int>BCD_WITH_ONE], self.sums.of[b][b])
        return self.model.linear[j] + self.model.scaled(&self.model.state, j, product)

    cdef void move(self, Py_ssize_t j, double to) noexcept nogil:
        """Move the coordinate of the last gradient. The model's state follows when the bunch is closed."""
        cdef double step = to - self.model.w[j]
        self.call.factors[self.place], self.moved = step * self.model.at[j].scale * self.model.unit, True
        self.model.record(j, to)

    cdef void close(self) noexcept nogil:
        if self.moved:
            self.call.updates, self.moved = True, False
            self.halves.apply(&self.call, &self.sums)
