"""Cross-validation of any problem."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._model.summary import Summary
from ._selection.outcomes import shortfall
from ._selection.paths import as_alphas, as_options, check_eps, grid
from ._selection.patience import as_patience
from ._selection.relax import as_shares
from ._solver.options import Options
from ._util import threads
from ._util import validation as check
from ._util.docs import documented, plain_signature
from ._util.types import Floats
from ._util.validation import advise, choice
from .path import solve_path
from .penalty import Penalty
from .problem import Problem
from .result import ConvergenceWarning, Path, Result, Stored, Tabular

__all__ = ["CVResult", "cross_validate"]

RULES = "best", "one_se"

# Whether a score is still improving at an end of the grid
STRIDE = 2  # the gain is measured over this factor in alpha, so that a fine grid does not hide it
STANDARD_ERRORS = 2  # standard errors of the folds' gains, which their mean must exceed
SLIGHT, LARGE = 1e-3, 1e-2  # shares of the score. A gain between them counts if it exceeds the score's standard error
NEARLY_EMPTY = 1e-2  # the share of the null loss that such a model gains


@plain_signature
@dataclass(frozen=True, eq=False, repr=False)
class CVResult(Stored, Tabular):
    """Held-out scores along a path, as `cross_validate` returns them.

    Attributes
    ----------
    alphas : array
        The grid.
    path : Path
        The fits on all the rows.
    scores : array of shape (folds, alphas)
        Higher is better. A fold that has no concordance is left out, with a warning.
    score_name : str
        What they measure.
    mean_scores : array
        Over the folds, each counted equally.
    standard_errors : array
        Those of the means. They are 0 if there is one fold.
    best_alpha, best_index, best : float, int and Result
        Where the mean score is highest, and the fit there. A tie goes to the larger alpha.
    one_se_alpha, one_se_index, one_se : float, int and Result
        The same for the largest alpha whose mean score is within one standard error of the best.
    best_relax : float
        The share of relaxation that holds the highest mean score. All else is at this share.
    relax : array or None
        The shares, if any fit was relaxed.
    relax_scores : array of shape (shares, folds, alphas) or None
        The scores of each.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> problem = bc.Problem(X, y, "squared", bc.Penalty(l1=1), fit_intercept=True)
    >>> result = bc.cross_validate(problem, 20)
    >>> print(result.one_se.coef.nonzero()[0], result.predict(X, rule="one_se").shape)
    [1 2 3 6 8 9] (442,)
    """

    scores: Floats
    score_name: str
    path: Path
    _: KW_ONLY
    best_relax: float = 0.0
    relax: Floats | None = None
    relax_scores: Floats | None = None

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

    def _index(self, rule: str) -> int:
        return self.best_index if choice("rule", rule, RULES) == "best" else self.one_se_index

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

    @documented(Result.predict)
    def predict(self, X: Any, *, offset: ArrayLike | None = None, kind: str = "response", rule: str = "best") -> Any:
        """Apply the chosen fit to some rows.

        Parameters
        ----------
        rule : {"best", "one_se"}
            Which fit.
        """
        return self.path[self._index(rule)].predict(X, offset=offset, kind=kind)

    @documented(Result.design)
    def design(self, X: Any) -> Any:
        """Give the columns that the coefficients multiply."""
        return self.path.design(X)

    def summary(self) -> Summary:
        """List the best alpha, and the largest within a standard error of it.

        Returns
        -------
        table
            It prints as text, and shows as a table in a notebook.
        """
        rows, path = [self.best_index, self.one_se_index], self.path.summary()
        scores = {"alpha": self.alphas, "score": self.mean_scores, "standard_error": self.standard_errors}
        columns = {"rule": ["best", "one_se"]} | {
            name: values[rows] for name, values in (scores | path.columns).items()
        }
        relax = "" if self.relax is None else f", at relax={self.best_relax:g}"
        title = f"Cross-validation of {len(self.alphas)} alphas on {len(self.scores)} folds{relax}: {self.score_name}"
        return Summary(title, columns, path.formats | {"standard_error": ".3g"}, path.notes)

    def __repr__(self) -> str:
        best, relax = self.best_index, "" if self.relax is None else f"best_relax={self.best_relax:g}, "
        return (
            f"CVResult({len(self.scores)} folds x {len(self.alphas)} alphas, best_alpha={self.best_alpha:.4g}, "
            f"one_se_alpha={self.one_se_alpha:.4g}, {relax}"
            f"{self.score_name}={self.mean_scores[best]:.4g} +/- {self.standard_errors[best]:.2g})"
        )


@documented(solve_path)
def cross_validate(
    problem: Problem,
    alphas: int | ArrayLike = 100,
    *,
    cv: Any = 5,
    scoring: Any = None,
    groups: ArrayLike | None = None,
    eps: float | None = None,
    relax: float | ArrayLike = 0.0,
    patience: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> CVResult:
    """Score a path on held-out rows.

    Every fold follows one grid, which comes from all the rows, and is standardised on its own training rows.
    It warns if the best score is at an end of the grid and still improving.

    Parameters
    ----------
    problem : Problem
        Its penalty sets the proportions of the terms.
    cv : int, splitter, (train, test) pairs, fold labels or "loo"
        A count gives consecutive folds, not shuffled: stratified for a classification loss, and with like
        numbers of events for the Cox loss. Labels name the fold of each row. "loo" is leave-one-out from the
        fits on all rows: exact for ridge, and approximate for other smooth losses with L1, L2 or group terms.
    scoring : str or callable
        A scikit-learn scorer, which weighs test rows by `sample_weight`. None is minus the mean loss, scaled as
        neg_mean_squared_error, neg_log_loss or minus the mean deviance where one applies. For the Cox loss it
        is "partial_likelihood", that of a fold's rows less that of its training rows, or else "concordance".
    groups : array of shape (n,)
        One label per row, for the splitter.
    relax : float or list of float
        As in `solve_path`. The best is chosen together with alpha.
    patience : int
        End the path once so many alphas in a row have a mean score below the best before them. The result holds the
        alphas that were fitted. None fits them all.
    n_jobs : int
        How many folds run at once. None is `n_threads`. Under `joblib.parallel_config(backend=...)` they run on
        that back end.

    Returns
    -------
    CVResult
        The scores, and the path on all rows.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> problem = bc.Problem(X, y, "squared", bc.Penalty(l1=1), fit_intercept=True)
    >>> result = bc.cross_validate(problem, 20, cv="loo")
    >>> print(f"{result.one_se_alpha:.1g}", result.score_name)
    0.2 neg_mean_squared_error
    """
    from ._selection import folds as _folds  # they import scikit-learn
    from ._selection import runs, splits
    from ._selection import scoring as _scoring

    if not isinstance(problem, Problem):
        given = check.type_name(problem)
        raise TypeError(f"problem must be a blockcd.Problem, which has rows to hold out, not {given}")
    settings, problem = as_options(options), problem._gathered()
    y = problem.y if problem.y.size > len(problem.y) or problem.coef_shape[:-1] == (1,) else problem.y.ravel()
    folds = splits.split(problem, cv, y, **({} if groups is None else {"groups": groups}))
    scorer = _scoring.scorer_of(problem, scoring, y, {"sample_weight": problem.sample_weight})
    plan = _folds.Plan(folds, scorer, settings, n_jobs, progress, relax=tuple(as_shares(relax).tolist()))
    outcomes = runs.run(plan, [(problem, shared_grid(problem, alphas, eps, settings))], as_patience(patience))
    best = best_share(np.array([outcome.scores for outcome in outcomes]), plan.relax)
    result = at_share(outcomes, scorer.name, plan.relax, best)
    if message := shortfall([outcomes[best]], settings):
        advise(message, ConvergenceWarning)
    if message := beyond_the_grid(problem, result):
        advise(message)
    return result


def best_share(scores: Floats, relax: tuple[float, ...]) -> int:
    """A tie goes to the least relaxed."""
    return int(np.lexsort([relax, -scores.mean(axis=1).max(axis=1)])[0])


def at_share(outcomes: list[Any], name: str, relax: tuple[float, ...], k: int) -> CVResult:
    """From the outcome of each share."""
    result, scores = CVResult(outcomes[k].scores, name, outcomes[k].path), np.array([one.scores for one in outcomes])
    return replace(result, best_relax=relax[k], relax=np.array(relax), relax_scores=scores) if any(relax) else result


def beyond_the_grid(problem: Problem, result: CVResult, Cs: Floats | None = None) -> str | None:
    """What to change, if the best score is at an end of the grid and still improving. `Cs` stand for the alphas."""
    alphas, alpha = result.alphas, result.best_alpha
    if alphas.min() == alphas.max() or not np.isfinite(result.scores).all():
        return None
    if weakest := 0 < alpha == alphas.min():
        inside = np.abs(alphas - alphas.min(where=alphas >= STRIDE * alpha, initial=alphas.max())).argmin()
    elif alpha == alphas.max() and not nearly_empty(problem, result.best):
        inside = np.abs(alphas - alphas.max(where=alphas <= alpha / STRIDE, initial=alphas.min())).argmin()
    else:
        return None
    if not improves(result, int(inside)):
        return None
    name, value = ("alpha", alpha) if Cs is None else ("C", Cs[result.best_index])
    end, way = ("smallest", "below") if weakest == (Cs is None) else ("largest", "above")
    return (
        f"The best score is at the grid's {end} {name}, {value:.3g}, and is still improving there. "
        f"Pass {name}s that go {way} it{', or a smaller eps' if weakest and Cs is None else ''}."
    )


def improves(result: CVResult, other: int) -> bool:
    """Whether the best score beats another by more than noise, and by enough to matter."""
    best, count = result.best_index, len(result.scores)
    unit = np.abs(result.scores[:, [best, other]]).max() or 1.0  # squares could overflow
    gains, size = (result.scores[:, best] - result.scores[:, other]) / unit, abs(result.mean_scores[best]) / unit
    if count == 1:
        return gains[0] > LARGE * size
    matters = np.clip(result.standard_errors[best] / unit, SLIGHT * size, LARGE * size)
    return gains.mean() > max(STANDARD_ERRORS * gains.std() / np.sqrt(count - 1), matters)


def nearly_empty(problem: Problem, fit: Result) -> bool:
    """Whether a stronger penalty has next to nothing left to remove."""
    canonical = problem._canonical
    R, null_loss = canonical.regulariser, canonical.null_loss
    moved = canonical.layout.coordinates(fit.coef) != R.clip(0.0)
    penalised = (R.thresholds() > 0) | (R.l2 > 0)
    has_nothing_left = not moved[penalised].any() and not canonical.structure
    return has_nothing_left or abs(null_loss - fit.objective) <= NEARLY_EMPTY * abs(null_loss)


def advise_if_idle(alphas: list[float], penalty: Penalty) -> None:
    """Warn of alphas that multiply a penalty of zero. An alpha of 1 is the default, and 0 asks for no penalty."""
    if not penalty._is_zero:
        return
    if idle := [alpha for alpha in alphas if alpha not in (0, 1)]:
        advise(
            f"alpha={idle[0]:g} has no penalty to multiply, so the fit is not penalised. "
            "Pass a penalty, such as Penalty(l1=1) for the lasso or Penalty(l2=1) for ridge."
        )


def shared_grid(problem: Problem, alphas: Any, eps: float | None, options: Options) -> Floats:
    """The alphas of `solve_path`, without its fits."""
    check_eps(eps)
    problem._canonical.shared.folds = True
    if not isinstance(alphas, int | np.integer):
        values = as_alphas(alphas)
        advise_if_idle(values.tolist(), problem.penalty)
        return values
    with threads.limit(options.n_threads):
        return grid(problem, alphas, eps, options, points=1)[0]
