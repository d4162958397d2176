"""MCP, SCAD and SLOPE on the problems of `oracle`, in NumPy and cvxpy."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from optimality import derivatives
from oracle import SURVIVAL

import blockcd as bc


def term(kind, gamma, t, k):
    """The value and the slope at a size t and a strength k, as the papers write them."""
    if kind is bc.MCP:
        return np.where(t < gamma * k, k * t - t * t / (2 * gamma), gamma * k * k / 2), np.maximum(k - t / gamma, 0)
    middle = (2 * gamma * k * t - t * t - k * k) / (2 * (gamma - 1))
    value = np.select([t <= k, t < gamma * k], [k * t, middle], (gamma + 1) * k * k / 2)
    return value, np.where(t <= k, k, np.maximum(gamma * k - t, 0) / (gamma - 1))


def judged(case, kind, gamma, result):
    """The objective, and the largest violation of stationarity: over its threshold, or else over the sizes in it."""
    W, weights = result.coef.reshape(-1, case.X.shape[1]).T, np.nan_to_num(case.column_values("weights", 1), posinf=0)
    l1, l2, group = (case.penalty.get(name, 0) for name in ("l1", "l2", "group"))
    V, k, shares = W * case.scale[:, None], l1 * weights[:, None], case.shares
    U = derivatives(case, case.scores(W, result.intercept))
    centred = case.loss in SURVIVAL or case.options.get("fit_intercept", False)
    A = case.X - case.X[shares.argmax()] * centred
    A = (A - shares @ A * centred) / case.scale
    values, slopes = term(kind, gamma, abs(V), k)
    G, thresholds = A.T @ (shares[:, None] * U) + l2 * weights[:, None] * V + np.sign(V) * slopes, k + 0 * V
    objective, resting = replace(case, penalty=case.penalty | dict(l1=0, group=0)).objective(W.T, result.intercept), []
    for members, weight in case.groups() if group else ():
        length, radius = np.linalg.norm(V[members]), group * np.nan_to_num(weight, posinf=0)
        value, slope = term(kind, gamma, length, radius)
        objective, thresholds[members] = objective + value, thresholds[members] + radius
        G[members] += slope * V[members] / (length or 1)
        resting += [(members, radius)] if radius and not length else []
    G = np.where(V == 0, G - np.clip(G, -k, k), G)
    G[np.where(G > 0, *(bound[:, None] for bound in case.bounds())) == W] = 0
    for members, radius in resting:
        G[members] = max(np.linalg.norm(G[members]) / radius - 1, 0) * thresholds[members]
    lengths = np.sqrt(shares @ A**2 * (shares @ U**2).sum())[:, None]
    return objective + values.sum(), (abs(G) / np.where(thresholds > 0, thresholds, lengths + 1e-300)).max()


def sorted_l1(case, strengths):
    """The case, with SLOPE added to its L2 term. That is a positive sum of sums of the largest magnitudes."""
    drops, plain = -np.diff(strengths, append=0), case.penalty_value

    def value(W, lib):
        if lib is np:
            return plain(W, np) + np.sort(abs(W[:, 0] * case.scale))[::-1] @ strengths
        sizes = cp.abs(cp.multiply(W[:, 0], case.scale))
        return plain(W, cp) + sum(drop * cp.sum_largest(sizes, i + 1) for i, drop in enumerate(drops) if drop)

    case = replace(case)
    case.penalty_value = value
    return case
