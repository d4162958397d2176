"""The primal solver's view of a datafit: scores z = X w + b + offset, and gradients X'u.

A subproblem sweeps the columns of its working set. The router may put their Gram matrix in their place, or 16-bit
copies, which measure only the change from an exact gradient. A point is always evaluated on X itself.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np

from ..._canonical import Canonical
from ..._datafit import Datafit
from ..._kernels import Columns, Model
from ..._matrix.base import Store, matvec
from ..._matrix.budget import SMALLEST_GRAM
from ..._types import TINY, Floats, Indices
from .. import shortcuts
from ..certificate import Point, WorkingSet
from ..options import Options
from ..shortcuts import Mode
from . import dual_point
from .dual_point import DualPoint, NewtonStep, refined
from .exact_newton import HessianCache, NewtonOnHessian, exact_step
from .gradient_steps import GradientSteps
from .gram_cache import GramCache
from .newton import ORDERED, NewtonOnColumns, QuadraticModel
from .screening import Screen
from .smooth import SMALLEST_SET, Round, Smooth
from .streamed import Stream
from .subproblem import QuadraticSubproblem, Subproblem, Trial

BATCH_NUMBERS, LARGEST_BATCH = 2 * 10**6, 24  # in a batch, so that they stay in cache; points that fill whole tiles
DENSE_SHARE, SPARSE_SHARE = 1 / 16, 1 / 400  # of the coordinates: a first working set that costs about one scan
FACE_SHARE = 0.1  # of the allowed gap: the most that the loss may add for a dual point from the face
SEPARATED = 1e-3  # of the null loss: below it, a penalty that levels off may have let the classes come apart
MANY, WIDEST_WHOLE = 0.25, 20  # if this share wants in, all are quantised at once; up to so many for each row


class OnRows(Smooth):
    name = "primal"
    problem: Canonical

    def __init__(self, problem: Canonical, options: Options) -> None:
        super().__init__(problem, options)
        self.matrix, self.datafit, self.lower_bound = problem.matrix, problem.datafit, problem.datafit.lower_bound
        (n, d), K = self.matrix.shape, self.layout.n_outputs
        self.scan_cost = self.matrix.scan_cost * (1 + (K - 1) / 6)  # further vectors share the read
        self.largest_batch = min(BATCH_NUMBERS // (K * (5 * n + d)), LARGEST_BATCH) or 1
        self.first_size = max(SMALLEST_SET, K * min(d * (SPARSE_SHARE if self.matrix.sparse else DENSE_SHARE), n))
        self.screen, self.fit_intercept, self.streams = (
            Screen(problem),
            problem.fit_intercept,
            shortcuts.streams(problem, options),
        )
        self.open_store = cache(partial(self.matrix.store, options.memory))  # copies of this object share it
        self.base, self.centre, self.softmax = self.datafit.base, self.matrix.centre, self.datafit.softmax
        self.shift_invariant = self.datafit.shift_invariant
        self.hessian_cache = HessianCache()
        self.source, self.least_squares, self.flattens = problem, self.datafit.quadratic, self.datafit.exponential_tail
        self.centres = problem.fit_intercept and not self.matrix.centred  # implicitly, in each model

    def with_datafit(self, datafit: Datafit, null_loss: float, options: Options) -> Self:
        """The same columns, with whatever has been copied of them, under another loss of the same rows."""
        other = self.under(self.regulariser, options)
        other.datafit = datafit
        other.problem = replace(self.problem, datafit=datafit, null_loss=null_loss, null_gradient=None)
        return other

    @property
    def store(self) -> Store:
        return self.open_store()

    def count_scan(self) -> None:
        self.scans += 1

    def stream(self, ws: WorkingSet, which: Indices | slice = slice(None)) -> Stream:
        return Stream(self.problem, ws, which, self.count_scan)

    def stop_streaming(self) -> None:
        self.streams = False

    @cached_property
    def quantised_store(self) -> Store | None:
        return self.matrix.quantised_store()

    @cached_property
    def gram_cache(self) -> GramCache:
        memory = np.inf if self.options.memory is None else self.options.memory
        return GramCache(
            self.problem, self.store, np.sqrt(max(SMALLEST_GRAM, min(2.0 * self.matrix.entries, memory)) / 8)
        )

    def columns(self, ws: WorkingSet, which: Indices | slice = slice(None)) -> Columns:
        return self.store.fetch(ws.features[which], ws.factors[which], ws.outputs[which])

    def has_columns(self, ws: WorkingSet) -> bool:
        """Whether there is room for them."""
        return True

    def spread(self, features: Indices) -> Floats:
        return np.sqrt(self.problem.squares[features]) * self.layout.factors(features)

    # Solving on a working set

    def quantised(self, size: int, loss: float, mode: Mode) -> Store | None:
        return self.quantised_store if shortcuts.quantises(self.problem, size, loss, mode, self.options) else None

    def takes_all(self, wanted: float, points: int, mode: Mode) -> bool:
        """Unshrinking on a quantised copy costs a third of a scan, so the copy pays once it saves a few rounds."""
        n, size = self.datafit.n_rows, self.regulariser.size
        if size <= SMALLEST_SET or size * n < shortcuts.SMALL_X or self.streams:
            return True
        many = points == 1 and MANY * size < wanted and size < WIDEST_WHOLE * n
        return many and self.quantised(size, self.problem.null_loss, mode) is not None

    def may_escape(self, start: Point, mode: Mode) -> bool:
        """Return whether Newton steps end once they go far but gain little. A loss may be tiny at its minimum."""
        if self.options.has_minimiser:
            return self.options.review is not None and mode < Mode.SAFE
        return start.escaping or mode < Mode.SAFE

    def restrict(self, ws: WorkingSet, start: Point, points_left: int, mode: Mode) -> Subproblem:
        datafit, K = self.datafit, self.layout.n_outputs
        may_escape = self.may_escape(start, mode)
        self.streams = self.streams and mode == Mode.FAST and ws.whole is self.problem.regulariser
        if self.streams:
            return GradientSteps(self.stream(ws), ws, start, self.options, may_escape, self.stop_streaming)
        if shortcuts.exact_hessian(self.problem, len(ws.coords), self.options):
            columns = self.columns(ws)
            return NewtonOnHessian(self.problem, ws, columns, start, self.options, may_escape, self.hessian_cache)
        cached = datafit.quadratic and mode < Mode.SAFE and not (self.matrix.sparse or self.centres)
        cached = cached and self.gram_cache.pays(ws, points_left, self.options)
        if not cached and (store := self.quantised(len(ws.coords), start.loss, mode)):
            columns = store.fetch(ws.features, ws.factors, ws.outputs)
            exact = [start.gradient[ws.coords], datafit.shares * start.dual]
        else:
            columns, exact = self.columns(ws), []
        if not datafit.quadratic:
            return NewtonOnColumns(self.problem, ws, columns, start, self.options, may_escape, *exact)

        coef, residual = start.on(ws), (start.scores - datafit.y) * datafit.shares
        if cached:
            model = Model(self.gram_cache.columns(ws), coef, columns.rmatvec(residual), K, is_gram=True)
            model.reset(start.loss, 0.0)
        else:
            gradient, reference = exact or (np.zeros(len(coef)), 0.0)
            model = Model(columns, coef, gradient, K, self.centres)
            model.reset(start.loss, residual - reference, *datafit.unit_curvature)
        taken = ["gram_cache"] if cached else ["quantised"] * columns.quantised
        return QuadraticSubproblem(model, ws.regulariser, self.criterion.null_loss, self.options, *taken)

    def refines(self, ws: WorkingSet, subproblem: Subproblem) -> bool:
        possible = self.matrix.in_memory and not (len(self.free) or self.streams)
        return possible and shortcuts.refines(self.problem, ws, subproblem.solver.model, self.options)

    # Evaluating against all of the data

    def matvec(self, ws: WorkingSet, coefs: Floats) -> Floats:
        """(points, coordinates) -> (points, outputs, rows). Columns that were swept quantised are not copied again."""
        if self.layout.n_outputs > 1 or (not self.streams and self.store.holds(ws.features)):
            return matvec(self.columns(ws), coefs, self.layout.n_outputs)
        return self.matrix.matvec(ws.features, coefs * ws.factors)[:, None]

    def scores(self, ws: WorkingSet, trials: Sequence[Trial]) -> tuple[Floats, Floats]:
        """The scores and the intercepts of some points."""
        datafit, coefs = self.datafit, np.array([coef for coef, _ in trials])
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

    def start(self, ws: WorkingSet, coef: Floats, alpha: float) -> Point:
        return self.evaluate(ws, [(coef, None if len(coef) else self.problem.null_intercept)], [alpha])[0]

    def evaluate(self, ws: WorkingSet, trials: Sequence[Trial], alphas: Any, after: Round | None = None) -> list[Point]:
        datafit, coefs, (mode, refine, rough, given) = self.datafit, [coef for coef, _ in trials], after or Round()
        # Any dual point gives a bound. One from rough scores lets a single read of X measure both sides.
        fused = rough is not None and datafit.has_conjugate and 2 * len(ws.coords) > self.regulariser.size
        scores, intercepts = (np.array([rough]), np.array([trials[0][1]])) if fused else self.scores(ws, trials)
        losses, u, h = datafit.evaluate_each(scores)
        residuals = np.sqrt((u * datafit.shares * u).sum(axis=2).max(axis=1)).tolist()
        duals, gaps, alpha = [], [], min(alphas)
        loose = [self.loose(ws, coef, alpha, size, mode) for coef, size in zip(coefs, residuals, strict=True)]
        if given is not None and datafit.has_conjugate:
            u, loose = given[None], [self.free[:0]]
        moves = any(map(len, loose)) or (self.problem.needs_intercept_step and not datafit.quadratic)
        if self.fit_intercept and not moves:  # the Newton step of least squares, for all points at once
            u = u - datafit.average(u)[..., None]
        on_face = mode == Mode.SAFE and datafit.has_conjugate and ws.whole.convex and ws.whole.separable
        for i, z in enumerate(scores):
            dual = DualPoint(u[i])
            if moves:
                step = self.free_step(ws, loose[i], z)
                dual = dual_point.orthogonal(datafit, z, u[i], h[i], step)[0]
                if not (len(loose[i]) and (alpha == 0 or len(self.free))):  # an intercept has an optimum
                    dual = dual._replace(escaping=False)
            if not self.options.has_minimiser and self.separates(ws, coefs[i], alphas[i], z, losses[i]):
                dual = dual._replace(escaping=True, decrement=np.inf)
            if refine:
                dual = dual._replace(u=refined(self.problem, self.store, ws, coefs[i], alphas[i], dual.u, h[i]))
            elif on_face and alphas[i] and self.has_columns(ws):
                allowed = FACE_SHARE * self.options.tol * abs(losses[i] + ws.regulariser.value(coefs[i], alphas[i]))
                moved = dual_point.on_face(self.problem, self.columns(ws), ws, coefs[i], alphas[i], dual.u, h[i])
                dual = dual._replace(u=moved) if datafit.fenchel_gap(z, moved) <= allowed else dual
            if datafit.has_conjugate:
                gaps.append(partial(dual_point.by_conjugate, datafit, z, dual.u))
            elif datafit.lower_bound > -np.inf:
                v, t, divergence = dual.u, z, 0.0
                if moves:
                    v, t, divergence = dual_point.tangent(datafit, z, step) or (v, t, np.inf)
                dual, height = dual._replace(u=v), losses[i] - datafit.lower_bound
                gaps.append(partial(dual_point.by_lower_bound, divergence, height, datafit.scaling_curvature(t)))
            else:
                gaps.append(partial(dual_point.by_estimate, datafit, u[i], h[i], dual.u))
            duals.append(dual)

        vectors = np.array([dual.u for dual in duals])
        products = self.problem.null_gradient if trials[0][1] is self.problem.null_intercept else None
        self.scans += products is None
        if fused:  # the gaps see the exact scores too, since they hold views of these
            coef, vector = coefs[0] * ws.factors, vectors[0, 0] * datafit.shares
            z, products = self.matrix.matvec_and_rmatvec(ws.features, coef, vector)
            scores[0] = z + intercepts[0] + (0 if datafit.offset is None else datafit.offset)
            losses = [datafit.evaluate(scores[0])[0]]
        elif products is None:
            products = self.screen.scan(
                ws, vectors, alpha if after and shortcuts.screens(self.problem, self.options) else 0
            )
        gradients = self.layout.gradient(products.reshape(*intercepts.shape, -1))
        return [
            Point(
                ws, coefs[i], intercepts[i], losses[i], scores[i],
                self.clean(gradients[i], ws, loose[i], residuals[i], alpha), gaps[i], datafit.dual_scale(dual.u),
                decrement=dual.decrement, escaping=dual.escaping, dual=dual.u,
            )
            for i, dual in enumerate(duals)
        ]  # fmt: skip

    def separates(self, ws: WorkingSet, coef: Floats, alpha: float, z: Floats, loss: float) -> bool:
        """Whether twice the coefficients would cost nothing more, and remove most of what little loss is left."""
        R, datafit = ws.regulariser, self.datafit
        coupled_tail = datafit.exponential_tail and not datafit.separable  # no Newton step can tell so far out
        if coupled_tail and (alpha == 0 or self.criterion.unpenalised):
            return bool(coef.any()) and loss <= ORDERED * self.problem.null_loss
        if R.convex or not (datafit.exponential_tail and loss < SEPARATED * self.problem.null_loss):
            return False
        twice = datafit.evaluate(2 * z - (0 if datafit.offset is None else datafit.offset))[0]
        free = np.array_equal(R.clip(2 * coef), 2 * coef) and R.value(2 * coef, alpha) <= R.value(coef, alpha)
        return free and twice <= loss / 2

    def free_step(self, ws: WorkingSet, loose: Indices, z: Floats) -> NewtonStep:
        """A Newton step on the intercept and some coordinates, at scores near z."""
        datafit = self.datafit
        if len(loose) and shortcuts.exact_hessian(self.problem, len(loose), self.options):
            return exact_step(datafit, self.columns(ws, loose), z)

        def step(u: Floats, h: Floats) -> tuple[Floats, Floats]:
            if len(loose) or (self.softmax and self.fit_intercept):
                dz = QuadraticModel(self.problem, self.columns(ws, loose), np.zeros(len(loose))).newton_step(u, h)
            else:
                dz = -(self.fit_intercept * datafit.average(u) / np.maximum(datafit.average(h), TINY))[:, None]
            return dz, datafit.hessian_product(h, dz)

        return step
