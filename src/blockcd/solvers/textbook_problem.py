"""A problem as the paper writes it: F(x) = loss(x) + sum of R_j(x_j), over blocks of plain coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .. import _threads
from .. import _validation as check
from .._kernels.columns import Columns, aligned
from .._kernels.lines import Lines
from .._kernels.model import Model
from .._kernels.scores import Kind, Scores
from .._kernels.terms import Terms
from .._lanczos import top_eigenvalue
from .._types import Floats, Indices
from ..certificate import Verdict
from ..design import as_design
from ..design.base import combine
from ..losses import Custom, Hinge
from ..penalty import Layout, expand
from ..problem import Problem
from ..quadratic import QuadraticProblem
from ..result import densify
from .data import Data
from .hessian import Quadratic
from .monitor import Options

Judge = Callable[[Floats, float], Verdict]  # of x at some alpha

# The largest second derivative of each loss in its scores. The softmax's is Boehning's (1992).
CURVATURES = {"squared": 1.0, "logistic": 0.25, "huber": 1.0, "squared_hinge": 2.0, "multinomial": 0.5}
WIDEST_MATRIX = 200  # columns; the eigenvalue of a wider block comes from Lanczos iteration


class Composite(ABC):
    """The coordinates x are the coefficients, sorted by group, and then the intercept if there is one.

    A block is a group, or else a column, and spans all outputs. The scores z are an affine function of x from which
    the loss and its gradient follow.
    """

    columns: Columns
    origin: Floats  # z at x = 0
    squares: Floats  # the Hessian's diagonal at unit curvature
    curvature: float | None  # None if the loss has no bound on it
    quadratic: bool
    name: str

    def __init__(self, problem: Problem | QuadraticProblem, intercept: bool) -> None:
        given = problem.form.layout
        d, self.n_outputs = given.n_features, given.n_outputs
        scale = given.scale if isinstance(problem, Problem) and problem.standardize else None
        terms, self.layout = expand(problem.penalty, d, self.n_outputs, scale, blocks=True)
        self.size, self.intercept = terms.size, intercept
        self.terms = in_blocks(terms, self.layout, intercept)
        self.starts: Indices = self.terms.arrays[5]
        self.features, self.outputs = self.layout.locate(np.arange(self.size))

    @abstractmethod
    def evaluate(self, x: Floats, z: Floats) -> tuple[float, Floats]:
        """The loss, and the dual vector from which `gradient` follows."""

    @abstractmethod
    def gradient(self, dual: Floats) -> Floats: ...

    @abstractmethod
    def bend(self, dx: Floats, dz: Floats, change: Floats) -> float:
        """dx times the change in the gradient, given the change in the dual vector."""

    @abstractmethod
    def product(self, columns: Columns, which: Indices, v: Floats) -> Floats:
        """The Hessian at unit curvature of some coordinates of the first output, times v."""

    @abstractmethod
    def kernel(self, x: Floats, z: Floats, curved: bool) -> Scores: ...

    @abstractmethod
    def hessian(self) -> Model:
        """The Hessian at unit curvature."""

    @abstractmethod
    def certifier(self, options: Options) -> Judge:
        """The certificate of the fast method, which starts again from the caller's data."""

    def start(self, x0: Floats | None) -> Floats:
        """The caller's coefficients, or zeros, moved inside the bounds. The intercept starts at zero."""
        x, layout = np.zeros(self.terms.size), self.layout
        if x0 is not None:
            scale = 1 if layout.scale is None else layout.scale
            x[: self.size] = layout.flatten(x0.reshape(self.n_outputs, -1) * scale)
        return np.clip(x, *self.terms.arrays[2:4])

    def multiply(self, x: Floats) -> Floats:
        return combine(self.columns, x[None], self.n_outputs)[0]

    def scores(self, x: Floats) -> Floats:
        return np.add(self.origin, self.multiply(x), out=aligned(self.origin.shape))

    def objective(self, x: Floats, z: Floats, alpha: float) -> float:
        return self.evaluate(x, z)[0] + alpha * self.terms.value(x)

    def report(self, x: Floats) -> tuple[Indices, Floats, Floats]:
        """The places and values of the non-zero coefficients, and the intercept, in the caller's units."""
        support = np.flatnonzero(x[: self.size])
        features = self.features[support]
        intercept = x[self.size :].copy() if self.intercept else np.zeros(self.n_outputs)
        if self.name == "multinomial":  # a shift of all classes changes nothing
            intercept -= intercept.mean()
        places = self.outputs[support] * self.layout.n_features + features
        return places, self.layout.unscale(features, x[support]), intercept

    def coef(self, x: Floats) -> Floats:
        """The caller's coefficients, with a row for each output."""
        return densify(*self.report(x), (self.n_outputs, self.layout.n_features))[0]

    def spectral_norms(self, starts: Indices) -> Floats:
        """The Hessian's largest eigenvalue at unit curvature, on each range of coordinates."""
        sizes = np.diff(starts) // self.n_outputs  # every output has the same Hessian, so one stands for all
        norms = self.squares[starts[:-1]]
        model = self.hessian()
        for b in np.flatnonzero(sizes > 1).tolist():
            which = np.arange(starts[b], starts[b + 1], self.n_outputs)
            columns = self.columns.take(which)
            if len(which) <= WIDEST_MATRIX and len(which) * columns.cost < 2e8:
                _threads.checkpoint()
                matrix = np.empty((len(which), len(which)))
                model.hessian(which, 0, len(which), matrix)
                norms[b] = np.linalg.eigvalsh(matrix)[-1]
            else:
                norms[b] = sum(top_eigenvalue(partial(self.product, columns, which), len(which)))
        return norms

    def lipschitz(self, blockwise: bool) -> Floats:
        """Each L_j, or L alone."""
        assert self.curvature is not None
        return self.curvature * self.spectral_norms(self.starts if blockwise else self.starts[[0, -1]])


