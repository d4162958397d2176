"""`solve`, and the warning for fits that fall short."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _solver
from ._data.features import listed
from ._model.specification import Specification
from ._solver.freedom import freedom_of, likelihood_of
from ._solver.options import Options
from ._textbook import methods
from ._util import threads
from ._util import validation as check
from ._util.docs import documented
from ._util.types import Floats, Indices
from .problem import Problem
from .quadratic import QuadraticProblem
from .result import ConvergenceWarning, Iterate, Result, Solution, Solutions, named_info

__all__ = ["solve"]

ADVICE = {
    "max_passes": "it ran out of passes. Raise max_passes, or loosen tol",
    "stalled": "further passes change nothing at the precision of float64. Loosen tol, strengthen the penalty, "
    "or remove unpenalised columns that nearly repeat others",
    "no_minimiser": "the objective has no minimiser: some coefficients can grow for ever, as with perfect "
    "separation of the classes, or a singular H. Add an l2 penalty, or strengthen the one that there is",
}
RUNAWAY = (
    "no minimiser: the coefficients of {} can grow for ever, as with a level that has no events, or perfect "
    'separation of the classes. They were stopped at finite values, which mean nothing, and info["runaway"] names '
    "them. The other coefficients are not affected. Merge or drop those levels or columns, or penalise them; MCP and "
    "SCAD level off, so they need l2."
)
NOT_RELAXED = (
    "were not relaxed: their columns are as many as the rows, or separate them, so that the unpenalised refit has no "
    'minimiser of its own. They stay penalised, with "relax" in info["fallback"].'
)


@documented()
def solve(
    problem: Problem | QuadraticProblem,
    *,
    method: str = "auto",
    order: str = "auto",
    tol: float = 1e-6,
    max_passes: int = 100_000,
    x0: ArrayLike | None = None,
    random_state: Any = 0,
    n_threads: int | None = None,
    memory: float | None = None,
    trace: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    verbose: bool = False,
) -> Result:
    """Minimise a problem, and prove how close the answer is.

    A fit that falls short gives one `ConvergenceWarning`. `trace`, `callback` and `verbose` change neither the method
    nor the answer.

    Parameters
    ----------
    problem : Problem or QuadraticProblem
        What to minimise.
    method : {"auto", "bcgd", "bcm", "gd", "gd-backtracking"}
        "auto" is the fast one. The others are textbook iterations, with no screening or acceleration.
    order : {"auto", "cyclic", "permuted", "random"}
        That of the updates. "auto" is permuted for the fast method, and cyclic for the named ones.
    tol : float
        Stop once `gap <= tol * objective`.
    max_passes : int
        For "auto", a pass is a sweep of the active coordinates, or a conjugate-gradient, Newton or simplex step
        on them.
    x0 : array
        The start, shaped like `coef`. It is moved inside the bounds. The fast method drops one that is worse
        than zero, and its direct, row-space, dual and simplex solvers take none.
    random_state : int, NumPy generator or None
        Seeds the order. None is a fresh seed.
    n_threads : int
        None follows the usable cores, a container's CPU quota, OMP_NUM_THREADS, threadpoolctl and joblib.
    memory : float
        Bytes that the solver may spend on copies of X. 0 turns off those that only buy speed. For X in a file
        or on Dask it is the budget of the fit, by default a quarter of the machine's memory. A memory map that
        fits the budget is treated as an array.
    trace : bool
        Record the objective after each pass.
    callback : callable
        Gets an object with `coef`, `intercept`, `objective` and `n_passes` after each pass. A true return value
        stops the fit.
    verbose : bool
        Log a line for each round, at level INFO, to the logger "blockcd"; or to standard error if logging has
        no handler.

    Returns
    -------
    Result
        The fit and its duality gap.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> problem = bc.Problem(X, y, "squared", bc.Penalty(l1=1), fit_intercept=True)
    >>> result = bc.solve(problem)
    >>> print(result.status, result.coef.nonzero()[0])
    converged [2 3 8]
    """
    options = Options(method, order, tol, max_passes, x0, random_state, n_threads, memory, trace, callback, verbose)
    check_problem(problem)
    with threads.limit(options.n_threads):
        (solution,) = solutions(problem, np.ones(1), options)
        specification = with_likelihood(problem._specification, problem, solution.places, options)
    warn([solution], options)
    return solution.expand(problem.coef_shape, specification)


def with_likelihood(
    specification: Specification, problem: Problem | QuadraticProblem, places: Indices, options: Options
) -> Specification:
    """Add what the information criteria need, for fits whose coefficients are at some `places`."""
    if not isinstance(problem, Problem) or problem._on_workers:
        return specification
    canonical = problem._under(options.memory)._canonical
    return specification._replace(likelihood=likelihood_of(canonical), freedom=freedom_of(canonical, places))


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem | QuadraticProblem):
        raise TypeError(f"problem must be a blockcd.Problem or QuadraticProblem, not {check.type_name(problem)}")


def checked_start(problem: Problem | QuadraticProblem, x0: ArrayLike | None) -> Floats | None:
    start = None if x0 is None else check.finite("x0", x0)
    if start is not None and start.shape != problem.coef_shape:
        raise ValueError(f"x0 must have the shape of coef, {problem.coef_shape}, not {start.shape}")
    return start


def solutions(
    problem: Problem | QuadraticProblem, alphas: Floats, options: Options, start: _solver.Start | None = None
) -> Iterator[Solution]:
    """The solution at each of some falling multiples of the penalty. `start` is what the grid of a path has found."""
    x0 = checked_start(problem, options.x0)
    if options.method != "auto":
        return methods.solutions(problem, alphas, x0, options)
    found = _solver.solutions(problem._under(options.memory)._canonical, alphas, x0, options, start)
    return with_runaways_named(problem, found)


def with_runaways_named(problem: Problem | QuadraticProblem, found: Iterator[Solution]) -> Iterator[Solution]:
    names: tuple[str, ...] = ()
    for solution in found:
        if solution.direction is not None:
            names = names or problem._specification.names(problem.shape[1])
            columns = np.flatnonzero(solution.direction.coef.any(axis=0))
            solution = solution.with_info("runaway", tuple(names[j] for j in columns.tolist()))
        yield solution


def warn(solutions: Sequence[Solution], options: Options, stacklevel: int = 3) -> None:
    if message := shortfall(solutions, options):
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def shortfall(solutions: Sequence[Solution | Result], options: Options) -> str | None:
    """One message for all the fits that fell short, unless the caller asked for just that."""
    messages = [unconverged(solutions, options), runaway(solutions), not_relaxed(solutions)]
    return " ".join(filter(None, messages)) or None


def is_faultless(solutions: Solutions) -> bool:
    """Return whether there is surely no `shortfall`. It is far quicker than to look for one."""
    return set(solutions.statuses) == {"converged"} and not any(info and info[1] for info in solutions.infos)


def runaways_of(fit: Solution | Result) -> tuple[str, ...]:
    if fit.status == "converged":
        return ()
    return (named_info(fit.info) if isinstance(fit, Solution) else fit.info).get("runaway", ())


def runaway(solutions: Sequence[Solution | Result]) -> str | None:
    named = [names for names in map(runaways_of, solutions) if names]
    if not named:
        return None
    which = "The fit has" if len(solutions) == 1 else f"{len(named)} of {len(solutions)} fits have"
    return f"{which} {RUNAWAY.format(listed(list(dict.fromkeys(chain.from_iterable(named)))))}"


def not_relaxed(solutions: Sequence[Solution | Result]) -> str | None:
    count = sum(isinstance(one, Solution) and "relax" in one.fallback for one in solutions)
    return f"{count} of {len(solutions)} fits {NOT_RELAXED}" if count else None


def unconverged(solutions: Sequence[Solution | Result], options: Options) -> str | None:
    exact_count = options.tol == 0 and options.method != "auto"
    short = [one for one in solutions if one.status in ADVICE and not (exact_count and one.status == "max_passes")]
    short = [one for one in short if one.status != "no_minimiser" or not runaways_of(one)]
    if not short:
        return None
    worst = max(short, key=lambda one: one.gap / (abs(one.objective) or 1))
    which = "The fit" if len(solutions) == 1 else f"{len(short)} of {len(solutions)} fits"
    return (
        f"{which} did not reach tol={options.tol:g}. {'It' if len(solutions) == 1 else 'The worst'} ended after "
        f"{worst.n_passes} passes with objective {worst.objective:.6g} and gap {worst.gap:.3g}: "
        f"{ADVICE[worst.status]}."
    )
