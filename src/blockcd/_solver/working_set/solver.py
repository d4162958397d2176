"""The path solver: solve on a working set, then check against all of the data.

A round takes the support of the warm start, and the blocks of largest dual norm beside it. It solves a batch of
consecutive alphas on that working set, and one scan of X certifies them all. The first point that fails starts the
next round, on a set that takes in the violators it was missing. This is the plan of celer (Massias, Gramfort and
Salmon, 2018). A single fit is a path of one point, which comes down to its alpha by continuation.
"""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from ..._kernels.path.pivots import Pivots
from ..._util import costs
from ..._util.types import Floats, Indices
from ...result import Solution, Status
from .. import shortcuts
from ..certificate import Certificate, Point, WorkingSet
from ..monitor import Monitor
from ..newton.model_solver import Goal
from ..newton.subproblem import Knot, Subproblem
from ..shortcuts import Mode
from .attempt import Attempt
from .batch import Batch, look, watch
from .selection import OVERFLOW, Solved, choose_blocks, continuation
from .smooth import Round, Smooth

# Goals
SMALL_SET_FORCING = 0.02  # on a set that is too small: another round will follow, so precision now is wasted
UNSETTLED = 0.02  # a set that took in this share of new violators is likely to miss more, so it is checked early
UNSETTLED_SCANS = 15  # the work after which it is, in scans
UNSETTLED_FORCING = 1e-4  # and the forcing term from then on
QUANTISED_PASSES = 500  # in a round on quantised columns, whose problem may have no minimum
REVIEW_PASSES = 100  # in a first round that is to be reviewed: coefficients that run away would creep on for ever
STAGE_PASSES = 1000  # with fewer passes left, none goes to a stage of continuation

# Batches grow while they succeed, until the scan is a small part of their cost. Their budgets are in scans
FIRST_BUDGET = 2.0
RETRY_BUDGET = 3.0  # after a batch has failed
LARGEST_BUDGET = 20.0
BUDGET_GROWTH = 1.5  # after one has succeeded
BATCH_GROWTH = 2.0  # the most that its size then grows by
BATCH_CUT = 0.7  # the least that it shrinks by after a failure

# When shortcuts are given up
REFINE_BELOW = 1e-4  # the tolerance at which refinement of the dual point pays
REFINE_MISSES = 0.1  # the share of the points at which it may fail
SLOW_QUANTISED = 0.2  # the factor on the error, above which a round on quantised columns has met their precision

Answer = tuple[Solution, Monitor]


class Outcome(NamedTuple):
    """The points of one round, evaluated but not yet certified."""

    points: list[Point]
    monitors: list[Monitor]
    met_goal: bool  # whether the first point was solved to its tolerance, and not cut short
    shortcuts: tuple[str, ...]
    work: float


