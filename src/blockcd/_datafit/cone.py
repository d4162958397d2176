"""The recession cone of a loss: the changes in the scores along which it never rises."""

from typing import NamedTuple

import numpy as np

from .._util.types import Array, Floats, Indices

ZERO = -1  # the place of a constant 0, which follows the scores


class Cone(NamedTuple):
    """Comparisons of pairs of scores, by their places in the flattened array of (outputs, rows).

    A change in the scores lies in the cone if no margin, upper less lower, is negative, and the `tied` ones are zero.
    Along such a change the loss falls for ever if some margin is positive, and is constant otherwise.
    """

    upper: Indices
    lower: Indices
    tied: Array

    @classmethod
    def of_signs(cls, rows: Indices, signs: Array) -> "Cone":
        """Each of these scores may move for ever in the direction of its sign. A sign of 0 ties it down."""
        return cls(np.where(signs < 0, ZERO, rows), np.where(signs < 0, rows, ZERO), signs == 0)

    def margins(self, change: Floats) -> Floats:
        scores = np.append(change, 0.0)
        return scores[self.upper] - scores[self.lower]

    def take(self, which: Array) -> "Cone":
        return Cone(self.upper[which], self.lower[which], self.tied[which])
