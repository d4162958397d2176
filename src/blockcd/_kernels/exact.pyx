"""Passes of exact block minimisation."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from scipy.linalg.cython_lapack cimport dpotrf, dpotrs

from .._util.buffers cimport first_byte
from .._regulariser.base cimport Piece, Regulariser
from .model cimport Model
from .passes cimport Passes, prox_block
from .scores cimport Scores

from .._util.validation import room

cdef enum:
    WIDEST = 256  # a wider block never has its Hessian formed
    NEWTON_STEPS = 500  # on one block. This and the next only end a loop that has gone wrong
    INNER_STEPS = 1_000_000
    PATIENCE = 1000  # inner steps without a shorter one, beyond four times those so far

cdef double FIRST_BLOCK_DAMPING = 1e-3  # as a share of the Hessian at unit curvature
cdef double EASING = 0.03  # the factor on the damping after a step that stands
cdef double LEAST_BLOCK_DAMPING = 1e-10  # of the diagonal: it holds flat directions, such as a shift of all classes
cdef double SINGULAR_PIVOT = 1e-7  # a pivot, as a share of the root of its diagonal
# Squared lengths of a step, relative to the point: nothing; rounding; too short to test; noise if it does not halve
cdef double NOTHING = 1e-30, ROUNDING = 1e-26, UNTESTABLE = 1e-24, NOISE = 1e-18


cdef class Exact(Passes):
    """Minimises over each block: once for a quadratic loss, and otherwise by damped proximal Newton steps.

    `model` is the loss's Hessian at unit curvature, and `squares` its diagonal. `magnitude` is the size of the loss,
    against which rounding is judged.
    """

    cdef Model model
    cdef const double[::1] squares
    cdef double magnitude
    cdef bint quadratic
    cdef Py_ssize_t[::1] coordinates, offsets
    cdef unsigned char[::1] known
    cdef double[::1] matrices, factor

    # The block in hand, and its model g's + s'(H + diag(damping))s / 2 of a step s from `start` to `end`
    cdef Py_ssize_t block, first, size
    cdef double *H
    cdef double[::1] start, end, g, next_g, diagonal, damping, s, Hs, ahead, H_ahead, next_s, next_Hs

    def __init__(self, Scores scores, Regulariser R, Model model, squares, double magnitude):
        sizes = np.diff(R.starts)
        super().__init__(scores, R, squares[sizes.cumsum() - sizes])
        self.model, self.squares, self.magnitude = model, squares, magnitude
        self.quadratic = scores.quadratic
        if not self.quadratic:  # the model reads the curvatures where the scores keep them up to date
            probabilities = scores.second if scores.datafit.couples_outputs else None
            model.reset(0, 0, scores.curvatures, probabilities=probabilities)
            model.h = first_byte(scores.curvatures)
        self.coordinates = np.arange(R.size, dtype=np.intp)
        # Each block of a quadratic loss keeps its Hessian. Those of other losses share one place.
        kept = np.where(self.quadratic & (sizes <= WIDEST), sizes * sizes, 0)
        room("the Hessians of these groups", 8.0 * kept.sum())
        self.offsets, self.known = (kept.cumsum() - kept).astype(np.intp), np.zeros(len(sizes), np.uint8)
        self.factor = np.empty(min(R.widest, WIDEST) ** 2)
        self.matrices = np.empty(max(kept.sum(), len(self.factor)))
        self.start, self.end, self.g, self.next_g, self.diagonal, self.damping = np.zeros((6, R.widest))
        self.s, self.Hs, self.ahead, self.H_ahead, self.next_s, self.next_Hs = np.zeros((6, R.widest))

    cdef int update(self, Py_ssize_t block, Py_ssize_t coming) except -1 nogil:
        self.block, self.first = block, self.R.first(block)
        self.size = self.R.width(block)
        if self.quadratic and self.size == self.scores.n_outputs:  # on one column a gradient step is exact
            return Passes.update(self, block, coming)
        self.scores.gradients(self.first, self.size, &self.g[0], coming)
        if not self.quadratic:
            return self.newton(coming)
        self.propose(0)
        return self.scores.move(self.first, self.size, &self.end[0], coming)

    cdef int newton(self, Py_ssize_t coming) except -1 nogil:
        """A step stands if the model had about as much curvature along it as the loss turned out to have.

        That test needs no values of the loss, which would cancel long before its gradients do.
        """
        cdef Py_ssize_t i, j
        cdef double weight = FIRST_BLOCK_DAMPING, last = INFINITY, step, length, expected, found, ridge, size
        for i in range(self.size):  # keep a first trial within reason
            if self.squares[self.first + i] > 0:
                weight = max(weight, FIRST_BLOCK_DAMPING * fabs(self.g[i]) / sqrt(self.squares[self.first + i]))
        for _ in range(NEWTON_STEPS):
            self.propose(weight)
            self.scores.move(self.first, self.size, &self.end[0], coming)
            length = expected = found = ridge = 0
            size = self.magnitude
            for i in range(self.size):
                j, step = self.first + i, self.s[i]
                length += self.squares[j] * step * step
                expected += self.Hs[i] * step
                ridge += self.alpha * self.R.convexity[j] * step * step
                size += self.diagonal[i] * self.end[i] * self.end[i]
            if expected + ridge <= NOTHING * size:
                break
            if weight * length <= 0.5 * (expected + ridge):  # the step is short in its own right, not by damping
                if expected + ridge <= (ROUNDING if expected + ridge < last / 2 else NOISE) * size:
                    break
            self.scores.gradients(self.first, self.size, &self.next_g[0], coming)
            for i in range(self.size):
                found += (self.next_g[i] - self.g[i]) * self.s[i]
            if found <= 1.1 * expected + ridge or expected + ridge <= UNTESTABLE * size:
                weight, last = EASING * weight, expected + ridge
                for i in range(self.size):
                    self.g[i] = self.next_g[i]
            else:
                self.scores.move(self.first, self.size, &self.start[0], coming)
                weight += (2 * (found - expected) if found < 6 * expected else 10 * expected) / length
        return 0

    cdef int propose(self, double weight) except -1 nogil:
        """Model the loss at the present point, and set `end`, `s` and `Hs` by minimising that with the penalty."""
        cdef Py_ssize_t i, size = self.size
        cdef const Py_ssize_t *which = &self.coordinates[self.first]
        self.H = &self.matrices[self.offsets[self.block]] if size <= WIDEST else NULL
        for i in range(size):
            if self.H == NULL:
                self.model.fill_hessian(which + i, 1, 0, 1, &self.diagonal[i])
                self.scores.spend(3 * self.model.at[which[i]].cost)
            elif not self.known[self.block]:
                self.model.fill_hessian(which, size, i, i + 1, self.H)
                self.scores.spend((i + 3) * self.model.at[which[i]].cost)
        self.known[self.block] = self.quadratic
        for i in range(size):
            self.start[i] = self.scores.x[which[i]]
            self.diagonal[i] = max(self.diagonal[i] if self.H == NULL else self.H[i * size + i], 0.0)
            self.damping[i] = weight * self.squares[which[i]] + LEAST_BLOCK_DAMPING * self.diagonal[i] if weight else 0
        return 0 if self.H != NULL and self.solve_directly() else self.solve_by_steps()

    cdef int multiply(self, const double *v, double *out) except -1 nogil:
        """out = (H + diag(damping)) v"""
        cdef Py_ssize_t i, k, size = self.size
        cdef double total, work = 50 + size * size if self.H != NULL else 0
        if self.H == NULL:
            self.model.multiply(&self.coordinates[self.first], size, v, out)
        for i in range(size):
            total = self.damping[i] * v[i]
            if self.H == NULL:
                total += out[i]
                work += 2 * self.model.at[self.first + i].cost
            for k in range(size if self.H != NULL else 0):
                total += self.H[i * size + k] * v[k]
            out[i] = total
        return self.scores.spend(work)

    cdef bint solve_directly(self) except -1 nogil:
        """The closed form, by Cholesky's method, if the penalty is at most a ridge and the system is regular."""
        cdef int size = self.size, one = 1, info
        cdef Piece p
        if size == 1 or self.alpha * self.R.radius(self.block) > 0:
            return False
        for i in range(size):
            p = self.R.piece(self.first + i, self.start[i], 1, self.alpha)
            if p.lower > -INFINITY or p.upper < INFINITY:
                return False
            for k in range(size):
                self.factor[i * size + k] = self.H[i * size + k]
            self.factor[i * size + i] += self.damping[i] + p.curvature
            self.s[i] = -self.g[i] - p.curvature * self.start[i]
        dpotrf(b"L", &size, &self.factor[0], &size, &info)
        self.scores.spend(0.1 * size * size * size)
        for i in range(size):
            if info != 0 or self.factor[i * size + i] < SINGULAR_PIVOT * sqrt(self.diagonal[i]):
                return False
        dpotrs(b"L", &size, &one, &self.factor[0], &size, &self.s[0], &size, &info)
        for i in range(size):
            self.end[i] = self.start[i] + self.s[i]
        self.multiply(&self.s[0], &self.Hs[0])
        return True

    cdef int solve_by_steps(self) except -1 nogil:
        """Accelerated proximal steps in the metric of the diagonal, down to rounding level.

        The momentum restarts when it points uphill (O'Donoghue and Candes 2015).
        """
        cdef Py_ssize_t i, count, size = self.size, run = 0, best_at = 0
        cdef double lipschitz = 1, best = INFINITY, metric, step, change, curved, uphill, scale, momentum
        for i in range(size):
            self.end[i] = self.start[i]
            self.s[i] = self.Hs[i] = self.ahead[i] = self.H_ahead[i] = 0
        for count in range(INNER_STEPS):
            for i in range(size):
                self.c[i] = lipschitz * (self.diagonal[i] + self.damping[i])
                self.v[i] = self.c[i] * (self.start[i] + self.ahead[i]) - self.g[i] - self.H_ahead[i]
            prox_block(self.R, self.block, self.alpha, &self.start[0], &self.v[0], &self.c[0])
            for i in range(size):
                self.next_s[i] = self.v[i] - self.start[i]
            self.multiply(&self.next_s[0], &self.next_Hs[0])
            change = curved = uphill = scale = 0
            for i in range(size):
                metric, step = self.diagonal[i] + self.damping[i], self.next_s[i] - self.ahead[i]
                change += metric * step * step
                curved += step * (self.next_Hs[i] - self.H_ahead[i])
                uphill -= metric * step * (self.next_s[i] - self.s[i])
                scale += metric * (self.v[i] * self.v[i] + self.start[i] * self.start[i])
            if curved > lipschitz * change > 100 * NOTHING * scale and lipschitz < size:  # too long a step
                lipschitz = min(2 * lipschitz, <double>size)
                continue
            run = 0 if uphill > 0 else run + 1
            momentum = run / (run + 3.0)
            for i in range(size):
                self.ahead[i] = self.next_s[i] + momentum * (self.next_s[i] - self.s[i])
                self.H_ahead[i] = self.next_Hs[i] + momentum * (self.next_Hs[i] - self.Hs[i])
                self.end[i], self.s[i], self.Hs[i] = self.v[i], self.next_s[i], self.next_Hs[i]
            if change < best:
                best, best_at = change, count
            if size == 1 or change <= 0.1 * NOTHING * scale or count > 4 * best_at + PATIENCE:
                break
        return 0
