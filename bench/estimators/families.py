"""Cox, gamma, Tweedie and quantile models, and least squares by LAPACK, each against its fastest peer.

    python bench families [CASE ...] [--data FOLDER] [--limit SECONDS]

Each solver gets the loosest tolerance at which its objective is within 1e-6 (relative) of the optimum at every alpha,
and its time is the best of several fits from raw arrays, on one thread. The optimum is blockcd's fit at a tolerance
of 1e-10, measured by the NumPy below. Cox fits take Breslow's ties, which every peer has.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import glmnet
import numpy as np
import pandas as pd
from adapters import Fit
from datasets import gaussian
from duel import Race, main
from objective import Array
from sklearn import linear_model, metrics

import blockcd as bc


def cox(X: Array, times: Array, event: Array) -> Race:
    (n, d), times = X.shape, times + 1.0  # glmnet refuses a time of 0
    X = np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0))
    y, order = np.column_stack([times, event]), np.argsort(-times)
    ends, ties = np.searchsorted(-times[order], -times[event], "right") - 1, np.unique(times[event], return_counts=True)
    problem = partial(bc.Problem, X, y, bc.Cox("breslow"), bc.Penalty(l1=1))
    alphas = bc.solve_path(problem(), 1).alphas * np.geomspace(1, 1e-2 if d > n else 1e-3, 100)

    def objective(coefs: Any) -> Array:
        coefs = np.array(coefs.points if isinstance(coefs, Fit) else coefs)
        if len(coefs) < len(alphas):  # the path was cut short
            return np.array(np.inf)
        z = coefs @ X.T
        terms = np.logaddexp.accumulate(z[:, order], axis=1)[:, ends] - z[:, event]
        return (terms.sum(axis=1) - ties[1] @ np.log(ties[1])) / n + alphas * np.abs(coefs).sum(axis=1)

    def by_glmnet(tol: float) -> Fit:
        settings = [glmnet.MODELS.index("cox"), 1, tol**2, 0, 0]
        seconds, coefs, _ = glmnet.fit_in_r(settings, alphas, np.full(n, 1 / n), y, X, [], [])
        return Fit(coefs.reshape(-1, d), seconds)

    def by_adelie(tol: float) -> Array:
        import adelie

        model = adelie.glm.cox(np.zeros(n), times, 1.0 * event, tie_method="breslow")
        settings = {"tol": tol**2, "irls_tol": tol**2, "early_exit": False, "progress_bar": False, "intercept": False}
        return adelie.grpnet(X, model, lmda_path=alphas, max_iters=10**8, **settings).betas.toarray()

    def by_sksurv(tol: float) -> Array:
        from sksurv.linear_model import CoxnetSurvivalAnalysis

        model = CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=alphas, tol=tol**2, max_iter=10**8)
        return model.fit(X, np.rec.fromarrays([event, times])).coef_.T

    def by_skglm(tol: float) -> Array:
        from skglm import datafits, penalties, solvers

        w, datafit, coefs = np.zeros(d), datafits.Cox(), []
        datafit.initialize(X, y)
        for alpha in alphas:
            solver = solvers.ProxNewton(fit_intercept=False, tol=tol, max_iter=1000)
            coefs.append(w := solver.solve(X, y, datafit, penalties.L1(alpha), w.copy(), X @ w)[0])
        return np.array(coefs)

    ours = {"blockcd": lambda tol: bc.solve_path(problem(), alphas, tol=tol).coefs.toarray()}
    peers = {"glmnet": by_glmnet, "adelie": by_adelie, "scikit-survival": by_sksurv, "skglm": by_skglm}
    return Race(X.shape, objective, ours | peers)


def cox_genes(folder: Path) -> Race:
    with np.load(folder / "dlbcl.npz") as file:
        return cox(file["X"].astype(float), file["y"], file["event"])


def cox_tall(_: Path) -> Race:
    X = gaussian("IV", 50_000, 200, rng := np.random.default_rng(0))
    deaths, ends = rng.exponential(np.exp(-X[:, :20] @ rng.normal(size=20) / 4)), rng.exponential(2.5, len(X))
    return cox(X, np.minimum(deaths, ends), deaths < ends)


def cars(folder: Path) -> tuple[Array, Any]:
    """The value of each car, and indicators of its five factors."""
    frame = pd.read_csv(folder / "datacar.csv.gz")
    factors = pd.get_dummies(frame[["veh_body", "veh_age", "gender", "area", "agecat"]].astype(str))
    return np.ascontiguousarray(np.column_stack([frame.veh_value, factors]), float), frame


def claims(power: float, folder: Path, alpha: float = 1e-3) -> Race:
    """The gamma model takes the sizes of the claims, and the Tweedie model the cost of every policy."""
    X, frame = cars(folder)
    rows = (frame.claimcst0 > 0).to_numpy() | (power < 2)
    X, y = X[rows], frame.claimcst0.to_numpy()[rows]

    def objective(model: Any) -> float:
        deviance = metrics.mean_tweedie_deviance(y, np.exp(X @ model.coef_ + model.intercept_), power=power)
        return deviance / 2 + alpha / 2 * model.coef_ @ model.coef_

    def by_library(library: Any, tol: float, **more: Any) -> Any:
        return library.TweedieRegressor(power=power, alpha=alpha, tol=tol, max_iter=10**4, **more).fit(X, y)

    def by_glum(tol: float) -> Any:
        from glum import GeneralizedLinearRegressor, TweedieDistribution

        family = TweedieDistribution(power)
        return GeneralizedLinearRegressor(family=family, link="log", alpha=alpha, gradient_tol=tol).fit(X, y)

    entrants = {solver: partial(by_library, linear_model, solver=solver) for solver in ("lbfgs", "newton-cholesky")}
    return Race(X.shape, objective, {"blockcd": partial(by_library, bc), "glum": by_glum} | entrants)


def quantile(_: Path, q: float = 0.7, alpha: float = 0.01) -> Race:
    X = gaussian("IV", 5000, 200, rng := np.random.default_rng(0))
    y = X[:, :20] @ rng.normal(size=20) + rng.standard_t(3, len(X))

    def objective(model: Any) -> float:
        loss = metrics.mean_pinball_loss(y, X @ model.coef_ + model.intercept_, alpha=q)
        return loss + alpha * abs(model.coef_).sum()

    def by_highs(solver: str, _: float) -> Any:
        return linear_model.QuantileRegressor(quantile=q, alpha=alpha, solver=solver).fit(X, y)

    def by_skglm(tol: float) -> Any:
        from skglm.experimental.quantile_huber import SmoothQuantileRegressor

        return SmoothQuantileRegressor(q, alpha, delta_final=tol, tol=tol).fit(X, y)

    ours = {"blockcd": lambda tol: bc.QuantileRegressor(quantile=q, alpha=alpha, tol=tol).fit(X, y)}
    peers = {solver: partial(by_highs, solver) for solver in ("highs", "highs-ipm")}
    return Race(X.shape, objective, ours | peers | {"skglm": by_skglm})


def least_squares(name: str, shape: tuple[int, int] | None, folder: Path) -> Race:
    """At each library's defaults. With no shape, on the indicators of the cars, which depend on each other."""
    rng = np.random.default_rng(0)
    X = np.ascontiguousarray(gaussian("IV", *shape, rng)) if shape else cars(folder)[0]
    y = X[:, :10] @ rng.normal(size=10) + rng.normal(size=len(X))

    def objective(model: Any) -> float:
        squares = np.square(model.predict(X) - y).sum() + getattr(model, "alpha_", 0) * model.coef_ @ model.coef_
        return squares + 1e-12 * y @ y  # wide X fits exactly

    def fit(library: Any, _: float) -> Any:
        return getattr(library, name)().fit(X, y)

    return Race(X.shape, objective, {"blockcd": partial(fit, bc), "scikit-learn": partial(fit, linear_model)})


SHAPES = {"small": (400, 10), "tall": (50_000, 200), "square": (1500, 1000), "wide": (300, 5000), "cars": None}
CASES: dict[str, Callable[[Path], Race]] = {
    "cox-genes": cox_genes,
    "cox-tall": cox_tall,
    "gamma": partial(claims, 2.0),
    "tweedie": partial(claims, 1.5),
    "quantile": quantile,
    **{f"ridgecv-{name}": partial(least_squares, "RidgeCV", shape) for name, shape in SHAPES.items()},
    **{f"ols-{name}": partial(least_squares, "LinearRegression", shape) for name, shape in SHAPES.items()},
}


if __name__ == "__main__":
    main(__doc__, CASES)
