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

import numpy as np

from ..._canonical import Canonical
from ..._kernels import Columns, Model
from ..._regulariser import SparseGroup
from ..._types import Floats
from ...result import Solution, Status
from .. import route, shortcuts
from ..certificate import Certificate
from ..model_solver import Goal, ModelSolver
from ..monitor import Monitor, Report
from ..rows import Rows
from ..stall import StallDetector
from .gap import DualGap, Pair, Primal, balanced

BATCH_NUMBERS, LARGEST_BATCH = 2**19, 16  # coefficients, and points, that are certified at once
STEP_LENGTHS, ROUNDING = (1, 0.5, 0.25, 0.1, 0.02), 1e-14  # of the line search; and a relative rise that it forgives
FORCING = 0.03  # the share of the gap to which a model that will change is solved
FINEST, FINEST_FIXED = 1e-16, 1e-8  # first goals: for such a model, and for one that is the dual itself
KINKED_POWER = 1.65  # sweeps measure squared violations, but the gap of a loss that is not smooth is nearer linear
PRESSED = 1e-24  # a tolerance of the sweeps, below which a round that gains nothing has stalled
# Where it is cheap, a loss that is not smooth goes on past the tolerance, for the sake of the coefficients
EXACT_ROUNDS, EXACT_SWEEPS, SETTLED = 2, 100, 1e-5  # at most; the sweeps that they take; and the error that is enough
SLOW_ROUND = 0.3  # the factor on the gap above which the sweeps were too loose
# rho, in squared lengths of a row. It grows while the constraint converges slowly and is a noticeable part of the gap
FIRST_RHO, LARGEST_RHO, RHO_GROWTH, NOTICEABLE = 0.03, 1e6, 4, 0.01


