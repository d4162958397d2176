"""The maximum of a likelihood by Fisher scoring, which needs only the inverse that the standard errors need anyway.

One inverse serves for as long as the steps shrink quickly. Along a runaway they never do: each moves some score
by about 1. So this gives up where there is no maximum, and the solvers, which can find the runaways, take over.
"""

import numpy as np

from .._datafit import Datafit
from .._solver.linalg.design import Design, Expansion
from .._util.types import Floats, Indices
from .absorbed import Absorbed
from .inverse import Inverse

CLOSE = 1e-8  # a step that moves no score further leaves the information right to as many digits
SLOW = 0.3  # a step that is longer than this share of the last calls for a new inverse
MOST_INVERSES = 10
MOST_HALVINGS = 20  # of one step
STEP_ACCURACY = 1e-3  # in absorbed levels. The next step mends the rest
RISE = 1e-13  # of the loss: a smaller one may be rounding


def at_maximum(design: Design, datafit: Datafit, coords: Indices, absorbed: Absorbed | None) -> Inverse | None:
    """Return the inverse of the information at the maximum, if that is found."""
    start = np.zeros(design.size)
    start[:: design.width] = design.problem.null_intercept
    expansion = Expansion.at(design, datafit, start)
    counted = (datafit.shares > 0) & ~np.any(np.atleast_2d(datafit.pushed), axis=0)
    rank = None
    for _ in range(MOST_INVERSES):
        inverse = Inverse(expansion, coords, absorbed)
        if rank not in (None, len(inverse.coords)):  # some curvature has vanished on the way
            return None
        rank = len(inverse.coords)
        last_move = np.inf
        while True:
            (dz,) = design.scores(inverse.newton_step(expansion.u, STEP_ACCURACY)[None])
            move = float(np.abs(dz).max(where=counted, initial=0))
            if move <= CLOSE and expansion is inverse.expansion:
                return inverse
            if move > SLOW * last_move:
                break
            lower = descended(expansion, dz)
            if lower is None:
                return None
            expansion = lower
            last_move = move
            if move <= CLOSE:
                break
    return None


def descended(start: Expansion, dz: Floats) -> Expansion | None:
    """Return the expansion after a step, which is halved until it does not raise the loss."""
    for _ in range(MOST_HALVINGS):
        with np.errstate(all="ignore"):
            end = Expansion.of_scores(start.design, start.datafit, start.z + dz)
        if end.loss <= start.loss * (1 + RISE):
            return end
        dz = dz / 2
    return None
