from dataclasses import replace

import numpy as np
import pytest
from optimality import assert_optimal
from oracle import LOSSES, SMOOTH_LOSSES, STORAGES, Case, all_options, sample

import blockcd as bc
from blockcd._solver.certificate import Certificate
from blockcd._solver.options import forced
from blockcd._solver.working_set.attempt import Attempt

INF = np.inf
FREE = [0, 1, 2, INF, 0.5, 1] * 2
GRIDS = {
    "lasso": dict(l1=2),
    "elastic net": dict(l1=0.5, l2=0.5),
    "free columns": dict(l1=1, l2=1, weights=FREE),
    "signs": dict(l1=1, lower=[0, -INF, -1] * 4, upper=[INF, 0, 1] * 4),
    "bounded free columns": dict(l1=1, weights=FREE, lower=-0.01, upper=0.02),
    "sparse group": dict(l1=0.3, group=0.7, groups=[0, 1, 2] * 4),
    "free group": dict(group=1, groups=np.arange(12) // 2, group_weights=FREE[:6]),
}


def lasso(loss="squared", n=60, d=12):
    return bc.Problem(*sample(loss, n, d), loss, bc.Penalty(1), fit_intercept=True)


@pytest.mark.parametrize("options", [{}, all_options(100)], ids=["plain", "all options"])
@pytest.mark.parametrize("penalty", GRIDS)
@pytest.mark.parametrize("loss", [*SMOOTH_LOSSES, "own"])
def test_grid_starts_where_the_first_coefficient_enters(loss, penalty, options):
    case = Case(*sample(loss, 100), loss, GRIDS[penalty], options)
    penalised = np.repeat(FREE[:6], 2) > 0 if penalty == "free group" else case.column_values("weights", 1) > 0
    for storage in ("columns", "csc"):
        problem = case.problem(STORAGES[storage])
        path = bc.solve_path(problem, 2, eps=0.999, tol=1e-11)
        above = bc.solve(problem.replace(penalty=1.001 * path.alphas[0] * problem.penalty), tol=1e-11)
        assert [point.coef[..., penalised].any() for point in (above, *path)] == [False, False, True]
        assert not bc.solve_path(problem, 5)[0].coef[..., penalised].any()


@pytest.mark.parametrize(("shape", "eps"), [((60, 12), 1e-3), ((12, 60), 1e-2)])
def test_default_grid(shape, eps):
    X, y = sample("squared", *shape)
    top = abs(X.T @ (y - y.mean())).max() / len(y)
    np.testing.assert_allclose(bc.solve_path(lasso("squared", *shape)).alphas, np.geomspace(top, top * eps, 100))


@pytest.mark.parametrize("loss", LOSSES)
def test_each_point_is_the_single_fit_with_every_option(loss):
    penalty = dict(l2=1, weights=[1, 2, INF] * 4)
    if loss != "hinge":
        penalty = dict(l1=0.5, l2=0.2, group=0.3, groups=[0, 1, 2] * 4, weights=FREE, lower=[0, -INF] * 6)
    case, alphas = Case(*sample(loss, 100), loss, penalty, all_options(100)), [0.02, 0.5, 0.1, 0.02]
    for storage in ("rows", "csr"):
        path = bc.solve_path(case.problem(STORAGES[storage]), alphas, tol=1e-9)
        assert path.alphas.tolist() == alphas
        for alpha, point in zip(alphas, path, strict=True):
            scaled = {name: alpha * penalty.get(name, 0) for name in ("l1", "l2", "group")}
            assert_optimal(replace(case, penalty=penalty | scaled), point, tol=1e-9)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(
    "option",
    [dict(tol=0.1), dict(order="cyclic"), dict(order="random"), dict(random_state=3), dict(x0=np.full(40, 0.01))],
    ids=lambda option: next(iter(option)),
)
@forced(active_set=False)  # which draws no random numbers
def test_no_option_of_solve_is_lost(loss, option):
    problem = lasso(loss, 30, 40).replace(penalty=bc.Penalty(0.01, 0.01))
    if "x0" in option:
        option = dict(x0=0.9 * bc.solve(problem).coef)
    (point,) = bc.solve_path(problem, [1], **option)
    np.testing.assert_array_equal(point.coef, bc.solve(problem, **option).coef)
    assert not np.array_equal(point.coef, bc.solve(problem).coef)


@pytest.mark.parametrize("storage", STORAGES.values())
def test_alpha_zero_is_least_squares(storage):
    X, y = sample("squared")
    path = bc.solve_path(bc.Problem(storage(X), y, penalty=bc.Penalty(1, 1)), [0, 0.1], tol=1e-8)
    np.testing.assert_allclose(path[0].coef, np.linalg.lstsq(X, y, rcond=None)[0], atol=1e-6)


def test_ridge_grid_starts_near_zero():
    path = bc.solve_path(lasso().replace(penalty=bc.Penalty(l2=1)), 5)
    assert 0 < abs(path[0].coef).max() < 0.01 * abs(path[-1].coef).max()


@pytest.mark.parametrize("l1", [0, 1e-3])
@pytest.mark.parametrize("shape", [(100, 20), (20, 100)])
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1, 1), (1e-4, 1e5), (1e4, 1e-5), (1e30, 1), ("mixed", 1)])
def test_a_ridge_grid_runs_from_the_empty_model_to_the_unpenalised(l1, shape, x_unit, y_unit):
    X, y = sample("squared", *shape)
    X, y = X * (np.geomspace(0.01, 100, shape[1]) if x_unit == "mixed" else x_unit), y * y_unit
    path = bc.solve_path(bc.Problem(X, y, penalty=bc.Penalty(l1, 1), fit_intercept=True), 20)
    X = X - X.mean(axis=0)
    full = X @ np.linalg.lstsq(X, y - y.mean(), rcond=None)[0]
    assert np.linalg.norm(X @ path[0].coef) < 0.01 * np.linalg.norm(full)
    assert np.linalg.norm(X @ path[-1].coef - full) < 0.03 * np.linalg.norm(full)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_ridge_grid_spans_the_fit_of_any_loss(loss):
    X, y = sample(loss, 300, 5)
    problem = Case(1e3 * X, y, loss, dict(l2=1), dict(fit_intercept=True)).problem(STORAGES["rows"])
    path = bc.solve_path(problem, 10)
    empty, full = bc.solve_path(problem, [1e4 * path.alphas[0], path.alphas[-1] / 100]).objectives
    assert (abs(path.objectives[[0, -1]] - [empty, full]) < 0.02 * (empty - full)).all()


