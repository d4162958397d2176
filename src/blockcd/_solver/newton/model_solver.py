"""Minimise q(w) + R(w), for a quadratic model q: by sweeps, and a Newton step on the active face when they are slow.

Sweeps forecast how many more they need. If those would cost more than a second-order step, one is taken, by a
Cholesky factor or by conjugate gradients. Both the primal and the dual solver end up here.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels import Model
from ..._kernels.face_step import FaceStep, Preconditioner
from ..._kernels.sweep import Descent, Outcome
from ..._regulariser import Regulariser
from ..._util import costs, threads
from ..._util.types import Floats
from .. import shortcuts
from ..linalg.conjugate_gradients import conjugate_gradients
from ..linalg.of_model import LARGEST_FACTORISED, OfModel
from ..monitor import Monitor
from ..options import MOST_PASSES, Options
from ..stall import StallDetector

FIRST_WAIT = 0.25  # the work of sweeps before a step, as a share of its cost: the face must have settled
POOR_STEP = 0.1  # a step that gains this share of what sweeps would have gained doubles that wait
LONGEST_WAIT = 2.0  # so that steps are still tried now and then
NOISE = 1e-16  # of the objective: a gain at rounding level
NOISE_QUANTISED = 1e-11  # the same on 16-bit columns, as a share of all that has been gained
RUNAWAY_GROWTH = 1e5  # a step that multiplies the gain by this may have found that there is no minimum
MOST_FACE_STEPS = 4  # exact ones at the end of a fit: if the face is still changing then, sweeps must find it
SETTLED_GAIN = 1e-22  # of the objective: a sweep that gains so little moves only the last five digits

# Conjugate gradients
FINEST_ACCURACY = 1e-3  # the face is likely to change before more would count
ROUGHEST_ACCURACY = 0.03  # where the goal is near
MOST_CG_STEPS = 5 * shortcuts.CG_SWEEPS  # five times what the cost model expects
CLIPPED = 0.3  # they stop once a return to the face would undo this share of their gain


class Goal(NamedTuple):
    """Stop at a relative error of `tol`. Once the work has passed `allowance`, also stop at a step that adds less
    than the share `forcing` to what has been gained. In any case, stop once the monitor has counted `passes`.
    """

    tol: float
    forcing: float = 0.0
    allowance: float = 0.0
    passes: int = MOST_PASSES


class ModelSolver:
    sweeps = Descent

    def __init__(self, model: Model, R: Regulariser, options: Options, floor: float = 0.0) -> None:
        """Errors are relative to the objective plus `floor`."""
        self.model, self.R, self.options = model, R, options
        self.descent = self.sweeps(model, R, options.order_code, options.next_seed(), floor)
        self.face = self.descent.face
        self.origin = 0.0  # the gain when the present goal was set
        self.step_work = 0.0  # of all second-order steps
        self.iterative_work = 0.0  # of conjugate gradients, since the last factorisation
        self.kept: Preconditioner | None = None

    @property
    def has_exact_steps(self) -> bool:
        """Whether a step on the right face ends at the minimum."""
        return self.R.piecewise_quadratic

    @property
    def noise(self) -> float:
        if self.model.columns.quantised:
            return NOISE_QUANTISED * self.descent.gain
        return NOISE * self.descent.objective

    def restart(self, gained: float = 0.0) -> None:
        """Begin a new goal: the model, alpha or the point has changed, at some gain."""
        self.origin = self.descent.gain
        self.descent.restart(gained)

    def sweep(self, alpha: float, goal: Goal, monitor: Monitor, most: int, patience: float = np.inf) -> int:
        """Call `Descent.run`, with a second thread where that helps."""
        descent = self.descent
        sweeps_before = descent.sweeps
        bunch = descent.bunch
        arguments = alpha, goal.tol, goal.forcing, goal.allowance, self.origin, patience, most
        if bunch and bunch.halves.invite(self.model.columns.cost):
            outcome = threads.assisted(lambda: descent.run(*arguments), bunch.halves.assist, bunch.halves.dismiss)
        else:
            outcome = descent.run(*arguments)
        monitor.passes += descent.sweeps - sweeps_before
        return outcome

    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None:
        """Go on until the goal is met, or rounding stops all progress."""
        descent = self.descent
        stall = StallDetector(3)
        work_at_step, gain_at_step = descent.work, descent.gain
        step_cost = costs.STEP
        wait = FIRST_WAIT
        while monitor.may_go_on() and monitor.passes < goal.passes:
            most = min(monitor.stride, goal.passes - monitor.passes)
            outcome = self.sweep(alpha, goal, monitor, most, step_cost)
            if outcome == Outcome.DONE:
                return
            if outcome == Outcome.PAUSED:
                continue

            direct, iterative = self.step_costs()
            step_cost = min(direct, iterative)
            sweeps_are_cheaper = descent.forecast * descent.sweep_work <= step_cost
            is_too_soon = descent.work - work_at_step + costs.STEP < wait * step_cost
            if sweeps_are_cheaper or is_too_soon:
                continue
            noise = self.noise
            if stall.update(descent.error, descent.gain - gain_at_step > noise) or not monitor.may_go_on():
                return

            gain_at_step = descent.gain
            rate_of_sweeps = descent.last_gain / descent.sweep_work
            work = self.second_order_step(alpha, goal, monitor, direct, iterative)
            is_poor = descent.gain - gain_at_step < POOR_STEP * rate_of_sweeps * work
            if is_poor and rate_of_sweeps * work > noise:
                wait = min(2 * wait, LONGEST_WAIT)
            work_at_step = descent.work
            if descent.gain > RUNAWAY_GROWTH * gain_at_step > 0:  # only the certificate can tell
                return

    def second_order_step(self, alpha: float, goal: Goal, monitor: Monitor, direct: float, iterative: float) -> float:
        """Take a step on the face, given the costs of its two methods, and return its work.

        Conjugate gradients go first if they are cheaper, until they have spent what a factorisation costs.
        """
        descent = self.descent
        factorise = direct <= iterative + self.iterative_work
        self.iterative_work = 0 if factorise else self.iterative_work + iterative
        passes_before = monitor.passes
        descent.restart(self.step_on_face(alpha, factorise, monitor, goal.tol / descent.error))
        work = direct if factorise else (monitor.passes - passes_before + 2) * descent.sweep_work
        self.step_work += work
        return work

    def step_costs(self) -> tuple[float, float]:
        """Return the cost of a step on the face by factorisation, and by conjugate gradients."""
        size = int(np.count_nonzero(self.model.coef)) if self.R.grouped else self.descent.n_active
        has_factor = self.kept is not None
        return shortcuts.step_costs(self.model, max(size, 1), self.descent.sweep_work, has_factor, self.options)

    def polish(self, alpha: float, monitor: Monitor) -> None:
        """Take exact steps, until a sweep confirms that the face is the right one and has nothing left to give."""
        for _ in range(MOST_FACE_STEPS):
            if not monitor.may_go_on():
                return
            self.descent.restart(self.step_on_face(alpha, True, monitor))
            self.sweep(alpha, Goal(0.0), monitor, 1)
            if self.descent.last_gain <= SETTLED_GAIN * self.descent.objective:
                return

    def step_on_face(self, alpha: float, factorise: bool, monitor: Monitor, wanted: float = 0.0) -> float:
        """Take a Newton step that keeps signs and bounds, to leave the `wanted` share of the error. Return its gain."""
        step = FaceStep(self.model, self.face, alpha)
        if not len(step.which):
            return 0.0
        if not factorise or len(step.which) > LARGEST_FACTORISED:
            accuracy = min(max(wanted / 2, FINEST_ACCURACY), ROUGHEST_ACCURACY)
            return step.backtrack(self.iterate(step, monitor, accuracy), None)
        self.kept = None  # makes room
        H = OfModel(self.model, step.which).matrix()
        end = step.newton_point(H)
        self.kept = step.preconditioner
        return 0.0 if end is None else step.backtrack(end, H)

    def iterate(self, step: FaceStep, monitor: Monitor, accuracy: float) -> Floats:
        """Return the Newton point by conjugate gradients, or go as far towards it as stays near the face."""
        system = FaceSystem(self.model, self.R, step, self.kept)
        most = MOST_CG_STEPS if self.kept is None else 2 * shortcuts.KEPT_CG_SWEEPS
        end = self.model.coef.copy()
        start = end[step.which]
        changes = conjugate_gradients(system.product, step.slopes, system.diagonal, accuracy, most, system.precondition)
        for count, change in enumerate(changes, 1):
            point = start + change
            end[step.which] = point
            has_left_face = system.cost_of_return(point) > -CLIPPED * (step.slopes @ change)
            if has_left_face or count == most:
                self.kept = None  # it is out of date
                monitor.passes += 1
                break
            if not monitor.count_pass():
                break
        return end


class FaceSystem:
    """The Hessian of q + R in the free coordinates of a face, with any factor that was `kept` from an earlier one."""

    def __init__(self, model: Model, R: Regulariser, step: FaceStep, kept: Preconditioner | None) -> None:
        self.hessian = OfModel(model, step.which)
        self.which = step.which
        self.n_coordinates = R.size
        self.kept = kept
        _, self.curvature, self.lower, self.upper, self.radial = step.face.pieces[step.which].T.copy()
        self.blocks = np.searchsorted(R.starts, step.which, "right") if R.grouped else None
        self.diagonal = self.hessian.diagonal() + self.curvature - self.radial * self.radial

    def product(self, v: Floats) -> Floats:
        image = self.hessian.product(v) + self.curvature * v
        if self.blocks is None:
            return image
        return image - self.radial * np.bincount(self.blocks, self.radial * v)[self.blocks]

    def precondition(self, reciprocals: Floats, v: Floats) -> Floats:
        """Apply the kept factor to the coordinates that it has, and the diagonal to the others."""
        if self.kept is None:
            return reciprocals * v
        whole = np.zeros(self.n_coordinates)
        whole[self.which] = v
        factorised = whole[self.kept.members]
        whole[self.which] *= reciprocals
        whole[self.kept.members] = factorised
        self.kept.solve(whole)
        return whole[self.which]

    def cost_of_return(self, point: Floats) -> float:
        """Estimate twice the rise in the objective from clipping a point to the face."""
        excess = point - np.minimum(np.maximum(point, self.lower), self.upper)
        return self.diagonal @ (excess * excess)
