"""A better dual point under a group penalty.

The gradient of each active group must have a certain length, and the gap is linear in how far it misses. A Newton
step on the lengths of the groups alone puts that right, and leaves a gap that is quadratic. So sweeps can stop at
the square root of the tolerance, which saves about half of them.
"""

import numpy as np

from .._kernels.columns import Columns
from .._kernels.lines import Lines
from .._kernels.model import Model
from .._types import Floats
from ..certificate import WorkingSet
from ..design.base import Store, combine
from ..problem import Form
from .linear import LARGEST_EXPANDED, settle
from .local import Expansion

OVERHEAD = 2e5  # nanoseconds of Python in a step
SAVED = 8  # sweeps


def pays(form: Form, ws: WorkingSet, model: Model) -> bool:
    _, l2, _, _, gamma, _ = ws.terms.arrays
    if gamma is None or model.is_gram or form.layout.n_outputs > 1 or not len(gamma) or l2.any() or not gamma.all():
        return False
    if form.family.kinked or not form.family.has_conjugate:
        return False
    active = len(ws.terms.blocks_of(np.flatnonzero(model.coef)))
    n, count = form.design.shape[0], active or len(gamma) / 2  # a first round has no support to go by
    fits = count <= 0.9 * n and n * len(gamma) <= max(LARGEST_EXPANDED, form.design.entries / 4)
    sweep = 2 * model.columns.cost * count / len(gamma)
    return fits and OVERHEAD + count * (2 * n + 0.01 * count * (n + count)) < SAVED * sweep


def step(form: Form, store: Store, ws: WorkingSet, coef: Floats, alpha: float, u: Floats, h: Floats) -> Floats:
    """The derivatives u after that step. With an intercept they sum to zero before it, and after."""
    l1, _, _, _, gamma, starts = ws.terms.arrays
    blocks = np.repeat(np.arange(len(gamma)), np.diff(starts))
    lengths = np.sqrt(np.bincount(blocks, coef * coef))
    active = np.flatnonzero(lengths)
    if not len(active):
        return u
    # Each active group becomes one column, its part of the scores, whose coefficient is now 1.
    columns = store.fetch(ws.features, ws.factors, np.maximum((lengths > 0).cumsum() - 1, 0)[blocks])
    parts, every = combine(columns, coef[None], len(active))[0], np.arange(len(active))
    slopes = alpha * (gamma * lengths + np.bincount(blocks, l1 * np.abs(coef)))[active]
    expansion = Expansion(
        form, Columns(Lines(parts), every, np.ones(len(every)), 0 * every), np.zeros(len(every)), slopes
    )
    expansion.reset(0.0, u, h)
    settle(expansion.model)
    moved = u + h * expansion.model.displacement()
    if form.fit_intercept:  # the certificate rests on this, so leave it to no linear algebra
        moved -= h * (form.average(moved) / np.maximum(form.average(h), 1e-300))
    return moved if np.abs(moved - u).max() <= np.abs(u).max() else u
