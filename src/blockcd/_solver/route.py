"""The router: every choice of method, from the cost model in `_costs.py`.

    solver          works on                  is chosen for
    direct          a factorisation of X      least squares with a pure L2 penalty or none, where that is affordable
    row-space       the span of the rows      any other smooth loss: a weak L2 penalty on wide X, or none on small X
    dual            the rows of X             a pure L2 penalty: on wide X, or with a loss that is not smooth
    multipliers     a smoothed loss           a loss that is not smooth, with any other penalty or outside memory
    interior-point  weighted Gram matrices    a piecewise quadratic loss with a pure L2 penalty, where sweeps crawl
    quasi-newton    all coefficients at once  a smooth loss with a pure L2 penalty: several outputs, or narrow X
    active-set      a small X'X               least squares on very few columns
    gram            X'X                       least squares on few columns
    quadratic       the Hessian that is given a `QuadraticProblem`
    workers         Hessians from Dask        tall data whose y is a Dask array too
    primal          working sets of columns   all else in memory
    out-of-core     the same, within a budget all else

Products of rows or of columns square the condition number, so a solver that stalls hands over to one of the last
two. Within a solver, a shortcut is taken where it is possible and pays. Nothing here asks whether a fit is watched.
"""

from typing import Any

import numpy as np

from .. import _costs as costs
from .._canonical import Canonical, CanonicalQuadratic
from .._matrix import Matrix
from .._matrix.budget import SMALLEST_GRAM
from .._types import Floats, Indices
from .options import MOST_PASSES, SOLVER_CHOICES, Options
from .shortcuts import LARGEST_FACTORISED, SMALL_X, SWEEPS, holds_hessian, is_pivotable, scans_pay

# Sizes
LARGEST_GRAM = 4e8  # bytes of X'X, unless `memory` says otherwise
MOST_SHORTENED, FEW_ROWS = 5000, 1000  # rows whose products are factorised; and so few that these take little memory
FEW_COORDINATES = 80  # the active-set method takes so few in about the time that one round of sweeps needs to start
THREADED_SCAN = 4e5  # nanoseconds: a fit on an X that is read sooner spends most of its time holding the GIL

LARGEST_COPIED = 4e6  # bytes of X whose copy is quicker to work on, and too small to matter
CHEAP_HESSIAN = 1.6e5  # nanoseconds: about what the steps that it saves take in calls alone
LARGEST_FACTORS = 5e7  # bytes of Cholesky factors, one for each class
LARGEST_DECOMPOSED = 5e7  # entries of X that may be copied for their singular values

# Exactness is worth some time
DIRECT_WORK, SPARSE_DIRECT_WORK = 3e9, 5e7  # nanoseconds of a direct solve; and where sweeps would be far cheaper
LONGEST_DIRECT = 1e10  # and where sweeps would be dearer still
EIGEN_FACTORS = 15  # what an eigendecomposition costs, in Cholesky factors
SVD_PRODUCTS = 20  # what singular values cost, in Gram matrices
QUICK_SVD = 1e6  # nanoseconds that a fit with no penalty spends on them, in case its columns nearly repeat
WEAK = 1e6  # a condition number at which sweeps stop paying

# What a fit is expected to take
SCANS, SCANS_PER_POINT = 8, 0.8  # its work on X, in scans
QUASI_NEWTON_STEPS = 500  # for each output, after which sweeps take over
INTERIOR_STEPS = 20
HINGE_SCANS = 10  # that sweeps of the dual take, for each unit of its condition number
SAMPLED_ROWS = 60  # for each column, in all the samples of one fit
RIDGE_SCANS = 20  # that an iterative solve takes, for each unit of the root of its condition number
DUAL_PASSES = 400  # over whole rows, after which a smooth loss is better off in the primal
WORST_CONDITION = 1e10  # of the dual: beyond it the products of rows have too few digits
HARD_CONDITION = 100  # beyond it, the dual of an exponential tail changes its model too often
EASY_CONDITION, EVEN_COLUMNS = 10, 30  # sparse rows need such a condition, or their weight spread over so many columns


