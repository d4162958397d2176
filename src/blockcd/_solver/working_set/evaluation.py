"""Points measured on X itself: scores z = X w + b + offset, a dual point u, and the gradient X'u."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..._data.matrix.base import Store, matvec
from ..._kernels import Columns
from ..._model.canonical import Canonical
from ..._util.types import TINY, Floats, Indices
from .. import shortcuts
from ..certificate import Point, WorkingSet
from ..newton.loop import FADED_COUPLED
from ..newton.subproblem import Trial
from ..newton.swept_newton import QuadraticModel
from ..options import Options
from ..shortcuts import Mode
from . import dual_point
from .dual_point import DualPoint, NewtonStep, Tangent
from .screening import Screen
from .smooth import Round, Smooth

FACE_SHARE = 0.1  # of the allowed gap: the most that the loss may add for a dual point from the face
SEPARATED = 1e-3  # of the null loss: below it, a penalty that levels off may have let the classes come apart

Gap = Callable[[float], tuple[float, bool]]  # see `Point.fenchel_gap`


class Scored(NamedTuple):
    """One point of a batch, before it has a dual point."""

    coef: Floats
    alpha: float
    z: Floats
    loss: float
    u: Floats
    h: Floats
    loose: Indices


class EvaluatedOnRows(Smooth):
    """The half of `OnRows` that the certificate rests on. It takes no shortcut that the subproblems took."""

    problem: Canonical
    streams = False  # whether X is read only in whole products, so that its columns are not at hand

    def __init__(self, problem: Canonical, options: Options) -> None:
        super().__init__(problem, options)
        datafit = problem.datafit
        self.source = problem
        self.datafit = datafit
        self.matrix = problem.matrix
        self.lower_bound = datafit.lower_bound
        self.least_squares = datafit.quadratic
        self.flattens = datafit.exponential_tail
        self.shift_invariant = datafit.shift_invariant
        self.fit_intercept = problem.fit_intercept
        self.base = datafit.base
        self.centre = self.matrix.centre
        self.screen = Screen(problem, options)
        self.open_store = cache(partial(self.matrix.store, options.memory))  # copies of this object share it

    @property
    def store(self) -> Store:
        return self.open_store()

    def columns(self, ws: WorkingSet, which: Indices | slice = slice(None)) -> Columns:
        return self.store.fetch(ws.features[which], ws.factors[which], ws.outputs[which])

    def has_columns(self, ws: WorkingSet) -> bool:
        """Return whether there is room for them."""
        return True

    def spread(self, features: Indices) -> Floats:
        return np.sqrt(self.problem.squares[features]) * self.layout.factors(features)

    # Scores

    def matvec(self, ws: WorkingSet, coefs: Floats) -> Floats:
        """(points, coordinates) -> (points, outputs, rows). Columns that were swept quantised are not copied again."""
        if self.layout.n_outputs > 1 or (not self.streams and self.store.holds(ws.features)):
            return matvec(self.columns(ws), coefs, self.layout.n_outputs)
        return self.matrix.matvec(ws.features, coefs * ws.factors)[:, None]

    def scores(self, ws: WorkingSet, trials: Sequence[Trial]) -> tuple[Floats, Floats]:
        """Return the scores and the intercepts of some points."""
        datafit = self.datafit
        coefs = np.array([coef for coef, _ in trials])
        intercepts = np.zeros((len(trials), datafit.n_outputs))
        scores = self.matvec(ws, coefs) if coefs.any() else np.zeros((*intercepts.shape, datafit.n_rows))
        if datafit.offset is not None:
            scores += datafit.offset
        if self.fit_intercept:
            for i, (_, intercept) in enumerate(trials):
                intercepts[i] = datafit.best_intercept(scores[i]) if intercept is None else intercept
            scores += intercepts[:, :, None]
        return scores, intercepts

    def loss(self, ws: WorkingSet, trial: Trial) -> tuple[float, Floats]:
        scores, intercepts = self.scores(ws, [trial])
        return self.datafit.evaluate(scores[0])[0], intercepts[0]

    # Whole points

    def start(self, ws: WorkingSet, coef: Floats, alpha: float) -> Point:
        intercept = None if len(coef) else self.problem.null_intercept
        return self.evaluate(ws, [(coef, intercept)], [alpha])[0]

    def evaluate(self, ws: WorkingSet, trials: Sequence[Trial], alphas: Any, after: Round | None = None) -> list[Point]:
        datafit = self.datafit
        how = after or Round()
        least_alpha = min(alphas)
        coefs = [coef for coef, _ in trials]

        # Any dual point gives a bound. One from rough scores lets a single read of X measure both sides.
        reads_once = how.rough is not None and datafit.has_conjugate and 2 * len(ws.coords) > self.regulariser.size
        if reads_once:
            scores, intercepts = np.array([how.rough]), np.array([trials[0][1]])
        else:
            scores, intercepts = self.scores(ws, trials)
        losses, u, h = datafit.evaluate_each(scores)
        residuals = np.sqrt((u * datafit.shares * u).sum(axis=2).max(axis=1)).tolist()

        if how.dual is not None and datafit.has_conjugate:
            u = how.dual[None]
            loose = [self.free[:0]]
        else:
            pairs = zip(coefs, residuals, strict=True)
            loose = [self.loose(ws, coef, least_alpha, residual, how.mode) for coef, residual in pairs]
        needs_step = any(map(len, loose)) or (self.problem.needs_intercept_step and not datafit.quadratic)
        if self.fit_intercept and not needs_step:  # the Newton step of least squares, for all points at once
            u = u - datafit.average(u)[..., None]
        scored = map(Scored, coefs, alphas, scores, losses, u, h, loose)
        duals, gaps = zip(*(self.dual_and_gap(ws, one, needs_step, how) for one in scored), strict=True)

        vectors = np.array([dual.u for dual in duals])
        if reads_once:  # the gaps see the exact scores too, since they hold views of these
            scores[0], products = self.scores_and_products(ws, coefs[0], intercepts[0], vectors[0])
            losses = [datafit.evaluate(scores[0])[0]]
        elif trials[0][1] is self.problem.null_intercept and self.problem.null_gradient is not None:
            products = self.problem.null_gradient
        else:
            products = self.scan(ws, vectors, alphas if after else [0])
        gradients = self.layout.gradient(products.reshape(*intercepts.shape, -1))

        points = []
        for i, dual in enumerate(duals):
            gradient = self.clean(gradients[i], ws, loose[i], residuals[i], least_alpha)
            point = Point(ws, coefs[i], intercepts[i], losses[i], scores[i], gradient, gaps[i], dual=dual.u)
            point.largest_scale = datafit.dual_scale(dual.u)
            point.decrement = dual.decrement
            point.escaping = dual.escaping
            points.append(point)
        return points

    def scan(self, ws: WorkingSet, duals: Floats, alphas: Sequence[float]) -> Floats:
        """Return the products of X with some dual points, each at its alpha. At an alpha of 0, all are exact."""
        self.scans += 1
        screens = min(alphas) and shortcuts.screens(self.problem, self.options)
        return self.screen.scan(ws, duals, alphas if screens else [0])

    def scores_and_products(
        self, ws: WorkingSet, coef: Floats, intercept: Floats, dual: Floats
    ) -> tuple[Floats, Floats]:
        """Find both for one point and one output, in one read of X."""
        self.scans += 1
        z, products = self.matrix.matvec_and_rmatvec(ws.features, coef * ws.factors, dual[0] * self.datafit.shares)
        offset = 0 if self.datafit.offset is None else self.datafit.offset
        return z + intercept + offset, products

    # Dual points

    def dual_and_gap(self, ws: WorkingSet, point: Scored, needs_step: bool, how: Round) -> tuple[DualPoint, Gap]:
        """Return a dual point, and what gives the datafit's share of the gap at a multiple of it."""
        datafit = self.datafit
        step = self.free_step(ws, point.loose, point.z) if needs_step else None
        dual = self.orthogonal(ws, point, step)
        if how.refine:
            refined = dual_point.refined(self.problem, self.store, ws, point.coef, point.alpha, dual.u, point.h)
            dual = dual._replace(u=refined)
        elif how.mode == Mode.SAFE:
            dual = dual._replace(u=self.without_noise(ws, point, dual.u))

        if datafit.has_conjugate:
            return dual, partial(dual_point.by_conjugate, datafit, point.z, dual.u)
        if datafit.lower_bound == -np.inf:
            return dual, partial(dual_point.by_estimate, datafit, point.u, point.h, dual.u)
        tangent = Tangent(dual.u, point.z, 0.0)
        if step:
            tangent = dual_point.tangent(datafit, point.z, step) or tangent._replace(divergence=np.inf)
        height = point.loss - datafit.lower_bound
        gap = partial(dual_point.by_lower_bound, tangent.divergence, height, datafit.scaling_curvature(tangent.t))
        return dual._replace(u=tangent.v), gap

    def orthogonal(self, ws: WorkingSet, point: Scored, step: NewtonStep | None) -> DualPoint:
        dual = DualPoint(point.u)
        if step:
            dual, _ = dual_point.orthogonal(self.datafit, point.z, point.u, point.h, step)
            has_free_columns = len(point.loose) and (point.alpha == 0 or len(self.free))
            if not has_free_columns:  # an intercept has an optimum
                dual = dual._replace(escaping=False)
        if self.flattens and not self.options.has_minimiser and self.separates(ws, point):
            dual = dual._replace(escaping=True, decrement=np.inf)
        return dual

    def without_noise(self, ws: WorkingSet, point: Scored, u: Floats) -> Floats:
        """Return the dual point from a step on the whole face, if there is one and the loss can afford it."""
        is_possible = self.datafit.has_conjugate and ws.whole.convex and ws.whole.separable
        if not (is_possible and point.alpha and self.has_columns(ws)):
            return u
        objective = point.loss + ws.regulariser.value(point.coef, point.alpha)
        moved = dual_point.on_face(self.problem, self.columns(ws), ws, point.coef, point.alpha, u, point.h)
        is_affordable = self.datafit.fenchel_gap(point.z, moved) <= FACE_SHARE * self.options.tol * abs(objective)
        return moved if is_affordable else u

    def separates(self, ws: WorkingSet, point: Scored) -> bool:
        """Return whether twice the coefficients would cost nothing more, and remove most of what loss is left."""
        R, datafit = ws.regulariser, self.datafit
        if not datafit.separable and (point.alpha == 0 or self.criterion.unpenalised):  # no step can tell so far out
            return bool(point.coef.any()) and point.loss <= FADED_COUPLED * self.problem.null_loss
        if R.convex or not point.loss < SEPARATED * self.problem.null_loss:
            return False
        twice = 2 * point.coef
        is_feasible = np.array_equal(R.clip(twice), twice)
        is_free = is_feasible and R.value(twice, point.alpha) <= R.value(point.coef, point.alpha)
        offset = 0 if datafit.offset is None else datafit.offset
        return is_free and datafit.evaluate(2 * point.z - offset)[0] <= point.loss / 2

    def free_step(self, ws: WorkingSet, loose: Indices, z: Floats) -> NewtonStep:
        """Return the Newton step on the intercept and some coordinates, at scores near z."""
        datafit = self.datafit
        if len(loose) and shortcuts.exact_hessian(self.problem, len(loose), self.options):
            return dual_point.exact_step(datafit, self.columns(ws, loose), z)

        def step(u: Floats, h: Floats) -> tuple[Floats, Floats]:
            if len(loose) or (datafit.couples_outputs and self.fit_intercept):
                dz = QuadraticModel(self.problem, self.columns(ws, loose), np.zeros(len(loose))).newton_step(u, h)
            elif self.fit_intercept:
                dz = -(datafit.average(u) / np.maximum(datafit.average(h), TINY))[:, None]
            else:
                dz = np.zeros((len(u), 1))
            return dz, datafit.hessian_product(h, dz)

        return step
