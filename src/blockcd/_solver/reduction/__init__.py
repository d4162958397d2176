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

from ..._canonical import Canonical, CanonicalQuadratic
from ..._regulariser import Regulariser, SparseGroup
from ..._types import EPS, Floats, Indices, constant
from ...result import Iterate, Solution
from ..certificate import NEARLY_ZERO
from ..monitor import Report
from ..options import Options
from .fit import Fit
from .flats import Flats
from .outliers import FAR_OUT, Outliers, find_outliers
from .recession import Hint, Recession, find_recession
from .separation import MOST_COLUMNS

SOLVER_SHARE, DISTANCE_SHARE = 0.5, 0.1  # of the tolerance: for the solver, and for stopping short of infinity
# Along a direction whose least margin is 1. The first leaves 2e-9 of an exponential tail, which is nearly always enough
DISTANCES = 20 * 1.5 ** np.arange(16)
NONE = np.zeros(0, np.intp)
ROUNDING = 1e-14  # of the loss: the closest that it can be seen to come to its limit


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
        self.cleared = NONE  # coordinates that are known to have no further direction of recession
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
        problem, variables = self.problem, recession.variables
        moving = variables.coords[recession.direction[: len(variables.coords)] != 0]
        regulariser = without_penalty(problem.regulariser, moving)
        is_free = np.isin(variables.coords, regulariser.unpenalised())
        self.flats = Flats(problem, variables, recession.flat_within(is_free))
        if len(moving):
            self.direction = variables.as_fit(recession.direction, self.n_features)
        if recession.loss_falls:
            self.runs_away, self.n_separated = True, problem.over_rows(recession.limit.count_separated)
            problem = problem.with_loss(recession.limit)

        released = variables.coords[recession.released]
        layout = problem.layout.without_bounds(released)
        regulariser = with_bounds(with_bounds(regulariser, released, -np.inf, np.inf), self.flats.held, 0, 0)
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
        callback, tol, options = options.callback, options.tol, copy(options)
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
        loss = iterate.objective - penalty(self.problem, fit, alpha)
        fit, _, objective = self.restore(fit, loss, iterate.objective, alpha, tol)
        intercept = fit.intercept if np.ndim(iterate.intercept) else float(fit.intercept[0])
        return Iterate(fit.coef.reshape(iterate.coef.shape), intercept, objective, iterate.n_passes)

    def restored(self, solution: Solution, alpha: float, tol: float) -> Solution:
        """Return the solution of the original problem."""
        if self.problem is self.original:
            return solution
        fit = self.as_fit(solution[:3])
        fit, loss, objective = self.restore(fit, solution.loss, solution.objective, alpha, tol)
        added, gap, status = objective - solution.objective, solution.gap, solution.status
        if self.outliers:
            gap = self.gap_with_outliers(fit, gap, objective)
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
        if self.direction:
            size = max(objective, NEARLY_ZERO * original.null_loss)
            fit, loss = self.far_enough(fit, loss, max(DISTANCE_SHARE * tol, ROUNDING) * size)
        elif self.outliers:
            loss = original.over_rows(fit.loss)
        if self.direction or self.outliers:
            objective = loss + penalty(original, fit, alpha)
        if original.datafit.shift_invariant:
            fit = fit._replace(intercept=fit.intercept - fit.intercept.mean())
        return fit, loss, objective

    def far_enough(self, fit: Fit, limit: float, allowed: float) -> tuple[Fit, float]:
        """Go along the direction until the bounds hold, and the loss is within what is `allowed` of its limit."""
        assert self.direction is not None
        layout, steps = self.original.layout, self.direction.coef
        lower = -np.inf if layout.lower is None else layout.lower
        upper = np.inf if layout.upper is None else layout.upper
        outside = np.clip(fit.coef, lower, upper) - fit.coef
        least = float((outside[steps != 0] / steps[steps != 0]).max(initial=0))
        best, lowest = fit, np.inf
        for distance in DISTANCES if self.runs_away else [0.0]:
            moved = fit.along(self.direction, least + distance)
            moved = moved._replace(coef=np.clip(moved.coef, lower, upper))
            loss = self.original.over_rows(moved.loss)
            if lowest - loss <= allowed:  # only rounding kept the last one from the limit
                break
            best, lowest = moved, loss
            if loss - limit <= allowed:
                break
        return best, lowest

    def gap_with_outliers(self, fit: Fit, gap: float, objective: float) -> float:
        assert self.outliers is not None
        if gap == np.inf:
            return gap
        if self.furthest_outlier(fit) > self.outliers.reach / 2:
            return objective
        return min(self.outliers.factor * gap + 8 * EPS * objective, objective)

    def furthest_outlier(self, fit: Fit) -> float:
        assert self.outliers is not None
        return max(self.original.over_rows(self.outliers.furthest_score, fit))

    # Second thoughts

    def revised(self, solution: Solution, restored: Solution, alpha: float, tol: float) -> "Reduction | None":
        """Return another reduction, if a solution shows that this one will not do. It must then be solved again."""
        if solution.status == "stopped":
            return None
        if self.outliers:
            furthest = self.furthest_outlier(self.as_fit(restored[:3]))
            if furthest > self.outliers.reach / 2:
                return Reduction(self.original, find_outliers(self.original, FAR_OUT * furthest), self.recession)
            if solution.status == "converged" and tol * restored.objective < restored.gap < np.inf:
                return Reduction(self.original, None, self.recession)
        if self.may_level_off:
            if self.finds_more_runaways(fit := self.as_fit(solution[:3]), alpha):
                return Reduction(self.original, None, self.further)
            if solution.status == "converged":
                self.cleared = self.levelled(fit, alpha)
        return None

    def levelled(self, fit: Fit, alpha: float) -> Indices:
        return self.problem.regulariser.levelled(fit.coordinates(self.original.layout), alpha)

    def finds_more_runaways(self, fit: Fit, alpha: float) -> bool:
        """A penalty that has levelled off holds a coordinate no more than none does."""
        original, level = self.original, self.levelled(fit, alpha)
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
    if not len(free) or (finds_least_norm(problem) and not problem.datafit.exponential_tail):
        return None
    return find_recession(problem, free)


