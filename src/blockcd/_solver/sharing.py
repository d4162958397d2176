"""What several fits on one X can share: the cores, and a Gram matrix."""

import numpy as np

from .._model.canonical import Canonical
from .._util.types import Floats, Indices
from .options import Options
from .route import LARGEST_GRAM, active_set_uses_gram, primal_solvers, solvers
from .shortcuts import SMALL_X

# The memory of a team, in numbers
ROW_VECTORS = 16  # that each fold holds, for each output
COLUMN_VECTORS = 22
RISK_SET_VECTORS = 4  # times as many, where the loss couples the rows
FULL_SUPPORT = 0.9  # the room in a factor, for each row
BATCH_VECTORS = 100  # that sweeps hold for their batches of points
LARGEST_BATCHES = 4e6
SMALL_TEAM = 1e6  # it may always have so many

THREADED_SCAN = 4e5  # a fit on an X that is read sooner spends most of its time holding the GIL
THREADED_ENTRIES = 1.5e4  # of X, times the outputs: with fewer, the compiled driver does so too
THREADED_GRAM = 150  # the same for the columns of its Gram matrix


def side_by_side(problem: Canonical, options: Options) -> bool:
    """Return whether fits like this one gain from a thread each. They must not share a budget, or hold the GIL."""
    return problem.matrix.in_memory and options.memory is None and problem.matrix.scan_cost >= THREADED_SCAN


def shares_gram(problem: Canonical, options: Options) -> bool:
    """Return whether fits like this one need X only for its Gram matrix and their first gradients."""
    n, d = problem.matrix.shape
    if not (problem.datafit.quadratic and n > d):
        return False
    return solvers(problem, np.ones(1), options)[0] in ("direct", "active-set", "gram")


def downdates(problem: Canonical, alphas: Floats, options: Options) -> bool:
    """Return whether a fold takes the Gram matrix of all rows less that of the rows it leaves out, and copies none."""
    matrix = problem.matrix
    if not (matrix.downdates_gram and options.memory is None and matrix.entries > SMALL_X):
        return False
    if solvers(problem, alphas, options)[0] == "active-set":
        return active_set_uses_gram(problem, alphas, options)
    return primal_solvers(problem, len(alphas), options)[0] == "gram"


def advances_together(problem: Canonical, alphas: Floats, options: Options) -> bool:
    """Return whether folds had better only reweigh the rows, so that they can share each read of X."""
    return is_compiled(problem, alphas, options) and not active_set_uses_gram(problem, alphas, options)


def is_compiled(problem: Canonical, alphas: Floats, options: Options) -> bool:
    """Return whether the compiled driver would take a path from a cold start, with nobody watching."""
    if options.method != "auto" or options.is_followed or options.x0 is not None:
        return False
    return solvers(problem, alphas, options)[0] == "active-set"


def folds_gain_from_threads(problem: Canonical, alphas: Floats, options: Options) -> bool:
    """They do unless they would mostly hold the GIL, which the compiled driver does only as it sets out."""
    matrix = problem.matrix
    if matrix.scan_cost >= THREADED_SCAN:
        return True
    if not is_compiled(problem, alphas, options):
        return False
    if active_set_uses_gram(problem, alphas, options):
        return matrix.shape[1] >= THREADED_GRAM
    return matrix.entries * problem.layout.n_outputs >= THREADED_ENTRIES


def largest_team(problem: Canonical) -> int:
    """Return how many folds may advance together, in about the memory that one takes to sweep a copy of its rows."""
    n, d = problem.matrix.shape
    n_outputs = problem.layout.n_outputs
    members = min(FULL_SUPPORT * n, d) * n_outputs
    rows = n if problem.datafit.separable else RISK_SET_VECTORS * n
    each = n_outputs * (ROW_VECTORS * rows + COLUMN_VECTORS * d) + members * members
    batches = min(BATCH_VECTORS * n_outputs * (n + 2 * d), LARGEST_BATCHES)
    return max(int(max(problem.matrix.entries + batches, SMALL_TEAM) / each), 1)


def refits_share_gram(problem: Canonical, supports: list[Indices]) -> bool:
    """Return whether fits on these sets of columns had better take their Gram matrices from that of all columns."""
    if not (problem.datafit.quadratic and problem.matrix.gram_cost < np.inf):
        return False
    entries = problem.matrix.shape[1] ** 2
    entries_apart = sum(len(support) ** 2 for support in supports)
    return entries < entries_apart and 8 * entries < LARGEST_GRAM