class DualSolver:
    """Iterates over the solutions at falling alphas, so that each dual point stays feasible as the next start."""

    def __init__(self, problem: Canonical, alphas: Floats, x0: Floats | None, monitor: Monitor) -> None:
        self.problem, self.datafit, self.alphas, self.monitor = problem, problem.datafit, alphas, monitor
        self.options, self.rows, n = monitor.options, Rows(problem), problem.datafit.n_rows
        self.gap = DualGap(problem, self.rows, self.options.tol)
        self.a, self.linear, self.multiplier = np.zeros(n), np.zeros(n), float(problem.null_intercept[0])
        self.conjugates = SparseGroup(*np.zeros((4, n)))  # the parabolas, but for their linear terms
        short = self.rows.shortened() if route.shortens(problem.matrix) else None
        self.shortened, self.scans = short is not None, int(short is not None)
        self.sweep_on(short or self.rows.whole(), np.zeros(n), self.multiplier)
        monitor.ignore_start(x0)  # its dual point would magnify its error by the condition number

    def sweep_on(self, columns: Columns, mix: Floats, intercept: float) -> None:
        self.model = Model(columns, self.a, self.linear, 1, self.problem.fit_intercept)
        self.solver, v = ModelSolver(self.model, self.conjugates, self.options), columns.scores(mix, 1)
        self.model.reset(0.0, columns.scores(self.a, 1))
        self.primal = Primal(mix, v[0], columns.rmatvec(v) if mix.any() else 0 * mix, intercept)

    def expand(self, l2: float, objective: float, rho: float) -> None:
        """Model the dual about the primal point. The model's value only sets the scale of its error."""
        curvature, slope, lowest, highest, threshold = self.datafit.conjugate_model(self.gap.scores(self.primal)[0])
        R, counted, room = self.conjugates, self.datafit.shares > 0, self.datafit.shares / l2
        np.divide(curvature, room, out=R.l2, where=counted)
        np.multiply(-highest, room, out=R.lower, where=counted)
        np.multiply(-lowest, room, out=R.upper, where=counted)
        self.linear[:], R.l1[:] = self.gap.offset - slope, threshold
        self.model.reset(-objective / l2 - R.value(self.a, 1.0), self.model.residual)
        if self.problem.fit_intercept:
            self.model.penalise_sum(rho, self.multiplier + rho * self.a.sum())
        self.solver.restart()

    def follow(self, l2: float) -> tuple[Primal, float, float]:
        """The best primal point on the way to the dual one, its objective, and its gap at a fixed intercept."""
        end = Primal(self.a, self.model.residual[0], self.model.columns.rmatvec(self.model.residual), self.multiplier)
        best, lowest, last = self.primal, self.gap.objective(self.primal, l2), np.inf
        for share in STEP_LENGTHS:
            trial = self.primal.towards(end, share)
            if (objective := self.gap.objective(trial, l2)) <= lowest * (1 + ROUNDING):
                best, lowest = trial, objective
            if objective >= last:
                break
            last = objective
        if self.problem.fit_intercept and not self.datafit.smooth:  # the multiplier is a poor guide to it
            best = best._replace(intercept=self.datafit.best_intercept((best.products + self.gap.offset)[None])[0])
            lowest = self.gap.objective(best, l2)
        return best, lowest, self.gap.fenchel_gap(best, self.a, l2) + l2 / 2 * float(np.sum((best.v - end.v) ** 2))

    def pair(self, l2: float, primal: Primal) -> Pair:
        """With a feasible dual point. For the hinge, rows within their bounds lie on the margin, and cost least."""
        a, R = self.a, self.conjugates
        return Pair(l2, balanced(a, (R.lower < a) & (a < R.upper)) if self.problem.fit_intercept else a.copy(), primal)

    def measure(self, pair: Pair) -> Certificate:
        """On the rows that are swept."""
        return self.gap.measure(pair, pair.primal.v - self.model.columns.scores(pair.a, 1)[0])

    def look(self, l2: float, pair: Pair | None = None) -> tuple[Report, float]:
        pair = pair or self.pair(l2, self.follow(l2)[0])
        report, found = self.gap.certify([pair])[0] if self.shortened else (self.gap.report(pair), self.measure(pair))
        return report, found.objective

    def solve(self, alpha: float, monitor: Monitor) -> tuple[Pair, Certificate, Status]:
        """Rounds of one model each, until a certificate ends the fit. It is asked for when an estimate would."""
        l2, smooth, size = alpha * self.rows.l2, self.datafit.smooth, self.rows.size
        monitor.watch(partial(self.look, l2))
        objective, rho = self.gap.objective(self.primal, l2), max(FIRST_RHO * size, l2 * self.gap.unit / FIRST_RHO)
        forcing = FORCING if self.problem.fit_intercept or self.datafit.exponential_tail else 0
        most = route.dual_passes(self.problem, self.shortened, monitor.fallback, self.options)
        relative, caution, last_excess, stall, status = 1.0, 1.0, np.inf, StallDetector(4, 0.7), None
        cost = EXACT_SWEEPS * self.model.columns.cost
        exact = EXACT_ROUNDS * (not smooth and shortcuts.polishes(cost, 0, len(self.alphas), self.options))
        while status is None:
            goal = max(forcing * relative, min(self.options.tol, 1) / 2, FINEST if forcing else FINEST_FIXED)
            goal = caution * (goal if smooth else SLOW_ROUND * goal**KINKED_POWER)
            self.expand(l2, objective, rho)
            self.solver.minimise(1.0, Goal(goal, passes=most), monitor)
            excess = float(self.a.sum()) if self.problem.fit_intercept else 0.0
            self.multiplier += rho * excess
            self.primal, objective, gap = self.follow(l2)
            imbalance = l2 * abs(excess) * (abs(excess) * size if smooth else self.gap.unit)
            if abs(excess) > last_excess / RHO_GROWTH and imbalance > NOTICEABLE * gap:
                rho = min(RHO_GROWTH * rho, LARGEST_RHO * (size + l2 * self.gap.unit))
            certificate, last_excess = self.gap.certificate(objective, gap + imbalance / 10), abs(excess)

            if certificate.status(monitor, stall.count + 1 >= stall.patience or monitor.passes >= most):
                certificate = self.measure(pair := self.pair(l2, self.primal))
                self.scans += not self.shortened
            objective, gap, slow = *certificate[:2], certificate.gap > SLOW_ROUND * stall.least
            status = certificate.status(monitor, stall.update(gap, goal >= PRESSED) or monitor.passes >= most)
            monitor.count_round(alpha, certificate, len(self.a), self.scans, ("shortened",) * self.shortened)
            if status == "converged" and exact and certificate.error > SETTLED and monitor.may_go_on():
                status, exact, caution = None, exact - 1, SETTLED * caution
            elif slow or not forcing:
                caution *= min(max(SLOW_ROUND * (1 / max(certificate.error, 1)) ** 2, 1e-3), 0.1)
            relative, self.scans = min(relative, gap / (objective or 1)), 0
        monitor.watch(partial(self.look, l2, pair))
        return pair, certificate, status

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        # Shortened rows leave most of the work in the reads of X, which several points can share.
        shared = self.shortened and self.datafit.smooth
        size = int(np.clip(BATCH_NUMBERS // self.problem.matrix.shape[1], 1, LARGEST_BATCH)) if shared else 1
        for first in range(0, len(self.alphas), size):
            yield from self.batch(self.alphas[first : first + size].tolist())

    def batch(self, alphas: list[float]) -> Iterator[tuple[Solution, Monitor]]:
        """A point that X does not confirm has stalled. The route then turns to the primal, or else to whole rows."""
        ends, self.scans = [], self.scans + 2 * self.shortened
        for alpha in alphas:
            monitor, self.monitor = self.monitor, self.monitor.next_point()
            ends.append((*self.solve(alpha, monitor), monitor))
            if ends[-1][2] == "stalled":
                break
        found = (
            self.gap.certify([end[0] for end in ends])
            if self.shortened
            else [(self.gap.report(ends[0][0]), ends[0][1])]
        )
        for (report, certificate), (_, _, status, monitor) in zip(found, ends, strict=True):
            status = "stalled" if status == "converged" and not certificate.converged else status
            if status == "stalled" and self.shortened and not self.datafit.smooth:
                self.shortened, self.monitor = False, monitor
                monitor.fall_back("shortened")
                self.sweep_on(self.rows.whole(), self.primal.mix, self.primal.intercept)
                yield from self.batch(alphas)
            else:
                yield monitor.solution(report, certificate, status), monitor
