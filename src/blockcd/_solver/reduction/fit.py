"""Coefficients in the caller's units, and what they give on some rows."""

from typing import Any, NamedTuple

import numpy as np

from ..._data.matrix import Matrix
from ..._datafit import Datafit
from ..._model.canonical import penalty_of
from ..._regulariser import Layout
from ..._util.types import Floats


class Fit(NamedTuple):
    coef: Floats  # (outputs, columns)
    intercept: Floats

    def coordinates(self, layout: Layout) -> Floats:
        return np.ascontiguousarray(layout.coordinates(self.coef))

    def penalty(self, problem: Any, alpha: float) -> float:
        return penalty_of(problem, self.coordinates(problem.layout), alpha)

    def along(self, direction: "Fit", distance: float) -> "Fit":
        return Fit(self.coef + distance * direction.coef, self.intercept + distance * direction.intercept)

    def scores(self, matrix: Matrix) -> Floats:
        """Return X w + b, with a row for each output."""
        features = np.flatnonzero(self.coef.any(axis=0))
        if not len(features):
            return self.intercept[:, None].repeat(matrix.shape[0], axis=1)
        coefs = np.ascontiguousarray(self.coef[:, features])
        return matrix.matvec(features, coefs) + (self.intercept + coefs @ matrix.centre[features])[:, None]

    def loss(self, datafit: Datafit, matrix: Matrix) -> float:
        scores = self._replace(intercept=self.intercept - datafit.base).scores(matrix)
        with np.errstate(over="ignore", invalid="ignore"):
            return datafit.evaluate(scores if datafit.offset is None else scores + datafit.offset)[0]
