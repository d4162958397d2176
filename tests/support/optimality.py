"""The conditions for a minimum, in NumPy, for problems too large or too many for cvxpy."""

import warnings

import numpy as np
from oracle import KINKED, LOG_LINKS, QUANTILE, SURVIVAL, THETA, A, B
from scipy.optimize import lsq_linear
from scipy.special import expit, softmax

import blockcd as bc

EPS = np.finfo(float).eps


def derivatives(case, Z):
    """Of each row's loss, in its scores."""
    y = case.y.reshape(len(Z), -1)
    Z = np.where(case.shares[:, None] > 0, Z, 0)
    if case.loss in SURVIVAL:
        masses, sets, _ = case.risk_sets()
        chances = softmax(Z.T + np.log(sets, out=np.full(sets.shape, -np.inf), where=sets > 0), axis=1)
        return (masses @ chances / np.where(case.shares > 0, case.shares, 1) - y[:, -1])[:, None]
    return {
        "proportions": lambda: y * -expit(-Z) + (1 - y) * expit(Z),
        "counts": lambda: softmax(Z, axis=1) - case.proportions,
        "quantile": lambda: (y < Z) - QUANTILE,
        "epsilon": lambda: np.sign(Z - y) * (abs(Z - y) > case.epsilon),
        "squared_epsilon": lambda: 2 * np.sign(Z - y) * np.maximum(abs(Z - y) - case.epsilon, 0),
        "logistic": lambda: (1 - 2 * y) * expit((1 - 2 * y) * Z),
        "multinomial": lambda: softmax(Z, axis=1) - (y == np.arange(Z.shape[1])),
        "poisson": lambda: np.exp(Z) - y,
        "gamma": lambda: 1 - y * np.exp(-Z),
        "tweedie": lambda: np.exp(B * Z) - y * np.exp(-A * Z),
        "negative_binomial": lambda: (y + THETA) * expit(Z - np.log(THETA)) - y,
        "huber": lambda: np.clip(Z - y, -case.delta, case.delta),
        "own": lambda: (Z - y) / np.hypot(1, Z - y),
        "hinge": lambda: -y * (y * Z < 1),
        "squared_hinge": lambda: -2 * y * np.maximum(1 - y * Z, 0),
    }.get(case.loss.removesuffix("_bare"), lambda: Z - y)()


def rounding(case, result):
    """How far float64 alone may move the objective, and the derivatives (as a root mean square)."""
    W = result.coef.reshape(-1, case.X.shape[1]).T
    Z, y = case.scores(W, result.intercept), abs(case.y.reshape(len(case.y), -1))
    sizes = abs(case.X) @ abs(W) + abs(result.intercept) + abs(case.offset)
    logarithmic = case.loss in ("multinomial", "counts", "proportions", *SURVIVAL)
    blur = 16 * EPS * (sizes + (1 if logarithmic or case.loss in LOG_LINKS else y))
    U = derivatives(case, Z)
    shift = blur * (1 + np.arange(Z.shape[1]))
    either_way = np.maximum(*(abs(derivatives(case, Z + sign * shift) - U) for sign in (1, -1)))
    moved = blur if case.loss in SURVIVAL else np.where(case.loss in KINKED, 0, either_way)
    terms = {"poisson": y * (1 + abs(Z))} | dict.fromkeys(KINKED, y + sizes) | dict.fromkeys(SURVIVAL, 10 + sizes)
    terms = terms.get(case.loss, logarithmic * (1 + abs(Z)))
    if case.loss in LOG_LINKS[1:]:  # the terms of the formulas in `oracle`, which cancel
        terms = {"gamma": abs(Z), "tweedie": y**B / (A * B), "negative_binomial": (y + THETA) * (1 + abs(Z))}[case.loss]
    value = case.shares @ ((abs(U) + moved) * blur + 16 * EPS * terms).sum(axis=1)
    return value, np.hypot.reduce(np.sqrt(case.shares)[:, None] * moved, axis=None)  # squares could overflow


