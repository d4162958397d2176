"""The shortcuts within a solver. Each is taken where it is possible and where the cost model says that it pays."""

from enum import IntEnum
from math import sqrt
from typing import Any

import numpy as np

from .._data.matrix import Matrix
from .._data.matrix.budget import Budget
from .._kernels import Model
from .._model.canonical import Canonical
from .._util import costs
from .._util.types import Indices
from .certificate import WorkingSet
from .linalg.of_model import LARGEST_FACTORISED, assembly_costs
from .options import Options

# Sizes
LARGEST_COUPLED = 2500  # coordinates whose Hessian is held, where a loss couples the rows
SMALLEST_FACTOR = 1.8e7  # bytes that a kept factor may take under any `memory`
LARGEST_EXPANDED = 2**21  # entries of sparse columns that may be made dense
SMALL_X = 2e4  # entries: fewer are quicker to sweep than to choose from, or to set up for the dual
CACHE = 2e6  # bytes of columns that a core keeps close; quantising pays only beyond them
SHORTEST_QUANTISED = 100  # rows: fewer would be mostly padding
FLOAT32_RANGE = 1e16  # of the loss, and of its reciprocal: quantised sweeps square their vectors in float32
WILD_START = 10  # times the null loss: from so far out, 16 bits cannot tell the way back
SHORTEST_SCREENED = 1e6  # nanoseconds of a scan: a shorter one is cheaper than the bounds
FEWEST_SCREENED = 300  # columns, in the compiled driver: fewer are mostly in its working set
MOST_REFINED = 0.9  # active groups for each row: with more, the step on their lengths is singular

# Exact final steps
POLISH_SHARE = 0.1  # of the work so far, that they may add
POLISH_FIT = 4e5  # nanoseconds that they may always take in a single fit
POLISH_POINT = 1e5  # and at a point of a path
POLISH_BELOW = 1e-4  # a looser tolerance asks for a rough answer

# What a fit is expected to take
SWEEPS = 20  # on one working set
SWEEPS_PER_POINT = 6  # that each point of a path adds
MOST_SWEEPS = 150  # by which the working set is likely to have changed
PASSES_PER_SWEEP = 2  # of a method on whole products, where columns are weakly correlated
CG_SWEEPS = 80  # a round of conjugate gradients, in sweeps
KEPT_CG_SWEEPS = 10  # the same with an earlier factor
REFINEMENT_SWEEPS = 8  # that a refined dual point saves


class Mode(IntEnum):
    """A fit gives up shortcuts as they fall short."""

    FAST = 0
    EXACT = 1  # no quantised columns
    SAFE = 2  # no shortcut at all


def scans_pay(matrix: Matrix) -> bool:
    """Return whether a method that reads X only in whole products is worth its further passes."""
    return matrix.sweep_cost > PASSES_PER_SWEEP * 2 * matrix.scan_cost


def streams(problem: Canonical, options: Options) -> bool:
    """Return whether to start with the proximal gradient steps of `gradient_steps.py`."""
    if not options.forced.get("gradient_steps", scans_pay(problem.matrix) and options.order == "auto"):
        return False
    R, datafit = problem.regulariser, problem.datafit
    is_plain_loss = datafit.smooth and datafit.separable and datafit.strictly_convex and datafit.n_outputs == 1
    has_free_columns = (R.lower < R.upper)[R.unpenalised()].any()  # the dual point would need to read them
    return is_plain_loss and problem.matrix.in_memory and R.convex and R.separable and not has_free_columns


def exact_hessian(problem: Canonical, size: int, options: Options) -> bool:
    """Return whether a loss that couples the rows gets its own Hessian in so many coordinates, and not a diagonal."""
    if not problem.uses_hessian:
        return False
    is_unlimited = problem.matrix.in_memory and options.memory is None
    room = np.inf if is_unlimited else Budget.of(options.memory).reduced_gram
    return options.forced.get("hessian", 0 < size <= min(LARGEST_COUPLED, room))


def holds_hessian(matrix: Any, features: Indices, size: int, options: Options) -> bool:
    """Return whether a fit outside memory keeps the Hessian of so many coordinates, in these columns."""
    return options.forced.get("hessian", matrix.can_reduce(features, size, Budget.of(options.memory)))


def caches_gram(matrix: Matrix, held: int, new: int, size: int, points: int, options: Options) -> bool:
    """Return whether to add `new` columns to the Gram matrix of `held`, and sweep `size` coordinates on that."""
    n = matrix.shape[0]
    total = held + new
    sweeps = min(SWEEPS + SWEEPS_PER_POINT * points, MOST_SWEEPS)
    saved = sweeps * size * (matrix.swept_entry * n - costs.SWEPT_ENTRY * total)
    products = costs.MULTIPLY_ADD / 2 * new * (2 * total - new)
    expansion = total if new else 0
    return options.forced.get("gram_cache", saved > n * (products + expansion))


