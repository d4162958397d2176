"""The duality gap, and the decision that a fit has ended.

For scores z and any dual point u, with g = X'u, objective - optimum is at most the sum of two Fenchel gaps:

    f(z) + f*(u) - u.z    and    R(w) + R*(-g) + g.w

Neither is ever negative, so the gap is a sum of small terms and not a difference of large ones. The dual point is the
gradient of f, made orthogonal to the intercept and the unpenalised columns (see `dual_point.py`), times a
factor that brings it into the domain of R*.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite, sqrt
from typing import Any, NamedTuple

import numpy as np

from .._regulariser import Layout, Regulariser
from .._util.types import EPS, TINY, Floats, Indices
from ..result import Status
from .monitor import Monitor

# Shares of the null loss
NEARLY_ZERO = 1e-8  # below this the optimum may be 0, where no relative tolerance can be met
ZERO_GAP = 1e-21  # a gap that is then small enough, with residuals right to about 11 digits
PENALISED_ZERO = 1e-28  # the same under a penalty, which decides the coefficients however small it is
KINKED_ZERO = 1e-13  # the same for a loss that is not smooth
VANISHED = 1e-10  # what is left to gain, where coefficients that still run away are taken to do so for ever

LEAST_DECREMENT = 1e-20  # of the objective: rounding allows no smaller
ESCAPING_ERROR = 100.0  # keeps a point whose coefficients run away from being taken as converged
OUTSIDE = 1e-12  # how far the dual point of such coefficients may lie outside its domain, on whose edge it is


class WorkingSet:
    """Some blocks of coordinates, their regulariser, and where they lie in X."""

    def __init__(self, whole: Regulariser, layout: Layout, blocks: Indices) -> None:
        self.blocks, self.whole = blocks, whole
        self.regulariser, self.coords = whole.take(blocks)
        self.features, self.outputs = layout.locate(self.coords)
        self.places = self.outputs * layout.n_features + self.features  # in the caller's flattened coef
        self.factors = layout.factors(self.features)
        self.holds = np.zeros(whole.n_blocks, bool)
        self.holds[blocks] = True


@dataclass
class Point:
    """Coefficients on a working set, zero elsewhere, evaluated against all of the data."""

    ws: WorkingSet
    coef: Floats
    intercept: Floats
    loss: float
    scores: Floats
    gradient: Floats  # X' times the dual point, for every coordinate
    fenchel_gap: Callable[[float], tuple[float, bool]]  # of f, at a factor on the dual point; and whether it is proven
    largest_scale: float = 1.0  # of that factor
    rounding: float = 0.0  # an allowance for cancellation in the above
    decrement: float = 0.0  # what a Newton step on the unpenalised coordinates would gain
    escaping: bool = False  # that step does not shrink: there may be no minimiser
    dual: Any = None  # the dual point itself, where it has a value for each row

    @cached_property
    def dual_norms(self) -> Floats:
        """The dual norm of the gradient in each block. Most points of a path never need them."""
        return self.ws.whole.dual_norms(self.gradient)

    def on(self, ws: WorkingSet) -> Floats:
        """Return the coefficients on another working set, less any that it lacks."""
        if ws is self.ws:
            return self.coef.copy()
        coef = np.zeros(len(ws.coords))
        support = self.coef.nonzero()[0]
        if len(coef):
            places = np.minimum(ws.coords.searchsorted(self.ws.coords[support]), len(coef) - 1)
            shared = ws.coords[places] == self.ws.coords[support]
            coef[places[shared]] = self.coef[support[shared]]
        return coef


class Certificate(NamedTuple):
    objective: float
    gap: float
    error: float  # relative to what the tolerance allows
    violators: int = 0  # blocks outside the working set that want to enter
    no_minimiser: bool = False
    residual: float | None = None  # where there can be no gap
    loss: float = np.nan

    @property
    def converged(self) -> bool:
        return self.error <= 1 and isfinite(self.objective)

    def status(self, monitor: Monitor, stalled: bool) -> Status | None:
        """Return how the fit ends, or None if it goes on. Every solver asks here."""
        if self.converged:
            return "converged"
        if self.no_minimiser:
            return "no_minimiser"
        if not monitor.may_go_on():
            return "stopped" if monitor.stopped else "max_passes"
        return "stalled" if stalled else None

    def final_status(self, earlier: Status | None = None) -> Status:
        """Return how a fit ends whose solver has no further step to take, so that it has stalled if it falls short.

        `earlier` is how the same point ended on a stand-in for X, which says whether it was cut short.
        """
        if self.converged:
            return "converged"
        if self.no_minimiser:
            return "no_minimiser"
        return "stalled" if earlier is None or earlier == "converged" else earlier


class DualityGap(NamedTuple):
    value: float
    is_proven: bool  # if not, it rests on an estimate
    violators: int


@dataclass(frozen=True)
class StoppingCriterion:
    """What is known about a problem before any point is certified."""

    tol: float
    null_loss: float  # the yardstick for "nearly 0"
    lower_bound: float  # of the loss
    unconstrained: bool  # no coordinate has a bound
    unpenalised: bool
    least_squares: bool  # one Newton step then gives the dual optimum, so that it has a gap with no penalty
    kinked: bool = False  # the loss is linear in the rounding of the scores, and not quadratic
    has_minimiser: bool = False  # it is known to

    def allowed(self, objective: float, penalty: float) -> float:
        """Return the largest gap that meets the tolerance."""
        size = abs(objective)
        null = abs(self.null_loss)
        if not size < NEARLY_ZERO * null:
            return self.tol * size
        floor = KINKED_ZERO if self.kinked else PENALISED_ZERO if penalty > 0 else ZERO_GAP
        return self.tol * size + null * floor

    def of_gap(self, loss: float, penalty: float, gap: float, rounding: float = 0.0) -> Certificate:
        """Return the certificate of a point whose duality gap was computed as `gap`."""
        objective = loss + penalty
        height = max(objective - self.lower_bound, 0)
        gap = min(gap + 8 * EPS * abs(objective), height) + rounding
        return Certificate(objective, gap, ratio(gap, self.allowed(objective, penalty)), loss=loss)

    def certify(self, point: Point, alpha: float) -> Certificate:
        if self.has_minimiser and self.is_at_end(point, point.loss):  # its minimum is just far out in a tail
            point = replace(point, escaping=False)
        if alpha and not point.ws.whole.convex:
            return self.stationarity(point, alpha)

        found = duality_gap(point, alpha)
        penalty = point.ws.regulariser.value(point.coef, alpha)
        objective, gap, error, *_ = self.of_gap(point.loss, penalty, found.value, point.rounding)
        has_no_penalty = self.unpenalised or alpha == 0
        if has_no_penalty:
            error = max(error, self.error_in_angle(point, objective))
        lacks_dual_point = has_no_penalty and self.unconstrained and not self.least_squares
        if lacks_dual_point or not found.is_proven:
            gap = np.inf
        if point.escaping:
            gap += OUTSIDE * float(np.abs(point.scores).max())
            error = max(error, ESCAPING_ERROR)
        return Certificate(objective, gap, error, found.violators, self.is_at_end(point, objective), loss=point.loss)

    def error_in_angle(self, point: Point, objective: float) -> float:
        """With no penalty, the angle between the residual and the columns must be within the tolerance too."""
        size = abs(objective)
        null = abs(self.null_loss)
        if not size > ZERO_GAP * null:
            return 0.0
        return ratio(point.decrement, max(self.tol * self.tol, LEAST_DECREMENT) * max(size, NEARLY_ZERO * null))

    def is_at_end(self, point: Point, value: float) -> bool:
        """Return whether the coefficients still take long steps, although there is nothing left to gain."""
        if not point.escaping:
            return False
        null = abs(self.null_loss)
        is_nearly_zero = value - self.lower_bound < NEARLY_ZERO * null
        return point.decrement <= VANISHED * null or point.decrement == np.inf or is_nearly_zero

    def stationarity(self, point: Point, alpha: float) -> Certificate:
        """Coordinates with no threshold count by the root of the share of the objective that they could gain."""
        R, coef, gradient, violators = with_violators(point, alpha)
        objective = point.loss + R.value(coef, alpha)
        residual, gain = R.residuals(coef, gradient, alpha)
        if point.decrement < np.inf:
            size = max(abs(objective), NEARLY_ZERO * abs(self.null_loss))
            gain = min(gain + point.decrement, objective - self.lower_bound)
            residual = max(residual, sqrt(ratio(gain - LEAST_DECREMENT * size, size)))
        error = ratio(residual, self.tol)
        if point.escaping:
            error = max(error, ESCAPING_ERROR)
        can_still_gain = VANISHED * abs(self.null_loss) < point.decrement < np.inf
        no_minimiser = point.escaping and not can_still_gain
        return Certificate(objective, np.inf, error, violators, no_minimiser, residual, point.loss)


def with_violators(point: Point, alpha: float) -> tuple[Regulariser, Floats, Floats, int]:
    """Return the regulariser, coefficients and gradient of the working set and of the blocks that want to enter it.

    The last value is the number of those blocks. Every other block is zero, and adds nothing to a gap.
    """
    ws = point.ws
    if alpha:
        violators = ws.whole.violators(point.gradient, alpha, ws.holds)
    else:
        pulled = ws.whole.blocks_of(point.gradient.nonzero()[0])
        violators = pulled[~ws.holds[pulled]].tolist()
    if not violators:
        return ws.regulariser, point.coef, point.gradient[ws.coords], 0
    R, coords = ws.whole.take(np.concatenate([ws.blocks, violators]))
    coef = np.concatenate([point.coef, np.zeros(len(coords) - len(point.coef))])
    return R, coef, point.gradient[coords], len(violators)


def duality_gap(point: Point, alpha: float) -> DualityGap:
    """Return the least gap over the factors on the dual point that are worth trying."""
    R, coef, gradient, violators = with_violators(point, alpha)
    least = np.inf
    is_proven = True
    for of_penalty, scale in R.fenchel_gaps(coef, gradient, alpha, point.largest_scale):
        if of_penalty < least:
            of_loss, is_bound = point.fenchel_gap(scale)
            if of_penalty + of_loss < least:
                least, is_proven = of_penalty + of_loss, is_bound
    return DualityGap(least, is_proven, violators)


def gap_by_lower_bound(height: float, scaling_curvature: float, scale: float) -> float:
    """Bound what a factor on the dual point adds to the gap of a loss that lies this high above its lower bound."""
    return min((1 - scale) * height, (1 - scale) ** 2 * scaling_curvature) if scale < 1 else 0


def estimated_gap(R: Regulariser, coef: Floats, gradient: Floats, alpha: float, loss: float) -> float:
    """Return the gap that a point would have under least squares. It only tells a solver when to ask for a proof."""
    gaps = (of_penalty + (1 - scale) ** 2 * loss for of_penalty, scale in R.fenchel_gaps(coef, gradient, alpha, 1.0))
    return min(gaps, default=np.inf)


def ratio(value: float, allowed: float) -> float:
    """Divide with no overflow, and take 0 / 0 as 0."""
    if value <= 0:
        return 0.0
    return value / allowed if allowed > 0 and TINY * value < allowed else np.inf
