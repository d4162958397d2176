"""The folds of a cross-validation: how rows are split and fitted."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import check_cv

from . import _jobs, _loo, _predict, _relax, _threads, solvers
from . import _validation as check
from ._frames import Encoded
from ._partitions import fetched_for, is_on_dask
from ._scoring import LEAST_KEPT, Fold, Scorer, classifies, directions_of, moved_rows, path_scores
from ._solver import route
from ._solver.options import Options
from ._types import Array, Floats, Indices
from .path import follow, with_null_loss, with_progress
from .penalty import Penalty
from .problem import Problem
from .result import Path, Solution

NO_COEFS = np.zeros(0, np.intp), np.zeros(0)


def row_weights(problem: Problem) -> Floats:
    return np.ones(problem.shape[0]) if problem.sample_weight is None else problem.sample_weight


def class_count(y: Array, weights: Floats) -> int:
    """How many classes have some weight. y is labels, or a column of counts for each class."""
    return int(np.count_nonzero(weights @ y)) if y.size > len(y) else len(np.unique(y[weights > 0]))


def classes_of(problem: Problem) -> int:
    has_classes = problem._canonical.datafit.has_classes
    return class_count(problem.y, np.ones(len(problem.y))) if has_classes else 0


def without_coefs(solution: Solution) -> Solution:
    return Solution._make((*NO_COEFS, *solution[2:-1], None))


def split(problem: Problem, cv: Any, y: Array, weights: Floats | None = None, /, **params: Any) -> list[Fold]:
    """The folds, all checked before any is fitted. A count gives stratified folds for a classification loss.

    Leave-one-out fits none.
    """
    if is_loo(cv):
        for name in params:
            raise ValueError(f'cv="loo" leaves out single rows, and takes no {name}. Pass the groups as cv')
        return []
    classify = classifies(problem)
    X = problem.X if hasattr(problem.X, "__getitem__") else np.empty((len(y), 0))  # a splitter wants rows
    datafit = problem._canonical.datafit
    cv = 5 if cv is None else cv
    if datafit.deals_folds and isinstance(cv, Integral):
        cv = dealt(problem, check.integer("cv", cv, 2))
    y = datafit.splitter_labels(y)
    params = with_groups(params, problem.X)
    pairs = check_cv(by_labels(cv, problem.X, len(y)), y, classifier=classify).split(X, y, **params)
    n, weights = problem.shape[0], row_weights(problem) if weights is None else weights
    folds = [Fold(*(as_rows(f"fold {i} of cv", rows, n) for rows in pair)) for i, pair in enumerate(pairs)]
    if not folds:
        raise ValueError("cv gave no folds; a generator of folds can be used only once")
    for i, (train, test) in enumerate(folds):
        if not (weights[train].any() and weights[test].any()):
            raise ValueError(f"fold {i} of cv needs both training and test rows of positive weight")
        datafit.require_trainable(f"fold {i} of cv", y[train], weights[train])
    if classify and class_count(y, weights) > 1:
        lone = [i for i, (train, _) in enumerate(folds) if class_count(y[train], weights[train]) == 1]
        if lone:
            others = f" The same holds for {check.numbered('fold', lone[1:])}." if lone[1:] else ""
            check.advise(
                f"fold {lone[0]} of cv trains on one class, and so always predicts it.{others} Use stratified folds."
            )
    return folds


def is_loo(cv: Any) -> bool:
    return isinstance(cv, str) and cv == "loo"


def with_groups(params: dict[str, Any], X: Any) -> dict[str, Any]:
    """Return a splitter's arguments, with any groups in this process and in the order of the rows of X."""
    if "groups" not in params:
        return params
    return params | {"groups": fetched_for(X, "groups", params["groups"])}


def by_labels(cv: Any, X: Any, n: int) -> Any:
    """The folds, in the sorted order of their labels, if `cv` is one for each row. Otherwise `cv` itself."""
    if isinstance(cv, str):
        raise ValueError(
            f'cv must be a count, "loo", a fold label for each row, a splitter or pairs of rows, not {cv!r}'
        )
    if not are_labels(cv):
        return cv
    cv = fetched_for(X, "cv", cv)
    distinct, folds = np.unique(check.labels("cv", cv, f"row ({n})", n), return_inverse=True)
    if len(distinct) < 2:
        raise ValueError("cv must have at least two different fold labels")
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(len(distinct))]


