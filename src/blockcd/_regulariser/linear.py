"""A term in D w. It is the one form of a fused penalty, of trend filtering, and of linear constraints."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._util.types import Array, Floats, Indices


@dataclass(frozen=True)
class LinearTerm:
    """The sum over the rows t of D w - kinks of below * max(-t, 0) + above * max(t, 0).

    An infinite strength is a constraint. The multiplier of a row is its slope, which lies from -below to above.
    D is CSR or an array.
    """

    D: Any
    below: Floats
    above: Floats
    kinks: Floats

    @classmethod
    def at_zero(cls, D: Any, below: Floats | float, above: Floats | float) -> "LinearTerm":
        zeros = np.zeros(D.shape[0])
        return cls(D, below + zeros, above + zeros, zeros)

    @classmethod
    def between(cls, A: Any, lower: Floats, upper: Floats) -> "LinearTerm":
        """Return the constraints lower <= A w <= upper. An equality is one row, and so is each other finite side."""
        floors = np.flatnonzero(lower > -np.inf)
        ceilings = np.flatnonzero((upper < np.inf) & (lower < upper))
        below = np.repeat([np.inf, 0], [len(floors), len(ceilings)])
        above = np.append(np.where(lower == upper, np.inf, 0)[floors], np.full(len(ceilings), np.inf))
        return cls(A[np.append(floors, ceilings)], below, above, np.append(lower[floors], upper[ceilings]))

    @classmethod
    def joined(cls, terms: Sequence["LinearTerm"]) -> "LinearTerm":
        matrices, *vectors = zip(*((one.D, one.below, one.above, one.kinks) for one in terms), strict=True)
        D = sp.vstack(matrices, format="csr") if sp.issparse(matrices[0]) else np.vstack(matrices)
        return cls(D, *map(np.concatenate, vectors))

    def __len__(self) -> int:
        return len(self.kinks)

    def take(self, rows: Indices) -> "LinearTerm":
        return LinearTerm(self.D[rows], self.below[rows], self.above[rows], self.kinks[rows])

    def without_idle_rows(self) -> "LinearTerm":
        return self.take(np.flatnonzero((self.below > 0) | (self.above > 0)))

    def times(self, alpha: float) -> "LinearTerm":
        """Scale the penalties. Constraints stay, even at an alpha of 0."""
        below, above = (side * np.where(side < np.inf, alpha, 1) for side in (self.below, self.above))
        return replace(self, below=below, above=above)

    def held(self) -> "LinearTerm":
        """Return the constraints under which the penalties are zero."""
        below, above = (np.where(side > 0, np.inf, 0) for side in (self.below, self.above))
        return replace(self, below=below, above=above)

    @property
    def is_penalty(self) -> Array:
        return ((self.below > 0) & (self.below < np.inf)) | ((self.above > 0) & (self.above < np.inf))

    def residuals(self, w: Floats) -> Floats:
        return self.D @ w - self.kinks

    def slopes(self, t: Floats) -> Floats:
        """Return those of the rows at some residuals. They are infinite where a constraint is broken."""
        return np.where(t < 0, -self.below, self.above)

    def clip(self, multipliers: Floats) -> Floats:
        return np.minimum(np.maximum(multipliers, -self.below), self.above)

    def violations(self, w: Floats) -> Floats:
        t = self.residuals(w)
        return np.abs(t) * np.isinf(self.slopes(t))

    def value(self, w: Floats) -> float:
        """Return that of the penalties. Constraints count as met."""
        return self.fenchel_gap(w, 0.0)

    def fenchel_gap(self, w: Floats, multipliers: Floats | float) -> float:
        """Return value(w) + conjugate(multipliers) - multipliers . D w, row by row so that little cancels."""
        t = self.residuals(w)
        slopes = self.slopes(t)
        return float(np.abs((np.where(np.isinf(slopes), 0, slopes) - multipliers) * t).sum())
