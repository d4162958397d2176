"""Maximum-likelihood estimates and their covariance, for a problem with no penalty.

Fisher scoring finds the scores, or else the solvers do. One Newton step from there, as in iteratively reweighted least
squares, writes them in the coefficients that are reported. For least squares that step is the whole fit.
"""

from dataclasses import dataclass

import numpy as np

from .. import _solver, solvers
from .._model.canonical import Canonical
from .._solver.linalg.design import Design, Expansion
from .._solver.options import Options
from .._solver.reduction import Reduction
from .._util import validation as check
from .._util.types import Array, Floats, Indices
from ..result import ConvergenceWarning
from .absorbed import Absorbed
from .fisher_scoring import at_maximum
from .inverse import Inverse
from .sandwich import Errors, Influences

WHOLE_LEVERAGE = 1 - 1e-8  # a row of more has a coefficient to itself, and so no residual


@dataclass
class Estimates:
    """Those of some coordinates. What is `aliased` or `runaway` has values that mean nothing."""

    coef: Floats
    covariance: Floats
    aliased: Array
    runaway: Array
    n_residual: int  # the rows less the parameters
    dispersion: float
    notes: tuple[str, ...] = ()


def wald(
    problem: Canonical,
    columns: Indices,
    reported: Indices,
    errors: Errors,
    options: Options,
    factors: tuple[Indices, ...] = (),
    drops_later: bool = True,
) -> Estimates:
    """Fit some rising `columns` beside the absorbed `factors`, and give the `reported` coordinates.

    Of columns that depend on each other, either the later ones are aliased, as in R, or else all are.
    """
    design = Design(problem)
    datafit = problem.datafit
    absorbed = Absorbed(design, list(factors)) if factors else None
    has_intercepts = problem.needs_intercept_step and not absorbed
    coords = design.coordinates(np.setdiff1d(columns, problem.constant), has_intercepts, int(datafit.couples_outputs))
    inverse, runs_away = at_optimum(design, coords, absorbed, options)
    expansion = inverse.expansion
    identified = inverse
    if runs_away and len(inverse.dependent):  # columns that depend on each other only in the limit are not aliased
        identified = Inverse(Expansion.at(design, datafit, np.zeros(design.size)), coords, absorbed)
        inverse = Inverse(expansion, identified.coords, absorbed)

    counted = datafit.shares > 0
    n_parameters = len(identified.coords) // (design.n_outputs - datafit.couples_outputs)
    if absorbed:
        n_parameters += absorbed.rank(counted) - datafit.shift_invariant
    n_residual = int(counted.sum()) - n_parameters
    if n_residual <= 0:
        raise ValueError(
            "there are as many coefficients as rows, so nothing is left to estimate their errors from. "
            "Give the problem an L1 penalty, for the debiased lasso"
        )

    readings = design.readings(reported)
    directions = inverse.directions(readings)
    point, u = newton_point(inverse)
    coef = readings @ point - directions @ expansion.gradient(u) + bases_of(design, reported)
    dispersion = dispersion_of(expansion, u, n_residual)
    if errors.is_classical:
        covariance = dispersion / problem.total_weight * (directions[:, inverse.coords] @ readings[:, inverse.coords].T)
    else:
        adjusted = without_leverage(inverse, u) if errors.kind == "HC3" else u
        covariance = Influences(expansion, directions, adjusted).robust(errors, n_residual)

    aliased = ~np.isin(reported, identified.coords)
    if not drops_later:
        aliased |= ~identified.is_estimable(readings)
    runaway = ~aliased & ~inverse.is_estimable(readings) if runs_away else np.zeros(len(reported), bool)
    return Estimates(coef, covariance, aliased, runaway, n_residual, dispersion)


def at_optimum(design: Design, coords: Indices, absorbed: Absorbed | None, options: Options) -> tuple[Inverse, bool]:
    """Return the inverse at the optimum, or at its limit if some coefficients run away; and whether they do."""
    datafit = design.problem.datafit
    if datafit.quadratic:
        return Inverse(Expansion.at(design, datafit, np.zeros(design.size)), coords, absorbed), False
    limit = absorbed.limit(datafit) if absorbed else datafit
    if inverse := at_maximum(design, limit, coords, absorbed):
        return inverse, limit is not datafit
    expansion, runs_away = solved(design, options)
    return Inverse(expansion, coords, absorbed), runs_away


def solved(design: Design, options: Options) -> tuple[Expansion, bool]:
    problem = design.problem
    reduction = Reduction.of(problem, options)
    (solution,) = _solver.solutions(problem, np.ones(1), None, options, _solver.Start(reduction))
    if solution.status == "no_minimiser" and not reduction.runs_away:
        raise ValueError(
            "the likelihood has no maximum, as when the columns separate the classes, so there are no standard errors. "
            "Use fewer columns, or an L1 penalty"
        )
    if solution.status != "no_minimiser" and (message := solvers.unconverged([solution], options)):
        check.advise(message, ConvergenceWarning)
    fit = solution.expand(problem.coef_shape)
    return Expansion.at(design, reduction.problem.datafit, design.point(fit.coef, fit.intercept)), reduction.runs_away


def newton_point(inverse: Inverse) -> tuple[Floats, Floats]:
    """Return the minimiser of the expansion in the coordinates that are kept, and its derivatives in the scores."""
    expansion = inverse.expansion
    offset = expansion.datafit.offset
    explained = expansion.z if offset is None else expansion.z - offset
    u_at_zero = expansion.u - expansion.curved(explained[None])[0]
    point = inverse.newton_step(u_at_zero)
    return point, u_at_zero + expansion.curved(expansion.design.scores(point[None]))[0]


def bases_of(design: Design, coords: Indices) -> Floats:
    """Return the part of each intercept that the loss has moved into y, and 0 for other coordinates."""
    outputs, places = np.divmod(coords, design.width)
    return np.where(places == 0, design.problem.datafit.base[outputs], 0)


def dispersion_of(expansion: Expansion, u: Floats, n_residual: int) -> float:
    """Return Pearson's estimate, or 1 if the family has no dispersion."""
    datafit = expansion.datafit
    if datafit.family == "fixed":
        return 1.0
    squares = np.divide(u * u, expansion.h, out=np.zeros(u.shape), where=expansion.h > 0)
    return float(expansion.design.problem.total_weight * datafit.average(squares[0]) / n_residual)


def without_leverage(inverse: Inverse, u: Floats) -> Floats:
    """Return about what each row's derivative would be in the fit without it."""
    leverages = inverse.leverages()
    return np.divide(u, 1 - leverages, out=np.zeros(u.shape), where=leverages < WHOLE_LEVERAGE)
