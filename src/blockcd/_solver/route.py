"""The router, which chooses a solver and its fall-backs.

Each kind of problem has a table of routes, at the end of this file. A route says whether its solver *applies*, which is
to say that it can solve the problem, and whether it *pays*, by the model in `_util/costs.py`. The first route that does
both is taken. If its solver stalls, the later routes that it names as fall-backs go on from there, provided that they
apply and pay too. Products of rows or of columns square the condition number, so most end in sweeps of X itself.

    solver          works on                  is chosen for
    structured      runs of coefficients      a fused term, constraints, or a matrix in the L2 term
    direct          a factorisation of X      least squares with a pure L2 penalty or none, where that is affordable
    row-space       the span of the rows      any other smooth loss: a weak L2 penalty on wide X, or none on small X
    dual            the rows of X             a pure L2 penalty: on wide X, or with a loss that is not smooth
    simplex         a dense copy of X         a loss with one kink and an L1 term alone: paths on few columns
    multipliers     a smoothed loss           any other loss that is not smooth
    interior-point  weighted Gram matrices    a piecewise quadratic loss with a pure L2 penalty, where sweeps crawl
    quasi-newton    all coefficients at once  a smooth loss with a pure L2 penalty: several outputs, or narrow X
    active-set      a kept Cholesky factor    a compiled loss with an elastic net: paths, and small single fits
    gram            X'X                       least squares on few columns
    quadratic       the Hessian that is given a `QuadraticProblem`
    workers         Hessians from Dask        tall data whose y is a Dask array too
    primal          working sets of columns   all else in memory
    out-of-core     the same, within a budget all else

X has n rows and d columns. Costs are in nanoseconds. The choices within a solver are in
`shortcuts.py`. No choice depends on whether a fit is watched.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._data.matrix import Matrix
from .._data.matrix.budget import SMALLEST_GRAM
from .._model.canonical import Canonical, CanonicalQuadratic
from .._util import costs
from .._util.types import Floats
from . import shortcuts
from .linalg.block_diagonal import BlockDiagonal
from .options import MOST_PASSES, SPACE_CHOICES, SWEEP_CHOICES, Options, forced_choice
from .shortcuts import LARGEST_FACTORISED, SMALL_X, SWEEPS, holds_hessian, scans_pay

# Limits on memory
LARGEST_GRAM = 4e8  # bytes of X'X, unless `memory` says otherwise
LARGEST_FACTORS = 5e7  # bytes of Cholesky factors, one for each class
LARGEST_DECOMPOSED = 5e7  # entries of X that may be copied for their singular values
LARGEST_COPIED = 4e6  # bytes of X whose copy is quicker to work on, and too small to matter
LARGEST_COLUMNS = 5e7  # bytes of a copy of X in the form that the active-set or the simplex method reads
LARGEST_PATH_COLUMNS = 1e8  # the same for the columns of a long path. Folds would copy X anyway, and have no limit
MOST_SHORTENED = 5000  # rows whose inner products the dual solver may factorise
MOST_PIVOTED = 600  # columns of the simplex method, whose basis is a dense square of them
FEW_ROWS = 1000  # so few that their inner products take little memory, whatever the size of X

# Limits on time. An exact answer is worth some.
DIRECT_WORK = 3e9  # a direct solve may always take this long
SPARSE_DIRECT_WORK = 5e7  # or this long, where sweeps would be far cheaper
LONGEST_DIRECT = 1e10  # and never longer than this, even where sweeps would be dearer still
QUICK_SVD = 1e6  # a fit with no penalty spends this on singular values, in case its columns nearly repeat
CHEAP_HESSIAN = 1.6e5  # a whole Hessian may take about what the steps that it saves take in calls alone

# What a fit is expected to take
SCANS = 8  # of X, by the primal solver
SCANS_PER_POINT = 0.8  # that each point of a path adds to those
RIDGE_SCANS = 20  # by an iterative solve of least squares, for each unit of the root of its condition number
HINGE_SCANS = 10  # by sweeps of the dual, for each unit of its condition number
INTERIOR_STEPS = 20  # of the interior-point method, at one alpha
SCANS_PER_INTERIOR_STEP = 6  # a predictor and a corrector read X twice each, and the objective is evaluated
SAMPLED_ROWS = 60  # for each column, in all the samples of one quasi-Newton fit
EIGEN_FACTORS = 15  # an eigendecomposition costs as much as this many Cholesky factors
SVD_PRODUCTS = 20  # singular values cost as much as this many Gram matrices

# Where the active-set method pays
LONG_PATH = 8  # points
SMALL_FIT = 1e5  # entries of X, times the outputs, on which it wins any fit
FEW_COORDINATES = 80  # it takes so few in about the time that one round of sweeps needs to start
SMALL_GRAM = 300  # columns: on their Gram matrix, it is then no slower even if all of them enter
MOST_FREE = 50  # unpenalised coordinates: their Hessian is built anew for each gap
LARGEST_SPARSE = 1e6  # entries of a sparse X, beyond which it must also be narrow
CHEAP_GRAM = 2e6  # a Gram matrix that takes no longer is made in any case
MOSTLY_PULLED = 0.8  # the share of the first gradients above the last threshold, at which about half will enter
RIDGE_HESSIAN = 2.5e7  # rows times coordinates squared, in a single fit under a ridge
FEW_MEMBERS = 600  # that its factor may always hold

# When a solver hands over
DUAL_PASSES = 400  # over whole rows, after which a smooth loss is better off in the primal
QUASI_NEWTON_STEPS = 500  # for each output, after which sweeps take over

# Condition numbers under a ridge
EASY_CONDITION = 10  # below it, the dual solver is quick on any sparse rows
HARD_CONDITION = 100  # beyond it, the dual of an exponential tail changes its model too often
WEAK_CONDITION = 1e6  # beyond it, the penalty is so weak that sweeps stop paying
WORST_CONDITION = 1e10  # beyond it, the inner products of rows have too few digits
EVEN_COLUMNS = 30  # sparse rows whose weight is spread over more columns are far from parallel


class Conditioning(NamedTuple):
    """How hard a ridge makes a problem."""

    number: float  # a typical condition number
    spread: float  # the number of columns over which the weight of the rows is spread


class Request:
    """A problem that is to be solved at some `points` of a path, the last of which is `alpha`."""

    def __init__(self, problem: Any, alpha: float, points: int, options: Options) -> None:
        self.problem = problem
        self.alpha = alpha
        self.points = points
        self.options = options

    @property
    def may_start_cold(self) -> bool:
        """Whether a solver that ignores x0 will do. It will not if the fit is to make only a few passes from there."""
        return self.options.max_passes >= (1 if self.options.x0 is None else DUAL_PASSES)

    @property
    def is_weak(self) -> bool:
        """Whether the L2 penalty is absent, or too weak to help sweeps."""
        return not self.conditioning.number < WEAK_CONDITION

    @cached_property
    def conditioning(self) -> Conditioning:
        problem = self.problem
        if not problem.is_ridge:
            return Conditioning(np.inf, 0.0)
        n, d = problem.matrix.shape
        weights = problem.regulariser.ridge_weights()[:: problem.layout.n_outputs]
        curvature = problem.datafit.dual_curvature or problem.datafit.unit
        with np.errstate(all="ignore"):
            squares = problem.squares * problem.layout.factors(np.arange(d)) ** 2 / weights
            total = squares.sum()
            return Conditioning(total / (curvature * n * self.alpha), 1 / np.square(squares / total).sum())


def always(request: Request) -> bool:
    return True


@dataclass(frozen=True, slots=True)
class Route:
    """A row of a table. Its `switch` is the argument of `forced` that overrules `pays`."""

    name: str
    applies: Callable[[Request], bool] = always
    pays: Callable[[Request], bool] = always
    fallbacks: tuple[str, ...] = ()
    switch: str | None = None

    def is_taken(self, request: Request) -> bool:
        if not self.applies(request):
            return False
        if request.options.forced and self.switch:
            choice = forced_choice(request.options.forced, self.switch)
            if choice is not None:
                return choice
        return self.pays(request)


def follow(routes: tuple[Route, ...], request: Request) -> list[str]:
    """Return the name of the first route that is taken, and then those of its fall-backs."""
    remaining = iter(routes)
    for first in remaining:
        if first.is_taken(request):
            break
    names = [first.name]
    for route in remaining:
        if route.name in first.fallbacks and route.is_taken(request):
            names.append(route.name)
    return names


def solvers(problem: Any, alphas: Floats, options: Options) -> list[str]:
    """Return the solver to run at some falling alphas, and then its fall-backs."""
    alpha = float(alphas[-1])
    return follow(routes_for(problem, alpha), Request(problem, alpha, len(alphas), options))


def primal_solvers(problem: Any, points: int, options: Options) -> list[str]:
    """Return the same among the solvers that use working sets, whose choice does not depend on alpha."""
    routes = PRIMAL_ROUTES if isinstance(problem, Canonical) else PRIMAL_ROUTES_WITHOUT_X
    return follow(routes, Request(problem, 1.0, points, options))


def quasi_newton_space(problem: Canonical, options: Options) -> str:
    """Return the name of the coordinates and the preconditioner that the quasi-Newton solver is to use."""
    return follow(QUASI_NEWTON_SPACES, Request(problem, 1.0, 1, options))[0]


def routes_for(problem: Any, alpha: float) -> tuple[Route, ...]:
    if not isinstance(problem, Canonical):
        return ROUTES_WITHOUT_X
    if problem.structure:
        return STRUCTURED_ROUTES
    if not problem.datafit.smooth:
        return KINKED_ROUTES
    if problem.is_ridge:
        return RIDGE_ROUTES if alpha > 0 else UNPENALISED_ROUTES
    return UNPENALISED_ROUTES if is_unpenalised(problem) else SPARSE_ROUTES


def is_unpenalised(problem: Canonical) -> bool:
    R = problem.regulariser
    return len(R.unpenalised()) == R.size and R.is_unconstrained() and R.admits_zero()


def room(options: Options, default: float, share: float = 1.0) -> float:
    """Return the bytes that a solver may take: a share of the caller's `memory`, or else the default."""
    return default if options.memory is None else max(share * options.memory, SMALLEST_GRAM)


