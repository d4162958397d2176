"""Cross-validation of the graphical lasso, by the Gaussian log-likelihood of held-out rows."""

from functools import partial
from math import log, pi
from typing import NamedTuple

import numpy as np

from .._solver.graphical import Limits, penalties_at, solve_network
from .._util.types import Array, Floats
from . import jobs
from .splits import Fold

DEPTH = 1e-2  # the last alpha of a first grid over its first, and how far a refinement goes beyond its end
LARGE = 100  # columns: the fits of fewer hold the GIL for most of their time


class Scored(NamedTuple):
    scores: Floats  # of each alpha
    statuses: list[str]


def covariance_of(X: Floats, assume_centered: bool) -> Floats:
    deviations = X if assume_centered else X - X.mean(axis=0)
    S = deviations.T @ deviations
    S /= len(X)
    return S


def varies(X: Floats, assume_centered: bool) -> Array:
    """Return the mask of the columns that have some variance. Rounding in their means could hide that they have none."""
    return ((0 if assume_centered else X[0]) != X).any(axis=0)


def largest_alpha(S: Floats, weights: Floats | None) -> float:
    """Return the least alpha that leaves no penalised edge if none is free, or 1 if every alpha does."""
    sizes = np.abs(S) if weights is None else np.divide(np.abs(S), weights, out=np.zeros_like(S), where=weights > 0)
    np.fill_diagonal(sizes, 0)
    return float(sizes.max()) or 1.0


def finer_grid(alphas: Floats, best: int, count: int) -> Floats:
    """Return some alphas between the neighbours of the best of some falling ones, or else beyond their end."""
    if best == len(alphas) - 1:
        ends = alphas[best], DEPTH * alphas[best]
    else:
        ends = alphas[max(best - 1, 0)], alphas[best + 1]
    return np.geomspace(*ends, count + 2)[1:-1]


class NetworkFolds:
    """Scores alphas on some folds of X."""

    def __init__(
        self, X: Floats, folds: list[Fold], weights: Floats | None, assume_centered: bool, limits: Limits
    ) -> None:
        self.X = X
        self.folds = folds
        self.weights = weights
        self.assume_centered = assume_centered
        self.limits = limits

    def score(self, alphas: Floats, n_jobs: int | None) -> list[Scored]:
        tasks = [partial(self.score_fold, fold, alphas) for fold in self.folds]
        return list(jobs.run(tasks, n_jobs, None, large=self.X.shape[1] >= LARGE, in_turn=False))

    def score_fold(self, fold: Fold, alphas: Floats) -> Scored:
        """A column that is constant in the training rows has no edge at any alpha, and is left out."""
        kept = varies(self.X[fold.train], self.assume_centered).nonzero()[0]
        if not len(kept):
            return Scored(np.zeros(len(alphas)), [])
        train, test = (self.X[np.ix_(rows, kept)] for rows in fold)
        weights = None if self.weights is None else self.weights[np.ix_(kept, kept)]
        S = covariance_of(train, self.assume_centered)
        held_out = self.held_out_covariance(train, test)
        scored = Scored(np.empty(len(alphas)), [])
        earlier = None
        for i, alpha in enumerate(alphas):
            network = solve_network(S, penalties_at(alpha, weights, len(S)), self.limits, earlier)
            earlier = network.covariance, network.precision
            twice = network.log_determinant - np.vdot(held_out, network.precision) - len(S) * log(2 * pi)
            scored.scores[i] = -np.inf if network.status == "no_minimiser" else twice / 2
            scored.statuses.append(network.status)
        return scored

    def held_out_covariance(self, train: Floats, test: Floats) -> Floats:
        """It is about the rows' own mean, as in scikit-learn, unless there is only one."""
        if len(test) == 1 and not self.assume_centered:
            return covariance_of(test - train.mean(axis=0), True)
        return covariance_of(test, self.assume_centered)
