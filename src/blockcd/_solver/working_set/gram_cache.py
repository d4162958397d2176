"""The Gram matrix of a growing working set.

With it a coordinate update costs the size of the set and not the number of rows. That pays for least squares
on dense columns when the set is small beside the rows, and most of all along a path.
"""

import numpy as np

from ..._data.matrix import Store
from ..._kernels import Lines
from ..._model.canonical import Canonical
from ..._util.types import Indices
from .. import shortcuts
from ..certificate import WorkingSet
from ..linalg.hessian import Stored
from ..linalg.on_columns import OnColumns
from ..options import Options


class GramCache:
    def __init__(self, problem: Canonical, store: Store, capacity: float) -> None:
        """`capacity` is the most columns that it may hold."""
        self.problem, self.store, self.capacity = problem, store, capacity
        self.features = np.zeros(0, np.intp)
        self.slots = np.full(problem.matrix.shape[1], -1, np.intp)  # the place of each column among the features
        self.matrix = np.zeros((0, 0))

    def missing(self, ws: WorkingSet) -> Indices:
        """Return the columns that are not held yet. A working set may have any of a column's outputs."""
        new = ws.features[self.slots[ws.features] < 0]
        return new if self.problem.layout.n_outputs == 1 else np.unique(new)

    def pays(self, ws: WorkingSet, points: int, options: Options) -> bool:
        held = len(self.features)
        new = len(self.missing(ws))
        if not 0 < held + new <= self.capacity:
            return False
        return shortcuts.caches_gram(self.problem.matrix, held, new, len(ws.coords), points, options)

    def hessian(self, ws: WorkingSet) -> Stored:
        new = self.missing(ws)
        if len(new):
            self.extend(new)
        return Stored(Lines(self.matrix), self.slots[ws.features], ws.outputs, self.problem.layout.n_outputs)

    def extend(self, new: Indices) -> None:
        held = len(self.features)
        features = np.concatenate([self.features, new])
        columns = self.store.fetch(features, self.problem.layout.factors(features), np.zeros_like(features))
        weights = self.problem.datafit.weights
        if weights is None:
            rows = OnColumns(columns).rows_from(held) / columns.length
        else:
            rows = OnColumns(columns, weights[None]).rows_from(held)

        matrix = np.empty((len(features), len(features)))
        matrix[:held, :held] = self.matrix
        matrix[held:] = rows
        matrix[:held, held:] = rows[:, :held].T
        self.matrix = matrix
        self.features = features
        self.slots[new] = np.arange(held, len(features))
