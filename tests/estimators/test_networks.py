"""The graphical lasso."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import covariance as theirs
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.model_selection import GroupKFold, LeaveOneOut
from sklearn.preprocessing import scale

import blockcd as bc
from blockcd._kernels.graphical.sparse_precision import SparsePrecision
from blockcd._solver.graphical import component

CANCER = scale(load_breast_cancer().data)
WINE = scale(load_wine().data)


def rows(n, d, seed=0):
    return scale(np.random.default_rng(seed).standard_normal((n, d)).cumsum(axis=1))


def chain(n, d):
    X = np.random.default_rng(0).standard_normal((n, d))
    X[:, 1:] += 0.7 * X[:, :-1]
    return scale(X)


def moments(X):
    return np.cov(X.T, bias=True)


def log_det(A):
    return 2 * np.log(np.linalg.cholesky(A).diagonal()).sum()


def assert_certified(model, S):
    """NumPy's gap, from the two matrices alone, is no larger than the one that was reported."""
    P, W, d = model.precision_, model.covariance_, len(S)
    weights = np.ones((d, d)) if model.penalty_weights is None else model.penalty_weights
    penalties = getattr(model, "alpha_", getattr(model, "alpha", None)) * np.where(np.eye(d), 0, weights)
    assert_array_equal(P, P.T)
    assert_array_equal(W, W.T)
    assert (np.abs(W - S) <= penalties + 1e-14).all()
    objective = np.vdot(S, P) - log_det(P) + penalties[P != 0] @ np.abs(P[P != 0])
    assert model.objective_ == pytest.approx(objective, abs=1e-9)
    assert objective - log_det(W) - d <= model.dual_gap_ + 1e-11
    assert model.converged_ == (model.dual_gap_ <= model.tol)


@pytest.mark.parametrize("alpha, objective, edges", [(0.1, 1.2909465, 151), (0.01, -22.368536, 280)])
def test_the_values_of_r(alpha, objective, edges):
    model = bc.GraphicalLasso(alpha).fit(CANCER)
    assert_certified(model, moments(CANCER))
    assert model.objective_ == pytest.approx(objective, abs=1.5e-6)
    assert np.count_nonzero(np.triu(model.precision_, 1)) == edges


@pytest.mark.parametrize("n", [4, 50])
def test_weights_that_free_and_forbid_edges_against_cvxpy(n):
    X = rows(n, 7)
    weights = np.triu(np.random.default_rng(1).uniform(0.5, 2, (7, 7)), 1)
    weights[0, 6] = weights[2, 4] = 0
    weights[0, 1] = np.inf
    weights += weights.T
    model = bc.GraphicalLasso(0.1, penalty_weights=weights).fit(X)
    assert_certified(model, moments(X))
    P = cp.Variable((7, 7), symmetric=True)
    penalty = 0.1 * cp.sum(cp.multiply(np.nan_to_num(weights, posinf=0), cp.abs(P)))
    pytest.importorskip("clarabel")
    best = cp.Problem(cp.Minimize(cp.trace(moments(X) @ P) - cp.log_det(P) + penalty), [P[0, 1] == 0]).solve("CLARABEL")
    assert model.objective_ == pytest.approx(best, abs=1e-5)
    assert model.precision_[0, 1] == 0 and model.precision_[0, 6] != 0


@pytest.mark.parametrize(
    "X, alpha",
    [
        (rows(5, 60), 0.01),
        (rows(2, 20), 0.3),
        (np.tile(rows(100, 15), 2), 2.5e-4),
        (chain(200, 300), 0.3),  # sparse enough for the bound that needs no factor of W
        (chain(200, 300), 0.48),  # many components
        (rows(30, 5), 5.0),
    ],
    ids=["wide", "two rows", "repeated", "sparse", "components", "empty"],
)
@pytest.mark.filterwarnings("ignore::blockcd.ConvergenceWarning")
def test_every_fit_has_a_true_gap_even_if_stopped_early(X, alpha):
    for max_iter in 0, 1, 3, None:
        model = bc.GraphicalLasso(alpha, max_iter=max_iter).fit(X)
        assert_certified(model, moments(X))
    assert model.converged_


