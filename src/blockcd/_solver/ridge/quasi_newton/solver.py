"""A smooth loss with a pure L2 penalty, by preconditioned L-BFGS (Liu and Nocedal, 1989).

A step reads X twice, where it lies, and all outputs share each read. Its line search reads only the scores. With
derivatives u that sum to zero for the intercept, and the gradient g = A'u + l2 v, the duality gap is

    f(z) + f*(u) - u.z  +  |g|^2 / (2 l2)

The last term is nearly all of it, and each step gets that for nothing.
"""

from collections import deque
from collections.abc import Iterator
from functools import partial
from math import log, sqrt
from typing import NamedTuple

import numpy as np

from ...._datafit import Datafit
from ...._model.canonical import Canonical
from ...._util.types import EPS, Floats
from ....result import Solution
from ... import route, shortcuts
from ...certificate import Certificate, ratio
from ...monitor import Monitor, Report
from ...stall import StallDetector
from ..rows import ridge_criterion
from .banded import Banded
from .line_search import CLOSE_SEARCH, LOOSE_SEARCH, Parabola, guess_length, minimise
from .memory import Memory
from .sampled import Copied, HessianPreconditioned
from .spaces import Coefficients, Space, State
from .span import Kernel, RowSpan

SPACES: dict[str, type[Space]] = {
    space.name: space for space in (HessianPreconditioned, Copied, Banded, Coefficients, RowSpan, Kernel)
}

MOST_DEPTH = 20  # steps in memory; more would seldom save a step
LEAST_DEPTH = 4  # even where they take longer to read than X does
PAIR_COST = 8.0  # nanoseconds of a step that buy a place for one number of a pair, so that memory takes a quarter of it
LEAST_GAIN = 1e-25  # of the objective. A gain is a product of two slopes, so only a smaller one is rounding
RATE_WINDOW = 3  # steps over which the rate of convergence is measured
NEWTON_STEPS = 4  # at most, that end a fit where they are cheap
LAST_NEWTON_GAIN = 1e-11  # a Newton step that gains so small a share of the objective leaves only rounding


class Progress(NamedTuple):
    """What the gradient says of the present point."""

    slopes: Floats  # of the objective
    objective: float
    error: float  # an estimate of the certificate's


class DualTerms(NamedTuple):
    """What some rows add to the certificate."""

    fenchel_gap: float
    squared_move: float  # from the derivatives of the loss to the dual point
    largest_scale: float  # that keeps the dual point in the domain of the conjugate


def forecast(errors: deque[float]) -> float:
    """Return the number of steps that would bring the last of some errors down to 1."""
    if not 0 < errors[-1] < errors[0] < np.inf:
        return np.inf
    return max((len(errors) - 1) * log(errors[-1]) / (log(errors[0] / errors[-1]) + EPS), 1)


