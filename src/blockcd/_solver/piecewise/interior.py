"""A piecewise quadratic loss with a pure L2 penalty, by Mehrotra's (1992) interior-point method.

Each row's loss is the largest of u (z - kink) - c u^2 / 2 over an interval. With multipliers m for the room r that u
has to each finite end, and the scores z = A v + b + offset, the central path is

    l2 v + A'(s u) = 0,    sum s u = 0,    z - kink - c u = m_high - m_low,    r m = tau

A Newton step on these is a weighted ridge fit. A few dozen reach the optimum, however the columns are scaled and
however weak the penalty is, where sweeps would take thousands.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._datafit.base import Parabola
from ..._model.canonical import Canonical
from ..._util.types import TINY, Floats
from ...result import Solution
from ..certificate import Certificate
from ..linalg.cholesky import Cholesky
from ..monitor import Monitor, Report
from ..ridge.dual.gap import DualGap, Pair, Primal, balanced
from ..ridge.rows import Rows
from ..route import SCANS_PER_INTERIOR_STEP
from ..stall import StallDetector

REACH = 0.995  # the share of the way to the boundary that a step goes
LEAST_DAMPING = 1e-15  # of the factor, whose curvatures come to span as many digits as the tolerance has
MOST_INTERIOR_STEPS = 200  # ten times as many as a fit is expected to take


class Direction(NamedTuple):
    """The change in each variable, and the length of the step along it that keeps r and m positive."""

    x: Floats
    scores: Floats
    room: Floats
    multipliers: Floats
    length: float


def intervals(conjugate: Parabola) -> tuple[Floats, Floats, Floats]:
    """Return the kinks and the two ends of the intervals, each of shape (parts, rows).

    If the conjugate has a threshold or no finite end, u is the sum of a negative part and a positive one.
    """
    kinks, lowest, highest = np.broadcast_arrays(conjugate.slope, conjugate.lowest, conjugate.highest)
    if not (conjugate.threshold or np.isinf([lowest, highest]).all()):
        return np.array([kinks]), np.array([lowest]), np.array([highest])
    zeros = np.zeros(len(kinks))
    kinks = np.array([kinks - conjugate.threshold, kinks + conjugate.threshold])
    return kinks, np.array([lowest, zeros]), np.array([zeros, highest])


class CentralPath:
    """The iterates at one strength. x holds v and then b, and r and m have the shape (ends, parts, rows)."""

    def __init__(self, problem: Canonical, gap: DualGap, conjugate: Parabola, l2: float) -> None:
        self.rows = gap.rows
        self.shares = problem.datafit.shares
        self.counted = np.flatnonzero(self.shares)
        self.fit_intercept = problem.fit_intercept
        self.curvature = conjugate.curvature
        n_features = len(self.rows.every)
        self.ridge = np.append(np.full(n_features, l2), 0)
        self.x = np.append(np.zeros(n_features), problem.null_intercept)

        kinks, lowest, highest = intervals(conjugate)
        width = highest - lowest
        # `sides` says how the room to each end changes with u. Either every row has two ends, or every row has one.
        if np.isfinite(width).all():
            self.sides = np.array([[[1.0]], [[-1.0]]])
        else:
            self.sides = np.where(np.isinf(highest), 1.0, -1.0)[None]
        self.first_end = np.where(self.sides[0] > 0, lowest, highest)
        self.room = np.abs(self.sides) * np.where(width < np.inf, width / 2, np.abs(kinks).mean() or 1)
        self.beyond = self.x[-1] + gap.offset - kinks  # z - kink
        typical = np.abs(self.beyond).mean(axis=0) @ self.shares or 1
        self.multipliers = np.maximum(-self.sides * self.beyond, 0) + typical
        self.update()

    def update(self) -> None:
        """Find the parts of u, and the duality gap that the point would have if it were feasible."""
        self.u = self.first_end + self.sides[0] * self.room[0]
        self.gap = float((self.room * self.multipliers @ self.shares).sum())

    def products(self, x: Floats) -> Floats:
        """Return A v."""
        return self.rows.matvec(x[None, :-1])[0]

    def primal(self) -> Primal:
        return Primal(self.u.sum(axis=0), self.x[:-1], self.products(self.x), self.x[-1])

    def gradient(self, u: Floats) -> Floats:
        """Return the gradient of the objective in x, if the derivatives of the loss are u."""
        of_intercept = self.shares @ u if self.fit_intercept else 0.0
        return np.append(self.rows.rmatvec((self.shares * u)[None]), of_intercept) + self.ridge * self.x

    def factor(self, h: Floats) -> Cholesky:
        """Factorise the ridge fit whose rows have the curvatures h."""
        gram = self.rows.matrix.sampled_gram(self.counted, (self.shares * h)[self.counted], self.rows.factors)
        if not self.fit_intercept:
            gram[-1] = 0
            gram[:, -1] = 0
        return Cholesky.of_sum(gram, self.ridge, LEAST_DAMPING)

    def direction(self, factor: Cholesky, ratios: Floats, h: Floats, targets: Floats) -> Direction:
        """Return the Newton step towards r m = r `targets`. The `ratios` are m / r."""
        push = h * (self.beyond - self.curvature * self.u + (self.sides * targets).sum(axis=0))
        dx = -factor.solve(self.gradient((self.u + push).sum(axis=0)))
        dz = self.products(dx) + dx[-1]
        d_room = self.sides * (h * dz + push)
        d_multipliers = targets - self.multipliers - ratios * d_room
        fastest_fall = -min((d_room / self.room).min(), (d_multipliers / self.multipliers).min())
        return Direction(dx, dz, d_room, d_multipliers, min(REACH / max(fastest_fall, TINY), 1))

    def corrected_targets(self, predictor: Direction) -> Floats:
        """Aim at the cube of the share of the gap that the predictor leaves, and undo its term of second order."""
        second_order = predictor.room * predictor.multipliers
        length = predictor.length
        left = 1 - length + length**2 * (second_order @ self.shares).sum() / self.gap
        ends_per_row = self.room.size // len(self.shares)
        return (left**3 * self.gap / ends_per_row - length * second_order) / self.room

    def advance(self) -> None:
        """Take one step. Its predictor and its corrector share a factor."""
        ratios = self.multipliers / self.room
        h = 1 / (self.curvature + ratios.sum(axis=0))
        factor = self.factor(h.sum(axis=0))
        predictor = self.direction(factor, ratios, h, np.zeros(self.room.shape))
        step = self.direction(factor, ratios, h, self.corrected_targets(predictor))
        self.x = self.x + step.length * step.x
        self.beyond = self.beyond + step.length * step.scores
        self.room = self.room + step.length * step.room
        self.multipliers = self.multipliers + step.length * step.multipliers
        self.update()


class InteriorPointSolver:
    """Iterates over the solutions at some alphas, each from a cold start. A step counts as a pass.

    The point that is shown and certified is the `best` so far.
    """

    best: Primal
    objective: float

    def __init__(self, problem: Canonical, alphas: Floats, x0: Floats | None, monitor: Monitor) -> None:
        self.problem = problem
        self.alphas = alphas.tolist()
        self.monitor = monitor
        self.rows = Rows(problem)
        self.gap = DualGap(problem, self.rows, monitor.options.tol)
        self.conjugate = problem.datafit.conjugate_model(np.zeros((1, problem.datafit.n_rows)))
        monitor.ignore_start(x0)

    def look(self) -> tuple[Report, float]:
        return self.gap.report(self.best), self.objective

    def keep_if_best(self, point: Primal, l2: float) -> None:
        objective = self.gap.objective(point, l2)
        if objective < self.objective:
            self.best = point
            self.objective = objective

    def certify(self, u: Floats, l2: float) -> Certificate:
        """Certify the best point, by a feasible dual point near u."""
        u = np.nan_to_num(np.clip(u, self.conjugate.lowest, self.conjugate.highest))
        a = u * self.problem.datafit.shares / -l2
        if self.problem.fit_intercept:
            a = balanced(a, a != 0)
        return self.gap.measure(Pair(l2, a, self.best), self.best.v - self.rows.rmatvec(a[None])[0])

    def solve(self, alpha: float, monitor: Monitor) -> Solution:
        l2 = alpha * self.rows.l2
        self.objective = np.inf
        stall = StallDetector(patience=4, factor=0.9)
        earlier_scans = monitor.scans  # those of a solver that handed over
        steps = 0
        with np.errstate(all="ignore"):
            path = CentralPath(self.problem, self.gap, self.conjugate, l2)
            self.keep_if_best(path.primal(), l2)
        while True:
            monitor.watch(self.look)
            is_spent = steps >= MOST_INTERIOR_STEPS or not path.gap > 0
            if is_spent or self.gap.estimate(self.best, l2, self.objective, path.gap).status(monitor, False):
                certificate = self.certify(path.u.sum(axis=0), l2)
                scans = earlier_scans + SCANS_PER_INTERIOR_STEP * steps + 2  # the start and the certificate take one
                monitor.count_round(alpha, certificate, len(self.rows.every), scans - monitor.scans)
                status = certificate.status(monitor, stall.update(certificate.gap, False) or is_spent)
                if status:
                    return monitor.solution(self.gap.report(self.best), certificate, status)
            steps += 1
            monitor.passes += 1
            with np.errstate(all="ignore"):
                path.advance()
                self.keep_if_best(path.primal(), l2)

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        monitor = self.monitor
        for alpha in self.alphas:
            yield self.solve(alpha, monitor), monitor
            monitor = monitor.next_point()
