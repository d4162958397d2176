"""Problems large enough to take each internal route, on each instruction set."""

import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from optimality import assert_optimal
from oracle import LOSSES, Case, all_options, assert_certified, sample
from sklearn.linear_model import lars_path

import blockcd as bc
from blockcd._solver.newton import model_solver
from blockcd._solver.options import forced
from blockcd._solver.ridge.dual.solver import DualSolver
from blockcd._solver.working_set.screening import Screen
from blockcd._util import threads

ROUTES = {  # what must run, the loss, the shape and the penalty
    "quantised squares": ("quantised", "squared", (600, 900), dict(l1=0.001, l2=0.05)),
    "quantised Newton": ("quantised", "logistic", (600, 900), dict(l1=0.001, l2=0.02)),
    "quantised groups": ("quantised", "poisson", (600, 900), dict(group=0.01, groups=np.arange(900) // 5)),
    "Gram cache": ("gram_cache", "tasks", (500, 400), dict(l1=0.1)),
    "full Gram": ("gram", "tasks", (5000, 100), dict(l1=0.003)),
    "small Gram": ("active-set", "squared", (5000, 30), dict(l1=0.003)),
}
STORAGES = {
    "float64 columns": np.asfortranarray,
    "float32 rows": lambda X: np.ascontiguousarray(X, np.float32),
}


def ran(result):
    return result.info["solver"], *result.info["shortcuts"]


def spy(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **options: calls.append(name) or original(*args, **options))
    return calls


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("route", ROUTES)
def test_route(route, storage, instruction_set):
    target, loss, shape, penalty = ROUTES[route]
    X, y = sample(loss, *shape)
    case = Case(np.float32(X).astype(float), y, loss, penalty, all_options(len(y)) if "32" in storage else {})
    result = bc.solve(case.problem(STORAGES[storage]))
    assert target in ran(result)
    assert_optimal(case, result)


@pytest.mark.parametrize("options", [(), ("fit_intercept",), tuple(all_options(1))])
@pytest.mark.parametrize("loss", ["squared", "logistic", "squared_hinge"])
def test_wide_l2_problems_in_the_dual(loss, options):
    chosen = {name: all_options(60)[name] for name in options}
    case = Case(*sample(loss, 60, 400), loss, dict(l2=0.5, weights=np.resize([1, 2, np.inf, 0.5], 400)), chosen)
    optimum = case.optimum()
    for storage in (np.asfortranarray, np.ascontiguousarray, sp.csc_array, sp.csr_array):
        with forced(direct=False):
            fits = {tol: bc.solve(case.problem(storage), tol=tol) for tol in (0.1, 1e-9)}
            fits[1e-6] = bc.solve_path(case.problem(storage), [100, 10, 1])[-1]
        for tol, result in fits.items():
            assert_certified(case, result, optimum, tol)
            assert result.info["solver"] == "dual"


def test_dual_path_takes_its_certificates_from_the_data(monkeypatch):
    case = Case(*sample("logistic", 60, 400), "logistic", dict(l2=0.05), dict(fit_intercept=True))
    solve = DualSolver.solve

    def boast(self, alpha, monitor):
        pair, certificate, _ = solve(self, 2 * alpha, monitor)
        return pair._replace(l2=pair.l2 / 2), certificate, "converged"

    monkeypatch.setattr(DualSolver, "solve", boast)
    path = bc.solve_path(case.problem(), [10, 1])
    assert path[1].info["solver"] == "primal" and path[1].info["fallback"] == ("dual",)
    assert_certified(case, path[1], case.optimum(), 1e-6)


@pytest.mark.parametrize(
    ("penalty", "storage"),
    [
        *product([dict(l1=0.03), dict(l1=0.025, lower=0), dict(group=0.03)], [np.asfortranarray, np.ascontiguousarray]),
        (dict(group=0.03), sp.csc_array),
    ],
)
@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial"])
def test_screening_skips_only_columns_below_their_thresholds(loss, penalty, storage, monkeypatch):
    X, y = sample(loss, 150, 30)
    noise = np.random.default_rng(1).standard_normal((150, 3000)) * np.geomspace(0.05, 1, 3000)
    case = Case(np.hstack([X, noise]), y, loss, penalty, dict(fit_intercept=True, sample_weight=np.arange(150) % 3))
    near, skipped = Screen.doubtful, []

    def checked(screen, ws, dual, alpha):
        if (read := near(screen, ws, dual, alpha)) is not None:
            gradient = (dual * case.shares) @ np.delete(case.X, read, axis=1)
            size = np.linalg.norm(gradient, axis=0) if "group" in penalty else abs(gradient)
            skipped.append((-gradient if "lower" in penalty else size).max() / alpha)
        return read

    monkeypatch.setattr(Screen, "doubtful", checked)
    with forced(screening=True):
        result = bc.solve(case.problem(storage), tol=1e-9)
    assert skipped and max(skipped) < max(penalty.values())
    monkeypatch.undo()
    assert_optimal(case, result, 1e-9)


@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial"])
def test_conjugate_gradients(loss, monkeypatch):
    X, y = sample(loss, 300, 200, density=1)
    case = Case(X.cumsum(axis=1), y, loss, dict(l2=0.1), dict(fit_intercept=True))
    calls = spy(monkeypatch, model_solver, "conjugate_gradients")
    with forced(factorisation=False, direct=False, quasi_newton=False):
        result = bc.solve(case.problem(sp.csc_array))
    assert calls
    monkeypatch.undo()
    assert_optimal(case, result)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8])