def are_labels(cv: Any) -> bool:
    if is_on_dask(cv):  # its length and its first entry would each take a computation
        return True
    if hasattr(cv, "split") or not hasattr(cv, "__len__") or not len(cv):
        return False
    first = next(iter(cv))
    return isinstance(first, str) or not np.iterable(first)


def dealt(
    problem: Problem, count: int, weights: Floats | None = None, ties: Floats | None = None
) -> list[tuple[Array, Array]]:
    """Folds that are alike in their classes, or in their events, strata and times: sorted rows are dealt in turn.

    A stratum that is too small to split is dealt as one row. `ties` order the rows in place of their times or their
    places.
    """
    datafit = problem._canonical.datafit
    weighted = (datafit.shares if weights is None else weights) > 0
    units, keys = datafit.fold_order(weighted, count, ties)
    if classifies(problem):
        keys.append(problem.y.ravel())
    order = np.lexsort([*keys, ~weighted])
    _, first_places, members = np.unique(units[order], return_index=True, return_inverse=True)
    turns = first_places.argsort().argsort()
    folds = np.empty(len(order), np.intp)
    folds[order] = turns[members] % count
    return [(folds != k, folds == k) for k in range(count)]


def as_rows(name: str, rows: Any, n: int) -> Indices:
    rows = np.asarray(rows)
    if rows.dtype == bool and rows.shape == (n,):
        return np.flatnonzero(rows)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(f"{name} must be two vectors of row numbers, or two masks of length {n}")
    check.require(name, (rows >= -n) & (rows < n), f"X has {n} rows", rows)
    return np.sort(rows.astype(np.intp) % n)


def training_problem(
    problem: Problem, rows: Indices, options: Options, downdates: bool = False, copies: bool = True
) -> Problem:
    """The problem on some rows. Where X must not be copied, or need not, the other rows get zero weight."""
    matrix, counts = problem._canonical.matrix, np.bincount(rows, minlength=problem.shape[0])
    downdates = downdates and counts.max() == 1 and float(problem._canonical.datafit.average(counts)) >= 0.5
    if downdates or options.memory is not None or not copies or not matrix.has_rows:
        part = problem.replace(sample_weight=row_weights(problem) * counts)
        if downdates:
            part._canonical.downdate(problem._canonical, np.flatnonzero(counts == 0))
        return part
    vectors = {name: getattr(problem, name) for name in ("y", "sample_weight", "offset", "strata")}
    parts = {name: vector[rows] for name, vector in vectors.items() if vector is not None}
    part = problem.replace(X=Encoded(matrix.take_rows(rows), problem._features), **parts)
    part._canonical.matrix.inherit(matrix, rows)
    return part


def fit_present(
    problem: Problem, weights: Floats, alphas: Floats, options: Options, relax: float = 0.0
) -> list[Solution]:
    """A classifier's path under weights that leave some classes with none, which no `Problem` can hold.

    This is the limit as their weights vanish: they get no coefficients and an intercept of ABSENT.
    """
    codes = np.unique(problem.y.ravel(), return_inverse=True)[1] if problem.y.size == len(problem.y) else None
    present, d = (weights @ problem.y if codes is None else np.bincount(codes, weights)) > 0, problem.shape[1]
    intercept, kept = np.where(present, 0, _predict.ABSENT), np.flatnonzero(present)
    if len(kept) == 1:
        intercept = intercept if len(problem.coef_shape) == 2 else np.diff(intercept)
        return [Solution(*NO_COEFS, intercept, 0.0, 0.0, "converged", 0, None, ())] * len(alphas)

    def widen(one: Solution) -> Solution:
        outputs, columns = np.divmod(one.places, d)
        whole = intercept.copy()
        whole[kept] = one.intercept
        return one._replace(places=kept[outputs] * d + columns, intercept=whole)

    # Any label will do for a row of no weight.
    y = problem.y[:, kept] if codes is None else np.where(present[codes], kept.searchsorted(codes), 0)
    offset = None if problem.offset is None else check.by_output(problem.offset, len(y), len(present))[kept].T
    start = solvers.checked_start(problem, options.x0)
    options = options if start is None else replace(options, x0=start[kept])
    part = problem.replace(y=y, sample_weight=weights, offset=offset)
    (path,) = _relax.relaxed(part, alphas, follow(part, alphas, None, options, False)[1], np.array([relax]), options)
    return [widen(one) for one in path]


