"""Small functions of scikit-learn, the names that we lack, and searches over a penalty."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn import linear_model, svm
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

import blockcd as bc
from blockcd._util.absent import INSTEAD

X, CLASSES = load_wine(return_X_y=True)
X = scale(X) + 1
y = X[:, 0] + CLASSES


@pytest.mark.parametrize("alpha", [0, 1e-12, 2.0])
@pytest.mark.parametrize("X", [X, X[:8], np.tile(X, 2)], ids=["tall", "wide", "repeated"])
def test_ridge_regression_against_the_svd(X, alpha):
    U, sigma, Vt = np.linalg.svd(X, full_matrices=False)
    expected = y[: len(X)] @ U * np.where(sigma > 1e-9, sigma / (sigma**2 + alpha), 0) @ Vt
    for form in X, sp.csr_array(X):
        assert_allclose(bc.ridge_regression(form, y[: len(X)], alpha), expected, atol=1e-8)


def test_the_options_of_ridge_regression():
    Y, weights = np.column_stack([y, -y]), 1 + CLASSES
    other = linear_model.Ridge(np.array([1.0, 9.0])).fit(X, Y, weights)
    coef, _, intercept = bc.ridge_regression(
        X, Y, [1, 9], sample_weight=weights, return_n_iter=True, return_intercept=True
    )
    assert_allclose(np.column_stack([coef, intercept]), np.column_stack([other.coef_, other.intercept_]), atol=1e-9)
    with pytest.raises(ValueError, match=r"X\[0, 0\]"):
        bc.ridge_regression(X * np.nan, y, 1.0)
    with pytest.raises(ValueError, match="alpha"):
        bc.ridge_regression(X, y, -1.0)


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("labels", [CLASSES, np.where(CLASSES, "b", "a")], ids=["three", "two"])
@pytest.mark.parametrize("loss", ["log", "squared_hinge"])
def test_l1_min_c_is_where_the_first_column_enters(loss, labels, fit_intercept):
    C = bc.l1_min_c(sp.csr_array(X), labels, loss=loss, fit_intercept=fit_intercept)
    model = bc.LogisticRegression(l1_ratio=1) if loss == "log" else bc.LinearSVC(penalty="l1")
    model.set_params(fit_intercept=fit_intercept, tol=1e-12)
    assert not model.set_params(C=C).fit(X, labels).coef_.any()
    assert model.set_params(C=1.001 * C).fit(X, labels).coef_.any()


def test_l1_min_c_against_scikit_learn():
    assert bc.l1_min_c(X, CLASSES, fit_intercept=False) == pytest.approx(svm.l1_min_c(X, CLASSES, fit_intercept=False))
    with pytest.raises(ValueError, match="no column"):
        bc.l1_min_c(np.ones((4, 2)), [0, 1, 1, 1])


def test_every_missing_name_says_what_the_manual_says():
    page = (Path(__file__).parents[2] / "docs" / "migrating.md").read_text(encoding="utf-8")
    assert set(linear_model.__all__) - set(bc.__all__) <= INSTEAD.keys()
    for name, advice in INSTEAD.items():
        assert f"| `{name}` | {advice} |" in page and not hasattr(bc, name)
        for kind, code in (AttributeError, f"bc.{name}"), (ImportError, f"from blockcd import Lasso, {name}"):
            with pytest.raises(kind) as caught:
                exec(code)
            assert advice in str(caught.value)


def test_a_grid_search_reaches_into_the_penalty():
    penalty = bc.MCP(l1=1, gamma=4)
    pipeline = make_pipeline(StandardScaler(), bc.Regressor(penalty=penalty))
    search = GridSearchCV(pipeline, {"regressor__penalty__l1": [5, 0.01]}, cv=ShuffleSplit(2, random_state=0))
    found = search.fit(X, y).best_estimator_
    expected = clone(pipeline).set_params(regressor__penalty=bc.MCP(l1=0.01, gamma=4)).fit(X, y)
    assert_allclose(found.predict(X), expected.predict(X))
    assert penalty.l1 == 1 and found.get_params()["regressor__penalty__gamma"] == 4


def test_nested_parameters_of_default_and_new_penalties():
    assert repr(bc.Classifier().set_params(penalty__l1=2).penalty) == "Penalty(l1=2)"
    assert repr(bc.RegressorCV().set_params(penalty__l2=3).penalty) == "Penalty(l1=1, l2=3)"
    assert bc.CoxRegressor().set_params(penalty__l2=3, penalty=bc.SLOPE([2, 1])).penalty.l2 == 3
    assert bc.Regressor(penalty=bc.Fused(fused=1)).set_params(penalty__fused=2).penalty.fused == 2
    with pytest.raises(ValueError, match="must be one of 'l1'"):
        bc.Regressor().set_params(penalty__l3=1)
