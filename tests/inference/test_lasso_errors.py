"""The debiased lasso and double selection."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from r_values import COHORT, R, problem_of
from scipy.special import expit

import blockcd as bc

METHODS = "debiased", "double-selection"


def confounded(loss, seed, n=200, d=300):
    """The first column has an effect of 0.3, and depends on three others that have effects too."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    X[:, 0] += 0.6 * X[:, 1:4].sum(axis=1)
    z = 0.3 * X[:, 0] + (0.2 if loss == "poisson" else 0.5) * X[:, 1:4].sum(axis=1)
    y = {"squared": rng.normal(z), "logistic": rng.binomial(1, expit(z)), "poisson": rng.poisson(np.exp(z))}[loss]
    penalty = bc.Penalty(0.08 if loss == "logistic" else 0.2)
    return bc.Problem(X, y, loss, penalty, fit_intercept=True, standardize=True)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_errors_are_about_standard_normal_under_confounding(loss, method):
    found = [bc.infer(confounded(loss, seed), method=method, columns=[0]) for seed in range(120)]
    statistics = np.array([(one.coef[0] - 0.3) / one.std_errors[0] for one in found])
    assert abs(statistics.mean()) < 0.35 and 0.8 < statistics.std() < 1.2


def test_clustered_errors_allow_for_what_a_cluster_shares():
    labels = np.arange(400) // 8
    statistics = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((400, 100))
        X[:, 0] = X[:, 1] + rng.standard_normal(50)[labels]
        y = X[:, 1] + rng.standard_normal(50)[labels]
        problem = bc.Problem(X, y, penalty=bc.Penalty(0.15), fit_intercept=True)
        fits = [bc.infer(problem, columns=0, method=method, clusters=labels) for method in METHODS]
        statistics.append([one.coef[0] / one.std_errors[0] for one in (*fits, bc.infer(problem, columns=0))])
    *clustered, classical = np.std(statistics, axis=0)
    assert_allclose(clustered, 1, atol=0.2)
    assert classical > 2


@pytest.mark.parametrize("kind", ["classical", "HC1", "one_way"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", ["weighted", "logistic", "poisson"])
def test_with_every_other_column_free_they_are_maximum_likelihood(model, method, kind):
    """The penalised column is one more, which is constant and so is never selected."""
    frame = COHORT[["age", "dose", "site"]].assign(one=1.0)
    penalty = bc.Penalty(10, weights={"age": 0, "dose": 0, "site": 0})
    arguments = dict(clusters=COHORT.firm) if kind == "one_way" else dict(cov=kind)
    found = bc.infer(problem_of(model, frame, penalty=penalty), method=method, columns=["dose", "site"], **arguments)
    assert_allclose(found.coef, R[model, "coef"][2:], rtol=1e-6)
    assert_allclose(found.std_errors, R[model, kind][2:], rtol=1e-6)


def test_all_columns_come_after_an_intercept_whatever_the_storage():
    problem = confounded("squared", 0, 100, 40)
    X = problem.X + np.linspace(0, 2, 40)
    dense, sparse = (bc.infer(problem.replace(X=own)) for own in (X, sp.csc_array(X)))
    assert dense.names[:2] == ("(intercept)", "x0") and dense.covariance.shape == (41, 41)
    assert_allclose(sparse.covariance, dense.covariance, rtol=1e-6, atol=1e-10)
    assert dense.coef[0] == pytest.approx(
        -np.linspace(0, 2, 40)[:4] @ [0.3, 0.5, 0.5, 0.5], abs=2 * dense.std_errors[0]
    )
    assert_allclose(bc.infer(problem.replace(X=X), columns=[7, 2]).coef, dense.coef[[8, 3]])


@pytest.mark.parametrize("method", METHODS)
def test_a_repeated_column_has_no_number_and_spoils_no_other(method):
    problem = confounded("squared", 0, 150, 30)
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(problem.X).add_prefix("x").assign(town=[f"t{k}" for k in rng.geometric(0.4, 150)])
    with pytest.warns(UserWarning, match="x1, again: aliased"):
        found = bc.infer(problem.replace(X=frame.assign(again=frame.x1)), method=method, columns=["x0", "x1", "again"])
    plain = bc.infer(problem.replace(X=frame), method=method, columns=["x0", "x1"])
    assert np.isnan(found.std_errors[1:]).all()
    assert found.coef[0] == pytest.approx(plain.coef[0], abs=plain.std_errors[0] / 2)


def test_a_penalty_that_selects_nothing_or_everything():
    problem = confounded("squared", 0, 60, 200)
    assert np.isfinite(bc.infer(problem.replace(penalty=bc.Penalty(100)), columns=0).std_errors).all()
    with pytest.raises(ValueError, match="stronger penalty"):
        bc.infer(problem.replace(penalty=bc.Penalty(1e-6)), columns=0)


@pytest.mark.parametrize("method", ["debiased", "double-selection"])
def test_a_level_is_compared_with_its_base_alone(method):
    """The base is rare, and differs from the other levels, which are alike. No lasso would keep those."""
    rng = np.random.default_rng(0)
    zone = np.repeat(list("abcdef"), [3, 3, 200, 200, 200, 200])
    X = pd.DataFrame(rng.standard_normal((len(zone), 5))).add_prefix("x").assign(zone=zone)
    y = rng.normal(X.x0 - (zone == "a"))
    problem = bc.Problem(X, y, fit_intercept=True)
    expected = bc.infer(problem, columns="zone[b]")
    found = bc.infer(problem.replace(penalty=bc.Penalty(l1=0.05)), method=method, columns="zone[b]")
    assert_allclose([found.coef, found.std_errors], [expected.coef, expected.std_errors], atol=0.1)
