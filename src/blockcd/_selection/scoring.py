"""How a path is scored on the rows that a fold holds out."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from sklearn import config_context, get_config, metrics
from sklearn.metrics import get_scorer, get_scorer_names, make_scorer

from .._data.matrix import Matrix
from .._model import predict
from .._util import threads
from .._util import validation as check
from .._util.types import EPS, Array, Floats, Indices
from ..problem import Problem, normalised
from ..result import Path, Result, Solution, Solutions
from .relax import MOST_SCORES
from .splits import Fold, classifies

UNSEEN_LOSS = -np.log(EPS)  # the loss of a row whose class the fit never saw, as scikit-learn clips it
LABELLED = {  # scikit-learn's scorers that must be told the classes, and their metrics
    "neg_log_loss": "log_loss",
    "neg_brier_score": "brier_score_loss",
    "d2_log_loss_score": "d2_log_loss_score",
    "d2_brier_score": "d2_brier_score",
}

MOVED = 1e-3  # the share of the least margin of a direction of recession that counts as a move, far above rounding
LEAST_KEPT = 0.5  # the share of a fold that is always scored. A direction that moves more rows is the model itself
MODELS = {  # by what a datafit's scores predict
    "value": predict.Regressor,
    "count": predict.CountRegressor,
    "proportion": predict.ProportionRegressor,
    "risk": predict.Regressor,
    "class": predict.Classifier,
    "probability": predict.LogisticClassifier,
}


def with_labels(scorer: Any, classes: Array) -> Any:
    """Tell scikit-learn's own scorers of probabilities which classes these are for, since their rows may lack some."""
    for name, metric in LABELLED.items():
        is_this_scorer = name in get_scorer_names() and repr(scorer) == repr(get_scorer(name))
        if not is_this_scorer:
            continue
        is_binary_brier = "brier" in metric and len(classes) == 2
        labels = {"pos_label": classes[1]} if is_binary_brier else {"labels": classes}
        function = getattr(metrics, metric)
        is_loss = name.startswith("neg_")
        return make_scorer(function, response_method="predict_proba", greater_is_better=not is_loss, **labels)
    return scorer


def path_scores(matrix: Matrix, path: Path, rows: Indices) -> Iterator[tuple[Indices, Floats]]:
    """Yield bands of the rows, each with X w + b of shape (alphas, outputs, rows). Only the support is read."""
    intercepts = path.intercepts.reshape(-1, 1)
    features, coefs = path._support()
    for band, scores in matrix.predict_rows(rows, features, coefs):
        scores += intercepts
        yield band, scores.reshape(len(path), -1, len(band))


def without_runaways(problem: Problem, fold: Fold, solutions: Sequence[Solution]) -> Fold:
    """Leave out the test rows whose scores some fit of a path sends to infinity, such as those of an eventless level.

    Their loss is arbitrary, and would swamp that of the others. They are chosen by X alone, so no alpha is favoured.
    """
    directions = directions_of(solutions)
    if not directions:
        return fold
    shares = problem._canonical.datafit.shares[fold.test]
    kept = np.ones(len(fold.test), bool)
    for direction in directions:
        left = kept & ~moved_rows(problem, direction)[fold.test]
        if shares @ left >= LEAST_KEPT * shares.sum():
            kept = left
    return Fold(fold.train, fold.test[kept])


def directions_of(solutions: Sequence[Solution]) -> list[Any]:
    """Return the directions of recession along a path. Consecutive fits often share one."""
    directions = Solutions.of(solutions).directions
    return list({id(one): one for one in directions if one is not None}.values())


def moved_rows(problem: Problem, direction: Any) -> Array:
    """Return which rows a direction of recession sends to infinity."""
    change = direction.scores(problem._canonical.matrix)
    if len(change) > 1:  # only the differences between classes count
        return np.ptp(change, axis=0) > MOVED
    if problem._canonical.datafit.shift_invariant:
        change -= np.median(change)
    return np.abs(change[0]) > MOVED


def scoring_name(scoring: Any) -> str:
    if isinstance(scoring, str):
        return scoring
    if not callable(scoring):
        raise TypeError(f"scoring must be None, the name of a scikit-learn scorer or a callable, not {scoring!r}")
    return getattr(scoring, "__name__", None) or repr(scoring)


