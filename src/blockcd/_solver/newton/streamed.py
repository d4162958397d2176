"""Newton steps on a working set whose columns cannot be held. Only vectors and a Hessian come back from X.

The intercept is eliminated: it follows each step at its optimum. A model is swept on its Hessian X' h X if there is
room for that. Otherwise the penalty must be a ridge, and conjugate gradients read X twice in each pass.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import cast

import numpy as np

from ..._data.matrix.tiled import Tiled
from ..._kernels.line_search import LineSearch
from ..._kernels.model import LEAST_CURVATURE
from ..._model.canonical import Canonical
from ..._util.types import TINY, Floats, Indices
from ..certificate import Point, WorkingSet
from ..linalg.conjugate_gradients import conjugate_gradients
from ..linalg.hessian import Hessian, Stored, over_outputs
from ..monitor import Monitor
from ..options import Options
from .loop import NewtonOnScores, Step
from .model_solver import Goal
from .subproblem import Trial, model_solver

# Accuracies of conjugate gradients
FINEST_FOR_LOSS = 1e-12  # where the model is the loss itself
FINEST_FOR_MODEL = 0.05  # where another model will follow
COARSEST = 0.5  # a step must at least halve the gradient, to be worth its line search


class Stream:
    """The columns behind some coordinates. Each product reads them from X, and calls `count`."""

    def __init__(self, problem: Canonical, ws: WorkingSet, which: Indices | slice, count: Callable[[], None]) -> None:
        self.problem = problem
        self.matrix = cast(Tiled, problem.matrix)
        self.count = count
        self.n_outputs = problem.datafit.n_outputs
        self.shares = problem.datafit.shares
        self.features, self.places = np.unique(ws.features[which], return_inverse=True)
        self.outputs = ws.outputs[which]
        self.factors = ws.factors[which]

    def matvec(self, coefs: Floats) -> Floats:
        """(m, coordinates) -> (m, outputs, rows)"""
        self.count()
        full = np.zeros((len(coefs), self.n_outputs, len(self.features)))
        full[:, self.outputs, self.places] = coefs * self.factors
        return self.matrix.matvec(self.features, np.vstack(list(full))).reshape(*full.shape[:2], -1)

    def rmatvec(self, vectors: Floats) -> Floats:
        """(m, outputs, rows) -> (m, coordinates), as a mean over the rows."""
        return self.sums(vectors * self.shares)

    def sums(self, vectors: Floats) -> Floats:
        """The same as a sum."""
        self.count()
        products = self.matrix.rmatvec(vectors.reshape(-1, len(self.shares)), self.features)
        return products.reshape(*vectors.shape[:2], -1)[:, self.outputs, self.features[self.places]] * self.factors

    def gram(self, curvatures: Floats) -> Floats:
        """Return the Hessian of the coordinates, given that of each row in its scores, as (outputs, outputs, rows)."""
        self.count()
        grams = partial(self.matrix.grams, self.features)
        H = over_outputs(curvatures * self.shares, self.outputs, self.places, grams)
        H *= self.factors
        H *= self.factors[:, None]
        return H


class Streamed(Hessian):
    """The Hessian of the loss in a stream's coordinates, with the intercept at its best."""

    def __init__(self, stream: Stream, z: Floats, h: Floats) -> None:
        self.stream = stream
        self.size = len(stream.places)
        self.problem = stream.problem
        self.datafit = stream.problem.datafit
        self.h = np.maximum(h, LEAST_CURVATURE)
        self.intercept_inverse = self.datafit.intercept_inverse(self.h) * self.problem.fit_intercept
        # It gives the change in the derivatives for a change in the scores.
        exact = self.problem.uses_hessian
        self.operator = self.datafit.hessian(z) if exact else partial(self.datafit.hessian_product, self.h)

    def shift(self, u: Floats) -> Floats:
        """Return the intercept's step for derivatives u, as a change in the scores."""
        return np.broadcast_to(-(self.intercept_inverse @ self.datafit.average(u))[:, None], u.shape)

    def gradient(self, u: Floats) -> Floats:
        """Return the gradient for derivatives u, after that step."""
        if self.problem.needs_intercept_step:
            u = u + self.operator(self.shift(u))
        return self.stream.rmatvec(u[None])[0]

    def product(self, v: Floats) -> Floats:
        return self.gradient(self.operator(self.stream.matvec(v[None])[0]))

    def matrix(self) -> Floats:
        curvatures = self.datafit.row_hessians(self.h)
        H = self.stream.gram(curvatures)
        if self.problem.fit_intercept:
            coupling = self.stream.rmatvec(curvatures)
            H -= coupling.T @ self.intercept_inverse @ coupling
        return H

    @cached_property
    def held(self) -> Stored:
        return self.stored()

    def diagonal(self) -> Floats:
        """Estimate it with no read of X."""
        problem, stream = self.problem, self.stream
        squares = problem.variance if problem.fit_intercept else problem.squares
        curvatures = self.datafit.average(self.datafit.row_hessians(self.h)).diagonal()
        return squares[stream.features][stream.places] * stream.factors**2 * curvatures[stream.outputs]


