"""Proximal Newton steps for a loss that couples the rows, on the Hessian of the working set itself.

A diagonal in its place converges only linearly, and slowest where the fit is best. The Hessian costs as much as many
steps, so it is kept from one point and one working set to the next, and corrected by the update of BFGS. It is built
again once steps are slow and have cost a good part of that.
"""

from collections.abc import Callable
from math import sqrt

import numpy as np

from ... import _costs, _threads
from ..._canonical import Canonical
from ..._datafit import Datafit
from ..._kernels import Columns, Lines, Model, inner_products
from ..._matrix.base import matvec
from ..._types import TINY, Floats, Indices
from ..certificate import Point, WorkingSet
from ..linear import over_bands, solve_unpenalised
from ..model_solver import Goal
from ..monitor import Monitor
from ..options import Options
from .dual_point import NewtonStep, by_lower_bound
from .newton import EXACT, NewtonOnColumns, Step

STRIP, NARROWEST = 2**20, 16  # entries of the columns that are made dense at a time; and columns, at least
SLOW, WAIT = 0.1, 0.5  # the factor on a step's length above which a new Hessian pays, after this share of its cost
SECANT, FAINT = 5.0, 1e-14  # an update may change a curvature by this factor; and needs this share of the loss in it
INNER = 0.03  # of the tolerance, for a model: its sweeps are cheap, and think too well of their gap

Operator = Callable[[Floats], Floats]


