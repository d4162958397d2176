import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Case
from sklearn.utils.estimator_checks import parametrize_with_checks

import blockcd as bc
from blockcd import plot

KINDS = ["squared", "logistic", "multinomial"]


def data(kind, n=150, seed=0):
    """Columns 0 and 2 matter, and neither has a linear trend."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, (n, 5)) * (rng.random((n, 5)) < 0.8)
    z = X[:, 0] ** 2 + 2 * np.cos(2 * X[:, 2]) + 0.2 * rng.standard_normal(n)
    return X, {"squared": z, "logistic": 1 * (z > 1), "multinomial": np.digitize(z, [0.5, 2])}[kind]


def estimator(kind, alpha=0.03, **options):
    return (bc.SparseAdditiveRegressor if kind == "squared" else bc.SparseAdditiveClassifier)(alpha, **options)


def scores(model, X):
    return getattr(model, "decision_function", model.predict)(X)


@parametrize_with_checks([bc.SparseAdditiveRegressor(), bc.SparseAdditiveClassifier()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", KINDS)
def test_it_finds_the_curved_features_and_predicts_new_rows(kind):
    model, (X, y) = estimator(kind).fit(*data(kind, 400)), data(kind, seed=1)
    assert_array_equal(model.selected_features_, [0, 2])
    assert model.score(X, y) > 0.8
    total = model.intercept_ + model.component(0, X[:, 0]) + model.component(2, X[:, 2])
    assert_allclose(scores(model, X), total, atol=1e-12)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("kind", KINDS)
def test_it_agrees_with_cvxpy(kind, storage):
    (X, y), rng = data(kind, 80), np.random.default_rng(1)
    options = dict(sample_weight=rng.integers(0, 4, 80), offset=rng.normal(0, 0.3, 80))
    model = estimator(kind, df=3, penalty_weights=[1, np.inf, 0.5, 2, 1]).fit(storage(X), y, **options)
    penalty = dict(group=0.03, groups=np.arange(15) // 3, group_weights=3**0.5 * np.array([1, np.inf, 0.5, 2, 1]))
    case = Case(model.basis_.transform(X), y, kind, penalty, options | {"fit_intercept": True})
    assert_allclose([case.objective(model.coef_, model.intercept_), model.objective_], case.optimum(), rtol=1e-6)
    assert_allclose(scores(model, storage(X)), scores(model, X), atol=1e-12)


def test_class_weights_are_sample_weights():
    X, y = data("logistic")
    by_class = estimator("logistic", class_weight={0: 5}, tol=1e-12).fit(X, y)
    by_row = estimator("logistic", tol=1e-12).fit(X, y, np.where(y == 0, 5, 1))
    assert_allclose(by_class.predict_proba(X), by_row.predict_proba(X), atol=1e-6)


def test_extrapolation_is_flat_or_straight():
    x = np.linspace(0, 1, 50)[:, None]
    for extrapolation, expected in [("constant", [0, 2]), ("linear", [-20, 20])]:
        model = estimator("squared", 0, extrapolation=extrapolation).fit(x, 2 * x[:, 0])
        assert_allclose(model.predict([[-10], [10]]), expected, atol=1e-4)


def test_names_reach_weights_components_plots_and_pickles():
    X, y = data("multinomial")
    frame, labels = pd.DataFrame(X, columns=list("abcde")), np.array(["low", "mid", "top"])[y]
    model = estimator("multinomial", 0.08, penalty_weights={"a": np.inf}).fit(frame, labels)
    model = pickle.loads(pickle.dumps(model)).sparsify()
    assert list(model.feature_names_in_[model.selected_features_]) == ["c"]
    ax = plot.component(model, "c", ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["low", "mid", "top"]
    assert_allclose(ax.lines[-1].get_ydata(), model.component(2, ax.lines[-1].get_xdata())[:, 2])
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[list("edcba")])


def test_options_without_a_meaning_are_refused():
    with pytest.raises(TypeError, match="lower"):
        bc.SparseAdditiveRegressor(lower=0)
    with pytest.raises(ValueError, match=r"penalty_weights must have one value per column \(5\)"):
        estimator("squared", penalty_weights=[1, 2]).fit(*data("squared"))
