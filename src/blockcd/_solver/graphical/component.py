"""The graphical lasso on one connected component, by sweeps of block coordinate ascent on its dual.

The sweeps are over-relaxed, and solve each row's lasso only roughly. That is several times as fast, but may lose the
positive definiteness of W. If it does, or if they stall, the fit starts again with more careful ones.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from ..._kernels.graphical.ascent import Ascent
from ..._util import threads
from ..._util.types import TINY, Floats
from ..linalg.cholesky import Cholesky
from ..linalg.null_space import FLAT
from ..monitor import log
from ..stall import StallDetector
from .certificate import Certificate, certify
from .start import Start, first_covariance

FIRST_RELAXATION = 1.25  # little is lost by it where sweeps converge fast, and much gained elsewhere
MOST_RELAXATION = 1.85  # a rate that asks for more is seldom the lasting one
SETTLING = 4  # sweeps, after which their rate says something about the best relaxation
INTERVAL = 25  # sweeps between the certificates that watch for a stall
PATIENCE = 3  # of those in a row, that may fail to lower the gap
PROGRESS = 0.99  # to this share
MOST_GAP_PER_CHANGE = 100  # the slopes can rest for a sweep while W moves on, so a larger ratio says nothing
FEW = 12  # variables: sweeps over so few cost next to nothing, and go on until the entries are right to ten digits
POLISHED = 1e-20  # the change at which they are
SMALL = 100  # variables: the certificate of so few costs less than a sweep, so it is tried early,
EARLY = 0.03  # as if the gap were this share of the change


class Limits(NamedTuple):
    tol: float
    max_sweeps: int
    certifies_all: bool = False  # every sweep, and not only those that may be the last
    verbose: bool = False


class Sweeps(NamedTuple):
    are_exact: bool
    are_relaxed: bool


# Each kind takes over from a fresh start if the one before has failed. The last cannot.
KINDS = Sweeps(False, True), Sweeps(True, True), Sweeps(True, False)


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
        status = None if self.penalties.any() else self.invert()
        for kind in KINDS:
            status = status or self.ascend(kind, start if kind is KINDS[0] else None)
        return Network(self.W, self.best.precision, self.best.log_determinant, self.costs, self.sweeps, str(status))

    def invert(self) -> str:
        """With no penalty, the precision is the inverse of S."""
        self.W = self.S.copy()
        factor = Cholesky(self.S.copy(), damping=0.0, retry=False)
        if not factor.exists or (factor.packed.diagonal() ** 2 <= FLAT * self.S.diagonal()).any():
            return self.give_up()
        root = factor.inverse_root()
        self.record(np.ascontiguousarray(root.T @ root))
        return self.status("stalled")

    def give_up(self) -> str:
        """No positive definite covariance is feasible, so the objective falls for ever. The network is left empty."""
        self.W = self.S.copy()
        self.best = certify(self.S, self.penalties, np.diag(1 / self.S.diagonal()), self.W)._replace(gap=inf)
        self.costs.append((self.best.objective, inf))
        return "no_minimiser"

    def ascend(self, kind: Sweeps, start: Start | None) -> str | None:
        """Return the status, or None if this kind of sweep has failed."""
        W = first_covariance(self.S, self.penalties, start)
        if W is None:
            return self.give_up()
        self.W = W
        ascent = Ascent(self.S, self.penalties, W)
        if start is not None:
            ascent.start_from(start.precision, start.members)
        stall = StallDetector(PATIENCE, factor=PROGRESS)
        relaxation = Relaxation()
        gap_per_change = EARLY if len(self.S) <= SMALL else 1.0
        while self.sweeps < self.limits.max_sweeps:
            threads.checkpoint()
            if not ascent.sweep(relaxation.factor if kind.are_relaxed else 1.0, kind.are_exact):
                return None
            self.sweeps += 1
            relaxation.adapt(ascent.change)
            may_be_done = gap_per_change * ascent.change <= self.limits.tol and not self.polishes(ascent.change)
            is_due = self.sweeps % INTERVAL == 0
            if self.sweeps == self.limits.max_sweeps or not (may_be_done or is_due or self.limits.certifies_all):
                continue
            found = self.record(ascent.precision())
            is_done = self.best.gap <= self.limits.tol or found.gap <= 2 * found.rounding
            if is_done and (may_be_done or is_due):
                return self.status("stalled")
            if is_due and stall.update(found.gap, gained=False):
                return None if kind.are_relaxed else self.status("stalled")
            if may_be_done:
                gap_per_change = min(found.gap / (ascent.change + TINY), MOST_GAP_PER_CHANGE)
        self.record(ascent.precision())
        return self.status("max_passes")

    def polishes(self, change: float) -> bool:
        return len(self.S) <= FEW and change > POLISHED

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
        return "converged" if self.best.gap <= self.limits.tol else otherwise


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
