"""How a path is scored on the rows that a fold holds out."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context, get_config, metrics
from sklearn.metrics import get_scorer, get_scorer_names, make_scorer

from . import _predict, _threads
from . import _validation as check
from ._matrix import Matrix
from ._types import EPS, Array, Floats, Indices
from .problem import Problem, normalised
from .result import Path, Solution

UNSEEN_LOSS = -np.log(EPS)  # of a row whose class the fit never saw: where scikit-learn clips the log loss
LABELLED = {  # scorers, and their metrics
    "neg_log_loss": "log_loss",
    "neg_brier_score": "brier_score_loss",
    "d2_log_loss_score": "d2_log_loss_score",
    "d2_brier_score": "d2_brier_score",
}

MOVED = 1e-3  # of the least margin along a direction of recession: far more than its rounding
LEAST_KEPT = 0.5  # of a fold. A direction that moves more rows is the model itself, and must answer for them
POINT_NUMBERS = 2**21  # scores that are held at a time
MODELS = {  # by what a datafit's scores predict
    "value": _predict.Regressor,
    "count": _predict.CountRegressor,
    "proportion": _predict.ProportionRegressor,
    "risk": _predict.Regressor,
    "class": _predict.Classifier,
    "probability": _predict.LogisticClassifier,
}


class Fold(NamedTuple):
    train: Indices
    test: Indices


def classifies(problem: Problem) -> bool:
    return problem._canonical.datafit.response in ("class", "probability")


def with_labels(scorer: Any, classes: Array) -> Any:
    """Tell scikit-learn's own scorers of probabilities which classes these are for, since their rows may lack some."""
    for name, metric in LABELLED.items():
        if name in get_scorer_names() and repr(scorer) == repr(get_scorer(name)):
            told: dict[str, Any] = {"labels": classes}
            if "brier" in metric:
                told = {"pos_label": classes[1]} if len(classes) == 2 else told
            higher = not name.startswith("neg_")
            return make_scorer(
                getattr(metrics, metric), response_method="predict_proba", greater_is_better=higher, **told
            )
    return scorer


def path_scores(matrix: Matrix, path: Path, rows: Indices) -> Iterator[tuple[Indices, Floats]]:
    """Bands of the rows, each with X w + b of shape (alphas, outputs, rows). Only the support is read."""
    intercepts = path.intercepts.reshape(-1, 1)
    features, coefs = path._support()
    for band, scores in matrix.predict_rows(rows, features, coefs):
        yield band, np.add(scores, intercepts, out=scores).reshape(len(path), -1, len(band))


def without_runaways(problem: Problem, fold: Fold, solutions: Sequence[Solution]) -> Fold:
    """Leave out the test rows whose scores some fit of a path sends to infinity, such as those of an eventless level.

    Their loss is arbitrary, and would swamp that of the others. They are chosen by X alone, so no alpha is favoured.
    """
    if not (directions := directions_of(solutions)):
        return fold
    shares, kept = problem._canonical.datafit.shares[fold.test], np.ones(len(fold.test), bool)
    for direction in directions:
        left = kept & ~moved_rows(problem, direction)[fold.test]
        if shares @ left >= LEAST_KEPT * shares.sum():
            kept = left
    return Fold(fold.train, fold.test[kept])


def directions_of(solutions: Sequence[Solution]) -> list[Any]:
    """Return the directions of recession along a path. Consecutive fits often share one."""
    return list({id(one.direction): one.direction for one in solutions if one.direction is not None}.values())


def moved_rows(problem: Problem, direction: Any) -> Array:
    change = direction.scores(problem._canonical.matrix)
    if len(change) > 1:  # only the differences between classes count
        return np.ptp(change, axis=0) > MOVED
    if problem._canonical.datafit.shift_invariant:
        change -= np.median(change)
    return np.abs(change[0]) > MOVED


