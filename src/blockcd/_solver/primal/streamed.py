"""Newton steps on a working set whose columns cannot be held. Only vectors and a Hessian come back from X.

The intercept is eliminated: it follows each step at its optimum. A model is swept on its Hessian X' h X if there is
room for that. Otherwise the penalty must be a ridge, and conjugate gradients read X twice in each pass.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import cast

import numpy as np

from ..._canonical import Canonical
from ..._kernels import Columns, Lines, Model
from ..._kernels.line_search import LineSearch
from ..._matrix.tiled import Tiled
from ..._types import TINY, Floats, Indices
from ..certificate import Point, WorkingSet
from ..linear import conjugate_gradients
from ..model_solver import Goal
from ..monitor import Monitor
from ..options import Options
from .newton import Newton, Step
from .subproblem import Trial, model_solver

LEAST_CURVATURE = 1e-30  # of a row, as in the models in memory
FINEST, FINEST_INEXACT, COARSEST = 1e-12, 0.05, 0.5  # accuracies of conjugate gradients; the second on a mere model


class Stream:
    """The columns behind some coordinates. Each product reads them from X, and calls `count`."""

    def __init__(self, problem: Canonical, ws: WorkingSet, which: Indices | slice, count: Callable[[], None]) -> None:
        self.problem, self.matrix, self.count = problem, cast(Tiled, problem.matrix), count
        self.n_outputs, self.shares = problem.datafit.n_outputs, problem.datafit.shares
        self.features, self.places = np.unique(ws.features[which], return_inverse=True)
        self.outputs, self.factors = ws.outputs[which], ws.factors[which]

    def matvec(self, coefs: Floats) -> Floats:
        """(m, coordinates) -> (m, outputs, rows)"""
        self.count()
        full = np.zeros((len(coefs), self.n_outputs, len(self.features)))
        full[:, self.outputs, self.places] = coefs * self.factors
        return self.matrix.matvec(self.features, np.vstack(list(full))).reshape(*full.shape[:2], -1)

    def rmatvec(self, vectors: Floats) -> Floats:
        """(m, outputs, rows) -> (m, coordinates), as a mean over the rows."""
        self.count()
        products = self.matrix.rmatvec((vectors * self.shares).reshape(-1, len(self.shares)), self.features)
        return products.reshape(*vectors.shape[:2], -1)[:, self.outputs, self.features[self.places]] * self.factors

    def gram(self, bends: Floats) -> Floats:
        """The Hessian of the coordinates, given that of each row in its scores: (outputs, outputs, rows)."""
        self.count()
        pairs = [pair for pair in combinations_with_replacement(range(self.n_outputs), 2) if bends[pair].any()]
        grams = self.matrix.grams(self.features, np.array([bends[pair] for pair in pairs]) * self.shares)
        H = np.zeros((len(self.places), len(self.places)))
        for (a, b), gram in zip(pairs, grams, strict=True):
            rows, columns = np.flatnonzero(self.outputs == a), np.flatnonzero(self.outputs == b)
            H[np.ix_(rows, columns)] = block = gram[np.ix_(self.places[rows], self.places[columns])]
            H[np.ix_(columns, rows)] = block.T
        H *= self.factors
        H *= self.factors[:, None]
        return H


class Curvature:
    """The second derivative of the loss in a stream's coordinates."""

    def __init__(self, stream: Stream, z: Floats, h: Floats) -> None:
        self.stream, self.problem, self.datafit = stream, stream.problem, stream.problem.datafit
        self.h = np.maximum(h, LEAST_CURVATURE)
        exact = self.problem.uses_hessian
        self.bend = self.datafit.hessian(z) if exact else partial(self.datafit.hessian_product, self.h)
        self.inverse = self.datafit.intercept_inverse(self.h) * self.problem.fit_intercept

    @property
    def bends(self) -> Floats:
        """Each row's Hessian in its scores."""
        return self.datafit.hessian_product(self.h, np.eye(len(self.h))[:, :, None])

    def shift(self, u: Floats) -> Floats:
        """The intercept's step for derivatives u, as a change in the scores."""
        return np.broadcast_to(-(self.inverse @ self.datafit.average(u))[:, None], u.shape)

    def gradient(self, u: Floats) -> Floats:
        """With the intercept at its best."""
        moved = u + self.bend(self.shift(u)) if self.problem.needs_intercept_step else u
        return self.stream.rmatvec(moved[None])[0]

    def product(self, v: Floats) -> Floats:
        return self.gradient(self.bend(self.stream.matvec(v[None])[0]))

    @cached_property
    def matrix(self) -> Floats:
        H = self.stream.gram(self.bends)
        if self.problem.fit_intercept:
            coupling = self.stream.rmatvec(self.bends)
            H -= coupling.T @ self.inverse @ coupling
        return H

    def diagonal(self) -> Floats:
        """Roughly, and with no read of X."""
        problem, stream = self.problem, self.stream
        squares = (problem.variance if problem.fit_intercept else problem.squares)[stream.features][stream.places]
        return squares * stream.factors**2 * self.datafit.average(self.bends).diagonal()[stream.outputs]


