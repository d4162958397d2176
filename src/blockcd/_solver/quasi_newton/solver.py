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

from ... import _costs
from ..._canonical import Canonical
from ..._types import EPS, Floats
from ...result import Solution
from .. import route
from ..certificate import Certificate, StoppingCriterion, ratio
from ..monitor import Monitor, Report
from ..primal.dual_point import intercept_step, orthogonal
from ..stall import StallDetector
from .memory import Memory
from .sampled import Copied, Newton, Sampled
from .spaces import Coefficients, Space
from .span import Kernel, RowSpan

SPACES: dict[str, type[Space]] = {
    "hessian": Newton, "copied": Copied, "sampled": Sampled, "diagonal": Coefficients, "span": RowSpan,
    "kernel": Kernel,
}  # fmt: skip

DEPTH, LEAST_DEPTH = 20, 4  # steps in memory; and where they would take longer to read than X does
PAIR_COST = 8.0  # nanoseconds of a step that buy a place for one number of a pair, so that memory takes a quarter of it
FLAT, FLATTEST = 0.3, 0.02  # the share of its first slope at which a line search ends; and where trials are cheap
TRIALS, FURTHEST, NEAREST = 30, 4.0, 0.1  # in a line search; how far one may go beyond the last; and into a bracket
ROUNDING, NOISE = 8 * EPS, 1e-25  # of the objective: in its value; and in a gain, which is a product of two slopes
WINDOW = 3  # steps over which the rate of convergence is measured
EXACT_STEPS, SETTLED = 4, 1e-11  # at most; and the relative gain of a Newton step that leaves only rounding


class State(NamedTuple):
    """A point, with the loss and its derivatives at its scores."""

    x: Floats
    scores: Floats
    loss: float
    u: Floats
    h: Floats


def forecast(errors: deque[float]) -> float:
    """The steps that would bring the last of some errors down to 1."""
    if not 0 < errors[-1] < errors[0] < np.inf:
        return np.inf
    return max((len(errors) - 1) * log(errors[-1]) / (log(errors[0] / errors[-1]) + EPS), 1)