class Outcome(NamedTuple):
    """The fits of one problem on all the rows and in each fold, and the folds' scores."""

    path: Path
    scores: Floats
    fold_paths: list[Path]
    solutions: dict[int | None, list[Solution]]  # by the number of the fold. None is the fit on all rows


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
    if folds := [fold for fold in short if fold is not None]:
        places.append(f"{check.numbered('fold', folds)} of cv")
    return f"{message} This concerns {', and '.join(places)}."


@dataclass(frozen=True)
class Plan:
    """What the problems of one cross-validation share."""

    folds: list[Fold]
    scorer: Scorer
    options: Options
    n_jobs: int | None = None
    progress: bool | None = None
    summed: bool = False  # the penalty is set against the sum of the losses, as scikit-learn's C is
    keep_coefs: bool = False  # of the folds
    weights: Floats | None = None  # of the rows, in place of the problems' own, if they leave a class with none
    relax: tuple[float, ...] = (0.0,)  # each problem has an outcome for each
    adapt: Callable[[Problem, Floats | None], Penalty] | None = None  # finds a fold's own penalty from its rows
    copies: bool = True  # whether a fold may copy its rows
    downdates: bool = False  # see `route.downdates`
    name: str = "cv"  # whose folds these are, in an error

    def run(self, grids: Sequence[tuple[Problem, Floats]]) -> list[Outcome]:
        """Fit each problem along its alphas, on all the rows and in every fold. They differ only in their penalties."""
        problem = grids[0][0]._under(self.options.memory)
        paths = [(one.penalty, alphas) for one, alphas in grids]
        if not self.folds:
            return [self.leave_one_out(one._under(self.options.memory), alphas) for one, alphas in grids]
        classes = classes_of(problem)
        plan = replace(self, downdates=route.downdates(problem._canonical, len(paths[0][1]), self.options))
        if plan.downdates:
            with _threads.limit(self.options.n_threads):
                problem._canonical.shared.gram = problem._canonical.gram()
        numbers = [None, *self.scorer.usable(problem, self.folds)]
        tasks = [partial(plan.fit, problem, paths, classes, fold) for fold in numbers]
        matrix = problem._canonical.matrix
        large = matrix.scan_cost >= route.THREADED_SCAN
        running = _jobs.run(tasks, self.n_jobs, self.options.n_threads, large, in_turn=not matrix.in_memory)
        try:
            done = list(with_progress(running, len(tasks), self.progress, "cross-validation"))
        finally:
            running.close()
        outcomes, specification = [], with_null_loss(problem) if self.weights is None else problem._specification
        for i, alphas in enumerate(alphas for _, alphas in grids for _ in self.relax):
            fits, scores = zip(*(fold[i] for fold in done), strict=True)
            path, *fold_paths = (
                Path(alphas, fit, problem.coef_shape, _specification=specification)
                for fit in fits[: None if self.keep_coefs else 1]
            )
            outcomes.append(Outcome(path, np.array(scores[1:]), fold_paths, dict(zip(numbers, fits, strict=True))))
        return outcomes

    def leave_one_out(self, problem: Problem, alphas: Floats) -> Outcome:
        _loo.require_possible(problem, any(self.relax), self.adapt is not None)
        if self.weights is not None:
            raise ValueError('cv="loo" needs every class to have some weight. Pass a count of folds')

        def without(row: int, alphas: Floats) -> Floats:
            datafit = problem._canonical.datafit
            with check.located(f'the fold of cv="loo" that leaves out row {row}'):
                (fits,) = self.train(problem, [(problem.penalty, alphas)], classes_of(problem), np.delete(rows, row))
            if any(moved_rows(problem, direction)[row] for direction in directions_of(fits)):
                kept[row] = False  # see `without_runaways`
            ((_, scores),) = path_scores(problem._canonical.matrix, Path(alphas, fits, problem.coef_shape), rows[[row]])
            return scores[..., 0] + (-datafit.base if datafit.offset is None else datafit.offset[:, row])

        rows, kept = np.arange(problem.shape[0]), np.ones(problem.shape[0], bool)
        with _threads.limit(self.options.n_threads):
            # A copy leaves the seed unspent, so a row's refit is the one that its own fold would make.
            solutions = follow(problem, alphas, None, copy(self.options), self.progress)[1]
            path = Path(alphas, solutions, problem.coef_shape, _specification=with_null_loss(problem))
            estimate = _loo.estimate(problem, path, self.options, self.summed, without)
            with np.errstate(over="ignore"):
                scored = kept if kept.mean() >= LEAST_KEPT else None
                scores = self.scorer.left_out(problem, path, estimate.scores, scored)
        means, doubts = scores.mean(axis=0), estimate.doubtful
        if doubts[beyond := alphas <= alphas[means.argmax()]].any():
            check.advise(
                f'cv="loo" is unreliable at alphas up to {alphas[beyond & (doubts > 0)].max():.3g}, where some rows '
                "have a leverage near 1. The best alpha may lie there: check with cv=10, or with LeaveOneOut()."
            )
        return Outcome(path, scores, [path], {None: solutions})

    def fit(
        self, problem: Problem, paths: list[tuple[Penalty, Floats]], classes: int, fold: int | None
    ) -> list[tuple[list[Solution], Floats | None]]:
        """Each path on all the rows; or on those of one fold, with its scores."""
        if fold is None:
            return [(solutions, None) for solutions in self.train(problem, paths, classes, None)]
        train, found = self.folds[fold].train, list[tuple[list[Solution], Floats | None]]()
        grids = [alphas for _, alphas in paths for _ in self.relax]
        with check.located(f"fold {fold} of {self.name}"):
            for alphas, solutions in zip(grids, self.train(problem, paths, classes, train), strict=True):
                scored = self.scorer.scored_rows(problem, self.folds[fold], solutions)
                scores = self.scorer(problem, Path(alphas, solutions, problem.coef_shape), scored)
                found.append((solutions if self.keep_coefs else list(map(without_coefs, solutions)), scores))
        if any(np.isnan(scores).any() for _, scores in found):  # type: ignore[arg-type]
            raise ValueError(f"scoring ({self.scorer.name}) gave NaN on the test rows of fold {fold}")
        return found

    def train(
        self, problem: Problem, paths: list[tuple[Penalty, Floats]], classes: int, rows: Indices | None
    ) -> Iterator[list[Solution]]:
        """The paths share their rows and their Gram matrix."""
        whole = row_weights(problem) if self.weights is None else self.weights
        weights = whole if rows is None else whole * np.bincount(rows, minlength=len(whole))
        lacks_class = classes and class_count(problem.y, weights) < classes
        part = (
            problem
            if rows is None or lacks_class
            else training_problem(problem, rows, self.options, self.downdates, self.copies)
        )
        part._canonical.shared.users = len(paths)
        for penalty, alphas in paths:
            options = copy(self.options)  # each fit draws from its own seed, whichever thread it runs on
            alphas = alphas * (whole.sum() / weights.sum()) if self.summed else alphas
            one = part if len(paths) == 1 else part._sibling(penalty)
            if self.adapt:
                one = one._sibling(self.adapt(one, weights if lacks_class else None))
            if lacks_class:
                yield from (fit_present(one, weights, alphas, options, share) for share in self.relax)
            else:
                solutions = follow(one, alphas, None, options, False)[1]
                yield from _relax.relaxed(one, alphas, solutions, np.array(self.relax), options, rows is None)
