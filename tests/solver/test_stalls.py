"""Problems on which a fast route falls short, and must hand over before the fit gives up."""

import dask.array as da
import numpy as np
import pytest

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