def solvers(problem: Any, alphas: Floats, options: Options) -> list[str]:
    """The solver to run, and then its fall-backs."""
    primal = primal_solvers(problem, len(alphas), options)
    if not isinstance(problem, Canonical):
        return primal
    if not problem.datafit.smooth:
        dual = problem.has_dual and alphas.min() > 0 and options.forced.get("dual", True)
        return kinked_solvers(problem, float(alphas.min()), options) if dual else ["multipliers"]
    R, matrix, forced = problem.regulariser, problem.matrix, options.forced
    if not (problem.is_ridge or (len(R.unpenalised()) == R.size and R.is_unconstrained() and R.admits_zero())):
        small = primal[0] == "gram" and R.size <= FEW_COORDINATES and is_pivotable(R)
        small = small and alphas[-1] > 0 and R.admits_zero() and not len(R.unpenalised())
        return ["active-set", *primal] if small and forced.get("active_set", options.order == "auto") else primal
    # These solvers cannot take up x0, which matters if a fit is to make only a few passes.
    free = options.max_passes >= (1 if options.x0 is None else DUAL_PASSES)
    condition, evenness = conditioning(problem, float(alphas.min()))
    weak, ridge = not condition < WEAK, problem.is_ridge and alphas.min() > 0

    def takes(choice: str, pays: Any) -> bool:
        """A solver that is forced displaces the others."""
        return bool(forced.get(choice, pays and not any(map(forced.get, SOLVER_CHOICES))))

    dual = ridge and problem.has_dual and free and options.memory is None  # it may copy X
    dual = dual and dual_pays(problem, len(alphas), condition, evenness)
    if problem.datafit.quadratic:
        work = DIRECT_WORK if weak or (matrix.in_memory and not matrix.sparse) else SPARSE_DIRECT_WORK
        if ridge and not (dual and evenness > EVEN_COLUMNS):
            scans = RIDGE_SCANS * np.sqrt(condition * len(alphas)) * problem.layout.n_outputs
            work = max(work, min(scans * matrix.scan_cost, LONGEST_DIRECT))
        if takes("direct", free and factorises(matrix, len(alphas), options, np.inf if primal[0] == "gram" else work)):
            return ["direct", primal[-1]]
    if not ridge:
        quick = matrix.in_memory and not (problem.is_ridge or problem.datafit.quadratic)
        wide = problem.uses_hessian and matrix.shape[1] > matrix.shape[0]  # a diagonal would never end
        quick = quick and not (problem.is_identified and problem.layout.n_outputs > 1)  # each class holds other columns
        quick = quick and free and decomposes(matrix, options, DIRECT_WORK if wide else QUICK_SVD)
        return ["row-space", *primal] if quick and takes("row_space", True) else primal
    (n, d), datafit, names = matrix.shape, problem.datafit, []
    spans = d > n and not datafit.quadratic and decomposes(matrix, options)
    spans = spans and takes("row_space", free and (weak or problem.uses_hessian))
    if problem.has_dual and takes("dual", dual):
        names += ["dual"]
    elif matrix.has_rows and datafit.has_conjugate and datafit.separable:
        pays = not spans and quasi_newton_pays(problem, condition, evenness, free, options)
        names += ["quasi-newton"] * takes("quasi_newton", pays)
    if problem.has_dual and not (datafit.quadratic or datafit.exponential_tail):  # its conjugate is a parabola
        pays = free and weak and 2 * d > n and interior_cost(problem, options) < LONGEST_DIRECT
        names += ["interior-point"] * takes("interior_point", pays)
    names += ["row-space"] * spans
    return [*names, primal[-1]] if names else primal


def interior_cost(problem: Canonical, options: Options) -> float:
    """Of the interior-point method at one alpha; or inf where it is not to run. It follows no `order`."""
    matrix, (n, d) = problem.matrix, problem.matrix.shape
    room = LARGEST_GRAM if options.memory is None else max(options.memory, SMALLEST_GRAM)
    if not options.forced.get("interior_point", options.order == "auto" and 24.0 * d * d <= room and d <= 2 * n):
        return np.inf
    factor = d * d * (costs.FRESH + costs.MULTIPLY_ADD / 3 * d)
    return INTERIOR_STEPS * (matrix.gram_cost + factor + 6 * (matrix.scan_cost + costs.SCORE * n) + costs.ROUND)


def dual_passes(problem: Canonical, shortened: bool, given_up: tuple[str, ...], options: Options) -> int:
    """After which the dual solver hands over: for a loss that is not smooth, once its successor would have ended."""
    if problem.datafit.smooth:
        return MOST_PASSES if shortened else DUAL_PASSES
    cost = np.inf if "interior-point" in given_up else interior_cost(problem, options)
    return int(min(cost / problem.matrix.scan_cost, MOST_PASSES))


