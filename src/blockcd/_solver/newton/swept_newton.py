"""Newton steps whose models are swept on the columns of the working set."""

from math import log, sqrt

import numpy as np

from ..._kernels import Columns, Model
from ..._kernels.line_search import LineSearch
from ..._kernels.sweep import Outcome
from ..._model.canonical import Canonical
from ..._util import costs
from ..._util.types import TINY, Floats
from ..certificate import Point, WorkingSet
from ..linalg.of_model import solve_unpenalised
from ..monitor import Monitor
from ..options import Options
from .loop import EXACT, GAP_PER_GAIN, LAST_DAMPING, NewtonOnScores, Step
from .model_solver import Goal
from .subproblem import FURTHEST_PREDICTION, Knot, Trial, model_solver

LEAST_FORCING = 1e-3  # of a model's gain, that its last sweep may add: less would outrun the quadratic convergence
MOST_FORCING = 0.3  # more would take about one sweep for each model, which costs more than that
STRIDE_ERROR = 0.03  # times the last change in a score: the share of the error that an exponential tail puts back
EXACT_MODELS = 2  # that exact steps usually take


class QuadraticModel:
    """The model of a datafit on some columns.

    Quantised columns get an exact `gradient` at a `reference` dual point, and measure only the change from there.
    Where the loss couples its outputs, the intercepts become `extra` coordinates. Any other loss centres implicitly.
    """

    def __init__(
        self,
        problem: Canonical,
        columns: Columns,
        coef: Floats,
        gradient: Floats | None = None,
        reference: Floats | None = None,
    ) -> None:
        self.datafit = problem.datafit
        self.reference = reference
        n_outputs = self.datafit.n_outputs
        self.extra = n_outputs if self.datafit.couples_outputs and problem.fit_intercept else 0
        if self.extra:
            columns = columns.with_intercepts(n_outputs)
            coef = np.concatenate([coef, np.zeros(n_outputs)])
        linear = np.zeros(len(coef)) if gradient is None else gradient
        self.model = Model(columns, coef, linear, n_outputs, problem.fit_intercept and not self.extra)

    def expand(self, loss: float, u: Floats, h: Floats) -> None:
        self.model.expand(loss, u, h, self.datafit.weights, self.reference, self.datafit.couples_outputs)

    def newton_step(self, u: Floats, h: Floats) -> Floats:
        """Return what the model's minimum, with no penalty and from coefficients of zero, adds to the scores."""
        model = self.model
        self.expand(0.0, u, h)
        solve_unpenalised(model)
        return model.columns.scores(model.coef, model.n_outputs) + model.shifts[:, None]


class NewtonOnColumns(NewtonOnScores):
    def __init__(
        self,
        problem: Canonical,
        ws: WorkingSet,
        columns: Columns,
        start: Point,
        options: Options,
        may_escape: bool,
        *exact: Floats,
    ) -> None:
        """If the columns are quantised, `exact` is the gradient and the reference of `QuadraticModel`."""
        super().__init__(problem, may_escape)
        self.size = len(ws.coords)
        self.columns = columns
        self.uses_hessian = problem.uses_hessian
        self.model, self.extra = self.first_model(problem, start.on(ws), *exact)
        self.trial = self.model.coef

        R = ws.regulariser.with_free_block(self.extra) if self.extra else ws.regulariser
        self.solver = model_solver(self.model, R, problem.null_loss, options)
        self.solver.descent.local = not R.convex
        self.at = LineSearch(self.datafit, R, self.trial, start.intercept, start.scores, *exact)
        self.step_cost = 1.5 * costs.CALL + costs.SCORE * start.scores.size
        self.polishes_alone = self.datafit.strictly_convex and not self.uses_hessian
        self.shortcuts = ("quantised",) if columns.quantised else ()

    def first_model(self, problem: Canonical, coef: Floats, *exact: Floats) -> tuple[Model, int]:
        """Return the model, and the number of its coordinates that are intercepts."""
        self.quadratic = QuadraticModel(problem, self.columns, coef, *exact)
        self.columns = self.quadratic.model.columns
        return self.quadratic.model, self.quadratic.extra

    def expand(self) -> None:
        """Make the model that of the loss about the present point."""
        self.quadratic.expand(self.at.loss, self.at.u, self.curvatures())

    def point(self) -> Trial:
        coef, intercept = self.at.coef, self.at.intercept
        if self.extra:
            return coef[: self.size].copy(), intercept + coef[self.size :]
        return coef.copy(), intercept.copy()

    @property
    def polish_cost(self) -> float:
        return EXACT_MODELS * (super().polish_cost + self.step_cost)

    def polish(self, alpha: float, monitor: Monitor) -> None:
        self.damping = min(self.damping, LAST_DAMPING)
        self.minimise(alpha, EXACT, monitor)

    def rough_scores(self) -> Floats | None:
        return self.at.scores if self.model.columns.quantised else None

    def change(self) -> Floats:
        """Return what the step to `trial` adds to the scores."""
        return self.columns.scores(self.trial - self.at.coef, self.model.n_outputs)

    def predict(self, before: Knot, last: Knot, alpha: float) -> None:
        """Where a loss flattens out, coefficients grow as the logarithm of alpha. The guess is taken if better."""
        if not before.alpha > last.alpha > alpha > 0:
            return
        ratio = log(last.alpha / alpha) / log(before.alpha / last.alpha)
        if ratio > FURTHEST_PREDICTION:
            return
        ends = [last.coef, before.coef]
        if self.extra:
            ends = [np.append(coef, self.trial[self.size :]) for coef in ends]
        self.trial[:] = self.solver.face.extrapolate(ends[0], ends[1], ratio)
        shifts = None if self.model.centred else self.model.shifts
        self.at.search(alpha, self.trial, self.change(), shifts, 1)

    def step(self, alpha: float, goal: Goal, forcing: float, monitor: Monitor) -> Step:
        solver = self.solver
        descent = solver.descent
        self.expand()
        gain_of_intercept = max(self.at.loss - self.model.value, 0)
        solver.restart(gain_of_intercept)

        # One sweep measures the error.
        outcome = solver.sweep(alpha, Goal(goal.tol), monitor, 1)
        objective = max(descent.objective, TINY)
        error = descent.error + GAP_PER_GAIN * gain_of_intercept / objective
        if goal is EXACT:
            solver.polish(alpha, monitor)
            gain = descent.gain - solver.origin  # the estimate of the gap has rounding errors, but this does not
            return Step(self.change(), self.model.shifts, gain, objective, gain / objective, 0.0)

        allowance = descent.work + self.step_cost - descent.sweep_work
        sweeps_cost_less_than_a_model = allowance > descent.work
        if outcome != Outcome.DONE and (sweeps_cost_less_than_a_model or error > goal.tol * forcing):
            misfit = min(sqrt((descent.gain - solver.origin) / objective), 1)  # the model is about this wrong
            forcing *= min(max(3 * misfit, LEAST_FORCING), MOST_FORCING)
            put_back = STRIDE_ERROR * min(self.at.stride, 1) if self.datafit.exponential_tail else 0
            tol = max(goal.tol / 2, error * max(misfit / 10, put_back))
            solver.minimise(alpha, Goal(tol, forcing, allowance, goal.passes), monitor)
        left = error if self.uses_hessian else descent.error  # h is then only a stand-in
        return Step(self.change(), self.model.shifts, descent.gain - solver.origin, descent.objective, error, left)
