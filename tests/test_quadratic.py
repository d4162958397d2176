"""`QuadraticProblem` with every method, against least squares on a factor of H and against linear algebra."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from formulas import Plain
from oracle import STORAGES, Case, sample

import blockcd as bc

METHODS = ["auto", "bcgd", "bcm", "gd", "gd-backtracking"]
GROUPS = np.arange(12) % 5
PENALTIES = {
    "none": {},
    "ridge": dict(l2=0.1, groups=GROUPS),
    "lasso": dict(l1=0.05),
    "weighted": dict(l1=0.05, l2=0.02, weights=[0, np.inf, 1, 2] * 3),
    "positive": dict(lower=0),
    "box": dict(l1=0.01, lower=0.02, upper=0.2, groups=GROUPS),
    "group": dict(group=0.05, groups=GROUPS),
    "sparse group": dict(l1=0.02, l2=0.01, group=0.05, groups=GROUPS, group_weights=[0, 1, 2, np.inf, 1], lower=0),
}


@cache
def least_squares(penalty, n):
    """The case, H, c, what the two objectives differ by, and the quadratic's optimum. H is singular if n < 12."""
    X, y = sample("squared", n, 12)
    case, constant = Case(X, y, "squared", PENALTIES[penalty]), y @ y / (2 * n)
    return case, X.T @ X / n, X.T @ y / n, constant, case.optimum() - constant


def chain(d, diagonal):
    return sp.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(d, d), format="csr")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("n", [40, 7])
def test_optimum_and_gap(n, penalty, method):
    case, H, c, constant, optimum = least_squares(penalty, n)
    for storage in STORAGES.values() if method == "auto" else [sp.csr_array]:
        result = bc.solve(bc.QuadraticProblem(storage(H), c, bc.Penalty(**case.penalty)), method=method, tol=1e-8)
        assert result.converged
        np.testing.assert_allclose(result.objective, case.objective(result.coef, 0) - constant, rtol=1e-11)
        assert result.objective - optimum <= min(result.gap + 1e-14, 1e-8 * abs(optimum))


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("n", [40, 7])
def test_gap_of_an_unfinished_fit_is_a_bound(n, penalty):
    case, H, c, _, optimum = least_squares(penalty, n)
    for passes in (0, 1, 3, 10):
        result = bc.solve(bc.QuadraticProblem(H, c, bc.Penalty(**case.penalty)), method="gd", tol=0, max_passes=passes)
        assert result.objective - optimum <= result.gap + 1e-14


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("order", ["cyclic", "permuted", "random"])
@pytest.mark.parametrize("penalty", ["weighted", "box", "sparse group"])
def test_iterates(penalty, order, method):
    case, H, c, _, _ = least_squares(penalty, 40)
    for passes, (coef, _) in enumerate(Plain(case).iterates(method, order, 2, np.ones(12), 0), 1):
        for storage in (np.asarray, sp.csc_array):
            problem = bc.QuadraticProblem(storage(H), c, bc.Penalty(**case.penalty))
            result = bc.solve(problem, method=method, order=order, x0=np.ones(12), tol=0, max_passes=passes)
            np.testing.assert_allclose(result.coef, coef, rtol=0, atol=1e-10)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("labels", [np.arange(12), np.repeat([0, 1, 2, 3], [5, 1, 2, 4]), GROUPS])
def test_bcm_is_gauss_seidel(labels, storage):
    _, H, c, _, _ = least_squares("none", 40)
    lower, x = np.where(labels[:, None] >= labels, H, 0), np.zeros(12)
    problem = bc.QuadraticProblem(STORAGES[storage](H), c, bc.Penalty(groups=labels))
    for passes in range(1, 5):
        x = np.linalg.solve(lower, c - (H - lower) @ x)
        np.testing.assert_allclose(bc.solve(problem, method="bcm", tol=0, max_passes=passes).coef, x, atol=1e-13)


@pytest.mark.parametrize("penalty", ["ridge", "lasso", "weighted", "group", "sparse group"])
@pytest.mark.parametrize("n", [40, 7])
def test_path_is_that_of_least_squares(n, penalty):
    case, H, c, constant, _ = least_squares(penalty, n)
    expected = bc.solve_path(case.problem(), 8, eps=0.01, tol=1e-10)
    for storage in (np.asarray, sp.csc_array):
        path = bc.solve_path(bc.QuadraticProblem(storage(H), c, bc.Penalty(**case.penalty)), 8, eps=0.01, tol=1e-10)
        np.testing.assert_allclose(path.alphas, expected.alphas, rtol=1e-7)
        np.testing.assert_allclose(path.objectives + constant, expected.objectives, rtol=1e-8)


