"""Second-order steps on a face of the penalty."""

import numpy as np

from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dsymv
from scipy.linalg.cython_lapack cimport dpotrf

from .cholesky cimport Factor, walk_down
from .columns cimport entries, first_byte
from .model cimport Model
from .prox cimport clip, norm
from .terms cimport Terms


cdef class Face:
    """The coordinates in which the penalty is smooth at a model's point, and the objective there.

    The rows of `rows` are the point; the gradients of the model and of the objective; the penalty's Hessian
    diag(d) - a a' within each block, as d and a; and the lower and upper ends of the face.
    """

    cdef readonly object which, blocks, rows
    cdef Model model
    cdef Terms terms
    cdef double alpha
    cdef int size
    cdef Py_ssize_t *place
    cdef Py_ssize_t *block
    cdef double *start
    cdef double *gradient
    cdef double *pull
    cdef double *diagonal
    cdef double *radial
    cdef double *lower
    cdef double *upper

    def __init__(self, Model model, Terms terms, double alpha):
        self.model, self.terms, self.alpha = model, terms, alpha
        cdef Py_ssize_t b, j, i, k = 0, room = terms.size
        places, rows = np.empty((2, room), np.intp), np.empty((7, room))
        self.place, self.start = <Py_ssize_t *>first_byte(places), entries(rows)
        self.block, self.gradient, self.pull = self.place + room, self.start + room, self.start + 2 * room
        self.diagonal, self.radial = self.start + 3 * room, self.start + 4 * room
        self.lower, self.upper = self.start + 5 * room, self.start + 6 * room
        cdef const double *w = model.w
        cdef double bend, length, l1
        cdef bint kinked
        with nogil:
            for b in range(terms.n_blocks):
                bend, length = alpha * terms.strength(b), 1
                if bend > 0:
                    length = norm(w + terms.first(b), terms.first(b + 1) - terms.first(b))
                    if length == 0:
                        continue
                    bend /= length
                for j in range(terms.first(b), terms.first(b + 1)):
                    l1 = alpha * terms.l1[j]
                    if terms.lower[j] < w[j] < terms.upper[j] and (w[j] != 0 or l1 == 0):
                        self.place[k], self.block[k], self.start[k] = j, b, w[j]
                        self.diagonal[k], self.radial[k] = alpha * terms.l2[j] + bend, sqrt(bend) * w[j] / length
                        self.pull[k] = copysign(l1, w[j]) + self.diagonal[k] * w[j]
                        # A coordinate that is nearly all of its group meets the group's kink at zero.
                        kinked = l1 > 0 or (bend > 0 and fabs(w[j]) > 0.99 * length)
                        self.lower[k] = max(terms.lower[j], 0) if kinked and w[j] > 0 else terms.lower[j]
                        self.upper[k] = min(terms.upper[j], 0) if kinked and w[j] < 0 else terms.upper[j]
                        k += 1
            for i in range(k):
                self.gradient[i] = model.gradient(self.place[i], self.place[min(i + 1, k - 1)])
                self.pull[i] += self.gradient[i]
        self.size, self.which, self.blocks, self.rows = k, places[0, :k], places[1, :k], rows[:, :k]

    def newton_point(self, H):
        """Where `walk` ends, given the model's Hessian."""
        whole, end = H.copy(), self.rows[0].copy()
        cdef double *sums = entries(whole)
        cdef Py_ssize_t a, b, k = self.size
        for a in range(k):
            sums[a * k + a] += self.diagonal[a]
            for b in range(a, k if self.terms.grouped else a):
                if self.block[b] != self.block[a]:
                    break
                sums[a * k + b] -= self.radial[a] * self.radial[b]
        return end if descend(sums, k, self.pull, entries(end), self.lower, self.upper) else None

    def approach(self, end, H):
        """Move the model towards a point, as far as lowers the objective; return the fall. H may be None."""
        moved, vectors = self.model.coef.copy(), np.empty((2, self.size))
        cdef double *w = entries(moved)
        cdef double *step = entries(vectors)
        cdef double *bent = step + self.size
        cdef double *hessian = entries(H)
        cdef const double *goal = entries(end)
        cdef double penalty = self.alpha * self.terms.total(w), share = 1, smooth, change, unit = 1, zero = 0
        cdef int i, one = 1
        with nogil:
            for _ in range(12):
                for i in range(self.size):
                    change = goal[i] if share == 1 else self.start[i] + share * (goal[i] - self.start[i])
                    w[self.place[i]] = clip(change, self.lower[i], self.upper[i])
                    step[i] = w[self.place[i]] - self.start[i]
                if hessian == NULL:
                    self.model.multiply(self.place, self.size, step, bent)
                else:
                    dsymv(b"L", &self.size, &unit, hessian, &self.size, step, &one, &zero, bent, &one)
                smooth = 0
                for i in range(self.size):
                    smooth += step[i] * (self.gradient[i] + 0.5 * bent[i])
                change = smooth + self.alpha * self.terms.total(w) - penalty
                if change <= 1e-15 * penalty:
                    break
                share *= 0.4
        if not change <= 1e-15 * penalty:
            return 0.0
        self.model.move_to(moved)
        self.model.value += smooth
        return max(-change - 1e-15 * penalty, 0)


def walk(const double[:, ::1] H, const double[::1] g, start, const double[::1] lower, const double[::1] upper):
    """Descend a quadratic with Hessian H, and gradient g at `start`, within a box. None if H is indefinite."""
    end = start.copy()
    return end if descend(&H[0, 0], H.shape[0], &g[0], entries(end), &lower[0], &upper[0]) else None


cdef bint descend(
    const double *H, int k, const double *g, double *x, const double *lower, const double *upper
) except -1:
    """`walk_down` on a new factor, damped as little as makes one. Only the upper triangle of H is read."""
    room, order = np.empty((k + 2, k)), np.arange(k, dtype=np.intp)
    cdef double *vectors = entries(room)
    cdef Factor f = Factor(vectors + 2 * k, k, k, <Py_ssize_t *>first_byte(order), vectors, vectors + k)
    cdef double damping = 1e-13
    cdef int info = 1
    cdef Py_ssize_t i, j
    with nogil:
        while info != 0 and damping < 1e-4:
            for i in range(k):
                j = i * k + i
                memcpy(f.R + j, H + j, (k - i) * sizeof(double))
                f.R[j] = H[j] * (1 + damping) if H[j] > 0 else 1e300
                f.descent[i] = -g[i]
            dpotrf(b"L", &k, f.R, &k, &info)
            damping *= 100
        if info == 0:
            walk_down(&f, x, lower, upper)
    return info == 0
