"""Solvers for a problem restricted to a working set."""

from functools import partial
from math import log, sqrt

import numpy as np

from .._kernels.columns import Columns
from .._kernels.lines import Lines
from .._kernels.model import Model
from .._kernels.search import Position
from .._kernels.sweep import Descent, Outcome
from .._kernels.terms import Terms
from .._types import Floats
from ..certificate import NEARLY_ZERO
from ..losses import Multinomial
from ..penalty import no_terms
from ..problem import Form
from . import inner
from .inner import Goal
from .monitor import Monitor, Options

Knot = tuple[float, Floats]  # an alpha of a path, and the coefficients there

HASTY_STEPS = 12  # if Newton's method needs more small steps, its models are being left too early


class Local:
    """A quadratic loss, which is its own model. Its intercept is found when a point is examined."""

    def __init__(self, model: Model, terms: Terms, null_loss: float, options: Options) -> None:
        self.model, self.terms, self.coef = model, terms, model.coef
        self.descent = Descent(model, terms, options.order_code, options.next_seed())
        self.descent.floor = 0.1 * NEARLY_ZERO * abs(null_loss)

    @property
    def error(self) -> float:
        return self.descent.error

    @property
    def work(self) -> float:
        return self.descent.work + self.descent.step_work

    @property
    def is_exact(self) -> bool:
        """Whether the model is the loss itself, to the last digits."""
        return type(self) is Local and not self.model.columns.rounded

    def point(self) -> tuple[Floats, Floats | None]:
        """A copy of the coefficients and the intercept."""
        return self.coef.copy(), None

    def rough_scores(self) -> Floats | None:
        """The scores according to the model's own columns, if it keeps them."""
        return None

    def predict(self, terms: Terms, before: Knot, last: Knot, alpha: float) -> None:
        """Extend the line through the last two points of a path. Between its kinks a lasso path is that line."""
        ratio = (alpha - last[0]) / (last[0] - before[0]) if last[0] != before[0] else 0
        if 0 < ratio <= 2:
            coef = terms.extrapolate(last[1], before[1], ratio)
            # Along a path the loss falls by alpha times what the penalty gains.
            self.model.value -= 0.5 * (alpha + last[0]) * (terms.value(coef) - terms.value(self.coef))
            self.model.move_to(coef)

    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None:
        self.descent.restart()
        inner.minimise(self.descent, alpha, goal, monitor)


class Expansion:
    """A loss of the scores, and its quadratic model on some columns.

    Rounded columns get an exact `gradient` at a `reference` dual point, and measure only the change from there.
    A softmax couples its intercepts, so they become coordinates; any other loss centres implicitly.
    """

    def __init__(
        self,
        form: Form,
        columns: Columns,
        coef: Floats,
        gradient: Floats | None = None,
        reference: Floats | None = None,
    ) -> None:
        self.form, self.size, self.reference = form, len(coef), reference
        self.softmax = isinstance(form.family, Multinomial)
        n_outputs = form.layout.n_outputs
        self.extra = n_outputs if self.softmax and form.fit_intercept else 0
        if self.extra:
            ones = Lines(np.ones((1, columns.length)))
            slots = np.zeros(n_outputs, np.intp)
            columns = columns.join(Columns(ones, slots, np.ones(n_outputs), np.arange(n_outputs)))
            coef = np.concatenate([coef, np.zeros(n_outputs)])
        linear = np.zeros(len(coef)) if gradient is None else gradient
        self.model = Model(columns, coef, linear, n_outputs, form.fit_intercept and not self.softmax)

    def reset(self, loss: float, u: Floats, h: Floats) -> None:
        self.model.expand(loss, u, h, self.form.weights, self.reference, self.softmax)

    def with_intercepts(self, terms: Terms) -> Terms:
        if not self.extra:
            return terms
        arrays = [np.append(*pair) for pair in zip(terms.arrays[:4], no_terms(self.extra).arrays, strict=False)]
        if terms.grouped:
            gamma, starts = terms.arrays[4:]
            arrays += [np.append(gamma, 0), np.append(starts, terms.size + self.extra)]
        return Terms(*arrays)


