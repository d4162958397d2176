"""A loss with a pure L2 penalty, by coordinate descent on its dual (Hsieh et al. 2008).

In units where the penalty is l2/2 |v|^2, the dual has one variable a_i for each row, and minimises

    |sum a_i x_i|^2 / 2 + a . offset + sum (s_i / l2) conjugate_i(-l2 a_i / s_i)

Each conjugate is a parabola on an interval, or is modelled by one as in Newton's method. That makes a quadratic
model whose columns are the rows of X, so the usual sweeps solve it, and their resting blocks are the shrinking.
An unpenalised intercept adds the constraint sum a_i = 0. The method of multipliers enforces it, and its multiplier
is the intercept. The primal point, v = sum mix_i x_i, follows a by a line search.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .._kernels.columns import Columns
from .._kernels.model import Model
from .._kernels.sweep import Descent
from .._kernels.terms import Terms
from .._types import Floats
from ..certificate import EPS, ratio
from ..design.base import combine
from ..losses import Hinge
from ..problem import Form
from ..result import Solution, Status
from . import inner
from .dual_gap import Certified, Gauge, Pair, Primal
from .monitor import Monitor, Options
from .rows import Rows

PATIENCE = 400  # passes over the whole rows, after which a smooth loss is better off in the primal
BATCH = 2**19  # coefficients that are certified at once


class Dual:
    """The solutions at falling alphas, so that each dual point stays feasible as the next start."""

    def __init__(self, form: Form, alphas: Floats, options: Options) -> None:
        if alphas.min() == 0:
            raise ValueError("alphas must be above 0 for the hinge loss")
        self.alphas, self.finished = alphas, Monitor(options)
        self.form, self.family, self.options, self.rows = form, form.family, options, Rows(form)
        n = form.design.shape[0]
        self.hinge = isinstance(form.family, Hinge)
        self.gauge = Gauge(form, self.rows)
        self.a, self.linear, self.multiplier = np.zeros(n), np.zeros(n), float(form.first_intercept[0])
        self.primal = Primal(np.zeros(n), np.zeros(n), self.multiplier)
        self.solved: list[tuple[float, Primal]] = []  # the last two points of the path
        self.terms = Terms(*np.zeros((4, n)))
        short = self.rows.shortened()
        self.shortened = short is not None
        self.sweep_on(short or self.rows.whole())

    def sweep_on(self, columns: Columns) -> None:
        self.model = Model(columns, self.a, self.linear, 1, self.form.fit_intercept)
        self.descent = Descent(self.model, self.terms, self.options.order_code, self.options.next_seed())
        self.model.reset(0.0, combine(columns, self.a[None], 1)[0])

    def expand(self, l2: float, objective: float, stiffness: float) -> None:
        """Model the dual about the primal point. The model's value only sets the scale of its error."""
        curvature, slope, lowest, highest = self.family.parabola(self.form.target[0], self.gauge.scores(self.primal)[0])
        _, bend, lower, upper = self.terms.arrays[:4]
        counted, room = self.gauge.shares > 0, self.gauge.shares / l2
        np.divide(curvature, room, out=bend, where=counted)
        np.multiply(-highest, room, out=lower, where=counted)
        np.multiply(-lowest, room, out=upper, where=counted)
        self.linear[:] = self.gauge.offset - slope
        self.model.reset(-objective / l2 - self.terms.value(self.a), self.model.residual)
        if self.form.fit_intercept:
            self.model.penalise_sum(stiffness, self.multiplier + stiffness * self.a.sum())
        self.descent.restart()

    def predict(self, l2: float) -> float:
        """Start on the line through the last two points, if that is better. Returns the objective.

        Coefficients that separate the classes grow as the logarithm of 1 / l2.
        """
        lowest = self.gauge.objective(self.primal, l2)
        if len(self.solved) < 2 or not self.family.open_ended:
            return lowest
        (first, earlier), (second, later) = self.solved
        trial = earlier.towards(later, min(np.log(first / l2) / np.log(first / second), 3))
        if (objective := self.gauge.objective(trial, l2)) < lowest:
            self.primal, lowest = trial, objective
        return lowest

    def follow(self, l2: float) -> tuple[float, float]:
        """Move the primal point towards the dual one. Returns its objective, and the gap at a fixed intercept."""
        old, products = self.primal, self.model.columns.correlate(self.model.residual)
        end = Primal(self.a, products, self.multiplier, None if self.shortened else self.model.residual[0].copy())
        lowest, last = self.gauge.objective(old, l2), np.inf
        for share in 1, 0.5, 0.25, 0.1, 0.02:
            trial = old.towards(end, share)
            if (objective := self.gauge.objective(trial, l2)) <= lowest * (1 + 1e-14):
                self.primal, lowest = trial, objective
            if objective >= last:
                break
            last = objective
        if self.hinge and self.form.fit_intercept:
            self.primal.intercept = self.gauge.best_hinge_intercept(self.primal.products)
            lowest = self.gauge.objective(self.primal, l2)
        apart = float((self.primal.mix - self.a) @ (self.primal.products - products))
        return lowest, self.gauge.slack(self.primal, self.a, l2) + l2 / 2 * max(apart, 0)

    def balanced(self) -> Floats:
        """The dual point with a sum of zero. Its heavier side gives up weight, which keeps it within bounds."""
        a, excess, (lower, upper) = self.a, float(self.a.sum()), self.terms.arrays[2:4]
        if not self.form.fit_intercept or not excess:
            return a
        heavier = a * excess > 0
        loose = heavier & (lower < a) & (a < upper)  # for the hinge these lie on the margin, and cost least
        givers = a * (loose if abs(a @ loose) >= abs(excess) else heavier)
        return a - givers * min(excess / givers.sum(), 1)

    def pair(self, l2: float) -> Pair:
        return Pair(l2, self.balanced().copy(), self.primal)

    def rehearse(self, pair: Pair) -> tuple[float, float]:
        """`measure` on the rows that are swept."""
        columns, mix = self.model.columns, pair.primal.mix
        v, apart = combine(columns, np.array([mix, mix - pair.a]), 1)[:, 0]
        return self.gauge.measure(pair, v, apart, pair.primal.products)

    def look(self, l2: float) -> tuple[Floats, float, float]:
        self.follow(l2)
        return self.gauge.certify_one(self.pair(l2))[:3]

    def solve(self, alpha: float, monitor: Monitor, check: Callable[[Pair], tuple[float, float]]) -> Status:
        """Descend until `check`, which gives the objective and the gap, ends the fit."""
        l2, tol, centred = alpha * self.rows.l2, self.options.tol, self.form.fit_intercept
        monitor.look = lambda: self.look(l2)
        objective, stiffness = self.predict(l2), max(0.1 * self.rows.size, 10 * l2)
        # With a fixed model there is no reason to stop on the way.
        relative, stride = 1.0, 0.03 if centred or self.family.open_ended else 0
        caution, best, last_excess, strikes, status = 1.0, np.inf, np.inf, 0, None
        while status is None:
            goal = max(stride * relative, 0.5 * min(tol, 1), 1e-16 if stride else 1e-8)
            # The hinge's sweeps measure their error by squared violations, and its gap is linear in them.
            tight = caution * (0.3 * goal**1.65 if self.hinge else goal)
            self.expand(l2, objective, stiffness)
            inner.minimise(self.descent, 1.0, inner.Goal(tight), monitor, np.inf if self.may_persist else PATIENCE)
            excess = float(self.a.sum()) if centred else 0.0
            self.multiplier += stiffness * excess
            objective, gap = self.follow(l2)
            imbalance = l2 * abs(excess) * (1 if self.hinge else abs(excess) * self.rows.size)
            if abs(excess) > last_excess / 4 and imbalance > 0.01 * gap:
                stiffness = min(4 * stiffness, 1e6 * (self.rows.size + l2))
            gap, last_excess = gap + 0.1 * imbalance, abs(excess)

            if certified := gap <= self.allowed(objective) or self.ending(monitor, strikes + 1):
                objective, gap = check(self.pair(l2))
            allowed = self.allowed(objective)
            strikes = strikes + 1 if gap > 0.7 * best and tight < 1e-24 else 0
            if certified:
                status = "converged" if gap <= allowed else self.ending(monitor, strikes)
            if gap > 0.3 * best or not stride:
                caution *= min(max(0.3 * min(ratio(allowed, gap), 1) ** 2, 1e-3), 0.1) if gap > 0 else 0.1
            best, relative = min(best, gap), min(relative, gap / (objective or 1))
        self.solved = [(other, point) for other, point in self.solved[-1:] if other > 1.001 * l2] + [(l2, self.primal)]
        return status

    def allowed(self, objective: float) -> float:
        """The gap that the tolerance allows. A margin is only known to rounding, and the hinge is linear in it."""
        return self.options.tol * objective + 64 * EPS * (self.hinge and objective < 1e-8)

    @property
    def may_persist(self) -> bool:
        return self.hinge or self.shortened

    def ending(self, monitor: Monitor, strikes: int) -> Status | None:
        if not monitor.may_go_on():
            return "stopped" if monitor.stopped else "max_passes"
        return "stalled" if strikes >= 4 or (monitor.passes >= PATIENCE and not self.may_persist) else None

    def __iter__(self) -> Iterator[Solution]:
        # Short rows leave most of the work in the reads of X, which several points can share.
        span = int(np.clip(BATCH // self.form.design.shape[1], 1, 16)) if self.shortened and not self.hinge else 1
        for first in range(0, len(self.alphas), span):
            alphas = self.alphas[first : first + span].tolist()
            yield from self.together(alphas) if len(alphas) > 1 else [self.alone(alphas[0])]

    def alone(self, alpha: float) -> Solution:
        self.finished = monitor = Monitor(self.options)
        found: list[Certified] = []

        def check(pair: Pair) -> tuple[float, float]:
            found[:] = [self.gauge.certify_one(pair)]
            return found[0].objective, found[0].gap

        status = self.solve(alpha, monitor, check)
        if status == "stalled" and self.hinge and self.shortened:  # the rows have more digits to give
            self.shortened, self.solved = False, []
            self.sweep_on(self.rows.whole())
            self.primal.products = self.rows.scores(self.rows.combine(self.primal.mix[None]))[0]
            status = self.solve(alpha, monitor, check)
        return found[0].solution(status, monitor)

    def together(self, alphas: list[float]) -> Iterator[Solution]:
        """A point that X does not confirm has stalled, and the caller then turns to the primal."""
        monitors, statuses, pairs = [Monitor(self.options) for _ in alphas], [], []
        for alpha, monitor in zip(alphas, monitors, strict=True):
            statuses.append(self.solve(alpha, monitor, self.rehearse))
            pairs.append(self.pair(alpha * self.rows.l2))
            if statuses[-1] == "stalled":
                break
        for found, status, monitor in zip(self.gauge.certify(pairs), statuses, monitors, strict=False):
            self.finished = monitor
            refuted = status == "converged" and found.gap > self.allowed(found.objective)
            yield found.solution("stalled" if refuted else status, monitor)
