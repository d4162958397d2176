"""What can be proved of the optimum, and of anyone's coefficients."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _solver
from ._inference.proof import OBJECTIVE_ROUNDING, Proof
from ._model.canonical import Canonical
from ._model.summary import Summary
from ._solver.linalg.design import Design
from ._solver.options import Options
from ._solver.reduction import Reduction
from ._util import threads
from ._util import validation as check
from ._util.docs import documented, plain_signature
from ._util.types import EPS, Array, Floats
from .problem import Problem, require_plain
from .result import Stored, Tabular

__all__ = ["Certification", "certify"]

TOL = 1e-13  # the intervals are about as wide as the root of the gap
MOST_PASSES = 10_000  # a fit that needs more leaves wider intervals


@plain_signature
@dataclass(frozen=True, eq=False, repr=False)
class Certification(Stored, Tabular):
    """What `certify` has proved. The arrays have the shape of `coef`, and hold for every minimiser.

    Attributes
    ----------
    objective : float
        That of the given coefficients. It is inf if they break a bound.
    gap : float
        `objective` is at most this far above the optimum.
    zero : array of bool
        The coefficients of the optimum that are 0.
    nonzero : array of bool
        Those that are not. What is in neither mask is undecided.
    lower : array
        The least that each coefficient of the optimum can be.
    upper : array
        The most that it can be.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> problem = bc.Problem(2 * np.eye(4), [10, 4, 1, 0], penalty=bc.Penalty(l1=1))
    >>> proved = bc.certify(problem, [4, 1, 0.1, 0])
    >>> print(proved.zero, proved.lower.round(4))
    [False False  True  True] [4. 1. 0. 0.]
    """

    objective: float
    gap: float
    lower: Floats
    upper: Floats
    _coef: Floats = field(kw_only=True)
    _names: tuple[str, ...] = field(kw_only=True)

    @property
    def zero(self) -> Array:
        return (self.lower == 0) & (self.upper == 0)

    @property
    def nonzero(self) -> Array:
        return (self.lower > 0) | (self.upper < 0)

    def summary(self) -> Summary:
        """List each given coefficient beside the bounds on the optimum's, unless both are 0.

        Returns
        -------
        table
            It prints as text, and shows as a table in a notebook.
        """
        is_shown = ~self.zero | (self._coef != 0)
        *outputs, places = is_shown.nonzero()
        columns = {"output": outputs[0]} if outputs else {}
        verdicts = np.select([self.zero, self.nonzero], ["zero", "non-zero"], "undecided")
        columns |= {"feature": np.array(self._names, str)[places], "coef": self._coef[is_shown]}
        columns |= {"lower": self.lower[is_shown], "upper": self.upper[is_shown], "optimum": verdicts[is_shown]}
        return Summary(f"Objective {self.objective:.6g}, gap {self.gap:.2g}. {self._counts()}", columns)

    def _counts(self) -> str:
        zero, nonzero = self.zero.sum(), self.nonzero.sum()
        return f"{zero} proved zero, {nonzero} proved non-zero, {self.lower.size - zero - nonzero} undecided"

    def __repr__(self) -> str:
        return f"Certification(objective={self.objective:.8g}, gap={self.gap:.2g}, {self._counts()})"


@documented()
def certify(problem: Problem, coef: ArrayLike, intercept: ArrayLike | None = None) -> Certification:
    """Prove how far some coefficients are from the optimum, and which of the optimum's are zero.

    It solves the problem closely, from the given coefficients, and builds the proof on that fit. So rough coefficients
    get as sharp an answer as good ones. What cannot be proved, as between repeated columns, is left undecided.

    Parameters
    ----------
    problem : Problem
        With a built-in smooth loss, and a `Penalty`.
    coef : array
        From any library, in the shape of this one's `coef`.
    intercept : float or array
        None takes the best for `coef`, if the problem fits one.

    Returns
    -------
    Certification
        The gap of the coefficients, and an interval for each of the optimum's.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Lasso
    >>> X, y = load_diabetes(return_X_y=True)
    >>> other = Lasso(alpha=1).fit(X, y)
    >>> proved = bc.certify(bc.Problem(X, y, penalty=bc.Penalty(l1=1), fit_intercept=True), other.coef_)
    >>> print(proved.nonzero.nonzero()[0], proved.zero.sum(), proved.gap < 1e-6 * proved.objective)
    [2 3 8] 7 True
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a blockcd.Problem, which has rows, not {check.type_name(problem)}")
    require_plain(problem, "certify")
    with threads.limit(None):
        canonical = problem._gathered()._under(None)._canonical
        require_provable(canonical)
        given = as_coef(coef, problem.coef_shape)
        objective = objective_of(canonical, given, as_intercept(intercept, canonical))

        options = Options(tol=TOL, max_passes=MOST_PASSES)
        reduction = Reduction.of(canonical, options)
        start = given if objective < np.inf else None
        (solution,) = _solver.solutions(canonical, np.ones(1), start, options, _solver.Start(reduction))
        fit = solution.expand(problem.coef_shape)
        proof = Proof(reduction, fit.coef, fit.intercept, fit.objective, fit.gap)

    gap = max(objective - fit.objective, 0) + proof.gap + OBJECTIVE_ROUNDING * objective
    lower, upper = np.empty((2, proof.design.size))
    lower[proof.places] = proof.lower * proof.factors
    upper[proof.places] = proof.upper * proof.factors
    lower, upper = (ends.reshape(-1, proof.design.width)[:, 1:].reshape(given.shape) for ends in (lower, upper))
    names = problem._specification.names(problem.shape[1])
    return Certification(objective, gap, outwards(lower, -1), outwards(upper, 1), _coef=given, _names=names)


