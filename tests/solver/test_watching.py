"""Watching a fit does not change it, and `info` and the log say what ran."""

import logging
import pickle
from dataclasses import asdict

import numpy as np
import pytest
import scipy.sparse as sp
from optimality import assert_optimal
from oracle import Case, sample

import blockcd as bc
from blockcd._solver.options import forced

ROUTES = {  # the solver, the loss, the shape, the penalty and the storage
    "sweeps": ("primal", "squared", (60, 600), dict(l1=0.05), np.asfortranarray),
    "Newton": ("primal", "logistic", (60, 600), dict(l1=0.02), np.ascontiguousarray),
    "quantised": ("primal", "logistic", (600, 500), dict(l1=0.002, l2=0.05), np.ascontiguousarray),
    "groups": ("primal", "multinomial", (60, 90), dict(group=0.03), sp.csc_array),
    "Gram": ("gram", "squared", (2000, 100), dict(l1=0.01), np.asfortranarray),
    "small Gram": ("active-set", "squared", (2000, 30), dict(l1=0.01), np.asfortranarray),
    "compiled": ("active-set", "logistic", (60, 600), dict(l1=0.02), np.ascontiguousarray),
    "quasi-Newton": ("quasi-newton", "multinomial", (2000, 30), dict(l2=0.01), np.ascontiguousarray),
    "interior point": ("interior-point", "hinge", (400, 10), dict(l2=1e-6), np.ascontiguousarray),
    "shortened rows": ("dual", "squared_hinge", (60, 600), dict(l2=0.1), np.asfortranarray),
    "whole rows": ("dual", "logistic", (60, 600), dict(l2=0.5), sp.csr_array),
    "hinge": ("dual", "hinge", (200, 10), dict(l2=0.1), np.ascontiguousarray),
}


def problem_of(route):
    _, loss, shape, penalty, storage = ROUTES[route]
    return Case(*sample(loss, *shape), loss, penalty, dict(fit_intercept=True)).problem(storage)


def fits(problem, points, **options):
    return (
        [bc.solve(problem, **options)]
        if points == 1
        else list(bc.solve_path(problem, np.geomspace(8, 1, points), **options))
    )


@pytest.mark.parametrize("points", [1, 20])
@pytest.mark.parametrize("route", ROUTES)
def test_watching_changes_no_bit(route, points):
    problem, seen = problem_of(route), []
    with forced(active_set=ROUTES[route][0] == "active-set"):
        plain = fits(problem, points)
        watched = [
            fits(problem, points, **options)
            for options in (dict(trace=True), dict(callback=lambda one: seen.append(one.n_passes)), dict(verbose=True))
        ]
    assert plain[-1].info["solver"] == ROUTES[route][0]
    for others in watched:
        for one, other in zip(plain, others, strict=True):
            assert one.coef.tobytes() == other.coef.tobytes()
            assert (one.gap, one.n_passes, one.info) == (other.gap, other.n_passes, other.info)
    assert seen == [count for one in plain for count in range(1, one.n_passes + 1)]


@pytest.mark.parametrize("route", ROUTES)
def test_a_callback_stops_each_point_of_a_path_where_it_says(route):
    seen = []
    path = fits(problem_of(route), 20, tol=1e-12, callback=lambda one: seen.append(one) or True)
    moved = [point for point in path if point.n_passes]
    assert [one.n_passes for one in seen] == [point.n_passes for point in moved] == [1] * len(moved)
    assert any(point.status == "stopped" for point in path)
    if ROUTES[route][1] == "squared":  # other passes are followed by a line search
        for one, point in zip(seen, moved, strict=True):
            np.testing.assert_allclose(point.coef, one.coef, atol=1e-12)


@pytest.mark.parametrize("route", ROUTES)
def test_a_start_changes_no_route_and_is_used_or_reported(route):
    problem = problem_of(route)
    cold = bc.solve(problem, tol=1e-9)
    warm = bc.solve(problem, x0=cold.coef)
    assert warm.info["solver"] == cold.info["solver"] and cold.info["ignored"] == ()
    assert warm.info["ignored"] == (("x0",) if cold.info["solver"] in ("dual", "interior-point") else ())
    assert warm.n_passes <= cold.n_passes


