"""The connected components of a graphical lasso, and the matrices with which each starts."""

import numpy as np

from libc.math cimport fabs

from ..._util.buffers cimport entries, indices
from .rows cimport Penalties, list_above, penalties_in, row_of


def component_labels(const double[:, ::1] S, penalties):
    """Label each variable by the first of its component, in the graph of the covariances above their penalties."""
    cdef Py_ssize_t mine, other, p = S.shape[0]
    cdef Penalties limits = penalties_in(penalties)
    labels, room = np.arange(p, dtype=np.intp), np.empty(p, np.intp)
    cdef Py_ssize_t *parents = indices(labels)
    cdef Py_ssize_t *linked = indices(room)
    with nogil:
        for j in range(p):
            for a in range(list_above(&S[j, 0], 1, row_of(limits, j), j, linked)):
                mine = root(parents, j)
                other = root(parents, linked[a])
                parents[max(mine, other)] = min(mine, other)
        for j in range(p):
            parents[j] = root(parents, j)
    return labels


cdef inline Py_ssize_t root(Py_ssize_t *parents, Py_ssize_t j) noexcept nogil:
    while parents[j] != j:
        parents[j] = parents[parents[j]]
        j = parents[j]
    return j


def submatrix(const double[:, ::1] matrix, const Py_ssize_t[::1] members):
    """Return `matrix[np.ix_(members, members)]`, several times as fast."""
    cdef Py_ssize_t m = members.shape[0]
    out = np.empty((m, m))
    cdef double *values = entries(out)
    cdef const double *row
    with nogil:
        for a in range(m):
            row = &matrix[members[a], 0]
            for b in range(m):
                values[a * m + b] = row[members[b]]
    return out


def set_submatrix(double[:, ::1] matrix, const Py_ssize_t[::1] members, const double[:, ::1] values):
    cdef double *row
    with nogil:
        for a in range(members.shape[0]):
            row = &matrix[members[a], 0]
            for b in range(members.shape[0]):
                row[members[b]] = values[a, b]


def move_within(double[:, ::1] W, const double[:, ::1] S, penalties):
    """Move W, which has the diagonal of S, straight towards S until it is within the penalties of it.

    Return the share of the distance that is left. If that is not 0, a positive definite W has stayed so.
    """
    cdef Penalties limits = penalties_in(penalties)
    cdef const double *penalty
    cdef double share = 1
    with nogil:
        for j in range(S.shape[0]):
            penalty = row_of(limits, j)
            for k in range(j):
                if share * fabs(W[j, k] - S[j, k]) > penalty[k]:
                    share = penalty[k] / fabs(W[j, k] - S[j, k])
        for j in range(S.shape[0]):
            for k in range(S.shape[0]):
                W[j, k] = S[j, k] + share * (W[j, k] - S[j, k])
    return share
