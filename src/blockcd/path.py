"""Regularisation paths."""

import sys
from collections.abc import Iterable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from . import _threads, solvers
from . import _validation as check
from ._kernels.terms import Terms
from ._types import Floats
from .certificate import Point
from .losses import Hinge
from .penalty import strengths
from .problem import Problem
from .quadratic import QuadraticProblem
from .result import Path, Solution
from .solvers.monitor import Options
from .solvers.smooth import Smooth
from .solvers.working_set import Course

T = TypeVar("T")

RIDGE_SHARE = 1e-3  # ridge has no alpha at which all is zero; its grid starts as if l1 were this share of l2


def solve_path(
    problem: Problem | QuadraticProblem,
    alphas: int | ArrayLike = 100,
    *,
    eps: float | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Path:
    """Solve a problem with its whole penalty multiplied by each of some alphas.

    Parameters
    ----------
    problem : Problem or QuadraticProblem
    alphas : int or array
        A count asks for a geometric grid, from the smallest alpha at which every penalised coefficient is zero
        down to `eps` times that. Values are returned in the order given.
    eps : float, optional
        The default is 1e-2 if X has more columns than rows, and otherwise 1e-3.
    progress : bool, optional
        The default shows a bar after two seconds, on a terminal or in a notebook.
    **options
        Those of `solve`, which apply to each point. `x0` starts the first.
    """
    settings = as_options(options)
    with _threads.limit(settings.n_threads):
        values, solutions = follow(problem, alphas, eps, settings, progress)
    solvers.warn(solutions, settings)
    return Path(values, solutions, problem.coef_shape, problem.feature_names)


def as_options(options: dict[str, Any]) -> Options:
    known = [field.name for field in fields(Options)]
    for name in options.keys() - set(known):
        raise TypeError(f"unexpected option {name!r}; the options of solve are {', '.join(known)}")
    return Options(**options)


def follow(
    problem: Problem | QuadraticProblem,
    alphas: Any,
    eps: float | None,
    options: Options,
    progress: bool | None,
) -> tuple[Floats, list[Solution]]:
    """The alphas and their solutions, with no warning."""
    solvers.check_problem(problem)
    check_eps(eps)
    smooth = start = None
    if isinstance(alphas, int | np.integer):
        count = check.integer("alphas", alphas, 1)
        check.room("this number of alphas", 1e3 * count)
        smooth = solvers.smooth_part(problem, count, options)
        values, start = grid(problem, smooth, count, eps)
    else:
        values, penalty = as_alphas(alphas), problem.penalty
        check.not_huge("alphas times the penalty", float(values.max()) * max(penalty.l1, penalty.l2, penalty.group))
    order = np.argsort(-values, kind="stable")
    found = solvers.solutions(problem, values[order], options, smooth, start if options.x0 is None else None)
    solutions = list(with_progress(found, len(values), progress, "path"))
    return values, [solutions[i] for i in np.argsort(order)]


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
    problem: Problem | QuadraticProblem, smooth: Smooth, count: int, eps: float | None
) -> tuple[Floats, Point | None]:
    """A geometric grid, and the fit at its top if that is known."""
    if eps is None:
        eps = 1e-2 if problem.shape[1] > problem.shape[0] else 1e-3
    if smooth.standard.unpenalised and not (problem.penalty.l1 or problem.penalty.l2 or problem.penalty.group):
        raise ValueError("penalty is zero, so a path has nothing to scale: give it l1, l2 or group")
    threshold, l2 = strengths(smooth.terms)
    if isinstance(problem, Problem) and isinstance(problem.form.family, Hinge):
        return np.geomspace(1, eps, count) * solvers.rows.largest_alpha(problem.form), None

    null = null_fit(smooth, threshold > 0 if threshold.any() else l2 > 0, problem.coef_shape)
    pressure = null.pressure
    if not threshold.any():
        pressure = Terms(RIDGE_SHARE * l2, *smooth.terms.arrays[1:]).pressure(null.gradient)
    top = float(pressure.max(initial=0, where=pressure < np.inf))
    fitted = smooth.standard.nonnegative and null.loss <= 1e-26 * smooth.standard.null_loss
    if top == 0 or fitted:  # there is no signal, so any grid will do
        top = 1.0
    if ((threshold == 0) & (l2 > 0)).any():
        return top * np.geomspace(1, eps, count), None
    return top * (1 + 1e-9) * np.geomspace(1, eps, count), null


def null_fit(smooth: Smooth, held: Any, shape: tuple[int, ...]) -> Point:
    """The best fit of the intercept and the free columns, with the `held` coordinates nearest to zero."""
    start = smooth.start(*smooth.place(None), 1.0)
    if not len(smooth.free) and start.decrement <= 1e-24 * start.loss:
        return start
    l1, l2, lower, upper, gamma, starts = smooth.terms.arrays
    nearest = np.clip(0, lower, upper)
    fixed = Terms(0 * l1, 0 * l2, np.where(held, nearest, lower), np.where(held, nearest, upper),
                  None if gamma is None else 0 * gamma, starts)  # fmt: skip
    restricted = smooth.with_terms(fixed, Options(tol=1e-10, memory=smooth.options.memory))
    course = Course(restricted, np.ones(1), None, shape)
    list(course)
    point = course.anchor
    ws = smooth.working_set(smooth.support(point))
    return smooth.examine(ws, [(point.on(ws), point.intercept)], 1.0)[0]


def with_progress(items: Iterable[T], total: int, progress: bool | None, label: str) -> Iterable[T]:
    if progress is None:
        interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if not interactive or total == 1:
            return items
    elif not check.flag("progress", progress):
        return items
    from tqdm import tqdm

    return tqdm(items, label, total, leave=False, delay=0 if progress else 2)
