"""Every space of the quasi-Newton solver, against cvxpy."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from optimality import assert_optimal
from oracle import Case, all_options, assert_certified, sample

import blockcd as bc
from blockcd._solver.options import forced
from blockcd._solver.ridge.quasi_newton import banded

SPACES = {  # the shape and the storage
    "hessian": ((80, 6), np.ascontiguousarray),
    "copied": ((200, 12), np.asfortranarray),
    "sampled": ((200, 12), np.ascontiguousarray),
    "diagonal": ((80, 12), sp.csr_array),
    "span": ((30, 90), sp.csc_array),
    "kernel": ((30, 90), np.ascontiguousarray),
}


@pytest.mark.parametrize("options", [(), ("fit_intercept",), tuple(all_options(1))])
@pytest.mark.parametrize("loss", ["logistic", "multinomial", "poisson", "huber", "squared_hinge"])
@pytest.mark.parametrize("space", SPACES)
def test_each_space(space, loss, options, monkeypatch):
    (n, d), storage = SPACES[space]
    penalty = dict(l2=0.05, weights=np.resize([1, 2, np.inf, 0.5], d))
    case = Case(*sample(loss, n, d), loss, penalty, {name: all_options(n)[name] for name in options})
    optimum, problem = case.optimum(), case.problem(storage)
    monkeypatch.setattr(banded, "BAND_ENTRIES", 0)  # so that there are several
    with forced(quasi_newton=True, **{f"{space}_space": True}):
        fits = {tol: bc.solve(problem, tol=tol) for tol in (0.1, 1e-9)}
        fits[1e-6] = bc.solve_path(problem, [100, 10, 1])[-1]
        fits[1e-7] = bc.solve(problem, tol=1e-7, x0=fits[0.1].coef)
        with warnings.catch_warnings(action="ignore", category=bc.ConvergenceWarning):
            cut_short = [bc.solve(problem, max_passes=passes) for passes in (0, 1, 3)]
    for tol, result in fits.items():
        assert_certified(case, result, optimum, tol)
        assert (result.info["solver"], result.info["shortcuts"][0]) == ("quasi-newton", space)
    for early in cut_short:
        assert case.objective(early.coef, early.intercept) - optimum <= early.gap + 1e-9


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_sample_of_the_rows_misses_no_rare_column_and_no_scale(dtype):
    X, y = sample("logistic", 40000, 30, density=1)
    X[5:, :3] = 0
    X = (X * np.geomspace(1e-3, 1e3, 30)).astype(dtype)
    case = Case(X.astype(float), y, "logistic", dict(l2=1e-5), dict(fit_intercept=True))
    result = bc.solve(case.problem(lambda _: X))
    assert "sampled" in result.info["shortcuts"] and result.n_passes < 25
    assert_optimal(case, result)


@pytest.mark.parametrize("shift", [0, 1e4])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("loss", ["squared_hinge", "multinomial", "huber"])
def test_bands_of_sorted_rows_in_any_layout_and_on_any_threads(loss, order, dtype, shift):
    X, y = sample(loss, 50000, 30, density=1)
    X, y = np.array(X[y.argsort()] + shift, dtype, order=order), np.sort(y)
    case = Case(X.astype(float), y, loss, dict(l2=1e-4), dict(fit_intercept=True))
    one, three = (bc.solve(case.problem(lambda _: X), n_threads=count) for count in (1, 3))
    assert one.info["shortcuts"][0] == "sampled" and not one.info["fallback"]
    assert one.info["scans"] <= 2 * one.n_passes
    assert np.array_equal(one.coef, three.coef)
    assert_optimal(case, one)


def test_the_kernel_preconditioner_knows_how_the_intercept_meets_uneven_curvatures():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 1000))
    y = rng.poisson(np.exp(X[:, :20].sum(axis=1) / 4))
    result = bc.solve(bc.Problem(X, y, "poisson", bc.Penalty(l2=0.01), fit_intercept=True))
    assert (result.info["shortcuts"][0], result.info["fallback"]) == ("kernel", ())
    assert result.n_passes < 30
