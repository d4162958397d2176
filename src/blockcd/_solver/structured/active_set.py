"""The primal-dual active-set method (Hintermueller, Ito and Kunisch, 2002), for a start that is nearly right.

It guesses which rows and groups are on their kinks, and solves the equations of that guess to rounding level. A row
that has crossed its kink is then put on it, and one whose multiplier exceeds its strength is released. That takes
very few steps, or else may not end at all.
"""

import numpy as np

from ..._util.types import EPS, TINY, Array, Floats
from .program import EXACT, Estimate, Program
from .systems import HEAVIEST_SUMMED, GroupCurvature, System

MOST_REFINEMENTS = 12  # solves with one factor
SLOW = 0.5  # a refinement that leaves this share of the error is the last
ACCEPTED = 1e-11  # an error at which refinements may stall
ROUNDINGS = 4 * EPS
WILD = 1e3  # times its start: a point so large comes of a guess that leaves too many variables free
BEYOND = 1e-11  # of its strength: a multiplier that exceeds it by less is only rounded


class ActiveSet:
    """`sides` is 0 for a row on its kink, and otherwise the sign of its residual."""

    def __init__(self, program: Program, start: Estimate, sides: Array) -> None:
        self.program = program
        self.at = Estimate(*(values.copy() for values in start))
        self.sides = sides.copy()
        self.is_zero = np.zeros(len(program.groups.radii), bool)
        self.n_changes = np.inf

    def minimise(self, most_factors: int) -> bool:
        """Return whether it has found the minimum. It gives up once its guesses cease to improve."""
        furthest = WILD * self.program.size(self.at.x)
        for _ in range(most_factors):
            last = self.n_changes
            error = self.refine(self.place_groups())
            if not self.program.size(self.at.x) <= furthest:
                break
            self.n_changes = self.revise()
            if not self.n_changes and error <= ACCEPTED * self.program.size(self.at.x):
                self.at = self.at._replace(rows=self.program.term.clip(self.at.rows))
                return True
            is_stuck = not (self.n_changes or len(self.is_zero))  # only groups gain from a new factor
            if is_stuck or self.n_changes > last + 1:
                break
        return False

    def place_groups(self) -> GroupCurvature:
        """Split x + v / curvature between each group and its multiplier, as its prox does."""
        members, labels, radii = groups = self.program.groups
        x, _, multipliers = self.at
        curvatures = self.program.group_curvatures
        pulls = multipliers + curvatures[labels] * x[members]
        norms = groups.norms(pulls)
        self.is_zero = norms <= radii * (1 + BEYOND)
        multipliers[:] = pulls * (radii / np.maximum(norms, radii))[labels]
        x[members] = (pulls - multipliers) / curvatures[labels]
        across = curvatures * np.where(self.is_zero, np.inf, radii / np.maximum(norms - radii, BEYOND * radii))
        across = np.minimum(across, HEAVIEST_SUMMED * curvatures)
        along = pulls * (~self.is_zero * np.sqrt(across) / np.maximum(norms, TINY))[labels]
        return GroupCurvature(across[labels], along)

    def refine(self, curvature: GroupCurvature) -> float:
        """Solve the equations of the present guess with one factor, and return the error that is left."""
        program, term = self.program, self.program.term
        members, labels, radii = groups = program.groups
        x, rows, multipliers = self.at
        active = np.flatnonzero(self.sides == 0)
        rows[:] = np.where(self.sides == 0, rows, term.slopes(self.sides))
        system = System(program, active, np.full(len(active), np.inf), curvature)
        held = curvature.across * self.is_zero[labels]
        error = np.inf
        for count in range(MOST_REFINEMENTS):
            gradient = program.stationarity(self.at)
            residuals = term.residuals(x)[active]
            beyond_rounding = np.maximum(np.abs(gradient) - ROUNDINGS * (np.abs(rows) @ program.magnitudes), 0)
            squares = beyond_rounding**2 @ (1 / program.diagonal) + program.row_curvatures[active] @ residuals**2
            last = error
            error = float(np.sqrt(squares + held @ x[members] ** 2 / HEAVIEST_SUMMED))
            if error <= ROUNDINGS * program.size(x) or (count > 1 and not error < SLOW * last):
                break
            gradient[members] += held * x[members]
            dx, dv = system.step(gradient, residuals)
            x += dx
            rows[active] += dv
            has_crossed = groups.sums(multipliers * x[members]) < 0
            if (has_crossed & ~self.is_zero).any():
                x[members] *= ~has_crossed[labels]
                multipliers *= np.where(has_crossed & ~self.is_zero, SLOW, 1)[labels]
                return error + program.size(x)
            slopes = x[members] * (radii / np.maximum(groups.norms(x[members]), TINY))[labels]
            multipliers[:] = np.where(self.is_zero[labels], multipliers + held * x[members], slopes)
        return error

    def revise(self) -> int:
        """Improve the guess, and return the number of changes."""
        program, term = self.program, self.program.term
        x, rows, multipliers = self.at
        roots = np.sqrt(program.row_curvatures)
        has_crossed = self.sides * term.residuals(x) < -program.tolerances(x)
        allowed = term.clip(rows)
        excess = rows - allowed
        is_released = np.abs(excess) > BEYOND * np.abs(allowed) + EXACT * program.size(x) * roots
        self.sides[has_crossed] = 0
        self.sides[is_released] = np.sign(excess[is_released])
        groups = program.groups
        enters = self.is_zero & (groups.norms(multipliers) > groups.radii * (1 + BEYOND))
        return int(has_crossed.sum() + is_released.sum() + enters.sum())


def sides_of(program: Program, x: Floats, multipliers: Floats) -> Array:
    """Guess them from a point. A row on its kink is released if its multiplier is too large."""
    term = program.term
    t = term.residuals(x)
    is_off = np.abs(t) > program.tolerances(x)
    sides = np.sign(np.where(is_off, t, multipliers - term.clip(multipliers)))
    return np.where(np.isinf(term.slopes(sides)), 0, sides)
