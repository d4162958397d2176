"""Arguments that would be lost without a word, and scikit-learn's newer ways to pass them."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.base import clone, is_classifier
from sklearn.feature_selection import SelectFromModel
from sklearn.metrics import make_scorer, mean_absolute_error
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import blockcd as bc

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The best score")

rng = np.random.default_rng(0)
X, OFFSET = rng.standard_normal((90, 4)), rng.standard_normal(90)
COUNTS = rng.poisson(np.exp(X[:, 0] + OFFSET))
SURVIVAL = np.c_[rng.exponential(np.exp(-X[:, 0])), np.ones(90)]
WEIGHTS = rng.uniform(0.1, 5, 90)
DROPPED = "fitted with an offset, but scikit-learn is scoring it without one"


@pytest.mark.parametrize(
    "model, y, scoring",
    [
        (bc.PoissonRegressor(), COUNTS, None),
        (bc.PoissonRegressor(), COUNTS, "neg_mean_poisson_deviance"),
        (bc.Lasso(), COUNTS, "r2"),
        (bc.RidgeCV(), COUNTS, None),
        (bc.SparseAdditiveRegressor(), COUNTS, None),
        (bc.LogisticRegression(), COUNTS > 0, "neg_log_loss"),
        (bc.LogisticRegressionCV(Cs=2, scoring="roc_auc"), COUNTS > 0, None),
        (bc.CoxRegressor(), SURVIVAL, None),
    ],
)
def test_an_offset_that_a_scorer_drops(model, y, scoring):
    search = GridSearchCV(model, {"tol": [1e-6]}, scoring=scoring, cv=2)
    with pytest.warns(UserWarning, match=DROPPED):
        search.fit(X, y, offset=OFFSET)
    search.fit(X, y)


def test_an_offset_that_other_tools_drop():
    pipeline = make_pipeline(StandardScaler(), bc.PoissonRegressor())
    for tool in cross_val_score, cross_val_predict:
        with pytest.warns(UserWarning, match=DROPPED):
            tool(pipeline, X, COUNTS, params={"poissonregressor__offset": OFFSET})


def test_an_offset_that_is_routed_or_left_out_on_purpose():
    def of_rates(model, X, y):
        return model.predict(X).mean()

    model = bc.PoissonRegressor()
    cross_val_score(model, X, COUNTS, scoring=of_rates, params={"offset": OFFSET}, error_score="raise")
    bc.RegressorCV("poisson", alphas=3, scoring="r2").fit(X, COUNTS, offset=OFFSET).predict(X)
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(offset=True).set_score_request(offset=True)
        scores = cross_val_score(model, X, COUNTS, cv=2, params={"offset": OFFSET})
    model.fit(X[45:], COUNTS[45:], offset=OFFSET[45:])
    assert scores[0] == model.score(X[:45], COUNTS[:45], offset=OFFSET[:45])


@pytest.mark.parametrize("penalty", [None, bc.Penalty(lower=0), bc.MCP()])
@pytest.mark.parametrize("kind, y", [(bc.Regressor, COUNTS), (bc.Classifier, COUNTS > 0), (bc.CoxRegressor, SURVIVAL)])
def test_an_alpha_with_no_penalty(kind, y, penalty):
    with pytest.warns(UserWarning, match="alpha=0.1 has no penalty to multiply"):
        model = kind(penalty=penalty, alpha=0.1).fit(X, y)
    for alpha in 0, 1:
        assert_array_equal(model.coef_, kind(penalty=penalty, alpha=alpha).fit(X, y).coef_)
    kind(alpha=0.1, adaptive=True).fit(X, y)


def test_a_grid_with_no_penalty():
    with pytest.warns(UserWarning, match="no penalty to multiply"):
        bc.RegressorCV(penalty=bc.Penalty(), alphas=[1, 0.1]).fit(X, COUNTS)
    with pytest.warns(UserWarning, match="no penalty to multiply"):
        bc.cross_validate(bc.Problem(X, COUNTS), [1, 0.1])
    bc.cross_validate(bc.Problem(X, COUNTS), [1])


@pytest.mark.parametrize("solver", ["newton-cd", "newton-cd-gram"])
@pytest.mark.parametrize(
    "name", ["LogisticRegression", "LogisticRegressionCV", "PoissonRegressor", "GammaRegressor", "TweedieRegressor"]
)
def test_the_newer_solver_names_change_nothing(name, solver):
    kind, y = getattr(bc, name), 1 + np.minimum(COUNTS, 2)
    model = kind(solver=solver).fit(X, y)
    assert_array_equal(model.coef_, kind().fit(X, y).coef_)
    assert_array_equal(model.to_sklearn().coef_, model.coef_)


@pytest.mark.parametrize("cv", [None, 3, GroupKFold(3)])
@pytest.mark.parametrize("name, requested", [("RidgeCV", None), ("RidgeCV", True), ("RidgeClassifierCV", None)])
def test_routed_weights_in_a_ridge_search(name, requested, cv):
    y = np.minimum(COUNTS, 2)
    params = {"sample_weight": WEIGHTS} | ({"groups": np.arange(90) % 7} if isinstance(cv, GroupKFold) else {})
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_scorer(mean_absolute_error, greater_is_better=False).set_score_request(sample_weight=True)
        options = {"alphas": [1, 30, 1000], "cv": cv, "scoring": scorer if requested else None}
        ours, theirs = (getattr(library, name)(**options).fit(X, y, **params) for library in (bc, linear_model))
    assert ours.alpha_ == theirs.alpha_
    assert ours.best_score_ == pytest.approx(theirs.best_score_)
    assert_allclose(ours.coef_, theirs.coef_)


@pytest.mark.parametrize("name", [name for name in bc.__all__ if hasattr(getattr(bc, name), "to_sklearn")])
def test_twins_are_made_on_threads_with_no_warning_and_no_change_of_filters(name):
    model = getattr(bc, name)()
    y = np.c_[COUNTS, OFFSET] if "MultiTask" in name else 1 + np.minimum(COUNTS, 2)
    model.fit(X, y if is_classifier(model) else 1.0 * y)
    with warnings.catch_warnings(record=True, action="always") as caught, ThreadPoolExecutor(4) as pool:
        filters = list(warnings.filters)
        list(pool.map(lambda _: model.to_sklearn(), range(4)))
        assert warnings.filters == filters
    assert not caught


def test_many_lazy_classes_give_no_warning():
    labels = np.char.add("c", (np.arange(90) % 30).astype(str))
    model = bc.RidgeClassifier().fit(da.from_array(X, (30, 4)), da.from_array(labels, 30))
    assert_array_equal(model.classes_, np.unique(labels))


def test_selection_from_an_l1_logistic_model_on_any_release():
    """scikit-learn 1.6 looks at `penalty` alone."""
    model = bc.LogisticRegression(l1_ratio=1)
    for selector in SelectFromModel(clone(model).set_params(penalty="l1")), SelectFromModel(model, threshold=1e-12):
        selector.fit(X, COUNTS > 0)
        assert_array_equal(selector.get_support(), selector.estimator_.coef_[0] != 0)
        assert selector.get_support().sum() > 1
