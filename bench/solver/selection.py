"""Paths of MCP, SCAD, SLOPE and the relaxed lasso under least squares, each against its peers.

    python bench selection [CASE ...] [--data FOLDER] [--limit SECONDS]

A path has 50 alphas from the largest down to a twentieth of it, on standardised columns if they are dense. Each solver
gets the loosest tolerance that is accurate at every alpha, and its time is the best of several fits, on one thread.
For SLOPE that is an objective within 1e-6 (relative) of blockcd's at a tolerance of 1e-10, and for relaxed fits such a
loss. For MCP and SCAD it is a gradient within 1e-4 of alpha of stationary, and the peer's objective over blockcd's is
shown as its mean over the path.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import datasets
import glmnet
import numpy as np
import scipy.sparse as sp
from adapters import Fit
from duel import Race, main
from objective import Array

import blockcd as bc

POINTS, DEPTH, STATIONARY = 50, 0.05, 1e-4


def load(name: str, folder: Path) -> tuple[Any, Array]:
    if name == "correlated":
        case = datasets.dense("squared", "II", 2000, 4000, support=100, size=1.0, depth=DEPTH)
    else:
        case = datasets.stored(folder / f"{name}.npz", "squared", depth=DEPTH)
    return case.X, case.y


def grid(X: Any, y: Array, penalty: bc.Penalty) -> Array:
    return bc.solve_path(bc.Problem(X, y, penalty=penalty), 1).alphas * np.geomspace(1, DEPTH, POINTS)


def by_blockcd(X: Any, y: Array, penalty: bc.Penalty, alphas: Array, tol: float, **more: Any) -> Any:
    return bc.solve_path(bc.Problem(X, y, penalty=penalty), alphas, tol=tol, **more).coefs


def dense(coefs: Any) -> Array:
    return coefs.toarray() if sp.issparse(coefs) else np.array(getattr(coefs, "points", coefs))


def losses(X: Any, y: Array, coefs: Any) -> Array:
    return np.mean((X @ dense(coefs).T - y[:, None]) ** 2, axis=0) / 2


def concave(kind: Any, data: str, folder: Path) -> Race:
    (X, y), penalty = load(data, folder), kind(1.0)
    alphas, gamma, knee = grid(X, y, penalty), penalty.gamma, float(kind is bc.SCAD)
    k = alphas[:, None]

    def objective(coefs: Any) -> Array:
        t = np.minimum(np.abs(dense(coefs)), gamma * k)
        return losses(X, y, coefs) + (k * t - np.maximum(t - knee * k, 0) ** 2 / (2 * (gamma - knee))).sum(axis=1)

    def stationary(coefs: Any) -> bool:
        W = dense(coefs)
        G = (X.T @ (X @ W.T - y[:, None])).T / len(y)
        slopes = np.sign(W) * np.clip((gamma * k - np.abs(W)) / (gamma - knee), 0, k)
        return bool((np.where(W == 0, np.abs(G) - k, np.abs(G + slopes)) <= STATIONARY * k).all())

    def by_skglm(tol: float) -> Array:
        from skglm import datafits, penalties, solvers

        theirs = (penalties.SCAD if knee else penalties.MCPenalty)(alphas[0], gamma)
        solver = solvers.AndersonCD(fit_intercept=False, tol=tol * alphas[-1], max_iter=1000)
        return solver.path(X, y, datafits.Quadratic(), theirs, alphas)[1].T

    return Race(
        X.shape, objective, {"blockcd": partial(by_blockcd, X, y, penalty, alphas), "skglm": by_skglm}, stationary
    )


def slope(data: str, folder: Path) -> Race:
    X, y = load(data, folder)
    penalty = bc.SLOPE.bh(X.shape[1])
    alphas = grid(X, y, penalty)

    def objective(coefs: Any) -> Array:
        if len(coefs := dense(coefs)) < POINTS:  # the path was cut short
            return np.array(np.inf)
        return losses(X, y, coefs) + alphas * (np.sort(np.abs(coefs))[:, ::-1] @ penalty.strengths)

    def by_sortedl1(tol: float) -> Array:
        from sortedl1 import Slope

        model = Slope(penalty.strengths.copy(), fit_intercept=False, tol=tol)
        given = sp.csc_array(X) if sp.issparse(X) else X
        path = model.path(given, y, alphas, tol_dev_change=0.0, tol_dev_ratio=1.0, max_clusters=X.shape[1] + 1)
        return np.reshape(path.coefs, (X.shape[1], -1)).T

    def by_skglm(tol: float) -> Array:
        from skglm import datafits, penalties, solvers

        w, coefs, datafit = np.zeros(X.shape[1]), [], datafits.Quadratic()
        datafit.initialize_sparse(X.data, X.indptr, X.indices, y) if sp.issparse(X) else datafit.initialize(X, y)
        for alpha in alphas:
            solver = solvers.FISTA(max_iter=10**6, tol=tol * alphas[-1], opt_strategy="fixpoint")
            coefs.append(w := solver.solve(X, y, datafit, penalties.SLOPE(alpha * penalty.strengths), w, X @ w)[0])
        return np.array(coefs)

    peers = {"sortedl1": by_sortedl1, "skglm": by_skglm}
    return Race(X.shape, objective, {"blockcd": partial(by_blockcd, X, y, penalty, alphas)} | peers)


def relaxed(data: str, folder: Path) -> Race:
    (X, y), penalty = load(data, folder), bc.Penalty(l1=1)
    alphas = grid(X, y, penalty)

    def by_glmnet(tol: float) -> Fit:
        scale, weights = np.sqrt(np.mean(y * y)), np.full(len(y), 1 / len(y))
        matrix = (X.data, X.indices, X.indptr) if sp.issparse(X) else (X, [], [])
        seconds, coefs, _ = glmnet.fit_in_r([0, 1, tol**2, 0, 0, 1], alphas / scale, weights, y / scale, *matrix)
        return Fit(scale * coefs.reshape(-1, X.shape[1]), seconds)

    ours = partial(by_blockcd, X, y, penalty, alphas, relax=1.0)
    return Race(X.shape, partial(losses, X, y), {"blockcd": ours, "glmnet": by_glmnet})


KINDS = {"mcp": partial(concave, bc.MCP), "scad": partial(concave, bc.SCAD), "slope": slope, "relaxed": relaxed}
CASES: dict[str, Callable[[Path], Race]] = {
    f"{name}-{data}": partial(kind, data)
    for name, kind in KINDS.items()
    for data in ("leukemia", "riboflavin", "news20", "correlated")
}

if __name__ == "__main__":
    main(__doc__, CASES)
