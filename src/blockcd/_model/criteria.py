"""Information criteria, and the choice of a point on a path by one."""

from math import log

import numpy as np
from scipy.special import gammaln

from .._util.types import Floats, Indices
from .likelihood import Likelihood

CRITERIA = "aic", "bic", "ebic"
LARGEST_SHARE = 0.5  # of the observations, that the degrees of freedom may take where the fit could interpolate


def penalties(criterion: str, df: Indices, n_selected: Indices, n_candidates: int, n_observations: int) -> Floats:
    """Return what a criterion adds to minus twice the log-likelihood. The extended BIC is Chen and Chen's (2008)."""
    plain = (2 if criterion == "aic" else log(n_observations)) * df.astype(np.float64)
    if criterion != "ebic":
        return plain
    log_subsets = gammaln(n_candidates + 1) - gammaln(n_selected + 1) - gammaln(n_candidates - n_selected + 1)
    return plain + 2 * log_subsets


def best_point(
    criterion: str, likelihood: Likelihood, losses: Floats, df: Indices, n_selected: Indices, n_candidates: int
) -> int:
    """With about as many columns as rows, an estimated dispersion falls to 0, and the likelihood has no bound.

    The dispersion is then estimated once, at the point that the extended BIC chooses, as in Mallows's Cp.
    """
    n = likelihood.n_observations
    deviances = -2 * np.array([likelihood.of_loss(loss) for loss in losses.tolist()])
    added = penalties(criterion, df, n_selected, n_candidates, n)
    may_interpolate = n_candidates + (df - n_selected).max() > n
    if not (likelihood.has_dispersion and may_interpolate):
        return int(np.argmin(deviances + added))
    barrier = np.where(df <= max(LARGEST_SHARE * n, df.min()), 0, np.inf)
    extended = np.where(barrier, np.inf, deviances + penalties("ebic", df, n_selected, n_candidates, n))
    pilot = int(extended.argmin())
    if criterion == "ebic" or not losses[pilot] > 0:
        return pilot
    scaled_deviances = losses / losses[pilot] * max(n - df[pilot] + 1, 1)
    return int(np.argmin(scaled_deviances + added + barrier))
