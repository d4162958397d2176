"""Follow a path of least squares exactly, by the active-set method of Osborne, Presnell and Turlach (2000).

The members are the free coordinates of the active face. A step minimises over them, by a Cholesky factor of their
Hessian; pricing then finds the coordinates that violate optimality, and the worst become members. The factor goes
from point to point, and changes only where a coordinate enters or leaves. That beats sweeps while the support is
small or ill conditioned, and costs the same at any tolerance.
"""

import numpy as np

from libc.math cimport fabs, sqrt
from scipy.linalg.cython_blas cimport ddot, dtrsv

from .._util.buffers cimport entries, first_byte
from .._regulariser.base cimport Piece, Regulariser
from .._regulariser.face cimport Face
from .cholesky cimport Factor, remove, walk_down
from .costs cimport BOOKKEEPING, CHECKPOINT, TRIANGULAR_ENTRY
from .model cimport Model

cdef enum:
    LARGEST = 1500  # coordinates in the factor, which then takes 18 MB
    STEPS = 3  # at a typical point: one to move, one for the newcomers, one to refine
    HORIZON = 10  # points over which the cost of building the factor is spread
    NEWCOMERS = 4  # in a step, and one more for each 30 members. Of many correlated ones, most would leave again

cdef double SWEEP_START = 1000  # nanoseconds to start a sweep
cdef double PRECISION = 1e-12  # the least pivot, as a share of its diagonal; and a rise that is only rounding