class QuasiNewtonSolver:
    """Iterates over the solutions at falling alphas. Each step counts as a pass."""

    def __init__(self, problem: Canonical, alphas: Floats, x0: Floats | None, monitor: Monitor) -> None:
        self.problem, self.datafit, self.alphas = problem, problem.datafit, alphas.tolist()
        self.monitor, self.options = monitor, monitor.options
        self.space = space = SPACES[route.quasi_newton_space(problem, self.options)](problem)
        facts = problem.null_loss, self.datafit.lower_bound, True, False, False
        self.criterion, size = StoppingCriterion(self.options.tol, *facts), len(space.penalised)
        depth = min(max(space.step_cost / (PAIR_COST * size), LEAST_DEPTH), DEPTH)
        self.memory, self.offset = Memory(int(depth), size, space.left, space.right), self.datafit.offset
        self.state, self.scale = self.first_state(x0), 1.0
        self.gradient = (space.null_gradient if x0 is None else space.gradient)(self.state.u)  # of the loss
        trial_cost = 2 * _costs.STEP + _costs.SCORE * self.state.u.size
        # With no earlier step to go by, the length of the next may be far from 1, and a closer search saves steps.
        self.flat = min(max((trial_cost / space.step_cost) ** 2, FLATTEST), FLAT)

    def at(self, x: Floats, scores: Floats) -> State:
        scores = scores if self.offset is None else scores + self.offset
        return State(x, scores, *self.datafit.evaluate(scores))

    def first_state(self, x0: Floats | None) -> State:
        """x0, unless it is worse than a cold start."""
        datafit, space, l2 = self.datafit, self.space, self.alphas[0] * self.space.rows.l2
        cold = self.at(space.null(), self.problem.null_intercept[:, None].repeat(datafit.n_rows, axis=1))
        if x0 is None:
            return cold
        if (x := space.place(x0)) is not None:
            with np.errstate(all="ignore"):
                warm = self.at(x, scores := space.scores(x))
                if self.problem.fit_intercept and np.isfinite(scores).all():
                    x[space.penalised == 0] += (shift := datafit.best_intercept(warm.scores))
                    warm = self.at(x, scores + shift[:, None])
                if self.objective(warm, l2) <= cold.loss or not self.options.max_passes:
                    return warm
        self.monitor.ignore_start(x0)
        return cold

    def objective(self, state: State, l2: float) -> float:
        return state.loss + l2 / 2 * self.space.dot(state.x, state.x * self.space.penalised)

    def search(self, direction: Floats, slope: float, l2: float) -> float:
        """Move to near the minimum along a direction, by secants of the slope; return the length of the step."""
        space, datafit, start = self.space, self.datafit, self.state
        dz, penalised = space.scores(direction), direction * space.penalised
        first, second = l2 * space.dot(penalised, start.x), l2 * space.dot(penalised, direction)
        length, best, lowest, low, high = 1.0, 0.0, np.inf, (0.0, slope), (np.inf, np.inf)
        noise, weighted = ROUNDING * abs(start.loss), dz * datafit.shares
        for _ in range(TRIALS):
            scores = start.scores + (dz if length == 1 else length * dz)
            with np.errstate(over="ignore", invalid="ignore"):
                loss, u, h = datafit.evaluate(scores)
                rise = loss - start.loss + length * (first + length * second / 2)
                now = float(np.vdot(u, weighted)) + first + length * second
            flat = abs(now) <= -(FLAT if self.memory.count else self.flat) * slope
            if rise <= noise and (flat or rise < lowest):
                self.state, best, lowest = State(start.x + length * direction, scores, loss, u, h), length, rise
                if flat:
                    break
            if now < 0:
                low = length, now
            else:
                high = length, now if now < np.inf else np.inf
            if high[0] == np.inf:
                length *= min(slope / (slope - now), FURTHEST) if now > slope else FURTHEST
            else:
                length = low[0] + (high[0] - low[0]) * min(max(low[1] / (low[1] - high[1]), NEAREST), 1 - NEAREST)
        return best

    def step(self, slopes: Floats, l2: float, steps_left: float) -> float:
        """One step from a point where the objective has these slopes. Returns about what it gained."""
        space, memory = self.space, self.memory
        if space.adapt(self.state.h, l2, steps_left):
            memory.forget()
            self.scale = 1.0
        direction = -memory.solve(slopes, lambda v: self.scale * space.precondition(v))
        slope = space.dot(direction, slopes)
        if not (slope < 0 and (length := self.search(direction, slope, l2))):
            memory.forget()
            return 0.0
        gradient, self.gradient, step = self.gradient, space.gradient(self.state.u), length * direction
        memory.add(step, self.gradient - gradient + l2 * space.penalised * step)
        self.scale *= length
        return -slope * length / 2

    def certify(self, l2: float) -> tuple[Report, Certificate]:
        datafit, space, state = self.datafit, self.space, self.state
        v, b = space.split(state.x)
        _, scores, loss, u, h = self.at(state.x, space.matvec(v, b)) if space.drifts else state
        if self.problem.fit_intercept:
            u = orthogonal(datafit, scores, u, h, partial(intercept_step, datafit))[0].u
        u = u if (scale := datafit.dual_scale(u)) == 1 else scale * u
        penalty, share = l2 / 2 * float(np.vdot(v, v)), datafit.fenchel_gap(scores, u)

        def with_gradient(gradient: Floats, slack: float = 0.0) -> Certificate:
            length = float(np.linalg.norm(gradient + l2 * v)) + slack
            return self.criterion.of_gap(loss, penalty, share + length * length / (2 * l2))

        if not space.drifts:  # u has moved so little that Cauchy and Schwarz may spare a read of X
            slack = sqrt(space.squares.sum() * datafit.average((u - state.u) ** 2).sum())
            if (certificate := with_gradient(space.split(self.gradient)[0], slack)).converged:
                return self.report(v, b), certificate
        return self.report(v, b), with_gradient(space.rmatvec(u)[0])

    def report(self, v: Floats, b: Floats) -> Report:
        problem, coef = self.problem, v * self.space.rows.factors
        intercept = self.space.balanced(self.datafit.base + b - coef @ problem.mean) * problem.fit_intercept
        places = np.flatnonzero(coef != 0)
        return places, coef.ravel()[places], intercept

    def look(self, l2: float) -> tuple[Report, float]:
        scans, found = self.space.scans, self.report(*self.space.split(self.state.x))
        self.space.scans = scans  # to look changes nothing
        return found, self.objective(self.state, l2)

    def solve(self, alpha: float, monitor: Monitor) -> Solution:
        """The certificate is asked for when the slopes say that it will pass; more cautiously if they were wrong."""
        space, l2, stall, caution = self.space, alpha * self.space.rows.l2, StallDetector(3), 1.0
        stalled, exact_steps, shortcuts, most = False, 0, {space.name: True}, route.QUASI_NEWTON_STEPS * space.n_outputs
        errors: deque[float] = deque(maxlen=WINDOW + 1)
        self.memory.forget()
        monitor.watch(partial(self.look, l2))
        while True:
            v = self.state.x * space.penalised
            slopes, penalty = self.gradient + l2 * v, l2 / 2 * space.dot(v, v)
            objective = self.state.loss + penalty
            gap = space.dot(slopes, slopes * space.penalised) / (2 * l2)
            error, goes_on = ratio(gap, self.criterion.allowed(objective, penalty)), monitor.may_go_on()
            errors.append(error)
            work, near = monitor.passes * space.step_cost, error <= caution
            exact = near and goes_on and exact_steps < EXACT_STEPS
            exact = exact and route.polishes(space.exact_cost, work, len(self.alphas), self.options)
            if exact:
                shortcuts["polish"] = True
            elif near or stalled or not goes_on:
                report, certificate = self.certify(l2)
                monitor.count_round(alpha, certificate, self.problem.regulariser.size, space.scans, tuple(shortcuts))
                space.scans, caution = 0, error / max(2 * certificate.error, 1)
                if status := certificate.status(monitor, stalled):
                    return monitor.solution(report, certificate, status)
            gain, monitor.passes = self.step(slopes, l2, 0 if exact else forecast(errors)), monitor.passes + 1
            exact_steps += exact * (1 if gain > SETTLED * objective else EXACT_STEPS)
            stalled = stall.update(error, gain > NOISE * objective) or monitor.passes >= most

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        monitor = self.monitor
        for alpha in self.alphas:
            yield self.solve(alpha, monitor), monitor
            monitor = monitor.next_point()
