"""How the rows of a problem are split into folds. `folds.py` fits them."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import check_cv

from .._data.partitions import fetched_for, is_on_dask
from .._data.preparation import kept_rows
from .._util import validation as check
from .._util.types import Array, Floats, Indices
from ..problem import Problem

DEFAULT_COUNT = 5  # the number of folds for cv=None, as in scikit-learn


class Fold(NamedTuple):
    train: Indices
    test: Indices


def row_weights(problem: Problem) -> Floats:
    return np.ones(problem.shape[0]) if problem.sample_weight is None else problem.sample_weight


def classifies(problem: Problem) -> bool:
    """Return whether y gives one class for each row."""
    return problem._canonical.datafit.response in ("class", "probability")


def class_count(y: Array, weights: Floats) -> int:
    """Return how many classes have some weight. y is labels, or a column of counts for each class."""
    holds_counts = y.size > len(y)
    if holds_counts:
        return int(np.count_nonzero(weights @ y))
    labels = np.sort(y[weights > 0], axis=None)  # `np.unique` hashes, at ten times the cost
    return int(np.count_nonzero(labels[1:] != labels[:-1])) + bool(len(labels))


def classes_of(problem: Problem) -> int:
    """Return the number of classes in y, or 0 if the loss has none."""
    if not problem._canonical.datafit.has_classes:
        return 0
    return class_count(problem.y, np.ones(len(problem.y)))


def is_loo(cv: Any) -> bool:
    return isinstance(cv, str) and cv == "loo"


def split(problem: Problem, cv: Any, y: Array, weights: Floats | None = None, /, **params: Any) -> list[Fold]:
    """Return the folds, all checked before any is fitted. `params` go to the splitter.

    A count gives stratified folds for a classification loss. Leave-one-out fits no folds, so its list is empty.
    """
    if is_loo(cv):
        if params:
            name = next(iter(params))
            raise ValueError(f'cv="loo" leaves out single rows, and takes no {name}. Pass the groups as cv')
        return []
    labels = problem._canonical.datafit.splitter_labels(y)
    cv, params = on_kept_rows(cv, params, problem._kept)
    folds = make_folds(problem, cv, labels, params)
    if weights is None:
        weights = row_weights(problem)
    require_usable(problem, folds, labels, weights)
    if classifies(problem):
        warn_of_single_classes(folds, labels, weights)
    return folds


def on_kept_rows(cv: Any, params: dict[str, Any], kept: Array | None) -> tuple[Any, dict[str, Any]]:
    """Return labels, groups or pairs of rows that count the caller's rows, for those that `missing` has kept."""
    if kept is None:
        return cv, params
    params = {name: kept_rows(value, kept) for name, value in params.items()}
    if isinstance(cv, str) or hasattr(cv, "split") or not np.iterable(cv):
        return cv, params
    if are_labels(cv):
        return kept_rows(cv, kept), params
    numbers = kept.cumsum() - 1
    pairs = [[as_rows(f"fold {i} of cv", rows, len(kept)) for rows in pair] for i, pair in enumerate(cv)]
    return [tuple(numbers[rows[kept[rows]]] for rows in pair) for pair in pairs], params


def make_folds(problem: Problem, cv: Any, labels: Array, params: dict[str, Any]) -> list[Fold]:
    n = problem.shape[0]
    if cv is None:
        cv = DEFAULT_COUNT
    if problem._canonical.datafit.deals_folds and isinstance(cv, Integral):
        cv = dealt(problem, check.integer("cv", cv, 2))
    params = with_groups(params, problem.X)
    splitter = check_cv(by_labels(cv, problem.X, n), labels, classifier=classifies(problem))
    X = problem.X if hasattr(problem.X, "__getitem__") else np.empty((n, 0))  # a splitter wants rows
    folds = []
    for i, pair in enumerate(splitter.split(X, labels, **params)):
        folds.append(Fold(*(as_rows(f"fold {i} of cv", rows, n) for rows in pair)))
    return folds


def require_usable(problem: Problem, folds: list[Fold], labels: Array, weights: Floats) -> None:
    if not folds:
        raise ValueError("cv gave no folds; a generator of folds can be used only once")
    for i, (train, test) in enumerate(folds):
        if not (weights[train].any() and weights[test].any()):
            raise ValueError(f"fold {i} of cv needs both training and test rows of positive weight")
        problem._canonical.datafit.require_trainable(f"fold {i} of cv", labels[train], weights[train])


def warn_of_single_classes(folds: list[Fold], labels: Array, weights: Floats) -> None:
    if class_count(labels, weights) <= 1:
        return
    single = [i for i, fold in enumerate(folds) if class_count(labels[fold.train], weights[fold.train]) == 1]
    if not single:
        return
    first, *others = single
    also = f" The same holds for {check.numbered('fold', others)}." if others else ""
    check.advise(f"fold {first} of cv trains on one class, and so always predicts it.{also} Use stratified folds.")


def with_groups(params: dict[str, Any], X: Any) -> dict[str, Any]:
    """Return a splitter's arguments, with any groups in this process and in the order of the rows of X."""
    if "groups" not in params:
        return params
    return params | {"groups": fetched_for(X, "groups", params["groups"])}


def by_labels(cv: Any, X: Any, n: int) -> Any:
    """If `cv` is a label for each row, return the folds in the sorted order of their labels. Otherwise return `cv`."""
    if isinstance(cv, str):
        raise ValueError(
            f'cv must be a count, "loo", a fold label for each row, a splitter or pairs of rows, not {cv!r}'
        )
    if not are_labels(cv):
        return cv
    labels = check.labels("cv", fetched_for(X, "cv", cv), f"row ({n})", n)
    distinct, fold_of_row = np.unique(labels, return_inverse=True)
    if len(distinct) < 2:
        raise ValueError("cv must have at least two different fold labels")
    return [(np.flatnonzero(fold_of_row != k), np.flatnonzero(fold_of_row == k)) for k in range(len(distinct))]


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
    """Return masks of the training and the test rows of stratified folds.

    The rows are sorted, by class or as the datafit says, and are then dealt to the folds in turn. Rows of no weight
    come last. `ties` order the rows in place of their times or their places.
    """
    datafit = problem._canonical.datafit
    weighted = (datafit.shares if weights is None else weights) > 0
    units, keys = datafit.fold_order(weighted, count, ties)
    if classifies(problem):
        keys.append(problem.y.ravel())
    order = np.lexsort([*keys, ~weighted])
    _, first_places, unit_of_row = np.unique(units[order], return_index=True, return_inverse=True)
    turn_of_unit = first_places.argsort().argsort()
    fold_of_row = np.empty(len(order), np.intp)
    fold_of_row[order] = turn_of_unit[unit_of_row] % count
    return [(fold_of_row != k, fold_of_row == k) for k in range(count)]


def as_rows(name: str, rows: Any, n: int) -> Indices:
    """Return sorted row numbers, given a mask or row numbers that may count from the end."""
    rows = np.asarray(rows)
    if rows.dtype == bool and rows.shape == (n,):
        return np.flatnonzero(rows)
    are_integers = rows.dtype.kind in "iu" or not rows.size
    if rows.ndim != 1 or not are_integers:
        raise ValueError(f"{name} must be two vectors of row numbers, or two masks of length {n}")
    check.require(name, (rows >= -n) & (rows < n), f"X has {n} rows", rows)
    return np.sort(rows.astype(np.intp) % n)