# The primal solvers


def is_quadratic_problem(request: Request) -> bool:
    return isinstance(request.problem, CanonicalQuadratic)


def splits_into_blocks(request: Request) -> bool:
    """Blocks advance apart, so there is no one point to show to a callback, a trace or a log."""
    R = request.problem.regulariser
    has_blocks = is_quadratic_problem(request) and isinstance(request.problem.hessian, BlockDiagonal)
    return has_blocks and R.separable and not R.grouped and not request.options.is_followed


def is_in_memory(request: Request) -> bool:
    return request.problem.matrix.in_memory


def is_outside_memory(request: Request) -> bool:
    return not request.problem.matrix.in_memory


def gram_applies(request: Request) -> bool:
    return request.problem.datafit.quadratic and request.problem.matrix.gram_cost < np.inf


def gram_pays(request: Request) -> bool:
    """X'X must fit, and cost less than the scans that it saves in all the fits that share it."""
    problem, options = request.problem, request.options
    matrix = problem.matrix
    n, d = matrix.shape
    if 2 * d > n or 8.0 * d * d > max(SMALLEST_GRAM, options.memory or LARGEST_GRAM):
        return False
    if not (matrix.in_memory or holds_hessian(matrix, np.arange(d), d, options)):
        return False
    saved = matrix.scan_cost * problem.layout.n_outputs**0.5 * (SCANS + SCANS_PER_POINT * request.points)
    return matrix.gram_cost < saved * problem.shared.users