@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_on_each_type(loss, dtype, instruction_set):
    X, y = sample(loss, 131, 37)
    case = Case(np.round(10 * X), y, loss, dict(l2=0.05) if loss == "hinge" else dict(l1=0.02), all_options(131))
    for storage in (np.asfortranarray, np.ascontiguousarray, sp.csc_array):
        assert_optimal(case, bc.solve(case.problem(lambda X, storage=storage: storage(X.astype(dtype)))))


@pytest.mark.parametrize("storage", [*STORAGES.values(), sp.csc_array])
@pytest.mark.parametrize(("loss", "shape"), [("squared", (3000, 40)), ("logistic", (300, 900)), ("tasks", (300, 400))])
def test_threads_never_change_a_bit(loss, shape, storage, monkeypatch):
    monkeypatch.setattr(threads, "SMALLEST_PIECE", 1e3)
    calls = spy(monkeypatch, threads._shared.pool, "submit")
    X, y = sample(loss, *shape)
    case = Case(np.float32(X).astype(float), y, loss, dict(l1=0.02), all_options(len(y)))
    problem = case.problem(storage)
    calls.clear()
    with forced(active_set=False):  # one fit of that route has one thread
        alone = bc.solve(problem, n_threads=1)
        assert not calls
        assert bc.solve(problem, n_threads=3).coef.tobytes() == alone.coef.tobytes() and calls
    assert_optimal(case, alone)


PIVOTED = {
    "lasso": dict(l1=1),
    "elastic net": dict(l1=1, l2=0.1),
    "bounds": dict(l1=1, lower=np.resize([0, -0.05, -np.inf, 0.01], 90), upper=np.resize([np.inf, 0.1, 0], 90) + 0.02),
    "free and excluded": dict(l1=1, weights=np.r_[0, np.inf, np.resize([1, 2], 88)]),
}


@pytest.mark.parametrize("storage", [np.asfortranarray, sp.csc_array])
@pytest.mark.parametrize(("loss", "n"), list(product(["squared", "logistic", "poisson", "multinomial"], [30, 400])))
@pytest.mark.parametrize("name", PIVOTED)
def test_paths_by_the_active_set_method(name, loss, n, storage):
    X, y = sample(loss, n, 90)
    X = X + 0.9 * np.roll(X, 1, axis=1)
    X[:, 50:55] = X[:, :5]  # repeated columns make the factor singular
    case = Case(X, y, loss, PIVOTED[name], all_options(n))
    path = bc.solve_path(case.problem(storage), 40, eps=1e-3, tol=1e-9)
    assert {point.info["solver"] for point in path} == {"active-set"} and path.converged.all()
    for i in (10, 25, 39):
        scaled = {term: path.alphas[i] * case.penalty.get(term, 0) for term in ("l1", "l2")}
        assert_optimal(replace(case, penalty=case.penalty | scaled), path[i], 1e-9)


