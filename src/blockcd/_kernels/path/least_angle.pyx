"""The exact path of the lasso, or of least angle regression (Osborne, Presnell and Turlach, 2000; Efron et al., 2004).

The loss is w'Gw / 2 - b'w. Between two knots the *members* A keep their signs s, and their correlations b - Gw equal
alpha s. So their coefficients are G_AA^-1 (b_A - alpha s), and these and all correlations are linear in alpha. Each
segment is found anew from b, with the active-set method's kept factor, so that errors do not add up along the path.

A segment ends where another correlation reaches alpha, or under the lasso where a coefficient reaches zero. Several such
*events* at one knot are taken one at a time, least index first, which cannot cycle (Murty's rule). A column that depends
on the members never gets ahead of them, and so never enters.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, copysign, fabs
from libc.string cimport memcpy, memset

from ..._util.buffers cimport entries, first_byte, indices
from ..costs cimport CHECKPOINT, DENSE_ENTRY, GRAM_READ
from ..lines cimport table
from ..primitives cimport bcd_scattered
from .checkpoint cimport checkpoint
from .factor cimport KeptFactor

cdef enum State:
    OUTSIDE
    MEMBER
    DEPENDENT  # on the members, up to rounding, so it cannot enter until one has left

cdef enum:
    EVENTS_PER_COLUMN = 10  # at one knot. More can only be a cycle that rounding has caused

cdef double NOISE = 4e-15  # of the terms of a correlation: a smaller one is rounding
cdef double TIE = 1e-12  # an event within this share of alpha happens at the present knot


cdef struct Event:
    double alpha
    Py_ssize_t column  # or -1 at the end of the path


@cython.final
cdef class LeastAngle:
    """On a segment, the members' coefficients are `fit - alpha * rate` and all correlations `rest + alpha * pull`.

    `is_exact` turns False if rounding has kept out a column that should have entered.
    """

    cdef readonly bint is_exact
    cdef bint is_lasso, positive
    cdef Py_ssize_t m, most_members
    cdef const double *gram
    cdef const double *b
    cdef double *spreads
    cdef double *signs
    cdef double *fit
    cdef double *rate
    cdef double *rest
    cdef double *pull
    cdef double **lines
    cdef Py_ssize_t *members
    cdef unsigned char *states
    cdef double alpha, norm, noise, work
    cdef KeptFactor factor
    cdef object arrays

    def __init__(self, gram, bint is_lasso, bint positive, Py_ssize_t most_members):
        """A path ends where one more than `most_members` would enter."""
        cdef Py_ssize_t m = len(gram)
        self.m = m
        self.is_lasso = is_lasso
        self.positive = positive
        self.most_members = most_members
        self.is_exact = True
        vectors = np.empty((6, m))
        vectors[0] = np.sqrt(np.maximum(gram.diagonal(), 0))
        lists = np.empty((2, m), np.intp)
        states = np.empty(m, np.uint8)
        self.arrays = gram, vectors, lists, states
        self.gram = entries(gram)
        self.spreads = entries(vectors)
        self.signs = self.spreads + m
        self.fit = self.spreads + 2 * m
        self.rate = self.spreads + 3 * m
        self.rest = self.spreads + 4 * m
        self.pull = self.spreads + 5 * m
        self.members = indices(lists)
        self.lines = <double **>(self.members + m)
        self.states = <unsigned char *>first_byte(states)
        self.factor = KeptFactor(m, 0)

    def follow(
        self, correlations, double norm, const double[::1] signs, double alpha, double floor, Py_ssize_t most_steps
    ):
        """Go on from a knot whose members have these `signs`. `norm` is the root mean square of the target.

        Return the alphas of the next knots, their coefficients as rows, and whether the path ends there.
        """
        alphas, coefs = np.empty(most_steps), np.zeros((most_steps, self.m))
        cdef double *knots = entries(alphas)
        cdef double *rows = entries(coefs)
        cdef const double *b = entries(correlations)
        cdef Py_ssize_t count = 0
        cdef bint goes_on = True
        with nogil:
            self.begin(b, norm, alpha)
            for j in range(self.m):
                if signs[j]:
                    self.enter(j, signs[j])
            while count < most_steps and self.alpha > floor and goes_on:
                goes_on = self.advance(floor, rows + count * self.m)
                knots[count] = self.alpha
                count += goes_on
        return alphas[:count], coefs[:count], self.alpha <= floor or not goes_on

    def ends(self, const double[:, ::1] correlations, const double[::1] norms, double floor, Py_ssize_t most_steps):
        """Return the coefficients at the end of the path of each of several targets."""
        out = np.zeros((correlations.shape[0], self.m))
        cdef double *rows = entries(out)
        with nogil:
            for i in range(correlations.shape[0]):
                self.begin(&correlations[i, 0], norms[i], 0)
                for j in range(self.m):
                    self.alpha = max(self.alpha, self.b[j] if self.positive else fabs(self.b[j]))
                for _ in range(most_steps):
                    if self.alpha <= floor or not self.advance(floor, rows + i * self.m):
                        break
        return out

    cdef void begin(self, const double *b, double norm, double alpha) noexcept nogil:
        self.b = b
        self.norm = norm
        self.alpha = alpha
        self.factor.size = 0
        memset(self.states, OUTSIDE, self.m)

    cdef int advance(self, double floor, double *coef) except -1 nogil:
        """Take the events at this knot, then go to the next and write its coefficients. Return whether there is one."""
        cdef Event event
        cdef Py_ssize_t size
        for _ in range(EVENTS_PER_COLUMN * self.m):
            self.find_segment()
            event = self.first_event(floor)
            size = self.factor.size
            if event.column < 0:
                self.move(floor, size, coef)
                return True
            if self.states[event.column] == MEMBER:
                if event.alpha < self.alpha:
                    self.move(event.alpha, size, coef)
                    coef[event.column] = 0
                    self.leave(event.column)
                    return True
                self.leave(event.column)
            elif size >= self.most_members:
                if event.alpha == self.alpha:
                    return False
                self.move(event.alpha, size, coef)
                return True
            elif self.enter(event.column, copysign(1, self.rest[event.column])) and event.alpha < self.alpha:
                self.move(event.alpha, size, coef)
                return True
        self.is_exact = False
        return False

    cdef int find_segment(self) except -1 nogil:
        cdef Py_ssize_t j, k = self.factor.size
        cdef double *outputs[2]
        cdef bcd_scattered lines = bcd_scattered(self.lines, k), products = bcd_scattered(&outputs[0], 2)
        cdef double size = self.norm
        for a in range(k):
            j = self.members[a]
            self.fit[a] = -self.b[j]  # the product then gives the correlations with their own sign
            self.rate[a] = self.signs[j]
            self.lines[a] = <double *>self.gram + j * self.m
        self.solve(self.fit)
        self.solve(self.rate)
        memcpy(self.rest, self.b, self.m * sizeof(double))
        memset(self.pull, 0, self.m * sizeof(double))
        outputs[0] = self.rest
        outputs[1] = self.pull
        table().combine(&lines, &products, self.m, self.fit, self.m)
        for a in range(k):
            self.fit[a] = -self.fit[a]
            size += fabs(self.fit[a]) * self.spreads[self.members[a]]
        self.noise = NOISE * size
        self.work += self.m * (GRAM_READ + DENSE_ENTRY * k)
        if self.work > CHECKPOINT:
            self.work = 0
            checkpoint()
        return 0

    cdef void solve(self, double *x) noexcept nogil:
        self.factor.forward(x)
        self.factor.backward(x)

    cdef Event first_event(self, double floor) noexcept nogil:
        """Only a condition that would fail at the floor, by more than rounding, can end the segment sooner."""
        cdef Event first = Event(floor, -1)
        cdef double ahead, closing
        cdef Py_ssize_t j
        for j in range(self.m):
            ahead = self.rest[j] if self.positive else fabs(self.rest[j])
            closing = 1 - copysign(1, self.rest[j]) * self.pull[j]
            if ahead - closing * first.alpha * (1 - TIE) > 0 and self.states[j] == OUTSIDE:
                if min(ahead, ahead - closing * floor) > self.noise * self.spreads[j]:
                    self.compare(&first, ahead / closing if closing > 0 else INFINITY, j)
        for a in range(self.factor.size if self.is_lasso else 0):
            j = self.members[a]
            ahead = -self.signs[j] * (self.fit[a] - floor * self.rate[a])
            if ahead * self.spreads[j] > self.noise and self.signs[j] * self.rate[a] < 0:
                self.compare(&first, self.fit[a] / self.rate[a], j)
        return first

    cdef inline void compare(self, Event *first, double alpha, Py_ssize_t column) noexcept nogil:
        if alpha >= (1 - TIE) * self.alpha:
            alpha = self.alpha
        if alpha > first.alpha or (alpha == first.alpha and column < first.column):
            first[0] = Event(alpha, column)

    cdef void move(self, double alpha, Py_ssize_t count, double *coef) noexcept nogil:
        """Go along the segment of the first `count` members. A coefficient that is only rounding becomes 0."""
        cdef Py_ssize_t j
        cdef double value, size
        memset(coef, 0, self.m * sizeof(double))
        for a in range(count):
            j = self.members[a]
            value = self.fit[a] - alpha * self.rate[a]
            size = value * self.signs[j] if self.is_lasso else fabs(value)
            coef[j] = value if size * self.spreads[j] > self.noise else 0
        self.alpha = alpha

    cdef int enter(self, Py_ssize_t j, double sign) except -1 nogil:
        """Return whether the column could."""
        cdef Py_ssize_t k = self.factor.size
        self.factor.reserve(k + 1)
        self.members[k] = j
        for a in range(k + 1):
            self.factor.block[a] = self.gram[j * self.m + self.members[a]]
        if not self.factor.append(1) or self.factor.was_dependent[0]:
            self.factor.size = k
            self.states[j] = DEPENDENT
            self.is_exact = False
            return False
        self.states[j] = MEMBER
        self.signs[j] = sign
        return True

    cdef void leave(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t position = 0
        while self.members[position] != j:
            position += 1
        self.factor.remove(&position, 1)
        for a in range(position, self.factor.size):
            self.members[a] = self.members[a + 1]
        self.states[j] = OUTSIDE
        for i in range(self.m):
            if self.states[i] == DEPENDENT:
                self.states[i] = OUTSIDE