class StreamedNewton(Newton):
    error, work, polish_cost = 0.0, 0.0, np.inf  # reads of X dwarf the rest, and a path's points cannot share them
    shortcuts = ("streamed",)

    def __init__(
        self, stream: Stream, ws: WorkingSet, start: Point, options: Options, may_escape: bool, holds_hessian: bool
    ) -> None:
        super().__init__(stream.problem, may_escape)
        self.stream, self.R, self.options, self.holds_hessian = stream, ws.regulariser, options, holds_hessian
        self.trial = start.on(ws)
        self.at = LineSearch(self.datafit, self.R, self.trial, start.intercept, start.scores)
        self.curvature: Curvature | None = None

    def point(self) -> Trial:
        return self.at.coef.copy(), self.at.intercept.copy()

    def step(self, h: Floats, alpha: float, goal: Goal, forcing: float, monitor: Monitor) -> Step:
        if self.curvature is None or not self.datafit.quadratic:
            self.curvature = Curvature(self.stream, self.at.scores, h)
        curvature, u, objective = self.curvature, self.at.u, self.at.loss + self.R.value(self.trial, alpha)
        gradient = curvature.gradient(u)
        if self.holds_hessian:
            gain = self.by_sweeps(curvature.matrix, gradient, alpha, goal.tol, monitor)
        else:
            gain = self.by_products(curvature, gradient, alpha, goal.tol * abs(objective), monitor)
        return self.finish(curvature, gain, abs(objective))

    def finish(self, curvature: Curvature, gain: float, objective: float, *errors: float) -> Step:
        """The step to `trial`, with that of the intercept. Unless its `errors` are given, its gain stands for them."""
        u = self.at.u
        gain -= 0.5 * float(self.datafit.average(u) @ curvature.shift(u)[:, 0])
        dz = self.stream.matvec((self.trial - self.at.coef)[None])[0]
        error = 0.0 if self.datafit.quadratic else gain / max(objective, TINY)
        return Step(
            dz, curvature.shift(u + curvature.bend(dz))[:, 0].copy(), gain, objective, *(errors or (error, error))
        )

    def by_sweeps(self, H: Floats, gradient: Floats, alpha: float, tol: float, monitor: Monitor) -> float:
        """Move `trial`, and return the model's gain."""
        model = Model(Columns.of(Lines(H)), self.trial, gradient, 1, is_gram=True)
        model.reset(self.at.loss, 0.0)
        solver = model_solver(model, self.R, self.stream.problem.null_loss, self.options)
        solver.descent.local = not (self.R.convex or self.datafit.quadratic)
        solver.minimise(alpha, Goal(tol), monitor)
        return solver.descent.gain

    def by_products(self, curvature: Curvature, gradient: Floats, alpha: float, gap: float, monitor: Monitor) -> float:
        """The same, aiming at a duality gap."""
        weights = self.R.ridge_weights()
        ridge, movable = alpha * np.where(weights < np.inf, weights, 0), weights < np.inf
        slope, diagonal = (gradient + ridge * self.trial) * movable, (curvature.diagonal() + ridge) * movable
        floor = np.where(ridge > 0, ridge, diagonal)
        present = 0.5 * float(slope @ np.divide(slope, floor, out=np.zeros(len(slope)), where=floor > 0))
        accuracy = np.clip(
            np.sqrt(gap / max(present, TINY)), FINEST if self.datafit.quadratic else FINEST_INEXACT, COARSEST
        )
        for step in conjugate_gradients(lambda v: curvature.product(v) + ridge * v, slope, diagonal, accuracy):
            self.trial[:] = self.at.coef + step
            if not monitor.count_pass():
                break
        return -0.5 * float(slope @ (self.trial - self.at.coef))
