"""MCP and SCAD, against a search of one dimension and the conditions for a stationary point."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from folded import judged, term
from generate import OUTSIDE
from numpy.testing import assert_allclose, assert_array_equal
from oracle import SMOOTH_LOSSES, STORAGES, SURVIVAL, Case, all_options, sample

import blockcd as bc

kinds = pytest.mark.parametrize("kind", [bc.MCP, bc.SCAD])
PENALTIES = [
    dict(l1=0.04, l2=0.01),
    dict(l1=0.04, l2=0.01, weights=np.resize([0, 1, 2, np.inf], 12), lower=np.resize([-np.inf, 0, -0.1], 12)),
    dict(group=0.03, l2=0.01, groups=np.arange(12) % 4),
    dict(l1=0.02, group=0.02, l2=0.01, groups=np.arange(12) // 3, lower=0),
]


def assert_stationary(case, kind, result):
    objective, violation = judged(case, kind, kind().gamma, result)
    assert result.converged and result.gap == np.inf and result.info["residual"] <= 1e-6
    assert result.objective == pytest.approx(objective, rel=1e-10)
    assert violation < 1e-5


@kinds
@pytest.mark.parametrize("curvature", [4, 1, 0.34, 1 / 3, 0.3, 0.02])
def test_orthogonal_columns_of_any_curvature(kind, curvature):
    """Each coordinate goes to its least value, even if zero is a local minimum too."""
    X = np.sqrt(80 * curvature) * np.linalg.qr(np.random.default_rng(0).normal(size=(80, 40)))[0]
    v = np.linspace(-6.1, 6.1, 40) * max(curvature, 0.5)
    coef = bc.solve(bc.Problem(X, X @ v / curvature, penalty=kind(1))).coef
    t = np.linspace(0, 1, 400_001)[:, None] * abs(v) / curvature
    values = curvature * t * t / 2 - abs(v) * t + term(kind, kind().gamma, t, 1)[0]
    assert_allclose(coef, np.sign(v) * t[values.argmin(axis=0), range(40)], rtol=1e-4, atol=1e-4)


def test_orthogonal_groups_have_a_closed_form():
    X, v = np.sqrt(60) * np.linalg.qr(sample("squared")[0])[0], np.geomspace(0.2, 3, 12)
    lengths, k = np.linalg.norm(v.reshape(6, 2), axis=1).repeat(2), 0.6 * np.sqrt(2)
    result = bc.solve(bc.Problem(X, X @ v, penalty=bc.MCP(group=0.6, groups=np.arange(12) // 2)))
    assert_allclose(result.coef, v * np.clip((1 - k / lengths) * 1.5, 0, 1), atol=1e-8)


@kinds
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", [*SMOOTH_LOSSES, *SURVIVAL, "own_bare"])
def test_every_loss_descends_to_a_stationary_point(loss, penalty, kind):
    case = Case(*sample(loss, 120), loss, penalty, all_options(120))
    result = bc.solve(case.problem().replace(penalty=kind(**penalty)), trace=True)
    assert_stationary(case, kind, result)
    assert (np.diff(result.trace.objective) <= 1e-12 * result.objective).all()


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("storage", STORAGES | OUTSIDE)
def test_paths_in_every_storage(storage, loss):
    case = Case(*sample(loss, 150, 400), loss, dict(l1=1, l2=0.1), dict(fit_intercept=True))
    problem = case.problem((STORAGES | OUTSIDE)[storage]).replace(penalty=bc.MCP(1, 0.1))
    path = bc.solve_path(problem, 6, eps=0.2, memory=3e5)
    assert not path[0].coef.any() and path[1].coef.any()
    for alpha, point in zip(path.alphas, path, strict=True):
        assert_stationary(replace(case, penalty=dict(l1=alpha, l2=0.1 * alpha)), bc.MCP, point)


@kinds
def test_a_fit_repeats_and_finds_the_unbiased_one_on_the_true_columns(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 1000)) + rng.normal(size=(100, 1))
    y = X[:, :8] @ np.resize([2, -2], 8) + 0.3 * rng.normal(size=100)
    seen, problem = [], bc.Problem(X, y, penalty=kind(0.2))
    result = bc.solve(problem, callback=lambda state: seen.append(state.n_passes))
    assert_array_equal(result.coef, bc.solve(problem).coef)
    assert_allclose(result.coef, np.append(np.linalg.lstsq(X[:, :8], y)[0], np.zeros(992)), atol=1e-8)
    assert seen == list(range(1, result.n_passes + 1))


def test_a_large_gamma_is_the_lasso():
    X, y = sample("logistic")
    mcp, lasso = (
        bc.solve(bc.Problem(X, y, "logistic", one)).coef for one in (bc.MCP(0.02, gamma=1e9), bc.Penalty(0.02))
    )
    assert_allclose(mcp, lasso, atol=1e-6)


def test_separation_is_reported():
    X, _ = sample("logistic")
    with pytest.warns(bc.ConvergenceWarning, match="no minimiser"):
        path = bc.solve_path(bc.Problem(X, X[:, 0] > 0.1, "logistic", bc.MCP(1), fit_intercept=True), 20)
    assert path[-1].status == "no_minimiser" and np.isfinite(path[-1].coef).all() and path.n_passes.sum() < 2000


def test_scaling_and_storing_keep_gamma():
    penalty = pickle.loads(pickle.dumps(2 * bc.SCAD(1, group=3, gamma=5)))
    assert repr(penalty) == "SCAD(l1=2, group=6, gamma=5)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bc.MCP(1, gamma=1), "gamma must be above 1"),
        (lambda: bc.SCAD(1, gamma=2), "gamma must be above 2"),
        (lambda: bc.MCP(1, gamma=np.nan), "gamma must be"),
        (lambda: bc.Problem(*sample("hinge"), "hinge", bc.MCP(1)), "needs a smooth loss"),
        (lambda: bc.solve(bc.Problem(*sample("squared"), penalty=bc.MCP(1)), method="bcm"), "convex sum over blocks"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
