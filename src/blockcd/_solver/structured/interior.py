"""Mehrotra's (1992) interior-point method, which takes 10 to 30 steps from anywhere, however ill-conditioned D is.

The residual of a row is split into the parts below and above its kink. Each part is complementary to the room that the
multiplier has on that side, and a side of infinite strength has no part. The norm of a group is bounded in a
second-order cone, under the scaling of Nesterov and Todd (1997).
"""

from typing import NamedTuple

import numpy as np

from ..._util.types import Array, Floats
from .program import Estimate, Groups, Program
from .systems import GroupCurvature, System

MOST_STEPS = 100
TO_BOUNDARY = 0.99  # the share of the way that a step goes
SHORTEST = 1e-8  # a step that is shorter has met the limits of float64


class Direction(NamedTuple):
    estimate: Estimate
    parts: Floats
    rooms: Floats
    bounds: Floats


class Cones:
    """For each group, the bound on its norm and its members lie in the cone; and so do its radius and -multipliers."""

    def __init__(self, groups: Groups, bounds: Floats, x: Floats, multipliers: Floats) -> None:
        self.groups, self.bounds, self.x, self.multipliers = groups, bounds, x, multipliers
        labels, radii = groups.labels, groups.radii
        self.primal = determinant(bounds, groups.norms(x))
        self.dual = determinant(radii, groups.norms(multipliers))
        primal_root, dual_root = np.sqrt(self.primal), np.sqrt(self.dual)
        self.products = bounds * radii - groups.sums(x * multipliers)
        length = np.sqrt(2 + 2 * self.products / (primal_root * dual_root))
        self.head = (bounds / primal_root + radii / dual_root) / length  # the scaling point
        self.tail = (x / primal_root[labels] + multipliers / dual_root[labels]) / length[labels]
        self.across = dual_root / primal_root
        self.pivot = 2 * self.head**2 - 1

    def curvature(self) -> GroupCurvature:
        labels = self.groups.labels
        return GroupCurvature(self.across[labels], self.tail * np.sqrt(2 * self.across / self.pivot)[labels])

    def changes(self, target: float, dx: Floats) -> tuple[Floats, Floats]:
        """Return the changes in the bounds and in the multipliers that go with a change in the members."""
        groups, labels = self.groups, self.groups.labels
        along = groups.sums(self.tail * dx)
        wanted = (target * self.bounds / self.primal - groups.radii) / self.across
        bounds = (wanted + 2 * self.head * along) / self.pivot
        bent = self.across[labels] * (dx + 2 * self.tail * (along - self.head * bounds)[labels])
        return bounds, bent + (target / self.primal)[labels] * self.x - self.multipliers

    def reach(self, bounds: Floats, dx: Floats, multipliers: Floats) -> float:
        """Return the reciprocal of the longest step that stays in the cones."""
        sums = self.groups.sums
        primal = reach_of(self.primal, self.bounds * bounds - sums(self.x * dx), bounds**2 - sums(dx * dx))
        return max(primal, reach_of(self.dual, -sums(self.multipliers * multipliers), -sums(multipliers**2)))


def determinant(head: Floats, norm: Floats) -> Floats:
    return (head - norm) * (head + norm)


def reach_of(constant: Floats, half_slope: Floats, curvature: Floats) -> float:
    """Return the reciprocal of the least positive root of some quadratics."""
    roots = np.sqrt(np.maximum(half_slope**2 - curvature * constant, 0))
    return float(((roots - half_slope) / constant).max(initial=0))


