"""Linear algebra on the Hessian of a model."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dger

from .. import _costs, _threads
from .._kernels import Columns, Model, inner_products
from .._kernels.face_step import FaceStep
from .._kernels.lines import GRAIN
from .._matrix.sparse import outer_products
from .._null_space import FLAT
from .._regulariser import no_penalty
from .._regulariser.face import Face
from .._types import Floats, Indices
from .shortcuts import LARGEST_FACTORISED, hessian_costs

BAND, TALLEST_BAND = 2**17, 2048  # entries of dense columns expanded at a time; and rows, where that would be few
REFINEMENTS = 3  # Newton steps that bring a damped factor's answer to rounding level
ACCURACY, MOST_STEPS = 1e-9, 1000  # of conjugate gradients, where they stand in for a factor


def over_bands(product: Callable[[int, int], Floats], columns: Columns, work: float) -> Floats:
    """Sum a product over bands of rows that fit in cache."""
    height = max(BAND // max(columns.count, 1), min(4 * columns.count, TALLEST_BAND)) // GRAIN * GRAIN
    if columns.sparse or (columns.length <= height and work < _threads.SMALLEST_PIECE):
        return product(0, columns.length)

    def piece(start: int, stop: int) -> Floats:
        start, stop = GRAIN * start, min(GRAIN * stop, columns.length)
        total = product(start, min(start + height, stop))
        for top in range(start + height, stop, height):
            total += product(top, min(top + height, stop))
        return total

    return _threads.total(piece, _threads.pieces(-(-columns.length // GRAIN), work, 2))


def hessian(model: Model, which: Indices) -> Floats:
    """Of some coordinates."""
    columns, k = model.columns.take(which), len(which)
    by_blas, by_columns = hessian_costs(model, k, columns.cost / k)
    if by_columns < by_blas + _costs.CALL / 2:
        H, height = np.empty((k, k)), int(_threads.LARGEST_PIECE * k / by_columns) + 1
        for top in range(0, k, height):
            _threads.checkpoint()
            model.hessian(which, top, min(top + height, k), H)
        return H
    outputs = columns.outputs if model.n_outputs > 1 else np.zeros(1, np.intp)
    same = outputs[:, None] == outputs

    def product(start: int, stop: int) -> Floats:
        band = columns.dense(start, stop)
        if model.weights is not None:
            band *= np.sqrt(model.weights[outputs % len(model.weights), start:stop])
        H = inner_products(band)
        if model.n_outputs > 1:
            H *= same
        if model.probabilities is not None:
            band *= np.sqrt(model.probabilities[outputs, start:stop])
            H -= inner_products(band)
        return H

    H = sparse_hessian(model, columns) if columns.sparse else over_bands(product, columns, by_blas)
    if model.unit != 1:
        H *= model.unit
    if model.centred:
        diagonal = model.curvatures(which)  # measures the moments too
        moments = model.moments[which]
        if model.n_outputs > 1:
            H -= moments[:, None] * (moments / model.totals[outputs]) * same
        else:
            H = dger(-1 / model.totals[0], moments, moments, a=H.T, overwrite_a=True).T
        if not model.columns.quantised:
            H.flat[:: k + 1] = diagonal
    return H


def sparse_hessian(model: Model, columns: Columns) -> Floats:
    """Before its unit and its centring, as a sum over the rows. Each output has rows of its own."""
    (values, rows, starts), n, K = columns.compressed(), columns.length, model.n_outputs
    places = rows if K == 1 else rows + n * columns.outputs.repeat(np.diff(starts))
    weights = np.broadcast_to(1.0 if model.weights is None else model.weights, (K, n)).ravel()
    X = sp.csc_array((values, places, starts), (K * n, columns.count))
    H = outer_products(X.tocsr(), X, weights)
    if model.probabilities is not None:
        X = sp.csc_array((values * np.sqrt(weights * model.probabilities.ravel())[places], rows, starts), (n, len(H)))
        H -= outer_products(X.tocsr(), X, np.ones(n))
    return H


def conjugate_gradients(
    product: Callable[[Floats], Floats], gradient: Floats, diagonal: Floats, accuracy: float, most: int = MOST_STEPS,
    precondition: Callable[[Floats, Floats], Floats] = np.multiply,
) -> Iterator[Floats]:  # fmt: skip
    """Iterates towards the Newton step, until the gradient has shrunk by `accuracy`.

    `precondition` gets the reciprocals of the diagonal, and a vector.
    """
    inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
    step, residual = np.zeros(len(gradient)), -gradient
    direction = precondition(inverse, residual)
    size = first = residual @ direction
    for _ in range(most):
        if not size > accuracy * accuracy * first:
            return
        _threads.checkpoint()
        bent = product(direction)
        # A flat direction gets a long but finite step, as in the damped factorisation, and is the last.
        curvature, flat = direction @ bent, FLAT * (direction * diagonal) @ direction
        length = size / max(curvature, flat)
        step, residual = step + length * direction, residual - length * bent
        yield step
        if curvature < flat:
            return
        scaled = precondition(inverse, residual)
        size, before = residual @ scaled, size
        direction = scaled + size / before * direction


def last(steps: Iterator[Floats], size: int) -> Floats:
    """The last of some iterates, which start at zero."""
    return deque(chain([np.zeros(size)], steps), 1)[0]


def solve_unpenalised(model: Model) -> float:
    """Move a model with no penalty to its minimum, at rounding level; return what that gained."""
    k, start = len(model.coef), model.coef.copy()
    which, face = np.arange(k), Face(no_penalty(k))
    H = hessian(model, which) if k <= LARGEST_FACTORISED else None
    first = step = FaceStep(model, face, 0)
    for _ in range(1 if H is None else REFINEMENTS):
        end = None if H is None else step.newton_point(H)
        if end is None and H is not None and model.centred:
            # A column that is constant wherever there is curvature has lost all of its digits in the centring.
            H.flat[:: k + 1] += FLAT * model.moments**2 / model.totals[model.columns.outputs]
            end = step.newton_point(H)
        if end is None:
            steps = conjugate_gradients(partial(model.product, which), step.slopes, model.curvatures(which), ACCURACY)
            end = model.coef + last(steps, k)
        model.move_to(end)
        step = FaceStep(model, face, 0)
    return max(float(-0.5 * (first.slopes + step.slopes) @ (model.coef - start)), 0.0)
