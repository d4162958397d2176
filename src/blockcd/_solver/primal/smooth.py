"""The smooth part of a problem during one fit: what the path solver asks of the data."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ..._canonical import Canonical
from ..._regulariser import Regulariser
from ..._types import Floats, Indices
from ..certificate import Point, StoppingCriterion, WorkingSet
from ..levels import Levels
from ..monitor import Report
from ..options import Options
from ..shortcuts import Mode
from .subproblem import Subproblem, Trial

SMALLEST_SET = 50  # coordinates: fewer are not worth choosing from
# Rounding errors, for a column and a residual of unit size
GRADIENT_NOISE = 1e-12
WEAKEST_SLOPE, WEAKEST_CURVATURE = 1e-11, 1e-18  # of a penalty that can still be told from none


class Round(NamedTuple):
    """How some points were found."""

    mode: Mode = Mode.FAST
    refine: bool = False  # their dual points, as `Smooth.refines` allows
    rough: Floats | None = None  # see `Subproblem.rough_scores`
    dual: Floats | None = None  # the dual point, if the solver has its own


class Smooth(ABC):
    name: str  # of the solver, in `Result.info`
    lower_bound: float  # of the loss
    scan_cost: float
    on_hessian = fit_intercept = softmax = shift_invariant = least_squares = False
    flattens = False  # the curvature of the loss vanishes with its derivatives
    source: Canonical | None = None  # the problem on X, if there is one
    base: Floats  # with an intercept b, the caller's is base + b - centre . w
    centre: Floats
    first_batch, largest_batch = 4, 32  # path points in a round
    first_size: float = SMALLEST_SET  # the coordinates that a round may add, however small the support

    def __init__(self, problem: Any, options: Options) -> None:
        self.problem, self.layout, self.options = problem, problem.layout, options
        self.regulariser: Regulariser = problem.regulariser
        self.free, self.scans = self.regulariser.unpenalised(), 0

    def under(self, regulariser: Regulariser, options: Options) -> Self:
        """The same loss, with whatever it has cached, under another regulariser on the same blocks."""
        other = copy(self)
        other.regulariser, other.free, other.options = regulariser, regulariser.unpenalised(), options
        vars(other).pop("criterion", None)
        vars(other).pop("levels", None)
        return other

    @cached_property
    def criterion(self) -> StoppingCriterion:
        R, null_loss = self.regulariser, self.problem.null_loss
        if self.lower_bound == 0 and not (null_loss or R.admits_zero()):
            ws, coef = self.place(None)  # a constant y gives no yardstick for "nearly 0", but the bounds do
            null_loss = self.loss(ws, (coef, None))[0]
        facts = R.is_unconstrained(), len(self.free) == R.size, self.least_squares
        tol, has_minimiser = self.options.tol, self.options.has_minimiser
        return StoppingCriterion(tol, null_loss, self.lower_bound, *facts, has_minimiser=has_minimiser)

    @cached_property
    def levels(self) -> Levels | None:
        return Levels.of(self.source or self.problem, self.regulariser, self.centre) if self.fit_intercept else None

    def with_levels_centred(self, point: Point) -> Point:
        """Return the point of least norm among those that differ by a shift of a factor's levels, at no cost."""
        if self.levels is None:
            return point
        coordinates = np.zeros(self.regulariser.size)
        coordinates[point.ws.coords] = point.coef
        if (found := self.levels.least_norm(coordinates)) is None:
            return point
        coordinates, added = found
        ws = self.working_set(np.union1d(point.ws.blocks, np.flatnonzero(coordinates)))
        return replace(point, ws=ws, coef=coordinates[ws.coords], intercept=point.intercept - added)

    def least_norm(self, ws: WorkingSet, coef: Floats) -> Floats:
        """Of all coordinates, the least with the same loss, where the columns of a `source` alone do not tell."""
        return coef

    @abstractmethod
    def evaluate(self, ws: WorkingSet, trials: Sequence[Trial], alphas: Any, after: Round | None = None) -> list[Point]:
        """Some points, each at its alpha, against all of the data, in one scan.

        `after` a round, a gradient may be 0 or out of date where a bound proves it to be below its threshold.
        """

    @abstractmethod
    def restrict(self, ws: WorkingSet, start: Point, points_left: int, mode: Mode) -> Subproblem:
        """The problem on a working set, from a warm start."""

    @abstractmethod
    def loss(self, ws: WorkingSet, trial: Trial) -> tuple[float, Floats]:
        """The loss and the intercept of one point."""

    @abstractmethod
    def spread(self, features: Indices) -> Floats:
        """The root mean square of some columns, in the units of their coordinates."""

    def takes_all(self, wanted: float, points: int, mode: Mode) -> bool:
        """Whether to work on every coordinate at once, when at least this many want in."""
        return True

    def refines(self, ws: WorkingSet, subproblem: Subproblem) -> bool:
        """Whether it pays to refine the dual points of a subproblem, so that gaps are the squares of their errors."""
        return False

    def affordable(self, blocks: Indices, start: Point, alpha: float) -> Indices:
        """Those of the chosen blocks that there is memory for."""
        return blocks

    def take_scans(self) -> int:
        """The reads of X since this was last asked."""
        scans, self.scans = self.scans, 0
        return scans

    def working_set(self, blocks: Indices) -> WorkingSet:
        return WorkingSet(self.regulariser, self.layout, blocks)

    def support(self, point: Point) -> Indices:
        """The blocks that are not zero."""
        return self.regulariser.blocks_of(point.ws.coords[point.coef != 0])

    def place(self, x0: Floats | None) -> tuple[WorkingSet, Floats]:
        """The caller's coefficients, or zeros, moved inside the bounds."""
        R = self.regulariser
        if x0 is None and R.admits_zero():  # on a Hessian, this working set will be the first round's too
            ws = self.working_set(np.arange(R.n_blocks if self.on_hessian and not len(self.free) else 0))
            return ws, np.zeros(len(ws.coords))
        coef = R.clip(0.0 if x0 is None else self.layout.coordinates(x0))
        ws = self.working_set(R.blocks_of(np.flatnonzero(coef)))
        return ws, coef[ws.coords]

    def start(self, ws: WorkingSet, coef: Floats, alpha: float) -> Point:
        return self.evaluate(ws, [(coef, None)], [alpha])[0]

    def report(self, ws: WorkingSet, coef: Floats, intercept: Floats) -> Report:
        support = coef.nonzero()[0]
        features = ws.features[support]
        values = self.layout.unscale(features, coef[support])
        if self.fit_intercept:
            shift = np.bincount(ws.outputs[support], self.centre[features] * values, len(intercept))
            intercept = self.base + intercept - shift
            intercept = intercept - intercept.mean() if self.shift_invariant else intercept
        return ws.places[support], values, intercept

    def loose(self, ws: WorkingSet, coef: Floats, alpha: float, residual: float, mode: Mode) -> Indices:
        """The coordinates that no penalty or bound holds, to whose columns the dual point must be orthogonal.

        In safe mode, a penalty below the rounding error of its gradient holds nothing either.
        """
        if not (len(self.free) or mode == Mode.SAFE or alpha == 0):
            return self.free
        spread = self.spread(ws.features) if mode == Mode.SAFE else 0
        curvature = spread * spread * (min(residual, 1) if self.flattens else 1)
        return ws.regulariser.loose(coef, alpha, WEAKEST_SLOPE * spread * residual, WEAKEST_CURVATURE * curvature)

    def clean(self, gradient: Floats, ws: WorkingSet, loose: Indices, residual: float, alpha: float) -> Floats:
        """Where nothing holds a coordinate, a gradient at rounding level is an exact zero."""
        if not (len(loose) or len(self.free) or alpha == 0):
            return gradient
        coords = np.arange(len(gradient)) if alpha == 0 else np.union1d(ws.coords[loose], self.free)
        noise = GRADIENT_NOISE * residual * self.spread(self.layout.locate(coords)[0])
        gradient = gradient.copy()
        gradient[coords[np.abs(gradient[coords]) <= noise]] = 0
        return gradient
