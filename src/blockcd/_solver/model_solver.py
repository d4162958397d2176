"""Minimise q(w) + R(w), for a quadratic model q: by sweeps, and a Newton step on the active face when they are slow.

Sweeps forecast how many more they need. If those would cost more than a second-order step, one is taken, by a
Cholesky factor or by conjugate gradients. Both the primal and the dual solver end up here.
"""

from typing import NamedTuple

import numpy as np

from .. import _costs, _threads
from .._kernels import Model
from .._kernels.face_step import FaceStep, Preconditioner
from .._kernels.sweep import Descent, Outcome
from .._regulariser import Regulariser
from .._types import Floats
from . import shortcuts
from .linear import conjugate_gradients, hessian
from .monitor import Monitor
from .options import MOST_PASSES, Options
from .stall import StallDetector

SWEEPS_FIRST = 0.25  # the work of sweeps before a step, as a share of its cost: the face must have settled
POOR_STEP, LONGEST_WAIT = 0.1, 2.0  # a step that gains this share of what sweeps would doubles that wait, up to here
NOISE, NOISE_QUANTISED = 1e-16, 1e-11  # gains at rounding level: of the objective; of the gain on 16-bit columns
RUNAWAY = 1e5  # a step that multiplies the gain by this may have found that there is no minimum
CG_ACCURACY, MOST_CG_STEPS = 1e-3, 5 * shortcuts.CG_SWEEPS  # the face is likely to change before more would count
ROUGHEST = 0.03  # accuracy that they are asked for, where the goal is near
EXACT_STEPS, SETTLED = 4, 1e-22  # at most; and the relative gain of a sweep that moves only the last five digits
CLIPPED = 0.3  # conjugate gradients stop once a return to the face would undo this share of their gain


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
        self.origin = self.step_work = self.iterative_work = 0.0
        self.kept: Preconditioner | None = None

    def restart(self, gained: float = 0.0) -> None:
        """Begin a new goal: the model, alpha or the point has changed, at some gain."""
        self.origin = self.descent.gain
        self.descent.restart(gained)

    def sweep(self, alpha: float, goal: Goal, monitor: Monitor, most: int, patience: float = np.inf) -> int:
        """`Descent.run`, with a second thread where that helps."""
        descent, before, bunch = self.descent, self.descent.sweeps, self.descent.bunch
        arguments = alpha, goal.tol, goal.forcing, goal.allowance, self.origin, patience, most
        if bunch and bunch.halves.invite(self.model.columns.cost):
            outcome = _threads.assisted(lambda: descent.run(*arguments), bunch.halves.assist, bunch.halves.dismiss)
        else:
            outcome = descent.run(*arguments)
        monitor.passes += descent.sweeps - before
        return outcome

    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None:
        """Also stops at rounding level."""
        descent, stall = self.descent, StallDetector(3)
        stepped_at, gain, cost, wait = descent.work, descent.gain, _costs.STEP, SWEEPS_FIRST
        while monitor.may_go_on() and monitor.passes < goal.passes:
            outcome = self.sweep(alpha, goal, monitor, min(monitor.stride, goal.passes - monitor.passes), cost)
            if outcome == Outcome.DONE:
                return
            if outcome == Outcome.PAUSED:
                continue
            direct, iterative = self.step_costs()
            cost, spent = min(direct, iterative), descent.work - stepped_at
            if descent.forecast * descent.sweep_work <= cost or spent + _costs.STEP < wait * cost:
                continue
            noise = NOISE_QUANTISED * descent.gain if self.model.columns.quantised else NOISE * descent.objective
            if stall.update(descent.error, descent.gain - gain > noise) or not monitor.may_go_on():
                return
            # Conjugate gradients go first if they are cheaper, until they have spent what a factorisation costs.
            factorise, gain, passes = direct <= iterative + self.iterative_work, descent.gain, monitor.passes
            self.iterative_work = 0 if factorise else self.iterative_work + iterative
            rate = descent.last_gain / descent.sweep_work
            descent.restart(self.step_on_face(alpha, factorise, monitor, goal.tol / descent.error))
            work = direct if factorise else (monitor.passes - passes + 2) * descent.sweep_work
            self.step_work += work
            if descent.gain - gain < POOR_STEP * rate * work and rate * work > noise:
                wait = min(2 * wait, LONGEST_WAIT)
            stepped_at = descent.work
            if descent.gain > RUNAWAY * gain > 0:  # only the certificate can tell
                return

    def step_costs(self) -> tuple[float, float]:
        size = int(np.count_nonzero(self.model.coef)) if self.R.grouped else self.descent.n_active
        kept = self.kept is not None
        return shortcuts.step_costs(self.model, max(size, 1), self.descent.sweep_work, kept, self.options)

    def polish(self, alpha: float, monitor: Monitor) -> None:
        """Exact steps, until a sweep confirms that the face is the right one and has nothing left to give."""
        for _ in range(EXACT_STEPS):
            if not monitor.may_go_on():
                return
            self.descent.restart(self.step_on_face(alpha, True, monitor))
            self.sweep(alpha, Goal(0.0), monitor, 1)
            if self.descent.last_gain <= SETTLED * self.descent.objective:
                return

    def step_on_face(self, alpha: float, factorise: bool, monitor: Monitor, wanted: float = 0.0) -> float:
        """A Newton step that keeps signs and bounds, to leave the `wanted` share of the error. Returns its gain."""
        step = FaceStep(self.model, self.face, alpha)
        if not len(step.which):
            return 0.0
        if not (factorise and len(step.which) <= shortcuts.LARGEST_FACTORISED):
            return step.backtrack(self.iterate(step, monitor, min(max(wanted / 2, CG_ACCURACY), ROUGHEST)), None)
        self.kept = None  # makes room
        end = step.newton_point(H := hessian(self.model, step.which))
        self.kept = step.preconditioner
        return 0.0 if end is None else step.backtrack(end, H)

    def iterate(self, step: FaceStep, monitor: Monitor, accuracy: float) -> Floats:
        """The Newton point by conjugate gradients, or as far towards it as stays near the face."""
        model, which, end = self.model, step.which, self.model.coef.copy()
        _, curvature, lower, upper, radial = step.face.pieces[which].T.copy()
        blocks = np.searchsorted(self.R.starts, which, "right") if self.R.grouped else None

        def product(v: Floats) -> Floats:
            bent = model.product(which, v) + curvature * v
            return bent if blocks is None else bent - radial * np.bincount(blocks, radial * v)[blocks]

        def precondition(inverse: Floats, v: Floats) -> Floats:
            if kept is None:
                return inverse * v
            whole = np.zeros(len(end))
            whole[which] = v
            known = whole[kept.members]
            whole[which] *= inverse
            whole[kept.members] = known
            kept.solve(whole)
            return whole[which]

        start, diagonal, kept = end[which], model.curvatures(which) + curvature - radial * radial, self.kept
        most = MOST_CG_STEPS if kept is None else 2 * shortcuts.KEPT_CG_SWEEPS
        steps = conjugate_gradients(product, step.slopes, diagonal, accuracy, most, precondition)
        for count, change in enumerate(steps, 1):
            end[which] = x = start + change
            excess = x - np.minimum(np.maximum(x, lower), upper)
            clipped = diagonal @ (excess * excess) > -CLIPPED * (step.slopes @ change)
            if clipped or count == most:
                self.kept, monitor.passes = None, monitor.passes + 1  # it is out of date
                break
            if not monitor.count_pass():
                break
        return end
