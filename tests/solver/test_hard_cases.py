"""Problems whose structure defeats a naive shortcut."""

import numpy as np
import pytest
import scipy.sparse as sp
from generate import draw
from optimality import assert_optimal
from oracle import Case, sample

import blockcd as bc

# The losses among which the seeds below gave their problems
FOUND_AMONG = ["squared", "tasks", "logistic", "multinomial", "poisson", "huber", "squared_hinge"]
FOUND_AMONG += ["hinge", "own", "own_bare"]


def test_working_set_with_only_some_tasks_of_a_column():
    case = Case(*sample("tasks", 200, 300), "tasks", dict(l1=0.1), dict(fit_intercept=True))
    assert_optimal(case, bc.solve(case.problem()))


@pytest.mark.filterwarnings("ignore:.*change nothing")  # a penalty below the gradient's rounding cannot be certified
@pytest.mark.parametrize("n", [40, 4000])
@pytest.mark.parametrize("penalty", [{}, dict(l1=1e-9), dict(l2=1e-17)], ids=str)
def test_optimum_far_below_the_null_loss_is_not_taken_for_zero(penalty, n):
    X, y = sample("squared", n, 8)
    case = Case(X, y + 1e8 * X[:, 0], "squared", penalty)
    optimum = case.objective(np.linalg.lstsq(X, case.y, rcond=None)[0], 0)
    result = bc.solve(case.problem(), tol=1e-4)
    assert case.objective(result.coef, 0) == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_groups_of_one_column_shed_a_support_larger_than_the_rank(seed):
    case = Case(*sample("squared", 12, 40, seed), "squared", dict(group=1e-4), dict(fit_intercept=True))
    assert_optimal(case, bc.solve(case.problem(), max_passes=1000))


@pytest.mark.parametrize("shape", [(30, 150), (40, 25)])
@pytest.mark.parametrize("penalty", [{}, dict(lower=0)], ids=str)
def test_softmax_that_is_all_but_certain(shape, penalty):
    X, _ = sample("multinomial", *shape)
    case = Case(X, 1.0 * np.argmax(X[:, :4], axis=1), "multinomial", penalty, dict(fit_intercept=True))
    with pytest.warns(bc.ConvergenceWarning, match="separation"):
        assert bc.solve(case.problem(), max_passes=2000).status == "no_minimiser"


def words(n, d):
    """Short documents of words with Zipf frequencies, and a label that some of the words tell."""
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((n, d)) < 0.5 / np.arange(1, d + 1) ** 0.7)
    return X, 1.0 * (X[:, :40] @ rng.standard_normal(40) + rng.logistic(size=n) > 1)


@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge"])
def test_near_copies_among_sparse_columns_and_rows(loss):
    X, y = words(400, 600)
    X[:, 300:310], X[200:210], y[200:210] = X[:, :10], X[:10], y[:10]
    X[np.arange(10), np.arange(300, 310)] += 0.1
    penalty = dict(l2=1e-3) if loss == "hinge" else dict(l1=2e-3)
    case = Case(X, 2 * y - 1, loss, penalty) if loss == "hinge" else Case(X, y, loss, penalty)
    assert_optimal(case, bc.solve(case.problem(sp.csc_array), max_passes=2000))


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_path_that_starts_above_the_largest_alpha(loss):
    case = Case(*words(2000, 300), loss, dict(l1=1), dict(fit_intercept=True))
    path = bc.solve_path(case.problem(sp.csc_array), np.geomspace(100, 1e-2, 9), tol=1e-10)
    assert all(point.converged and point.n_passes < 200 for point in path)
    assert not path[0].coef.any() and path[-1].coef.any()


@pytest.mark.parametrize("seed", [1241, 1349, 1487])
def test_newton_on_wide_ill_conditioned_groups(seed):
    drawn = draw(seed, losses=FOUND_AMONG)
    assert_optimal(drawn.at(1), bc.solve(drawn.problem(), **drawn.options, max_passes=5000))


def test_column_too_large_for_float32_among_standardised_ones():
    drawn = draw(14910, losses=FOUND_AMONG)
    assert_optimal(drawn.at(1), bc.solve(drawn.problem(), max_passes=5000))


@pytest.mark.parametrize("ratio", [1e8, 1e30])
@pytest.mark.parametrize("loss", ["squared", "logistic", "own"])
def test_group_of_very_unequal_columns(loss, ratio):
    X, y = sample(loss, 70, 12)
    X[:, 0] *= ratio
    case = Case(X, y, loss, dict(group=0.02, groups=np.arange(12) // 4))
    result = bc.solve(case.problem(), max_passes=2000)
    # Such a column is as good as unpenalised, which an independent solver can state in ordinary units.
    X = np.c_[X[:, :1] / ratio, X[:, 1:]]
    freed = dict(group=0.02, groups=np.r_[-1, np.arange(1, 12) // 4], group_weights=[0, 2, 2, 2])
    assert result.converged
    assert result.objective == pytest.approx(Case(X, y, loss, freed).optimum(), rel=2e-6)


def test_tiny_loss_at_a_minimum_is_not_taken_for_separation():
    drawn = draw(8005, losses=FOUND_AMONG)
    assert_optimal(drawn.at(1), bc.solve(drawn.problem()))


def test_constant_y_with_bounds_that_exclude_zero():
    X, _ = sample("squared", 30, 200)
    lower = np.where(np.arange(200) < 5, 1, -np.inf)
    case = Case(X, np.full(30, 3.0), "squared", dict(lower=lower), dict(fit_intercept=True))
    result = bc.solve(case.problem(sp.csc_array), max_passes=1000)
    assert result.converged and case.objective(result.coef, result.intercept) < 1e-19


@pytest.mark.parametrize("loss", ["hinge", "logistic"])
@pytest.mark.parametrize("tol", [0, 1e-300, 1e300])
@pytest.mark.filterwarnings("ignore::blockcd.ConvergenceWarning")
def test_extreme_tolerances_in_the_dual(loss, tol):
    case = Case(*sample(loss, 60, 400), loss, dict(l2=0.5), dict(fit_intercept=True))
    result = bc.solve(case.problem(), tol=tol, max_passes=500)
    assert case.objective(result.coef, result.intercept) - case.optimum() <= result.gap
    assert result.converged if tol > 1 else result.gap < 1e-9
