"""Minus the log partial likelihood of Cox (1972), less its infimum. Labels are three rows: start, stop and event.

It is the sum over terms of mass * log(the sum of s exp(z) over a risk set), less the sum of s z over the events. Each
vertex of `RiskSets` holds its sum relative to the largest score that leads to it, so nothing overflows or vanishes. A
pass forward gives the sums. A pass backward gives each row's expected events h, and the derivative is h - event.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from .._kernels.losses.cox import CompiledCox
from .._kernels.survival import concordant
from .._util import validation as check
from .._util.types import Array, Floats, Indices
from .base import SHORT_MOVE, Datafit, FoldOrder
from .cone import Cone
from .risk_sets import RiskSets, comparisons, time_keys

EMPTY = -1e300  # the largest score of no rows
NARROW = 200.0  # a range of scores whose exponentials can be squared
HESSIAN_MARGIN = 1e-12  # of h, added to the Hessian: it is a difference, and has flat directions


class Sums(NamedTuple):
    """A term's sum of s exp(z) is total * exp(rise) times that of its leader alone."""

    weights: Floats  # of the edges
    totals: Floats
    rises: Floats


def in_small_stratum(strata: Indices, weighted: Array, events: Array, count: int) -> Array:
    """Return which rows lie in a stratum, such as a matched set, that cannot give each fold an event and another row.

    A stratum is split all the same if it is larger than a fold, or has every event.
    """
    n_rows = np.bincount(strata, weighted)
    n_events = np.bincount(strata, weighted & events)
    too_few = (n_events < count) | (n_rows < 2 * count)
    fits_in_a_fold = (n_rows <= n_rows.sum() / count) & (n_events < n_events.sum())
    return (too_few & fits_in_a_fold)[strata]


