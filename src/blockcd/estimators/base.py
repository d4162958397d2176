"""What the estimators share: their common parameters, and the way from `fit` to the solver."""

import inspect
import os
from collections.abc import Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import numpy as np
from numpy.typing import ArrayLike
from sklearn import exceptions
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import result, solvers
from .._data.features import Features, as_mapping, by_name, group_labels, weights_by_label
from .._data.formula.source import Source
from .._data.frames import Encoded, column_names, is_frame
from .._data.lazy import with_length
from .._data.matrix import Matrix, is_lazy
from .._data.overlap import may_overlap
from .._data.partitions import aligned, computed, fetched, is_lazy_frame
from .._data.preparation import kept_rows, kept_rows_of, prepared
from .._model.canonical import with_null_gradients
from .._model.predict import LinearModel, familiar_errors
from .._model.product import design
from .._model.scores import write_scores
from .._model.specification import Specification
from .._model.summary import Summary, proof
from .._selection import jobs
from .._selection.training import fit_present
from .._solver import sharing
from .._solver.options import MOST_PASSES, Options
from .._util import threads
from .._util import validation as check
from .._util.docs import documented
from .._util.types import Array, Floats
from .._util.validation import advise
from ..inference import TOL as INFERENCE_TOL
from ..inference import Inference, infer, inferred
from ..penalty import Penalty
from ..problem import Problem
from ..result import Result, Solution
from .glossary import FIT
from .inputs import ratio

T = TypeVar("T")

TARGETS = 24  # that share a read of X: enough for it to run at the speed of arithmetic


@dataclass_transform(eq_default=False)
def parameters(cls: type[T]) -> type[T]:
    """Write the explicit `__init__` that scikit-learn asks for, from the fields of a class and of its bases."""
    return dataclass(cls, eq=False, repr=False)  # type: ignore[call-overload]