def require_provable(problem: Canonical) -> None:
    datafit, R = problem.datafit, problem.regulariser
    if not datafit.trusted_move:
        raise ValueError(f"certify needs a smooth loss whose curvature has known bounds, and {datafit.name} is not one")
    if not (R.convex and R.separable):
        raise ValueError(f"certify takes L1, L2 and group terms, not {type(R.penalty).__name__}")


def as_coef(coef: Any, shape: tuple[int, ...]) -> Floats:
    """scikit-learn's classifiers have a first axis even for two classes."""
    values = check.finite("coef", coef)
    if np.atleast_2d(values).shape != (1, *shape)[-2:]:
        raise ValueError(f"coef must have the shape {shape}, not {values.shape}")
    return values.reshape(shape)


def as_intercept(intercept: Any, problem: Canonical) -> Floats | None:
    """Return one for each output, or None for the best."""
    count = problem.layout.n_outputs
    if intercept is None:
        return None if problem.needs_intercept_step else np.zeros(count)
    values = check.finite("intercept", intercept).ravel()
    if len(values) not in (1, count):
        raise ValueError(f"intercept must have one value per output ({count}), but it has {len(values)}")
    if values.any() and not problem.fit_intercept:
        raise ValueError("intercept is not 0, but the problem has none: give it fit_intercept=True")
    return np.broadcast_to(values, count)


def objective_of(problem: Canonical, coef: Floats, intercept: Floats | None) -> float:
    datafit, layout, R = problem.datafit, problem.layout, problem.regulariser
    w = layout.coordinates(coef)
    if not ((R.lower <= w) & (w <= R.upper)).all():
        return np.inf
    design = Design(problem)
    point = design.point(coef, 0.0 if intercept is None else intercept)
    if intercept is None:
        point[:: design.width] = 0
    with np.errstate(all="ignore"):  # the coefficients may be wild
        (z,) = design.scores(point[None])
        if datafit.offset is not None:
            z += datafit.offset
        if intercept is None:
            z += datafit.best_intercept(z)[:, None]
        objective = float(datafit.evaluate(z)[0] + R.value(w, 1.0))
    return objective if objective < np.inf else np.inf


def outwards(ends: Floats, sign: int) -> Floats:
    """Allow for the rounding of a change of units. Zero stays zero."""
    return ends * (1 + 4 * EPS * sign * np.sign(ends)) + 0.0