class Cox(Datafit):
    name, score, response = "cox", ("partial_likelihood", 1), "risk"
    lower_bound = 0.0
    exponential_tail = shift_invariant = has_hessian = True
    deals_folds = True
    is_compiled = True
    family = "fixed"
    trusted_move = SHORT_MOVE
    strata: Indices | None = None

    def __init__(self, ties: str = "efron") -> None:
        self.ties = check.choice("ties", ties, ("efron", "breslow"))

    def __repr__(self) -> str:
        return f"Cox(ties={self.ties!r})"

    def observe(self, y: Any) -> Floats:
        """Also scikit-survival's record array, whose fields are the event and then the time."""
        if names := getattr(getattr(y, "dtype", None), "names", None):
            if len(names) != 2 or y.dtype[0].kind != "b":
                raise ValueError(f"a record array y must have a boolean event and then a time, not the type {y.dtype}")
            y = np.column_stack([y[names[1]], y[names[0]]])
        return super().observe(y)

    def stratified(self, strata: Indices) -> Self:
        self = copy(self)
        self.strata = strata
        return self

    def encode(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        if y.ndim != 2 or y.shape[1] not in (2, 3):
            raise ValueError(
                f"y must have the columns (time, event) or (start, stop, event), but its shape is {y.shape}"
            )
        is_time = np.arange(y.shape[1]) < y.shape[1] - 1
        rule = "the last column is 1 or True for an event, and 0 or False if censored. From codes 1 and 2, subtract 1"
        check.require("y", is_time | (y == 0) | (y == 1), rule, y)
        check.require("y", y >= 0, "a time cannot be negative", y)
        start, (stop, event) = y[:, 0] if y.shape[1] == 3 else np.full(len(y), -np.inf), y.T[-2:]
        check.require("y", (start < stop)[:, None], "a row's start must be before its stop", y[:, :1])
        if not event[counted].any():
            raise ValueError("y has no event among the rows of positive weight, so the partial likelihood is constant")
        self.strata = np.zeros(len(y), np.intp) if self.strata is None else self.strata
        self.times, self.event = np.array([start, stop]), event * (self.shares > 0)
        self.observed_event = event
        self.arrange(self.strata)
        return self.event[None], 1

    def arrange(self, strata: Indices) -> None:
        """Build the risk sets, and all that follows from them alone."""
        self.sets = sets = RiskSets(self.times, self.event > 0, strata, self.shares, self.ties == "efron")
        self.divisors = np.where(self.shares > 0, self.shares, 1)
        self.log_shares, self.leaders = np.log(self.divisors), sets.leaders[sets.time]
        self.least = sets.totals[sets.time] * sets.share / self.shares[self.leaders]  # a term's sum, over its leader's
        self.inverses = sets.mass / sets.share * (self.shares[self.leaders] / sets.totals[sets.time]) ** 2
        self.last: tuple[Floats, Sums | None] = self.shares, None
        followers = sets.events != sets.leaders[sets.when]
        self.followers = sets.events[followers], sets.leaders[sets.when[followers]]

    def splitter_labels(self, y: Array) -> Array:
        """Return the events, those of rows with no weight among them."""
        return self.observed_event

    def fold_order(self, weighted: Array, count: int, ties: Floats | None) -> FoldOrder:
        """Sort by event, stratum and time, or by `ties` in place of time. A small stratum is dealt as one row."""
        assert self.strata is not None
        n = len(weighted)
        stays_whole = in_small_stratum(self.strata, weighted, self.event > 0, count)
        units = np.where(stays_whole, n + self.strata, np.arange(n))
        # Small strata are sorted as one, so that times or ties decide their turns.
        strata = np.where(stays_whole, -1, self.strata)
        _, stops = self.times
        return FoldOrder(units, keys=[stops if ties is None else ties, strata, -self.event])

    def require_trainable(self, name: str, labels: Array, weights: Floats) -> None:
        if not weights @ labels:
            raise ValueError(f"{name} has no event among its training rows")

    def recession_cone(self) -> Cone:
        """No event may fall behind a row of its risk set. So events at one time are tied to each other."""
        assert self.strata is not None
        leaders, rows = comparisons(self.times, self.strata, self.sets.leaders, np.flatnonzero(self.shares))
        followers, their_leaders = self.followers
        tied = np.arange(len(rows) + len(followers)) >= len(rows)
        return Cone(np.append(leaders, their_leaders), np.append(rows, followers), tied)

    def limit(self, cone: Cone, separated: Array) -> Self:
        """An event then competes only with the rows that have kept up with it, which makes new strata."""
        from scipy.sparse.csgraph import connected_components  # it is slow to import

        level = cone.take(~separated)
        links = sp.coo_array((np.ones(len(level.upper)), (level.upper, level.lower)), (self.n_rows, self.n_rows))
        self = self.stratified(strata := connected_components(links, directed=False)[1].astype(np.intp))
        self.arrange(strata)
        return self

    def sums(self, z: Floats) -> Sums:
        """The last are kept: the loss, its Hessian and its gap are mostly wanted at one point."""
        sets, n, (last, sums), scores = self.sets, self.n_rows, self.last, z[0] + self.log_shares
        if sums and np.array_equal(last, scores):
            return sums
        if (top := scores.max()) - scores.min() < NARROW:  # one peak serves all sums
            peaks, weights = np.full(sets.size, top), sets.factors.copy()
            peaks[:n] = scores
            np.exp(scores.take(sets.rows) - top, out=weights[: len(sets.rows)])
        else:
            peaks = np.append(scores, np.full(sets.size - n, EMPTY))
            weights = np.exp(sets.graph.maxima(peaks)) * sets.factors
        totals = np.zeros(sets.size)
        totals[:n] = 1
        sets.graph.forward(weights, totals)
        rises = peaks.take(sets.terms) - scores.take(self.leaders)
        self.last = scores, (sums := Sums(weights, totals.take(sets.terms), rises))
        return sums

    def expected(self, sums: Sums, factors: Floats | float = 1.0) -> Floats:
        flows = np.zeros(self.sets.size)
        flows[self.sets.terms] = factors * self.sets.mass / sums.totals
        self.sets.graph.backward(sums.weights, flows)
        return (flows[: self.n_rows] / self.divisors)[None]

    def evaluate(self, z: Floats) -> tuple[float, Floats, Floats]:
        """Each term is measured from the score of one of its events, so that little cancels."""
        sums, (rows, leaders) = self.sums(z), self.followers
        losses = sums.rises + np.log(sums.totals / self.least)
        loss, h = self.sets.mass @ losses + self.shares[rows] @ (z[0, leaders] - z[0, rows]), self.expected(sums)
        return float(np.maximum(loss, 0)), h - self.y, h

    def compiled(self) -> CompiledCox:
        return CompiledCox(self)

    def losses(self, scores: Floats) -> Floats:
        """Return the loss at each of some vectors of scores."""
        found = self.compiled().values(scores)
        for i in np.flatnonzero(np.isnan(found)).tolist():  # out of the compiled form's range
            found[i], _, _ = self.evaluate(scores[i, None])
        return found

    def hessian(self, z: Floats, factors: Floats | float = 1.0) -> Callable[[Floats], Floats]:
        """Each term adds the covariance under the chances of its rows: a diagonal, less a product of means.

        The terms may be multiplied by some `factors`.
        """
        sums, sets = self.sums(z), self.sets
        h = (1 + HESSIAN_MARGIN) * self.expected(sums, factors)
        masses = np.zeros(sets.size)
        masses[sets.terms] = factors * sets.mass / sums.totals**2

        def product(dz: Floats) -> Floats:
            means = sets.graph.there_and_back(sums.weights, masses, dz)
            means /= self.divisors
            return np.subtract(h * dz, means, out=means)

        return product

    def schoenfeld(self, z: Floats, columns: Floats) -> Floats:
        """For each of some columns and each of `sets.events`, return its value less the mean of those at risk."""
        sums, sets = self.sums(z), self.sets
        portions = sets.mass / sets.totals[sets.time] / sums.totals  # tied events share the mean of their terms
        residuals = columns[:, sets.events]
        for column, own in zip(columns, residuals, strict=True):
            values = np.zeros(sets.size)
            values[: self.n_rows] = column
            sets.graph.forward(sums.weights, values)
            own -= np.bincount(sets.time, portions * values[sets.terms])[sets.when]
        return residuals

    def score_residuals(self, z: Floats, u: Floats) -> Callable[[Floats], Floats]:
        """A row also has a part in the means of its risk sets (Lin and Wei, 1989)."""
        hessian = self.hessian(z)

        def residuals(dz: Floats) -> Floats:
            found = -hessian(dz[:, 0])
            found[:, self.sets.events] += self.schoenfeld(z, dz[:, 0])
            return found * self.shares

        return residuals

    @property
    def n_observations(self) -> int:
        return len(self.sets.events)

    def log_likelihood_constant(self, total_weight: float) -> float:
        sets = self.sets
        return -total_weight * float(sets.mass @ np.log(total_weight * sets.totals[sets.time] * sets.share))

    def gradient_curvature(self, z: Floats, h: Floats, gap: float) -> Floats:
        """By Pinsker's inequality for each term, s (u - u*) has an L1 norm of at most the root of 2 gap events."""
        return self.sets.mass.sum() / self.divisors

    def log_hazards(self, z: Floats) -> Floats:
        """For each term, the logarithm of what it adds to the cumulative hazard of a score of zero."""
        sums = self.sums(z)
        return np.log(self.sets.mass / sums.totals) - sums.rises - (z[0] + self.log_shares)[self.leaders]

    def pairs(self, weights: Floats) -> Callable[[Floats], float]:
        """What gives Harrell's concordance of some scores: each event against those of its stratum who outlive it.

        A pair has the product of these weights. Time runs backwards, so rows enter at their stop and leave at their
        start. Events are compared after the rows censored at their time have entered, and before they do themselves.
        """
        assert self.strata is not None
        (start, stop), rows = time_keys(self.times, self.strata), np.flatnonzero(weights)
        events = rows[self.event[rows] > 0]
        keys = np.concatenate([4 * start[rows] + 3, 4 * stop[rows] + 2 * (self.event[rows] == 0), 4 * stop[events] + 1])
        order = np.argsort(-keys)
        signs = np.repeat(np.array([-1, 1, 0], np.int8), [len(rows), len(rows), len(events)])[order]
        visits = np.concatenate([rows, rows, events])[order]

        def concordance(z: Floats) -> float:
            ranks = np.unique(z[visits], return_inverse=True)[1]
            higher, total = concordant(ranks, weights[visits] / weights.max(), signs)
            if not total > 0:
                raise ValueError("the concordance needs an event that some other row of its stratum outlives")
            return higher / total

        return concordance

    def scaling_curvature(self, z: Floats) -> float:
        """To scale the gradient by s is to mix each term's chances p with those, e, of its events.

        The gap is the divergence of that mixture from p, which is at most (1 - s)^2 times the chi-square of e from p.
        """
        sums, (rows, leaders) = self.sums(z), self.followers
        with np.errstate(over="ignore", invalid="ignore"):
            odds = self.shares[rows] / self.shares[leaders] * np.exp(z[0, leaders] - z[0, rows])
            odds = 1 + np.bincount(leaders, odds, self.n_rows).take(self.leaders) if len(rows) else 1
            curvature = float(sums.totals * np.exp(sums.rises) * odds @ self.inverses)
        return curvature if curvature < np.inf else np.inf

    def safe_curvature(self, z: Floats, h: Floats) -> Floats:
        return np.maximum(h, self.average(self.y))

    def best_intercept(self, z: Floats) -> Floats:
        return np.zeros(1)
