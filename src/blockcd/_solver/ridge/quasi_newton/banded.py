"""Large dense X, a band of rows at a time: scores, derivatives and gradient come from one read, on many threads.

Each point of a line search then costs a read. So the length of a step is first sought on a pilot sample of the rows.
"""

from collections.abc import Callable
from itertools import chain
from math import ceil
from typing import Any

import numpy as np

from ...._datafit import Datafit
from ...._model.canonical import Canonical
from ...._util import costs, threads
from ...._util.types import Floats
from .sampled import Sampled
from .spaces import Line, State, T, along

BAND_ENTRIES = 2**19  # entries of a band of rows, which stay in the last cache
BAND_SCORES = 2**15  # its scores, which stay in the second cache
FEWEST_BAND_ROWS = 64  # for the products of a band to outweigh adding them up
PILOT_ROWS = 2000  # enough to show how the slope changes along a line
PILOT_STRIDE = 16  # the least spacing of those rows, which keeps them a small part of a read
DROPPED = np.empty((0, 0))  # in place of u, which is quicker to find again than to hold


def bands_of(n: int, d: int, n_outputs: int) -> list[slice]:
    """Cut the rows into bands of nearly equal length."""
    longest = max(min(BAND_ENTRIES // d, BAND_SCORES // n_outputs), FEWEST_BAND_ROWS)
    length = ceil(n / ceil(n / longest))
    return [slice(start, min(start + length, n)) for start in range(0, n, length)]


class Banded(Sampled):
    """All its states share one array of scores and one of curvatures, which are those of the last to be read."""

    name = "sampled"
    datafit: Any  # it is `Separable`

    def __init__(self, problem: Canonical) -> None:
        super().__init__(problem)
        n, d = self.matrix.shape
        self.bands = bands_of(n, d, self.n_outputs)
        self.parts = [self.datafit.part(rows) for rows in self.bands]
        stride = max(n // PILOT_ROWS, PILOT_STRIDE) | 1  # it is odd, in case the rows alternate
        self.pilot_rows = slice(None, None, stride)
        self.pilot_datafit = self.datafit.part(self.pilot_rows)
        self.pilot_matrix = self.matrix.sample(self.pilot_rows)
        self.step_cost /= 2  # there is one read, and no vector leaves the cache
        self.trial_cost = self.step_cost
        self.last_x: Floats | None = None  # the point that was read last
        self.last_gradient = np.empty(0)

    def read(self, x: Floats, state: State) -> State:
        """Return the state at x, in the arrays of another state, and keep its gradient."""
        v, b = self.split(x)
        sums = np.empty((len(self.bands), 1 + self.n_outputs))
        losses = sums[:, 0]
        intercept_slopes = sums[:, 1:]

        def derivatives(k: int, scores: Floats) -> Floats:
            part = self.parts[k]
            rows = self.bands[k]
            scores += b[:, None] if part.offset is None else b[:, None] + part.offset
            state.scores[:, rows] = scores
            with np.errstate(over="ignore", invalid="ignore"):
                losses[k], u, state.h[:, rows] = part.evaluate(scores)
                intercept_slopes[k] = part.average(u)
                return u * part.shares

        self.scans += 1
        products = self.matrix.multiply_twice(v * self.rows.factors, derivatives, self.bands)
        loss, *slopes = sums.sum(axis=0)
        self.last_x = x
        self.last_gradient = self.joined(products * self.rows.factors, np.array(slopes) if self.fit_intercept else 0)
        return state._replace(x=x, loss=float(loss), u=DROPPED)

    def line(self, start: State, direction: Floats) -> Line:
        def point(length: float) -> tuple[State, float]:
            end = self.read(start.x + length * direction, start)
            return end, self.dot(direction, self.last_gradient)

        return point

    def pilot(self, start: State, direction: Floats) -> Line:
        v, b = self.split(direction)
        dz = self.pilot_matrix.matvec(self.rows.every, v * self.rows.factors) + b[:, None]
        start = start._replace(scores=np.ascontiguousarray(start.scores[:, self.pilot_rows]))
        line = along(self.pilot_datafit, start, direction, dz)
        weight = float(self.pilot_datafit.shares.sum()) or 1.0

        def point(length: float) -> tuple[State, float]:
            end, slope = line(length)
            return end, slope / weight

        return point

    def arrive(self, state: State) -> tuple[State, Floats]:
        if self.last_x is not state.x:
            state = self.read(state.x, state)
        return state, self.last_gradient

    def each_part(self, state: State, task: Callable[[Datafit, slice, Floats], T]) -> list[T]:
        def piece(first: int, last: int) -> list[T]:
            found = []
            for part, rows in zip(self.parts[first:last], self.bands[first:last], strict=True):
                _, u, _ = part.evaluate(state.scores[:, rows])
                found.append(task(part, rows, u))
            return found

        work = 2 * costs.SCORE * state.scores.size
        return list(chain(*threads.each(piece, threads.pieces(len(self.bands), work, threads.MOST_PIECES))))
