"""Shifts that change neither the loss nor the penalty, as a constant added to all levels of a fused factor may.

Of the fits that differ by them, the one of least norm is reported. Rounding would otherwise decide.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._util.types import Floats
from ..linalg.null_space import FLAT, null_space
from .curvature import FEW_VARIABLES, Curvature, Operator
from .model import Penalties


class Shifts:
    def __init__(self, penalties: Penalties, curvature: Curvature) -> None:
        n_coords = curvature.variables.n_coords
        self.components = components = free_components(penalties, n_coords)
        self.flat = np.zeros((components.shape[1], 0))
        if components[:n_coords].nnz and not isinstance(H := curvature.restricted(components), Operator):
            self.flat = null_space(H.toarray() if sp.issparse(H) else H)
        self.in_coords = components[:n_coords] @ self.flat
        self.inverse = np.linalg.pinv(self.in_coords, FLAT**0.5)

    def least_norm(self, x: Floats) -> Floats:
        return x - self.components @ (self.flat @ (self.inverse @ x[: len(self.in_coords)]))


def free_components(penalties: Penalties, n_coords: int) -> sp.csr_array:
    """Return, as columns, the indicators of the sets of tied variables to which a constant may be added at no cost."""
    R = penalties.R
    rows = sp.vstack([penalties.term.D, penalties.M], format="csr")
    graph = sp.block_array([[sp.csr_array((R.size, R.size)), rows.T], [rows, None]])
    _, labels = connected_components(graph, directed=False)
    labels = labels[: R.size]
    ones = np.ones(R.size)
    is_held = (R.thresholds() > 0) | (R.l2 > 0) | (R.lower > -np.inf) | (R.upper < np.inf)
    is_held[rows[np.abs(rows @ ones) > FLAT * (abs(rows) @ ones)].indices] = True
    is_free = np.bincount(labels, is_held)[labels] == 0
    if len(np.unique(labels[is_free])) > FEW_VARIABLES:  # lone coordinates have been searched among themselves
        is_free[:n_coords] &= np.bincount(labels)[labels[:n_coords]] > 1
    kept, columns = np.unique(labels[is_free], return_inverse=True)
    return sp.csr_array((ones[is_free], (np.flatnonzero(is_free), columns)), (R.size, len(kept)))
