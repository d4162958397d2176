"""Columns that cancel where no penalty holds them: the optimum, with modest coefficients."""

import warnings
from dataclasses import replace

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from folded import judged
from numpy.testing import assert_allclose
from oracle import LOSSES, Case, assert_certified, sample

import blockcd as bc
from blockcd._solver.certificate import StoppingCriterion
from blockcd._solver.linalg.null_space import null_space


def houses(n=3000, seed=0):
    """Factors in which one level has nearly all rows, whose Gram matrix loses digits when it is centred."""
    rng = np.random.default_rng(seed)
    shares = [0.997, 0.002, 0.001], [0.8, 0.15, 0.04, 0.008, 0.002], np.full(25, 0.04)
    codes = {f"f{j}": rng.choice(len(p), n, p=p) for j, p in enumerate(shares)}
    codes["nested"] = codes["f2"] // 5
    frame = pd.DataFrame({name: [f"L{code:02d}" for code in own] for name, own in codes.items()})
    frame["area"] = rng.lognormal(7, 0.3, n)
    effects = sum(rng.standard_normal(25)[own] for own in codes.values())
    return frame, 12 + frame["area"].to_numpy() / 2000 + effects / 3 + rng.standard_normal(n) / 5


def indicators(frame):
    return pd.concat([pd.get_dummies(frame[[name]], dtype=float) for name in frame], axis=1).to_numpy()


@pytest.mark.parametrize("free", [["f0"], ["f1"], ["f2", "nested"], ["f0", "f1", "f2", "nested"]], ids=str)
def test_the_grid_is_that_of_the_residuals_from_the_free_factors(free):
    frame, y = houses()
    frame = frame[[*free, "area"]]
    design = indicators(frame[free])
    residual = y - design @ np.linalg.lstsq(design, y, rcond=None)[0]
    weights = dict.fromkeys(free, 0)
    path = bc.solve_path(bc.Problem(frame, y, penalty=bc.Penalty(l1=1, weights=weights), fit_intercept=True))
    assert path.alphas[0] == pytest.approx(abs(residual @ frame["area"]) / len(y), rel=1e-7)
    assert path.converged.all() and abs(path.coefs).max() < 3 and not path[-1].info["fallback"]
    model = bc.LassoCV(penalty_weights=weights).fit(frame, y)
    assert model.alphas_[0] == pytest.approx(path.alphas[0]) and model.converged_


@pytest.mark.parametrize("storage", [np.asfortranarray, sp.csr_array, da.from_array])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_free_factor_gets_the_least_norm_under_every_loss(loss, storage):
    X, y = sample(loss, 120, 5)
    levels = 1.0 * (np.arange(120)[:, None] % 3 == np.arange(3))
    penalty = dict(l1=0.02, weights=[0, 0, 0, 0, 0, 1, 1, 1, 1])
    case = Case(np.c_[levels, 2 * X[:, 0], X], y, loss, penalty, dict(fit_intercept=True))
    result = bc.solve(case.problem(storage))
    assert_certified(case, result, case.optimum(), 1e-6)
    coef = np.atleast_2d(result.coef)
    assert_allclose(coef[:, :3].sum(axis=1), 0, atol=1e-10)
    assert_allclose(coef[:, 3], 2 * coef[:, 4], atol=1e-10)


def test_a_start_and_a_callback_see_the_coefficients_of_the_caller():
    frame, y = houses(300)
    problem = bc.Problem(frame, y, "huber", bc.Penalty(l1=0.01, weights={"f2": 0}), fit_intercept=True)
    case, seen = Case(indicators(frame), y, "huber", dict(l1=0.01, weights=problem.penalty.weights), {}), []
    result = bc.solve(problem, callback=seen.append, trace=True)
    for iterate in seen:
        assert iterate.objective == pytest.approx(case.objective(iterate.coef, iterate.intercept), rel=1e-9)
    assert seen and result.trace.objective[-1] == result.objective
    shifted = result.coef + 5 * np.char.startswith(problem.feature_names, "f2")
    again = bc.solve(problem, x0=shifted)
    assert again.n_passes < result.n_passes and not again.info["ignored"]
    assert_allclose(again.coef, result.coef, atol=1e-4)


def test_bounds_on_a_free_factor_are_met_by_the_least_shift():
    frame, y = houses(500)
    penalty = bc.Penalty(l1=0.01, weights={"f2": 0}, lower={"f2": 0})
    problem = bc.Problem(frame[["f2", "area"]], y, penalty=penalty, fit_intercept=True)
    bounded, plain = bc.solve(problem), bc.solve(problem.replace(penalty=replace(penalty, lower=None)))
    assert bounded.objective == pytest.approx(plain.objective, rel=1e-9)
    assert_allclose(bounded.coef[:25], plain.coef[:25] - plain.coef[:25].min(), atol=1e-6)


