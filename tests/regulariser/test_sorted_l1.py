"""SLOPE, against cvxpy and isotonic regression."""

import pickle

import numpy as np
import pytest
from folded import sorted_l1
from generate import OUTSIDE
from numpy.testing import assert_allclose, assert_array_equal
from oracle import SMOOTH_LOSSES, STORAGES, SURVIVAL, Case, all_options, assert_certified, sample
from scipy.stats import norm
from sklearn.isotonic import isotonic_regression

import blockcd as bc

ONE_OUTPUT = [loss for loss in [*SMOOTH_LOSSES, *SURVIVAL, "own"] if loss not in ("tasks", "multinomial", "counts")]


@pytest.mark.parametrize("l2", [0, 0.05])
@pytest.mark.parametrize("strengths", [np.linspace(0.08, 0.01, 12), np.repeat([0.1, 0.03, 0], 4)])
@pytest.mark.parametrize("loss", ONE_OUTPUT)
def test_every_loss_has_a_true_gap(loss, strengths, l2):
    case = sorted_l1(Case(*sample(loss), loss, dict(l2=l2), all_options(60)), strengths)
    problem, optimum = case.problem().replace(penalty=bc.SLOPE(strengths, l2)), case.optimum()
    for tol in 0.1, 1e-6:
        assert_certified(case, result := bc.solve(problem, tol=tol), optimum, tol)
        assert result.gap < np.inf


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("storage", STORAGES | OUTSIDE)
def test_wide_paths_in_every_storage(storage, loss):
    case, strengths = (
        Case(*sample(loss, 50, 500), loss, {}, dict(fit_intercept=True)),
        np.repeat([3, 2, 1], [5, 45, 450]),
    )
    path = bc.solve_path(case.problem((STORAGES | OUTSIDE)[storage]).replace(penalty=bc.SLOPE(strengths)), 8, eps=0.1)
    assert path.converged.all() and not path[0].coef.any() and path[1].coef.any()
    last = sorted_l1(case, path.alphas[-1] * strengths)
    assert_certified(last, path[-1], last.optimum(), 1e-6)


def test_orthogonal_columns_give_an_isotonic_regression():
    rng, penalty = np.random.default_rng(0), bc.SLOPE.bh(200, 0.2)
    X, v = np.sqrt(300) * np.linalg.qr(rng.normal(size=(300, 200)))[0], 2 * rng.normal(size=200)
    assert_allclose(penalty.strengths, norm.ppf(1 - np.arange(1, 201) * 0.2 / 400))
    order, coef = np.argsort(-abs(v)), bc.solve(bc.Problem(X, X @ v, penalty=penalty)).coef
    sizes = isotonic_regression(abs(v)[order] - penalty.strengths, y_min=0, increasing=False)
    assert_allclose(coef[order], np.sign(v[order]) * sizes, atol=1e-9)
    assert len(np.unique(abs(coef))) == len(np.unique(sizes)) < np.count_nonzero(sizes)


def test_a_cluster_far_larger_than_a_first_working_set_enters_whole():
    X, y = sample("squared", 40, 1)
    penalty = bc.SLOPE(np.linspace(1, 0.5, 2000))
    path = bc.solve_path(bc.Problem(X.repeat(2000, axis=1), y, penalty=penalty), 2, eps=0.99)
    assert path.converged.all() and np.ptp(path[1].coef) == 0 != path[1].coef[0]


def test_equal_strengths_are_the_lasso():
    X, y = sample("squared", 300, 20)
    for make in (
        lambda one: bc.Problem(X, y, penalty=one),
        lambda one: bc.QuadraticProblem(X.T @ X / 300, y @ X / 300, one),
    ):
        slope, lasso = (bc.solve_path(make(one), 10).coefs.toarray() for one in (bc.SLOPE([1] * 20), bc.Penalty(1)))
        assert_allclose(slope, lasso, atol=1e-5)


def test_scaling_and_storing():
    penalty = pickle.loads(pickle.dumps(2 * bc.SLOPE([3, 1], 0.5)))
    assert_array_equal([*penalty.strengths, penalty.l2], [6, 2, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bc.SLOPE([1, -1]), r"strengths\[1\] is -1.0"),
        (lambda: bc.SLOPE([2, 1, 1.5]), r"strengths\[2\] is 1.5: they must not increase"),
        (lambda: bc.SLOPE(1.0), "one value per column"),
        (lambda: bc.SLOPE.bh(5, 1), "q must be"),
        (lambda: bc.Problem(*sample("squared"), penalty=bc.SLOPE.bh(11)), r"one value per column \(12\)"),
        (lambda: bc.Problem(*sample("tasks"), penalty=bc.SLOPE.bh(12)), "one output"),
        (lambda: bc.Problem(*sample("quantile"), bc.Quantile(), bc.SLOPE.bh(12)), "needs a smooth loss"),
        (lambda: bc.Regressor(penalty=bc.SLOPE.bh(12), lower=0).fit(*sample("squared")), "takes no"),
        (lambda: bc.Regressor(penalty=bc.SLOPE.bh(12), adaptive=True).fit(*sample("squared")), "takes weights"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
