"""Formulas against glum, fused and constrained lassos against cvxpy with Clarabel, and overlaps against adelie.

    python bench structures [CASE ...] [--threads N] [--limit SECONDS]

A time is that of a whole call, from the frame or the arrays. blockcd has its default tolerance. A peer gets the loosest
of its own that comes within 1e-6 of blockcd's objective, at every alpha. A short call is timed thrice.
"""

import argparse
import os
import signal
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from objective import Array
from scipy.optimize import LinearConstraint
from scipy.signal import lfilter
from scipy.special import expit, xlogy
from threadpoolctl import threadpool_limits

import blockcd as bc

ACCURACY = 1e-6
LONG = 12  # seconds, after which a call is not repeated
TURNS = 3


class Duel(NamedTuple):
    """Each call fits, and returns what gives its objectives. `theirs` takes one of the `tolerances`."""

    peer: str
    tolerances: Sequence[float]
    theirs: Callable[[float], Callable[[], Any]]
    ours: Callable[[], Callable[[], Any]]


def tariff(alpha: float, l1_ratio: float) -> Duel:
    """1,000,000 rows, and interactions that make 4,981 columns. Levels are unevenly common."""
    from glum import GeneralizedLinearRegressor

    rng = np.random.default_rng(0)
    n = 10**6
    sizes = dict(region=50, model=60, age=30, bonus=40, broker=300)
    codes = {name: (size * rng.random(n) ** 1.5).astype(int) for name, size in sizes.items()}
    frame = pd.DataFrame(
        {
            name: pd.Categorical.from_codes(own, [f"{name}{k}" for k in range(sizes[name])])
            for name, own in codes.items()
        }
    )
    frame["value"] = rng.standard_normal(n)
    z = sum(0.2 * rng.standard_normal(size)[codes[name]] for name, size in sizes.items()) + 0.1 * frame.value
    z += (0.5 * rng.standard_normal((50, 60)) * (rng.random((50, 60)) < 0.1))[codes["region"], codes["model"]]
    y = rng.poisson(np.exp(z - 1))
    formula = "region * model + age * bonus + broker * value"

    def objective(model: Any) -> float:
        mean, w = model.predict(frame), model.coef_
        penalty = l1_ratio * np.abs(w).sum() + (1 - l1_ratio) * w @ w / 2
        return np.mean(xlogy(y, y / mean) - y + mean) + alpha * penalty

    def theirs(tol: float) -> Callable[[], Any]:
        options = dict(alpha=alpha, l1_ratio=l1_ratio, gradient_tol=tol, drop_first=False)
        return partial(
            objective, GeneralizedLinearRegressor(family="poisson", formula=formula, **options).fit(frame, y)
        )

    def ours() -> Callable[[], Any]:
        penalty = bc.Penalty(l1_ratio, 1 - l1_ratio)
        return partial(objective, bc.Regressor("poisson", penalty, alpha=alpha, formula=formula).fit(frame, y))

    return Duel("glum", [1e-3, 1e-4, 1e-5, 1e-6], theirs, ours)


def correlated(n: int, d: int, rng: np.random.Generator) -> Array:
    return np.asfortranarray(lfilter([0.8], [1, -0.6], rng.standard_normal((n, d))))


def against_clarabel(X: Any, y: Array, l1: float, fused: float, D: Any, constraints: Any = None) -> Duel:
    import cvxpy as cp

    def objective(w: Array) -> float:
        return np.mean((X @ w - y) ** 2) / 2 + l1 * np.abs(w).sum() + fused * np.abs(D @ w).sum()

    def theirs(tol: float) -> Callable[[], Any]:
        w = cp.Variable(X.shape[1])
        total = cp.sum_squares(X @ w - y) / (2 * len(y))
        total += (l1 * cp.norm1(w) if l1 else 0) + (fused * cp.norm1(D @ w) if fused else 0)
        rules = []
        if constraints is not None:
            is_equal = constraints.lb == constraints.ub
            rules.append(constraints.A[is_equal] @ w == constraints.ub[is_equal])
            rules += [] if is_equal.all() else [constraints.A[~is_equal] @ w <= constraints.ub[~is_equal]]
        cp.Problem(cp.Minimize(total), rules).solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        return partial(objective, w.value)

    def ours() -> Callable[[], Any]:
        problem = bc.Problem(X, y, penalty=bc.Fused(l1, fused=fused, D=D), constraints=constraints)
        return partial(objective, bc.solve(problem).coef)

    return Duel("Clarabel", [1e-7, 1e-8, 1e-10], theirs, ours)


