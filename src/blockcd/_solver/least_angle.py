"""The knots of an exact lasso or least-angle path, which `_kernels/path/least_angle.pyx` follows on a Gram matrix.

Where the columns are too many for theirs, the path is followed in stages on a working set. One product with X then
checks all knots of a stage, and the path goes on from the last at which no other column had got ahead.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.matrix.moments import products_about_centre
from .._kernels.path.least_angle import LeastAngle
from .._model.canonical import Canonical
from .._util import threads
from .._util.types import Floats, Indices

FEW_COLUMNS = 300  # the Gram matrix of so few costs less than stages
SPARE_COLUMNS = 200  # in a working set, beside twice its members
STAGE = 25  # steps, beside one for every other member. A longer stage would outrun its working set
STRIP = 2**22  # residuals or correlations that are held at a time
ROUNDING = 1e-12  # of the largest correlation that a column could have


class Rule(NamedTuple):
    """What path to follow, and where it ends."""

    is_lasso: bool
    positive: bool = False
    floor: float = 0.0
    most_steps: int = 2**62
    most_members: int = 2**62

    def sizes(self, correlations: Floats) -> Floats:
        """A column enters once this reaches alpha."""
        return correlations if self.positive else np.abs(correlations)


@dataclass
class Knots:
    """The falling alphas, with a row of the caller's coefficients for each, of the only `columns` that need any."""

    alphas: Floats
    columns: Indices
    values: Floats
    is_exact: bool

    def coefs(self, d: int) -> Floats:
        """Return those of all d columns, with a column for each knot."""
        coefs = np.zeros((d, len(self.alphas)))
        coefs[self.columns] = self.values.T
        return coefs

    def coef(self, knot: int, d: int) -> Floats:
        coef = np.zeros(d)
        coef[self.columns] = self.values[knot]
        return coef

    def active(self) -> list[int]:
        """Return the columns in use at the end, in the order in which they last entered."""
        used = self.values[-1].nonzero()[0]
        ages = (self.values[::-1, used] == 0).argmax(axis=0)
        return self.columns[used[np.argsort(-ages, kind="stable")]].tolist()


