"""The Tweedie and negative binomial losses, against their definitions."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import nbinom
from sklearn.metrics import mean_tweedie_deviance

import blockcd as bc

rng = np.random.default_rng(0)
Y = rng.gamma(1, 3, 40).round() + 1
Z = np.log(Y)[None] + rng.standard_normal(40) * np.geomspace(1e-3, 5, 40)
LOSSES = [*map(bc.Tweedie, (1, 1.001, 1.5, 1.999, 2)), *map(bc.NegativeBinomial, (0.01, 3, 1e6))]


def labels(loss):
    return Y if getattr(loss, "power", 1) == 2 else Y * (np.arange(40) % 4 > 0)


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_value_and_derivatives(loss):
    y, mean, step = labels(loss), np.exp(Z[0]), 1e-5
    datafit = loss.bind(y, None)
    if isinstance(loss, bc.Tweedie):
        expected = mean_tweedie_deviance(y, mean, power=loss.power) / 2
    else:
        best, own = (nbinom.logpmf(y, loss.theta, loss.theta / (loss.theta + mu)) for mu in (y, mean))
        expected = np.mean(best - own)
    assert datafit.evaluate(Z)[0] == pytest.approx(expected, rel=1e-8)
    below, (_, u, h), above = (np.array(datafit.rows(datafit.y, Z + shift)) for shift in (-step, 0, step))
    assert_allclose((above - below)[:2] / (2 * step), [u, h], rtol=1e-6, atol=1e-8)
    assert np.isfinite(datafit.rows(datafit.y, np.sign(Z) * 1000)).all()


@pytest.mark.parametrize("distance", [1e-3, 0.3, 4])
@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_gaps_are_a_close_bound_on_the_divergence(loss, distance):
    datafit, t = loss.bind(labels(loss), None), Z + distance * np.resize([1, -1, 0.5], 40)
    there, u, _ = datafit.rows(datafit.y, t)
    exact = datafit.rows(datafit.y, Z)[0] - there - u * (Z - t)
    gaps = datafit.row_gaps(datafit.y, Z, u)
    assert (gaps >= exact - 1e-9).all() and (gaps <= 1.2 * exact + 1e-9).all()


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_null_model_and_pickle(loss):
    y = labels(loss)
    problem = bc.Problem(Z.T, y, loss, bc.Penalty(1e9), fit_intercept=True, offset=np.cos(np.arange(40)))
    datafit = loss.bind(y, None)
    root = brentq(lambda b: datafit.evaluate(b + problem.offset[None])[1].sum(), -20, 20)
    assert bc.solve(pickle.loads(pickle.dumps(problem))).intercept == pytest.approx(root, abs=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bc.Tweedie(0.5), "from 1 to 2.*convex"),
        (lambda: bc.TweedieRegressor(power=3).fit(Z.T, Y), "from 1 to 2.*convex"),
        (lambda: bc.TweedieRegressor(power=-1).fit(Z.T, Y), "from 1 to 2.*convex"),
        (lambda: bc.TweedieRegressor(link="log").fit(Z.T, Y), "not convex"),
        (lambda: bc.TweedieRegressor(power=1.5, link="identity").fit(Z.T, Y), "not convex"),
        (lambda: bc.NegativeBinomial(0), "theta"),
        (lambda: bc.Problem(Z.T, Y - Y.min(), "gamma"), r"y\[\d+\] is 0.0.*> 0"),
        (lambda: bc.Problem(Z.T, -Y, bc.Tweedie(1.5)), r"y\[0\]"),
        (lambda: bc.Problem(Z.T, 0 * Y, bc.NegativeBinomial(1), fit_intercept=True), "y is 0 on every row"),
    ],
)
def test_errors(make, message):
    with pytest.raises(ValueError, match=message):
        make()
