"""A term in D w. It is the one form of a fused penalty, of trend filtering, and of linear constraints."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._util.types import Array, Floats, Indices


@dataclass(frozen=True)
class LinearTerm:
    """The sum over the rows t of D w of below * max(lower - t, 0) + above * max(t - upper, 0).

    An infinite strength is a constraint. `lower` and `upper` are finite, and D is CSR or an array.
    The multiplier of a row is its slope, which lies from -below to above.
    """

    D: Any
    below: Floats
    above: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def at_zero(cls, D: Any, below: Floats | float, above: Floats | float) -> "LinearTerm":
        """Return a term whose rows have their kinks at 0."""
        zeros = np.zeros(D.shape[0])
        return cls(D, below + zeros, above + zeros, zeros, zeros)

    @classmethod
    def between(cls, A: Any, lower: Floats, upper: Floats) -> "LinearTerm":
        """Return the constraints lower <= A w <= upper, where either may be infinite."""
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        either = np.where(has_lower, lower, np.where(has_upper, upper, 0))
        below, above = np.where(has_lower, np.inf, 0), np.where(has_upper, np.inf, 0)
        return cls(A, below, above, either, np.where(has_upper, upper, either))

    @classmethod
    def joined(cls, terms: Sequence["LinearTerm"]) -> "LinearTerm":
        matrices, *vectors = zip(*((t.D, t.below, t.above, t.lower, t.upper) for t in terms), strict=True)
        D = sp.vstack(matrices, format="csr") if sp.issparse(matrices[0]) else np.vstack(matrices)
        return cls(D, *map(np.concatenate, vectors))

    def __len__(self) -> int:
        return len(self.below)

    def take(self, rows: Indices) -> "LinearTerm":
        return LinearTerm(self.D[rows], self.below[rows], self.above[rows], self.lower[rows], self.upper[rows])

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

    @property
    def limits(self) -> tuple[Floats, Floats]:
        """The least and the greatest value that each row may take."""
        return np.where(self.below < np.inf, -np.inf, self.lower), np.where(self.above < np.inf, np.inf, self.upper)

    def value(self, t: Floats) -> float:
        """Return that of the penalties at t = D w. Constraints count as met."""
        distances = t - np.clip(t, self.lower, self.upper)
        slopes = np.where(distances < 0, -self.below, self.above)
        return float(np.where(np.isfinite(slopes), slopes, 0) @ distances)

    def violations(self, t: Floats) -> Floats:
        return np.abs(t - np.clip(t, *self.limits))

    def fenchel_gap(self, t: Floats, multipliers: Floats) -> float:
        """Return value(t) + conjugate(multipliers) - multipliers . t, row by row so that little cancels."""
        nearest = np.clip(t, self.lower, self.upper)
        slopes = np.where(t < nearest, -self.below, self.above)
        outside = (np.where(np.isfinite(slopes), slopes, 0) - multipliers) * (t - nearest)
        inside = multipliers * (np.where(multipliers < 0, self.lower, self.upper) - nearest)
        return float(np.abs(outside).sum() + inside.sum())
