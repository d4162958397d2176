"""Runs a cross-validation: fits each path on all the rows and in every fold, and scores it on the rows held out.

`splits.py` makes the folds, `training.py` poses a fold's problem, and `scoring.py` scores its path.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from .. import solvers
from .._solver import sharing
from .._solver.options import Options
from .._util import threads
from .._util import validation as check
from .._util.types import Array, Floats, Indices
from ..penalty import Penalty
from ..problem import Problem
from ..result import Path, Solution, Solutions
from . import jobs, loo
from .paths import follow, with_null_loss, with_progress
from .scoring import LEAST_KEPT, Scorer, directions_of, moved_rows, path_scores
from .splits import Fold, class_count, classes_of, row_weights
from .teams import Member, Team, located
from .training import training_problem

LEAST_SHARED = 0.5  # the share of the rows on which folds must train, or to read all rows for each would be a waste

Grid = tuple[Penalty, Floats]  # a penalty, and the falling alphas of its path


class Outcome(NamedTuple):
    """The fits of one problem on all the rows and in each fold, and the folds' scores."""

    path: Path
    scores: Floats
    fold_paths: list[Path]
    solutions: dict[int | None, Solutions]  # by the number of the fold. None is the fit on all rows


class Fitted(NamedTuple):
    """One path on one set of rows."""

    solutions: Solutions
    scores: Floats | None  # on the test rows. The fit on all rows has none

    def taken(self, points: Indices) -> "Fitted":
        solutions = list(self.solutions)
        scores = None if self.scores is None else self.scores[points]
        return Fitted(Solutions.of([solutions[i] for i in points]), scores)


Fits = dict[int | None, list[Fitted]]  # by the number of the fold, each path at each share in `relax`


def shortfall(outcomes: Sequence[Outcome], options: Options) -> str | None:
    """Return one message for all the fits that fell short, which says where they are."""
    if all(solvers.is_faultless(path) for outcome in outcomes for path in outcome.solutions.values()):
        return None
    fits: dict[int | None, list[Solution]] = {}
    for outcome in outcomes:
        for fold, solutions in outcome.solutions.items():
            fits.setdefault(fold, []).extend(solutions)
    message = solvers.shortfall([one for solutions in fits.values() for one in solutions], options)
    if message is None:
        return None
    short = [fold for fold, solutions in fits.items() if solvers.shortfall(solutions, options)]
    places = ["the path on all rows"] if None in short else []
    folds = [fold for fold in short if fold is not None]
    if folds:
        places.append(f"{check.numbered('fold', folds)} of cv")
    return f"{message} This concerns {', and '.join(places)}."


