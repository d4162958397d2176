"""What the algebra promises, on random problems of every kind."""

from dataclasses import replace

import numpy as np
import pytest
from generate import FORMATS, SHAPES, draw
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from optimality import assert_honest, polish, violation

import blockcd as bc

pytestmark = pytest.mark.filterwarnings("ignore::blockcd.ConvergenceWarning")
seeded = settings(max_examples=60, derandomize=True, database=None, deadline=None)
seeds = st.integers(0, 2**32)
cases = seeds.map(lambda seed: draw(seed, SHAPES[:2]).case)


def assert_equivalent(case, other, back=lambda result: {}):
    """The solution of another problem, mapped back, is as good as this one's own, and the other way round."""
    own, theirs = bc.solve(case.problem()), bc.solve(other)
    theirs = replace(theirs, **back(theirs))
    assert own.status == theirs.status or own.objective < 1e-9
    assert_honest(case, own, theirs, 1e-6)
    assert_honest(case, theirs, own, 1e-6)


def by_column(case, change):
    arrays = {name: change(name, value) for name, value in case.penalty.items() if name != "group_weights"}
    return case.penalty | arrays


@seeded
@given(cases, st.sampled_from([0.5, 1e-2, 1e-6]), st.sampled_from([0, 1, 5, 100_000]))
def test_gap_bounds_the_error_and_converged_is_never_wrong(case, tol, passes):
    result = bc.solve(case.problem(), tol=tol, max_passes=passes)
    best = polish(case, result)
    assume(violation(case, best) < 1e-5)
    assert_honest(case, result, best, tol)


@seeded
@given(cases, st.sampled_from(sorted(FORMATS)))
def test_every_format_equals_dense(case, storage):
    assert_equivalent(case, case.problem(FORMATS[storage]))


@seeded
@given(cases, seeds)
def test_integer_weights_equal_repeated_rows_in_any_order(case, seed):
    assume(case.loss != "efron")  # a repeated row is a tie
    rng, n = np.random.default_rng(seed), len(case.y)
    counts = rng.integers(0, 4, n) + (np.arange(n) < 4)
    rows = rng.permutation(np.arange(n).repeat(counts))
    options = case.options | dict(sample_weight=None, offset=case.offset[rows])
    options |= {name: options[name][rows] for name in options.keys() & {"strata"}}
    repeated = replace(case, X=case.X[rows], y=case.y[rows], options=options)
    assert_equivalent(replace(case, options=case.options | dict(sample_weight=counts)), repeated.problem())


@seeded
@given(cases, seeds)
def test_permuting_columns_permutes_coefficients(case, seed):
    order = np.random.default_rng(seed).permutation(case.X.shape[1])
    penalty = by_column(case, lambda name, value: value[order] if np.ndim(value) else value)
    other = replace(case, X=case.X[:, order], penalty=penalty)
    assert_equivalent(case, other.problem(), lambda result: dict(coef=result.coef[..., order.argsort()]))


@seeded
@given(cases, st.integers(-100, 100))
def test_scaling_columns_scales_coefficients(case, power):
    unit = 2.0**power
    powers = dict(lower=-1, upper=-1) | ({} if case.options.get("standardize") else dict(l1=1, group=1, l2=2))
    assume(not case.options.get("standardize") or np.ptp(case.X[case.shares > 0], axis=0).all())
    other = replace(case, X=case.X * unit, penalty=by_column(case, lambda name, v: v * unit ** powers.get(name, 0)))
    assert_equivalent(case, other.problem(), lambda result: dict(coef=result.coef * unit))


@seeded
@given(cases, st.sampled_from([-3, 1e3]))
def test_shifting_columns_moves_only_the_intercept(case, factor):
    shift = factor * case.X.std(axis=0)
    far = replace(case, X=case.X + shift, options=case.options | dict(fit_intercept=True))
    near = replace(far, X=far.X - shift)
    assert_equivalent(far, near.problem(), lambda result: dict(intercept=result.intercept - result.coef @ shift))


@seeded
@given(cases, st.sampled_from([-1, 0.5, 100]))
def test_warm_start_reaches_the_cold_optimum(case, factor):
    cold = bc.solve(case.problem())
    assume(cold.converged)
    warm = bc.solve(case.problem(), x0=factor * cold.coef)
    assert warm.converged
    assert_honest(case, warm, cold, 1e-6)
