"""A loss, a penalty and a matrix from outside the package: those that CONTRIBUTING.md writes, run from that page."""

import re
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import blockcd as bc
from blockcd._datafit.logistic import Logistic

PAGE = Path(__file__).parents[1] / "CONTRIBUTING.md"


@pytest.fixture(scope="module")
def recipes():
    names = {"__name__": "recipes"}
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.M | re.S)), names)
    return SimpleNamespace(**names)


rng = np.random.default_rng(0)
X = rng.integers(0, 3, (41, 70)).astype(float)
SIGNAL = X[:, :4] @ [1.0, -1.0, 0.5, 0.2]
TIMES = rng.exponential(np.exp(-SIGNAL))
LOSSES = {  # y, and the loss in cvxpy
    "squared": (SIGNAL + 0.3 * rng.standard_normal(41), lambda y, z: cp.sum_squares(z - y) / 82),
    "logistic": (
        1.0 * (SIGNAL + rng.logistic(size=41) > 0.7),
        lambda y, z: cp.sum(cp.logistic(z) - cp.multiply(y, z)) / 41,
    ),
    "cox": (TIMES, lambda y, z: sum(cp.log_sum_exp(z[y >= time]) - z[i] for i, time in enumerate(y)) / 41),
}


def optimum_and_objective(loss, berhu, weights):
    """cvxpy's optimum, and a function that gives the objective of a result."""
    (y, value), w, b = LOSSES[loss], cp.Variable(70), cp.Variable()
    size = cp.abs(w) + cp.square(cp.pos(cp.abs(w) - 0.3)) / 0.6 if berhu else cp.abs(w)
    objective = value(y, X @ w + b) + 0.05 * weights @ size
    pytest.importorskip("clarabel")
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)

    def at(result):
        w.value, b.value = result.coef, result.intercept
        return objective.value

    return objective.value, at


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("storage", ["packed", "dense", "sparse"])
@pytest.mark.parametrize("berhu", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_each_gets_a_certified_fit_alone_and_together(loss, berhu, storage, free, recipes):
    weights = np.r_[0.0 if free else 1.0, np.ones(69)]
    penalty = recipes.Berhu(0.05, weights=weights, delta=0.3) if berhu else bc.Penalty(0.05, weights=weights)
    matrix = {"packed": recipes.TwoBit, "dense": np.array, "sparse": sp.csc_array}[storage](X)
    problem = bc.Problem(matrix, LOSSES[loss][0], recipes.Cox() if loss == "cox" else loss, penalty, fit_intercept=True)
    optimum, objective = optimum_and_objective(loss, berhu, weights)
    for result, tol in (
        (bc.solve(problem), 1e-6),
        (bc.solve(problem, tol=0.1), 0.1),
        (bc.solve_path(problem, [4, 2, 1])[2], 1e-6),
    ):
        assert result.converged and result.objective == pytest.approx(objective(result), rel=1e-10)
        assert result.objective - optimum - 1e-12 <= result.gap <= tol * result.objective


def test_they_work_in_grids_cross_validation_and_the_named_methods(recipes):
    problem = bc.Problem(recipes.TwoBit(X), LOSSES["squared"][0], penalty=recipes.Berhu(0.05), fit_intercept=True)
    ours, plain = (bc.cross_validate(one, 5, cv=3, eps=0.1, tol=1e-10) for one in (problem, problem.replace(X=X)))
    np.testing.assert_allclose(ours.scores, plain.scores, rtol=1e-4)
    assert not ours.path[0].coef.any() and ours.path[1].coef.any()
    assert bc.solve(problem, method="bcgd", tol=1e-3).objective == pytest.approx(bc.solve(problem).objective, rel=1e-3)


@pytest.mark.parametrize("n", [40, 400])
def test_a_penalty_that_is_no_lasso_keeps_its_optimum_on_a_factor(n, recipes):
    level = np.arange(n) % 4
    frame, indicators = pd.DataFrame({"f": np.array(list("abcd"))[level]}), 1.0 * (level[:, None] == np.arange(4))
    y, penalty = np.array([0, 0.1, 0.5, 6])[level] + np.sin(np.arange(n)) / 9, recipes.Berhu(0.01, delta=0.3)
    found, expected = (bc.solve(bc.Problem(one, y, penalty=penalty, fit_intercept=True)) for one in (frame, indicators))
    size = abs(found.coef) + np.maximum(abs(found.coef) - 0.3, 0) ** 2 / 0.6
    objective = np.mean((found.predict(frame) - y) ** 2) / 2 + 0.01 * size.sum()
    assert objective == pytest.approx(found.objective, rel=1e-10)
    assert objective == pytest.approx(expected.objective, rel=1e-6)


class LogisticWithHessian(Logistic):
    has_hessian = True
    is_compiled = False

    def hessian(self, z):
        h = self.evaluate(z)[2]
        return lambda dz: h * dz


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("storage", [np.array, da.from_array])
def test_a_loss_that_gives_its_hessian_still_has_an_intercept(storage, free):
    weights = np.r_[0.0 if free else 1.0, np.ones(69)]
    penalty = bc.Penalty(0.05, weights=weights)
    problem = bc.Problem(storage(X), LOSSES["logistic"][0], LogisticWithHessian(), penalty, fit_intercept=True)
    optimum, objective = optimum_and_objective("logistic", False, weights)
    for tol in 0.1, 1e-6:
        result = bc.solve(problem, tol=tol)
        assert objective(result) - optimum - 1e-12 <= result.gap <= tol * result.objective
    plain = problem.replace(fit_intercept=False)
    assert "hessian" in (result := bc.solve(plain)).info["shortcuts"]
    assert result.objective == pytest.approx(bc.solve(plain.replace(loss="logistic")).objective, rel=1e-6)


def test_an_error_in_a_prox_reaches_the_caller(recipes, monkeypatch):
    monkeypatch.setattr(recipes.BerhuRegulariser, "prox", lambda *_: 1 / 0)
    for method in "auto", "bcgd":
        with pytest.raises(ZeroDivisionError):
            bc.solve(bc.Problem(X, SIGNAL, penalty=recipes.Berhu(0.05)), method=method)