def test_a_start_that_is_worse_than_zero_is_reported():
    assert bc.solve(problem_of("sweeps"), x0=np.ones(600)).info["ignored"] == ("x0",)


@pytest.mark.filterwarnings("ignore::blockcd.ConvergenceWarning")
def test_a_few_passes_go_on_from_the_start():
    problem = problem_of("shortened rows")
    x0 = bc.solve(problem).coef * 0.9
    np.testing.assert_array_equal(bc.solve(problem, x0=x0, max_passes=0).coef, x0)


@forced(active_set=False)
def test_info_counts_rounds_scans_and_the_working_set(monkeypatch):
    problem, reads = problem_of("sweeps"), []
    matrix = problem._canonical.matrix
    rmatvec = matrix.rmatvec
    monkeypatch.setattr(matrix, "rmatvec", lambda *args: reads.append(1) or rmatvec(*args))
    result = bc.solve(problem)
    assert result.info["scans"] == result.info["rounds"] == len(reads) > 1
    assert np.count_nonzero(result.coef) <= result.info["working_set"] < 600
    reads.clear()
    assert sum(point.info["scans"] for point in bc.solve_path(problem, 30)) == len(reads) < 30


def test_info_is_read_only_and_is_stored():
    result = bc.solve(problem_of("Gram"))
    with pytest.raises(TypeError):
        result.info["solver"] = "other"
    assert pickle.loads(pickle.dumps(result)).info == result.info and asdict(result)["gap"] == result.gap
    path = bc.solve_path(problem_of("Gram"), 3)
    assert pickle.loads(pickle.dumps(path))[1:][1].info == path[2].info != {}


def test_other_solvers_are_named(tmp_path):
    case = Case(*sample("logistic"), "logistic", dict(l1=0.02))
    np.save(tmp_path / "X.npy", case.X)
    assert bc.solve(case.problem(), method="bcm").info["solver"] == "bcm"
    assert (
        bc.solve(case.problem(lambda _: np.load(tmp_path / "X.npy", "r")), memory=1e3).info["solver"] == "out-of-core"
    )
    assert bc.solve(bc.QuadraticProblem(np.eye(2), [1, 2])).info["solver"] == "quadratic"


def test_a_fall_back_is_reported():
    X, _ = sample("squared", 2000, 10)
    case = Case(X, X.sum(axis=1) + 1e-4 * np.cos(np.arange(2000)), "squared", dict(l1=1e-8))
    result = bc.solve(case.problem())
    assert (result.info["solver"], result.info["fallback"]) == ("primal", ("active-set", "gram"))
    assert_optimal(case, result)


@pytest.mark.parametrize(("choice", "shape"), [("dual", (60, 30)), ("gram", (30, 60))])
def test_the_switch_forces_a_solver_either_way(choice, shape):
    case = Case(*sample("squared", *shape), "squared", dict(l2=0.1), dict(fit_intercept=True))
    for taken in True, False:
        with forced(**{choice: taken}):
            result = bc.solve(case.problem())
        assert (result.info["solver"] == choice) == taken
        assert_optimal(case, result)
    with pytest.raises(ValueError, match="a choice must be one of"), forced(misspelt=True):
        pass


@pytest.mark.parametrize("route", ["sweeps", "hinge"])
def test_verbose_logs_a_line_a_round(route, caplog):
    bc.solve(problem_of(route))
    assert not caplog.records
    result = bc.solve(problem_of(route), verbose=True)
    assert [(record.name, record.levelno) for record in caplog.records] == [("blockcd", logging.INFO)] * result.info[
        "rounds"
    ]
    assert f"{result.objective:.10g}" in caplog.messages[-1]


def test_verbose_needs_no_set_up_of_logging(monkeypatch, capsys):
    monkeypatch.setattr(logging.getLogger("blockcd"), "propagate", False)
    path = bc.solve_path(problem_of("sweeps"), 5, verbose=True)
    assert len(capsys.readouterr().err.splitlines()) == sum(point.info["rounds"] for point in path)


@pytest.mark.parametrize("name", [name for name in bc.__all__ if hasattr(getattr(bc, name), "fit")])
def test_every_estimator_can_be_verbose(name, caplog):
    X, y = sample("logistic", 40, 3)
    getattr(bc, name)(verbose=1).fit(X, np.c_[y, y] if "Task" in name or "Cox" in name else y + 1)
    assert caplog.records
