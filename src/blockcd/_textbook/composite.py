"""A problem as the paper writes it: F(x) = loss(x) + sum of R_j(x_j), over blocks of plain coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._data.matrix import as_matrix
from .._data.matrix.base import matvec
from .._kernels import Columns, Model, aligned
from .._kernels.scores import Scores
from .._solver.certificate import Certificate
from .._solver.monitor import Report
from .._solver.options import Options
from .._solver.working_set.on_quadratic import OnQuadratic
from .._solver.working_set.on_rows import OnRows
from .._util import threads
from .._util import validation as check
from .._util.lanczos import top_eigenvalue
from .._util.types import Floats, Indices
from ..penalty import expand
from ..problem import Problem, require_plain
from ..quadratic import QuadraticProblem
from ..result import densify

Certifier = Callable[[Floats, float], Certificate]  # of x at some alpha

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
    shift_invariant = False
    datafit: Any = None

    def __init__(self, problem: Problem | QuadraticProblem, intercept: bool) -> None:
        given = problem._canonical.layout
        d, self.n_outputs = given.n_features, given.n_outputs
        scale = given.scale if isinstance(problem, Problem) and problem.standardize else None
        R, self.layout = expand(problem.penalty, d, self.n_outputs, scale, blocks=True)
        self.size, self.intercept = R.size, intercept
        self.R = R.with_free_block(self.n_outputs) if intercept else R
        self.starts: Indices = self.R.starts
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
    def certifier(self, options: Options) -> Certifier:
        """The certificate of the fast method, which starts again from the caller's data."""

    def kernel(self, x: Floats, z: Floats, curved: bool) -> Scores:
        return Scores(self.columns, self.datafit, x, z, curved)

    def hessian(self) -> Model:
        """At unit curvature."""
        zeros = np.zeros(self.columns.count)
        model = Model(self.columns, zeros, zeros, self.n_outputs, is_gram=not self.datafit)
        model.reset(0, 0.0, *(self.datafit.unit_curvature if self.datafit else ()))
        return model

    def start(self, x0: Floats | None) -> Floats:
        """The caller's coefficients, or zeros, moved inside the bounds. The intercept starts at zero."""
        x = np.zeros(self.R.size)
        x[: self.size] = 0 if x0 is None else self.layout.coordinates(x0)
        return self.R.clip(x)

    def matvec(self, x: Floats) -> Floats:
        return matvec(self.columns, x[None], self.n_outputs)[0]

    def scores(self, x: Floats) -> Floats:
        return np.add(self.origin, self.matvec(x), out=aligned(self.origin.shape))

    def objective(self, x: Floats, z: Floats, alpha: float) -> float:
        return self.evaluate(x, z)[0] + self.R.value(x, alpha)

    def report(self, x: Floats) -> Report:
        support = np.flatnonzero(x[: self.size])
        features = self.features[support]
        intercept = x[self.size :].copy() if self.intercept else np.zeros(self.n_outputs)
        if self.shift_invariant:  # a shift of all scores changes nothing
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
            if len(which) <= WIDEST_MATRIX and len(which) * self.columns.take(which).cost < 2 * threads.LARGEST_PIECE:
                threads.checkpoint()
                matrix = np.empty((len(which), len(which)))
                model.hessian(which, 0, len(which), matrix)
                norms[b] = np.linalg.eigvalsh(matrix)[-1]
            else:
                norms[b] = sum(top_eigenvalue(partial(model.product, which), len(which)))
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
        self.problem = given = problem._canonical
        self.columns = given.hessian.block(self.features, self.outputs, 1).columns()
        self.origin, self.squares = -given.c, given.diagonal[self.features]

    def evaluate(self, x: Floats, z: Floats) -> tuple[float, Floats]:
        return 0.5 * float(x @ (z + self.origin)[0, self.features]), z

    def gradient(self, dual: Floats) -> Floats:
        return dual[0, self.features]

    def bend(self, dx: Floats, dz: Floats, change: Floats) -> float:
        return float(dx @ dz[0, self.features])

    def certifier(self, options: Options) -> Certifier:
        smooth = OnQuadratic(self.problem, options)
        ws, last = smooth.working_set(np.arange(smooth.regulariser.n_blocks)), np.zeros(self.size)

        def certify(x: Floats, alpha: float) -> Certificate:
            coef = smooth.layout.flatten(self.coef(x))
            (point,) = smooth.evaluate(ws, [(coef, None)], [alpha])
            # These methods escape slowly, so the direction of travel shows it long before the point does.
            if smooth.falls_for_ever(ws, coef - last, 0, alpha):
                point.escaping, point.decrement = True, np.inf
            last[:] = coef
            return smooth.criterion.certify(point, alpha)

        return certify


class OfData(Composite):
    """The scores are Xw + b + offset, less y if the loss is one of the residual. No column is centred."""

    def __init__(self, problem: Problem, memory: float | None) -> None:
        super().__init__(problem, problem.fit_intercept)
        self.problem = given = problem._canonical
        self.datafit = datafit = given.datafit
        if not datafit.smooth:
            raise ValueError(
                f'the {datafit.name} loss has no gradient, which the named methods need. Try "squared_hinge"'
            )
        self.name, self.curvature = datafit.name, datafit.lipschitz
        self.quadratic, self.shift_invariant = datafit.quadratic, datafit.shift_invariant

        K, (n, d) = self.n_outputs, problem.shape
        check.room("the textbook methods, which hold every column,", 100.0 * K * d)
        factors = self.layout.factors(self.features)
        self.columns = as_matrix(problem.X).store(memory).fetch(self.features, factors, self.outputs)
        self.squares = (given.variance + given.mean**2)[self.features] * factors**2
        if self.intercept:
            self.columns, self.squares = self.columns.with_intercepts(K), np.append(self.squares, np.ones(K))
        self.origin = np.zeros((K, n)) if datafit.offset is None else datafit.offset
        if datafit.of_residual:
            self.origin, self.datafit = (
                -(datafit.y + datafit.base[:, None]),
                datafit.bind(0 * problem.y, datafit.weights),
            )

    def evaluate(self, x: Floats, z: Floats) -> tuple[float, Floats]:
        loss, u, _ = self.datafit.evaluate(z)
        return loss, u * self.datafit.shares

    def gradient(self, dual: Floats) -> Floats:
        ranges = threads.pieces(self.columns.count, self.columns.cost)
        return np.concatenate(threads.each(lambda a, b: self.columns.take(slice(a, b)).rmatvec(dual), ranges))

    def bend(self, dx: Floats, dz: Floats, change: Floats) -> float:
        return float(np.vdot(dz, change))

    def certifier(self, options: Options) -> Certifier:
        smooth = OnRows(self.problem, options)

        def certify(x: Floats, alpha: float) -> Certificate:
            ws, placed = smooth.place(coef := self.coef(x))
            intercept = self.report(x)[2] - self.problem.datafit.base + coef @ self.problem.matrix.centre
            return smooth.criterion.certify(smooth.evaluate(ws, [(placed, intercept)], [alpha])[0], alpha)

        return certify


def composite(problem: Problem | QuadraticProblem, memory: float | None = None) -> Composite:
    problem = problem._gathered()
    require_plain(problem, "a named method, like its theory,")
    if not (problem._canonical.regulariser.convex and problem._canonical.regulariser.separable):
        name = type(problem.penalty).__name__
        raise ValueError(f"the named methods and their theory need a convex sum over blocks, which {name} is not")
    return OfHessian(problem) if isinstance(problem, QuadraticProblem) else OfData(problem._under(memory), memory)
