"""`ModelSolver` for SLOPE, whose face is a pattern of signs, clusters and their order.

In the differences between the magnitudes of neighbouring clusters, that is a lasso with no negative coefficient. So a
Newton step on it walks from wall to wall as any other does, and two clusters merge at each.
"""

import numpy as np

from ..._kernels import Columns, Lines, Model
from ..._kernels.clusters import ClusterDescent
from ..._kernels.face_step import FaceStep
from ..._regulariser import SortedL1, SparseGroup
from ..._regulariser.face import Face
from ..._util import costs
from ..._util.types import Floats, Indices, constant
from ..linalg.hessian import Stored
from ..linalg.of_model import LARGEST_FACTORISED, OfModel, assembly_costs
from ..monitor import Monitor
from ..shortcuts import LARGEST_EXPANDED
from .model_solver import ModelSolver


class ClusterSolver(ModelSolver):
    sweeps = ClusterDescent
    has_exact_steps = True
    R: SortedL1

    def step_costs(self) -> tuple[float, float]:
        """There is no step by conjugate gradients, so the second cost is infinite."""
        n_members = max(int(np.count_nonzero(self.model.coef)), 1)
        n_clusters = self.descent.n_active
        if n_clusters > LARGEST_FACTORISED:
            return np.inf, np.inf
        assembly = min(self.assembly_costs(n_members, n_clusters))
        factorisation = n_clusters * n_clusters * (costs.FRESH + costs.MULTIPLY_ADD / 3 * n_clusters)
        return 3 * costs.STEP + assembly + factorisation, np.inf

    def assembly_costs(self, n_members: int, n_clusters: int) -> tuple[float, float]:
        """Return the cost of the clusters' Hessian: from that of their members, and from one summed column for each."""
        model = self.model
        n = model.columns.length
        column_cost = model.columns.cost / max(self.R.size, 1)
        from_members = from_sums = np.inf
        if n_members <= LARGEST_FACTORISED:
            from_members = min(assembly_costs(model, n_members, column_cost)) + costs.FRESH * n_members * n_members
        if not model.is_gram and n * n_clusters <= LARGEST_EXPANDED:
            product = n * n_clusters * (costs.FRESH + costs.WEIGHTED_PRODUCT * n_clusters)
            from_sums = costs.STEP + 2 * n_members * column_cost + product
        return from_members, from_sums

    def cluster_hessian(self, members: Indices, signs: Floats, counts: Indices) -> Floats | None:
        """Return the Hessian in the magnitudes of clusters with these counts of members, unless it is too large."""
        model = self.model
        n_clusters = len(counts)
        from_members, from_sums = self.assembly_costs(len(members), n_clusters)
        if min(from_members, from_sums) == np.inf or n_clusters > LARGEST_FACTORISED:
            return None
        if from_members <= from_sums:
            firsts = counts.cumsum() - counts
            rows = np.add.reduceat(OfModel(model, members).matrix() * signs[:, None], firsts)
            return np.add.reduceat(rows * signs, firsts, axis=1)
        clusters = np.arange(n_clusters)
        sums = model.columns.take(members).with_outputs(clusters.repeat(counts)).scores(signs, n_clusters)
        summed = Model(Columns.of(Lines(sums)), np.zeros(n_clusters), np.zeros(n_clusters), 1, model.centred)
        summed.reset(0.0, 0.0, model.weights, model.unit)
        return OfModel(summed, clusters).matrix()

    def step_on_face(self, alpha: float, factorise: bool, monitor: Monitor, wanted: float = 0.0) -> float:
        model = self.model
        coef = model.coef.copy()
        members = np.abs(coef).argsort()[::-1][: np.count_nonzero(coef)].copy()  # by falling magnitude
        signs = np.sign(coef[members])
        magnitudes = np.abs(coef[members])
        drops = -np.diff(magnitudes, append=0)
        lasts = drops.nonzero()[0]  # the last member of each cluster
        counts = np.diff(lasts, prepend=-1)
        H = self.cluster_hessian(members, signs, counts) if len(lasts) else None
        if H is None:
            return 0.0

        # A magnitude is the sum of the drops below it, so derivatives in the drops are cumulative sums.
        l2 = alpha * self.R.l2[0]
        H.flat[:: len(H) + 1] += l2 * counts
        H = H.cumsum(axis=0).cumsum(axis=1)
        slopes = (signs * model.gradients(members) + l2 * magnitudes).cumsum()[lasts]
        in_drops = Stored.of(H).model(drops[lasts], slopes, 0.0)
        zeros = constant(0, lasts.shape)
        lasso = SparseGroup(self.R.sums[lasts + 1], zeros, zeros, constant(np.inf, lasts.shape))
        step = FaceStep(in_drops, Face(lasso), alpha)
        end = step.newton_point(H)
        if end is None:
            return 0.0
        gain = step.backtrack(end, H)

        drops[lasts] = in_drops.coef
        coef[members] = signs * drops[::-1].cumsum()[::-1] + 0.0  # adding 0 turns -0 into 0
        model.value += in_drops.value - l2 / 2 * (coef @ coef - magnitudes @ magnitudes)
        model.move_to(coef)
        return gain
