import numpy as np
import pytest
from oracle import STORAGES, Case, PseudoHuber, PseudoHuberWithConjugate, all_options, assert_certified, sample

import blockcd as bc


@pytest.mark.parametrize("penalty", [dict(l1=0.03), dict(l2=0.1, lower=0), dict(group=0.03, groups=[0, 1, 2] * 4)])
@pytest.mark.parametrize("options", [{}, all_options(60)], ids=["plain", "all options"])
@pytest.mark.parametrize("loss", ["own", "own_bare"])
def test_agrees_with_cvxpy_and_has_a_gap_only_with_a_conjugate(loss, options, penalty):
    case = Case(*sample(loss), loss, penalty, options)
    optimum = case.optimum()
    for storage in STORAGES.values():
        for tol in (0.1, 1e-8):
            result = bc.solve(case.problem(storage), tol=tol)
            assert_certified(case, result, optimum, tol)
            assert np.isfinite(result.gap) == (loss == "own")


@pytest.mark.parametrize(
    "penalty",
    [dict(l1=0.03), dict(l1=0.03, weights=[0, 0, *[1] * 10]), dict(l2=0.1, lower=0), dict(group=0.03)],
    ids=str,
)
@pytest.mark.parametrize("options", [{}, all_options(60)], ids=["plain", "all options"])
@pytest.mark.parametrize("bound", [0, -1])
@pytest.mark.filterwarnings("ignore::blockcd.ConvergenceWarning")
def test_a_lower_bound_gives_a_true_gap_at_every_pass(bound, options, penalty):
    case = Case(*sample("own"), "own", penalty, options)
    optimum, loss = case.optimum(), type("Bounded", (PseudoHuber,), {"lower_bound": bound})()
    for storage in STORAGES.values():
        problem = case.problem(storage).replace(loss=loss)
        result = bc.solve(problem, tol=1e-8)
        assert_certified(case, result, optimum, 1e-8)
        assert np.isfinite(result.gap)
    for passes in range(result.n_passes):
        early = bc.solve(problem, max_passes=passes)
        assert early.objective - optimum <= early.gap < np.inf


class Gamma(bc.Loss):
    """Unshifted, so that its values may be negative."""

    def value(self, y, z):
        return y * np.exp(-z) + z

    def derivative(self, y, z):
        return 1 - y * np.exp(-z)

    def curvature(self, y, z):
        return y * np.exp(-z)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_loss_that_overflows_and_goes_below_zero(unit):
    X, counts = sample("poisson")
    y = unit * (counts + 0.5)
    result = bc.solve(bc.Problem(X, y, Gamma(), fit_intercept=True))
    slopes = Gamma().derivative(y, X @ result.coef + result.intercept)
    np.testing.assert_allclose(slopes @ np.c_[X, np.ones(60)] / 60, 0, atol=1e-5)


@pytest.mark.parametrize(
    ("method", "wrong", "message"),
    [
        ("value", lambda self, y, z: 1.0, "loss.value must return one value per row"),
        ("derivative", lambda self, y, z: np.full(len(z), np.nan), "loss is not finite"),
        ("curvature", lambda self, y, z: -np.ones(len(z)), "must be convex"),
        ("curvature", lambda self, y, z: np.full(len(z), np.nan), "loss.curvature"),
        ("lower_bound", 0.5, "below loss.lower_bound"),
        ("lower_bound", np.nan, "loss.lower_bound must be"),
        ("conjugate", lambda self, y, u: u * y - 1, "loss.conjugate is wrong"),
        ("derivative", lambda self, y, z: (y - z) / np.hypot(1, z - y), "loss.derivative"),
        ("derivative", lambda self, y, z: 0.5 * (z - y) / np.hypot(1, z - y), "loss.derivative"),
    ],
)
def test_mistakes_are_named(method, wrong, message):
    base = PseudoHuberWithConjugate if method == "conjugate" else PseudoHuber
    with pytest.raises(ValueError, match=message):
        bc.solve(bc.Problem(*sample("own"), type("Mistaken", (base,), {method: wrong})(), bc.Penalty(0.03)))
