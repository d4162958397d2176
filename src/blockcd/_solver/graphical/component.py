"""The graphical lasso on one connected component, by sweeps of block coordinate ascent on its dual.

The sweeps are over-relaxed, and solve each row's lasso only roughly. That is several times as fast, but may lose the
positive definiteness of W. If it does, or if they stall, the fit starts again with exact sweeps, which cannot.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from ..._kernels.graphical.ascent import Ascent
from ..._kernels.graphical.components import move_within, submatrix
from ..._util import threads
from ..._util.types import Floats, Indices
from ..linalg.cholesky import Cholesky
from ..monitor import log
from ..stall import StallDetector
from .certificate import Certificate, certify

FIRST_RELAXATION = 1.25  # little is lost by it where sweeps converge fast, and much gained elsewhere
MOST_RELAXATION = 1.85  # a rate that asks for more is seldom the lasting one
SETTLING = 4  # sweeps, after which their rate says something about the best relaxation
PATIENCE = 25  # sweeps in a row that may fail to lower the change, which over-relaxation makes oscillate
TINY = 12  # variables: sweeps over so few cost next to nothing, and go on until the entries are right to ten digits
POLISHED = 1e-20  # the change at which they are
SMALL = 100  # variables: the certificate of so few costs less than a sweep, so it is tried early,
EARLY = 0.03  # as if the gap were this share of the change


class Limits(NamedTuple):
    tol: float
    max_sweeps: int
    certifies_all: bool = False  # every sweep, and not only those that may be the last
    verbose: bool = False


class Start(NamedTuple):
    """An earlier solution, of whose variables those of the component are the `members`."""

    covariance: Floats
    precision: Floats
    members: Indices


class Network(NamedTuple):
    covariance: Floats
    precision: Floats
    log_determinant: float  # of the precision
    costs: list[tuple[float, float]]  # the objective and the gap at each certificate
    sweeps: int  # the most that any component took
    status: str


class Component:
    """`best` is the certificate of least objective so far."""

    best: Certificate

    def __init__(self, S: Floats, penalties: Floats, limits: Limits) -> None:
        self.S = S
        self.penalties = penalties
        self.limits = limits
        self.sweeps = 0
        self.costs: list[tuple[float, float]] = []

    def solve(self, start: Start | None) -> Network:
        if not self.penalties.any():
            status = self.invert()
        else:
            status = self.ascend(start, is_exact=False) or self.ascend(None, is_exact=True)
        return Network(self.W, self.best.precision, self.best.log_determinant, self.costs, self.sweeps, str(status))

    def invert(self) -> str:
        """With no penalty, the precision is the inverse of S."""
        self.W = self.S.copy()
        factor = Cholesky(self.S.copy(), damping=0.0, retry=False)
        root = factor.inverse_root() if factor.exists else np.diag(self.S.diagonal() ** -0.5)
        self.record(np.ascontiguousarray(root.T @ root))
        return self.status("stalled")

    def ascend(self, start: Start | None, is_exact: bool) -> str | None:
        """Return the status, or None if only exact sweeps can go on."""
        ascent = self.begin(start)
        stall = StallDetector(PATIENCE, factor=1.0)
        relaxation = Relaxation()
        gap_per_change = EARLY if len(self.S) <= SMALL else 1.0
        while self.sweeps < self.limits.max_sweeps:
            threads.checkpoint()
            if not ascent.sweep(1.0 if is_exact else relaxation.factor, is_exact):
                return None
            self.sweeps += 1
            relaxation.adapt(ascent.change)
            has_stalled = stall.update(ascent.change, gained=False)
            polishes = len(self.S) <= TINY and ascent.change > POLISHED
            may_be_done = has_stalled or (gap_per_change * ascent.change <= self.limits.tol and not polishes)
            is_last = self.sweeps == self.limits.max_sweeps
            if not (may_be_done or is_last or self.limits.certifies_all):
                continue
            found = self.record(ascent.precision())
            is_at_rounding = found.gap <= 2 * found.rounding
            if is_last:
                return self.status("max_passes")
            if may_be_done and (self.best.gap <= self.limits.tol or is_at_rounding):
                return self.status("stalled")
            if has_stalled:
                return self.status("stalled") if is_exact else None
            if may_be_done and ascent.change > 0 and found.gap < inf:
                gap_per_change = found.gap / ascent.change
        self.record(ascent.precision())
        return self.status("max_passes")

    def begin(self, start: Start | None) -> Ascent:
        """W starts between S and a positive definite guess with the same diagonal, as near to the guess as it may."""
        if start is None:
            self.W = np.diag(self.S.diagonal())
        else:
            self.W = with_diagonal(submatrix(start.covariance, start.members), self.S.diagonal())
        move_within(self.W, self.S, self.penalties)
        ascent = Ascent(self.S, self.penalties, self.W)
        if start is not None:
            ascent.start_from(start.precision, start.members)
        return ascent

    def record(self, precision: Floats) -> Certificate:
        """The dual bound holds for an earlier precision too, if that was the better."""
        found = certify(self.S, self.penalties, precision, self.W)
        rise = found.objective - self.best.objective if self.costs else -inf
        if rise <= found.rounding:
            self.best = found
        else:
            self.best = self.best._replace(gap=min(self.best.gap, max(found.gap - rise, 0.0) + self.best.rounding))
        self.costs.append((self.best.objective, self.best.gap))
        if self.limits.verbose:
            where = f"{len(self.S)} variables, sweep {self.sweeps}"
            log(f"graphical lasso: {where}, objective {self.best.objective:.10g}, gap {self.best.gap:.3g}")
        return found

    def status(self, otherwise: str) -> str:
        if self.best.gap <= self.limits.tol:
            return "converged"
        return "no_minimiser" if otherwise == "stalled" and not self.best.gap < 1 else otherwise


class Relaxation:
    """The factor of successive over-relaxation, raised towards the best for the rate that the sweeps show.

    The formulas are Young's, for linear systems. The first sweep starts too far off to be relaxed.
    """

    def __init__(self) -> None:
        self.factor = 1.0
        self.changes: list[float] = []

    def adapt(self, change: float) -> None:
        self.changes.append(change)
        if len(self.changes) == 1:
            self.factor = FIRST_RELAXATION
        if len(self.changes) < SETTLING or not 0 < change < self.changes[-2]:
            return
        rate = sqrt(change / self.changes[-2])
        if rate > (self.factor - 1) ** 0.75:  # at the best factor or beyond, it would be factor - 1
            plain_rate = (rate + self.factor - 1) ** 2 / (rate * self.factor**2)
            self.factor = min(2 / (1 + sqrt(max(1 - plain_rate, 0.0))), MOST_RELAXATION)


def with_diagonal(W: Floats, diagonal: Floats) -> Floats:
    """Rescale the variables of a covariance, in place."""
    if not np.array_equal(W.diagonal(), diagonal):
        scales = np.sqrt(diagonal / W.diagonal())
        W *= np.outer(scales, scales)
        np.fill_diagonal(W, diagonal)
    return W