def kinked_solvers(problem: Canonical, alpha: float, options: Options) -> list[str]:
    """For a loss that is not smooth. Only the dual solver reaches the last digits."""
    cost = interior_cost(problem, options)
    sweeps = HINGE_SCANS * conditioning(problem, alpha)[0] * problem.matrix.scan_cost
    tall = problem.matrix.shape[0] >= 2 * problem.matrix.shape[1]  # otherwise the dual's own Newton steps are as cheap
    first = ["dual"] * (not options.forced.get("interior_point", tall and cost < sweeps))
    return ["dual"] if cost == np.inf else [*first, "interior-point", "dual"]


def side_by_side(problem: Canonical, options: Options) -> bool:
    """Whether fits like this one gain from a thread each. They must not share a budget, or mostly hold the GIL."""
    return problem.matrix.in_memory and options.memory is None and problem.matrix.scan_cost >= THREADED_SCAN


def shares_gram(problem: Canonical, options: Options) -> bool:
    """Whether fits like this one need X only for its Gram matrix and their first gradients."""
    tall = problem.matrix.shape[0] > problem.matrix.shape[1]
    return tall and solvers(problem, np.ones(1), options)[0] in ("direct", "active-set", "gram")


def downdates(problem: Canonical, points: int, options: Options) -> bool:
    """Whether a fold takes the Gram matrix of all rows less that of the rows it leaves out, and so copies nothing."""
    matrix = problem.matrix
    dense = matrix.is_array and options.memory is None
    return dense and matrix.entries > SMALL_X and primal_solvers(problem, points, options)[0] == "gram"


def refits_share_gram(problem: Canonical, supports: list[Indices]) -> bool:
    """Whether fits on these sets of its columns had better take their Gram matrices from that of all."""
    d, apart = problem.matrix.shape[1], sum(len(one) ** 2 for one in supports)
    return problem.datafit.quadratic and problem.matrix.gram_cost < np.inf and d * d < min(apart, LARGEST_GRAM / 8)


def quasi_newton_pays(problem: Canonical, condition: float, evenness: float, free: bool, options: Options) -> bool:
    """Sweeps read a column once for each class. With one output they win unless a sample of the Hessian is cheap,
    or X is wide and the dual does not serve.
    """
    matrix, (n, d) = problem.matrix, problem.matrix.shape
    if options.order != "auto" or not (free or d <= n):
        return False
    if problem.layout.n_outputs > 1 or problem.datafit.quadratic:
        return problem.layout.n_outputs > 1
    if scans_pay(matrix):
        return True
    if d > n and matrix.sparse:
        return problem.datafit.exponential_tail and condition > HARD_CONDITION and evenness > EVEN_COLUMNS
    if d > n:
        return not problem.has_dual and condition > EASY_CONDITION and quasi_newton_space(problem, options) == "kernel"
    sweeps = SWEEPS + 2 * np.sqrt(condition)
    cheap = SAMPLED_ROWS * d * d * costs.MULTIPLY_ADD < costs.SWEPT_ENTRY * n * sweeps
    return cheap and quasi_newton_space(problem, options) != "diagonal"


def quasi_newton_space(problem: Canonical, options: Options) -> str:
    """Its coordinates and its preconditioner."""
    matrix, (n, d), K = problem.matrix, problem.matrix.shape, problem.layout.n_outputs
    room = np.inf if options.memory is None else max(options.memory, SMALLEST_GRAM)
    if (
        d > n
        and matrix.has_row_products
        and 8.0 * K * n * n <= min(LARGEST_FACTORS, room / 3)
        and n * n < matrix.entries
    ):
        return "kernel"
    if d > 2 * n:
        return "span"
    if not matrix.is_array or d > LARGEST_FACTORISED or 24.0 * K * d * d > room:
        return "diagonal"
    if 8 * matrix.entries > LARGEST_COPIED:
        return "sampled"
    return "hessian" if n * K * d * (1 + costs.MULTIPLY_ADD * K * d) < CHEAP_HESSIAN else "copied"


