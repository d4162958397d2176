"""Consecutive points of a path, solved on one working set."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..._kernels.path.pivots import Pivots
from ..._util import costs
from .. import shortcuts
from ..certificate import WorkingSet
from ..monitor import Monitor, Report
from ..newton.model_solver import Goal
from ..newton.subproblem import Knot, Subproblem, Trial
from .smooth import SMALLEST_SET, Smooth

STAGE_GOAL = Goal(0.01, 0.6)  # a stage of continuation only has to find the support
PIVOTS = 20  # steps of the active-set method at one point, after which sweeps take over
PIVOT_STEP = 0.5  # of the last alpha: a longer step changes too much of the support for that method


@dataclass
class Batch:
    smooth: Smooth
    ws: WorkingSet
    subproblem: Subproblem
    goal: Goal
    history: list[Knot]  # the points before the next one
    pivots: Pivots | None  # the method that keeps a factor from point to point, if it may be used
    n_points: int  # of the whole path
    points_left: int

    def solve(self, alphas: list[float], stages: list[float], monitors: list[Monitor]) -> tuple[list[Trial], float]:
        """Return the points, and the work that they took. The `stages` lead to the first, unless it is predicted.

        They end early at one that may have no minimum, or once they have taken the most work that a batch may.
        """
        subproblem, pivots = self.subproblem, self.pivots
        if pivots:
            pivots.attach(subproblem.solver.model, self.ws.coords)
        trials: list[Trial] = []
        for alpha, monitor in zip(alphas, monitors, strict=True):
            watch(monitor, self.smooth, self.ws, subproblem.point, alpha)
            if pivots and self.pivots_pay(pivots, alpha):
                self.by_pivots(pivots, alpha, monitor)
            else:
                alpha = self.by_sweeps(alpha, None if trials else stages, monitor)
            trials.append(subproblem.point())
            self.history.append(Knot(alpha, trials[-1][0]))
            if subproblem.may_be_unbounded or self.work > self.smooth.most_batch_work:
                break
        if pivots:
            pivots.detach()
        return trials, self.work

    @property
    def work(self) -> float:
        return self.subproblem.work + (self.pivots.work if self.pivots else 0)

    def pivots_pay(self, pivots: Pivots, alpha: float) -> bool:
        is_short_step = bool(self.history) and alpha > PIVOT_STEP * self.history[-1].alpha
        return is_short_step and pivots.pays(self.points_left)

    def by_pivots(self, pivots: Pivots, alpha: float, monitor: Monitor) -> None:
        def count_pass() -> bool:
            return monitor.count_pass() and not self.subproblem.may_be_unbounded

        monitor.note("active_set")
        if not (monitor.may_go_on() and pivots.solve(alpha, self.goal.tol, PIVOTS, count_pass)):
            self.subproblem.minimise(alpha, self.goal, monitor)

    def by_sweeps(self, alpha: float, stages: list[float] | None, monitor: Monitor) -> float:
        """Return the alpha that was solved, which is the last of any stages. Only a first point has these."""
        subproblem = self.subproblem
        work_before = subproblem.work
        is_tiny = self.smooth.on_hessian and len(self.ws.coords) <= SMALLEST_SET
        if len(self.history) >= 2 and self.ws.whole.convex:
            subproblem.predict(self.history[-2], self.history[-1], alpha)
        elif stages and not is_tiny:
            for stage in stages[:-1]:
                subproblem.minimise(stage, STAGE_GOAL, monitor)
            alpha = stages[-1]

        # From a good prediction, exact steps that are cheap anyway need no sweeps before them.
        polishes = stages is None and subproblem.polishes_alone and self.polishes(0)
        if not polishes:
            subproblem.minimise(alpha, self.goal, monitor)
            is_solved = not self.goal.forcing or subproblem.error <= self.goal.tol
            polishes = is_solved and not subproblem.may_be_unbounded and self.polishes(subproblem.work - work_before)
        if polishes:
            subproblem.polish(alpha, monitor)
            monitor.note("polish")
        if self.pivots:
            self.pivots.swept(subproblem.work - work_before + costs.CALL)
        return alpha

    def polishes(self, work: float) -> bool:
        options = self.smooth.options
        if options.tol > shortcuts.POLISH_BELOW:  # the cost is not free to find
            return False
        return shortcuts.polishes(self.subproblem.polish_cost, work, self.n_points, options)


def watch(monitor: Monitor, smooth: Smooth, ws: WorkingSet, point: Callable[[], Trial], alpha: float) -> None:
    if monitor.watched:
        monitor.watch(partial(look, smooth, ws, point, alpha))


def look(smooth: Smooth, ws: WorkingSet, point: Callable[[], Trial], alpha: float) -> tuple[Report, float]:
    """Return what a monitor shows. It is no method of a solver, since a cycle would keep copies of X alive."""
    trial = point()
    loss, intercept = smooth.loss(ws, trial)
    return smooth.report(ws, trial[0], intercept), loss + ws.regulariser.value(trial[0], alpha)
