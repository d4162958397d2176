"""The conditions for a minimum, in NumPy, for problems too large or too many for cvxpy."""

import warnings

import numpy as np
from oracle import LOG_LINKS, THETA, A, B
from scipy.optimize import lsq_linear
from scipy.special import expit, softmax

import blockcd as bc

EPS = np.finfo(float).eps


def derivatives(case, Z):
    """Of each row's loss, in its scores."""
    y = case.y.reshape(len(Z), -1)
    Z = np.where(case.shares[:, None] > 0, Z, 0)
    return {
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
    blur = 16 * EPS * (sizes + (1 if case.loss in ("multinomial", *LOG_LINKS) else y))
    U = derivatives(case, Z)
    shift = blur * (1 + np.arange(Z.shape[1]))
    either_way = np.maximum(*(abs(derivatives(case, Z + sign * shift) - U) for sign in (1, -1)))
    moved = np.where(case.loss == "hinge", 0, either_way)
    terms = {"poisson": y * (1 + abs(Z)), "multinomial": 1 + abs(Z), "hinge": 1 + sizes}.get(case.loss, 0)
    if case.loss in LOG_LINKS[1:]:  # the terms of the formulas in `oracle`, which cancel
        terms = {"gamma": abs(Z), "tweedie": y**B / (A * B), "negative_binomial": (y + THETA) * (1 + abs(Z))}[case.loss]
    value = case.shares @ ((abs(U) + moved) * blur + 16 * EPS * terms).sum(axis=1)
    return value, np.hypot.reduce(np.sqrt(case.shares)[:, None] * moved, axis=None)  # squares could overflow


def violation(case, result):
    """The distance from zero to the subdifferential, at its worst coordinate or group.

    It is measured against the length of the column times that of the derivatives, so it has no units.
    """
    shares, scale, intercept = case.shares, case.scale[:, None], case.options.get("fit_intercept", False)
    W = result.coef.reshape(-1, case.X.shape[1]).T
    Z, V = case.scores(W, result.intercept), W * scale
    A = case.X - case.X[shares.argmax()] * intercept
    A = (A - shares @ A * intercept) / scale.T
    lengths = np.sqrt(shares @ A**2)[:, None]
    weights = np.nan_to_num(case.column_values("weights", 1), posinf=0)[:, None]
    l1, l2, group = (case.penalty.get(name, 0) for name in ("l1", "l2", "group"))
    lower, upper = (bound[:, None] for bound in case.bounds())
    U = derivatives(case, Z)
    if case.loss == "hinge":
        kept = (lower < upper)[:, 0] & (lengths > 0)[:, 0]
        B = np.c_[A[:, kept] / lengths[kept].T, np.full(len(A), intercept)]
        U = on_the_margin(case, Z, U, B, np.append((l2 * weights * V)[kept] / lengths[kept], 0))
    size = np.sqrt(shares @ (U**2).sum(axis=1)) + 1e6 * rounding(case, result)[1] + 1e-150

    G = A.T @ (shares[:, None] * U) + weights * (l2 * V + l1 * np.sign(V))
    resting = []
    for members, weight in case.groups() if group else ():
        if V[members].any():
            G[members] += group * weight * V[members] / np.linalg.norm(V[members])
        else:
            resting.append((members, group * weight))
    G = np.where(V == 0, G - np.clip(G, -l1 * weights, l1 * weights), G)
    G = np.where(np.where(G > 0, lower, upper) == W, 0, G) / size
    for members, radius in resting:
        excess = max(np.linalg.norm(G[members]) - radius / size, 0)
        G[members], lengths[members] = excess, lengths[members].max()
    return max((abs(G) / np.where(lengths > 0, lengths, np.inf)).max(), intercept * abs(shares @ U).max() / size)


def on_the_margin(case, Z, U, B, pull):
    """The subgradient of the hinge that best balances the pull of the penalty."""
    shares, y = case.shares, case.y
    rows = np.flatnonzero((abs(y * Z[:, 0] - 1) < 1e-4) & (shares > 0))
    U[rows] = 0
    if len(rows):
        target = B.T @ (shares * U[:, 0]) + pull
        unit = np.linalg.norm(target) or 1
        found = lsq_linear(B[rows].T * y[rows], target / unit, (0, shares[rows] / unit), "bvls", tol=1e-13)
        U[rows, 0] = -y[rows] * found.x * unit / shares[rows]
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
