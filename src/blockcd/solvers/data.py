"""A loss that is measured on the rows of X."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._kernels.columns import Columns
from .._kernels.model import Model
from .._kernels.terms import Terms
from .._kernels.vectors import total_mean
from .._types import Floats, Indices
from ..certificate import Point, WorkingSet
from ..design.base import Store, combine
from ..losses import Multinomial, Squared
from ..problem import Form
from . import radial
from .gram_cache import GramCache
from .linear import settle
from .local import Expansion, Local, Newton
from .monitor import Options
from .screening import Screen
from .smooth import Smooth, Trial

CACHE = 2e6  # bytes of columns that a core keeps close; rounding pays only beyond them


class Data(Smooth):
    def __init__(self, form: Form, options: Options) -> None:
        self.form, family, design = form, form.family, form.design
        super().__init__(form.terms, form.layout, options, form.null_loss, family.nonnegative, family.has_conjugate)
        self.n_outputs, self.n_rows = form.layout.n_outputs, design.shape[0]
        self.scan_cost = design.scan_cost * (1 + (self.n_outputs - 1) / 6)
        self.largest_batch = min(2 * 10**6 // (self.n_outputs * (5 * self.n_rows + design.shape[1])), 16) or 1
        self.first_size = max(50.0, self.terms.size / 16 if not design.sparse else self.terms.size / 400)
        self.first_size = min(self.first_size, max(50.0, self.n_rows * self.n_outputs))
        self.squared = isinstance(family, Squared)
        self.memory = np.inf if options.memory is None else options.memory
        self.store = design.store(options.memory)
        self.rounded_store: Store | None = None
        self.gram = GramCache(form, self.store, self.memory) if self.squared and not design.sparse else None
        self.rounded: WorkingSet | None = None  # the working set whose sweeps are on rounded columns
        self.last: tuple[WorkingSet, Local] | None = None

    def adopt(self, terms: Terms, null_loss: float, nonnegative: bool, provable: bool) -> None:
        super().adopt(terms, null_loss, nonnegative, provable)
        self.screen = Screen(self.form, terms)

    def columns(self, ws: WorkingSet, which: Indices | slice = slice(None)) -> Columns:
        return self.store.fetch(ws.features[which], ws.factors[which], ws.outputs[which])

    def spread(self, features: Indices) -> Floats:
        form = self.form
        size = np.hypot(np.sqrt(form.variance[features]), form.mean[features] - form.design.centre[features])
        return size * self.layout.factors(features)

    def caller_intercept(self, ws: WorkingSet, support: Indices, values: Floats, intercept: Floats) -> Floats:
        if not self.form.fit_intercept:
            return intercept
        shift = np.bincount(ws.outputs[support], self.form.design.centre[ws.features[support]] * values, self.n_outputs)
        intercept = self.form.base + intercept - shift
        return intercept - intercept.mean() if isinstance(self.form.family, Multinomial) else intercept

    # Solving on a working set

    def restrict(self, ws: WorkingSet, anchor: Point, points_left: int) -> Local:
        local = self.local(ws, anchor, points_left)
        if ws.terms.grouped and self.last and not self.careful:  # the factors of blocks are dear, so hand them on
            old_ws, old = self.last
            _, mine, theirs = np.intersect1d(ws.blocks, old_ws.blocks, True, return_indices=True)
            same = self.squared and old.model.columns.rounded == local.model.columns.rounded
            local.descent.blocks.inherit(old.descent.blocks, mine, theirs, same)
        self.last = ws, local
        return local

    def local(self, ws: WorkingSet, anchor: Point, points_left: int) -> Local:
        form, coef = self.form, anchor.on(ws)
        assert anchor.scores is not None and anchor.dual is not None
        use_gram = self.gram is not None and not self.careful and self.gram.pays(ws, points_left)
        self.rounded = ws if not use_gram and self.may_round(len(ws.coords), anchor.loss) else None
        if self.rounded_store is not None and self.rounded is ws:
            columns = self.rounded_store.fetch(ws.features, ws.factors, ws.outputs)
            gradient, reference = anchor.gradient[ws.coords], anchor.dual * form.row_weight
        else:
            columns, gradient, reference = self.columns(ws), None, None
        if not self.squared:
            expansion = Expansion(form, columns, coef, gradient, reference)
            newton = Newton(expansion, ws.terms, anchor.intercept, anchor.scores, self.options)
            newton.may_escape &= anchor.escaping or not self.careful  # a loss may be tiny at its minimum, too
            return newton

        residual = (anchor.scores - form.target) * form.row_weight
        if self.gram is not None and use_gram:
            model = Model(self.gram.columns(ws), coef, columns.correlate(residual), self.n_outputs, is_gram=True)
            model.reset(anchor.loss, np.zeros((self.n_outputs, model.columns.length)))
        else:
            linear = np.zeros(len(coef)) if gradient is None else gradient
            model = Model(columns, coef, linear, self.n_outputs, form.fit_intercept and form.design.sparse)
            residual = residual if reference is None else residual - reference
            if form.weights is None:
                model.reset(anchor.loss, residual, unit=1 / self.n_rows)
            else:
                model.reset(anchor.loss, residual, form.weights[None])
        return Local(model, ws.terms, self.standard.null_loss, self.options)

    def sharpens(self, ws: WorkingSet, local: Local) -> bool:
        return not (self.careful or len(self.free) or self.options.memory is not None) and radial.pays(
            self.form, ws, local.model
        )

    def prefers_all(self, wanted: float, points: int) -> bool:
        # Reviews of a rounded copy cost a third of a scan, so the copy pays once it saves a few rounds.
        size = self.terms.size
        return (
            points == 1 and wanted > size / 4 and size < 20 * self.n_rows and self.may_round(size, self.form.null_loss)
        )

    def may_round(self, size: int, loss: float) -> bool:
        entries, design = self.n_rows * size, self.form.design
        in_range = 1e-16 < loss < 1e16 and loss <= 10 * self.form.null_loss  # of float32
        if self.careful or self.exact or self.n_outputs > 1 or self.n_rows < 100 or 8 * entries < CACHE or not in_range:
            return False
        if self.rounded_store is None and 2 * design.entries <= self.memory:
            self.rounded_store = design.rounded_store()
        return self.rounded_store is not None

    # Measuring against all of the data

    def scores(self, ws: WorkingSet, trials: Sequence[Trial]) -> tuple[Floats, Floats]:
        """The scores and the intercepts of some points."""
        form, coefs = self.form, np.array([coef for coef, _ in trials])
        if not coefs.any():
            scores = np.zeros((len(trials), self.n_outputs, self.n_rows))
        elif self.n_outputs == 1 and ws is self.rounded:
            scores = form.design.multiply(ws.features, coefs * ws.factors)[:, None]
        else:
            scores = self.multiply(ws, coefs)
        if form.offset is not None:
            scores += form.offset
        intercepts = np.zeros((len(trials), self.n_outputs))
        if form.fit_intercept:
            for i, (_, intercept) in enumerate(trials):
                intercepts[i] = self.guess_intercept(scores[i]) if intercept is None else intercept
            scores += intercepts[:, :, None]
        return scores, intercepts

    def multiply(self, ws: WorkingSet, coefs: Floats) -> Floats:
        return combine(self.columns(ws), coefs, self.n_outputs)

    def guess_intercept(self, scores: Floats) -> Floats:
        """The best intercept, or nearly: a poor one would undo a warm start."""
        form, family = self.form, self.form.family
        if self.squared:
            return form.average(form.target - scores)
        shares = np.broadcast_to(form.row_weight, self.n_rows)
        target, offset = (form.target - scores, None) if family.of_residual else (form.target, scores)
        best = intercept = family.first_intercept(target, shares, offset)
        lowest = np.inf
        for _ in range(6):  # Newton steps, for as long as they help
            with np.errstate(all="ignore"):
                values, u, h = family.evaluate(form.target, scores + intercept[:, None])
                if not (loss := form.average(values).sum()) < lowest:
                    break
            H = np.diag(form.average(h)) - ((h * shares) @ h.T if isinstance(family, Multinomial) else 0)
            best, lowest, intercept = intercept, loss, intercept - np.linalg.lstsq(H, form.average(u), 1e-12)[0]
        return best

    def loss(self, ws: WorkingSet, trial: Trial) -> tuple[float, Floats]:
        scores, intercepts = self.scores(ws, [trial])
        return float(self.form.average(self.form.family.evaluate(self.form.target, scores)[0]).sum()), intercepts[0]

    def start(self, ws: WorkingSet, coef: Floats, alpha: float) -> Point:
        if len(coef):
            return super().start(ws, coef, alpha)
        return self.examine(ws, [(coef, self.form.first_intercept)], alpha, products=self.form.null_gradient)[0]

    def examine(
        self,
        ws: WorkingSet,
        trials: Sequence[Trial],
        alpha: float,
        screen: bool = False,
        sharpen: Sequence[float] = (),
        products: Floats | None = None,
    ) -> list[Point]:
        form = self.form
        # Any dual point gives a bound. One from rounded scores lets a single read of X measure both sides.
        wide = ws is self.rounded and len(trials) == 1 and 2 * len(ws.coords) > self.terms.size
        rough = self.last[1].rough_scores() if self.last and wide else None
        if not ws.terms.grouped:
            self.last = None  # it has nothing to hand on, and holds a dozen vectors
        scores, intercepts = self.scores(ws, trials) if rough is None else (rough[None], np.array([trials[0][1]]))
        values, u, h = form.family.evaluate(form.target, scores)
        residuals = np.sqrt(form.average(u * u).max(axis=1)).tolist()
        loose = [self.loose_ends(ws, coef, alpha, size) for (coef, _), size in zip(trials, residuals, strict=True)]
        steps = [self.balance(ws, loose[i], scores[i], u[i], h[i]) for i in range(len(trials))]
        duals = np.array([dual for dual, _, _ in steps])
        for i, own in enumerate(sharpen):
            duals[i] = radial.step(form, self.store, ws, trials[i][0], own, duals[i], h[i])

        if rough is not None:
            coef, vector = trials[0][0] * ws.factors, duals[0, 0] * form.row_weight
            exact, products = form.design.multiply_and_correlate(ws.features, coef, vector)
            scores = exact + intercepts[:, :, None] + (0 if form.offset is None else form.offset)
            values = form.family.evaluate(form.target, scores)[0]
        elif products is None:
            products = self.screen.scan(ws, duals, alpha if screen else 0)
        losses = form.average(values).sum(axis=1).tolist()
        gradients = self.layout.gradient(products.reshape(len(trials), self.n_outputs, -1))
        if self.squared:
            slacks = parabolas(form, (scores - form.target) - duals, duals)
        else:
            slacks = [partial(self.slack, *arrays) for arrays in zip(scores, u, h, duals, strict=True)]
        points = []
        for i, (_, decrement, escaping) in enumerate(steps):
            dual, gradient = duals[i], gradients[i]
            if len(loose[i]) or len(self.free) or alpha == 0:
                gradient = self.clean(gradient, ws.coords[loose[i]], residuals[i], alpha)
            points.append(
                Point(
                    ws, trials[i][0], intercepts[i], losses[i], gradient, slacks[i], form.family.reach(dual),
                    decrement=decrement, escaping=escaping, scores=scores[i], dual=dual,
                )
            )  # fmt: skip
        return points

    def balance(
        self, ws: WorkingSet, loose: Indices, scores: Floats, u: Floats, h: Floats
    ) -> tuple[Floats, float, bool]:
        """The derivatives after a Newton step on the intercept and the loose coordinates.

        Also what that step gains, and whether it is long although it gains little, as on separable classes.
        """
        form, family = self.form, self.form.family
        if not len(loose) and (self.squared or not form.fit_intercept):
            return (u - form.average(u)[:, None] if form.fit_intercept else u), 0.0, False
        if not family.open_ended and not self.squared:  # it may have no curvature at all
            h = h + 1e-14 * family.stiffness(form.target, scores, h)
        if len(loose) or self.n_outputs > 1:
            dz = self.free_step(ws, loose, u, h)
        else:
            dz = np.full(u.shape, -form.average(u)[0] / max(form.average(h)[0], 1e-300))
        du = family.bend(h, dz)
        dz = du / np.maximum(h, 1e-300)  # less any shift of all classes alike, which changes nothing
        decrement = 0.5 * float(form.average(du * dz).sum())
        escaping = False
        if family.open_ended and len(loose):
            escaping = float(form.average(np.abs(du) * dz * dz).sum()) > decrement > 0
        return u + du, decrement, escaping

    def free_step(self, ws: WorkingSet, loose: Indices, u: Floats, h: Floats) -> Floats:
        """What that Newton step adds to the scores."""
        expansion = Expansion(self.form, self.columns(ws, loose), np.zeros(len(loose)))
        expansion.reset(0.0, u, h)
        settle(expansion.model)
        return expansion.model.displacement()

    def slack(self, scores: Floats, u: Floats, h: Floats, dual: Floats, factor: float) -> float:
        form = self.form
        if form.family.has_conjugate:
            # Rows of no weight take no part in the Newton step, which may carry them out of the domain.
            dual = factor * dual if form.weights is None else np.where(form.weights > 0, factor * dual, u)
            slack = form.family.slack(form.target, scores, dual)
        else:  # the second-order estimate
            slack = (factor * dual - u) ** 2 / (2 * np.maximum(h, 1e-3 * h.mean() + 1e-300))
        total = total_mean(slack, form.weights)
        return total if total < np.inf else np.inf


def parabolas(form: Form, apart: Floats, duals: Floats) -> list[Callable[[float], float]]:
    """The slack of least squares at each point, |apart + (1 - factor) dual|^2 / 2, from three sums."""

    def slack(first: float, cross: float, second: float, factor: float) -> float:
        total = 0.5 * first + (1 - factor) * (cross + 0.5 * (1 - factor) * second)
        return total if total < np.inf else np.inf

    sums = [form.average(a * b).sum(axis=1).tolist() for a, b in ((apart, apart), (apart, duals), (duals, duals))]
    return [partial(slack, *three) for three in zip(*sums, strict=True)]
