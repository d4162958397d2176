"""The path solver: solve on a working set, then check against all of the data.

A round takes the support of the warm start, and the blocks of largest dual norm beside it. It solves a batch of
consecutive alphas on that working set, and one scan of X certifies them all. The first point that fails starts the
next round, on a set that takes in the violators it was missing. This is the plan of celer (Massias, Gramfort and
Salmon, 2018). A single fit is a path of one point, which comes down to its alpha by continuation.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from .. import _costs
from .._kernels.active_set import ActiveSet
from .._types import Floats, Indices
from ..result import Solution, Status
from .certificate import Certificate, Point, WorkingSet
from .least_squares import LeastSquares
from .model_solver import Goal
from .monitor import Monitor, Report, merged
from .primal.smooth import SMALLEST_SET, Round, Smooth
from .primal.subproblem import Subproblem, Trial
from .shortcuts import POLISH_BELOW, Mode, pivots, polishes, polishes_start
from .stall import StallDetector

# Working sets
NEAR, NEAR_ON_PATH = 0.6, 0.8  # a block whose dual norm is this share of alpha is a candidate
GROWTH = 1.5  # blocks that a round may add, for each in the support
OVERFLOW = 1.2  # so many times that are all taken; and a block left out at so many times alpha makes the set too small
FORCING = 0.02  # on a set that is too small: another round will follow, so precision now is wasted
# A set that took in this share of new violators is likely to miss more. After so many scans' work, it is checked early
UNSETTLED, PATIENCE, UNSETTLED_FORCING = 0.02, 15, 1e-4

# Batches grow while they succeed, until the scan is a small part of their cost. Budgets are in scans
FIRST_BUDGET, RETRY_BUDGET, LARGEST_BUDGET, BUDGET_GROWTH = 2.0, 3.0, 20.0, 1.5
BATCH_GROWTH, BATCH_CUT = 2.0, 0.7

# Continuation
STAGE, STAGE_GOAL = 0.25, Goal(0.01, 0.6)  # from one alpha to the next; a stage only has to find the support
LEAST_STAGE = 0.7  # from one round to the next, so that columns of huge dual norm cannot hold alpha up
HIGHEST_STAGE = 1e12  # times alpha: a column of larger dual norm is as good as unpenalised
STAGE_PASSES = 1000  # with fewer passes left, none goes to a stage

PIVOTS = 20  # steps of the active-set method at one point, after which sweeps take over
PIVOT_STEP = 0.5  # of the last alpha: a longer step changes too much of the support for that method
REFINE_BELOW, REFINE_MISSES = 1e-4, 0.1  # the tolerance at which refinement pays; the share of points where it may fail
SLOW_ROUND = 0.2  # the factor on the error, above which a round on quantised columns has met their precision
QUANTISED_PASSES = 500  # in a round on quantised columns, whose problem may have no minimum
REVIEW_PASSES = 100  # in a first round that is to be reviewed: coefficients that run away would creep on for ever
PROGRESS, TIGHTEST = 1e-13, 1e-14  # a relative fall that counts; the tightness at which none does any more


@dataclass
class Attempt:
    """The rounds that one path point has failed so far."""

    tightness: float = 0.3  # the subproblem's tolerance, as a share of the fit's
    objective: float = np.inf
    violators: int = 0  # in the last
    reached: float = np.inf  # the alpha to which continuation has come down
    stall: StallDetector = field(default_factory=partial(StallDetector, 4))

    def fail(self, certificate: Certificate, solved: bool) -> bool:
        """Returns whether it has stalled. `solved` says that the working set had all it needed, and met its goal."""
        fell = certificate.objective < self.objective - PROGRESS * abs(certificate.objective)
        stalled = self.stall.update(certificate.error, fell and self.tightness >= TIGHTEST)
        self.objective, self.violators = min(self.objective, certificate.objective), certificate.violators
        if solved or self.stall.count:  # the sweeps may think far too well of a point, so press them before a stall
            self.tightness *= 0.01 if self.stall.count else min(max(0.5 / certificate.error, 0.01), 0.5)
        return stalled

    def reset(self) -> None:
        """For the next point, which starts a little looser."""
        self.tightness, self.objective = min(max(1.2 * self.tightness, 0.05), 0.5), np.inf
        self.stall.count, self.stall.least, self.reached, self.violators = 0, np.inf, np.inf, 0


class PathSolver:
    """Iterates over the solutions at some falling alphas, each with its monitor."""

    def __init__(self, smooth: Smooth, alphas: Floats, start: Point | Floats | None, monitor: Monitor) -> None:
        self.smooth, self.options, self.monitor = smooth, smooth.options, monitor
        self.alphas: list[float] = alphas.tolist()
        self.done, self.mode, self.attempt, self.refinement_misses = 0, Mode.FAST, Attempt(), 0
        self.is_callers = isinstance(start, np.ndarray) and not monitor.fallback
        self.start = start if isinstance(start, Point) else self.first_point(start)
        self.accepted: list[tuple[float, Point]] = []  # the last two
        self.beyond: tuple[float, Point] | None = None  # the last point of a batch that failed before it
        R = smooth.regulariser
        self.active_set = ActiveSet(R.size) if pivots(R, len(alphas), self.options) else None

    def watch(self, monitor: Monitor, ws: WorkingSet, point: Callable[[], Trial], alpha: float) -> None:
        if monitor.watched:
            monitor.watch(partial(look, self.smooth, ws, point, alpha))

    def first_point(self, x0: Floats | None) -> Point:
        """x0, unless it is worse than a cold start."""
        smooth, alpha = self.smooth, self.alphas[0]
        ws, coef = smooth.place(x0)
        self.watch(self.monitor, ws, lambda: (coef, None), alpha)
        if x0 is not None and len(coef) and self.options.max_passes:
            cold = smooth.place(None)
            with np.errstate(all="ignore"):
                limit = (
                    look(smooth, cold[0], lambda: (cold[1], None), alpha)[1]
                    if len(cold[1])
                    else smooth.problem.null_loss
                )
                if not look(smooth, ws, lambda: (coef, None), alpha)[1] <= limit:
                    self.monitor.ignore_start(x0)
                    ws, coef = cold
        return smooth.start(ws, coef, alpha)

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        smooth, start, alpha = self.smooth, self.start, self.alphas[0]
        self.watch(self.monitor, start.ws, lambda: (start.coef, start.intercept), alpha)
        warm = np.count_nonzero(start.coef) > 0
        # The start may be the answer. A caller's is not taken as it is where a cold fit would end more exactly.
        improvable = alpha == 0 or smooth.criterion.unpenalised or polishes_start(smooth, self.options)
        if not (self.is_callers and improvable) if warm else start.dual_norms.max() <= alpha:
            certificate, answer = self.certify(start, alpha)
            if certificate.converged and not certificate.violators:
                self.monitor.count_round(alpha, certificate, len(start.coef), smooth.take_scans())
                yield self.accept(start, answer, certificate, "converged")
                self.monitor = self.monitor.next_point()
        size, budget = smooth.first_batch, FIRST_BUDGET
        while self.done < len(self.alphas):
            if self.is_unbounded:
                yield self.stay()
                continue
            size, first = 1 if self.attempt.stall.count else min(size, smooth.largest_batch), self.done
            batch = self.alphas[first : first + size]
            work = yield from self.round(batch)
            whole = self.done - first == len(batch)
            budget = min(BUDGET_GROWTH * budget, LARGEST_BUDGET) if whole else RETRY_BUDGET
            affordable = budget * (smooth.scan_cost + _costs.ROUND) * len(batch) / (work + 1)
            size = int(max(1, min(affordable, BATCH_GROWTH * size if whole else BATCH_CUT * size + 0.5)))

    @property
    def is_unbounded(self) -> bool:
        """Whether the objective fell without limit at the last alpha, as it then does at any smaller one."""
        last = self.accepted[-1][1] if self.accepted else None
        return last is not None and last.decrement == np.inf and self.smooth.lower_bound == -np.inf

    def stay(self) -> tuple[Solution, Monitor]:
        monitor, start, alpha = self.monitor, self.start, self.alphas[self.done]
        self.watch(monitor, start.ws, lambda: (start.coef, start.intercept), alpha)
        certificate, answer = self.certify(start, alpha)
        monitor.count_round(alpha, certificate, len(start.coef), 0)
        found = self.accept(start, answer, certificate, "no_minimiser")
        self.monitor = monitor.next_point()
        return found

    def round(self, batch: list[float]) -> Generator[tuple[Solution, Monitor], None, float]:
        """Yields the points of a batch up to the first that fails, and returns the work that they took."""
        smooth, start, tol = self.smooth, self.start, self.options.tol
        blocks, left_out = self.select(batch)
        too_small = len(batch) == 1 and left_out > OVERFLOW * batch[0]
        blocks = smooth.affordable(blocks, start, batch[0])
        same = len(blocks) == len(start.ws.blocks) and start.ws.holds[blocks].all()
        ws = start.ws if same else smooth.working_set(blocks)
        subproblem = smooth.restrict(ws, start, len(self.alphas) - self.done, self.mode)
        refine = tol < REFINE_BELOW and batch[-1] > 0 and self.refinement_misses <= 1 + REFINE_MISSES * self.done
        refine = refine and self.mode < Mode.SAFE and smooth.refines(ws, subproblem)
        inner = self.attempt.tightness * (tol * tol if smooth.criterion.unpenalised else tol)
        goal = Goal(inner**0.5 if refine else inner, FORCING * too_small, smooth.scan_cost)
        if len(batch) == 1 and not too_small and self.attempt.violators > UNSETTLED * np.count_nonzero(start.coef):
            goal = goal._replace(forcing=UNSETTLED_FORCING, allowance=PATIENCE * (smooth.scan_cost + _costs.ROUND))
        if "quantised" in subproblem.shortcuts:
            goal = goal._replace(passes=self.monitor.passes + QUANTISED_PASSES)
        elif self.options.review:
            goal = goal._replace(passes=2 * self.monitor.passes + REVIEW_PASSES)

        monitors = [self.monitor, *(self.monitor.next_point(tentative=True) for _ in batch[1:])]
        stages = self.continuation(batch[0], left_out * too_small)
        trials, work = self.solve(subproblem, ws, stages, batch, goal, monitors)
        batch, monitors = batch[: len(trials)], monitors[: len(trials)]
        complete = (goal.forcing == 0 and monitors[0].passes < goal.passes) or subproblem.error <= goal.tol
        shortcuts = subproblem.shortcuts
        shortcuts += ("refinement",) * refine
        rough = subproblem.rough_scores() if len(batch) == 1 else None
        del subproblem  # makes room for the scan
        if batch[-1] == 0 or smooth.criterion.unpenalised:
            trials = [self.least_norm(ws, trial, alpha) for trial, alpha in zip(trials, batch, strict=True)]
        points = smooth.evaluate(ws, trials, batch, Round(self.mode, refine, rough))

        for alpha, point, self.monitor in zip(batch, points, monitors, strict=True):
            if self.monitor.watched and (stopped_at := self.monitor.confirm()) is not None:
                point = smooth.start(*smooth.place(stopped_at), alpha)
            certificate, answer = self.certify(point, alpha)
            self.monitor.count_round(alpha, certificate, len(ws.coords), smooth.take_scans(), shortcuts)
            solved = complete and not certificate.violators
            stalled = not certificate.converged and self.fail(certificate, solved, shortcuts)
            status = certificate.status(self.monitor, stalled)
            if status is None and self.options.review:
                report = smooth.report(point.ws, point.coef, point.intercept)
                status = "no_minimiser" if self.options.review(report) else None
            if status is None:
                self.beyond = None if point is points[-1] or self.mode == Mode.SAFE else (batch[-1], points[-1])
                if "quantised" in shortcuts and not certificate.objective <= self.objective(alpha):
                    self.mode, self.attempt = max(self.mode, Mode.EXACT), Attempt()  # they led it astray
                    self.monitor.fall_back("quantised")
                else:
                    self.start = point
                return work
            yield self.accept(point, answer, certificate, status)
        self.monitor = self.monitor.next_point()
        return work

    @cached_property
    def system(self) -> LeastSquares | None:
        """Of X, if a fit with no penalty may have many minimisers."""
        smooth = self.smooth
        if smooth.source is None or smooth.source.is_identified or smooth.regulariser is not smooth.source.regulariser:
            return None
        system = LeastSquares(smooth.source, self.options) if smooth.criterion.unconstrained else None
        return (
            system if system and smooth.regulariser.admits_zero() and (smooth.softmax or not system.is_unique) else None
        )

    def least_norm(self, ws: WorkingSet, trial: Trial, alpha: float) -> Trial:
        """Of the points with the same loss, the limit of ridge. The working set then holds every coordinate."""
        if alpha and not self.smooth.criterion.unpenalised:
            return trial
        if len(ws.coords) == ws.whole.size:
            trial = self.smooth.least_norm(ws, trial[0]), trial[1]
        if (system := self.system) is None:
            return trial
        (coef, intercept), problem = trial, system.problem
        w = np.bincount(ws.places, coef * ws.factors, ws.whole.size).reshape(problem.layout.n_outputs, -1)
        least = w - w.mean(axis=0) * self.smooth.softmax
        least = least if system.is_unique else system.least_norm(least)
        if intercept is not None and problem.fit_intercept:
            intercept = intercept + (w - least) @ (problem.mean - problem.matrix.centre)
        return problem.layout.coordinates(least)[ws.coords], intercept

    def objective(self, alpha: float) -> float:
        """Of the warm start."""
        return self.start.loss + self.start.ws.regulariser.value(self.start.coef, alpha)

    def fail(self, certificate: Certificate, solved: bool, shortcuts: tuple[str, ...]) -> bool:
        """Take in a round that fell short, and give up the shortcut that is to blame. Returns whether it stalled."""
        slow = certificate.error > SLOW_ROUND * self.attempt.stall.least
        stalled, mode = self.attempt.fail(certificate, solved), self.mode
        if self.attempt.stall.count:
            self.mode = Mode.SAFE
        elif solved and "refinement" in shortcuts:
            self.refinement_misses += 1
        elif solved and (slow or len(self.alphas) - self.done > 1):
            # A single fit refines what quantised columns gave it. A path would lose a batch at every point.
            self.mode = max(mode, Mode.EXACT)
        for shortcut in shortcuts if self.mode > mode else ():
            if shortcut == "quantised" or (shortcut == "gram_cache" and self.mode == Mode.SAFE):
                self.monitor.fall_back(shortcut)
        return stalled

    def certify(self, point: Point, alpha: float) -> tuple[Certificate, Point]:
        """Return a certificate, and the point that it is of. The solver goes on from its own, which is sparser."""
        answer = self.smooth.with_levels_centred(point)
        return self.smooth.criterion.certify(answer, alpha), answer

    def accept(self, point: Point, answer: Point, certificate: Certificate, status: Status) -> tuple[Solution, Monitor]:
        monitor, report = self.monitor, self.smooth.report(answer.ws, answer.coef, answer.intercept)
        self.accepted = [*self.accepted[-1:], (self.alphas[self.done], point)]
        self.start, self.beyond, self.done = point, None, self.done + 1
        self.attempt.reset()
        return monitor.solution(report, certificate, status), monitor

    def select(self, batch: list[float]) -> tuple[Indices, float]:
        """The blocks of the working set, and the largest dual norm of a candidate that was left out."""
        smooth, R, alpha = self.smooth, self.smooth.regulariser, batch[-1]
        if alpha == 0 or smooth.criterion.unpenalised or smooth.takes_all(0, len(self.alphas), self.mode):
            return np.arange(R.n_blocks), 0
        support, norms, width = smooth.support(self.start), self.start.dual_norms.copy(), R.size / R.n_blocks
        if self.beyond:  # it shows which blocks the rest of the batch will want
            violators = norms > batch[0]
            np.maximum(norms, self.beyond[1].dual_norms * (batch[0] / (self.beyond[0] or batch[0])), out=norms)
            norms[violators] += norms.max(initial=0, where=norms < np.inf)  # but the point in hand comes first
        if self.attempt.violators and not R.separable:  # a cluster may be able to enter only as a whole
            norms[self.start.dual_norms > batch[0]] = np.inf
        norms[support] = np.inf
        candidates = np.flatnonzero(norms > (NEAR_ON_PATH if len(self.alphas) > 1 else NEAR) * alpha)
        if smooth.takes_all(len(candidates) * width, len(self.alphas), self.mode):
            return np.arange(R.n_blocks), 0
        norms = norms[candidates]
        size = np.count_nonzero(norms == np.inf) + int(max(GROWTH * len(support), smooth.first_size / width, 1))
        if len(candidates) <= OVERFLOW * size:
            return candidates, 0
        order = np.argpartition(-norms, size)
        return np.sort(candidates[order[:size]]), float(norms[order[size]])

    def solve(
        self, subproblem: Subproblem, ws: WorkingSet, stages: list[float], batch: list[float], goal: Goal,
        monitors: list[Monitor],
    ) -> tuple[list[Trial], float]:  # fmt: skip
        """The points of a batch on one working set, and the work that they took."""
        retry = not self.accepted or self.accepted[-1][1] is not self.start
        history = [(alpha, point.on(ws)) for alpha, point in self.accepted[-1 if retry else -2 :]]
        active = self.active_set if len(ws.coords) and subproblem.is_exact and self.mode < Mode.SAFE else None
        if active:
            active.attach(subproblem.solver.model, subproblem.solver.face, ws.coords)
        trials: list[Trial] = []
        for alpha, monitor in zip(batch, monitors, strict=True):
            self.watch(monitor, ws, subproblem.point, alpha)
            if active and history and alpha > PIVOT_STEP * history[-1][0] and active.pays(len(self.alphas) - self.done):
                monitor.shortcuts = merged(monitor.shortcuts, ("active_set",))
                count_pass = partial(count_bounded_pass, monitor, subproblem)
                if not (monitor.may_go_on() and active.solve(alpha, goal.tol, PIVOTS, count_pass)):
                    subproblem.minimise(alpha, goal, monitor)
            else:
                before = subproblem.work
                if len(history) >= 2 and ws.whole.convex:
                    subproblem.predict(history[-2], history[-1], alpha)
                elif not trials and not (self.smooth.on_hessian and len(ws.coords) <= SMALLEST_SET):
                    *loose, alpha = stages
                    for stage in loose:
                        subproblem.minimise(stage, STAGE_GOAL, monitor)
                # From a good prediction, exact steps that are cheap anyway need no sweeps before them.
                exact = bool(trials) and subproblem.polishes_alone and self.polishes(subproblem, 0)
                if not exact:
                    subproblem.minimise(alpha, goal, monitor)
                    solved = not goal.forcing or subproblem.error <= goal.tol
                    solved = solved and not subproblem.may_be_unbounded
                    exact = solved and self.polishes(subproblem, subproblem.work - before)
                if exact:
                    subproblem.polish(alpha, monitor)
                    monitor.shortcuts = merged(monitor.shortcuts, ("polish",))
                if active:
                    active.swept(subproblem.work - before + _costs.CALL)
            trials.append(subproblem.point())
            history.append((alpha, trials[-1][0]))
            if subproblem.may_be_unbounded:
                break
        if active:
            active.detach()
        return trials, subproblem.work + (active.work if active else 0)

    def polishes(self, subproblem: Subproblem, work: float) -> bool:
        wanted = self.options.tol <= POLISH_BELOW  # the cost is not free to find
        return wanted and polishes(subproblem.polish_cost, work, len(self.alphas), self.options)

    def continuation(self, alpha: float, left_out: float) -> list[float]:
        """Stages that come down towards a distant alpha, which keeps the support small on the way.

        They end early on a working set that is too small, which would overfit. They never go back up.
        """
        staged = self.smooth.regulariser.convex and self.mode < Mode.SAFE  # see `_solver.descending` for the others
        if not staged or self.monitor.remaining < STAGE_PASSES or len(self.accepted) > 1:
            return [alpha]
        norms, attempt, stages = self.start.dual_norms.copy(), self.attempt, []
        norms[self.smooth.support(self.start)] = 0
        stage = STAGE * min(float(norms.max(initial=0, where=norms < np.inf)), attempt.reached, HIGHEST_STAGE * alpha)
        attempt.reached = max(alpha, min(STAGE * left_out, LEAST_STAGE * attempt.reached))
        while stage * STAGE**0.5 > attempt.reached:
            stages.append(stage)
            stage *= STAGE
        return [*stages, attempt.reached]


def count_bounded_pass(monitor: Monitor, subproblem: Subproblem) -> bool:
    return monitor.count_pass() and not subproblem.may_be_unbounded


def look(smooth: Smooth, ws: WorkingSet, point: Callable[[], Trial], alpha: float) -> tuple[Report, float]:
    """What a monitor shows. Not a method of the solver: a cycle would keep copies of X alive after the fit."""
    trial = point()
    loss, intercept = smooth.loss(ws, trial)
    return smooth.report(ws, trial[0], intercept), loss + ws.regulariser.value(trial[0], alpha)
