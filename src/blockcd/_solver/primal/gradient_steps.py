"""Newton steps whose models are solved by accelerated proximal gradient steps (Beck and Teboulle, 2009).

A sweep of long indicator columns misses the cache at every entry, and needs their rows sorted out. A product with all
of X reads the codes in order, about ten times as fast. So where columns are weakly correlated, more passes take less
time and memory. Where they are not, the steps give up, and sweeps take over.
"""

from collections.abc import Callable
from math import sqrt

import numpy as np

from ..._kernels.passes import gradient_step
from ..._types import TINY, Floats
from ..certificate import Point, WorkingSet
from ..model_solver import Goal
from ..monitor import Monitor
from ..options import Options
from .newton import Step
from .streamed import Curvature, Stream, StreamedNewton

FORCING = 0.03  # the share of a model's error that is left, unless it is the loss itself
MOST_STEPS = 80  # in which the error must fall by that share
LONGER = 0.8  # the factor on the curvature that a step assumes, after one that succeeded


class GradientSteps(StreamedNewton):
    shortcuts = ("gradient_steps",)

    def __init__(
        self, stream: Stream, ws: WorkingSet, start: Point, options: Options, may_escape: bool,
        give_up: Callable[[], None],
    ) -> None:  # fmt: skip
        super().__init__(stream, ws, start, options, may_escape, False)
        self.give_up, self.gave_up, self.bend = give_up, False, 1.0

    def gap(self, w: Floats, gradient: Floats, alpha: float) -> float:
        """An estimate, as a share of the objective."""
        gaps = (
            share + (1 - scale) ** 2 * self.at.loss for share, scale in self.R.fenchel_gaps(w, gradient, alpha, 1.0)
        )
        return min(gaps, default=np.inf) / max(self.at.loss + self.R.value(w, alpha), TINY)

    def step(self, h: Floats, alpha: float, goal: Goal, forcing: float, monitor: Monitor) -> Step:
        curvature, u, start = Curvature(self.stream, self.at.scores, h), self.at.u, self.at.coef
        first, diagonal = curvature.gradient(u), curvature.diagonal() + TINY
        error = left = self.gap(start, first, alpha)
        w, g, ahead, g_ahead, momentum = start, first, start, first, 1.0
        for _ in range(0 if self.gave_up else MOST_STEPS):
            if left <= max(FORCING * error, goal.tol / 2) or not monitor.count_pass():
                break
            new = gradient_step(self.R, alpha, ahead, g_ahead, self.bend * diagonal)
            change = new - ahead
            bent = curvature.product(change)
            if (met := float(change @ bent) / max(float((change * diagonal) @ change), TINY)) > self.bend:
                self.bend = met / LONGER
                continue
            momentum = 1.0 if (change * diagonal) @ (new - w) < 0 else momentum  # O'Donoghue and Candes's restart
            following, g_new = (1 + sqrt(1 + 4 * momentum**2)) / 2, g_ahead + bent
            ahead, g_ahead = (now + (momentum - 1) / following * (now - then) for now, then in ((new, w), (g_new, g)))
            w, g, momentum, self.bend = new, g_new, following, max(LONGER * self.bend, met)
            left = self.gap(w, g, alpha)
        else:
            self.gave_up, error = True, 0.0  # which ends the round
            self.give_up()
        self.trial[:], objective = w, self.at.loss + self.R.value(start, alpha)
        gain = self.R.value(start, alpha) - self.R.value(w, alpha) - 0.5 * float((first + g) @ (w - start))
        return self.finish(curvature, gain, objective, error, left)
