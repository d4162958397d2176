import numpy as np
import pytest
from oracle import STORAGES, Case, all_options, assert_certified, sample

import blockcd as bc
from blockcd._solver.options import forced


@pytest.mark.parametrize("options", [(), ("fit_intercept",), ("offset", "standardize"), tuple(all_options(1))])
@pytest.mark.parametrize("l2", [1e-4, 1e-2, 30])
@pytest.mark.parametrize("shape", [(200, 6), (40, 120)])
def test_hinge_agrees_with_cvxpy(shape, l2, options):
    chosen = {name: all_options(shape[0])[name] for name in options}
    penalty = dict(l2=l2, weights=np.resize([1, 2, np.inf, 0.5], shape[1])) if "offset" in options else dict(l2=l2)
    case = Case(*sample("hinge", *shape), "hinge", penalty, chosen)
    optimum = case.optimum()
    for storage in STORAGES.values():
        for tol in (0.1, 1e-8):
            with forced(interior_point=False):
                assert_certified(case, bc.solve(case.problem(storage), tol=tol), optimum, tol)


@pytest.mark.parametrize("options", [(), ("fit_intercept",), tuple(all_options(1))])
@pytest.mark.parametrize("l2", [1e-4, 30])
@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_interior_point_agrees_with_cvxpy(loss, l2, options):
    penalty = dict(l2=l2, weights=np.resize([1, 2, np.inf, 0.5], 12))
    case = Case(*sample(loss, 200), loss, penalty, {name: all_options(200)[name] for name in options})
    optimum = case.optimum()
    with forced(interior_point=True):
        for storage in STORAGES.values():
            for tol in (0.1, 1e-8):
                assert_certified(case, result := bc.solve(case.problem(storage), tol=tol), optimum, tol)
                assert result.info["solver"] == "interior-point"
        for passes in (0, 1, 3):
            with pytest.warns(bc.ConvergenceWarning):
                early = bc.solve(case.problem(), tol=1e-14, max_passes=passes)
            assert case.objective(early.coef, early.intercept) - optimum <= early.gap + 1e-9


def test_hinge_takes_few_steps_on_columns_of_unequal_scale():
    X, y = sample("hinge", 3000, 40)
    case = Case(X * np.geomspace(1e-2, 1e4, 40), y, "hinge", dict(l2=1 / 3000), dict(fit_intercept=True))
    result = bc.solve(case.problem())
    assert_certified(case, result, case.optimum(), 1e-6)
    assert result.n_passes < 60


def test_intercept_is_unpenalised():
    X, y = sample("hinge", 100, 5)
    near, far = (
        bc.solve(bc.Problem(X + shift, y, "hinge", bc.Penalty(l2=0.05), fit_intercept=True), tol=1e-12)
        for shift in (0, 1000)
    )
    np.testing.assert_allclose(far.coef, near.coef, atol=1e-5)
    assert far.intercept + 1000 * far.coef.sum() == pytest.approx(near.intercept, abs=1e-4)


def test_path_points_equal_single_fits():
    problem = bc.Problem(*sample("hinge"), "hinge", bc.Penalty(l2=1), fit_intercept=True)
    path = bc.solve_path(problem, 6, tol=1e-9)
    for alpha, point in zip(path.alphas, path, strict=True):
        single = bc.solve(problem.replace(penalty=alpha * problem.penalty), tol=1e-9)
        assert point.objective == pytest.approx(single.objective, rel=2e-9)


@pytest.mark.parametrize("penalty", [{}, dict(l1=1, l2=1), dict(l2=1, lower=0), dict(l2=1, weights=[0] + [1] * 11)])
def test_other_penalties_take_the_method_of_multipliers(penalty):
    case = Case(*sample("hinge"), "hinge", penalty)
    result = bc.solve(case.problem())
    assert result.info["solver"] == "multipliers"
    assert_certified(case, result, case.optimum(), 1e-6)
