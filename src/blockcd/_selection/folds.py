"""Runs a cross-validation: fits each path on all the rows and in every fold, and scores it on the rows held out.

`splits.py` makes the folds, `training.py` poses a fold's problem, and `scoring.py` scores its path.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import solvers
from .._solver import sharing
from .._solver.options import Options
from .._util import threads
from .._util import validation as check
from .._util.types import Array, Floats, Indices
from ..penalty import Penalty
from ..problem import Problem
from ..result import Path, Solution
from . import jobs, loo
from . import relax as _relax
from .paths import follow, with_null_loss, with_progress
from .scoring import LEAST_KEPT, Scorer, directions_of, moved_rows, path_scores
from .splits import Fold, class_count, classes_of, row_weights
from .training import NO_PLACES, NO_VALUES, fit_present, training_problem


class Outcome(NamedTuple):
    """The fits of one problem on all the rows and in each fold, and the folds' scores."""

    path: Path
    scores: Floats
    fold_paths: list[Path]
    solutions: dict[int | None, list[Solution]]  # by the number of the fold. None is the fit on all rows


class Fitted(NamedTuple):
    """One path on one set of rows."""

    solutions: list[Solution]
    scores: Floats | None  # on the test rows. The fit on all rows has none


def without_coefs(solution: Solution) -> Solution:
    return solution._replace(places=NO_PLACES, values=NO_VALUES, direction=None)


def shortfall(outcomes: Sequence[Outcome], options: Options) -> str | None:
    """Return one message for all the fits that fell short, which says where they are."""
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
    name: str = "cv"  # whose folds these are, in an error

    def run(self, grids: Sequence[tuple[Problem, Floats]]) -> list[Outcome]:
        """Fit each problem along its alphas, on all the rows and in every fold. They differ only in their penalties."""
        if not self.folds:
            return [self.leave_one_out(one._under(self.options.memory), alphas) for one, alphas in grids]
        first, first_alphas = grids[0]
        problem = first._under(self.options.memory)
        paths = [(one.penalty, alphas) for one, alphas in grids]
        plan = replace(self, downdates=sharing.downdates(problem._canonical, len(first_alphas), self.options))
        return self.outcomes(problem, paths, plan.fit_all(problem, paths))

    def fit_all(self, problem: Problem, paths: list[tuple[Penalty, Floats]]) -> dict[int | None, list[Fitted]]:
        """Return the paths of each fold by its number, after those on all the rows under the key None."""
        canonical = problem._canonical
        if self.downdates:
            with threads.limit(self.options.n_threads):
                canonical.shared.gram = canonical.gram()
        classes = classes_of(problem)
        numbers = [None, *self.scorer.usable(problem, self.folds)]
        tasks = [partial(self.fit, problem, paths, classes, fold) for fold in numbers]
        large = canonical.matrix.scan_cost >= sharing.THREADED_SCAN
        running = jobs.run(tasks, self.n_jobs, self.options.n_threads, large, in_turn=not canonical.matrix.in_memory)
        try:
            done = list(with_progress(running, len(tasks), self.progress, "cross-validation"))
        finally:
            running.close()
        return dict(zip(numbers, done, strict=True))

    def outcomes(
        self, problem: Problem, paths: list[tuple[Penalty, Floats]], fitted: dict[int | None, list[Fitted]]
    ) -> list[Outcome]:
        """Regroup the folds' fits by path."""
        specification = with_null_loss(problem) if self.weights is None else problem._specification
        folds = [fold for fold in fitted if fold is not None]
        outcomes = []
        for i, alphas in enumerate(self.alphas_of_outcomes(paths)):
            as_path = partial(Path, alphas, _specification=specification)
            solutions = {fold: fits[i].solutions for fold, fits in fitted.items()}
            scores = np.array([fitted[fold][i].scores for fold in folds])
            path = as_path(solutions[None], problem.coef_shape)
            fold_paths = [as_path(solutions[fold], problem.coef_shape) for fold in folds] if self.keep_coefs else []
            outcomes.append(Outcome(path, scores, fold_paths, solutions))
        return outcomes

    def alphas_of_outcomes(self, paths: list[tuple[Penalty, Floats]]) -> list[Floats]:
        """Return the alphas of each path once for each share in `relax`, in the order in which `train` fits them."""
        return [alphas for _, alphas in paths for _ in self.relax]

    def fit(
        self, problem: Problem, paths: list[tuple[Penalty, Floats]], classes: int, fold: int | None
    ) -> list[Fitted]:
        """Fit and score each path in one fold. If `fold` is None, fit it on all the rows."""
        if fold is None:
            return [Fitted(solutions, None) for solutions in self.train(problem, paths, classes, None)]
        rows = self.folds[fold]
        found = []
        has_nan = False
        with check.located(f"fold {fold} of {self.name}"):
            trained = self.train(problem, paths, classes, rows.train)
            for alphas, solutions in zip(self.alphas_of_outcomes(paths), trained, strict=True):
                scored = self.scorer.scored_rows(problem, rows, solutions)
                scores = self.scorer(problem, Path(alphas, solutions, problem.coef_shape), scored)
                has_nan |= bool(np.isnan(scores).any())
                kept = solutions if self.keep_coefs else list(map(without_coefs, solutions))
                found.append(Fitted(kept, scores))
        if has_nan:
            raise ValueError(f"scoring ({self.scorer.name}) gave NaN on the test rows of fold {fold}")
        return found

    def train(
        self, problem: Problem, paths: list[tuple[Penalty, Floats]], classes: int, rows: Indices | None
    ) -> Iterator[list[Solution]]:
        """Fit each path, at each share in `relax`, on some rows or on all. The paths share one Gram matrix."""
        all_weights = row_weights(problem) if self.weights is None else self.weights
        weights = all_weights if rows is None else all_weights * np.bincount(rows, minlength=len(all_weights))
        lacks_class = classes > 0 and class_count(problem.y, weights) < classes
        if rows is None or lacks_class:
            part = problem
        else:
            part = training_problem(problem, rows, self.options, self.downdates, self.copies)
        part._canonical.shared.users = len(paths)
        for penalty, alphas in paths:
            options = copy(self.options)  # each fit draws from its own seed, whichever thread it runs on
            if self.summed:
                alphas = alphas * (all_weights.sum() / weights.sum())
            one = part if len(paths) == 1 else part._sibling(penalty)
            if self.adapt:
                one = one._sibling(self.adapt(one, weights if lacks_class else None))
            if lacks_class:
                yield from (fit_present(one, weights, alphas, options, share) for share in self.relax)
            else:
                _, solutions = follow(one, alphas, None, options, False)
                yield from _relax.relaxed(one, alphas, solutions, np.array(self.relax), options, restate=rows is None)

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
        return Outcome(path, scores, [path], {None: solutions})

    def refit_without(self, problem: Problem, is_finite: Array, row: int, alphas: Floats) -> Floats:
        """Return a row's scores under the fits to all the others. Note in `is_finite` if one sends it to infinity."""
        canonical = problem._canonical
        others = np.delete(np.arange(problem.shape[0]), row)
        with check.located(f'the fold of cv="loo" that leaves out row {row}'):
            (solutions,) = self.train(problem, [(problem.penalty, alphas)], classes_of(problem), others)
        if any(moved_rows(problem, direction)[row] for direction in directions_of(solutions)):
            is_finite[row] = False
        path = Path(alphas, solutions, problem.coef_shape)
        ((_, scores),) = path_scores(canonical.matrix, path, np.array([row]))
        datafit = canonical.datafit
        shift = -datafit.base if datafit.offset is None else datafit.offset[:, row]
        return scores[..., 0] + shift
