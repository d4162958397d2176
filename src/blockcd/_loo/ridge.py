"""Exact leave-one-out for ridge regression, where the penalty is set against the mean loss of the rows that remain."""

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from .._solver import leave_one_out
from .._solver.least_squares import LeastSquares
from .._types import EPS, Floats
from ..problem import Problem

SCORES = 2**24  # that are found from one factorisation


def summed_residuals(problem: Problem, system: LeastSquares, alphas: Floats) -> Floats:
    """Return the residuals under a penalty that stays as it is when a row leaves, as that of `RidgeCV` does."""
    return leave_one_out.residuals(
        system, alphas * system.l2, lambda weights: problem.replace(sample_weight=weights)._canonical
    )


def residuals(problem: Problem, system: LeastSquares, alphas: Floats, lost: Floats) -> Floats:
    """Under unequal weights each row has its own strength. Its residual is analytic in the logarithm of that, to a
    distance of pi / 2, so a few Chebyshev points give all its digits.
    """
    logs, size = np.log1p(-lost), system.problem.datafit.y.size
    low, high = logs.min(), logs.max()
    count = int(np.log(1 / EPS) / np.arcsinh(np.pi / (high - low))) + 1 if low < high else 1
    nodes = (high + low) / 2 + (high - low) / 2 * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    shares = BarycentricInterpolator(nodes, np.eye(count))(logs) if count > 1 else np.ones((len(logs), 1))
    found = []
    for part in np.array_split(alphas, min(len(alphas) * count * size // SCORES + 1, len(alphas))):
        at_nodes = summed_residuals(problem, system, np.outer(part, np.exp(nodes)).ravel())
        found.append(np.einsum("acki,ic->aki", at_nodes.reshape(len(part), count, -1, len(logs)), shares))
    return np.concatenate(found)