class Scorer:
    """Scores every point of a path on some rows.

    `y` and `params` (such as sample_weight) have one entry per row, and are what a scikit-learn scorer sees.
    """

    def __init__(self, problem: Problem, scoring: Any, y: Array, params: dict[str, Any]) -> None:
        datafit = problem._canonical.datafit
        own_name, factor = datafit.score or (f"neg_{datafit.name}_loss", 1.0)
        self.factor: float = factor
        if not (scoring is None or isinstance(scoring, str) or callable(scoring)):
            raise TypeError(f"scoring must be None, the name of a scikit-learn scorer or a callable, not {scoring!r}")
        name = getattr(scoring, "__name__", None) or repr(scoring)
        self.name = own_name if scoring is None else scoring if isinstance(scoring, str) else name
        self.y, self.params = y, {name: value for name, value in params.items() if value is not None}
        self.classes = np.unique(y) if classifies(problem) else None
        self.model = MODELS[datafit.response]
        # The usual scores are computed for the whole path at once. A call to a scorer takes a millisecond.
        usual = scoring in (None, own_name) or (scoring == "accuracy" and classifies(problem))
        self.scorer = None if usual else get_scorer(scoring)
        if self.classes is not None and not usual:
            self.scorer = with_labels(self.scorer, self.classes)
        self.config = get_config()  # worker threads and processes do not inherit it

    def __call__(self, problem: Problem, path: Path, fold: Fold) -> Floats:
        rows = fold.test
        if self.scorer is not None:
            return self.by_scorer(problem, path, rows)
        weights, datafit, total = self.weights(problem), problem._canonical.datafit, np.zeros(len(path))
        for band, scores in path_scores(problem._canonical.matrix, path, rows):
            scores += -datafit.base[:, None] if datafit.offset is None else datafit.offset[:, band]
            total += self.row_values(problem, scores, band) @ weights[band]
        return total / weights[rows].sum()

    def scored_rows(self, problem: Problem, fold: Fold, solutions: Sequence[Solution]) -> Fold:
        return fold if self.name in ("concordance", "accuracy") else without_runaways(problem, fold, solutions)

    def usable(self, problem: Problem, folds: list[Fold]) -> list[int]:
        """Return the numbers of the folds whose test rows can be scored."""
        return list(range(len(folds)))

    def weights(self, problem: Problem) -> Floats:
        weights = np.asarray(self.params.get("sample_weight", np.ones(len(self.y))), float).ravel()
        return weights if (trials := problem._canonical.datafit.trials(problem.y)) is None else weights * trials

    def row_values(self, problem: Problem, scores: Floats, rows: Any) -> Floats:
        """(alphas, outputs, rows) -> (alphas, rows), from scores as the datafit takes them."""
        datafit = problem._canonical.datafit
        if self.name == "accuracy" and self.classes is not None:
            best = scores.argmax(axis=1) if scores.shape[1] > 1 else scores[:, 0] > 0
            return best == self.classes.searchsorted(self.y[rows].ravel())
        losses = datafit.held_out(scores, rows)
        if datafit.response in ("class", "probability", "proportion"):
            losses = np.where(losses > -_predict.ABSENT * EPS, UNSEEN_LOSS, losses)
        return -self.factor * losses

    def left_out(self, problem: Problem, path: Path, scores: Floats, kept: Array | None = None) -> Floats:
        """(folds, alphas), where each row has a score from the other rows. A scorer needs them all, as one fold."""
        weights, datafit = self.weights(problem), problem._canonical.datafit
        kept = np.ones(len(weights), bool) if kept is None else kept
        weights = weights * kept
        rows = np.flatnonzero(weights) if not weights.all() else slice(None)
        if self.scorer is None:
            return (self.row_values(problem, scores[..., rows], rows) * (weights[rows] / weights[rows].mean())).T
        moved = datafit.base[:, None] if datafit.offset is None else 0  # all that the datafit took into y
        if datafit.of_residual:
            moved = problem.y.reshape(len(weights), -1).T - datafit.y
        return self.by_scorer(problem, path, np.flatnonzero(kept), (scores + moved)[..., kept])[None]

    def by_scorer(self, problem: Problem, path: Path, rows: Indices, given: Floats | None = None) -> Floats:
        y, model, scores = self.y[rows], self.model(), []
        params = {
            name: np.asarray(value)[rows] if np.shape(value)[:1] == (len(self.y),) else value
            for name, value in self.params.items()
        }
        model._offset = None if problem.offset is None else problem.offset[rows]
        matrix, model._features = problem._canonical.matrix, problem._features
        model._scored = given is not None or not matrix.has_rows
        if model._scored:
            given, matrices = self.scored(problem, path, rows) if given is None else given, self.classes is not None
            inputs = [one.T if matrices or len(problem.coef_shape) == 2 else one[0] for one in given]
        else:
            inputs = [matrix.take_rows(rows)] * len(path)
        assert self.scorer is not None
        with config_context(**self.config):
            for result, X in zip(path, inputs, strict=True):
                _threads.checkpoint()
                model.coef_, model.intercept_ = result.coef, result.intercept
                if self.classes is not None:
                    model.classes_ = self.classes
                    model.coef_, model.intercept_ = np.atleast_2d(result.coef), np.atleast_1d(result.intercept)
                scores.append(float(self.scorer(model, X, y, **params)))
        return np.array(scores)

    def scored(self, problem: Problem, path: Path, rows: Indices) -> Floats:
        """What each point's model would compute from some rows of X."""
        ((_, scores),) = path_scores(problem._canonical.matrix, path, rows)
        if problem.offset is not None:
            scores += check.by_output(problem.offset[rows], len(rows), scores.shape[1])
        return scores


