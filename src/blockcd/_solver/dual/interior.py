"""A piecewise quadratic loss with a pure L2 penalty, by Mehrotra's (1992) interior-point method.

Each row's loss is the largest of u (z - kink) - c u^2 / 2 over an interval. With multipliers m for the room r that u
has to each finite end, and the scores z = A v + b + offset, the central path is

    l2 v + A'(s u) = 0,    sum s u = 0,    z - kink - c u = m_high - m_low,    r m = tau

A Newton step on these is a weighted ridge fit. A few dozen reach the optimum, however the columns are scaled and
however weak the penalty is, where sweeps would take thousands.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._canonical import Canonical
from ..._types import TINY, Floats
from ...result import Solution
from ..linalg.cholesky import Cholesky
from ..monitor import Monitor, Report
from ..rows import Rows
from ..stall import StallDetector
from .gap import DualGap, Pair, Primal, balanced

REACH = 0.995  # the share of the way to the boundary that a step goes
ACCURATE = 1e-15  # the jitter of the factor: its curvatures come to span as many digits as the tolerance has
MOST_STEPS, SCANS_PER_STEP = 200, 6


class InteriorPointSolver:
    """Iterates over the solutions at some alphas, each from a cold start. A step counts as a pass."""

    def __init__(self, problem: Canonical, alphas: Floats, x0: Floats | None, monitor: Monitor) -> None:
        self.problem, self.alphas, self.monitor, self.rows = problem, alphas.tolist(), monitor, Rows(problem)
        self.gap, self.shares = DualGap(problem, self.rows, monitor.options.tol), problem.datafit.shares
        self.conjugate = problem.datafit.conjugate_model(np.zeros((1, len(self.shares))))
        self.counted, self.penalised = np.flatnonzero(self.shares), np.append(np.ones(len(self.rows.every)), 0)
        monitor.ignore_start(x0)

    def products(self, x: Floats) -> Floats:
        """A v, where x is v and then b."""
        return self.rows.matvec(x[None, :-1])[0]

    def gradient(self, u: Floats) -> Floats:
        return np.append(self.rows.rmatvec((self.shares * u)[None]), self.shares @ u * self.problem.fit_intercept)

    def factor(self, h: Floats, l2: float) -> Cholesky:
        gram = self.rows.matrix.sampled_gram(self.counted, (self.shares * h)[self.counted], self.rows.factors)
        if not self.problem.fit_intercept:
            gram[-1], gram[:, -1] = 0, 0
        return Cholesky.of_sum(gram, l2 * self.penalised, ACCURATE)

    def iterates(self, l2: float) -> Iterator[tuple[Floats, Floats, float]]:
        """Each x and u, and the gap that they would have if they were feasible."""
        curvature, kinks, lowest, highest, threshold = self.conjugate
        kinks, lowest, highest = (np.array([one]) for one in np.broadcast_arrays(kinks, lowest, highest))
        if threshold or np.isinf([lowest, highest]).all():  # u is the sum of a part of each sign
            kinks = np.vstack([kinks - threshold, kinks + threshold])
            lowest, highest = np.vstack([lowest, 0 * kinks[0]]), np.vstack([0 * kinks[0], highest])
        x, width = (1 - self.penalised) * self.problem.null_intercept, highest - lowest
        # How the room to each end changes with u. Either every row has two ends, or every row has one.
        sides = (
            np.array([[[1.0]], [[-1.0]]]) if np.isfinite(width).all() else np.where(np.isinf(highest), 1.0, -1)[None]
        )
        room = np.abs(sides) * np.where(width < np.inf, width / 2, np.abs(kinks).mean() or 1)
        end, beyond = np.where(sides[0] > 0, lowest, highest), x[-1] + self.gap.offset - kinks
        multipliers = np.maximum(-sides * beyond, 0) + (np.abs(beyond).mean(axis=0) @ self.shares or 1)
        while True:
            u, gap = end + sides[0] * room[0], float((room * multipliers @ self.shares).sum())
            yield x, u.sum(axis=0), gap
            ratios = multipliers / room
            h = 1 / (curvature + ratios.sum(axis=0))
            factor, targets = self.factor(h.sum(axis=0), l2), np.zeros(room.shape)
            for corrects in (False, True):
                push = h * (beyond - curvature * u + (sides * targets).sum(axis=0))
                dx = -factor.solve(self.gradient((u + push).sum(axis=0)) + l2 * self.penalised * x)
                dz = self.products(dx) + dx[-1]
                d_room = sides * (h * dz + push)
                d_multipliers = targets - multipliers - ratios * d_room
                fall = -min((d_room / room).min(), (d_multipliers / multipliers).min())
                length = min(REACH / max(fall, TINY), 1)
                if not corrects:
                    second = d_room * d_multipliers
                    left = 1 - length + length**2 * (second @ self.shares).sum() / gap
                    targets = (left**3 * gap / (room.size // len(dz)) - length * second) / room
            x, beyond = x + length * dx, beyond + length * dz
            room, multipliers = room + length * d_room, multipliers + length * d_multipliers

    def look(self, l2: float) -> tuple[Report, float]:
        return self.gap.report(Pair(l2, self.shares, self.best)), self.objective

    def solve(self, l2: float, monitor: Monitor) -> Solution:
        """The point that is shown and certified is the best so far."""
        self.objective, stall, steps = np.inf, StallDetector(4, 0.9), self.iterates(l2)
        earlier_passes, earlier_scans = monitor.passes, monitor.scans  # those of a solver that handed over
        while True:
            with np.errstate(all="ignore"):
                x, u, gap = next(steps)
                primal = Primal(u, x[:-1], self.products(x), x[-1])
                if (objective := self.gap.objective(primal, l2)) < self.objective:
                    self.best, self.objective = primal, objective
            monitor.watch(partial(self.look, l2))
            taken = monitor.passes - earlier_passes
            spent = taken >= MOST_STEPS or not gap > 0
            if spent or self.gap.certificate(self.objective, gap).status(monitor, False):
                a = np.nan_to_num(np.clip(u, *self.conjugate[2:4])) * self.shares / -l2
                pair = Pair(l2, balanced(a, a != 0) if self.problem.fit_intercept else a, self.best)
                certificate = self.gap.measure(pair, self.best.v - self.rows.rmatvec(pair.a[None])[0])
                scans = earlier_scans + SCANS_PER_STEP * taken + 2 - monitor.scans
                monitor.count_round(l2 / self.rows.l2, certificate, len(x) - 1, scans)
                if status := certificate.status(monitor, stall.update(certificate.gap, False) or spent):
                    return monitor.solution(self.gap.report(pair), certificate, status)
            monitor.passes += 1

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        monitor = self.monitor
        for alpha in self.alphas:
            yield self.solve(alpha * self.rows.l2, monitor), monitor
            monitor = monitor.next_point()
