"""Least squares on a small Gram matrix, by the active-set method alone (see `_kernels/active_set.pyx`).

On so few columns, working sets and rounds would cost far more than the arithmetic that they save.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._kernels import Columns, Model
from ..._kernels.active_set import ActiveSet
from ..._regulariser.face import Face
from ..._util.types import Floats
from ...result import Solution
from ..certificate import Certificate
from ..monitor import Monitor, Report
from .on_gram import OnGram

LARGEST_VIOLATION = 1e-10  # the share of its threshold by which a gradient may pass it, at any tolerance
PIVOTS_PER_COORDINATE = 3  # at one point. More would be going in circles


class ActiveSetSolver:
    """Iterates over the solutions at some falling alphas. One that it cannot certify has stalled."""

    def __init__(self, smooth: OnGram, alphas: Floats, x0: Floats | None, monitor: Monitor) -> None:
        self.smooth = smooth
        self.alphas = alphas.tolist()
        self.monitor = monitor
        R = smooth.regulariser
        every = np.arange(R.size)
        features, outputs = smooth.layout.locate(every)
        columns = Columns(smooth.problem.hessian.lines, features, np.ones(R.size), outputs)
        self.model = Model(columns, np.zeros(R.size), -smooth.c, smooth.n_outputs, is_gram=True)
        self.model.reset(smooth.problem.null_loss, 0.0)
        if x0 is not None:
            self.start_from(x0)
        self.active = ActiveSet(R.size)
        self.active.attach(self.model, Face(R), every)

    def start_from(self, x0: Floats) -> None:
        """Move to x0, unless it is worse than a cold start."""
        smooth = self.smooth
        with np.errstate(all="ignore"):
            start = smooth.regulariser.clip(smooth.layout.coordinates(x0))
            _, certificate = self.certify(start, self.alphas[0])
        if certificate.objective <= smooth.problem.null_loss or not smooth.options.max_passes:
            self.model.move_to(start)
        else:
            self.monitor.ignore_start(x0)

    def certify(self, coef: Floats, alpha: float) -> tuple[Report, Certificate]:
        return self.smooth.certify_all(coef[None], [alpha])[0]

    def look(self, alpha: float) -> tuple[Report, float]:
        report, certificate = self.certify(self.model.coef.copy(), alpha)
        return report, certificate.objective

    def solve_all(self, monitors: list[Monitor]) -> Floats:
        """Return the coefficients at each alpha, as rows."""
        levels = self.smooth.levels
        size = len(self.model.coef)
        violation = min(self.smooth.options.tol / 10, LARGEST_VIOLATION)
        coefs = np.empty((len(monitors), size))
        for coef, alpha, monitor in zip(coefs, self.alphas, monitors, strict=True):
            if monitor.watched:
                monitor.watch(partial(self.look, alpha))
            if monitor.may_go_on():
                self.active.solve(alpha, violation, PIVOTS_PER_COORDINATE * size, monitor.count_pass)
            coef[:] = self.model.coef
            centred = levels.least_norm(self.model.coef) if levels else None
            if centred is not None:
                coef[:], _ = centred
        return coefs

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        smooth = self.smooth
        # A callback must not see the points after one that stalls.
        monitors = [self.monitor, *(self.monitor.next_point(tentative=True) for _ in self.alphas[1:])]
        scans = smooth.take_scans()
        found = smooth.certify_all(self.solve_all(monitors), self.alphas)
        for alpha, monitor, (report, certificate) in zip(self.alphas, monitors, found, strict=True):
            stopped_at = monitor.confirm() if monitor.watched else None
            if stopped_at is not None:
                report, certificate = self.certify(smooth.layout.coordinates(stopped_at), alpha)
            monitor.count_round(alpha, certificate, len(self.model.coef), scans, ("active_set",))
            scans = 0
            status = certificate.status(monitor, stalled=True) or "stalled"
            yield monitor.solution(report, certificate, status), monitor