@dataclass(frozen=True)
class Plan:
    """What the problems of one cross-validation share."""

    folds: list[Fold]  # empty for leave-one-out
    scorer: Scorer
    options: Options
    n_jobs: int | None = None
    progress: bool | None = None
    summed: bool = False  # whether the penalty is set against the sum of the losses, as scikit-learn's C is
    keep_coefs: bool = False  # whether the folds' coefficients are kept
    weights: Floats | None = None  # row weights in place of the problems' own, if they leave a class with none
    relax: tuple[float, ...] = (0.0,)  # each problem has an outcome for each of these
    adapt: Callable[[Problem, Floats | None], Penalty] | None = None  # finds a fold's own penalty from its rows
    copies: bool = True  # whether a fold may copy its rows
    downdates: bool = False  # see `sharing.downdates`
    shares_x: bool = False  # see `sharing.advances_together`
    name: str = "cv"  # whose folds these are, in an error

    def run(self, grids: Sequence[tuple[Problem, Floats]]) -> list[Outcome]:
        """Fit each problem along its alphas, on all the rows and in every fold. They differ only in their penalties."""
        if not self.folds:
            return [self.leave_one_out(one._under(self.options.memory), alphas) for one, alphas in grids]
        problem = grids[0][0]._under(self.options.memory)
        orders = [np.argsort(-alphas, kind="stable") for _, alphas in grids]
        falling = [(one.penalty, alphas[order]) for (one, alphas), order in zip(grids, orders, strict=True)]
        plan = self.sharing(problem, falling[0][1])
        with plan.shared_work(problem):
            fits = plan.fit_all(problem, falling)
        specification = with_null_loss(problem) if self.weights is None else problem._specification
        outcomes: list[Outcome] = []
        for (_, alphas), order in zip(grids, orders, strict=True):
            for _ in self.relax:
                own = {fold: paths[len(outcomes)] for fold, paths in fits.items()}
                outcomes.append(self.outcome(problem, specification, alphas, order, own))
        return outcomes

    def sharing(self, problem: Problem, alphas: Floats) -> "Plan":
        """Return the plan with a choice of what the folds share."""
        canonical = problem._canonical
        trained = sum(len(fold.train) for fold in self.folds) / (len(self.folds) * problem.shape[0])
        shares_x = trained >= LEAST_SHARED and sharing.advances_together(canonical, alphas, self.options)
        return replace(self, downdates=sharing.downdates(canonical, alphas, self.options), shares_x=shares_x)

    @contextmanager
    def shared_work(self, problem: Problem) -> Iterator[None]:
        canonical = problem._canonical
        with threads.limit(self.options.n_threads):
            if self.downdates:
                canonical.shared.gram = canonical.gram()
            if self.shares_x:
                canonical.shared.columns = canonical.matrix.all_columns()
        try:
            yield
        finally:
            canonical.shared.columns = None

    def fit_all(self, problem: Problem, grids: list[Grid]) -> Fits:
        matrix = problem._canonical.matrix
        large = matrix.scan_cost >= (sharing.THREADED_COMPILED_SCAN if self.shares_x else sharing.THREADED_SCAN)
        how = self.n_jobs, self.options.n_threads, large, not matrix.in_memory
        groups = self.groups(problem, jobs.count_workers(*how))
        running = jobs.run([partial(self.fit, problem, grids, group) for group in groups], *how)
        try:
            done = list(with_progress(running, len(groups), self.progress, "cross-validation"))
        finally:
            running.close()
        return {fold: paths for fits in done for fold, paths in fits.items()}

    def groups(self, problem: Problem, workers: int) -> list[list[int | None]]:
        """Divide the fit on all rows, which is None, and the folds into teams, as many for each of some workers."""
        numbers = [None, *self.scorer.usable(problem, self.folds)]
        largest = sharing.largest_team(problem._canonical) if self.shares_x else 1
        count = min(workers * ceil(len(numbers) / (workers * largest)), len(numbers))
        return [numbers[start:stop] for start, stop in pairwise(len(numbers) * i // count for i in range(count + 1))]

    def outcome(
        self, problem: Problem, specification: Any, alphas: Floats, order: Indices, fits: dict[int | None, Fitted]
    ) -> Outcome:
        """Put the fits of one path, which were made in this `order` of its alphas, back in the caller's order."""
        if (np.diff(order) < 0).any():
            fits = {fold: fitted.taken(np.argsort(order)) for fold, fitted in fits.items()}
        as_path = partial(Path, alphas, coef_shape=problem.coef_shape, _specification=specification)
        in_folds = [fitted for fold, fitted in fits.items() if fold is not None]
        return Outcome(
            path=as_path(fits[None].solutions),
            scores=np.array([fitted.scores for fitted in in_folds]),
            fold_paths=[as_path(fitted.solutions) for fitted in in_folds] if self.keep_coefs else [],
            solutions={fold: fitted.solutions for fold, fitted in fits.items()},
        )

    def fit(self, problem: Problem, grids: list[Grid], group: list[int | None]) -> Fits:
        """Fit and score each path in some folds."""
        rows = [None if fold is None else self.folds[fold].train for fold in group]
        places = [None if fold is None else f"fold {fold} of {self.name}" for fold in group]
        fits: Fits = {fold: [] for fold in group}
        for (_, alphas), team in zip(grids, self.teams(problem, grids, rows, places), strict=True):
            for fold, paths in zip(group, team.advance(), strict=True):
                fits[fold] += [self.scored(problem, alphas, solutions, fold) for solutions in paths]
        return fits

    def scored(self, problem: Problem, alphas: Floats, solutions: Solutions, fold: int | None) -> Fitted:
        if fold is None:
            return Fitted(solutions, None)
        with check.located(f"fold {fold} of {self.name}"):
            rows = self.scorer.scored_rows(problem, self.folds[fold], solutions)
            scores = self.scorer(problem, Path(alphas, solutions, problem.coef_shape), rows)
        if np.isnan(scores).any():
            raise ValueError(f"scoring ({self.scorer.name}) gave NaN on the test rows of fold {fold}")
        return Fitted(solutions if self.keep_coefs else solutions.without_coefs(), scores)

    def teams(
        self, problem: Problem, grids: list[Grid], rows: Sequence[Indices | None], places: Sequence[str | None]
    ) -> Iterator[Team]:
        """Yield a team for each path, with a member for each set of `rows`. The paths share its Gram matrix."""
        all_weights = row_weights(problem) if self.weights is None else self.weights
        classes = classes_of(problem)
        parts = []
        for own, place in zip(rows, places, strict=True):
            weights = all_weights if own is None else all_weights * np.bincount(own, minlength=len(all_weights))
            lacks_class = classes > 0 and class_count(problem.y, weights) < classes
            with located(place):
                part = problem if own is None or lacks_class else self.training_problem(problem, own)
            part._canonical.shared.users = len(grids)
            factor = all_weights.sum() / weights.sum() if self.summed else 1.0
            parts.append((part, factor, weights if lacks_class else None, place))
        for penalty, alphas in grids:
            members = []
            for part, factor, lacking, place in parts:
                options = copy(self.options)  # each fit draws from its own seed, whichever thread it runs on
                options.is_only_scored = bool(place and self.folds) and not self.keep_coefs
                with located(place):
                    one = part if len(grids) == 1 else part._sibling(penalty)
                    if self.adapt:
                        one = one._sibling(self.adapt(one, lacking))
                members.append(Member(one, alphas * factor, options, lacking, place))
            yield Team(problem._canonical if self.shares_x else None, members, self.relax)

    def training_problem(self, problem: Problem, rows: Indices) -> Problem:
        part = training_problem(problem, rows, self.options, self.downdates, self.copies and not self.shares_x)
        part._canonical.shared.folds = problem._canonical.shared.folds
        return part

    def train(self, problem: Problem, alphas: Floats, rows: Indices, place: str) -> list[Solution]:
        """Fit the problem's own path on some rows."""
        order = np.argsort(-alphas, kind="stable")
        (team,) = self.teams(problem, [(problem.penalty, alphas[order])], [rows], [place])
        ((found,),) = team.advance()
        solutions = list(found)
        return [solutions[i] for i in np.argsort(order)]

    def leave_one_out(self, problem: Problem, alphas: Floats) -> Outcome:
        """Fit the path on all the rows, and estimate from it the score that each row would get if it were left out."""
        loo.require_possible(problem, relaxed=any(self.relax), adaptive=self.adapt is not None)
        if self.weights is not None:
            raise ValueError('cv="loo" needs every class to have some weight. Pass a count of folds')
        is_finite = np.ones(problem.shape[0], bool)
        without = partial(self.refit_without, problem, is_finite)
        with threads.limit(self.options.n_threads):
            # A copy leaves the seed unspent, so a row's refit is the one that its own fold would make.
            _, solutions = follow(problem, alphas, None, copy(self.options), self.progress)
            path = Path(alphas, solutions, problem.coef_shape, _specification=with_null_loss(problem))
            estimate = loo.estimate(problem, path, self.options, self.summed, without)
            scored = is_finite if is_finite.mean() >= LEAST_KEPT else None  # see `without_runaways`
            with np.errstate(over="ignore"):
                scores = self.scorer.left_out(problem, path, estimate.scores, scored)
        loo.warn_if_unreliable(alphas, scores.mean(axis=0), estimate.doubtful)
        return Outcome(path, scores, [path], {None: Solutions.of(solutions)})

    def refit_without(self, problem: Problem, is_finite: Array, row: int, alphas: Floats) -> Floats:
        """Return a row's scores under the fits to all the others. Note in `is_finite` if one sends it to infinity."""
        canonical = problem._canonical
        others = np.delete(np.arange(problem.shape[0]), row)
        solutions = self.train(problem, alphas, others, f'the fold of cv="loo" that leaves out row {row}')
        if any(moved_rows(problem, direction)[row] for direction in directions_of(solutions)):
            is_finite[row] = False
        path = Path(alphas, solutions, problem.coef_shape)
        ((_, scores),) = path_scores(canonical.matrix, path, np.array([row]))
        datafit = canonical.datafit
        shift = -datafit.base if datafit.offset is None else datafit.offset[:, row]
        return scores[..., 0] + shift
