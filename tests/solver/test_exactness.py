"""Coefficients, not only objectives: weak penalties, exact final steps, and the minimiser of least norm."""

import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit, softmax
from sklearn.datasets import load_diabetes

import blockcd as bc
from blockcd._solver.options import forced

pytestmark = pytest.mark.filterwarnings("error")
STORAGES = [np.ascontiguousarray, np.asfortranarray, sp.csc_array, sp.csr_array, da.from_array]


def gaussian(n, d):
    rng = np.random.default_rng(0)
    return rng.standard_normal((n, d)), rng.standard_normal(n)


def ridge_by_svd(X, y, alpha):
    U, sigma, Vt = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    rank = np.count_nonzero(sigma > 1e-13 * sigma[0])
    return ((y - y.mean()) @ U[:, :rank] * sigma[:rank] / (sigma[:rank] ** 2 + alpha)) @ Vt[:rank]


def assert_close(coef, expected, share):
    np.testing.assert_allclose(coef, expected, rtol=0, atol=share * np.abs(expected).max())


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("alpha", [1, 1e-6, 1e-12, 1e-20, 0])
@pytest.mark.parametrize("shape", [(40, 500), (4, 12), (200, 20)])
def test_ridge_matches_the_singular_value_solution(shape, alpha, storage):
    X, y = gaussian(*shape)
    assert_close(bc.Ridge(alpha).fit(storage(X), y).coef_, ridge_by_svd(X, y, alpha), 1e-10)


def test_ridge_on_wide_columns_of_very_different_scales():
    X, y = gaussian(70, 3000)
    X = (X + 3) * np.geomspace(10, 1e4, 3000)
    assert_close(bc.Ridge(0.1).fit(X, y).coef_, ridge_by_svd(X, y, 0.1), 1e-9)


def test_ridge_on_the_diabetes_data():
    assert bc.Ridge().fit(*load_diabetes(return_X_y=True)).coef_[0] == pytest.approx(29.46611189, abs=1e-8)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial"])
@pytest.mark.parametrize("l2", [1e-8, 1e-14])
def test_a_tiny_objective_is_minimised_in_the_space_of_the_rows(loss, l2):
    X, y = gaussian(40, 500)
    y = {"logistic": y > 0, "poisson": np.ceil(np.exp(y)), "multinomial": np.arange(40) % 3}[loss]
    result = bc.solve(bc.Problem(X, y, loss, bc.Penalty(l2=l2)))
    assert result.converged and result.gap <= 1e-6 * result.objective
    assert_close(result.coef @ np.linalg.pinv(X) @ X, result.coef, 1e-10)
    z = X @ result.coef.T
    if loss == "logistic":
        sign = 2 * y - 1
        assert_close(l2 * result.coef, (sign * expit(-sign * z)) @ X / 40, 1e-3)
    elif loss == "poisson":  # so weak a penalty leaves the interpolant of least norm
        assert_close(result.coef, np.linalg.pinv(X) @ np.log(y), 1e-6)
    else:
        wrong = softmax(z, axis=1) * (1 - (right := np.eye(3)[y]))
        assert_close(l2 * result.coef, (right * wrong.sum(axis=1, keepdims=True) - wrong).T @ X / 40, 1e-3)


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_a_penalty_at_rounding_level_is_never_taken_for_none(loss):
    X, y = gaussian(20, 100)
    y = {"squared": y, "logistic": y > 0, "poisson": np.ceil(np.exp(y))}[loss]
    with warnings.catch_warnings(action="ignore", category=bc.ConvergenceWarning):
        result = bc.solve(bc.Problem(X, y, loss, bc.Penalty(1e-22, 1e-22), fit_intercept=True), max_passes=3000)
    assert result.status != "no_minimiser"
    assert not result.converged or result.gap <= 1e-4 * result.objective


@pytest.mark.parametrize("penalty", [bc.Penalty(l1=0.02), bc.Penalty(0.01, 0.01), bc.Penalty(l2=0.05)])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "huber"])
def test_small_fits_agree_to_many_digits_at_the_default_tolerance(loss, penalty):
    X, noise = gaussian(60, 8)
    X, y = X + X[:, :1], 0.3 * (X[:, 0] - X[:, 1] + noise)
    y = {"logistic": y > 0, "poisson": np.round(np.exp(y))}.get(loss, y)
    counts = np.resize([1, 2, 3], 60)
    weighted = bc.Problem(X, y, loss, penalty, fit_intercept=True, sample_weight=counts)
    repeated = bc.Problem(X.repeat(counts, axis=0), y.repeat(counts), loss, penalty, fit_intercept=True)
    with forced(polish=False, direct=False):
        expected = bc.solve(weighted, tol=1e-13).coef
    cold = bc.solve(weighted).coef
    assert_close(cold, expected, 1e-5)
    others = bc.solve(repeated), bc.solve(weighted.replace(X=sp.csc_array(X))), bc.solve(weighted, x0=1.0001 * cold)
    for other in others:
        assert_close(other.coef, cold, 1e-9)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "huber", "multinomial"])
def test_with_no_penalty_the_minimiser_has_the_least_norm(loss, storage):
    X, noise = gaussian(120, 3)
    X, y = np.c_[X, 2 * X[:, 0], np.eye(3)[np.arange(120) % 3]], 0.3 * X[:, 0] + noise
    y = {"logistic": y > 0, "poisson": np.round(np.exp(y)), "multinomial": np.digitize(y, [-0.5, 0.5])}.get(loss, y)
    result = bc.solve(bc.Problem(storage(X), y, loss, fit_intercept=True))
    limit = bc.solve(bc.Problem(X, y, loss, bc.Penalty(l2=1e-9), fit_intercept=True), tol=1e-10)
    assert_close(result.coef, limit.coef, 1e-5)
    assert_close(result.coef[..., 3], 2 * result.coef[..., 0], 1e-9)
    assert np.abs(result.coef[..., 4:].sum(axis=-1)).max() < 1e-9
    assert np.isfinite(result.gap) == (loss == "squared")


@pytest.mark.parametrize(("loss", "solver"), [("squared", "direct"), ("logistic", "row-space")])
def test_watching_a_factorised_fit_changes_no_bit(loss, solver):
    X, y = gaussian(30, 200)
    problem, seen = bc.Problem(X, y > 0, loss, bc.Penalty(l2=1e-9), fit_intercept=True), []
    plain, watched = bc.solve(problem), bc.solve(problem, trace=True, callback=seen.append)
    assert plain.info["solver"] == solver and plain.info == watched.info
    assert plain.coef.tobytes() == watched.coef.tobytes() and len(seen) == plain.n_passes
    assert bc.solve(problem, x0=plain.coef).info["ignored"] == ("x0",)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("rows", [4, 40])
def test_a_quadratic_problem_has_the_minimiser_of_least_norm(rows, storage):
    X, y = gaussian(rows, 12)
    X = X * np.geomspace(0.1, 10, 12)
    assert_close(bc.solve(bc.QuadraticProblem(storage(X.T @ X), X.T @ y)).coef, np.linalg.pinv(X) @ y, 1e-8)
