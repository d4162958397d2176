"""Minimise a penalised quadratic model: sweeps, and a second-order step whenever they are slow."""

from typing import NamedTuple

import numpy as np

from .. import _threads
from .._kernels.face import Face
from .._kernels.sweep import Descent, Outcome
from .._types import Floats
from .linear import LARGEST_FACTORISED, conjugate_gradients, hessian, hessian_costs
from .monitor import Monitor

OVERHEAD = 2e4  # nanoseconds of Python in a second-order step
CG_SWEEPS = 80  # what a round of conjugate gradients is taken to cost


class Goal(NamedTuple):
    """Stop at a relative error of `tight`. Once the descent's work has passed `allowance`, also stop at a step
    that adds less than the share `loose` to what has been gained.
    """

    tight: float
    loose: float = 0.0
    allowance: float = 0.0


def sweep(descent: Descent, alpha: float, goal: Goal, monitor: Monitor, most: int) -> int:
    before, bunch = descent.sweeps, descent.bunch
    if bunch and bunch.halves.invite(descent.model.columns.cost):
        outcome = _threads.assisted(lambda: descent.run(alpha, *goal, most), bunch.halves.assist, bunch.halves.dismiss)
    else:
        outcome = descent.run(alpha, *goal, most)
    monitor.passes += descent.sweeps - before
    return outcome


def minimise(descent: Descent, alpha: float, goal: Goal, monitor: Monitor, most: float = np.inf) -> None:
    """Also stops soon after the monitor has counted `most` passes."""
    descent.patience = OVERHEAD
    stepped_at, gain, best, strikes = descent.work, descent.gain, np.inf, 0
    wait = 0.25  # the work of sweeps before a step, as a share of its cost
    while monitor.may_go_on() and monitor.passes < most:
        outcome = sweep(descent, alpha, goal, monitor, monitor.stride)
        if outcome == Outcome.DONE:
            return
        if outcome == Outcome.PAUSED:
            continue
        direct, iterative = step_costs(descent)
        descent.patience = cost = min(direct, iterative)
        spent = descent.work - stepped_at
        if descent.forecast * descent.sweep_work <= cost or spent + OVERHEAD < wait * cost:
            continue

        # At rounding level neither the error nor the objective falls any more.
        noise = 1e-11 * descent.gain if descent.model.columns.rounded else 1e-16 * descent.objective
        strikes = strikes + 1 if descent.error > best / 2 and descent.gain - gain <= noise else 0
        if strikes == 3:
            return
        best, gain = min(best, descent.error), descent.gain
        # Conjugate gradients go first if they are cheaper, until they have spent what a factorisation costs.
        factorise = direct <= iterative + descent.iterative_work
        descent.iterative_work = 0 if factorise else descent.iterative_work + iterative
        passes, swept = monitor.passes, descent.fall / descent.sweep_work
        step_on_face(descent, alpha, factorise, monitor)
        cost = direct if factorise else (monitor.passes - passes + 2) * descent.sweep_work
        descent.step_work += cost
        if descent.gain - gain < 0.1 * swept * cost and swept * cost > noise:  # sweeps would have done better
            wait = min(2 * wait, 2)
        descent.restart(new_goal=False)
        stepped_at = descent.work
        if descent.gain > 1e8 * gain > 0:  # there may be no minimum, which only the certificate can tell
            return


def step_costs(descent: Descent) -> tuple[float, float]:
    """The cost of a second-order step by factorisation, and by conjugate gradients."""
    k = max(int(np.count_nonzero(descent.model.coef)) if descent.terms.grouped else descent.n_active, 1)
    iterative = CG_SWEEPS * (descent.sweep_work + 1e4)
    if k > LARGEST_FACTORISED:
        return np.inf, iterative
    building = min(hessian_costs(descent.model, k, descent.sweep_work / (2 * k)))
    return OVERHEAD + building + k * k * (6 + 0.01 * k), iterative


def step_on_face(descent: Descent, alpha: float, factorise: bool, monitor: Monitor) -> None:
    """A Newton step in the coordinates where the penalty is smooth, which keeps their signs and bounds."""
    face = Face(descent.model, descent.terms, alpha)
    if not len(face.which):
        return
    H = hessian(descent.model, face.which) if factorise and len(face.which) <= LARGEST_FACTORISED else None
    end = iterate(descent, face, monitor) if H is None else face.newton_point(H)
    if end is not None:
        descent.gain += face.approach(end, H)


def iterate(descent: Descent, face: Face, monitor: Monitor) -> Floats:
    """The Newton point by conjugate gradients, or as far towards it as stays near the face."""
    model, which, blocks = descent.model, face.which, face.blocks
    start, _, pull, diagonal, radial, lower, upper = face.rows

    def product(v: Floats) -> Floats:
        bent = model.product(which, v) + diagonal * v
        return bent - radial * np.bincount(blocks, radial * v)[blocks] if descent.terms.grouped else bent

    end, scale = start, model.curvatures(which) + diagonal - radial * radial
    steps = conjugate_gradients(product, pull, scale, 1e-3)
    for _ in range(5 * CG_SWEEPS):
        if not monitor.may_go_on() or (step := next(steps, None)) is None:
            break
        monitor.passes += 1
        end = start + step
        excess = end - np.minimum(np.maximum(end, lower), upper)
        if scale @ (excess * excess) > -0.3 * (pull @ step):  # clipping would undo much of the gain
            break
    return end