# The active-set solver


def active_set_applies(request: Request) -> bool:
    """It needs a compiled loss, an elastic net, and either a Gram matrix or every column at hand."""
    problem = request.problem
    R = problem.regulariser
    if not (problem.datafit.is_compiled and R.is_elastic_net and problem.matrix.in_memory and request.alpha > 0):
        return False
    if not (problem.datafit.strictly_convex or problem.is_ridge):  # a newcomer might have no curvature
        return False
    if problem.datafit.quadratic and problem.layout.n_outputs > 1:  # its factor would be mostly zeros
        return R.size <= FEW_COORDINATES and active_set_gram_pays(request)
    return True


def active_set_pays(request: Request) -> bool:
    """Its factor pays over a long path. A single fit gains only where the interpreter would take most of the time."""
    problem, options = request.problem, request.options
    matrix = problem.matrix
    if asks_for_sweeps(options) or len(problem.regulariser.unpenalised()) > MOST_FREE:
        return False
    is_long = request.points >= LONG_PATH
    has_few_columns = matrix.shape[1] <= FEW_COORDINATES
    if active_set_gram_pays(request):
        return is_long or matrix.shape[1] <= SMALL_GRAM
    if matrix.entries * problem.layout.n_outputs <= SMALL_FIT:
        return True
    if options.memory is not None or (matrix.copy_size > LARGEST_PATH_COLUMNS and not problem.shared.folds):
        return False
    if not is_long:
        return has_few_columns and matrix.dtype == np.float64 and 8 * matrix.entries <= LARGEST_COLUMNS
    if matrix.sparse and matrix.entries > LARGEST_SPARSE:  # a newcomer's Hessian may take as long as a sweep
        return matrix.shape[1] <= LARGEST_FACTORISED and holds_sparse_rows(problem)
    return True


