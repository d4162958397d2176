"""Least squares through the Gram matrix of all columns."""

from collections.abc import Sequence
from functools import cached_property
from math import sqrt

import numpy as np

from ..._model.canonical import GRAM_ROUNDING, Canonical, CanonicalQuadratic
from ..._util.types import Floats
from ..certificate import Certificate, Point, WorkingSet
from ..linalg.hessian import Stored
from ..monitor import Report
from ..newton.subproblem import QuadraticSubproblem, Subproblem, Trial
from ..options import Options
from ..shortcuts import Mode
from .least_norm import LeastNorm
from .on_hessian import OnHessian


class OnGram(OnHessian):
    name = "gram"
    lower_bound = infimum = 0.0
    least_squares = True
    source: Canonical

    def __init__(self, problem: Canonical, options: Options, known: Floats | None = None) -> None:
        """`known` is the Gram matrix, if it has been found already."""
        datafit, layout = problem.datafit, problem.layout
        gram = problem.gram() if known is None else known
        c = problem.correlations()
        if layout.scale is not None:
            gram = gram / layout.scale / layout.scale[:, None]
            c = c / layout.scale
        quadratic = CanonicalQuadratic(
            Stored.of(gram), gram.diagonal(), c, problem.null_loss, problem.regulariser, layout, problem.coef_shape
        )
        super().__init__(quadratic, options)
        self.source = problem
        self.gram = gram
        self.fit_intercept = problem.fit_intercept
        self.base = datafit.base
        self.centre = problem.mean
        self.scans = (known is None) + (problem.null_gradient is None)

    def restrict(self, ws: WorkingSet, start: Point, points_left: int, mode: Mode) -> Subproblem:
        return QuadraticSubproblem(self.model(ws, start), ws.regulariser, self.criterion.null_loss, self.options)

    @cached_property
    def projection(self) -> LeastNorm:
        return LeastNorm(self.source, self.options)

    def least_norm(self, ws: WorkingSet, trial: Trial) -> Trial:
        return self.projection(ws, trial)

    def rounding(self, size: float, squares: float) -> float:
        size_with_y = size + sqrt(2 * self.problem.null_loss)
        return GRAM_ROUNDING * size_with_y * size_with_y

    def certify_all(self, coefs: Floats, alphas: Sequence[float]) -> list[tuple[Report, Certificate]]:
        """Certify points that hold every coordinate, where each is penalised and there are no groups."""
        R = self.regulariser
        by_output = coefs.reshape(len(coefs), -1, self.n_outputs).swapaxes(1, 2)
        products = (by_output.reshape(-1, len(self.gram)) @ self.gram).reshape(by_output.shape)
        gradients = self.layout.flatten(products) - self.c
        losses = (self.problem.null_loss + 0.5 * np.einsum("ij,ij->i", coefs, gradients - self.c)).tolist()
        sizes = (np.abs(coefs) @ self.roots.repeat(self.n_outputs)).tolist()
        unscaled = self.layout.unscale(slice(None), by_output)
        intercepts = self.base - unscaled @ self.centre * self.fit_intercept

        found = []
        for i, (w, alpha) in enumerate(zip(unscaled.reshape(len(coefs), -1), alphas, strict=True)):
            gap = np.inf
            for share, scale in R.fenchel_gaps(coefs[i], gradients[i], alpha, 1.0):
                gap = min(gap, share + self.fenchel_gap(losses[i], 0.0, scale)[0])
            certificate = self.criterion.of_gap(losses[i], R.value(coefs[i], alpha), gap, self.rounding(sizes[i], 0))
            places = w.nonzero()[0]
            found.append(((places, w[places], intercepts[i]), certificate))
        return found
