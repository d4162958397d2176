"""The graphical lasso, under scikit-learn's names."""

from dataclasses import KW_ONLY
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import check_scalar, validate_data

from .._selection.networks import DEPTH, NetworkFolds, covariance_of, finer_grid, largest_alpha, varies
from .._solver.graphical import Limits, Network, penalties_at, solve_network
from .._util import semidefinite, threads
from .._util import validation as check
from .._util.docs import documented
from .._util.types import EPS, Floats
from .base import parameters, warn_of
from .glossary import NETWORK
from .search import Splitting

__all__ = ["GraphicalLasso", "GraphicalLassoCV", "graphical_lasso"]

MOST_SWEEPS = 10_000
PRECISION = {4: 1e-5, 8: 1e-10}  # to which a covariance must be symmetric and semidefinite, by the bytes in an entry
STILL_IMPROVING = 1e-3  # a smaller rise in the mean log-likelihood at the end of the grid is not worth a warning
ADVICE = {
    "max_passes": "it ran out of sweeps. Raise max_iter, or loosen tol",
    "stalled": "further sweeps change nothing at the precision of float64. Loosen tol, or raise alpha",
    "no_minimiser": "the objective has no minimiser, since the covariance is singular on pairs that have next to no "
    "penalty. Raise alpha, or the penalty weights that are 0",
}


@documented(NETWORK)
def graphical_lasso(
    emp_cov: ArrayLike,
    alpha: float,
    *,
    penalty_weights: ArrayLike | None = None,
    mode: str = "cd",
    tol: float = 1e-6,
    enet_tol: float = 1e-4,
    max_iter: int | None = None,
    verbose: int = False,
    return_costs: bool = False,
    eps: float = EPS,
    return_n_iter: bool = False,
) -> tuple[Any, ...]:
    """Estimate a sparse precision matrix from a covariance, as `GraphicalLasso` does from rows.

    Parameters
    ----------
    emp_cov : array of shape (d, d)
        The covariance S. It must be symmetric and positive semidefinite, with a positive diagonal.
    return_costs : bool
        Whether to return the objective and the gap after every sweep. To find them about doubles the time.
    return_n_iter : bool
        Whether to return the number of sweeps.

    Returns
    -------
    covariance : array of shape (d, d)
        The dual point that proves the gap. At the optimum it is the inverse of the precision.
    precision : array of shape (d, d)
        Symmetric and positive definite, even if the fit stopped early.
    costs : list of (float, float)
        Only with `return_costs`.
    n_iter : int
        Only with `return_n_iter`.

    Examples
    --------
    >>> import blockcd as bc
    >>> covariance, precision = bc.graphical_lasso([[1, 0.6, 0.3], [0.6, 1, 0.6], [0.3, 0.6, 1]], 0.1)
    >>> print(precision.round(3))
    [[ 1.333 -0.667  0.   ]
     [-0.667  1.667 -0.667]
     [ 0.    -0.667  1.333]]
    """
    limits = as_limits(mode, tol, max_iter, verbose)._replace(certifies_all=bool(return_costs or verbose))
    with threads.limit(None):
        S = as_covariance("emp_cov", emp_cov)
        network = fit_network(S, check.number("alpha", alpha), as_weights(penalty_weights, len(S)), limits)
    extras = [network.costs] if check.flag("return_costs", return_costs) else []
    extras += [network.sweeps] if check.flag("return_n_iter", return_n_iter) else []
    return network.covariance, network.precision, *extras


def as_limits(mode: str, tol: float, max_iter: int | None, verbose: int) -> Limits:
    check.choice("mode", mode, ("cd", "lars"))
    sweeps = MOST_SWEEPS if max_iter is None else check.integer("max_iter", max_iter, 0)
    return Limits(check.number("tol", tol), sweeps, certifies_all=bool(verbose), verbose=bool(verbose))


def as_covariance(name: str, value: Any) -> Floats:
    given = check.numeric(name, value)
    if given.ndim != 2 or not 0 < len(given) == given.shape[1]:
        raise ValueError(f"{name} must be a square covariance matrix, but its shape is {given.shape}")
    precision = PRECISION[4 if given.dtype.kind == "f" and given.itemsize < 8 else 8]
    by_rows = given.T if given.flags.f_contiguous else given
    S = semidefinite.checked(name, np.require(by_rows, np.float64, "CA"), precision)
    require_variances(name, S.diagonal() > 0)
    check.magnitude(name, float(S.diagonal().min()))
    return S


def require_variances(name: str, has_variance: Any, names: Any = None) -> None:
    if not has_variance.all():
        j = int(has_variance.argmin())
        raise ValueError(
            f"column {j if names is None else repr(names[j])} of {name} has no variance, so its precision is "
            "infinite: drop every constant column"
        )


