"""Dual-point refinement under a group penalty.

The gradient of each active group must have a certain length, and the gap is linear in how far it misses. A Newton
step on the lengths of the groups alone puts that right, and leaves a gap that is quadratic. So sweeps can stop at
the square root of the tolerance, which saves about half of them.
"""

import numpy as np

from ..._canonical import Canonical
from ..._kernels.columns import Columns
from ..._kernels.lines import Lines
from ..._matrix.base import Store, matvec
from ..._types import TINY, Floats
from ..certificate import WorkingSet
from .newton import QuadraticModel


def refined(
    problem: Canonical, store: Store, ws: WorkingSet, coef: Floats, alpha: float, u: Floats, h: Floats
) -> Floats:
    """The derivatives u after that step. With an intercept they sum to zero before it, and after."""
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
