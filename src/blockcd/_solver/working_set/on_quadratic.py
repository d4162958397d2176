"""A `QuadraticProblem`. Unlike least squares, its loss may have no minimum, and its objective may have none either."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import isfinite, sqrt
from typing import Any

import numpy as np

from ..._util import semidefinite
from ..._util.types import EPS, Floats
from ..certificate import Point, WorkingSet, duality_gap
from ..linalg.null_space import FLAT
from ..linalg.of_model import solve_unpenalised
from ..monitor import Monitor
from ..newton.model_solver import Goal
from ..newton.subproblem import Subproblem, Trial, UnboundedSubproblem
from ..options import Options
from ..shortcuts import Mode
from .on_hessian import OnHessian, Sums
from .smooth import Round

NEGATIVE = -1e-5  # a curvature along w, as a share of those of its coordinates alone, that float32 does not explain
IN_RANGE = 1e-7  # the share of c that may be left over, where c counts as in the range of H
INFIMUM_MARGIN = 1.01  # a factor on the minimum that Newton's method finds, which is a little above the true one
SLACK = 0.1  # of the tolerance: what a dual point may add to the gap by staying inside its bounds
MOST_SLACK = 1e-3  # of alpha: further inside, the solution would have another support
LARGEST_PROJECTED = 1000  # coordinates: the null space of more would take longer than the fit


class OnQuadratic(OnHessian):
    name = "quadratic"
    lower_bound = -np.inf

    def restrict(self, ws: WorkingSet, start: Point, points_left: int, mode: Mode) -> Subproblem:
        return UnboundedSubproblem(self.model(ws, start), ws.regulariser, self.options)

    def rounding(self, size: float, squares: float) -> float:
        return 2 * EPS * min(size * size, self.problem.hessian.widest * squares)

    @cached_property
    def everything(self) -> WorkingSet:
        return self.working_set(np.arange(self.regulariser.n_blocks))

    @cached_property
    def infimum(self) -> float:  # type: ignore[override]
        """It is -inf if c is outside the range of H."""
        model = self.hessian(self.everything).model(np.zeros(len(self.c)), -self.c, 0.0)
        gain = solve_unpenalised(model)
        left = model.gradients(self.everything.coords)
        is_in_range = np.linalg.norm(left) <= IN_RANGE * np.linalg.norm(self.c)
        return -INFIMUM_MARGIN * gain if is_in_range else -np.inf

    @cached_property
    def null_space(self) -> Floats | None:
        """An orthonormal basis of the directions in which the loss is constant, if it has a minimum."""
        if len(self.c) > LARGEST_PROJECTED or self.infimum == -np.inf:
            return None
        return self.hessian(self.everything).null_space()

    def least_norm(self, ws: WorkingSet, trial: Trial) -> Trial:
        has_bounds = not (self.criterion.unconstrained and self.regulariser.admits_zero())
        if has_bounds or len(ws.coords) < self.regulariser.size or self.null_space is None:
            return trial
        coef, intercept = trial
        return coef - self.null_space @ (coef @ self.null_space), intercept

    def evaluate(self, ws: WorkingSet, trials: Sequence[Trial], alphas: Any, after: Round | None = None) -> list[Point]:
        points = super().evaluate(ws, trials, alphas, after)
        return list(map(self.with_feasible_dual, points, alphas)) if after and self.regulariser.convex else points

    def point(
        self, ws: WorkingSet, mode: Mode, alpha: float, coef: Floats, Hw: Floats, gradient: Floats, sums: Sums
    ) -> Point:
        if not (sums.curvature >= NEGATIVE * sums.squares and isfinite(sums.squares)):
            raise semidefinite.refusal("H", self.problem.hessian.product, self.problem.diagonal)
        point = super().point(ws, mode, alpha, coef, Hw, gradient, sums)
        if self.falls_for_ever(ws, coef, sums.curvature / (sums.squares or 1), alpha):
            point.escaping = True
            point.decrement = np.inf
        return point

    def falls_for_ever(self, ws: WorkingSet, coef: Floats, flatness: float, alpha: float) -> bool:
        """Return whether the objective falls without limit along w, or along coordinates that have no curvature."""
        R = ws.regulariser
        c = self.c[ws.coords]
        roots = self.roots[ws.features]

        def falls(ray: Floats) -> bool:
            if not c @ ray > R.value(ray, alpha):
                return False
            curvature = ray @ self.products(ws, ray[None])[0][ws.coords]
            return bool(curvature < FLAT * (np.sum((ray * roots) ** 2) or 1))

        is_pulled = (roots == 0) & R.grows_linearly(c, alpha) & (np.abs(c) > alpha * R.l1)
        if falls(np.where(is_pulled, c, 0)):
            return True
        return flatness < FLAT and falls(np.where(R.grows_linearly(coef, alpha), coef, 0))

    def with_feasible_dual(self, point: Point, alpha: float) -> Point:
        """Where the loss alone has no minimum, no multiple of the gradient gives a bound.

        But the gradient at any x does if it is feasible, and it is so at the solution x of a slightly smaller alpha.
        """
        if not alpha or point.escaping or duality_gap(point, alpha).is_proven:
            return point
        ws, tol = point.ws, self.options.tol
        penalty = ws.regulariser.value(point.coef, alpha)
        if not (penalty and tol and self.criterion.certify(point, alpha).converged):
            return point

        slack = min(SLACK * tol * abs(point.loss + penalty) / penalty, MOST_SLACK)
        nearby = self.restrict(ws, point, 1, Mode.EXACT)
        monitor = Monitor(Options(max_passes=self.options.max_passes), (), "")
        nearby.minimise((1 - slack) * alpha, Goal(SLACK * slack), monitor)
        if nearby.polish_cost < np.inf and not nearby.may_be_unbounded:
            nearby.polish((1 - slack) * alpha, monitor)
        (x,) = self.evaluate(ws, [nearby.point()], [alpha])

        # x.gradient is that after a Newton step on the free coordinates, which moves x by the root of its decrement.
        apart = max(0.5 * float((point.coef - x.coef) @ (point.scores - x.scores)[ws.coords]), 0)
        share = (sqrt(apart) + sqrt(x.decrement)) ** 2
        other = replace(point, gradient=x.gradient, fenchel_gap=lambda scale: (share if scale == 1 else np.inf, True))
        return other if self.criterion.certify(other, alpha).converged else point
