"""`patience` ends a cross-validation early, and `rule` chooses among its alphas."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Case, sample

import blockcd as bc
from blockcd._selection import teams

pytestmark = pytest.mark.filterwarnings("ignore:The best score is at the grid")


def first_stop(means, patience):
    """The number of alphas up to the first that ends such a run of worse ones."""
    for count in range(patience + 1, len(means) + 1):
        if (means[count - patience : count] < means[: count - patience].max()).all():
            return count
    return len(means)


def overfitting(loss, penalty=None, **options):
    return Case(*sample(loss, 80, 60), loss, penalty or dict(l1=1), dict(fit_intercept=True) | options).problem()


@pytest.mark.parametrize("patience", [1, 4])
@pytest.mark.parametrize(
    ("loss", "penalty", "cv"),
    [
        ("squared", dict(l1=1), 5),
        ("logistic", dict(l1=1), 5),
        ("efron", dict(l1=1), 5),
        ("huber", dict(l1=1), 5),
        ("squared", dict(group=1, groups=np.arange(60) // 3), 5),
        ("squared", dict(l1=1), "loo"),
    ],
)
def test_the_result_is_the_start_of_the_whole_one(loss, penalty, cv, patience):
    problem = overfitting(loss, penalty)
    whole = bc.cross_validate(problem, 40, cv=cv, eps=0.01)
    short = bc.cross_validate(problem, 40, cv=cv, eps=0.01, patience=patience)
    count = first_stop(whole.mean_scores, patience)
    assert len(short.alphas) == len(short.path) == count < 40
    assert_array_equal(short.alphas, whole.alphas[:count])
    assert_allclose(short.scores, whole.scores[:, :count], rtol=1e-12)
    assert_array_equal(short.path.objectives, whole.path.objectives[:count])


def test_later_alphas_are_never_fitted(monkeypatch):
    counts, advance = [], teams.Team.advance
    monkeypatch.setattr(teams.Team, "advance", lambda team, count, _: counts.append(count) or advance(team, count))
    result = bc.cross_validate(overfitting("logistic"), 100, patience=5, n_threads=1)
    assert sum(counts) == len(result.alphas) < 60


def test_ties_are_not_worse_and_long_patience_changes_nothing():
    problem = overfitting("logistic")
    alphas = np.r_[np.geomspace(100, 10, 6), np.geomspace(0.1, 0.01, 6)]  # the first six leave the model empty
    assert len(bc.cross_validate(problem, alphas, patience=2).alphas) > 6
    whole, patient = (bc.cross_validate(problem, alphas, patience=patience) for patience in (None, 50))
    assert_allclose(patient.scores, whole.scores, rtol=1e-12)


def test_alphas_are_tried_from_the_largest_and_keep_their_order():
    problem = overfitting("squared")
    falling = bc.cross_validate(problem, 40, patience=3)
    shuffled = np.random.default_rng(0).permutation(bc.solve_path(problem, 40).alphas)
    found = bc.cross_validate(problem, shuffled, patience=3)
    assert_array_equal(found.alphas, shuffled[shuffled >= falling.alphas[-1]])
    assert_allclose(found.scores[:, np.argsort(-found.alphas)], falling.scores)


def test_it_waits_for_every_share_of_relaxation():
    problem = overfitting("squared")
    whole = bc.cross_validate(problem, 30, eps=0.02, relax=[0, 1])
    short = bc.cross_validate(problem, 30, eps=0.02, relax=[0, 1], patience=3)
    count = len(short.alphas)
    assert max(first_stop(scores.mean(axis=0), 3) for scores in whole.relax_scores) <= count < 30
    assert_allclose(short.relax_scores, whole.relax_scores[..., :count], rtol=1e-8)


@pytest.mark.filterwarnings("ignore::blockcd.ConvergenceWarning")
def test_a_runaway_leaves_its_rows_out_at_every_alpha():
    X, y = sample("poisson", 80, 30)
    frame = pd.DataFrame(X).rename(columns=str).assign(kind=np.where(np.arange(80) % 20, "common", "rare"))
    y[::20] = 3, 0, 0, 0
    problem = bc.Problem(frame, y, "poisson", bc.Penalty(1, weights={"kind": 0}), fit_intercept=True)
    whole, short = (bc.cross_validate(problem, 30, cv=4, patience=patience) for patience in (None, 3))
    assert_allclose(short.scores, whole.scores[:, : len(short.alphas)], rtol=1e-10)


def test_threads_and_back_ends_change_no_bit():
    problem = Case(*sample("logistic", 200, 150), "logistic", dict(l1=1), dict(fit_intercept=True)).problem()
    alone = bc.cross_validate(problem, 40, patience=3, n_threads=1)
    assert_array_equal(bc.cross_validate(problem, 40, patience=3, n_threads=2).scores, alone.scores)
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert_array_equal(bc.cross_validate(problem, 40, patience=3).scores, alone.scores)


ESTIMATORS = {  # the loss of the data, and the parameters
    "LassoCV": ("squared", {}),
    "ElasticNetCV": ("squared", dict(l1_ratio=[0.5, 1])),
    "GroupLassoCV": ("squared", dict(alphas=30)),
    "MultiTaskLassoCV": ("tasks", dict(alphas=30)),
    "RegressorCV": ("squared", {}),
    "ClassifierCV": ("logistic", {}),
    "CoxRegressorCV": ("efron", dict(eps=0.02)),
    "LogisticRegressionCV": ("logistic", dict(Cs=30, scoring="neg_log_loss")),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators(name):
    loss, parameters = ESTIMATORS[name]
    X, y = sample(loss, 80, 60)
    whole = getattr(bc, name)(**parameters).fit(X, y)
    short = getattr(bc, name)(**parameters, patience=8).fit(X, y)
    assert short.alphas_.shape[-1] == len(short.cv_result_.alphas) < whole.alphas_.shape[-1]
    assert_allclose(short.coef_, whole.coef_, atol=1e-8)

    cautious = getattr(bc, name)(**parameters, rule="one_se").fit(X, y)
    assert cautious.alpha_ > whole.alpha_
    assert_allclose(cautious.coef_.ravel(), whole.cv_result_.one_se.coef.ravel(), atol=1e-5)


@pytest.mark.parametrize("cv", [None, 5])
def test_ridge(cv):
    X, y = sample("squared", 80, 60)
    alphas = np.geomspace(1e-2, 1e5, 30)
    errors = bc.RidgeCV(alphas, store_cv_results=True).fit(X, y).cv_results_
    whole, short, cautious = (bc.RidgeCV(alphas, cv=cv, **more) for more in ({}, dict(patience=3), dict(rule="one_se")))
    assert short.fit(X, y).alpha_ == whole.fit(X, y).alpha_ < cautious.fit(X, y).alpha_
    if cv is None:
        means = errors.mean(axis=0)
        limit = means.min() + errors[:, means.argmin()].std(ddof=1) / np.sqrt(80)
        assert cautious.alpha_ == alphas[means <= limit].max()
        kept = short.set_params(store_cv_results=True).fit(X, y).cv_results_
        assert_array_equal(kept, errors[:, -first_stop(-means[::-1], 3) :])


def test_an_estimator_that_was_stored_without_them_has_their_defaults():
    model = bc.LassoCV(alphas=5)
    del model.patience, model.rule
    parameters = pickle.loads(pickle.dumps(model)).get_params()
    assert (parameters["patience"], parameters["rule"]) == (None, "best")


@pytest.mark.parametrize("bad", [dict(patience=0), dict(patience=2.5), dict(patience="3"), dict(rule="1se")], ids=str)
def test_bad_values_are_refused(bad):
    (name,) = bad
    for model in bc.LassoCV(**bad), bc.RidgeCV(**bad):
        with pytest.raises((TypeError, ValueError), match=name):
            model.fit(*sample("squared"))
    if name == "patience":
        with pytest.raises((TypeError, ValueError), match=name):
            bc.cross_validate(overfitting("squared"), **bad)
