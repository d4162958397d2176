"""Starts, traces, callbacks and seeds of the default method."""

import numpy as np
import pytest
from optimality import assert_optimal
from oracle import LOSSES, SMOOTH_LOSSES, STORAGES, Case, all_options, sample

import blockcd as bc


def usual(loss, n=60, d=30):
    return Case(*sample(loss, n, d), loss, dict(l2=0.02) if loss == "hinge" else dict(l1=0.02), all_options(n))


@pytest.mark.parametrize("shape", [(60, 30), (300, 5), (60, 600)])
@pytest.mark.parametrize("loss", LOSSES)
def test_trace_and_callback_see_every_pass(loss, shape):
    case, seen = usual(loss, *shape), []
    result = bc.solve(case.problem(), trace=True, callback=seen.append)
    trace = result.trace
    assert result.converged and trace.objective[-1] == result.objective
    assert trace.passes.tolist() == list(range(result.n_passes + 1)) == [0, *(one.n_passes for one in seen)]
    assert len(trace.seconds) == len(trace.objective) and (np.diff(trace.seconds) >= 0).all()
    for one in seen[:: len(seen) // 10 + 1]:
        assert trace.objective[one.n_passes] == pytest.approx(case.objective(one.coef, one.intercept), rel=1e-9)


def test_trace_starts_at_x0():
    case, x0 = Case(*sample("logistic"), "logistic", dict(l1=0.02)), np.linspace(-1, 1, 12)
    assert bc.solve(case.problem(), x0=x0, trace=True).trace.objective[0] == pytest.approx(case.objective(x0, 0))
    assert bc.solve(case.problem()).trace is None


@pytest.mark.parametrize("loss", LOSSES)
def test_callback_stops_a_fit_without_a_warning(loss):
    case = usual(loss)
    result = bc.solve(case.problem(), callback=lambda seen: seen.n_passes == 2)
    assert (result.status, result.n_passes) == ("stopped", 2)
    assert 0 < result.objective - bc.solve(case.problem()).objective <= result.gap


def test_error_in_a_callback_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        bc.solve(usual("squared").problem(), callback=lambda seen: 1 / 0)


def test_each_point_of_a_path_has_its_trace():
    for point in bc.solve_path(usual("logistic").problem(), 5, trace=True):
        assert len(point.trace.objective) == point.n_passes + 1 and point.trace.objective[-1] == point.objective


@pytest.mark.parametrize("loss", SMOOTH_LOSSES)
def test_start_at_the_optimum_saves_passes(loss):
    problem = usual(loss).problem()
    cold = bc.solve(problem, tol=1e-10)
    assert bc.solve(problem, x0=cold.coef).n_passes < cold.n_passes / 2


@pytest.mark.parametrize("storage", ["columns", "csc"])
@pytest.mark.parametrize("size", [30, -1e4, 1e200])
@pytest.mark.parametrize("bounds", [{}, dict(lower=0.01)], ids=str)
@pytest.mark.parametrize("loss", [*SMOOTH_LOSSES, "own"])
def test_poor_start(loss, bounds, size, storage):
    case = usual(loss, 60, 8)
    case.penalty |= bounds
    problem = case.problem(STORAGES[storage])
    assert_optimal(case, bc.solve(problem, x0=np.full(problem.coef_shape, size)))


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    ("loss", "labels", "offset"),
    [("poisson", 1e9, 0), ("poisson", 1e-6, 0), ("poisson", 1, 60), ("poisson", 1, -60), ("logistic", 1, 200),
     ("huber", 1e6, 0), ("huber", 1, 1e6), ("own", 1e4, 0), ("own", 1, 1e6), ("own_bare", 1, 1e6)],
)  # fmt: skip
def test_zero_is_a_poor_start(loss, labels, offset, intercept):
    X, y = sample(loss, 100, 6)
    options = dict(offset=np.full(100, offset), fit_intercept=intercept)
    case = Case(np.c_[X, np.ones(100)], labels * y, loss, dict(l1=1e-3 * min(labels, 1)), options)
    assert_optimal(case, bc.solve(case.problem()))


@pytest.mark.parametrize("loss", LOSSES)
def test_same_call_gives_the_same_bits(loss):
    first, again, other = (bc.solve(usual(loss).problem(), order="permuted", random_state=seed) for seed in (0, 0, 1))
    assert first.coef.tobytes() == again.coef.tobytes() != other.coef.tobytes()
    for source in (None, np.random.default_rng(0), np.random.RandomState(0)):
        assert bc.solve(usual(loss).problem(), random_state=source).objective == pytest.approx(first.objective, 2e-6)
