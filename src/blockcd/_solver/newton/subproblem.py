"""A problem restricted to a working set, and its solver where the loss is quadratic."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._kernels import Model
from ..._regulariser import Regulariser
from ..._util.types import Floats
from ..certificate import NEARLY_ZERO
from ..monitor import Monitor
from ..options import Options
from .cluster_solver import ClusterSolver
from .model_solver import Goal, ModelSolver

Trial = tuple[Floats, Floats | None]  # coefficients, and the intercept unless the best one is wanted

FURTHEST_PREDICTION = 2  # a prediction may go this many times as far as the last step of a path
SUSPECT = 1e5  # times the start and a sweep from it: a point so far out is certified before any further step


class Knot(NamedTuple):
    """A point of a path, on the present working set."""

    alpha: float
    coef: Floats


class Subproblem(ABC):
    solver: ModelSolver  # of its present quadratic model
    is_exact = False  # whether that is the loss itself, to the last digits
    polishes_alone = False  # whether `polish` converges from a nearby point
    may_be_unbounded = False  # whether further steps could overflow, so that the point must first be certified
    shortcuts: tuple[str, ...] = ()

    @abstractmethod
    def point(self) -> Trial:
        """Return a copy of the present point."""

    @abstractmethod
    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None: ...

    @property
    def error(self) -> float:
        """An estimate of the relative gap."""
        return self.solver.descent.error

    @property
    def work(self) -> float:
        return self.solver.descent.work + self.solver.step_work

    @property
    def polish_cost(self) -> float:
        """The cost of going on from the tolerance to rounding level."""
        is_possible = self.solver.has_exact_steps and not self.solver.model.columns.quantised
        return self.solver.step_costs()[0] if is_possible else np.inf

    def polish(self, alpha: float, monitor: Monitor) -> None:
        self.solver.polish(alpha, monitor)

    def rough_scores(self) -> Floats | None:
        """Return the scores of the present point according to quantised columns, if it has them."""
        return None

    def predict(self, before: Knot, last: Knot, alpha: float) -> None:  # noqa: B027 (optional)
        """Move towards the solution at alpha, given the last two of a path, if that is cheap."""


def model_solver(model: Model, R: Regulariser, null_loss: float, options: Options) -> ModelSolver:
    """Return a solver whose relative errors stay finite where the optimum is 0."""
    kind = ClusterSolver if R.has_clusters else ModelSolver
    return kind(model, R, options, 0.1 * NEARLY_ZERO * abs(null_loss))


class QuadraticSubproblem(Subproblem):
    """The loss is its own model. Its intercept is found when a point is evaluated."""

    def __init__(self, model: Model, R: Regulariser, null_loss: float, options: Options, *shortcuts: str) -> None:
        self.model = model
        self.solver = model_solver(model, R, null_loss, options)
        self.shortcuts = shortcuts
        self.is_exact = not model.columns.quantised

    def point(self) -> Trial:
        return self.model.coef.copy(), None

    def predict(self, before: Knot, last: Knot, alpha: float) -> None:
        """Between its kinks, a lasso path is a line."""
        if last.alpha == before.alpha:
            return
        ratio = (alpha - last.alpha) / (last.alpha - before.alpha)
        if not 0 < ratio <= FURTHEST_PREDICTION:
            return
        coef = self.solver.face.extrapolate(last.coef, before.coef, ratio)
        # Along a path, the loss falls by what the penalty gains.
        R = self.solver.R
        midway = (alpha + last.alpha) / 2
        self.model.value -= R.value(coef, midway) - R.value(self.model.coef, midway)
        self.model.move_to(coef)

    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None:
        self.solver.restart()
        self.solver.minimise(alpha, goal, monitor)


class UnboundedSubproblem(QuadraticSubproblem):
    """A quadratic that may have no minimum. A step along a flat direction is then long, and the next far longer."""

    def __init__(self, model: Model, R: Regulariser, options: Options) -> None:
        super().__init__(model, R, 0.0, options)
        every = np.arange(R.size)
        self.roots = np.sqrt(model.curvatures(every))
        pulls = np.divide(model.gradients(every), self.roots, out=np.zeros(R.size), where=self.roots > 0)
        self.furthest = SUSPECT * (self.length + float(np.linalg.norm(pulls)))

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.model.coef * self.roots))

    @property
    def may_be_unbounded(self) -> bool:  # type: ignore[override]
        return self.length > self.furthest

    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None:
        if not self.may_be_unbounded:
            super().minimise(alpha, goal, monitor)