class SurvivalScorer(Scorer):
    """The partial likelihood of a few rows is a poor guide, so it is that of all the fold's less that of its training
    rows (Verweij and van Houwelingen, 1993).
    """

    def __init__(self, problem: Problem, scoring: Any, y: Array, params: dict[str, Any]) -> None:
        concordance = isinstance(scoring, str) and scoring == "concordance"
        super().__init__(problem, None if concordance else scoring, y, params)
        self.name = "concordance" if concordance else self.name

    def usable(self, problem: Problem, folds: list[Fold]) -> list[int]:
        """A fold with no comparable pair has no concordance, and says nothing about alpha."""
        if self.name != "concordance" or self.scorer is not None:
            return super().usable(problem, folds)
        empty = [k for k, fold in enumerate(folds) if not has_pair(problem, fold.test)]
        reason = "no event that another test row of its stratum outlives"
        if len(empty) == len(folds):
            raise ValueError(f'every fold of cv has {reason}. Use fewer folds, or scoring="partial_likelihood"')
        if empty:
            check.advise(
                f"The concordance leaves out {check.numbered('fold', empty)} of cv, where there is {reason}. "
                f"The scores are those of the other {len(folds) - len(empty)}."
            )
        return sorted(set(range(len(folds))) - set(empty))

    def __call__(self, problem: Problem, path: Path, fold: Fold) -> Floats:
        if self.scorer is not None:
            return self.by_scorer(problem, path, fold.test)
        cox: Any = problem._canonical.datafit
        train, test = (cox.shares * np.bincount(rows, minlength=cox.n_rows) for rows in fold)
        whole, part = (cox.bind(problem.y, normalised(one)) for one in (train + test, train))
        held_out = cox.pairs(test) if self.name == "concordance" else None
        scores, (features, coefs) = [], path._support()
        for first in range(0, len(path), count := POINT_NUMBERS // cox.n_rows + 1):
            _threads.checkpoint()
            for z in problem._canonical.matrix.matvec(features, coefs[first : first + count])[:, None]:
                z = z if cox.offset is None else z + cox.offset
                if held_out:
                    scores.append(held_out(z[0]))
                else:
                    more = (train + test).sum() * whole.evaluate(z)[0] - train.sum() * part.evaluate(z)[0]
                    scores.append(-more / test.sum())
        return np.array(scores)


def has_pair(problem: Problem, rows: Indices) -> bool:
    """Return whether the concordance has two of these rows to compare."""
    cox: Any = problem._canonical.datafit
    concordance = cox.pairs(cox.shares * np.bincount(rows, minlength=cox.n_rows))
    try:
        concordance(np.zeros(cox.n_rows))
    except ValueError:
        return False
    return True


SCORERS = {"risk": SurvivalScorer}  # by what a datafit's scores predict, where `Scorer` does not serve


def scorer_of(problem: Problem, scoring: Any, y: Array, params: dict[str, Any]) -> Scorer:
    kind = SCORERS.get(problem._canonical.datafit.response, Scorer)
    return kind(problem, scoring, y, params)
