"""The parts of a penalty that tie coordinates together, so that no sweep can take them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._regulariser import Layout, Regulariser
from .._regulariser.linear import LinearTerm
from .._util.types import Floats, Indices


@dataclass(frozen=True)
class Structure:
    """What is added to a regulariser: a term in D w, and w'Mw / 2. Both matrices are CSR, and act on coordinates.

    `feasible` is a point that meets the constraints and the bounds.
    """

    term: LinearTerm
    M: Any
    feasible: Floats

    def value(self, w: Floats, alpha: float) -> float:
        return alpha * (self.term.value(w) + float(w @ (self.M @ w)) / 2)

    @cached_property
    def coords(self) -> Indices:
        """Those that it depends on."""
        return np.union1d(self.term.D.indices, self.M.indices)

    def constraints(self) -> "Structure | None":
        """Return what is left at an alpha of 0."""
        term = self.term.times(0.0).without_idle_rows()
        return replace(self, term=term, M=sp.csr_array(self.M.shape)) if len(term) else None


class Overlap(NamedTuple):
    """Groups that overlap. A coefficient is the sum of latent ones, one for each group that holds its column.

    `columns` lists the column of each latent coefficient. The other fields are those of the problem in them.
    """

    columns: Indices
    regulariser: Regulariser
    layout: Layout
    structure: Structure | None


def feasible_point(term: LinearTerm, R: Regulariser) -> Floats | None:
    """Return a point within the bounds that meets the constraints, or None if there is none."""
    nearest = R.clip(np.zeros(R.size))
    if not term.violations(nearest).any():
        return nearest
    from scipy.optimize import Bounds, LinearConstraint, milp  # it is slow to import

    # The linear programme has absolute tolerances, so its rows and its point must be of about unit size.
    lengths = abs(term.D).max(axis=1).toarray().ravel()
    lengths[lengths == 0] = 1
    unit = (term.violations(nearest) / lengths).max()
    kinks = term.kinks / (unit * lengths)
    lower, upper = np.where(np.isinf(term.below), kinks, -np.inf), np.where(np.isinf(term.above), kinks, np.inf)
    D = sp.csc_array(sp.diags_array(1 / lengths) @ term.D)
    D.indices, D.indptr = D.indices.astype(np.int32), D.indptr.astype(np.int32)  # SciPy 1.13 takes no others here
    rows = LinearConstraint(D, lower, upper)
    found = milp(np.zeros(R.size), constraints=rows, bounds=Bounds(R.lower / unit, R.upper / unit))
    return None if found.x is None else R.clip(unit * found.x)
