"""Coefficients that can grow for ever: they are found from the data, stopped and named, and the rest is solved."""

import itertools
import pickle
import warnings
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from factors import draw_frame, fits_of, judge_frame
from numpy.testing import assert_allclose
from oracle import Case, sample
from recession import runs_away

import blockcd as bc
from blockcd._datafit.risk_sets import comparisons
from blockcd._solver.reduction import recession, separation

TAILS = ["logistic", "proportions", "poisson", "tweedie", "negative_binomial", "efron", "breslow"]
N, RARE = 240, 6

pytestmark = pytest.mark.filterwarnings("ignore:The best score")


def with_eventless_level(loss, events=0):
    """The first rows make a level of a free factor, and have only so many events."""
    X, y = sample(loss, N, 4)
    y[:RARE, ...] = y[:RARE] * [*[1] * (y.shape[1] - 1), 0] if y.ndim == 2 else 0
    y[:events, ...] = np.maximum(y[:events], 1)
    site = np.where(np.arange(N) < RARE, "rare", np.array(["a", "b", "c"])[np.arange(N) % 3])
    frame = pd.DataFrame(X, columns=list("pqrs")).assign(site=site)
    design = np.c_[X, site[:, None] == np.unique(site)]
    return frame, Case(design, y, loss, dict(l1=0.01, weights=[1] * 4 + [0] * 4), dict(fit_intercept=True))


def without_those_rows(case):
    """Its objective is that of all rows over the share that is left."""
    penalty = dict(l1=case.penalty["l1"] * N / (N - RARE), weights=case.penalty["weights"][:-1])
    return replace(case, X=case.X[RARE:, :-1], y=case.y[RARE:], penalty=penalty)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=bc.ConvergenceWarning):
        return function(*arguments, **options)


@pytest.mark.parametrize("loss", TAILS)
def test_a_fit_and_a_path_are_those_without_the_rows_of_an_eventless_level(loss):
    frame, case = with_eventless_level(loss)
    problem, rest = case.problem().replace(X=frame), without_those_rows(case)
    infimum = rest.optimum() * (N - RARE) / N
    with pytest.warns(bc.ConvergenceWarning, match=r"no minimiser: the coefficients of site\[rare\] can"):
        result = bc.solve(problem)
    with pytest.warns(bc.ConvergenceWarning, match=r"30 of 30 fits have no minimiser.*site\[rare\]"):
        path = bc.solve_path(problem, np.geomspace(100, 1, 30))
    for fit in result, *path[::7], path[-1]:
        assert fit.status == "no_minimiser" and fit.info["runaway"] == ("site[rare]",) and -50 < fit.coef[-1] < -10
    for fit in result, path[-1], pickle.loads(pickle.dumps(path))[-1]:
        assert fit.objective == pytest.approx(case.objective(fit.coef, fit.intercept), rel=1e-10)
        assert fit.objective - infimum - 1e-12 <= fit.gap <= 1e-6 * fit.objective and fit.info["runaway"]
        assert_allclose(fit.coef[:-1], bc.solve(rest.problem()).coef, atol=1e-4)
    top = bc.solve_path(rest.problem(), 1).alphas[0]
    assert quietly(bc.solve_path, problem, 1).alphas[0] == pytest.approx(top, rel=1e-6)


@pytest.mark.parametrize("penalty", [dict(l1=0.01, weights=[1] * 4 + [0] * 4), {}], ids=["lasso", "none"])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial", "efron"])
def test_every_storage_agrees(loss, penalty, tmp_path):
    case = replace(with_eventless_level(loss)[1], penalty=penalty)
    problem = case.problem()
    np.save(tmp_path / "X.npy", case.X)
    lazy, expected = da.from_array(case.X, (100, 8)), quietly(bc.solve, problem, tol=1e-9)
    for changes in (
        dict(X=sp.csr_array(case.X)),
        dict(X=np.load(tmp_path / "X.npy", mmap_mode="r")),
        dict(X=lazy),
        dict(X=lazy, y=da.from_array(case.y, (100, *case.y.shape[1:]))),
    ):
        found = quietly(bc.solve, problem.replace(**changes), tol=1e-9, memory=1e6)
        assert found.status == "no_minimiser" and found.info["runaway"] == ("x7",)
        assert found.objective == pytest.approx(expected.objective, rel=1e-8)
        assert_allclose(found.coef, expected.coef, atol=1e-3)


