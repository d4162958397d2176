"""Estimates whose errors are valid although a lasso has selected the other columns.

Both methods start from the problem's lasso, and keep those of its columns that are significant beside the others, as
the thresholded lasso does (van de Geer, Buhlmann and Zhou, 2011). The rest were mostly chosen for how they fit the
noise, which would bias the estimates and hide their variance.

The debiased lasso (Zhang and Zhang, 2014; van de Geer, Buhlmann, Ritov and Dezeure, 2014) takes one Newton step from
the fit on those columns, with an approximate row of the inverse Hessian for each coefficient. The lasso of its column
on the others says where that row is not zero. It is made exact there and on the kept columns, so that neither lasso's
shrinkage leaves a bias.

Double selection (Belloni, Chernozhukov and Hansen, 2014; Belloni, Chernozhukov and Wei, 2016) fits with no penalty the
columns of interest, those that a lasso selects for y, and those that a lasso selects for each column of interest.
"""

from dataclasses import replace
from math import log, sqrt

import numpy as np

from .. import solvers
from .._data.frames import Encoded
from .._solver.linalg.design import Design, Expansion
from .._solver.options import Options
from .._util import validation as check
from .._util.types import Array, Floats, Indices
from ..penalty import Penalty
from ..problem import Problem
from ..result import ConvergenceWarning
from .inverse import Inverse
from .nodewise import Nodewise
from .sandwich import Errors, Influences, outer_products
from .wald import Estimates, bases_of, dispersion_of, newton_point, wald

# Shares of the universal threshold, which is the root of 2 log d
SIGNIFICANT = 1.0  # the t statistic of a column that is kept
CONFOUNDING = 0.6  # the penalty of the lasso of one column on the others. More would miss weak confounders

LARGEST_SUPPORT = 0.5  # as a share of the rows: neither method has any support in theory or simulation beyond it


class Selection:
    """The `columns` that a problem's lasso has shown to matter, of those that are `allowed`, and the fit on them."""

    def __init__(self, problem: Problem, allowed: Array, options: Options) -> None:
        weights = np.where(allowed, 1.0 if problem.penalty.weights is None else problem.penalty.weights, np.inf)
        self.problem = problem._sibling(replace(problem.penalty, weights=weights))
        self.allowed = allowed
        self.options = options
        self.design = Design(self.problem._canonical)
        self.datafit = self.problem._canonical.datafit
        self.n_rows = int(np.count_nonzero(self.datafit.shares))
        self.threshold = sqrt(2 * log(max(allowed.sum(), 2)))

        lasso = self.lasso()
        is_free = weights == 0
        self.columns = self.significant(lasso, np.flatnonzero((lasso[1:] != 0) | is_free), is_free)
        refit = self.refit()
        self.point = lasso if refit is None else refit
        self.expansion = Expansion.at(self.design, self.datafit, self.point)

    def nodewise(self, count: int) -> Nodewise:
        curvatures = self.expansion.h[0] * self.datafit.shares
        threshold = CONFOUNDING * self.threshold
        return Nodewise(self.problem, curvatures, self.allowed, threshold, count, self.options.next_seed())

    def controls(self, nodewise: Nodewise, j: int) -> Indices:
        """Return the columns that the estimate for column j must allow for.

        A level is compared with its base. Any other level that was left out would be pooled with that, and what
        confounds the base confounds the comparison.
        """
        factors = self.design.problem.factors
        if factors is None or factors[j] < 0:
            return nodewise.of(j)
        is_level = factors == factors[j]
        compared = [j, *np.flatnonzero(is_level & ~self.allowed).tolist()]
        return np.concatenate([np.flatnonzero(is_level & self.allowed), *map(nodewise.of, compared)])

    def lasso(self) -> Floats:
        (solution,) = solvers.solutions(self.problem, np.ones(1), self.options)
        if solution.status == "no_minimiser":
            raise ValueError(f"there are no standard errors. {solvers.shortfall([solution], self.options)}")
        if message := solvers.unconverged([solution], self.options):
            check.advise(message, ConvergenceWarning)
        fit = solution.expand(self.problem.coef_shape)
        return self.design.point(fit.coef, fit.intercept)

    def inverse(self, expansion: Expansion, columns: Indices) -> Inverse:
        problem = self.design.problem
        varying = np.setdiff1d(columns, problem.constant)
        return Inverse(expansion, self.design.coordinates(varying, problem.fit_intercept))

    def significant(self, lasso: Floats, support: Indices, is_free: Array) -> Indices:
        """Drop the least significant column from the quadratic model at the lasso, until all that are left pass."""
        expansion = Expansion.at(self.design, self.datafit, lasso)
        inverse = self.inverse(expansion, support)
        coords = inverse.coords
        if len(coords) >= self.n_rows:
            raise ValueError("the lasso selects as many columns as there are rows. Use a stronger penalty")
        point, u = newton_point(inverse)
        coef = point[coords]
        covariance = inverse.within(np.eye(len(coords))) / self.design.problem.total_weight
        n_residual = self.n_rows - len(coords)
        squares = n_residual * dispersion_of(expansion, u, n_residual)
        is_kept = np.ones(len(coords), bool)
        candidates = np.flatnonzero(~np.append(True, is_free)[coords])
        while len(candidates):
            rises = coef[candidates] ** 2 / covariance[candidates, candidates]  # in the deviance, without each
            dispersion = 1.0 if self.datafit.family == "fixed" else squares / n_residual
            if rises.min() > (SIGNIFICANT * self.threshold) ** 2 * dispersion:
                break
            k = candidates[rises.argmin()]
            followers = covariance[k] / covariance[k, k]
            coef -= coef[k] * followers
            covariance -= np.outer(followers, covariance[k])
            squares += rises.min()
            n_residual += 1
            is_kept[k] = False
            candidates = candidates[candidates != k]
        return coords[is_kept & (coords > 0)] - 1

    def on_columns(self, columns: Indices) -> Problem:
        """Return the problem on some rising columns, with no penalty."""
        if len(columns) > LARGEST_SUPPORT * self.n_rows:
            raise ValueError(
                f"{len(columns)} columns are selected for {self.n_rows} rows, and these errors are valid only for far "
                "fewer. Use a stronger penalty, or ask for fewer columns"
            )
        if not len(columns):
            return self.problem._without_columns()
        X = Encoded(self.design.matrix.take_columns(columns))
        return self.problem.replace(X=X, penalty=Penalty())._under(None)

    def refit(self) -> Floats | None:
        """Return the unpenalised fit on the columns, unless they separate the rows."""
        part = self.on_columns(self.columns)
        (solution,) = solvers.solutions(part, np.ones(1), self.options)
        if solution.status == "no_minimiser":
            return None
        fit = solution.expand(part.coef_shape)
        coef = np.zeros(len(self.allowed))
        coef[self.columns] = np.ravel(fit.coef)[: len(self.columns)]
        return self.design.point(coef, fit.intercept)

    def note(self) -> str:
        return f"The lasso for y kept {len(self.columns)} of {self.allowed.sum()} columns."


