"""The grid of alphas of a path, and the fits along it."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from .. import _solver, solvers
from .._model.canonical import Canonical
from .._model.specification import Specification
from .._solver.grid import NULL_TOL, largest_alpha, largest_kinked_alpha, ridge_range, with_strengths
from .._solver.hand_over import smooth_part
from .._solver.latent import Latent
from .._solver.options import Options
from .._solver.reduction import Reduction
from .._solver.structured.top import largest_structured_alpha
from .._util import validation as check
from .._util.types import Floats
from ..penalty import Penalty
from ..problem import Problem
from ..quadratic import QuadraticProblem
from ..result import Path, Solution, Solutions
from .progress import with_progress

TALL_EPS = 1e-3  # the last alpha of a default grid over its first, as in scikit-learn
WIDE_EPS = 1e-2  # the same for wide X, where a model would interpolate further down
BYTES_PER_POINT = 1e3  # about the least that a point of a path takes
LITTLE_L1 = 0.1  # of a penalty. Below it the L2 term still shrinks the fit where those grids end


def with_null_loss(problem: Problem | QuadraticProblem) -> Specification:
    """Return the problem's specification, with the loss of the best model that has no coefficients."""
    if not isinstance(problem, Problem):
        return problem._specification
    loss = problem._canonical.null_loss if problem._knows_null_loss else null_loss(problem._without_columns())
    return problem._specification._replace(null_loss=loss)


def path_of(problem: Problem | QuadraticProblem, alphas: Floats, found: Sequence[Solution], options: Options) -> Path:
    solutions = Solutions.of(found)
    specification = solvers.with_likelihood(with_null_loss(problem), problem, solutions.places, options)
    return Path(alphas, solutions, problem.coef_shape, _specification=specification)


def null_loss(empty: Problem) -> float:
    return next(solvers.solutions(empty, np.ones(1), Options(tol=NULL_TOL))).loss


def as_options(options: dict[str, Any]) -> Options:
    known = [field.name for field in fields(Options)]
    unknown = [name for name in options if name not in known]
    if unknown:
        raise TypeError(f"unexpected option {unknown[0]!r}; the options of solve are {', '.join(known)}")
    return Options(**options)


def follow(
    problem: Problem | QuadraticProblem,
    alphas: Any,
    eps: float | None,
    options: Options,
    progress: bool | None,
    keep: bool = False,
) -> tuple[Floats, list[Solution]]:
    """Return the alphas and their solutions, with no warning. With `keep`, a MemoryError carries those finished."""
    solvers.check_problem(problem)
    check_eps(eps)
    start = None
    if isinstance(alphas, int | np.integer):
        values, start = grid(problem, alphas, eps, options)
    else:
        values = as_alphas(alphas)
        check_strength(problem.penalty, values)
    order = np.argsort(-values, kind="stable")
    found = solvers.solutions(problem, values[order], options, start)
    solutions: list[Solution] = []
    try:
        solutions.extend(with_progress(found, len(values), progress, "path"))
    except MemoryError as error:
        if keep:
            attach(error, problem, values[order], solutions)
        raise
    return values, [solutions[i] for i in np.argsort(order)]


def attach(error: Any, problem: Problem | QuadraticProblem, alphas: Floats, solutions: list[Solution]) -> None:
    """Give an error the `path` of the points that were finished."""
    error.path = ()
    if solutions:
        error.path = Path(
            alphas[: len(solutions)], solutions, problem.coef_shape, _specification=with_null_loss(problem)
        )
    error.args = (f"{error}. This error's `path` has the {len(solutions)} points of {len(alphas)} that were finished",)


def check_strength(penalty: Penalty, alphas: Floats) -> None:
    check.not_huge("alphas times the penalty", float(alphas.max()) * max(penalty._sparsity, penalty.l2))


def check_eps(eps: float | None) -> None:
    if eps is not None and check.number("eps", eps, positive=True) > 1:
        raise ValueError(f"eps must be at most 1, not {eps}")


def as_alphas(alphas: Any) -> Floats:
    values = np.atleast_1d(check.finite("alphas", alphas))
    if values.ndim != 1 or not len(values):
        raise ValueError(f"alphas must be a count or a vector of values, but its shape is {values.shape}")
    check.require("alphas", values >= 0, "an alpha must be at least 0", values)
    return values


def grid(
    problem: Problem | QuadraticProblem, count: Any, eps: float | None, options: Options, points: int | None = None
) -> tuple[Floats, _solver.Start]:
    """Return a geometric grid, and a start that keeps the work of finding it, for a path of so many `points`."""
    check.room("this number of alphas", BYTES_PER_POINT * check.integer("alphas", count, 1))
    if problem.penalty._is_zero:
        raise ValueError("penalty is zero, so a path has nothing to scale: give it l1, l2 or group")
    problem = problem._under(options.memory)
    is_wide = problem.shape[1] > problem.shape[0]
    depth = eps or (WIDE_EPS if is_wide else TALL_EPS)
    canonical: Any = problem._canonical
    reduction = Reduction.of(Latent(canonical).problem if canonical.overlap else canonical, options)
    if reduction.problem.structure:
        top, depth = structured_range(reduction.problem, depth, eps is None and mostly_ridge(problem.penalty), options)
        return top * np.geomspace(1, depth, count), _solver.Start(reduction)
    smooth = smooth_part(reduction.problem, points or count, options)
    if isinstance(problem, Problem) and not problem._canonical.datafit.smooth:
        top, start = largest_kinked_alpha(reduction.problem, options)
    else:
        top, start = largest_alpha(smooth)
    if eps is None and mostly_ridge(problem.penalty):
        heavy, light = ridge_range(reduction.problem)
        if not smooth.regulariser.thresholds().any():
            top = heavy
            start = None
        depth = min(TALL_EPS, light / top)
    return top * np.geomspace(1, depth, count), _solver.Start(reduction, smooth, start)


def structured_range(problem: Canonical, depth: float, follows_ridge: bool, options: Options) -> tuple[float, float]:
    """Return the first alpha of a problem that has a structure, and the last over the first."""
    assert problem.structure
    R = problem.regulariser
    is_sparse = R.thresholds().any() or problem.structure.term.is_penalty.any()
    if is_sparse and not follows_ridge:
        return largest_structured_alpha(problem, options), depth
    diagonal = with_strengths(R, R.l1, R.l2 + problem.structure.M.diagonal())
    heavy, light = ridge_range(replace(problem, regulariser=diagonal))
    top = largest_structured_alpha(problem, options) if is_sparse else heavy
    return top, min(TALL_EPS, light / top) if follows_ridge else depth


def mostly_ridge(penalty: Penalty) -> bool:
    return penalty._sparsity < LITTLE_L1 * (penalty._sparsity + penalty.l2)
