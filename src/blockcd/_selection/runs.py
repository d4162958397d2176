"""Runs a cross-validation: divides its folds into teams, sets these to work, and gathers what they find."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from math import ceil
from typing import TypeVar

import numpy as np

from .._solver import sharing
from .._solver.active_set.parts import held_columns
from .._util import threads
from .._util.types import Floats, Indices
from ..problem import Problem
from ..result import Path, Solutions
from ..solvers import with_likelihood
from . import jobs
from .folds import Fits, Group, Plan
from .outcomes import Fitted, Outcome
from .paths import with_null_loss
from .patience import points_fitted, still_needed
from .progress import Progress
from .scoring import directions_of
from .shared_scans import MOST_PATHS
from .teams import Team

T = TypeVar("T")

LEAST_SHARED = 0.5  # the share of the rows on which folds must train, or to read all rows for each would be a waste

Paths = Sequence[tuple[Problem, Floats]]  # problems that differ only in their penalties, each with its alphas


def run(plan: Plan, paths: Paths, patience: int | None = None) -> list[Outcome]:
    """Fit each problem along its alphas, on all rows and in every fold. Each share in `relax` has an outcome."""
    (outcomes,) = run_pooled([(plan, paths)], patience)
    return outcomes


def run_pooled(searches: Sequence[tuple[Plan, Paths]], patience: int | None) -> list[list[Outcome]]:
    """Run several whose scores are to be averaged, so that `patience` ends them all at once."""
    (first, _), *_ = searches
    if not first.folds:
        return left_out(searches, patience)
    if patience is None:
        return [Run(plan, paths).to_the_end() for plan, paths in searches]

    runs = [Run(plan, paths, is_patient=True) for plan, paths in searches]
    total = len(runs[0].orders[0])
    curves = np.zeros((len(runs[0].grids) * len(first.relax), 0))
    with ExitStack() as stack:
        progress = stack.enter_context(Progress(total, first.progress, "cross-validation"))
        for one in runs:
            stack.enter_context(one.shared_work())
        while count := min(still_needed(curves, patience), total - curves.shape[1]):
            curves = np.hstack([curves, np.mean([one.advance(count) for one in runs], axis=0)])
            progress.add(count)
    return [one.outcomes(one.so_far()) for one in runs]


def left_out(searches: Sequence[tuple[Plan, Paths]], patience: int | None) -> list[list[Outcome]]:
    """Leave-one-out scores a path only once it has it whole, so `patience` can only cut it afterwards."""
    found = []
    for plan, paths in searches:
        found.append([plan.leave_one_out(one._under(plan.options.memory), alphas) for one, alphas in paths])
    if patience is None:
        return found
    curves = np.mean([[one.scores.mean(axis=0)[falling(one.path.alphas)] for one in own] for own in found], axis=0)
    count = points_fitted(curves, patience)
    return [[cut_short(outcome, count) for outcome in own] for own in found]


def cut_short(outcome: Outcome, count: int) -> Outcome:
    whole = outcome.path
    kept = np.sort(falling(whole.alphas)[:count])
    solutions = Fitted(outcome.solutions[None], None).taken(kept).solutions
    path = Path(whole.alphas[kept], solutions, whole.coef_shape, _specification=whole._specification)
    return Outcome(path, outcome.scores[:, kept], [path], {None: solutions})


def falling(alphas: Floats) -> Indices:
    return np.argsort(-alphas, kind="stable")


class Run:
    def __init__(self, plan: Plan, paths: Paths, is_patient: bool = False) -> None:
        options = plan.options
        self.problem = paths[0][0]._under(options.memory)
        self.orders = [falling(alphas) for _, alphas in paths]
        self.grids = [(one.penalty, alphas[order]) for (one, alphas), order in zip(paths, self.orders, strict=True)]

        canonical = self.problem._canonical
        _, alphas = self.grids[0]
        trained = sum(len(fold.train) for fold in plan.folds) / (len(plan.folds) * self.problem.shape[0])
        shares_x = trained >= LEAST_SHARED and sharing.advances_together(canonical, alphas, options)
        if self.problem._learns:
            self.plan = replace(plan, designs={})
        else:
            self.plan = replace(plan, downdates=sharing.downdates(canonical, alphas, options), shares_x=shares_x)
        self.is_large = sharing.folds_gain_from_threads(canonical, alphas, options)
        self.in_turn = not canonical.matrix.in_memory
        # Under `patience`, all folds hold their memory at once anyway.
        self.shares_scans = is_patient and self.in_turn and canonical.matrix.has_bounded_products
        self.groups = self.divided(jobs.count_workers(plan.n_jobs, options.n_threads, self.is_large, self.in_turn))

        # Only under `patience`
        self.teams: list[list[Team]] = []  # of each group
        self.steps: list[Fits] = []

    def divided(self, workers: int) -> list[Group]:
        """Divide the fit on all rows and the folds into groups, as many for each of some workers."""
        numbers = [None, *self.plan.scorer.usable(self.problem, self.plan.folds)]
        largest = MOST_PATHS if self.shares_scans else 1
        if self.plan.shares_x:
            largest = sharing.largest_team(self.problem._canonical)
        count = min(workers * ceil(len(numbers) / (workers * largest)), len(numbers))
        return [numbers[start:stop] for start, stop in pairwise(len(numbers) * i // count for i in range(count + 1))]

    @contextmanager
    def shared_work(self) -> Iterator[None]:
        canonical = self.problem._canonical
        with threads.limit(self.plan.options.n_threads):
            if self.plan.downdates:
                canonical.shared.gram = canonical.gram()
            if self.plan.shares_x:
                canonical.shared.columns = held_columns(canonical)
        try:
            yield
        finally:
            canonical.shared.columns = None

    @contextmanager
    def running(self, tasks: Sequence[Callable[[], T]], in_turn: bool) -> Iterator[Iterator[T]]:
        results = jobs.run(tasks, self.plan.n_jobs, self.plan.options.n_threads, self.is_large, in_turn)
        try:
            yield results
        finally:
            results.close()

    def to_the_end(self) -> list[Outcome]:
        """Each team lives only while it works, so few hold their memory at a time."""
        fits: Fits = {}
        is_here = self.in_turn or jobs.uses_threads()
        total = sum(map(len, self.groups))
        with self.shared_work(), Progress(total, self.plan.progress, "cross-validation") as progress:
            report = progress.add if is_here else None
            tasks = [partial(self.plan.fit, self.problem, self.grids, group, report) for group in self.groups]
            with self.running(tasks, self.in_turn) as results:
                for found in results:
                    fits |= found
                    progress.reach(len(fits))
        return self.outcomes(fits)

    def advance(self, count: int) -> Floats:
        """Fit more points of every path in every fold, and return their mean scores. Teams stay in this process."""
        in_turn = self.in_turn or not jobs.uses_threads()
        if not self.teams:
            with self.running([partial(self.teams_of, group) for group in self.groups], in_turn) as results:
                self.teams = list(results)
        advance = partial(self.plan.advance, self.problem, count=count, keeps_coefs=True)
        tasks = [partial(advance, teams, group) for teams, group in zip(self.teams, self.groups, strict=True)]
        with self.running(tasks, in_turn) as results:
            self.steps.append({fold: paths for fits in results for fold, paths in fits.items()})
        in_folds = [paths for fold, paths in self.steps[-1].items() if fold is not None]
        return np.mean([[fitted.scores for fitted in paths] for paths in in_folds], axis=0)  # type: ignore[arg-type]

    def teams_of(self, group: Group) -> list[Team]:
        return list(self.plan.teams_of_folds(self.problem, self.grids, group))

    def so_far(self) -> Fits:
        """Join the steps. A runaway takes its test rows out at every alpha, so a fold that has one is scored again."""
        self.teams = []
        grids = [alphas for _, alphas in self.grids for _ in self.plan.relax]
        fits: Fits = {}
        for fold in self.steps[0]:
            fits[fold] = []
            for alphas, parts in zip(grids, zip(*(step[fold] for step in self.steps), strict=True), strict=True):
                solutions, _ = fitted = Fitted.joined(parts)
                if directions_of(solutions):
                    with threads.limit(self.plan.options.n_threads):
                        fitted = self.plan.scored(self.problem, alphas[: len(solutions)], solutions, fold, True)
                fits[fold].append(fitted)
        return fits

    def outcomes(self, fits: Fits) -> list[Outcome]:
        """Regroup the folds' fits by path, and put the points that were fitted back in the caller's order."""
        problem = self.problem
        specification = with_null_loss(problem) if self.plan.weights is None else problem._specification
        outcomes: list[Outcome] = []
        for (penalty, alphas), order in zip(self.grids, self.orders, strict=True):
            for _ in self.plan.relax:
                own = {fold: paths[len(outcomes)] for fold, paths in fits.items()}
                back = np.argsort(order[: len(own[None].solutions)])
                if (np.diff(back) < 0).any():
                    own = {fold: fitted.taken(back) for fold, fitted in own.items()}
                as_path = partial(Path, alphas[back], coef_shape=problem.coef_shape, _specification=specification)
                outcome = self.outcome(own, as_path)
                if self.plan.weights is None:
                    path = outcome.path
                    posed = problem if penalty is problem.penalty else problem._sibling(penalty)
                    path._specification = with_likelihood(specification, posed, path._places, self.plan.options)
                outcomes.append(outcome)
        return outcomes

    def outcome(self, fits: dict[int | None, Fitted], as_path: Callable[[Solutions], Path]) -> Outcome:
        in_folds = [fitted for fold, fitted in fits.items() if fold is not None]
        return Outcome(
            path=as_path(fits[None].solutions),
            scores=np.array([fitted.scores for fitted in in_folds]),
            fold_paths=[as_path(fitted.solutions) for fitted in in_folds] if self.plan.keep_coefs else [],
            solutions={fold: fitted.solutions for fold, fitted in fits.items()},
        )
