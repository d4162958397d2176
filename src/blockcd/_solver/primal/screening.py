"""Safe screening: columns that a scan need not read, because a bound keeps their gradients below their thresholds.

Both bounds are Cauchy-Schwarz's. A sparse column with k entries has |x'u| <= sqrt(k) |x| max|u|, which clears those
with few. Any other has |x'u| <= |x'v| + |x| |u - v|, where v is the dual point of the last full scan; that clears most
columns in the later rounds of one fit.
"""

from functools import cached_property

import numpy as np

from ..._canonical import Canonical
from ..._types import TINY, Floats, Indices
from ..certificate import WorkingSet

MARGIN = 0.01  # on both sides of the second bound, for the rounding of the columns' norms
MOST_READ = 0.4  # the share of the columns beyond which a full scan is as quick


class Screen:
    def __init__(self, problem: Canonical) -> None:
        self.problem = problem
        self.last: tuple[Floats, Floats] | None = None  # v and X'v

    @cached_property
    def reach(self) -> Floats | None:
        """For each sparse column, the first bound on its squared dual norm, for a unit of the largest s u^2."""
        layout, R = self.problem.layout, self.problem.regulariser
        if R.grouped or (counts := self.problem.matrix.counts()) is None:
            return None
        threshold = R.thresholds().reshape(-1, layout.n_outputs).min(axis=1)
        threshold *= 1 if layout.scale is None else layout.scale
        with np.errstate(all="ignore"):
            return counts * self.problem.squares / threshold / threshold

    def scan(self, ws: WorkingSet, duals: Floats, alpha: float) -> Floats:
        """X' times (points, outputs, rows). An entry below alpha times its threshold may be 0, or out of date."""
        matrix, weighted = self.problem.matrix, duals * self.problem.datafit.shares
        vectors = weighted.reshape(-1, matrix.shape[0])
        if alpha and ws.whole is self.problem.regulariser and self.reach is not None:
            cleared = self.reach < 0.5 * alpha * (alpha / (float((weighted * duals).max()) + TINY))
            cleared[ws.features] = False
            return matrix.rmatvec(vectors, np.flatnonzero(~cleared))
        if self.last and len(duals) == 1 and alpha and (read := self.doubtful(ws, duals[0], alpha)) is not None:
            products = self.last[1].copy()
            products[:, read] = matrix.rmatvec(vectors, read)[:, read]
            return products
        products = matrix.rmatvec(vectors)
        self.last = duals[-1], products[-duals.shape[1] :]
        return products

    def doubtful(self, ws: WorkingSet, dual: Floats, alpha: float) -> Indices | None:
        """The columns that may have reached their thresholds since the last full scan, if they are few."""
        problem, layout, R = self.problem, self.problem.layout, ws.whole
        if self.last is None or 2 * len(ws.coords) > R.size:
            return None
        distance = np.sqrt(problem.datafit.average((dual - self.last[0]) ** 2))[:, None]
        bound = layout.gradient(np.abs(self.last[1]) + (1 + MARGIN) * distance * np.sqrt(problem.squares))
        norms = R.dual_norms(bound)
        if not R.is_unconstrained():  # the sign matters
            norms = (np.add if R.grouped else np.maximum)(norms, R.dual_norms(-bound))
        blocks = np.flatnonzero(~(norms < (1 - MARGIN) * alpha) | ws.holds)
        if len(blocks) >= MOST_READ * R.n_blocks:
            return None
        return np.flatnonzero(np.bincount(layout.locate(R.take(blocks)[1])[0]))
