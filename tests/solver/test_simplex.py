"""The simplex method, for a loss with one kink under an L1 penalty."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from oracle import Case, all_options, assert_certified, sample

import blockcd as bc
from blockcd._solver.options import forced


def tied(X, y):
    """Few values, repeated rows and a repeated column, so that far more terms meet at a vertex than need to."""
    X = np.round(X)
    return np.c_[X, X[:, 0]].repeat(2, axis=0)[: len(X)], np.round(y).repeat(2)[: len(X)]


@pytest.mark.parametrize("change", [lambda X, y: (X, y), tied], ids=["plain", "tied"])
@pytest.mark.parametrize("everything", [False, True])
@pytest.mark.parametrize("shape", [(90, 15), (30, 50)])
@pytest.mark.parametrize("loss", ["quantile", "hinge"])
def test_a_path_reaches_the_optima_of_its_linear_programmes(loss, shape, everything, change):
    X, y = change(*sample(loss, *shape))
    weights = np.r_[1, 0, np.inf, np.resize([1, 2], X.shape[1] - 3)] if everything else None
    case = Case(X, y, loss, dict(l1=1, weights=weights) if everything else dict(l1=1), {})
    case = replace(case, options=all_options(len(y)) if everything else {})
    path = bc.solve_path(case.problem(sp.csc_array if everything else np.asarray), 12, eps=0.01)
    assert {point.info["solver"] for point in path} == {"simplex"}
    for i in 0, 5, 11:
        scaled = replace(case, penalty=case.penalty | dict(l1=path.alphas[i]))
        assert_certified(scaled, path[i], scaled.optimum(), 1e-6)
    assert np.abs(path.coefs.data).min() > 1e-9


def test_a_frame_with_rare_levels_has_the_objectives_of_the_method_of_multipliers():
    rng = np.random.default_rng(0)
    X, y = sample("quantile", 300, 4)
    frame = pd.DataFrame(X, columns=list("abcd")).assign(town=[f"town {k}" for k in rng.geometric(0.15, 300)])
    problem = bc.Problem(frame, np.round(y), bc.Quantile(0.5), bc.Penalty(1), fit_intercept=True, standardize=True)
    path = bc.solve_path(problem, 15)
    with forced(simplex=False):
        other = bc.solve_path(problem, path.alphas)
    assert (path[-1].info["solver"], other[-1].info["solver"]) == ("simplex", "multipliers")
    np.testing.assert_allclose(path.objectives, other.objectives, rtol=1e-6)


@pytest.mark.parametrize("passes", [0, 1, 3])
def test_a_fit_that_is_cut_short_has_a_true_gap(passes):
    case = Case(*sample("quantile", 90, 15), "quantile", dict(l1=0.01), dict(fit_intercept=True))
    with forced(simplex=True), pytest.warns(bc.ConvergenceWarning, match="max_passes"):
        result = bc.solve(case.problem(), max_passes=passes)
    assert (result.info["solver"], result.status, result.n_passes) == ("simplex", "max_passes", passes)
    assert 0 < case.objective(result.coef, result.intercept) - case.optimum() <= result.gap


@pytest.mark.parametrize("loss", ["quantile", "hinge"])
def test_a_problem_with_nothing_to_move_has_the_loss_of_its_offset(loss):
    X, y = sample(loss, 40, 3)
    case = Case(0 * X, y, loss, dict(l1=0.1), dict(offset=X[:, 0]))
    with forced(simplex=True):
        result = bc.solve(case.problem())
    assert result.converged
    assert result.objective == pytest.approx(case.objective(np.zeros(3), 0.0), rel=1e-12)
