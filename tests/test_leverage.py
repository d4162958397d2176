"""Leave-one-out of rows whose leverage is 1, or nearly, against the fit without them."""

from fractions import Fraction

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.model_selection import LeaveOneOut

import blockcd as bc
from blockcd._selection import loo

pytestmark = pytest.mark.filterwarnings("ignore:The best score")

rational = np.vectorize(Fraction, otypes=[object])


def exact_errors(X, y, weights, alpha, intercept):
    """Return the leave-one-out errors of ridge regression, in arithmetic that does not round."""
    A = rational(np.c_[X, np.ones(len(X))] if intercept else X)
    y, weights = rational(y), rational(weights)
    d = A.shape[1]
    table = np.c_[A.T * weights @ A, A.T]
    table[range(X.shape[1]), range(X.shape[1])] += Fraction(alpha)
    for j in range(d):
        table[j] /= table[j, j]
        others = np.arange(d) != j
        table[others] -= np.outer(table[others, j], table[j])
    hat = A @ table[:, d:] * weights
    return ((y - hat @ y) / (1 - hat.diagonal())).astype(float)


def design(kind):
    rng = np.random.default_rng(0)
    n, d = {"square": (7, 6), "wide": (7, 9)}.get(kind.split()[0], (20, 2))
    X = rng.integers(-9, 9, (n, d)) / 4
    y = rng.integers(-9, 9, n) / 4
    weights = 1.0 + np.arange(n) % 3
    if "column" in kind:
        X = np.c_[X, 1e8 * (np.arange(n) == 3)]
    if "entry" in kind:
        X[3, 0] = 1e8
    if "row" in kind:
        X[3] = 1e7 * (1 + np.arange(d))
    if "levels" in kind:
        X = np.c_[X, np.eye(5)[np.r_[0, 1, 2, 3 + np.arange(n - 3) % 2]]]
    if "weight" in kind:
        weights[3] = 1e12
    if "repeats" in kind:
        X[1] = X[0]
    return X, y, weights


KINDS = ["column", "entry", "row", "levels", "levels column", "weight", "square", "square column"]
KINDS += ["wide column", "wide entry", "wide weight", "wide repeats", "wide repeats entry"]


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array, da.from_array])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::blockcd.ConvergenceWarning")  # the last fit may stall at these scales
def test_ridge_equals_exact_arithmetic(kind, intercept, storage):
    X, y, weights = design(kind)
    alphas = [2.0**-40, 2.0**-20, 1.0]
    model = bc.RidgeCV(alphas, fit_intercept=intercept, store_cv_results=True).fit(storage(X), y, weights)
    errors = np.array([exact_errors(X, y, weights, alpha, intercept) for alpha in alphas]).T
    assert_allclose(model.cv_results_ / weights[:, None], errors**2, rtol=1e-5)


@pytest.mark.parametrize("kind", ["column", "entry", "levels"])
def test_ridge_against_the_mean_loss(kind):
    X, y, weights = design(kind)
    problem = bc.Problem(X, y, "squared", bc.Penalty(l2=1), fit_intercept=True, sample_weight=weights)
    found = -bc.cross_validate(problem, [1e-12], cv="loo").scores[:, 0] * weights.mean() / weights
    for row in 0, 3:
        error = exact_errors(X, y, weights, 1e-12 * (weights.sum() - weights[row]), True)[row]
        assert found[row] == pytest.approx(error**2, rel=1e-6)


LONE = [0, 1, 2, 3]  # the rows that have a level each
PENALTIES = {"l1": dict(l1=1), "l2": dict(l2=0.01), "net": dict(l1=1, l2=0.01), "group": dict(group=1, groups=range(8))}


def with_lone_levels(loss):
    rng = np.random.default_rng(1)
    n = 80
    X = np.c_[rng.standard_normal((n, 2)), np.eye(6)[np.r_[LONE, 4 + np.arange(n - 4) % 2]]]
    z = X[:, 0] / 2 + rng.standard_normal(n)
    z[LONE] = 3, -3, 2.5, -2
    y = {
        "tasks": np.c_[z, z * z],
        "logistic": z > 0,
        "squared_hinge": np.sign(z),
        "multinomial": np.digitize(z, [-0.5, 0.5]),
        "poisson": np.exp(z).round(),
        "gamma": np.exp(z),
    }.get(loss, z)
    return X, y


def assert_lone_rows_equal_refits(problem, alphas):
    rows = np.arange(problem.shape[0])
    folds = [(np.delete(rows, row), [row]) for row in LONE]
    found, true = (bc.cross_validate(problem, alphas, cv=cv, tol=1e-10) for cv in ("loo", folds))
    assert_allclose(found.scores[LONE], true.scores, rtol=1e-6)


LOSSES = ["squared", "tasks", "logistic", "squared_hinge", "multinomial", "poisson", "gamma", "huber"]


@pytest.mark.filterwarnings('error:cv="loo" is unreliable')
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_level_with_one_row(loss, penalty):
    X, y = with_lone_levels(loss)
    problem = bc.Problem(X, y, loss.replace("tasks", "squared"), bc.Penalty(**PENALTIES[penalty]), fit_intercept=True)
    assert_lone_rows_equal_refits(problem, np.geomspace(0.01, 1e-4, 20))


@pytest.mark.filterwarnings("ignore::blockcd.ConvergenceWarning")  # a free level with one class runs away
@pytest.mark.parametrize("loss", LOSSES)
def test_a_free_level_with_one_row(loss):
    X, y = with_lone_levels(loss)
    penalty = bc.Penalty(l2=1, weights=[1, 1, 0, 0, 0, 0, 1, 1])
    problem = bc.Problem(X, y, loss.replace("tasks", "squared"), penalty, fit_intercept=True)
    assert_lone_rows_equal_refits(problem, [0.1, 0.01])


def test_a_frame_with_standardised_levels():
    X, y = with_lone_levels("squared")
    frame = pd.DataFrame({"x": X[:, 0], "site": np.array(list("abcdef"))[X[:, 2:].argmax(axis=1)]})
    assert_lone_rows_equal_refits(bc.Problem(frame, y, penalty=bc.Penalty(1), fit_intercept=True, standardize=True), 10)


@pytest.mark.parametrize("penalty, alpha", [(bc.Penalty(1), 1e-4), (bc.Penalty(l2=1, weights=np.arange(30)), 1e-10)])
def test_a_fit_that_interpolates(penalty, alpha):
    rng = np.random.default_rng(2)
    problem = bc.Problem(rng.standard_normal((12, 30)), rng.standard_normal(12), penalty=penalty, fit_intercept=True)
    found, true = (bc.cross_validate(problem, [alpha], cv=cv, tol=1e-9) for cv in ("loo", LeaveOneOut()))
    assert_allclose(found.scores, true.scores, rtol=1e-5)


def test_rows_beyond_the_limit_on_refits_are_reported(monkeypatch):
    monkeypatch.setattr(loo, "MOST_ALONE", 1)
    X, y = with_lone_levels("tasks")
    problem = bc.Problem(X, y, penalty=bc.Penalty(l2=1, weights=[1, 1, 0, 0, 0, 0, 1, 1]), fit_intercept=True)
    with pytest.warns(UserWarning, match="leverage near 1"):
        bc.cross_validate(problem, [0.1], cv="loo")
