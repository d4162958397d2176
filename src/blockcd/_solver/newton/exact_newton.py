"""Proximal Newton steps for a loss that couples the rows, on the Hessian of the working set itself.

A diagonal in its place converges only linearly, and slowest where the fit is best. The Hessian costs as much as many
steps, so it is kept from one point and one working set to the next, and corrected by the update of BFGS. It is built
again once steps are slow and have cost a good part of that.
"""

from math import sqrt

import numpy as np

from ..._data.matrix.base import matvec
from ..._kernels import Columns, Model
from ..._model.canonical import Canonical
from ..._util import costs, threads
from ..._util.types import TINY, Floats, Indices
from ..certificate import Point, WorkingSet, gap_by_lower_bound
from ..linalg.hessian import Stored
from ..linalg.on_columns import Operator, ThroughOperator
from ..monitor import Monitor
from ..options import Options
from .loop import EXACT, Step
from .model_solver import Goal
from .swept_newton import NewtonOnColumns

SLOW_RATE = 0.1  # the factor on the length of a step, above which a new Hessian pays
RENEWAL_WAIT = 0.5  # the work of steps before a new Hessian, as a share of its cost
SECANT = 5.0  # the factor by which an update may change a curvature
LEAST_SECANT = 1e-14  # of the loss: a step whose curvature adds less has measured only rounding
INNER_SHARE = 0.03  # of the tolerance, for a model: its sweeps are cheap, and think too well of their gap


class HessianCache:
    """The last Hessian that was built. Its operator serves new columns too, so that it stays positive definite."""

    operator: Operator | None = None
    spent = 0.0  # on steps since then
    rate = 1.0  # at which the last ones shrank

    def renew(self, operator: Operator) -> None:
        self.operator = operator
        self.spent = self.rate = 0.0
        self.coords = np.arange(0)
        self.matrix = np.eye(0)

    def fetch(self, coords: Indices, columns: Columns, shares: Floats, out: Floats) -> None:
        """Write the Hessian of some coordinates, which have these columns."""
        assert self.operator is not None
        _, known, held = np.intersect1d(coords, self.coords, assume_unique=True, return_indices=True)
        out[np.ix_(known, known)] = self.matrix[np.ix_(held, held)]
        ThroughOperator(columns, self.operator, shares).complete(out, known)
        self.coords = coords
        self.matrix = out.copy()


class NewtonOnHessian(NewtonOnColumns):
    def __init__(
        self,
        problem: Canonical,
        ws: WorkingSet,
        columns: Columns,
        start: Point,
        options: Options,
        may_escape: bool,
        cache: HessianCache,
    ) -> None:
        super().__init__(problem, ws, columns, start, options, may_escape)
        self.ws = ws
        self.cache = cache
        self.shortcuts = ("hessian",)
        self.has_gap = ws.whole.convex and not len(ws.regulariser.unpenalised())

        n, k = columns.length, columns.count
        products = columns.cost if columns.sparse else costs.MULTIPLY_ADD * n * k
        self.step_cost = costs.ROUND + 2 * (columns.cost + costs.SCORE * n)
        self.build_cost = costs.STEP + k * (costs.SCORE / 2 * n + products / 2 + costs.FRESH * k)
        self.step_work = 0.0

        self.last: tuple[Floats, Floats] | None = None  # the coefficients and the gradient of the last step
        self.last_gain = 0.0
        self.scaling_curvature = 0.0  # the datafit's, found once for each goal

    def first_model(self, problem: Canonical, coef: Floats, *exact: Floats) -> tuple[Model, int]:
        """The model reads `H` and `gradient` where they lie, and each step writes them anew."""
        self.H = np.zeros((len(coef), len(coef)))
        self.gradient = np.zeros(len(coef))
        return Stored.of(self.H).model(coef, self.gradient, 0.0), 0

    @property
    def work(self) -> float:
        return super().work + self.step_work

    @property
    def polish_cost(self) -> float:
        return super().polish_cost + self.build_cost

    def change(self) -> Floats:
        return matvec(self.columns, (self.trial - self.at.coef)[None], 1)[0]

    def expand(self) -> None:
        self.model.reset(self.at.loss, 0.0)

    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None:
        self.last_gain = self.scaling_curvature = 0.0
        super().minimise(alpha, goal, monitor)

    def step(self, alpha: float, goal: Goal, forcing: float, monitor: Monitor) -> Step:
        cache = self.cache
        is_exact = goal is EXACT
        work_before = self.work
        self.update_gradient()
        self.update_hessian(must_be_new=is_exact and not self.last_gain)
        step = super().step(alpha, goal if is_exact else goal._replace(tol=INNER_SHARE * goal.tol), forcing, monitor)
        if self.last_gain and cache.spent:
            cache.rate = min(sqrt(max(step.gain, 0) / self.last_gain), 1)
        self.last_gain = max(step.gain, TINY)
        self.step_work += self.step_cost

        error = step.error
        if self.has_gap and alpha > 0 and not is_exact:
            error = max(error, self.gap(alpha) / max(step.objective, TINY))
        left = error * max(cache.rate, SLOW_RATE) if cache.spent else 0.0  # for a Hessian that is out of date
        if not is_exact:
            left += self.error
        cache.spent += self.work - work_before
        return step._replace(error=error, left=left)

    def update_gradient(self) -> None:
        columns = self.columns
        if not columns.count:
            return
        vector = self.at.u * self.datafit.shares
        pieces = threads.pieces(columns.count, columns.cost)
        self.gradient[:] = np.hstack(threads.each(lambda a, b: columns.take(slice(a, b)).rmatvec(vector), pieces))

    def update_hessian(self, must_be_new: bool) -> None:
        cache = self.cache
        is_cheap = self.build_cost < self.step_cost
        is_slow = cache.rate > SLOW_RATE and cache.spent > RENEWAL_WAIT * self.build_cost
        renews = cache.operator is None or is_cheap or is_slow or must_be_new or self.damping
        if renews:
            cache.renew(self.damped_operator())
        if renews or self.last is None:
            cache.fetch(self.ws.coords, self.columns, self.datafit.shares, self.H)
        else:
            self.secant_update(self.at.coef - self.last[0], self.gradient - self.last[1])
        self.last = self.at.coef.copy(), self.gradient.copy()

    def damped_operator(self) -> Operator:
        operator = self.datafit.hessian(self.at.scores)
        if not self.damping:
            return operator
        added = self.curvatures() - self.at.h
        return lambda dz: operator(dz) + added * dz

    def secant_update(self, step: Floats, change: Floats) -> None:
        """Make the Hessian agree with the `change` in the gradient over a step, by the formula of BFGS."""
        image = self.H @ step
        measured = float(step @ change)
        modelled = float(step @ image)
        if max(LEAST_SECANT * self.at.loss, modelled / SECANT) < measured < SECANT * modelled:
            self.H += np.array([change / measured, -image / modelled]).T @ np.array([change, image])

    def gap(self, alpha: float) -> float:
        """Return the gap on the working set. Sweeps would estimate that of a loss with a conjugate, which is less."""
        height = self.at.loss - self.datafit.lower_bound
        self.scaling_curvature = self.scaling_curvature or self.datafit.scaling_curvature(self.at.scores)
        gaps = self.ws.regulariser.fenchel_gaps(self.at.coef, self.gradient, alpha, 1.0)
        return min(share + gap_by_lower_bound(height, self.scaling_curvature, scale) for share, scale in gaps)
