"""One fit along its path. It never reads the data itself, but says what it `need`s, and goes on once it has that."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from ..._util.buffers cimport entries
from ..costs cimport SHARED_ENTRY, TRIANGULAR_ENTRY
from .elastic_net cimport Net, penalty_of, violation
from .face cimport ActiveFace
from .gap cimport Gap
from .record cimport Record
from .screen cimport Screen
from .smooth cimport SmoothPart
from .working_set cimport WorkingSet

cdef enum:
    FRESH_STEPS = 2  # that a point takes on a new factor
    MOST_STEPS = 200  # at one alpha. Other methods then do better
    MOST_IDLE_STEPS = 6  # in a row, that lower neither the objective nor the gap
    MOST_RETREATS = 30  # along one step
    MOST_EXACT_STEPS = 12
    TYPICAL_EXACT_STEPS = 4

cdef double LONGEST_STEP = 0.5  # the least factor from one alpha to the next. Stages are put in between
cdef double STAGE_TOL = 1e-2  # a stage only has to find the support
cdef double RISE = 1e-13  # of the objective: a smaller change may be rounding
cdef double STEP_START = 500  # nanoseconds


cdef class Fit:
    """`strengths` has the rows l1, l2, lower and upper, for all of the part's coordinates.

    A point ends with exact steps if these take no more than `polish_cost`, down to a residual of `exactness`. If there
    is a `count_pass`, it is called after each pass, and says whether another may follow.

    `net.alpha` is that of the present *stage*, which is the `target` unless that is too far below the last point.
    `accepted` holds the coordinates from before the last step, in case that turns out to have raised the objective.
    """

    def __init__(
        self, SmoothPart part, strengths, start, alphas, double tol, Py_ssize_t max_passes, Py_ssize_t most_members,
        double polish_cost, double exactness, bint screens,
    ):
        cdef Py_ssize_t size = part.size, n_free = 0
        cdef const double *l1 = entries(strengths)
        cdef const double *w = entries(start)
        self.part = part
        self.net = Net(alphas[0], l1, l1 + size, l1 + 2 * size, l1 + 3 * size)
        self.alphas = alphas
        self.tol = tol
        self.max_passes = max_passes
        self.polish_cost = polish_cost
        self.exactness = exactness
        self.is_exact = part.is_quadratic
        for j in range(size):
            part.w[j] = w[j]
            n_free += l1[j] == 0 and self.net.l2[j] == 0
            self.is_exact &= self.net.l2[j] == 0
        accepted = np.empty(size)
        self.arrays = strengths, accepted
        self.accepted = entries(accepted)
        self.working_set = WorkingSet(part, strengths[0])
        self.working_set.net = &self.net
        if screens and not self.working_set.takes_all:
            self.screen = Screen(part)
            self.screen.net = &self.net
        self.face = ActiveFace(part, most_members, self.is_exact)
        self.face.net = &self.net
        self.gap = Gap(part, n_free)
        self.gap.net = &self.net
        self.record = Record(len(alphas), part)
        self.need = EVALUATION

    @property
    def has_stalled(self):
        """Whether it can go no further. Its last point is then where it stopped."""
        return self.need == HAND_OVER

    @property
    def passes(self):
        return self.progress.passes

    @property
    def polishes(self):
        return TYPICAL_EXACT_STEPS * self.step_cost() <= self.polish_cost

    def present(self, double alpha):
        """Return the coordinates, and their objective at some alpha."""
        coordinates = np.array(<double[:self.part.size]>self.part.w)
        return coordinates, self.part.loss + self.penalty() * (alpha / self.net.alpha)

    # From one point to the next

    cdef int begin(self) except -1 nogil:
        """Set out for the next alpha."""
        self.target = self.alphas[self.n_begun]
        self.n_begun += 1
        self.progress = Progress(
            passes=0, scans=0, stage_steps=0, retreats=0, idle_steps=0, exact_steps=0, least_gap=INFINITY,
            may_go_on=self.max_passes > 0,
        )
        return self.begin_stage()

    cdef int begin_stage(self) except -1 nogil:
        cdef bint has_stages = self.part.n_working < self.part.size
        self.net.alpha = self.target
        if has_stages and self.progress.may_go_on:
            self.net.alpha = max(self.target, LONGEST_STEP * self.solved_alpha)
        self.objective = self.part.loss + self.penalty()
        self.progress.stage_steps = 0
        self.progress.least_gap = INFINITY
        self.face.n_stepped = 0
        self.face.is_careful = False
        self.has_dual_point = False
        self.working_set.choose(self.solved_alpha, self.face.sides)
        if self.net.alpha >= self.solved_alpha or not self.progress.may_go_on:
            return self.go_on()
        return self.step(self.working_set.expected)

    cdef double largest_dual_norm(self) noexcept nogil:
        """Return the alpha that the start is taken to have solved."""
        cdef double largest = 0
        for j in range(self.part.size):
            if self.net.l1[j] > 0 and self.net.lower[j] < self.net.upper[j]:
                largest = max(largest, fabs(self.part.gradient[j]) / self.net.l1[j])
        return largest

    # At one point

    cdef int review(self) except -1 nogil:
        """Go on from an evaluation."""
        if not self.has_started:
            self.need = SCAN
            return 0
        cdef double objective = self.part.loss + self.penalty()
        cdef double noise = RISE * fabs(self.objective) + self.part.rounding
        if not objective <= self.objective + noise:
            return self.retreat(objective - self.objective)
        self.progress.idle_steps = 0 if objective < self.objective - noise else self.progress.idle_steps + 1
        self.objective = objective
        self.has_dual_point = False
        self.progress.retreats = 0
        self.progress.passes += 1
        self.progress.may_go_on = self.progress.passes < self.max_passes
        if self.count_pass is not None:
            with gil:
                self.progress.may_go_on = self.count_pass()
        return self.go_on()

    cdef int go_on(self) except -1 nogil:
        """Take another step, unless the working set is solved."""
        cdef bint may_step = self.progress.may_go_on
        if not may_step:  # a stage is given up
            self.net.alpha = self.target
            self.objective = self.part.loss + self.penalty()
        cdef double allowed = self.allowed_gap(), gap = self.gap.estimate(allowed)
        if gap <= allowed and may_step and self.wants_exact_step():
            self.progress.exact_steps += 1
            return self.step(NULL)
        if (gap <= allowed or not may_step) and self.net.alpha == self.target:
            self.gap.find_dual_point()
            self.has_dual_point = True
            gap = self.gap.bound(allowed)
        if gap <= allowed or not may_step:
            self.need = SCAN
            if self.screen is not None:
                self.screen.prepare_scan(self.working_set.widest_spread, self.disturbance())
            return 0
        if gap < self.progress.least_gap / 2:
            self.progress.least_gap = gap
            self.progress.idle_steps = 0
        if self.progress.idle_steps >= MOST_IDLE_STEPS or self.progress.stage_steps >= MOST_STEPS:
            self.need = HAND_OVER
            return 0
        return self.step(NULL)

    cdef int conclude(self) except -1 nogil:
        """Go on from a scan."""
        if self.screen is not None:
            self.screen.take_scan()
        if not self.has_started:
            self.has_started = True
            self.solved_alpha = self.largest_dual_norm()
            self.need = NOTHING if self.face.refresh() and fabs(self.part.loss) < INFINITY else HAND_OVER
            return 0
        self.progress.scans += self.part.n_working < self.part.size
        cdef bint has_violators = self.working_set.widen(self.disturbance())
        if self.net.alpha > self.target:
            self.solved_alpha = self.net.alpha
            return self.begin_stage()
        if has_violators and self.progress.may_go_on:
            self.progress.least_gap = INFINITY
            self.progress.exact_steps = 0
            if self.wants_exact_step() or not self.gap.bound(self.allowed_gap()) <= self.allowed_gap():
                return self.step(NULL)
        cdef double gap = self.gap.bound(self.allowed_gap()) + 8 * DBL_EPSILON * fabs(self.objective)
        gap = min(gap, max(self.objective, 0.0)) + self.part.rounding
        cdef bint converged = gap <= self.tol * self.objective
        if self.progress.may_go_on and not converged:
            self.need = HAND_OVER
            return 0
        self.record.add(self.part, self.objective, gap, converged, self.progress.passes, self.progress.scans)
        self.solved_alpha = self.target
        self.need = NOTHING
        return 0

    cdef int step(self, const double *expected) except -1 nogil:
        """A factor is built anew once the steps that its age has cost would have paid for that."""
        cdef double size = self.face.factor.size
        cdef double refresh_cost = self.part.hessian_cost(self.face.factor.size) + SHARED_ENTRY / 6 * size * size * size
        if self.progress.stage_steps >= FRESH_STEPS and not self.is_exact:
            self.wasted += self.step_cost()
        self.progress.stage_steps += 1
        self.need = HAND_OVER
        if self.wasted > refresh_cost or (self.progress.idle_steps == MOST_IDLE_STEPS // 2):
            self.wasted = 0
            if not self.face.refresh():
                return 0
        cdef Py_ssize_t j
        for a in range(self.part.n_working):
            j = self.part.working[a]
            self.accepted[j] = self.part.w[j]
        self.accepted_slope = -self.penalty()
        if not self.face.step(expected):
            return 0
        self.accepted_slope += self.penalty()
        for a in range(self.part.n_working):
            j = self.part.working[a]
            self.accepted_slope += self.part.gradient[j] * (self.part.w[j] - self.accepted[j])
        self.need = EVALUATION
        return 0

    cdef int retreat(self, double rise) except -1 nogil:
        """Go back along a step that raised the objective, to the minimum of a parabola, or else to its start."""
        cdef double share = 0
        cdef Py_ssize_t j
        self.progress.retreats += 1
        if self.accepted_slope < 0 and self.progress.retreats < MOST_RETREATS:
            share = -self.accepted_slope / (2 * (rise - self.accepted_slope))
            share = share if share > 0.1 else 0.1
        else:
            self.face.is_careful = True
        for a in range(self.part.n_working):
            j = self.part.working[a]
            self.part.w[j] = self.accepted[j] + (share * (self.part.w[j] - self.accepted[j]) if share else 0)
        self.accepted_slope *= share
        self.face.forget()
        self.wasted += 2 * self.step_cost()
        self.need = EVALUATION if self.progress.retreats <= MOST_RETREATS else HAND_OVER
        return 0

    cdef bint wants_exact_step(self) noexcept nogil:
        """Where they are cheap, further steps leave the coefficients right to ten digits or more."""
        if self.net.alpha > self.target or TYPICAL_EXACT_STEPS * self.step_cost() > self.polish_cost:
            return False
        if self.progress.exact_steps >= MOST_EXACT_STEPS:
            return False
        cdef double scale, size = sqrt(max(2 * self.objective, 0.0)), largest = 0
        cdef Py_ssize_t j
        for a in range(self.part.n_working):
            largest = max(largest, fabs(self.part.w[self.part.working[a]]))
        for a in range(self.part.n_working):
            j = self.part.working[a]
            scale = size * self.part.spread[j]
            if self.net.l1[j] == 0 and self.net.l2[j] > 0:  # a weak ridge may be all that holds it
                scale = min(scale, self.net.alpha * self.net.l2[j] * largest)
            if fabs(violation(&self.net, j, self.part.w[j], self.part.gradient[j])) > self.exactness * scale:
                return True
        return False

    cdef inline double disturbance(self) noexcept nogil:
        return self.gap.disturbance if self.has_dual_point else 0

    cdef double allowed_gap(self) noexcept nogil:
        """Before the allowances for rounding."""
        cdef double tol = self.tol if self.net.alpha == self.target else STAGE_TOL
        return (tol - 16 * DBL_EPSILON) * self.objective - self.part.rounding

    cdef double penalty(self) noexcept nogil:
        cdef double total = 0
        for a in range(self.part.n_working):
            total += penalty_of(&self.net, self.part.working[a], self.part.w[self.part.working[a]])
        return total

    cdef double step_cost(self) noexcept nogil:
        cdef double size = self.face.factor.size
        return STEP_START + self.part.evaluation_cost() + TRIANGULAR_ENTRY * size * size
