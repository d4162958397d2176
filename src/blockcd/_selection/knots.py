"""The errors of an exact path, which are quadratic in alpha between its knots."""

from functools import partial

import numpy as np

from .._solver.least_angle import Homotopy, Knots, Rule
from .._solver.options import Options
from .._util.types import Floats
from ..problem import Problem
from . import jobs
from .splits import Fold, row_weights
from .training import training_problem

FEW = 20  # columns: their Gram matrix is sooner found anew for each fold than downdated
LARGE = 100_000  # entries of X: the path of fewer holds the GIL for most of its time


class Errors:
    """The mean squared errors of some rows along a path. Beyond its ends they stay as they are there."""

    def __init__(self, homotopy: Homotopy, knots: Knots, shares: Floats) -> None:
        """`shares` has one for every row, and sums to 1."""
        self.alphas = knots.alphas
        self.at_knots = np.empty(len(knots.alphas))
        self.bends = np.zeros(len(knots.alphas))  # the mean square of the change along the segment before each knot
        rows = shares.nonzero()[0]
        roots = np.sqrt(shares[rows])
        last = None
        for strip in homotopy.strips(len(knots.alphas)):
            residuals = homotopy.residuals(knots.columns, knots.values[strip])[:, rows] * roots
            changes = np.diff(residuals, axis=0, prepend=residuals[:1] if last is None else last)
            self.at_knots[strip] = np.einsum("ij,ij->i", residuals, residuals)
            self.bends[strip] = np.einsum("ij,ij->i", changes, changes)
            last = residuals[-1:]

    def at(self, alphas: Floats) -> Floats:
        positions = np.interp(-alphas, -self.alphas, np.arange(len(self.alphas)))
        after = np.ceil(positions).astype(np.intp)
        back = after - positions  # the share of the way back to the knot before
        chord = (1 - back) * self.at_knots[after] + back * self.at_knots[after - 1]
        return chord - back * (1 - back) * self.bends[after]


def held_out_errors(
    problem: Problem, folds: list[Fold], rule: Rule, options: Options, n_jobs: int | None
) -> list[Errors]:
    """A fold is the whole problem with no weight on its other rows, so X is not copied."""
    canonical = problem._canonical
    n, d = problem.shape
    downdates = canonical.matrix.downdates_gram and FEW < d <= min(n, 2 * rule.most_steps)
    if downdates:
        canonical.gram()
    tasks = [partial(errors_of, problem, fold, rule, options, downdates) for fold in folds]
    in_turn = not canonical.matrix.in_memory
    return list(jobs.run(tasks, n_jobs, options.n_threads, large=canonical.matrix.entries > LARGE, in_turn=in_turn))


def errors_of(problem: Problem, fold: Fold, rule: Rule, options: Options, downdates: bool) -> Errors:
    homotopy = Homotopy(training_problem(problem, fold.train, options, downdates, copies=False)._canonical)
    weights = row_weights(problem) * np.bincount(fold.test, minlength=problem.shape[0])
    return Errors(homotopy, homotopy.follow(rule), weights / weights.sum())
