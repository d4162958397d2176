"""The primal solver on X in memory.

A subproblem sweeps the columns of its working set. A shortcut may put their Gram matrix in their place, or 16-bit
copies, which measure only the change from an exact gradient. A point is always evaluated on X itself.
"""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._data.matrix.base import Store
from ..._data.matrix.budget import SMALLEST_GRAM
from ..._datafit import Datafit
from ..._kernels import Columns, Model
from ..._model.canonical import Canonical
from ..._util.types import Floats, Indices
from .. import shortcuts
from ..certificate import Point, WorkingSet
from ..newton.exact_newton import HessianCache, NewtonOnHessian
from ..newton.gradient_steps import GradientSteps
from ..newton.streamed import Stream
from ..newton.subproblem import QuadraticSubproblem, Subproblem, Trial
from ..newton.swept_newton import NewtonOnColumns
from ..options import Options
from ..shortcuts import Mode
from .evaluation import EvaluatedOnRows
from .gram_cache import GramCache
from .least_norm import LeastNorm
from .smooth import SMALLEST_SET

BATCH_SCORES = 2 * 10**6  # numbers in the vectors of a batch, so that they stay in cache
LARGEST_BATCH = 24  # points, which fill whole tiles of a product
VECTORS_PER_READ = 6  # further vectors that double the cost of a scan

# A first working set that costs about one scan has this share of the coordinates
DENSE_SHARE = 1 / 16
SPARSE_SHARE = 1 / 400

MANY = 0.25  # if this share of the coordinates wants in, all are quantised at once
WIDEST_WHOLE = 20  # unless there are more than so many for each row, of which few could stay