def debiased(selection: Selection, reported: Indices, errors: Errors) -> Estimates:
    design, expansion = selection.design, selection.expansion
    on_support = selection.inverse(expansion, selection.columns)
    readings = design.readings(reported)
    directions, aliased = approximate_inverse(selection, on_support, readings, reported)
    coef = readings @ selection.point - directions @ expansion.gradient(expansion.u) + bases_of(design, reported)

    n_residual = selection.n_rows - len(on_support.coords)
    dispersion = dispersion_of(expansion, expansion.u, n_residual)
    if errors.is_classical:
        weights = dispersion / design.problem.total_weight * expansion.h[0] * expansion.datafit.shares
        covariance = outer_products(design, directions, weights)
    else:
        covariance = Influences(expansion, directions, expansion.u).robust(errors, n_residual)
    return Estimates(coef, covariance, aliased, np.zeros_like(aliased), n_residual, dispersion, (selection.note(),))


def approximate_inverse(
    selection: Selection, on_support: Inverse, readings: Floats, reported: Indices
) -> tuple[Floats, Array]:
    """Return a direction for each reported coordinate, and which have none. An intercept comes with all the others."""
    design, expansion = selection.design, selection.expansion
    directions = np.zeros(readings.shape)
    aliased = np.zeros(len(reported), bool)
    slopes = np.flatnonzero(reported > 0)
    nodewise = selection.nodewise(len(slopes))
    for i in slopes.tolist():
        j = int(reported[i]) - 1
        controls = selection.controls(nodewise, j)
        inverse = selection.inverse(expansion, np.concatenate([[j], selection.columns, controls]))
        aliased[i] = reported[i] not in inverse.coords or not inverse.is_estimable(readings[[i]])[0]
        if not aliased[i]:
            (directions[i],) = inverse.directions(readings[[i]])
    for i in np.flatnonzero(reported == 0).tolist():
        exact = on_support.directions(readings[[i]])
        (shortfall,) = readings[i] - expansion.times(design.scores(exact))
        directions[i] = exact[0] + shortfall[reported[slopes]] @ directions[slopes]
    return directions, aliased


def double_selection(selection: Selection, reported: Indices, errors: Errors) -> Estimates:
    targets = reported - 1
    nodewise = selection.nodewise(len(targets))
    confounders = [selection.controls(nodewise, j) for j in targets.tolist()]
    columns = np.unique(np.concatenate([targets, selection.columns, *confounders]))
    refit = selection.on_columns(columns)._canonical
    places = 1 + columns.searchsorted(targets)
    found = wald(refit, np.arange(len(columns)), places, errors, selection.options, drops_later=False)
    note = f"The lassos selected {len(columns) - len(targets)} of {selection.allowed.sum() - len(targets)} controls."
    return replace(found, notes=(note,))
