"""The objective and the duality gap of the dual solver's points.

For a primal point v and a feasible dual point a, the gap is the loss's Fenchel gap at u = -l2 a / s, plus
l2/2 |v - sum a_i x_i|^2.
"""

from typing import NamedTuple

import numpy as np

from ...._model.canonical import Canonical
from ...._util.types import EPS, Array, Floats
from ...certificate import Certificate, ratio
from ...monitor import Report
from ..rows import Rows, ridge_criterion

SUMS_ROUNDING = 24 * EPS  # of the objective: what the sums above may lose, beyond what every certificate allows for


class Primal(NamedTuple):
    """The point v = sum mix_i x_i."""

    mix: Floats
    v: Floats  # in the terms of the rows that are swept
    products: Floats  # of the rows with v
    intercept: float

    def towards(self, end: "Primal", share: float) -> "Primal":
        """Return the point that lies this share of the way to another."""
        rest = 1 - share
        return Primal(
            share * end.mix + rest * self.mix,
            share * end.v + rest * self.v,
            share * end.products + rest * self.products,
            share * end.intercept + rest * self.intercept,
        )


class Pair(NamedTuple):
    """A feasible dual point a and a primal point, at the strength l2."""

    l2: float
    a: Floats
    primal: Primal


def balanced(a: Floats, cheap: Array) -> Floats:
    """Return a dual point whose sum is zero. The heavier side of `a` gives up weight, which keeps it within bounds.

    The `cheap` rows give it all, if they can.
    """
    excess = float(a.sum())
    if not excess:
        return a.copy()
    givers = a * excess > 0
    if abs(a @ (givers & cheap)) >= abs(excess):
        givers &= cheap
    available = np.where(givers, a, 0)
    return a - available * min(excess / available.sum(), 1)


class DualGap:
    def __init__(self, problem: Canonical, rows: Rows, tol: float) -> None:
        self.problem = problem
        self.datafit = problem.datafit
        self.rows = rows
        self.offset = 0.0 if self.datafit.offset is None else self.datafit.offset[0]
        self.criterion = ridge_criterion(problem, tol)

    def scores(self, point: Primal) -> Floats:
        return (point.products + point.intercept + self.offset)[None]

    def loss(self, point: Primal) -> float:
        return self.datafit.evaluate(self.scores(point))[0]

    def penalty(self, point: Primal, l2: float) -> float:
        return l2 / 2 * float(point.v @ point.v)

    def objective(self, point: Primal, l2: float) -> float:
        return self.loss(point) + self.penalty(point, l2)

    def fenchel_gap(self, point: Primal, a: Floats, l2: float) -> float:
        shares = self.datafit.shares
        u = np.divide(-l2 * a, shares, out=np.zeros(len(a)), where=shares > 0)
        return self.datafit.fenchel_gap(self.scores(point), u[None])

    def estimate(self, point: Primal, l2: float, objective: float, gap: float) -> Certificate:
        """Return the certificate that a point would have, if an estimate of its gap were right."""
        return Certificate(objective, gap, ratio(gap, self.criterion.allowed(objective, self.penalty(point, l2))))

    def measure(self, pair: Pair, apart: Floats) -> Certificate:
        """Certify a pair, given that v - sum a_i x_i is `apart`."""
        gap = self.fenchel_gap(pair.primal, pair.a, pair.l2) + pair.l2 / 2 * float(apart @ apart)
        loss = self.loss(pair.primal)
        penalty = self.penalty(pair.primal, pair.l2)
        return self.criterion.of_gap(loss, penalty, gap + SUMS_ROUNDING * (loss + penalty))

    def certify(self, pairs: list[Pair]) -> list[tuple[Report, Certificate]]:
        """Certify points that were found on shortened rows against X itself, in two reads for them all."""
        mixes = np.array([pair.primal.mix for pair in pairs])
        differences = mixes - [pair.a for pair in pairs]
        if differences.any():
            vs, aparts = np.split(self.rows.rmatvec(np.concatenate([mixes, differences])), 2)
        else:
            vs = self.rows.rmatvec(mixes)
            aparts = differences
        found = []
        for pair, v, products, apart in zip(pairs, vs, self.rows.matvec(vs), aparts, strict=True):
            on_x = pair._replace(primal=pair.primal._replace(v=v, products=products))
            found.append((self.report(on_x.primal), self.measure(on_x, apart)))
        return found

    def report(self, point: Primal) -> Report:
        coef = point.v * self.rows.factors
        places = np.flatnonzero(coef != 0)
        return places, coef[places], self.datafit.base + point.intercept - self.problem.matrix.centre @ coef