class OnRows(EvaluatedOnRows):
    name = "primal"

    def __init__(self, problem: Canonical, options: Options) -> None:
        super().__init__(problem, options)
        n, d = self.matrix.shape
        n_outputs = self.layout.n_outputs
        self.scan_cost = self.matrix.scan_cost * (1 + (n_outputs - 1) / VECTORS_PER_READ)
        self.largest_batch = min(BATCH_SCORES // (n_outputs * (5 * n + d)), LARGEST_BATCH) or 1
        share = SPARSE_SHARE if self.matrix.sparse else DENSE_SHARE
        self.first_size = max(SMALLEST_SET, n_outputs * min(d * share, n))
        self.streams = shortcuts.streams(problem, options)
        self.centres = problem.fit_intercept and not self.matrix.centred  # implicitly, in each model
        self.hessian_cache = HessianCache()

    def with_datafit(self, datafit: Datafit, null_loss: float, options: Options) -> Self:
        """Return the same columns, with whatever has been copied of them, under another loss of the same rows."""
        other = self.under(self.regulariser, options)
        other.datafit = datafit
        other.problem = replace(self.problem, datafit=datafit, null_loss=null_loss, null_gradient=None)
        return other

    @cached_property
    def quantised_store(self) -> Store | None:
        return self.matrix.quantised_store()

    @cached_property
    def gram_cache(self) -> GramCache:
        memory = np.inf if self.options.memory is None else self.options.memory
        room = max(SMALLEST_GRAM, min(2.0 * self.matrix.entries, memory))
        return GramCache(self.problem, self.store, np.sqrt(room / 8))

    @cached_property
    def projection(self) -> LeastNorm:
        assert self.source is not None
        return LeastNorm(self.source, self.options)

    def least_norm(self, ws: WorkingSet, trial: Trial) -> Trial:
        return self.projection(ws, trial)

    def stream(self, ws: WorkingSet, which: Indices | slice = slice(None)) -> Stream:
        return Stream(self.problem, ws, which, self.count_scan)

    def count_scan(self) -> None:
        self.scans += 1

    def stop_streaming(self) -> None:
        self.streams = False

    def quantised(self, size: int, loss: float, mode: Mode) -> Store | None:
        """Return the store of 16-bit columns, if so many coordinates are to be swept on it."""
        return self.quantised_store if shortcuts.quantises(self.problem, size, loss, mode, self.options) else None

    def takes_all(self, wanted: float, points: int, mode: Mode) -> bool:
        """Unshrinking on a quantised copy costs a third of a scan, so the copy pays once it saves a few rounds."""
        n = self.datafit.n_rows
        size = self.regulariser.size
        if size <= SMALLEST_SET or size * n < shortcuts.SMALL_X or self.streams:
            return True
        wants_many = points == 1 and MANY * size < wanted and size < WIDEST_WHOLE * n
        return wants_many and self.quantised(size, self.problem.null_loss, mode) is not None

    def refines(self, ws: WorkingSet, subproblem: Subproblem) -> bool:
        if not self.matrix.in_memory or len(self.free) or self.streams:
            return False
        return shortcuts.refines(self.problem, ws, subproblem.solver.model, self.options)

    def may_escape(self, start: Point, mode: Mode) -> bool:
        """Return whether Newton steps end once they go far but gain little. A loss may be tiny at its minimum."""
        if self.options.has_minimiser:
            return self.options.review is not None and mode < Mode.SAFE
        return start.escaping or mode < Mode.SAFE

    def restrict(self, ws: WorkingSet, start: Point, points_left: int, mode: Mode) -> Subproblem:
        problem, options = self.problem, self.options
        may_escape = self.may_escape(start, mode)
        if mode > Mode.FAST or ws.whole is not problem.regulariser:
            self.stop_streaming()
        if self.streams:
            return GradientSteps(self.stream(ws), ws, start, options, may_escape, self.stop_streaming)
        if shortcuts.exact_hessian(problem, len(ws.coords), options):
            return NewtonOnHessian(problem, ws, self.columns(ws), start, options, may_escape, self.hessian_cache)
        if self.caches_gram(ws, points_left, mode):
            return self.on_gram_cache(ws, start)

        store = self.quantised(len(ws.coords), start.loss, mode)
        if store is None:
            columns, exact = self.columns(ws), []
        else:
            columns = store.fetch(ws.features, ws.factors, ws.outputs)
            exact = [start.gradient[ws.coords], self.datafit.shares * start.dual]
        if self.datafit.quadratic:
            return self.on_columns(ws, start, columns, *exact)
        return NewtonOnColumns(problem, ws, columns, start, options, may_escape, *exact)

    # Least squares

    def caches_gram(self, ws: WorkingSet, points_left: int, mode: Mode) -> bool:
        is_possible = self.datafit.quadratic and mode < Mode.SAFE and not self.matrix.sparse and not self.centres
        return is_possible and self.gram_cache.pays(ws, points_left, self.options)

    def weighted_residual(self, start: Point) -> Floats:
        return (start.scores - self.datafit.y) * self.datafit.shares

    def on_gram_cache(self, ws: WorkingSet, start: Point) -> Subproblem:
        columns = self.columns(ws)
        hessian = self.gram_cache.hessian(ws)
        model = hessian.model(start.on(ws), columns.rmatvec(self.weighted_residual(start)), start.loss)
        return QuadraticSubproblem(model, ws.regulariser, self.criterion.null_loss, self.options, "gram_cache")

    def on_columns(
        self,
        ws: WorkingSet,
        start: Point,
        columns: Columns,
        gradient: Floats | None = None,
        reference: Floats | None = None,
    ) -> Subproblem:
        """Quantised columns get an exact `gradient` at a `reference` residual."""
        residual = self.weighted_residual(start)
        if reference is not None:
            residual -= reference
        linear = np.zeros(len(ws.coords)) if gradient is None else gradient
        model = Model(columns, start.on(ws), linear, self.layout.n_outputs, self.centres)
        model.reset(start.loss, residual, *self.datafit.unit_curvature)
        taken = ["quantised"] if columns.quantised else []
        return QuadraticSubproblem(model, ws.regulariser, self.criterion.null_loss, self.options, *taken)
