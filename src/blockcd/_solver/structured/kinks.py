"""Puts a solution exactly on the kinks that it has reached, so that zeros are 0 and fused coefficients are equal."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._util.types import Floats
from .program import NEAR, Program


def on_kinks(program: Program, x: Floats) -> Floats:
    """That is possible for groups, for rows of one entry, and for differences. Other rows hold to rounding."""
    term, groups = program.term, program.groups
    reached = np.flatnonzero(np.abs(term.residuals(x)) <= program.tolerances(x))
    D, kinks = sp.csr_array(term.D[reached]), term.kinks[reached]
    firsts, counts = D.indptr[:-1], np.diff(D.indptr)

    pairs = firsts[(counts == 2) & (kinks == 0)]
    pairs = pairs[D.data[pairs] == -D.data[pairs + 1]]
    clusters = np.arange(len(x))
    values = x.copy()
    if len(pairs):
        links = sp.csr_array((np.ones(len(pairs)), (D.indices[pairs], D.indices[pairs + 1])), (len(x), len(x)))
        _, clusters = connected_components(links, directed=False)
        values = np.bincount(clusters, program.diagonal * x) / np.bincount(clusters, program.diagonal)

    singles = firsts[counts == 1]
    values[clusters[D.indices[singles]]] = kinks[counts == 1] / D.data[singles] + 0.0
    is_zero = groups.norms(x[groups.members]) * np.sqrt(program.group_curvatures) <= NEAR * program.size(x)
    values[clusters[groups.members[is_zero[groups.labels]]]] = 0
    return values[clusters]
