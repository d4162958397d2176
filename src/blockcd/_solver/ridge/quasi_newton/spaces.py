"""The coordinates in which the quasi-Newton solver holds the coefficients v and the intercepts b.

A is X in the units where the penalty is l2/2 |v|^2, and less its means if there is an intercept. Scores are A v + b.
Points, steps and gradients are flat vectors, whose inner product is a[left] . b[right].
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ...._datafit import Datafit
from ...._model.canonical import Canonical
from ...._util import costs
from ...._util.types import TINY, Floats
from ..rows import Rows

T = TypeVar("T")

# When a preconditioner that has to be factorised is renewed
WAIT = 0.4  # the steps on the old one must have cost this share of the new one
SAVING = 0.7  # it is taken to save this share of the steps that are still to come


class State(NamedTuple):
    """A point, with the loss and its derivatives at its scores."""

    x: Floats
    scores: Floats
    loss: float
    u: Floats
    h: Floats


Line = Callable[[float], tuple[State, float]]  # from the length of a step to its end, and the slope of the loss there


class Space(ABC):
    """A system of coordinates, with the preconditioner that suits it."""

    name: str
    left = right = slice(None)
    penalised: Floats  # 1 in the places of v, and 0 in those of b
    drifts = False  # whether its scores lose more digits than A v would
    exact_cost = np.inf  # of a step with the Hessian itself
    keeps_grams = True  # whether its Gram matrices will be needed again, at further alphas

    def __init__(self, problem: Canonical) -> None:
        self.problem = problem
        self.datafit = problem.datafit
        self.matrix = problem.matrix
        self.rows = Rows(problem)
        self.n_outputs = problem.layout.n_outputs
        self.fit_intercept = problem.fit_intercept
        self.scans = 0
        self.centres = problem.fit_intercept and not self.matrix.centred  # whether products must be centred here
        # The mean square of each column of A
        self.squares = (problem.variance if problem.fit_intercept else problem.squares) * self.rows.factors**2
        loss_cost = costs.SCORE * self.n_outputs * self.datafit.n_rows
        self.step_cost = 2 * self.matrix.product_cost(self.n_outputs) + loss_cost + 3 * costs.STEP
        self.trial_cost = 2 * costs.STEP + loss_cost  # of a point of a line search

    def dot(self, a: Floats, b: Floats) -> float:
        return float(a[self.left].dot(b[self.right]))

    def renewal_budget(self, spent: float, steps_left: float) -> float:
        """Return what a new preconditioner may cost, once the steps on the old one have `spent` so much."""
        return min(spent / WAIT, SAVING * steps_left * self.step_cost)

    def centred(self, scores: Floats) -> Floats:
        return scores - self.datafit.average(scores)[:, None] if self.centres else scores

    def weighted(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the vectors that X' turns into the gradient in v, and the gradient in b."""
        sums = self.datafit.average(u) if self.fit_intercept else np.zeros(len(u))
        return (u - sums[:, None] if self.centres else u) * self.datafit.shares, sums

    def matvec(self, v: Floats, b: Floats) -> Floats:
        """Return A v + b."""
        self.scans += 1
        scores = self.centred(self.rows.matvec(v))
        scores += b[:, None]
        return scores

    def rmatvec(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the gradient of the loss in v and in b, given its derivatives."""
        self.scans += 1
        vectors, sums = self.weighted(u)
        return self.rows.rmatvec(vectors), sums

    def balanced(self, values: Floats) -> Floats:
        """Take out the mean over outputs, if the loss ignores it. The optimum then has none."""
        return values - values.sum(axis=0) / self.n_outputs if self.datafit.shift_invariant else values

    def curvatures(self, h: Floats) -> Floats:
        """Return the mean curvature of each output, as a column.

        If every row is on a linear piece of the loss, a step is assumed to meet one row that is not.
        """
        means = self.datafit.average(self.datafit.diagonal(h))[:, None]
        least = TINY if self.datafit.strictly_convex else 1 / self.datafit.n_rows
        return np.where(means > TINY, means, least)

    def at(self, x: Floats, scores: Floats) -> State:
        """Return the state at x, given its scores without the offsets."""
        scores = scores if self.datafit.offset is None else scores + self.datafit.offset
        return State(x, scores, *self.datafit.evaluate(scores))

    def line(self, start: State, direction: Floats) -> Line:
        return along(self.datafit, start, direction, self.scores(direction))

    def pilot(self, start: State, direction: Floats) -> Line | None:
        """Return a cheaper line whose slope changes much as that of `line` does, if the points of that are dear."""
        return None

    def arrive(self, state: State) -> tuple[State, Floats]:
        """Settle at the start or at a point of the last line. Return its state, and the gradient of the loss."""
        return state, self.gradient(state.u)

    def each_part(self, state: State, task: Callable[[Datafit, slice, Floats], T]) -> list[T]:
        """Apply a task to parts of the datafit, with their rows and their derivatives."""
        return [task(self.datafit, slice(None), state.u)]

    @abstractmethod
    def null(self) -> Floats:
        """Return the point with no coefficients."""

    def place(self, x0: Floats) -> Floats | None:
        """Return the point with the caller's coefficients, or None if they need not lie in the space."""
        return None

    @abstractmethod
    def split(self, x: Floats) -> tuple[Floats, Floats]:
        """Return v and b."""

    @abstractmethod
    def scores(self, x: Floats) -> Floats:
        """Return the scores of a point or a direction, without the offsets."""

    @abstractmethod
    def gradient(self, u: Floats) -> Floats:
        """Return the gradient of the loss in these coordinates, given its derivatives."""

    def null_gradient(self) -> Floats | None:
        """Return the gradient at the null point, if it is known."""
        return None

    @abstractmethod
    def adapt(self, h: Floats, l2: float, steps_left: float) -> bool:
        """Update the preconditioner before a step. Return whether it now supersedes the memory of earlier steps.

        `steps_left` is a forecast, or 0 to ask for the Hessian itself.
        """

    @abstractmethod
    def precondition(self, gradient: Floats) -> Floats:
        """Return the product of a gradient with an approximate inverse of the Hessian."""


def along(datafit: Datafit, start: State, direction: Floats, dz: Floats) -> Line:
    """Return the line on which the scores change by dz."""
    weighted = dz * datafit.shares

    def point(length: float) -> tuple[State, float]:
        scores = start.scores + (dz if length == 1 else length * dz)
        end = State(start.x + length * direction, scores, *datafit.evaluate(scores))
        return end, float(np.vdot(end.u, weighted))

    return point


class Coefficients(Space):
    """A vector holds v and then b, for each output in turn.

    The preconditioner is the diagonal that the Hessian would have if all rows had the same curvature.
    """

    name = "diagonal"

    def __init__(self, problem: Canonical) -> None:
        super().__init__(problem)
        self.penalised = self.joined(1, 0)

    def joined(self, v: Floats | float, b: Floats | float) -> Floats:
        x = np.empty((self.n_outputs, len(self.squares) + 1))
        x[:, :-1] = v
        x[:, -1] = b
        return x.ravel()

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        x = x.reshape(self.n_outputs, -1)
        return x[:, :-1], x[:, -1]

    def null(self) -> Floats:
        return self.joined(0, self.problem.null_intercept)

    def place(self, x0: Floats) -> Floats:
        v = np.zeros((self.n_outputs, len(self.squares)))
        factors = self.rows.factors
        np.divide(x0.reshape(v.shape), factors, out=v, where=(factors > 0) & (self.squares > 0))
        return self.joined(self.balanced(v), self.problem.null_intercept)

    def scores(self, x: Floats) -> Floats:
        return self.matvec(*self.split(x))

    def gradient(self, u: Floats) -> Floats:
        return self.joined(*self.rmatvec(u))

    def null_gradient(self) -> Floats | None:
        known = self.problem.null_gradient
        return None if known is None else self.joined(known * self.rows.factors, 0)

    def adapt(self, h: Floats, l2: float, steps_left: float) -> bool:
        means = self.curvatures(h)
        self.inverse = 1 / self.joined(means * self.squares + l2, means[:, 0])
        return False

    def precondition(self, gradient: Floats) -> Floats:
        return self.balanced((self.inverse * gradient).reshape(self.n_outputs, -1)).ravel()
