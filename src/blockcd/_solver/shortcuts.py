"""The shortcuts within a solver. Each is taken where it is possible and where the cost model says that it pays."""

from enum import IntEnum
from typing import Any

import numpy as np

from .. import _costs as costs
from .._canonical import Canonical
from .._kernels import Model
from .._matrix import Matrix
from .._matrix.budget import Budget
from .._regulariser import Regulariser
from .._types import Indices
from .certificate import WorkingSet
from .options import Options

LARGEST_FACTORISED = 4000  # coordinates of a Cholesky step; more go to conjugate gradients
LARGEST_COUPLED = 2500  # coordinates whose Hessian is held, where a loss couples the rows
LARGEST_EXPANDED = 2**21  # entries of sparse columns that may be made dense
SMALL_X = 2e4  # entries: fewer are quicker to sweep than to choose from, or to set up for the dual
CACHE = 2e6  # bytes of columns that a core keeps close; quantising pays only beyond them
SHORTEST_QUANTISED = 100  # rows: fewer would be mostly padding
FLOAT32_RANGE = 1e16  # of the loss, and of its reciprocal: quantised sweeps square their vectors in float32
SHORTEST_SCREENED = 1e6  # nanoseconds of a scan: a shorter one is cheaper than the bounds
POLISH_SHARE = 0.1  # of the work so far, that exact final steps may add
POLISH_FIT, POLISH_POINT = 4e5, 1e5  # nanoseconds that they may always take, in a fit and at a point of a path
POLISH_BELOW = 1e-4  # a looser tolerance asks for a rough answer
SWEEPS, SWEEPS_PER_POINT, MOST_SWEEPS = 20, 6, 150  # on one working set
PASSES_PER_SWEEP = 2  # of a method on whole products, where columns are weakly correlated
CG_SWEEPS, KEPT_CG_SWEEPS = 80, 10  # a round of conjugate gradients, in sweeps; and with an earlier factor
REFINEMENT_SWEEPS = 8  # that a refined dual point saves


class Mode(IntEnum):
    """A fit gives up shortcuts as they fall short."""

    FAST = 0
    EXACT = 1  # no quantised columns
    SAFE = 2  # no shortcut at all


def scans_pay(matrix: Matrix) -> bool:
    """Whether a method that reads X only in whole products is worth its further passes."""
    return matrix.sweep_cost > PASSES_PER_SWEEP * 2 * matrix.scan_cost


def streams(problem: Canonical, options: Options) -> bool:
    """Whether to start with the proximal gradient steps of `primal/gradient_steps.py`."""
    R, datafit = problem.regulariser, problem.datafit
    if not options.forced.get("gradient_steps", scans_pay(problem.matrix) and options.order == "auto"):
        return False
    smooth = datafit.smooth and datafit.separable and datafit.strictly_convex and datafit.n_outputs == 1
    free = (R.lower < R.upper)[R.unpenalised()].any()  # the dual point would need their columns
    return smooth and problem.matrix.in_memory and R.convex and R.separable and not free


def exact_hessian(problem: Canonical, size: int, options: Options) -> bool:
    """Whether a loss that couples the rows gets its own Hessian in so many coordinates, and not a diagonal."""
    room = np.inf if problem.matrix.in_memory and options.memory is None else Budget.of(options.memory).reduced_gram
    return problem.uses_hessian and options.forced.get("hessian", 0 < size <= min(LARGEST_COUPLED, room))


def holds_hessian(matrix: Any, features: Indices, size: int, options: Options) -> bool:
    """Whether a fit outside memory keeps the Hessian of so many coordinates, in these columns."""
    return options.forced.get("hessian", matrix.can_reduce(features, size, Budget.of(options.memory)))


def caches_gram(matrix: Matrix, held: int, new: int, size: int, points: int, options: Options) -> bool:
    """Whether to add `new` columns to the Gram matrix of `held`, and sweep `size` coordinates on that."""
    n, total = matrix.shape[0], held + new
    saved = (
        min(SWEEPS + SWEEPS_PER_POINT * points, MOST_SWEEPS)
        * size
        * (matrix.swept_entry * n - costs.SWEPT_ENTRY * total)
    )
    cost = n * (costs.MULTIPLY_ADD / 2 * new * (2 * total - new) + (total if new else 0))
    return options.forced.get("gram_cache", saved > cost)


