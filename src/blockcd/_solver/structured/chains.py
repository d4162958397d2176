"""The chains among the rows of D, and the exact prox of these together with the regulariser.

A *link* is a row that takes the difference of two neighbouring coordinates of one output. If these have the same L1
term and bounds, and no group term, the prox of the whole chain is that of its links, followed by that of each
coordinate (Friedman, Hastie, Hoefling and Tibshirani, 2007).
"""

from typing import NamedTuple

import numpy as np

from ..._kernels import chain
from ..._regulariser import Regulariser
from ..._regulariser.linear import LinearTerm
from ..._util.types import TINY, Floats


class Prox(NamedTuple):
    point: Floats
    multipliers: Floats  # of the links
    curvatures: Floats  # of the step that it took


class Chains:
    """`order` lists the variables so that each link, which is one of the `rows`, joins a place to the next."""

    def __init__(self, term: LinearTerm, R: Regulariser, n_outputs: int) -> None:
        self.R = R
        self.order = np.arange(R.size).reshape(-1, n_outputs).T.ravel()
        ranks = self.order.argsort()
        D = term.D
        rows = np.flatnonzero((np.diff(D.indptr) == 2) & (term.kinks == 0))
        firsts = D.indptr[rows]
        left, right = D.indices[firsts], D.indices[firsts + 1]
        is_link = (ranks[right] == ranks[left] + 1) & (D.data[firsts] == -D.data[firsts + 1])
        for values in R.l1, R.lower, R.upper:
            is_link &= values[left] == values[right]
        is_grouped = R.thresholds() > R.l1
        is_link &= ~is_grouped[left] & ~is_grouped[right]

        self.places, chosen = np.unique(ranks[left[is_link]], return_index=True)
        self.rows = rows[is_link][chosen]
        self.entries = D.data[D.indptr[self.rows] + 1]  # a link is this times the later coordinate less the earlier
        self.is_linked = np.isin(np.arange(R.size), self.places)  # to the next place
        self.chains = np.append(0, (~self.is_linked[:-1]).cumsum())  # the number of each place's chain
        self.starts = np.flatnonzero(np.diff(self.chains, prepend=-1))

    def curvatures(self, diagonal: Floats) -> Floats:
        """Return the largest of some curvatures in each chain and each group."""
        R = self.R
        curvatures = np.empty(R.size)
        curvatures[self.order] = np.maximum.reduceat(diagonal[self.order], self.starts)[self.chains]
        if R.grouped:
            largest = np.maximum.reduceat(curvatures, R.starts[:-1]).repeat(np.diff(R.starts))
            curvatures = np.where(R.thresholds() > R.l1, largest, curvatures)
        return curvatures

    def step(self, x: Floats, gradient: Floats, diagonal: Floats, term: LinearTerm, alpha: float) -> Prox:
        """Take a proximal gradient step. The gradient includes the L2 terms, and the `term` is already scaled."""
        R = self.R
        curvatures = self.curvatures(diagonal)
        point = x - gradient / curvatures
        units = self.entries / curvatures[self.order[self.places]]
        below, above = np.zeros((2, R.size))
        below[self.places] = np.where(units > 0, term.below[self.rows], term.above[self.rows]) * np.abs(units)
        above[self.places] = np.where(units > 0, term.above[self.rows], term.below[self.rows]) * np.abs(units)
        point[self.order], slopes = chain.prox(point[self.order], below, above)

        point = R.clip(np.sign(point) * np.maximum(np.abs(point) - alpha * R.l1 / curvatures, 0))
        if R.grouped:
            forces = np.sqrt(np.add.reduceat(np.square(point * curvatures), R.starts[:-1]))
            point *= (1 - alpha * R.group / np.maximum(forces, alpha * R.group + TINY)).repeat(np.diff(R.starts))
        multipliers = np.clip(slopes[self.places] / units, -term.below[self.rows], term.above[self.rows])
        return Prox(point, multipliers, curvatures)