def holds_sparse_rows(problem: Canonical) -> bool:
    """Return whether it sums the Hessian of sparse columns over a copy of their rows."""
    is_diagonal = problem.datafit.separable and problem.layout.n_outputs == 1
    return is_diagonal and 16 * problem.matrix.entries <= LARGEST_COLUMNS


def active_set_ridge_pays(request: Request) -> bool:
    """Under a ridge its factor holds every coordinate, so these must be few."""
    problem = request.problem
    n, d = problem.matrix.shape
    size = problem.regulariser.size
    if problem.datafit.quadratic or d > n or asks_for_sweeps(request.options):
        return False
    if not problem.datafit.strictly_convex and request.is_weak:  # its curvature then changes at every step
        return False
    is_long = request.points >= LONG_PATH
    return n * size * size <= RIDGE_HESSIAN * (LONG_PATH if is_long else 1) and 8 * n * d <= LARGEST_COPIED


def asks_for_sweeps(options: Options) -> bool:
    """A caller who gives an `order` of the coordinates expects them."""
    return options.order != "auto" or not options.forced.keys().isdisjoint(SWEEP_CHOICES + SPACE_CHOICES)


def active_set_gram_pays(request: Request) -> bool:
    """Beside the usual reasons, a Gram matrix pays if the factor would come to need most of it."""
    problem = request.problem
    matrix = problem.matrix
    d = matrix.shape[1]
    if not gram_applies(request):
        return False
    if gram_pays(request):
        return True
    if request.points < LONG_PATH or d * d > matrix.entries or 8.0 * d * d > room(request.options, LARGEST_GRAM):
        return False
    if matrix.gram_cost < CHEAP_GRAM or problem.null_gradient is None:
        return True
    is_pulled = np.abs(problem.layout.gradient(problem.null_gradient)) > request.alpha * problem.regulariser.l1
    return is_pulled.mean() > (MOSTLY_PULLED / 2 if problem.shared.folds else MOSTLY_PULLED)


def active_set_uses_gram(problem: Canonical, alphas: Floats, options: Options) -> bool:
    return active_set_gram_pays(Request(problem, float(alphas[-1]), len(alphas), options))


def most_members(problem: Canonical, options: Options) -> int:
    """Return the size of its factor beyond which it hands over. Under an L2 term, sweeps win if columns are shorter."""
    most = shortcuts.most_members(options)
    if not problem.regulariser.l2.any() or options.forced.get("active_set"):
        return most
    length = problem.matrix.entries // problem.matrix.shape[1]
    return min(most, max(FEW_MEMBERS, length))


