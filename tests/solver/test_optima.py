"""Every smooth loss with every penalty and option reaches cvxpy's optimum, and its gap bounds its error."""

from itertools import product

import numpy as np
import pytest
from oracle import SMOOTH_LOSSES, STORAGES, Case, all_options, assert_certified, sample

import blockcd as bc
from blockcd._solver.options import forced

INF = np.inf
GROUPS = [3, 1, 2, 3, 1, 2, 0, 0, 3, 4, 1, 3]
WEIGHTS = [0, 1, 2, INF, 0.5, 1, 1, 0, 1, 3, 1, 1]
LOWER = [-INF, 0, -0.1, 0, -INF, 0.05, -1e9, 0, -INF, -INF, -0.02, -1]
UPPER = [INF, INF, 0.1, 1, 0, 0.5, 1e9, INF, -0.1, 0.02, INF, 1]
PENALTIES = {
    "none": {},
    "lasso": dict(l1=0.03),
    "ridge": dict(l2=0.1),
    "elastic net": dict(l1=0.02, l2=0.05),
    "weighted lasso": dict(l1=0.03, weights=WEIGHTS),
    "weighted ridge": dict(l2=0.1, weights=WEIGHTS),
    "positive": dict(lower=0),
    "bounded lasso": dict(l1=0.02, lower=LOWER, upper=UPPER),
    "everything elementwise": dict(l1=0.02, l2=0.03, weights=WEIGHTS, lower=LOWER, upper=UPPER),
    "group per column": dict(group=0.04),
    "group": dict(group=0.04, groups=GROUPS),
    "group elastic net": dict(group=0.03, l2=0.05, groups=GROUPS),
    "sparse group": dict(group=0.02, l1=0.015, groups=GROUPS),
    "weighted group": dict(group=0.04, groups=GROUPS, group_weights=[0, 1, INF, 2, 0.5]),
    "everything grouped": dict(group=0.02, l1=0.01, l2=0.02, groups=GROUPS, weights=WEIGHTS, lower=[0, -INF, -INF] * 4),
}


def check(case, storages=STORAGES, **options):
    optimum = case.optimum()
    for storage, tol in product(storages, (0.3, 1e-2, 1e-8)):
        result = bc.solve(case.problem(STORAGES[storage]), tol=tol, **options)
        assert_certified(case, result, optimum, tol)
        assert np.isfinite(result.gap) == (bool(case.penalty) or case.loss in ("squared", "tasks"))
        if result.info["solver"] == "active-set":  # larger problems would take sweeps
            with forced(active_set=False):
                assert_certified(case, bc.solve(case.problem(STORAGES[storage]), tol=tol, **options), optimum, tol)
    assert result.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("everything", [False, True])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", SMOOTH_LOSSES)
def test_each_loss_with_each_penalty(loss, penalty, everything):
    check(Case(*sample(loss, 150), loss, PENALTIES[penalty], all_options(150) if everything else {}))


@pytest.mark.parametrize("chosen", list(product([False, True], repeat=4)), ids=str)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("n", [20, 80])
def test_options_in_any_combination(n, loss, chosen):
    options = {name: value for (name, value), on in zip(all_options(n).items(), chosen, strict=True) if on}
    penalty = dict(l1=0.03, l2=0.01, weights=[0, *WEIGHTS[1:7], 1, *WEIGHTS[8:]], lower=LOWER, upper=UPPER)
    check(Case(*sample(loss, n), loss, penalty, options))


@pytest.mark.parametrize("order", ["cyclic", "permuted", "random"])
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("loss", SMOOTH_LOSSES)
def test_wide_problems_in_each_order(loss, grouped, order):
    penalty = dict(group=0.05, groups=np.arange(600) % 150) if grouped else dict(l1=0.05)
    check(Case(*sample(loss, 40, 600), loss, penalty, all_options(40)), ["rows", "csc"], order=order)


@pytest.mark.parametrize("penalty", [dict(group=0.01), dict(group=0.005, l1=0.02)], ids=["pure", "sparse"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_groups_wider_than_their_rank(loss, penalty):
    groups = np.repeat([0, 1, 2], [250, 45, 5])
    check(Case(*sample(loss, 30, 300), loss, penalty | dict(groups=groups), dict(fit_intercept=True)))


@pytest.mark.parametrize("passes", [0, 1, 2])
@pytest.mark.parametrize("penalty", ["lasso", "weighted ridge", "everything elementwise", "everything grouped"])
@pytest.mark.parametrize("loss", SMOOTH_LOSSES)
@pytest.mark.parametrize("compiled", [False, True])
def test_gap_bounds_the_error_of_an_unfinished_fit(loss, penalty, passes, compiled):
    case = Case(*sample(loss), loss, PENALTIES[penalty], all_options(60))
    is_one_step = loss in ("squared", "tasks") and penalty == "weighted ridge" and passes > 0
    route = forced(active_set=compiled and not is_one_step)
    with route, pytest.warns(bc.ConvergenceWarning, match="max_passes") as caught:
        result = bc.solve(case.problem(), max_passes=passes, tol=1e-12)
    assert (len(caught), result.status, result.n_passes) == (1, "max_passes", passes)
    assert 0 < case.objective(result.coef, result.intercept) - case.optimum() <= result.gap
