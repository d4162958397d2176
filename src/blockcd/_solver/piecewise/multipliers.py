"""A piecewise linear loss with any penalty, by the method of multipliers (Rockafellar, 1976).

A round gives the primal solver the loss's Moreau envelope, at scores moved by its width times the last dual point. The
derivatives at that solution are the next dual point. They lie in the domain of the loss's own conjugate, so the gap is
that of the true loss. Once the rows at a kink are known, one round finds the dual optimum and the next the primal one.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ..._datafit.piecewise import Envelope, Piecewise
from ..._model.canonical import Canonical
from ..._regulariser import Regulariser
from ..._util.types import EPS, Floats
from ...result import Solution
from .. import shortcuts
from ..certificate import Certificate, Point, WorkingSet
from ..monitor import Monitor, Report
from ..options import Options
from ..stall import StallDetector
from ..working_set.dual_point import by_conjugate
from ..working_set.on_rows import OnRows
from ..working_set.out_of_core import OutOfCore
from ..working_set.solver import PathSolver

# The width of the envelope, as a share of the typical residual
FIRST_WIDTH = 1.0  # from a cold start, where most rows should be on its curved part
WARM_WIDTH = 0.03  # from the last point of a path, which is already close
LEAST_WIDTH = 1e-6  # the derivatives carry the rounding of the scores divided by this
NARROWING = 0.2  # the factor on it from one round to the next

# The tolerance of a round
SHARE_OF_GAP = 0.01  # of the last relative gap, since the envelope will change
SHARE_OF_TOL = 0.3  # of the fit's own tolerance, below which a round need not go
ROUGHEST_TOL = 1e-2  # a rougher round would say too little about the dual point
FINEST_TOL = 1e-13  # rounding allows no finer

ROUND_PASSES = 2000  # after which a round gives way to the next
FINAL_ROUNDS = 2  # past the tolerance: one finds the dual optimum, and the next the primal one
SETTLED_GAP = 1e-11  # a relative gap that needs none of those


class Coefficients(NamedTuple):
    ws: WorkingSet
    coef: Floats
    intercept: Floats


class MultiplierSolver:
    """Iterates over the solutions at falling alphas. Each is the best of its points, with the best of their bounds."""

    point: Point  # where the last round ended
    objective: float  # of the `best` coefficients
    bound: float  # the highest lower bound on the optimum so far

    def __init__(
        self, problem: Canonical, alphas: Floats, x0: Floats | None, monitor: Monitor, R: Regulariser | None = None
    ) -> None:
        """`R` stands in for the problem's regulariser."""
        self.problem = problem
        self.datafit = cast(Piecewise, problem.datafit)
        self.alphas = alphas.tolist()
        self.monitor = monitor
        self.options = monitor.options
        kind = OnRows if problem.matrix.in_memory else OutOfCore
        self.smooth = kind(problem, self.options)
        if R is not None:
            self.smooth = self.smooth.under(R, self.options)
        self.criterion = replace(self.smooth.criterion, least_squares=True, kinked=True)

        ws, coef = self.smooth.place(x0)
        (scores,), (intercept,) = self.smooth.scores(ws, [(coef, None)])
        self.start = Coefficients(ws, coef, intercept)  # of the next round
        self.best = self.start
        self.loss = self.datafit.evaluate(scores)[0]  # of the best
        self.dual = np.zeros(scores.shape)
        self.width = FIRST_WIDTH * self.typical_residual(scores)

    def typical_residual(self, scores: Floats) -> float:
        kink = self.datafit.conjugate(self.datafit.y).slope
        return max(float(self.datafit.average(np.abs(scores[0] - kink))), LEAST_WIDTH * self.datafit.unit)

    def round_options(self, tol: float, monitor: Monitor) -> Options:
        """Return the options of one round, which the caller does not watch."""
        options = copy(self.options)
        options.tol = tol
        options.max_passes = min(monitor.remaining, ROUND_PASSES)
        options.trace = False
        options.callback = None
        options.verbose = 0
        options.seed = self.options.next_seed()
        options.forced = {"quantised": False} | options.forced
        return options

    def round(self, alpha: float, tol: float, monitor: Monitor) -> tuple[Point, int]:
        """Minimise one envelope. Return its minimum as a point of the true loss, and the scans that it took."""
        options = self.round_options(tol, monitor)
        envelope = Envelope(self.datafit, self.width, self.dual)
        alpha *= self.width  # the envelope is scaled by its width, so the penalty must be too
        smooth = self.smooth.with_datafit(envelope, self.criterion.null_loss * self.width, options)
        (start,) = smooth.evaluate(self.start.ws, [(self.start.coef, self.start.intercept)], [alpha])
        inner = Monitor(options, (), smooth.name)
        solver = PathSolver(smooth, np.array([alpha]), start, inner)
        if options.max_passes:
            list(solver)
            monitor.passes += max(inner.passes, 1)
        end = solver.start
        self.start = Coefficients(end.ws, end.coef, end.intercept)
        scans = inner.scans + smooth.take_scans()

        end = self.smooth.with_ties_broken(end)
        _, derivatives, _ = envelope.evaluate(end.scores)
        self.dual = derivatives / self.width
        return self.of_true_loss(end), scans

    def of_true_loss(self, point: Point) -> Point:
        """Turn a point of the envelope into one of the true loss."""
        dual = point.dual / self.width
        return replace(
            point,
            loss=self.datafit.evaluate(point.scores)[0],
            gradient=point.gradient / self.width,
            fenchel_gap=partial(by_conjugate, self.datafit, point.scores, dual),
            decrement=0.0,
            dual=dual,
        )

    def look(self) -> tuple[Report, float]:
        return self.smooth.report(*self.best), self.objective

    def certify_best(self, alpha: float) -> Certificate:
        """Take in the point of the last round, which may improve the best coefficients, the lower bound, or both."""
        point = self.point
        found = self.criterion.certify(point, alpha)
        if found.objective < self.objective * (1 - 8 * EPS):
            self.best = Coefficients(point.ws, point.coef, point.intercept)
            self.loss = point.loss
            self.objective = found.objective
        self.bound = max(self.bound, found.objective - found.gap)
        return self.criterion.of_gap(self.loss, self.objective - self.loss, max(self.objective - self.bound, 0))

    def solve(self, alpha: float, monitor: Monitor) -> Solution:
        self.objective = self.loss + self.best.ws.regulariser.value(self.best.coef, alpha)
        self.bound = -np.inf
        stall = StallDetector(patience=6, factor=0.9)
        final_rounds = FINAL_ROUNDS if self.options.tol <= shortcuts.POLISH_BELOW else 0
        converged_rounds = 0
        relative_gap = 1.0
        monitor.watch(self.look)
        while True:
            tol = max(SHARE_OF_GAP * relative_gap, SHARE_OF_TOL * self.options.tol, FINEST_TOL)
            tol = FINEST_TOL if converged_rounds else min(tol, ROUGHEST_TOL)
            self.point, scans = self.round(alpha, tol, monitor)
            certificate = self.certify_best(alpha)
            monitor.count_round(alpha, certificate, len(self.point.coef), scans)
            status = certificate.status(monitor, stall.update(certificate.gap, gained=False))
            relative_gap = certificate.gap / (self.objective or 1)
            if status == "converged":
                converged_rounds += 1
            may_gain_digits = 0 < converged_rounds <= final_rounds and relative_gap > SETTLED_GAP
            if status and not (may_gain_digits and monitor.may_go_on()):
                return monitor.solution(self.smooth.report(*self.best), certificate, status)
            if not converged_rounds:
                self.width = max(NARROWING * self.width, LEAST_WIDTH * self.typical_residual(self.point.scores))

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        monitor = self.monitor
        for alpha in self.alphas:
            yield self.solve(alpha, monitor), monitor
            monitor = monitor.next_point()
            self.width = WARM_WIDTH * self.typical_residual(self.point.scores)
