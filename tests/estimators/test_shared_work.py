"""Targets, classes and L1 ratios share work, and get the answers that they would alone."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracle import sample
from sklearn.base import clone

import blockcd as bc
from blockcd._data.matrix.row_major import RowMajor
from blockcd._solver import sharing
from blockcd._solver.options import Options

rng = np.random.default_rng(0)
X = rng.standard_normal((1200, 100)) + 1
Y = X[:, :9] @ rng.standard_normal((9, 4)) + rng.standard_normal((1200, 4))
WEIGHTS = rng.random(1200)


def count(monkeypatch, name):
    calls, original = [], getattr(RowMajor, name)
    monkeypatch.setattr(RowMajor, name, lambda *arguments: calls.append(name) or original(*arguments))
    return calls


@pytest.mark.parametrize("units", [1, [1, 1e-9, 1e6, 0]], ids=["alike", "unlike"])
@pytest.mark.parametrize("data", [X, sp.csr_array(X), X[:60]], ids=["tall", "sparse", "wide"])
@pytest.mark.parametrize(
    "model", [bc.Ridge(3), bc.Ridge(3, standardize=True, fit_intercept=False), bc.Lasso(0.05)], ids=repr
)
def test_each_target_gets_its_own_fit_and_certificate(model, data, units):
    n, offsets = data.shape[0], np.cos(Y) * units
    together = clone(model).fit(data, (Y * units)[:n], WEIGHTS[:n], offset=offsets[:n])
    for k, y in enumerate((Y * units).T):
        alone = clone(model).fit(data, y[:n], WEIGHTS[:n], offset=offsets[:n, k])
        assert_allclose(together.coef_[k], alone.coef_, atol=1e-5 * np.abs(alone.coef_).max())
        assert_allclose([together.intercept_[k], together.objective_[k]], [alone.intercept_, alone.objective_], 1e-5)
        assert together.dual_gap_[k] <= 1e-6 * together.objective_[k]


@pytest.mark.parametrize("model", [bc.Ridge(), bc.Ridge([1, 2, 3, 4]), bc.Lasso(0.05)], ids=repr)
def test_targets_share_one_read_and_one_gram_matrix(model, monkeypatch):
    reads, grams = count(monkeypatch, "sums"), count(monkeypatch, "gram")
    clone(model).fit(X, Y)
    assert len(reads) == len(grams) == 1


def test_ratios_share_each_fold(monkeypatch):
    alone = [bc.ElasticNetCV(l1_ratio=ratio, alphas=20).fit(X, Y[:, 0]).mse_path_ for ratio in (0.3, 0.6, 1)]
    reads, grams = count(monkeypatch, "sums"), count(monkeypatch, "gram")
    assert_allclose(bc.ElasticNetCV(l1_ratio=[0.3, 0.6, 1], alphas=20).fit(X, Y[:, 0]).mse_path_, alone, 1e-5)
    assert (len(reads), len(grams)) == (6, 1)


@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_classes_on_threads_give_the_same_bits(class_weight):
    one, two = (bc.LinearSVC(class_weight=class_weight, n_threads=n).fit(X, Y.argmax(axis=1)) for n in (1, 2))
    assert one.coef_.tobytes() == two.coef_.tobytes()


@pytest.mark.parametrize("outlier", [1, 1e9])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_folds_that_subtract_their_test_rows_equal_folds_fitted_alone(fit_intercept, order, outlier):
    rng = np.random.default_rng(0)
    X, weights = np.array(rng.normal(size=(3000, 12)) + 3, order=order), rng.integers(0, 4, 3000)
    y = X @ rng.normal(size=12) + rng.normal(size=3000)
    X[1000:, 0], X[0, 1], weights[0] = 0, outlier, 1  # in the first fold, a column is empty and one is far smaller
    problem = bc.Problem(X, y, penalty=bc.Penalty(l1=1), fit_intercept=fit_intercept, sample_weight=weights)
    alphas = np.geomspace(1, 1e-4, 8)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        scores = bc.cross_validate(problem, alphas, cv=3, tol=1e-12).scores
    for fold, test in zip(scores, np.split(np.arange(3000), 3), strict=True):
        train = np.delete(np.arange(3000), test)
        path = bc.solve_path(problem.replace(X=X[train], y=y[train], sample_weight=weights[train]), alphas)
        residuals = path.coefs @ X[test].T + path.intercepts[:, None] - y[test]
        errors = np.average(residuals**2, axis=1, weights=weights[test])
        np.testing.assert_allclose(-fold, errors, rtol=1e-6)


def test_only_least_squares_shares_a_read_for_its_first_gradients():
    X, y = sample("logistic", 100, 5)
    for loss in "squared", "logistic":
        problem = bc.Problem(X, y, loss, bc.Penalty(0.01))._canonical
        assert sharing.shares_gram(problem, Options()) == (loss == "squared")