def finds_least_norm(problem: Any) -> bool:
    """Return whether the solvers deal with flat directions themselves: with no penalty at all, they factorise X."""
    R = problem.regulariser
    return len(R.unpenalised()) == R.size and isinstance(problem, Canonical) and problem.datafit.separable


def unpenalised(problem: Any) -> Any:
    """Return the problem at an alpha of 0, where only its bounds are left."""
    R = problem.regulariser
    none = constant(0.0, (R.size,))
    return replace(problem, regulariser=SparseGroup(none, none, R.lower, R.upper))


def penalty(problem: Any, fit: Fit, alpha: float) -> float:
    return problem.regulariser.value(fit.coordinates(problem.layout), alpha)


def without_penalty(R: Regulariser, coords: Indices) -> Regulariser:
    """Drop the terms that hold any of some coordinates. Each is zero already, or has levelled off."""
    if R.convex or not len(coords):
        return R
    l1, group = R.l1.copy(), R.group.copy() if R.grouped else None
    l1[coords] = 0
    if group is not None:
        group[R.blocks_of(coords)] = 0
    return type(R)(l1, R.l2, R.lower, R.upper, group, R.starts, R.penalty)


def with_bounds(R: Regulariser, coords: Indices, lowest: float, highest: float) -> Regulariser:
    if not len(coords):
        return R
    lower, upper = R.lower.copy(), R.upper.copy()
    lower[coords], upper[coords] = lowest, highest
    return type(R)(R.l1, R.l2, lower, upper, R.group, R.starts, R.penalty)
