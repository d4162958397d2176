"""The record of the rounds that one point of a path has failed, from which the next learns how hard to press."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..certificate import Certificate
from ..stall import StallDetector

# The tightness is the subproblem's tolerance, as a share of the fit's
FIRST_TIGHTNESS = 0.3  # the sweeps' estimate of the gap is about right
LOOSEST = 0.5  # the certificate must have a margin, and a failed round must at least halve it
SHARPEST_CUT = 0.01  # the least factor on it after one round
RELAXATION = 1.2  # the factor on it from one point to the next
TIGHTEST_START = 0.05  # of a point, whatever the last one needed
TIGHTEST = 1e-14  # below this, a fall in the objective no longer counts as progress
PROGRESS = 1e-13  # the least relative fall that does


@dataclass
class Attempt:
    tightness: float = FIRST_TIGHTNESS
    objective: float = np.inf  # the least so far
    violators: int = 0  # in the last round
    reached: float = np.inf  # the alpha to which continuation has come down
    stall: StallDetector = field(default_factory=partial(StallDetector, 4))

    def fail(self, certificate: Certificate, solved: bool) -> bool:
        """Take in a round, and return whether it has stalled.

        `solved` says that the working set had all that it needed, and met its goal.
        """
        has_fallen = certificate.objective < self.objective - PROGRESS * abs(certificate.objective)
        stalled = self.stall.update(certificate.error, has_fallen and self.tightness >= TIGHTEST)
        self.objective = min(self.objective, certificate.objective)
        self.violators = certificate.violators
        if self.stall.count:  # the sweeps may think far too well of a point, so press them before a stall
            self.tightness *= SHARPEST_CUT
        elif solved:
            self.tightness *= min(max(LOOSEST / certificate.error, SHARPEST_CUT), LOOSEST)
        return stalled

    def reset(self) -> None:
        """Go on to the next point, which starts a little looser."""
        self.tightness = min(max(RELAXATION * self.tightness, TIGHTEST_START), LOOSEST)
        self.objective = self.reached = self.stall.least = np.inf
        self.violators = self.stall.count = 0
