"""Groups that overlap, as the latent group lasso of Jacob, Obozinski and Vert (2009).

Each group has its own latent coefficient for each of its columns. That is a problem with disjoint groups, on a view of
X in which columns repeat. The caller's coefficient is the sum of the latent ones.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from .._data.matrix.selected import Selected
from .._model.canonical import Canonical, Shared
from .._util.types import Floats
from ..result import Iterate, Solution
from .options import Options


class Latent:
    def __init__(self, original: Canonical) -> None:
        assert original.overlap
        columns, regulariser, layout, structure = original.overlap
        self.columns = columns
        self.d = original.layout.n_features
        self.problem = replace(
            original,
            matrix=Selected(original.matrix, columns),
            regulariser=regulariser,
            layout=layout,
            structure=structure,
            overlap=None,
            coef_shape=(*original.coef_shape[:-1], len(columns)),
            mean=original.mean[columns],
            variance=original.variance[columns],
            null_gradient=None if original.null_gradient is None else original.null_gradient[:, columns],
            shared=Shared(original.shared.users, original.shared.folds),
            factors=None,
        )

    def start(self, x0: Floats | None) -> Floats | None:
        """Share each coefficient equally among its groups."""
        return None if x0 is None else (x0 / np.bincount(self.columns))[..., self.columns]

    def summed(self, coef: Floats) -> Floats:
        rows = [np.bincount(self.columns, own, self.d) for own in np.atleast_2d(coef)]
        return np.reshape(rows, (*coef.shape[:-1], self.d))

    def options(self, options: Options) -> Options:
        callback = options.callback
        if callback is None:
            return options

        def shown(iterate: Iterate) -> object:
            return callback(replace(iterate, coef=self.summed(iterate.coef)))

        options = copy(options)
        options.callback = shown
        return options

    def restored(self, solution: Solution) -> Solution:
        outputs, features = np.divmod(solution.places, len(self.columns))
        places, sums = np.unique(outputs * self.d + self.columns[features], return_inverse=True)
        values = np.bincount(sums, solution.values, len(places)).astype(float)
        direction = solution.direction
        if direction is not None:
            direction = direction._replace(coef=self.summed(direction.coef))
        return solution._replace(places=places[values != 0], values=values[values != 0], direction=direction)
