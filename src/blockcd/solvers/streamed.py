"""Newton steps on a working set whose columns cannot be held. Only vectors and a Hessian come back from X."""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from .._kernels.columns import Columns
from .._kernels.lines import Lines
from .._kernels.model import Model
from .._kernels.terms import Terms
from .._types import Floats, Indices
from ..certificate import Point, WorkingSet
from ..design import Tiled
from ..losses import Squared
from ..penalty import strengths
from ..problem import Form
from .inner import Goal
from .linear import conjugate_gradients
from .local import Knot, Local
from .monitor import Monitor, Options


class Stream:
    """The columns behind some coordinates. Each product reads them from X."""

    def __init__(self, form: Form, ws: WorkingSet, which: Indices | slice = slice(None)) -> None:
        assert isinstance(form.design, Tiled)
        self.form, self.design, self.n_outputs = form, form.design, form.layout.n_outputs
        self.features, self.places = np.unique(ws.features[which], return_inverse=True)
        self.outputs, self.factors = ws.outputs[which], ws.factors[which]

    def multiply(self, coefs: Floats) -> Floats:
        """(m, coordinates) -> (m, outputs, rows)"""
        full = np.zeros((len(coefs), self.n_outputs, len(self.features)))
        full[:, self.outputs, self.places] = coefs * self.factors
        return self.design.multiply(self.features, np.vstack(list(full))).reshape(*full.shape[:2], -1)

    def correlate(self, vectors: Floats) -> Floats:
        """(m, outputs, rows) -> (m, coordinates), as a mean over the rows."""
        products = self.design.correlate(np.vstack(list(vectors * self.form.row_weight)), self.features)
        return products.reshape(*vectors.shape[:2], -1)[:, self.outputs, self.features[self.places]] * self.factors

    def gram(self, bends: Floats) -> Floats:
        """The Hessian of the coordinates, given that of each row in its scores: (outputs, outputs, rows)."""
        pairs = [pair for pair in combinations_with_replacement(range(self.n_outputs), 2) if bends[pair].any()]
        grams = self.design.grams(self.features, np.array([bends[pair] for pair in pairs]) * self.form.row_weight)
        H = np.zeros((len(self.places), len(self.places)))
        for (a, b), gram in zip(pairs, grams, strict=True):
            rows, columns = np.flatnonzero(self.outputs == a), np.flatnonzero(self.outputs == b)
            H[np.ix_(rows, columns)] = block = gram[np.ix_(self.places[rows], self.places[columns])]
            H[np.ix_(columns, rows)] = block.T
        H *= self.factors
        H *= self.factors[:, None]
        return H


class Curvature:
    """The second derivative of the loss in a stream's coordinates, with the intercept following at its optimum."""

    def __init__(self, stream: Stream, h: Floats) -> None:
        self.stream, self.form, self.h = stream, stream.form, h
        self.bends = self.form.family.bend(h, np.eye(len(h))[:, :, None])
        of_intercepts = self.form.average(self.bends) * self.form.fit_intercept
        self.inverse = np.linalg.pinv(of_intercepts, 1e-12, hermitian=True)  # a softmax ignores a common shift

    def shift(self, u: Floats, dz: Floats) -> Floats:
        """The intercept's step, as a column, when derivatives u meet a change dz in the scores."""
        return -(self.inverse @ self.form.average(u + self.form.family.bend(self.h, dz)))[:, None]

    def gradient(self, u: Floats, dz: Floats) -> Floats:
        return self.stream.correlate((u + self.form.family.bend(self.h, dz + self.shift(u, dz)))[None])[0]

    def product(self, v: Floats) -> Floats:
        dz = self.stream.multiply(v[None])[0]
        return self.gradient(0 * dz, dz)

    @cached_property
    def matrix(self) -> Floats:
        H = self.stream.gram(self.bends)
        if self.form.fit_intercept:
            coupling = self.stream.correlate(self.bends)
            H -= coupling.T @ self.inverse @ coupling
        return H

    def diagonal(self) -> Floats:
        """Roughly, and with no read of X."""
        form, stream = self.form, self.stream
        squares = (form.variance + (0 if form.fit_intercept else form.mean**2))[stream.features][stream.places]
        return squares * stream.factors**2 * form.average(self.bends).diagonal()[stream.outputs]


def is_smooth(terms: Terms) -> bool:
    """Whether nothing but L2 terms act on the coordinates that can move."""
    lower, upper = terms.arrays[2:4]
    return bool(((lower == upper) | ((strengths(terms)[0] == 0) & np.isinf(lower) & np.isinf(upper))).all())