# The direct solver


def is_least_squares(request: Request) -> bool:
    return request.problem.datafit.quadratic


def direct_pays(request: Request) -> bool:
    if not request.may_start_cold:
        return False
    return factorises(request.problem.matrix, request.points, request.options, direct_allowance(request))


def direct_allowance(request: Request) -> float:
    """Return the work that a direct solve may take, which is more where the other solvers would be slow."""
    if GRAM.is_taken(request):  # most of the work would be done in any case
        return np.inf
    problem = request.problem
    matrix = problem.matrix
    is_dense = matrix.in_memory and not matrix.sparse
    allowance = DIRECT_WORK if is_dense or request.is_weak else SPARSE_DIRECT_WORK
    if not (problem.is_ridge and request.alpha > 0):
        return allowance
    if has_dual(request) and dual_pays(request) and request.conditioning.spread > EVEN_COLUMNS:
        return allowance
    scans = RIDGE_SCANS * np.sqrt(request.conditioning.number * request.points) * problem.layout.n_outputs
    return max(allowance, min(scans * matrix.scan_cost, LONGEST_DIRECT))


def factorises(matrix: Matrix, points: int, options: Options, work: float = DIRECT_WORK) -> bool:
    """Return whether the smaller of XX' and X'X, and a Cholesky factor for each point, take less than this work."""
    n, d = matrix.shape
    if not matrix.in_memory:
        can_hold = holds_hessian(matrix, np.arange(d), d, options) if d < n else options.memory is None
        if not can_hold:
            return False
    most_bytes = room(options, LARGEST_GRAM, share=0.25)
    if matrix.sparse and matrix.in_memory:  # sweeps would come to a Newton step of this size
        most_bytes = max(most_bytes, 8.0 * LARGEST_FACTORISED**2)
    size = min(n, d)
    factors_cost = min(points, EIGEN_FACTORS) * size * size * (10 + costs.MULTIPLY_ADD / 4 * size)
    if 8.0 * size * size > most_bytes or factors_cost >= work:
        return False
    products_cost = matrix.gram_cost if d < n else matrix.row_products_cost
    return factors_cost + products_cost < work


def diagonalises(points: int) -> bool:
    """Return whether one eigendecomposition is cheaper than a Cholesky factor for each point."""
    return points > EIGEN_FACTORS


# The row-space solver


def row_space_applies(request: Request) -> bool:
    """Under a ridge, the span of the rows is a smaller space only if X is wide."""
    problem = request.problem
    n, d = problem.matrix.shape
    return d > n and not problem.datafit.quadratic and decomposes(problem.matrix, request.options)


def row_space_pays(request: Request) -> bool:
    """On nearly square X the span is hardly smaller, and to find it takes longer than Newton steps do."""
    problem = request.problem
    n, d = problem.matrix.shape
    is_worth_it = d >= 2 * n or decomposes(problem.matrix, request.options, SPARSE_DIRECT_WORK)
    return request.may_start_cold and (problem.uses_hessian or (request.is_weak and is_worth_it))


def unpenalised_row_space_applies(request: Request) -> bool:
    problem = request.problem
    if problem.is_ridge or problem.datafit.quadratic:
        return False
    if problem.is_identified and problem.layout.n_outputs > 1:  # each class holds other columns
        return False
    n, d = problem.matrix.shape
    sweeps_crawl = problem.uses_hessian and d > n  # a diagonal in place of the Hessian would never end
    work = DIRECT_WORK if sweeps_crawl else QUICK_SVD
    return problem.matrix.in_memory and request.may_start_cold and decomposes(problem.matrix, request.options, work)


def decomposes(matrix: Matrix, options: Options, work: float = 4 * DIRECT_WORK) -> bool:
    """Return whether there is room and time for the singular value decomposition of X."""
    n, d = matrix.shape
    copies = 4  # of X in float64, which LAPACK holds at once
    most_bytes = room(options, 8 * copies * LARGEST_DECOMPOSED)
    cost = SVD_PRODUCTS * costs.MULTIPLY_ADD / 2 * n * d * min(n, d)
    return 8 * copies * n * d <= most_bytes and cost < work