class StreamedNewton(NewtonOnScores):
    # Reads of X dwarf all other work, and the points of a path cannot share them.
    error = work = 0.0
    polish_cost = np.inf
    shortcuts = ("streamed",)

    def __init__(
        self, stream: Stream, ws: WorkingSet, start: Point, options: Options, may_escape: bool, holds_hessian: bool
    ) -> None:
        super().__init__(stream.problem, may_escape)
        self.stream = stream
        self.R = ws.regulariser
        self.options = options
        self.holds_hessian = holds_hessian
        self.trial = start.on(ws)
        self.at = LineSearch(self.datafit, self.R, self.trial, start.intercept, start.scores)
        self.hessian: Streamed | None = None

    def point(self) -> Trial:
        return self.at.coef.copy(), self.at.intercept.copy()

    def step(self, alpha: float, goal: Goal, forcing: float, monitor: Monitor) -> Step:
        if self.hessian is None or not self.datafit.quadratic:
            self.hessian = Streamed(self.stream, self.at.scores, self.curvatures())
        objective = abs(self.at.loss + self.R.value(self.trial, alpha))
        gradient = self.hessian.gradient(self.at.u)
        if self.holds_hessian:
            gain = self.by_sweeps(self.hessian.held, gradient, alpha, goal.tol, monitor)
        else:
            gain = self.by_products(self.hessian, gradient, alpha, goal.tol * objective, monitor)
        step = self.step_to_trial(self.hessian, gain, objective)
        error = 0.0 if self.datafit.quadratic else step.gain / max(objective, TINY)
        return step._replace(error=error, left=error)

    def step_to_trial(self, hessian: Streamed, gain: float, objective: float) -> Step:
        """Return that step, with the intercept's and its gain added. Its errors are left to the caller."""
        u = self.at.u
        gain -= 0.5 * float(self.datafit.average(u) @ hessian.shift(u)[:, 0])
        dz = self.stream.matvec((self.trial - self.at.coef)[None])[0]
        shifts = hessian.shift(u + hessian.operator(dz))[:, 0].copy()
        return Step(dz, shifts, gain, objective, np.inf, np.inf)

    def by_sweeps(self, hessian: Stored, gradient: Floats, alpha: float, tol: float, monitor: Monitor) -> float:
        """Move `trial` to the minimum of the model, and return its gain."""
        model = hessian.model(self.trial, gradient, self.at.loss)
        solver = model_solver(model, self.R, self.stream.problem.null_loss, self.options)
        solver.descent.local = not (self.R.convex or self.datafit.quadratic)
        solver.minimise(alpha, Goal(tol), monitor)
        return solver.descent.gain

    def by_products(self, hessian: Streamed, gradient: Floats, alpha: float, gap: float, monitor: Monitor) -> float:
        """Do the same by conjugate gradients, which aim at a duality gap."""
        weights = self.R.ridge_weights()
        is_movable = weights < np.inf
        ridge = alpha * np.where(is_movable, weights, 0)
        slopes = (gradient + ridge * self.trial) * is_movable
        diagonal = (hessian.diagonal() + ridge) * is_movable

        least = np.where(ridge > 0, ridge, diagonal)  # of the curvature in each coordinate
        present_gap = 0.5 * float(slopes @ np.divide(slopes, least, out=np.zeros(len(slopes)), where=least > 0))
        finest = FINEST_FOR_LOSS if self.datafit.quadratic else FINEST_FOR_MODEL
        accuracy = np.clip(np.sqrt(gap / max(present_gap, TINY)), finest, COARSEST)
        for step in conjugate_gradients(lambda v: hessian.product(v) + ridge * v, slopes, diagonal, accuracy):
            self.trial[:] = self.at.coef + step
            if not monitor.count_pass():
                break
        return -0.5 * float(slopes @ (self.trial - self.at.coef))
