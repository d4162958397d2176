"""Relaxed fits (Meinshausen, 2007): each point of a path, mixed with the unpenalised fit on its columns."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from .. import solvers
from .._data.frames import Encoded
from .._model.canonical import Canonical
from .._solver import sharing
from .._solver.active_set.parts import column_factors
from .._solver.active_set.repeats import Repeats
from .._solver.options import Options
from .._util import threads
from .._util import validation as check
from .._util.types import Floats, Indices
from ..penalty import Penalty
from ..problem import Problem, require_plain
from ..result import Path, Solution, densify

MOST_SCORES = 2**21  # the scores of a path that are held at a time, which take 16 MB


def as_shares(relax: Any) -> Floats:
    shares = np.atleast_1d(check.finite("relax", relax))
    if shares.ndim != 1 or not len(shares):
        raise ValueError(f"relax must be a number or a list of numbers, but its shape is {shares.shape}")
    check.require("relax", (shares >= 0) & (shares <= 1), "it must be from 0 to 1", shares)
    return shares


def on_columns(problem: Problem, columns: Indices, gram: Floats | None) -> Problem:
    """Return the problem on some columns, with its bounds but no penalty. `gram` is theirs, if it is known."""
    bounds = {}
    for name in "lower", "upper":
        bound = getattr(problem.penalty, name)
        bounds[name] = bound[columns] if np.ndim(bound) else bound
    X = Encoded(problem._canonical.matrix.take_columns(columns))
    part = problem.replace(X=X, penalty=Penalty(**bounds))
    part._canonical.shared.gram = gram
    return part


def refits(problem: Problem, solutions: Sequence[Solution], options: Options) -> list[Solution | None]:
    """Return the unpenalised fit on the support of each solution.

    It is None where the columns are as many as the rows, or the loss on them has no minimiser. A solution with no
    columns is its own refit.
    """
    canonical = problem._canonical
    too_many = np.count_nonzero(canonical.datafit.shares) - int(canonical.fit_intercept)
    copies = Copies(problem)
    supports = [np.unique(one.places % problem.shape[1]) for one in solutions]
    distinct = [copies.distinct(support) for support in supports]
    feasible = [columns for columns in distinct if 0 < len(columns) < too_many]
    refitter = Refitter(problem, np.unique(np.concatenate(feasible)), distinct, options) if feasible else None
    found: list[Solution | None] = []
    for solution, support, columns in zip(solutions, supports, distinct, strict=True):
        if not len(support):
            found.append(solution)
        elif refitter is None or len(columns) >= too_many:
            found.append(None)
        else:
            refit = refitter.refit(solution, columns)
            found.append(refit if refit is None or len(columns) == len(support) else copies.shared_out(refit, support))
    return found


class Copies:
    """The repeated columns of a problem. A refit takes one of each set, and then gives them equal shares.

    That is the solution of least norm, which would otherwise take a singular value decomposition.
    """

    def __init__(self, problem: Problem) -> None:
        penalty = problem.penalty
        plain = problem._sibling(Penalty(l1=1, lower=penalty.lower, upper=penalty.upper))._canonical
        self.mean = plain.mean * plain.fit_intercept
        self.shifts_scores = plain.datafit.shift_invariant
        self.sets = np.arange(problem.shape[1])  # the first column of each one's set
        self.units = column_factors(plain)  # these times the centred columns are equal within a set
        repeats = Repeats.of(plain, self.units)
        if repeats:
            self.sets[repeats.columns] = repeats.leaders.repeat(repeats.sizes)
            self.units[repeats.columns] *= repeats.ratios

    def distinct(self, support: Indices) -> Indices:
        _, firsts = np.unique(self.sets[support], return_index=True)
        return support[np.sort(firsts)]

    def shared_out(self, refit: Solution, support: Indices) -> Solution:
        """Return a fit on the distinct columns of a support as one on all of them."""
        d = len(self.sets)
        n_outputs = len(refit.intercept)
        coef, _ = densify(refit.places, refit.values, refit.intercept, (n_outputs, d))
        _, firsts, sets, sizes = np.unique(self.sets[support], True, True, True)
        kept = support[firsts]
        shared = (coef[:, kept] / self.units[kept] / sizes)[:, sets] * self.units[support]
        intercept = refit.intercept + coef[:, kept] @ self.mean[kept] - shared @ self.mean[support]
        if self.shifts_scores:
            intercept -= intercept.mean()
        outputs, columns = shared.nonzero()
        places = outputs * d + support[columns]
        return refit._replace(places=places, values=shared[outputs, columns], intercept=intercept)


class Refitter:
    """Fits each distinct support once, from one copy of the `union` of their columns."""

    def __init__(self, problem: Problem, union: Indices, supports: list[Indices], options: Options) -> None:
        self.coef_shape = problem.coef_shape
        self.union = union
        self.on_union = on_columns(problem, union, None)
        canonical = self.on_union._canonical
        self.gram = canonical.gram() if sharing.refits_share_gram(canonical, supports) else None
        self.options = copy(options)
        self.options.trace = False
        self.options.callback = None
        self.options.method = "auto"
        self.known: dict[bytes, Solution | None] = {}
        self.without_minimiser: list[Indices] = []  # the loss has none on any support that contains one of these

    def refit(self, penalised: Solution, support: Indices) -> Solution | None:
        key = support.tobytes()
        if key not in self.known:
            self.known[key] = self.solve(penalised, support)
        return self.known[key]

    def solve(self, penalised: Solution, support: Indices) -> Solution | None:
        if any(np.isin(other, support).all() for other in self.without_minimiser):
            return None
        places = self.union.searchsorted(support)
        gram = None if self.gram is None else self.gram[np.ix_(places, places)]
        part = on_columns(self.on_union, places, gram)
        self.options.x0 = penalised.expand(self.coef_shape).coef[..., support]
        (fit,) = solvers.solutions(part, np.ones(1), self.options)
        if fit.status == "no_minimiser" and not runs_away_alike(fit, penalised, support):
            self.without_minimiser.append(support)
            return None
        outputs, columns = np.divmod(fit.places, len(support))
        return fit._replace(places=outputs * self.coef_shape[-1] + support[columns])


def runs_away_alike(refit: Solution, penalised: Solution, support: Indices) -> bool:
    """Return whether only those columns run away in a refit that do so under the penalty too."""
    if refit.direction is None or penalised.direction is None:
        return False
    runs_in_refit = refit.direction.coef.any(axis=0)
    runs_under_penalty = penalised.direction.coef.any(axis=0)[support]
    return not (runs_in_refit & ~runs_under_penalty).any()


def mixed(one: Solution, refit: Solution | None, share: float) -> Solution:
    """Return the point that lies `share` of the way from a solution to its refit. With no refit, say so in its info."""
    if refit is None:
        return one._replace(info=(*one.info[:1], (*one.fallback, "relax"), *one.info[2:]))
    places, where = np.unique(np.concatenate([one.places, refit.places]), return_inverse=True)
    terms = np.concatenate([(1 - share) * one.values, share * refit.values])
    values = np.bincount(where, terms).astype(float)
    nonzero = values != 0
    intercept = (1 - share) * one.intercept + share * refit.intercept
    status = refit.status if one.status == "converged" else one.status
    return one._replace(places=places[nonzero], values=values[nonzero], intercept=intercept, status=status)


def training_scores(canonical: Canonical, path: Path) -> Floats:
    """Return the scores of all rows as the datafit takes them, with the shape (alphas, outputs, rows)."""
    datafit = canonical.datafit
    features, coefs = path._support()
    intercepts = coefs @ canonical.matrix.centre[features] + path.intercepts.ravel()
    scores = canonical.matrix.matvec(features, coefs) + intercepts[:, None]
    shift = -datafit.base[:, None] if datafit.offset is None else datafit.offset
    return scores.reshape(len(path), canonical.layout.n_outputs, -1) + shift


def restated(problem: Problem, alphas: Floats, solutions: list[Solution]) -> list[Solution]:
    """Return mixed solutions with their own objectives. A gap is the distance to the penalised fit's lower bound."""
    canonical = problem._canonical
    count = MOST_SCORES // (canonical.layout.n_outputs * canonical.datafit.n_rows) + 1
    found = []
    for first in range(0, len(alphas), count):
        threads.checkpoint()
        batch = slice(first, first + count)
        path = Path(alphas[batch], solutions[batch], problem.coef_shape)
        scores = training_scores(canonical, path)
        for alpha, z, point, one in zip(path.alphas, scores, path, solutions[batch], strict=True):
            w = np.ascontiguousarray(canonical.layout.coordinates(point.coef))
            loss, _, _ = canonical.datafit.evaluate(z)
            objective = loss + canonical.regulariser.value(w, alpha)
            gap = one.gap + max(objective - one.objective, 0)
            found.append(one._replace(objective=objective, gap=gap, loss=loss))
    return found


def relaxed(
    problem: Any, alphas: Floats, solutions: Sequence[Solution], shares: Floats, options: Options, restate: bool = True
) -> list[Sequence[Solution]]:
    """Return the path at each share. Without `restate`, objectives and gaps stay those of the penalised fits."""
    if not shares.any():
        return [solutions] * len(shares)
    if not isinstance(problem, Problem):
        raise TypeError(f"relax needs a blockcd.Problem, which has columns to refit, not a {check.type_name(problem)}")
    require_plain(problem, "relax")
    problem = problem._gathered()._under(options.memory)
    unpenalised = refits(problem, solutions, options)
    paths: list[Sequence[Solution]] = []
    for share in shares.tolist():
        if share == 0:
            paths.append(solutions)
            continue
        path = [mixed(one, refit, share) for one, refit in zip(solutions, unpenalised, strict=True)]
        paths.append(restated(problem, alphas, path) if restate else path)
    return paths