# The dual solver


def has_dual(request: Request) -> bool:
    return request.problem.has_dual


def dual_pays(request: Request) -> bool:
    """With more columns than rows, only the L2 term curves most directions, and sweeps of the columns crawl.

    The dual has no such directions. But it is not blind to the scale of the columns, as the primal is.
    """
    problem = request.problem
    matrix = problem.matrix
    n, d = matrix.shape
    may_copy_rows = request.options.memory is None
    if d < n or not (request.may_start_cold and may_copy_rows):
        return False
    condition, spread = request.conditioning
    if not 0 < condition < WORST_CONDITION:
        return False
    if matrix.sparse:
        is_hard = problem.datafit.exponential_tail and condition > HARD_CONDITION
        return condition < EASY_CONDITION or (spread > EVEN_COLUMNS and not is_hard)
    primal_sweeps = (5 + 2 * np.sqrt(condition)) * np.sqrt(request.points)
    products_are_cheaper = n * costs.MULTIPLY_ADD < 2 * costs.SWEPT_ENTRY * primal_sweeps
    return shortens(matrix) and matrix.entries > SMALL_X and products_are_cheaper


def shortens(matrix: Matrix) -> bool:
    """Return whether the dual solver sweeps a Cholesky factor of XX', whose rows are shorter than those of X."""
    n = matrix.shape[0]
    row_length = matrix.entries / n
    is_small_beside_x = 6 * n <= row_length or n <= FEW_ROWS  # three n x n arrays are held
    return matrix.has_row_products and 1.5 * n <= row_length and n <= MOST_SHORTENED and is_small_beside_x


def dual_passes(problem: Canonical, shortened: bool, given_up: tuple[str, ...], options: Options) -> int:
    """Return the passes after which the dual solver hands over.

    Under a loss that is not smooth, it does so once the interior-point method would have ended.
    """
    if problem.datafit.smooth:
        return MOST_PASSES if shortened else DUAL_PASSES
    if "interior-point" in given_up:
        return MOST_PASSES
    return int(min(interior_cost(problem, options) / problem.matrix.scan_cost, MOST_PASSES))


def has_kinked_dual(request: Request) -> bool:
    return request.problem.has_dual and request.alpha > 0 and request.options.forced.get("dual", True)


def kinked_sweeps_pay(request: Request) -> bool:
    """Return whether to sweep the dual before the interior-point method is tried."""
    problem, options = request.problem, request.options
    if "interior_point" in options.forced:
        return not options.forced["interior_point"]
    n, d = problem.matrix.shape
    if n < 2 * d:  # the dual solver's own Newton steps are then as cheap
        return True
    sweeps_cost = HINGE_SCANS * request.conditioning.number * problem.matrix.scan_cost
    return not interior_cost(problem, options) < sweeps_cost


# The interior-point solver


def interior_applies(request: Request) -> bool:
    """The conjugate of the loss must be a parabola on an interval."""
    datafit = request.problem.datafit
    return request.problem.has_dual and not (datafit.quadratic or datafit.exponential_tail)


def interior_pays(request: Request) -> bool:
    n, d = request.problem.matrix.shape
    sweeps_crawl = 2 * d > n and request.is_weak
    return sweeps_crawl and request.may_start_cold and interior_cost(request.problem, request.options) < LONGEST_DIRECT


def kinked_interior_applies(request: Request) -> bool:
    return has_kinked_dual(request) and interior_cost(request.problem, request.options) < np.inf


def interior_cost(problem: Canonical, options: Options) -> float:
    """Return the cost of the interior-point method at one alpha, or inf where it is not to run."""
    matrix = problem.matrix
    n, d = matrix.shape
    fits = 3 * 8.0 * d * d <= room(options, LARGEST_GRAM) and d <= 2 * n
    if not options.forced.get("interior_point", fits and options.order == "auto"):
        return np.inf
    factor_cost = d * d * (costs.FRESH + costs.MULTIPLY_ADD / 3 * d)
    scans_cost = SCANS_PER_INTERIOR_STEP * (matrix.scan_cost + costs.SCORE * n)
    return INTERIOR_STEPS * (matrix.gram_cost + factor_cost + scans_cost + costs.ROUND)