def complete(H: Floats, known: Indices, columns: Columns, operator: Operator, shares: Floats) -> Floats:
    """Fill in the Hessian of some columns, around the block of those that are `known`."""
    n, new = columns.length, np.delete(np.arange(len(H)), known)
    for first in range(0, len(new), width := max(STRIP // n, NARROWEST)):
        _threads.checkpoint()
        strip = new[first : first + width]
        bent, known = operator(columns.take(strip).dense(0, n)), np.append(known, strip)
        block = products(np.multiply(bent, shares, out=bent), columns.take(known))
        H[np.ix_(strip, known)], H[np.ix_(known, strip)] = block, block.T
    return H


def products(vectors: Floats, columns: Columns) -> Floats:
    if columns.sparse:
        return np.array([columns.rmatvec(vector[None]) for vector in vectors])
    work = _costs.MULTIPLY_ADD * vectors.size * columns.count
    return over_bands(lambda a, b: inner_products(vectors[:, a:b], columns.dense(a, b)), columns, work)


def exact_step(datafit: Datafit, columns: Columns, z: Floats) -> NewtonStep:
    """On some columns with no penalty, by the Hessian at z."""
    operator, k = datafit.hessian(z), columns.count
    H = Columns.of(Lines(complete(np.empty((k, k)), np.arange(0), columns, operator, datafit.shares)))

    def step(u: Floats, _: Floats) -> tuple[Floats, Floats]:
        model = Model(H, np.zeros(k), columns.rmatvec(u * datafit.shares), 1, is_gram=True)
        model.reset(0.0, 0.0)
        solve_unpenalised(model)
        return (dz := columns.scores(model.coef, 1)), operator(dz)

    return step


class HessianCache:
    """The last Hessian that was built. Its operator serves new columns too, so that it stays positive definite."""

    operator: Operator | None = None
    spent = 0.0  # on steps since then
    rate = 1.0  # at which the last ones shrank

    def renew(self, operator: Operator) -> None:
        self.operator, self.spent, self.rate, self.coords, self.matrix = operator, 0.0, 0.0, np.arange(0), np.eye(0)

    def fetch(self, coords: Indices, columns: Columns, shares: Floats, out: Floats) -> None:
        assert self.operator is not None
        _, known, held = np.intersect1d(coords, self.coords, assume_unique=True, return_indices=True)
        out[np.ix_(known, known)] = self.matrix[np.ix_(held, held)]
        self.coords, self.matrix = coords, complete(out, known, columns, self.operator, shares).copy()


class NewtonOnHessian(NewtonOnColumns):
    def __init__(
        self, problem: Canonical, ws: WorkingSet, columns: Columns, start: Point, options: Options, may_escape: bool,
        cache: HessianCache,
    ) -> None:  # fmt: skip
        super().__init__(problem, ws, columns, start, options, may_escape)
        (n, k), self.ws, self.cache = (columns.length, columns.count), ws, cache
        self.shortcuts, self.penalised = ("hessian",), ws.whole.convex and not len(ws.regulariser.unpenalised())
        self.step_cost = _costs.ROUND + 2 * (columns.cost + _costs.SCORE * n)
        products = columns.cost if columns.sparse else _costs.MULTIPLY_ADD * n * k
        self.build_cost = _costs.STEP + k * (_costs.SCORE / 2 * n + products / 2 + _costs.FRESH * k)
        self.last: tuple[Floats, Floats] | None = None  # the coefficients and the gradient of the last step
        self.gain = self.step_work = self.curvature = 0.0

    def first_model(self, problem: Canonical, coef: Floats, *exact: Floats) -> tuple[Model, int]:
        self.H, self.gradient = np.zeros((len(coef), len(coef))), np.zeros(len(coef))
        return Model(Columns.of(Lines(self.H)), coef, self.gradient, 1, is_gram=True), 0

    @property
    def work(self) -> float:
        return super().work + self.step_work

    @property
    def polish_cost(self) -> float:
        return super().polish_cost + self.build_cost

    def change(self) -> Floats:
        return matvec(self.columns, (self.trial - self.at.coef)[None], 1)[0]

    def expand(self, h: Floats) -> None:
        self.model.reset(self.at.loss, 0.0)

    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None:
        self.gain = self.curvature = 0.0
        super().minimise(alpha, goal, monitor)

    def update(self, h: Floats, exactly: bool) -> None:
        """Bring the Hessian up to date. Damping shows in how far h lies above the datafit's."""
        cache, at, stale = self.cache, self.at, self.last is None
        due = self.build_cost < self.step_cost or (cache.rate > SLOW and cache.spent > WAIT * self.build_cost)
        if cache.operator is None or due or exactly or self.damping:
            operator, damping, stale = self.datafit.hessian(at.scores), h - at.h, True
            cache.renew((lambda dz: operator(dz) + damping * dz) if self.damping else operator)
        if stale or self.last is None:
            cache.fetch(self.ws.coords, self.columns, self.datafit.shares, self.H)
        else:
            step, change = at.coef - self.last[0], self.gradient - self.last[1]
            bent, true = self.H @ step, float(step @ change)
            if max(FAINT * at.loss, (modelled := float(step @ bent)) / SECANT) < true < SECANT * modelled:
                self.H += np.array([change / true, -bent / modelled]).T @ np.array([change, bent])
        self.last = at.coef.copy(), self.gradient.copy()

    def gap(self, alpha: float) -> float:
        """On the working set. Sweeps would estimate that of a loss with a conjugate, which is less."""
        height = self.at.loss - self.datafit.lower_bound
        self.curvature = curvature = self.curvature or self.datafit.scaling_curvature(self.at.scores)
        gaps = self.ws.regulariser.fenchel_gaps(self.at.coef, self.gradient, alpha, 1.0)
        return min(share + by_lower_bound(0, height, curvature, scale)[0] for share, scale in gaps)

    def step(self, h: Floats, alpha: float, goal: Goal, forcing: float, monitor: Monitor) -> Step:
        vector, columns, cache, before = self.at.u * self.datafit.shares, self.columns, self.cache, self.work
        if columns.count:
            pieces = _threads.pieces(columns.count, columns.cost)
            self.gradient[:] = np.hstack(_threads.each(lambda a, b: columns.take(slice(a, b)).rmatvec(vector), pieces))
        self.update(h, goal is EXACT and not self.gain)
        step = super().step(h, alpha, goal if goal is EXACT else goal._replace(tol=INNER * goal.tol), forcing, monitor)
        if self.gain and cache.spent:
            cache.rate = min(sqrt(max(step.gain, 0) / self.gain), 1)
        self.gain, self.step_work = max(step.gain, TINY), self.step_work + self.step_cost
        known = self.penalised and alpha > 0 and goal is not EXACT
        error = max(step.error, self.gap(alpha) / max(step.objective, TINY)) if known else step.error
        left = error * (max(cache.rate, SLOW) if cache.spent else 0) + (goal is not EXACT) * self.error
        cache.spent += self.work - before
        return step._replace(error=error, left=left)
