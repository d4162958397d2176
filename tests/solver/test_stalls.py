"""Problems on which a fast route falls short, and must hand over before the fit gives up."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from optimality import assert_optimal
from oracle import Case, sample

import blockcd as bc

pytestmark = pytest.mark.filterwarnings("error")


def test_a_coarse_path_outside_memory_serves_the_point_in_hand_first():
    rng = np.random.default_rng(3)
    X = rng.standard_normal((120, 3000))
    X += 3 * rng.standard_normal((120, 3)) @ rng.standard_normal((3, 3000))
    y = X[:, :50].sum(axis=1) + rng.standard_normal(120)
    problem = bc.Problem(X, y, "squared", bc.Penalty(1), fit_intercept=True)
    path = bc.solve_path(problem.replace(X=da.from_array(X)), 8, eps=1e-3)
    np.testing.assert_allclose(path.objectives, bc.solve_path(problem, 8, eps=1e-3).objectives, rtol=2e-6)


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_outliers_in_rows_of_no_weight_do_not_lead_quantised_columns_astray(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((900, 400))
    y = rng.poisson(np.exp(X[:, :9].sum(axis=1) / 3))
    X[rng.integers(900, size=20), rng.integers(400, size=20)] *= 1e6
    kept, penalty = rng.random(900) < 0.7, bc.Penalty(group=1e-3, groups=np.arange(400) // 4)
    weighted = bc.Problem(X, y, "poisson", penalty, fit_intercept=True, standardize=True, sample_weight=kept)
    plain = bc.solve(weighted.replace(X=X[kept], y=y[kept], sample_weight=None), memory=0)
    assert bc.solve(weighted, max_passes=5000).objective == pytest.approx(plain.objective, rel=2e-6)


@pytest.mark.filterwarnings("ignore::blockcd.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["poisson", "logistic", "tweedie"])
def test_unpenalised_columns_that_repeat_to_eight_digits_reach_the_optimum_promptly(loss):
    X, y = sample(loss, 200, 6)
    X = np.c_[X, np.float32(X[:, :3] / 3)]
    result, plain = (bc.solve(Case(A, y, loss, {}).problem()) for A in (X, np.linalg.qr(X)[0]))
    assert result.objective == pytest.approx(plain.objective, rel=1e-6) and result.n_passes < 2000


def test_nearly_separable_sparse_classes_take_few_passes():
    rng = np.random.default_rng(0)
    rows, words = rng.integers(1500, size=60_000), (6000 * rng.random(60_000) ** 4).astype(int)
    X = sp.csc_array((rng.random(60_000), (rows, words))).toarray()
    scores = X @ rng.standard_normal(X.shape[1])
    case = Case(X, 1.0 * (scores > np.median(scores)), "logistic", dict(l1=1e-6), dict(fit_intercept=True))
    assert_optimal(case, result := bc.solve(case.problem(sp.csc_array)))
    assert result.n_passes < 1000
