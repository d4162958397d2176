"""The lasso of one column of X on the others, which says what confounds it."""

from collections.abc import Iterator
from math import sqrt

import numpy as np

from .. import _solver
from .._data.frames import Encoded
from .._model.canonical import Canonical, with_null_gradients
from .._solver.active_set.parts import held_columns
from .._solver.options import Options
from .._solver.route import active_set_uses_gram
from .._solver.together import Together, may_join
from .._util.types import Array, Floats, Indices
from ..penalty import Penalty
from ..problem import Problem
from ..result import Solution

TOL = 1e-3  # any direction gives a valid error, so these fits may be rough
SETTLED = 0.8  # the noise has been found once a fit leaves this share of the estimate that it was made for
TRIALS = np.geomspace(1, 4e-6, 36)  # of the first estimate of the noise, down to where a column is explained
EXPLAINED = 1e-10  # a column with so small a share of its variance left depends on the others
LARGEST_LEVEL = 0.5  # of the penalty over the noise, which few rows would otherwise take above every correlation


class Nodewise:
    """Scaled lassos (Sun and Zhang, 2012): the penalty is a fixed multiple of the residual's standard deviation.

    That multiple is a `threshold` over the root of the rows. The `weights` are those of the rows, and only the
    `allowed` columns may enter. It will be asked for `count` columns.
    """

    def __init__(
        self, problem: Problem, weights: Floats, allowed: Array, threshold: float, count: int, seed: int
    ) -> None:
        n = np.count_nonzero(weights)
        self.weighted = Problem(
            Encoded(problem.X),
            np.zeros(len(weights)),
            penalty=Penalty(l1=1),
            fit_intercept=problem.fit_intercept,
            sample_weight=weights,
            standardize=True,
        )._under(None)
        self.penalty_weights = np.where(allowed, 1, np.inf)
        self.level = min(threshold / sqrt(n), LARGEST_LEVEL)
        self.most_columns = n // 2
        self.options = Options(tol=TOL, random_state=seed)
        self.selected: dict[int, Indices] = {}

        canonical = self.weighted._canonical
        canonical.shared.users = count
        squares = canonical.variance if canonical.fit_intercept else canonical.squares
        self.units = 1 / np.sqrt(np.where(squares > 0, squares, np.inf))
        is_compiled = may_join(None, canonical, TRIALS, self.options)
        if is_compiled and not active_set_uses_gram(canonical, TRIALS, self.options):
            canonical.shared.columns = held_columns(canonical)

    def of(self, j: int) -> Indices:
        """Return the columns that the lasso of column j selects."""
        if j not in self.selected:
            self.selected[j] = self.fitted(j)
        return self.selected[j]

    def fitted(self, j: int) -> Indices:
        """The noise starts at what the best column alone leaves."""
        matrix = self.weighted._canonical.matrix
        column = matrix.matvec(np.array([j]), np.ones((1, 1)))[0] + matrix.centre[j]
        weights = self.penalty_weights.copy()
        weights[j] = np.inf
        problem = self.weighted._sibling(Penalty(l1=self.level, weights=weights), column)
        (canonical,) = with_null_gradients([problem._canonical])
        assert canonical.null_gradient is not None
        explained = np.square(canonical.null_gradient[0] * self.units / weights)
        variance = 2 * canonical.null_loss
        if explained.max() >= (1 - EXPLAINED) * variance:
            return explained.argmax(keepdims=True)
        noises = sqrt(variance - explained.max()) * TRIALS
        for noise, fit in zip(noises.tolist(), point_by_point(canonical, noises, self.options), strict=True):
            left = 2 * max(fit.loss, 0)
            if left <= EXPLAINED * variance or sqrt(left) >= SETTLED * noise or len(fit.places) >= self.most_columns:
                break
        return np.sort(fit.places)


def point_by_point(problem: Canonical, alphas: Floats, options: Options) -> Iterator[Solution]:
    """Yield the fits of a path. The compiled driver would otherwise go to its end before it gave the first."""
    if not may_join(None, problem, alphas, options):
        yield from _solver.solutions(problem, alphas, None, options)
        return
    path = Together(None, [problem], [alphas], [options])
    for _ in alphas:
        yield from path.advance(1)[0]
