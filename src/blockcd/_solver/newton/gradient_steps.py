"""Newton steps whose models are solved by accelerated proximal gradient steps (Beck and Teboulle, 2009).

A sweep of long indicator columns misses the cache at every entry, and needs their rows sorted out. A product with all
of X reads the codes in order, about ten times as fast. So where columns are weakly correlated, more passes take less
time and memory. Where they are not, the steps give up, and sweeps take over.
"""

from collections.abc import Callable
from math import sqrt

from ..._kernels.passes import gradient_step
from ..._util.types import TINY, Floats
from ..certificate import Point, WorkingSet, estimated_gap
from ..monitor import Monitor
from ..options import Options
from .loop import Step
from .model_solver import Goal
from .streamed import Stream, Streamed, StreamedNewton

ERROR_LEFT = 0.03  # the share of a model's error that is left, unless it is the loss itself
MOST_GRADIENT_STEPS = 80  # in which the error must fall to that share
LONGER = 0.8  # the factor on the curvature that a step assumes, after one that succeeded


class OfOneOutput(Streamed):
    """Its products take out the intercept afterwards, which saves several passes over the rows."""

    def __init__(self, stream: Stream, z: Floats, h: Floats) -> None:
        super().__init__(stream, z, h)
        self.weights = self.h * stream.shares
        self.coupling = stream.rmatvec(self.h[None])[0]  # of the coordinates with the intercept

    def product(self, v: Floats) -> Floats:
        (dz,) = self.stream.matvec(v[None])
        dz *= self.weights
        return self.stream.sums(dz[None])[0] - self.coupling * (self.intercept_inverse.item() * (self.coupling @ v))


class GradientSteps(StreamedNewton):
    shortcuts = ("gradient_steps",)

    def __init__(
        self,
        stream: Stream,
        ws: WorkingSet,
        start: Point,
        options: Options,
        may_escape: bool,
        give_up: Callable[[], None],
    ) -> None:
        super().__init__(stream, ws, start, options, may_escape, holds_hessian=False)
        self.give_up = give_up
        self.gave_up = False
        self.lipschitz = 1.0  # the curvature that a step assumes, as a multiple of the diagonal

    def relative_gap(self, w: Floats, gradient: Floats, alpha: float) -> float:
        objective = self.at.loss + self.R.value(w, alpha)
        return estimated_gap(self.R, w, gradient, alpha, self.at.loss) / max(objective, TINY)

    def step(self, alpha: float, goal: Goal, forcing: float, monitor: Monitor) -> Step:
        hessian = OfOneOutput(self.stream, self.at.scores, self.curvatures())
        start = self.at.coef
        first_gradient = hessian.gradient(self.at.u)
        error = self.relative_gap(start, first_gradient, alpha)
        w, gradient, left = self.accelerate(hessian, first_gradient, alpha, error, goal.tol, monitor)
        if self.gave_up:
            error = 0.0  # which ends the round
            self.give_up()

        self.trial[:] = w
        penalty = self.R.value(start, alpha)
        gain = penalty - self.R.value(w, alpha) - 0.5 * float((first_gradient + gradient) @ (w - start))
        return self.step_to_trial(hessian, gain, self.at.loss + penalty)._replace(error=error, left=left)

    def accelerate(
        self, hessian: Streamed, gradient: Floats, alpha: float, error: float, tol: float, monitor: Monitor
    ) -> tuple[Floats, Floats, float]:
        """Return a point near the minimum of the model, its gradient and its error."""
        target = max(ERROR_LEFT * error, tol / 2)
        diagonal = hessian.diagonal() + TINY
        w = ahead = self.at.coef
        gradient_ahead = gradient
        momentum = 1.0
        for _ in range(0 if self.gave_up else MOST_GRADIENT_STEPS):
            if error <= target or not monitor.count_pass():
                return w, gradient, error
            new = gradient_step(self.R, alpha, ahead, gradient_ahead, self.lipschitz * diagonal)
            change = new - ahead
            image = hessian.product(change)
            curvature = float(change @ image) / max(float((change * diagonal) @ change), TINY)
            if curvature > self.lipschitz:  # the step was too long
                self.lipschitz = curvature / LONGER
                continue
            self.lipschitz = max(LONGER * self.lipschitz, curvature)

            if (change * diagonal) @ (new - w) < 0:  # the restart of O'Donoghue and Candes
                momentum = 1.0
            next_momentum = (1 + sqrt(1 + 4 * momentum**2)) / 2
            inertia = (momentum - 1) / next_momentum
            new_gradient = gradient_ahead + image
            ahead = new + inertia * (new - w)
            gradient_ahead = new_gradient + inertia * (new_gradient - gradient)
            w, gradient, momentum = new, new_gradient, next_momentum
            error = self.relative_gap(w, gradient, alpha)
        self.gave_up = True
        return w, gradient, error