class PathSolver:
    """Iterates over the solutions at some falling alphas, each with its monitor."""

    def __init__(self, smooth: Smooth, alphas: Floats, start: Point | Floats | None, monitor: Monitor) -> None:
        self.smooth, self.monitor = smooth, monitor
        self.options = smooth.options
        self.alphas: list[float] = alphas.tolist()
        self.done = 0  # the number of points that have been accepted
        self.accepted: list[Solved] = []  # the last two of them
        self.beyond: Solved | None = None  # the last point of a batch that failed before it
        self.attempt = Attempt()
        self.mode = Mode.FAST
        self.refinement_misses = 0
        self.is_callers_start = isinstance(start, np.ndarray) and not monitor.fallback
        self.start = start if isinstance(start, Point) else self.first_point(start)
        R = smooth.regulariser
        self.pivots = None
        if shortcuts.pivots(smooth, len(alphas), self.options):
            self.pivots = Pivots(np.array([R.l1, R.l2, R.lower, R.upper]), shortcuts.most_members(self.options))

    def __iter__(self) -> Iterator[Answer]:
        smooth, start = self.smooth, self.start
        watch(self.monitor, smooth, start.ws, lambda: (start.coef, start.intercept), self.alphas[0])
        if self.start_may_be_optimal():
            certificate, answer = self.certify(start, self.alphas[0])
            if certificate.converged and not certificate.violators:
                yield self.accept_start(answer, certificate, "converged")

        size = smooth.first_batch
        budget = FIRST_BUDGET
        while self.done < len(self.alphas):
            if self.is_unbounded:
                watch(self.monitor, smooth, self.start.ws, self.present, self.alphas[self.done])
                certificate, answer = self.certify(self.start, self.alphas[self.done])
                yield self.accept_start(answer, certificate, "no_minimiser")
                continue
            size = 1 if self.attempt.stall.count else min(size, smooth.largest_batch)
            first = self.done
            batch = self.alphas[first : first + size]
            work = yield from self.round(batch)

            has_succeeded = self.done - first == len(batch)
            budget = min(BUDGET_GROWTH * budget, LARGEST_BUDGET) if has_succeeded else RETRY_BUDGET
            affordable = budget * (smooth.scan_cost + costs.ROUND) * len(batch) / (work + 1)
            wanted = BATCH_GROWTH * size if has_succeeded else BATCH_CUT * size + 0.5
            size = int(max(1, min(affordable, wanted)))

    # The start

    def first_point(self, x0: Floats | None) -> Point:
        """Return x0, unless it is worse than a cold start."""
        smooth = self.smooth
        ws, coef = smooth.place(x0)
        watch(self.monitor, smooth, ws, lambda: (coef, None), self.alphas[0])
        if x0 is not None and len(coef) and self.options.max_passes:
            cold_ws, cold_coef = smooth.place(None)
            cold_objective = self.objective_at(cold_ws, cold_coef) if len(cold_coef) else smooth.problem.null_loss
            if not self.objective_at(ws, coef) <= cold_objective:
                self.monitor.ignore_start(x0)
                ws, coef = cold_ws, cold_coef
        return smooth.start(ws, coef, self.alphas[0])

    def objective_at(self, ws: WorkingSet, coef: Floats) -> float:
        with np.errstate(all="ignore"):  # a start may be wild
            _, objective = look(self.smooth, ws, lambda: (coef, None), self.alphas[0])
        return objective

    def present(self) -> tuple[Floats, Floats]:
        return self.start.coef, self.start.intercept

    def start_may_be_optimal(self) -> bool:
        """A caller's start is not taken as it is where a cold fit would end more exactly."""
        alpha = self.alphas[0]
        if not np.count_nonzero(self.start.coef):
            return bool(self.start.dual_norms.max() <= alpha)
        if not self.is_callers_start:
            return True
        has_no_penalty = alpha == 0 or self.smooth.criterion.unpenalised
        return not (has_no_penalty or shortcuts.polishes_start(self.smooth, self.options))

    @property
    def is_unbounded(self) -> bool:
        """Whether the objective fell without limit at the last alpha, as it then does at any smaller one."""
        if not self.accepted or self.smooth.lower_bound > -np.inf:
            return False
        return self.accepted[-1].point.decrement == np.inf

    # A round

    def round(self, batch: list[float]) -> Generator[Answer, None, float]:
        """Yield the points of a batch up to the first that fails, and return the work that they took."""
        smooth = self.smooth
        outcome = self.solve(batch)
        for alpha, point, self.monitor in zip(batch, outcome.points, outcome.monitors, strict=False):
            size = len(point.coef)
            stopped_at = self.monitor.confirm() if self.monitor.watched else None
            if stopped_at is not None:
                point = smooth.start(*smooth.place(stopped_at), alpha)
            certificate, answer = self.certify(point, alpha)
            self.monitor.count_round(alpha, certificate, size, smooth.take_scans(), outcome.shortcuts)
            status = self.status(point, certificate, outcome)
            if status is None:
                last = Solved(batch[len(outcome.points) - 1], outcome.points[-1])
                self.prepare_retry(Solved(alpha, point), last, certificate, outcome)
                return outcome.work
            yield self.accept(point, answer, certificate, status)
        self.monitor = self.monitor.next_point()
        return outcome.work

    def solve(self, batch: list[float]) -> Outcome:
        """Choose a working set, solve a batch on it, and evaluate its points against all of the data."""
        smooth = self.smooth
        has_failed = self.attempt.violators > 0
        choice = choose_blocks(smooth, self.start, batch, len(self.alphas), self.mode, self.beyond, has_failed)
        is_too_small = len(batch) == 1 and choice.left_out > OVERFLOW * batch[0]
        ws = self.working_set(smooth.affordable(choice.blocks, self.start, batch[0]))

        points_left = len(self.alphas) - self.done
        subproblem = smooth.restrict(ws, self.start, points_left, self.mode)
        refine = self.may_refine(batch) and smooth.refines(ws, subproblem)
        goal = self.goal(subproblem, len(batch), is_too_small, refine)
        stages = self.stages(batch[0], choice.left_out if is_too_small else 0.0)
        may_pivot = len(ws.coords) and subproblem.is_exact and self.mode < Mode.SAFE
        pivots = self.pivots if may_pivot else None
        monitors = [self.monitor, *(self.monitor.next_point(tentative=True) for _ in batch[1:])]
        on_set = Batch(smooth, ws, subproblem, goal, self.history(ws), pivots, len(self.alphas), points_left)
        trials, work = on_set.solve(batch, stages, monitors)

        was_cut_short = goal.forcing > 0 or monitors[0].passes >= goal.passes
        met_goal = not was_cut_short or subproblem.error <= goal.tol
        taken = (*subproblem.shortcuts, "refinement") if refine else subproblem.shortcuts
        how = Round(self.mode, refine, subproblem.rough_scores() if len(trials) == 1 and len(batch) == 1 else None)
        del subproblem, on_set  # this makes room for the scan

        alphas = batch[: len(trials)]
        for i, alpha in enumerate(alphas):
            if alpha == 0 or smooth.criterion.unpenalised:
                trials[i] = smooth.least_norm(ws, trials[i])
        return Outcome(smooth.evaluate(ws, trials, alphas, how), monitors, met_goal, taken, work)

    def working_set(self, blocks: Indices) -> WorkingSet:
        present = self.start.ws
        is_unchanged = len(blocks) == len(present.blocks) and present.holds[blocks].all()
        return present if is_unchanged else self.smooth.working_set(blocks)

    def history(self, ws: WorkingSet) -> list[Knot]:
        """Return the points to predict from. After a failed round the start is better than any prediction."""
        is_retry = not self.accepted or self.accepted[-1].point is not self.start
        return [Knot(alpha, point.on(ws)) for alpha, point in self.accepted[-1 if is_retry else -2 :]]

    def may_refine(self, batch: list[float]) -> bool:
        has_paid = self.refinement_misses <= 1 + REFINE_MISSES * self.done
        return self.options.tol < REFINE_BELOW and batch[-1] > 0 and has_paid and self.mode < Mode.SAFE

    def goal(self, subproblem: Subproblem, n_alphas: int, is_too_small: bool, refine: bool) -> Goal:
        smooth = self.smooth
        tol = self.options.tol
        tol = self.attempt.tightness * (tol * tol if smooth.criterion.unpenalised else tol)
        goal = Goal(tol**0.5 if refine else tol, 0.0, smooth.scan_cost)
        if is_too_small:
            goal = goal._replace(forcing=SMALL_SET_FORCING)
        elif n_alphas == 1 and self.attempt.violators > UNSETTLED * np.count_nonzero(self.start.coef):
            allowance = UNSETTLED_SCANS * (smooth.scan_cost + costs.ROUND)
            goal = goal._replace(forcing=UNSETTLED_FORCING, allowance=allowance)
        if "quantised" in subproblem.shortcuts:
            return goal._replace(passes=self.monitor.passes + QUANTISED_PASSES)
        if self.options.review:
            return goal._replace(passes=2 * self.monitor.passes + REVIEW_PASSES)
        return goal

    def stages(self, alpha: float, left_out: float) -> list[float]:
        """A penalty that is not convex has a ladder of its own, and a path that is under way needs none."""
        is_far = len(self.accepted) < 2 and self.monitor.remaining >= STAGE_PASSES
        if is_far and self.smooth.regulariser.convex and self.mode < Mode.SAFE:
            return continuation(self.smooth, self.start, alpha, left_out, self.attempt)
        return [alpha]

    # The end of a round

    def certify(self, point: Point, alpha: float) -> tuple[Certificate, Point]:
        """Return a certificate, and the point that it is of. The solver goes on from its own, which is sparser."""
        answer = self.smooth.with_ties_broken(point)
        return self.smooth.criterion.certify(answer, alpha), answer

    def status(self, point: Point, certificate: Certificate, outcome: Outcome) -> Status | None:
        """Return how the fit of a point ends, or None if it needs another round."""
        stalled = not certificate.converged and self.fail(certificate, outcome)
        status = certificate.status(self.monitor, stalled)
        review = self.options.review
        if status is None and review and review(self.smooth.report(point.ws, point.coef, point.intercept)):
            return "no_minimiser"
        return status

    def fail(self, certificate: Certificate, outcome: Outcome) -> bool:
        """Take in a round that fell short, and give up the shortcut that is to blame. Return whether it stalled."""
        is_solved = outcome.met_goal and not certificate.violators
        is_slow = certificate.error > SLOW_QUANTISED * self.attempt.stall.least
        stalled = self.attempt.fail(certificate, is_solved)
        if self.attempt.stall.count:
            self.give_up_shortcuts(Mode.SAFE, outcome.shortcuts)
        elif is_solved and "refinement" in outcome.shortcuts:
            self.refinement_misses += 1
        elif is_solved and (is_slow or len(self.alphas) - self.done > 1):
            # A single fit refines what quantised columns gave it. A path would lose a batch at every point.
            self.give_up_shortcuts(Mode.EXACT, outcome.shortcuts)
        return stalled

    def give_up_shortcuts(self, mode: Mode, taken: tuple[str, ...]) -> None:
        if mode <= self.mode:
            return
        self.mode = mode
        if "quantised" in taken:
            self.monitor.fall_back("quantised")
        if "gram_cache" in taken and mode == Mode.SAFE:
            self.monitor.fall_back("gram_cache")

    def prepare_retry(self, failed: Solved, last: Solved, certificate: Certificate, outcome: Outcome) -> None:
        """The next round starts from the point that failed, unless quantised columns have led it astray."""
        self.beyond = None if failed.point is last.point or self.mode == Mode.SAFE else last
        if "quantised" in outcome.shortcuts:
            start = self.start
            if not certificate.objective <= start.loss + start.ws.regulariser.value(start.coef, failed.alpha):
                self.mode = max(self.mode, Mode.EXACT)
                self.attempt = Attempt()
                self.monitor.fall_back("quantised")
                return
        self.start = failed.point

    def accept(self, point: Point, answer: Point, certificate: Certificate, status: Status) -> Answer:
        self.accepted = [*self.accepted[-1:], Solved(self.alphas[self.done], point)]
        self.done += 1
        self.start = point
        self.beyond = None
        self.attempt.reset()
        report = self.smooth.report(answer.ws, answer.coef, answer.intercept)
        return self.monitor.solution(report, certificate, status), self.monitor

    def accept_start(self, answer: Point, certificate: Certificate, status: Status) -> Answer:
        """Accept the start as it is, in a round of no passes."""
        self.monitor.count_round(self.alphas[self.done], certificate, len(self.start.coef), self.smooth.take_scans())
        found = self.accept(self.start, answer, certificate, status)
        self.monitor = self.monitor.next_point()
        return found
