"""Cross-validation of any problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _threads, solvers
from ._solver.options import Options
from ._types import Floats
from .path import as_alphas, as_options, check_eps, grid
from .problem import Problem
from .result import Path, Result, Stored

__all__ = ["CVResult", "cross_validate"]


@dataclass(frozen=True, eq=False, repr=False)
class CVResult(Stored):
    """Held-out scores along a path.

    Attributes
    ----------
    scores : (folds, alphas) array
        Higher is better.
    score_name : str
    path : Path
        The fits on all the rows.
    """

    scores: Floats
    score_name: str
    path: Path

    @property
    def alphas(self) -> Floats:
        return self.path.alphas

    @property
    def mean_scores(self) -> Floats:
        return self.scores.mean(axis=0)

    @property
    def standard_errors(self) -> Floats:
        """Of `mean_scores`. They are 0 if there is one fold."""
        count, unit = len(self.scores), np.abs(self.scores).max(axis=0)
        with np.errstate(invalid="ignore"):  # an infinite score has no standard error
            spread = unit * (self.scores / np.where(unit > 0, unit, 1)).std(axis=0)  # squares could overflow
        return spread / np.sqrt(max(count - 1, 1))

    def _largest_within(self, margin: float) -> int:
        means = self.mean_scores
        return int(np.where(means >= means.max() - margin, self.alphas, -1).argmax())

    @property
    def best_index(self) -> int:
        """Where the mean score is highest. A tie goes to the larger alpha."""
        return self._largest_within(0)

    @property
    def one_se_index(self) -> int:
        """The largest alpha whose mean score is within one standard error of the best."""
        return self._largest_within(np.nan_to_num(self.standard_errors[self.best_index]))

    @property
    def best_alpha(self) -> float:
        return float(self.alphas[self.best_index])

    @property
    def one_se_alpha(self) -> float:
        return float(self.alphas[self.one_se_index])

    @property
    def best(self) -> Result:
        """The fit on all the rows at `best_alpha`."""
        return self.path[self.best_index]

    @property
    def one_se(self) -> Result:
        """The fit on all the rows at `one_se_alpha`."""
        return self.path[self.one_se_index]

    def __repr__(self) -> str:
        best = self.best_index
        return (
            f"CVResult({len(self.scores)} folds x {len(self.alphas)} alphas, best_alpha={self.best_alpha:.4g}, "
            f"one_se_alpha={self.one_se_alpha:.4g}, "
            f"{self.score_name}={self.mean_scores[best]:.4g} +/- {self.standard_errors[best]:.2g})"
        )


def cross_validate(
    problem: Problem,
    alphas: int | ArrayLike = 100,
    *,
    cv: Any = 5,
    scoring: Any = None,
    groups: ArrayLike | None = None,
    eps: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> CVResult:
    """Score a path on held-out rows.

    Every fold follows one grid, which comes from all the rows, and is standardised on its own training rows.

    Parameters
    ----------
    problem : Problem
    alphas, eps, progress
        As in `solve_path`.
    cv : int, scikit-learn splitter, or iterable of (train, test) rows
        A count gives consecutive folds, not shuffled, and stratified for a classification loss.
    scoring : str or callable, optional
        A scikit-learn scorer. The default is minus the mean loss, scaled as scikit-learn's
        neg_mean_squared_error, neg_log_loss or neg_mean_poisson_deviance where one applies.
    groups : one label per row, optional
        For the splitter.
    n_jobs : int, optional
        How many folds run at once. The default is `n_threads`. Under `joblib.parallel_config(backend=...)`
        they run on that back end.
    **options
        Those of `solve`, which apply to every fit.
    """
    from . import _folds  # it imports scikit-learn

    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a blockcd.Problem, which has rows to hold out, not {type(problem).__name__}")
    settings = as_options(options)
    y = problem.y if problem.y.size > len(problem.y) or problem.coef_shape[:-1] == (1,) else problem.y.ravel()
    folds = _folds.split(problem, cv, y, **({} if groups is None else {"groups": groups}))
    scorer = _folds.Scorer(problem, scoring, y, {"sample_weight": problem.sample_weight})
    plan = _folds.Plan(folds, scorer, settings, n_jobs, progress)
    (outcome,) = plan.run([(problem, shared_grid(problem, alphas, eps, settings))])
    solvers.warn(outcome.solutions, settings)
    return CVResult(outcome.scores, scorer.name, outcome.path)


def shared_grid(problem: Problem, alphas: Any, eps: float | None, options: Options) -> Floats:
    """The alphas of `solve_path`, without its fits."""
    check_eps(eps)
    if not isinstance(alphas, int | np.integer):
        return as_alphas(alphas)
    with _threads.limit(options.n_threads):
        return grid(problem, alphas, eps, options, points=1)[0]
