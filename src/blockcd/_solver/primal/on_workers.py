"""Tall data that stays on Dask's workers: proximal Newton steps, each from one read that returns a Hessian.

The model is swept here, with the intercepts at their best. The dual point is the derivative after a Newton step on the
intercepts and the unpenalised coordinates. Its gradient follows from the Hessian, and one more read gives its gap.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ... import _remote
from ..._kernels import Columns, Lines, Model
from ..._null_space import FLAT
from ..._remote import CanonicalRemote, Expansion
from ..._types import EPS, TINY, Floats, Indices
from ..certificate import Point, WorkingSet
from ..model_solver import Goal
from ..monitor import Monitor
from ..options import Options
from ..shortcuts import Mode
from .dual_point import LEAST_DAMPING
from .newton import BACKTRACKS, FAINT, FIRST_DAMPING, NO_DAMPING
from .smooth import GRADIENT_NOISE, Round, Smooth
from .subproblem import Subproblem, Trial, model_solver

ARMIJO = 1e-4  # the share of the promised fall that a step must give
HIDDEN = 1e-11  # of the objective: a fall that the rounding of large scores may hide
MODEL_TOL = 1e-14  # a model costs nothing beside a read, so each is solved to rounding level


class OnWorkers(Smooth):
    name, scan_cost, first_batch, largest_batch = "workers", 1e9, 1, 1
    problem: CanonicalRemote

    def __init__(self, problem: CanonicalRemote, options: Options) -> None:
        super().__init__(problem, options)
        datafit, (K, d) = problem.datafit, (problem.layout.n_outputs, problem.layout.n_features)
        self.lower_bound, self.flattens, self.softmax = datafit.lower_bound, datafit.exponential_tail, datafit.softmax
        self.fit_intercept, self.shift_invariant = problem.fit_intercept, datafit.shift_invariant
        self.base, self.centre, self.shape = np.zeros(K), problem.binding.mean, (K, d + 1)
        self.intercepts = np.arange(K * self.fit_intercept) * (d + 1) + d  # their places in an expansion
        self.damping, self.last = 0.0 if datafit.strictly_convex else FIRST_DAMPING, dict[Any, Expansion]()

    def spread(self, features: Indices) -> Floats:
        return np.sqrt(self.problem.squares[features]) * self.layout.factors(features)

    def read(self, task: Any, *arguments: Any) -> Any:
        self.scans += 1
        return self.problem.rows.read(partial(_remote.in_bands, task), self.problem.binding, *arguments)

    def theta(self, ws: WorkingSet, coef: Floats, intercept: Floats | None) -> Floats:
        theta = np.zeros(self.shape)
        theta[ws.outputs, ws.features] = coef * ws.factors
        theta[:, -1] = self.problem.null_intercept if intercept is None else intercept
        return theta

    def expansion(self, theta: Floats, damping: float) -> Expansion:
        """The last is kept."""
        if (key := (theta.tobytes(), damping)) not in self.last:
            found = self.read(_remote.expand, theta, damping)
            self.last.clear()
            self.last[key] = found
        return self.last[key]

    def places(self, ws: WorkingSet) -> Indices:
        return ws.outputs * self.shape[1] + ws.features

    def loss(self, ws: WorkingSet, trial: Trial) -> tuple[float, Floats]:
        theta = self.theta(ws, *trial)
        return self.expansion(theta, self.damping).loss, theta[:, -1]

    def restrict(self, ws: WorkingSet, start: Point, points_left: int, mode: Mode) -> Subproblem:
        return NewtonOnWorkers(self, ws, start)

    def evaluate(self, ws: WorkingSet, trials: Sequence[Trial], alphas: Any, after: Round | None = None) -> list[Point]:
        return [self.point(ws, trial, alpha, after) for trial, alpha in zip(trials, alphas, strict=True)]

    def point(self, ws: WorkingSet, trial: Trial, alpha: float, after: Round | None) -> Point:
        theta, damping = self.theta(ws, *trial), min(self.damping, LEAST_DAMPING)
        loss, gradient, H, squares = self.expansion(theta, damping)
        loose, step = (
            self.loose(ws, trial[0], alpha, np.sqrt(squares), (after or Round()).mode),
            np.zeros(len(gradient)),
        )
        moved = np.concatenate([self.places(ws)[loose], self.intercepts])
        step[moved] = -inverse(H[np.ix_(moved, moved)]) @ gradient[moved]
        decrement, left = max(-0.5 * float(gradient @ step), 0.0), (gradient + H @ step).reshape(self.shape)
        terms = cache(partial(self.read, _remote.dual_terms, theta, damping, step.reshape(self.shape)))
        orthogonal = not self.fit_intercept or np.abs(left[:, -1]).max() <= GRADIENT_NOISE * np.sqrt(squares)
        free = len(loose) and (alpha == 0 or len(self.free))
        escaping = bool(
            self.flattens and free and (terms(1.0)[1] > decrement > 0 or loss <= FAINT * self.problem.null_loss)
        )
        slopes = self.clean(self.layout.gradient(left[:, :-1]), ws, loose, np.sqrt(squares), alpha)

        def gap(scale: float) -> tuple[float, bool]:
            hopeless = after is None and decrement > self.options.tol * loss  # a start that is not worth a read
            return float(terms(scale)[0]) if orthogonal and not hopeless else np.inf, True

        parts = trial[0], theta[:, -1].copy(), loss, np.zeros(1), slopes
        return Point(ws, *parts, gap, decrement=decrement, escaping=escaping)


def inverse(H: Floats) -> Floats:
    """A pseudo-inverse, whose rank depends on no units."""
    scale = 1 / np.sqrt(np.maximum(H.diagonal(), TINY**0.5))
    return np.linalg.pinv(H * scale * scale[:, None], FLAT, hermitian=True) * scale * scale[:, None] if len(H) else H


class NewtonOnWorkers(Subproblem):
    error, work, polish_cost = 0.0, 0.0, np.inf

    def __init__(self, smooth: OnWorkers, ws: WorkingSet, start: Point) -> None:
        self.smooth, self.ws, self.coef, self.intercept = smooth, ws, start.on(ws), start.intercept.copy()

    def point(self) -> Trial:
        return self.coef.copy(), self.intercept.copy()

    def at(self, coef: Floats, intercept: Floats, alpha: float) -> tuple[Expansion, float]:
        found = self.smooth.expansion(self.smooth.theta(self.ws, coef, intercept), self.smooth.damping)
        return found, found.loss + self.ws.regulariser.value(coef, alpha)

    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None:

        smooth, R, gained = self.smooth, self.ws.regulariser, np.inf
        loose = goal.forcing > 0  # a stage on the way to alpha is not worth a read
        while not loose and monitor.may_go_on():
            found, objective = self.at(self.coef, self.intercept, alpha)
            step, shifts, gain, gap = self.model_step(found, alpha, monitor)
            size = max(abs(objective), FAINT * smooth.problem.null_loss)
            faded = (
                smooth.flattens
                and found.loss <= FAINT * smooth.problem.null_loss
                and (alpha == 0 or len(smooth.free) or not R.convex)
            )
            if smooth.damping <= LEAST_DAMPING and (
                gap <= goal.tol * size or faded or gained <= gain <= 4 * EPS * size
            ):
                return
            smooth.damping, length, gained = (
                smooth.damping / 10 if smooth.damping > NO_DAMPING else min(smooth.damping, LEAST_DAMPING),
                1.0,
                gain,
            )
            for _ in range(BACKTRACKS):
                trial = R.clip(self.coef + length * step), self.intercept + length * shifts
                if (rise := self.at(*trial, alpha)[1] - objective) <= (
                    HIDDEN * size if gain < HIDDEN * size else -ARMIJO * length * gain
                ):
                    break
                length *= 0.5 if rise < 10 * gain else 0.1
            else:
                return
            self.coef, self.intercept = trial
            if length < 0.1 and not smooth.problem.datafit.strictly_convex:
                smooth.damping = FIRST_DAMPING

    def model_step(self, found: Expansion, alpha: float, monitor: Monitor) -> tuple[Floats, Floats, float, float]:
        """In the coordinates and in the intercepts; what it gains; and about the gap before it."""
        smooth, R, factors = self.smooth, self.ws.regulariser, self.ws.factors
        places, ones, (_, g, H, _) = smooth.places(self.ws), smooth.intercepts, found
        across, within = H[np.ix_(ones, places)] * factors, inverse(H[np.ix_(ones, ones)])
        H = H[np.ix_(places, places)] * factors * factors[:, None] - across.T @ within @ across
        gradient, trial, first = (
            g[places] * factors - across.T @ within @ g[ones],
            self.coef.copy(),
            0.5 * g[ones] @ within @ g[ones],
        )
        model = Model(Columns.of(Lines(H)), trial, gradient, 1, is_gram=True)
        model.reset(found.loss, 0.0)
        options = smooth.options
        solver, inner = model_solver(model, R, smooth.problem.null_loss, options), Monitor(Options(), (), "")
        solver.descent.local = not R.convex
        solver.minimise(alpha, Goal(MODEL_TOL), inner)
        if R.piecewise_quadratic:
            solver.polish(alpha, inner)
        monitor.passes += 1
        shifts, gain = np.zeros(len(self.intercept)), solver.descent.gain + float(first)
        shifts[: len(ones)] = -within @ (g[ones] + across @ (trial - self.coef))
        if not (alpha and R.convex) or smooth.criterion.unpenalised:
            return trial - self.coef, shifts, gain, np.sqrt(gain * abs(found.loss)) if not R.convex else gain
        gradient[R.loose(self.coef, alpha, 0, 0)] = 0
        gaps = (
            share + (1 - scale) ** 2 * found.loss for share, scale in R.fenchel_gaps(self.coef, gradient, alpha, 1.0)
        )
        return trial - self.coef, shifts, gain, min(gaps, default=np.inf) + gain
