"""Repeated columns under an L1 term, which leaves it open how they divide their coefficient.

They get equal shares. That is the minimiser closest to zero, and the limit of the elastic net, and it does not depend
on the order of the columns. The fit has only the first of each set, so it is smaller and its Hessian is not singular.

Two columns repeat each other if they are equal up to their sign, once each is centred and divided by its L1 weight.
They are found by their products with a few random vectors.
"""

import numpy as np

from ..._model.canonical import Canonical
from ..._util.types import Floats, Indices
from ..levels import is_tied
from .points import Points

PROBES = 2  # random vectors. Among 100,000 columns, two that differ would often agree on one
ALIKE = 1e-11  # the share of a typical product within which two are equal
NEARLY_ALIKE = 1e-10  # the same for the first gradients, beside the largest of them


class Repeats:
    """`columns` lists the sets one after another. Each set is led by its first column, which stands for all of them."""

    def __init__(self, problem: Canonical, columns: Indices, sizes: Indices, signed_weights: Floats) -> None:
        """Each column over its signed weight is the same within a set."""
        self.n_outputs = problem.layout.n_outputs
        self.columns = columns
        self.sizes = sizes
        firsts = sizes.cumsum() - sizes
        self.leaders = columns[firsts]
        self.followers = np.delete(columns, firsts)
        self.ratios = signed_weights[firsts].repeat(sizes) / signed_weights  # of its leader to each column
        self.firsts = firsts
        self.sets = np.full(problem.layout.n_features, len(sizes))  # of each leader, and one more for other columns
        self.sets[self.leaders] = np.arange(len(sizes))

    @classmethod
    def of(cls, problem: Canonical, factors: Floats) -> "Repeats | None":
        """`factors` turn the columns of X into those of the coordinates."""
        R, n_outputs = problem.regulariser, problem.layout.n_outputs
        l1 = R.l1[::n_outputs]
        if not may_repeat(problem, factors, l1):
            return None
        l2, lower, upper = (values[::n_outputs] for values in (R.l2, R.lower, R.upper))
        is_plain = (lower == -np.inf) & (upper == np.inf) & ~is_tied(problem, R)[::n_outputs]
        columns = np.flatnonzero((l1 > 0) & (factors > 0) & is_plain)
        if len(columns) < 2:
            return None

        units = factors[columns] / l1[columns]
        sizes = np.sqrt(problem.squares[columns]) * units
        products = probed(problem)[:, columns] * units
        signs = np.where(products[0] < 0, -1.0, 1.0)
        products *= signs
        order = products[0].argsort()
        products = products[:, order]
        ridges = (l2[columns] / l1[columns] ** 2)[order]
        is_alike = (np.abs(np.diff(products)) <= ALIKE * sizes[order[1:]]).all(axis=0) & (ridges[1:] == ridges[:-1])
        if not is_alike.any():
            return None

        labels = np.empty(len(order), np.intp)
        labels[order] = np.append(0, (~is_alike).cumsum())
        counts = np.bincount(labels)
        repeated = np.flatnonzero(counts[labels] > 1)
        repeated = repeated[labels[repeated].argsort(kind="stable")]
        return cls(problem, columns[repeated], counts[counts > 1], (signs * l1[columns])[repeated])

    def merge(self, strengths: Floats, w: Floats) -> None:
        """Move the L2 terms and the coordinates `w` of each set to its leader, in place."""
        _, l2, lower, upper = strengths.reshape(4, -1, self.n_outputs)
        l2[self.leaders] /= self.sizes[:, None]
        lower[self.followers] = 0
        upper[self.followers] = 0
        w = w.reshape(-1, self.n_outputs)
        w[self.leaders] = np.add.reduceat(w[self.columns] / self.ratios[:, None], self.firsts)
        w[self.followers] = 0

    def equal_shares(self, w: Floats) -> Floats:
        """Return them for the coordinates of its `columns`, which have an output in each column of w."""
        ratios = self.ratios[:, None]
        return (np.add.reduceat(w / ratios, self.firsts) / self.sizes[:, None]).repeat(self.sizes, axis=0) * ratios

    def shared_out(self, points: Points) -> Points:
        """Return the points with each leader's coordinate divided among its set."""
        features, outputs = np.divmod(points.coords, self.n_outputs)
        sets = self.sets[features]
        counts = np.append(self.sizes, 1)[sets]
        ends = np.append(0, counts.cumsum())
        coords = points.coords.repeat(counts)
        values = (points.values / counts).repeat(counts)

        entries = np.flatnonzero((counts > 1).repeat(counts))
        sources = np.arange(len(counts)).repeat(counts)[entries]
        places = self.firsts[sets[sources]] + entries - ends[sources]
        coords[entries] = self.columns[places] * self.n_outputs + outputs[sources]
        values[entries] *= self.ratios[places]
        sizes = np.diff(ends[np.append(0, points.sizes.cumsum())])
        return Points(coords, values, points.intercepts, sizes)


def may_repeat(problem: Canonical, factors: Floats, l1: Floats) -> bool:
    """Return whether the gradient at the null point, which is mostly known already, leaves any doubt."""
    (columns,) = np.logical_and(factors, l1).nonzero()
    if len(columns) < 2 or problem.null_gradient is None:
        return len(columns) >= 2
    pulls = np.abs(problem.null_gradient[0] * factors)[columns] / l1[columns]
    pulls.sort()
    return bool(np.count_nonzero(pulls[1:] - pulls[:-1] <= NEARLY_ALIKE * pulls[-1]))


def originals_of(problem: Canonical, columns: Indices) -> Indices:
    """For each of some rising columns, return the first of them that it repeats in any units, or else itself."""
    if len(columns) < 2:
        return columns
    squares = problem.variance[columns] if problem.fit_intercept else problem.squares[columns]
    units = 1 / np.sqrt(np.where(squares > 0, squares, np.inf))
    if problem.null_gradient is not None:
        pulls = np.sort(np.abs(problem.null_gradient[0, columns]) * units)
        if (pulls[1:] - pulls[:-1] > NEARLY_ALIKE * pulls[-1]).all():
            return columns
    products = probed(problem, columns)[:, columns] * units
    products *= np.where(products[0] < 0, -1.0, 1.0)
    order = products[0].argsort()
    is_new = np.append(True, (np.abs(np.diff(products[:, order])) > ALIKE).any(axis=0))
    originals = np.empty_like(columns)
    originals[order] = np.minimum.reduceat(columns[order], np.flatnonzero(is_new))[is_new.cumsum() - 1]
    return originals


def probed(problem: Canonical, needed: Indices | None = None) -> Floats:
    """Return the products of the centred columns with random vectors, each about its root mean square."""
    shares = problem.datafit.shares
    probes = np.random.default_rng(0).standard_normal((PROBES, len(shares))) * np.sqrt(shares)
    if problem.fit_intercept:
        probes -= probes.sum(axis=1, keepdims=True) * shares
    return problem.matrix.rmatvec(probes, needed)
