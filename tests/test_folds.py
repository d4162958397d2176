"""What one fold says when it fails, and the folds of survival data."""

import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold, LeaveOneOut

import blockcd as bc
from blockcd._selection import splits

pytestmark = pytest.mark.filterwarnings("ignore:The best score")

rng = np.random.default_rng(0)
X = rng.standard_normal((200, 3))
y = X[:, 0] + rng.standard_normal(200)
LASSO = bc.Penalty(l1=1)
CLAIMS = 1.0 * (np.arange(200) // 20 == 4)  # all lie among the test rows of fold 2


@pytest.mark.parametrize("options", [{}, {"memory": 1e8}, {"relax": 1}])
def test_an_error_names_its_fold(options):
    problem = bc.Problem(X, CLAIMS, bc.Tweedie(1.5), LASSO, fit_intercept=True)
    with pytest.raises(ValueError, match=r"\(in fold 2 of cv\)$"):
        bc.cross_validate(problem, 3, **options)


def test_an_error_of_an_estimator_names_its_fold():
    with pytest.raises(ValueError, match="fold 2 of cv"):
        bc.RegressorCV(bc.Tweedie(1.5), alphas=3).fit(X, CLAIMS)


def test_an_error_names_its_resample_or_its_row():
    lone = np.arange(200) == 7
    problem = bc.Problem(np.c_[X, lone], 1.0 * lone, bc.Tweedie(1.5), LASSO, fit_intercept=True)
    with pytest.raises(ValueError, match=r"in resample [01]\)"):
        bc.stability_selection(problem, 3, n_resamples=2)
    with pytest.raises(ValueError, match="leaves out row 7"):
        bc.cross_validate(problem, [1e-3], cv="loo")


@pytest.mark.parametrize("error", [ZeroDivisionError("no"), KeyError("key"), OSError(2, "no")])
def test_an_error_of_a_scorer_keeps_its_type_and_its_data(error):
    args = error.args

    def scorer(model, X, y):
        raise error

    with pytest.raises(type(error), match="fold 0 of cv") as caught:
        bc.cross_validate(bc.Problem(X, y, penalty=LASSO), 3, scoring=scorer)
    assert caught.type is ZeroDivisionError or caught.value.args == args


def test_a_warning_names_the_only_fold_that_fell_short():
    """Only the rows of fold 3 keep the classes from being separable."""
    labels = (X[:, 0] > 0) != (np.arange(200) // 40 == 3)
    with pytest.warns(bc.ConvergenceWarning, match=r"This concerns fold 3 of cv\.$") as caught:
        bc.cross_validate(bc.Problem(X, labels, "logistic", LASSO), [0], cv=KFold(5))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("model", [bc.LassoCV(), bc.RegressorCV(), bc.LogisticRegressionCV()], ids=repr)
def test_a_warning_of_an_estimator_names_the_folds(model):
    with pytest.warns(bc.ConvergenceWarning, match="the path on all rows, and folds 0, 1 and 2 of cv"):
        model.set_params(cv=3, max_iter=0).fit(X, 1 * (y > 0))


def test_a_warning_names_the_resamples():
    with pytest.warns(bc.ConvergenceWarning, match="resamples 0, 1, .* 9 and 2 more"):
        bc.stability_selection(bc.Problem(X, y, penalty=LASSO), 3, n_resamples=12, max_passes=0)


def test_a_ridge_search_names_the_fold_that_failed():
    with warnings.catch_warnings(record=True, action="always") as caught:
        bc.RidgeClassifierCV(cv=KFold(5)).fit(X, CLAIMS)
    assert any(re.search("in fold 2 of cv", str(one.message)) for one in caught)


FEW_EVENTS = np.c_[np.exp(X[:, 1]), np.arange(200) < 4]


def test_the_concordance_leaves_out_a_fold_with_no_pair():
    model = bc.CoxRegressorCV(alphas=[0.005, 0.001], scoring="concordance", tol=1e-10)
    with pytest.warns(UserWarning, match="leaves out fold 4 of cv"):
        result = model.fit(X, FEW_EVENTS).cv_result_
    expected = [
        [
            bc.CoxRegressor(LASSO, alpha=alpha, tol=1e-10)
            .fit(X[train], FEW_EVENTS[train])
            .score(X[test], FEW_EVENTS[test])
            for alpha in result.alphas
        ]
        for train, test in splits.split(bc.Problem(X, FEW_EVENTS, "cox"), 5, FEW_EVENTS)[:4]
    ]
    assert_allclose(result.scores, expected)


def test_a_concordance_needs_one_fold_with_a_pair():
    with pytest.raises(ValueError, match="every fold of cv has no event"):
        bc.cross_validate(bc.Problem(X, FEW_EVENTS, "cox", LASSO), 3, cv=LeaveOneOut(), scoring="concordance")


def matched(size, cases=1):
    """Return sets in shuffled rows. The cases of each are its rows of highest y."""
    strata = np.random.default_rng(size).permutation(200) // size
    ranks = ((y > y[:, None]) & (strata == strata[:, None])).sum(axis=1)
    return np.c_[np.ones(200), ranks < cases], strata


def folds_of(problem, count):
    folds = np.full(problem.shape[0], -1)
    for k, (_, test) in enumerate(splits.split(problem, count, problem.y)):
        folds[test] = k
    return folds


@pytest.mark.parametrize("size, cases", [(2, 1), (5, 1), (20, 1), (10, 3)])
def test_matched_sets_stay_whole(size, cases):
    outcome, strata = matched(size, cases)
    problem = bc.Problem(X, outcome, "cox", LASSO, strata=strata)
    folds = folds_of(problem, 5)
    assert len(set(zip(strata, folds, strict=True))) == 200 // size
    assert_array_equal(np.bincount(folds), 40)
    result = bc.cross_validate(problem, 5, scoring="concordance")
    assert len(result.scores) == 5 and result.mean_scores.max() > 0.65


def test_a_large_stratum_is_split_beside_small_ones():
    strata = np.where(np.arange(200) < 100, -1, np.arange(200) // 2)
    outcome = np.c_[np.exp(y), np.arange(200) % 2]
    folds = folds_of(bc.Problem(X, outcome, "cox", strata=strata), 5)
    assert_array_equal(np.bincount(folds[:100], outcome[:100, 1]), 10)
    assert_array_equal(folds[100::2], folds[101::2])
    assert_array_equal(np.bincount(folds), 40)


@pytest.mark.parametrize("n_strata", [2, 20])
def test_a_stratum_is_split_if_the_folds_need_it(n_strata):
    """It is larger than a fold, or it has every event."""
    strata = np.arange(200) % n_strata
    outcome = np.c_[np.exp(y), np.isin(np.arange(200), [0, 20, 40])]
    folds = folds_of(bc.Problem(X, outcome, "cox", strata=strata), 5)
    assert len(set(folds[[0, 20, 40]])) == 3


def test_random_halves_keep_matched_sets_whole():
    outcome, strata = matched(2)
    problem = bc.Problem(X, outcome, "cox", LASSO, strata=strata)
    first, second = (splits.dealt(problem, 2, ties=np.random.default_rng(k).random(200))[0][0] for k in range(2))
    assert set(np.bincount(strata, first)) == {0, 2}
    assert 0.3 < np.mean(first == second) < 0.7
    assert bc.stability_selection(problem, 5, n_resamples=10).frequencies[-1, 0] == 1
