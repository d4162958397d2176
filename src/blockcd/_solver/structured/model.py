"""Minimise a quadratic model of the loss under the whole penalty.

Most coordinates of a solution are zero, or equal to their neighbours. So the model is solved on a partition, in which a
run of a chain is one variable and other coordinates are left out. The exact prox then shows which runs must be cut, and
which coordinates must enter. This is the cut pursuit of Landrieu and Obozinski (2017).
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._model.canonical import Canonical
from ..._regulariser.linear import LinearTerm
from ..._util.types import Array, Floats
from .active_set import ActiveSet, sides_of
from .chains import Chains, Prox
from .curvature import Curvature, Operator
from .interior import InteriorPoint
from .kinks import on_kinks
from .program import EXACT, NEAR, Estimate, Groups, Program, size_of

SMALL = 120  # so few variables need no partition, and are quicker with dense matrices
FEWEST_ADDED = 30  # cuts and coordinates that a round may add. Beyond that, it doubles the partition
TIED = 1 - 1e-9  # those within this factor of the last that is added are added too, as repeated columns are
PRUNED_ROUNDS = 20  # in which the partition may also lose what the solution does not use
MOST_GRADIENT_STEPS = 3
MOST_GUESSES = 10  # of the active-set method, before the interior-point method takes over
STIFFNESSES = 0.0, 1e13, 1e19  # the later ones tie columns of large units through those of small ones
ACCURACIES = 1e-9, 1e-12, 1e-15, 1e-18  # at each, the interior-point method hands back its guess


@dataclass
class Partition:
    """The variables that may be other than zero, and the places at which the chains are cut."""

    is_used: Array
    is_cut: Array

    def __or__(self, other: "Partition") -> "Partition":
        return Partition(self.is_used | other.is_used, self.is_cut | other.is_cut)


class Penalties:
    """The regulariser and the structure of a problem, over its variables."""

    def __init__(self, problem: Canonical) -> None:
        R, structure, n_outputs = problem.regulariser, problem.structure, problem.layout.n_outputs
        assert structure
        n_intercepts = n_outputs * problem.needs_intercept_step
        self.R = R = R.with_free_block(n_intercepts) if n_intercepts else R
        self.term = replace(structure.term, D=padded(structure.term.D, len(structure.term), R.size))
        self.M = padded(structure.M, R.size, R.size)
        self.feasible = np.append(structure.feasible, np.zeros(n_intercepts))
        self.chains = Chains(self.term, R, n_outputs)


def padded(matrix: Any, height: int, width: int) -> Any:
    matrix = matrix.copy()
    matrix.resize((height, width))
    return matrix


class ModelSolver:
    """It keeps the `multipliers` of the rows of D from one model to the next."""

    def __init__(self, penalties: Penalties) -> None:
        self.penalties = penalties
        self.R = R = penalties.R
        self.chains = chains = penalties.chains
        self.multipliers = np.zeros(len(penalties.term))
        self.quadratic = sp.csr_array(penalties.M + sp.diags_array(np.array(R.l2)))
        self.is_whole = R.size <= SMALL
        self.largest = 0  # of the partitions
        self.stiffness = STIFFNESSES[0]

        is_used = np.full(R.size, self.is_whole) | ((R.thresholds() == 0) & (R.lower < 0) & (R.upper > 0))
        is_used[chains.order[chains.places]] = is_used[chains.order[chains.places + 1]] = True
        self.coarsest = Partition(is_used, ~chains.is_linked | self.is_whole) | self.partition_of(penalties.feasible)

    def partition_of(self, x: Floats) -> Partition:
        return Partition(self.whole_groups(x != 0), np.diff(x[self.chains.order], append=0) != 0)

    def whole_groups(self, is_used: Array) -> Array:
        R = self.R
        if not R.grouped:
            return is_used
        return is_used | (np.logical_or.reduceat(is_used, R.starts[:-1]) & (R.group > 0)).repeat(np.diff(R.starts))

    def minimise(self, curvature: Curvature, origin: Floats, gradient: Floats, alpha: float) -> Floats:
        """Return the minimiser of the model that has this gradient at the `origin`."""
        self.curvature = curvature
        self.origin = origin
        self.gradient = gradient
        self.alpha = alpha
        self.term = self.penalties.term.times(alpha)
        self.diagonal = curvature.diagonal + alpha * self.quadratic.diagonal()
        if not self.is_whole and (x := self.by_gradient_steps()) is not None:
            return x
        x = origin
        partition = self.coarsest | self.partition_of(x)
        for count in itertools.count():
            x = self.on_partition(partition, x)
            added = None if self.is_whole else self.wanted(partition, x)
            if added is None:
                break
            if count < PRUNED_ROUNDS and len(self.chains.rows) == len(self.term):  # each round then gains
                partition = self.coarsest | self.partition_of(x)
            partition |= added
        return x

    def smooth_gradient(self, x: Floats) -> Floats:
        moved = 0 if x is self.origin else self.curvature.product(x - self.origin)
        return self.gradient + moved + self.alpha * (self.quadratic @ x)

    def prox(self, x: Floats) -> Prox:
        """Take a proximal gradient step, in which the rows that are not links count by their multipliers."""
        self.multipliers[self.chains.rows] = 0
        gradient = self.smooth_gradient(x) + self.multipliers @ self.term.D
        found = self.chains.step(x, gradient, self.diagonal, self.term, self.alpha)
        self.multipliers[self.chains.rows] = found.multipliers
        return found

    def size(self, x: Floats) -> float:
        return size_of(x, self.gradient, self.diagonal)

    def by_gradient_steps(self) -> Floats | None:
        """Return the minimiser if the prox alone finds it, as it does where the columns are orthonormal."""
        if len(self.chains.rows) < len(self.term) or not sp.issparse(self.curvature.block):
            return None
        x = self.origin
        for _ in range(MOST_GRADIENT_STEPS):
            point, _, curvatures = self.prox(x)
            if np.sqrt(curvatures @ np.square(point - x)) <= EXACT * self.size(x):
                return point
            x = point
        return None

    def wanted(self, partition: Partition, x: Floats) -> Partition | None:
        """Return the most urgent of the coordinates and the cuts that a proximal gradient step would add."""
        point, _, curvatures = self.prox(x)
        order = self.chains.order
        roots = np.sqrt(curvatures)
        entering = np.abs(point) * roots * ~partition.is_used
        jumps = np.abs(np.diff(point[order], append=0)) * roots[order] * ~partition.is_cut
        urgencies = np.concatenate([entering, jumps])
        urgencies = np.sort(urgencies[urgencies > NEAR * self.size(x)])
        if not len(urgencies):
            return None
        present = self.partition_of(x)
        count = max(int(np.sum(present.is_used[order] & present.is_cut)), FEWEST_ADDED)
        least = TIED * urgencies[-count:][0]
        return Partition(self.whole_groups(entering >= least), jumps >= least)

    def on_partition(self, partition: Partition, x: Floats) -> Floats:
        order = self.chains.order
        is_used = partition.is_used[order]
        runs = (np.append(True, partition.is_cut[:-1]) & is_used).cumsum()[is_used] - 1
        if not len(runs):
            return x
        members = order[is_used]
        basis = sp.csr_array((np.ones(len(runs)), (members, runs)), (len(x), runs[-1] + 1))
        self.largest = max(self.largest, basis.shape[1])

        program, rows = self.restricted(basis, members, np.flatnonzero(np.diff(runs, prepend=-1)), x)
        found = self.stiffly_solved(program, first_estimate(program, self.multipliers[rows]))
        self.multipliers[rows] = found.rows[: len(rows)]
        self.multipliers = self.term.clip(self.multipliers)
        return self.R.clip(basis @ on_kinks(program, found.x))

    def stiffly_solved(self, program: Program, start: Estimate) -> Estimate:
        """Try the stiffness that last served, and then the others."""
        estimates = []
        for stiffness in sorted(STIFFNESSES, key=lambda one: one != self.stiffness):
            found, is_exact = solved(replace(program, stiffness=stiffness), start)
            if is_exact:
                self.stiffness = stiffness
                return found
            estimates.append(found)
        return estimates[0]

    def restricted(self, basis: Any, members: Array, firsts: Array, x: Floats) -> tuple[Program, Array]:
        """Return the model in the runs, and which rows of D it has. Its further rows are the L1 terms and the bounds.

        Run k is the `members` from `firsts[k]` on.
        """
        R, alpha = self.R, self.alpha
        leaders = members[firsts]
        H = self.curvature.restricted(basis)
        D = self.term.D @ basis
        D.eliminate_zeros()
        M = alpha * (basis.T @ (self.quadratic @ basis))
        identity = sp.eye_array(len(firsts), format="csr")
        rows = np.flatnonzero((np.diff(D.indptr) > 0) & (self.term.below + self.term.above > 0))
        if len(firsts) <= SMALL and not isinstance(H, Operator):
            H = H.toarray() if sp.issparse(H) else H
            D, M, identity = D[rows].toarray(), M.toarray(), identity.toarray()
        else:
            D = D[rows]

        l1 = alpha * np.add.reduceat(R.l1[members], firsts)
        term = self.term
        kept = LinearTerm(D, term.below[rows], term.above[rows], term.kinks[rows])
        term = LinearTerm.joined([kept, singles(identity, l1, R.lower[leaders], R.upper[leaders])])
        gradient = basis.T @ self.smooth_gradient(x)
        return Program(H, M, gradient, x[leaders], term, self.groups(leaders), basis.T @ self.diagonal), rows

    def groups(self, leaders: Array) -> Groups:
        R = self.R
        if not R.grouped:
            return Groups(leaders[:0], leaders[:0], np.zeros(0))
        blocks = R.starts.searchsorted(leaders, "right") - 1
        members = np.flatnonzero(self.alpha * R.group[blocks] > 0)
        distinct, labels = np.unique(blocks[members], return_inverse=True)
        return Groups(members, labels, self.alpha * R.group[distinct])


def singles(identity: Any, l1: Floats, lower: Floats, upper: Floats) -> LinearTerm:
    """Return L1 terms and bounds as rows. A bound of 0 shares the row of the L1 term, since it has the same kink."""
    at_zero = LinearTerm.at_zero(identity, np.where(lower == 0, np.inf, l1), np.where(upper == 0, np.inf, l1))
    others = LinearTerm.between(identity, np.where(lower == 0, -np.inf, lower), np.where(upper == 0, np.inf, upper))
    return LinearTerm.joined([at_zero.without_idle_rows(), others])


def first_estimate(program: Program, known: Floats) -> Estimate:
    """The first rows have `known` multipliers. Those of the L1 terms, the bounds and the groups balance the rest."""
    term, groups = program.term, program.groups
    rows = np.zeros(len(term))
    rows[: len(known)] = known
    pulls = -(program.gradient + term.clip(rows) @ term.D)
    rows[len(known) :] = (term.D @ pulls)[len(known) :]
    if not len(groups.members):
        return Estimate(program.start, rows, np.zeros(0))
    return Estimate(program.start, rows, -(program.gradient + term.clip(rows) @ term.D)[groups.members])


@np.errstate(all="ignore")  # each method sees for itself when it has broken down
def solved(program: Program, start: Estimate) -> tuple[Estimate, bool]:
    """Return the best estimate, and whether it is exact."""
    attempt = ActiveSet(program, start, sides_of(program, start.x, start.rows))
    if attempt.minimise(MOST_GUESSES):
        return attempt.at, True
    interior = InteriorPoint(program)
    for accuracy in ACCURACIES:
        interior.minimise(accuracy)
        attempt = ActiveSet(program, interior.at, interior.sides())
        if attempt.minimise(MOST_GUESSES):
            return attempt.at, True
    return interior.at, False