def as_weights(value: Any, d: int) -> Floats | None:
    if value is None:
        return None
    weights = check.numeric("penalty_weights", value).astype(np.float64, order="C")
    if weights.shape != (d, d):
        raise ValueError(f"penalty_weights must have shape ({d}, {d}), one for each pair, not {weights.shape}")
    np.fill_diagonal(weights, 0)
    check.require("penalty_weights", weights >= 0, "a weight must be a number from 0 to inf", weights)
    is_mirrored = np.isclose(weights, weights.T, rtol=PRECISION[4], atol=0)
    check.require("penalty_weights", is_mirrored, "it differs from its mirror image, but must be symmetric", weights)
    return weights / 2 + weights.T / 2


def fit_network(
    S: Floats, alpha: float, weights: Floats | None, limits: Limits, earlier: tuple[Floats, Floats] | None = None
) -> Network:
    penalties = penalties_at(alpha, weights, len(S))
    network = solve_network(S, penalties, limits, earlier)
    if network.status == "no_minimiser" and not penalties.any():
        raise ValueError("the covariance is singular, so with no penalty it has no precision: alpha must be above 0")
    if network.status != "converged":
        warn_of(f"The graphical lasso reached a gap of {network.costs[-1][1]:.3g}, not tol: {ADVICE[network.status]}.")
    return network


@parameters
class NetworkEstimator(EmpiricalCovariance):
    _: KW_ONLY
    penalty_weights: Any = None
    mode: str = "cd"
    tol: float = 1e-6
    enet_tol: float = 1e-4
    max_iter: int | None = None
    verbose: int = False
    eps: float = EPS
    assume_centered: bool = False

    store_precision = True

    def _limits(self) -> Limits:
        return as_limits(self.mode, self.tol, self.max_iter, self.verbose)

    def _rows(self, X: Any) -> Floats:
        """Check the rows, and set what is known of their columns."""
        check.unmasked("X", X)
        rows = validate_data(self, X, dtype=np.float64, ensure_min_samples=2, ensure_all_finite=False)
        check.require("X", np.isfinite(rows), "every value must be finite, not NaN or inf", rows)
        has_variance = varies(rows, check.flag("assume_centered", self.assume_centered))
        require_variances("X", has_variance, getattr(self, "feature_names_in_", None))
        sizes = np.abs(rows).max(axis=0)
        for size in sizes.min(), sizes.max():
            check.magnitude("X", float(size))
        self.location_ = np.zeros(rows.shape[1]) if self.assume_centered else rows.mean(axis=0)
        return rows

    def _store(self, network: Network) -> Self:
        self.covariance_ = network.covariance
        self.precision_ = network.precision
        self.costs_ = network.costs
        self.n_iter_ = network.sweeps
        self.objective_, self.dual_gap_ = network.costs[-1]
        self.converged_ = network.status == "converged"
        return self


