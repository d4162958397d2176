"""The adaptive lasso (Zou, 2006): each column's penalty is divided by the size of its coefficient in a first fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._selection.folds import Plan
from .._selection.runs import run
from .._selection.scoring import scorer_of
from .._selection.splits import dealt, row_weights, split
from .._solver.options import Options
from .._util.types import Floats
from ..cv import CVResult, shared_grid
from ..penalty import SLOPE, Penalty
from ..problem import Problem

FOLDS, ALPHAS, TOL = 5, 25, 1e-5  # of the first fit, which only has to give sizes


def adapted(problem: Problem, weights: Floats | None, options: Options) -> Penalty:
    """The first fit is that of the same penalty, at the alpha which cross-validation on these rows alone chooses.

    `weights` stand in for the problem's own, if they leave a class with none.
    """
    penalty, options = problem.penalty, replace(options, tol=max(TOL, options.tol), x0=None, verbose=0)
    if isinstance(penalty, SLOPE):
        raise ValueError("adaptive=True needs a penalty that takes weights, which SLOPE does not")
    if isinstance(penalty.groups, dict):
        raise ValueError("adaptive=True needs groups that do not overlap, given as a label for each column")
    given = row_weights(problem) if weights is None else weights
    count = min(FOLDS, int(np.count_nonzero(given * problem._canonical.datafit.shares)))
    folds = split(problem, dealt(problem, count, weights), problem.y, given)
    scorer = scorer_of(problem, None, problem.y, {"sample_weight": given})
    plan = Plan(folds, scorer, options, progress=False, weights=weights, name="the first fit of adaptive=True")
    (outcome,) = run(plan, [(problem, shared_grid(problem, ALPHAS, None, options))])
    coef = np.atleast_2d(CVResult(outcome.scores, scorer.name, outcome.path).best.coef)
    sizes = np.hypot.reduce(np.abs(coef), axis=0) * (np.sqrt(problem._canonical.variance) if problem.standardize else 1)
    changes: dict[str, Any] = {}
    if penalty.l1 or not penalty.group:
        changes["weights"] = divided(penalty.weights, 1.0, sizes)
    if penalty.group:
        labels = np.arange(len(sizes)) if penalty.groups is None else penalty.groups
        _, member, counts = np.unique(labels, return_inverse=True, return_counts=True)
        lengths = np.sqrt(np.bincount(member, sizes * sizes))
        changes["group_weights"] = divided(penalty.group_weights, np.sqrt(counts), lengths)
    return replace(penalty, **changes)


def divided(weights: Floats | None, default: Floats | float, sizes: Floats) -> Floats:
    """What was free stays so, and what the first fit left out is excluded."""
    weights = np.broadcast_to(default if weights is None else weights, sizes.shape)
    return np.divide(weights, sizes, out=np.where(weights > 0, np.inf, 0), where=sizes > 0)