class Scorer:
    """Scores every point of a path on some rows.

    `y` and `params` (such as sample_weight) have one entry per row, and are what a scikit-learn scorer sees.
    """

    def __init__(self, problem: Problem, scoring: Any, y: Array, params: dict[str, Any]) -> None:
        datafit = problem._canonical.datafit
        own_name, factor = datafit.score or (f"neg_{datafit.name}_loss", 1.0)
        self.factor: float = factor
        self.name = own_name if scoring is None else scoring_name(scoring)
        self.y = y
        self.params = {name: value for name, value in params.items() if value is not None}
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
        datafit = problem._canonical.datafit
        weights = self.weights(problem)
        total = np.zeros(len(path))
        for band, scores in path_scores(problem._canonical.matrix, path, rows):
            scores += -datafit.base[:, None] if datafit.offset is None else datafit.offset[:, band]
            total += self.row_values(problem, scores, band) @ weights[band]
        return total / weights[rows].sum()

    def scored_rows(self, problem: Problem, fold: Fold, solutions: Sequence[Solution]) -> Fold:
        """Return the fold with only those test rows that can be scored."""
        is_bounded = self.name in ("concordance", "accuracy")
        return fold if is_bounded else without_runaways(problem, fold, solutions)

    def usable(self, problem: Problem, folds: list[Fold]) -> list[int]:
        """Return the numbers of the folds whose test rows can be scored."""
        return list(range(len(folds)))

    def weights(self, problem: Problem) -> Floats:
        weights = np.asarray(self.params.get("sample_weight", np.ones(len(self.y))), float).ravel()
        trials = problem._canonical.datafit.trials(problem.y)
        return weights if trials is None else weights * trials

    def row_values(self, problem: Problem, scores: Floats, rows: Any) -> Floats:
        """Return each row's value at each alpha. `scores` are (alphas, outputs, rows), as the datafit takes them."""
        datafit = problem._canonical.datafit
        if self.name == "accuracy" and self.classes is not None:
            best = scores.argmax(axis=1) if scores.shape[1] > 1 else scores[:, 0] > 0
            return best == self.classes.searchsorted(self.y[rows].ravel())
        losses = datafit.held_out(scores, rows)
        if datafit.response in ("class", "probability", "proportion"):
            is_unseen = losses > -predict.ABSENT * EPS
            losses = np.where(is_unseen, UNSEEN_LOSS, losses)
        return -self.factor * losses

    def left_out(self, problem: Problem, path: Path, scores: Floats, kept: Array | None = None) -> Floats:
        """Score the `kept` rows, given the scores that each gets from the others. The result is (folds, alphas).

        Each row is a fold, unless a scikit-learn scorer is used. That needs them all, as one fold.
        """
        if kept is None:
            kept = np.ones(len(self.y), bool)
        if self.scorer is not None:
            predictions = scores + taken_into_y(problem)
            return self.by_scorer(problem, path, np.flatnonzero(kept), predictions[..., kept])[None]
        weights = np.where(kept, self.weights(problem), 0)
        rows = slice(None) if weights.all() else np.flatnonzero(weights)
        relative_weights = weights[rows] / weights[rows].mean()
        count = MOST_SCORES // scores[0].size + 1
        batches = (scores[first : first + count, :, rows] for first in range(0, len(scores), count))
        return (np.concatenate([self.row_values(problem, batch, rows) for batch in batches]) * relative_weights).T

    def by_scorer(self, problem: Problem, path: Path, rows: Indices, given: Floats | None = None) -> Floats:
        """Call the scorer on a model of each point of the path. The rows' scores may be `given`."""
        assert self.scorer is not None
        matrix = problem._canonical.matrix
        if given is None and not matrix.has_rows:
            given = self.scored(problem, path, rows)
        model = self.model()
        model._offset = None if problem.offset is None else problem.offset[rows]
        model._features = problem._features
        model._scored = given is not None  # the model then takes scores in place of X
        if given is None:
            inputs = [matrix.take_rows(rows)] * len(path)
        elif self.classes is not None or len(problem.coef_shape) == 2:
            inputs = [one.T for one in given]
        else:
            inputs = list(given[:, 0])
        y = self.y[rows]
        params = self.params_of(rows)
        scores = []
        with config_context(**self.config):
            for result, X in zip(path, inputs, strict=True):
                threads.checkpoint()
                self.set_coefs(model, result)
                scores.append(float(self.scorer(model, X, y, **params)))
        return np.array(scores)

    def params_of(self, rows: Indices) -> dict[str, Any]:
        """Return the scorer's arguments for some rows."""
        params = {}
        for name, value in self.params.items():
            is_per_row = np.shape(value)[:1] == (len(self.y),)
            params[name] = np.asarray(value)[rows] if is_per_row else value
        return params

    def set_coefs(self, model: Any, result: Result) -> None:
        if self.classes is None:
            model.coef_ = result.coef
            model.intercept_ = result.intercept
        else:
            model.classes_ = self.classes
            model.coef_ = np.atleast_2d(result.coef)
            model.intercept_ = np.atleast_1d(result.intercept)

    def scored(self, problem: Problem, path: Path, rows: Indices) -> Floats:
        """Return what each point's model would compute from some rows of X."""
        ((_, scores),) = path_scores(problem._canonical.matrix, path, rows)
        if problem.offset is not None:
            scores += check.by_output(problem.offset[rows], len(rows), scores.shape[1])
        return scores