class Newton(Local):
    """Proximal Newton steps with a line search. Only whole vectors ever meet the loss."""

    def __init__(self, expansion: Expansion, terms: Terms, intercept: Floats, scores: Floats, options: Options):
        self.expansion, self.form = expansion, expansion.form
        super().__init__(expansion.model, expansion.with_intercepts(terms), self.form.null_loss, options)
        self.coef = self.model.coef[: expansion.size]
        evaluate = partial(self.form.family.evaluate, self.form.target)
        self.at = Position(self.model, self.terms, evaluate, self.form.weights, expansion.reference, intercept, scores)
        self.damping = 0.1 if self.form.family.kinked else 0.0
        self.may_escape = self.form.family.open_ended
        self.step_cost = 1.5e4 + 10 * scores.size

    def point(self) -> tuple[Floats, Floats | None]:
        at, size = self.at, len(self.coef)
        return at.coef[:size].copy(), at.intercept + at.coef[size:] if self.expansion.extra else at.intercept.copy()

    def rough_scores(self) -> Floats:
        return self.at.scores

    def predict(self, terms: Terms, before: Knot, last: Knot, alpha: float) -> None:
        """Where a loss flattens out, coefficients grow as the logarithm of alpha."""
        if before[0] > last[0] > alpha > 0 and (ratio := log(last[0] / alpha) / log(before[0] / last[0])) <= 2:
            self.at.jump(terms.extrapolate(last[1], before[1], ratio), alpha)

    def minimise(self, alpha: float, goal: Goal, monitor: Monitor) -> None:
        descent, family, best, strikes = self.descent, self.form.family, np.inf, 0
        first_gain, steps = descent.gain, 0
        faint = 1e-11 * self.form.null_loss if self.may_escape else -np.inf
        while strikes < 3 and monitor.may_go_on():
            before = descent.gain
            error = self.solve_model(alpha, goal.tight, 0.5 ** max(steps - HASTY_STEPS, 0), monitor)
            length = self.at.follow(alpha)
            gained = length * (descent.gain - before)
            steps += gained < 0.1 * descent.objective  # on separable classes every step is a great one
            if self.at.loss <= faint or (0 < gained <= faint and self.at.stride > 0.5):
                return  # as on separable classes: the certificate decides whether there is a minimiser
            if length == 1:
                if self.damping == 0 and family.open_ended:
                    # The curvature of an exponential family changes by at most a factor of about 1 + |dz|.
                    error = min(error, descent.error + 0.5 * error * self.at.stride)
                enough = goal.loose * (descent.gain - first_gain) if descent.work >= goal.allowance else 0
                if error <= goal.tight or gained <= 10 * enough:
                    return
                self.damping = self.damping / 10 if self.damping > 1e-8 or family.kinked else 0
            elif error <= goal.tight:
                return
            elif length < 0.3:
                self.damping = min(max(10 * self.damping, 1e-4), 1)
            stuck = not (gained > 1e-16 * descent.objective or error < best / 2)  # as is NaN
            strikes = strikes + 1 if stuck and (length > 0 or self.damping == 1) else 0
            best = min(best, error)

    def solve_model(self, alpha: float, tight: float, haste: float, monitor: Monitor) -> float:
        """Solve a new model about as well as it fits the loss, or better with less `haste` than 1.

        Returns the error at its start.
        """
        descent, family, h = self.descent, self.form.family, self.at.h
        if self.damping:
            h = h + max(self.damping, 1e-10) * (family.stiffness(self.form.target, self.at.scores, h) - h)
        self.expansion.reset(self.at.loss, self.at.u, h)
        descent.restart()
        before = descent.gain
        from_intercept = max(self.at.loss - self.model.value, 0)
        descent.gain += from_intercept
        self.model.eager = self.model.columns.rounded  # saves a second read of a large working set
        outcome = inner.sweep(descent, alpha, Goal(tight), monitor, 1)
        error = descent.error + 10 * from_intercept / max(descent.objective, 1e-300)
        allowance = descent.work + self.step_cost - descent.sweep_work
        if outcome != Outcome.DONE and (allowance > descent.work or error > tight * haste):
            # The model is good to about the square root of the share that a step gains.
            share = min(sqrt((descent.gain - before) / max(descent.objective, 1e-300)), 1)
            goal = Goal(max(0.5 * tight, 0.1 * error * share), haste * min(max(3 * share, 1e-3), 0.3), allowance)
            inner.minimise(descent, alpha, goal, monitor)
        return error
