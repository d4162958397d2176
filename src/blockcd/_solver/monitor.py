"""The record of one fit: its passes, its rounds and what ran. It serves the trace, the callback and the log."""

import logging
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .._util import threads
from .._util.types import Floats, Indices
from ..result import Iterate, Solution, Status, Trace, densify
from .options import Options

Names = tuple[str, ...]
Report = tuple[Indices, Floats, Floats]  # the caller's non-zero coefficients, by place and value, and the intercept

LOGGER = logging.getLogger("blockcd")
LOGGER.setLevel(LOGGER.level or logging.INFO)  # nothing is logged unless a fit is verbose


class Monitor:
    """A solver adds to `passes`, and asks `may_go_on` before the next one. Only then does the monitor look at the
    present point, so an entry includes whatever step followed its pass. To look changes nothing.

    The later points of a batch may yet be thrown away. Their monitors are `tentative`: the callback sees their passes
    only on `confirm`.
    """

    passes = rounds = scans = working_set = 0
    stopped = False
    shortcuts: Names = ()
    ignored: Names = ()

    def __init__(self, options: Options, shape: Any, solver: str, fallback: Names = (), tentative: bool = False):
        self.options, self.shape = options, shape
        self.solver, self.fallback = solver, fallback
        self.tentative = tentative
        self.watched = options.trace or options.callback is not None
        if self.watched:
            self.history: list[tuple[float, float]] = []  # objectives and seconds
            self.unseen: list[tuple[Report, float, int]] = []
            self.started = time.perf_counter()

    def next_point(self, tentative: bool = False) -> "Monitor":
        """Return a monitor for another point of the same path."""
        return Monitor(self.options, self.shape, self.solver, self.fallback, tentative)

    @property
    def remaining(self) -> int:
        return 0 if self.stopped else self.options.max_passes - self.passes

    @property
    def stride(self) -> int:
        """How many passes a kernel may run before it returns."""
        return 1 if self.watched else self.remaining

    def watch(self, look: Callable[[], tuple[Report, float]]) -> None:
        """From now on, `look` gives the present point and its objective."""
        if self.watched:  # otherwise a cycle would keep the solver's arrays alive after the fit
            self.look = look
        self.may_go_on()

    def count_pass(self) -> bool:
        self.passes += 1
        return self.may_go_on()

    def may_go_on(self) -> bool:
        threads.checkpoint()
        if self.watched and len(self.history) <= self.passes:
            self.record()
        return not self.stopped and self.passes < self.options.max_passes

    def record(self) -> None:
        """Enter the present point for every pass that has no entry yet."""
        paused = time.perf_counter()
        report, objective = self.look()
        for n_passes in range(len(self.history), self.passes + 1):
            self.history.append((objective, paused - self.started))
            if n_passes and self.options.callback:
                self.unseen.append((report, objective, n_passes))
        if not self.tentative:
            self.confirm()
        self.started += time.perf_counter() - paused  # watching is not part of the fit's time

    def confirm(self) -> Floats | None:
        """Show the callback the passes that it has not seen. If it stops the fit, go back there and return its coef."""
        unseen = self.unseen
        self.unseen = []
        self.tentative = False
        for report, objective, n_passes in unseen:
            iterate = Iterate(*densify(*report, self.shape), objective, n_passes)
            if self.options.callback and self.options.callback(iterate):
                self.stopped = True
                self.passes = n_passes
                del self.history[n_passes + 1 :]
                coef, _ = densify(*report, self.shape)  # the callback may have changed its own
                return coef
        return None

    def note(self, *shortcuts: str) -> None:
        self.shortcuts = merged(self.shortcuts, shortcuts)

    def count_round(self, alpha: float, found: Any, working_set: int, scans: int, shortcuts: Names = ()) -> None:
        """Count a round, and log its certificate."""
        self.rounds += 1
        self.scans += scans
        self.working_set = max(self.working_set, working_set)
        self.shortcuts = merged(self.shortcuts, shortcuts)
        if not self.options.verbose:
            return
        log(
            f"{self.solver}: alpha {alpha:.4g}, round {self.rounds}, {self.passes} passes, "
            f"working set {working_set}, objective {found.objective:.10g}, gap {found.gap:.3g}"
        )

    def ignore_start(self, x0: Floats | None) -> None:
        """Report that x0 goes unused, unless there is none, or it is only where an earlier fit ended."""
        if x0 is not None and self.options.x0 is not None and not self.fallback:
            self.ignored += ("x0",)

    def fall_back(self, given_up: str, solver: str | None = None) -> None:
        self.fallback = merged(self.fallback, (given_up,))
        self.solver = solver or self.solver

    def solution(self, report: Report, found: Any, status: Status) -> Solution:
        """The trace ends at the point of the certificate that was `found`."""
        objective = found.objective
        trace = None
        if self.watched:
            self.watch(lambda: (report, objective))
        if self.options.trace:
            objectives, seconds = np.array(self.history).T.copy()
            trace = Trace(np.append(objectives[:-1], objective), np.arange(len(seconds)), seconds)
        info = self.solver, self.fallback, self.shortcuts, self.ignored, self.rounds, self.scans, self.working_set
        residual = () if found.residual is None else (found.residual,)
        return Solution(*report, objective, found.gap, status, self.passes, trace, info + residual, found.loss)


def merged(names: Names, more: Names) -> Names:
    if not (names and more):
        return names or more
    return tuple(dict.fromkeys(names + more))


def log(line: str) -> None:
    """Where logging has not been set up, the line goes to standard error."""
    if LOGGER.hasHandlers():
        LOGGER.info(line)
    else:
        print(line, file=sys.stderr)
