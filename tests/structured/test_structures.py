"""Fused terms, constraints and L2 matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import STORAGES, PseudoHuber, sample
from scipy.optimize import LinearConstraint, isotonic_regression
from structured import LOSSES, NAMES, StructuredCase, structured_case

import blockcd as bc
from blockcd._kernels import chain
from blockcd._solver.structured import curvature, model

X, Y = sample("squared")
STEPS = np.diff(np.eye(12), axis=0)


def assert_solved(case, result):
    objective = case.objective(result.coef, result.intercept)
    assert result.converged and result.gap <= 1e-6 * objective
    assert case.violation(result.coef) <= 1e-11
    assert_allclose(result.objective, objective, rtol=1e-10)
    assert objective - case.optimum() <= result.gap + 1e-9 * objective  # cvxpy may break a constraint by so much


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", NAMES)
def test_the_optimum_is_that_of_cvxpy(name, loss):
    k = LOSSES.index(loss) + NAMES.index(name)
    case = structured_case(name, loss, 40, 9, k, [None, {}, dict(fit_intercept=True)][k % 3])
    assert_solved(case, bc.solve(case.problem(list(STORAGES.values())[k % 4])))


@pytest.mark.parametrize("hessian", ["stored", "from scores", "never held"])
@pytest.mark.parametrize("name", NAMES)
def test_wide_problems_on_partitions(name, hessian, monkeypatch):
    monkeypatch.setattr(model, "SMALL", 0)
    monkeypatch.setattr(model, "FEWEST_ADDED", 3)
    if hessian != "stored":
        monkeypatch.setattr(curvature, "FEW_VARIABLES", 0)
        monkeypatch.setattr(curvature, "LARGEST_FACTORISED", 0 if hessian == "never held" else 30)
    loss = ["squared", "logistic", "tasks", "efron"][NAMES.index(name) % 4]
    case = structured_case(name, loss, 30, 36, 1, dict(fit_intercept=True))
    assert_solved(case, bc.solve(case.problem()))


@pytest.mark.parametrize("loss", ["poisson", "efron", "huber", "multinomial"])
@pytest.mark.parametrize("name", NAMES)
def test_the_gap_of_an_unfinished_fit_is_true(name, loss):
    case = structured_case(name, loss)
    optimum = bc.solve(case.problem()).objective
    for passes in 0, 1, 2, 3:
        with pytest.warns(bc.ConvergenceWarning):
            result = bc.solve(case.problem(), tol=0, max_passes=passes)
        assert_allclose(result.objective, case.objective(result.coef, result.intercept), rtol=1e-10)
        assert result.objective - optimum <= result.gap + 1e-14


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("name", NAMES)
def test_paths_and_folds_are_single_fits(name, loss):
    problem = structured_case(name, loss, options=dict(fit_intercept=True)).problem()
    train, test = np.arange(40), np.arange(40, 60)
    found = bc.cross_validate(problem, 5, eps=0.03, cv=[(train, test)], tol=1e-10)
    for k in 0, 2, 4:
        single = problem.replace(penalty=found.alphas[k] * problem.penalty)
        assert_allclose(found.path[k].objective, bc.solve(single).objective, rtol=1e-9)
        mean = bc.solve(single.replace(X=problem.X[train], y=problem.y[train])).predict(problem.X[test])
        y = problem.y[test]
        losses = (y - mean) ** 2 if loss == "squared" else -np.log(np.where(y == 1, mean, 1 - mean))
        assert_allclose(found.scores[0, k], -losses.mean(), rtol=1e-4)


@pytest.mark.parametrize("loss", ["squared", "poisson", "efron", "tasks"])
@pytest.mark.parametrize(
    "name", ["chain", "sparse chain", "weighted chain", "trend", "grid", "any D", "zero sum", "monotone"]
)
def test_a_path_starts_where_the_penalty_first_gives_way(name, loss):
    case = structured_case(name, loss)
    path = bc.solve_path(case.problem(), 2, eps=0.999)
    first, second = (case.penalty_value(np.atleast_2d(point.coef).T, np) for point in path)
    assert first <= 1e-11 < 1e-9 < second


@pytest.mark.parametrize("seed", range(20))
def test_the_prox_of_chains_meets_its_conditions(seed):
    rng = np.random.default_rng(seed)
    v = rng.standard_normal(50)
    below, above = rng.choice([0, 0.1, 1, np.inf], (2, 50))
    below[-1] = above[-1] = 0
    t, multipliers = chain.prox(v, below, above)
    assert_allclose(np.diff(multipliers, prepend=0), t - v, atol=1e-12)
    assert ((-below <= multipliers) & (multipliers <= above)).all()
    steps = np.diff(t, append=t[-1])
    assert_allclose(multipliers[steps > 0], above[steps > 0], atol=1e-12)
    assert_allclose(multipliers[steps < 0], -below[steps < 0], atol=1e-12)


def test_a_gap_rests_on_the_lower_bound_that_a_loss_states():
    gaps = []
    for bound in -10.0, -1000.0:
        loss = type("Bounded", (PseudoHuber,), {"lower_bound": bound})()
        with pytest.warns(bc.ConvergenceWarning):
            result = bc.solve(bc.Problem(X, Y, loss, bc.Fused(l1=0.02, fused=0.02)), max_passes=1)
        gaps.append(result.gap)
    assert gaps[1] > 10 * gaps[0] > 0


def test_a_long_signal_takes_only_the_prox():
    n = 50_000
    y = np.random.default_rng(0).normal(np.linspace(0, 3, n))
    rising = LinearConstraint(bc.Fused.trend(n, 0), 0, np.inf)
    result = bc.solve(bc.Problem(sp.eye_array(n), y, constraints=rising))
    assert_allclose(result.coef, isotonic_regression(y).x, atol=1e-10)
    assert result.converged and result.info["working_set"] == 0


@pytest.mark.parametrize(("order", "n"), [(0, 900), (1, 900), (2, 500), (3, 200)])
def test_trend_filtering_runs_from_a_polynomial(order, n):
    t = np.linspace(-1, 1, n)
    y = np.random.default_rng(0).normal(np.sin(4 * t), 0.3)
    D = bc.Fused.trend(n, order)
    assert_array_equal(D.toarray(), np.diff(np.eye(n), order + 1, axis=0))
    path = bc.solve_path(bc.Problem(sp.eye_array(n), y, penalty=bc.Fused(fused=1, D=D)), 4)
    assert path.converged.all()
    assert_allclose(path[0].coef, np.polyval(np.polyfit(t, y, order), t), atol=1e-4)
    for alpha, point in zip(path.alphas[1:], path[1:], strict=True):
        multipliers = (y - point.coef) / n
        for _ in range(order + 1):
            multipliers = multipliers.cumsum()[:-1]
        assert_allclose(np.abs(multipliers).max(), alpha, rtol=1e-5)


@pytest.mark.parametrize("name", ["chain", "sparse chain", "weighted chain", "grouped chain", "grid"])
def test_fused_coefficients_are_exactly_equal(name):
    case = structured_case(name, "logistic", 80, 16, options=dict(fit_intercept=True))
    coef = bc.solve(case.problem()).coef
    differences = np.abs(np.append(case.penalty.get("D", np.diff(np.eye(16), axis=0)) @ coef, coef))
    assert (differences == 0).any() and differences[differences > 0].min() > 1e-7


def test_a_quadratic_penalty_has_its_closed_form():
    M = STEPS.T @ STEPS
    expected = np.linalg.solve(X.T @ X / len(X) + 0.3 * M, X.T @ Y / len(X))
    for matrix in M, sp.coo_matrix(M):
        assert_allclose(bc.solve(bc.Problem(X, Y, penalty=bc.Penalty(l2=0.3, l2_matrix=matrix))).coef, expected)


@pytest.mark.parametrize("scale", [1e-40, 1e-3, 1e40])
@pytest.mark.parametrize("name", ["sparse chain", "trend", "mixed"])
def test_units_do_not_matter(name, scale):
    problem = structured_case(name, "squared", options=dict(fit_intercept=True)).problem()
    scaled = problem.replace(X=scale * (problem.X + 1e3), y=scale * problem.y, penalty=scale**2 * problem.penalty)
    assert_allclose(bc.solve(scaled).coef, bc.solve(problem).coef, atol=1e-9)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("name", ["chain", "weighted chain", "grouped chain", "grid", "monotone"])
def test_columns_of_mixed_scales(name, standardize):
    case = structured_case(name, "poisson", 100, 16, options=dict(fit_intercept=True, standardize=standardize))
    case.X[:] *= 10 ** np.random.default_rng(0).uniform(-2, 3, 16)
    assert_solved(case, bc.solve(case.problem()))
    assert bc.solve_path(case.problem(), 10).converged.all()


def test_a_shift_that_changes_nothing_is_left_out():
    frame = pd.DataFrame({"band": list("abcdef") * 10})
    coef = bc.solve(bc.Problem(frame, Y, penalty=bc.Fused(fused=0.001), fit_intercept=True), x0=np.full(6, 9.0)).coef
    assert abs(coef.sum()) < 1e-12 < np.ptp(coef)


def test_repeated_columns_get_equal_shares():
    rising = LinearConstraint(np.eye(14)[[4]] - np.eye(14)[[3]], 0, np.inf)
    problem = bc.Problem(X[:, [*range(12), 0, 0]], Y, penalty=bc.Penalty(l1=1), constraints=rising, fit_intercept=True)
    coefs = bc.solve_path(problem, 20).coefs.toarray()
    assert coefs[:, 0].any()
    assert_allclose(coefs[:, [12, 13]], coefs[:, [0, 0]], atol=1e-5)


def test_runaways_are_reported():
    frame = pd.DataFrame({"kind": list("abc") * 20, "x": X[:, 0], "z": X[:, 1]})
    counts = np.random.default_rng(0).poisson(2.0 * (frame.kind != "a"))
    penalty = bc.Fused(fused=0.1, D=[[0, 0, 0, 1, -1]])
    with pytest.warns(bc.ConvergenceWarning, match=r"kind\[a\]"):
        assert bc.solve(bc.Problem(frame, counts, "poisson", penalty)).status == "no_minimiser"
    rising = LinearConstraint([[-1, 1, 0, 0, 0]], 0, np.inf)
    with pytest.warns(bc.ConvergenceWarning, match="no minimiser"):
        assert bc.solve(bc.Problem(frame, counts, "poisson", constraints=rising)).status == "no_minimiser"


def test_an_alpha_of_zero_keeps_the_constraints():
    problem = bc.Problem(X, Y, penalty=bc.Fused(l1=1, fused=1), constraints=LinearConstraint(np.ones(12), 1, 1))
    system = np.block([[X.T @ X, np.ones((12, 1))], [np.ones(12), 0]])
    assert_allclose(bc.solve_path(problem, [1, 0])[1].coef, np.linalg.solve(system, np.append(X.T @ Y, 1))[:12])
    assert_allclose(bc.solve_path(problem.replace(constraints=None), [1, 0])[1].coef, np.linalg.lstsq(X, Y)[0])


def test_constraints_may_repeat_and_may_span_the_outputs():
    features, targets = sample("tasks")
    total = LinearConstraint(np.ones((2, 36)), 1, 1)
    problem = bc.Problem(features, targets, penalty=bc.Penalty(l1=0.1), constraints=[total, total])
    result = bc.solve(pickle.loads(pickle.dumps(problem)))
    assert result.coef.sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_the_margins_of_a_table_depend_on_each_other(loss):
    margins = np.vstack([np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))])
    options = dict(constraints=LinearConstraint(margins, 0, 0), fit_intercept=True)
    case = StructuredCase(*sample(loss), loss, dict(l1=0.01), options)
    assert_solved(case, bc.solve(case.problem()))
    assert bc.solve_path(case.problem()).converged.all()


def test_a_memory_map_a_trace_and_a_callback(tmp_path):
    np.save(tmp_path / "X.npy", X)
    penalty = bc.Fused(l1=0.01, fused=0.02)
    expected = bc.solve(bc.Problem(X, Y > 0, "logistic", penalty), trace=True)
    assert (np.diff(expected.trace.objective) <= 1e-15).all()
    mapped = bc.Problem(np.load(tmp_path / "X.npy", mmap_mode="r"), Y > 0, "logistic", penalty)
    assert_allclose(bc.solve(mapped, memory=0).coef, expected.coef, atol=1e-9)
    assert bc.solve(mapped, callback=lambda iterate: True).status == "stopped"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dict(constraints=LinearConstraint(np.ones((2, 12)), [1, 2], [1, 2])), "infeasible"),
        (
            lambda: dict(constraints=LinearConstraint(np.ones(12), -np.inf, -1e-9), penalty=bc.Penalty(lower=0)),
            "infeasible",
        ),
        (lambda: dict(constraints=LinearConstraint(np.zeros(12), 1, 2)), "infeasible"),
        (lambda: dict(constraints=LinearConstraint(np.ones(12), 2, 1)), "infeasible"),
        (lambda: dict(constraints=LinearConstraint(np.ones(12), np.nan, 1)), "constraints.lb"),
        (lambda: dict(constraints=LinearConstraint(np.ones(11), 0, 1)), r"one column per coefficient \(12\)"),
        (lambda: dict(constraints={"type": "eq"}), "must be a scipy.optimize.LinearConstraint"),
        (lambda: dict(penalty=bc.Fused(fused=1, D=STEPS.T)), r"D must have one column per coefficient \(12\)"),
        (lambda: dict(penalty=bc.Fused(fused=1, D=np.ones(12))), "D must be a matrix"),
        (lambda: dict(penalty=bc.Fused(fused=1, D=np.nan * STEPS)), "finite"),
        (lambda: dict(penalty=bc.Fused(fused=-1)), "fused must be"),
        (lambda: dict(penalty=bc.Fused(fused=1), loss=bc.Quantile()), "smooth loss"),
        (lambda: dict(penalty=bc.Penalty(l2=1, l2_matrix=np.eye(11))), "l2_matrix must have the shape"),
        (lambda: dict(penalty=bc.Penalty(l2=1, l2_matrix=np.tri(12))), "symmetric"),
        (lambda: dict(penalty=bc.Penalty(l2=1, l2_matrix=2 * np.eye(12) - 1)), "semidefinite"),
        (lambda: dict(penalty=bc.MCP(l1=1), constraints=LinearConstraint(STEPS, 0, 1)), "MCP cannot"),
        (lambda: dict(penalty=bc.Fused(fused=1, D=bc.Fused.trend(3, 3))), "order must be"),
    ],
)
def test_bad_structures_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bc.Problem(X, Y, **make())


@pytest.mark.parametrize(
    "call",
    [
        bc.infer,
        lambda problem: bc.certify(problem, np.zeros(12)),
        lambda problem: bc.solve(problem, method="bcgd"),
        lambda problem: bc.solve_path(problem, 3, relax=1),
        lambda problem: bc.cross_validate(problem, 3, cv="loo"),
        lambda problem: bc.theory.report(problem, 0.1),
        lambda problem: bc.QuadraticProblem(X.T @ X, X[0], problem.penalty),
    ],
)
@pytest.mark.parametrize(
    "penalty",
    [
        bc.Fused(l1=1, fused=1),
        bc.Penalty(l2=1, l2_matrix=np.eye(12)),
        bc.Penalty(group=1, groups={0: [0, 1], 1: [1, 2]}),
    ],
)
def test_what_would_ignore_a_structure_refuses_it(call, penalty):
    with pytest.raises(ValueError, match="takes no fused"):
        call(bc.Problem(X, Y, penalty=penalty))
