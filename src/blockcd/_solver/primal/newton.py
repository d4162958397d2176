"""Proximal Newton steps on f(z) + R(w), after Yuan, Ho and Lin (2012).

At scores z, with derivatives u and curvatures h, f is replaced by the model u.dz + dz.(h dz) / 2. That is solved
about as well as it fits, which is the forcing term, and a line search follows. So the loss meets only whole vectors.
Where steps fail, or the loss has no curvature, h is damped towards a safe one, as in Levenberg and Marquardt's method.
"""

from abc import abstractmethod
from math import log, sqrt
from typing import NamedTuple

import numpy as np

from ... import _costs
from ..._canonical import Canonical
from ..._kernels import Columns, Model
from ..._kernels.line_search import LineSearch
from ..._kernels.sweep import Outcome
from ..._types import TINY, Floats
from ..certificate import Point, WorkingSet
from ..linear import solve_unpenalised
from ..model_solver import NOISE, Goal
from ..monitor import Monitor
from ..options import Options
from ..stall import StallDetector
from .subproblem import FURTHEST, Knot, Subproblem, Trial, model_solver

FIRST_DAMPING = 0.1  # where the loss is not strictly convex. It changes by factors of ten
RETRY_DAMPING, LEAST_DAMPING, NO_DAMPING = 1e-4, 1e-10, 1e-8  # after a short step; in use; and dropped if it can be
SHORT_STEP, BACKTRACKS = 0.3, 40  # as a share of the whole step; and trials in a line search
SMALL_GAIN, HASTY_STEPS = 0.1, 12  # if more steps than this gain so little of the objective, models are left too early
LEAST_FORCING, MOST_FORCING = 1e-3, 0.3
FAINT, LONG_STRIDE = 1e-11, 0.5  # a share of the null loss, and a change in a score: together they suggest separation
ORDERED = 1e-5  # the share below which a loss that couples the rows shows it, since its Hessian then blurs
# A row far out on the wrong side has a slope but no curvature, and would pull a rare column without limit
FAR, LONGEST_PULL = 2.0, 3.0  # while steps change a score by the first, no row asks for more than the second
EXACT, EXACT_MODELS = Goal(1e-18), 2  # the relative gain that exact steps leave; and how many they usually take
MOST_EXACT_MODELS = 40  # enough to walk down an exponential tail to rounding level
STRIDE_ERROR = 0.03  # times the last change in a score: the share of the error that an exponential tail puts back
GAP_PER_GAIN = 10  # a gap is taken to be this many times what a step gains


class Step(NamedTuple):
    """The solution of one model. Its coefficients are in `Newton.trial`."""

    dz: Floats  # what they add to the scores
    shifts: Floats  # the steps of the intercepts
    gain: float
    objective: float
    error: float  # before the step
    left: float  # the model's own error after it


class Newton(Subproblem):
    trial: Floats
    at: LineSearch

    def __init__(self, problem: Canonical, may_escape: bool) -> None:
        """With `may_escape`, steps that gain little but go far end the loop, so that the certificate can say why."""
        self.datafit, self.whole, self.uses_hessian = problem.datafit, problem.regulariser, problem.uses_hessian
        self.damping = 0.0 if self.datafit.strictly_convex else FIRST_DAMPING
        self.faint = FAINT * problem.null_loss if may_escape and self.datafit.exponential_tail else -np.inf
        self.least = self.faint * (1 if self.datafit.separable else ORDERED / FAINT)

    @abstractmethod
    def step(self, h: Floats, alpha: float, goal: Goal, forcing: float, monitor: Monitor) -> Step:
        """Solve the model with curvatures h. A `forcing` below 1 asks for more precision than the model deserves."""

    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None:
        datafit, at, stall, total, small = self.datafit, self.at, StallDetector(3), 0.0, 0
        for _ in range(MOST_EXACT_MODELS if goal is EXACT else goal.passes):
            if not (monitor.may_go_on() and monitor.passes < goal.passes):
                return
            h = at.h
            if datafit.exponential_tail and not datafit.softmax and at.stride > FAR:
                h = np.maximum(h, np.abs(at.u) / LONGEST_PULL)
            if self.damping:
                h = h + max(self.damping, LEAST_DAMPING) * (datafit.safe_curvature(at.scores, h) - h)
            step = self.step(h, alpha, goal, 0.5 ** max(small - HASTY_STEPS, 0), monitor)
            length = at.search(alpha, self.trial, step.dz, step.shifts, BACKTRACKS)
            gained, total, error = length * step.gain, total + step.gain, step.error
            small += gained < SMALL_GAIN * step.objective
            faded = at.loss <= self.least or (0 < gained <= self.faint and at.stride > LONG_STRIDE)
            if faded and (alpha == 0 or not self.whole.convex or len(self.whole.unpenalised())):
                return
            if length == 1:
                if self.damping == 0 and datafit.exponential_tail:  # the model was wrong by a factor of about 1 + |dz|
                    error = min(error, step.left + 0.5 * error * at.stride)
                if not 0 < self.work < goal.allowance and gained <= GAP_PER_GAIN * goal.forcing * total:
                    return
                self.damping = self.damping / 10 if self.damping > NO_DAMPING or not datafit.strictly_convex else 0
            elif length < SHORT_STEP:
                self.damping = min(max(10 * self.damping, RETRY_DAMPING), 1)
            hopeful = gained > NOISE * step.objective or (length == 0 and self.damping < 1)
            if error <= goal.tol or stall.update(error, hopeful):
                return


