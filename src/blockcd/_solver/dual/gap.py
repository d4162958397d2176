"""The objective and the duality gap of the dual solver's points.

For a primal point v and a feasible dual point a, the gap is the loss's Fenchel gap at u = -l2 a / s, plus
l2/2 |v - sum a_i x_i|^2.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._canonical import Canonical
from ..._types import EPS, Floats
from ..certificate import NEARLY_ZERO, Certificate, ratio
from ..monitor import Report
from ..rows import Rows

ROUNDING = 32 * EPS  # of the objective, in the sums above; and twice that of a margin


class Primal(NamedTuple):
    """The point v = sum mix_i x_i."""

    mix: Floats
    v: Floats  # in the terms of the rows that are swept
    products: Floats  # of the rows with v
    intercept: float

    def towards(self, end: "Primal", share: float) -> "Primal":
        pair: Any = self, end
        return Primal._make(share * theirs + (1 - share) * mine for mine, theirs in zip(*pair, strict=True))


class Pair(NamedTuple):
    l2: float
    a: Floats
    primal: Primal


def balanced(a: Floats, cheap: Any) -> Floats:
    """A dual point whose sum is zero. Its heavier side gives up weight, which keeps it within bounds.

    The `cheap` rows give it all, if they can.
    """
    if not (excess := float(a.sum())):
        return a.copy()
    heavier = a * excess > 0
    givers = a * (heavier & cheap if abs(a @ (heavier & cheap)) >= abs(excess) else heavier)
    return a - givers * min(excess / givers.sum(), 1)


class DualGap:
    def __init__(self, problem: Canonical, rows: Rows, tol: float) -> None:
        self.problem, self.datafit, self.rows, self.tol = problem, problem.datafit, rows, tol
        self.offset = 0.0 if self.datafit.offset is None else self.datafit.offset[0]
        self.unit = self.datafit.unit

    def scores(self, point: Primal) -> Floats:
        return (point.products + point.intercept + self.offset)[None]

    def objective(self, point: Primal, l2: float) -> float:
        return self.datafit.evaluate(self.scores(point))[0] + l2 / 2 * float(point.v @ point.v)

    def fenchel_gap(self, point: Primal, a: Floats, l2: float) -> float:
        shares = self.datafit.shares
        u = np.divide(-l2 * a, shares, out=np.zeros(len(a)), where=shares > 0)
        return self.datafit.fenchel_gap(self.scores(point), u[None])

    def certificate(self, objective: float, gap: float) -> Certificate:
        """A margin is only known to rounding, and a loss that is not smooth is linear in it."""
        nearly_zero = not self.datafit.smooth and objective < NEARLY_ZERO * self.unit
        allowed = self.tol * objective + 2 * ROUNDING * self.unit * nearly_zero
        return Certificate(objective, gap, ratio(gap, allowed))

    def measure(self, pair: Pair, apart: Floats) -> Certificate:
        """Given the distance between the primal vector and the dual one."""
        objective = self.objective(pair.primal, pair.l2)
        gap = self.fenchel_gap(pair.primal, pair.a, pair.l2) + pair.l2 / 2 * float(apart @ apart)
        loss = objective - pair.l2 / 2 * float(pair.primal.v @ pair.primal.v)
        return self.certificate(objective, min(gap + ROUNDING * objective, objective))._replace(loss=loss)

    def certify(self, pairs: list[Pair]) -> list[tuple[Report, Certificate]]:
        """Points that were found on shortened rows, measured on X itself, in two reads for them all."""
        count, amounts = len(pairs), np.array([pair.primal.mix for pair in pairs])
        apart = amounts - [pair.a for pair in pairs]
        vectors = self.rows.rmatvec(np.concatenate([amounts, apart]) if apart.any() else amounts)
        vs, aparts = vectors[:count], vectors[count:] if apart.any() else apart
        primals = [
            pair.primal._replace(v=v, products=z) for pair, v, z in zip(pairs, vs, self.rows.matvec(vs), strict=True)
        ]
        pairs = [pair._replace(primal=primal) for pair, primal in zip(pairs, primals, strict=True)]
        return list(zip(map(self.report, pairs), map(self.measure, pairs, aparts), strict=True))

    def report(self, pair: Pair) -> Report:
        coef = pair.primal.v * self.rows.factors
        places = np.flatnonzero(coef != 0)
        return places, coef[places], self.datafit.base + pair.primal.intercept - self.problem.matrix.centre @ coef
