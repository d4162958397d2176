"""Exact paths, and sparse codes."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import decomposition
from sklearn import linear_model as theirs
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import normalize, scale

import blockcd as bc

X, y = load_diabetes(return_X_y=True)
X = scale(X)


def design(kind, n, d):
    rng = np.random.default_rng(n + d)
    X, y = rng.standard_normal((n, d)), rng.standard_normal(n)
    if kind == "repeated":
        X[:, d // 2 :] = -X[:, : d // 2]
    if kind == "ties":
        X = rng.integers(-1, 2, (n, d)).astype(float)
        y = X[:, :4].sum(axis=1) + (y > 1)
    if kind == "correlated":
        X = X.cumsum(axis=1)
    if kind == "sparse":
        X = 1.0 * (X > 1)
    return X * (10 ** rng.uniform(-3, 3, d) if kind == "scales" else 1), y


@pytest.mark.parametrize("method, positive", [("lar", False), ("lasso", False), ("lasso", True)])
@pytest.mark.parametrize("n, d", [(40, 12), (8, 30), (40, 700)])  # the last is followed on working sets
@pytest.mark.parametrize("kind", ["repeated", "ties", "correlated", "scales", "sparse"])
def test_the_optimality_conditions_hold_at_and_between_the_knots(kind, n, d, method, positive):
    X, y = design(kind, n, d)
    given = sp.csr_array(X) if kind == "sparse" else X
    alphas, active, coefs = bc.lars_path(given, y, method=method, positive=positive, max_iter=np.inf)
    assert (np.diff(alphas) < 0).all() and alphas[-1] < 1e-14 and sorted(active) == list(coefs[:, -1].nonzero()[0])
    alphas = np.append(alphas, (alphas[1:] + alphas[:-1]) / 2)
    coefs = np.hstack([coefs, (coefs[:, 1:] + coefs[:, :-1]) / 2])
    correlations = X.T @ (y[:, None] - X @ coefs) / n
    noise = 1e-9 * np.linalg.norm(X, axis=0)[:, None]
    assert ((correlations if positive else np.abs(correlations)) <= alphas + noise).all()
    of_members = np.abs(correlations) if method == "lar" else correlations * np.sign(coefs)
    assert (np.abs(of_members - alphas) * (coefs != 0) <= noise).all()
    assert coefs.min() >= 0 or not positive


def test_tied_columns_enter_together():
    alphas, active, coefs = bc.lars_path(np.eye(4), [2, -2, 2, 1], method="lasso")
    assert_allclose(4 * alphas, [2, 1, 0])
    assert_allclose(coefs.T, [[0, 0, 0, 0], [1, -1, 1, 0], [2, -2, 2, 1]])
    assert active == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "name, params, attributes",
    [
        ("Lars", {"n_nonzero_coefs": 6}, ["alphas_", "active_", "coef_path_", "n_iter_"]),
        ("LassoLars", {"alpha": 0.05}, ["alphas_", "active_", "coef_path_", "n_iter_"]),
        ("LassoLars", {"fit_intercept": False, "fit_path": False}, ["alphas_"]),
        ("LassoLarsCV", {}, ["alpha_", "cv_alphas_", "mse_path_", "coef_path_"]),
        ("LassoLarsIC", {}, ["alpha_", "alphas_", "noise_variance_"]),
        ("LassoLarsIC", {"criterion": "bic", "max_iter": 8}, ["alpha_", "criterion_", "noise_variance_"]),
    ],
)
def test_against_scikit_learn(name, params, attributes):
    ours, other = (getattr(module, name)(**params).fit(X, y) for module in (bc, theirs))
    for attribute in "coef_", "intercept_", *attributes:
        assert_allclose(np.ravel(getattr(ours, attribute)), np.ravel(getattr(other, attribute)), atol=1e-8)


def test_a_positive_path_ends_at_the_positive_lasso():
    expected = theirs.Lasso(positive=True, tol=1e-14).fit(X, y).coef_
    assert_allclose(bc.LassoLars(positive=True).fit(X, y).coef_, expected, atol=1e-8)


def test_the_criteria_choose_seven_columns():
    assert [np.count_nonzero(bc.LassoLarsIC(name).fit(X, y).coef_) for name in ("aic", "bic")] == [7, 7]


@pytest.mark.parametrize("n, d", [(200, 40), (30, 400)])  # folds downdate a Gram matrix, or take working sets
def test_held_out_errors_are_those_of_refits(n, d):
    X, y = design("correlated", n, d)
    model = bc.LassoLarsCV(cv=2).fit(X + 5, y)
    for i in len(model.cv_alphas_) // 2, -3:
        fit = bc.Lasso(model.cv_alphas_[i], tol=1e-13).fit(X[n // 2 :], y[n // 2 :])
        assert model.mse_path_[i, 0] == pytest.approx(np.mean((y - fit.predict(X))[: n // 2] ** 2), rel=1e-5)


@pytest.mark.parametrize("kind", [bc.LarsCV, bc.LassoLarsCV])
def test_repeated_columns_of_a_frame_change_nothing(kind):
    frame = pd.DataFrame(X, columns=list("abcdefghij")).assign(again=X[:, 2], flat=1.0)
    model, plain = kind().fit(frame, y), kind().fit(X, y)
    assert_allclose(model.coef_, [*plain.coef_, 0, 0], atol=1e-8)


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
def test_the_lasso_has_a_true_gap_with_weights_offsets_and_any_units(unit):
    weights, offset = np.arange(442) % 3, np.sin(np.arange(442))
    best = bc.Lasso(0.3, tol=1e-13).fit(X, y, weights, offset=offset)
    model = bc.LassoLars(0.3 * unit).fit(unit * (X + 1e3), y, weights, offset=offset)
    assert_allclose(model.coef_ * unit, best.coef_, atol=1e-7)
    assert model.converged_ and model.dual_gap_ < 1e-6 * model.objective_
    assert model.objective_ == pytest.approx(best.objective_, rel=1e-12)


def test_a_path_that_is_cut_short_says_so():
    model, best = bc.LassoLars(0.1, max_iter=3).fit(X, y), bc.Lasso(0.1).fit(X, y)
    assert not model.converged_ and 0 < model.objective_ - best.objective_ <= model.dual_gap_
    with pytest.warns(bc.ConvergenceWarning, match="ran out of steps"):
        bc.LassoLars(1e-6, fit_intercept=False).fit(np.eye(520), np.arange(520))


def test_the_gap_holds_for_coefficients_in_float32():
    single = X.astype(np.float32)
    model = bc.LassoLars(0.3).fit(single, y)
    coef = model.coef_.astype(float)
    objective = np.mean((y - single @ coef - float(model.intercept_)) ** 2) / 2 + 0.3 * np.abs(coef).sum()
    assert model.coef_.dtype == np.float32 and model.objective_ == pytest.approx(objective, rel=1e-14)
    assert objective - bc.Lasso(0.3, tol=1e-14).fit(single.astype(float), y).objective_ <= model.dual_gap_


def test_columns_that_nearly_repeat_are_reported():
    near = np.column_stack([X[:, 0], X[:, 0] + 1e-7 * X[:, 2]])
    with pytest.warns(bc.ConvergenceWarning, match="degenerate"):
        bc.lars_path(near, y)
    best = bc.LinearRegression().fit(near, y).score(near, y)
    assert bc.LassoLars(0).fit(near, y).score(near, y) == pytest.approx(best)


def test_no_signal():
    for kind in bc.Lars, bc.LassoLars, bc.LarsCV, bc.LassoLarsCV, bc.LassoLarsIC:
        model = kind().fit(X, np.full(442, 3.0))
        assert not model.coef_.any() and model.intercept_ == pytest.approx(3)


rng = np.random.default_rng(0)
SIGNALS, ATOMS = rng.standard_normal((6, 20)), normalize(rng.standard_normal((30, 20)))


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0.3},
        {"alpha": 0.3, "positive": True},
        {"algorithm": "lasso_cd"},
        {"algorithm": "lars", "n_nonzero_coefs": 3},
        {"algorithm": "omp"},
        {"algorithm": "threshold", "positive": True},
    ],
)
def test_codes_against_scikit_learn(options):
    exact = {"algorithm": "lasso_lars"} if options.get("algorithm") == "lasso_cd" else {}  # its sweeps stop early
    expected = decomposition.sparse_encode(SIGNALS, ATOMS, **options | exact)
    assert_allclose(bc.sparse_encode(SIGNALS, ATOMS, **options), expected, atol=1e-6)


def test_codes_with_repeated_atoms_few_steps_and_one_row():
    expected = bc.sparse_encode(SIGNALS, ATOMS, alpha=0.1)
    twice = bc.sparse_encode(SIGNALS, np.vstack([ATOMS, ATOMS]), alpha=0.1)
    assert_allclose(twice[:, :30] + twice[:, 30:], expected, atol=1e-10)
    assert_allclose(bc.sparse_encode(SIGNALS, ATOMS, alpha=0.1, max_iter=2), expected, atol=1e-3)
    assert_array_equal(bc.sparse_encode(np.zeros((1, 20)), ATOMS), np.zeros((1, 30)))
    with pytest.raises(ValueError, match=r"dictionary\[0, 0\] is nan"):
        bc.sparse_encode(SIGNALS, ATOMS * np.nan)
