"""Stability selection (Meinshausen and Bühlmann, 2010), on complementary halves (Shah and Samworth, 2013)."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import solvers
from ._data.features import Features
from ._model.summary import Summary
from ._selection.paths import as_options
from ._selection.progress import with_progress
from ._solver import sharing
from ._solver.options import as_seed
from ._util import validation as check
from ._util.docs import plain_signature
from ._util.types import Floats, Indices
from .cv import shared_grid
from .problem import Problem
from .result import ConvergenceWarning, Solution, Solutions, Stored, Tabular

__all__ = ["StabilityResult", "stability_selection"]

HIGHEST = 0.9  # threshold that a choice of alpha may need. Above it, a few odd resamples would veto a true effect
DEPTH = 0.05  # of the default grid. The bound is void long before a path has run its usual course


@plain_signature
@dataclass(frozen=True, eq=False, repr=False)
class StabilityResult(Stored, Tabular):
    """How often each column is chosen, over random halves of the rows.

    Attributes
    ----------
    alphas : array
        The grid.
    frequencies : array of shape (alphas, d)
        The share of the halves in which a column's coefficient is not zero. A group counts as a whole.
    n_resamples : int
        The number of halves.
    feature_names : tuple of str or None
        The name of each column.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import make_regression
    >>> X, y = make_regression(200, 50, n_informative=3, noise=5, shuffle=False, random_state=2)
    >>> result = bc.stability_selection(bc.Problem(X, y, penalty=bc.Penalty(l1=1)), 10)
    >>> result.frequencies.shape
    (10, 50)
    """

    alphas: Floats
    frequencies: Floats
    n_resamples: int
    feature_names: tuple[str, ...] | None
    _candidates: Indices  # each column's group, or -1 if the penalty has no say in it

    def cutoff(self, false_positives: float = 1.0) -> tuple[int | None, float]:
        """Find the alpha and the frequency at which the bound is met.

        If fits choose q of p candidates on average, no more than q^2 / ((2 t - 1) p) of those with no effect are
        expected to reach a frequency t. That holds if they are all as likely to be chosen, and no more so than by
        guessing. This takes the alpha furthest along the path at which t need not exceed 0.9.

        Parameters
        ----------
        false_positives : float
            The most that are to be expected.

        Returns
        -------
        index : int or None
            In `alphas`. None if even the largest chooses too many.
        threshold : float
            The least t there.
        """
        allowed = check.number("false_positives", false_positives, positive=True)
        groups, members = np.unique(self._candidates, return_index=True)
        order, members = np.argsort(-self.alphas, kind="stable"), members[groups >= 0]
        chosen = self.frequencies[:, members].sum(axis=1)[order]
        thresholds = (1 + chosen**2 / (allowed * max(len(members), 1))) / 2
        last = int(np.append(thresholds > HIGHEST, True).argmax()) - 1
        return (None, np.inf) if last < 0 else (int(order[last]), float(thresholds[last]))

    def selected(self, false_positives: float = 1.0) -> Indices:
        """Give the columns that pass the `cutoff`. Those that the penalty leaves free are not among them.

        Parameters
        ----------
        false_positives : float
            The most columns, or groups, with no effect that are to be expected among them.

        Returns
        -------
        array of int
            Their positions, in rising order.
        """
        index, threshold = self.cutoff(false_positives)
        if index is None:
            check.advise("Even the largest alpha chooses too many columns for this bound. Pass larger alphas.")
        return np.flatnonzero((self.frequencies[index or 0] > threshold) & (self._candidates >= 0))

    def summary(self, false_positives: float = 1.0) -> Summary:
        """List the selected columns by name, the most stable first.

        Parameters
        ----------
        false_positives : float
            As in `selected`.

        Returns
        -------
        table
            It prints as text, and shows as a table in a notebook.
        """
        (index, threshold), columns = self.cutoff(false_positives), self.selected(false_positives)
        frequencies = self.frequencies[index or 0]
        names = np.array(self.feature_names or Features.unnamed(len(frequencies)).names)
        columns = columns[np.argsort(-frequencies[columns], kind="stable")]
        title = (
            f"Chosen in over {min(threshold, 1):.0%} of {self.n_resamples} halves "
            f"at alpha {self.alphas[index or 0]:.4g}; expected false positives: at most {false_positives:g}"
        )
        return Summary(title, {"feature": names[columns], "frequency": frequencies[columns]}, {"frequency": ".2f"})

    def __repr__(self) -> str:
        count, d = self.frequencies.shape
        return f"StabilityResult({self.n_resamples} halves, {count} alphas x {d} columns)"


@plain_signature
def stability_selection(
    problem: Problem,
    alphas: int | ArrayLike = 30,
    *,
    n_resamples: int = 100,
    random_state: Any = 0,
    eps: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> StabilityResult:
    """Fit a path on many halves of the rows, to choose columns with a bound on the false ones.

    Each random split gives two halves, which are alike in their classes or events. A matched set stays whole. The
    halves share X, in which the other rows get no weight, and run on threads.

    Parameters
    ----------
    problem : Problem
        Its penalty must have an L1 or a group term.
    alphas : int or array
        A count asks for a geometric grid, from about the empty model down to `eps` times that.
    n_resamples : int
        The number of halves, which is even.
    random_state : int, NumPy generator or None
        Seeds the splits.
    eps : float, optional
        The default is 0.05.
    n_jobs : int, optional
        How many halves run at once, as in `cross_validate`.
    progress : bool, optional
        As in `solve_path`.
    **options
        Those of `solve`, which apply to every fit.

    Returns
    -------
    StabilityResult
        Its `selected` gives the columns.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 100))
    >>> y = X[:, :3].sum(axis=1) + rng.standard_normal(200)
    >>> bc.stability_selection(bc.Problem(X, y, penalty=bc.Penalty(l1=1))).selected(false_positives=0.5)
    array([0, 1, 2])
    """
    from ._selection import folds, jobs, splits  # they import scikit-learn and joblib

    if not isinstance(problem, Problem):
        given = check.type_name(problem)
        raise TypeError(f"problem must be a blockcd.Problem, which has rows to resample, not {given}")
    if not (problem.penalty.l1 or problem.penalty.group):
        raise ValueError("penalty chooses no columns: give it l1 or group")
    if check.integer("n_resamples", n_resamples, 2) % 2:
        raise ValueError(f"n_resamples must be even, since halves come in pairs, not {n_resamples}")
    settings, seed = as_options(options), as_seed(random_state)
    problem = problem._gathered()._under(settings.memory)
    weights, matrix = splits.row_weights(problem), problem._canonical.matrix
    if np.count_nonzero(weights) < 4:
        raise ValueError("problem must have at least 4 rows of positive weight, for each half to have two")
    values, candidates = candidate_grid(problem, alphas, eps, settings), candidates_of(problem)
    plan = folds.Plan([], None, settings, copies=False)  # type: ignore[arg-type]

    def fit(k: int) -> tuple[list[Indices], list[Solution]]:
        ties = np.random.default_rng([seed, k // 2]).random(len(weights))
        rows = np.flatnonzero(splits.dealt(problem, 2, ties=ties)[k % 2][0])
        path = plan.train(problem, values, rows, f"resample {k}")
        return [np.unique(groups[one.places % len(groups)]) for one in path], list(Solutions.of(path).without_coefs())

    groups = np.where(candidates < 0, len(candidates) + np.arange(len(candidates)), candidates)
    tasks = [partial(fit, k) for k in range(n_resamples)]
    counts = np.zeros((len(values), groups.max() + 1))
    paths: list[list[Solution]] = []
    running = jobs.run(
        tasks, n_jobs, settings.n_threads, matrix.scan_cost >= sharing.THREADED_SCAN, not matrix.in_memory
    )
    try:
        for supports, path in with_progress(running, n_resamples, progress, "stability selection"):
            paths.append(path)
            for count, support in zip(counts, supports, strict=True):
                count[support] += 1
    finally:
        running.close()
    if message := solvers.shortfall([one for path in paths for one in path], settings):
        short = [k for k, path in enumerate(paths) if solvers.shortfall(path, settings)]
        check.advise(f"{message} This concerns {check.numbered('resample', short)}.", ConvergenceWarning)
    return StabilityResult(values, counts[:, groups] / n_resamples, n_resamples, problem.feature_names, candidates)


def candidate_grid(problem: Problem, alphas: Any, eps: float | None, options: Any) -> Floats:
    """Half of the rows have chance correlations that are larger by the root of two, so it starts that much higher."""
    values = shared_grid(problem, alphas, DEPTH if eps is None else eps, options)
    return values * np.sqrt(2) if isinstance(alphas, int | np.integer) else values


def candidates_of(problem: Problem) -> Indices:
    canonical, penalty, d = problem._canonical, problem.penalty, problem.shape[1]
    R, whole_groups = canonical.regulariser, penalty.group and isinstance(penalty.groups, np.ndarray) and not penalty.l1
    chosen = np.zeros(d, bool)
    chosen[canonical.layout.locate(np.flatnonzero((R.thresholds() > 0) & (R.lower < R.upper)))[0]] = True
    chosen[canonical.constant] = False
    return np.where(chosen, np.unique(penalty.groups, return_inverse=True)[1] if whole_groups else np.arange(d), -1)
