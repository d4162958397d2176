"""A loss on rows that are not in memory: reads of X are dear, and a budget limits what is kept.

A working set's columns are gathered if they fit, and streamed if not.
"""

import numpy as np

from .._types import Floats, Indices
from ..certificate import Point, WorkingSet
from ..design import Tiled
from ..design.budget import Budget
from ..design.gathered import Gathered
from ..problem import Form
from .data import Data
from .hessian import Reduced
from .linear import conjugate_gradients
from .local import Local
from .monitor import Options
from .smooth import Smooth
from .streamed import Curvature, Stream, Streamed, is_smooth


def on_rows(form: Form, options: Options) -> Data:
    return OutOfCore(form, options) if isinstance(form.design, Tiled) else Data(form, options)


def of_data(form: Form, points: int, options: Options) -> Smooth:
    design, d = form.design, form.design.shape[1]
    fits = not isinstance(design, Tiled) or design.can_reduce(np.arange(d), d, Budget.of(options.memory))
    return Reduced(form, options) if fits and Reduced.pays(form, points, options) else on_rows(form, options)


class OutOfCore(Data):
    store: Gathered

    def __init__(self, form: Form, options: Options) -> None:
        super().__init__(form, options)
        assert isinstance(form.design, Tiled)
        self.design, self.budget = form.design, Budget.of(options.memory)
        self.first_batch = self.largest_batch = self.budget.batch(*self.design.shape, self.n_outputs)
        if self.gram is not None:  # it reads every column that it has ever held
            self.gram.capacity = min(self.budget.cached_gram, self.store.capacity)

    def affordable(self, blocks: Indices, anchor: Point, alpha: float) -> Indices:
        """Leave out the blocks under least pressure, unless that would leave the support no room to grow."""
        support = self.support(anchor)
        pressure = np.where(np.isin(blocks, support), np.inf, anchor.pressure[blocks])
        ranked = self.working_set(blocks[np.argsort(-pressure, kind="stable")])
        left_out = self.terms.blocks_of(np.sort(ranked.coords[self.store.room_for(ranked.features) :]))
        forced, wanting = int(np.sum(pressure == np.inf)), int(np.sum(pressure > alpha))
        least = max(min(1.05 * forced + 1, wanting), 1)
        return np.setdiff1d(blocks, left_out) if len(blocks) - len(left_out) >= least else blocks

    def holds_hessian(self, stream: Stream) -> bool:
        return self.design.can_reduce(stream.features, len(stream.places), self.budget)

    def restrict(self, ws: WorkingSet, anchor: Point, points_left: int) -> Local:
        if not self.store.fits(ws.features):
            holds_hessian = self.holds_hessian(Stream(self.form, ws))
            if holds_hessian or is_smooth(ws.terms):
                self.last = None
                return Streamed(self.form, ws, anchor, self.options, holds_hessian)
        return super().restrict(ws, anchor, points_left)  # the store reads in place what it cannot hold, or refuses

    def sharpens(self, ws: WorkingSet, local: Local) -> bool:
        return False

    def multiply(self, ws: WorkingSet, coefs: Floats) -> Floats:
        return super().multiply(ws, coefs) if self.store.fits(ws.features) else Stream(self.form, ws).multiply(coefs)

    def free_step(self, ws: WorkingSet, loose: Indices, u: Floats, h: Floats) -> Floats:
        if self.store.fits(ws.features[loose]):
            return super().free_step(ws, loose, u, h)
        stream = Stream(self.form, ws, loose)
        curvature, dz = Curvature(stream, np.maximum(h, 1e-30)), np.zeros(u.shape)
        product = curvature.matrix.__matmul__ if self.holds_hessian(stream) else curvature.product
        gradient, diagonal = curvature.gradient(u, dz), curvature.diagonal()
        # To go below the gradient's rounding error would chase it along flat directions.
        noise = 1e-14 * np.sqrt(self.form.average(u * u).sum()) * np.linalg.norm(self.spread(ws.features[loose]))
        steps = conjugate_gradients(product, gradient, diagonal, max(1e-9, noise / (np.linalg.norm(gradient) or 1)))
        step = np.zeros(len(loose))
        for _, better in zip(range(1000), steps, strict=False):
            step = better
        dz = stream.multiply(step[None])[0]
        return dz + curvature.shift(u, dz)