def regression(n: int, d: int, l1: float, fused: float, n_constraints: int = 0) -> Duel:
    """The true coefficients are 20 runs, of which 8 are not zero. The first constraint makes them sum to 0."""
    rng = np.random.default_rng(0)
    X = correlated(n, d, rng)
    z = X @ np.repeat(rng.standard_normal(20) * (np.arange(20) % 5 < 2), d // 20)
    y = rng.normal(2 * z / z.std())
    constraints = None
    if n_constraints:
        A = np.vstack([np.ones(d), rng.standard_normal((n_constraints - 1, d))])
        constraints = LinearConstraint(A, np.append(0, np.full(n_constraints - 1, -np.inf)), 0)
    return against_clarabel(X, y, l1, fused, bc.Fused.trend(d, 0), constraints)


def signal_of(n: int, order: int, fused: float) -> Duel:
    t = np.linspace(0, 1, n)
    y = np.random.default_rng(0).normal(np.sin(8 * t) + (t > 0.5), 0.3)
    return against_clarabel(sp.eye_array(n, format="csc"), y, 0, fused, bc.Fused.trend(n, order))


def overlapping(n: int, d: int, loss: str, kind: str) -> Duel:
    """50 alphas, down to a twentieth of the largest. adelie gets copies of the columns, on which it is quickest."""
    import adelie as ad

    rng = np.random.default_rng(0)
    X = correlated(n, d, rng)
    if kind == "windows":
        groups = [np.arange(first, min(first + 10, d)) for first in range(0, d - 5, 5)]
    else:
        groups = [np.sort(rng.choice(d, size, replace=False)) for size in rng.integers(5, 50, d // 5)]
        groups += list(np.setdiff1d(np.arange(d), np.concatenate(groups))[:, None])
    z = sum(X[:, groups[g]] @ rng.standard_normal(len(groups[g])) for g in rng.choice(d // 5 - 1, 5, replace=False))
    z *= 3 / z.std()
    y = rng.normal(z) if loss == "squared" else 1.0 * rng.binomial(1, expit(z))
    sizes = np.array(list(map(len, groups)))
    starts, columns = sizes.cumsum() - sizes, np.concatenate(groups)
    top = np.sqrt(np.add.reduceat((X.T @ (y - y.mean()) / n)[columns] ** 2, starts) / sizes).max()
    alphas = top * np.geomspace(1, 0.05, 50)

    def objectives(state: Any) -> Array:
        latent = state.betas.toarray()
        scores = latent @ X[:, columns].T + state.intercepts[:, None]
        losses = (scores - y) ** 2 / 2 if loss == "squared" else np.logaddexp(0, scores) - y * scores
        return losses.mean(axis=1) + alphas * (np.sqrt(np.add.reduceat(latent**2, starts, axis=1)) @ np.sqrt(sizes))

    def theirs(tol: float) -> Callable[[], Any]:
        model = ad.glm.gaussian(y) if loss == "squared" else ad.glm.binomial(y)
        options = dict(groups=starts, lmda_path=alphas, tol=tol, early_exit=False, progress_bar=False)
        options |= {} if loss == "squared" else dict(irls_tol=tol)
        copies = np.asfortranarray(X[:, columns])
        return partial(objectives, ad.grpnet(copies, model, n_threads=int(os.environ["OMP_NUM_THREADS"]), **options))

    def ours() -> Callable[[], Any]:
        problem = bc.Problem(X, y, loss, bc.Penalty(group=1, groups=dict(enumerate(groups))), fit_intercept=True)
        path = bc.solve_path(problem, alphas, progress=False)
        return lambda: path.objectives

    return Duel("adelie", [10.0**-k for k in range(7, 14)], theirs, ours)


CASES: dict[str, Callable[[], Duel]] = {
    "formula-lasso": partial(tariff, 1e-4, 1.0),
    "formula-weak-net": partial(tariff, 2e-5, 0.5),
    "formula-ridge": partial(tariff, 1e-3, 0.0),
    "fused": partial(regression, 2000, 1000, 0.01, 0.1),
    "fused-weak": partial(regression, 2000, 1000, 0.001, 0.005),
    "fused-wide": partial(regression, 200, 5000, 0.02, 0.2),
    "zero-sum": partial(regression, 2000, 1000, 0.03, 0, 1),
    "inequalities": partial(regression, 2000, 1000, 0.005, 0, 50),
    "signal": partial(signal_of, 100_000, 0, 1e-3),
    "trend": partial(signal_of, 10_000, 1, 0.05),
    "windows": partial(overlapping, 1000, 10_000, "squared", "windows"),
    "pathways": partial(overlapping, 1000, 5000, "squared", "pathways"),
    "pathways-logistic": partial(overlapping, 1000, 5000, "logistic", "pathways"),
}


def timed(call: Callable[[], Callable[[], Any]], turns: int) -> tuple[float, Any]:
    times: list[float] = []
    while len(times) < turns and sum(times) < LONG:
        start = time.perf_counter()
        objectives = call()
        times.append(time.perf_counter() - start)
    return min(times), objectives()


def give_up(*_: object) -> None:
    raise KeyboardInterrupt  # no library catches it


def compare(name: str, limit: int) -> str:
    duel = CASES[name]()
    our_time, ours = timed(duel.ours, TURNS)
    signal.signal(signal.SIGALRM, give_up)
    for tol in duel.tolerances:
        signal.alarm(limit)
        try:
            their_time, theirs = timed(partial(duel.theirs, tol), TURNS)
        except KeyboardInterrupt:
            if signal.alarm(0):  # it was the user's
                raise
            return f"| {name} | {duel.peer} | > {limit} | {our_time:.3g} | **> {limit / our_time:.1f}** | |"
        signal.alarm(0)
        if (excess := np.max(theirs / ours - 1)) <= ACCURACY:
            break
    return (
        f"| {name} | {duel.peer} | {their_time:.3g} | {our_time:.3g} | **{their_time / our_time:.1f}** | {excess:.0e} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--limit", type=int, default=240, help="seconds for a peer")
    args = parser.parse_args()
    os.environ |= dict.fromkeys(["OMP_NUM_THREADS", "RAYON_NUM_THREADS"], str(args.threads))
    warnings.simplefilter("ignore")
    print("| case | peer | its time, s | blockcd, s | ratio | its excess |\n|---|---|--:|--:|--:|--:|")
    with threadpool_limits(args.threads):
        for case in args.cases or CASES:
            try:
                print(compare(case, args.limit), flush=True)
            except ImportError as error:
                print(f"| {case} | left out: {error} |")