class QuadraticModel:
    """The model of a datafit on some columns.

    Quantised columns get an exact `gradient` at a `reference` dual point, and measure only the change from there.
    A softmax couples its intercepts, so they become `extra` coordinates; any other loss centres implicitly.
    """

    def __init__(
        self, problem: Canonical, columns: Columns, coef: Floats, gradient: Floats | None = None,
        reference: Floats | None = None,
    ) -> None:  # fmt: skip
        self.datafit, self.reference, K = problem.datafit, reference, problem.datafit.n_outputs
        self.extra = K if self.datafit.softmax and problem.fit_intercept else 0
        if self.extra:
            columns, coef = columns.with_intercepts(K), np.concatenate([coef, np.zeros(K)])
        linear = np.zeros(len(coef)) if gradient is None else gradient
        self.model = Model(columns, coef, linear, K, problem.fit_intercept and not self.extra)

    def expand(self, loss: float, u: Floats, h: Floats) -> None:
        self.model.expand(loss, u, h, self.datafit.weights, self.reference, self.datafit.softmax)

    def newton_step(self, u: Floats, h: Floats) -> Floats:
        """What the model's minimum, with no penalty and from coefficients of zero, adds to the scores."""
        self.expand(0.0, u, h)
        solve_unpenalised(model := self.model)
        return model.columns.scores(model.coef, model.n_outputs) + model.shifts[:, None]


class NewtonOnColumns(Newton):
    """Each model is swept on the columns of the working set. `exact` is the gradient and the reference, if any."""

    def __init__(
        self, problem: Canonical, ws: WorkingSet, columns: Columns, start: Point, options: Options, may_escape: bool,
        *exact: Floats,
    ) -> None:  # fmt: skip
        super().__init__(problem, may_escape)
        self.size, self.columns = len(ws.coords), columns
        self.model, self.extra = self.first_model(problem, start.on(ws), *exact)
        extra = self.extra
        R = ws.regulariser.with_free_block(extra) if extra else ws.regulariser
        self.trial, self.solver = self.model.coef, model_solver(self.model, R, problem.null_loss, options)
        self.solver.descent.local = not R.convex
        self.at = LineSearch(self.datafit, R, self.trial, start.intercept, start.scores, *exact)
        self.step_cost = 1.5 * _costs.CALL + _costs.SCORE * start.scores.size
        self.polishes_alone = self.datafit.strictly_convex and not self.uses_hessian
        self.shortcuts = ("quantised",) * columns.quantised

    def first_model(self, problem: Canonical, coef: Floats, *exact: Floats) -> tuple[Model, int]:
        """And the number of its coordinates that are intercepts."""
        self.quadratic = QuadraticModel(problem, self.columns, coef, *exact)
        self.columns = self.quadratic.model.columns
        return self.quadratic.model, self.quadratic.extra

    def expand(self, h: Floats) -> None:
        self.quadratic.expand(self.at.loss, self.at.u, h)

    def point(self) -> Trial:
        coef, intercept = self.at.coef, self.at.intercept
        return coef[: self.size].copy(), intercept + coef[self.size :] if self.extra else intercept.copy()

    @property
    def polish_cost(self) -> float:
        return EXACT_MODELS * (super().polish_cost + self.step_cost)

    def polish(self, alpha: float, monitor: Monitor) -> None:
        self.damping = min(self.damping, LEAST_DAMPING)
        self.minimise(alpha, EXACT, monitor)

    def rough_scores(self) -> Floats | None:
        return self.at.scores if self.model.columns.quantised else None

    def change(self) -> Floats:
        return self.columns.scores(self.trial - self.at.coef, self.model.n_outputs)

    def predict(self, before: Knot, last: Knot, alpha: float) -> None:
        """Where a loss flattens out, coefficients grow as the logarithm of alpha. The guess is taken if better."""
        if before[0] > last[0] > alpha > 0 and (ratio := log(last[0] / alpha) / log(before[0] / last[0])) <= FURTHEST:
            if self.extra:
                last, before = ((0, np.append(coef, self.trial[self.size :])) for _, coef in (last, before))
            self.trial[:] = self.solver.face.extrapolate(last[1], before[1], ratio)
            self.at.search(alpha, self.trial, self.change(), None if self.model.centred else self.model.shifts, 1)

    def step(self, h: Floats, alpha: float, goal: Goal, forcing: float, monitor: Monitor) -> Step:
        solver, descent, tol = self.solver, self.solver.descent, goal.tol
        self.expand(h)
        from_intercept = max(self.at.loss - self.model.value, 0)
        solver.restart(from_intercept)
        outcome = solver.sweep(alpha, Goal(tol), monitor, 1)
        objective = max(descent.objective, TINY)
        error = descent.error + GAP_PER_GAIN * from_intercept / objective
        allowance = descent.work + self.step_cost - descent.sweep_work  # sweeps that cost less than a new model
        if goal is EXACT:
            solver.polish(alpha, monitor)
        elif outcome != Outcome.DONE and (allowance > descent.work or error > tol * forcing):
            share = min(sqrt((descent.gain - solver.origin) / objective), 1)  # the model is about this wrong
            forcing *= min(max(3 * share, LEAST_FORCING), MOST_FORCING)
            left = max(share / 10, STRIDE_ERROR * min(self.at.stride, 1) * self.datafit.exponential_tail)
            solver.minimise(alpha, Goal(max(tol / 2, error * left), forcing, allowance, goal.passes), monitor)
        gain = descent.gain - solver.origin
        if goal is EXACT:  # the estimate of the gap has rounding errors, but the gain does not
            return Step(self.change(), self.model.shifts, gain, objective, gain / objective, 0.0)
        left = error if self.uses_hessian else descent.error  # h is then only a stand-in
        return Step(self.change(), self.model.shifts, gain, descent.objective, error, left)