class Homotopy:
    """The problem is least squares under an L1 penalty. Its columns are scaled here so that all have a weight of 1."""

    def __init__(self, problem: Canonical) -> None:
        self.problem = problem
        R = problem.regulariser
        self.d = R.size
        is_used = R.lower < R.upper
        is_used[problem.constant] = False
        self.scales = np.divide(problem.layout.factors(np.arange(self.d)), R.l1, out=np.zeros(self.d), where=is_used)
        self.correlations = self.scales * problem.correlations()[0]
        self.norm = float(np.sqrt(2 * problem.null_loss))

    @cached_property
    def shifts(self) -> Floats:
        """What is left of the means in the matrix's columns."""
        problem = self.problem
        return problem.mean - problem.matrix.centre if problem.fit_intercept else np.zeros(self.d)

    def intercept(self, coef: Floats) -> float:
        problem = self.problem
        return float(problem.datafit.base[0] - problem.mean @ coef) if problem.fit_intercept else 0.0

    def residuals(self, columns: Indices, values: Floats) -> Floats:
        """Return those of every row, for each row of the caller's coefficients of some columns."""
        if not len(columns):
            return self.problem.datafit.y.repeat(len(values), axis=0)
        residuals = self.problem.datafit.y - self.problem.matrix.matvec(columns, np.ascontiguousarray(values))
        residuals += (values @ self.shifts[columns])[:, None]
        return residuals

    def strips(self, count: int) -> list[slice]:
        """Cut so many knots into runs whose residuals may be held at once."""
        height = max(STRIP // max(self.problem.matrix.shape), 2)
        return [slice(top, top + height) for top in range(0, count, height)]

    def follow(self, rule: Rule) -> Knots:
        path = Stages(max(float(rule.sizes(self.correlations).max()), rule.floor), self.correlations, rule)
        most_used = min(self.problem.datafit.n_rows, 2 * rule.most_steps, 2 * rule.most_members)
        if self.d <= max(FEW_COLUMNS, most_used):
            self.follow_on_all(path)
        else:
            self.follow_on_working_sets(path)
        columns, values = path.table()
        return Knots(np.array(path.alphas), columns, values * self.scales[columns], path.is_exact)

    def follow_on_all(self, path: "Stages") -> None:
        every = np.arange(self.d)
        gram = self.gram(every)
        while path.goes_on:
            alphas, coefs = self.stage(path, every, gram, 2 * self.d + STAGE)
            if len(alphas):
                path.extend(alphas, every, coefs, self.correlations - gram @ coefs[-1])

    def follow_on_working_sets(self, path: "Stages") -> None:
        working = self.most_correlated(path)
        while path.goes_on:
            alphas, coefs = self.stage(path, working, self.gram(working), STAGE + len(path.members) // 2)
            count, correlations, missed = self.check(alphas, working, coefs, path.rule)
            path.has_ended &= count == len(alphas)
            if count:
                path.extend(alphas[:count], working, coefs[:count], correlations)
                working = self.most_correlated(path)
            working = np.union1d(working, missed)

    def stage(self, path: "Stages", working: Indices, gram: Floats, steps: int) -> tuple[Floats, Floats]:
        """Return the next knots, as if the working set were all columns."""
        threads.checkpoint()
        rule = path.rule
        kernel = LeastAngle(gram, rule.is_lasso, rule.positive, rule.most_members)
        start = self.correlations[working], self.norm, path.signs(working), path.alphas[-1]
        alphas, coefs, path.has_ended = kernel.follow(*start, rule.floor, min(steps, rule.most_steps - path.steps))
        path.is_exact &= kernel.is_exact
        return alphas, coefs

    def most_correlated(self, path: "Stages") -> Indices:
        count = min(SPARE_COLUMNS + 2 * len(path.members), self.d)
        return np.union1d(largest(path.rule.sizes(path.correlations), count), path.members)

    def gram(self, columns: Indices) -> Floats:
        problem = self.problem
        if len(columns) == self.d:
            gram = problem.gram()
        else:
            gram = products_about_centre(problem.matrix, columns, problem.datafit.shares)[1:, 1:]
            gram -= np.outer(self.shifts[columns], self.shifts[columns])
        scales = self.scales[columns]
        return np.ascontiguousarray(gram if (scales == 1).all() else gram * np.outer(scales, scales))

    def check(self, alphas: Floats, working: Indices, coefs: Floats, rule: Rule) -> tuple[int, Floats, Indices]:
        """Return how many knots hold for all columns, the correlations at the last of them, and some missed columns."""
        problem = self.problem
        used = coefs.any(axis=0)
        columns = working[used]
        noise = ROUNDING * self.norm * self.scales * np.sqrt(problem.squares)
        noise[working] = np.inf
        last = self.correlations
        for strip in self.strips(len(alphas)):
            residuals = self.residuals(columns, coefs[strip, used] * self.scales[columns])
            correlations = problem.matrix.rmatvec(residuals * problem.datafit.shares)
            correlations *= self.scales
            excess = rule.sizes(correlations) - noise
            fails = excess.max(axis=1) > alphas[strip]
            if fails.any():
                first = int(fails.argmax())
                missed = largest(excess[first], min(SPARE_COLUMNS // 2, self.d))
                return strip.start + first, correlations[first - 1] if first else last, missed
            last = correlations[-1]
        return len(alphas), last, np.zeros(0, np.intp)


class Stages:
    """The knots so far, in scaled coefficients; and the `members` and all `correlations` at the last."""

    def __init__(self, top: float, correlations: Floats, rule: Rule) -> None:
        self.rule = rule
        self.has_ended = top <= rule.floor
        self.is_exact = True
        self.alphas = [top]
        self.correlations = correlations
        self.members = np.zeros(0, np.intp)
        self.parts = [(self.members, np.zeros((1, 0)))]

    @property
    def steps(self) -> int:
        return len(self.alphas) - 1

    @property
    def goes_on(self) -> bool:
        return not self.has_ended and self.steps < self.rule.most_steps

    def signs(self, working: Indices) -> Floats:
        """Return the sign of each member among some rising columns, and 0 for the others."""
        signs = np.zeros(len(working))
        signs[working.searchsorted(self.members)] = np.copysign(1, self.correlations[self.members])
        return signs

    def extend(self, alphas: Floats, working: Indices, coefs: Floats, correlations: Floats) -> None:
        used = coefs.any(axis=0)
        self.alphas += alphas.tolist()
        self.parts.append((working[used], coefs[:, used]))
        self.members = working[coefs[-1] != 0]
        self.correlations = correlations

    def table(self) -> tuple[Indices, Floats]:
        """Return every column that was ever used, and their coefficients at each knot."""
        columns = np.unique(np.concatenate([own for own, _ in self.parts]))
        values = np.zeros((len(self.alphas), len(columns)))
        top = 0
        for own, coefs in self.parts:
            values[top : top + len(coefs), columns.searchsorted(own)] = coefs
            top += len(coefs)
        return columns, values


def largest(sizes: Floats, count: int) -> Indices:
    return np.argpartition(sizes, -count)[-count:]
