"""Least angle regression and the exact path of the lasso, under scikit-learn's names."""

from dataclasses import KW_ONLY, replace
from math import inf, log, pi
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import LeaveOneOut
from sklearn.utils import check_random_state, metadata_routing

from .. import solvers
from .._data.features import Features
from .._selection.knots import Errors, held_out_errors
from .._selection.splits import is_loo, split
from .._solver.least_angle import Homotopy, Knots, Rule
from .._solver.monitor import log as log_line
from .._solver.options import Options
from .._util import threads
from .._util import validation as check
from .._util.docs import documented
from .._util.types import EPS, Floats
from ..penalty import Penalty
from ..problem import Problem
from ..result import Result
from .base import Task, parameters, warn, warn_of
from .glossary import FIT, KNOTS, LEAST_ANGLE, LEAST_ANGLE_SEARCH, REGRESSION
from .inputs import result_dtype
from .search import Search
from .targets import EachTarget, Regression
from .twins import Twinned

__all__ = ["Lars", "LarsCV", "LassoLars", "LassoLarsCV", "LassoLarsIC", "lars_path"]

MOST_STEPS = 500  # scikit-learn's default. A caller who allows fewer wants the path cut short, and gets no warning
UNLIMITED = Rule(True).most_steps
DEGENERATE = (
    "Regressors in active set degenerate: some columns are combinations of others to within rounding, but not exactly, "
    "so the end of the path is not exact. Drop them, or end the path at a larger alpha."
)


@documented(LEAST_ANGLE)
def lars_path(
    X: Any,
    y: ArrayLike,
    Xy: Any = None,
    *,
    Gram: Any = None,
    max_iter: int = MOST_STEPS,
    alpha_min: float = 0,
    method: str = "lar",
    copy_X: bool = True,
    eps: float = EPS,
    copy_Gram: bool = True,
    verbose: int = 0,
    return_path: bool = True,
    return_n_iter: bool = False,
    positive: bool = False,
) -> tuple[Any, ...]:
    """Find every knot of the path of least angle regression, or of the lasso, with no intercept.

    The coefficients are linear in alpha between the knots. Of columns that repeat each other, only the first is used.

    Parameters
    ----------
    X : matrix or data frame of shape (n, d)
        Any X of `Problem`. It is never changed.
    y : array of shape (n,)
        The target.
    Xy : array
        Accepted as in scikit-learn, and does nothing.
    Gram : bool, "auto" or array
        Accepted as in scikit-learn, and does nothing.
    alpha_min : float
        The alpha at which the path ends, in the units of `Lasso`.
    method : {"lar", "lasso"}
        Under "lasso", a column leaves when its coefficient reaches 0.
    copy_X : bool
        Accepted as in scikit-learn, and does nothing.
    copy_Gram : bool
        Accepted as in scikit-learn, and does nothing.
    return_path : bool
        Whether to return every knot, or only the last.
    return_n_iter : bool
        Whether to return the number of steps.
    positive : bool
        Keep the coefficients at 0 or above. It is for the lasso only.

    Returns
    -------
    alphas : array of shape (knots,)
        They fall strictly. Each is the largest correlation of a column with the residual.
    active : list of int
        The columns in use at the end, in the order in which they entered.
    coefs : array of shape (d, knots) or (d,)
        The coefficients at each knot, or at the last.
    n_iter : int
        Only with `return_n_iter`.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> alphas, active, coefs = bc.lars_path(*load_diabetes(return_X_y=True))
    >>> print(active, coefs.shape)
    [2, 8, 3, 6, 1, 9, 4, 7, 5, 0] (10, 11)
    """
    if X is None:
        words = "X and Gram cannot both be unspecified" if Gram is None else "X cannot be None if Gram is not None"
        raise ValueError(f"{words}: lars_path needs X. For a Gram matrix alone, see QuadraticProblem")
    is_lasso = check.choice("method", method, ("lar", "lasso")) == "lasso"
    if check.flag("positive", positive) and not is_lasso:
        raise ValueError("Positive constraint not supported for 'lar' coding method. Use method='lasso'")
    rule = Rule(is_lasso, positive, check.number("alpha_min", alpha_min), as_steps("max_iter", max_iter))
    with threads.limit(None):
        problem = Problem(X, y, "squared", Penalty(l1=1))._gathered()._under(None)
        if problem._canonical.layout.n_outputs > 1:
            raise ValueError(f"y must have one value per row, but its shape is {np.shape(y)}")
        knots = followed(Homotopy(problem._canonical), rule, verbose)
    warn_of(None if knots.is_exact else DEGENERATE)
    n, d = problem.shape
    if is_lasso and d > n and len(knots.alphas) > 1 and knots.alphas[-1] == 0:
        knots.alphas[-1] = EPS * knots.alphas[-2]  # at 0 itself every exact fit is optimal, and not only this limit
    alphas, coefs = (knots.alphas, knots.coefs(d)) if return_path else (knots.alphas[-1:], knots.coef(-1, d))
    extras = [len(knots.alphas) - 1] if return_n_iter else []
    return alphas, knots.active(), coefs.astype(result_dtype(X), copy=False), *extras