cdef class ActiveSet:
    """For a model that never changes, and a piecewise quadratic regulariser with no groups."""

    cdef readonly double work
    cdef Model model
    cdef Regulariser R
    cdef Face face
    cdef Factor factor
    cdef object matrix, members, coords, vectors
    cdef double *x
    cdef double *g
    cdef double *member  # 1 or 0
    cdef double *violation  # of a coordinate outside, with the sign of the way that it would go
    cdef double alpha, scan, support, sweep_work, sweeps
    cdef bint ridge

    def __init__(self, Py_ssize_t size):
        cdef int room = min(size, LARGEST)
        self.matrix, self.members, self.sweeps = np.empty((room + 2, room)), np.empty(room, np.intp), 2
        cdef double *R = entries(self.matrix)
        self.factor = Factor(R + 2 * room, room, 0, <Py_ssize_t *>first_byte(self.members), R, R + room)

    def attach(self, Model model, Face face, coords):
        """Go on with a new working set, which holds these sorted coordinates of the problem."""
        cdef Py_ssize_t size = len(coords)
        self.model, self.face, self.R, self.vectors = model, face, face.regulariser, np.zeros((4, size))
        self.x, self.scan, self.work, self.ridge = entries(self.vectors), 0, 0, False
        self.g, self.member, self.violation = self.x + size, self.x + 2 * size, self.x + 3 * size
        for j in range(size):
            self.ridge |= self.R.convexity[j] > 0
            self.scan += model.read_cost(j)
        if self.factor.size:
            held = self.coords[self.members[:self.factor.size]]
            places = self.members[:self.factor.size] = np.minimum(coords.searchsorted(held), size - 1)
            for i in np.flatnonzero(coords[places] != held)[::-1]:
                remove(&self.factor, i)
        self.coords = coords
        self.mark()

    def detach(self):
        self.model = None

    def pays(self, Py_ssize_t points_left):
        """Whether the next point would cost less than sweeps have lately."""
        cdef double k = 0, moves = 0, reads = 0, missing = 0
        for j in range(self.R.size):
            if self.model.w[j] != 0:
                k, missing = k + 1, missing + 1 - self.member[j]
                moves, reads = moves + self.model.at[j].cost, reads + self.model.read_cost(j)
        # Each change of the factor costs a column. An L2 term changes all of it with alpha.
        cdef double column = reads + TRIANGULAR_ENTRY * k * k, changes = 1 + 2 * max(k - self.support, 0) + k / 100
        changes += 0.4 * k if self.ridge else 0.5 * missing / min(points_left, HORIZON)
        self.support, self.sweep_work = k, moves + reads + 10 * BOOKKEEPING * self.R.size + SWEEP_START
        cdef double cost = STEPS * (moves + self.scan + TRIANGULAR_ENTRY * k * k) + changes * column
        return k < 0.9 * LARGEST and cost + missing * column < 2 * CHECKPOINT and cost < self.sweeps * self.sweep_work

    def swept(self, double work):
        """Learn what sweeps took for the point that did not pay."""
        if self.sweep_work:
            self.sweeps += 0.5 * (work / self.sweep_work - self.sweeps)

    def solve(self, double alpha, double tol, Py_ssize_t most, count_pass):
        """Whether at most so many steps brought every gradient within the share `tol` of its threshold.

        `count_pass` is called after each step, and says whether another may follow.
        """
        cdef bint solved, sound, entered = True, again
        self.alpha = alpha
        with nogil:
            sound = self.enlist()
        for _ in range(most if sound else 0):
            again = entered  # one more step refines the last
            with nogil:
                sound = self.step()
                solved = sound and self.price(tol)
                entered = sound and self.admit(NEWCOMERS + self.factor.size // 30)
            if not count_pass() or solved or not (sound and (entered or again)):
                return solved
        return False

    cdef bint enlist(self) noexcept nogil:
        """Make the factor that of the model's face, which sweeps may have changed."""
        self.face.locate(self.model.w, self.alpha)
        if self.ridge:
            self.factor.size = 0
        for i in range(self.factor.size - 1, -1, -1):
            if not self.face.is_free(self.factor.members[i]):
                remove(&self.factor, i)
        self.mark()
        for j in range(self.R.size):
            self.x[j] = self.model.w[j]
            if self.face.is_free(j):
                self.g[j] = self.model.gradient(j, j)
                if not (self.member[j] or self.append(j)):
                    return False
        return True

    cdef void mark(self) noexcept nogil:
        for j in range(self.R.size):
            self.member[j] = 0
        for i in range(self.factor.size):
            self.member[self.factor.members[i]] = 1

    cdef bint append(self, Py_ssize_t j) noexcept nogil:
        """Add a row to the factor, unless it is full or the coordinate has no curvature."""
        cdef Factor *f = &self.factor
        cdef int one = 1, k = f.size
        if k == f.stride:
            return False
        cdef double *row = f.R + k * f.stride  # its part left of the diagonal is spare
        f.members[k] = j
        self.model.fill_hessian(f.members, f.stride, k, k + 1, f.R)
        cdef double diagonal = row[k] + self.face.at[j].curvature
        dtrsv(b"L", b"N", b"N", &k, f.R, &f.stride, row, &one)
        row[k] = sqrt(max(diagonal - ddot(&k, row, &one, row, &one), PRECISION * diagonal))
        for i in range(k):
            f.R[i * f.stride + k] = row[i]
            self.work += TRIANGULAR_ENTRY * k + self.model.read_cost(f.members[i])
        f.size += diagonal > 0
        return diagonal > 0

    cdef bint step(self) noexcept nogil:
        """Move towards the minimum over the members, and measure every gradient. False if the objective rose."""
        cdef Py_ssize_t j, size = self.R.size
        cdef double penalty = self.R.total(self.x, self.alpha), change = 0, g
        cdef double *step = self.violation
        for i in range(self.factor.size):
            j = self.factor.members[i]
            self.factor.descent[i] = -self.g[j] - self.face.slope(j, self.x[j])
        walk_down(&self.factor, self.x, self.face.at)
        self.mark()
        for j in range(size):
            step[j] = self.x[j] - self.model.w[j]
            if step[j] != 0:
                self.model.move(j, self.x[j], self.model.line(j))
                self.work += self.model.at[j].cost
        for j in range(size):
            g = self.model.gradient(j, min(j + 1, size - 1))
            change += 0.5 * step[j] * (self.g[j] + g)
            self.g[j] = g
        self.work += self.scan + TRIANGULAR_ENTRY * self.factor.size * self.factor.size
        if change + self.R.total(self.x, self.alpha) <= penalty * (1 + PRECISION):
            self.model.value += change
            return True
        for j in range(size):  # the factor has lost its digits
            self.model.move(j, self.x[j] - step[j], self.model.line(j))
        self.factor.size = 0
        return False

    cdef inline double descent(self, Py_ssize_t j, double side) noexcept nogil:
        """How fast the objective falls as coordinate j moves to one side."""
        cdef Piece p = self.R.piece(j, self.x[j], side, self.alpha)
        cdef bint room = self.x[j] < p.upper if side > 0 else self.x[j] > p.lower
        return -side * (self.g[j] + p.linear + p.curvature * self.x[j]) if room else 0

    cdef bint price(self, double tol) noexcept nogil:
        """Fill `violation`, and say whether the point is optimal."""
        cdef double up, down, threshold
        cdef bint optimal = True
        for j in range(self.R.size):
            threshold, self.violation[j] = self.alpha * self.R.threshold[j], 0
            if self.x[j] == 0 and fabs(self.g[j]) <= threshold:
                continue
            up, down = self.descent(j, 1), self.descent(j, -1)
            if not (up <= tol * threshold and down <= tol * threshold):
                optimal = False
                if not self.member[j]:
                    self.violation[j] = up if up > down else -down
        return optimal

    cdef bint admit(self, Py_ssize_t most) noexcept nogil:
        """Append the few coordinates of greatest violation; return whether there were any."""
        cdef Py_ssize_t best
        for count in range(most):
            best = 0
            for j in range(self.R.size):
                best = j if fabs(self.violation[j]) > fabs(self.violation[best]) else best
            if not fabs(self.violation[best]) > 0:
                return count > 0
            self.face.at[best] = self.R.piece(best, self.x[best], self.violation[best], self.alpha)
            self.violation[best] = 0
            if not self.append(best):
                return count > 0
        return True
