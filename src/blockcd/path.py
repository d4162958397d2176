"""Regularisation paths."""

from typing import Any

from numpy.typing import ArrayLike

from . import solvers
from ._selection import relax as _relax
from ._selection.paths import as_options, follow, path_of
from ._util import threads
from ._util import validation as check
from ._util.docs import documented
from .problem import Problem
from .quadratic import QuadraticProblem
from .result import Path

__all__ = ["solve_path"]


@documented()
def solve_path(
    problem: Problem | QuadraticProblem,
    alphas: int | ArrayLike = 100,
    *,
    eps: float | None = None,
    relax: float = 0.0,
    progress: bool | None = None,
    **options: Any,
) -> Path:
    """Solve a problem with its whole penalty multiplied by each of some alphas.

    Every point has its own certificate, and the path is never cut short.

    Parameters
    ----------
    problem : Problem or QuadraticProblem
        Its penalty sets the proportions of the terms.
    alphas : int or array
        A count asks for a geometric grid, from the smallest alpha at which every penalised coefficient is zero
        down to `eps` times that. Values keep their order.
    eps : float
        The grid's last alpha over its first. None is 1e-2 if X has more columns than rows, and otherwise 1e-3;
        but if over nine tenths of the penalty is `l2`, the grid then runs from nearly the empty model to nearly
        the unpenalised one.
    relax : float
        The share in each point, from 0 to 1, of the unpenalised fit on its columns. Where there is no such fit,
        because these are as many as the rows or separate the classes, the point stays as it is, with one
        warning.
    progress : bool
        None shows a bar after two seconds, on a terminal or in a notebook.
    **options
        Those of `solve`, which apply to every fit. `x0` starts the largest alpha.

    Returns
    -------
    Path
        A result for each alpha.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> problem = bc.Problem(X, y, "squared", bc.Penalty(l1=1), fit_intercept=True)
    >>> path = bc.solve_path(problem, [2, 1, 0.1])
    >>> print([len(point.coef.nonzero()[0]) for point in path])
    [2, 3, 7]
    """
    settings = as_options(options)
    share = _relax.as_shares(check.number("relax", relax))
    with threads.limit(settings.n_threads):
        values, penalised = follow(problem, alphas, eps, settings, progress, keep=True)
        (solutions,) = _relax.relaxed(problem, values, penalised, share, settings)
        path = path_of(problem, values, solutions, settings)
    solvers.warn(solutions, settings)
    return path
