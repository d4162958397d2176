"""Least squares on a small Gram matrix, by the active-set method alone (see `_kernels/active_set.pyx`).

On so few columns, working sets and rounds would cost far more than the arithmetic that they save.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._kernels import Columns, Model
from .._kernels.active_set import ActiveSet
from .._regulariser.face import Face
from .._types import Floats
from ..result import Solution
from .monitor import Monitor, Report
from .primal.on_hessian import OnGram

EXACT = 1e-10  # of its threshold: how far a gradient may pass it
STEPS = 3  # at one point, for each coordinate. More would be going in circles


class ActiveSetSolver:
    """Iterates over the solutions at some falling alphas. One that it cannot certify has stalled."""

    def __init__(self, smooth: OnGram, alphas: Floats, x0: Floats | None, monitor: Monitor) -> None:
        self.smooth, self.alphas, self.monitor, R = smooth, alphas.tolist(), monitor, smooth.regulariser
        every = np.arange(R.size)
        features, outputs = smooth.layout.locate(every)
        columns = Columns(smooth.problem.lines, features, np.ones(R.size), outputs)
        self.model = Model(columns, np.zeros(R.size), -smooth.c, smooth.n_outputs, is_gram=True)
        self.model.reset(smooth.problem.null_loss, 0.0)
        if x0 is not None:
            with np.errstate(all="ignore"):
                ((_, found),) = smooth.certify_all(
                    (start := R.clip(smooth.layout.coordinates(x0)))[None], self.alphas[:1]
                )
            if found.objective <= smooth.problem.null_loss or not smooth.options.max_passes:
                self.model.move_to(start)
            else:
                monitor.ignore_start(x0)
        self.active = ActiveSet(R.size)
        self.active.attach(self.model, Face(R), every)

    def look(self, alpha: float) -> tuple[Report, float]:
        ((report, certificate),) = self.smooth.certify_all(self.model.coef[None].copy(), [alpha])
        return report, certificate.objective

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        smooth, size, tol = self.smooth, len(self.model.coef), min(self.smooth.options.tol / 10, EXACT)
        # A callback must not see the points after one that stalls.
        monitors = [self.monitor, *(self.monitor.next_point(tentative=True) for _ in self.alphas[1:])]
        coefs, scans = np.empty((len(monitors), size)), smooth.take_scans()
        for coef, alpha, monitor in zip(coefs, self.alphas, monitors, strict=True):
            if monitor.watched:
                monitor.watch(partial(self.look, alpha))
            if monitor.may_go_on():
                self.active.solve(alpha, tol, STEPS * size, monitor.count_pass)
            centred = smooth.levels and smooth.levels.least_norm(self.model.coef)
            coef[:] = centred[0] if centred else self.model.coef
        for alpha, monitor, found in zip(self.alphas, monitors, smooth.certify_all(coefs, self.alphas), strict=True):
            if monitor.watched and (stopped_at := monitor.confirm()) is not None:
                (found,) = smooth.certify_all(smooth.layout.coordinates(stopped_at)[None], [alpha])
            monitor.count_round(alpha, found[1], size, scans, ("active_set",))
            scans = 0
            yield monitor.solution(*found, found[1].status(monitor, True) or "stalled"), monitor
