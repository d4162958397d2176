"""The covariance from which the ascent starts, which must be feasible and positive definite even if S is singular."""

from math import inf
from typing import NamedTuple

import numpy as np

from ..._kernels.graphical.ascent import Ascent
from ..._kernels.graphical.components import move_within, submatrix
from ..._kernels.graphical.sparse_precision import dense_log_determinant
from ..._util.types import Floats, Indices

LEAST_SHARE = 1e-6  # of the way from S to a positive definite guess: a start that is nearer to S may be singular too
FLOORS = 4.0 ** -np.arange(1, 21)  # on the penalties, as shares of |S|. The last is near to rounding level
SWEEPS_PER_FLOOR = 3


class Start(NamedTuple):
    """An earlier solution, of whose variables those of the component are the `members`."""

    covariance: Floats
    precision: Floats
    members: Indices


def first_covariance(S: Floats, penalties: Floats, start: Start | None) -> Floats | None:
    """It lies between S and a guess with the same diagonal, as near to the guess as it may. None says there is none."""
    if start is None:
        W = np.diag(S.diagonal())
    else:
        W = with_diagonal(submatrix(start.covariance, start.members), S.diagonal())
    if move_within(W, S, penalties) < LEAST_SHARE:
        return under_falling_floors(S, penalties)
    return W


def with_diagonal(W: Floats, diagonal: Floats) -> Floats:
    """Rescale the variables of a covariance, in place."""
    if not np.array_equal(W.diagonal(), diagonal):
        scales = np.sqrt(diagonal / W.diagonal())
        W *= np.outer(scales, scales)
        np.fill_diagonal(W, diagonal)
    return W


def under_falling_floors(S: Floats, penalties: Floats) -> Floats | None:
    """Penalise the free pairs less and less, until W can take their entries from S with room to spare."""
    W = np.diag(S.diagonal())
    for floor in FLOORS:
        raised = np.maximum(penalties, floor * np.abs(S))
        move_within(W, S, raised)
        ascent = Ascent(S, raised, W)
        for _ in range(SWEEPS_PER_FLOOR):
            ascent.sweep(1.0, True)
        if not np.isfinite(W).all():  # it has come too near to a singular matrix
            break
        feasible = S + np.clip(W - S, -penalties, penalties)
        if dense_log_determinant(feasible - W / 2) > -inf:
            return feasible
    return None