class ConvergenceWarning(result.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either library's warning catches it."""


def called_by_scorer() -> bool:
    """Return whether scikit-learn's scoring led to this call, with no code of the user's in between."""
    frame = inspect.currentframe()
    while frame and (module := frame.f_globals.get("__name__", "")).startswith(("blockcd.", "sklearn.")):
        if module.startswith(("sklearn.metrics.", "sklearn.model_selection.")):
            return True
        frame = frame.f_back
    return False


class Task(NamedTuple):
    """One fit. An estimator has several if it fits its targets or classes one at a time."""

    y: Any
    loss: Any
    sample_weight: Floats | None
    offset: Any
    lacks_class: bool = False  # some class has no weight, so its problem is left unweighted, for `fit_present`
    strata: Any = None
    kept: Array | None = None  # the mask of the caller's rows that `missing` has not dropped
    source: Source | None = None  # the formula and the frame, if X came from these

    @property
    def total_weight(self) -> float:
        return len(self.y) if self.sample_weight is None else float(self.sample_weight.sum())

    def with_strata(self, strata: Any) -> "Task":
        """Take the caller's labels, or else those of the formula."""
        strata = kept_rows(strata, self.kept)
        return self._replace(strata=self.source.strata(strata) if self.source else strata)

    def weighs_like(self, other: "Task") -> bool:
        mine, theirs = (None if task.lacks_class else task.sample_weight for task in (self, other))
        return mine is theirs or (mine is not None and theirs is not None and np.array_equal(mine, theirs))


@parameters
class Estimator(LinearModel):
    _: KW_ONLY
    fit_intercept: bool = True
    standardize: bool = False
    categorical: Any = None
    reference: Any = None
    missing: str = "error"
    penalty_weights: Any = None
    lower: Any = None
    upper: Any = None
    tol: float = 1e-6
    max_iter: int | None = None
    order: str = "auto"
    random_state: Any = None
    n_threads: int | None = None
    memory: float | None = None
    verbose: int = 0

    _choices: ClassVar[dict[str, tuple[str, ...]]] = {}
    _passes_per_iter: ClassVar[int] = 1
    _keeps_lazy = False  # whether a y that is a Dask array, as X is, stays one
    _had_offset = False

    def _tasks(self, y: Any, sample_weight: Any, offset: Any) -> list[Task]:
        raise NotImplementedError

    def _store(self, results: Sequence[Result]) -> None:
        """Set the fitted attributes from one result per task."""
        raise NotImplementedError

    def _penalty(self, alpha: float, l1_ratio: float, features: Features | None) -> Penalty:
        """The elastic net, unless a subclass says otherwise."""
        share = ratio("l1_ratio", l1_ratio)
        return Penalty(alpha * share, alpha * (1 - share), **self._by_column(features))

    def _by_column(self, features: Features | None) -> dict[str, Any]:
        lower = by_name("lower", self.lower, features, -np.inf)
        if check.flag("positive", getattr(self, "positive", False)):
            lower = 0.0 if lower is None else np.maximum(check.numeric("lower", lower), 0)
        weights = by_name("penalty_weights", self.penalty_weights, features, 1.0)
        if weights is not None:
            weights = check.numeric("penalty_weights", weights)
            check.require("penalty_weights", weights >= 0, "a weight must be a number from 0 to inf", weights)
        return {"weights": weights, "lower": lower, "upper": by_name("upper", self.upper, features, np.inf)}

    def _begin(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Encoded, list[Task], Options]:
        """Check all but the values of X, which `Problem` checks as it measures them."""
        for name, allowed in self._choices.items():
            check.choice(name, getattr(self, name), allowed)
        options = Options(
            order=self.order, tol=self.tol, random_state=0 if self.random_state is None else self.random_state,
            n_threads=self.n_threads, memory=self.memory, verbose=self.verbose,
        )  # fmt: skip
        if self.max_iter is not None:
            passes = self._passes_per_iter * check.integer("max_iter", self.max_iter, 0)
            options.max_passes = min(passes, MOST_PASSES)
        self._had_offset = offset is not None
        X, vectors = aligned(X, y=y, sample_weight=sample_weight, offset=offset)
        with familiar_errors(X):
            encoded, kept, source = self._prepared(X, y, *vectors[1:])
            self._remember(X, y, encoded.features)
            y, sample_weight, offset = kept_rows_of(kept, *vectors)
            offset = source.offset(offset) if source else offset
            stays_on_workers = self._keeps_lazy and is_lazy(encoded.X) and is_lazy(y) and y.ndim == 1
            if stays_on_workers:
                y = with_length(y)
            else:
                y, sample_weight, offset = map(computed, (y, sample_weight, offset))
            try:
                tasks = self._tasks(y, sample_weight, offset)
            except ValueError:
                encoded.explain()
                raise
        if kept is not None or source:
            tasks = [task._replace(kept=kept, source=source) for task in tasks]
        return encoded, tasks, options

    def _prepared(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Encoded, Array | None, Source | None]:
        """Return X as a fit takes it, the mask of the rows that `missing` keeps, and any formula behind it."""
        settings = self.categorical, self.reference, self.missing
        return *prepared(X, *settings, y=y, sample_weight=sample_weight, offset=offset), None

    def _remember(self, X: Any, y: Any, features: Features | None) -> None:
        """The columns as they were given, which is before their levels are spread out."""
        if ((type(X) is np.ndarray and X.ndim == 2) or isinstance(X, Matrix)) and y is not None:
            self.n_features_in_ = len(features.columns) if features else X.shape[1]
            self.__dict__.pop("feature_names_in_", None)
        elif is_lazy_frame(X):  # whose length is a computation
            self.n_features_in_ = len(X.columns)
        else:  # it searches for every kind of frame
            validate_data(self, X, y, skip_check_array=True)
        if features and (names := column_names(X)):
            self.feature_names_in_ = np.array(names, object)
        self._features = features

    @property
    def coef_names_(self) -> Any:
        """The name of each coefficient, if X had names."""
        if self._features is None:
            return self.feature_names_in_
        return np.array(self._features.names, object)

    def _problem(self, X: Encoded, task: Task, penalty: Penalty) -> Problem:
        fit_intercept = self.fit_intercept and (task.source is None or task.source.syntax.has_intercept)
        with familiar_errors(X), threads.limit(self.n_threads):
            problem = Problem(
                X, task.y, task.loss, penalty, fit_intercept=fit_intercept, standardize=self.standardize,
                sample_weight=None if task.lacks_class else task.sample_weight, offset=task.offset, strata=task.strata,
                reference=task.source and task.source.reference,
            )  # fmt: skip
        problem._kept = task.kept
        problem._source = task.source
        return problem

    def _fitted_penalty(self, task: Task, features: Features | None) -> Penalty:
        """Return the penalty of the fit on some rows."""
        raise NotImplementedError

    @documented(Result.design)
    def design(self, X: Any) -> Any:
        """Give the columns that `coef_` multiplies."""
        check_is_fitted(self, "coef_")
        if is_frame(X) and not (self._features and self._features.formula):
            self._check_columns(X)
        return design(X, self._features, self.coef_.shape[-1])

    @documented(Result.write_scores)
    def write_scores(self, path: str | os.PathLike[str]) -> None:
        """Write the effects of a fit to genotypes, for `plink2 --score path header`."""
        check_is_fitted(self, "coef_")
        if hasattr(self, "basis_"):
            raise ValueError("write_scores needs a model that is linear in the genotypes, which an additive one is not")
        write_scores(path, self._dense_coef(), self._features)

    def summary(self) -> Summary:
        """List the intercept, any base levels and the coefficients that are not zero, by name.

        Returns
        -------
        table
            It prints as text, and shows as a table in a notebook. `infer` has standard errors.
        """
        check_is_fitted(self, "coef_")
        coef = self._dense_coef()
        status = "converged" if self.converged_ else "not converged"
        title = (
            f"{type(self).__name__}: {status}, {np.count_nonzero(coef)} of {coef.size} non-zero, "
            f"objective {np.sum(self.objective_):.6g}, {proof(np.sum(self.dual_gap_), self.converged_)}"
        )
        return Summary(title, self._table_of(coef[0] if coef.shape[:-1] == (1,) else coef))

    def _table_of(self, coef: Floats) -> dict[str, Any]:
        features = self._features
        if features is None and hasattr(self, "feature_names_in_"):  # an early release kept only these
            features = Features(tuple(self.feature_names_in_))
        return Specification(features=features).table(coef, self.intercept_, getattr(self, "classes_", None))

    @documented(FIT, infer)
    def infer(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: Any = None,
        *,
        offset: ArrayLike | None = None,
        strata: Any = None,
        method: str | None = None,
        columns: Any = None,
        cov: str = "classical",
        clusters: Any = None,
        random_state: Any = 0,
    ) -> Inference:
        """Estimate this model's coefficients on some rows, with their standard errors, as `blockcd.infer` does.

        The estimator is not changed. One that chooses its penalty must have been fitted, and its choice is used.

        Parameters
        ----------
        strata : array of shape (n,)
            One label per row, for the Cox model.

        Returns
        -------
        Inference
            The estimates, their covariance, and tests.
        """
        X, vectors = fetched(X, y=y, sample_weight=sample_weight, offset=offset, strata=strata)
        y, sample_weight, offset, strata = vectors
        model = copy(self)
        encoded, (task, *others), _ = model._begin(X, y, sample_weight, offset)
        if others or task.lacks_class:
            raise ValueError("infer takes one target, or classes that are fitted together and all have some weight")
        if getattr(self, "adaptive", False):
            raise ValueError("infer has no errors for adaptive=True, whose weights depend on y. Use the plain lasso")
        task = task.with_strata(strata)
        problem = model._problem(encoded, task, model._fitted_penalty(task, encoded.features))
        options = Options(tol=INFERENCE_TOL, random_state=random_state, n_threads=self.n_threads, memory=self.memory)
        return inferred(problem, method, columns, cov, clusters, options, getattr(model, "classes_", None))

    def _scores(self, X: Any, offset: ArrayLike | None) -> Any:
        self._check_offset(offset)
        return super()._scores(X, offset)

    def _check_offset(self, offset: ArrayLike | None) -> None:
        """A caller may leave out the offset on purpose, to predict rates. A scorer does so because it has none."""
        if self._had_offset and offset is None and called_by_scorer():
            advise(
                f"This {type(self).__name__} was fitted with an offset, but scikit-learn is scoring it without one, so "
                "the scores are of another model. Use blockcd's cross_validate or a CV estimator. Or leave "
                "scoring=None, enable metadata routing, and pass offset=True to set_fit_request and set_score_request."
            )

    def _iterations(self, passes: Any) -> Any:
        """Passes in the units of `max_iter`. Checking that the start is optimal counts as one."""
        return np.maximum(-(-np.asarray(passes) // self._passes_per_iter), 1)

    def _certify(self, results: Sequence[Result]) -> None:
        several = len(results) > 1
        self.objective_ = np.array([one.objective for one in results]) if several else results[0].objective
        self.dual_gap_ = np.array([one.gap for one in results]) if several else results[0].gap
        self.converged_ = all(one.converged for one in results)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "mean"
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "format": 1}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check.stored_format(type(self).__name__, state)
        super().__setstate__({name: value for name, value in state.items() if name != "format"})


def warn(solutions: Sequence[Solution | Result], options: Options) -> None:
    warn_of(solvers.shortfall(solutions, options))


def warn_of(message: str | None) -> None:
    """Warn of fits that fell short, if any did, in the words of the estimators."""
    if message:
        advise(message.replace("max_passes", "max_iter"), ConvergenceWarning)


@parameters
class FixedPenalty(Estimator):
    """An estimator whose penalty is given."""

    _: KW_ONLY
    warm_start: bool = False

    _keeps_lazy = True

    def _strengths(self, tasks: list[Task]) -> tuple[Sequence[float], float]:
        """For a penalty against the mean loss: each task's alpha, and the L1 ratio."""
        return [check.number("alpha", self.alpha)] * len(tasks), self.l1_ratio

    def _fitted_penalty(self, task: Task, features: Features | None) -> Penalty:
        (alpha,), l1_ratio = self._strengths([task])
        return self._penalty(alpha, l1_ratio, features)

    @documented(FIT)
    def fit(self, X: Any, y: ArrayLike, sample_weight: Any = None, *, offset: ArrayLike | None = None) -> Self:
        """Fit the model."""
        return self._fit(*self._begin(X, y, sample_weight, offset))

    def _fit(self, X: Encoded, tasks: list[Task], options: Options) -> Self:
        alphas, l1_ratio = self._strengths(tasks)
        penalties = {alpha: self._penalty(alpha, l1_ratio, X.features) for alpha in set(alphas)}
        with threads.limit(options.n_threads) as n_threads:
            results = self._solve(X, tasks, [penalties[alpha] for alpha in alphas], options, n_threads)
        self._store(results)
        warn(results, options)
        return self

    def _solve(
        self, X: Encoded, tasks: list[Task], penalties: list[Penalty], options: Options, n_threads: int
    ) -> list[Result]:
        """Tasks with the same weights share one read of X and one Gram matrix. Large ones run side by side."""
        first = self._problem(X, tasks[0], penalties[0])._under(options.memory)
        if first._on_workers:
            problems = [first, *map(partial(self._problem, X), tasks[1:], penalties[1:])]
            return [self._solve_one(problem, tasks, i, options) for i, problem in enumerate(problems)]
        alike = [task.weighs_like(tasks[0]) for task in tasks]
        first._canonical.shared.users = sum(alike)

        def pose(i: int) -> Problem:
            if i and alike[i]:
                return first._sibling(penalties[i], tasks[i].y, tasks[i].offset)
            return self._problem(Encoded(first.X, first._features), tasks[i], penalties[i]) if i else first

        def solve(i: int, posed: Problem | None = None) -> Result:
            return self._solve_one(posed or pose(i), tasks, i, options)

        if len(tasks) == 1:
            return [solve(0)]
        if sharing.shares_gram(first._canonical, options):  # what is left of each fit holds the GIL
            results = []
            for start in range(0, len(tasks), TARGETS):
                problems = [pose(i) for i in range(start, min(start + TARGETS, len(tasks)))]
                for i, one in enumerate(with_null_gradients([problem._canonical for problem in problems])):
                    problems[i]._canonical = one
                    results.append(solve(start + i, problems[i]))
            return results
        workers = min(n_threads, len(tasks)) if sharing.side_by_side(first._canonical, options) else 1
        if workers == 1:
            return list(map(solve, range(len(tasks))))
        return list(jobs.on_threads([partial(solve, i) for i in range(len(tasks))], workers, n_threads // workers))

    def _solve_one(self, problem: Problem, tasks: list[Task], i: int, options: Options) -> Result:
        task, own = tasks[i], copy(options)  # each fit draws from its own seed, whichever thread it runs on
        own.x0 = self._start(i, len(tasks), problem.coef_shape)
        if task.lacks_class and task.sample_weight is not None:
            (solution,) = fit_present(problem, task.sample_weight, np.ones(1), own)
        else:
            (solution,) = solvers.solutions(problem, np.ones(1), own)
        return solution.expand(problem.coef_shape)

    def _start(self, task: int, n_tasks: int, shape: tuple[int, ...]) -> Floats | None:
        """The last fit's coefficients, if asked for and of the right shape."""
        if not (check.flag("warm_start", self.warm_start) and hasattr(self, "coef_")):
            return None
        coef = np.asarray(self._dense_coef())
        fits = coef.shape[-1] == shape[-1] and coef.size == n_tasks * np.prod(shape)
        return coef.reshape(n_tasks, *shape)[task] if fits else None


@parameters
class Grouped(Estimator):
    """The sparse group lasso penalty."""

    _: KW_ONLY
    groups: Any = None
    group_weights: Any = None
    l1_ratio: Any = 0.0

    def _penalty(self, alpha: float, l1_ratio: float, features: Features | None) -> Penalty:
        share = ratio("l1_ratio", l1_ratio)
        labels, weights = self.groups, self.group_weights
        if not may_overlap(labels):
            labels = group_labels(labels, features, as_mapping(weights) is not None)
            weights = weights_by_label(weights, labels)
        return Penalty(
            l1=alpha * share,
            group=alpha * (1 - share),
            groups=labels,
            group_weights=weights,
            **self._by_column(features),
        )