def test_a_quadratic_has_the_ridge_grid_of_its_rows():
    (X, y), ridge = sample("squared"), bc.Penalty(l2=1)
    quadratic = bc.QuadraticProblem(X.T @ X / len(y), X.T @ y / len(y), penalty=ridge)
    np.testing.assert_allclose(*(bc.solve_path(one, 3).alphas for one in (quadratic, bc.Problem(X, y, penalty=ridge))))


def test_an_explicit_eps_sets_the_depth_of_a_ridge_grid():
    X, y = sample("squared")
    alphas = bc.solve_path(bc.Problem(X, y, penalty=bc.Penalty(l2=1)), 3, eps=0.01).alphas
    np.testing.assert_allclose(alphas, abs(X.T @ y).max() / len(y) * np.array([1000, 100, 10]))


@pytest.mark.parametrize("loss", ["squared", "multinomial"])
def test_path_is_a_sequence_of_results(loss):
    path = bc.solve_path(lasso(loss), 6)
    np.testing.assert_array_equal(path.coefs.toarray(), [point.coef.ravel() for point in path])
    for name in ("objective", "gap", "intercept"):
        np.testing.assert_array_equal(getattr(path, name + "s"), [getattr(point, name) for point in path])
    part = path[::-2]
    assert part.alphas.tolist() == path.alphas[[5, 3, 1]].tolist() and len(path[3:3]) == 0
    np.testing.assert_array_equal(part[np.int64(0)].coef, path[-1].coef)
    with pytest.raises(IndexError):
        path[6]


def test_what_a_path_hands_out_is_the_callers_to_change():
    path = bc.solve_path(lasso("multinomial"), 3)
    coef, intercept = path[2].coef.copy(), path[2].intercept.copy()
    path[2].coef[:], path[2].intercept[:], path.coefs.data[:] = 9, 9, 9
    assert (path[2].coef == coef).all() and (path[2].intercept == intercept).all()


@pytest.mark.parametrize("progress", [True, False, None])
def test_progress_bar_only_on_request(progress, capsys):
    bc.solve_path(lasso(), 3, progress=progress)
    assert ("path" in capsys.readouterr().err) == bool(progress)


def test_a_near_miss_is_no_stall_until_the_sweeps_have_been_pressed():
    attempt, near_miss = Attempt(), Certificate(objective=1.0, gap=1.1e-6, error=1.1, violators=0, no_minimiser=False)
    while attempt.stall.count < 3:
        attempt.fail(near_miss, solved=True)
    assert attempt.tightness < 1e-4  # their estimate of the gap can be a few hundred times too small
