"""Tall data that stays on Dask's workers: proximal Newton steps, each from one read that returns a Hessian.

The model is swept here, with the intercepts at their best. The dual point is the derivative after a Newton step on the
intercepts and the unpenalised coordinates. Its gradient follows from the Hessian, and one more read gives its gap.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from math import sqrt
from typing import Any

import numpy as np

from ..._kernels.line_search import ARMIJO, WILD
from ..._model.remote import CanonicalRemote
from ..._util.types import Floats, Indices
from ..certificate import Point, WorkingSet, estimated_gap
from ..linalg.hessian import Stored, pseudo_inverse
from ..monitor import Monitor
from ..newton.loop import BACKTRACKS, FADED, FIRST_DAMPING, NO_DAMPING, Newton, Step
from ..newton.model_solver import Goal
from ..newton.subproblem import Subproblem, Trial, model_solver
from ..options import Options
from ..shortcuts import Mode
from .dual_point import DUAL_DAMPING
from .expansion import Expansion, Parameters
from .smooth import GRADIENT_NOISE, Round, Smooth

HIDDEN = 1e-11  # of the objective: a fall that the rounding of large scores may hide
MODEL_TOL = 1e-14  # a model costs nothing beside a read, so each is solved to rounding level


class OnWorkers(Smooth):
    name = "workers"
    scan_cost = 1e9  # a read dwarfs all else
    first_batch = largest_batch = 1
    problem: CanonicalRemote

    def __init__(self, problem: CanonicalRemote, options: Options) -> None:
        super().__init__(problem, options)
        datafit = problem.datafit
        self.lower_bound = datafit.lower_bound
        self.flattens = datafit.exponential_tail
        self.shift_invariant = datafit.shift_invariant
        self.fit_intercept = problem.fit_intercept
        self.base = np.zeros(self.layout.n_outputs)
        self.centre = problem.binding.mean

        self.width = self.layout.n_features + 1  # of each output's part of an expansion
        n_intercepts = self.layout.n_outputs if self.fit_intercept else 0
        self.intercepts = np.arange(n_intercepts) * self.width + self.width - 1  # their places there
        self.damping = 0.0 if datafit.strictly_convex else FIRST_DAMPING  # one round leaves it to the next
        self.last: dict[Any, Expansion] = {}

    def spread(self, features: Indices) -> Floats:
        return np.sqrt(self.problem.squares[features]) * self.layout.factors(features)

    def places(self, ws: WorkingSet) -> Indices:
        """Return those of a working set's coordinates in an expansion."""
        return ws.outputs * self.width + ws.features

    def read(self, task: Callable[..., Any], *arguments: Any) -> Any:
        self.scans += 1
        return self.problem.over_bands(task, *arguments)

    def parameters(self, ws: WorkingSet, trial: Trial, damping: float) -> Parameters:
        coef, intercept = trial
        theta = np.zeros((self.layout.n_outputs, self.width))
        theta[ws.outputs, ws.features] = coef * ws.factors
        theta[:, -1] = self.problem.null_intercept if intercept is None else intercept
        if damping <= NO_DAMPING:  # the read for the last step then serves the certificate too
            damping = min(damping, DUAL_DAMPING)
        return Parameters(theta, damping, self.problem.binding.means_left)

    def expansion(self, at: Parameters) -> Expansion:
        """The last one is kept, since a line search, the next step and the certificate all want it."""
        key = at.theta.tobytes(), at.damping
        if key not in self.last:
            found = self.read(at.expand)
            self.last.clear()
            self.last[key] = found
        return self.last[key]

    def loss(self, ws: WorkingSet, trial: Trial) -> tuple[float, Floats]:
        at = self.parameters(ws, trial, self.damping)
        return self.expansion(at).loss, at.theta[:, -1]

    def restrict(self, ws: WorkingSet, start: Point, points_left: int, mode: Mode) -> Subproblem:
        return NewtonOnWorkers(self, ws, start)

    def evaluate(self, ws: WorkingSet, trials: Sequence[Trial], alphas: Any, after: Round | None = None) -> list[Point]:
        return [self.point(ws, trial, alpha, after) for trial, alpha in zip(trials, alphas, strict=True)]

    def point(self, ws: WorkingSet, trial: Trial, alpha: float, after: Round | None) -> Point:
        coef, _ = trial
        at = self.parameters(ws, trial, min(self.damping, DUAL_DAMPING))
        found = self.expansion(at)
        residual = sqrt(found.squares)
        loose = self.loose(ws, coef, alpha, residual, (after or Round()).mode)

        moved = np.concatenate([self.places(ws)[loose], self.intercepts])
        step = np.zeros(at.theta.size)
        step[moved] = -pseudo_inverse(found.hessian[np.ix_(moved, moved)]) @ found.gradient[moved]
        decrement = max(-0.5 * float(found.gradient @ step), 0.0)
        left = (found.gradient + found.hessian @ step).reshape(at.theta.shape)
        gradient = self.clean(self.layout.gradient(left[:, :-1]), ws, loose, residual, alpha)

        is_orthogonal = not self.fit_intercept or np.abs(left[:, -1]).max() <= GRADIENT_NOISE * residual
        is_hopeless = after is None and decrement > self.options.tol * found.loss  # a start that is not worth a read
        dual_terms = cache(partial(self.read, at.dual_terms, step.reshape(at.theta.shape)))

        def gap(scale: float) -> tuple[float, bool]:
            return float(dual_terms(scale)[0]) if is_orthogonal and not is_hopeless else np.inf, True

        point = Point(ws, coef, at.theta[:, -1].copy(), found.loss, np.zeros(1), gradient, gap, decrement=decrement)
        has_free_columns = len(loose) and (alpha == 0 or len(self.free))
        if self.flattens and has_free_columns:
            _, reach = dual_terms(1.0)
            point.escaping = bool(reach > decrement > 0 or found.loss <= FADED * self.problem.null_loss)
        return point