# The simplex method


def simplex_applies(request: Request) -> bool:
    """It needs a linear programme: one kink in each row, an L1 term alone, and no bounds."""
    problem = request.problem
    R, datafit = problem.regulariser, problem.datafit
    if not (problem.matrix.in_memory and R.is_elastic_net and R.is_unconstrained() and R.admits_zero()):
        return False
    return request.alpha > 0 and R.l1.any() and not R.l2.any() and not datafit.conjugate(datafit.y).threshold


def simplex_pays(request: Request) -> bool:
    """It holds a dense copy of X, and reads that at every pivot. A single fit takes as long as by other means."""
    n, d = request.problem.matrix.shape
    if asks_for_sweeps(request.options) or request.options.x0 is not None:
        return False
    if 8.0 * (2 * n + 4 * d) * d > room(request.options, LARGEST_COLUMNS):
        return False
    return d <= MOST_PIVOTED and request.points >= LONG_PATH


# The quasi-Newton solver, and its spaces


def quasi_newton_applies(request: Request) -> bool:
    problem = request.problem
    return problem.matrix.has_rows and problem.datafit.has_conjugate and problem.datafit.separable


def quasi_newton_pays(request: Request) -> bool:
    """Sweeps read a column once for each output, so they lose if there are several.

    With one output they win, unless a sample of the Hessian is cheap, or X is wide and the dual solver does not serve.
    """
    problem, options = request.problem, request.options
    matrix = problem.matrix
    n, d = matrix.shape
    if options.order != "auto" or ROW_SPACE.is_taken(request):
        return False
    if d > n and not request.may_start_cold:
        return False
    if problem.layout.n_outputs > 1:
        return True
    if problem.datafit.quadratic:
        return False
    if scans_pay(matrix):
        return True
    condition, spread = request.conditioning
    if d > n and matrix.sparse:
        return problem.datafit.exponential_tail and condition > HARD_CONDITION and spread > EVEN_COLUMNS
    if d > n:
        return not problem.has_dual and condition > EASY_CONDITION and quasi_newton_space(problem, options) == "kernel"
    samples_cost = SAMPLED_ROWS * d * d * costs.MULTIPLY_ADD
    sweeps_cost = costs.SWEPT_ENTRY * n * (SWEEPS + 2 * np.sqrt(condition))  # both are for one column
    return samples_cost < sweeps_cost and quasi_newton_space(problem, options) != "diagonal"


def has_row_products(request: Request) -> bool:
    return request.problem.matrix.has_row_products


def kernel_pays(request: Request) -> bool:
    """XX' must be smaller than X, and there must be room for a factor of it for each output."""
    matrix = request.problem.matrix
    n, d = matrix.shape
    most_bytes = min(LARGEST_FACTORS, room(request.options, np.inf) / 3)
    return d > n and n * n < matrix.entries and 8.0 * request.problem.layout.n_outputs * n * n <= most_bytes


def span_pays(request: Request) -> bool:
    """Its vectors hold two numbers for each row, in place of one for each column."""
    n, d = request.problem.matrix.shape
    return d > 2 * n


def samples_rows(request: Request) -> bool:
    return request.problem.matrix.samples_rows


def blocks_fit(request: Request) -> bool:
    """Return whether there is room for each output's block of the Hessian, its factor and a copy."""
    d = request.problem.matrix.shape[1]
    needed = 3 * 8.0 * request.problem.layout.n_outputs * d * d
    return d <= LARGEST_FACTORISED and needed <= room(request.options, np.inf)


def copy_pays(request: Request) -> bool:
    return 8 * request.problem.matrix.entries <= LARGEST_COPIED and blocks_fit(request)


