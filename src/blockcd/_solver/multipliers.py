"""A piecewise linear loss with any penalty, by the method of multipliers (Rockafellar, 1976).

A round gives the primal solver the loss's Moreau envelope, at scores moved by its width times the last dual point. The
derivatives at that solution are the next dual point. They lie in the domain of the loss's own conjugate, so the gap is
that of the true loss. Once the rows at a kink are known, one round finds the dual optimum and the next the primal one.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from .._canonical import Canonical
from .._datafit.piecewise import Envelope, Piecewise
from .._regulariser import Regulariser
from .._types import EPS, Floats
from ..result import Solution
from . import shortcuts
from .certificate import Point
from .monitor import Monitor, Report
from .path import PathSolver
from .primal.dual_point import by_conjugate
from .primal.on_rows import OnRows
from .primal.out_of_core import OutOfCore
from .stall import StallDetector

# Widths, as shares of the typical residual
FIRST_WIDTH, WARM_WIDTH = 1.0, 0.03  # from a cold start, and from the last point of a path
LEAST_WIDTH = 1e-6  # the derivatives carry the rounding of the scores over this
NARROWING = 0.2  # from one round to the next
FORCING, ROUGHEST, FINEST = 0.01, 1e-2, 1e-13  # a round's tolerance, as a share of the last gap; and its range
ROUND_PASSES = 2000  # after which a round gives way to the next
EXACT_ROUNDS, SETTLED = 2, 1e-11  # past the tolerance, for the sake of the coefficients; and a gap that needs none


class MultiplierSolver:
    """Iterates over the solutions at falling alphas. Each is the best of its points, with the best of their bounds."""

    def __init__(
        self, problem: Canonical, alphas: Floats, x0: Floats | None, monitor: Monitor, R: Regulariser | None = None
    ) -> None:
        """`R` stands in for the problem's regulariser."""
        self.problem, self.alphas, self.monitor, self.options = problem, alphas.tolist(), monitor, monitor.options
        self.datafit = cast(Piecewise, problem.datafit)
        self.smooth = (OnRows if problem.matrix.in_memory else OutOfCore)(problem, self.options)
        self.smooth = self.smooth if R is None else self.smooth.under(R, self.options)
        self.criterion = replace(self.smooth.criterion, least_squares=True, kinked=True)
        self.ws, coef = self.smooth.place(x0)
        (scores,), (intercept,) = self.smooth.scores(self.ws, [(coef, None)])
        self.trial, self.dual = (coef, intercept), 0 * scores
        self.best, self.loss = (self.ws, coef, intercept), self.datafit.evaluate(scores)[0]
        self.width = FIRST_WIDTH * self.typical(scores)

    def typical(self, scores: Floats) -> float:
        """A residual."""
        kink = self.datafit.conjugate(self.datafit.y).slope
        return max(float(self.datafit.average(np.abs(scores[0] - kink))), LEAST_WIDTH * self.datafit.unit)

    def round(self, alpha: float, tol: float, monitor: Monitor) -> Point:
        """The minimum of one envelope, as a point of the true loss."""
        options = copy(self.options)
        options.tol, options.max_passes = tol, min(monitor.remaining, ROUND_PASSES)
        options.trace, options.callback, options.verbose, options.seed = False, None, 0, self.options.next_seed()
        options.forced = {"quantised": False} | options.forced
        envelope, alpha = Envelope(self.datafit, self.width, self.dual), alpha * self.width
        smooth = self.smooth.with_datafit(envelope, self.criterion.null_loss * self.width, options)
        start, inner = smooth.evaluate(self.ws, [self.trial], [alpha])[0], Monitor(options, (), smooth.name)
        solver = PathSolver(smooth, np.array([alpha]), start, inner)
        if options.max_passes:
            list(solver)
        point, monitor.passes = solver.start, monitor.passes + max(inner.passes, min(options.max_passes, 1))
        self.ws, self.trial, self.scans = point.ws, (point.coef, point.intercept), inner.scans + smooth.take_scans()
        point = self.smooth.with_levels_centred(point)
        self.dual, dual = envelope.evaluate(point.scores)[1] / self.width, point.dual / self.width
        loss, gap = self.datafit.evaluate(point.scores)[0], partial(by_conjugate, self.datafit, point.scores, dual)
        gradient = point.gradient / self.width
        return replace(point, loss=loss, gradient=gradient, fenchel_gap=gap, decrement=0.0, dual=dual)

    def look(self) -> tuple[Report, float]:
        return self.smooth.report(*self.best), self.objective

    def solve(self, alpha: float, monitor: Monitor) -> Solution:
        self.objective = self.loss + self.best[0].regulariser.value(self.best[1], alpha)
        bound, relative, stall, exact = -np.inf, 1.0, StallDetector(6, 0.9), 0
        monitor.watch(self.look)
        rounds = EXACT_ROUNDS * (self.options.tol <= shortcuts.POLISH_BELOW)
        while True:
            tol = FINEST if exact else min(max(FORCING * relative, 0.3 * self.options.tol, FINEST), ROUGHEST)
            self.point = point = self.round(alpha, tol, monitor)
            found = self.criterion.certify(point, alpha)
            if found.objective < self.objective * (1 - 8 * EPS):
                self.best = point.ws, point.coef, point.intercept
                self.loss, self.objective = point.loss, found.objective
            bound = max(bound, found.objective - found.gap)
            certificate = self.criterion.of_gap(self.loss, self.objective - self.loss, max(self.objective - bound, 0))
            monitor.count_round(alpha, certificate, len(point.coef), self.scans)
            status = certificate.status(monitor, stall.update(certificate.gap, False))
            relative = certificate.gap / (self.objective or 1)
            exact += status == "converged"
            if status and not (0 < exact <= rounds and relative > SETTLED and monitor.may_go_on()):
                return monitor.solution(self.look()[0], certificate, status)
            if not exact:
                self.width = max(NARROWING * self.width, LEAST_WIDTH * self.typical(point.scores))

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        monitor = self.monitor
        for alpha in self.alphas:
            yield self.solve(alpha, monitor), monitor
            monitor, self.width = monitor.next_point(), WARM_WIDTH * self.typical(self.point.scores)
