"""Whether some columns let a loss fall for ever, by a linear programme over every pair that the loss compares."""

import numpy as np
import scipy.sparse as sp
from oracle import SURVIVAL
from scipy.optimize import linprog


def comparisons(case, X):
    """Rows a for which a direction v must have a . v >= 0, and rows for which it must have a . v = 0."""
    kept, K = case.shares > 0, case.n_outputs
    if case.loss in SURVIVAL:
        stop, event = case.y.T[-2:]
        start = case.y[:, 0] if case.y.shape[1] == 3 else np.full(len(X), -1)
        strata = np.asarray(case.options.get("strata", np.zeros(len(X))))
        at_risk = (start < stop[:, None]) & (stop[:, None] <= stop) & (strata == strata[:, None]) & kept
        events, others = np.nonzero(at_risk & (kept & (event > 0))[:, None])
        return np.unique(X[events] - X[others], axis=0), X[:0]
    X, y = X[kept], case.y[kept]
    if case.loss in ("multinomial", "counts"):
        shown, outputs = y > 0 if case.loss == "counts" else y[:, None] == np.arange(K), np.eye(K)
        pairs = [np.kron(outputs[a] - outputs[b], X[shown[:, a]]) for a in range(K) for b in range(K) if a != b]
        return np.vstack(pairs), np.zeros((0, K * X.shape[1]))
    if case.loss in ("logistic", "proportions"):
        return np.vstack([X[y == 1], -X[y == 0]]), X[(y > 0) & (y < 1)]
    if case.loss in ("poisson", "tweedie", "negative_binomial"):
        return -X[y == 0], X[y > 0]
    return X[:0], X


def runs_away(case, free):
    """`free` marks the coefficients that no penalty holds: one for each column, or for each output and column."""
    free = np.broadcast_to(free, (case.n_outputs, case.X.shape[1]))
    columns = free.any(axis=0)
    intercept = case.options.get("fit_intercept", False)
    X = case.X[:, columns] - case.X[0, columns] * intercept
    X = np.c_[X / np.maximum(abs(X).max(axis=0, initial=0), 1e-300), np.full(len(X), intercept)]
    rising, level = comparisons(case, X)
    if not len(rising):
        return False
    lower, upper = (
        np.c_[np.where(free & np.isinf(bound), bound, 0)[:, columns], np.full(case.n_outputs, end)].ravel()
        for bound, end in zip(case.bounds(), (-np.inf, np.inf), strict=True)
    )
    total = rising.sum(axis=0)
    limits = sp.csr_array(np.vstack([-rising, total])), np.append(np.zeros(len(rising)), 1)
    found = linprog(-total, *limits, sp.csr_array(level), np.zeros(len(level)), np.c_[lower, upper])
    assert found.status == 0, found.message
    return -found.fun > 0.5
