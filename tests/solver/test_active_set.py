"""The compiled path driver: its gaps, its folds, repeated columns, screening and hand-overs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from optimality import assert_optimal
from oracle import Case, all_options, sample
from sklearn.model_selection import KFold

import blockcd as bc
from blockcd._selection import runs
from blockcd._solver import route, sharing
from blockcd._solver.options import forced

LOSSES = ["squared", "logistic", "poisson", "multinomial", "efron", "breslow"]
STORAGES = {
    "columns": np.asfortranarray,
    "rows": np.ascontiguousarray,
    "sparse": sp.csc_array,
    "mixed": lambda X: bc.hstack([X[:, :7], sp.csc_array(X[:, 7:20]), X[:, 20:]]),
}


def at(case, alpha):
    return replace(case, penalty=case.penalty | {name: alpha * case.penalty.get(name, 0) for name in ("l1", "l2")})


def solvers_of(path):
    return {point.info["solver"] for point in path}


@pytest.mark.parametrize("penalty", [dict(l1=1), dict(l1=1, l2=1, weights=np.r_[0, np.ones(39)])], ids=["l1", "net"])
@pytest.mark.parametrize("loss", LOSSES)
def test_rough_points_of_a_path_have_true_gaps(loss, penalty):
    case = Case(*sample(loss, 50, 40), loss, penalty, all_options(50))
    top = bc.solve_path(case.problem(), 1).alphas[0]
    alphas = np.geomspace(top, top / 20, 10)
    optima = {i: at(case, alphas[i]).optimum() for i in (3, 9)}
    for tol in 0.3, 1e-2, 1e-6:
        path = bc.solve_path(case.problem(), alphas, tol=tol)
        assert solvers_of(path) == {"active-set"}
        for i, optimum in optima.items():
            objective = at(case, alphas[i]).objective(path[i].coef, path[i].intercept)
            assert objective == pytest.approx(path[i].objective, rel=1e-11)
            assert objective - optimum - 1e-12 <= path[i].gap <= tol * objective


@pytest.mark.parametrize("n", [3, 7, 71, 1030])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_columns_of_any_length_on_each_instruction_set(loss, n, instruction_set):
    X, y = sample(loss, n, 31, density=1)
    y[:2] = 0, 1
    case = Case(X, y, loss, dict(l1=1, l2=0.1), dict(fit_intercept=True))
    with forced(active_set=True, gram=False):
        path = bc.solve_path(case.problem(), 10, eps=0.02)
    assert solvers_of(path) == {"active-set"}
    assert_optimal(at(case, path.alphas[-1]), path[-1])


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("loss", LOSSES)
def test_folds_that_advance_together_equal_separate_sweeps(loss, storage):
    X, y = sample(loss, 80, 100)
    options = all_options(80) | dict(sample_weight=np.resize([1.0, 2, 3], 80))
    problem = Case(X, y, loss, dict(l1=1, l2=0.1), options).problem(STORAGES[storage])
    together = bc.cross_validate(problem, 12, eps=0.05, cv=4, tol=1e-12)
    apart = bc.cross_validate(problem, together.alphas, cv=4, tol=1e-12, order="cyclic")
    assert (solvers_of(together.path), solvers_of(apart.path)) == ({"active-set"}, {"primal"})
    assert_allclose(together.scores, apart.scores, rtol=1e-5)


@pytest.mark.parametrize("shape", [(70, 700), (1100, 30)])
@pytest.mark.parametrize("storage", ["rows", "mixed"])
@pytest.mark.parametrize("loss", ["logistic", "multinomial", "efron"])
def test_a_fold_does_not_depend_on_its_team(loss, storage, shape, instruction_set, monkeypatch):
    problem = Case(*sample(loss, *shape), loss, dict(l1=1), dict(standardize=True)).problem(STORAGES[storage])
    sizes, team = [], runs.Run.divided
    monkeypatch.setattr(runs.Run, "divided", lambda *args: sizes.append(len((found := team(*args))[0])) or found)
    results = [bc.cross_validate(problem, 25, eps=0.05, cv=6, n_threads=count) for count in (1, 2)]
    monkeypatch.setattr(sharing, "largest_team", lambda problem: 1)
    results.append(bc.cross_validate(problem, 25, eps=0.05, cv=6, n_threads=1))
    assert sizes == [7, 3, 1]
    for other in results[1:]:
        assert other.scores.tobytes() == results[0].scores.tobytes()
        assert other.path.gaps.tobytes() == results[0].path.gaps.tobytes()


def test_a_held_out_outlier_does_not_cost_its_fold_any_digits():
    X, y = sample("logistic", 90, 20)
    X[0, 0] = 1e12
    problem = bc.Problem(X, y, "logistic", bc.Penalty(1), fit_intercept=True, standardize=True)
    folds = [(np.arange(10, 90), np.arange(1, 10))]
    found = bc.cross_validate(problem, np.geomspace(0.1, 0.01, 10), cv=folds, tol=1e-10)
    clean = bc.cross_validate(problem.replace(X=X.clip(max=10)), found.alphas, cv=folds, tol=1e-10)
    assert_allclose(found.scores, clean.scores, rtol=1e-7)


@pytest.mark.parametrize("tol", [1e-2, 1e-8])
@pytest.mark.parametrize("loss", LOSSES)
def test_screening_skips_no_column_that_matters(loss, tol):
    X, y = sample(loss, 40, 1500)
    problem = Case(X, y, loss, dict(l1=1, weights=np.resize([1, 2, 0.5], 1500)), all_options(40)).problem()
    with forced(active_set=True, screening=True):
        screened = bc.solve_path(problem, 60, eps=0.03, tol=tol)
    exact = bc.solve_path(problem, screened.alphas, tol=1e-10, order="permuted")
    assert solvers_of(screened) == {"active-set"}
    assert (screened.objectives - exact.objectives <= screened.gaps + 1e-14).all()


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("l2", [0, 0.3])
@pytest.mark.parametrize("loss", LOSSES)
def test_repeated_columns_get_equal_shares(loss, l2, storage):
    X, y = sample(loss, 70, 24)
    X = np.c_[X, X[:, 0], 5 - 3 * X[:, 0], 2 * X[:, 3]]
    case = Case(X, y, loss, dict(l1=1, l2=l2), all_options(70))
    path = bc.solve_path(case.problem(STORAGES[storage]), 10, eps=0.02)
    w = np.atleast_2d(path[-1].coef).T
    assert w[0].any() or w[3].any()
    assert_allclose(w[[24, 25, 26]], [w[0], -w[0] / 3, w[3] / 2], rtol=1e-10)
    assert_optimal(at(case, path.alphas[-1]), path[-1])


def test_only_the_larger_of_two_proportional_columns_enters_unless_they_are_standardised():
    X, y = sample("squared", 70, 6)
    coefs = bc.solve_path(bc.Problem(np.c_[X, 2 * X[:, 0]], y, penalty=bc.Penalty(1), fit_intercept=True), 20).coefs
    assert not coefs[:, [0]].nnz and coefs[:, [6]].nnz


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_the_order_of_a_frames_columns_changes_neither_scores_nor_coefficients(loss):
    """A rare level repeats another in some folds, and what each gets decides the scores of the rows held out."""
    rng = np.random.default_rng(0)
    X, y = sample(loss, 200, 3)
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(copy=X[:, 0])
    frame["town"] = [f"town {k}" for k in rng.geometric(0.15, 200)]
    frame["street"] = np.where(rng.random(200) < 0.9, frame["town"], "other")
    results = []
    for columns in frame.columns, frame.columns[::-1]:
        problem = bc.Problem(frame[columns], y, loss, bc.Penalty(1), fit_intercept=True, standardize=True)
        results.append(bc.cross_validate(problem, 30, eps=0.1, cv=KFold(5), tol=1e-10))
    first, second = (dict(zip(one.best.feature_names, one.best.coef, strict=True)) for one in results)
    assert first["a"] == first["copy"] != 0
    assert first == pytest.approx(second, abs=1e-7)
    assert_allclose(results[0].scores, results[1].scores, rtol=1e-6)


def test_a_warm_start_may_divide_repeated_columns_in_any_way():
    X, y = sample("logistic", 70, 6)
    problem = bc.Problem(np.c_[X, -X[:, 0]], y, "logistic", bc.Penalty(0.01), fit_intercept=True)
    cold = bc.solve(problem)
    warm = bc.solve(problem, x0=np.r_[2 * cold.coef[0], cold.coef[1:6], 0])
    assert warm.n_passes < cold.n_passes / 2
    assert_allclose(warm.coef, cold.coef, atol=1e-9)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_sweeps_take_over_once_the_factor_is_full(loss, monkeypatch):
    problem = Case(*sample(loss, 60, 200), loss, dict(l1=1), dict(fit_intercept=True)).problem()
    whole = bc.cross_validate(problem, 20, eps=0.05, tol=1e-10)
    monkeypatch.setattr(route, "most_members", lambda problem, options: 12)
    capped = bc.cross_validate(problem, 20, eps=0.05, tol=1e-10)
    for path in capped.path, bc.solve_path(problem, capped.alphas, tol=1e-10):
        assert (path[1].info["solver"], path[-1].info["solver"]) == ("active-set", "primal")
        assert path[-1].info["fallback"] == ("active-set",) and path.converged.all()
        assert_allclose(path.objectives, whole.path.objectives, rtol=1e-9)
    assert_allclose(capped.scores, whole.scores, rtol=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_compiled_loss_has_the_values_of_its_datafit(loss, weighted, instruction_set):
    options = dict(sample_weight=all_options(700)["sample_weight"]) if weighted else {}
    datafit = Case(*sample(loss, 700, 3), loss, {}, options).problem()._canonical.datafit
    scores = np.random.default_rng(0).standard_normal((4, datafit.n_outputs, 700)) * [[[0]], [[0.1]], [[3]], [[20]]]
    assert_allclose(datafit.compiled().values(scores), [datafit.evaluate(z)[0] for z in scores], rtol=1e-12)


def test_cox_scores_beyond_the_compiled_range_still_have_a_loss():
    cox = Case(*sample("efron", 50, 3), "efron", {}, {}).problem()._canonical.datafit
    scores = np.random.default_rng(0).standard_normal((2, 50)) * [[1], [1000]]
    assert np.isnan(cox.compiled().values(scores)).tolist() == [False, True]
    assert_allclose(cox.losses(scores), [cox.evaluate(z[None])[0] for z in scores], rtol=1e-12)
