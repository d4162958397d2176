"""The plan of a cross-validation: how each path is fitted in a fold, and scored on the rows held out.

`splits.py` makes the folds, `training.py` poses a fold's problem, `teams.py` fits it and `scoring.py` scores its path.
`runs.py` carries out a plan.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._data.frames import Encoded
from .._solver.options import Options
from .._util import threads
from .._util import validation as check
from .._util.types import Array, Floats, Indices
from ..penalty import Penalty
from ..problem import Problem
from ..result import Path, Solution, Solutions
from . import loo
from .outcomes import Fitted, Outcome
from .paths import follow, path_of
from .scoring import LEAST_KEPT, Scorer, directions_of, moved_rows, path_scores
from .splits import Fold, class_count, classes_of, row_weights
from .teams import Member, Report, Team, located
from .training import training_problem

Grid = tuple[Penalty, Floats]  # a penalty, and the falling alphas of its path
Group = list[int | None]  # the numbers of some folds. None is the fit on all rows
Fits = dict[int | None, list[Fitted]]  # by those numbers, each path at each share in `relax`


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
    designs: dict[int | None, Encoded] = field(default_factory=dict)  # what a formula has learned in each fold

    def as_learned(self, problem: Problem, fold: int | None) -> Problem:
        """Return the problem on all rows, with the columns that its formula learns from a fold's training rows."""
        if fold is None or not problem._learns:
            return problem
        if fold not in self.designs:
            assert problem._source
            weights = row_weights(problem) * np.bincount(self.folds[fold].train, minlength=problem.shape[0])
            with check.located(f"fold {fold} of {self.name}"):
                self.designs[fold] = problem._source.encoded(weights)
        return problem.replace(X=self.designs[fold])

    def fit(self, problem: Problem, grids: list[Grid], group: Group, report: Report | None) -> Fits:
        """Fit and score each whole path in some folds. `report` hears of each part of a fold that is done."""
        teams = self.teams_of_folds(problem, grids, group)
        of_one_path = report and (lambda folds: report(folds / len(grids)))
        fits = self.advance(problem, teams, group, None, self.keep_coefs, of_one_path)
        for fold in group:
            self.designs.pop(fold, None)
        return fits

    def advance(
        self,
        problem: Problem,
        teams: Iterable[Team],
        group: Group,
        count: int | None,
        keeps_coefs: bool,
        report: Report | None = None,
    ) -> Fits:
        """Fit and score `count` more points of each team's path, or all that are left."""
        fits: Fits = {fold: [] for fold in group}
        for team in teams:
            alphas = team.alphas[team.done :][:count]
            for fold, paths in zip(group, team.advance(len(alphas), report), strict=True):
                fits[fold] += [self.scored(problem, alphas, solutions, fold, keeps_coefs) for solutions in paths]
        return fits

    def scored(
        self, problem: Problem, alphas: Floats, solutions: Solutions, fold: int | None, keeps_coefs: bool
    ) -> Fitted:
        if fold is None:
            return Fitted(solutions, None)
        problem = self.as_learned(problem, fold)
        with check.located(f"fold {fold} of {self.name}"):
            rows = self.scorer.scored_rows(problem, self.folds[fold], solutions)
            scores = self.scorer(problem, Path(alphas, solutions, problem.coef_shape), rows)
        if np.isnan(scores).any():
            raise ValueError(f"scoring ({self.scorer.name}) gave NaN on the test rows of fold {fold}")
        return Fitted(solutions if keeps_coefs else solutions.without_coefs(), scores)

    def teams_of_folds(self, problem: Problem, grids: list[Grid], group: Group) -> Iterator[Team]:
        rows = [None if fold is None else self.folds[fold].train for fold in group]
        places = [None if fold is None else f"fold {fold} of {self.name}" for fold in group]
        if problem._learns:  # its folds do not share X, so each is a group
            (fold,) = group
            problem = self.as_learned(problem, fold)
        return self.teams(problem, grids, rows, places)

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
            yield Team(problem._canonical if self.shares_x else None, members, alphas, self.relax)

    def training_problem(self, problem: Problem, rows: Indices) -> Problem:
        part = training_problem(problem, rows, self.options, self.downdates, self.copies and not self.shares_x)
        part._canonical.shared.folds = problem._canonical.shared.folds
        return part

    def train(self, problem: Problem, alphas: Floats, rows: Indices, place: str) -> list[Solution]:
        """Fit the problem's own path on some rows."""
        order = np.argsort(-alphas, kind="stable")
        (team,) = self.teams(problem, [(problem.penalty, alphas[order])], [rows], [place])
        ((found,),) = team.advance(len(alphas))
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
            path = path_of(problem, alphas, solutions, self.options)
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
