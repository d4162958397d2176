"""Coordinate descent on q(w) + R(w), for a quadratic model q and a regulariser R.

A sweep minimises over each active block in turn. For one coordinate with gradient g and curvature c, that is the
prox of R at v = c w - g. A block that stays at zero or at a bound is shrunk, as in LIBLINEAR: sweeps pass it by until
the next unshrinking. Between sweeps comes a step in the span of the last few (see `subspace`).

The violation of a coordinate, c |step|, is how far its gradient was from optimal. The violations of one sweep give
an estimate of the duality gap, which only decides when to ask for the certificate.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, log, sqrt
from libc.stdint cimport uint64_t

from .._util.buffers cimport BCD_PREFETCH
from .._regulariser.base cimport Regulariser
from .._regulariser.face cimport Face
from .._regulariser.prox cimport clip, norm, shrink
from .blocks cimport Blocks
from .bunch cimport Bunch, pays
from .costs cimport BOOKKEEPING, CHECKPOINT, GROUP_UPDATE
from .model cimport Model
from .order cimport PERMUTED, RANDOM, Order, arrange
from .primitives cimport BCD_BUNCH
from .subspace cimport Subspace


cpdef enum Outcome:
    DONE
    SLOW
    PAUSED

cdef enum:
    AHEAD = 3  # blocks between a prefetch and its use

cdef double SWEEP_START = 100  # nanoseconds
cdef double RESOLUTION = 1e-14  # of the objective: a smaller gain is rounding, and gives the subspace no slope
cdef double RESOLUTION_QUANTISED = 1e-10  # of the whole gain, on 16-bit columns
cdef double QUANTISED_GRADIENT_NOISE = 1e-6  # their gradients are right to this share of the distance travelled
cdef double GRADIENT_DRIFT = 0.5  # a shrunk gradient is taken to move by this share of each sweep's largest violation
cdef double UNSHRINK_EVERY = 3  # times the work of the last unshrinking
cdef double UNSHRINK_BELOW = 0.005  # or at this share of the gain then: fast sweeps would polish the wrong support
cdef double GREEDY_ABOVE = 0.2  # greedy epochs follow a sweep that gains this share of what the one before did,
cdef double GREEDY_BLOCKS = 0.25, GREEDY_GAIN = 0.6  # if at most this share of the blocks gives this share of the gain
cdef double GREEDY_UNTIL = 0.3  # and they last until their rate of gain falls to this share of that of the others
cdef double MEMORY = 0.3  # the weight of a block's earlier gains beside its last
cdef double FREE_GAP = 10  # the gap of a coordinate with no penalty, for each unit of violation times step


cdef class Descent:
    """`error` is the estimated gap relative to `objective`, which is at least `floor`. `gain` is all the fall so far.

    `forecast` is the number of sweeps still to come. Work is in the nanoseconds of the cost model.
    """

    def __init__(self, Model model, Regulariser R, int order, uint64_t seed, double floor=0):
        self.model, self.R, self.order, self.random, self.floor = model, R, <Order>order, seed, floor
        self.blocks = Blocks(model, R) if R.grouped else None
        self.bunch = Bunch(model) if pays(model, R.grouped) else None
        self.face = Face(R)
        self.subspace = Subspace(model, self.face)
        self.lists = np.zeros(3 * R.n_blocks + 1, np.intp)
        self.members, self.visits, self.chosen = &self.lists[0], &self.lists[R.n_blocks], &self.lists[2 * R.n_blocks]
        self.active, (self.gain_by_block, self.due) = np.zeros(R.n_blocks, np.uint8), np.zeros((2, R.size))
        for b in range(R.n_blocks):
            for j in range(R.first(b), R.first(b + 1)):
                self.active[b] |= model.w[j] != 0
        self.partition()

    @property
    def last_gain(self):
        return self.tally.gain

    def restart(self, double gained=0):
        """Forget the last sweeps, and unshrink in the next. The model, alpha or the point has changed, at some gain."""
        self.streak, self.unshrink_at, self.gain = 0, 0, self.gain + gained
        self.subspace.forget()

    def run(
        self, double alpha, double tol, double forcing, double allowance, double origin, double patience,
        Py_ssize_t max_sweeps,
    ):
        """Sweep until the error is `tol`; or, once the work has passed `allowance`, until a sweep adds less than the
        share `forcing` to the gain since `origin`.

        Returns SLOW if the sweeps still to come would cost more than `patience`, and PAUSED after `max_sweeps` or at a
        checkpoint.
        """
        cdef Py_ssize_t span, last = self.sweeps + max_sweeps
        cdef double pause_at = self.work + CHECKPOINT, earlier, gain, enough, distance
        cdef Outcome outcome = PAUSED
        with nogil:
            while outcome == PAUSED and self.sweeps < last and self.work < pause_at:
                self.sweep(alpha, tol)
                span, gain = min(self.streak, WINDOW), self.tally.gain
                earlier = self.gains[(self.streak - span) % WINDOW]
                self.gains[self.streak % WINDOW] = gain
                self.streak += 1
                enough = forcing * (self.gain - origin) if self.work >= allowance else 0
                if self.error <= tol or gain <= enough:
                    outcome = DONE
                elif span >= 2:
                    distance = min(log(self.error / tol) / self.exponent, log(gain / enough))
                    self.forecast = span * distance / log(earlier / gain) if gain < earlier else INFINITY
                    if not self.forecast * self.sweep_work <= patience:
                        outcome = SLOW
            if self.bunch is not None:
                self.bunch.halves.close()  # here, where Ctrl-C cannot come between
        self.R.check()
        return outcome

    cdef void sweep(self, double alpha, double tol) noexcept nogil:
        cdef bint quantised = self.model.columns.quantised
        cdef double before = self.work, overhead = BOOKKEEPING * self.R.size + SWEEP_START
        cdef double rounding = RESOLUTION * self.objective + (RESOLUTION_QUANTISED * self.gain if quantised else 0)
        cdef bint resolved = self.R.piecewise_quadratic and (self.streak == 0 or self.tally.gain > rounding)
        if self.sweeps == 0 or self.sweep_work > self.subspace.cost and resolved:
            self.gain += self.subspace.advance(self.tally.change, alpha)
        else:
            self.subspace.forget()
        self.tally = Tally(0, 0, 0, 0, 0, 0, 0)
        self.noise = QUANTISED_GRADIENT_NOISE * sqrt(self.gain) if quantised else 0
        self.visit(self.members, self.n_active, self.order, alpha, True)
        self.sweep_work = self.work - before + overhead
        self.error = self.estimate(alpha)
        self.drift += GRADIENT_DRIFT * self.tally.violation
        if self.error <= tol or self.work >= self.unshrink_at or self.tally.gain < self.unshrink_below:
            self.unshrink(alpha)
        if self.streak >= 2 and self.tally.gain > max(GREEDY_ABOVE * self.gains[(self.streak - 1) % WINDOW], rounding):
            self.greedy_epochs(alpha)
        self.work += overhead
        self.model.value += self.tally.change
        self.gain += self.tally.gain
        self.partition()
        self.sweeps += 1

    cdef void unshrink(self, double alpha) noexcept nogil:
        """Visit the shrunk blocks, less those that were further from moving than gradients have drifted since."""
        cdef Py_ssize_t count = 0
        cdef double before = self.work, violation = self.tally.violation
        for i in range(self.n_active, self.R.n_blocks):
            self.chosen[count] = self.members[i]
            count += self.streak == 0 or self.R.grouped or self.due[self.members[i]] <= self.drift
        self.visit(self.chosen, count, PERMUTED if self.order == RANDOM else self.order, alpha, True)
        self.drift += GRADIENT_DRIFT * (self.tally.violation - violation)
        self.error = self.estimate(alpha)
        self.unshrink_at = self.work + UNSHRINK_EVERY * (self.work - before)
        self.unshrink_below = UNSHRINK_BELOW * self.tally.gain

    cdef void greedy_epochs(self, double alpha) noexcept nogil:
        """Sweep the few blocks that give most of the gain, for as long as that beats sweeping all.

        It pays on text, where near copies of a column or of a row trade weight long after the rest has settled.
        """
        cdef Py_ssize_t b, count = 0
        cdef double total = 0, theirs = 0, start = self.work, before, gain, others
        cdef Tally swept = self.tally
        for i in range(self.n_active):
            total += self.gain_by_block[self.members[i]]
        for i in range(self.n_active):
            b = self.members[i]
            if self.gain_by_block[b] * self.n_active > total:
                self.chosen[count] = b
                count, theirs = count + 1, theirs + self.gain_by_block[b]
        if count == 0 or count > GREEDY_BLOCKS * self.n_active or theirs < GREEDY_GAIN * total:
            return
        others = (1 - theirs / total) * swept.gain / self.sweep_work  # their gain for a unit of work
        while self.work < start + self.sweep_work:
            before, gain = self.work, self.tally.gain
            self.visit(self.chosen, count, self.order, alpha, False)
            if not self.tally.gain - gain > GREEDY_UNTIL * others * (self.work - before):
                break
        swept.change, swept.gain = self.tally.change, self.tally.gain
        self.tally = swept

    cdef void partition(self) noexcept nogil:
        """Sort `members` by whether they are active."""
        cdef Py_ssize_t active = 0, shrunk = self.R.n_blocks
        for b in range(self.R.n_blocks):
            shrunk -= not self.active[b]
        self.n_active = shrunk
        for b in range(self.R.n_blocks):
            self.members[active if self.active[b] else shrunk] = b
            active += self.active[b]
            shrunk += 1 - self.active[b]

    cdef double estimate(self, double alpha) noexcept nogil:
        """The error. Also sets the power of a sweep's gain to which it is proportional."""
        cdef double penalty = self.R.total(self.model.w, alpha), worst = self.tally.worst
        self.objective = max(fabs(self.model.value + self.tally.change + penalty), penalty) + self.floor
        if not self.R.convex:  # it has no gap, and this is its residual
            self.exponent = 0.5
            return max(worst, sqrt(self.tally.common / self.objective)) if self.tally.gain > 0 else 0
        cdef double linear = self.tally.linear + worst * (penalty + min(worst, 1) * self.objective)
        cdef double gap = self.tally.common + min(self.tally.quadratic, linear)
        self.exponent = 0.5 if self.tally.common < linear < self.tally.quadratic else 1
        return gap / self.objective if gap > 0 else 0

    cdef void visit(
        self, const Py_ssize_t *blocks, Py_ssize_t count, Order order, double alpha, bint counted
    ) noexcept nogil:
        """Update some blocks once each. If `counted`, their gains choose the blocks of greedy epochs."""
        cdef Py_ssize_t j, b, coming
        cdef double gain
        cdef bint active
        arrange(order, &self.random, blocks, count, self.visits)
        for i in range(count):
            b, coming = self.visits[i], self.R.first(self.visits[min(i + 1, count - 1)])
            j, gain = self.visits[min(i + AHEAD, count - 1)], self.tally.gain
            self.model.prefetch(self.R.first(j))
            self.R.prefetch(self.R.first(j))
            BCD_PREFETCH(&self.gain_by_block[j])
            BCD_PREFETCH(&self.due[j])
            if self.bunch is not None and i % BCD_BUNCH == 0:
                self.bunch.open(self.visits + i, count - i)
            if alpha * self.R.radius(b) > 0:
                active = self.update_group(b, coming, alpha)
            else:
                active = False
                for j in range(self.R.first(b), self.R.first(b + 1)):
                    active |= self.update(j, coming, alpha)
            self.active[b] = active
            if counted:
                self.gain_by_block[b] = MEMORY * self.gain_by_block[b] + (self.tally.gain - gain)
        if self.bunch is not None:
            self.bunch.close()

    @cython.final
    cdef bint update(self, Py_ssize_t j, Py_ssize_t coming, double alpha) noexcept nogil:
        """Minimise over one coordinate; return whether it is active."""
        cdef double g, w = self.model.w[j], l1 = alpha * self.R.threshold[j], l2 = alpha * self.R.convexity[j]
        if self.bunch is None:
            g = self.model.gradient(j, coming)
        else:
            g = self.bunch.gradient(j)
        self.work += self.model.read_cost(j)
        self.subspace.seen[j] = g
        if w == 0 and fabs(g) <= l1 and (self.R.convex or self.local):  # else a lower minimum may lie beyond a hill
            self.due[j] = self.drift + (l1 - fabs(g))
            return False
        cdef double c = self.model.curvature(j), v = c * w - g
        cdef double to = self.R.descend_one(j, v, c, w, alpha) if self.local else self.R.solve_one(j, v, c, alpha)
        if not fabs(to) < INFINITY:  # there is no minimum, which the certificate reports
            to = clip(0, self.R.low[j], self.R.high[j])
        cdef double step = to - w
        if step == 0:
            self.due[j] = self.drift + fabs(shrink(v, l1) - (c + l2) * w)
            return self.R.low[j] < w < self.R.high[j] and (w != 0 or self.R.convex)
        if self.bunch is None:
            self.model.move(j, to, self.model.line(j))
        else:
            self.bunch.move(j, to)
        self.subspace.seen[j] = g + c * step
        self.tally.change += step * (g + 0.5 * c * step)
        self.work += self.model.at[j].cost
        self.note(fabs(step), c + l2, fabs(to), l1, l2)
        return True

    cdef bint update_group(self, Py_ssize_t b, Py_ssize_t coming, double alpha) noexcept nogil:
        cdef Py_ssize_t first = self.R.first(b), size = self.R.width(b)
        cdef bint moved = self.blocks.update(b, coming, alpha)
        cdef double c, squares = 0, l1 = INFINITY, l2 = INFINITY, length = norm(self.model.w + first, size)
        for i in range(size):
            self.subspace.seen[first + i] = self.blocks.g[i]
            self.work += self.model.read_cost(first + i)
        if not moved:
            return length > 0
        for i in range(size):
            self.tally.change += self.blocks.step[i] * self.blocks.g[i]
            self.work += GROUP_UPDATE + self.model.at[first + i].cost
            squares += self.blocks.step[i] * self.blocks.step[i]
            l1, l2 = min(l1, alpha * self.R.threshold[first + i]), min(l2, alpha * self.R.convexity[first + i])
        self.tally.change += 0.5 * self.blocks.curved
        if squares > 0:
            c = max(max(self.blocks.curved, 0) / squares + l2, self.blocks.bounded / squares)
            self.note(sqrt(squares), c, length, l1 + alpha * self.R.radius(b), l2)
        return length > 0

    @cython.final
    cdef void note(self, double step, double c, double size, double threshold, double l2) noexcept nogil:
        """Record a step of some length, under curvature c, that ended at a point of some size."""
        cdef double violation = c * step
        self.tally.gain += 0.5 * violation * step
        self.tally.violation = max(self.tally.violation, violation)
        if self.noise > 0:
            violation -= self.noise * sqrt(c)
        if violation <= 0:
            return
        cdef double through_l2 = 0.5 * violation * (violation / l2)
        if threshold == 0:
            self.tally.common += through_l2 if l2 > 0 else FREE_GAP * violation * step
        else:
            self.tally.quadratic += through_l2
            self.tally.linear += 0.25 * size * violation  # about half of the signs count, and half is left
            self.tally.worst = max(self.tally.worst, violation / threshold)