def quantises(problem: Canonical, size: int, loss: float, mode: Mode, options: Options) -> bool:
    """Whether to sweep 16-bit copies of so many columns, which pays where memory bounds a sweep."""
    n, in_range = problem.matrix.shape[0], 1 / FLOAT32_RANGE < loss < min(FLOAT32_RANGE, 10 * problem.null_loss)
    R = problem.regulariser
    if mode > Mode.FAST or problem.layout.n_outputs > 1 or not (in_range and R.convex and R.separable):
        return False
    affordable = options.memory is None or 2 * problem.matrix.entries <= options.memory
    return options.forced.get("quantised", affordable and n >= SHORTEST_QUANTISED and 8 * n * size >= CACHE)


def polishes(cost: float, work: float, points: int, options: Options) -> bool:
    """Whether to end a point, which has taken this work, with exact steps on its support."""
    if options.tol > POLISH_BELOW or cost == np.inf:
        return False
    allowed = max(POLISH_SHARE * work, POLISH_FIT if points == 1 else POLISH_POINT)
    return options.forced.get("polish", cost <= allowed)


def polishes_start(smooth: Any, options: Options) -> bool:
    """Whether a round from a start that is already within the tolerance is cheap enough to be worth its exact steps."""
    return (
        options.tol <= POLISH_BELOW and options.max_passes > 0 and (smooth.on_hessian or smooth.scan_cost < POLISH_FIT)
    )


def is_pivotable(R: Regulariser) -> bool:
    return R.piecewise_quadratic and R.convex and not R.grouped


def pivots(R: Regulariser, points: int, options: Options) -> bool:
    """Whether a path may use the active-set method, where its counted work is the less. It follows no `order`."""
    return is_pivotable(R) and options.forced.get("active_set", points > 1 and options.order == "auto")


def screens(problem: Canonical, options: Options) -> bool:
    pays = problem.matrix.sparse or problem.matrix.scan_cost >= SHORTEST_SCREENED
    return problem.regulariser.separable and options.forced.get("screening", pays)


def refines(problem: Canonical, ws: WorkingSet, model: Model, options: Options) -> bool:
    """Whether to refine the dual point under a group penalty (see `primal/refinement.py`)."""
    R, datafit, n = ws.regulariser, problem.datafit, problem.matrix.shape[0]
    if not (R.grouped and R.size and datafit.strictly_convex and datafit.has_conjugate and datafit.n_outputs == 1):
        return False
    if model.is_gram or options.memory is not None or (norms := R.block_norms(model.coef)) is None:
        return False
    count = np.count_nonzero(norms) or R.n_blocks / 2  # a first round has no support to go by
    fits = count <= 0.9 * n and n * R.n_blocks <= max(LARGEST_EXPANDED, problem.matrix.entries / 4)
    cost = costs.ROUND + count * (2 * n + costs.MULTIPLY_ADD / 3 * count * (n + count))
    saved = REFINEMENT_SWEEPS * 2 * model.columns.cost * count / R.n_blocks
    return bool(fits and options.forced.get("refinement", cost < saved))


def hessian_costs(model: Model, k: int, column_cost: float) -> tuple[float, float]:
    """What the Hessian of k coordinates costs as a product of matrices, and column by column."""
    n = model.columns.length
    if model.is_gram:
        return np.inf, k * (2 * k + column_cost)
    if model.columns.sparse:
        entries = k * max(column_cost - 2 * costs.LINE, 0) / costs.SPARSE_SCAN
        product = costs.ROUND + 2 * costs.LINE * entries + n * float(costs.outer_product(entries / n, k).min())
    else:
        product = n * k * (costs.EXPANSION + costs.WEIGHTED_PRODUCT * k)
    return product * (1 if model.probabilities is None else 2), 0.5 * k * k * column_cost


def step_costs(model: Model, k: int, sweep_cost: float, kept: bool, options: Options) -> tuple[float, float]:
    """A Newton step in k coordinates: by factorisation, and by conjugate gradients with any `kept` factor."""
    iterative = CG_SWEEPS * (sweep_cost + costs.CALL)
    if kept:
        iterative = KEPT_CG_SWEEPS * (sweep_cost + 2 * costs.CALL + costs.DENSE_SCAN * k * k)
    if not options.forced.get("factorisation", True) or k > LARGEST_FACTORISED:
        return np.inf, iterative
    building = min(hessian_costs(model, k, sweep_cost / (2 * k)))
    return costs.STEP + building + k * k * (4 * costs.EXPANSION + costs.MULTIPLY_ADD / 3 * k), iterative
