"""What turns the loss of a fit into a log-likelihood, and its coefficients into degrees of freedom, as R does.

A loss is half a mean deviance. So with a fixed dispersion, the log-likelihood is a constant less the summed loss. Any
other dispersion is set to what R's `glm` takes for its AIC, and counts as a parameter.
"""

from math import lgamma, log, pi
from typing import NamedTuple

import numpy as np

from .._data.features import Features
from .._util.types import Indices


class Likelihood(NamedTuple):
    """Stored by place: only append. `family` and `constant` are those of the `Datafit`."""

    family: str | None
    total_weight: float
    n_observations: int
    constant: float

    @property
    def has_dispersion(self) -> bool:
        return self.family not in (None, "fixed")

    def of_loss(self, loss: float) -> float:
        """Return the log-likelihood, which is NaN if the family has none in closed form."""
        summed = self.total_weight * loss
        if self.family == "fixed":
            return self.constant - summed
        if self.family not in ("normal", "gamma"):
            return np.nan
        if summed <= 0:
            return np.inf
        if self.family == "normal":
            variance = 2 * summed / self.n_observations
            return self.constant - self.n_observations / 2 * (log(2 * pi * variance) + 1)
        shape = 1 / (2 * loss)
        return self.constant + self.total_weight * (shape * log(shape) - lgamma(shape) - shape - 0.5)


class Freedom(NamedTuple):
    """Stored by place: only append. It counts the coefficients of a fit that are neither zero nor redundant.

    `fixed` is the count of the intercepts, the dispersion, and the independent ones among the unpenalised `free`
    columns. Each of the `repeats` is a column that repeats its entry of `originals`.
    """

    fixed: int
    free: Indices
    repeats: Indices
    originals: Indices
    has_intercept: bool
    ignores_shifts: bool  # a constant added to a column's coefficients in all outputs changes nothing
    counts_shrinkage: bool  # the penalty selects columns, so that the count falls as it grows

    def of_support(self, places: Indices, shape: tuple[int, ...], features: Features | None) -> int:
        """`places` are those of the coefficients that are not zero, in a flattened array of this shape."""
        is_used = np.zeros(shape, bool).reshape(-1, shape[-1])
        is_used.flat[places] = True
        is_used[:, self.free] = False
        if self.ignores_shifts:
            is_used[0] &= ~is_used.all(axis=0)
        originals = np.arange(shape[-1])
        originals[self.repeats] = self.originals
        count = self.fixed
        for own in is_used:
            count += len(np.unique(originals[own]))
            if features and self.has_intercept:
                count -= n_whole_factors(own, originals, features)
        return count


def n_whole_factors(is_used: np.ndarray, originals: Indices, features: Features) -> int:
    """Return the number of distinct factors whose levels are all used, and so add up to the intercept."""
    whole = set()
    for j in features.levels:
        levels = slice(*features.starts[j : j + 2])
        distinct = frozenset(originals[levels].tolist())
        if is_used[levels].all() and len(distinct) == len(features.levels[j]):
            whole.add(distinct)
    return len(whole)
