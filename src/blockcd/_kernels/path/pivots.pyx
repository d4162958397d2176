"""The steps of `face.pyx` on a quadratic `Model`, for paths of least squares that the driver cannot take whole.

Those are paths on X that cannot be held, and on a Hessian that is given. Their models change with each working set, but
the factor goes on from one to the next. It beats sweeps while the support is small or ill conditioned.
"""

import numpy as np

from libc.math cimport fabs

from ..._util.buffers cimport entries
from ..costs cimport BOOKKEEPING, CHECKPOINT, TRIANGULAR_ENTRY
from ..model cimport Model
from .elastic_net cimport Net, penalty_of, violation
from .face cimport ActiveFace
from .smooth cimport SmoothPart

cdef enum:
    STEPS = 3  # at a typical point: one to move, one for the newcomers, one to refine
    HORIZON = 10  # points over which the cost of building the factor is spread

cdef double SWEEP_START = 1000  # nanoseconds to start a sweep
cdef double RISE = 1e-12  # of the penalty: a smaller rise of the objective is only rounding


cdef class ModelPart(SmoothPart):
    """It has all of the problem's coordinates. The working ones are those of the model."""

    cdef Model model
    cdef Py_ssize_t[::1] places  # of each in the model
    cdef double work

    def __init__(self, Py_ssize_t size):
        super().__init__(np.ones(size), 1)
        self.places = np.full(size, -1, np.intp)

    cdef void hessian(
        self, const Py_ssize_t *coords, Py_ssize_t first, Py_ssize_t count, bint frozen, double *out, Py_ssize_t stride
    ) noexcept nogil:
        cdef Py_ssize_t place, last
        for b in range(count):
            last = first + b
            place = self.places[coords[last]]
            self.model.push(&self.model.scratch, place, 1, self.model.line(place))
            for a in range(last + 1):
                coming = self.model.line(self.places[coords[min(a + 1, last)]])
                out[b * stride + a] = self.model.pull(&self.model.scratch, self.places[coords[a]], coming)
                self.work += self.model.read_cost(self.places[coords[a]]) + TRIANGULAR_ENTRY * last
            self.model.wipe(place)


