"""Follow a path of least squares exactly, by the active-set method of Osborne, Presnell and Turlach (2000).

The Cholesky factor of the support goes from point to point, and changes only where a coordinate enters or leaves.
That beats sweeps while the support is small or ill conditioned, and costs the same at any tolerance.
"""

import numpy as np

from libc.math cimport fabs, sqrt
from scipy.linalg.cython_blas cimport ddot, dtrsv

from .cholesky cimport Factor, remove, walk_down
from .columns cimport entries, first_byte
from .model cimport Model
from .terms cimport Terms

cdef enum:
    LARGEST = 1500  # coordinates in the factor


cdef class ActiveSet:
    """For a model that never changes, and no groups. Work is counted as in `Descent`."""

    cdef readonly double work
    cdef readonly Py_ssize_t steps
    cdef Model model
    cdef Terms terms
    cdef Factor factor
    cdef object R, members, coords, vectors
    cdef double *x
    cdef double *g
    cdef double *sign  # of the side of zero that a member is on; 0 for the others
    cdef double *lower
    cdef double *upper
    cdef double *urge  # how far from optimal a coordinate outside is, with the sign of the way that it would go
    cdef double alpha, scan, support, sweep_work, sweeps
    cdef bint ridge

    def __init__(self, Py_ssize_t size):
        cdef int room = min(size, LARGEST)
        self.R, self.members, self.sweeps = np.empty((room + 2, room)), np.empty(room, np.intp), 2
        cdef double *R = entries(self.R)
        self.factor = Factor(R + 2 * room, room, 0, <Py_ssize_t *>first_byte(self.members), R, R + room)

    def attach(self, Model model, Terms terms, coords):
        """Go on with a new working set, which holds these sorted coordinates of the problem."""
        cdef Py_ssize_t i, j, size = terms.size
        self.model, self.terms, self.vectors = model, terms, np.zeros((6, size))
        self.x, self.scan, self.work, self.ridge = entries(self.vectors), 0, 0, False
        self.g, self.sign, self.lower = self.x + size, self.x + 2 * size, self.x + 3 * size
        self.upper, self.urge = self.x + 4 * size, self.x + 5 * size
        for j in range(size):
            self.ridge |= terms.l2[j] > 0
            self.scan += 6 if model.is_gram else model.at[j].cost
        if self.factor.size:
            held = self.coords[self.members[:self.factor.size]]
            places = self.members[:self.factor.size] = np.minimum(coords.searchsorted(held), size - 1)
            for i in np.flatnonzero(coords[places] != held)[::-1]:
                remove(&self.factor, i)
        for i in range(self.factor.size):
            self.sign[self.factor.members[i]] = 1
        self.coords = coords

    def detach(self):
        self.model = None

    def pays(self, Py_ssize_t points_left):
        """Whether the next point would cost less than sweeps have lately."""
        cdef Py_ssize_t j
        cdef double k = 0, moves = 0, missing = 0
        for j in range(self.terms.size):
            if self.model.w[j] != 0:
                k, moves, missing = k + 1, moves + self.model.at[j].cost, missing + (self.sign[j] == 0)
        cdef double reads = 6 * k if self.model.is_gram else moves, column = reads + 0.15 * k * k
        cdef double changes = 1 + 2 * max(k - self.support, 0) + k / 100
        changes += 0.4 * k if self.ridge else 0.5 * missing / min(points_left, 10)
        self.support, self.sweep_work = k, moves + reads + 30 * self.terms.size + 1000
        cdef double cost = 3 * (moves + self.scan + 0.15 * k * k) + changes * column
        brief = cost + missing * column < 2e8  # a point is not interrupted
        return k < 0.9 * LARGEST and brief and cost < self.sweeps * self.sweep_work

    def swept(self, double work):
        """Learn what sweeps took for the point that did not pay."""
        if self.sweep_work:
            self.sweeps += 0.5 * (work / self.sweep_work - self.sweeps)

    def solve(self, double alpha, double tight, Py_ssize_t most):
        """Whether at most so many steps brought every gradient within the share `tight` of its threshold."""
        cdef Py_ssize_t last = self.steps + most
        cdef bint solved = False, sound, entered = True, again = True
        self.alpha = alpha
        with nogil:
            sound = self.enlist()
            while sound and not solved and self.steps < last and (entered or again):
                again = entered  # one more step refines the last
                sound = self.step()
                solved = sound and self.price(tight)
                entered = sound and self.admit(4 + self.factor.size // 30)
        return solved

    cdef bint enlist(self) noexcept nogil:
        """Make the factor that of the model's support, which sweeps may have changed."""
        cdef Py_ssize_t i, j
        cdef const double *w = self.model.w
        if self.ridge:  # the Hessian changes with alpha
            self.factor.size = 0
        for i in range(self.factor.size - 1, -1, -1):
            if not self.inside(self.factor.members[i]):
                remove(&self.factor, i)
        self.mark()
        for j in range(self.terms.size):
            self.x[j] = w[j]
            if self.inside(j):
                self.g[j] = self.model.gradient(j, j)
                if self.sign[j] == 0 and not self.append(j):
                    return False
                self.confine(j, w[j])
        return True

    cdef inline bint inside(self, Py_ssize_t j) noexcept nogil:
        return self.model.w[j] != 0 and self.terms.lower[j] < self.model.w[j] < self.terms.upper[j]

    cdef void mark(self) noexcept nogil:
        """Leave a sign to the members alone."""
        cdef Py_ssize_t i
        for i in range(self.factor.size):
            self.factor.step[i] = self.sign[self.factor.members[i]]
        for i in range(self.terms.size):
            self.sign[i] = 0
        for i in range(self.factor.size):
            self.sign[self.factor.members[i]] = self.factor.step[i]

    cdef void confine(self, Py_ssize_t j, double side) noexcept nogil:
        cdef bint kinked = self.terms.l1[j] > 0
        self.sign[j] = 1 if side > 0 else -1
        self.lower[j] = max(self.terms.lower[j], 0) if kinked and side > 0 else self.terms.lower[j]
        self.upper[j] = min(self.terms.upper[j], 0) if kinked and side < 0 else self.terms.upper[j]

    cdef bint append(self, Py_ssize_t j) noexcept nogil:
        cdef Factor *f = &self.factor
        cdef int i, one = 1, k = f.size
        if k == f.stride:
            return False
        cdef double *row = f.R + k * f.stride  # its part left of the diagonal is spare
        f.members[k] = j
        self.model.fill_hessian(f.members, f.stride, k, k + 1, f.R)
        cdef double diagonal = row[k] + self.alpha * self.terms.l2[j]
        dtrsv(b"L", b"N", b"N", &k, f.R, &f.stride, row, &one)
        row[k] = sqrt(max(diagonal - ddot(&k, row, &one, row, &one), 1e-12 * diagonal))
        for i in range(k):
            f.R[i * f.stride + k] = row[i]
            self.work += 0.15 * k + (6 if self.model.is_gram else self.model.at[f.members[i]].cost)
        f.size += diagonal > 0
        return diagonal > 0

    cdef bint step(self) noexcept nogil:
        """Move towards the minimum over the members, and measure every gradient. False if the objective rose."""
        cdef Py_ssize_t i, j, size = self.terms.size
        cdef double penalty = self.alpha * self.terms.total(self.x), change = 0, g
        for i in range(self.factor.size):
            j = self.factor.members[i]
            self.factor.descent[i] = -self.slope(j, self.sign[j])
        walk_down(&self.factor, self.x, self.lower, self.upper)
        self.mark()
        for j in range(size):
            self.urge[j] = self.x[j] - self.model.w[j]
            if self.urge[j] != 0:
                self.model.move(j, self.x[j])
                self.work += self.model.at[j].cost
        for j in range(size):
            g = self.model.gradient(j, min(j + 1, size - 1))
            change += 0.5 * self.urge[j] * (self.g[j] + g)
            self.g[j] = g
        self.model.value += change
        self.work += self.scan + 0.15 * self.factor.size * self.factor.size
        self.steps += 1
        if change + self.alpha * self.terms.total(self.x) <= penalty * (1 + 1e-12):
            return True
        for j in range(size):  # the factor has lost its digits
            self.model.move(j, self.x[j] - self.urge[j])
        self.model.value -= change
        self.factor.size = 0
        return False

    cdef inline double slope(self, Py_ssize_t j, double sign) noexcept nogil:
        return self.g[j] + self.alpha * (sign * self.terms.l1[j] + self.terms.l2[j] * self.x[j])

    cdef bint price(self, double tight) noexcept nogil:
        """Fill `urge`, and say whether the point is optimal."""
        cdef Py_ssize_t j
        cdef double up, down, allowed
        cdef bint optimal = True
        for j in range(self.terms.size):
            allowed, self.urge[j] = tight * self.alpha * self.terms.l1[j], 0
            up = -self.slope(j, 1 if self.x[j] >= 0 else -1) if self.x[j] < self.terms.upper[j] else 0
            down = self.slope(j, 1 if self.x[j] > 0 else -1) if self.x[j] > self.terms.lower[j] else 0
            if not (up <= allowed and down <= allowed):
                optimal = False
                if self.sign[j] == 0:
                    self.urge[j] = up if up > down else -down
        return optimal

    cdef bint admit(self, Py_ssize_t most) noexcept nogil:
        """Append the few coordinates of greatest urge: of many correlated ones, most would leave again."""
        cdef Py_ssize_t j, best, count
        for count in range(most):
            best = 0
            for j in range(self.terms.size):
                best = j if fabs(self.urge[j]) > fabs(self.urge[best]) else best
            if not (fabs(self.urge[best]) > 0 and self.append(best)):
                return count > 0
            self.confine(best, self.x[best] if self.x[best] != 0 else self.urge[best])
            self.urge[best] = 0
        return True
