"""The duality gap, and the verdict that rests on it.

For any dual point u, with g = X'u, objective - optimum is at most the sum of two Fenchel-Young slacks:

    loss(z) + loss*(u) - u.z    and    penalty(w) + penalty*(-g) + g.w

The dual point is the loss's derivative at z. A Newton step makes it orthogonal to the intercept and the
unpenalised columns, and a factor then brings it inside the constraints of the L1 and group terms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ._kernels.terms import Terms
from ._types import Floats, Indices
from .penalty import Layout

EPS = float(np.finfo(float).eps)
NEARLY_ZERO = 1e-8  # of the null loss: below this the optimum may be 0, where no relative tolerance can be met
ZERO = 1e-21  # of the null loss: a gap that is then small enough, with residuals right to about 11 digits


class WorkingSet:
    """Some blocks of coordinates, and where they lie in X."""

    def __init__(self, terms: Terms, layout: Layout, blocks: Indices) -> None:
        self.blocks = blocks
        self.whole = terms
        self.terms, self.coords = terms.take(blocks)
        self.features, self.outputs = layout.locate(self.coords)
        self.places = self.outputs * layout.n_features + self.features  # in the caller's flattened coef
        self.factors = layout.factors(self.features)
        self.holds = np.zeros(terms.n_blocks, bool)
        self.holds[blocks] = True


@dataclass
class Point:
    """Coefficients on a working set, zero elsewhere, measured against all of the data."""

    ws: WorkingSet
    coef: Floats
    intercept: Floats
    loss: float
    gradient: Floats  # X' times the dual point, for every coordinate
    slack: Callable[[float], float]  # the loss's slack, with the dual point times a factor
    reach: float = 1.0  # the largest factor that the loss allows
    rounding: float = 0.0  # an allowance for cancellation in the above
    decrement: float = 0.0  # what the Newton step on the unpenalised coordinates would gain
    escaping: bool = False  # that step does not shrink: there may be no minimiser
    scores: Floats | None = None
    dual: Floats | None = None

    @cached_property
    def pressure(self) -> Floats:
        """`Terms.pressure` of the gradient. Most points of a path never need it."""
        return self.ws.whole.pressure(self.gradient)

    def on(self, ws: WorkingSet) -> Floats:
        """The coefficients on another working set, less any that it lacks."""
        if ws is self.ws:
            return self.coef.copy()
        coef, support = np.zeros(len(ws.coords)), np.flatnonzero(self.coef)
        if len(coef):
            places = np.minimum(ws.coords.searchsorted(self.ws.coords[support]), len(coef) - 1)
            shared = ws.coords[places] == self.ws.coords[support]
            coef[places[shared]] = self.coef[support[shared]]
        return coef


class Verdict(NamedTuple):
    objective: float
    gap: float
    error: float  # relative to what the tolerance allows: converged if at most 1
    violators: int  # blocks outside the working set that want to enter
    no_minimiser: bool


@dataclass
class Standard:
    """What is known about a problem before any point is judged."""

    terms: Terms
    null_loss: float
    nonnegative: bool  # the loss is never below zero
    provable: bool  # `Point.slack` is a bound and not an estimate
    unconstrained: bool  # no coordinate has a bound
    unpenalised: bool

    def judge(self, point: Point, alpha: float, tol: float) -> Verdict:
        ws = point.ws
        objective = point.loss + alpha * ws.terms.value(point.coef)
        terms, coords, coef, violators = ws.terms, ws.coords, point.coef, 0
        if alpha == 0 or self.terms.any_pushed(point.gradient, alpha, ws.holds):
            pushed = (
                (point.pressure > alpha).nonzero()[0] if alpha else self.terms.blocks_of(point.gradient.nonzero()[0])
            )
            pushed = pushed[~ws.holds[pushed]]
            violators = len(pushed)
            # Every other block is zero, and has no slack.
            terms, coords = self.terms.take(np.concatenate([ws.blocks, pushed]))
            coef = np.concatenate([coef, np.zeros(len(coords) - len(coef))])
        gap = np.inf
        for share, factor in terms.shares(coef, point.gradient[coords], alpha, point.reach):
            if share < gap:
                gap = min(gap, share + max(point.slack(factor), 0))
        gap += point.rounding + 8 * EPS * abs(objective)
        if self.nonnegative:
            gap = min(gap, max(objective, 0) + point.rounding)

        size, floor, zero = abs(objective), NEARLY_ZERO * abs(self.null_loss), ZERO * abs(self.null_loss)
        error = ratio(gap, tol * size + (zero if size < floor else 0))
        no_penalty = self.unpenalised or alpha == 0
        if no_penalty and size > zero:
            # The angle between the residual and the columns must be within tol too.
            error = max(error, ratio(point.decrement, max(tol * tol, 1e-20) * max(size, floor)))
        if point.escaping:
            error = max(error, 100.0)
        if not self.provable or (no_penalty and self.unconstrained):
            gap = np.inf
        to_gain = min(point.decrement, objective if self.nonnegative else np.inf)
        vanished = to_gain <= 1e-10 * abs(self.null_loss) or point.decrement == np.inf
        vanished |= self.nonnegative and size < floor
        return Verdict(objective, gap, error, violators, point.escaping and vanished)


def ratio(value: float, allowed: float) -> float:
    if value <= 0:
        return 0.0
    return value / allowed if allowed > 0 and value < 1e300 * allowed else np.inf
