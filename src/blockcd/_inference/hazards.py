"""The residuals of a Cox model, and the score test of proportional hazards (Grambsch and Therneau, 1994).

The test asks whether each coefficient changes in proportion to g(t), which is one less the Kaplan-Meier estimate just
before t. It is that of `cox.zph` in R's survival package, from version 3.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, xlogy

from .._datafit.cox import Cox
from .._model.summary import Summary
from .._solver.linalg.cholesky import Cholesky
from .._solver.linalg.null_space import independent
from .._util.types import Floats, Indices
from ..result import Stored, Tabular


def martingale_residuals(cox: Cox, z: Floats) -> Floats:
    _, _, (expected,) = cox.evaluate(z[None])
    return cox.event - expected


def deviance_residuals(cox: Cox, z: Floats) -> Floats:
    _, _, (expected,) = cox.evaluate(z[None])
    residuals = cox.event - expected
    return np.sign(residuals) * np.sqrt(np.maximum(-2 * (residuals + xlogy(cox.event, expected)), 0))


def schoenfeld_residuals(cox: Cox, z: Floats, columns: Floats) -> Floats:
    """Return a row for each event, in the order of stratum and then time."""
    return cox.schoenfeld(z[None], centred(columns)).T[cox.sets.when.argsort(kind="stable")]


def centred(columns: Floats) -> Floats:
    return columns - columns.mean(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False, repr=False)
class HazardsTest(Stored, Tabular):
    """A test for each of some columns of X, and last that of all together."""

    names: tuple[str, ...]
    statistics: Floats
    df: Indices

    @property
    def p_values(self) -> Floats:
        return np.where(self.df > 0, chdtrc(self.df, self.statistics), np.nan)

    def summary(self) -> Summary:
        names = np.array(self.names, str)
        columns = {"feature": names, "statistic": self.statistics, "df": self.df, "p_value": self.p_values}
        return Summary("Score tests of proportional hazards. A small p-value is evidence against them", columns)

    def __repr__(self) -> str:
        return repr(self.summary())


def proportional_hazards(
    cox: Cox, z: Floats, total_weight: float, columns: Floats, terms: dict[str, Indices]
) -> HazardsTest:
    """`terms` give the places among the `columns` that are tested together."""
    columns = centred(columns)
    count = len(columns)
    g = failed_before(cox)
    g -= g[cox.sets.when].mean()
    residuals = cox.schoenfeld(z[None], columns) * cox.shares[cox.sets.events]
    scores = np.append(residuals.sum(axis=1), residuals @ g[cox.sets.when])
    blocks = [(cox.hessian(z[None], g[cox.sets.time] ** power)(columns) * cox.shares) @ columns.T for power in range(3)]
    information = np.block([blocks[:2], blocks[1:]])
    sizes = cox.average(columns * columns) * cox.sets.mass.sum()
    sizes = np.append(sizes, sizes * np.square(g).max())

    def score_test(tested: Indices) -> tuple[float, int]:
        """The coefficients themselves come first, so that what a penalty has left in their scores is taken out."""
        chosen = np.append(np.arange(count), count + tested)
        chosen = chosen[independent(information[np.ix_(chosen, chosen)], sizes[chosen])]
        if not (chosen >= count).any():
            return np.nan, 0
        whitened = Cholesky(information[np.ix_(chosen, chosen)], damping=0.0).solve_lower(scores[chosen])
        own = whitened[chosen >= count]
        return total_weight * float(own @ own), len(own)

    statistics, df = zip(*map(score_test, [*terms.values(), np.arange(count)]), strict=True)
    return HazardsTest((*terms, "(global)"), np.array(statistics), np.array(df))


def failed_before(cox: Cox) -> Floats:
    """Return g at each time of the risk sets. As in R, all strata are pooled, and each row counts once."""
    counted = cox.shares > 0
    starts, stops = cox.times[:, counted]
    times, n_events = np.unique(stops[cox.event[counted] > 0], return_counts=True)
    at_risk = np.sort(starts).searchsorted(times) - np.sort(stops).searchsorted(times)
    surviving = np.append(1, np.cumprod(1 - n_events / at_risk))
    return 1 - surviving[times.searchsorted(cox.times[1, cox.sets.leaders])]