class InteriorPoint:
    """Pair i is the `parts` and the `rooms` of the row `rows[i]`, on its side `signs[i]`."""

    def __init__(self, program: Program) -> None:
        self.program = program
        term, groups = program.term, program.groups
        strengths = np.append(term.below, term.above)
        pairs = np.flatnonzero(strengths < np.inf)
        self.rows = pairs % max(len(term), 1)
        self.signs = np.where(pairs < len(term), -1.0, 1.0)
        self.count = len(pairs) + len(groups.radii)

        # Each row starts as far from its kink, and its multiplier as far from its limits, as a typical step would go.
        x = program.start
        typical = program.size(x) / np.sqrt(len(x)) or 1.0
        roots = np.sqrt(program.row_curvatures)
        room = typical * roots + np.where(term.is_penalty, np.minimum(term.below, term.above), 0)
        middle = np.where(np.isinf(term.below), np.minimum(term.above - room, 0), np.maximum(room - term.below, 0))
        is_boxed = np.isfinite(term.below + term.above)
        middle[is_boxed] = (term.above[is_boxed] - term.below[is_boxed]) / 2
        self.rooms = strengths[pairs] - self.signs * middle[self.rows]
        self.parts = np.maximum(self.signs * term.residuals(x)[self.rows], 0) + typical / roots[self.rows]
        self.bounds = 2 * groups.norms(x[groups.members]) + typical / np.sqrt(program.group_curvatures)
        self.at = Estimate(x, middle, np.zeros(len(groups.members)))
        self.last = self.parts, self.rooms
        self.infeasibility = 1.0  # what is left of that of the start
        self.n_steps = 0

    def by_row(self, values: Floats) -> Floats:
        return np.bincount(self.rows, values, len(self.program.term)).astype(float)

    def cones(self) -> Cones:
        groups = self.program.groups
        return Cones(groups, self.bounds, self.at.x[groups.members], self.at.members)

    def minimise(self, accuracy: float) -> None:
        """Go on until the gap is this share of the square of the program's size, or rounding prevents that."""
        program = self.program
        while self.n_steps < MOST_STEPS and self.count:
            cones = self.cones()
            gap = self.parts @ self.rooms + cones.products.sum()
            if gap <= accuracy * program.size(self.at.x) ** 2 and self.infeasibility <= accuracy:
                return
            self.n_steps += 1
            self.step(cones, gap)

    def step(self, cones: Cones, gap: float) -> None:
        program = self.program
        with np.errstate(divide="ignore"):  # an equality has no parts
            weights = 1 / self.by_row(self.parts / self.rooms)
        system = System(program, np.arange(len(weights)), weights, cones.curvature())
        gradient = program.stationarity(self.at)
        residuals = program.term.residuals(self.at.x) - self.by_row(self.signs * self.parts)

        def towards(target: float, second_order: Floats | float) -> Direction:
            shortfalls = (target - second_order) / self.rooms - self.parts
            pulled = gradient.copy()
            pulled[program.groups.members] += cones.changes(target, 0 * cones.x)[1]
            dx, dv = system.step(pulled, residuals - self.by_row(self.signs * shortfalls))
            rooms = -self.signs * dv[self.rows]
            bounds, members = cones.changes(target, dx[program.groups.members])
            return Direction(Estimate(dx, dv, members), shortfalls - self.parts / self.rooms * rooms, rooms, bounds)

        predictor = towards(0.0, 0.0)
        share = min(self.longest(predictor, cones), 1)
        corrector = towards((1 - share) ** 3 * gap / self.count, share * predictor.parts * predictor.rooms)
        length = min(TO_BOUNDARY * self.longest(corrector, cones), 1)
        if not length > SHORTEST:
            self.n_steps = MOST_STEPS
            return
        self.last = self.parts, self.rooms
        self.at = Estimate(*(now + length * change for now, change in zip(self.at, corrector.estimate, strict=True)))
        self.parts = self.parts + length * corrector.parts
        self.rooms = self.rooms + length * corrector.rooms
        self.bounds = self.bounds + length * corrector.bounds
        self.infeasibility *= 1 - length

    def longest(self, direction: Direction, cones: Cones) -> float:
        dx, _, members = direction.estimate
        reach = np.append(-direction.parts / self.parts, -direction.rooms / self.rooms).max(initial=SHORTEST)
        return 1 / max(reach, cones.reach(direction.bounds, dx[cones.groups.members], members))

    def sides(self) -> Array:
        """Guess on which side of its kink each row ends: a part stays if its room shrinks faster (Tapia, 1980)."""
        parts, rooms = self.last
        stays = self.parts / parts > self.rooms / rooms
        return np.sign(self.by_row(self.signs * stays))
