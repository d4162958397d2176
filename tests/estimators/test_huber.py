"""Huber regression with a fitted scale."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model

import blockcd as bc


def sample(n, d):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    return X, X @ rng.standard_normal(d) + rng.standard_t(2, n)


X, y = sample(80, 4)


def objective(model, X, y, coef, intercept, scale):
    sizes = np.abs(y - X @ coef - intercept)
    clipped = np.minimum(sizes, model.epsilon * scale)
    return scale + np.mean(clipped * (2 * sizes - clipped)) / scale + model.alpha / len(y) * coef @ coef


def by_cvxpy(model, X, y):
    n, d = X.shape
    w, b, s, inner = cp.Variable(d), cp.Variable(), cp.Variable(), cp.Variable(n)
    loss = cp.quad_over_lin(inner, s) + 2 * model.epsilon * cp.norm1(y - X @ w - b - inner)
    constraints = [b == 0] * (not model.fit_intercept) + ([] if model.lower is None else [w >= model.lower])
    pytest.importorskip("clarabel")
    return cp.Problem(cp.Minimize(s + (loss + model.alpha * cp.sum_squares(w)) / n), constraints).solve("CLARABEL")


@pytest.mark.parametrize(
    "X, y, params",
    [
        (X, y, {}),
        (X, y, {"alpha": 0, "fit_intercept": False}),
        (X, y, {"alpha": 30, "epsilon": 3}),
        (X, y, {"epsilon": 1, "alpha": 1}),
        (X, y, {"lower": 0.1}),
        (np.tile(X, 2), y, {"alpha": 0}),
        (X, X.sum(axis=1) + 10 * (np.arange(80) < 8), {}),
        (*sample(10, 30), {"alpha": 0.1}),
        (*sample(10, 30), {"alpha": 100}),
    ],
    ids=["plain", "free", "strong", "median", "bounded", "repeated", "scale 0", "exact fit", "wide"],
)
def test_the_optimum_and_its_gap_against_cvxpy(X, y, params):
    model = bc.HuberRegressor(**params).fit(X, y)
    best = by_cvxpy(model, X, y)
    assert model.objective_ == pytest.approx(objective(model, X, y, model.coef_, model.intercept_, model.scale_))
    assert model.converged_ and model.dual_gap_ <= 1e-6 * model.objective_
    assert model.objective_ == pytest.approx(best, rel=1.1e-6, abs=1e-8)
    assert model.objective_ - model.dual_gap_ <= best + 1e-7


@pytest.mark.parametrize("params", [{}, {"lower": 0.1}])
def test_the_gap_is_true_when_stopped_early(params):
    with pytest.warns(bc.ConvergenceWarning, match="Raise max_iter"):
        model = bc.HuberRegressor(max_iter=1, **params).fit(X, y)
    assert model.n_iter_ == 1 and 0 < model.objective_ - by_cvxpy(model, X, y) <= model.dual_gap_


def test_against_scikit_learn():
    weights = np.arange(80) % 3
    other = linear_model.HuberRegressor(tol=1e-10, max_iter=1000).fit(X, y, weights)
    for form in X, sp.csr_array(X):
        model = bc.HuberRegressor().fit(form, y, weights)
        for name in "coef_", "intercept_", "scale_":
            assert_allclose(getattr(model, name), getattr(other, name), atol=1e-3)
        assert_array_equal(model.outliers_, other.outliers_)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_units_and_means_change_nothing(unit):
    model, plain = bc.HuberRegressor(alpha=0).fit(unit * (X + 1e6), unit * y), bc.HuberRegressor(alpha=0).fit(X, y)
    assert_allclose([*model.coef_, model.scale_ / unit], [*plain.coef_, plain.scale_], atol=1e-5)


@pytest.mark.parametrize("lower, accuracy", [(None, 1e-4), (-0.5, 2e-3)])  # the search finds the scale to root tol
def test_a_gross_outlier_counts_as_a_mild_one(lower, accuracy):
    mild, gross = (bc.HuberRegressor(lower=lower).fit(X, np.append(size, y[1:])) for size in (1e3, 1e8))
    assert_allclose([*gross.coef_, gross.scale_], [*mild.coef_, mild.scale_], atol=accuracy)


def test_warm_starts_and_constant_targets():
    model = bc.HuberRegressor(warm_start=True).fit(X, y)
    assert model.fit(X, y).n_iter_ == 0
    assert_allclose(model.fit(X, np.full(80, 2.0)).predict(X), 2, atol=1e-9)
    assert_allclose(model.fit(X, -y).coef_, bc.HuberRegressor().fit(X, -y).coef_, atol=1e-4)
    with pytest.raises(ValueError, match="epsilon must be at least 1"):
        bc.HuberRegressor(epsilon=0.5).fit(X, y)
