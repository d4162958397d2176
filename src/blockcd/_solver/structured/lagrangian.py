"""The proximal method of multipliers (Rockafellar, 1976), with semismooth Newton steps as in Li, Sun and Toh (2018).

It minimises a quadratic, plus a term in D x, plus the norms of some groups of x. Each row and each group has a
multiplier. A round rounds off every kink with a parabola of some weight, whose slope at the kink is the multiplier, and
minimises that smooth function plus a faint pull towards the last x. The slopes there are the next multipliers.

Once the rows at their kinks no longer change, a round is one Newton step, and divides the error by about the weight.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._regulariser.linear import LinearTerm
from ..._util import threads
from ..._util.types import TINY, Array, Floats, Indices
from ..stall import StallDetector
from . import systems

# Weights are multiples of the curvature
FIRST_WEIGHT = 1e2
USUAL_WEIGHT = 1e7  # it rises further only where rounds are slow
GROWTH = 1e2  # after a round that was easy
CAUTIOUS_GROWTH = 5.0
EASY_ROUND = 3  # Newton steps
SLOW_ROUND = 0.03  # the share of the error that it leaves
FAINTEST_PULL = 1e-9  # towards the last x. It must outweigh the rounding of the heavy rows

MOST_ROUNDS = 60
MOST_STEPS = 60  # in one round
MOST_TRIALS = 30  # in a line search
LEVEL = 1e-3  # a line search ends at this share of its first slope
ROUGH = 1e-2  # a round ends at a Newton step whose length is this share of all that the round has changed
EXACT = 1e-13  # a change of this relative size ends the whole


class Groups(NamedTuple):
    """Variable `members[i]` is in the group `labels[i]`, whose norm has the strength `radii[labels[i]]`."""

    members: Indices
    labels: Indices
    radii: Floats

    def sums(self, values: Floats) -> Floats:
        return np.bincount(self.labels, values, len(self.radii))

    def norms(self, values: Floats) -> Floats:
        return np.sqrt(self.sums(values * values))


@dataclass
class Program:
    """Minimise gradient . (x - start) + (x - start)'(H + M)(x - start) / 2 + term(D x) + the norms of the groups.

    `diagonal` is roughly that of H + M, and sets the units. M and D are both arrays, or both sparse.
    """

    H: Any
    M: Any
    gradient: Floats
    start: Floats
    term: LinearTerm
    groups: Groups
    diagonal: Floats

    def __post_init__(self) -> None:
        D = self.term.D
        self.row_units = 1 / ((D * D) @ (1 / self.diagonal))  # the curvature of the quadratic across each row
        counts = self.groups.sums(np.ones(len(self.groups.members)))
        self.group_units = (self.groups.sums(self.diagonal[self.groups.members]) / counts)[self.groups.labels]

    def size(self, x: Floats) -> float:
        """Return the yardstick of a change in x, which counts by the root of its curvature."""
        return float(np.sqrt(self.diagonal @ (x * x) + self.gradient @ (self.gradient / self.diagonal)))


class Slopes(NamedTuple):
    rows: Floats
    members: Floats  # of the groups


class Round:
    """The smooth function of one round, at a point that moves.

    The parabolas' own slopes, before they are clipped to the strengths, are updated by each step. To find them from x
    would multiply its rounding by the weight.
    """

    def __init__(self, program: Program, x: Floats, gradient: Floats, multipliers: Slopes, weight: float) -> None:
        term = program.term
        self.program = program
        self.weight = weight
        self.pull = max(1 / weight, FAINTEST_PULL) * program.diagonal
        self.row_weights = weight * program.row_units
        self.member_weights = weight * program.group_units
        self.moved = np.zeros(len(x))
        self.gradient = gradient.copy()  # of the quadratic
        t = term.D @ x
        self.at_lower = multipliers.rows + self.row_weights * (t - term.lower)
        self.at_upper = multipliers.rows + self.row_weights * (t - term.upper)
        self.at_members = multipliers.members + self.member_weights * x[program.groups.members]

    def slopes(self, rows: Floats | float = 0.0, members: Floats | float = 0.0) -> Slopes:
        """Return the slopes of the rounded terms, once the parabolas' own have changed by so much."""
        term, groups = self.program.term, self.program.groups
        falling = np.maximum(np.minimum(self.at_lower + rows, 0), -term.below)
        rising = np.minimum(np.maximum(self.at_upper + rows, 0), term.above)
        unclipped = self.at_members + members
        if len(unclipped):
            unclipped *= (groups.radii / np.maximum(groups.norms(unclipped), groups.radii))[groups.labels]
        return Slopes(falling + rising, unclipped)

    def pieces(self) -> Array:
        """Return 0 for each row that is on a parabola, and otherwise -1, 1 or 2 for where it is on a line."""
        term = self.program.term
        is_between = (self.at_lower > 0) & (self.at_upper < 0)
        return 1 * (self.at_upper > term.above) - (self.at_lower < -term.below) + 2 * is_between

    def whole_gradient(self) -> Floats:
        slopes = self.slopes()
        gradient = self.gradient + self.pull * self.moved + slopes.rows @ self.program.term.D
        gradient[self.program.groups.members] += slopes.members
        return gradient

    def factorised(self, pieces: Array) -> systems.Solve:
        program = self.program
        curved = np.flatnonzero(pieces == 0)
        C = program.M + self.group_curvature()
        D = program.term.D[curved]
        return systems.factorised(program.H, C, D, self.row_weights[curved], program.diagonal, self.weight)

    def group_curvature(self) -> Any:
        """Return the Hessian of the pull and the rounded norms. Off its parabola, a norm has none along itself."""
        members, labels, radii = groups = self.program.groups
        norms = groups.norms(self.at_members)
        across = self.member_weights * (radii / np.maximum(norms, radii))[labels]
        along = (norms > radii)[labels] * np.sqrt(across) * self.at_members / np.maximum(norms, TINY)[labels]
        diagonal = self.pull.copy()
        diagonal[members] += across
        if sp.issparse(self.program.M):
            radial = sp.csr_array((along, (members, labels)), (len(diagonal), len(radii)))
            return sp.diags_array(diagonal) - radial @ radial.T
        radial = np.zeros((len(diagonal), len(radii)))
        radial[members, labels] = along
        return np.diag(diagonal) - radial @ radial.T

    def search(self, step: Floats, first_slope: float) -> float:
        """Move to the minimum along a step, or to its end, and return the share that was taken."""
        program = self.program
        image = program.H @ step + program.M @ step
        dt, dg = program.term.D @ step, step[program.groups.members]
        rows, members = self.row_weights * dt, self.member_weights * dg
        curvature = step @ image + step @ (self.pull * step)
        before = self.slopes()

        def slope_at(length: float) -> float:
            after = self.slopes(length * rows, length * members)
            gained = (after.rows - before.rows) @ dt + (after.members - before.members) @ dg
            return first_slope + length * curvature + gained

        length = root(slope_at, first_slope)
        self.moved += length * step
        self.gradient += length * image
        self.at_lower += length * rows
        self.at_upper += length * rows
        self.at_members += length * members
        return length

    def change(self, multipliers: Slopes) -> float:
        """Return the force of the pull, and how far x lies from the kinks, in the units of `Program.size`."""
        program = self.program
        slopes = self.slopes()
        rows = (slopes.rows - multipliers.rows) / self.weight
        members = (slopes.members - multipliers.members) / self.weight
        squares = np.square(self.pull * self.moved) @ (1 / program.diagonal) + rows @ (rows / program.row_units)
        return float(np.sqrt(squares + members @ (members / program.group_units)))


