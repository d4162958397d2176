"""The primal solver on X outside memory: reads are dear, and a budget limits what is kept.

A working set's columns are gathered if they fit, and streamed if not.
"""

from functools import cached_property

import numpy as np

from ..._data.matrix.budget import Budget
from ..._model.canonical import Canonical
from ..._util.types import Floats, Indices
from .. import shortcuts
from ..certificate import Point, WorkingSet
from ..linalg.conjugate_gradients import ACCURACY, newton_step
from ..newton.streamed import Stream, Streamed, StreamedNewton
from ..newton.subproblem import Subproblem
from ..options import Options
from ..shortcuts import Mode
from .dual_point import NewtonStep
from .gram_cache import GramCache
from .on_rows import OnRows

LEAST_GROWTH = 1.05  # of the support: a working set with less room is streamed, and not cut
BATCH_SCANS = 5  # of work end a batch. Its scan is then cheap, and its set may be too small or its points unwanted
LEAST_GRADIENT = 1e-14  # for a column and a residual of unit size. To go below it would chase it along flat directions


class OutOfCore(OnRows):
    name = "out-of-core"

    def __init__(self, problem: Canonical, options: Options) -> None:
        super().__init__(problem, options)
        self.budget = Budget.of(options.memory)
        self.first_batch = self.largest_batch = self.budget.batch(*self.matrix.shape, self.layout.n_outputs)
        self.most_batch_work = BATCH_SCANS * self.scan_cost

    @cached_property
    def gram_cache(self) -> GramCache:
        """It reads every column that it has ever held."""
        return GramCache(self.problem, self.store, min(self.budget.cached_gram, self.store.capacity))

    def has_columns(self, ws: WorkingSet) -> bool:
        return self.store.fits(ws.features)

    def holds_hessian(self, stream: Stream) -> bool:
        return shortcuts.holds_hessian(self.matrix, stream.features, len(stream.places), self.options)

    def affordable(self, blocks: Indices, start: Point, alpha: float) -> Indices:
        """Leave out the blocks of least dual norm, unless that would leave the support no room to grow."""
        norms = np.where(np.isin(blocks, self.support(start)), np.inf, start.dual_norms[blocks])
        ranked = self.working_set(blocks[np.argsort(-norms, kind="stable")])
        room = self.store.room_for(ranked.features)
        left_out = self.regulariser.blocks_of(np.sort(ranked.coords[room:]))
        n_support = np.sum(norms == np.inf)
        n_wanted = np.sum(norms > alpha)
        least = max(min(LEAST_GROWTH * n_support + 1, n_wanted), 1)
        return np.setdiff1d(blocks, left_out) if len(blocks) - len(left_out) >= least else blocks

    def restrict(self, ws: WorkingSet, start: Point, points_left: int, mode: Mode) -> Subproblem:
        if not self.has_columns(ws):
            stream = self.stream(ws)
            holds_hessian = self.holds_hessian(stream)
            if holds_hessian or ws.regulariser.ridge_weights() is not None:
                return StreamedNewton(stream, ws, start, self.options, self.may_escape(start, mode), holds_hessian)
        # The store reads in place what it cannot hold, or refuses.
        return super().restrict(ws, start, points_left, mode)

    def matvec(self, ws: WorkingSet, coefs: Floats) -> Floats:
        return super().matvec(ws, coefs) if self.has_columns(ws) else self.stream(ws).matvec(coefs)

    def free_step(self, ws: WorkingSet, loose: Indices, z: Floats) -> NewtonStep:
        if self.store.fits(ws.features[loose]):
            return super().free_step(ws, loose, z)
        stream = self.stream(ws, loose)
        spread = np.linalg.norm(self.spread(ws.features[loose]))
        holds_hessian = self.holds_hessian(stream) and not self.problem.uses_hessian

        def step(u: Floats, h: Floats) -> tuple[Floats, Floats]:
            hessian = Streamed(stream, z, h)
            gradient = hessian.gradient(u)
            noise = LEAST_GRADIENT * np.sqrt(self.datafit.average(u * u).sum()) * spread
            accuracy = max(ACCURACY, noise / (np.linalg.norm(gradient) or 1))
            change = newton_step(hessian.stored() if holds_hessian else hessian, gradient, accuracy)
            dz = stream.matvec(change[None])[0]
            dz = dz + hessian.shift(u + hessian.operator(dz))
            return dz, hessian.operator(dz)

        return step
