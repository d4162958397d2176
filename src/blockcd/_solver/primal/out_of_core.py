"""The primal solver on X outside memory: reads are dear, and a budget limits what is kept.

A working set's columns are gathered if they fit, and streamed if not.
"""

from functools import cached_property

import numpy as np

from ..._canonical import Canonical
from ..._matrix.budget import Budget
from ..._types import Floats, Indices
from .. import shortcuts
from ..certificate import Point, WorkingSet
from ..linear import ACCURACY, conjugate_gradients, last
from ..options import Options
from .dual_point import NewtonStep
from .gram_cache import GramCache
from .on_rows import OnRows
from .streamed import Curvature, Stream, StreamedNewton
from .subproblem import Subproblem

LEAST_GROWTH = 1.05  # of the support: a working set with less room is streamed, and not cut
GRADIENT_NOISE = 1e-14  # for a column and a residual of unit size. To go below it would chase it along flat directions


class OutOfCore(OnRows):
    name = "out-of-core"

    def __init__(self, problem: Canonical, options: Options) -> None:
        super().__init__(problem, options)
        self.budget = Budget.of(options.memory)
        self.first_batch = self.largest_batch = self.budget.batch(*self.matrix.shape, self.layout.n_outputs)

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
        left_out = self.regulariser.blocks_of(np.sort(ranked.coords[self.store.room_for(ranked.features) :]))
        least = max(min(LEAST_GROWTH * np.sum(norms == np.inf) + 1, np.sum(norms > alpha)), 1)
        return np.setdiff1d(blocks, left_out) if len(blocks) - len(left_out) >= least else blocks

    def restrict(self, ws: WorkingSet, start: Point, points_left: int, mode: shortcuts.Mode) -> Subproblem:
        if not self.has_columns(ws):
            holds_hessian = self.holds_hessian(stream := self.stream(ws))
            if holds_hessian or ws.regulariser.ridge_weights() is not None:
                may_escape = self.may_escape(start, mode)
                return StreamedNewton(stream, ws, start, self.options, may_escape, holds_hessian)
        return super().restrict(
            ws, start, points_left, mode
        )  # the store reads in place what it cannot hold, or refuses

    def matvec(self, ws: WorkingSet, coefs: Floats) -> Floats:
        return super().matvec(ws, coefs) if self.has_columns(ws) else self.stream(ws).matvec(coefs)

    def free_step(self, ws: WorkingSet, loose: Indices, z: Floats) -> NewtonStep:
        if self.store.fits(ws.features[loose]):
            return super().free_step(ws, loose, z)
        stream, spread = self.stream(ws, loose), np.linalg.norm(self.spread(ws.features[loose]))
        held = self.holds_hessian(stream) and not self.problem.uses_hessian

        def step(u: Floats, h: Floats) -> tuple[Floats, Floats]:
            curvature = Curvature(stream, z, h)
            product = curvature.matrix.__matmul__ if held else curvature.product
            gradient, size = curvature.gradient(u), np.sqrt(self.datafit.average(u * u).sum()) * spread
            accuracy = max(ACCURACY, GRADIENT_NOISE * size / (np.linalg.norm(gradient) or 1))
            steps = conjugate_gradients(product, gradient, curvature.diagonal(), accuracy)
            dz = stream.matvec(last(steps, len(loose))[None])[0]
            return (dz := dz + curvature.shift(u + curvature.bend(dz))), curvature.bend(dz)

        return step
