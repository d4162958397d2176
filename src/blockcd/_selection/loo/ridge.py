"""Exact leave-one-out for ridge regression, where the penalty is set against the mean loss of the rows that remain."""

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from ..._solver.least_squares import LeastSquares
from ..._solver.ridge import leave_one_out
from ..._util.types import EPS, Floats
from ...problem import Problem

MOST_RESIDUALS = 2**24  # the residuals that are found from one factorisation, which take 128 MB


def summed_residuals(problem: Problem, system: LeastSquares, alphas: Floats) -> Floats:
    """Return the residuals under a penalty that stays as it is when a row leaves, as that of `RidgeCV` does."""
    return leave_one_out.residuals(
        system, alphas * system.l2, lambda weights: problem.replace(sample_weight=weights)._canonical
    )


def residuals(problem: Problem, system: LeastSquares, alphas: Floats, lost: Floats) -> Floats:
    """Return the residuals where each row takes the share `lost` of the penalty with it.

    Under unequal weights each row then has its own strength of penalty, and its residual is interpolated from a few.
    """
    logs = np.log1p(-lost)
    nodes, interpolation = chebyshev_interpolation(logs)
    total = len(alphas) * len(nodes) * system.problem.datafit.y.size
    n_batches = min(total // MOST_RESIDUALS + 1, len(alphas))
    found = []
    for batch in np.array_split(alphas, n_batches):
        at_nodes = summed_residuals(problem, system, np.outer(batch, np.exp(nodes)).ravel())
        at_nodes = at_nodes.reshape(len(batch), len(nodes), -1, len(logs))
        found.append(np.einsum("acki,ic->aki", at_nodes, interpolation))
    return np.concatenate(found)


def chebyshev_interpolation(logs: Floats) -> tuple[Floats, Floats]:
    """Return Chebyshev nodes that span some logarithms of strengths, and each node's weight at each of them.

    A residual is analytic in that logarithm to a distance of pi / 2, so a few nodes give all its digits.
    """
    low = logs.min()
    high = logs.max()
    count = int(np.log(1 / EPS) / np.arcsinh(np.pi / (high - low))) + 1 if low < high else 1
    angles = np.pi * (np.arange(count) + 0.5) / count
    nodes = (high + low) / 2 + (high - low) / 2 * np.cos(angles)
    if count == 1:
        return nodes, np.ones((len(logs), 1))
    # Left to find these weights, SciPy would shuffle the nodes at random, and the last bits would vary.
    weights = (-1.0) ** np.arange(count) * np.sin(angles)
    return nodes, BarycentricInterpolator(nodes, np.eye(count), wi=weights)(logs)
