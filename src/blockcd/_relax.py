"""Relaxed fits (Meinshausen, 2007): each point of a path, mixed with the unpenalised fit on its columns."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from . import _threads, solvers
from . import _validation as check
from ._frames import Encoded
from ._solver import route
from ._solver.options import Options
from ._types import Floats, Indices
from .penalty import Penalty
from .problem import Problem
from .result import Path, Solution

SCORES = 2**21  # that are held at a time


def as_shares(relax: Any) -> Floats:
    shares = np.atleast_1d(check.finite("relax", relax))
    if shares.ndim != 1 or not len(shares):
        raise ValueError(f"relax must be a number or a list of numbers, but its shape is {shares.shape}")
    check.require("relax", (shares >= 0) & (shares <= 1), "it must be from 0 to 1", shares)
    return shares


def on_columns(problem: Problem, columns: Indices, gram: Floats | None) -> Problem:
    """The problem on some columns, with its bounds but no penalty. `gram` is theirs, if it is known."""
    bounds = {name: getattr(problem.penalty, name) for name in ("lower", "upper")}
    bounds = {name: bound[columns] if np.ndim(bound) else bound for name, bound in bounds.items()}
    part = problem.replace(X=Encoded(problem._canonical.matrix.take_columns(columns)), penalty=Penalty(**bounds))
    part._canonical.shared.gram = gram
    return part


def refits(problem: Problem, solutions: Sequence[Solution], options: Options) -> list[Solution | None]:
    """None where there is none: the columns are as many as the rows, or the loss on them has no minimiser."""
    canonical, d = problem._canonical, problem.shape[1]
    spare = np.count_nonzero(canonical.datafit.shares) - canonical.fit_intercept
    supports = [np.unique(one.places % d) for one in solutions]
    union = np.unique(np.concatenate([one if len(one) < spare else one[:0] for one in supports]))
    if not len(union):
        return [None if len(support) else one for one, support in zip(solutions, supports, strict=True)]
    whole, known, options = on_columns(problem, union, None), dict[bytes, Solution | None](), copy(options)
    options.trace, options.callback, options.method = False, None, "auto"
    gram = whole._canonical.gram() if route.refits_share_gram(whole._canonical, supports) else None
    endless: list[Indices] = []  # the first support on which the loss falls for ever, as it then does on any larger one
    for one, support in zip(solutions, supports, strict=True):
        if (key := support.tobytes()) in known or not len(support):
            continue
        known[key], places = None, union.searchsorted(support)
        if len(support) < spare and not any(np.isin(other, support).all() for other in endless):
            part = on_columns(whole, places, None if gram is None else gram[np.ix_(places, places)])
            options.x0 = one.expand(problem.coef_shape).coef[..., support]
            (fit,) = solvers.solutions(part, np.ones(1), options)
            outputs, columns = np.divmod(fit.places, len(support))
            if fit.status == "no_minimiser" and not runs_away_alike(fit, one, support):
                endless.append(support)
            else:
                known[key] = fit._replace(places=outputs * d + support[columns])
    return [known.get(support.tobytes(), one) for one, support in zip(solutions, supports, strict=True)]


def runs_away_alike(refit: Solution, penalised: Solution, support: Indices) -> bool:
    """Return whether only those columns run away in a refit that do so under the penalty too."""
    if refit.direction is None or penalised.direction is None:
        return False
    return not (refit.direction.coef.any(axis=0) & ~penalised.direction.coef.any(axis=0)[support]).any()


def mixed(one: Solution, refit: Solution | None, share: float) -> Solution:
    if refit is None:
        return one._replace(info=(*one.info[:1], (*one.fallback, "relax"), *one.info[2:]))
    places, where = np.unique(np.concatenate([one.places, refit.places]), return_inverse=True)
    values = np.bincount(where, np.concatenate([(1 - share) * one.values, share * refit.values])).astype(float)
    intercept = (1 - share) * one.intercept + share * refit.intercept
    status = refit.status if one.status == "converged" else one.status
    return one._replace(places=places[values != 0], values=values[values != 0], intercept=intercept, status=status)


def restated(problem: Problem, alphas: Floats, solutions: list[Solution]) -> list[Solution]:
    """With the objective where each now lies. Its gap is still the distance to the bound of the penalised fit."""
    canonical, found = problem._canonical, []
    datafit, matrix, K = canonical.datafit, canonical.matrix, canonical.layout.n_outputs
    for first in range(0, len(alphas), count := SCORES // (K * datafit.n_rows) + 1):
        _threads.checkpoint()
        path = Path(alphas[first : first + count], solutions[first : first + count], problem.coef_shape)
        features, coefs = path._support()
        scores = matrix.matvec(features, coefs) + (coefs @ matrix.centre[features] + path.intercepts.ravel())[:, None]
        scores = scores.reshape(len(path), K, -1) + (
            -datafit.base[:, None] if datafit.offset is None else datafit.offset
        )
        for alpha, z, point, one in zip(path.alphas, scores, path, solutions[first:], strict=False):
            penalty = canonical.regulariser.value(np.ascontiguousarray(canonical.layout.coordinates(point.coef)), alpha)
            objective = (loss := datafit.evaluate(z)[0]) + penalty
            found.append(one._replace(objective=objective, gap=one.gap + max(objective - one.objective, 0), loss=loss))
    return found


def relaxed(
    problem: Any, alphas: Floats, solutions: list[Solution], shares: Floats, options: Options, restate: bool = True
) -> list[list[Solution]]:
    """The path at each share. Without `restate`, objectives and gaps stay those of the penalised fits."""
    if not shares.any():
        return [solutions] * len(shares)
    if not isinstance(problem, Problem):
        raise TypeError(f"relax needs a blockcd.Problem, which has columns to refit, not a {check.type_name(problem)}")
    problem = problem._gathered()._under(options.memory)
    pairs, paths = list(zip(solutions, refits(problem, solutions, options), strict=True)), []
    for share in shares.tolist():
        path = [mixed(one, refit, share) for one, refit in pairs] if share else solutions
        paths.append(restated(problem, alphas, path) if restate and share else path)
    return paths
