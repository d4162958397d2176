"""Safe screening: columns that a scan need not read, because a bound keeps their gradients below their thresholds.

Both bounds are Cauchy-Schwarz's. A sparse column with k entries has |x'u| <= sqrt(k) |x| max|u|, which clears those
with few. Any other has |x'u| <= |x'v| + |x| |u - v|, where v is the dual point of the last full scan; that clears most
columns in the later rounds of one fit.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.canonical import Canonical
from ..._util.types import TINY, Floats, Indices
from ..certificate import WorkingSet

NORM_MARGIN = 0.01  # on both sides of the second bound, for the rounding of the columns' norms
MOST_READ = 0.4  # the share of the columns beyond which a full scan is as quick


class Scan(NamedTuple):
    dual: Floats  # v
    products: Floats  # X'v


class Screen:
    def __init__(self, problem: Canonical) -> None:
        self.problem = problem
        self.last: Scan | None = None  # the last full one

    @cached_property
    def sparse_bounds(self) -> Floats | None:
        """For each sparse column, the first bound on its squared dual norm, for a unit of the largest s u^2."""
        layout, R = self.problem.layout, self.problem.regulariser
        counts = None if R.grouped else self.problem.matrix.counts()
        if counts is None:
            return None
        thresholds = R.thresholds().reshape(-1, layout.n_outputs).min(axis=1)
        if layout.scale is not None:
            thresholds *= layout.scale
        with np.errstate(all="ignore"):
            return counts * self.problem.squares / thresholds / thresholds

    def scan(self, ws: WorkingSet, duals: Floats, alpha: float) -> Floats:
        """Return X' times (points, outputs, rows). An entry below alpha times its threshold may be 0 or out of date."""
        matrix = self.problem.matrix
        weighted = duals * self.problem.datafit.shares
        vectors = weighted.reshape(-1, matrix.shape[0])
        if alpha and ws.whole is self.problem.regulariser and self.sparse_bounds is not None:
            largest = float((weighted * duals).max()) + TINY
            is_cleared = self.sparse_bounds < 0.5 * alpha * (alpha / largest)
            is_cleared[ws.features] = False
            return matrix.rmatvec(vectors, np.flatnonzero(~is_cleared))

        if self.last and len(duals) == 1 and alpha:
            doubtful = self.doubtful(ws, duals[0], alpha)
            if doubtful is not None:
                products = self.last.products.copy()
                products[:, doubtful] = matrix.rmatvec(vectors, doubtful)[:, doubtful]
                return products

        products = matrix.rmatvec(vectors)
        self.last = Scan(duals[-1], products[-duals.shape[1] :])
        return products

    def doubtful(self, ws: WorkingSet, dual: Floats, alpha: float) -> Indices | None:
        """Return the columns that may have reached their thresholds since the last full scan, if they are few."""
        problem, R = self.problem, ws.whole
        if self.last is None or 2 * len(ws.coords) > R.size:
            return None
        distance = np.sqrt(problem.datafit.average((dual - self.last.dual) ** 2))[:, None]
        drift = (1 + NORM_MARGIN) * distance * np.sqrt(problem.squares)
        bound = problem.layout.gradient(np.abs(self.last.products) + drift)
        norms = R.dual_norms(bound)
        if not R.is_unconstrained():  # the sign matters, and each coordinate of a group may have either
            other_way = R.dual_norms(-bound)
            norms = norms + other_way if R.grouped else np.maximum(norms, other_way)
        is_cleared = norms < (1 - NORM_MARGIN) * alpha
        blocks = np.flatnonzero(~is_cleared | ws.holds)
        if len(blocks) >= MOST_READ * R.n_blocks:
            return None
        _, coords = R.take(blocks)
        features, _ = problem.layout.locate(coords)
        return np.flatnonzero(np.bincount(features))