def taken_into_y(problem: Problem) -> Floats | float:
    """Return the part of the intercept and the offsets that the datafit has moved from the scores into y."""
    datafit = problem._canonical.datafit
    if datafit.of_residual:
        return problem.y.reshape(datafit.n_rows, -1).T - datafit.y
    return datafit.base[:, None] if datafit.offset is None else 0


class SurvivalScorer(Scorer):
    """Scores a Cox model, by its concordance or by its partial likelihood.

    The partial likelihood of a few test rows is a poor guide. So the score is that of all the fold's rows, less that
    of its training rows (Verweij and van Houwelingen, 1993).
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
        score = concordances(problem, fold) if self.name == "concordance" else cross_validated_likelihood(problem, fold)
        features, coefs = path._support()
        count = MOST_SCORES // cox.n_rows + 1
        found = []
        for first in range(0, len(path), count):
            threads.checkpoint()
            scores = problem._canonical.matrix.matvec(features, coefs[first : first + count])
            found.append(score(scores if cox.offset is None else scores + cox.offset))
        return np.concatenate(found)


def shares_of(problem: Problem, rows: Indices) -> Floats:
    """Return the weights of some rows, with zeros for all the others."""
    datafit = problem._canonical.datafit
    return datafit.shares * np.bincount(rows, minlength=datafit.n_rows)


def concordances(problem: Problem, fold: Fold) -> Callable[[Floats], Floats]:
    """Return a function of some vectors of scores: the concordance of the test rows under each."""
    cox: Any = problem._canonical.datafit
    concordance = cox.pairs(shares_of(problem, fold.test))
    return lambda scores: np.array([concordance(z) for z in scores])


def cross_validated_likelihood(problem: Problem, fold: Fold) -> Callable[[Floats], Floats]:
    """Return another: what the test rows add to the log partial likelihood, per unit of weight."""
    cox: Any = problem._canonical.datafit
    train = shares_of(problem, fold.train)
    test = shares_of(problem, fold.test)
    both = train + test
    on_both = cox if np.array_equal(both, cox.shares) else cox.bind(problem.y, normalised(both))
    on_train = cox.bind(problem.y, normalised(train))

    def score(scores: Floats) -> Floats:
        added_loss = both.sum() * on_both.losses(scores) - train.sum() * on_train.losses(scores)
        return -added_loss / test.sum()

    return score


def has_pair(problem: Problem, rows: Indices) -> bool:
    """Return whether the concordance has two of these rows to compare."""
    cox: Any = problem._canonical.datafit
    concordance = cox.pairs(shares_of(problem, rows))
    try:
        concordance(np.zeros(cox.n_rows))
    except ValueError:
        return False
    return True


SCORERS = {"risk": SurvivalScorer}  # by what a datafit's scores predict, where `Scorer` does not serve


def scorer_of(problem: Problem, scoring: Any, y: Array, params: dict[str, Any]) -> Scorer:
    kind = SCORERS.get(problem._canonical.datafit.response, Scorer)
    return kind(problem, scoring, y, params)
