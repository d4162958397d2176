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

from ..._canonical import Canonical
from ..._datafit import Datafit
from ..._kernels import Columns, Lines
from ..._kernels.face_step import FaceStep
from ..._matrix.base import Store, matvec
from ..._regulariser.face import Face
from ..._types import EPS, TINY, Floats
from ..certificate import WorkingSet
from ..linear import hessian
from ..shortcuts import LARGEST_FACTORISED
from ..stall import StallDetector
from .newton import QuadraticModel

NewtonStep = Callable[[Floats, Floats], tuple[Floats, Floats]]  # from u and h, to the changes in z and in u

LEAST_DAMPING = 1e-14  # of the safe curvature, for a loss that may have none at all
MOST_STEPS = 100  # towards a true gradient. Where h is not the Hessian, they converge only linearly
SETTLED = 1e-9  # the largest last change in it, as a share of its size: what the model misses of that is rounding
TAIL = 0.4  # of the decrement: the slope that is left after a Newton step along an exponential tail is about twice this
LONG, ENDLESS = 0.5, 1e3  # ranges of a step in the scores: along such a tail; and where it has no curvature left
FLATTEST = 1e-3  # of the mean curvature: the least that the estimate takes for a row


class DualPoint(NamedTuple):
    u: Floats
    decrement: float = 0.0  # what the Newton step gains
    escaping: bool = False  # it is long although it gains little, as on separable classes


def orthogonal(datafit: Datafit, z: Floats, u: Floats, h: Floats, step: NewtonStep) -> tuple[DualPoint, Floats]:
    """The dual point after one Newton step, and that step."""
    if not (datafit.exponential_tail or datafit.quadratic):
        h = h + LEAST_DAMPING * datafit.safe_curvature(z, h)
    dz, du = step(u, h)
    moved = du / np.maximum(h, TINY) if datafit.softmax else dz  # a shift of all classes alike changes nothing
    with np.errstate(over="ignore"):  # a row that has no curvature left may move without limit
        decrement, reach = (float(datafit.average(one * moved).sum()) for one in (0.5 * du, np.abs(du) * moved))
    escaping = datafit.exponential_tail and reach > decrement > 0
    if datafit.exponential_tail and not datafit.separable:  # no row shows it, so look at the slope at its end
        decrement, spread = max(-0.5 * float(datafit.average(u * dz)[0]), 0), np.ptp(dz)
        with np.errstate(all="ignore"):
            slope = datafit.average(datafit.evaluate(z + dz)[1] * dz)[0] if spread > LONG else 0
        escaping = bool(slope < -TAIL * decrement or spread > ENDLESS)
    return DualPoint(u + du, decrement, escaping), dz


def tangent(datafit: Datafit, z: Floats, step: NewtonStep) -> tuple[Floats, Floats, float] | None:
    """A true gradient v = f'(t) that is orthogonal, t, and the divergence f(z) - f(t) - v.(z - t); or None."""
    t, stall = z, StallDetector(2, 0.9)
    first, u, h = datafit.evaluate(z)
    loss = first
    for _ in range(MOST_STEPS):
        dual, dz = orthogonal(datafit, t, u, h, step)
        change = float(np.sqrt(datafit.average((dual.u - u) ** 2).sum() / (datafit.average(u * u).sum() or 1)))
        if change <= 4 * EPS or stall.update(change, False):
            break
        with np.errstate(all="ignore"):
            loss, u, h = datafit.evaluate(t := t + dz)
        if not loss <= first + SETTLED * abs(first):
            return None
    return (dual.u, t, first - loss - float(datafit.average(dual.u * (z - t)).sum())) if change <= SETTLED else None


def refined(
    problem: Canonical, store: Store, ws: WorkingSet, coef: Floats, alpha: float, u: Floats, h: Floats
) -> Floats:
    """The derivatives u after refinement. With an intercept they sum to zero before it, and after."""
    norms, average = ws.regulariser.block_norms(coef), problem.datafit.average
    if norms is None or not (count := int(np.count_nonzero(norms))):
        return u
    # Each active group becomes one column, its part of the scores, whose coefficient is now 1.
    groups = np.repeat(np.maximum((norms > 0).cumsum() - 1, 0), np.diff(ws.regulariser.starts))
    parts = Columns.of(Lines(matvec(store.fetch(ws.features, ws.factors, groups), coef[None], count)[0]))
    moved = u + h * QuadraticModel(problem, parts, np.zeros(count), alpha * norms[norms > 0]).newton_step(u, h)
    if problem.fit_intercept:  # the certificate rests on this, so leave it to no linear algebra
        moved -= h * (average(moved) / np.maximum(average(h), TINY))
    return moved if np.abs(moved - u).max() <= np.abs(u).max() else u


def on_face(
    problem: Canonical, columns: Columns, ws: WorkingSet, coef: Floats, alpha: float, u: Floats, h: Floats
) -> Floats:
    """The derivatives u after a Newton step on the whole active face, which is never added to the coefficients.

    It may lie below their rounding. So it removes the noise of the scores from the gradient, where a weak penalty
    or a long column would magnify that in the gap.
    """
    datafit, quadratic = problem.datafit, QuadraticModel(problem, columns, coef.copy())
    if not (datafit.exponential_tail or datafit.quadratic):
        h = h + LEAST_DAMPING
    quadratic.expand(0.0, u, h)
    model, R = quadratic.model, ws.regulariser
    step = FaceStep(model, Face(R.with_free_block(quadratic.extra) if quadratic.extra else R), alpha)
    if (
        not 0 < len(step.which) <= LARGEST_FACTORISED
        or (change := step.newton_point(hessian(model, step.which), False)) is None
    ):
        return u
    dz = model.columns.scores(change, model.n_outputs)
    if problem.fit_intercept:  # the certificate rests on this, so leave it to no factorisation
        dz -= (datafit.intercept_inverse(h) @ datafit.average(u + datafit.hessian_product(h, dz)))[:, None]
    return u + datafit.hessian_product(h, dz)


def by_conjugate(datafit: Datafit, z: Floats, dual: Floats, scale: float) -> tuple[float, bool]:
    return datafit.fenchel_gap(z, scale * dual), True


def by_lower_bound(divergence: float, height: float, curvature: float, scale: float) -> tuple[float, bool]:
    """`curvature` is the datafit's `scaling_curvature`."""
    scaling = min((1 - scale) * height, (1 - scale) ** 2 * curvature) if scale < 1 else 0
    return max(divergence, 0) + scaling, True


def by_estimate(datafit: Datafit, u: Floats, h: Floats, dual: Floats, scale: float) -> tuple[float, bool]:
    gaps = (scale * dual - u) ** 2 / (2 * np.maximum(h, FLATTEST * h.mean() + TINY))
    return float(datafit.average(gaps).sum()), False
