"""Covariances of estimates, from the influence of each row on them (White, 1980; Liang and Zeger, 1986).

An estimate has a direction a, which is a row of the inverse Hessian. To first order, its error is minus the product of
a with the gradient at the truth, and that is a sum over the rows. Small-sample factors are those of R's sandwich.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._data.matrix.categorical import Categorical, code_type
from .._data.matrix.dense import bands_of
from .._kernels import inner_products
from .._solver.linalg.design import Design, Expansion
from .._util import validation as check
from .._util.types import Array, Floats, Indices

KINDS = "classical", "HC0", "HC1", "HC3"
FEW_DIRECTIONS = 8  # their scores cost less than a Gram matrix
MOSTLY_SINGLE = 0.5  # if this share of the rows are clusters of their own, those are summed apart


@dataclass(frozen=True)
class Errors:
    """The kind of standard errors. Each way of clustering has a code for each row, and -1 for a row of no weight."""

    kind: str
    ways: tuple[Indices, ...] = ()

    @classmethod
    def of(cls, cov: str, clusters: list[Array], shares: Floats, is_least_squares: bool) -> "Errors":
        """With clusters, the classical kind stands for the default of R's `vcovCL`."""
        check.choice("cov", cov, KINDS)
        if not clusters:
            return cls(cov)
        if cov == "HC3":
            raise ValueError('cov="HC3" is for independent rows: with clusters, use "HC0" or "HC1"')
        ways = tuple(coded(labels, shares > 0) for labels in clusters)
        if min(map(n_clusters, ways)) < 2:
            raise ValueError("clusters has only one cluster, and clustered errors need at least two, and better 30")
        default = "HC1" if is_least_squares else "HC0"
        return cls(default if cov == "classical" else cov, ways)

    @property
    def is_classical(self) -> bool:
        return self.kind == "classical"

    @property
    def n_clusters(self) -> tuple[int, ...]:
        return tuple(map(n_clusters, self.ways))

    def terms(self) -> Iterator[tuple[int, Indices]]:
        """Yield the signs and the codes whose covariances add up (Cameron, Gelbach and Miller, 2011)."""
        for codes in self.ways:
            yield 1, codes
        if len(self.ways) == 2:
            first, second = self.ways
            yield -1, coded(first * n_clusters(second) + second, first >= 0)


def coded(labels: Array, counted: Array) -> Indices:
    codes = np.full(len(labels), -1)
    codes[counted] = places_among_distinct(labels[counted])
    return codes


def places_among_distinct(labels: Array) -> Indices:
    if labels.dtype.kind in "iu" and labels.min() >= 0 and labels.max() < len(labels):  # counting beats sorting
        numbers = labels.astype(np.intp)
        return ((np.bincount(numbers) > 0).cumsum() - 1)[numbers]
    return np.unique(labels, return_inverse=True)[1]


def n_clusters(codes: Indices) -> int:
    return int(codes.max()) + 1


def outer_products(design: Design, directions: Floats, weights: Floats) -> Floats:
    """Return the weighted products of the scores of some directions, for one output."""
    places = np.flatnonzero(directions.any(axis=0))
    if len(directions) > FEW_DIRECTIONS and len(places) ** 2 <= len(directions) * design.n_rows:
        used = directions[:, places]
        return used @ design.gram(places, weights) @ used.T
    check.room("this number of coefficients", 8.0 * len(directions) * design.n_rows)
    scores = np.empty((len(directions), design.n_rows))
    roots = np.sqrt(weights)
    for strip in design.strips(len(directions)):
        np.multiply(design.scores(directions[strip])[:, 0], roots, out=scores[strip])
    return inner_products(scores)


