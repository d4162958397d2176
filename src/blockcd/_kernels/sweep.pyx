"""Coordinate descent on a penalised quadratic model."""

import numpy as np

from libc.math cimport INFINITY, fabs, log, sqrt
from libc.stdint cimport uint64_t

from .blocks cimport Blocks
from .bunch cimport Bunch, pays
from .model cimport Model
from .order cimport PERMUTED, RANDOM, Order, arrange
from .primitives cimport BCD_BUNCH, BCD_PREFETCH, bcd_line
from .prox cimport clip, norm, shrink
from .subspace cimport Subspace
from .terms cimport Terms


cpdef enum Outcome:
    DONE
    SLOW
    PAUSED

cdef enum:
    WINDOW = 3  # sweeps over which the rate of convergence is measured


cdef struct Tally:  # what one sweep saw
    double change  # in the model's value
    double fall  # in the objective, at least
    double quadratic  # the duality gap through the L2 terms
    double linear  # the gap through the L1 and group terms, together with `worst`
    double worst  # the largest violation, relative to its threshold
    double common  # the gap of coordinates that have no threshold
    double jolt  # the largest violation


cdef class Descent:
    """Sweeps the active blocks, and reviews the resting ones from time to time.

    `error` estimates the duality gap relative to the objective. It only decides when to ask for the certificate.
    Work is in rough nanoseconds, counted and never timed, so that runs repeat exactly.
    """

    cdef readonly Model model
    cdef readonly Terms terms
    cdef readonly Blocks blocks
    cdef readonly Bunch bunch
    cdef readonly double error, objective, work, sweep_work, forecast
    cdef readonly Py_ssize_t sweeps, n_active
    cdef public double gain, floor, patience, iterative_work, step_work
    cdef Subspace subspace
    cdef Order order
    cdef uint64_t random
    cdef Py_ssize_t[::1] lists
    cdef Py_ssize_t *members  # the active blocks, then the resting ones
    cdef Py_ssize_t *visits
    cdef Py_ssize_t *hot
    cdef unsigned char[::1] awake
    cdef double[::1] falls_by_block  # the recent ones count most
    cdef double[::1] due  # the drift at which a resting block may want to move again
    cdef Tally tally
    cdef double falls[WINDOW]
    cdef Py_ssize_t streak
    cdef double review_at, review_below, drift, noise, first_gain, exponent

    def __init__(self, Model model, Terms terms, int order, uint64_t seed):
        self.model, self.terms, self.order, self.random = model, terms, <Order>order, seed
        self.blocks = Blocks(model, terms) if terms.grouped else None
        self.bunch = Bunch(model) if pays(model, terms.grouped) else None
        self.subspace = Subspace(model, terms)
        self.lists = np.zeros(3 * terms.n_blocks + 1, np.intp)
        self.members, self.visits = &self.lists[0], &self.lists[terms.n_blocks]
        self.hot = self.visits + terms.n_blocks
        self.awake, self.falls_by_block = np.zeros(terms.n_blocks, np.uint8), np.zeros(terms.n_blocks)
        self.due = np.zeros(terms.size)
        cdef Py_ssize_t b, j
        for b in range(terms.n_blocks):
            for j in range(terms.first(b), terms.first(b + 1)):
                self.awake[b] |= model.w[j] != 0
        self.partition()

    @property
    def fall(self):
        """What the last sweep gained."""
        return self.tally.fall

    def restart(self, bint new_goal=True):
        """Forget the last sweeps, and review in the next: the model, alpha or the point has changed."""
        self.streak, self.review_at = 0, 0
        self.subspace.forget()
        if new_goal:
            self.first_gain = self.gain

    def run(self, double alpha, double tight, double loose, double allowance, Py_ssize_t max_sweeps):
        """Sweep until the error is `tight`; or, once the work has passed `allowance`, until a sweep adds less
        than the share `loose` to the gain since the restart.

        Returns SLOW if the sweeps still to come would cost more than `patience`, and PAUSED after `max_sweeps`
        or a tenth of a second's work.
        """
        cdef Py_ssize_t span, last = self.sweeps + max_sweeps
        cdef double pause_at = self.work + 1e8, earlier, fall, enough, distance
        cdef Outcome outcome = PAUSED
        with nogil:
            while outcome == PAUSED and self.sweeps < last and self.work < pause_at:
                self.sweep(alpha, tight)
                span, fall = min(self.streak, WINDOW), self.tally.fall
                earlier = self.falls[(self.streak - span) % WINDOW]
                self.falls[self.streak % WINDOW] = fall
                self.streak += 1
                enough = loose * (self.gain - self.first_gain) if self.work >= allowance else 0
                if self.error <= tight or fall <= enough:
                    outcome = DONE
                elif span >= 2:
                    distance = min(log(self.error / tight) / self.exponent, log(fall / enough))
                    self.forecast = span * distance / log(earlier / fall) if fall < earlier else INFINITY
                    if not self.forecast * self.sweep_work <= self.patience:
                        outcome = SLOW
            if self.bunch is not None:
                self.bunch.halves.close()  # here, where Ctrl-C cannot come between
        return outcome

    cdef void sweep(self, double alpha, double tight) noexcept nogil:
        cdef double before = self.work
        # The subspace takes its slopes from differences of values, so it must stay clear of their rounding error.
        cdef double rounding = 1e-14 * self.objective + (1e-10 * self.gain if self.model.columns.rounded else 0)
        cdef bint resolved = self.streak == 0 or self.tally.fall > rounding
        if self.sweeps == 0 or self.sweep_work > self.subspace.cost and resolved:
            self.gain += self.subspace.advance(self.tally.change, alpha)
        else:
            self.subspace.forget()
        self.tally = Tally(0, 0, 0, 0, 0, 0, 0)
        # 16-bit columns give gradients to about six digits of the distance travelled.
        self.noise = 1e-6 * sqrt(self.gain) if self.model.columns.rounded else 0
        self.visit(self.members, self.n_active, self.order, alpha)
        self.sweep_work = self.work - before + 3 * self.terms.size + 100
        self.error = self.estimate(alpha)
        self.drift += 0.5 * self.tally.jolt
        if self.error <= tight or self.work >= self.review_at or self.tally.fall < self.review_below:
            self.review(alpha)
        if self.streak >= 2 and self.tally.fall > max(0.2 * self.falls[(self.streak - 1) % WINDOW], rounding):
            self.dwell(alpha)
        self.work += 3 * self.terms.size + 100
        self.model.value += self.tally.change
        self.gain += self.tally.fall
        self.partition()
        self.sweeps += 1
        self.model.eager &= self.streak == 0  # from the third sweep on, the subspace moves every coordinate

    cdef void review(self, double alpha) noexcept nogil:
        """Visit the resting blocks, less those that were further from moving than gradients have drifted since.

        The drift is judged from the active blocks, as in LIBLINEAR's shrinking. A restart reviews all.
        """
        cdef Py_ssize_t i, count = 0
        cdef double before = self.work, jolt = self.tally.jolt
        for i in range(self.n_active, self.terms.n_blocks):
            self.hot[count] = self.members[i]
            count += self.streak == 0 or self.terms.grouped or self.due[self.members[i]] <= self.drift
        self.visit(self.hot, count, PERMUTED if self.order == RANDOM else self.order, alpha)
        self.drift += 0.5 * (self.tally.jolt - jolt)
        self.error = self.estimate(alpha)
        # Sweeps that converge fast would soon polish a point that lacks some blocks.
        self.review_at, self.review_below = self.work + 3 * (self.work - before), 0.005 * self.tally.fall

    cdef void dwell(self, double alpha) noexcept nogil:
        """Sweep the few blocks that give most of the gain, for as long as that beats sweeping all.

        It pays on text, where near copies of a column or of a row trade weight long after the rest has settled.
        """
        cdef Py_ssize_t i, b, count = 0
        cdef double total = 0, theirs = 0, start = self.work, before, fall, others
        cdef Tally swept = self.tally
        for i in range(self.n_active):
            total += self.falls_by_block[self.members[i]]
        for i in range(self.n_active):
            b = self.members[i]
            if self.falls_by_block[b] * self.n_active > total:
                self.hot[count] = b
                count, theirs = count + 1, theirs + self.falls_by_block[b]
        if count == 0 or count > 0.25 * self.n_active or theirs < 0.6 * total:
            return
        others = (1 - theirs / total) * swept.fall / self.sweep_work  # their gain for a unit of work
        while self.work < start + self.sweep_work:
            before, fall = self.work, self.tally.fall
            self.visit(self.hot, count, self.order, alpha, False)
            if not self.tally.fall - fall > 0.3 * others * (self.work - before):
                break
        swept.change, swept.fall = self.tally.change, self.tally.fall
        self.tally = swept

    cdef void partition(self) noexcept nogil:
        cdef Py_ssize_t b, active = 0, resting = self.terms.n_blocks
        for b in range(self.terms.n_blocks):
            resting -= not self.awake[b]
        self.n_active = resting
        for b in range(self.terms.n_blocks):
            self.members[active if self.awake[b] else resting] = b
            active += self.awake[b]
            resting += 1 - self.awake[b]

    cdef double estimate(self, double alpha) noexcept nogil:
        """The error. Also sets the power of a sweep's fall to which it is proportional."""
        cdef double penalty = alpha * self.terms.total(self.model.w), worst = self.tally.worst
        self.objective = max(fabs(self.model.value + self.tally.change + penalty), penalty) + self.floor
        cdef double linear = self.tally.linear + worst * (penalty + min(worst, 1) * self.objective)
        cdef double gap = self.tally.common + min(self.tally.quadratic, linear)
        self.exponent = 0.5 if self.tally.common < linear < self.tally.quadratic else 1
        return gap / self.objective if gap > 0 else 0

    cdef void visit(
        self, const Py_ssize_t *blocks, Py_ssize_t count, Order order, double alpha, bint counted=True
    ) noexcept nogil:
        cdef Py_ssize_t i, j, b, coming
        cdef double fall
        cdef bint awake
        arrange(order, &self.random, blocks, count, self.visits)
        for i in range(count):
            b, coming = self.visits[i], self.terms.first(self.visits[min(i + 1, count - 1)])
            j, fall = self.visits[min(i + 3, count - 1)], self.tally.fall
            self.model.prefetch(self.terms.first(j))
            self.terms.prefetch(self.terms.first(j))
            BCD_PREFETCH(&self.falls_by_block[j])
            BCD_PREFETCH(&self.due[j])
            if self.bunch is not None and i % BCD_BUNCH == 0:
                self.bunch.open(self.visits + i, count - i, self.is_likely(b, b, alpha))
            if alpha * self.terms.strength(b) > 0:
                awake = self.update_group(b, coming, alpha)
            else:
                awake = False
                for j in range(self.terms.first(b), self.terms.first(b + 1)):
                    awake |= self.update(j, coming, alpha, self.is_likely(b, j, alpha))
            self.awake[b] = awake
            if counted:
                self.falls_by_block[b] = 0.3 * self.falls_by_block[b] + (self.tally.fall - fall)
        if self.bunch is not None:
            self.bunch.close()

    cdef inline bint is_likely(self, Py_ssize_t b, Py_ssize_t j, double alpha) noexcept nogil:
        """Whether coordinate j, of block b, is expected to move."""
        return self.awake[b] or (self.sweeps == 0 and alpha * self.terms.l1[j] == 0)

    cdef inline bint update(self, Py_ssize_t j, Py_ssize_t coming, double alpha, bint likely) noexcept nogil:
        """Minimise over one coordinate, which may be `likely` to move; return whether it is active."""
        cdef double w = self.model.w[j], l1 = alpha * self.terms.l1[j], l2 = alpha * self.terms.l2[j]
        cdef bcd_line ahead = self.model.line(coming)[0], rest = self.model.line(j)[0]
        if ahead.indices == NULL and likely:  # keep memory busy during the move
            ahead.size //= 2
            rest = ahead
            rest.values = <const char *>ahead.values + ahead.size * self.model.at[j].value_size
        cdef double g
        if self.bunch is None:
            g = self.model.linear[j] + self.model.pull(&self.model.state, j, &ahead)
        else:
            g = self.bunch.gradient(j)
        self.work += 6 if self.model.is_gram else self.model.at[j].cost
        self.subspace.seen[j] = g
        if w == 0 and fabs(g) <= l1:
            self.due[j] = self.drift + (l1 - fabs(g))
            return False
        cdef double lower = self.terms.lower[j], upper = self.terms.upper[j]
        cdef double c = self.model.curvature(j), v = shrink(c * w - g, l1)
        cdef double to = v / (c + l2) if c + l2 > 0 else 0
        if c + l2 == 0 and v != 0 and fabs(upper if v > 0 else lower) < INFINITY:
            to = v * INFINITY
        to = clip(to, lower, upper)
        cdef double step = to - w
        if step == 0:
            self.due[j] = self.drift + fabs(v - (c + l2) * w)
            return lower < w < upper
        if self.bunch is None:
            self.model.move_fetching(j, to, &rest)
        else:
            self.bunch.move(j, to)
        self.subspace.seen[j] = g + c * step
        self.tally.change += step * (g + 0.5 * c * step)
        self.work += self.model.at[j].cost
        self.note(fabs(step), c + l2, fabs(to), l1, l2)
        return True

    cdef bint update_group(self, Py_ssize_t b, Py_ssize_t coming, double alpha) noexcept nogil:
        cdef Py_ssize_t i, first = self.terms.starts[b], size = self.terms.starts[b + 1] - first
        cdef bint moved = self.blocks.update(b, coming, alpha)
        cdef double c, squares = 0, l1 = INFINITY, l2 = INFINITY, length = norm(self.model.w + first, size)
        for i in range(size):
            self.subspace.seen[first + i] = self.blocks.g[i]
            self.work += 6 if self.model.is_gram else self.model.at[first + i].cost
        if not moved:
            return length > 0
        for i in range(size):
            self.tally.change += self.blocks.step[i] * self.blocks.g[i]
            self.work += 30 + self.model.at[first + i].cost
            squares += self.blocks.step[i] * self.blocks.step[i]
            l1, l2 = min(l1, alpha * self.terms.l1[first + i]), min(l2, alpha * self.terms.l2[first + i])
        self.tally.change += 0.5 * self.blocks.curved
        if squares > 0:
            c = max(max(self.blocks.curved, 0) / squares + l2, self.blocks.braked / squares)
            self.note(sqrt(squares), c, length, l1 + alpha * self.terms.gamma[b], l2)
        return length > 0

    cdef inline void note(self, double step, double c, double size, double threshold, double l2) noexcept nogil:
        """Record a step of some length, under curvature c, that ended at a point of some size."""
        cdef double violation = c * step
        self.tally.fall += 0.5 * violation * step
        self.tally.jolt = max(self.tally.jolt, violation)
        if self.noise > 0:
            violation -= self.noise * sqrt(c)
        if violation <= 0:
            return
        cdef double through_l2 = 0.5 * violation * (violation / l2)
        if threshold == 0:
            self.tally.common += through_l2 if l2 > 0 else 10 * violation * step
        else:
            self.tally.quadratic += through_l2
            self.tally.linear += 0.25 * size * violation
            self.tally.worst = max(self.tally.worst, violation / threshold)
