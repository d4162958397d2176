"""A loss with a pure L2 penalty, by coordinate descent on its dual (Hsieh et al. 2008).

In units where the penalty is l2/2 |v|^2, the dual has one variable a_i for each row, of weight s_i, and minimises

    |sum a_i x_i|^2 / 2 + a . offset + sum (s_i / l2) conjugate_i(-l2 a_i / s_i)

Each conjugate is a parabola on an interval, or is modelled by one. That makes a quadratic model whose columns are the
rows of X, so the usual sweeps solve it. An unpenalised intercept adds the constraint sum a_i = 0. The method of
multipliers enforces it, by a term rho/2 (sum a_i)^2, and its multiplier is the intercept. The primal point,
v = sum mix_i x_i, follows a by a line search.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._kernels import Columns, Model
from ...._model.canonical import Canonical
from ...._regulariser import SparseGroup
from ...._util.types import Floats
from ....result import Solution, Status
from ... import route, shortcuts
from ...certificate import Certificate
from ...monitor import Monitor, Report
from ...newton.model_solver import Goal, ModelSolver
from ...stall import StallDetector
from ..rows import Rows
from .gap import DualGap, Pair, Primal, balanced

# Points of a path that are certified together
MOST_CERTIFIED = 16  # more would not make a read of X any cheaper for each
BATCH_NUMBERS = 2**19  # their coefficients, which should stay in cache

# The line search of the primal point
STEP_LENGTHS = (1, 0.5, 0.25, 0.1, 0.02)  # they are tried until the objective rises
FORGIVEN_RISE = 1e-14  # a relative rise that is so small is only rounding

# The goal of the sweeps in a round, as a share of the objective
FORCING = 0.03  # a model that will change is solved only to this share of the last gap
FINEST_GOAL = 1e-16  # for such a model, before any caution
FINEST_FIRST_GOAL = 1e-8  # for a model that is the dual itself, which later rounds can go on with
KINKED_POWER = 1.65  # sweeps measure squared violations, but the gap of a loss that is not smooth is nearer linear
SLOW_ROUND = 0.3  # a round that leaves more than this share of the gap had too loose a goal
LEAST_TIGHTENING = 0.1  # the factor on the goal after such a round is at most this
MOST_TIGHTENING = 1e-3  # and at least this
HARDEST_GOAL = 1e-24  # only below this has a round that gains nothing stalled

# Where it is cheap, a loss that is not smooth goes on past the tolerance, for the sake of the coefficients.
EXTRA_ROUNDS = 2  # at most
EXTRA_SWEEPS = 100  # that they are expected to take
SETTLED_ERROR = 1e-5  # the share of the tolerance at which none is needed

# The weight rho of the constraint, in squared lengths of a row
FIRST_RHO = 0.03  # small, since a large one slows the sweeps
LARGEST_RHO = 1e6  # beyond this the rows themselves would be lost beside it
RHO_GROWTH = 4  # its factor, after a round in which sum a_i has not shrunk by as much
NOTICEABLE = 0.01  # it grows only while the constraint makes up this share of the gap


class Step(NamedTuple):
    """The end of a line search."""

    primal: Primal
    objective: float
    gap: float  # at a fixed intercept


class End(NamedTuple):
    """The end of the fit at one alpha, as the rows that were swept show it."""

    pair: Pair
    certificate: Certificate
    status: Status
    monitor: Monitor


class DualSolver:
    """Iterates over the solutions at falling alphas, so that each dual point stays feasible as the next start."""

    rho: float
    last_excess: float  # the size of sum a_i after the last round

    def __init__(self, problem: Canonical, alphas: Floats, x0: Floats | None, monitor: Monitor) -> None:
        self.problem = problem
        self.datafit = problem.datafit
        self.alphas = alphas
        self.monitor = monitor
        self.options = monitor.options
        self.rows = Rows(problem)
        self.gap = DualGap(problem, self.rows, self.options.tol)
        self.model_changes = problem.fit_intercept or self.datafit.exponential_tail  # from one round to the next

        n = self.datafit.n_rows
        self.a = np.zeros(n)
        self.multiplier = float(problem.null_intercept[0])
        self.conjugates = SparseGroup(*np.zeros((4, n)))  # the parabolas, but for their linear terms
        self.linear = np.zeros(n)
        short = self.rows.shortened() if route.shortens(problem.matrix) else None
        self.shortened = short is not None
        self.scans = 1 if self.shortened else 0
        self.sweep_on(short or self.rows.whole(), np.zeros(n), self.multiplier)
        monitor.ignore_start(x0)  # its dual point would magnify its error by the condition number

    def sweep_on(self, columns: Columns, mix: Floats, intercept: float) -> None:
        """Take these as the rows of X from now on, and express the primal point in them."""
        self.model = Model(columns, self.a, self.linear, 1, self.problem.fit_intercept)
        self.solver = ModelSolver(self.model, self.conjugates, self.options)
        self.model.reset(0.0, columns.scores(self.a, 1))
        v = columns.scores(mix, 1)
        products = columns.rmatvec(v) if mix.any() else np.zeros(len(mix))
        self.primal = Primal(mix, v[0], products, intercept)

    def expand(self, l2: float, objective: float) -> None:
        """Model the dual about the primal point. The model's value only sets the scale of its error."""
        parabola = self.datafit.conjugate_model(self.gap.scores(self.primal)[0])
        R = self.conjugates
        counted = self.datafit.shares > 0
        scale = self.datafit.shares / l2  # a is -scale u
        np.divide(parabola.curvature, scale, out=R.l2, where=counted)
        np.multiply(-parabola.highest, scale, out=R.lower, where=counted)
        np.multiply(-parabola.lowest, scale, out=R.upper, where=counted)
        R.l1[:] = parabola.threshold
        self.linear[:] = self.gap.offset - parabola.slope
        self.model.reset(-objective / l2 - R.value(self.a, 1.0), self.model.residual)
        if self.problem.fit_intercept:
            self.model.penalise_sum(self.rho, self.multiplier + self.rho * self.a.sum())
        self.solver.restart()

    def line_search(self, l2: float) -> Step:
        """Find the best primal point on the way to the one that the dual point implies."""
        v = self.model.residual
        end = Primal(self.a, v[0], self.model.columns.rmatvec(v), self.multiplier)
        best = self.primal
        lowest = self.gap.objective(best, l2)
        last = np.inf
        for share in STEP_LENGTHS:
            trial = self.primal.towards(end, share)
            objective = self.gap.objective(trial, l2)
            if objective <= lowest * (1 + FORGIVEN_RISE):
                best = trial
                lowest = objective
            if objective >= last:
                break
            last = objective
        if self.problem.fit_intercept and not self.datafit.smooth:  # the multiplier is a poor guide to the intercept
            (intercept,) = self.datafit.best_intercept((best.products + self.gap.offset)[None])
            best = best._replace(intercept=intercept)
            lowest = self.gap.objective(best, l2)
        gap = self.gap.fenchel_gap(best, self.a, l2) + l2 / 2 * float(np.sum((best.v - end.v) ** 2))
        return Step(best, lowest, gap)

    def follow_sweeps(self, l2: float) -> Certificate:
        """Update the multiplier, the primal point and rho after some sweeps. Return an estimate of the certificate."""
        excess = float(self.a.sum()) if self.problem.fit_intercept else 0.0
        self.multiplier += self.rho * excess
        step = self.line_search(l2)
        self.primal = step.primal

        excess = abs(excess)
        unit = self.datafit.unit
        score_error = excess * self.rows.mean_square if self.datafit.smooth else unit
        imbalance = l2 * excess * score_error  # at worst, what it would add to the gap to meet the constraint
        if excess > self.last_excess / RHO_GROWTH and imbalance > NOTICEABLE * step.gap:
            self.rho = min(RHO_GROWTH * self.rho, LARGEST_RHO * (self.rows.mean_square + l2 * unit))
        self.last_excess = excess
        return self.gap.estimate(step.primal, l2, step.objective, step.gap + imbalance / 10)

    def pair(self, l2: float, primal: Primal) -> Pair:
        """Pair a primal point with a feasible dual point."""
        if not self.problem.fit_intercept:
            return Pair(l2, self.a.copy(), primal)
        # For the hinge, rows within their bounds lie on the margin, where a change adds least to the gap.
        within_bounds = (self.conjugates.lower < self.a) & (self.a < self.conjugates.upper)
        return Pair(l2, balanced(self.a, within_bounds), primal)

    def measure(self, pair: Pair) -> Certificate:
        """Certify a pair on the rows that are swept."""
        return self.gap.measure(pair, pair.primal.v - self.model.columns.scores(pair.a, 1)[0])

    def look(self, l2: float, pair: Pair | None = None) -> tuple[Report, float]:
        pair = pair or self.pair(l2, self.line_search(l2).primal)
        if not self.shortened:
            return self.gap.report(pair.primal), self.measure(pair).objective
        ((report, certificate),) = self.gap.certify([pair])
        return report, certificate.objective

    def goal(self, relative_gap: float) -> float:
        """Return the error to which the sweeps are to solve the next model."""
        goal = min(self.options.tol, 1) / 2
        goal = max(FORCING * relative_gap, goal, FINEST_GOAL) if self.model_changes else max(goal, FINEST_FIRST_GOAL)
        return goal if self.datafit.smooth else SLOW_ROUND * goal**KINKED_POWER

    def extra_rounds(self) -> int:
        if self.datafit.smooth:
            return 0
        cost = EXTRA_SWEEPS * self.model.columns.cost
        return EXTRA_ROUNDS if shortcuts.polishes(cost, 0, len(self.alphas), self.options) else 0

    def solve(self, alpha: float, monitor: Monitor) -> tuple[Pair, Certificate, Status]:
        """Solve one model in each round, until a certificate ends the fit. It is asked for when an estimate would."""
        l2 = alpha * self.rows.l2
        monitor.watch(partial(self.look, l2))
        self.rho = max(FIRST_RHO * self.rows.mean_square, l2 * self.datafit.unit / FIRST_RHO)
        self.last_excess = np.inf
        most_passes = route.dual_passes(self.problem, self.shortened, monitor.fallback, self.options)
        extra_rounds = self.extra_rounds()
        stall = StallDetector(patience=4, factor=0.7)
        objective = self.gap.objective(self.primal, l2)
        relative_gap = 1.0
        caution = 1.0  # a factor on the goal
        while True:
            goal = caution * self.goal(relative_gap)
            self.expand(l2, objective)
            self.solver.minimise(1.0, Goal(goal, passes=most_passes), monitor)
            certificate = self.follow_sweeps(l2)

            is_spent = monitor.passes >= most_passes
            may_stall = stall.count + 1 >= stall.patience
            if certificate.status(monitor, may_stall or is_spent):
                pair = self.pair(l2, self.primal)
                certificate = self.measure(pair)
                if not self.shortened:
                    self.scans += 1
            was_slow = certificate.gap > SLOW_ROUND * stall.least
            has_stalled = stall.update(certificate.gap, gained=goal >= HARDEST_GOAL)
            status = certificate.status(monitor, has_stalled or is_spent)
            monitor.count_round(alpha, certificate, len(self.a), self.scans, ("shortened",) if self.shortened else ())
            self.scans = 0

            may_gain_digits = status == "converged" and certificate.error > SETTLED_ERROR
            if may_gain_digits and extra_rounds and monitor.may_go_on():
                extra_rounds -= 1
                caution *= SETTLED_ERROR
            elif status:
                monitor.watch(partial(self.look, l2, pair))
                return pair, certificate, status
            elif was_slow or not self.model_changes:
                caution *= tightening(certificate.error)
            objective = certificate.objective
            relative_gap = min(relative_gap, certificate.gap / (objective or 1))

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        size = 1
        if self.shortened and self.datafit.smooth:  # most of the work is then in reads of X, which points can share
            size = int(np.clip(BATCH_NUMBERS // self.problem.matrix.shape[1], 1, MOST_CERTIFIED))
        for first in range(0, len(self.alphas), size):
            yield from self.batch(self.alphas[first : first + size].tolist())

    def solve_until_stalled(self, alphas: list[float]) -> list[End]:
        ends = []
        for alpha in alphas:
            monitor = self.monitor
            self.monitor = monitor.next_point()
            ends.append(End(*self.solve(alpha, monitor), monitor))
            if ends[-1].status == "stalled":
                break
        return ends

    def batch(self, alphas: list[float]) -> Iterator[tuple[Solution, Monitor]]:
        """Solve at some alphas, and confirm the points on X. A point that X does not confirm has stalled.

        A smooth loss then goes on to its fall-back. Any other tries again on whole rows.
        """
        if self.shortened:
            self.scans += 2
        ends = self.solve_until_stalled(alphas)
        if self.shortened:
            found = self.gap.certify([end.pair for end in ends])
        else:
            found = [(self.gap.report(end.pair.primal), end.certificate) for end in ends]
        for (report, certificate), end in zip(found, ends, strict=True):
            status = certificate.final_status(end.status)
            if status == "stalled" and self.shortened and not self.datafit.smooth:
                self.turn_to_whole_rows(end.monitor)
                yield from self.batch(alphas)
            else:
                yield end.monitor.solution(report, certificate, status), end.monitor

    def turn_to_whole_rows(self, monitor: Monitor) -> None:
        self.shortened = False
        self.monitor = monitor
        monitor.fall_back("shortened")
        self.sweep_on(self.rows.whole(), self.primal.mix, self.primal.intercept)


def tightening(error: float) -> float:
    """Return the factor on the goal of the sweeps, after a round that left this multiple of the tolerance."""
    return min(max(SLOW_ROUND * (1 / max(error, 1)) ** 2, MOST_TIGHTENING), LEAST_TIGHTENING)