def test_free_pairs_with_few_rows():
    X = rows(10, 60)
    weights = 1 - np.eye(60, k=1) - np.eye(60, k=-1)
    model = bc.GraphicalLasso(0.05, penalty_weights=weights).fit(X)
    assert_certified(model, moments(X))
    assert model.converged_


@pytest.mark.parametrize("first", [1, 2])
def test_the_careful_sweeps_reach_the_same_optimum(first, monkeypatch):
    monkeypatch.setattr(component, "KINDS", component.KINDS[first:])
    assert bc.GraphicalLasso(0.01).fit(CANCER).objective_ == pytest.approx(-22.368536, abs=1.5e-6)


def test_a_sparse_log_determinant():
    A = sp.random_array((400, 400), density=0.005, random_state=0).toarray()
    A += A.T
    least = np.linalg.eigvalsh(A)[0]
    definite, indefinite = (A + (shift - least) * np.eye(400) for shift in (0.01, -0.01))
    assert SparsePrecision(definite).log_determinant(np.empty_like(A)) == pytest.approx(log_det(definite), abs=1e-9)
    assert SparsePrecision(indefinite).log_determinant(np.empty_like(A)) == -np.inf


def test_shortfalls_warn_once_and_costs_fall():
    with pytest.warns(bc.ConvergenceWarning, match="Raise max_iter") as caught:
        *_, costs, n_iter = bc.graphical_lasso(moments(CANCER), 0.01, max_iter=4, return_costs=True, return_n_iter=True)
    objectives, gaps = np.array(costs).T
    assert len(caught) == 1 and n_iter == len(costs) == 4
    assert (np.diff(objectives) <= 0).all() and (objectives - gaps <= -22.368535).all()
    with pytest.warns(bc.ConvergenceWarning, match="change nothing"):
        model = bc.GraphicalLasso(0.1, tol=0).fit(CANCER)
    assert model.n_iter_ < 100 and model.dual_gap_ < 1e-10


def test_no_minimiser():
    X = np.column_stack([WINE, WINE[:, 0]])
    weights = np.ones((14, 14))
    weights[0, 13] = weights[13, 0] = 0
    with pytest.warns(bc.ConvergenceWarning, match="no minimiser"):
        assert bc.GraphicalLasso(0.1, penalty_weights=weights).fit(X).dual_gap_ == np.inf
    with pytest.raises(ValueError, match="singular"):
        bc.GraphicalLasso(0).fit(X)
    assert_allclose(bc.GraphicalLasso(0).fit(WINE).precision_, np.linalg.inv(moments(WINE)), atol=1e-10)


@pytest.mark.parametrize("unit", [1e-50, 0.01, 1e50])
def test_units_means_and_order_change_nothing(unit):
    order = np.random.default_rng(0).permutation(13)
    expected = bc.GraphicalLasso(0.1, tol=1e-10).fit(WINE).precision_[np.ix_(order, order)]
    found = bc.GraphicalLasso(0.1 * unit**2, tol=1e-10).fit(unit * (WINE[:, order] + 1e6)).precision_
    assert_allclose(found * unit**2, expected, atol=1e-4)


def test_layouts_of_a_covariance():
    S = moments(WINE)
    S = (S + S.T) / 2
    expected = bc.graphical_lasso(S, 0.1)[1]
    frozen = S.copy()
    frozen.flags.writeable = False
    strided = np.repeat(S, 2, axis=1)[:, ::2]
    for form in frozen, np.asfortranarray(S), strided, S.astype(">f8"), S.tolist(), pd.DataFrame(S):
        assert_array_equal(bc.graphical_lasso(form, 0.1)[1], expected)
        assert_array_equal(form, S)
    assert_allclose(bc.graphical_lasso(S.astype(np.float32), 0.1)[1], expected, atol=1e-4)
    assert_array_equal(bc.graphical_lasso([[4]], 0.1)[1], [[0.25]])


