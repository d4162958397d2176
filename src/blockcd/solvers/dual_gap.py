"""The objective and the duality gap of the dual solver's points."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.vectors import total_mean
from .._types import Floats
from ..certificate import EPS
from ..problem import Form
from ..result import Solution, Status
from .monitor import Monitor
from .rows import Rows


@dataclass
class Primal:
    """The point v = sum mix_i x_i."""

    mix: Floats
    products: Floats  # of the rows with v
    intercept: float
    vector: Floats | None = None  # v itself, if `products` was measured from it on X

    def towards(self, end: "Primal", share: float) -> "Primal":
        return Primal(
            share * end.mix + (1 - share) * self.mix,
            share * end.products + (1 - share) * self.products,
            share * end.intercept + (1 - share) * self.intercept,
            end.vector if share == 1 else None,
        )


class Pair(NamedTuple):
    l2: float
    a: Floats  # a feasible dual point
    primal: Primal


class Certified(NamedTuple):
    coef: Floats  # in the caller's units, as the intercept is
    intercept: float
    objective: float
    gap: float

    def solution(self, status: Status, monitor: Monitor) -> Solution:
        monitor.look = lambda: self[:3]  # the last iterate that a callback sees is the result
        places, trace = np.flatnonzero(self.coef != 0), monitor.trace(self.objective)
        values, intercept = self.coef[places], np.array([self.intercept])
        return Solution(places, values, intercept, self.objective, self.gap, status, monitor.passes, trace)


class Gauge:
    def __init__(self, form: Form, rows: Rows) -> None:
        self.form, self.family, self.rows = form, form.family, rows
        n = form.design.shape[0]
        self.shares = np.broadcast_to(form.row_weight, n)
        self.offset = np.zeros(n) if form.offset is None else form.offset[0]

    def scores(self, point: Primal) -> Floats:
        return (point.products + point.intercept + self.offset)[None]

    def loss(self, point: Primal) -> float:
        return total_mean(self.family.evaluate(self.form.target, self.scores(point))[0], self.form.weights)

    def objective(self, point: Primal, l2: float) -> float:
        return self.loss(point) + l2 / 2 * max(float(point.mix @ point.products), 0)

    def slack(self, point: Primal, a: Floats, l2: float) -> float:
        dual = np.divide(-l2 * a, self.shares, out=np.zeros(len(a)), where=self.shares > 0)
        slack = total_mean(self.family.slack(self.form.target, self.scores(point), dual[None]), self.form.weights)
        return max(slack, 0) if slack < np.inf else np.inf

    def measure(self, pair: Pair, v: Floats, apart: Floats, products: Floats) -> tuple[float, float]:
        """The objective and the gap, given the primal vector, its distance from the dual one, and its products."""
        point = Primal(pair.primal.mix, products, pair.primal.intercept)
        objective = self.loss(point) + pair.l2 / 2 * float(v @ v)
        gap = self.slack(point, pair.a, pair.l2) + pair.l2 / 2 * float(apart @ apart) + 32 * EPS * objective
        return objective, min(gap, objective)

    def certify(self, pairs: list[Pair]) -> list[Certified]:
        """`measure` on X itself, in two reads for all the pairs."""
        amounts = np.array([pair.primal.mix for pair in pairs])
        apart = amounts - [pair.a for pair in pairs]
        vectors = self.rows.combine(np.concatenate([amounts, apart]) if apart.any() else amounts)
        vs, aparts = vectors[: len(pairs)], vectors[len(pairs) :] if apart.any() else apart
        return list(map(self.certified, pairs, vs, aparts, self.rows.scores(vs)))

    def certify_one(self, pair: Pair) -> Certified:
        """One read is enough if the primal point has been measured."""
        if (v := pair.primal.vector) is None:
            return self.certify([pair])[0]
        return self.certified(pair, v, v - self.rows.combine(pair.a[None])[0], pair.primal.products)

    def certified(self, pair: Pair, v: Floats, apart: Floats, products: Floats) -> Certified:
        coef = v * self.rows.factors
        intercept = float(self.form.base[0] + pair.primal.intercept - self.form.design.centre @ coef)
        return Certified(coef, intercept, *self.measure(pair, v, apart, products))

    def best_hinge_intercept(self, products: Floats) -> float:
        """The loss is piecewise linear in it, with a slope that starts at minus the share of the positive class."""
        y = self.form.target[0]
        kinks = y - products - self.offset
        order = kinks.argsort()
        slopes = self.shares[order].cumsum() - self.shares @ (y > 0)
        ends = np.minimum(slopes.searchsorted([-1e-14, 1e-14]), len(kinks) - 1)
        return float(kinks[order[ends]].mean())