class Influences:
    """Those of the rows on some estimates. `u` may differ from that of the expansion, by a step or a leverage."""

    def __init__(self, expansion: Expansion, directions: Floats, u: Floats) -> None:
        self.design = expansion.design
        self.directions = directions
        self.datafit = expansion.datafit
        self.u = u
        self.of_scores = self.datafit.score_residuals(expansion.z, u)
        self.is_product = self.datafit.separable and self.design.n_outputs == 1  # of u and a row of X

    def robust(self, errors: Errors, n_residual: int) -> Floats:
        """Return the covariance. `n_residual` is the number of rows less that of parameters."""
        counted = self.datafit.shares > 0
        n = np.count_nonzero(counted)
        terms = list(errors.terms()) or [(1, np.where(counted, counted.cumsum() - 1, -1))]
        covariance = np.zeros((len(self.directions),) * 2)
        for (sign, codes), products in zip(terms, self.clustered([codes for _, codes in terms]), strict=True):
            count = n_clusters(codes)
            is_adjusted = errors.ways and self.datafit.separable  # R's coxph has no such factor
            covariance += sign * (count / (count - 1) if is_adjusted else 1) * products
        if errors.kind == "HC1":
            covariance *= (n - 1 if errors.ways else n) / n_residual
        return covariance

    def clustered(self, ways: list[Indices]) -> list[Floats]:
        """For each way, sum the influences within each cluster, and return the products of those sums."""
        apart = [self.single_rows(codes) for codes in ways]
        tallies = [tally(codes, singles) for codes, singles in zip(ways, apart, strict=True)]
        found = []
        for singles, sums in zip(apart, self.summed(tallies), strict=True):
            products = inner_products(sums) if sums.size else np.zeros((len(sums),) * 2)
            if singles.any():
                weights = np.square(self.u[0] * self.datafit.shares) * singles
                products += outer_products(self.design, self.directions, weights)
            found.append(products)
        return found

    def single_rows(self, codes: Indices) -> Array:
        """Return the rows that are clusters of their own, if a Gram matrix had better stand for them."""
        singles = np.append(np.bincount(codes[codes >= 0]) == 1, False)[codes]
        return singles & (self.is_product and singles.mean() > MOSTLY_SINGLE)

    def summed(self, tallies: list[Any]) -> list[Floats]:
        count = len(self.directions)
        sizes = [indicators.shape[1] - 1 for indicators in tallies]
        check.room("this number of coefficients and clusters", 8.0 * count * sum(sizes))
        are_many = count > max(FEW_DIRECTIONS, self.design.width / 2)
        if self.is_product and are_many and self.design.matrix.samples_rows:
            return [self.directions @ self.summed_rows(indicators).T for indicators in tallies]
        sums = [np.empty((count, size)) for size in sizes]
        for strip in self.design.strips(count) if any(sizes) else ():
            influences = self.of_scores(self.design.scores(self.directions[strip]))
            for own, indicators in zip(sums, tallies, strict=True):
                own[strip] = indicators.rmatvec(influences)[:, 1:]
        return sums

    def summed_rows(self, indicators: Categorical) -> Floats:
        """Return each cluster's sum of the rows of a dense design, times their parts in minus the gradient."""
        (codes,) = indicators.codes
        weights = -self.u[0] * self.datafit.shares
        sums = np.zeros((indicators.shape[1], self.design.width))
        for rows in bands_of(np.flatnonzero(codes), self.design.width):
            present, places = np.unique(codes[rows], return_inverse=True)
            members = sp.csc_array((weights[rows], places, np.arange(len(rows) + 1)))
            sums[present, 1:] += members @ self.design.matrix.band(rows)
        sums[:, 0] = indicators.rmatvec(weights[None])
        return sums[1:]


def tally(codes: Indices, left_out: Array) -> Categorical:
    """Return the indicators of the clusters, after a first one for the rows that count in none."""
    counted = (codes >= 0) & ~left_out
    shifted = 1 + coded(codes, counted) if counted.any() else np.zeros(len(codes), np.intp)
    size = int(shifted.max()) + 1
    return Categorical(shifted[None].astype(code_type(size)), np.array([size]))


def without_negative_variances(covariance: Floats) -> Floats:
    """Return the nearest matrix with no negative eigenvalue, on the scale of correlations."""
    scale = np.sqrt(np.abs(covariance.diagonal()))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)
