"""The fast method: solve on a working set, then check against all of the data.

One round solves a batch of consecutive path points on one working set, and one scan of X certifies them all.
The first that fails starts the next round, on a set that takes in the blocks it was missing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._kernels.active_set import ActiveSet
from .._types import Floats, Indices
from ..certificate import Point, Verdict, WorkingSet
from ..result import Solution, Status, densify
from .inner import Goal
from .local import Local
from .monitor import Monitor
from .smooth import Smooth, Trial

ROUND_COST = 2e5  # nanoseconds of Python in a round
POINT_COST = 1e4  # and in sweeping a point
PIVOTS = 20  # steps of the active-set method at one point, after which sweeps take over
SMALLEST_SET = 50  # coordinates: fewer are not worth choosing from
GROWTH = 1.5  # blocks that a round may add, for each in the support
STAGE = 0.25  # from one alpha to the next, on the way to a distant one
LOOSE, STAGE_GOAL = 0.02, 0.6  # `Goal.loose` for a working set that is known to be too small, and for a stage


@dataclass
class Struggle:
    """The rounds that one path point has failed so far."""

    tightness: float = 0.3  # the inner goal, as a share of the tolerance
    error: float = np.inf
    objective: float = np.inf
    strikes: int = 0

    def note(self, verdict: Verdict, solved: bool) -> None:
        """`solved` says that the working set had all it needed, and was swept to its goal."""
        stuck = verdict.error >= self.error / 2 and (
            verdict.objective >= self.objective - 1e-13 * abs(verdict.objective) or self.tightness < 1e-14
        )
        self.strikes = self.strikes + 1 if stuck else 0
        self.error, self.objective = min(self.error, verdict.error), min(self.objective, verdict.objective)
        if stuck:  # the sweeps may think far too well of the point, so press them before calling it stalled
            self.tightness *= 1e-2
        elif solved:
            self.tightness *= min(max(0.5 / verdict.error, 1e-2), 0.5)


class Course:
    """The solutions at some alphas, each started from the one before."""

    def __init__(
        self,
        smooth: Smooth,
        alphas: Floats,
        start: Point | Floats | None,
        shape: tuple[int, ...],
        monitor: Monitor | None = None,
    ) -> None:
        """`monitor` continues the count of a fit that another course began."""
        self.smooth, self.options, self.look = smooth, smooth.options, partial(look, smooth, shape)
        self.alphas: list[float] = alphas.tolist()
        self.done = 0
        self.sharpened = False  # whether the last round's gaps were: see `Smooth.sharpens`
        self.blunt = 0  # the points whose sharpened gaps fell short
        self.monitor, self.struggle = monitor or Monitor(self.options), Struggle()
        self.anchor = start if isinstance(start, Point) else self.first_anchor(start)
        self.accepted: list[tuple[float, Point]] = []  # the last two
        self.wanted: list[tuple[float, Point]] = []  # points of the last batch that lay beyond a failure
        self.span, self.daring = smooth.first_batch, 2.0  # the points of a batch, and its work in scans
        may_pivot = len(alphas) > 1 and self.options.may_pivot and not smooth.terms.grouped
        self.active = ActiveSet(smooth.terms.size) if may_pivot else None

    def first_anchor(self, x0: Floats | None) -> Point:
        smooth, alpha = self.smooth, self.alphas[0]
        if smooth.standard.nonnegative and not (smooth.standard.null_loss or smooth.zero_is_feasible):
            ws, coef = smooth.place(None)  # a constant y gives no yardstick for "nearly 0", but the bounds do
            smooth.standard.null_loss = smooth.loss(ws, (coef, None))[0]
        ws, coef = smooth.place(x0)
        self.monitor.look = partial(self.look, ws, lambda: (coef, None), alpha)
        self.monitor.may_go_on()
        if x0 is not None and len(coef) and self.options.max_passes:

            def objective(ws: WorkingSet, coef: Floats) -> float:
                with np.errstate(all="ignore"):
                    return smooth.loss(ws, (coef, None))[0] + alpha * ws.terms.value(coef)

            cold = smooth.place(None)
            if not objective(ws, coef) <= (objective(*cold) if len(cold[1]) else smooth.standard.null_loss):
                return smooth.start(*cold, alpha)
        return smooth.start(ws, coef, alpha)

    def __iter__(self) -> Iterator[Solution]:
        judge, tol = self.smooth.standard.judge, self.options.tol
        alpha = self.alphas[0]
        self.monitor.look = partial(self.look, self.anchor.ws, lambda p=self.anchor: (p.coef, p.intercept), alpha)
        if self.anchor.pressure.max() <= alpha or np.count_nonzero(self.anchor.coef):  # the start may be the answer
            verdict = judge(self.anchor, alpha, tol)
            if verdict.error <= 1 and not verdict.violators:
                yield self.accept(self.anchor, verdict, self.monitor, "converged")
        while self.done < len(self.alphas):
            span = 1 if self.options.watched else min(self.span, self.smooth.largest_batch)
            batch = self.alphas[self.done : self.done + span]
            points, monitors, complete, work = self.solve(batch)
            first = self.done
            for i, (alpha, point, monitor) in enumerate(zip(batch, points, monitors, strict=True)):
                verdict = judge(point, alpha, tol)
                status = self.status(verdict, monitor, complete)
                if status is None:
                    self.anchor, self.monitor = point, monitor
                    self.wanted = list(zip(batch[i + 1 :], points[i + 1 :], strict=True))
                    break
                yield self.accept(point, verdict, monitor, status)
            # Batches grow while they succeed, until the scan is a small part of their cost.
            whole = self.done - first == len(batch)
            self.daring = min(1.5 * self.daring, 20) if whole else 3
            worth = self.daring * (self.smooth.scan_cost + ROUND_COST) * len(batch) / (work + 1)
            self.span = int(max(1, min(worth, 2 * span if whole else 0.7 * span + 0.5)))

    def status(self, verdict: Verdict, monitor: Monitor, complete: bool) -> Status | None:
        """How the point ends, or None if it needs another round."""
        if verdict.error <= 1:
            return "converged"
        if verdict.no_minimiser:
            return "no_minimiser"
        if not monitor.may_go_on():
            return "stopped" if monitor.stopped else "max_passes"
        struggle, solved = self.struggle, complete and not verdict.violators
        if solved and self.sharpened:
            self.blunt += 1
        elif solved and (len(self.alphas) - self.done > 1 or verdict.error > 0.2 * struggle.error):
            # A single fit refines what rounded columns gave it. A path would lose a batch at every point.
            self.smooth.exact = True
        struggle.note(verdict, solved)
        self.smooth.careful |= struggle.strikes > 0
        return "stalled" if struggle.strikes >= 4 else None

    def accept(self, point: Point, verdict: Verdict, monitor: Monitor, status: Status) -> Solution:
        self.accepted = [*self.accepted[-1:], (self.alphas[self.done], point)]
        self.anchor, self.wanted, self.done = point, [], self.done + 1
        self.monitor, self.finished = Monitor(self.options), monitor
        self.struggle = Struggle(min(max(1.2 * self.struggle.tightness, 0.05), 0.5))
        places, values, intercept = self.smooth.report(point.ws, point.coef, point.intercept)
        trace = monitor.trace(verdict.objective)
        return Solution(places, values, intercept, verdict.objective, verdict.gap, status, monitor.passes, trace)

    def solve(self, batch: list[float]) -> tuple[list[Point], list[Monitor], bool, float]:
        """One round. Also says whether it aimed at the tolerance, and how much work it did."""
        smooth, anchor = self.smooth, self.anchor
        blocks, crowded = self.select(batch)
        blocks = smooth.affordable(blocks, anchor, batch[0])
        same = len(blocks) == len(anchor.ws.blocks) and anchor.ws.holds[blocks].all()
        ws = anchor.ws if same else smooth.working_set(blocks)
        local = smooth.restrict(ws, anchor, len(self.alphas) - self.done)
        tol = self.options.tol
        tight = self.struggle.tightness * (tol * tol if smooth.standard.unpenalised else tol)
        hopeful = tol < 1e-4 and min(batch) > 0 and self.blunt <= 1 + self.done / 10
        self.sharpened = hopeful and smooth.sharpens(ws, local)
        tight = tight**0.5 if self.sharpened else tight
        # If blocks were left out that want in, another round will follow, and precision now is wasted.
        goal = Goal(tight, LOOSE if crowded and len(batch) == 1 else 0, smooth.scan_cost)

        monitors = [self.monitor, *(Monitor(self.options) for _ in batch[1:])]
        trials, work = self.descend(local, ws, batch, goal, monitors)
        complete = goal.loose == 0 or local.error <= tight
        del local  # makes room for the scan
        points = smooth.examine(ws, trials, min(batch), screen=True, sharpen=batch if self.sharpened else ())
        return points, monitors, complete, work

    def descend(
        self, local: Local, ws: WorkingSet, batch: list[float], goal: Goal, monitors: list[Monitor]
    ) -> tuple[list[Trial], float]:
        """The points of a batch on one working set, and the work that they took."""
        retry = not self.accepted or self.accepted[-1][1] is not self.anchor
        history = [(alpha, point.on(ws)) for alpha, point in self.accepted[-1 if retry else -2 :]]
        active = self.active if len(ws.coords) and local.is_exact and not self.smooth.careful else None
        if active:
            active.attach(local.model, ws.terms, ws.coords)
        trials: list[Trial] = []
        for alpha, monitor in zip(batch, monitors, strict=True):
            if self.options.watched:
                monitor.look = partial(self.look, ws, local.point, alpha)
                monitor.may_go_on()
            if active and history and alpha > 0.5 * history[-1][0] and active.pays(len(self.alphas) - self.done):
                pivot(active, local, alpha, goal, monitor)
            else:
                before = local.work
                if len(history) >= 2:
                    local.predict(ws.terms, history[-2], history[-1], alpha)
                elif not trials and not (self.smooth.roomy and len(ws.coords) <= SMALLEST_SET):
                    self.approach(local, alpha, monitor)
                local.minimise(alpha, goal, monitor)
                if active:
                    active.swept(local.work - before + POINT_COST)
            trials.append(local.point())
            history.append((alpha, trials[-1][0]))
        if active:
            active.detach()
        return trials, local.work + (active.work if active else 0)

    def approach(self, local: Local, alpha: float, monitor: Monitor) -> None:
        """Come down to a distant alpha in loose stages, which keeps the support small on the way."""
        anchor = self.anchor
        pressure = anchor.pressure.copy()
        pressure[self.smooth.support(anchor)] = 0
        stage = STAGE * float(pressure.max(initial=0, where=pressure < np.inf))
        stage = min(stage, 1e12 * alpha)  # a column under more pressure than that is as good as unpenalised
        for _ in range(20 if alpha > 0 else 0):
            if stage * STAGE**0.5 <= alpha or monitor.remaining < 1000:
                return
            local.minimise(stage, Goal(0.01, STAGE_GOAL), monitor)
            stage *= STAGE

    def select(self, batch: list[float]) -> tuple[Indices, bool]:
        """The support and the blocks under most pressure; and whether any that want in were left out."""
        smooth, anchor, terms = self.smooth, self.anchor, self.smooth.terms
        alpha, width = min(batch), terms.size / terms.n_blocks
        if smooth.roomy or alpha == 0 or terms.size * smooth.n_rows < 2e4 or terms.size <= SMALLEST_SET:
            return np.arange(terms.n_blocks), False
        support = smooth.support(anchor)
        pressure = anchor.pressure.copy()
        for later, point in self.wanted[-1:]:
            np.maximum(pressure, point.pressure * (batch[0] / (later or batch[0])), out=pressure)
        pressure[support] = np.inf
        candidates = np.flatnonzero(pressure > (0.8 if len(self.alphas) > 1 else 0.6) * alpha)
        if smooth.prefers_all(len(candidates) * width, len(self.alphas)):
            return np.arange(terms.n_blocks), False
        pressure = pressure[candidates]
        forced = np.count_nonzero(pressure == np.inf)
        size = forced + int(max(GROWTH * len(support), smooth.first_size / width, 1))
        if len(candidates) <= 1.2 * size:
            return candidates, False
        order = np.argpartition(-pressure, size)
        return np.sort(candidates[order[:size]]), bool(pressure[order[size]] > 1.2 * alpha)


def look(
    smooth: Smooth, shape: tuple[int, ...], ws: WorkingSet, point: Callable[[], Trial], alpha: float
) -> tuple[Floats, Any, float]:
    """What a monitor shows. Not a method of the course: a cycle would keep copies of X alive after the fit."""
    trial = point()
    loss, intercept = smooth.loss(ws, trial)
    coef, intercept = densify(*smooth.report(ws, trial[0], intercept), shape)
    return coef, intercept, loss + alpha * ws.terms.value(trial[0])


def pivot(active: ActiveSet, local: Local, alpha: float, goal: Goal, monitor: Monitor) -> None:
    """The active-set method, and sweeps for whatever it leaves."""
    before = active.steps
    solved = monitor.may_go_on() and active.solve(alpha, goal.tight, min(monitor.remaining, PIVOTS))
    monitor.passes += active.steps - before
    if not solved:
        local.minimise(alpha, goal, monitor)