def violation(case, result):
    """The distance from zero to the subdifferential, at its worst coordinate or group.

    It is measured against the length of the column times that of the derivatives, so it has no units.
    """
    shares, scale, intercept = case.shares, case.scale[:, None], case.options.get("fit_intercept", False)
    intercept = intercept or case.loss in SURVIVAL
    W = result.coef.reshape(-1, case.X.shape[1]).T
    Z, V = case.scores(W, result.intercept), W * scale
    A = case.X - case.X[shares.argmax()] * intercept
    A = (A - shares @ A * intercept) / scale.T
    lengths = np.sqrt(shares @ A**2)[:, None]
    weights = np.nan_to_num(case.column_values("weights", 1), posinf=0)[:, None]
    l1, l2, group = (case.penalty.get(name, 0) for name in ("l1", "l2", "group"))
    lower, upper = (bound[:, None] for bound in case.bounds())
    U = derivatives(case, Z)
    G = weights * (l2 * V + l1 * np.sign(V))
    resting = []
    for members, weight in case.groups() if group else ():
        if V[members].any():
            G[members] += group * weight * V[members] / np.linalg.norm(V[members])
        else:
            resting.append((members, group * weight))
    if case.loss in KINKED:
        slack = np.where(V == 0, l1 * weights, 0)
        for members, radius in resting:
            slack[members] += radius
        held = [np.where(bound == W, np.inf, slack) for bound in (lower, upper)]
        U = at_the_kinks(case, Z, U, A, G, held, intercept)
    size = (
        np.sqrt(shares @ (U**2).sum(axis=1)) + 1e6 * rounding(case, result)[1] + 1e-150 + (case.loss in KINKED) * 1e-4
    )
    G += A.T @ (shares[:, None] * U)
    G = np.where(V == 0, G - np.clip(G, -l1 * weights, l1 * weights), G)
    G = np.where(np.where(G > 0, lower, upper) == W, 0, G) / size
    for members, radius in resting:
        excess = max(np.linalg.norm(G[members]) - radius / size, 0)
        G[members], lengths[members] = excess, lengths[members].max()
    return max((abs(G) / np.where(lengths > 0, lengths, np.inf)).max(), intercept * abs(shares @ U).max() / size)


def at_the_kinks(case, Z, U, A, pull, held, intercept):
    """The subgradient of the loss that best balances the pull of the penalty, which can give way by what is `held`."""
    shares, lengths = case.shares, np.sqrt(case.shares @ A**2)
    reach = 1e-4 if case.loss == "hinge" else 1e-7 * shares @ abs(case.y - shares @ case.y) + 1e-12 * abs(Z).max()
    low, high = derivatives(case, Z - reach)[:, 0], derivatives(case, Z + reach)[:, 0]
    rows, kept = np.flatnonzero((low < high) & (shares > 0)), lengths > 0
    U, B = 1.0 * U, np.c_[A[:, kept] / lengths[kept], np.full(len(A), intercept)]
    U[rows], (down, up) = 0, (np.append(one[kept, 0] / lengths[kept], 0) for one in held)
    if len(rows):
        target, loose = B.T @ (shares * U[:, 0]) + np.append(pull[kept, 0] / lengths[kept], 0), down + up > 0
        unit = np.linalg.norm(target) or 1
        ends = [np.append((shares * u)[rows], slack[loose]) / unit for u, slack in ((low, -down), (high, up))]
        found = lsq_linear(np.c_[B[rows].T, np.eye(len(target))[:, loose]], -target / unit, ends, "bvls", tol=1e-13)
        U[rows, 0] = found.x[: len(rows)] * unit / shares[rows]
    return U


def polish(case, result):
    """The same problem solved to the last digits, from a result. Only `violation` vouches for it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.ConvergenceWarning)
        return bc.solve(case.problem(), tol=1e-13, x0=result.coef, memory=0, max_passes=3000)


def assert_honest(case, result, rival, tol):
    """The result states its own objective, and no rival beats it by more than its gap or its status allows."""
    objective = case.objective(result.coef, result.intercept)
    excess = objective - case.objective(rival.coef, rival.intercept)
    noise = rounding(case, result)[0] + rounding(case, rival)[0] + 1e-13 * objective
    assert abs(result.objective - objective) <= min(result.gap, tol * objective) + noise, (
        f"objective {result.objective!r} is really {objective!r}"
    )
    assert excess <= result.gap + noise, f"gap {result.gap:.3g} is below the error {excess:.3g}"
    null = case.objective(np.clip(0 * result.coef, *case.bounds()), 0)
    floor = 1e-20 * min(null, 1e6 * (case.y**2).max())  # for optima at or near 0
    assert not result.converged or excess <= tol * objective + noise + floor, (
        f"converged with objective {objective:.3g} and error {excess:.3g}"
    )


def assert_optimal(case, result, tol=1e-6):
    """The result converged, and is within its gap of a point that meets the conditions for a minimum."""
    best = polish(case, result)
    assert result.converged
    assert violation(case, best) < 1e-5
    assert_honest(case, result, best, tol)