def quantises(problem: Canonical, size: int, loss: float, mode: Mode, options: Options) -> bool:
    """Return whether to sweep 16-bit copies of so many columns, which pays where memory bounds a sweep."""
    R = problem.regulariser
    if mode > Mode.FAST or problem.layout.n_outputs > 1 or not (R.convex and R.separable):
        return False
    if not 1 / FLOAT32_RANGE < loss < min(FLOAT32_RANGE, WILD_START * problem.null_loss):
        return False
    n = problem.matrix.shape[0]
    is_affordable = options.memory is None or 2 * problem.matrix.entries <= options.memory
    pays = n >= SHORTEST_QUANTISED and 8 * n * size >= CACHE
    return options.forced.get("quantised", is_affordable and pays)


def polishes(cost: float, work: float, points: int, options: Options) -> bool:
    """Return whether to end a point, which has taken this work, with exact steps on its support."""
    if options.tol > POLISH_BELOW or cost == np.inf:
        return False
    return cost <= polish_allowance(points, options, work)


def polish_allowance(points: int, options: Options, work: float = 0.0) -> float:
    """Return what the exact steps of a point may cost."""
    if options.tol > POLISH_BELOW:
        return -1.0
    if "polish" in options.forced:
        return np.inf if options.forced["polish"] else -1.0
    return max(POLISH_SHARE * work, POLISH_FIT if points == 1 else POLISH_POINT)


def polishes_start(smooth: Any, options: Options) -> bool:
    """Return whether a start that is within the tolerance already is worth a round, for the sake of its exact steps."""
    is_cheap = smooth.on_hessian or smooth.scan_cost < POLISH_FIT
    return options.tol <= POLISH_BELOW and options.max_passes > 0 and is_cheap


def pivots(smooth: Any, points: int, options: Options) -> bool:
    """Return whether a path may take active-set steps, where their counted work is the less. They have no `order`."""
    is_quadratic = smooth.least_squares or smooth.on_hessian
    wanted = options.forced.get("pivots", points > 1 and options.order == "auto")
    return wanted and is_quadratic and smooth.regulariser.is_elastic_net


def most_members(options: Options) -> int:
    """Return the coordinates that the factor of those steps may hold."""
    if options.memory is None:
        return LARGEST_FACTORISED
    return int(min(LARGEST_FACTORISED, sqrt(max(options.memory / 4, SMALLEST_FACTOR) / 8)))


def screens(problem: Canonical, options: Options) -> bool:
    """Return whether a scan is to skip the columns that a bound keeps below their thresholds."""
    pays = problem.matrix.sparse or problem.matrix.scan_cost >= SHORTEST_SCREENED
    return problem.regulariser.separable and options.forced.get("screening", pays)


def is_screened(matrix: Matrix, options: Options) -> bool:
    """The same for the compiled driver. Its bound knows nothing of zeros, and is too loose for sparse columns."""
    return options.forced.get("screening", not matrix.sparse and matrix.shape[1] >= FEWEST_SCREENED)


def refines(problem: Canonical, ws: WorkingSet, model: Model, options: Options) -> bool:
    """Return whether to refine the dual point under a group penalty, as `dual_point.py` describes."""
    R, datafit = ws.regulariser, problem.datafit
    is_plain_loss = datafit.strictly_convex and datafit.has_conjugate and datafit.n_outputs == 1
    if not (R.grouped and R.size and is_plain_loss) or model.is_gram or options.memory is not None:
        return False
    norms = R.block_norms(model.coef)
    if norms is None:
        return False
    n = problem.matrix.shape[0]
    count = np.count_nonzero(norms) or R.n_blocks / 2  # a first round has no support to go by
    fits = count <= MOST_REFINED * n and n * R.n_blocks <= max(LARGEST_EXPANDED, problem.matrix.entries / 4)
    cost = costs.ROUND + count * (2 * n + costs.MULTIPLY_ADD / 3 * count * (n + count))
    saved = REFINEMENT_SWEEPS * 2 * model.columns.cost * count / R.n_blocks
    pays = cost < saved or model.columns.quantised  # 16-bit columns are often too rough for an unrefined gap
    return bool(fits and options.forced.get("refinement", pays))


def step_costs(model: Model, size: int, sweep_cost: float, has_factor: bool, options: Options) -> tuple[float, float]:
    """Return the cost of a Newton step: by factorisation, and by conjugate gradients with any earlier factor."""
    if has_factor:
        iterative = KEPT_CG_SWEEPS * (sweep_cost + 2 * costs.CALL + costs.DENSE_SCAN * size * size)
    else:
        iterative = CG_SWEEPS * (sweep_cost + costs.CALL)
    if size > LARGEST_FACTORISED or not options.forced.get("factorisation", True):
        return np.inf, iterative
    assembly = min(assembly_costs(model, size, sweep_cost / (2 * size)))
    factorisation = size * size * (4 * costs.EXPANSION + costs.MULTIPLY_ADD / 3 * size)
    return costs.STEP + assembly + factorisation, iterative