class OfHessian(Composite):
    """The scores are the gradient, Hx - c."""

    curvature, quadratic, name = 1.0, True, "quadratic"

    def __init__(self, problem: QuadraticProblem) -> None:
        super().__init__(problem, False)
        self.form = form = problem.form
        self.columns = Columns(form.lines, self.features, np.ones(self.size), self.outputs)
        self.origin, self.squares = -form.c, form.diagonal[self.features]

    def evaluate(self, x: Floats, z: Floats) -> tuple[float, Floats]:
        return 0.5 * float(x @ (z + self.origin)[0, self.features]), z

    def gradient(self, dual: Floats) -> Floats:
        return dual[0, self.features]

    def bend(self, dx: Floats, dz: Floats, change: Floats) -> float:
        return float(dx @ dz[0, self.features])

    def product(self, columns: Columns, which: Indices, v: Floats) -> Floats:
        return combine(columns, v[None], 1)[0, 0, self.features[which]]

    def kernel(self, x: Floats, z: Floats, curved: bool) -> Scores:
        return Scores(self.columns, Kind.GRAM, x, z, None, None, 0, None, curved)

    def hessian(self) -> Model:
        model = Model(self.columns, np.zeros(self.size), np.zeros(self.size), 1, is_gram=True)
        model.reset(0, np.zeros_like(self.origin))
        return model

    def certifier(self, options: Options) -> Judge:
        smooth = Quadratic(self.form, options)
        ws, last = smooth.working_set(np.arange(smooth.terms.n_blocks)), np.zeros(self.size)

        def judge(x: Floats, alpha: float) -> Verdict:
            coef = smooth.layout.flatten(self.coef(x))
            (point,) = smooth.examine(ws, [(coef, None)], alpha)
            # These methods escape slowly, so the direction of travel shows it long before the point does.
            if smooth.falls_for_ever(ws, coef - last, 0, alpha):
                point.escaping, point.decrement = True, np.inf
            last[:] = coef
            return smooth.standard.judge(point, alpha, options.tol)

        return judge