cdef class Pivots:
    cdef ModelPart part
    cdef ActiveFace face
    cdef Net net
    cdef double[::1] starts  # of a step, in the model
    cdef double scan, support, sweep_work, sweeps
    cdef bint has_ridge
    cdef object strengths

    def __init__(self, strengths, Py_ssize_t most_members):
        """`strengths` has the rows l1, l2, lower and upper."""
        cdef Py_ssize_t size = strengths.shape[1]
        cdef const double *l1 = entries(strengths)
        self.strengths = strengths
        self.net = Net(1, l1, l1 + size, l1 + 2 * size, l1 + 3 * size)
        self.has_ridge = strengths[1].any()
        self.part = ModelPart(size)
        self.face = ActiveFace(self.part, most_members, True)
        self.face.net = &self.net
        self.sweeps = 2

    @property
    def work(self):
        return self.part.work

    def attach(self, Model model, const Py_ssize_t[::1] coords):
        """Go on with a new working set, which holds these rising coordinates of the problem."""
        cdef ModelPart part = self.part
        for a in range(part.n_working):
            part.w[part.working[a]] = 0
            part.places[part.working[a]] = -1
        part.model = model
        part.n_working = coords.shape[0]
        part.work = 0
        self.starts = np.empty(part.n_working)
        self.scan = 0
        for a in range(part.n_working):
            part.working[a] = coords[a]
            part.places[coords[a]] = a
            self.scan += model.read_cost(a)

    def detach(self):
        self.part.model = None

    def pays(self, Py_ssize_t points_left):
        """Return whether the next point would cost less than sweeps have lately."""
        cdef Model model = self.part.model
        cdef double k = 0, moves = 0, reads = 0, missing = 0
        for a in range(self.part.n_working):
            if model.w[a] != 0:
                k += 1
                missing += not self.face.sides[self.part.working[a]]
                moves += model.at[a].cost
                reads += model.read_cost(a)
        # Each change of the factor costs a column. An L2 term changes all of it with alpha.
        cdef double column = reads + TRIANGULAR_ENTRY * k * k
        cdef double changes = 1 + 2 * max(k - self.support, 0) + k / 100
        changes += 0.4 * k if self.has_ridge else 0.5 * missing / min(points_left, HORIZON)
        self.support = k
        self.sweep_work = moves + reads + 10 * BOOKKEEPING * self.part.n_working + SWEEP_START
        cdef double cost = STEPS * (moves + self.scan + TRIANGULAR_ENTRY * k * k) + changes * column
        cdef bint has_room = k < 0.9 * self.face.factor.most_members
        return has_room and cost + missing * column < 2 * CHECKPOINT and cost < self.sweeps * self.sweep_work

    def swept(self, double work):
        """Learn what sweeps took for the point that did not pay."""
        if self.sweep_work:
            self.sweeps += 0.5 * (work / self.sweep_work - self.sweeps)

    def solve(self, double alpha, double tol, Py_ssize_t most, count_pass):
        """Return whether at most so many steps brought every gradient within the share `tol` of its threshold.

        `count_pass` is called after each step, and says whether another may follow.
        """
        cdef bint is_sound, is_solved
        self.net.alpha = alpha
        with nogil:
            self.begin()
        for _ in range(most):
            with nogil:
                is_sound = self.step()
                is_solved = is_sound and self.is_optimal(tol)
            if not count_pass() or is_solved or not is_sound:
                return is_solved
        return False

    cdef int begin(self) except -1 nogil:
        """Take up the model's point, which sweeps may have moved."""
        for a in range(self.part.n_working):
            self.part.w[self.part.working[a]] = self.part.model.w[a]
        self.measure()
        self.face.restart()
        if self.has_ridge and not self.face.refresh():
            self.face.clear()
        return 0

    cdef int step(self) except -1 nogil:
        """Return False, and leave the model where it was, if there is no step or the objective would rise."""
        cdef double *w = self.part.w
        cdef double before = self.penalty(), change = 0, size = self.face.factor.size
        cdef const Py_ssize_t *working = self.part.working
        if not self.face.step(NULL):
            self.face.clear()
            return False
        for a in range(self.part.n_working):
            self.starts[a] = self.part.model.w[a]
            change += (w[working[a]] - self.starts[a]) * self.part.gradient[working[a]] / 2
        self.move_model()
        self.measure()
        for a in range(self.part.n_working):
            change += (w[working[a]] - self.starts[a]) * self.part.gradient[working[a]] / 2
        self.part.work = self.part.work + TRIANGULAR_ENTRY * size * size
        if change + self.penalty() <= before * (1 + RISE):
            self.part.model.value = self.part.model.value + change
            return True
        for a in range(self.part.n_working):
            w[working[a]] = self.starts[a]
        self.move_model()
        return False

    cdef void move_model(self) noexcept nogil:
        cdef double to
        for a in range(self.part.n_working):
            to = self.part.w[self.part.working[a]]
            if to != self.part.model.w[a]:
                self.part.model.move(a, to, self.part.model.line(a))
                self.part.work = self.part.work + self.part.model.at[a].cost

    cdef void measure(self) noexcept nogil:
        cdef double *gradient = self.part.gradient
        for a in range(self.part.n_working):
            gradient[self.part.working[a]] = self.part.model.gradient(a, min(a + 1, self.part.n_working - 1))
        self.part.work = self.part.work + self.scan

    cdef double penalty(self) noexcept nogil:
        cdef double total = 0
        for a in range(self.part.n_working):
            total += penalty_of(&self.net, self.part.working[a], self.part.w[self.part.working[a]])
        return total

    cdef bint is_optimal(self, double tol) noexcept nogil:
        """A member with no threshold has been solved for exactly."""
        cdef Py_ssize_t j
        for a in range(self.part.n_working):
            j = self.part.working[a]
            if self.net.l1[j] == 0 and self.face.sides[j]:
                continue
            pull = violation(&self.net, j, self.part.w[j], self.part.gradient[j])
            if not fabs(pull) <= tol * self.net.alpha * self.net.l1[j]:
                return False
        return True
