"""The line search of the quasi-Newton solver. It seeks the zero of the slope by secants, within a bracket."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._util.types import EPS
from .spaces import Line, State

# The share of its first slope at which a search ends
LOOSE_SEARCH = 0.3  # L-BFGS needs no more, once it has earlier steps to go by
CLOSE_SEARCH = 0.02  # where trials are cheap beside a step

MOST_TRIALS = 30  # enough to shrink or stretch the first length by more than the digits of a float
MOST_GROWTH = 4.0  # of the length from one trial to the next, until there is a bracket
BRACKET_MARGIN = 0.1  # the share of a bracket that a trial keeps from its ends, so that it must shrink
LOSS_ROUNDING = 8 * EPS  # a relative rise in the loss that is so small is only rounding


class Trial(NamedTuple):
    length: float
    slope: float


class Parabola(NamedTuple):
    """The change in the penalty along a line."""

    slope: float
    curvature: float


def search(attempt: Callable[[float], tuple[bool, float]], slope: float, length: float) -> float:
    """Try lengths until one will do, and return the last. `attempt` says whether it does, and gives the slope there."""
    below = Trial(0.0, slope)
    above = Trial(np.inf, np.inf)
    for _ in range(MOST_TRIALS):
        tried = length
        with np.errstate(over="ignore", invalid="ignore"):
            done, now = attempt(length)
        if done:
            break
        if now < 0:
            below = Trial(length, now)
        else:
            above = Trial(length, now if now < np.inf else np.inf)  # NaN too counts as too far
        if above.length == np.inf:
            length *= min(slope / (slope - now), MOST_GROWTH) if now > slope else MOST_GROWTH
        else:
            share = below.slope / (below.slope - above.slope)
            share = min(max(share, BRACKET_MARGIN), 1 - BRACKET_MARGIN)
            length = below.length + (above.length - below.length) * share
    return tried


def guess_length(pilot: Line, slope: float, penalty: Parabola) -> float:
    """Return the length at which the slope would vanish, if that of the loss changed as it does on the pilot line."""
    _, first = pilot(0)

    def attempt(length: float) -> tuple[bool, float]:
        _, of_pilot = pilot(length)
        now = slope + of_pilot - first + length * penalty.curvature
        return abs(now) <= -CLOSE_SEARCH * slope or length > MOST_GROWTH, now

    return search(attempt, slope, 1.0)


def minimise(
    line: Line, start: State, penalty: Parabola, slope: float, guess: float, share: float
) -> tuple[State, float]:
    """Return a point where only a `share` of the slope is left, or else the lowest that was tried, and its length."""
    best = start
    best_length = 0.0
    lowest = np.inf

    def attempt(length: float) -> tuple[bool, float]:
        nonlocal best, best_length, lowest
        end, of_loss = line(length)
        rise = end.loss - start.loss + length * (penalty.slope + length * penalty.curvature / 2)
        now = of_loss + penalty.slope + length * penalty.curvature
        if not rise <= LOSS_ROUNDING * abs(start.loss):
            return False, now
        is_level = abs(now) <= -share * slope
        if is_level or rise < lowest:
            best = end
            best_length = length
            lowest = rise
        return is_level, now

    search(attempt, slope, guess)
    return best, best_length
