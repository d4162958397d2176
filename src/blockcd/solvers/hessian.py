"""A quadratic loss that is measured on its Hessian: a `QuadraticProblem`, or least squares on few columns."""

from collections.abc import Sequence
from functools import cached_property, partial
from math import isfinite, sqrt

import numpy as np

from .._kernels.columns import Columns
from .._kernels.lines import Lines
from .._kernels.model import Model
from .._types import Floats, Indices
from ..certificate import EPS, Point, WorkingSet
from ..design.base import combine
from ..losses import Squared
from ..problem import Form
from ..quadratic import QuadraticForm
from .linear import settle
from .local import Local
from .monitor import Options
from .smooth import Smooth, Trial


class Quadratic(Smooth):
    roomy = True

    def __init__(self, form: QuadraticForm, options: Options, nonnegative: bool = False) -> None:
        super().__init__(form.terms, form.layout, options, form.constant, nonnegative, True)
        self.form, self.n_outputs, self.n_rows = form, form.layout.n_outputs, form.lines.count
        self.c, self.roots = form.layout.flatten(form.c), np.sqrt(form.diagonal)
        self.scan_cost = 1e7
        self.largest_batch = min(10**6 // form.terms.size, 32) or 1

    def spread(self, features: Indices) -> Floats:
        return self.roots[features]

    def place(self, x0: Floats | None) -> tuple[WorkingSet, Floats]:
        if x0 is None and self.zero_is_feasible and not len(self.free):  # this set will be the first round's too
            return self.working_set(np.arange(self.terms.n_blocks)), np.zeros(self.terms.size)
        return super().place(x0)

    def model(self, ws: WorkingSet, which: Indices | slice, coef: Floats, gradient: Floats, value: float) -> Model:
        model = Model(self.columns(ws, which), coef, gradient, self.n_outputs, is_gram=True)
        model.reset(value, np.zeros((self.n_outputs, self.n_rows)))
        return model

    def columns(self, ws: WorkingSet, which: Indices | slice = slice(None)) -> Columns:
        features = ws.features[which]
        return Columns(self.form.lines, features, np.ones(len(features)), ws.outputs[which])

    def restrict(self, ws: WorkingSet, anchor: Point, points_left: int) -> Local:
        assert anchor.scores is not None
        gradient = anchor.scores[ws.coords] - self.c[ws.coords]
        model = self.model(ws, slice(None), anchor.on(ws), gradient, anchor.loss)
        return Local(model, ws.terms, self.standard.null_loss, self.options)

    def products(self, ws: WorkingSet, coefs: Floats, which: Indices | slice = slice(None)) -> Floats:
        """H times each row of coefficients."""
        if not np.count_nonzero(coefs):
            return np.zeros((len(coefs), self.terms.size))
        return self.layout.flatten(combine(self.columns(ws, which), coefs, self.n_outputs))

    def loss(self, ws: WorkingSet, trial: Trial) -> tuple[float, Floats]:
        slopes = 0.5 * self.products(ws, trial[0][None])[0] - self.c
        return self.form.constant + float(trial[0] @ slopes[ws.coords]), np.zeros(self.n_outputs)

    def examine(
        self, ws: WorkingSet, trials: Sequence[Trial], alpha: float, screen: bool = False, sharpen: Sequence[float] = ()
    ) -> list[Point]:
        coefs = np.array([coef for coef, _ in trials])
        products, sizes = self.products(ws, coefs), np.abs(coefs) * self.roots[ws.features]
        bent = products[:, ws.coords]
        sums = np.array([coefs * (0.5 * bent - self.c[ws.coords]), coefs * bent, sizes, sizes * sizes]).sum(axis=2)
        measure = partial(self.measure, ws, alpha)
        return list(map(measure, coefs, products, np.subtract(products, self.c, order="C"), sums.T.tolist()))

    def measure(
        self, ws: WorkingSet, alpha: float, coef: Floats, product: Floats, gradient: Floats, sums: list[float]
    ) -> Point:
        value, curvature, size, squares = sums
        loss = self.form.constant + value
        if not curvature >= -1e-5 * squares or not isfinite(squares):
            raise ValueError("H shows negative curvature: it must be positive semidefinite")
        residual = 1e-2 * sqrt(squares + 2 * self.form.constant)  # scales the rounding error of the gradient
        loose, decrement = self.loose_ends(ws, coef, alpha, residual), 0.0
        if len(loose):
            model = self.model(ws, loose, np.zeros(len(loose)), gradient[ws.coords[loose]], 0.0)
            decrement = settle(model)
            gradient = gradient + self.products(ws, model.coef[None], loose)[0]
        if len(loose) or len(self.free) or alpha == 0:
            gradient = self.clean(gradient, ws.coords[loose], residual, alpha)
        point = Point(
            ws, coef, np.zeros(self.n_outputs), loss, gradient, partial(self.slack, loss, decrement),
            rounding=self.rounding(size, squares), decrement=decrement,
            scores=product,
        )  # fmt: skip
        if not self.standard.nonnegative and self.falls_for_ever(ws, coef, curvature / (squares or 1), alpha):
            point.escaping, point.decrement = True, np.inf
        return point

    def rounding(self, size: float, squares: float) -> float:
        """Of w'Hw, given the sum of |w_j| sqrt(H_jj) and the sum of their squares."""
        return 2 * EPS * min(size * size, self.form.lines.widest * squares)

    def falls_for_ever(self, ws: WorkingSet, coef: Floats, flatness: float, alpha: float) -> bool:
        """Whether the objective falls without limit along w, or along a coordinate that has no curvature."""
        l1, l2, lower, upper = ws.terms.arrays[:4]
        c = self.c[ws.coords]
        flat = (self.roots[ws.features] == 0) & (alpha * l2 == 0) & np.isinf(np.where(c > 0, upper, lower))
        rays = [np.where(flat & (np.abs(c) > alpha * l1), c, 0)]
        if flatness < 1e-14:
            rays.append(np.where((alpha * l2 == 0) & np.isinf(np.where(coef > 0, upper, lower)), coef, 0))
        return any(c @ ray > alpha * ws.terms.value(ray) and flatness_of(self, ws, ray) < 1e-14 for ray in rays)

    @cached_property
    def infimum(self) -> float:
        """Of the loss alone, or -inf if c is outside the range of H."""
        ws = self.working_set(np.arange(self.terms.n_blocks))
        model = self.model(ws, slice(None), np.zeros(self.terms.size), -self.c, 0.0)
        gain = settle(model)
        left = model.gradients(np.arange(self.terms.size))
        return -1.01 * gain if np.linalg.norm(left) <= 1e-7 * np.linalg.norm(self.c) else -np.inf

    def slack(self, loss: float, decrement: float, factor: float) -> float:
        """Scaling the gradient is moving towards the loss's own minimiser, so the loss must have one."""
        if factor == 1:
            return decrement
        height = loss - self.infimum
        if height == np.inf:
            self.standard.provable, height = False, 1e3 * abs(loss) or np.inf
        return decrement + (1 - factor) ** 2 * max(height, 0)


def flatness_of(smooth: Quadratic, ws: WorkingSet, ray: Floats) -> float:
    sizes = ray * smooth.roots[ws.features]
    return float(ray @ smooth.products(ws, ray[None])[0][ws.coords]) / (float(sizes @ sizes) or 1)


class Reduced(Quadratic):
    """Least squares through the Gram matrix of all columns, after which no step depends on the rows."""

    infimum = 0.0

    def __init__(self, form: Form, options: Options) -> None:
        design, layout = form.design, form.layout
        gram = design.gram(form.weights)
        mean = form.mean - design.centre
        if form.fit_intercept and design.sparse:
            gram -= np.outer(mean, mean)
        if not form.variance.all():
            constant = (form.variance == 0) & ((mean == 0) | form.fit_intercept)
            gram[constant], gram[:, constant] = 0, 0
        c = design.correlate(form.target * form.row_weight) if form.null_gradient is None else -form.null_gradient
        if layout.scale is not None:
            gram, c = gram / layout.scale / layout.scale[:, None], c / layout.scale
        reduced = QuadraticForm(Lines(gram), gram.diagonal(), c, form.null_loss, form.terms, layout)
        super().__init__(reduced, options, nonnegative=True)
        self.source = form

    @staticmethod
    def pays(form: Form, points: int, options: Options) -> bool:
        n, d = form.design.shape
        if not isinstance(form.family, Squared) or 2 * d > n or 8.0 * d * d > max(3e7, options.memory or 4e8):
            return False
        return form.design.gram_cost < form.design.scan_cost * form.layout.n_outputs**0.5 * (8 + 0.8 * points)

    def rounding(self, size: float, squares: float) -> float:
        # Sums over many rows carry a few roundings each, and centring may have cancelled two digits.
        return 1e-14 * (size + sqrt(2 * self.form.constant)) ** 2

    def caller_intercept(self, ws: WorkingSet, support: Indices, values: Floats, intercept: Floats) -> Floats:
        if not self.source.fit_intercept:
            return intercept
        shifts = self.source.mean[ws.features[support]] * values
        return self.source.base - np.bincount(ws.outputs[support], shifts, self.n_outputs)