class OfData(Composite):
    """The scores are Xw + b + offset, less y if the loss is one of the residual. No column is centred."""

    def __init__(self, problem: Problem, memory: float | None) -> None:
        super().__init__(problem, problem.fit_intercept)
        self.form = form = problem.form
        if isinstance(form.family, Hinge):
            raise ValueError('the hinge loss has no gradient, which the named methods need. Try "squared_hinge"')
        self.name = form.family.name
        self.kind = Kind.CUSTOM if isinstance(form.family, Custom) else Kind[self.name.upper()]
        self.curvature = None if self.kind == Kind.CUSTOM else CURVATURES.get(self.name)
        self.quadratic = self.kind == Kind.SQUARED

        K, (n, d) = self.n_outputs, problem.shape
        check.room("the textbook methods, which hold every column,", 100.0 * K * d)
        factors = self.layout.factors(self.features)
        self.columns = as_design(problem.X).store(memory).fetch(self.features, factors, self.outputs)
        self.squares = (form.variance + form.mean**2)[self.features] * factors**2
        if self.intercept:
            ones = Columns(Lines(np.ones((1, n))), np.zeros(K, np.intp), np.ones(K), np.arange(K))
            self.columns, self.squares = self.columns.join(ones), np.append(self.squares, np.ones(K))
        self.origin, self.target = np.zeros((K, n)) if form.offset is None else form.offset, form.target
        if form.family.of_residual:
            self.origin, self.target = -(form.target + form.base[:, None]), self.origin

    def evaluate(self, x: Floats, z: Floats) -> tuple[float, Floats]:
        values, u, _ = self.form.family.evaluate(self.target, z)
        return float(self.form.average(values).sum()), u * self.form.row_weight

    def gradient(self, dual: Floats) -> Floats:
        return correlate(self.columns, dual)

    def bend(self, dx: Floats, dz: Floats, change: Floats) -> float:
        return float(np.vdot(dz, change))

    def product(self, columns: Columns, which: Indices, v: Floats) -> Floats:
        return correlate(columns, combine(columns, v[None], 1)[0] * self.form.row_weight)

    def kernel(self, x: Floats, z: Floats, curved: bool) -> Scores:
        family = self.form.family

        def derivatives(z: Floats) -> tuple[Floats, Floats]:
            _, u, h = family.evaluate(self.target, z)
            return u[0], h[0]

        y = (1 - self.target) / 2 if self.kind == Kind.LOGISTIC else self.target
        delta = getattr(family, "delta", 0)
        return Scores(self.columns, self.kind, x, z, y, self.form.weights, delta, derivatives, curved)

    def hessian(self) -> Model:
        size, weights = self.columns.count, self.form.weights
        model = Model(self.columns, np.zeros(size), np.zeros(size), self.n_outputs)
        if weights is None:
            model.reset(0, np.zeros_like(self.origin), unit=1 / self.columns.length)
        else:
            model.reset(0, np.zeros_like(self.origin), weights[None])
        return model

    def certifier(self, options: Options) -> Judge:
        smooth = Data(self.form, options)

        def judge(x: Floats, alpha: float) -> Verdict:
            coef = self.coef(x)
            ws, placed = smooth.place(coef)
            intercept = self.report(x)[2] - self.form.base + coef @ self.form.design.centre
            return smooth.standard.judge(smooth.examine(ws, [(placed, intercept)], alpha)[0], alpha, options.tol)

        return judge


def composite(problem: Problem | QuadraticProblem, memory: float | None = None) -> Composite:
    return OfHessian(problem) if isinstance(problem, QuadraticProblem) else OfData(problem, memory)


def correlate(columns: Columns, vectors: Floats) -> Floats:
    ranges = _threads.pieces(columns.count, columns.cost)
    return np.concatenate(_threads.each(lambda a, b: columns.take(slice(a, b)).correlate(vectors), ranges))


def in_blocks(terms: Terms, layout: Layout, intercept: bool) -> Terms:
    """The same penalty with its blocks spelt out, and a free one for the intercept."""
    K = layout.n_outputs
    arrays: list[Any] = list(terms.arrays)
    if not terms.grouped:
        arrays[4:] = np.zeros(layout.n_features), np.arange(0, terms.size + 1, K)
    if intercept:
        free: Any = np.zeros(K), np.zeros(K), np.full(K, -np.inf), np.full(K, np.inf), 0, terms.size + K
        arrays = [np.append(array, more) for array, more in zip(arrays, free, strict=True)]
    return Terms(*arrays)
