"""The dual point of the certificate, and the datafit's share of the gap.

The conjugate of R is finite only where the dual point is orthogonal to the intercept and to the unpenalised columns.
A Newton step dz in those coordinates turns the derivatives u into u + h dz, which is.

With a conjugate, any dual point will do. Without one, the point must be a true gradient v = f'(t), so the steps go on
to rounding level. For a factor s <= 1 and a lower bound L of f, the convexity of f* then gives

    f(z) + f*(s v) - s v.z  <=  f(z) - f(t) - v.(z - t)  +  (1 - s) (f(z) - L)

With neither, a second-order estimate decides when to stop, and no gap is claimed.

Under a group penalty the point may be refined. The gradient of each active group must have a certain length, and the
gap is linear in how far it misses. A Newton step on the lengths alone puts that right, and leaves a gap that is
quadratic. So sweeps can stop at the square root of the tolerance, which saves about half of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._data.matrix.base import Store, matvec
from ..._datafit import Datafit
from ..._kernels import Columns, Lines
from ..._kernels.face_step import FaceStep
from ..._model.canonical import Canonical
from ..._regulariser.face import Face
from ..._util.types import EPS, TINY, Floats
from ..certificate import WorkingSet, gap_by_lower_bound
from ..linalg.of_model import LARGEST_FACTORISED, OfModel, solve_unpenalised
from ..linalg.on_columns import ThroughOperator
from ..newton.swept_newton import QuadraticModel
from ..stall import StallDetector

NewtonStep = Callable[[Floats, Floats], tuple[Floats, Floats]]  # from u and h, to the changes in z and in u

DUAL_DAMPING = 1e-14  # of the safe curvature, for a loss that may have none at all
MOST_TANGENT_STEPS = 100  # towards a true gradient. Where h is not the Hessian, they converge only linearly
SETTLED_TANGENT = 1e-9  # the largest relative last change in it: what the model misses of that is rounding
ESTIMATE_FLOOR = 1e-3  # of the mean curvature: the least that the estimate takes for a row

# A Newton step along an exponential tail of a loss that couples the rows
TAIL_SLOPE = 0.4  # of the decrement: the slope that is left after it is about twice this
TAIL_RANGE = 0.5  # the least range of its changes in the scores
ENDLESS_RANGE = 1e3  # that range where no curvature is left


class DualPoint(NamedTuple):
    u: Floats
    decrement: float = 0.0  # what the Newton step gains
    escaping: bool = False  # it is long although it gains little, as on separable classes


class Tangent(NamedTuple):
    """A true gradient v = f'(t), and the divergence f(z) - f(t) - v.(z - t) of the present scores z."""

    v: Floats
    t: Floats
    divergence: float


def orthogonal(datafit: Datafit, z: Floats, u: Floats, h: Floats, step: NewtonStep) -> tuple[DualPoint, Floats]:
    """Return the dual point after one Newton step, and that step."""
    if not (datafit.exponential_tail or datafit.quadratic):
        h = h + DUAL_DAMPING * datafit.safe_curvature(z, h)
    dz, du = step(u, h)
    if datafit.exponential_tail and not datafit.separable:
        decrement = max(-0.5 * float(datafit.average(u * dz)[0]), 0)
        return DualPoint(u + du, decrement, is_along_tail(datafit, z, dz, decrement)), dz
    decrement, reach = step_sizes(datafit, h, dz, du)
    return DualPoint(u + du, decrement, datafit.exponential_tail and reach > decrement > 0), dz


def step_sizes(datafit: Datafit, h: Floats, dz: Floats, du: Floats) -> tuple[float, float]:
    """Return the decrement of a Newton step, the mean of du dz / 2; and the mean of |du| dz^2.

    The second is the larger once the step moves by a half or more the scores that its gain comes from.
    """
    moved = datafit.effective_change(h, dz, du)
    with np.errstate(over="ignore"):  # a row that has no curvature left may move without limit
        decrement = datafit.average(0.5 * du * moved).sum()
        reach = datafit.average(np.abs(du) * moved * moved).sum()
    return float(decrement), float(reach)


def is_along_tail(datafit: Datafit, z: Floats, dz: Floats, decrement: float) -> bool:
    """Where a loss couples the rows, no row shows that alone. So look at the slope where the step ends."""
    extent = np.ptp(dz)
    if not extent > TAIL_RANGE:
        return False
    with np.errstate(all="ignore"):
        slope = datafit.average(datafit.evaluate(z + dz)[1] * dz)[0]
    return bool(slope < -TAIL_SLOPE * decrement or extent > ENDLESS_RANGE)