@pytest.mark.parametrize("storage", [np.asfortranarray, sp.csc_array])
@pytest.mark.parametrize(("loss", "n"), [("squared", 30), ("squared", 400), ("tasks", 30)])
@pytest.mark.parametrize("name", PIVOTED)
def test_its_steps_within_working_sets(name, loss, n, storage):
    X, y = sample(loss, n, 90)
    X = X + 0.9 * np.roll(X, 1, axis=1)
    X[:, 50:55] = X[:, :5]
    case = Case(X, y, loss, PIVOTED[name], all_options(n))
    with forced(pivots=True):
        path = bc.solve_path(case.problem(storage), 40, eps=1e-3, tol=1e-9)
    assert sum("active_set" in point.info["shortcuts"] for point in path) >= 5 and path.converged.all()
    for i in (10, 25, 39):
        scaled = {term: path.alphas[i] * case.penalty.get(term, 0) for term in ("l1", "l2")}
        assert_optimal(replace(case, penalty=case.penalty | scaled), path[i], 1e-9)


def test_active_set_method_needs_no_sweeps_on_smooth_spectra(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 300)).cumsum(axis=1)
    y = X[:, 100] - X[:, 200] + rng.standard_normal(40)
    calls = spy(monkeypatch, model_solver.ModelSolver, "sweep")
    path = bc.solve_path(bc.Problem(X, y, penalty=bc.Penalty(l1=1)), 100, eps=1e-3, tol=1e-9)
    assert len(calls) < 10 and path.n_passes.max() < 30
    knots, _, coefs = lars_path(X, y, method="lasso")
    exact = [np.interp(-path.alphas, -knots, row) for row in coefs]
    np.testing.assert_allclose(path.coefs.toarray().T, exact, atol=1e-7)


@pytest.mark.parametrize("storage", [np.asfortranarray, np.ascontiguousarray, sp.csc_array])
@pytest.mark.parametrize("extra", [{}, dict(l1=0.01), dict(lower=0)], ids=str)
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "own"])
def test_refinement_keeps_the_gap_a_bound(loss, extra, storage):
    penalty = dict(group=0.03, groups=np.arange(240) // 8) | extra
    case = Case(*sample(loss, 100, 240), loss, penalty, all_options(100))
    optimum = case.optimum()
    with forced(refinement=True, gram_cache=False):
        fits = [bc.solve(case.problem(storage)), *bc.solve_path(case.problem(storage), [3, 2, 1.4, 1])]
        with warnings.catch_warnings(action="ignore", category=bc.ConvergenceWarning):
            cut_short = [bc.solve(case.problem(storage), max_passes=passes) for passes in (2, 5, 10)]
    assert_certified(case, fits[0], optimum, 1e-6)
    assert_certified(case, fits[-1], optimum, 1e-6)
    assert sum("refinement" in ran(fit) for fit in fits) >= 4
    for early in cut_short:
        assert case.objective(early.coef, early.intercept) - optimum <= early.gap + 1e-9


def test_refinement_saves_sweeps():
    case = Case(*sample("squared", 300, 3000, density=1), "squared", dict(group=1, groups=np.arange(3000) // 10))
    sharp = bc.solve_path(case.problem(), 20, eps=0.05)
    with forced(refinement=False):
        plain = bc.solve_path(case.problem(), 20, eps=0.05, tol=1e-6)
    assert sharp.converged.all() and sharp.n_passes.sum() < 0.8 * plain.n_passes.sum()
    assert (sharp.objectives - plain.objectives <= sharp.gaps).all()
