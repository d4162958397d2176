"""The record of one fit: its passes, its rounds and what ran. It serves the trace, the callback and the log."""

import logging
import sys
import time
from collections.abc import Callable, Iterable

import numpy as np

from .. import _threads
from .._types import Floats, Indices
from ..result import Info, Iterate, Solution, Status, Trace, densify
from .options import Options

Report = tuple[Indices, Floats, Floats]  # the caller's non-zero coefficients, by place and value, and the intercept

LOGGER = logging.getLogger("blockcd")
LOGGER.setLevel(LOGGER.level or logging.INFO)  # nothing is logged unless a fit is verbose


class Monitor:
    """A solver adds to `passes`, and asks `may_go_on` before the next one. Only then does the monitor look at the
    present point, so an entry includes whatever step followed its pass. To look changes nothing.

    The later points of a batch may yet be thrown away. Their monitors are `tentative`: the callback sees their passes
    only on `confirm`.
    """

    def __init__(self, options: Options, shape: tuple[int, ...], solver: str, tentative: bool = False) -> None:
        self.options, self.shape, self.solver, self.tentative = options, shape, solver, tentative
        self.watched, self.stopped = options.trace or options.callback is not None, False
        self.passes = self.rounds = self.scans = self.working_set = 0
        self.fallback: tuple[str, ...] = ()
        self.ignored: tuple[str, ...] = ()
        self.shortcuts: set[str] = set()
        self.history: list[tuple[float, float]] = []  # objectives and seconds
        self.unseen: list[tuple[Report, float, int]] = []
        self.started = time.perf_counter()

    def next_point(self, tentative: bool = False) -> "Monitor":
        """For another point of the same path."""
        other = Monitor(self.options, self.shape, self.solver, tentative)
        other.fallback = self.fallback
        return other

    @property
    def remaining(self) -> int:
        return 0 if self.stopped else self.options.max_passes - self.passes

    @property
    def stride(self) -> int:
        """How many passes a kernel may run before it returns."""
        return 1 if self.watched else self.remaining

    def watch(self, look: Callable[[], tuple[Report, float]]) -> None:
        """From now on, `look` gives the present point and its objective."""
        self.look = look
        self.may_go_on()

    def count_pass(self) -> bool:
        self.passes += 1
        return self.may_go_on()

    def may_go_on(self) -> bool:
        _threads.checkpoint()
        if self.watched and len(self.history) <= self.passes:
            paused = time.perf_counter()
            report, objective = self.look()
            for n_passes in range(len(self.history), self.passes + 1):
                self.history.append((objective, paused - self.started))
                self.unseen += [(report, objective, n_passes)] if n_passes and self.options.callback else []
            if not self.tentative:
                self.confirm()
            self.started += time.perf_counter() - paused  # watching is not part of the fit's time
        return self.remaining > 0

    def confirm(self) -> Floats | None:
        """Show the callback the passes that it has not seen. If it stops the fit, go back there and return its coef."""
        unseen, self.unseen, self.tentative = self.unseen, [], False
        for report, objective, n_passes in unseen:
            iterate = Iterate(*densify(*report, self.shape), objective, n_passes)
            if self.options.callback and self.options.callback(iterate):
                self.stopped, self.passes, self.history = True, n_passes, self.history[: n_passes + 1]
                return densify(*report, self.shape)[0]
        return None

    def count_round(self, working_set: int, scans: int, shortcuts: Iterable[str] = ()) -> None:
        self.rounds, self.scans, self.working_set = (
            self.rounds + 1,
            self.scans + scans,
            max(self.working_set, working_set),
        )
        self.shortcuts.update(shortcuts)

    def ignore(self, option: str) -> None:
        self.ignored += (option,) * (not self.fallback)  # after a fall-back, the start is no longer the caller's

    def log(self, alpha: float, objective: float, gap: float) -> None:
        """The line of a round. Where logging has not been set up, it goes to standard error."""
        if self.options.verbose:
            line = (
                f"{self.solver}: alpha {alpha:.4g}, round {self.rounds}, {self.passes} passes, "
                f"working set {self.working_set}, objective {objective:.10g}, gap {gap:.3g}"
            )
            LOGGER.info(line) if LOGGER.hasHandlers() else print(line, file=sys.stderr)

    def fall_back(self, given_up: str, solver: str | None = None) -> None:
        self.fallback, self.solver = tuple(dict.fromkeys([*self.fallback, given_up])), solver or self.solver

    def solution(self, report: Report, objective: float, gap: float, status: Status) -> Solution:
        """The trace ends at the certified point."""
        trace = None
        if self.watched:
            self.watch(lambda: (report, objective))
        if self.options.trace:
            objectives, seconds = np.array(self.history).T.copy()
            trace = Trace(np.append(objectives[:-1], objective), np.arange(len(seconds)), seconds)
        info = Info(
            solver=self.solver, fallback=self.fallback, shortcuts=tuple(sorted(self.shortcuts)), ignored=self.ignored,
            rounds=self.rounds, scans=self.scans, working_set=self.working_set,
        )  # fmt: skip
        return Solution(*report, objective, gap, status, self.passes, trace, info)