def test_a_warm_start_reaches_the_optimum_of_other_data_and_penalties():
    model = bc.GraphicalLasso(warm_start=True)
    forbidden = np.where(np.eye(30, k=2) + np.eye(30, k=-2), np.inf, 1)
    fits = (CANCER, 0.8, None), (CANCER, 0.1, None), (3 * CANCER[:20], 2.0, forbidden), (WINE, 1, None)
    for X, alpha, weights in fits:
        model.set_params(alpha=alpha, penalty_weights=weights).fit(X)
        assert_certified(model, moments(X))
        assert model.converged_


@pytest.mark.parametrize(
    "S, options, words",
    [
        ([[1, 0.5], [0.4, 1]], {}, "symmetric"),
        ([[1, 2], [2, 1]], {}, "semidefinite"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], {}, "semidefinite"),
        ([[1, 0], [0, 0]], {}, "column 1 of emp_cov has no variance"),
        ([[1, np.nan], [np.nan, 1]], {}, r"emp_cov\[0, 1\] is not finite"),
        ([[1, 0, 0], [0, 1, 0]], {}, "square"),
        (np.eye(2), {"penalty_weights": [[0, 1], [2, 0]]}, "symmetric"),
        (np.eye(2), {"penalty_weights": -np.ones((2, 2))}, r"penalty_weights\[0, 1\]"),
        (np.eye(2), {"penalty_weights": [1, 1]}, "shape"),
        (np.eye(2), {"mode": "newton"}, "mode"),
    ],
)
def test_bad_input(S, options, words):
    with pytest.raises(ValueError, match=words):
        bc.graphical_lasso(S, 0.1, **options)


@pytest.mark.parametrize("kind", [bc.GraphicalLasso, bc.GraphicalLassoCV])
def test_a_constant_column_is_named(kind):
    with pytest.raises(ValueError, match="column 'flat' of X has no variance"):
        kind().fit(pd.DataFrame(WINE[:, :3], columns=list("abc")).assign(flat=0.1))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_cross_validation_chooses_as_scikit_learn_does():
    X = chain(100, 6)
    ours, other = bc.GraphicalLassoCV().fit(X), theirs.GraphicalLassoCV(tol=1e-8, enet_tol=1e-12, max_iter=1000).fit(X)
    assert_certified(ours, moments(X))
    assert ours.alpha_ == pytest.approx(other.alpha_)
    assert ours.cv_results_.keys() == other.cv_results_.keys()
    for name, values in ours.cv_results_.items():
        assert_allclose(values[:-1], other.cv_results_[name][:-1], atol=1e-6)
    assert ours.score(X) == pytest.approx(other.score(X))
    assert_allclose(ours.mahalanobis(X), other.mahalanobis(X), rtol=1e-5)


def test_folds_of_any_kind():
    X = np.column_stack([chain(24, 30), np.arange(24) == 3])  # a column that is constant in some training rows
    for cv, params in (GroupKFold(3), {"groups": np.arange(24) % 3}), (LeaveOneOut(), {}):
        model = bc.GraphicalLassoCV(alphas=[2, 0.4, 0.05], cv=cv).fit(X, **params)
        scores = model.cv_results_["mean_test_score"]
        assert model.alpha_ == 0.4 and np.isfinite(scores[:-1]).all() and scores[-1] == -np.inf


def test_cross_validation_on_a_frame_with_repeated_columns():
    frame = pd.DataFrame(WINE[:, :5], columns=list("abcde")).assign(again=WINE[:, 0])
    with pytest.warns(UserWarning, match="columns repeat") as caught:
        model = bc.GraphicalLassoCV().fit(frame)
    assert len(caught) == 1 and model.converged_ and list(model.feature_names_in_) == list(frame)


@pytest.mark.parametrize("model", [bc.GraphicalLasso(0.1), bc.GraphicalLassoCV(alphas=[0.9, 0.3, 0.01])])
def test_stored_models_come_back(model, tmp_path):
    model.fit(frame := pd.DataFrame(WINE[::15], columns=list("abcdefghijklm")))
    bc.save(model, tmp_path / "model.json")
    for again in bc.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        assert vars(again).keys() == vars(model).keys() and again.costs_ == model.costs_
        assert again.score(frame) == model.score(frame)