@pytest.mark.parametrize("kind", [bc.MCP, bc.SCAD])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial", "breslow"])
def test_a_penalty_that_levels_off_lets_a_level_run_away(loss, kind):
    frame, case = with_eventless_level(loss)
    problem = case.problem().replace(X=frame, penalty=kind(l1=1), standardize=True)
    path = quietly(bc.solve_path, problem, 40, eps=0.003)
    statuses = [point.status for point in path]
    assert statuses == sorted(statuses) and set(statuses) == {"converged", "no_minimiser"}
    assert path[-1].info["runaway"] == ("site[rare]",) and abs(path.coefs).max() < 50
    unpenalised = quietly(bc.solve, problem.replace(penalty=bc.Penalty()))
    assert_allclose(path[-1].predict(frame[RARE:]), unpenalised.predict(frame[RARE:]), rtol=0.5)
    assert path[-1].info["residual"] <= 1e-6


def test_the_last_point_of_a_path_may_be_the_only_one_without_a_minimiser():
    frame, case = with_eventless_level("poisson")
    path = quietly(bc.solve_path, case.problem().replace(X=frame, penalty=bc.Penalty(l1=1)), [0.1, 0.001, 0])
    assert [point.status for point in path] == ["converged", "converged", "no_minimiser"]
    assert path[-1].info["runaway"] == ("site[rare]",) and "runaway" not in path[0].info


def test_a_direction_of_several_columns_leaves_the_others_alone():
    """The eventless level is the base of its dummies, so the intercept falls while all of these rise."""
    _, case = with_eventless_level("logistic")
    other = np.arange(N)[:, None] % 2 == np.arange(2)
    problem = bc.Problem(np.c_[case.X[:, :-1], other], case.y, "logistic", fit_intercept=True)
    result = quietly(bc.solve, problem)
    assert result.info["runaway"] == ("x4", "x5", "x6") and abs(result.coef[7:]).max() < 1
    rest = bc.solve(problem.replace(X=problem.X[RARE:], y=case.y[RARE:]))
    assert_allclose(result.predict(problem.X[RARE:]), rest.predict(problem.X[RARE:]), atol=1e-7)


