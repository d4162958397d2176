"""How far an answer goes along a direction of recession."""

from typing import Any

import numpy as np

from .fit import Fit

# Along a direction whose least margin is 1. The first leaves 2e-9 of an exponential tail, which is nearly always enough
DISTANCES = 20 * 1.5 ** np.arange(16)


def within_bounds(problem: Any, fit: Fit, direction: Fit, further: float = 0.0) -> Fit:
    """Go along the direction until the caller's bounds hold, and then some way further."""
    layout = problem.layout
    lower = -np.inf if layout.lower is None else layout.lower
    upper = np.inf if layout.upper is None else layout.upper
    moves = direction.coef != 0
    outside = np.clip(fit.coef, lower, upper) - fit.coef
    least = float((outside[moves] / direction.coef[moves]).max(initial=0))
    moved = fit.along(direction, least + further)
    return moved._replace(coef=np.clip(moved.coef, lower, upper))


def near_limit(problem: Any, fit: Fit, direction: Fit, limit: float, allowed: float) -> tuple[Fit, float]:
    """Go along the direction until the loss is within what is `allowed` of its limit. Return that fit and its loss."""
    best = fit
    lowest = np.inf
    for distance in DISTANCES:
        moved = within_bounds(problem, fit, direction, distance)
        loss = problem.over_rows(moved.loss)
        if lowest - loss <= allowed:  # only rounding kept the last one from the limit
            break
        best, lowest = moved, loss
        if loss - limit <= allowed:
            break
    return best, lowest
