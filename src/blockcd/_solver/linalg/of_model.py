"""The Hessian of a quadratic model, and Newton's method on a model with no penalty."""

import numpy as np
from scipy.linalg.blas import dger

from ..._kernels import Model
from ..._kernels.face_step import FaceStep
from ..._regulariser import no_penalty
from ..._regulariser.face import Face
from ..._util import costs, threads
from ..._util.types import Floats, Indices
from .conjugate_gradients import newton_step
from .hessian import Hessian
from .null_space import FLAT
from .on_columns import OnColumns

LARGEST_FACTORISED = 4000  # coordinates of a Cholesky step; more go to conjugate gradients
REFINEMENTS = 3  # Newton steps that bring a damped factor's answer to rounding level


class OfModel(Hessian):
    """The Hessian in some of the model's coordinates. If the model is centred, its intercepts follow at their best."""

    def __init__(self, model: Model, which: Indices) -> None:
        self.model, self.which = model, which
        self.size = len(which)

    def product(self, v: Floats) -> Floats:
        return self.model.product(self.which, v)

    def diagonal(self) -> Floats:
        return self.model.curvatures(self.which)

    def matrix(self) -> Floats:
        model = self.model
        columns = model.columns.take(self.which)
        as_product, by_columns = assembly_costs(model, self.size, columns.cost / self.size)
        if by_columns < as_product + costs.CALL / 2:
            return self.column_by_column(by_columns)
        H = OnColumns(columns, model.weights, model.probabilities, model.n_outputs, as_product).matrix()
        if model.unit != 1:
            H *= model.unit
        return self.centred(H, columns.outputs) if model.centred else H

    def column_by_column(self, cost: float) -> Floats:
        H = np.empty((self.size, self.size))
        height = int(threads.LARGEST_PIECE * self.size / cost) + 1
        for top in range(0, self.size, height):
            threads.checkpoint()
            self.model.hessian(self.which, top, min(top + height, self.size), H)
        return H

    def centred(self, H: Floats, outputs: Indices) -> Floats:
        model = self.model
        diagonal = self.diagonal()  # this measures the moments too
        moments = model.moments[self.which]
        if model.n_outputs > 1:
            H -= moments[:, None] * (moments / model.totals[outputs]) * (outputs[:, None] == outputs)
        else:
            H = dger(-1 / model.totals[0], moments, moments, a=H.T, overwrite_a=True).T
        if not model.columns.quantised:
            H.flat[:: self.size + 1] = diagonal
        return H


def assembly_costs(model: Model, size: int, column_cost: float) -> tuple[float, float]:
    """Return what the Hessian of so many coordinates costs as a product of matrices, and column by column."""
    if model.is_gram:
        return np.inf, size * (2 * size + column_cost)
    n = model.columns.length
    if model.columns.sparse:
        entries = size * max(column_cost - 2 * costs.LINE, 0) / costs.SPARSE_SCAN
        each_row = float(costs.outer_product(entries / n, size).min())
        as_product = costs.ROUND + 2 * costs.LINE * entries + n * each_row
    else:
        as_product = n * size * (costs.EXPANSION + costs.WEIGHTED_PRODUCT * size)
    if model.probabilities is not None:
        as_product *= 2
    return as_product, 0.5 * size * size * column_cost


def solve_unpenalised(model: Model) -> float:
    """Move a model with no penalty to its minimum, at rounding level. Return what that gained."""
    start = model.coef.copy()
    hessian = OfModel(model, np.arange(len(start)))
    face = Face(no_penalty(hessian.size))
    H = hessian.matrix() if hessian.size <= LARGEST_FACTORISED else None
    first = step = FaceStep(model, face, 0)
    for _ in range(1 if H is None else REFINEMENTS):
        end = None if H is None else newton_point(model, step, H)
        if end is None:
            end = model.coef + newton_step(hessian, step.slopes)
        model.move_to(end)
        step = FaceStep(model, face, 0)
    return max(float(-0.5 * (first.slopes + step.slopes) @ (model.coef - start)), 0.0)


def newton_point(model: Model, step: FaceStep, H: Floats) -> Floats | None:
    end = step.newton_point(H)
    if end is None and model.centred:
        # A column that is constant wherever there is curvature has lost all of its digits in the centring.
        H.flat[:: len(H) + 1] += FLAT * model.moments**2 / model.totals[model.columns.outputs]
        end = step.newton_point(H)
    return end
