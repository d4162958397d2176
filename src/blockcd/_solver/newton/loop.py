"""Proximal Newton steps on f(z) + R(w), after Yuan, Ho and Lin (2012). Every loss and every storage has this one loop.

At scores z, with derivatives u and curvatures h, f is replaced by the model u.dz + dz.(h dz) / 2. That is solved
about as well as it fits, which is the forcing term, and a line search follows. So the loss meets only whole vectors.
Where steps fail, or the loss has no curvature, h is damped towards a safe one, as in Levenberg and Marquardt's method.

A subclass says how a model is solved, and how the loss is found along a step.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.line_search import LineSearch
from ..._util.types import Floats
from ..monitor import Monitor
from ..stall import StallDetector
from .model_solver import NOISE, Goal
from .subproblem import Subproblem

# The damping is a share of the way to the safe curvature. It changes by factors of ten
FIRST_DAMPING = 0.1  # where the loss is not strictly convex
RETRY_DAMPING = 1e-4  # the least after a short step
NO_DAMPING = 1e-8  # below this it is dropped, if the loss is strictly convex
LAST_DAMPING = 1e-10  # the least in use, if it is not
SHORT_STEP = 0.3  # a line search that takes less of a step shows that the model is poor
BACKTRACKS = 40  # trials in a line search: they leave too short a step to matter

SMALL_GAIN = 0.1  # of the objective
HASTY_STEPS = 12  # if more steps than this have a small gain, their models are being left too early
GAP_PER_GAIN = 10  # a gap is taken to be this many times what a step gains

# Signs of coefficients that run away
FADED = 1e-11  # of the null loss: a loss that is left, or a gain
FADED_COUPLED = 1e-5  # the same for a loss that couples the rows, whose Hessian blurs below this
LONG_STRIDE = 0.5  # a change in a score that is long for such a gain

# A row far out on the wrong side has a slope but no curvature, and would pull a rare column without limit
FAR_STRIDE = 2.0  # a change in a score that shows the fit to be far from its end
LONGEST_PULL = 3.0  # the most that any row then asks its score to change

EXACT = Goal(1e-18)  # the relative gain that exact steps leave
MOST_EXACT_MODELS = 40  # enough to walk down an exponential tail to rounding level


class Step(NamedTuple):
    """The solution of one model. Its coefficients are in `Newton.trial`."""

    dz: Any  # what they add to the scores, where those are at hand
    shifts: Floats  # the steps of the intercepts
    gain: float
    objective: float
    error: float  # before the step
    left: float  # the model's own error after it


class Newton(Subproblem):
    trial: Floats
    at: Any  # the present point. It has its `loss`, and the `stride` of the last step: its largest change in a score

    def __init__(self, problem: Any, may_escape: bool) -> None:
        """With `may_escape`, steps that gain little but go far end the loop, so that the certificate can say why."""
        self.datafit = problem.datafit
        self.whole = problem.regulariser
        self.damping = 0.0 if self.datafit.strictly_convex else FIRST_DAMPING
        self.faded_gain = self.faded_loss = -np.inf
        if may_escape and self.datafit.exponential_tail:
            self.faded_gain = FADED * problem.null_loss
            self.faded_loss = (FADED if self.datafit.separable else FADED_COUPLED) * problem.null_loss

    @abstractmethod
    def step(self, alpha: float, goal: Goal, forcing: float, monitor: Monitor) -> Step:
        """Solve the damped model. A `forcing` below 1 asks for more precision than the model deserves."""

    @abstractmethod
    def search(self, alpha: float, step: Step) -> float:
        """Move the present point as far along a step as lowers the objective. Return the share that was taken."""

    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None:
        stall = StallDetector(3)
        total_gain = 0.0
        n_small_gains = 0
        for _ in range(MOST_EXACT_MODELS if goal is EXACT else goal.passes):
            if not monitor.may_go_on() or monitor.passes >= goal.passes:
                return
            step = self.step(alpha, goal, 0.5 ** max(n_small_gains - HASTY_STEPS, 0), monitor)
            length = self.search(alpha, step)
            gained = length * step.gain
            total_gain += step.gain
            n_small_gains += gained < SMALL_GAIN * step.objective
            if self.seems_to_run_away(alpha, gained):
                return

            error = step.error
            if length == 1:
                if self.damping == 0 and self.datafit.exponential_tail:  # the model was wrong by a factor of 1 + |dz|
                    error = min(error, step.left + 0.5 * error * self.at.stride)
                must_go_on = 0 < self.work < goal.allowance
                if not must_go_on and gained <= GAP_PER_GAIN * goal.forcing * total_gain:
                    return
                self.damping = self.eased_damping()
            elif length < SHORT_STEP:
                self.damping = min(max(10 * self.damping, RETRY_DAMPING), 1)
            can_damp_more = length == 0 and self.damping < 1
            if error <= goal.tol or stall.update(error, gained > NOISE * step.objective or can_damp_more):
                return

    def eased_damping(self) -> float:
        """Return the damping that follows a whole step."""
        if self.datafit.strictly_convex and self.damping <= NO_DAMPING:
            return 0.0
        return self.damping / 10

    def seems_to_run_away(self, alpha: float, gained: float) -> bool:
        has_faded = self.at.loss <= self.faded_loss or (0 < gained <= self.faded_gain and self.at.stride > LONG_STRIDE)
        return has_faded and (alpha == 0 or not self.whole.convex or len(self.whole.unpenalised()) > 0)


class NewtonOnScores(Newton):
    """The scores of all rows are at hand, so a line search reads nothing else."""

    at: LineSearch

    def curvatures(self) -> Floats:
        """Return the curvatures h that the next model is to have."""
        at, datafit = self.at, self.datafit
        h = at.h
        if datafit.exponential_tail and not datafit.couples_outputs and at.stride > FAR_STRIDE:
            h = np.maximum(h, np.abs(at.u) / LONGEST_PULL)
        if self.damping:
            h = datafit.damped(at.scores, h, max(self.damping, LAST_DAMPING))
        return h

    def search(self, alpha: float, step: Step) -> float:
        return self.at.search(alpha, self.trial, step.dz, step.shifts, BACKTRACKS)