def root(slope_at: Any, first_slope: float) -> float:
    """Return where a rising slope crosses 0, or 1 if that is no sooner. It is the Illinois form of false position."""
    low, low_slope = 0.0, first_slope
    high, high_slope = 1.0, slope_at(1.0)
    length, slope = high, high_slope
    for _ in range(MOST_TRIALS):
        if high_slope <= 0 or abs(slope) <= -LEVEL * first_slope:
            break
        was_low = slope < 0
        length = (low * high_slope - high * low_slope) / (high_slope - low_slope)
        slope = slope_at(length)
        if slope < 0:
            low, low_slope = length, slope
            high_slope /= 2 if was_low else 1
        else:
            high, high_slope = length, slope
            low_slope /= 1 if was_low else 2
    return length


class Lagrangian:
    """It keeps its last factor, which serves for as long as the weight and the pieces stay the same."""

    def __init__(self, program: Program, row_multipliers: Floats) -> None:
        self.program = program
        self.x = program.start
        self.gradient = program.gradient
        self.multipliers = Slopes(row_multipliers, np.zeros(len(program.groups.members)))
        self.weight = FIRST_WEIGHT
        self.pieces: Array | None = None  # those of the factor

    def minimise(self) -> None:
        stall = StallDetector(4, 0.9)
        last = np.inf
        for _ in range(MOST_ROUNDS):
            present = Round(self.program, self.x, self.gradient, self.multipliers, self.weight)
            n_steps = self.descend(present)
            change = present.change(self.multipliers)
            self.x = self.x + present.moved
            self.gradient = present.gradient
            self.multipliers = present.slopes()
            if change <= EXACT * self.program.size(self.x) or stall.update(change, n_steps > 1):
                return
            limit = systems.heaviest(self.program.H) if change > SLOW_ROUND * last else USUAL_WEIGHT
            if self.weight < limit:
                ceiling = USUAL_WEIGHT if self.weight < USUAL_WEIGHT else limit
                self.weight = min(self.weight * (GROWTH if n_steps <= EASY_ROUND else CAUTIOUS_GROWTH), ceiling)
                self.pieces = None
            last = change

    def descend(self, present: Round) -> int:
        """Minimise the function of a round, and return the number of Newton steps."""
        program = self.program
        is_exact = not (len(program.groups.members) or isinstance(program.H, systems.Operator))
        pieces = present.pieces()
        for count in range(1, MOST_STEPS + 1):
            threads.checkpoint()
            if len(program.groups.members) or self.pieces is None or (pieces != self.pieces).any():
                self.solve = present.factorised(pieces)
                self.pieces = pieces
            gradient = present.whole_gradient()
            step = self.solve(gradient)
            slope = float(gradient @ step)
            if not slope < 0:
                return count
            length = present.search(step, slope)
            pieces = present.pieces()
            if is_exact and length == 1 and (pieces == self.pieces).all():
                return count
            if length == 1 and np.sqrt(-slope) <= ROUGH * present.change(self.multipliers):
                return count
            if np.sqrt(-slope) <= EXACT * program.size(self.x):
                return count
        return MOST_STEPS
