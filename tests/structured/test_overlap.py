"""Groups that overlap."""

import tracemalloc
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import LOSSES, STORAGES, Case, all_options, sample
from scipy.optimize import LinearConstraint

import blockcd as bc

GROUPS = {"a": [0, 1, 2, 3], "b": [2, 3, 4, 5, 6], "c": [6, 7, 8, 0], "d": [9, 10]}
COLUMNS = [*(j for own in GROUPS.values() for j in own), 11]
LABELS = np.repeat(range(5), [4, 5, 4, 2, 1])
X, Y = sample("squared")


@pytest.mark.parametrize("loss", LOSSES)
def test_it_is_the_group_lasso_on_copied_columns(loss):
    k = LOSSES.index(loss)
    features, y = sample(loss)
    strengths = dict(group=0.04, l1=0.01 * (k % 2))
    copied = Case(features[:, COLUMNS], y, loss, strengths | dict(groups=LABELS), all_options(60))
    problem = Case(features, y, loss, strengths | dict(groups=GROUPS), all_options(60)).problem(
        list(STORAGES.values())[k % 4]
    )
    result = bc.solve(problem, tol=1e-9)
    assert result.converged and result.coef.shape[-1] == 12
    assert -1e-8 <= result.objective - copied.optimum() <= min(result.gap, 1e-8) + 1e-14
    expected = bc.solve(copied.problem(), tol=1e-9)
    assert_allclose(result.predict(features, kind="link"), expected.predict(copied.X, kind="link"), atol=2e-3)


def test_other_terms_act_on_the_sums():
    latent = cp.Variable(len(COLUMNS))
    w = np.eye(12)[COLUMNS].T @ latent
    norms = sum(np.sqrt(np.sum(g == LABELS)) * cp.norm(latent[g == LABELS]) for g in range(5))
    objective = (
        cp.sum_squares(X @ w - Y) / 120 + 0.05 * norms + 0.02 * cp.norm1(w) + 0.1 * cp.sum_squares(w) + 0.01 * cp.tv(w)
    )
    pytest.importorskip("clarabel")
    optimum = cp.Problem(cp.Minimize(objective), [cp.sum(w) == 1]).solve(cp.CLARABEL)
    penalty = bc.Fused(0.02, 0.2, fused=0.01, group=0.05, groups=GROUPS)
    result = bc.solve(bc.Problem(X, Y, penalty=penalty, constraints=LinearConstraint(np.ones(12), 1, 1)))
    assert_allclose(result.objective, optimum, rtol=1e-7)
    assert_allclose(result.coef, w.value, atol=1e-4)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_paths_and_folds_are_those_of_copied_columns(loss):
    features, y = sample(loss, n=200)
    found, expected = (
        bc.cross_validate(
            bc.Problem(own, y, loss, bc.Penalty(group=1, groups=groups), fit_intercept=True), 15, tol=1e-10
        )
        for own, groups in ((features, GROUPS), (features[:, COLUMNS], LABELS))
    )
    assert_allclose(found.alphas, expected.alphas)
    assert_allclose(found.scores, expected.scores, rtol=1e-4)
    for point in found.path:
        support = set(point.coef.nonzero()[0])
        assert support - {11} == {j for own in GROUPS.values() if support >= set(own) for j in own}


def test_names_levels_and_weights():
    frame = pd.DataFrame(X[:, :3], columns=list("uvw")).assign(kind=list("abc") * 20, other=list("de") * 30)
    groups = {"first": ["u", "kind"], "second": ["kind[a]", "v", "u"]}
    model = bc.GroupLasso(alpha=0.02, groups=groups, group_weights={"second": 1}, tol=1e-12).fit(frame, Y)
    penalty = bc.Penalty(group=0.02, groups={0: [0, 3, 4, 5], 1: [3, 1, 0], 2: [6, 7]}, group_weights=[2, 1, 2**0.5])
    expected = bc.solve(bc.Problem(model.design(frame), Y, penalty=penalty, fit_intercept=True), tol=1e-12)
    assert_allclose(model.objective_, expected.objective, rtol=1e-10)


def test_a_start_and_a_callback_are_in_the_callers_columns():
    problem = bc.Problem(X, Y, penalty=bc.Penalty(group=0.05, groups=GROUPS))
    seen = []
    result = bc.solve(problem, x0=np.ones(12), callback=lambda iterate: seen.append(iterate.coef), tol=1e-12)
    assert_allclose(seen[-1], result.coef, atol=1e-5)
    assert_allclose(result.coef, bc.solve(problem, tol=1e-12).coef, atol=1e-5)


def test_no_column_is_copied():
    rng = np.random.default_rng(0)
    features = np.asfortranarray(rng.standard_normal((2000, 500)))
    groups = {g: rng.choice(500, 20, replace=False) for g in range(500)}
    problem = bc.Problem(
        features, rng.normal(features[:, groups[0]].sum(axis=1)), penalty=bc.Penalty(group=1, groups=groups)
    )
    tracemalloc.start()
    assert bc.solve_path(problem, 10, eps=0.1).converged.all()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 3 * features.nbytes  # copies would take 20 times


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(groups={"a": [0, 12]}), "position must be from 0 to 11"),
        (dict(groups={"a": [0, 1.5]}), "position must be"),
        (dict(groups={"a": [0], "b": []}), "no column"),
        (dict(groups={"a": ["x"], "b": ["x"]}), "data frame"),
        (dict(group_weights=[1, 2]), r"one value per group \(4\)"),
        (dict(group_weights={"z": 1}), "label 'z'"),
        (dict(lower=-1), "bound"),
    ],
)
def test_bad_groups_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        bc.Problem(X, Y, penalty=replace(bc.Penalty(group=1, groups=GROUPS), **changes))