def test_large_sparse_system():
    H, x = chain(30_000, 2.05), np.random.default_rng(0).standard_normal(30_000)
    np.testing.assert_allclose(bc.solve(bc.QuadraticProblem(H, H @ x), tol=1e-9).coef, x, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_linear_term_outside_the_range_of_h(method):
    # The loss alone falls for ever along (1, -1, 0) and (0, 0, 1), and the penalty stops it.
    H, c = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 0]]), np.array([3.0, 2, 0.5])
    lasso = bc.solve(bc.QuadraticProblem(H, c, bc.Penalty(l1=1)), method=method, tol=1e-10)
    box = bc.solve(bc.QuadraticProblem(H, c, bc.Penalty(lower=-1, upper=2)), method=method, tol=1e-10)
    np.testing.assert_allclose([lasso.coef, box.coef], [[2, 0, 0], [2, 0, 2]], atol=1e-4)
    np.testing.assert_allclose([lasso.objective, box.objective], [-2, -5], rtol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("penalty", [{}, dict(l1=0.1), dict(groups=[0, 0]), dict(group=0.1, groups=[0, 0])])
@pytest.mark.parametrize("H", [[[1, 1], [1, 1]], [[1, 0], [0, 0]], [[0, 0], [0, 0]]])
def test_unbounded(H, penalty, method):
    # Backtracking lengthens its step until it zigzags, which can hide the direction of escape.
    with pytest.warns(bc.ConvergenceWarning, match="no minimiser" + "|out of passes" * (method == "gd-backtracking")):
        result = bc.solve(bc.QuadraticProblem(H, [2, -1], bc.Penalty(**penalty)), method=method, max_passes=2000)
    assert np.isfinite(result.coef).all() and result.gap == np.inf


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    ("H", "message"),
    [
        ([[2, 1], [0, 2]], r"H\[., .\] differs from its mirror image"),
        ([[2, 0], [0, -1]], r"H\[1, 1\] shows negative curvature"),
        ([[1, 2], [2, 1]], "negative curvature"),
        ([[1e-100, 1e250], [1e250, 1e-100]], "negative curvature.*s = 1 or more"),
        ([[0, 1e-3], [1e-3, 1]], "negative curvature"),
        (1.6 * np.eye(3) - 0.6, "negative curvature"),
        ([[1, np.nan], [np.nan, 1]], "not finite"),
        ([[1, 0, 0], [0, 1, 0]], "square"),
    ],
)
def test_bad_h(H, message, storage):
    with pytest.raises(ValueError, match=message):
        bc.QuadraticProblem(storage(np.array(H)), np.ones(len(H)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("diagonal", [1.9, 1.998])
def test_negative_curvature_of_a_large_h(diagonal, method):
    # The milder one escapes the check at construction, and shows once the solver moves along it.
    with pytest.raises(ValueError, match="negative curvature"):
        bc.solve(bc.QuadraticProblem(chain(2100, diagonal), np.ones(2100)), method=method)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("size", [2, 30, 2100])
def test_the_advised_shrinkage_is_nearly_the_least(size, storage):
    units = np.geomspace(1, 100, size)
    correlations = np.eye(size) + (1.5 if size == 2 else 0.7) * (np.eye(size, k=1) + np.eye(size, k=-1))
    with pytest.raises(ValueError, match="Shrink it towards its diagonal") as caught:
        bc.QuadraticProblem(storage(correlations * np.outer(units, units)), np.ones(size))
    shrink = float(str(caught.value).split("s = ")[-1].split()[0])
    least = 1 - 2 * correlations[0, 1] * np.cos(np.pi / (size + 1))
    assert 0 < (1 - shrink) * least + shrink < 0.01


def test_the_names_of_a_frame_are_kept(tmp_path):
    names = ["age", "dose", "weight"]
    H, c = pd.DataFrame(np.eye(3), names, names), pd.Series([3, 0.5, 2], names)
    problem = bc.QuadraticProblem(H, c, bc.Penalty(l1=1, weights={"dose": 0}))
    problem = pickle.loads(pickle.dumps(problem.replace(c=c.to_numpy())))
    bc.save(bc.solve(problem), tmp_path / "fit.json")
    result = bc.load(tmp_path / "fit.json")
    assert result.to_frame("pandas").to_dict("list") == {"feature": names, "coef": pytest.approx([2, 0.5, 1])}
    assert bc.solve_path(bc.QuadraticProblem(np.eye(3), c, bc.Penalty(l1=1)), 2).feature_names == tuple(names)
    assert problem.replace(H=np.eye(2), c=[1, 1], penalty=bc.Penalty()).feature_names is None
    with pytest.warns(UserWarning, match="another order. They go by place"):
        assert result.predict(H[names[::-1]]) == pytest.approx([1, 0.5, 2])
    with pytest.warns(UserWarning, match="c is taken as it is"):
        assert bc.QuadraticProblem(H, c[::-1]).c.tolist() == [2, 0.5, 3]


def test_rounded_h_is_accepted_and_left_alone():
    _, H, c, _, optimum = least_squares("lasso", 7)
    for rounded in (H.astype(np.float32), H * (1 + 1e-14 * np.tri(12))):
        rounded.flags.writeable = False
        problem = pickle.loads(pickle.dumps(bc.QuadraticProblem(rounded, c, bc.Penalty(l1=0.05))))
        np.testing.assert_allclose(bc.solve(problem).objective, optimum, rtol=1e-5)
