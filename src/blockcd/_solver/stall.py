"""The stall detector, which every loop of every solver uses to tell that it has reached rounding level."""

from dataclasses import dataclass
from math import inf


@dataclass
class StallDetector:
    """An iteration is stalled if it gains nothing, and does not bring the error below `factor` times the least so far.

    The loop has stalled after `patience` of those in a row.
    """

    patience: int
    factor: float = 0.5
    count: int = 0
    least: float = inf

    def update(self, error: float, gained: bool) -> bool:
        """Take in an iteration; return whether the loop has stalled. An error of NaN is no progress."""
        self.count = 0 if gained or error < self.factor * self.least else self.count + 1
        self.least = min(self.least, error)
        return self.count >= self.patience