def as_steps(name: str, value: Any) -> int:
    return UNLIMITED if value is None or value == inf else min(check.integer(name, value, 0), UNLIMITED)


def followed(homotopy: Homotopy, rule: Rule, verbose: int) -> Knots:
    knots = homotopy.follow(rule)
    for step in range(len(knots.alphas) if verbose else 0):
        log_line(f"homotopy: step {step}, alpha {knots.alphas[step]:.6g}, {np.count_nonzero(knots.values[step])} columns")
    return knots


@parameters
class LeastAngle(Twinned, Regression):
    """Every column has the same penalty, and no bounds but those of `positive`."""

    _: KW_ONLY
    precompute: Any = "auto"
    eps: float = EPS
    copy_X: bool = True
    max_iter: int | None = MOST_STEPS
    penalty_weights: ClassVar = None  # type: ignore[misc]
    lower: ClassVar = None  # type: ignore[misc]
    upper: ClassVar = None  # type: ignore[misc]

    _is_lasso: ClassVar = True

    def _rule(self) -> Rule:
        return Rule(self._is_lasso, getattr(self, "positive", False), 0.0, as_steps("max_iter", self.max_iter))

    def _fitted_penalty(self, task: Task, features: Features | None) -> Penalty:
        if not self._is_lasso:
            raise ValueError("infer needs a penalty, which least angle regression does not have. Use the lasso")
        return self._penalty(self.alpha if hasattr(self, "alpha") else self.alpha_, 1.0, features)

    def _posed(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[list[Problem], list[Task], Options]:
        """Return the lasso of each target at an alpha of 1. They share one Gram matrix."""
        encoded, tasks, options = self._begin(X, y, sample_weight, offset)
        options.max_passes = Options.max_passes  # max_iter counts the steps of the path
        penalty = self._penalty(1.0, 1.0, encoded.features)
        first = self._problem(encoded, tasks[0], penalty)._under(options.memory)
        first._canonical.shared.users = 1 + len(tasks)
        return [first, *(first._sibling(penalty, task.y, task.offset) for task in tasks[1:])], tasks, options

    def _follow(self, problem: Problem, rule: Rule, options: Options, dtype: Any) -> tuple[Knots, Result]:
        """Return the path, and the fit at its end."""
        homotopy = Homotopy(problem._canonical)
        knots = followed(homotopy, rule, self.verbose)
        is_cut_short = knots.alphas[-1] > rule.floor
        if is_cut_short and rule.most_steps >= MOST_STEPS and self._is_lasso:
            warn_of(f"The path ran out of steps at an alpha of {knots.alphas[-1]:.3g}. Raise max_iter, or use Lasso.")
        coef = knots.coef(-1, problem.shape[1])
        if not self._is_lasso:
            warn_of(None if knots.is_exact else DEGENERATE)
            return knots, rounded(homotopy, coef, dtype, 0.0)
        return knots, proven(problem, homotopy, coef, rule.floor, options, dtype, may_go_on=not is_cut_short)

    def _store_paths(self, paths: list[Knots], fits: list[Result], dtype: Any, keeps_paths: bool = True) -> None:
        """Several targets have a list of each attribute of a path."""

        def each(values: list[Any]) -> Any:
            return values if len(values) > 1 else values[0]

        self._store(fits)
        self.coef_ = self.coef_.astype(dtype, copy=False)
        self.intercept_ = np.asarray(self.intercept_, dtype)[()]
        self.n_iter_ = each([len(path.alphas) - 1 for path in paths])
        self.alphas_ = each([path.alphas if keeps_paths else path.alphas[-1:] for path in paths])
        self.active_ = each([path.active() for path in paths])
        vars(self).pop("coef_path_", None)
        if keeps_paths:
            self.coef_path_ = each([path.coefs(self.coef_.shape[-1]).astype(dtype, copy=False) for path in paths])


def rounded(homotopy: Homotopy, coef: Floats, dtype: Any, alpha: float) -> Result:
    """Return a fit as it is stored, with its objective and as yet no gap."""
    coef = coef.astype(dtype).astype(float)
    best_intercept = homotopy.intercept(coef)
    intercept = float(dtype(best_intercept))
    used = coef.nonzero()[0]
    residuals = homotopy.residuals(used, coef[None, used])[0] + (best_intercept - intercept)
    loss = float(homotopy.problem.datafit.shares @ residuals**2) / 2
    penalty = alpha * float(np.abs(coef[used] / homotopy.scales[used]).sum())
    return Result(coef, intercept, loss + penalty, inf, "converged", 0)


def proven(
    problem: Problem, homotopy: Homotopy, coef: Floats, alpha: float, options: Options, dtype: Any, may_go_on: bool
) -> Result:
    """Return a lasso's fit with its gap. If rounding has spoilt the path, the other solvers go on from its end."""
    lasso = problem._sibling(alpha * problem._stated)
    solution = next(solvers.solutions(lasso, np.ones(1), replace(options, x0=coef, max_passes=0, verbose=0)))
    if may_go_on and solution.status != "converged":
        own_objective = solution.objective
        solution = next(solvers.solutions(lasso, np.ones(1), replace(options, x0=coef)))
        warn([solution], options)
        if own_objective - solution.objective + solution.gap > allowed_gap(own_objective, homotopy, options):
            coef = solution.expand(coef.shape).coef
    fit = rounded(homotopy, coef, dtype, alpha)
    gap = solution.gap + max(fit.objective - solution.objective, 0.0)
    return Result(fit.coef, fit.intercept, fit.objective, gap, solution.status, 0)


def allowed_gap(objective: float, homotopy: Homotopy, options: Options) -> float:
    return options.tol * objective + EPS * homotopy.problem.null_loss


@parameters
class GivenEnd(LeastAngle, EachTarget):
    _: KW_ONLY
    fit_path: bool = True
    jitter: float | None = None

    __metadata_request__fit: ClassVar = {"Xy": metadata_routing.UNUSED}

    def _tasks(self, y: Any, sample_weight: Any, offset: Any) -> list[Task]:
        tasks = super()._tasks(y, sample_weight, offset)
        if self.jitter is None:
            return tasks
        rng = check_random_state(self.random_state or 0)
        noise = rng.uniform(high=check.number("jitter", self.jitter), size=len(tasks[0].y))
        return [task._replace(y=task.y + noise) for task in tasks]

    @documented(FIT)
    def fit(self, X: Any, y: ArrayLike, sample_weight: Any = None, *, offset: Any = None, Xy: Any = None) -> Self:
        """Follow the path of each target.

        Parameters
        ----------
        Xy : array
            Accepted as in scikit-learn, and does nothing.
        """
        rule = self._rule()
        dtype = result_dtype(X)
        with threads.limit(self.n_threads):
            problems, _, options = self._posed(X, y, sample_weight, offset)
            paths, fits = zip(*(self._follow(problem, rule, options, dtype) for problem in problems), strict=True)
        self._store_paths(list(paths), list(fits), dtype, check.flag("fit_path", self.fit_path))
        return self


@documented(LEAST_ANGLE, KNOTS, *REGRESSION)
@parameters
class Lars(GivenEnd):
    """Least angle regression, which lets in one column after another, and keeps their correlations equal.

    It minimises no objective, so `objective_` is half the mean squared error, and `dual_gap_` is inf.

    Parameters
    ----------
    n_nonzero_coefs : int
        The path ends where one more column would enter.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> print(bc.Lars(n_nonzero_coefs=3).fit(*load_diabetes(return_X_y=True)).active_)
    [2, 8, 3]
    """

    _: KW_ONLY
    n_nonzero_coefs: int = MOST_STEPS
    max_iter: ClassVar = None  # type: ignore[misc]

    _is_lasso: ClassVar = False

    def _rule(self) -> Rule:
        most = as_steps("n_nonzero_coefs", self.n_nonzero_coefs)
        return Rule(False, most_steps=most, most_members=most)


@documented(LEAST_ANGLE, KNOTS, *REGRESSION)
@parameters
class LassoLars(GivenEnd):
    """The lasso, with every knot of its path down to alpha.

    It minimises::

        |y - Xw - b|^2 / (2n) + alpha * |w|_1

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> model = bc.LassoLars(alpha=1).fit(*load_diabetes(return_X_y=True))
    >>> print(model.active_, model.alphas_.round(2), model.converged_)
    [2, 8, 3] [2.15 2.01 1.02 1.  ] True
    """

    alpha: float = 1.0
    _: KW_ONLY
    positive: bool = False

    def _rule(self) -> Rule:
        return super()._rule()._replace(floor=check.number("alpha", self.alpha))


@parameters
class LeastAngleSearch(LeastAngle, Search):
    _: KW_ONLY
    max_n_alphas: int = 1000
    patience: ClassVar = None  # type: ignore[misc]
    rule: ClassVar = "best"  # type: ignore[misc]

    @documented(FIT)
    def fit(self, X: Any, y: ArrayLike, sample_weight: Any = None, *, offset: Any = None, **params: Any) -> Self:
        """Follow the path of each fold, and then that of all rows down to the alpha of least held-out error."""
        rule = self._rule()
        most_alphas = check.integer("max_n_alphas", self.max_n_alphas, 1)
        with threads.limit(self.n_threads):
            (problem,), (task,), options = self._posed(X, y, sample_weight, offset)
        for_splitter, _ = self._route(task.sample_weight, params)
        folds = split(problem, LeaveOneOut() if is_loo(self.cv) else self.cv, task.y, **for_splitter)
        errors = held_out_errors(problem, folds, rule, options, self.n_jobs)
        knots = np.unique(np.concatenate([one.alphas for one in errors]))
        self.cv_alphas_ = knots[:: max(len(knots) // most_alphas, 1)]
        self.mse_path_ = np.column_stack([one.at(self.cv_alphas_) for one in errors])
        self.alpha_ = float(self.cv_alphas_[self.mse_path_.mean(axis=1).argmin()])
        with threads.limit(self.n_threads):
            path, fit = self._follow(problem, rule._replace(floor=self.alpha_), options, result_dtype(X))
        self._store_paths([path], [fit], result_dtype(X))
        return self


@documented(LEAST_ANGLE_SEARCH, LEAST_ANGLE, KNOTS, *REGRESSION)
@parameters
class LarsCV(LeastAngleSearch):
    """Least angle regression, which ends where the held-out squared error is least.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> print(len(bc.LarsCV().fit(*load_diabetes(return_X_y=True)).active_))
    9
    """

    _is_lasso: ClassVar = False


@documented(LEAST_ANGLE_SEARCH, LEAST_ANGLE, KNOTS, *REGRESSION)
@parameters
class LassoLarsCV(LeastAngleSearch):
    """The lasso, with alpha chosen by cross-validation among the knots of the folds' paths.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> model = bc.LassoLarsCV().fit(*load_diabetes(return_X_y=True))
    >>> print(round(model.alpha_, 4), model.converged_)
    0.0037 True
    """

    _: KW_ONLY
    positive: bool = False


@documented(LEAST_ANGLE, *REGRESSION)
@parameters
class LassoLarsIC(LeastAngle):
    """The lasso, at the knot of its path that has the least information criterion.

    The degrees of freedom are the number of coefficients that are not zero (Zou, Hastie and Tibshirani, 2007).

    Parameters
    ----------
    criterion : {"aic", "bic"}
        Akaike's or the Bayesian.
    noise_variance : float
        None estimates it by least squares, which needs more rows than coefficients.

    Attributes
    ----------
    alpha_ : float
        The chosen alpha.
    alphas_ : array of shape (knots,)
        The knots of the whole path.
    criterion_ : array of shape (knots,)
        The criterion at each.
    noise_variance_ : float
        The variance that it took.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> model = bc.LassoLarsIC(standardize=True).fit(*load_diabetes(return_X_y=True))
    >>> print(model.coef_.nonzero()[0])
    [1 2 3 4 6 8 9]
    """

    criterion: str = "aic"
    _: KW_ONLY
    positive: bool = False
    noise_variance: float | None = None

    _choices: ClassVar = {"criterion": ("aic", "bic")}
    __metadata_request__fit: ClassVar = {"copy_X": metadata_routing.UNUSED}

    @documented(FIT)
    def fit(self, X: Any, y: ArrayLike, sample_weight: Any = None, *, offset: Any = None, copy_X: Any = None) -> Self:
        """Follow the path, and keep its best knot.

        Parameters
        ----------
        copy_X : bool
            Accepted as in scikit-learn, and does nothing.
        """
        rule = self._rule()
        dtype = result_dtype(X)
        with threads.limit(self.n_threads):
            (problem,), _, options = self._posed(X, y, sample_weight, offset)
            homotopy = Homotopy(problem._canonical)
            n = problem._canonical.total_weight
            knots = followed(homotopy, rule, self.verbose)
            errors = Errors(homotopy, knots, problem._canonical.datafit.shares).at_knots
            variance = self._noise_variance(problem, knots, errors, options)
            cost = 2 if self.criterion == "aic" else log(n)
            self.criterion_ = n * (log(2 * pi * variance) + errors / variance) + cost * (knots.values != 0).sum(axis=1)
            best = int(self.criterion_.argmin())
            self.alpha_ = float(knots.alphas[best])
            fit = proven(problem, homotopy, knots.coef(best, homotopy.d), self.alpha_, options, dtype, may_go_on=True)
        if best == rule.most_steps >= MOST_STEPS:
            warn_of("The path ran out of steps while the criterion was still falling. Raise max_iter.")
        self._store([fit])
        self.coef_ = self.coef_.astype(dtype, copy=False)
        self.intercept_ = dtype(self.intercept_)
        self.alphas_ = knots.alphas
        self.n_iter_ = len(knots.alphas) - 1
        self.noise_variance_ = variance
        return self

    def _noise_variance(self, problem: Problem, knots: Knots, errors: Floats, options: Options) -> float:
        if self.noise_variance is not None:
            return check.number("noise_variance", self.noise_variance, positive=True)
        canonical = problem._canonical
        n = canonical.total_weight
        n_coefs = np.count_nonzero(canonical.regulariser.lower < canonical.regulariser.upper) + canonical.fit_intercept
        if n <= n_coefs:
            raise ValueError(
                "You are using LassoLarsIC in the case where the number of samples is smaller than the number of "
                f"features, with {n:g} sample(s) for {n_coefs} coefficients. Give noise_variance, or use LassoLarsCV"
            )
        least_error = errors[-1]
        if knots.alphas[-1] > 0 or not knots.is_exact:
            least_error = 2 * next(solvers.solutions(problem._sibling(0 * problem._stated), np.ones(1), options)).objective
        return float(max(least_error * n / (n - n_coefs), EPS**2 * errors[0], np.finfo(float).tiny))
