"""A smooth loss with a pure L2 penalty, by preconditioned L-BFGS (Liu and Nocedal, 1989).

A step reads X twice, where it lies, and all outputs share each read. Its line search reads only the scores. With
derivatives u that sum to zero for the intercept, and the gradient g = A'u + l2 v, the duality gap is

    f(z) + f*(u) - u.z  +  |g|^2 / (2 l2)

The last term is nearly all of it, and each step gets that for nothing.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from math import log, sqrt

import numpy as np

from ..._canonical import Canonical
from ..._datafit import Datafit
from ..._types import EPS, Floats
from ...result import Solution
from .. import route, shortcuts
from ..certificate import Certificate, StoppingCriterion, ratio
from ..monitor import Monitor, Report
from ..stall import StallDetector
from .banded import Banded
from .memory import Memory
from .sampled import Copied, Newton
from .spaces import Coefficients, Line, Space, State
from .span import Kernel, RowSpan

SPACES: dict[str, type[Space]] = {
    "hessian": Newton, "copied": Copied, "sampled": Banded, "diagonal": Coefficients, "span": RowSpan,
    "kernel": Kernel,
}  # fmt: skip

DEPTH, LEAST_DEPTH = 20, 4  # steps in memory; and where they would take longer to read than X does
PAIR_COST = 8.0  # nanoseconds of a step that buy a place for one number of a pair, so that memory takes a quarter of it
FLAT, FLATTEST = 0.3, 0.02  # the share of its first slope at which a line search ends; and where trials are cheap
TRIALS, FURTHEST, NEAREST = 30, 4.0, 0.1  # in a line search; how far one may go beyond the last; and into a bracket
ROUNDING, NOISE = 8 * EPS, 1e-25  # of the objective: in its value; and in a gain, which is a product of two slopes
WINDOW = 3  # steps over which the rate of convergence is measured
EXACT_STEPS, SETTLED = 4, 1e-11  # at most; and the relative gain of a Newton step that leaves only rounding


def search(trial: Callable[[float], tuple[bool, float]], slope: float, length: float) -> None:
    """Try lengths, by secants of the slope, until one will do. `trial` says whether it does, and gives the slope."""
    low, high = (0.0, slope), (np.inf, np.inf)
    for _ in range(TRIALS):
        with np.errstate(over="ignore", invalid="ignore"):
            done, now = trial(length)
        if done:
            return
        if now < 0:
            low = length, now
        else:
            high = length, now if now < np.inf else np.inf
        if high[0] == np.inf:
            length *= min(slope / (slope - now), FURTHEST) if now > slope else FURTHEST
        else:
            length = low[0] + (high[0] - low[0]) * min(max(low[1] / (low[1] - high[1]), NEAREST), 1 - NEAREST)


def guessed(pilot: Line, slope: float, curvature: float) -> float:
    """The length at which a slope would vanish, if it changed as the pilot's does, and with the penalty's curvature."""
    lengths, start = [], pilot(0)[1]

    def trial(length: float) -> tuple[bool, float]:
        lengths.append(length)
        now = slope + pilot(length)[1] - start + length * curvature
        return abs(now) <= -FLATTEST * slope or length > FURTHEST, now

    search(trial, slope, 1.0)
    return lengths[-1]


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
        self.memory, space.keeps_grams = Memory(int(depth), size, space.left, space.right), len(alphas) > 1
        self.state, self.scale, self.misled = self.first_state(x0), 1.0, False
        known = None if x0 is not None else space.null_gradient()
        self.state, self.gradient = space.arrive(self.state) if known is None else (self.state, known)  # of the loss
        # With no earlier step to go by, the length of the next may be far from 1, and a closer search saves steps.
        self.flat = min(max((space.trial_cost / space.step_cost) ** 2, FLATTEST), FLAT)

    def first_state(self, x0: Floats | None) -> State:
        """x0, unless it is worse than a cold start."""
        datafit, space, l2 = self.datafit, self.space, self.alphas[0] * self.space.rows.l2
        cold = space.at(space.null(), self.problem.null_intercept[:, None].repeat(datafit.n_rows, axis=1))
        if x0 is None:
            return cold
        if (x := space.place(x0)) is not None:
            with np.errstate(all="ignore"):
                warm = space.at(x, scores := space.scores(x))
                if self.problem.fit_intercept and np.isfinite(scores).all():
                    x[space.penalised == 0] += (shift := datafit.best_intercept(warm.scores))
                    warm = space.at(x, scores + shift[:, None])
                if self.objective(warm, l2) <= cold.loss or not self.options.max_passes:
                    return warm
        self.monitor.ignore_start(x0)
        return cold

    def objective(self, state: State, l2: float) -> float:
        return state.loss + l2 / 2 * self.space.dot(state.x, state.x * self.space.penalised)

    def move(self, direction: Floats, slope: float, l2: float) -> float:
        """To near the minimum along a direction; return the length of the step."""
        space, start, penalised = self.space, self.state, direction * self.space.penalised
        first, second = l2 * space.dot(penalised, start.x), l2 * space.dot(penalised, direction)
        pilot = None if self.misled else space.pilot(start, direction)
        guess, line = guessed(pilot, slope, second) if pilot else 1.0, space.line(start, direction)
        best, lowest, level = 0.0, np.inf, -(FLAT if self.memory.count else self.flat) * slope

        def trial(length: float) -> tuple[bool, float]:
            nonlocal best, lowest
            end, now = line(length)
            rise, now = end.loss - start.loss + length * (first + length * second / 2), now + first + length * second
            if not (rise <= ROUNDING * abs(start.loss) and (abs(now) <= level or rise < lowest)):
                return False, now
            self.state, best, lowest = end, length, rise
            return abs(now) <= level, now

        search(trial, slope, guess)
        self.misled = bool(pilot) and best != guess
        return best

    def step(self, slopes: Floats, l2: float, steps_left: float) -> float:
        """One step from a point where the objective has these slopes. Returns about what it gained."""
        space, memory = self.space, self.memory
        if space.adapt(self.state.h, l2, steps_left):
            memory.forget()
            self.scale = 1.0
        direction = -memory.solve(slopes, lambda v: self.scale * space.precondition(v))
        slope = space.dot(direction, slopes)
        length, gradient = self.move(direction, slope, l2) if slope < 0 else 0.0, self.gradient
        self.state, self.gradient = space.arrive(self.state)
        if not length:
            memory.forget()
            return 0.0
        step = length * direction
        memory.add(step, self.gradient - gradient + l2 * space.penalised * step)
        self.scale *= length
        return -slope * length / 2

    def certify(self, l2: float) -> tuple[Report, Certificate]:
        """The dual point is u after a Newton step on the intercepts, which makes it sum to zero."""
        datafit, space, state = self.datafit, self.space, self.state
        v, b = space.split(state.x)
        if space.drifts:
            state = space.at(state.x, space.matvec(v, b))
        h = state.h if state.h.any() else state.h + datafit.safe_curvature(state.scores, state.h)
        sums = datafit.average(state.u) if space.drifts else self.gradient[space.penalised == 0]
        shift, scale = -(datafit.intercept_inverse(h) @ sums)[:, None] * self.problem.fit_intercept, 1.0

        def dual(part: Datafit, rows: slice, u: Floats) -> Floats:
            return scale * (u + part.hessian_product(h[:, rows], shift))

        def measure(part: Datafit, rows: slice, u: Floats) -> tuple[float, float, float]:
            point = dual(part, rows, u)
            return (
                part.fenchel_gap(state.scores[:, rows], point),
                part.average((point - u) ** 2).sum(),
                part.dual_scale(point),
            )

        shares, moves, scales = zip(*space.each_part(state, measure), strict=True)
        if (scale := min(scales)) < 1:
            shares, moves, _ = zip(*space.each_part(state, measure), strict=True)
        penalty = l2 / 2 * float(np.vdot(v, v))

        def with_gradient(gradient: Floats, slack: float = 0.0) -> Certificate:
            length = float(np.linalg.norm(gradient + l2 * v)) + slack
            return self.criterion.of_gap(state.loss, penalty, sum(shares) + length * length / (2 * l2))

        if not space.drifts:  # u has moved so little that Cauchy and Schwarz may spare a read of X
            slack = sqrt(space.squares.sum() * sum(moves))
            if (certificate := with_gradient(space.split(self.gradient)[0], slack)).converged:
                return self.report(v, b), certificate
        return self.report(v, b), with_gradient(space.rmatvec(np.hstack(space.each_part(state, dual)))[0])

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
        stalled, exact_steps, taken, most = False, 0, {space.name: True}, route.QUASI_NEWTON_STEPS * space.n_outputs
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
            exact = exact and shortcuts.polishes(space.exact_cost, work, len(self.alphas), self.options)
            if exact:
                taken["polish"] = True
            elif near or stalled or not goes_on:
                report, certificate = self.certify(l2)
                monitor.count_round(alpha, certificate, self.problem.regulariser.size, space.scans, tuple(taken))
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
