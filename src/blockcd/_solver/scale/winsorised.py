"""Huber's method of modified residuals: ridge regressions on a y whose outliers have been pulled in.

Each step lowers the objective, and all share one Gram matrix. Anderson's acceleration combines the last few.

The residuals e of a step's ridge regression give a dual point u = 2 e / s, whose products with the columns equal the
gradient of the penalty. Shrunk until |u| <= 2 epsilon and mean(u^2) <= 4, it bounds the optimum from below.
"""

from collections import deque
from math import sqrt

import numpy as np

from ..._model.canonical import Canonical
from ..._util.types import EPS, TINY, Floats
from ...result import Status
from .. import route
from ..least_squares import LeastSquares
from ..linalg.cholesky import Cholesky
from ..options import Options
from .objective import Outcome, Point, ScaledHuber

LARGEST_FACTOR = 1500  # each step has its own, since the scale multiplies the penalty
MEMORY = 6  # steps that are combined
RISE = 1e-13  # of the objective: a smaller one is rounding
RESOLVED = 1e5  # times the least scale: below this, residuals are too near to rounding to give a dual point
STEEPEST_FALL = 0.3  # the least factor on the scale in one step: outliers are pulled in by only a few scales in each


def has_factor(problem: Canonical, options: Options) -> bool:
    """Return whether the problem is a ridge regression or least squares, and is small enough to factorise."""
    is_plain = problem.is_ridge or route.is_unpenalised(problem)
    return is_plain and min(problem.matrix.shape) <= LARGEST_FACTOR and route.factorises(problem.matrix, 1, options)


class WinsorisedSteps:
    """`lower_bound` is the best that any step has proven."""

    def __init__(self, huber: ScaledHuber, options: Options) -> None:
        self.huber = huber
        self.system = LeastSquares(huber.problem, options)
        self.tol = options.tol
        self.lower_bound = 0.0
        self.history: deque[tuple[Point, Floats]] = deque(maxlen=MEMORY)  # where each step ended, and how it moved

    def run(self, point: Point, most_steps: int) -> Outcome:
        """The step that proves a point is not counted."""
        if self.system.wide and (exact := self.ridge(self.huber.y, self.huber.least_scale)) and self.is_proven(exact):
            return self.outcome(exact, 1)
        if plain := self.ridge(self.huber.y, point.scale):  # unless outliers drag it far, that is the better start
            plain = self.rescaled(plain, float(self.huber.shares @ np.abs(plain.residuals)))
            point = plain if plain.objective < point.objective else point
        steps = 0
        while True:
            pulled_in = point.residuals.clip(-self.huber.epsilon * point.scale, self.huber.epsilon * point.scale)
            stepped = self.ridge(self.huber.y - point.residuals + pulled_in, point.scale)
            if stepped is None or steps == most_steps or (self.is_proven(point) and self.is_settled(point, stepped)):
                return self.outcome(point, steps)
            point = self.accelerated(point, stepped)
            steps += 1

    def is_proven(self, point: Point) -> bool:
        return point.objective - self.lower_bound <= self.huber.allowed_gap(point, self.tol)

    def is_settled(self, point: Point, stepped: Point) -> bool:
        """A gross outlier makes up nearly all of the objective, and a small relative gap then says little."""
        moves = np.abs(stepped.residuals - point.residuals) - 4 * EPS * np.abs(point.residuals)
        return float(self.huber.shares @ moves) <= self.tol * point.scale + self.huber.least_scale

    def outcome(self, point: Point, steps: int) -> Outcome:
        status: Status = "converged" if self.is_proven(point) else "max_passes"
        return Outcome(point, max(point.objective - self.lower_bound, self.huber.least_scale), status, steps)

    def ridge(self, target: Floats, scale: float) -> Point | None:
        """Return the ridge regression of a target at some scale, and raise the lower bound by its dual point."""
        huber, problem = self.huber, self.huber.problem
        fit = self.system.solve(target[None], scale * self.system.l2)
        if fit is None:
            return None
        coef = fit.coef[0]
        mean = problem.datafit.base[0] + huber.shares @ target - problem.mean @ coef
        intercept = float(mean) if problem.fit_intercept else 0.0
        point = huber.point(coef, intercept, huber.residuals(coef, intercept), scale)
        if fit.residual is None and scale < RESOLVED * huber.least_scale:
            return point
        errors = target - huber.y + point.residuals if fit.residual is None else -fit.residual[0]
        halves = np.where(huber.shares > 0, errors / scale, 0.0)  # of the dual point
        excess = max(float(np.abs(halves).max()) / huber.epsilon, sqrt(huber.shares @ halves**2), 1.0)
        penalty = huber.penalty(coef)
        bound = 2 * (float(huber.shares @ (halves * point.residuals)) + penalty) / excess - penalty / excess**2
        self.lower_bound = max(self.lower_bound, bound)
        return point

    def accelerated(self, start: Point, stepped: Point) -> Point:
        """Return the combination of the last steps whose moves cancel best, or the last alone if that is no gain."""
        self.history.append((stepped, (stepped.residuals - start.residuals) * self.system.roots))
        if len(self.history) == 1:
            return self.rescaled(stepped, start.scale)
        points = [point for point, _ in self.history]
        moves = np.array([move for _, move in self.history]) / start.scale
        changes = moves[:-1] - moves[-1]
        sizes = np.sqrt(np.einsum("ij,ij->i", changes, changes)) + TINY
        changes /= sizes[:, None]
        weights = -Cholesky.of_sum(changes @ changes.T, 0.0).solve(changes @ moves[-1]) / sizes
        weights = np.append(weights, 1 - weights.sum())
        coef = weights @ [point.coef for point in points]
        intercept = weights @ [point.intercept for point in points]
        residuals = weights @ [point.residuals for point in points]
        combined = self.rescaled(stepped._replace(coef=coef, intercept=intercept, residuals=residuals), start.scale)
        if combined.objective <= stepped.objective + self.huber.allowed_gap(stepped, RISE):
            return combined
        self.history.clear()
        return self.rescaled(stepped, start.scale)

    def rescaled(self, point: Point, last_scale: float) -> Point:
        scale = max(self.huber.best_scale(point.residuals), STEEPEST_FALL * last_scale)
        return self.huber.point(point.coef, float(point.intercept), point.residuals, scale)
