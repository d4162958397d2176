"""A gross outlier in y adds a constant to a loss of bounded slope, and must not loosen the tolerance."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Case, sample

import blockcd as bc

PENALTIES = [dict(l1=0.02), dict(l2=0.02), dict(group=0.02, groups=np.arange(6) // 2), {}]


def with_outliers(loss, penalty, size, **options):
    X, y = sample(loss, 80, 6)
    y[[3, 4]] = size, -2 * size
    return Case(X, y, loss, penalty, dict(fit_intercept=True) | options)


def test_a_line_with_one_outlier():
    x = np.arange(10.0)
    model = bc.QuantileRegressor(alpha=0.01).fit(x[:, None], np.where(x == 4, 1e8, 2 * x))
    assert_allclose([model.coef_[0], model.intercept_], [2, 0], atol=1e-6)


@pytest.mark.parametrize("size", [1e8, 1e15, 1e37])
@pytest.mark.parametrize("penalty", PENALTIES, ids=["l1", "l2", "group", "none"])
@pytest.mark.parametrize("loss", ["quantile", "epsilon", "huber"])
def test_the_fit_is_that_of_a_mild_outlier(loss, penalty, size):
    mild, gross = with_outliers(loss, penalty, 100), with_outliers(loss, penalty, size)
    result = bc.solve(gross.problem())
    assert mild.objective(result.coef, result.intercept) == pytest.approx(mild.optimum(), rel=2e-6)
    assert result.objective == pytest.approx(gross.objective(result.coef, result.intercept), rel=1e-12)
    assert result.converged and (result.gap <= 1e-6 * result.objective or not penalty)


@pytest.mark.parametrize("loss", ["quantile", "huber"])
def test_paths_folds_and_dask_do_the_same(loss):
    mild, gross = (with_outliers(loss, dict(l1=1), size).problem() for size in (100, 1e8))
    expected, found = (bc.cross_validate(problem, 8, cv=4, eps=0.01, tol=1e-8) for problem in (mild, gross))
    assert_allclose(found.alphas, expected.alphas, rtol=1e-6)
    assert_allclose(np.diff(found.mean_scores), np.diff(expected.mean_scores), atol=1e-4)
    lazy = gross.replace(X=da.from_array(gross.X, 30), y=da.from_array(gross.y, 30))
    assert_allclose(bc.solve_path(lazy, found.alphas)[-1].coef, expected.path[-1].coef, atol=1e-3)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("loss", ["quantile", "huber"])
def test_a_large_y_that_a_column_explains_is_no_outlier(loss, intercept):
    case = with_outliers(loss, dict(l1=1e-3), 1e7, fit_intercept=intercept)
    case = replace(case, X=np.c_[case.X, 100 * (np.arange(80) == 3)])
    result = bc.solve(case.problem())
    assert result.coef[-1] == pytest.approx(1e5, rel=1e-4) and result.gap <= 1e-6 * result.objective
    assert result.objective == pytest.approx(case.objective(result.coef, result.intercept), rel=1e-12)


@pytest.mark.filterwarnings("ignore::blockcd.ConvergenceWarning")
@pytest.mark.parametrize("options", [dict(max_passes=1), dict(max_passes=5), dict(tol=0.1), dict(callback=bool)])
@pytest.mark.parametrize("loss", ["quantile", "huber"])
def test_the_gap_holds_where_a_fit_is_cut_short(loss, options):
    case = with_outliers(loss, dict(l1=1e-3), 1e6)
    case = replace(case, X=np.c_[case.X, np.arange(80) == 3])
    early, best = bc.solve(case.problem(), **options), bc.solve(case.problem())
    assert early.objective == pytest.approx(case.objective(early.coef, early.intercept), rel=1e-12)
    assert early.objective - best.objective <= early.gap
