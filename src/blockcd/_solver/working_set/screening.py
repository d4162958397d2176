"""Safe screening: columns that a scan need not read, because a bound keeps their gradients below their thresholds.

Both bounds are Cauchy-Schwarz's. A sparse column with k entries has |x'u| <= sqrt(k) |x| max|u|, which clears those
with few. Any other has |x'u| <= |x'v| + |x| |u - v|, where v is the dual point of the last full scan; that clears most
columns in the later rounds of one fit.

Some matrices can also multiply by a rounded u at a fraction of the cost, and bound the error. The columns that this
does not clear are read again exactly.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._data.matrix.base import Bounded
from ..._model.canonical import Canonical
from ..._regulariser import Regulariser
from ..._util.types import TINY, Array, Floats, Indices
from ..certificate import WorkingSet
from ..options import Options

NORM_MARGIN = 0.01  # on both sides of the second bound, for the rounding of the columns' norms
MOST_READ = 0.4  # the share of the columns beyond which a full scan is as quick
MOST_READ_EXACTLY = 0.2  # the same, where a full scan may be rounded
ROUNDING_SHARE = 0.15  # of its threshold: the error allowed to a typical column. Few lie so close below theirs


class Scan(NamedTuple):
    dual: Floats  # v
    products: Floats  # X'v
    errors: Floats | float = 0.0  # of those


class Screen:
    def __init__(self, problem: Canonical, options: Options) -> None:
        self.problem = problem
        self.bounded_rmatvec = options.bounded_rmatvec or type(problem.matrix).bounded_rmatvec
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

    @cached_property
    def typical_drift(self) -> float:
        """The median dual norm that a unit change of the dual point can give a block."""
        problem = self.problem
        drift = np.tile(np.sqrt(problem.squares), (problem.layout.n_outputs, 1))
        return float(np.median(self.largest_dual_norms(problem.regulariser, drift)))

    def scan(self, ws: WorkingSet, duals: Floats, alphas: Sequence[float]) -> Floats:
        """Return X' times (points, outputs, rows). An entry below its threshold at its alpha may be 0 or inexact."""
        matrix = self.problem.matrix
        alpha = min(alphas)
        weighted = duals * self.problem.datafit.shares
        vectors = weighted.reshape(-1, matrix.shape[0])
        may_round = alpha and matrix.has_bounded_products and is_small(ws) and 0 < self.typical_drift < np.inf
        if alpha and not may_round and ws.whole is self.problem.regulariser and self.sparse_bounds is not None:
            largest = float((weighted * duals).max()) + TINY
            is_cleared = self.sparse_bounds < 0.5 * alpha * (alpha / largest)
            is_cleared[ws.features] = False
            return matrix.rmatvec(vectors, np.flatnonzero(~is_cleared))

        if self.last and len(duals) == 1 and alpha:
            doubtful = self.doubtful(ws, duals[0], alpha)
            if doubtful is not None and not (may_round and len(doubtful) > MOST_READ_EXACTLY * matrix.shape[1]):
                products = self.last.products.copy()
                products[:, doubtful] = matrix.rmatvec(vectors, doubtful)[:, doubtful]
                return products

        last = slice(-duals.shape[1], None)
        if may_round:
            products, errors = self.rounded_scan(ws, duals, vectors, alphas)
            self.last = Scan(duals[-1], products[last], errors[last].copy())
        else:
            products = matrix.rmatvec(vectors)
            self.last = Scan(duals[-1], products[last])
        return products

    def rounded_scan(self, ws: WorkingSet, duals: Floats, vectors: Floats, alphas: Sequence[float]) -> Bounded:
        """Return products that are exact on the working set, and wherever they may have reached their thresholds."""
        matrix, datafit = self.problem.matrix, self.problem.datafit
        sizes = np.sqrt(datafit.average(duals * duals)) * self.typical_drift
        allowed = ROUNDING_SHARE * np.array(alphas)[:, None]
        products, errors = self.bounded_rmatvec(matrix, vectors, (allowed / np.maximum(sizes, allowed)).ravel())

        is_doubtful = ws.holds.copy()
        for alpha, own, error in zip(alphas, np.split(products, len(duals)), np.split(errors, len(duals)), strict=True):
            is_doubtful |= self.may_reach(ws.whole, np.abs(own) + error, alpha)
        doubtful = self.columns_of(ws.whole, is_doubtful)
        products[:, doubtful] = matrix.rmatvec(vectors, doubtful)[:, doubtful]
        errors[:, doubtful] = 0
        return Bounded(products, errors)

    def doubtful(self, ws: WorkingSet, dual: Floats, alpha: float) -> Indices | None:
        """Return the columns that may have reached their thresholds since the last full scan, if they are few."""
        problem, R = self.problem, ws.whole
        if self.last is None or not is_small(ws):
            return None
        distance = np.sqrt(problem.datafit.average((dual - self.last.dual) ** 2))[:, None]
        drift = (1 + NORM_MARGIN) * distance * np.sqrt(problem.squares)
        is_doubtful = ws.holds | self.may_reach(R, np.abs(self.last.products) + self.last.errors + drift, alpha)
        return self.columns_of(R, is_doubtful) if np.count_nonzero(is_doubtful) < MOST_READ * R.n_blocks else None

    def may_reach(self, R: Regulariser, sizes: Floats, alpha: float) -> Array:
        """Return whether each block may be at its threshold, if its products are at most of these sizes."""
        return ~(self.largest_dual_norms(R, sizes) < (1 - NORM_MARGIN) * alpha)

    def largest_dual_norms(self, R: Regulariser, sizes: Floats) -> Floats:
        bound = self.problem.layout.gradient(sizes)
        norms = R.dual_norms(bound)
        if R.is_unconstrained():
            return norms
        other_way = R.dual_norms(-bound)  # the sign matters, and each coordinate of a group may have either
        return norms + other_way if R.grouped else np.maximum(norms, other_way)

    def columns_of(self, R: Regulariser, is_chosen: Array) -> Indices:
        _, coords = R.take(np.flatnonzero(is_chosen))
        features, _ = self.problem.layout.locate(coords)
        return np.flatnonzero(np.bincount(features))


def is_small(ws: WorkingSet) -> bool:
    """Return whether it leaves most coordinates out, so that there is something to screen."""
    return 2 * len(ws.coords) <= ws.whole.size
