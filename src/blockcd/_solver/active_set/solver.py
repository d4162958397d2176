"""The active-set route, for one problem."""

from collections.abc import Iterator
from functools import partial

from ..._model.canonical import Canonical
from ..._util.types import Floats
from ...result import Solution
from ..certificate import Certificate, ratio
from ..monitor import Monitor
from .paths import set_up


class ActiveSetSolver:
    """Iterates over the solutions at some falling alphas. It ends with the first that stalls."""

    def __init__(self, problem: Canonical, alphas: Floats, x0: Floats | None, monitor: Monitor) -> None:
        self.alphas = alphas
        self.monitor = monitor
        options = monitor.options
        self.driver, (self.path,) = set_up(None, [problem], [alphas], x0, [options])
        if x0 is not None and options.max_passes:
            cold_objective = problem.null_loss if problem.regulariser.admits_zero() else float("inf")
            _, objective = self.path.present(alphas[0])
            if self.path.fit.has_stalled or not objective <= cold_objective:
                monitor.watch(partial(self.path.present, alphas[0]))  # a trace starts at x0 all the same
                monitor.ignore_start(x0)
                self.driver, (self.path,) = set_up(None, [problem], [alphas], None, [options])

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        monitor = self.monitor
        is_followed = monitor.options.is_followed or monitor.ignored
        return self.point_by_point() if is_followed else self.at_once()

    def at_once(self) -> Iterator[tuple[Solution, Monitor]]:
        left = len(self.alphas)
        while left and not self.path.fit.has_stalled:
            left -= self.driver.advance(left)
            for solution in self.path.new_solutions():
                yield solution, self.monitor
        if self.path.fit.has_stalled:
            self.monitor.passes = self.path.fit.passes
            yield self.path.stalled(), self.monitor

    def point_by_point(self) -> Iterator[tuple[Solution, Monitor]]:
        """The same points, of which a monitor sees every pass."""
        path, monitor = self.path, self.monitor
        for alpha in self.alphas.tolist():
            monitor.watch(partial(path.present, alpha))
            path.fit.count_pass = monitor.count_pass
            try:
                self.driver.advance(1)
            finally:
                path.fit.count_pass = None  # or a cycle would keep a copy of X alive
            if path.fit.has_stalled:
                yield path.stalled(), monitor
                return
            (solution,) = path.new_solutions()
            yield recorded(solution, alpha, monitor), monitor
            monitor = monitor.next_point()


def recorded(solution: Solution, alpha: float, monitor: Monitor) -> Solution:
    """Return a solution with what the monitor has seen of it."""
    _, _, shortcuts, _, _, scans, working_set = solution.info
    error = ratio(solution.gap, monitor.options.tol * solution.objective)
    found = Certificate(solution.objective, solution.gap, error, loss=solution.loss)
    monitor.count_round(alpha, found, working_set, scans, shortcuts)
    return monitor.solution(solution[:3], found, found.status(monitor, stalled=True) or "stalled")