def whole_hessian_pays(request: Request) -> bool:
    n, d = request.problem.matrix.shape
    size = request.problem.layout.n_outputs * d
    return n * size * (1 + costs.MULTIPLY_ADD * size) < CHEAP_HESSIAN and copy_pays(request)


# The tables. In each, the first route that applies and pays is taken.

PLAIN = ("primal", "out-of-core")  # exactly one of these applies
DIRECT = Route("direct", applies=is_least_squares, pays=direct_pays, fallbacks=PLAIN, switch="direct")
ROW_SPACE = Route("row-space", applies=row_space_applies, pays=row_space_pays, fallbacks=PLAIN, switch="row_space")
GRAM = Route("gram", applies=gram_applies, pays=gram_pays, fallbacks=PLAIN, switch="gram")

# These solve any smooth loss under any penalty.
PRIMAL_ROUTES = (
    GRAM,
    Route("primal", applies=is_in_memory),
    Route("out-of-core", applies=is_outside_memory),
)

# A smooth loss, with bounds or with a penalty that is not pure L2
SPARSE_ROUTES = (
    Route(
        "active-set",
        applies=active_set_applies,
        pays=active_set_pays,
        fallbacks=("gram", *PLAIN),
        switch="active_set",
    ),
    *PRIMAL_ROUTES,
)

# A smooth loss with a pure L2 penalty
RIDGE_ROUTES = (
    DIRECT,
    Route(
        "active-set",
        applies=active_set_applies,
        pays=active_set_ridge_pays,
        fallbacks=("interior-point", "row-space", *PLAIN),
        switch="active_set",
    ),
    Route(
        "dual",
        applies=has_dual,
        pays=dual_pays,
        fallbacks=("interior-point", "row-space", *PLAIN),
        switch="dual",
    ),
    Route(
        "quasi-newton",
        applies=quasi_newton_applies,
        pays=quasi_newton_pays,
        fallbacks=("interior-point", "row-space", *PLAIN),
        switch="quasi_newton",
    ),
    Route(
        "interior-point",
        applies=interior_applies,
        pays=interior_pays,
        fallbacks=("row-space", *PLAIN),
        switch="interior_point",
    ),
    ROW_SPACE,
    *PRIMAL_ROUTES,
)

# A smooth loss with no penalty
UNPENALISED_ROUTES = (
    DIRECT,
    Route("row-space", applies=unpenalised_row_space_applies, fallbacks=PLAIN, switch="row_space"),
    *PRIMAL_ROUTES,
)

# A loss that is not smooth. The dual solver comes again after the interior-point method, for the last digits.
KINKED_ROUTES = (
    Route("dual", applies=kinked_interior_applies, pays=kinked_sweeps_pay, fallbacks=("interior-point", "dual")),
    Route("interior-point", applies=kinked_interior_applies, fallbacks=("dual",)),
    Route("dual", applies=has_kinked_dual),
    Route("simplex", applies=simplex_applies, pays=simplex_pays, fallbacks=("multipliers",), switch="simplex"),
    Route("multipliers"),
)

# A smooth loss with a term in D w, or a matrix in its L2 term
STRUCTURED_ROUTES = (Route("structured"),)

# A problem that gives its Hessian, or whose rows stay on Dask's workers
PRIMAL_ROUTES_WITHOUT_X = (
    Route("quadratic", applies=is_quadratic_problem),
    Route("workers"),
)
ROUTES_WITHOUT_X = (Route("blocks", applies=splits_into_blocks), *PRIMAL_ROUTES_WITHOUT_X)

QUASI_NEWTON_SPACES = (
    Route("kernel", applies=has_row_products, pays=kernel_pays, switch="kernel_space"),
    Route("span", pays=span_pays, switch="span_space"),
    Route("hessian", applies=samples_rows, pays=whole_hessian_pays, switch="hessian_space"),
    Route("copied", applies=samples_rows, pays=copy_pays, switch="copied_space"),
    Route("sampled", applies=samples_rows, pays=blocks_fit, switch="sampled_space"),
    Route("diagonal"),
)