class Streamed(Local):
    """Each model is swept on its Hessian if `holds_hessian`. Otherwise the penalty must be smooth, and conjugate
    gradients read X twice in each pass.
    """

    error, work = 0.0, 0.0  # reads of X dwarf the rest, and a path's points cannot share them

    def __init__(self, form: Form, ws: WorkingSet, anchor: Point, options: Options, holds_hessian: bool) -> None:
        assert anchor.scores is not None
        self.form, self.terms, self.options, self.holds_hessian = form, ws.terms, options, holds_hessian
        self.stream, self.coef, self.intercept = Stream(form, ws), anchor.on(ws), anchor.intercept
        self.scores, self.squared = anchor.scores, isinstance(form.family, Squared)
        self.damping = 0.1 if form.family.kinked else 0.0
        self.curvature: Curvature | None = None

    def point(self) -> tuple[Floats, Floats | None]:
        return self.coef.copy(), None if self.squared else self.intercept.copy()

    def predict(self, terms: Terms, before: Knot, last: Knot, alpha: float) -> None:
        """A guess would cost a read of X."""

    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None:
        form, total = self.form, 0.0
        while monitor.may_go_on():
            values, u, h = form.family.evaluate(form.target, self.scores)
            loss = float(form.average(values).sum())
            objective = loss + alpha * self.terms.value(self.coef)
            if self.damping:
                h = h + self.damping * (form.family.stiffness(form.target, self.scores, h) - h)
            if self.curvature is None or not self.squared:
                self.curvature = Curvature(self.stream, np.maximum(h, 1e-30))
            curvature, gradient = self.curvature, self.curvature.gradient(u, 0 * u)
            if self.holds_hessian:
                step = self.by_sweeps(curvature.matrix, gradient, loss, alpha, goal.tight, monitor)
            else:
                step = self.by_products(curvature, gradient, goal.tight * objective, alpha, monitor)
            dz = self.stream.multiply(step[None])[0]
            gained = self.search(alpha, objective, step, dz, curvature.shift(u, dz))
            total += gained
            if self.squared or gained <= max(goal.tight * objective, goal.loose * total, 1e-14 * form.null_loss):
                return

    def by_sweeps(self, H: Floats, gradient: Floats, loss: float, alpha: float, tol: float, monitor: Monitor) -> Floats:
        k = len(gradient)
        columns = Columns(Lines(H), np.arange(k), np.ones(k), np.zeros(k, np.intp))
        model = Model(columns, self.coef.copy(), gradient, 1, is_gram=True)
        model.reset(loss, np.zeros((1, k)))
        Local(model, self.terms, self.form.null_loss, self.options).minimise(alpha, Goal(tol), monitor)
        return model.coef - self.coef

    def by_products(self, curvature: Curvature, gradient: Floats, gap: float, alpha: float, monitor: Monitor) -> Floats:
        """`gap` is the duality gap to aim at."""
        _, l2, lower, upper = self.terms.arrays[:4]
        ridge, movable = alpha * l2, lower < upper
        slope, diagonal = (gradient + ridge * self.coef) * movable, (curvature.diagonal() + ridge) * movable
        floor = np.where(ridge > 0, ridge, diagonal)
        present = 0.5 * float(slope @ np.divide(slope, floor, out=np.zeros(len(slope)), where=floor > 0))
        # The model of any other loss is not worth solving well.
        accuracy = min(max(np.sqrt(gap / max(present, 1e-300)), 1e-12 if self.squared else 0.05), 0.5)
        steps = conjugate_gradients(lambda v: curvature.product(v) + ridge * v, slope, diagonal, accuracy)
        step = np.zeros(len(slope))
        while monitor.may_go_on() and (better := next(steps, None)) is not None:
            step, monitor.passes = better, monitor.passes + 1
        return step

    def search(self, alpha: float, objective: float, step: Floats, dz: Floats, shift: Floats) -> float:
        """Halve a step until the objective does not rise; return what it gained."""
        form, (lower, upper) = self.form, self.terms.arrays[2:4]
        for length in 0.5 ** np.arange(50):
            coef, scores = np.clip(self.coef + length * step, lower, upper), self.scores + length * (dz + shift)
            with np.errstate(all="ignore"):
                loss = float(form.average(form.family.evaluate(form.target, scores)[0]).sum())
            gained = objective - loss - alpha * self.terms.value(coef)
            if gained >= -1e-15 * abs(objective):
                self.coef, self.scores, self.intercept = coef, scores, self.intercept + length * shift[:, 0]
                if self.damping:
                    self.damping = max(self.damping / 10, 1e-10) if length == 1 else min(self.damping / length, 1)
                return gained
        return 0.0
