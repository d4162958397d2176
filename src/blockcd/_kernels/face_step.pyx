"""A Newton step on q(w) + R(w), in the free coordinates of the active face."""

import numpy as np

from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dsymv

from .._util.buffers cimport entries, first_byte
from .._regulariser.face cimport Face
from .cholesky cimport Factor, solve, walk_down
from .costs cimport ROUNDING
from .damping cimport level_damping
from .factorise cimport factorise
from .model cimport Model

cdef double LEAST_FACE_DAMPING = 1e-13  # of the diagonal: it makes a step along a flat direction long, but finite
cdef double BACKTRACK = 0.4
cdef int FACE_BACKTRACKS = 12  # they leave too short a step to matter


cdef class Preconditioner:
    """The factor of an earlier step, which stays close to the Hessian while the face and the model change little."""

    cdef Factor factor
    cdef object room
    cdef readonly object members

    def solve(self, double[::1] vector):
        """Overwrite the members' entries with their product with the inverse."""
        cdef Factor *f = &self.factor
        with nogil:
            for i in range(f.size):
                f.descent[i] = vector[f.members[i]]
            solve(f)
            for i in range(f.size):
                vector[f.members[i]] = f.step[i]


cdef class FaceStep:
    """`which` are the free coordinates at a model's point, and `slopes` is the objective's gradient in them."""

    cdef readonly Face face
    cdef readonly object which, slopes
    cdef readonly Preconditioner preconditioner  # what `newton_point` leaves
    cdef Model model
    cdef object gradients  # of the model alone
    cdef double alpha
    cdef int size
    cdef Py_ssize_t *place

    def __init__(self, Model model, Face face, double alpha):
        self.model, self.face, self.alpha = model, face, alpha
        face.locate(model.w, alpha)
        self.which = np.flatnonzero(face.pieces[:, 2] < face.pieces[:, 3])
        self.size, self.place = len(self.which), <Py_ssize_t *>first_byte(self.which)
        self.gradients = model.gradients(self.which)
        self.slopes = self.gradients.copy()
        cdef double *slopes = entries(self.slopes)
        for i in range(self.size):
            slopes[i] += face.slope(self.place[i], model.w[self.place[i]])

    def newton_point(self, const double[:, ::1] H, bint walk=True):
        """All coordinates where `walk_down` ends, given the model's Hessian; or None if that is indefinite.

        Without `walk`, the whole Newton step itself, whatever walls it meets.
        """
        cdef int k = self.size
        room, members, end = np.empty((k + 2, k)), self.which.copy(), self.model.coef * walk
        cdef double *vectors = entries(room)
        cdef double *x = entries(end)
        cdef const double *slopes = entries(self.slopes)
        cdef Factor f = Factor(vectors + 2 * k, k, k, <Py_ssize_t *>first_byte(members), vectors, vectors + k)
        cdef double damping = max(LEAST_FACE_DAMPING, level_damping(self.model, self.face.regulariser))
        cdef bint found
        with nogil:
            self.add_penalty(&H[0, 0], f.R)
            found = factorise(f.R, k, f.step, damping, True)
            for a in range(k):
                f.descent[a] = -slopes[a]
            if found and walk:
                walk_down(&f, x, self.face.at)
            elif found:
                solve(&f)
                for a in range(k):
                    x[self.place[a]] = f.step[a]
        if not found:
            return None
        self.preconditioner = Preconditioner()
        self.preconditioner.factor, self.preconditioner.room, self.preconditioner.members = f, room, members[:f.size]
        return end

    cdef void add_penalty(self, const double *H, double *out) noexcept nogil:
        """Write the Hessian of the objective. A coordinate with no curvature gets so much that it stays."""
        cdef Py_ssize_t a, b, block = 0, k = self.size
        cdef double coupling
        memcpy(out, H, k * k * sizeof(double))
        for a in range(k):
            out[a * k + a] += self.face.at[self.place[a]].curvature
            while self.face.regulariser.first(block + 1) <= self.place[a]:
                block += 1
            for b in range(a, k):
                if self.place[b] >= self.face.regulariser.first(block + 1):
                    break
                coupling = self.face.at[self.place[a]].radial * self.face.at[self.place[b]].radial
                out[a * k + b] = out[b * k + a] = out[a * k + b] - coupling
            if not out[a * k + a] > 0:
                out[a * k + a] = 1e300

    def backtrack(self, const double[::1] end, H):
        """Move the model towards a point, as far as lowers the objective; return the gain. H may be None."""
        moved, vectors = np.empty(len(end)), np.empty((2, self.size))
        cdef double *x = entries(moved)
        cdef double *step = entries(vectors)
        cdef double *bent = step + self.size
        cdef double *hessian = entries(H)
        cdef const double *w = self.model.w
        cdef const double *gradient = entries(self.gradients)
        cdef double penalty = self.face.regulariser.total(w, self.alpha), share = 1, smooth = 0, change = 0
        cdef double unit = 1, zero = 0
        cdef int one = 1
        with nogil:
            for _ in range(FACE_BACKTRACKS):
                for j in range(end.shape[0]):
                    x[j] = end[j] if share == 1 else w[j] + share * (end[j] - w[j])
                self.face.project(x)
                for i in range(self.size):
                    step[i] = x[self.place[i]] - w[self.place[i]]
                if hessian == NULL:
                    self.model.multiply(self.place, self.size, step, bent)
                else:
                    dsymv(b"L", &self.size, &unit, hessian, &self.size, step, &one, &zero, bent, &one)
                smooth = 0
                for i in range(self.size):
                    smooth += step[i] * (gradient[i] + 0.5 * bent[i])
                change = smooth + self.face.regulariser.total(x, self.alpha) - penalty
                if change <= ROUNDING * penalty:
                    break
                share *= BACKTRACK
        if not change <= ROUNDING * penalty:
            return 0.0
        self.model.move_to(moved)
        self.model.value += smooth
        return max(-change - ROUNDING * penalty, 0)
