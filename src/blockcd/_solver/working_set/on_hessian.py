"""A quadratic loss that is known by its Hessian H: a `QuadraticProblem`, or least squares on few columns.

The loss is null_loss + w'Hw/2 - c'w, and its gradient is Hw - c. No step depends on the rows, and a working set of
all blocks costs no more than a small one. To scale the dual point by s is to move towards the loss's own minimiser, so
the loss's share of the gap is (1 - s)^2 times its height above that minimum.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from ..._data.matrix.base import matvec
from ..._kernels import Model
from ..._model.canonical import CanonicalQuadratic
from ..._util.types import Floats, Indices
from ..certificate import Point, WorkingSet
from ..linalg.hessian import Stored
from ..linalg.of_model import solve_unpenalised
from ..newton.subproblem import Trial
from ..options import Options
from ..shortcuts import Mode
from .smooth import Round, Smooth

BATCH_COEFFICIENTS = 10**6  # numbers in a batch, so that they stay in cache
RESIDUAL_SHARE = 1e-2  # of the size of the scores: it stands in for the residual, where that scales rounding errors
UNKNOWN_HEIGHT = 1e3  # times the loss: a guess at its height where it has no minimum, to decide when to stop


class Sums(NamedTuple):
    """What the certificate needs to know of a point w."""

    value: float  # w'Hw/2 - c'w
    curvature: float  # w'Hw
    size: float  # the sum of |w_j| sqrt(H_jj)
    squares: float  # the sum of the squares of these


class OnHessian(Smooth):
    on_hessian = True
    scan_cost = 1e7  # as if dear, so that batches are large: a round has no other way to fail
    problem: CanonicalQuadratic

    def __init__(self, problem: CanonicalQuadratic, options: Options) -> None:
        super().__init__(problem, options)
        self.c = problem.layout.flatten(problem.c)
        self.roots = np.sqrt(problem.diagonal)
        self.n_outputs = problem.layout.n_outputs
        self.largest_batch = min(BATCH_COEFFICIENTS // len(self.c), self.largest_batch) or 1

    @property
    @abstractmethod
    def infimum(self) -> float:
        """A lower bound on the loss alone, or -inf."""

    @abstractmethod
    def rounding(self, size: float, squares: float) -> float:
        """Return a bound on the rounding error of w'Hw, from the `Sums` of w."""

    def spread(self, features: Indices) -> Floats:
        return self.roots[features]

    def hessian(self, ws: WorkingSet, which: Indices | slice = slice(None)) -> Stored:
        return self.problem.hessian.block(ws.features[which], ws.outputs[which], self.n_outputs)

    def model(self, ws: WorkingSet, start: Point) -> Model:
        return self.hessian(ws).model(start.on(ws), (start.scores - self.c)[ws.coords], start.loss)

    def products(self, ws: WorkingSet, coefs: Floats, which: Indices | slice = slice(None)) -> Floats:
        """Return H times each row of coefficients, in all coordinates."""
        if not np.count_nonzero(coefs):
            return np.zeros((len(coefs), len(self.c)))
        return self.layout.flatten(matvec(self.hessian(ws, which).columns(), coefs, self.n_outputs))

    def loss(self, ws: WorkingSet, trial: Trial) -> tuple[float, Floats]:
        coef, _ = trial
        slopes = 0.5 * self.products(ws, coef[None])[0] - self.c
        return self.problem.null_loss + float(coef @ slopes[ws.coords]), np.zeros(self.n_outputs)

    def evaluate(self, ws: WorkingSet, trials: Sequence[Trial], alphas: Any, after: Round | None = None) -> list[Point]:
        coefs = np.array([coef for coef, _ in trials])
        products = self.products(ws, coefs)
        gradients = np.subtract(products, self.c, order="C")
        images = products[:, ws.coords]
        sizes = np.abs(coefs) * self.roots[ws.features]
        terms = [coefs * (0.5 * images - self.c[ws.coords]), coefs * images, sizes, sizes * sizes]
        sums = map(Sums._make, np.array(terms).sum(axis=2).T.tolist())
        point = partial(self.point, ws, (after or Round()).mode)
        return list(map(point, alphas, coefs, products, gradients, sums))

    def point(
        self, ws: WorkingSet, mode: Mode, alpha: float, coef: Floats, Hw: Floats, gradient: Floats, sums: Sums
    ) -> Point:
        """Its scores are Hw. Its gradient is that after a Newton step on the coordinates that nothing holds."""
        loss = self.problem.null_loss + sums.value
        residual = RESIDUAL_SHARE * sqrt(sums.squares + 2 * self.problem.null_loss)
        loose = self.loose(ws, coef, alpha, residual, mode)
        decrement = 0.0
        if len(loose):
            model = self.hessian(ws, loose).model(np.zeros(len(loose)), gradient[ws.coords[loose]], 0.0)
            decrement = solve_unpenalised(model)
            gradient = gradient + self.products(ws, model.coef[None], loose)[0]
        gradient = self.clean(gradient, ws, loose, residual, alpha)
        gap = partial(self.fenchel_gap, loss, decrement)
        rounding = self.rounding(sums.size, sums.squares)
        return Point(ws, coef, np.zeros(self.n_outputs), loss, Hw, gradient, gap, 1.0, rounding, decrement)

    def fenchel_gap(self, loss: float, decrement: float, scale: float) -> tuple[float, bool]:
        if scale == 1:
            return decrement, True
        height = max(loss - self.infimum, 0)
        is_proven = height < np.inf
        if not is_proven:
            height = UNKNOWN_HEIGHT * abs(loss) or np.inf
        return decrement + (1 - scale) ** 2 * height, is_proven
