"""Safe screening: columns that a scan need not read, because a bound keeps their gradients below their thresholds.

By Cauchy-Schwarz, |x'u| <= |x'v| + |x| |u - v|, where v is the dual point of the last full scan. In the later rounds
of one fit, u is near v, and the bound clears most columns.
"""

import numpy as np

from ..._canonical import Canonical
from ..._types import Floats, Indices
from ..certificate import WorkingSet

MARGIN = 0.01  # on both sides of the bound, for the rounding of the columns' norms
MOST_READ = 0.4  # the share of the columns beyond which a full scan is as quick


class Screen:
    def __init__(self, problem: Canonical) -> None:
        self.problem = problem
        self.last: tuple[Floats, Floats] | None = None  # v and X'v

    def scan(self, ws: WorkingSet, duals: Floats, alpha: float) -> Floats:
        """X' times (points, outputs, rows). An entry below alpha times its threshold may be out of date."""
        matrix = self.problem.matrix
        vectors = (duals * self.problem.datafit.shares).reshape(-1, matrix.shape[0])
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
