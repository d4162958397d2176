"""The choice of a round's working set, and of the stages by which a distant alpha is approached on it."""

from typing import NamedTuple

import numpy as np

from ..._util.types import Floats, Indices
from ..certificate import Point
from ..shortcuts import Mode
from .attempt import Attempt
from .smooth import Smooth

NEAR = 0.6  # a block whose dual norm is this share of alpha is a candidate
NEAR_ON_PATH = 0.8  # the same on a path, whose start is closer
SET_GROWTH = 1.5  # blocks that a round may add, for each in the support
OVERFLOW = 1.2  # so many times that are all taken; and a block left out at so many times alpha makes the set too small

STAGE = 0.25  # the factor from the alpha of one stage to the next
LEAST_STAGE = 0.7  # from one round to the next, so that columns of huge dual norm cannot hold alpha up
HIGHEST_STAGE = 1e12  # times alpha: a column of larger dual norm is as good as unpenalised


class Solved(NamedTuple):
    alpha: float
    point: Point


class Choice(NamedTuple):
    blocks: Indices
    left_out: float = 0.0  # the largest dual norm of a candidate that was not taken


def choose_blocks(
    smooth: Smooth, start: Point, batch: list[float], n_points: int, mode: Mode, beyond: Solved | None, failed: bool
) -> Choice:
    """Take the support of the start, and the blocks of largest dual norm beside it.

    `beyond` is the last point of a batch that failed before it, and `failed` says that the last round had violators.
    """
    R = smooth.regulariser
    alpha = batch[-1]
    if alpha == 0 or smooth.criterion.unpenalised or smooth.takes_all(0, n_points, mode):
        return Choice(np.arange(R.n_blocks))
    support = smooth.support(start)
    norms = looking_ahead(start, batch[0], beyond) if beyond else start.dual_norms.copy()
    if failed and not R.separable:  # blocks that the penalty couples may be able to enter only together
        norms[start.dual_norms > batch[0]] = np.inf
    norms[support] = np.inf

    candidates = np.flatnonzero(norms > (NEAR_ON_PATH if n_points > 1 else NEAR) * alpha)
    width = R.size / R.n_blocks
    if smooth.takes_all(len(candidates) * width, n_points, mode):
        return Choice(np.arange(R.n_blocks))
    norms = norms[candidates]
    n_added = int(max(SET_GROWTH * len(support), smooth.first_size / width, 1))
    size = np.count_nonzero(norms == np.inf) + n_added
    if len(candidates) <= OVERFLOW * size:
        return Choice(candidates)
    order = np.argpartition(-norms, size)
    return Choice(np.sort(candidates[order[:size]]), float(norms[order[size]]))


def looking_ahead(start: Point, alpha: float, beyond: Solved) -> Floats:
    """Return dual norms that also show which blocks the rest of a batch will want. The point in hand comes first."""
    later = beyond.point.dual_norms * (alpha / (beyond.alpha or alpha))
    norms = np.maximum(start.dual_norms, later)
    norms[start.dual_norms > alpha] += norms.max(initial=0, where=norms < np.inf)
    return norms


def continuation(smooth: Smooth, start: Point, alpha: float, left_out: float, attempt: Attempt) -> list[float]:
    """Return stages that come down towards a distant alpha, which keeps the support small on the way.

    They end early on a working set that is too small, which would overfit. They never go back up.
    """
    norms = start.dual_norms.copy()
    norms[smooth.support(start)] = 0
    largest = float(norms.max(initial=0, where=norms < np.inf))
    stage = STAGE * min(largest, attempt.reached, HIGHEST_STAGE * alpha)
    attempt.reached = max(alpha, min(STAGE * left_out, LEAST_STAGE * attempt.reached))
    stages = []
    while stage * STAGE**0.5 > attempt.reached:
        stages.append(stage)
        stage *= STAGE
    return [*stages, attempt.reached]
