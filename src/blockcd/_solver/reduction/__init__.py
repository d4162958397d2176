"""Reduce a problem to one that the solvers can take, and map their answers back.

Three things in real data defeat a solver, however good its certificate:

    flat directions   Free coordinates whose columns cancel, as a free factor's do with the intercept. The solver holds
                      one of them at zero for each, and the answer is the equivalent one of least norm (`flats.py`).
    runaways          A direction along which the loss falls for ever, as for a free level with no events. The solver
                      takes the limit of the loss at its far end (Geyer, 2009), whose minimum is the infimum. The answer
                      goes along the direction until it is that close to it (`recession.py`).
    gross outliers    They inflate the objective, and so loosen the tolerance (`outliers.py`).

A flat direction changes only how a point is written. After the other two, the objective is measured again.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..._model.canonical import Canonical, CanonicalQuadratic
from ..._util.types import Floats, Indices
from ...result import Iterate, Solution
from ..certificate import NEARLY_ZERO
from ..monitor import Report
from ..options import Options
from .distance import near_limit, within_bounds
from .fit import Fit
from .flats import Flats
from .outliers import FAR_OUT, Outliers, find_outliers
from .penalties import with_bounds, without_penalty
from .recession import Hint, Recession, find_recession
from .separation import MOST_COLUMNS

SOLVER_SHARE = 0.5  # of the tolerance, for the solver, where the objective is measured again
DISTANCE_SHARE = 0.1  # of it, for stopping short of infinity
CLOSEST = 1e-14  # of the loss: the closest that it can be seen to come to its limit
NO_COORDINATES = np.zeros(0, np.intp)


class Reduction:
    """`problem` is what the solvers get in place of the `original`. Most often it is the same."""

    flats: Flats | None = None
    direction: Fit | None = None
    further: Recession | None = None  # one that separates more, found on the way
    runs_away = False
    n_separated = 0

    def __init__(self, original: Any, outliers: Outliers | None = None, recession: Recession | None = None) -> None:
        self.original = self.problem = original
        self.outliers, self.recession = outliers, recession
        self.n_features = original.layout.n_features
        self.cleared = NO_COORDINATES  # those that are known to have no further direction of recession
        if outliers:
            null = Fit(np.zeros((1, self.n_features)), original.datafit.base + original.null_intercept)
            self.problem = original.with_loss(outliers.drawn_in)
            self.problem = replace(self.problem, null_loss=self.problem.over_rows(null.loss))
        if recession and (recession.loss_falls or (recession.has_flats and not finds_least_norm(original))):
            self.take_limit(recession)

    @classmethod
    def of(cls, problem: Any, options: Options) -> "Reduction":
        if isinstance(problem, CanonicalQuadratic) or not options.max_passes:
            return cls(problem)
        return cls(problem, find_outliers(problem), recession_of_free_coordinates(problem))

    def take_limit(self, recession: Recession) -> None:
        """Give the solvers the loss at the far end of the direction, with a coordinate held for each flat one."""
        problem, variables = self.problem, recession.variables
        moving = variables.coords[recession.direction[: len(variables.coords)] != 0]
        regulariser = without_penalty(problem.regulariser, moving)
        is_free = np.isin(variables.coords, regulariser.unpenalised())
        self.flats = Flats(problem, variables, recession.flat_within(is_free))
        if len(moving):
            self.direction = variables.as_fit(recession.direction, self.n_features)
        if recession.loss_falls:
            self.runs_away = True
            self.n_separated = problem.over_rows(recession.limit.count_separated)
            problem = problem.with_loss(recession.limit)

        released = variables.coords[recession.released]
        layout = problem.layout.without_bounds(released)
        regulariser = with_bounds(regulariser, released, -np.inf, np.inf)
        regulariser = with_bounds(regulariser, self.flats.held, 0, 0)
        self.problem = replace(problem, regulariser=regulariser, layout=layout, is_identified=True)

    @property
    def may_change(self) -> bool:
        """Whether the solvers need other options, or their solutions may have to be restored or solved again."""
        return bool(self.recession or self.outliers) or self.may_level_off

    @property
    def finds_all_runaways(self) -> bool:
        """Whether the coordinates that may run away are few enough to be searched together."""
        if not self.may_level_off:
            return self.recession is not None and len(self.recession.variables) <= MOST_COLUMNS
        original = self.original
        n_scores = original.datafit.n_rows * original.layout.n_outputs if isinstance(original, Canonical) else np.inf
        return min(original.regulariser.size, n_scores) + original.layout.n_outputs <= MOST_COLUMNS

    @property
    def may_level_off(self) -> bool:
        original = self.original
        if isinstance(original, CanonicalQuadratic) or original.regulariser.convex:
            return False
        return bool(original.datafit.exponential_tail)

    # To the solver

    def start(self, x0: Floats | None) -> Floats | None:
        if x0 is None or self.flats is None:
            return x0
        return self.flats.start(np.atleast_2d(x0)).reshape(x0.shape)

    def options(self, options: Options, alpha: Callable[[], float]) -> Options:
        """`alpha` gives that of the point which is being solved."""
        callback, tol = options.callback, options.tol
        options = copy(options)
        options.has_minimiser = self.finds_all_runaways
        if self.outliers or self.runs_away:
            options.tol *= SOLVER_SHARE
        if callback and self.problem is not self.original:
            options.callback = lambda iterate: callback(self.shown(iterate, alpha(), tol))
        if self.may_level_off:
            options.review = lambda report: self.finds_more_runaways(self.as_fit(report), alpha())
        return options

    # From the solver

    def as_fit(self, report: Report) -> Fit:
        places, values, intercept = report
        coef = np.zeros((len(intercept), self.n_features))
        coef.reshape(-1)[places] = values
        return Fit(coef, intercept)

    def shown(self, iterate: Iterate, alpha: float, tol: float) -> Iterate:
        fit = Fit(np.atleast_2d(iterate.coef), np.atleast_1d(iterate.intercept))
        loss = iterate.objective - fit.penalty(self.problem, alpha)
        fit, _, objective = self.restore(fit, loss, iterate.objective, alpha, tol)
        intercept = fit.intercept if np.ndim(iterate.intercept) else float(fit.intercept[0])
        return Iterate(fit.coef.reshape(iterate.coef.shape), intercept, objective, iterate.n_passes)

    def restored(self, solution: Solution, alpha: float, tol: float) -> Solution:
        """Return the solution of the original problem."""
        if self.problem is self.original:
            return solution
        fit = self.as_fit(solution[:3])
        fit, loss, objective = self.restore(fit, solution.loss, solution.objective, alpha, tol)
        added = objective - solution.objective
        gap, status = solution.gap, solution.status
        if self.outliers:
            gap = self.outliers.true_gap(self.original, fit, gap, objective)
        elif self.direction:
            gap += max(added, 0)  # the bound on the limit holds for the original too
        if self.runs_away and status == "converged":
            status = "no_minimiser"
        places = np.flatnonzero(fit.coef)
        return solution._replace(
            places=places,
            values=fit.coef.ravel()[places],
            intercept=fit.intercept,
            objective=objective,
            gap=gap,
            status=status,
            trace=solution.trace and replace(solution.trace, objective=solution.trace.objective + added),
            loss=loss,
            direction=self.direction if self.runs_away else None,
        )

    def restore(self, fit: Fit, loss: float, objective: float, alpha: float, tol: float) -> tuple[Fit, float, float]:
        """Turn a fit, its loss and its objective into those of the original problem."""
        original = self.original
        if self.flats:
            fit = self.flats.least_norm(fit)
        if self.direction and self.runs_away:
            allowed = max(DISTANCE_SHARE * tol, CLOSEST) * max(objective, NEARLY_ZERO * original.null_loss)
            fit, loss = near_limit(original, fit, self.direction, loss, allowed)
        elif self.direction or self.outliers:
            fit = within_bounds(original, fit, self.direction) if self.direction else fit
            loss = original.over_rows(fit.loss)
        if self.direction or self.outliers:
            objective = loss + fit.penalty(original, alpha)
        if original.datafit.shift_invariant:
            fit = fit._replace(intercept=fit.intercept - fit.intercept.mean())
        return fit, loss, objective

    # Second thoughts

    def revised(self, solution: Solution, restored: Solution, alpha: float, tol: float) -> "Reduction | None":
        """Return another reduction, if a solution shows that this one will not do. It must then be solved again."""
        if solution.status == "stopped":
            return None
        if self.outliers:
            furthest = self.outliers.furthest(self.original, self.as_fit(restored[:3]))
            if not self.outliers.is_clear_of(furthest):
                return Reduction(self.original, find_outliers(self.original, FAR_OUT * furthest), self.recession)
            if solution.status == "converged" and tol * restored.objective < restored.gap < np.inf:
                return Reduction(self.original, None, self.recession)
        if self.may_level_off:
            fit = self.as_fit(solution[:3])
            if self.finds_more_runaways(fit, alpha):
                return Reduction(self.original, None, self.further)
            if solution.status == "converged":
                self.cleared = self.levelled(fit, alpha)
        return None

    def levelled(self, fit: Fit, alpha: float) -> Indices:
        return self.problem.regulariser.levelled(fit.coordinates(self.original.layout), alpha)

    def finds_more_runaways(self, fit: Fit, alpha: float) -> bool:
        """A penalty that has levelled off holds a coordinate no more than none does."""
        original = self.original
        level = self.levelled(fit, alpha)
        if self.further or np.isin(level, self.cleared).all():
            return self.further is not None
        gained = fit._replace(intercept=fit.intercept - original.null_intercept)
        known = self.recession.limit if self.recession and self.runs_away else None
        found = find_recession(original, level, Hint(gained, known))
        if found and found.loss_falls and original.over_rows(found.limit.count_separated) > self.n_separated:
            self.further = found
        return self.further is not None


def recession_of_free_coordinates(problem: Any) -> Recession | None:
    free = problem.regulariser.unpenalised()
    if problem.structure:
        free = np.setdiff1d(free, problem.structure.coords)
    if not len(free) or (finds_least_norm(problem) and not problem.datafit.exponential_tail):
        return None
    return find_recession(problem, free)


def finds_least_norm(problem: Any) -> bool:
    """Return whether the solvers deal with flat directions themselves: with no penalty at all, they factorise X."""
    R = problem.regulariser
    is_free = len(R.unpenalised()) == R.size and not problem.structure
    return is_free and isinstance(problem, Canonical) and problem.datafit.separable
