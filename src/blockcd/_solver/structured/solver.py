"""Proximal Newton steps on a problem with a structure, and their duality gap.

The term in D w has its own dual variable v, which adds a third Fenchel gap to the two of `certificate.py`:

    f(z) + f*(u) - u.z,    term(D w) + term*(v) - v.D w,    R(w) + R*(-g) + g.w    for g = X'u + D'v + M w.

The solution of a model gives both u, which is the model's own derivative, and v. These make g vanish in the free
coordinates, whatever Hessian the model had. So a Hessian serves for as long as the steps shrink quickly.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._model.canonical import Canonical, penalty_of
from ..._util.types import EPS, Floats
from ...result import Solution
from ..certificate import Certificate, StoppingCriterion, gap_by_lower_bound
from ..linalg.design import Expansion
from ..monitor import Monitor, Report
from ..newton.loop import BACKTRACKS, LONG_STRIDE, NewtonOnScores, Step
from ..newton.model_solver import Goal
from ..newton.subproblem import Trial
from ..shortcuts import POLISH_BELOW
from ..stall import StallDetector
from ..ties import Ties
from .curvature import Curvature, Variables
from .model import ModelSolver, Penalties
from .program import EXACT
from .shifts import Shifts

ROUGH = Goal(1e-3)  # a step that gains less than this share of the objective is followed by a certificate
SLOW = 1e-2  # a step that gains more than this share of what the last did calls for a new Hessian
ALLOWED_BEND = 0.9  # of the model's curvature along a step: a loss that bends less lowers the objective
LOSS_ROUNDING = 16 * EPS
POLISHED = 1e-15  # of the objective: the gain at which a fit whose coefficients will be read ends
FADED = 1e-9  # of the null loss: the gain of a long step along an exponential tail
SLIGHT = 1e-3  # of such a step: the moves of the coordinates that only follow it
SETTLED = 1e-10  # of the terms that cancel in it: a gradient or a violation so small is rounding


class Position(NamedTuple):
    scores: Floats
    loss: float
    u: Floats
    h: Floats
    stride: float = 0.0


class StructuredSolver(NewtonOnScores):
    at: Position  # type: ignore[assignment]
    work = 0.0

    def __init__(self, problem: Canonical, alphas: Floats, x0: Floats | None, monitor: Monitor) -> None:
        super().__init__(problem, may_escape=False)
        self.problem = problem
        self.alphas = alphas
        self.monitor = monitor
        self.variables = Variables(problem)
        self.penalties = Penalties(problem)
        self.model = ModelSolver(self.penalties)
        self.curvature: Curvature | None = None
        self.shifts: Shifts | None = None
        self.ties = Ties.of(problem, problem.regulariser, problem.matrix.centre)
        self.x = self.start(x0)
        self.at = self.position(self.scores(self.x))
        self.dual: Floats | None = None  # the derivatives of the last model at its solution
        self.gain = np.inf  # of the last step

    def start(self, x0: Floats | None) -> Floats:
        problem = self.problem
        x = np.zeros(self.variables.size)
        if x0 is not None:
            x[: self.variables.n_coords] = problem.layout.coordinates(x0)
        x = self.penalties.R.clip(x)
        if problem.needs_intercept_step:
            x[self.variables.n_coords :] = self.datafit.best_intercept(self.scores(x))
        return x

    def scores(self, x: Floats) -> Floats:
        (z,) = self.variables.scores(x[None])
        return z if self.datafit.offset is None else z + self.datafit.offset

    def position(self, z: Floats, stride: float = 0.0) -> Position:
        with np.errstate(all="ignore"):
            loss, u, h = self.datafit.evaluate(z)
        return Position(z, loss, u, h, stride)

    def point(self) -> Trial:
        return self.x.copy(), None

    def penalty(self, alpha: float) -> float:
        return penalty_of(self.problem, self.x[: self.variables.n_coords].copy(), alpha)

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        monitor = self.monitor
        for alpha in self.alphas.tolist():
            yield self.solve(alpha, monitor), monitor
            monitor = monitor.next_point()

    def solve(self, alpha: float, monitor: Monitor) -> Solution:
        def look() -> tuple[Report, float]:
            return self.variables.report(self.x), self.at.loss + self.penalty(alpha)

        options = monitor.options
        polishes = options.tol <= POLISH_BELOW and not (options.is_only_scored or self.datafit.quadratic)
        criterion = StoppingCriterion(
            options.tol,
            self.problem.null_loss,
            self.datafit.lower_bound,
            unconstrained=False,
            unpenalised=False,
            least_squares=self.datafit.quadratic,
        )
        stall = StallDetector(4, 0.9)
        self.dual = None
        self.gain = lowest = np.inf
        monitor.watch(look)
        while True:
            self.minimise(alpha, ROUGH, monitor)
            found = self.certify(alpha, criterion)
            monitor.count_round(alpha, found, self.model.largest, 1)
            has_stalled = stall.update(self.gain, found.objective < lowest - LOSS_ROUNDING * abs(found.objective))
            lowest = min(lowest, found.objective)
            is_far = self.datafit.exponential_tail and self.at.stride > LONG_STRIDE
            is_rough = is_far or (polishes and self.gain > POLISHED * abs(found.objective))
            if is_far and self.is_escaping():
                found = found._replace(error=np.inf, no_minimiser=True)
            elif found.converged and is_rough and not has_stalled and monitor.may_go_on():
                continue
            if status := found.status(monitor, has_stalled):
                return monitor.solution(self.variables.report(self.x), found, status)

    def is_escaping(self) -> bool:
        """Return whether a long step has gained next to nothing, in a direction that no penalty holds."""
        moved = self.moved[: self.variables.n_coords]
        direction = np.where(np.abs(moved) > SLIGHT * np.abs(moved).max(), moved, 0)
        return self.gain <= FADED * self.problem.null_loss and penalty_of(self.problem, direction, 1.0) == 0

    # Steps

    def step(self, alpha: float, goal: Goal, forcing: float, monitor: Monitor) -> Step:
        at, datafit = self.at, self.datafit
        if self.curvature is None:
            expansion = Expansion(self.variables.design, datafit, at.scores, at.loss, at.u, self.curvatures())
            self.curvature = Curvature(self.variables, expansion)
        self.shifts = self.shifts or Shifts(self.penalties, self.curvature)
        self.trial = self.model.minimise(self.curvature, self.x, self.variables.gradient(at.u), alpha)
        self.trial = self.with_ties_broken(self.shifts.least_norm(self.trial))
        monitor.passes += 1
        self.moved = self.trial - self.x
        (dz,) = self.variables.scores(self.moved[None])
        (du,) = self.curvature.expansion.curved(dz[None])
        self.dual = at.u + du
        gain = float(datafit.average(du * dz).sum()) / 2
        is_slow = gain > SLOW * self.gain or self.damping > 0
        if is_slow and not datafit.quadratic:
            self.curvature = None
        self.gain = gain
        objective = abs(at.loss + self.penalty(alpha)) or 1.0
        error = 0.0 if datafit.quadratic else gain / objective
        return Step(dz, dz[:, :0], gain, objective, error, error)

    def with_ties_broken(self, x: Floats) -> Floats:
        coordinates, intercepts = np.split(x, [self.variables.n_coords])
        found = self.ties and self.ties.broken(coordinates)
        return np.append(found[0], intercepts - found[1][: len(intercepts)]) if found else x

    def search(self, alpha: float, step: Step) -> float:
        """The test is of the loss alone, so that it holds from a start that breaks the constraints too."""
        at = self.at
        slope = float(self.datafit.average(at.u * step.dz).sum())
        stride = float(np.abs(step.dz).max())
        rounding = LOSS_ROUNDING * (abs(at.loss) + float(self.datafit.average(np.abs(at.u * at.scores)).sum()))
        length = 1.0
        for _ in range(BACKTRACKS):
            end = self.position(at.scores + length * step.dz, length * stride)
            allowed = at.loss + length * (slope + 2 * ALLOWED_BEND * step.gain) + rounding
            if self.datafit.quadratic or end.loss <= allowed:
                self.x = self.trial if length == 1 else self.penalties.R.clip(self.x + length * self.moved)
                self.at = end
                return length
            length /= 2
            self.curvature = None
        return 0.0

    # The certificate

    def certify(self, alpha: float, criterion: StoppingCriterion) -> Certificate:
        stride = self.at.stride
        self.at = self.position(self.scores(self.x), stride)  # the steps have added up their roundings
        penalty = self.penalty(alpha)
        if self.dual is None or not self.is_feasible():
            return Certificate(self.at.loss + penalty, np.inf, np.inf, loss=self.at.loss)
        found = criterion.of_gap(self.at.loss, penalty, self.gap(alpha))
        is_proven = self.datafit.has_conjugate or self.datafit.lower_bound > -np.inf
        return found if is_proven else found._replace(gap=np.inf)

    def is_feasible(self) -> bool:
        term = self.penalties.term
        noise = SETTLED * np.abs(self.x) + EXACT * self.model.size(self.x) / np.sqrt(self.model.diagonal)
        return bool((term.violations(self.x) <= abs(term.D) @ noise).all())

    def gap(self, alpha: float) -> float:
        datafit, at, x = self.datafit, self.at, self.x
        R, M, term = self.penalties.R, self.penalties.M, self.model.term
        u = self.dual if datafit.has_conjugate and self.dual is not None else at.u
        multipliers = self.model.multipliers
        bent = alpha * (M @ x)
        gradient = self.variables.gradient(u) + multipliers @ term.D + bent

        # In a coordinate that has no penalty of its own, no factor on the dual point can make up for a gradient.
        sizes = np.sqrt(self.model.diagonal) * (self.model.size(x) + np.sqrt(abs(at.loss)))
        cancelled = np.abs(multipliers) @ abs(term.D) + self.model.chains.curvatures(self.model.diagonal) * np.abs(x)
        noise = SETTLED * sizes + LOSS_ROUNDING * cancelled
        is_settled = (np.abs(gradient) <= noise) & (alpha * R.thresholds() <= noise)
        rounding = float(np.abs(gradient * x) @ is_settled)
        gradient[is_settled] = 0

        gaps = []
        for of_regulariser, scale in R.fenchel_gaps(x, gradient, alpha, datafit.dual_scale(u)):
            of_structure = term.fenchel_gap(x, scale * multipliers) + (1 - scale) ** 2 * float(x @ bent) / 2
            gaps.append(of_regulariser + of_structure + self.gap_of_loss(u, scale))
        return min(gaps) + rounding

    def gap_of_loss(self, u: Floats, scale: float) -> float:
        datafit, at = self.datafit, self.at
        if datafit.has_conjugate:
            return datafit.fenchel_gap(at.scores, scale * u)
        height = at.loss - datafit.lower_bound
        if height == np.inf:  # this guess only says when to stop, and no gap is claimed
            height = abs(at.loss) + abs(self.problem.null_loss)
        return gap_by_lower_bound(height, datafit.scaling_curvature(at.scores), scale)
