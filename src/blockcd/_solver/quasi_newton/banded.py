"""Large dense X, a band of rows at a time: scores, derivatives and gradient come from one read, on many threads.

Each point of a line search then costs a read. So the length of a step is first sought on a pilot sample of the rows.
"""

from collections.abc import Callable
from itertools import chain, pairwise
from typing import Any

import numpy as np

from ... import _costs, _threads
from ..._canonical import Canonical
from ..._datafit import Datafit
from ..._types import Floats
from .sampled import Sampled
from .spaces import Line, State, T, along

BAND, LARGEST_SCORES = 2**19, 2**15  # entries of a band, which stay in the last cache; and its scores, in the second
SHORTEST_BAND = 64  # rows, for their products to outweigh adding them up
PILOT_ROWS, PILOT_STRIDE = 2000, 16  # at most; and the least spacing, which keeps it a small part of a read
DROPPED = np.empty((0, 0))  # in place of u, which is quicker to find again than to hold


class Banded(Sampled):
    """All its states share one array of scores and one of curvatures, which are those of the last to be read."""

    name = "sampled"
    datafit: Any

    def __init__(self, problem: Canonical) -> None:
        super().__init__(problem)
        (n, d), K = self.matrix.shape, self.n_outputs
        count = -(-n // max(min(BAND // d, LARGEST_SCORES // K), SHORTEST_BAND))
        self.bands = [slice(*ends) for ends in pairwise([*range(0, n, -(-n // count)), n])]
        self.parts = [self.datafit.part(rows) for rows in self.bands]
        self.piloted = slice(None, None, max(n // PILOT_ROWS, PILOT_STRIDE) | 1)
        self.sample = self.datafit.part(self.piloted), self.matrix.sample(self.piloted)
        self.step_cost /= 2  # one read, and no vector leaves the cache
        self.trial_cost = self.step_cost
        self.last = DROPPED, DROPPED  # the point that was read, and its gradient

    def read(self, x: Floats, state: State) -> State:
        """The state at x, in the arrays of another."""
        (v, b), sums = self.split(x), np.empty((len(self.bands), 1 + self.n_outputs))

        def derivatives(k: int, scores: Floats) -> Floats:
            part, rows = self.parts[k], self.bands[k]
            scores += b[:, None] if part.offset is None else b[:, None] + part.offset
            with np.errstate(over="ignore", invalid="ignore"):
                loss, u, state.h[:, rows] = part.evaluate(scores)
                state.scores[:, rows], sums[k, 0], sums[k, 1:] = scores, loss, part.average(u)
                return u * part.shares

        products = self.matrix.multiply_twice(v * self.rows.factors, derivatives, self.bands)
        sums, self.scans = sums.sum(axis=0), self.scans + 1
        self.last = x, self.joined(products * self.rows.factors, sums[1:] * self.fit_intercept)
        return state._replace(x=x, loss=float(sums[0]), u=DROPPED)

    def line(self, start: State, direction: Floats) -> Line:
        def point(length: float) -> tuple[State, float]:
            end = self.read(start.x + length * direction, start)
            return end, self.dot(direction, self.last[1])

        return point

    def pilot(self, start: State, direction: Floats) -> Line:
        (part, matrix), (v, b) = self.sample, self.split(direction)
        dz = matrix.matvec(self.rows.every, v * self.rows.factors) + b[:, None]
        start = start._replace(scores=np.ascontiguousarray(start.scores[:, self.piloted]))
        line, share = along(part, start, direction, dz), float(part.shares.sum()) or 1.0
        return lambda length: (start, line(length)[1] / share)

    def arrive(self, state: State) -> tuple[State, Floats]:
        if self.last[0] is not state.x:
            state = self.read(state.x, state)
        return state, self.last[1]

    def each_part(self, state: State, task: Callable[[Datafit, slice, Floats], T]) -> list[T]:
        def piece(first: int, last: int) -> list[T]:
            pairs = zip(self.parts[first:last], self.bands[first:last], strict=True)
            return [task(part, rows, part.evaluate(state.scores[:, rows])[1]) for part, rows in pairs]

        work = 2 * _costs.SCORE * state.scores.size
        return list(chain(*_threads.each(piece, _threads.pieces(len(self.bands), work, _threads.MOST_PIECES))))
