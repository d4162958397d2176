"""The Gram matrix of a growing working set.

With it a coordinate update costs the size of the set and not the number of rows. That pays for least squares
on dense columns when the set is small beside the rows, and most of all along a path.
"""

import numpy as np

from ... import _costs
from ..._canonical import Canonical
from ..._kernels import Columns, Lines, inner_products
from ..._matrix import Store
from ..._types import Floats, Indices
from .. import shortcuts
from ..certificate import WorkingSet
from ..linear import over_bands
from ..options import Options


class GramCache:
    def __init__(self, problem: Canonical, store: Store, capacity: float) -> None:
        """`capacity` is the most columns that it may hold."""
        self.problem, self.store, self.capacity = problem, store, capacity
        self.slots = np.full(problem.matrix.shape[1], -1, np.intp)
        self.features, self.matrix = np.zeros(0, np.intp), np.zeros((0, 0))

    def missing(self, ws: WorkingSet) -> Indices:
        """The columns that are not held yet. A working set may have any of a column's outputs."""
        new = ws.features[self.slots[ws.features] < 0]
        return new if self.problem.layout.n_outputs == 1 else np.unique(new)

    def pays(self, ws: WorkingSet, points: int, options: Options) -> bool:
        matrix, held, new = self.problem.matrix, len(self.features), len(self.missing(ws))
        return 0 < held + new <= self.capacity and shortcuts.caches_gram(
            matrix, held, new, len(ws.coords), points, options
        )

    def columns(self, ws: WorkingSet) -> Columns:
        new = self.missing(ws)
        if len(new):
            self.extend(new)
        return Columns(Lines(self.matrix), self.slots[ws.features], np.ones(len(ws.features)), ws.outputs)

    def extend(self, new: Indices) -> None:
        weights, old = self.problem.datafit.weights, len(self.features)
        features = np.concatenate([self.features, new])
        columns = self.store.fetch(features, self.problem.layout.factors(features), np.zeros_like(features))

        def product(start: int, stop: int) -> Floats:
            band = columns.dense(start, stop)
            if weights is not None:
                band *= np.sqrt(weights[start:stop])
            return np.hstack([inner_products(band[old:], band[:old]), inner_products(band[old:])])

        rows = over_bands(product, columns, _costs.MULTIPLY_ADD * columns.length * len(new) * len(features))
        matrix = np.empty((len(features), len(features)))
        matrix[:old, :old], matrix[old:] = self.matrix, rows / columns.length if weights is None else rows
        matrix[:old, old:] = matrix[old:, :old].T
        self.features, self.matrix = features, matrix
        self.slots[new] = np.arange(old, len(features))
