"""A quadratic loss that is known by its Hessian H: a `QuadraticProblem`, or least squares on few columns.

The loss is null_loss + w'Hw/2 - c'w, and its gradient is Hw - c. No step depends on the rows, and a working set of
all blocks costs no more than a small one. To scale the dual point by s is to move towards the loss's own minimiser, so
the loss's share of the gap is (1 - s)^2 times its height above that minimum.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import isfinite, sqrt
from typing import Any

import numpy as np

from ..._canonical import Canonical, CanonicalQuadratic
from ..._kernels import Columns, Lines, Model
from ..._matrix.base import matvec
from ..._null_space import FLAT, null_space
from ..._types import EPS, Floats, Indices
from ..certificate import Certificate, Point, WorkingSet, duality_gap
from ..linear import solve_unpenalised
from ..model_solver import Goal
from ..monitor import Monitor, Report
from ..options import Options
from ..shortcuts import Mode
from .smooth import Round, Smooth
from .subproblem import QuadraticSubproblem, Subproblem, Trial, UnboundedSubproblem

BATCH_NUMBERS = 10**6  # coefficients of a batch
NEGATIVE = -1e-5  # a curvature along w, as a share of those of its coordinates alone, that float32 does not explain
RESIDUAL = 1e-2  # of the size of the scores: it stands in for the residual, where that scales rounding errors
IN_RANGE = 1e-7  # the share of c that may be left over, where c counts as in the range of H
UNKNOWN_HEIGHT = 1e3  # times the loss: a guess at its height where it has no minimum, to decide when to stop
SLACK, MOST_SLACK = 0.1, 1e-3  # of the tolerance, and of alpha: what a dual point stays inside its bounds by
LARGEST_DIAGONALISED = 1000  # coordinates: the null space of more would take longer than the fit
GRAM_ROUNDING = 1e-14  # sums over many rows carry a few roundings each, and centring may have cancelled two digits


class OnHessian(Smooth):
    name, lower_bound, on_hessian = "quadratic", -np.inf, True
    scan_cost = 1e7  # as if dear, so that batches are large: a round has no other way to fail
    problem: CanonicalQuadratic

    def __init__(self, problem: CanonicalQuadratic, options: Options) -> None:
        super().__init__(problem, options)
        self.c, self.roots = problem.layout.flatten(problem.c), np.sqrt(problem.diagonal)
        self.n_outputs = problem.layout.n_outputs
        self.largest_batch = min(BATCH_NUMBERS // len(self.c), self.largest_batch) or 1

    def spread(self, features: Indices) -> Floats:
        return self.roots[features]

    def columns(self, ws: WorkingSet, which: Indices | slice) -> Columns:
        features = ws.features[which]
        return Columns(self.problem.lines, features, np.ones(len(features)), ws.outputs[which])

    def model(self, ws: WorkingSet, which: Indices | slice, coef: Floats, gradient: Floats, value: float) -> Model:
        model = Model(self.columns(ws, which), coef, gradient, self.n_outputs, is_gram=True)
        model.reset(value, 0.0)
        return model

    def restrict(self, ws: WorkingSet, start: Point, points_left: int, mode: Mode) -> Subproblem:
        model = self.model(ws, slice(None), start.on(ws), (start.scores - self.c)[ws.coords], start.loss)
        if self.lower_bound == -np.inf:
            return UnboundedSubproblem(model, ws.regulariser, self.options)
        return QuadraticSubproblem(model, ws.regulariser, self.criterion.null_loss, self.options)

    def products(self, ws: WorkingSet, coefs: Floats, which: Indices | slice = slice(None)) -> Floats:
        """H times each row of coefficients."""
        if not np.count_nonzero(coefs):
            return np.zeros((len(coefs), len(self.c)))
        return self.layout.flatten(matvec(self.columns(ws, which), coefs, self.n_outputs))

    def loss(self, ws: WorkingSet, trial: Trial) -> tuple[float, Floats]:
        slopes = 0.5 * self.products(ws, trial[0][None])[0] - self.c
        return self.problem.null_loss + float(trial[0] @ slopes[ws.coords]), np.zeros(self.n_outputs)

    def evaluate(self, ws: WorkingSet, trials: Sequence[Trial], alphas: Any, after: Round | None = None) -> list[Point]:
        coefs = np.array([coef for coef, _ in trials])
        products, sizes = self.products(ws, coefs), np.abs(coefs) * self.roots[ws.features]
        bent = products[:, ws.coords]
        sums = np.array([coefs * (0.5 * bent - self.c[ws.coords]), coefs * bent, sizes, sizes * sizes]).sum(axis=2)
        point, gradients = partial(self.point, ws, (after or Round()).mode), np.subtract(products, self.c, order="C")
        points = list(map(point, alphas, coefs, products, gradients, sums.T.tolist()))
        if after and self.lower_bound < 0 and self.regulariser.convex:
            return list(map(self.with_feasible_dual, points, alphas))
        return points

    def with_feasible_dual(self, point: Point, alpha: float) -> Point:
        """Where the loss alone has no minimum, no multiple of the gradient gives a bound. But the gradient at any x
        does if it is feasible, and it is so at the solution x of a slightly smaller alpha.
        """
        ws, coef, tol = point.ws, point.coef, self.options.tol
        if not alpha or point.escaping or duality_gap(point, alpha)[1]:  # it has a proof, and needs no infimum
            return point
        penalty = ws.regulariser.value(coef, alpha)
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
        apart = max(0.5 * float((coef - x.coef) @ (point.scores - x.scores)[ws.coords]), 0)
        share = (sqrt(apart) + sqrt(x.decrement)) ** 2
        other = replace(point, gradient=x.gradient, fenchel_gap=lambda scale: (share if scale == 1 else np.inf, True))
        return other if self.criterion.certify(other, alpha).converged else point

    def point(self, ws: WorkingSet, mode: Mode, alpha: float, coef: Floats, Hw: Floats, g: Floats, sums: Any) -> Point:
        """`sums` are w'Hw/2 - c'w, w'Hw, and those of |w_j| sqrt(H_jj) and of their squares."""
        value, curvature, size, squares = sums
        if self.lower_bound < 0 and not (curvature >= NEGATIVE * squares and isfinite(squares)):
            raise ValueError("H shows negative curvature: it must be positive semidefinite")
        loss, residual = self.problem.null_loss + value, RESIDUAL * sqrt(squares + 2 * self.problem.null_loss)
        loose, decrement = self.loose(ws, coef, alpha, residual, mode), 0.0
        if len(loose):
            model = self.model(ws, loose, np.zeros(len(loose)), g[ws.coords[loose]], 0.0)
            decrement = solve_unpenalised(model)
            g = g + self.products(ws, model.coef[None], loose)[0]
        escaping = self.lower_bound < 0 and self.falls_for_ever(ws, coef, curvature / (squares or 1), alpha)
        return Point(
            ws, coef, np.zeros(self.n_outputs), loss, Hw, self.clean(g, ws, loose, residual, alpha),
            partial(self.fenchel_gap, loss, decrement), 1.0, self.rounding(size, squares),
            np.inf if escaping else decrement, escaping,
        )  # fmt: skip

    def rounding(self, size: float, squares: float) -> float:
        """Of w'Hw."""
        return 2 * EPS * min(size * size, self.problem.lines.widest * squares)

    def falls_for_ever(self, ws: WorkingSet, coef: Floats, flatness: float, alpha: float) -> bool:
        """Whether the objective falls without limit along w, or along a coordinate that has no curvature."""
        R, c, roots = ws.regulariser, self.c[ws.coords], self.roots[ws.features]

        def falls(ray: Floats) -> bool:
            if not c @ ray > R.value(ray, alpha):
                return False
            return bool(ray @ self.products(ws, ray[None])[0][ws.coords] < FLAT * (np.sum((ray * roots) ** 2) or 1))

        along_flat = np.where((roots == 0) & R.grows_linearly(c, alpha) & (np.abs(c) > alpha * R.l1), c, 0)
        return falls(along_flat) or (flatness < FLAT and falls(np.where(R.grows_linearly(coef, alpha), coef, 0)))

    @cached_property
    def infimum(self) -> float:
        """Of the loss alone, with a margin; or -inf if c is outside the range of H."""
        ws = self.working_set(np.arange(self.regulariser.n_blocks))
        model = self.model(ws, slice(None), np.zeros(len(self.c)), -self.c, 0.0)
        gain, left = solve_unpenalised(model), model.gradients(ws.coords)
        return -1.01 * gain if np.linalg.norm(left) <= IN_RANGE * np.linalg.norm(self.c) else -np.inf

    @cached_property
    def null_space(self) -> Floats | None:
        """An orthonormal basis of the directions in which the loss is constant, if it has a minimum."""
        if len(self.c) > LARGEST_DIAGONALISED or self.infimum == -np.inf:
            return None
        ws = self.working_set(np.arange(self.regulariser.n_blocks))
        return null_space(self.products(ws, np.eye(len(self.c))))

    def least_norm(self, ws: WorkingSet, coef: Floats) -> Floats:
        basis = self.null_space if self.criterion.unconstrained and self.regulariser.admits_zero() else None
        return coef if basis is None else coef - basis @ (coef @ basis)

    def fenchel_gap(self, loss: float, decrement: float, scale: float) -> tuple[float, bool]:
        height = 0 if scale == 1 else max(loss - self.infimum, 0)
        guess = height if height < np.inf else UNKNOWN_HEIGHT * abs(loss) or np.inf
        return decrement + (1 - scale) ** 2 * guess, height < np.inf


