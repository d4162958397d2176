"""How a problem is fitted to some of its rows, even if these lack a class."""

from dataclasses import replace

import numpy as np

from .. import solvers
from .._data.frames import Encoded
from .._model import predict
from .._solver.options import Options
from .._util import validation as check
from .._util.types import Array, Floats, Indices
from ..problem import Problem
from ..result import Solution
from . import relax as _relax
from .paths import follow
from .splits import row_weights

LEAST_DOWNDATED = 0.5  # the share of the weight that a fold must keep, or subtracting the other rows would cancel
NO_PLACES = np.zeros(0, np.intp)
NO_VALUES = np.zeros(0)


def training_problem(
    problem: Problem, rows: Indices, options: Options, downdates: bool = False, copies: bool = True
) -> Problem:
    """Return the problem on some rows. Where X must not be copied, or need not, the other rows get zero weight."""
    canonical = problem._canonical
    counts = np.bincount(rows, minlength=problem.shape[0])
    if downdates and counts.max() == 1 and float(canonical.datafit.average(counts)) >= LEAST_DOWNDATED:
        part = reweighted(problem, counts)
        part._canonical.downdate(canonical, np.flatnonzero(counts == 0))
        return part
    may_copy = copies and options.memory is None and canonical.matrix.has_rows
    return on_copied_rows(problem, rows) if may_copy else reweighted(problem, counts)


def reweighted(problem: Problem, counts: Indices) -> Problem:
    return problem.replace(sample_weight=row_weights(problem) * counts)


def on_copied_rows(problem: Problem, rows: Indices) -> Problem:
    matrix = problem._canonical.matrix
    vectors = {name: getattr(problem, name) for name in ("y", "sample_weight", "offset", "strata")}
    taken = {name: vector[rows] for name, vector in vectors.items() if vector is not None}
    part = problem.replace(X=Encoded(matrix.take_rows(rows), problem._features), **taken)
    part._canonical.matrix.inherit(matrix, rows)
    return part


def fit_present(
    problem: Problem, weights: Floats, alphas: Floats, options: Options, relax: float = 0.0
) -> list[Solution]:
    """Fit a classifier's path under weights that leave some classes with none, which no `Problem` can hold.

    This is the limit as their weights vanish: they get no coefficients and an intercept of ABSENT.
    """
    is_present, y = present_classes(problem.y, weights)
    present = np.flatnonzero(is_present)
    intercept = np.where(is_present, 0, predict.ABSENT)
    if len(present) == 1:
        has_one_score = len(problem.coef_shape) == 1
        return [constant_fit(np.diff(intercept) if has_one_score else intercept)] * len(alphas)
    offset = problem.offset
    if offset is not None:
        offset = check.by_output(offset, len(y), len(is_present))[present].T
    start = solvers.checked_start(problem, options.x0)
    if start is not None:
        options = replace(options, x0=start[present])
    part = problem.replace(y=y, sample_weight=weights, offset=offset)
    _, solutions = follow(part, alphas, None, options, False)
    (path,) = _relax.relaxed(part, alphas, solutions, np.array([relax]), options)
    return [among_all_classes(one, present, intercept, problem.shape[1]) for one in path]


def present_classes(y: Array, weights: Floats) -> tuple[Array, Array]:
    """Return which classes have some weight, and y as it would be if there were no others."""
    holds_counts = y.size > len(y)
    if holds_counts:
        is_present = weights @ y > 0
        return is_present, y[:, np.flatnonzero(is_present)]
    _, codes = np.unique(y.ravel(), return_inverse=True)
    is_present = np.bincount(codes, weights) > 0
    new_codes = np.flatnonzero(is_present).searchsorted(codes)
    return is_present, np.where(is_present[codes], new_codes, 0)  # any label will do for a row of no weight


def constant_fit(intercept: Floats) -> Solution:
    """Return the fit to a single class, which has no coefficients and no loss."""
    return Solution(NO_PLACES, NO_VALUES, intercept, 0.0, 0.0, "converged", 0, None, ())


def among_all_classes(solution: Solution, present: Indices, absent_intercept: Floats, d: int) -> Solution:
    """Return a fit to the `present` classes with its outputs numbered among all classes."""
    outputs, columns = np.divmod(solution.places, d)
    intercept = absent_intercept.copy()
    intercept[present] = solution.intercept
    return solution._replace(places=present[outputs] * d + columns, intercept=intercept)
