"""What several fits on one X can share: the cores, and a Gram matrix."""

import numpy as np

from .._model.canonical import Canonical
from .._util.types import Indices
from .options import Options
from .route import LARGEST_GRAM, primal_solvers, solvers
from .shortcuts import SMALL_X

THREADED_SCAN = 4e5  # a fit on an X that is read sooner spends most of its time holding the GIL


def side_by_side(problem: Canonical, options: Options) -> bool:
    """Return whether fits like this one gain from a thread each. They must not share a budget, or hold the GIL."""
    return problem.matrix.in_memory and options.memory is None and problem.matrix.scan_cost >= THREADED_SCAN


def shares_gram(problem: Canonical, options: Options) -> bool:
    """Return whether fits like this one need X only for its Gram matrix and their first gradients."""
    n, d = problem.matrix.shape
    return n > d and solvers(problem, np.ones(1), options)[0] in ("direct", "active-set", "gram")


def downdates(problem: Canonical, points: int, options: Options) -> bool:
    """Return whether a fold takes the Gram matrix of all rows less that of the rows it leaves out, and copies none."""
    matrix = problem.matrix
    is_possible = matrix.downdates_gram and options.memory is None
    return is_possible and matrix.entries > SMALL_X and primal_solvers(problem, points, options)[0] == "gram"


def refits_share_gram(problem: Canonical, supports: list[Indices]) -> bool:
    """Return whether fits on these sets of columns had better take their Gram matrices from that of all columns."""
    if not (problem.datafit.quadratic and problem.matrix.gram_cost < np.inf):
        return False
    entries = problem.matrix.shape[1] ** 2
    entries_apart = sum(len(support) ** 2 for support in supports)
    return entries < entries_apart and 8 * entries < LARGEST_GRAM