def test_a_bound_can_stop_a_runaway():
    _, case = with_eventless_level("poisson")
    case.penalty |= dict(lower=[-np.inf] * 7 + [-3], upper=[np.inf] * 4 + [1] + [np.inf] * 3)
    result = bc.solve(case.problem())
    assert result.converged and result.objective == pytest.approx(case.optimum(), rel=1e-6)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_one_row_among_many_is_found(loss, monkeypatch):
    rng = np.random.default_rng(0)
    X = np.c_[rng.standard_normal((20_000, 2)), np.arange(20_000)[:, None] == [5, 6], np.arange(20_000) // 2 == 4]
    y = 1.0 * (rng.random(20_000) < 0.3)
    y[[5, 6, 8, 9]] = 0, 0, 0, 1
    assert quietly(bc.solve, bc.Problem(X, y, loss, fit_intercept=True)).info["runaway"] == ("x2", "x3")
    for module in recession, separation:  # as if there were too many columns to factorise
        monkeypatch.setattr(module, "MOST_COLUMNS", 3)
    assert quietly(bc.solve, bc.Problem(sp.csc_array(X), y, loss, fit_intercept=True)).info["runaway"] == ("x2", "x3")


@pytest.mark.parametrize("loss", [*TAILS, "multinomial", "counts"])
def test_small_designs_against_a_linear_programme(loss):
    outcomes = set()
    for seed in range(25):
        X, y = sample(loss, 30, 2 + seed % 12, seed, density=0.25)
        case = Case(X, y, loss, {}, dict(fit_intercept=seed % 2 == 0))
        outcomes.add(status := quietly(bc.solve, case.problem()).status)
        assert status == ("no_minimiser" if runs_away(case, True) else "converged"), seed
    assert "converged" in outcomes


@pytest.mark.parametrize("seed", range(20))
def test_the_pairs_of_the_cox_loss_imply_all_others(seed):
    rng = np.random.default_rng(seed)
    stop, strata = rng.permutation(30) + 1.0, rng.integers(1 + seed % 3, size=30)
    start = np.floor(stop * rng.random(30) ** (seed % 4)) - 0.5
    leaders = np.flatnonzero(rng.random(30) < 0.6)
    leaders = leaders[np.lexsort([stop[leaders], strata[leaders]])]
    wanted = np.zeros((30, 30), bool)
    wanted[leaders] = ((start < stop[:, None]) & (stop[:, None] < stop) & (strata == strata[:, None]))[leaders]
    given = np.zeros((30, 30), bool)
    given[comparisons(np.array([start, stop]), strata, leaders, np.arange(30))] = True
    assert (given <= wanted).all()
    for _ in range(5):
        given |= given @ given
    assert (wanted <= given).all()


@pytest.mark.parametrize(("loss", "cv"), [*itertools.product(TAILS, [np.arange(N) % 4]), ("tweedie", "loo")])
def test_cross_validation_chooses_as_without_a_level_whose_event_is_held_out(loss, cv):
    frame, case = with_eventless_level(loss, events=1)
    problem = case.problem().replace(X=frame, penalty=bc.Penalty(l1=0.01, weights={"site": 0}))
    alphas = np.geomspace(50, 0.1, 15)
    found = quietly(bc.cross_validate, problem, alphas, cv=cv)
    rest = problem.replace(X=frame[RARE:], y=case.y[RARE:])
    expected = bc.cross_validate(rest, alphas, cv=cv if isinstance(cv, str) else cv[RARE:])
    assert abs(found.best_index - expected.best_index) <= 1
    assert_allclose(found.mean_scores, expected.mean_scores, rtol=0.1)


def test_a_free_level_that_runs_away_does_not_stop_a_relaxed_fit():
    frame, case = with_eventless_level("poisson")
    problem = case.problem().replace(X=frame)
    (relaxed,) = quietly(bc.solve_path, problem, [0.01], relax=1)
    assert not relaxed.info["fallback"] and relaxed.status == "no_minimiser"
    assert_allclose(relaxed.coef, quietly(bc.solve, problem.replace(penalty=bc.Penalty())).coef, atol=1e-5)


def test_an_estimator_names_the_level():
    frame, case = with_eventless_level("poisson")
    with pytest.warns(bc.ConvergenceWarning, match=r"site\[rare\]"):
        assert not bc.PoissonRegressor(alpha=0).fit(frame, case.y).converged_


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [*range(3, 22), 22, 543, 709, 992, 2936])
def test_random_frames(seed):
    drawn = draw_frame(seed)
    for alpha, result in fits_of(drawn):
        assert judge_frame(drawn, alpha, result)[0] in ("optimal", "no minimiser")


@pytest.mark.parametrize("row", [0, 700, 1400])
def test_a_bounded_level_of_one_row_runs_away_wherever_that_row_lies(row):
    """The search begins on a sample of the rows, in which only the bounds are seen to be left behind."""
    rng = np.random.default_rng(0)
    level, y = rng.integers(2, size=2000), 1.0 * rng.integers(2, size=2000)
    level[row], y[row] = 2, 1
    X = np.column_stack([rng.normal(size=2000), np.eye(3)[level]])
    penalty = bc.Penalty(l1=0.01, weights=[1, 0, 0, 0], lower=0)
    result = quietly(bc.solve, bc.Problem(X, y, "logistic", penalty, fit_intercept=True))
    assert result.status == "no_minimiser" and "x3" in result.info["runaway"]
    rest = bc.Problem(np.delete(X, row, axis=0), np.delete(y, row), "logistic", penalty, fit_intercept=True)
    assert result.objective == pytest.approx(bc.solve(rest).objective * 1999 / 2000, rel=1e-5)