def tangent(datafit: Datafit, z: Floats, step: NewtonStep) -> Tangent | None:
    """Return a true gradient that is orthogonal, or None if Newton's method does not come to one."""
    stall = StallDetector(2, 0.9)
    t = z
    loss_at_z, u, h = datafit.evaluate(z)
    loss = loss_at_z
    for _ in range(MOST_TANGENT_STEPS):
        dual, dz = orthogonal(datafit, t, u, h, step)
        size = datafit.average(u * u).sum() or 1
        change = float(np.sqrt(datafit.average((dual.u - u) ** 2).sum() / size))
        if change <= 4 * EPS or stall.update(change, False):
            break
        t = t + dz
        with np.errstate(all="ignore"):
            loss, u, h = datafit.evaluate(t)
        if not loss <= loss_at_z + SETTLED_TANGENT * abs(loss_at_z):
            return None
    if not change <= SETTLED_TANGENT:
        return None
    return Tangent(dual.u, t, loss_at_z - loss - float(datafit.average(dual.u * (z - t)).sum()))


def exact_step(datafit: Datafit, columns: Columns, z: Floats) -> NewtonStep:
    """Return the Newton step on some columns with no penalty, by the true Hessian at z."""
    operator = datafit.hessian(z)
    hessian = ThroughOperator(columns, operator, datafit.shares).stored()

    def step(u: Floats, _: Floats) -> tuple[Floats, Floats]:
        model = hessian.model(np.zeros(columns.count), columns.rmatvec(u * datafit.shares), 0.0)
        solve_unpenalised(model)
        dz = columns.scores(model.coef, 1)
        return dz, operator(dz)

    return step


def refined(
    problem: Canonical, store: Store, ws: WorkingSet, coef: Floats, alpha: float, u: Floats, h: Floats
) -> Floats:
    """Return the derivatives u after refinement. With an intercept they sum to zero before it, and after."""
    norms = ws.regulariser.block_norms(coef)
    if norms is None or not norms.any():
        return u
    # Each active group becomes one column, its part of the scores, whose coefficient is now 1.
    is_active = norms > 0
    count = int(np.count_nonzero(is_active))
    groups = np.repeat(np.maximum(is_active.cumsum() - 1, 0), np.diff(ws.regulariser.starts))
    parts = matvec(store.fetch(ws.features, ws.factors, groups), coef[None], count)[0]
    in_lengths = QuadraticModel(problem, Columns.of(Lines(parts)), np.zeros(count), alpha * norms[is_active])
    moved = u + h * in_lengths.newton_step(u, h)
    if problem.fit_intercept:  # the certificate rests on this, so leave it to no linear algebra
        average = problem.datafit.average
        moved -= h * (average(moved) / np.maximum(average(h), TINY))
    return moved if np.abs(moved - u).max() <= np.abs(u).max() else u


def on_face(
    problem: Canonical, columns: Columns, ws: WorkingSet, coef: Floats, alpha: float, u: Floats, h: Floats
) -> Floats:
    """Return the derivatives u after a Newton step on the whole active face, which is never added to the coefficients.

    It may lie below their rounding. So it removes the noise of the scores from the gradient, where a weak penalty
    or a long column would magnify that in the gap.
    """
    datafit = problem.datafit
    if not (datafit.exponential_tail or datafit.quadratic):
        h = h + DUAL_DAMPING
    quadratic = QuadraticModel(problem, columns, coef.copy())
    quadratic.expand(0.0, u, h)
    model = quadratic.model
    R = ws.regulariser.with_free_block(quadratic.extra) if quadratic.extra else ws.regulariser
    step = FaceStep(model, Face(R), alpha)
    if not 0 < len(step.which) <= LARGEST_FACTORISED:
        return u
    change = step.newton_point(OfModel(model, step.which).matrix(), walk=False)
    if change is None:
        return u
    dz = model.columns.scores(change, model.n_outputs)
    if problem.fit_intercept:  # the certificate rests on this, so leave it to no factorisation
        sums = datafit.average(u + datafit.hessian_product(h, dz))
        dz -= (datafit.intercept_inverse(h) @ sums)[:, None]
    return u + datafit.hessian_product(h, dz)


# The datafit's share of the gap at a factor `scale` on the dual point, and whether that is proven


def by_conjugate(datafit: Datafit, z: Floats, dual: Floats, scale: float) -> tuple[float, bool]:
    return datafit.fenchel_gap(z, scale * dual), True


def by_lower_bound(divergence: float, height: float, scaling_curvature: float, scale: float) -> tuple[float, bool]:
    return max(divergence, 0) + gap_by_lower_bound(height, scaling_curvature, scale), True


def by_estimate(datafit: Datafit, u: Floats, h: Floats, dual: Floats, scale: float) -> tuple[float, bool]:
    gaps = (scale * dual - u) ** 2 / (2 * np.maximum(h, ESTIMATE_FLOOR * h.mean() + TINY))
    return float(datafit.average(gaps).sum()), False
