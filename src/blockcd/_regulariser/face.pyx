"""The active face: the set around a point on which the regulariser is twice differentiable.

It is a box. A coordinate at a kink or a bound is held, and each other one is free between its nearest two. Newton
steps, subspace steps, the active-set method and the prediction of a path all move within it.
"""

import numpy as np

from libc.math cimport fabs, sqrt

from .._util.buffers cimport entries
from .prox cimport clip, norm

cdef double DOMINANT = 0.99  # a coordinate with this share of its group's length meets the group's kink at zero


cdef class Face:
    """The columns of `pieces` are the fields of `Piece`, for each coordinate."""

    def __init__(self, Regulariser regulariser):
        self.regulariser, self.pieces = regulariser, np.empty((regulariser.size, sizeof(Piece) // sizeof(double)))
        self.at = <Piece *>entries(self.pieces)

    cdef void locate(self, const double *w, double alpha) noexcept nogil:
        """Become the face of w."""
        cdef double radius, length
        cdef Piece *p
        cdef Piece term
        for b in range(self.regulariser.n_blocks):
            radius = alpha * self.regulariser.radius(b)
            length = norm(w + self.regulariser.first(b), self.regulariser.width(b)) if radius > 0 else 1
            if radius > 0:
                term = self.regulariser.radial_piece(b, length, alpha)
            for j in range(self.regulariser.first(b), self.regulariser.first(b + 1)):
                p = self.at + j
                p[0] = self.regulariser.piece(j, w[j], 1, alpha)
                if length == 0 or not p.lower < w[j] < p.upper:
                    p[0] = Piece(0, 0, w[j], w[j], 0)
                elif radius > 0:
                    p.curvature += term.linear / length + term.curvature
                    p.radial = sqrt(term.linear / length) * w[j] / length
                    if fabs(w[j]) > DOMINANT * length:
                        p.lower, p.upper = (0.0, p.upper) if w[j] > 0 else (p.lower, 0.0)

    cdef void project(self, double *x) noexcept nogil:
        """Move x onto the face. A group that has gone through zero stops there."""
        cdef double along
        for b in range(self.regulariser.n_blocks):
            along = 0
            for j in range(self.regulariser.first(b), self.regulariser.first(b + 1)):
                x[j] = clip(x[j], self.at[j].lower, self.at[j].upper)
                along += self.at[j].radial * x[j]
            for j in range(self.regulariser.first(b), self.regulariser.first(b + 1) if along < 0 else 0):
                x[j] = 0

    def extrapolate(self, last, earlier, double ratio):
        """last + ratio * (last - earlier), held to the face of `last`."""
        out = last + ratio * (last - earlier)
        self.locate(entries(last), 1)
        self.project(entries(out))
        return out
