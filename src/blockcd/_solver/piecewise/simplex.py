"""A loss with one kink under an L1 penalty, by the simplex method of Barrodale and Roberts (1973).

The objective is a sum of *terms*, each the larger of low r and high r, for a residual r that is linear in the
coordinates x. Each row of X gives one. So does each coordinate, whose residual is itself, with the slopes -alpha l1 and
alpha l1. At a vertex, as many terms as there are coordinates lie at their kink. These are the *basis*, and their
multipliers balance the slopes of all others. If each multiplier lies between its term's slopes, the vertex is optimal.

A pivot lets the worst offender leave its kink, and follows that edge, past the kinks of other terms, for as long as the
objective falls. The basis of one alpha is nearly that of the next, so a path needs few pivots at each point.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import sqrt
from typing import cast

import numpy as np
from scipy.linalg.blas import dger

from ..._datafit.piecewise import Piecewise
from ..._model.canonical import Canonical
from ..._util.types import TINY, Floats, Indices
from ...result import Solution
from ..certificate import Certificate, Point
from ..monitor import Monitor, Report
from ..working_set.dual_point import by_conjugate
from ..working_set.on_rows import OnRows
from ..working_set.smooth import GRADIENT_NOISE

PERTURBATION = 1e-10  # of the typical residual. It moves each kink at random, since ties would let pivots go in circles
FEASIBLE = 1e-10  # the share of the range of its slopes by which a multiplier may pass them
ROUNDING = 1e-14  # and what it may add to that, which is all that an unpenalised coordinate gets
LEAST_PIVOT = 1e-9  # of the largest change along an edge: a term that changes less does not enter
DUST = 1e-12  # of the typical residual: a coordinate that is so small is rounding
REFRESH = 150  # pivots, after which the inverse of the basis is found anew
NEAREST = 64  # kinks along an edge that are sorted first. It mostly ends among them
PIVOTS_PER_TERM = 2  # at one point. More would be going in circles


class Vertex:
    """The rows of `terms` are those of X, standardised and with the intercept, and then those of an identity."""

    def __init__(self, terms: Floats, kinks: Floats) -> None:
        """It starts where every coordinate is zero."""
        count, size = terms.shape
        self.terms = terms
        self.kinks = kinks
        self.gram = terms.T @ terms
        self.basis = np.arange(count - size, count)
        self.pivots = 0
        self.refresh()

    def refresh(self) -> None:
        """Find from the basis alone what pivots keep up to date."""
        self.edges = np.asfortranarray(np.linalg.inv(self.terms[self.basis]))  # along column q, only term q leaves
        self.lengths = np.einsum("jq,jq->q", self.edges, self.gram @ self.edges)  # squared, in the residuals
        self.residuals = self.terms @ (self.edges @ self.kinks[self.basis]) - self.kinks

    def set_slopes(self, low: Floats, high: Floats) -> None:
        self.low = low
        self.high = high
        self.slopes = np.where(self.residuals > 0, high, low)
        self.slopes[self.basis] = 0
        self.gradient = self.slopes @ self.terms  # of the terms outside the basis

    def multipliers(self) -> Floats:
        return -self.gradient @ self.edges

    def steepest_edge(self) -> tuple[int, float] | None:
        """Return a place in the basis, and by how much its multiplier passes a slope; or None at the optimum."""
        multipliers = self.multipliers()
        low, high = self.low[self.basis], self.high[self.basis]
        excess = multipliers - np.minimum(np.maximum(multipliers, low), high)
        steepness = np.where(np.abs(excess) > FEASIBLE * (high - low) + ROUNDING, excess * excess / self.lengths, 0)
        if not steepness.any():
            return None
        place = int(steepness.argmax())
        return place, float(excess[place])

    def kinks_passed(self, change: Floats, fall: float) -> Indices | None:
        """Return the terms whose kinks lie along an edge, up to the one at which the objective stops falling."""
        is_above = self.slopes == self.high
        approaches = np.where(is_above, -change, change) > LEAST_PIVOT * np.abs(change).max()
        approaches[self.basis] = False
        ahead = np.flatnonzero(approaches & (self.low < self.high))
        distances = -self.residuals[ahead] / change[ahead]
        for count in NEAREST, len(ahead):
            nearest = distances.argpartition(count)[:count] if count < len(ahead) else np.arange(len(ahead))
            passed = ahead[nearest[distances[nearest].argsort()]]
            rises = ((self.high[passed] - self.low[passed]) * np.abs(change[passed])).cumsum()
            last = rises.searchsorted(fall)
            if last < len(passed):
                return passed[: last + 1]
        return None

    def pivot(self, place: int, excess: float) -> bool:
        """Follow an edge to its lowest vertex. Return False if rounding has hidden that."""
        edge = self.edges[:, place].copy()
        change = self.terms @ (edge if excess > 0 else -edge)
        passed = self.kinks_passed(change, abs(excess))
        if passed is None:
            return False
        leaving, entering = self.basis[place], passed[-1]
        self.residuals -= self.residuals[entering] / change[entering] * change

        changed = np.append(passed, leaving)
        rises = change[changed] > 0
        slopes = np.where(rises, self.high[changed], self.low[changed])
        slopes[-2] = 0
        self.gradient += (slopes - self.slopes[changed]) @ self.terms[changed]
        self.slopes[changed] = slopes
        self.exchange(place, edge, entering)
        return True

    def exchange(self, place: int, edge: Floats, entering: int) -> None:
        """Update the edges, and their lengths (Goldfarb and Reid, 1977), for a new term in the basis."""
        row = self.terms[entering] @ self.edges
        ratios = row / row[place]
        ratios[place] = 1 - 1 / row[place]
        products = (self.gram @ edge) @ self.edges
        self.lengths = np.maximum(self.lengths - ratios * (2 * products - ratios * products[place]), 1)
        self.edges = dger(-1.0, edge, ratios, a=self.edges, overwrite_a=True)
        self.basis[place] = entering
        self.pivots += 1
        if self.pivots % REFRESH == 0:
            self.refresh()
            self.set_slopes(self.low, self.high)


class SimplexSolver:
    """Iterates over the solutions at falling alphas. A pivot counts as a pass."""

    def __init__(self, problem: Canonical, alphas: Floats, x0: Floats | None, monitor: Monitor) -> None:
        self.problem = problem
        self.alphas = alphas.tolist()
        self.monitor = monitor
        self.smooth = OnRows(problem, monitor.options)
        self.criterion = replace(self.smooth.criterion, least_squares=True, kinked=True)
        monitor.ignore_start(x0)

        datafit = cast(Piecewise, problem.datafit)
        R = problem.regulariser
        spreads = self.smooth.spread(np.arange(R.size))
        spreads[problem.constant] = 0
        self.ws = self.smooth.working_set(np.flatnonzero((R.lower < R.upper) & (spreads > 0)))
        self.rows = np.flatnonzero(datafit.shares)
        columns = self.smooth.columns(self.ws).dense(0, datafit.n_rows)[:, self.rows]
        self.spreads = spreads[self.ws.coords]
        columns /= self.spreads[:, None]
        self.thresholds = self.ws.regulariser.l1 / self.spreads
        if problem.fit_intercept:
            columns = np.vstack([columns, np.ones(len(self.rows))])
            self.thresholds = np.append(self.thresholds, 0)

        _, kinks, low, high, _ = datafit.conjugate(datafit.y)
        kinks = kinks if datafit.offset is None else kinks - datafit.offset[0]
        self.kinks = np.append(kinks[self.rows], np.zeros(len(columns)))
        self.low = (low * datafit.shares)[self.rows]
        self.high = (high * datafit.shares)[self.rows]
        self.unit = float(np.median(np.abs(kinks[self.rows]))) or datafit.unit
        moves = np.random.default_rng(0).uniform(-1, 1, len(self.kinks)) * (PERTURBATION * self.unit)
        self.vertex = Vertex(np.vstack([columns.T, np.eye(len(columns))]), self.kinks + moves)

    def point(self) -> tuple[Floats, Floats]:
        """Return the coordinates and the intercept at which the basis has its true kinks."""
        vertex = self.vertex
        kinks = self.kinks[vertex.basis]
        x = vertex.edges @ kinks
        x += vertex.edges @ (kinks - vertex.terms[vertex.basis] @ x)  # a step of refinement
        x[vertex.basis[vertex.basis >= len(self.rows)] - len(self.rows)] = 0
        x[np.abs(x) <= DUST * self.unit] = 0
        count = len(self.spreads)
        return x[:count] / self.spreads, x[count:] if self.problem.fit_intercept else np.zeros(1)

    def dual_point(self) -> Floats:
        vertex = self.vertex
        slopes = vertex.slopes.copy()
        slopes[vertex.basis] = vertex.multipliers()
        slopes[vertex.basis] -= slopes @ vertex.terms @ vertex.edges  # a step of refinement
        dual = np.zeros((1, self.problem.datafit.n_rows))
        dual[0, self.rows] = np.clip(slopes[: len(self.rows)], self.low, self.high)
        return dual / np.maximum(self.problem.datafit.shares, TINY)

    def look(self, alpha: float) -> tuple[Report, float]:
        coef, intercept = self.point()
        loss, _ = self.smooth.loss(self.ws, (coef, intercept))
        return self.smooth.report(self.ws, coef, intercept), loss + self.ws.regulariser.value(coef, alpha)

    def certify(self, alpha: float, is_optimal: bool) -> tuple[Report, Certificate]:
        """Short of the optimum, the multipliers are no dual point, and zero takes their place."""
        problem, smooth = self.problem, self.smooth
        datafit = problem.datafit
        dual = self.dual_point()
        size = sqrt(datafit.average(dual[0] ** 2))
        is_balanced = not problem.fit_intercept or abs(datafit.average(dual[0])) <= GRADIENT_NOISE * size
        if not (is_optimal and is_balanced):
            dual[:] = 0
        coef, intercept = self.point()
        (scores,), _ = smooth.scores(self.ws, [(coef, intercept)])
        gradient = problem.layout.gradient(smooth.scan(self.ws, dual[None], [0]).reshape(1, -1))
        gradient = smooth.clean(gradient, self.ws, smooth.free[:0], size, alpha)
        loss, _, _ = datafit.evaluate(scores)
        point = Point(self.ws, coef, intercept, loss, scores, gradient, partial(by_conjugate, datafit, scores, dual))
        point = smooth.with_ties_broken(point)
        return smooth.report(point.ws, point.coef, point.intercept), self.criterion.certify(point, alpha)

    def solve(self, alpha: float, monitor: Monitor) -> Solution:
        vertex = self.vertex
        vertex.set_slopes(np.append(self.low, -alpha * self.thresholds), np.append(self.high, alpha * self.thresholds))
        monitor.watch(partial(self.look, alpha))
        while (edge := vertex.steepest_edge()) and monitor.may_go_on():
            if monitor.passes >= PIVOTS_PER_TERM * len(vertex.terms) or not vertex.pivot(*edge):
                break
            monitor.passes += 1
        report, certificate = self.certify(alpha, is_optimal=edge is None)
        monitor.count_round(alpha, certificate, len(self.spreads), self.smooth.take_scans())
        return monitor.solution(report, certificate, certificate.status(monitor, stalled=True) or "stalled")

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        monitor = self.monitor
        for alpha in self.alphas:
            yield self.solve(alpha, monitor), monitor
            monitor = monitor.next_point()
