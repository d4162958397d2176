"""The quantile, epsilon-insensitive and hinge losses, under every kind of penalty."""

import numpy as np
import pytest
from generate import OUTSIDE
from numpy.testing import assert_allclose
from oracle import KINKED, Case, all_options, assert_certified, sample
from sklearn import linear_model, svm

import blockcd as bc
from blockcd._solver.options import forced

PENALTIES = [
    {},
    dict(l1=0.02),
    dict(l1=0.01, l2=0.05, weights=np.resize([0, 1, 2, np.inf], 12), lower=-0.1),
    dict(group=0.03, groups=np.arange(12) % 4),
    dict(l2=0.05),
]


@pytest.mark.parametrize("storage", ["rows", *OUTSIDE])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", KINKED)
def test_against_cvxpy(loss, penalty, storage):
    case = Case(*sample(loss, 120), loss, penalty, all_options(120))
    result = bc.solve(case.problem(OUTSIDE.get(storage, np.ascontiguousarray)))
    assert_certified(case, result, case.optimum(), 1e-6)
    assert result.gap < np.inf


@pytest.mark.parametrize("choice", [dict(interior_point=True), dict(interior_point=False), dict(dual=False)])
@pytest.mark.parametrize("loss", [*KINKED, "squared_epsilon"])
def test_every_solver_of_a_ridge(loss, choice):
    case = Case(*sample(loss, 120), loss, dict(l2=0.01), all_options(120))
    with forced(**choice):
        assert_certified(case, bc.solve(case.problem()), case.optimum(), 1e-6)


@pytest.mark.parametrize("unit", [1e-60, 1e60])
@pytest.mark.parametrize("term", ["l1", "l2"])
def test_the_units_of_y(term, unit):
    X, y = sample("quantile")
    plain, scaled = (
        bc.solve(
            bc.Problem(
                X, size * y, bc.Quantile(0.8), bc.Penalty(**{term: 0.02 / size ** (term == "l2")}), fit_intercept=True
            )
        )
        for size in (1, unit)
    )
    assert scaled.converged
    assert_allclose(scaled.coef / unit, plain.coef, atol=1e-6)


@pytest.mark.parametrize("q", [0.1, 0.5, 0.93])
def test_a_fit_goes_through_as_many_rows_as_it_has_parameters(q):
    X, y = sample("quantile", 201, 4)
    result = bc.solve(bc.Problem(X, y, bc.Quantile(q), fit_intercept=True))
    residuals = y - X @ result.coef - result.intercept
    assert np.sum(abs(residuals) < 1e-9) == 5
    assert np.sum(residuals < -1e-9) <= q * 201 <= np.sum(residuals < 1e-9)


@pytest.mark.parametrize("weights", [None, [0] + [1] * 11])
@pytest.mark.parametrize("loss", KINKED)
def test_a_path_starts_where_the_first_column_enters_even_with_ties(loss, weights):
    X, y = sample(loss, 91)
    problem = Case(X, np.round(y), loss, dict(l1=1, weights=weights), dict(fit_intercept=True)).problem()
    path = bc.solve_path(problem, 2, eps=0.98)
    penalised = path.coefs.toarray()[:, weights is not None :]
    assert path.converged.all() and not penalised[0].any() and penalised[1].any()


def test_cross_validation_scores_the_pinball_loss():
    from sklearn.metrics import make_scorer, mean_pinball_loss

    problem = bc.Problem(*sample("quantile", 150), bc.Quantile(0.8), bc.Penalty(l1=1), fit_intercept=True)
    theirs = make_scorer(mean_pinball_loss, alpha=0.8, greater_is_better=False)
    own, called = (bc.cross_validate(problem, 6, scoring=scoring) for scoring in (None, theirs))
    assert_allclose(own.scores, called.scores)


def test_estimators_equal_their_namesakes():
    X, y = sample("quantile", 101)
    weights = 1 + np.arange(101) % 3
    ours, theirs = (one.QuantileRegressor(quantile=0.3, alpha=0.01).fit(X, y, weights) for one in (bc, linear_model))
    assert_allclose(np.append(ours.coef_, ours.intercept_), np.append(theirs.coef_, theirs.intercept_), atol=1e-8)
    for loss in "epsilon_insensitive", "squared_epsilon_insensitive":
        params = dict(epsilon=0.3, C=0.1, loss=loss, fit_intercept=False, tol=1e-9, max_iter=10**6)
        assert_allclose(*(one.LinearSVR(**params).fit(X, y, weights).coef_ for one in (bc, svm)), atol=1e-6)
    assert 0 < np.count_nonzero(bc.LinearSVC("l1", "hinge", C=0.1).fit(X, y > 0).coef_) < 12


@pytest.mark.parametrize(
    "make",
    [lambda: bc.Quantile(0), lambda: bc.Quantile(1), lambda: bc.Quantile(np.nan), lambda: bc.EpsilonInsensitive(-1)],
)
def test_errors(make):
    with pytest.raises(ValueError, match=r"q must|epsilon must"):
        make()