@dataclass
class Position:
    """The present point of Newton's method. Its scores are not here, so neither is the stride of a step."""

    coef: Floats
    intercept: Floats
    loss: float
    stride: float = 0.0


class NewtonOnWorkers(Newton):
    # Reads dwarf all other work.
    error = work = 0.0
    polish_cost = np.inf
    at: Position

    def __init__(self, smooth: OnWorkers, ws: WorkingSet, start: Point) -> None:
        super().__init__(smooth.problem, may_escape=True)
        self.smooth, self.ws = smooth, ws
        self.at = Position(start.on(ws), start.intercept.copy(), start.loss)
        self.damping = smooth.damping

    def point(self) -> Trial:
        return self.at.coef.copy(), self.at.intercept.copy()

    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None:
        is_stage = goal.forcing > 0  # one on the way to alpha, which is not worth a read
        if not is_stage:
            super().minimise(alpha, goal, monitor)
            self.smooth.damping = self.damping

    def step(self, alpha: float, goal: Goal, forcing: float, monitor: Monitor) -> Step:
        """The step is one of zero if the present point meets the goal, since any other would cost a read."""
        smooth, ws, at = self.smooth, self.ws, self.at
        found = smooth.expansion(smooth.parameters(ws, (at.coef, at.intercept), self.damping))
        objective = max(abs(found.loss + ws.regulariser.value(at.coef, alpha)), FADED * smooth.problem.null_loss)

        # The intercepts are eliminated, and follow the coefficients at their best.
        places, intercepts = smooth.places(ws), smooth.intercepts
        inverse = pseudo_inverse(found.hessian[np.ix_(intercepts, intercepts)])
        coupling = found.hessian[np.ix_(intercepts, places)] * ws.factors
        slopes = found.gradient[intercepts]
        H = found.hessian[np.ix_(places, places)] * ws.factors * ws.factors[:, None] - coupling.T @ inverse @ coupling
        gradient = found.gradient[places] * ws.factors - coupling.T @ inverse @ slopes

        gain = self.solve_model(Stored.of(H), gradient, alpha) + 0.5 * float(slopes @ inverse @ slopes)
        monitor.passes += 1
        shifts = np.zeros(len(at.intercept))
        shifts[: len(intercepts)] = -inverse @ (slopes + coupling @ (self.trial - at.coef))
        # A damped model understates the error.
        error = self.gap(gradient, alpha, gain) / objective if self.damping <= NO_DAMPING else np.inf
        if error <= goal.tol:
            self.trial = at.coef
            return Step(None, 0 * shifts, 0.0, objective, error, error)
        return Step(None, shifts, gain, objective, error, error)

    def solve_model(self, hessian: Stored, gradient: Floats, alpha: float) -> float:
        """Make `trial` the minimum of the model, and return its gain."""
        R = self.ws.regulariser
        self.trial = self.at.coef.copy()
        model = hessian.model(self.trial, gradient, self.at.loss)
        solver = model_solver(model, R, self.smooth.problem.null_loss, self.smooth.options)
        solver.descent.local = not R.convex
        monitor = Monitor(Options(), (), "")
        solver.minimise(alpha, Goal(MODEL_TOL), monitor)
        if R.piecewise_quadratic:
            solver.polish(alpha, monitor)
        return solver.descent.gain

    def gap(self, gradient: Floats, alpha: float, gain: float) -> float:
        """Estimate the gap at the present point, or what stands in for one, from what a step would gain."""
        R, at = self.ws.regulariser, self.at
        if not R.convex:
            return sqrt(gain * abs(at.loss))
        if alpha == 0 or self.smooth.criterion.unpenalised:
            return gain
        gradient = gradient.copy()
        gradient[R.loose(at.coef, alpha, 0, 0)] = 0
        return estimated_gap(R, at.coef, gradient, alpha, at.loss) + gain

    def search(self, alpha: float, step: Step) -> float:
        """Each trial is a read. It is made at the damping that follows a whole step, so that it serves the next too."""
        if not step.gain:
            return 1.0
        smooth, R, at = self.smooth, self.ws.regulariser, self.at
        before = at.loss + R.value(at.coef, alpha)
        hidden = HIDDEN * step.objective
        length = 1.0
        for _ in range(BACKTRACKS):
            coef = R.clip(at.coef + length * (self.trial - at.coef))
            intercept = at.intercept + length * step.shifts
            loss = smooth.expansion(smooth.parameters(self.ws, (coef, intercept), self.eased_damping())).loss
            rise = loss + R.value(coef, alpha) - before
            if rise <= (hidden if step.gain < hidden else -ARMIJO * length * step.gain):
                self.at = Position(coef, intercept, loss)
                return length
            length *= 0.5 if rise < WILD * step.gain else 0.1
        return 0.0
