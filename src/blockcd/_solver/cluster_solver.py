"""`ModelSolver` for SLOPE, whose face is a pattern of signs, clusters and their order.

In the differences between the magnitudes of neighbouring clusters, that is a lasso with no negative coefficient. So a
Newton step on it walks from wall to wall as any other does, and two clusters merge at each.
"""

import numpy as np

from .. import _costs
from .._kernels import Columns, Lines, Model
from .._kernels.clusters import ClusterDescent
from .._kernels.face_step import FaceStep
from .._regulariser import SortedL1, SparseGroup
from .._regulariser.face import Face
from .._types import Floats, Indices, constant
from . import shortcuts
from .linear import hessian
from .model_solver import ModelSolver
from .monitor import Monitor


class ClusterSolver(ModelSolver):
    sweeps = ClusterDescent
    R: SortedL1

    def step_costs(self) -> tuple[float, float]:
        """There is no iterative step."""
        k, m = max(int(np.count_nonzero(self.model.coef)), 1), self.descent.n_active
        building = min(self.hessian_costs(k, m))
        if m > shortcuts.LARGEST_FACTORISED:
            return np.inf, np.inf
        return 3 * _costs.STEP + building + m * m * (_costs.FRESH + _costs.MULTIPLY_ADD / 3 * m), np.inf

    def hessian_costs(self, k: int, m: int) -> tuple[float, float]:
        """Of m clusters: from the Hessian of their k coordinates, and from one summed column for each."""
        model, n, column = self.model, self.model.columns.length, self.model.columns.cost / max(self.R.size, 1)
        whole = min(shortcuts.hessian_costs(model, k, column)) + _costs.FRESH * k * k
        summed = _costs.STEP + 2 * k * column + n * m * (_costs.FRESH + _costs.WEIGHTED_PRODUCT * m)
        fits = not model.is_gram and n * m <= shortcuts.LARGEST_EXPANDED
        return whole if k <= shortcuts.LARGEST_FACTORISED else np.inf, summed if fits else np.inf

    def hessian(self, which: Indices, signs: Floats, sizes: Indices) -> Floats | None:
        model, m, costs = self.model, len(sizes), self.hessian_costs(len(which), len(sizes))
        if min(costs) == np.inf or m > shortcuts.LARGEST_FACTORISED:
            return None
        if costs[0] <= costs[1]:
            firsts = sizes.cumsum() - sizes
            return np.add.reduceat(np.add.reduceat(hessian(model, which) * signs[:, None], firsts) * signs, firsts, 1)
        sums = model.columns.take(which).with_outputs(np.arange(m).repeat(sizes)).scores(signs, m)
        summed = Model(Columns.of(Lines(sums)), np.zeros(m), np.zeros(m), 1, model.centred)
        summed.reset(0.0, 0.0, model.weights, model.unit)
        return hessian(summed, np.arange(m))

    def step_on_face(self, alpha: float, factorise: bool, monitor: Monitor, wanted: float = 0.0) -> float:
        model, R, coef = self.model, self.R, self.model.coef.copy()
        which = np.abs(coef).argsort()[::-1][: np.count_nonzero(coef)].copy()
        signs, sizes, l2 = np.sign(coef[which]), np.abs(coef[which]), alpha * R.l2[0]
        drops = -np.diff(sizes, append=0)
        counts, m = np.diff(lasts := drops.nonzero()[0], prepend=-1), int(np.count_nonzero(drops))
        if not m or (H := self.hessian(which, signs, counts)) is None:
            return 0.0
        H.flat[:: m + 1] += l2 * counts
        H = H.cumsum(axis=0).cumsum(axis=1)
        slopes = (signs * model.gradients(which) + l2 * sizes).cumsum()[lasts]
        reduced = Model(Columns.of(Lines(H)), drops[lasts], slopes, 1, is_gram=True)
        reduced.reset(0.0, 0.0)
        lasso = SparseGroup(R.sums[lasts + 1], *(constant(value, (m,)) for value in (0, 0, np.inf)))
        step = FaceStep(reduced, Face(lasso), alpha)
        if (end := step.newton_point(H)) is None:
            return 0.0
        gain = step.backtrack(end, H)
        drops[lasts] = reduced.coef
        coef[which] = signs * drops[::-1].cumsum()[::-1] + 0.0
        model.value += reduced.value - l2 / 2 * (coef @ coef - sizes @ sizes)
        model.move_to(coef)
        return gain
