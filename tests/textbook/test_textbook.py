"""The four named methods against plain NumPy versions of their formulas."""

import _thread
import threading
from itertools import islice

import numpy as np
import pytest
import scipy.sparse as sp
from formulas import Plain
from oracle import LOG_LINKS, SMOOTH_LOSSES, STORAGES, Case, all_options, assert_certified, sample
from scipy.special import expit

import blockcd as bc
from blockcd._solver.options import Options
from blockcd._textbook.methods import visits

METHODS = ["bcgd", "bcm", "gd", "gd-backtracking"]
RUNS = [(method, order) for method in METHODS[:2] for order in ("cyclic", "permuted", "random")]
RUNS += [(method, "cyclic") for method in METHODS[2:]]
GROUPS = [2, 0, 1, 2, 3, 0, 2]  # scattered, and of three sizes
PENALTIES = {
    "none": {},
    "elastic net": dict(l1=0.03, l2=0.1, weights=[1, 0, 2, np.inf, 1, 0.5, 1]),
    "box": dict(l1=0.01, lower=-0.1, upper=[1, 0.05, np.inf, 0.3, -0.02, 1, 0]),
    "ridge blocks": dict(l2=0.1, groups=GROUPS, weights=[1, 0.4, 2, 3, 1, 0.5, 1]),
    "lasso blocks": dict(l1=0.03, l2=0.01, groups=GROUPS, lower=-0.2),
    "sparse group": dict(l1=0.01, l2=0.05, group=0.05, groups=GROUPS, group_weights=[1, 0, 2, 8], lower=0),
}


def case_of(loss, penalty, options=False):
    X, y = sample(loss, 50, 7)
    return Case(X, y, loss, PENALTIES[penalty], all_options(50) if options else {})


def iterates(problem, passes, **options):
    seen = []
    result = bc.solve(problem, tol=0, max_passes=passes, trace=True, callback=seen.append, **options)
    assert result.n_passes == len(seen) == len(result.trace.objective) - 1 == passes
    np.testing.assert_array_equal(result.coef, seen[-1].coef)
    return seen


def assert_follows_formulas(case, method, order, storages=("columns", "csc"), passes=3):
    x0 = 0.1 * np.random.default_rng(1).standard_normal(case.problem().coef_shape)
    expected = list(Plain(case).iterates(method, order, passes, x0, 5))
    for storage in storages:
        seen = iterates(case.problem(STORAGES[storage]), passes, method=method, order=order, x0=x0, random_state=5)
        for state, (coef, intercept) in zip(seen, expected, strict=True):
            np.testing.assert_allclose(state.coef, coef, rtol=0, atol=1e-10)
            np.testing.assert_allclose(state.intercept, intercept, rtol=0, atol=1e-10)
            np.testing.assert_allclose(state.objective, case.objective(state.coef, state.intercept), rtol=1e-12)


@pytest.mark.parametrize(("method", "order"), RUNS)
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_iterates_of_the_papers_models(loss, penalty, method, order):
    assert_follows_formulas(case_of(loss, penalty), method, order)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("penalty", ["ridge blocks", "sparse group"])
@pytest.mark.parametrize("loss", SMOOTH_LOSSES)
def test_iterates_with_every_loss_and_option(loss, penalty, method):
    case = case_of(loss, penalty, options=True)
    if loss in LOG_LINKS and method in ("bcgd", "gd"):
        with pytest.raises(ValueError, match=f"{loss} loss has none"):
            bc.solve(case.problem(), method=method)
    else:
        assert_follows_formulas(case, method, "permuted", STORAGES, passes=2)