class OnGram(OnHessian):
    """Least squares through the Gram matrix of all columns."""

    name, lower_bound, infimum, least_squares = "gram", 0.0, 0.0, True

    def __init__(self, problem: Canonical, options: Options, known: Floats | None = None) -> None:
        matrix, datafit, layout = problem.matrix, problem.datafit, problem.layout
        gram = problem.gram() if known is None else known
        c = matrix.rmatvec(datafit.y * datafit.shares) if problem.null_gradient is None else -problem.null_gradient
        if layout.scale is not None:
            gram, c = gram / layout.scale / layout.scale[:, None], c / layout.scale
        parts = problem.null_loss, problem.regulariser, layout, problem.coef_shape
        super().__init__(CanonicalQuadratic(Lines(gram), gram.diagonal(), c, *parts), options)
        self.source, self.gram = problem, gram
        self.fit_intercept, self.base, self.centre = problem.fit_intercept, datafit.base, problem.mean
        self.scans = (known is None) + (problem.null_gradient is None)

    def least_norm(self, ws: WorkingSet, coef: Floats) -> Floats:
        return coef

    def rounding(self, size: float, squares: float) -> float:
        return GRAM_ROUNDING * (reach := size + sqrt(2 * self.problem.null_loss)) * reach

    def certify_all(self, coefs: Floats, alphas: Sequence[float]) -> list[tuple[Report, Certificate]]:
        """Points that hold every coordinate, where each is penalised and there are no groups."""
        R, K, criterion, found = self.regulariser, self.n_outputs, self.criterion, []
        by_output = coefs.reshape(len(coefs), -1, K).swapaxes(1, 2)
        gradients = (
            self.layout.flatten((by_output.reshape(-1, len(self.gram)) @ self.gram).reshape(by_output.shape)) - self.c
        )
        losses = (self.problem.null_loss + 0.5 * np.einsum("ij,ij->i", coefs, gradients - self.c)).tolist()
        sizes = (np.abs(coefs) @ self.roots.repeat(K)).tolist()
        w = self.layout.unscale(slice(None), by_output)
        intercepts = self.base - w @ self.centre * self.fit_intercept
        for i, (coef, flat, alpha) in enumerate(zip(coefs, w.reshape(len(w), -1), alphas, strict=True)):
            gap, loss, places = np.inf, losses[i], flat.nonzero()[0]
            for share, scale in R.fenchel_gaps(coef, gradients[i], alpha, 1.0):
                gap = min(gap, share + self.fenchel_gap(loss, 0.0, scale)[0])
            certificate = criterion.of_gap(loss, R.value(coef, alpha), gap, self.rounding(sizes[i], 0))
            found.append(((places, flat[places], intercepts[i]), certificate))
        return found
