"""Newton steps on the active face, by the active-set method of Osborne, Presnell and Turlach (2000).

The *members* are the coordinates that may move, each on its own side of zero, where the penalty is a parabola. A step
admits the worst violators of optimality, and minimises a quadratic model over the members. One that would cross a
*wall*, which is zero or a bound, stops there and leaves. The model's Hessian is a kept factor, corrected by secants.
"""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset

from ..._util.buffers cimport entries, first_byte, indices
from ..arithmetic cimport add_multiple
from ..costs cimport CHECKPOINT
from .checkpoint cimport checkpoint
from .elastic_net cimport is_at_wall, side_of, slope, violation, wall
from .factor cimport BLOCK, KeptFactor
from .secants cimport MOST_PAIRS, Secants
from .smooth cimport SmoothPart

cdef enum:  # the factor's riders
    DESCENT  # minus the gradient of the objective
    LAST_DESCENT
    STEP
    TARGET  # the step, less its part in the members that have met a wall
    MOVE  # room for the plain form of that
    DEFECT  # by how much the first steps of recent points have fallen short
    N_RIDERS

cdef enum:
    NEWCOMERS = 4  # that a step may always admit. Of many correlated ones, most would leave again
    MEMBERS_PER_NEWCOMER = 16  # and it admits one more for so many members
    MEMBERS_PER_LEAVER = 64  # several leave at once, where to solve again after each would be dear

cdef double LEARNT = 0.5  # the share of a later step that goes into the defect. The rest is taken to be chance
cdef double NOISE = 1e-13  # a violation of this share of the threshold is rounding
cdef double IDLE = 1e-8  # of its threshold: a dependent newcomer that could gain no faster adds nothing