@pytest.mark.parametrize("method", ["bcgd", "bcm", "gd"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_blocks_too_wide_for_a_matrix(loss, method):
    X, y = sample(loss, 20, 310)
    assert_follows_formulas(Case(X, y, loss, dict(l1=0.01, l2=5, groups=np.arange(310) < 300)), method, "cyclic")


@pytest.mark.parametrize("dtype", [np.float32, np.int8])
def test_narrow_storage_computes_in_float64(dtype, instruction_set):
    X, y = sample("logistic", 150, 7)
    case = Case(np.round(3 * X), y, "logistic", dict(l2=0.1))
    expected = list(Plain(case).iterates("bcgd", "cyclic", 3, np.zeros(7), 0))[-1][0]
    problem = case.problem(lambda X: X.astype(dtype))
    np.testing.assert_allclose(iterates(problem, 3, method="bcgd")[-1].coef, expected, rtol=0, atol=1e-14)


def test_compiled_sigmoid_at_every_magnitude(instruction_set):
    # Each column reads one row, and the last is dense, so one step from zero shows the sigmoid of every offset.
    z = np.concatenate([np.linspace(-40, 40, 301), np.linspace(-511, -40, 83), [-1e300, -800, -700, 512, 800, 1e9]])
    y = np.arange(len(z)) == 0
    problem = bc.Problem(np.eye(len(z))[:, 1:], y, "logistic", offset=z)
    coef = iterates(problem, 1, method="bcgd")[0].coef
    assert (abs(coef / -4 - expit(z[1:])) <= 2e-16 * (4 + abs(z[1:]).clip(max=600)) * expit(z[1:])).all()


def test_random_orders():
    def passes(order, seed):
        return np.array(list(islice(visits(4, Options(order=order, random_state=seed)), 4800)))

    assert (passes("auto", 0) == np.arange(4)).all()
    assert (np.sort(passes("permuted", 0)) == np.arange(4)).all()
    for order, outcomes in (("permuted", 24), ("random", 256)):
        counts = np.unique(passes(order, 0), axis=0, return_counts=True)[1]
        chi_square = ((counts - counts.mean()) ** 2).sum() / counts.mean()
        assert len(counts) == outcomes and abs(chi_square - outcomes) < 4 * np.sqrt(2 * outcomes)
        assert (passes(order, 1) == passes(order, 1)).all() and (passes(order, 1) != passes(order, 2)).any()


@pytest.mark.parametrize("loss", SMOOTH_LOSSES)
@pytest.mark.parametrize("penalty", ["elastic net", "sparse group"])
def test_fits_are_certified(loss, penalty):
    case = case_of(loss, penalty, options=True)
    optimum = case.optimum()
    for method in METHODS[1::2] if loss in LOG_LINKS else METHODS:
        assert_certified(case, bc.solve(case.problem(), method=method, tol=1e-9), optimum, 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_path_matches_the_fast_method(method):
    problem = case_of("logistic", "elastic net", options=True).problem()
    path, fast = bc.solve_path(problem, 5, method=method, tol=1e-10), bc.solve_path(problem, 5, tol=1e-10)
    np.testing.assert_allclose(path.objectives, fast.objectives, rtol=1e-10)


class Exponential(bc.Loss):
    """The Poisson loss as a user would write it."""

    def value(self, y, z):
        return np.exp(z) - y * z

    def derivative(self, y, z):
        return np.exp(z) - y

    def curvature(self, y, z):
        return np.exp(z)


@pytest.mark.parametrize("method", ["bcm", "gd-backtracking"])
@pytest.mark.parametrize("storage", ["columns", "csc"])
def test_own_loss(method, storage):
    problem = case_of("poisson", "lasso blocks", options=True).problem(STORAGES[storage])
    own, built_in = (iterates(one, 3, method=method)[-1] for one in (problem.replace(loss=Exponential()), problem))
    np.testing.assert_allclose(own.coef, built_in.coef, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("loss", "factor", "start"), [("poisson", 1e9, 0), ("poisson", 1, 8), ("huber", 1e6, 0), ("logistic", 1, 300)]
)
def test_one_block_is_solved_in_one_pass_from_afar(loss, factor, start):
    X, y = sample(loss, 50, 7)
    problem = bc.Problem(X, factor * y, loss, bc.Penalty(l2=1e-7, groups=np.zeros(7)))
    (state,) = iterates(problem, 1, method="bcm", x0=np.full(7, start))
    np.testing.assert_allclose(state.objective, bc.solve(problem, tol=1e-11).objective, rtol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("groups", [None, [0, 0, 0, 1, 1, 1, 2, 2, 0]])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_empty_and_repeated_columns(loss, groups, method):
    X, y = sample(loss, 50, 7)
    problem = bc.Problem(np.column_stack([X, np.zeros(50), X[:, 0]]), y, loss, bc.Penalty(groups=groups))
    result = bc.solve(problem, method=method)
    assert result.coef[7] == 0 and abs(result.coef).max() < 10
    np.testing.assert_allclose(result.objective, bc.solve(bc.Problem(X, y, loss)).objective, rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_scale_changes_nothing(method, scale):
    X, y = sample("squared", 50, 7)

    def fit(unit):
        penalty = bc.Penalty(0.02, 0.1, 0.03, groups=GROUPS) * unit**2
        return iterates(bc.Problem(unit * X, unit * y, penalty=penalty), 4, method=method)[-1].coef

    np.testing.assert_allclose(fit(scale), fit(1), rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_endings(method):
    problem = case_of("squared", "elastic net").problem()
    stopped = bc.solve(problem, method=method, callback=lambda state: state.n_passes == 2)
    assert (stopped.status, stopped.n_passes) == ("stopped", 2)
    assert bc.solve(problem, method=method, tol=0, max_passes=700).n_passes == 700
    assert not bc.solve(problem, method=method, tol=0, max_passes=0).coef.any()
    with pytest.warns(bc.ConvergenceWarning, match="ran out of passes"):
        bc.solve(problem, method=method, max_passes=1)
    with pytest.warns(bc.ConvergenceWarning, match="change nothing"):
        stalled = bc.solve(problem, method=method, tol=1e-30)
    assert stalled.n_passes < 2000 and stalled.gap < 1e-13


def test_hinge_is_refused():
    with pytest.raises(ValueError, match="hinge loss has no gradient"):
        bc.solve(bc.Problem(*sample("hinge"), "hinge", bc.Penalty(l2=1)), method="bcm")


def test_interrupt_reaches_into_a_pass():
    # One exact step on this block would take hours: it is as ill conditioned as a long chain.
    d = 200_000
    H = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(d, d))
    problem = bc.QuadraticProblem(H, np.ones(d), bc.Penalty(groups=np.zeros(d)))
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.5, _thread.interrupt_main).start()
        bc.solve(problem, method="bcm", tol=0, max_passes=1)