@pytest.mark.parametrize("kind", [bc.MCP, bc.SCAD])
@pytest.mark.parametrize("terms", [dict(group=0.002), dict(l1=0.0005), dict(l1=0.001, group=0.001)], ids=str)
@pytest.mark.parametrize("loss", ["squared", "huber", "gamma"])
def test_whole_factors_under_a_penalty_that_levels_off(loss, terms, kind):
    frame, y = houses()
    options = dict(fit_intercept=True, standardize=True)
    problem = bc.Problem(frame, y, loss, kind(**terms), **options)
    result = bc.solve(problem)
    groups = pd.factorize(np.array([name.split("[")[0] for name in problem.feature_names]))[0]
    case = Case(indicators(frame), y, loss, terms | dict(groups=groups), options)
    objective, violation = judged(case, kind, kind().gamma, result)
    assert result.converged and abs(result.coef).max() < 10
    assert result.objective == pytest.approx(objective, rel=1e-9) and violation < 1e-5


def test_an_objective_that_is_not_finite_has_not_converged():
    criterion = StoppingCriterion(1e-6, 1.0, 0.0, True, False, False)
    assert criterion.of_gap(1.0, 1.0, 0.0).converged
    assert not criterion.of_gap(np.inf, 1.0, 0.0).converged and not criterion.of_gap(np.nan, 1.0, 0.0).converged


def test_null_space_tells_a_repeat_from_a_near_one_in_any_units():
    X = np.random.default_rng(0).standard_normal((50, 4))
    A = np.c_[X, np.float32(X[:, 0]), np.float32(X[:, 0]), X[:, 1] - X[:, 2], np.zeros(50)] * np.logspace(-6, 8, 8)
    basis = null_space(A.T @ A, A)
    assert basis.shape == (8, 3)
    assert_allclose(basis.T @ basis, np.eye(3), atol=1e-14)
    assert (np.linalg.norm(A @ basis, axis=0) <= 1e-12 * np.linalg.norm(A, axis=0) @ abs(basis)).all()


@pytest.mark.parametrize("terms", [dict(l1=1), dict(group=1, groups=np.arange(80) // 4)])
@pytest.mark.parametrize("seed", range(5))
def test_a_path_on_singular_correlations_keeps_its_bounded_points(seed, terms):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((30, 80)) / 30**0.5
    c = rng.standard_normal(80)
    with pytest.warns(bc.ConvergenceWarning, match="no minimiser"):
        path = bc.solve_path(bc.QuadraticProblem(root.T @ root, c, bc.Penalty(**terms)), 30, eps=0.1)

    # It is bounded just where some gradient H x - c is within alpha, in the dual norm.
    pytest.importorskip("clarabel")
    x = cp.Variable(30)
    pull = cp.reshape(root.T @ x - c, (20, 4), "C")
    size = cp.max(cp.norm(pull, axis=1)) / 2 if "group" in terms else cp.max(cp.abs(pull))
    least = cp.Problem(cp.Minimize(size)).solve(cp.CLARABEL)
    assert [point.status for point in path] == ["converged" if a > least else "no_minimiser" for a in path.alphas]

    last = path.converged.sum() - 1
    assert last > 0 and (path.gaps[1 : last + 1] <= -1e-6 * path.objectives[1 : last + 1]).all()
    dual = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2), [size <= path.alphas[last]])
    assert path.objectives[last] + dual.solve(cp.CLARABEL) <= path.gaps[last] + 1e-7 * dual.value


@pytest.mark.parametrize("penalty", [bc.MCP(l1=1), bc.SLOPE(np.linspace(1, 0.5, 80))], ids=["MCP", "SLOPE"])
def test_other_penalties_end_such_a_path_too(penalty):
    rng = np.random.default_rng(0)
    H = np.corrcoef(rng.standard_normal((30, 80)), rowvar=False)
    with warnings.catch_warnings(action="ignore", category=bc.ConvergenceWarning):
        path = bc.solve_path(bc.QuadraticProblem(H, rng.standard_normal(80), penalty), 10, eps=0.01)
    statuses = [point.status for point in path]
    assert statuses == sorted(statuses) and set(statuses) == {"converged", "no_minimiser"}
    assert np.isfinite(path.objectives).all() and path.n_passes.sum() < 5000
