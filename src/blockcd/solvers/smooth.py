"""The smooth part of a problem during one fit: what the working-set driver asks of it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy

import numpy as np

from .._kernels.terms import Terms
from .._types import Floats, Indices
from ..certificate import Point, Standard, WorkingSet
from ..penalty import Layout, strengths, unpenalised
from .local import Local
from .monitor import Options

Trial = tuple[Floats, Floats | None]  # coefficients, and the intercept unless the best one is wanted


class Smooth(ABC):
    scan_cost: float
    roomy = False  # whether a working set of all blocks costs no more than a small one
    first_batch, largest_batch = 4, 32
    first_size = 50.0  # the coordinates that a round may add, however small the support
    n_rows: int

    def __init__(
        self,
        terms: Terms,
        layout: Layout,
        options: Options,
        null_loss: float,
        nonnegative: bool,
        provable: bool,
    ) -> None:
        self.layout, self.options = layout, options
        self.exact = False  # set when rounded columns have fallen short
        self.careful = False  # set when a fit has stopped making progress: take no more shortcuts
        self.adopt(terms, null_loss, nonnegative, provable)

    def adopt(self, terms: Terms, null_loss: float, nonnegative: bool, provable: bool) -> None:
        self.terms, self.free = terms, unpenalised(terms)
        lower, upper = terms.arrays[2:4]
        self.zero_is_feasible = unconstrained = True
        if not (lower.strides == upper.strides == (0,) and -lower[0] == upper[0] == np.inf):
            self.zero_is_feasible = bool(lower.max() <= 0 <= upper.min())
            unconstrained = bool(((np.isinf(lower) & np.isinf(upper)) | (lower == upper)).all())
        self.standard = Standard(terms, null_loss, nonnegative, provable, unconstrained, len(self.free) == terms.size)

    def with_terms(self, terms: Terms, options: Options) -> "Smooth":
        """The same loss, with whatever it has cached, under another penalty on the same blocks."""
        other, standard = copy(self), self.standard
        other.options = options
        other.adopt(terms, standard.null_loss, standard.nonnegative, standard.provable)
        return other

    @abstractmethod
    def examine(
        self, ws: WorkingSet, trials: Sequence[Trial], alpha: float, screen: bool = False, sharpen: Sequence[float] = ()
    ) -> list[Point]:
        """Measure some points against all of the data, in one scan. `alpha` is the smallest of theirs.

        With `screen`, a gradient may be given as 0, or out of date, where a bound proves it to be below its threshold.
        `sharpen` has the alpha of each point, where `sharpens` allows.
        """

    @abstractmethod
    def restrict(self, ws: WorkingSet, anchor: Point, points_left: int) -> Local:
        """A solver on a working set, which starts at the anchor."""

    @abstractmethod
    def loss(self, ws: WorkingSet, trial: Trial) -> tuple[float, Floats]:
        """The loss and the intercept of one point."""

    @abstractmethod
    def spread(self, features: Indices) -> Floats:
        """The root mean square of some columns, in the units of their coordinates."""

    def caller_intercept(self, ws: WorkingSet, support: Indices, values: Floats, intercept: Floats) -> Floats:
        return intercept

    def prefers_all(self, wanted: float, points: int) -> bool:
        """Whether to work on every coordinate at once, when this many want in."""
        return False

    def sharpens(self, ws: WorkingSet, local: Local) -> bool:
        """Whether it pays to have `examine` sharpen the gaps of this solver's points to the squares of their errors."""
        return False

    def affordable(self, blocks: Indices, anchor: Point, alpha: float) -> Indices:
        """Those of the chosen blocks that there is memory for."""
        return blocks

    def working_set(self, blocks: Indices) -> WorkingSet:
        return WorkingSet(self.terms, self.layout, blocks)

    def support(self, point: Point) -> Indices:
        """The blocks that are not zero."""
        return self.terms.blocks_of(point.ws.coords[point.coef != 0])

    def place(self, x0: Floats | None) -> tuple[WorkingSet, Floats]:
        """The caller's coefficients, or zeros, moved inside the bounds."""
        if x0 is None and self.zero_is_feasible:
            return self.working_set(np.zeros(0, np.intp)), np.zeros(0)
        layout = self.layout
        x0 = np.zeros(self.terms.size) if x0 is None else x0
        x0 = x0.reshape(layout.n_outputs, -1) * (1 if layout.scale is None else layout.scale)
        coef = np.clip(layout.flatten(x0), *self.terms.arrays[2:4])
        ws = self.working_set(self.terms.blocks_of(np.flatnonzero(coef)))
        return ws, coef[ws.coords]

    def start(self, ws: WorkingSet, coef: Floats, alpha: float) -> Point:
        return self.examine(ws, [(coef, None)], alpha)[0]

    def report(self, ws: WorkingSet, coef: Floats, intercept: Floats) -> tuple[Indices, Floats, Floats]:
        """The places and values of the non-zero coefficients, and the intercept, in the caller's units."""
        support = coef.nonzero()[0]
        values = coef[support]
        if self.layout.scale is not None:
            values = self.layout.unscale(ws.features[support], values)
        return ws.places[support], values, self.caller_intercept(ws, support, values, intercept)

    def loose_ends(self, ws: WorkingSet, coef: Floats, alpha: float, residual: float) -> Indices:
        """The coordinates that no penalty or bound holds, to whose columns the dual point must be orthogonal.

        A penalty below the rounding error of its gradient holds nothing either.
        """
        if not (len(self.free) or self.careful or alpha == 0):
            return self.free
        threshold, l2 = strengths(ws.terms)
        spread = self.spread(ws.features) if self.careful else 0
        free = (alpha * threshold <= 1e-11 * spread * residual) & (alpha * l2 <= 1e-18 * spread * spread)
        return np.flatnonzero(free & (ws.terms.arrays[2] < coef) & (coef < ws.terms.arrays[3]))

    def clean(self, gradient: Floats, coords: Indices, residual: float, alpha: float) -> Floats:
        """Where nothing holds a coordinate, a gradient at rounding level is an exact zero."""
        coords = np.arange(len(gradient)) if alpha == 0 else np.union1d(coords, self.free)
        features, _ = self.layout.locate(coords)
        noise = 1e-12 * residual * self.spread(features)
        gradient = gradient.copy()
        gradient[coords[np.abs(gradient[coords]) <= noise]] = 0
        return gradient
