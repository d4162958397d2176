"""With no penalty at all, many coefficients may give the same scores. The limit of ridge is the one of least norm."""

from functools import cached_property

import numpy as np

from ..._model.canonical import Canonical
from ..._util.types import Floats
from ..certificate import WorkingSet
from ..least_squares import LeastSquares
from ..newton.subproblem import Trial
from ..options import Options


class LeastNorm:
    def __init__(self, problem: Canonical, options: Options) -> None:
        self.problem, self.options = problem, options

    @cached_property
    def system(self) -> LeastSquares | None:
        """The least-squares system of X, if the fit may have many minimisers and no bound decides among them."""
        problem = self.problem
        R = problem.regulariser
        if problem.is_identified or not (R.is_unconstrained() and R.admits_zero()):
            return None
        system = LeastSquares(problem, self.options)
        return system if self.shifts_outputs or not system.is_unique else None

    @property
    def shifts_outputs(self) -> bool:
        """Whether all outputs can move together at no cost."""
        return self.problem.datafit.shift_invariant and self.problem.layout.n_outputs > 1

    def __call__(self, ws: WorkingSet, trial: Trial) -> Trial:
        problem = self.problem
        if ws.whole is not problem.regulariser or self.system is None:
            return trial
        coef, intercept = trial
        w: Floats = np.zeros((problem.layout.n_outputs, problem.layout.n_features))
        w[ws.outputs, ws.features] = coef * ws.factors
        least = w - w.mean(axis=0) if self.shifts_outputs else w
        if not self.system.is_unique:
            least = self.system.least_norm(least)
        if intercept is not None and problem.fit_intercept:
            intercept = intercept + (w - least) @ (problem.mean - problem.matrix.centre)
        return problem.layout.coordinates(least)[ws.coords], intercept
