"""A problem restricted to a working set, and its solver where the loss is quadratic."""

from abc import ABC, abstractmethod

import numpy as np

from ..._kernels import Model
from ..._regulariser import Regulariser
from ..._types import Floats
from ..certificate import NEARLY_ZERO
from ..cluster_solver import ClusterSolver
from ..model_solver import Goal, ModelSolver
from ..monitor import Monitor
from ..options import Options

Trial = tuple[Floats, Floats | None]  # coefficients, and the intercept unless the best one is wanted
Knot = tuple[float, Floats]  # an alpha of a path, and the coefficients there

FURTHEST = 2  # a prediction may go this many times as far as the last step of a path
SUSPECT = 1e5  # times the start and a sweep from it: a point so far out is certified before any further step


class Subproblem(ABC):
    solver: ModelSolver  # of its present quadratic model
    is_exact = False  # whether that is the loss itself, to the last digits
    polishes_alone = False  # whether `polish` converges from a nearby point
    shortcuts: tuple[str, ...] = ()

    @property
    def error(self) -> float:
        """An estimate of the relative gap."""
        return self.solver.descent.error

    @property
    def work(self) -> float:
        return self.solver.descent.work + self.solver.step_work

    @property
    def may_be_unbounded(self) -> bool:
        """Whether further steps could overflow, so that the point must first be certified."""
        return False

    @abstractmethod
    def point(self) -> Trial:
        """A copy of the present point."""

    @property
    def polish_cost(self) -> float:
        """Of going on from the tolerance to rounding level."""
        R = self.solver.R
        possible = (R.piecewise_quadratic or not R.separable) and not self.solver.model.columns.quantised
        return self.solver.step_costs()[0] if possible else np.inf

    def polish(self, alpha: float, monitor: Monitor) -> None:
        self.solver.polish(alpha, monitor)

    def rough_scores(self) -> Floats | None:
        """The scores of that point according to quantised columns, if it has them."""
        return None

    def predict(self, before: Knot, last: Knot, alpha: float) -> None:  # noqa: B027 (optional)
        """Move towards the solution at alpha, given the last two of a path, if that is cheap."""

    @abstractmethod
    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None: ...


def model_solver(model: Model, R: Regulariser, null_loss: float, options: Options) -> ModelSolver:
    """One whose errors stay finite where the optimum is 0."""
    return (ModelSolver if R.separable else ClusterSolver)(model, R, options, 0.1 * NEARLY_ZERO * abs(null_loss))


class QuadraticSubproblem(Subproblem):
    """The loss is its own model. Its intercept is found when a point is evaluated."""

    def __init__(self, model: Model, R: Regulariser, null_loss: float, options: Options, *shortcuts: str) -> None:
        self.solver, self.shortcuts = model_solver(model, R, null_loss, options), shortcuts
        self.model, self.is_exact = model, not model.columns.quantised

    def point(self) -> Trial:
        return self.model.coef.copy(), None

    def predict(self, before: Knot, last: Knot, alpha: float) -> None:
        """Between its kinks, a lasso path is a line."""
        ratio = (alpha - last[0]) / (last[0] - before[0]) if last[0] != before[0] else 0
        if 0 < ratio <= FURTHEST:
            coef, R, between = (
                self.solver.face.extrapolate(last[1], before[1], ratio),
                self.solver.R,
                (alpha + last[0]) / 2,
            )
            # Along a path, the loss falls by what the penalty gains.
            self.model.value -= R.value(coef, between) - R.value(self.model.coef, between)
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
    def may_be_unbounded(self) -> bool:
        return self.length > self.furthest

    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None:
        if not self.may_be_unbounded:
            super().minimise(alpha, goal, monitor)
