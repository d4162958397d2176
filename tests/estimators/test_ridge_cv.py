"""Leave-one-out against refits, and the ridge estimators against their namesakes."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import sample
from sklearn import linear_model

import blockcd as bc


def ridge(X, y, weights, alpha, intercept):
    """By singular values."""
    centre, mean = (weights @ one / weights.sum() * intercept for one in (X, y))
    U, sigma, Vt = np.linalg.svd(np.sqrt(weights)[:, None] * (X - centre), full_matrices=False)
    sigma = np.where(sigma > 1e-14 * sigma[0], sigma, 0)
    coef = (np.sqrt(weights) * (y - mean)) @ U * sigma / np.maximum(sigma**2 + alpha, 1e-300) @ Vt
    return coef, mean - centre @ coef


def design(kind):
    X, y = sample("squared", 30, 70 if "wide" in kind else 8)
    if "dummies" in kind:
        X = np.c_[X, np.eye(3)[np.arange(30) % 3], X[:, 0] + X[:, 1], np.ones(30)]
    if "repeats" in kind:
        X[1] = X[0]
    return X * (np.geomspace(1e-2, 1e4, X.shape[1]) if "scales" in kind else 1), y


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array, da.from_array])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("kind", ["tall", "wide", "dummies", "scales dummies", "wide scales", "wide scales repeats"])
def test_leave_one_out_equals_refits(kind, intercept, storage):
    (X, y), weights, alphas = design(kind), np.arange(30) % 4 + (np.arange(30) < 2), [1e-3, 0.3, 100]
    model = bc.RidgeCV(alphas, fit_intercept=intercept, store_cv_results=True).fit(storage(X), y, weights)
    fits = [[ridge(X, y, weights * (np.arange(30) != i), alpha, intercept) for alpha in alphas] for i in range(30)]
    errors = np.array([[weights[i] * (X[i] @ w + b - y[i]) ** 2 for w, b in fits[i]] for i in range(30)])
    assert_allclose(model.cv_results_, errors, rtol=1e-5, atol=1e-9)
    assert model.alpha_ == alphas[errors.mean(axis=0).argmin()] and model.converged_
    assert_allclose(model.coef_, ridge(X, y, weights, model.alpha_, intercept)[0], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("kind", ["dummies", "scales dummies"])
def test_dependent_columns_get_the_least_norm_with_no_singular_values(kind, monkeypatch):
    X, y = design(kind)
    monkeypatch.delattr("blockcd._solver.least_squares.svd")
    assert_allclose(bc.LinearRegression().fit(X, y).coef_, ridge(X, y, np.ones(30), 0, True)[0], rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "loss", "params"),
    [
        ("RidgeCV", "tasks", dict(alpha_per_target=True, alphas=np.geomspace(0.1, 1e3, 9))),
        ("RidgeCV", "tasks", dict(scoring="r2", store_cv_results=True)),
        ("RidgeCV", "squared", dict(cv=4)),
        ("RidgeClassifier", "logistic", dict(class_weight="balanced")),
        ("RidgeClassifier", "multinomial", dict(alpha=30)),
        ("RidgeClassifierCV", "multinomial", dict(store_cv_results=True)),
        ("RidgeClassifierCV", "multinomial", dict(scoring="accuracy", alphas=[1, 1e3])),
        ("RidgeClassifierCV", "multinomial", dict(cv=3)),
    ],
)
def test_namesakes(name, loss, params):
    X, y = sample(loss)
    ours, theirs = (getattr(library, name)(**params).fit(X, y) for library in (bc, linear_model))
    for attribute in {"coef_", "intercept_", "alpha_", "best_score_", "cv_results_"} & vars(theirs).keys():
        assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), rtol=1e-8)
        assert np.shape(getattr(ours, attribute)) == np.shape(getattr(theirs, attribute))
    assert_allclose(ours.predict(X), theirs.predict(X))


def test_several_labels():
    X, Y = sample("tasks")
    assert_array_equal(*(library.RidgeClassifierCV().fit(X, 1 * (Y > 0)).predict(X) for library in (bc, linear_model)))


def test_bounds_need_folds():
    X, y = sample("squared")
    with pytest.raises(ValueError, match="pass cv=5"):
        bc.RidgeCV(positive=True).fit(X, y)
    assert bc.RidgeCV(positive=True, cv=3).fit(X, y).coef_.min() == 0