def conditioning(problem: Canonical, alpha: float) -> tuple[float, float]:
    """The typical condition number under a ridge; and the number of columns over which the rows' weight is spread."""
    (n, d), K = problem.matrix.shape, problem.layout.n_outputs
    if not problem.is_ridge:
        return np.inf, 0.0
    with np.errstate(all="ignore"):
        squares = problem.squares * problem.layout.factors(np.arange(d)) ** 2 / problem.regulariser.ridge_weights()[::K]
        total, curvature = squares.sum(), problem.datafit.dual_curvature or problem.datafit.unit
        return total / (curvature * n * alpha), 1 / np.square(squares / total).sum()


def factorises(matrix: Matrix, points: int, options: Options, work: float = DIRECT_WORK) -> bool:
    """Whether the smaller of XX' and X'X, and a Cholesky factor for each point, take no more than this work."""
    (n, d), size = matrix.shape, min(matrix.shape)
    room = LARGEST_GRAM if options.memory is None else max(options.memory / 4, SMALLEST_GRAM)
    if matrix.sparse and matrix.in_memory:  # sweeps would come to a Newton step of this size
        room = max(room, 8.0 * LARGEST_FACTORISED**2)
    if not (matrix.in_memory or (holds_hessian(matrix, np.arange(d), d, options) if d < n else options.memory is None)):
        return False
    factors = min(points, EIGEN_FACTORS) * size * size * (10 + costs.MULTIPLY_ADD / 4 * size)
    if 8.0 * size * size > room or factors >= work:
        return False
    return factors + (matrix.gram_cost if d < n else matrix.row_products_cost) < work


def diagonalises(points: int) -> bool:
    """Whether one eigendecomposition is cheaper than a Cholesky factor for each point."""
    return points > EIGEN_FACTORS


def decomposes(matrix: Matrix, options: Options, work: float = 4 * DIRECT_WORK) -> bool:
    """Whether there is room and time for the singular value decomposition of X."""
    n, d = matrix.shape
    room = LARGEST_DECOMPOSED if options.memory is None else max(options.memory, SMALLEST_GRAM) / 32
    return n * d <= room and SVD_PRODUCTS * costs.MULTIPLY_ADD / 2 * n * d * min(n, d) < work


def primal_solvers(problem: Any, points: int, options: Options) -> list[str]:
    if not isinstance(problem, Canonical):
        return ["quadratic" if isinstance(problem, CanonicalQuadratic) else "workers"]
    matrix, (n, d) = problem.matrix, problem.matrix.shape
    plain = "primal" if matrix.in_memory else "out-of-core"
    if not problem.datafit.quadratic or matrix.gram_cost == np.inf:
        return [plain]
    fits = 2 * d <= n and 8.0 * d * d <= max(SMALLEST_GRAM, options.memory or LARGEST_GRAM)
    fits = fits and (matrix.in_memory or holds_hessian(matrix, np.arange(d), d, options))
    sweeps = matrix.scan_cost * problem.layout.n_outputs**0.5 * (SCANS + SCANS_PER_POINT * points)
    return (
        ["gram", plain]
        if options.forced.get("gram", fits and matrix.gram_cost < sweeps * problem.shared.users)
        else [plain]
    )


def dual_pays(problem: Canonical, points: int, condition: float, evenness: float) -> bool:
    """With more columns than rows, only the L2 term curves most directions, and sweeps of the columns crawl along
    them. The dual has no such directions. But it is not blind to the scale of the columns, as the primal is.
    """
    matrix, (n, d) = problem.matrix, problem.matrix.shape
    if d < n or not 0 < condition < WORST_CONDITION:
        return False
    if matrix.sparse:
        hard = problem.datafit.exponential_tail and condition > HARD_CONDITION
        return bool(condition < EASY_CONDITION or (evenness > EVEN_COLUMNS and not hard))
    sweeps = (5 + 2 * np.sqrt(condition)) * np.sqrt(points)  # that the primal would need
    return shortens(matrix) and matrix.entries > SMALL_X and n * costs.MULTIPLY_ADD < 2 * costs.SWEPT_ENTRY * sweeps


def shortens(matrix: Matrix) -> bool:
    """Whether the dual sweeps a Cholesky factor of the rows' products. Three n x n arrays stay small beside X."""
    n, d = matrix.shape[0], matrix.entries / matrix.shape[0]
    return matrix.has_row_products and 1.5 * n <= d and n <= MOST_SHORTENED and (6 * n <= d or n <= FEW_ROWS)
