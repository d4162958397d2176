"""Generated and stored data, made into cases."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from objective import Array, Case, Matrix
from scipy.special import expit


def gaussian(setting: str, n: int, d: int, rng: Generator) -> Array:
    """Rows with the paper's covariance I, II, III or IV; columns of norm sqrt(n)."""
    X = rng.standard_normal((d, n)).T
    if setting in ("II", "III"):
        rho = 0.5 if setting == "II" else 0.75
        X *= np.sqrt(1 - rho)
        X += np.sqrt(rho) * rng.standard_normal((n, 1))
    elif setting == "IV":
        for j in range(1, d):
            X[:, j] = 0.5 * X[:, j - 1] + np.sqrt(0.75) * X[:, j]
    X *= np.sqrt(n / np.einsum("ij,ij->j", X, X))
    return X


def documents(n: int, d: int, rng: Generator, topics: int = 20) -> tuple[Matrix, Array]:
    """TF-IDF rows of unit length over at most d words of Zipf frequency, and each row's topic."""
    topic = rng.integers(topics, size=n)
    rows = np.repeat(np.arange(n), 1 + rng.lognormal(4.8, 0.8, n).astype(int))
    frequency = (np.arange(d) + 10.0) ** -1.2
    words = rng.choice(d, len(rows), p=frequency / frequency.sum())
    # Some words move to a neighbour of like frequency that belongs to the topic, which correlates columns.
    words = np.where(rng.random(len(rows)) < 0.15, words - words % topics + topic[rows], words)
    X = sp.csc_matrix((np.ones(len(rows)), (rows, words)))
    X = X[:, rng.permutation(np.flatnonzero(np.diff(X.indptr)))]
    counts = np.diff(X.indptr)
    X.data = (1 + np.log(X.data)) * np.repeat(1 + np.log(n / counts), counts)
    X.data /= np.sqrt(np.bincount(X.indices, X.data**2))[X.indices]
    return X, topic


def respond(loss: str, z: Array, rng: Generator) -> Array:
    """Draw a response from the loss's model at the predictions z."""
    if loss == "squared":
        return z + rng.standard_normal(z.shape)
    if loss == "poisson":
        return rng.poisson(np.exp(z)).astype(float)
    if loss == "multinomial":
        return np.argmax(z + rng.gumbel(size=z.shape), axis=1)
    return encode(loss, rng.random(len(z)) < expit(z))


def encode(loss: str, positive: Array) -> Array:
    """A binary label as the loss takes it."""
    if loss == "squared":
        return positive - positive.mean()
    return 2.0 * positive - 1 if loss == "hinge" else 1.0 * positive


def pose(X: Matrix, y: Array, loss: str, depth: float, points: int = 1, **model: Any) -> Case:
    """A case at depth * alpha_max, or a path that ends there. A ridge penalty's alpha_max is 1 / n."""
    if loss == "hinge":  # SVM solvers work by rows, so that is how their users store the data
        X, model["l1_ratio"] = X.tocsr() if sp.issparse(X) else np.ascontiguousarray(X), 0.0
    case = Case(X, y, loss, np.geomspace(1, depth, points) if points > 1 else np.array([depth]), **model)
    return replace(case, alphas=case.alphas * (case.entry_points().max() if case.l1_ratio else 1 / len(y)))


def paper(loss: str, setting: str, n: int = 2000, d: int = 4000, seed: int = 0) -> Case:
    """The elastic net or the ridge logistic regression of Li, Zhao, Arora, Liu and Hong."""
    rng = np.random.default_rng(seed)
    X = gaussian(setting, n, d, rng)
    w = np.zeros(d)
    w[rng.choice(d, d // 10, replace=False)] = rng.uniform(-2, 2, d // 10)
    l1, l2 = np.sqrt(np.log(d) / n) if loss == "squared" else 0.0, 2 / np.sqrt(n)
    return Case(X, respond(loss, X @ w, rng), loss, np.array([l1 + l2]), l1 / (l1 + l2))


def dense(
    loss: str,
    setting: str,
    n: int,
    d: int,
    *,
    support: int,
    size: float = 0.5,
    outputs: int = 1,
    group_size: int = 1,
    seed: int = 0,
    **how: Any,
) -> Case:
    """Gaussian columns. `support` evenly spaced blocks have true coefficients of up to `size`."""
    rng = np.random.default_rng(seed)
    X = gaussian(setting, n, d, rng)
    groups = np.arange(d) // group_size
    used = groups % (d // group_size // support) == 0
    z = X[:, used] @ rng.uniform(-size, size, (used.sum(), outputs))
    y = respond(loss, z if outputs > 1 else z[:, 0], rng)
    return pose(X, y, loss, groups=groups if group_size > 1 else None, **how)


def text(loss: str, n: int = 20_000, d: int = 200_000, topics: int = 20, seed: int = 0, **how: Any) -> Case:
    """Generated documents, labelled by topic or by which half of the topics theirs is in."""
    X, topic = documents(n, d, np.random.default_rng(seed), topics)
    return pose(X, topic if loss == "multinomial" else encode(loss, topic < topics // 2), loss, **how)


def stored(path: Path, loss: str, matrix: str = "X", grouped: bool = False, **how: Any) -> Case:
    """A file with `y` and either `X` or CSC `data`, `indices`, `indptr` and `shape`; maybe `groups`.

    Dense columns are standardised, and a binary loss splits other responses at their median.
    """
    with np.load(path) as file:
        y = file["y"].astype(float)
        if matrix in file:
            X = file[matrix].astype(float)
            keep = np.flatnonzero(X.std(0) > 0)
            if grouped:
                keep = keep[np.argsort(file["groups"][keep], kind="stable")]
                how["groups"] = np.unique(file["groups"][keep], return_inverse=True)[1]
            X = np.asfortranarray((X - X.mean(0))[:, keep] / X.std(0)[keep])
        else:
            parts = file["data"].astype(float), file["indices"].astype("i4"), file["indptr"].astype("i4")
            X = sp.csc_matrix(parts, shape=tuple(file["shape"]))
    levels, labels = np.unique(y, return_inverse=True)
    if loss == "squared":
        y = y - y.mean()
    elif loss == "multinomial":
        y = labels
    else:
        y = encode(loss, y > (levels[0] if len(levels) == 2 else np.median(y)))
    return pose(X, y, loss, **how)
