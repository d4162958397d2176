"""The coordinates in which the quasi-Newton solver holds the coefficients v and the intercepts b.

A is X in the units where the penalty is l2/2 |v|^2, and less its means if there is an intercept. Scores are A v + b.
Points, steps and gradients are flat vectors, whose inner product is a[left] . b[right].
"""

from abc import ABC, abstractmethod

import numpy as np

from ... import _costs
from ..._canonical import Canonical
from ..._types import TINY, Floats
from ..rows import Rows


class Space(ABC):
    name: str
    left = right = slice(None)
    penalised: Floats  # 1 in the places of v, and 0 in those of b
    drifts = False  # whether its scores lose more digits than A v would
    exact_cost = np.inf  # of a step with the Hessian itself

    def __init__(self, problem: Canonical) -> None:
        self.problem, self.datafit, self.matrix, self.rows = problem, problem.datafit, problem.matrix, Rows(problem)
        self.n_outputs, self.fit_intercept, self.scans = problem.layout.n_outputs, problem.fit_intercept, 0
        self.centres = problem.fit_intercept and not self.matrix.centred
        self.squares = (problem.variance if problem.fit_intercept else problem.squares) * self.rows.factors**2
        scores = _costs.SCORE * self.n_outputs * self.datafit.n_rows
        self.step_cost = 2 * self.matrix.product_cost(self.n_outputs) + scores + 3 * _costs.STEP

    def dot(self, a: Floats, b: Floats) -> float:
        return float(a[self.left].dot(b[self.right]))

    def centred(self, scores: Floats) -> Floats:
        return scores - self.datafit.average(scores)[:, None] if self.centres else scores

    def weighted(self, u: Floats) -> tuple[Floats, Floats]:
        """The vectors that X' turns into the gradient in v; and the gradient in b."""
        sums = self.datafit.average(u) * self.fit_intercept
        return (u - sums[:, None] if self.centres else u) * self.datafit.shares, sums

    def matvec(self, v: Floats, b: Floats) -> Floats:
        scores, self.scans = self.centred(self.rows.matvec(v)), self.scans + 1
        return np.add(scores, b[:, None], out=scores)

    def rmatvec(self, u: Floats) -> tuple[Floats, Floats]:
        """The gradient of the loss in v and in b, given its derivatives."""
        (vectors, sums), self.scans = self.weighted(u), self.scans + 1
        return self.rows.rmatvec(vectors), sums

    def balanced(self, values: Floats) -> Floats:
        """A shift of all classes alike changes no probability, so the optimum has none."""
        return values - values.sum(axis=0) / self.n_outputs if self.datafit.softmax else values

    def curvatures(self, h: Floats) -> Floats:
        """The mean for each output. Where all rows may be flat, a step is taken to meet one that is not."""
        means = self.datafit.average(self.datafit.diagonal(h))[:, None]
        return np.where(means > TINY, means, TINY if self.datafit.strictly_convex else 1 / self.datafit.n_rows)

    @abstractmethod
    def null(self) -> Floats:
        """The point with no coefficients."""

    def place(self, x0: Floats) -> Floats | None:
        """The caller's coefficients, or None if they need not lie in the space."""
        return None

    @abstractmethod
    def split(self, x: Floats) -> tuple[Floats, Floats]:
        """v and b."""

    @abstractmethod
    def scores(self, x: Floats) -> Floats: ...

    @abstractmethod
    def gradient(self, u: Floats) -> Floats: ...

    def null_gradient(self, u: Floats) -> Floats:
        """The same at the null point, where it may be known."""
        return self.gradient(u)

    @abstractmethod
    def adapt(self, h: Floats, l2: float, steps_left: float) -> bool:
        """Hear of the curvatures before a step; return whether the preconditioner now supersedes the earlier steps.

        `steps_left` is a forecast, or 0 to ask for the Hessian itself.
        """

    @abstractmethod
    def precondition(self, gradient: Floats) -> Floats: ...


class Coefficients(Space):
    """For each output, v and then b. The preconditioner is the diagonal that rows of equal curvature would give."""

    name = "diagonal"

    def __init__(self, problem: Canonical) -> None:
        super().__init__(problem)
        self.penalised = self.joined(1, 0)

    def joined(self, v: Floats | float, b: Floats | float) -> Floats:
        x = np.empty((self.n_outputs, len(self.squares) + 1))
        x[:, :-1], x[:, -1] = v, b
        return x.ravel()

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        x = x.reshape(self.n_outputs, -1)
        return x[:, :-1], x[:, -1]

    def null(self) -> Floats:
        return self.joined(0, self.problem.null_intercept)

    def place(self, x0: Floats) -> Floats:
        v, factors = np.zeros((self.n_outputs, len(self.squares))), self.rows.factors
        np.divide(x0.reshape(v.shape), factors, out=v, where=(factors > 0) & (self.squares > 0))
        return self.joined(self.balanced(v), self.problem.null_intercept)

    def scores(self, x: Floats) -> Floats:
        return self.matvec(*self.split(x))

    def gradient(self, u: Floats) -> Floats:
        return self.joined(*self.rmatvec(u))

    def null_gradient(self, u: Floats) -> Floats:
        known = self.problem.null_gradient
        return self.gradient(u) if known is None else self.joined(known * self.rows.factors, 0)

    def adapt(self, h: Floats, l2: float, steps_left: float) -> bool:
        means = self.curvatures(h)
        self.inverse = 1 / self.joined(means * self.squares + l2, means[:, 0])
        return False

    def precondition(self, gradient: Floats) -> Floats:
        return self.balanced((self.inverse * gradient).reshape(self.n_outputs, -1)).ravel()
