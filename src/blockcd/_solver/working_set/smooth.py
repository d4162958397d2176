"""The smooth part of a problem during one fit: what the path solver asks of the data."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ..._model.canonical import Canonical
from ..._regulariser import Regulariser
from ..._util.types import Floats, Indices
from ..certificate import Point, StoppingCriterion, WorkingSet
from ..monitor import Report
from ..newton.subproblem import Subproblem, Trial
from ..options import Options
from ..shortcuts import Mode
from ..ties import Ties

SMALLEST_SET = 50  # coordinates: fewer are not worth choosing from

# Rounding errors, for a column and a residual of unit size
GRADIENT_NOISE = 1e-12  # a gradient below this is zero
WEAKEST_SLOPE = 1e-11  # of a penalty that can still be told from none
WEAKEST_CURVATURE = 1e-18  # the same for an L2 term


class Round(NamedTuple):
    """How some points were found."""

    mode: Mode = Mode.FAST
    refine: bool = False  # whether to refine their dual points, as `Smooth.refines` allows
    rough: Floats | None = None  # see `Subproblem.rough_scores`
    dual: Floats | None = None  # the dual point, if the solver has its own


class Smooth(ABC):
    name: str  # of the solver, in `Result.info`
    lower_bound: float  # of the loss
    scan_cost: float
    source: Canonical | None = None  # the problem on X, if there is one
    on_hessian = False  # whether no step depends on the rows
    least_squares = False
    flattens = False  # whether the curvature of the loss vanishes with its derivatives
    shift_invariant = False  # whether a constant added to all scores changes nothing

    # With an intercept b, the caller's is base + b - centre . w
    fit_intercept = False
    base: Floats
    centre: Floats

    first_batch = 4  # points of a path in its first round
    largest_batch = 32  # and in any round
    most_batch_work = np.inf
    first_size: float = SMALLEST_SET  # the coordinates that a round may add, however small the support

    def __init__(self, problem: Any, options: Options) -> None:
        self.problem, self.options = problem, options
        self.layout = problem.layout
        self.regulariser: Regulariser = problem.regulariser
        self.free = self.regulariser.unpenalised()
        self.scans = 0

    # What an implementation writes

    @abstractmethod
    def evaluate(self, ws: WorkingSet, trials: Sequence[Trial], alphas: Any, after: Round | None = None) -> list[Point]:
        """Measure some points, each at its alpha, against all of the data, in one scan.

        `after` a round, a gradient may be 0 or out of date where a bound proves it to be below its threshold.
        """

    @abstractmethod
    def restrict(self, ws: WorkingSet, start: Point, points_left: int, mode: Mode) -> Subproblem:
        """Return the problem on a working set, from a warm start."""

    @abstractmethod
    def loss(self, ws: WorkingSet, trial: Trial) -> tuple[float, Floats]:
        """Return the loss and the intercept of one point."""

    @abstractmethod
    def spread(self, features: Indices) -> Floats:
        """Return the root mean square of some columns, in the units of their coordinates."""

    # What it may write

    def takes_all(self, wanted: float, points: int, mode: Mode) -> bool:
        """Return whether to work on every coordinate at once, when at least this many want in."""
        return True

    def refines(self, ws: WorkingSet, subproblem: Subproblem) -> bool:
        """Return whether it pays to refine the dual points of a subproblem, so that gaps are as small as errors."""
        return False

    def affordable(self, blocks: Indices, start: Point, alpha: float) -> Indices:
        """Return those of the chosen blocks that there is memory for."""
        return blocks

    def least_norm(self, ws: WorkingSet, trial: Trial) -> Trial:
        """With no penalty, return the point of least norm with the same loss. The working set holds everything."""
        return trial

    def start(self, ws: WorkingSet, coef: Floats, alpha: float) -> Point:
        return self.evaluate(ws, [(coef, None)], [alpha])[0]

    # What all share

    def under(self, regulariser: Regulariser, options: Options) -> Self:
        """Return the same loss, with whatever it has cached, under another regulariser on the same blocks."""
        other = copy(self)
        other.regulariser, other.options = regulariser, options
        other.free = regulariser.unpenalised()
        vars(other).pop("criterion", None)
        vars(other).pop("ties", None)
        return other

    @cached_property
    def criterion(self) -> StoppingCriterion:
        R = self.regulariser
        null_loss = self.problem.null_loss
        if self.lower_bound == 0 and null_loss == 0 and not R.admits_zero():
            # A constant y gives no yardstick for "nearly 0", but the bounds do.
            ws, coef = self.place(None)
            null_loss, _ = self.loss(ws, (coef, None))
        return StoppingCriterion(
            self.options.tol,
            null_loss,
            self.lower_bound,
            unconstrained=R.is_unconstrained(),
            unpenalised=len(self.free) == R.size,
            least_squares=self.least_squares,
            has_minimiser=self.options.has_minimiser,
        )

    @cached_property
    def ties(self) -> Ties | None:
        if not (self.fit_intercept or self.source):
            return None
        return Ties.of(self.source or self.problem, self.regulariser, self.centre)

    def with_ties_broken(self, point: Point) -> Point:
        """Return the point of least norm among those that an L1 term cannot tell apart."""
        if self.ties is None:
            return point
        coordinates = np.zeros(self.regulariser.size)
        coordinates[point.ws.coords] = point.coef
        found = self.ties.broken(coordinates)
        if found is None:
            return point
        coordinates, added = found
        support = self.regulariser.blocks_of(np.flatnonzero(coordinates))
        ws = self.working_set(np.union1d(point.ws.blocks, support))
        return replace(point, ws=ws, coef=coordinates[ws.coords], intercept=point.intercept - added)

    def take_scans(self) -> int:
        """Return the number of reads of X since this was last asked."""
        scans = self.scans
        self.scans = 0
        return scans

    def working_set(self, blocks: Indices) -> WorkingSet:
        return WorkingSet(self.regulariser, self.layout, blocks)

    def support(self, point: Point) -> Indices:
        """Return the blocks that are not zero."""
        return self.regulariser.blocks_of(point.ws.coords[point.coef != 0])

    def place(self, x0: Floats | None) -> tuple[WorkingSet, Floats]:
        """Return the caller's coefficients, or zeros, moved inside the bounds and on a working set."""
        R = self.regulariser
        if x0 is None and R.admits_zero():
            serves_first_round = self.on_hessian and not len(self.free)
            ws = self.working_set(np.arange(R.n_blocks if serves_first_round else 0))
            return ws, np.zeros(len(ws.coords))
        coef = R.clip(0.0 if x0 is None else self.layout.coordinates(x0))
        ws = self.working_set(R.blocks_of(np.flatnonzero(coef)))
        return ws, coef[ws.coords]

    def report(self, ws: WorkingSet, coef: Floats, intercept: Floats) -> Report:
        """Return a point in the caller's terms."""
        support = coef.nonzero()[0]
        features = ws.features[support]
        values = self.layout.unscale(features, coef[support])
        if self.fit_intercept:
            centres = np.bincount(ws.outputs[support], self.centre[features] * values, len(intercept))
            intercept = self.base + intercept - centres
            if self.shift_invariant:
                intercept = intercept - intercept.mean()
        return ws.places[support], values, intercept

    def loose(self, ws: WorkingSet, coef: Floats, alpha: float, residual: float, mode: Mode) -> Indices:
        """Return the coordinates that no penalty or bound holds, to whose columns the dual point must be orthogonal.

        In safe mode, a penalty below the rounding error of its gradient holds nothing either.
        """
        if mode < Mode.SAFE:
            may_be_loose = len(self.free) or alpha == 0
            return ws.regulariser.loose(coef, alpha, 0.0, 0.0) if may_be_loose else self.free
        spread = self.spread(ws.features)
        curvature = spread * spread * (min(residual, 1) if self.flattens else 1)
        return ws.regulariser.loose(coef, alpha, WEAKEST_SLOPE * spread * residual, WEAKEST_CURVATURE * curvature)

    def clean(self, gradient: Floats, ws: WorkingSet, loose: Indices, residual: float, alpha: float) -> Floats:
        """Where nothing holds a coordinate, a gradient at rounding level is an exact zero."""
        if not (len(loose) or len(self.free) or alpha == 0):
            return gradient
        coords = np.arange(len(gradient)) if alpha == 0 else np.union1d(ws.coords[loose], self.free)
        features, _ = self.layout.locate(coords)
        noise = GRADIENT_NOISE * residual * self.spread(features)
        gradient = gradient.copy()
        gradient[coords[np.abs(gradient[coords]) <= noise]] = 0
        return gradient