class QuasiNewtonSolver:
    """Iterates over the solutions at falling alphas. Each step counts as a pass."""

    def __init__(self, problem: Canonical, alphas: Floats, x0: Floats | None, monitor: Monitor) -> None:
        self.problem = problem
        self.datafit = problem.datafit
        self.alphas = alphas.tolist()
        self.monitor = monitor
        self.options = monitor.options
        self.criterion = ridge_criterion(problem, self.options.tol)
        self.space = space = SPACES[route.quasi_newton_space(problem, self.options)](problem)
        space.keeps_grams = len(alphas) > 1

        size = len(space.penalised)
        depth = min(max(space.step_cost / (PAIR_COST * size), LEAST_DEPTH), MOST_DEPTH)
        self.memory = Memory(int(depth), size, space.left, space.right)
        self.scale = 1.0  # a factor on the preconditioner, learnt from the lengths of steps
        self.pilot_misled = False  # in the last line search
        # With no earlier step to go by, the length of the next may be far from 1, and a closer search saves steps.
        self.first_search = min(max((space.trial_cost / space.step_cost) ** 2, CLOSE_SEARCH), LOOSE_SEARCH)

        self.state = self.first_state(x0)
        gradient = space.null_gradient() if x0 is None else None
        if gradient is None:
            self.state, gradient = space.arrive(self.state)
        self.gradient = gradient  # of the loss

    def first_state(self, x0: Floats | None) -> State:
        """Return the state at x0, unless that is worse than a cold start."""
        null_scores = self.problem.null_intercept[:, None].repeat(self.datafit.n_rows, axis=1)
        cold = self.space.at(self.space.null(), null_scores)
        if x0 is None:
            return cold
        x = self.space.place(x0)
        if x is not None:
            with np.errstate(all="ignore"):
                warm = self.with_best_intercept(x)
                is_better = self.objective(warm, self.alphas[0] * self.space.rows.l2) <= cold.loss
            if is_better or not self.options.max_passes:
                return warm
        self.monitor.ignore_start(x0)
        return cold

    def with_best_intercept(self, x: Floats) -> State:
        scores = self.space.scores(x)
        state = self.space.at(x, scores)
        if not (self.problem.fit_intercept and np.isfinite(scores).all()):
            return state
        shift = self.datafit.best_intercept(state.scores)
        x[self.space.penalised == 0] += shift
        return self.space.at(x, scores + shift[:, None])

    def objective(self, state: State, l2: float) -> float:
        return state.loss + l2 / 2 * self.space.dot(state.x, state.x * self.space.penalised)

    def move(self, direction: Floats, slope: float, l2: float) -> float:
        """Move to near the minimum along a direction, and return the length of the step."""
        space, start = self.space, self.state
        penalised = direction * space.penalised
        penalty = Parabola(l2 * space.dot(penalised, start.x), l2 * space.dot(penalised, direction))
        pilot = None if self.pilot_misled else space.pilot(start, direction)
        guess = guess_length(pilot, slope, penalty) if pilot else 1.0
        share = LOOSE_SEARCH if self.memory.count else self.first_search
        self.state, length = minimise(space.line(start, direction), start, penalty, slope, guess, share)
        self.pilot_misled = pilot is not None and length != guess
        return length

    def step(self, slopes: Floats, l2: float, steps_left: float) -> float:
        """Take one step from a point where the objective has these slopes, and return about what it gained."""
        space, memory = self.space, self.memory
        if space.adapt(self.state.h, l2, steps_left):
            memory.forget()
            self.scale = 1.0
        direction = -memory.solve(slopes, lambda v: self.scale * space.precondition(v))
        slope = space.dot(direction, slopes)
        length = self.move(direction, slope, l2) if slope < 0 else 0.0
        last_gradient = self.gradient
        self.state, self.gradient = space.arrive(self.state)
        if not length:
            memory.forget()
            return 0.0
        step = length * direction
        memory.add(step, self.gradient - last_gradient + l2 * space.penalised * step)
        self.scale *= length
        return -slope * length / 2

    def intercept_step(self, state: State) -> tuple[Floats, Floats]:
        """Return a Newton step on the intercepts, as a column, and the curvatures that it rests on."""
        datafit = self.datafit
        h = state.h if state.h.any() else state.h + datafit.safe_curvature(state.scores, state.h)
        if not self.problem.fit_intercept:
            return np.zeros((len(h), 1)), h
        slopes = datafit.average(state.u) if self.space.drifts else self.gradient[self.space.penalised == 0]
        return -(datafit.intercept_inverse(h) @ slopes)[:, None], h

    def certify(self, l2: float) -> tuple[Report, Certificate]:
        """The dual point is u after a Newton step on the intercepts, which makes it sum to zero."""
        space, state = self.space, self.state
        v, b = space.split(state.x)
        if space.drifts:
            state = space.at(state.x, space.matvec(v, b))
        shift, h = self.intercept_step(state)

        def dual_point(scale: float, part: Datafit, rows: slice, u: Floats) -> Floats:
            return scale * (u + part.hessian_product(h[:, rows], shift))

        def measure(scale: float, part: Datafit, rows: slice, u: Floats) -> DualTerms:
            point = dual_point(scale, part, rows, u)
            fenchel_gap = part.fenchel_gap(state.scores[:, rows], point)
            return DualTerms(fenchel_gap, part.average((point - u) ** 2).sum(), part.dual_scale(point))

        terms = space.each_part(state, partial(measure, 1.0))
        scale = min(term.largest_scale for term in terms)
        if scale < 1:
            terms = space.each_part(state, partial(measure, scale))
        fenchel_gap = sum(term.fenchel_gap for term in terms)
        penalty = l2 / 2 * float(np.vdot(v, v))

        def with_gradient(gradient: Floats, slack: float = 0.0) -> Certificate:
            length = float(np.linalg.norm(gradient + l2 * v)) + slack
            return self.criterion.of_gap(state.loss, penalty, fenchel_gap + length * length / (2 * l2))

        if not space.drifts:  # u has moved so little that the Cauchy-Schwarz inequality may spare a read of X
            slack = sqrt(space.squares.sum() * sum(term.squared_move for term in terms))
            gradient, _ = space.split(self.gradient)
            certificate = with_gradient(gradient, slack)
            if certificate.converged:
                return self.report(v, b), certificate
        gradient, _ = space.rmatvec(np.hstack(space.each_part(state, partial(dual_point, scale))))
        return self.report(v, b), with_gradient(gradient)

    def report(self, v: Floats, b: Floats) -> Report:
        coef = v * self.space.rows.factors
        intercept = np.zeros(len(coef))
        if self.problem.fit_intercept:
            intercept = self.space.balanced(self.datafit.base + b - coef @ self.problem.mean)
        places = np.flatnonzero(coef != 0)
        return places, coef.ravel()[places], intercept

    def look(self, l2: float) -> tuple[Report, float]:
        scans = self.space.scans
        report = self.report(*self.space.split(self.state.x))
        self.space.scans = scans  # a fit that is watched reports the same counts
        return report, self.objective(self.state, l2)

    def progress(self, l2: float) -> Progress:
        space = self.space
        v = self.state.x * space.penalised
        slopes = self.gradient + l2 * v
        penalty = l2 / 2 * space.dot(v, v)
        objective = self.state.loss + penalty
        gap = space.dot(slopes, slopes * space.penalised) / (2 * l2)
        return Progress(slopes, objective, ratio(gap, self.criterion.allowed(objective, penalty)))

    def newton_step_pays(self, monitor: Monitor) -> bool:
        work = monitor.passes * self.space.step_cost
        return shortcuts.polishes(self.space.exact_cost, work, len(self.alphas), self.options)

    def solve(self, alpha: float, monitor: Monitor) -> Solution:
        """The certificate is asked for when the slopes say that it will pass, and later if they have been wrong."""
        space = self.space
        l2 = alpha * space.rows.l2
        most_passes = route.QUASI_NEWTON_STEPS * space.n_outputs
        stall = StallDetector(patience=3)
        stalled = False
        near_error = 1.0  # the estimate at which the certificate is expected to pass
        newton_steps = NEWTON_STEPS
        taken: tuple[str, ...] = (space.name,)
        errors: deque[float] = deque(maxlen=RATE_WINDOW + 1)
        self.memory.forget()
        monitor.watch(partial(self.look, l2))
        while True:
            slopes, objective, error = self.progress(l2)
            errors.append(error)
            goes_on = monitor.may_go_on()
            is_near = error <= near_error
            polishes = is_near and goes_on and newton_steps > 0 and self.newton_step_pays(monitor)
            if polishes:
                taken = (space.name, "polish")
            elif is_near or stalled or not goes_on:
                report, certificate = self.certify(l2)
                monitor.count_round(alpha, certificate, self.problem.regulariser.size, space.scans, taken)
                space.scans = 0
                status = certificate.status(monitor, stalled)
                if status:
                    return monitor.solution(report, certificate, status)
                near_error = error / max(2 * certificate.error, 1)

            gain = self.step(slopes, l2, 0 if polishes else forecast(errors))
            monitor.passes += 1
            if polishes:
                newton_steps = newton_steps - 1 if gain > LAST_NEWTON_GAIN * objective else 0
            stalled = stall.update(error, gain > LEAST_GAIN * objective) or monitor.passes >= most_passes

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        monitor = self.monitor
        for alpha in self.alphas:
            yield self.solve(alpha, monitor), monitor
            monitor = monitor.next_point()