cdef class ActiveFace:
    def __init__(self, SmoothPart part, Py_ssize_t most_members, bint is_exact):
        """The model `is_exact` if the Hessian of the objective never changes."""
        self.part = part
        self.is_exact = is_exact
        self.factor = KeptFactor(min(most_members, part.size), N_RIDERS)
        self.secants = Secants(self.factor, 0 if is_exact else MOST_PAIRS)
        members = np.empty(2 * part.size, np.intp)
        flags = np.zeros((2, part.size), np.int8)
        ranked = np.empty((part.size, sizeof(Ranked)), np.uint8)
        reached = np.empty(part.size)
        self.arrays = members, flags, ranked, reached
        self.members = indices(members)
        self.gone = self.members + part.size
        self.sides = <signed char *>first_byte(flags)  # 0 outside the members
        self.is_shadowed = self.sides + part.size
        self.ranked = <Ranked *>first_byte(ranked)
        self.reached = entries(reached)

    cdef int refresh(self) except -1 nogil:
        """Build the factor anew, at the point that was last evaluated. Return whether there is one."""
        cdef Py_ssize_t size = self.factor.size
        cdef double *plain_defect = self.reached
        if size:
            memcpy(plain_defect, self.factor.rider(DEFECT), size * sizeof(double))
            self.factor.backward(plain_defect)
        self.part.freeze()
        self.frozen_alpha = self.net.alpha
        self.factor.size = 0
        self.forget()
        if not self.factorise(size):
            return False
        for a in range(size):
            self.factor.rider(DEFECT)[a] = self.factor.times_row(a, plain_defect)
        return True

    cdef void forget(self) noexcept nogil:
        """Drop the secants, and the last step."""
        self.secants.count = 0
        self.n_stepped = 0

    cdef void restart(self) noexcept nogil:
        """Go on from a point that was set from outside. Members that are at a wall or have changed sides leave."""
        cdef Py_ssize_t j, count = 0
        self.n_stepped = 0
        for a in range(self.factor.size):
            j = self.members[a]
            self.gone[count] = a
            count += self.part.w[j] * self.sides[j] <= 0 or is_at_wall(self.net, j, self.part.w[j])
        self.dismiss(count)

    cdef void clear(self) noexcept nogil:
        """Have no members, after a failure."""
        memset(self.sides, 0, self.part.size)
        self.factor.size = 0

    cdef int step(self, const double *expected) except -1 nogil:
        """Move the part's coordinates, and return whether that was possible.

        The first step at a new alpha has the gradient that is `expected` there, to pick newcomers by. Others have NULL.
        """
        cdef Py_ssize_t before = self.factor.size
        cdef Py_ssize_t size = before + self.choose_newcomers(expected if expected else self.part.gradient)
        if size > self.factor.most_members or not self.factorise(size):
            return False
        if not size:
            return True
        self.find_descent(before)
        self.dismiss_idle(before)
        self.find_step(expected != NULL)
        self.dismiss_contrary(before)
        self.walk()
        self.n_stepped = self.factor.size
        self.n_staying = max(self.factor.size - before, 0)
        return True

    cdef void find_descent(self, Py_ssize_t n_old) noexcept nogil:
        """After a step on an exact model, only newcomers have a gradient. If there are none, it refines that step."""
        cdef double *descent = self.factor.rider(DESCENT)
        cdef bint are_old_optimal = self.is_exact and self.n_stepped > 0 and self.factor.size > n_old
        cdef Py_ssize_t j, first = n_old if are_old_optimal else 0
        memset(descent, 0, first * sizeof(double))
        for a in range(first, self.factor.size):
            j = self.members[a]
            descent[a] = -self.part.gradient[j] - slope(self.net, j, self.part.w[j], self.sides[j])
        self.factor.forward(descent, first)
        if self.n_stepped and not self.is_exact:
            self.secants.learn(self.factor.rider(STEP), self.factor.rider(LAST_DESCENT), descent, self.n_stepped)

    cdef void find_step(self, bint is_first) noexcept nogil:
        """A path bends, so the first step at each point misses it in much the same way. The defect mends that."""
        cdef Py_ssize_t size = self.factor.size
        cdef double *step = self.factor.rider(STEP)
        memcpy(step, self.factor.rider(DESCENT), size * sizeof(double))
        if self.is_exact:
            return
        memcpy(self.factor.rider(LAST_DESCENT), step, size * sizeof(double))
        self.secants.apply(step)
        if is_first:
            add_multiple(1, self.factor.rider(DEFECT), step, size)
        else:
            add_multiple(LEARNT, step, self.factor.rider(DEFECT), size)

    # Entering

    cdef double largest_residual(self) noexcept nogil:
        """Return the most by which a member's gradient misses its threshold, as a share of that."""
        cdef double residual, largest = 0
        cdef Py_ssize_t j
        for a in range(self.factor.size):
            j = self.members[a]
            residual = fabs(self.part.gradient[j] + slope(self.net, j, self.part.w[j], self.sides[j]))
            if self.net.l1[j] > 0 and residual > largest * self.net.l1[j]:
                largest = residual / self.net.l1[j]
        return largest / self.net.alpha

    cdef Py_ssize_t choose_newcomers(self, const double *expected) noexcept nogil:
        """List them after the members, and return their number.

        A coordinate that is off its walls must enter. One that is *shadowed* was found to depend on the members, as a
        repeated column does. It then shares their errors, and enters only if it violates optimality by more.
        """
        cdef Py_ssize_t j, count = 0, n_forced = 0
        cdef double w, pull, threshold, least_shadowed = -1
        for a in range(self.part.n_working):
            j = self.part.working[a]
            if self.sides[j]:
                continue
            w = self.part.w[j]
            if not is_at_wall(self.net, j, w):
                self.ranked[count] = Ranked(-INFINITY, j)
                count += 1
                n_forced += 1
                continue
            pull = fabs(violation(self.net, j, w, self.part.gradient[j] if self.is_shadowed[j] else expected[j]))
            threshold = self.net.alpha * self.net.l1[j]
            if not pull > NOISE * threshold:
                continue
            if self.is_shadowed[j]:
                if least_shadowed < 0:
                    least_shadowed = 2 * self.largest_residual() + IDLE
                if pull <= least_shadowed * threshold:
                    continue
            self.ranked[count] = Ranked(-pull / self.part.spread[j], j)
            count += 1
        qsort(self.ranked, count, sizeof(Ranked), compare)
        cdef Py_ssize_t room = NEWCOMERS + self.factor.size // MEMBERS_PER_NEWCOMER + 2 * self.n_staying
        count = min(count, n_forced + (1 if self.is_careful else room))
        for a in range(count):
            j = self.ranked[a].index
            w = self.part.w[j]
            self.members[self.factor.size + a] = j
            self.sides[j] = side_of(w, violation(self.net, j, w, expected[j]) or -self.part.gradient[j])
        return count

    cdef int factorise(self, Py_ssize_t size) except -1 nogil:
        """Extend the factor to the first `size` members, and return whether all had some curvature."""
        cdef Py_ssize_t first
        cdef double *corner
        cdef int count
        self.factor.reserve(size)
        while self.factor.size < size:
            first = self.factor.size
            if first and self.part.hessian_cost(first) > CHECKPOINT:
                checkpoint()
            count = min(<Py_ssize_t>BLOCK, size - first)
            self.part.hessian(self.members, first, count, True, self.factor.block, self.factor.stride)
            corner = self.factor.block + first
            for b in range(count):
                corner[b * self.factor.stride + b] += self.frozen_alpha * self.net.l2[self.members[first + b]]
            if not self.factor.append(count):
                return False
            for b in range(count):
                self.is_shadowed[self.members[first + b]] = self.factor.was_dependent[b]
        return True

    cdef void dismiss_idle(self, Py_ssize_t first) noexcept nogil:
        """Dismiss the newcomers that depend on the other members, unless to take their place would be a gain."""
        cdef Py_ssize_t j, count = 0
        cdef const double *descent = self.factor.rider(DESCENT)
        for a in range(first, self.factor.size):
            j = self.members[a]
            if self.is_shadowed[j] and is_at_wall(self.net, j, self.part.w[j]):
                self.gone[count] = a
                count += fabs(descent[a] * self.factor.pivot(a)) <= IDLE * self.net.alpha * self.net.l1[j]
        self.dismiss(count)

    cdef void dismiss_contrary(self, Py_ssize_t first) noexcept nogil:
        """Dismiss the newcomers that the step would move the wrong way. They come last, so that is cheap to see."""
        cdef Py_ssize_t j, count
        cdef double *move = self.factor.rider(MOVE)
        while self.factor.size > first:
            memcpy(move + first, self.factor.rider(STEP) + first, (self.factor.size - first) * sizeof(double))
            self.factor.backward(move, first)
            count = 0
            for a in range(first, self.factor.size):
                j = self.members[a]
                self.gone[count] = a
                count += self.part.w[j] == wall(self.net, j, self.sides[j], move[a])
            if not count:
                return
            self.dismiss(count)

    # Leaving

    cdef void dismiss(self, Py_ssize_t count) noexcept nogil:
        """Take out the members at the first `count` of the rising positions in `gone`."""
        cdef Py_ssize_t passed = 0
        if not count:
            return
        for a in range(self.gone[0], self.factor.size):
            if passed < count and a == self.gone[passed]:
                self.sides[self.members[a]] = 0
                passed += 1
            else:
                self.members[a - passed] = self.members[a]
                self.reached[a - passed] = self.reached[a]
        while count:
            passed = min(count, <Py_ssize_t>BLOCK)
            count -= passed
            self.factor.remove(self.gone + count, passed)

    cdef void walk(self) noexcept nogil:
        """Go along the step to the first wall, turn towards the best point on that wall, and so on."""
        cdef double *target = self.factor.rider(TARGET)
        cdef double *move = self.factor.rider(MOVE)
        cdef double *w = self.part.w
        cdef Py_ssize_t j, a, count, most
        cdef double end
        memcpy(target, self.factor.rider(STEP), self.factor.size * sizeof(double))
        for a in range(self.factor.size):
            self.reached[a] = 0
        while True:
            memcpy(move, target, self.factor.size * sizeof(double))
            self.factor.backward(move)
            count = self.find_walls(move)
            if not count:
                break
            most = 1 if self.is_careful else 1 + self.factor.size // MEMBERS_PER_LEAVER
            count = min(count, most)
            for a in range(self.factor.size):
                self.reached[a] += self.ranked[0].key * (move[a] - self.reached[a])
            for b in range(count):
                a = self.ranked[b].index
                j = self.members[a]
                end = wall(self.net, j, self.sides[j], move[a])
                self.factor.add_column(a, w[j] - end, target)
                w[j] = end
                insert(self.gone, b, a)
            self.dismiss(count)
        for a in range(self.factor.size):
            w[self.members[a]] += move[a]

    cdef Py_ssize_t find_walls(self, const double *move) noexcept nogil:
        """Rank the members that a move takes past a wall, by the share of the way that is left to them."""
        cdef Py_ssize_t j, count = 0
        cdef double end, w
        for a in range(self.factor.size):
            j = self.members[a]
            w = self.part.w[j]
            end = wall(self.net, j, self.sides[j], move[a])
            if (w + move[a] > end) if move[a] > 0 else (w + move[a] < end):
                self.ranked[count] = Ranked(max((end - w - self.reached[a]) / (move[a] - self.reached[a]), 0.0), a)
                count += 1
        qsort(self.ranked, count, sizeof(Ranked), compare)
        return count


cdef int compare(const void *first, const void *second) noexcept nogil:
    cdef const Ranked *a = <const Ranked *>first
    cdef const Ranked *b = <const Ranked *>second
    if a.key != b.key:
        return -1 if a.key < b.key else 1
    return -1 if a.index < b.index else 1


cdef inline void insert(Py_ssize_t *rising, Py_ssize_t count, Py_ssize_t value) noexcept nogil:
    while count and rising[count - 1] > value:
        rising[count] = rising[count - 1]
        count -= 1
    rising[count] = value