@documented(NETWORK)
@parameters
class GraphicalLasso(NetworkEstimator):
    """A sparse precision matrix, whose entries that are not zero are the edges of a network of the columns.

    For the covariance S of the rows, it minimises over the positive definite matrices P::

        -log det P + trace(S P) + alpha * sum over i != j of penalty_weights[i, j] * |P[i, j]|

    There may be fewer rows than columns. The penalty depends on their units, so standardise them first.

    Parameters
    ----------
    covariance : "precomputed"
        With it, `fit` takes S in place of the rows.
    warm_start : bool
        Start from the last fit, as along a path of falling alphas.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn.preprocessing import scale
    >>> model = bc.GraphicalLasso(alpha=0.1).fit(scale(load_breast_cancer().data))
    >>> print(round(model.objective_, 5), ((model.precision_ != 0).sum() - 30) // 2, model.converged_)
    1.29095 151 True
    """

    alpha: float = 0.01
    _: KW_ONLY
    covariance: str | None = None
    warm_start: bool = False

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array or data frame of shape (n, d)
            The rows, or else their covariance if that is "precomputed". It is never changed.
        y : None
            Not used.

        Returns
        -------
        self
            The fitted estimator.
        """
        alpha = check.number("alpha", self.alpha)
        limits = self._limits()
        with threads.limit(None):
            S = self._covariance(X)
            is_warm = check.flag("warm_start", self.warm_start) and np.shape(getattr(self, "precision_", 0)) == S.shape
            earlier = (self.covariance_, self.precision_) if is_warm else None
            return self._store(fit_network(S, alpha, as_weights(self.penalty_weights, len(S)), limits, earlier))

    def _covariance(self, X: Any) -> Floats:
        if self.covariance is None:
            return covariance_of(self._rows(X), self.assume_centered)
        check.choice("covariance, if not None,", self.covariance, ["precomputed"])
        S = as_covariance("X", X)
        validate_data(self, X, skip_check_array=True)
        self.location_ = np.zeros(len(S))
        return S


@documented(NETWORK)
@parameters
class GraphicalLassoCV(Splitting, NetworkEstimator):
    """The graphical lasso, with the alpha that gives held-out rows the highest Gaussian likelihood.

    Parameters
    ----------
    alphas : int or array
        The values to choose from; or a count for a geometric grid down from the empty network, which is then refined.
    n_refinements : int
        The number of grids, each of which lies around the best alpha so far. Given values are not refined.
    cv : int, splitter or (train, test) pairs
        None is five unshuffled folds.
    n_jobs : int
        How many folds run at once. None follows the usable cores.

    Attributes
    ----------
    alpha_ : float
        The chosen alpha.
    cv_results_ : dict of arrays
        "alphas", and for each the "split0_test_score" and so on, their "mean_test_score" and their "std_test_score".
        The last alpha is 0, for comparison. It is never chosen, and scores -inf where the covariance is singular.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_wine
    >>> from sklearn.preprocessing import scale
    >>> model = bc.GraphicalLassoCV().fit(scale(load_wine().data))
    >>> print(round(model.alpha_, 2), model.converged_)
    0.25 True
    """

    _: KW_ONLY
    alphas: Any = 4
    n_refinements: int = 4
    cv: Any = None
    n_jobs: int | None = None

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Choose alpha, and fit the model on all rows.

        Parameters
        ----------
        X : array or data frame of shape (n, d)
            The rows. They are never changed.
        y : array of shape (n,)
            Only for the splitter.
        **params
            For the splitter, such as `groups`.

        Returns
        -------
        self
            The fitted estimator.
        """
        limits = self._limits()
        rows = self._rows(X)
        weights = as_weights(self.penalty_weights, rows.shape[1])
        with threads.limit(None):
            S = covariance_of(rows, self.assume_centered)
        quiet = limits._replace(certifies_all=False)
        folds = NetworkFolds(rows, self._folds(rows, y, params), weights, self.assume_centered, quiet)
        alphas, scores = self._search(folds, largest_alpha(S, weights))
        means = scores.mean(axis=0)
        self.alpha_ = float(alphas[means.argmax()])
        if len(alphas) > 1 and means[-1] > means[:-1].max() + STILL_IMPROVING:
            check.advise(
                f"The best score is at the smallest alpha, {self.alpha_:.3g}, and is still improving. Try smaller "
                "alphas, unless some columns repeat or add up to others: the likelihood then has no maximum, so drop them."
            )
        unpenalised = NetworkFolds(rows, folds.folds, None, self.assume_centered, quiet).score(np.zeros(1), self.n_jobs)
        self.cv_results_ = score_table(np.append(alphas, 0), np.hstack([scores, [one.scores for one in unpenalised]]))
        with threads.limit(None):
            return self._store(fit_network(S, self.alpha_, weights, limits))

    def _search(self, folds: NetworkFolds, top: float) -> tuple[Floats, Floats]:
        """Return the falling alphas of all grids, and a row of their scores for each fold."""
        n_grids = check.integer("n_refinements", self.n_refinements, 1)
        if np.ndim(self.alphas):
            grid = as_grid(self.alphas)
            n_grids = 1
        else:
            grid = np.geomspace(top, DEPTH * top, check.integer("alphas", self.alphas, 1))
        alphas, scores, statuses = np.empty(0), np.empty((len(folds.folds), 0)), []
        for _ in range(n_grids):
            scored = folds.score(grid, self.n_jobs)
            statuses += [status for one in scored for status in one.statuses]
            alphas = np.append(alphas, grid)
            order = np.argsort(-alphas, kind="stable")
            alphas = alphas[order]
            scores = np.hstack([scores, [one.scores for one in scored]])[:, order]
            grid = finer_grid(alphas, int(scores.mean(axis=0).argmax()), len(grid))
        if short := [status for status in statuses if status != "converged"]:
            warn_of(f"{len(short)} of {len(statuses)} fits on the folds did not reach tol. In one, {ADVICE[short[0]]}.")
        return alphas, scores


def as_grid(alphas: Any) -> Floats:
    """Return them in falling order."""
    check.integer("the number of alphas", len(alphas), 1)
    for i, alpha in enumerate(alphas):
        check_scalar(alpha, f"alphas[{i}]", Real, min_val=0, include_boundaries="neither")
    return np.sort(check.finite("alphas", alphas))[::-1]


def score_table(alphas: Floats, scores: Floats) -> dict[str, Floats]:
    table = {"alphas": alphas} | {f"split{i}_test_score": row for i, row in enumerate(scores)}
    with np.errstate(invalid="ignore"):  # scores of -inf have no spread
        return table | {"mean_test_score": scores.mean(axis=0), "std_test_score": scores.std(axis=0)}
