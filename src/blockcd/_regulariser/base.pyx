"""The regulariser interface: a function R of a flat vector of coordinates.

Unless it says otherwise, it is `convex`, and `separable`: a sum over blocks.

Every regulariser states, in arrays, how it behaves at zero and where it is defined:

    l1      for each coordinate, the slope of R on leaving zero
    group   for each block, the further slope of R in the block's length. Then its bounds are zero or infinite
    l2      for each coordinate, a modulus of strong convexity
    lower, upper

Working sets, screening, grids and the solvers' estimates of their error need no more than these. An implementation
adds `value` and `prox`, and `prox_group` if it takes a group term. The duality gap follows from those, because the
conjugate is attained at the prox of no curvature. One in Cython overrides `total`, `solve_one` and `solve_group` in
their place, and gets second-order steps by adding `piece`.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs, sqrt

from .._util.buffers cimport entries, first_byte
from .prox cimport FEASIBLE, MOST_ROOT_STEPS, ROOT_PRECISION, norm


def varying(values):
    """An array, or its one entry if it is a constant that takes no memory."""
    return values[:1] if values.strides[0] == 0 else values


cdef class Regulariser:
    """Block b is the coordinates from starts[b] to starts[b + 1]; without `starts` each coordinate is a block.

    `penalty` is the caller's, and holds any further parameters.
    """

    homogeneous = False  # whether a change in the units of w only rescales the three strengths
    has_clusters = False  # whether coordinates of equal magnitude move together, at the cumulative strengths `sums`

    def __cinit__(self):
        self.convex = self.separable = True

    def __init__(self, l1, l2, lower, upper, group=None, starts=None, penalty=None):
        self.l1, self.l2, self.lower, self.upper, self.group, self.starts = l1, l2, lower, upper, group, starts
        self.threshold, self.convexity, self.low, self.high = l1, l2, lower, upper
        self.size = self.n_blocks = len(l1)
        self.penalty, self.grouped, self.widest = penalty, starts is not None, 1
        self.uniform = (
            self.size > 0 and self.threshold.strides[0] == self.low.strides[0] == self.high.strides[0] == 0
            and self.low[0] < 0 < self.high[0]
        )
        if self.grouped:
            self.radii, self.edges, self.n_blocks = group, starts, len(group)
            for b in range(self.n_blocks):
                self.widest = max(self.widest, self.width(b))

    # What an implementation in Python writes

    def value(self, w, alpha):
        """R(w) at this alpha."""
        raise NotImplementedError

    def prox(self, j, v, c, alpha):
        """The t within the bounds of coordinate j that minimises c t^2 / 2 - v t + R(t), or inf. c may be 0."""
        raise NotImplementedError

    def prox_group(self, block, v, c, alpha):
        """The same of a block that has a group term, where v, c and t are vectors."""
        raise ValueError(f"{type(self.penalty).__name__} takes no group term")

    # The same, as the kernels call it. They cannot raise, so an error waits for `check`.

    def check(self):
        if self.failure is not None:
            raise self.failure

    def attempt(self, method, *arguments):
        try:
            return method(*arguments) if self.failure is None else NAN
        except BaseException as error:
            self.failure = error
            return NAN

    cdef double total(self, const double *w, double alpha) noexcept nogil:
        with gil:
            return self.attempt(self.value, np.array(<const double[:self.size]>w) if self.size else np.zeros(0), alpha)

    cdef double solve_one(self, Py_ssize_t j, double v, double c, double alpha) noexcept nogil:
        with gil:
            return self.attempt(self.prox, j, v, c, alpha)

    cdef bint solve_group(self, Py_ssize_t block, double *v, double *c, double alpha) noexcept nogil:
        """Replace v by the minimiser, or return False. It may add its own curvature to c."""
        with gil:
            t = np.asarray(<double[:self.width(block)]>v)
            t[:] = self.attempt(self.prox_group, block, t.copy(), np.array(<double[:len(t)]>c), alpha)
            return np.isfinite(t).all()

    cdef double descend_one(self, Py_ssize_t j, double v, double c, double w, double alpha) noexcept nogil:
        """`solve_one`; or if R is not convex, the minimum that lies downhill from the present w."""
        return self.solve_one(j, v, c, alpha)

    cdef bint descend_group(self, Py_ssize_t block, double *v, double *c, const double *w, double alpha) noexcept nogil:
        """The same for `solve_group`."""
        return self.solve_group(block, v, c, alpha)

    cdef Piece radial_piece(self, Py_ssize_t block, double length, double alpha) noexcept nogil:
        """The group term, as a function of the block's length."""
        return Piece(alpha * self.radius(block), 0, 0, INFINITY, 0)

    cdef double excess(self, const double *w, const double *x, const double *g, double alpha) noexcept nogil:
        """How far R + g.w lies above R + g.x."""
        cdef double difference = self.total(w, alpha) - self.total(x, alpha)
        for j in range(self.size):
            difference += g[j] * (w[j] - x[j])
        return difference

    cdef Piece piece(self, Py_ssize_t j, double t, double side, double alpha) noexcept nogil:
        """The terms of coordinate j alone, on the piece that holds t. At a kink, it is the one on this `side`."""
        return Piece(0, 0, t, t, 0)

    cdef bint is_isotropic(self, Py_ssize_t block) noexcept nogil:
        """Whether R depends on a block only through its length."""
        if not self.piecewise_quadratic:
            return False
        cdef double l2 = self.convexity[self.first(block)]
        for j in range(self.first(block), self.first(block + 1)):
            if self.threshold[j] > 0 or self.convexity[j] != l2 or self.low[j] == 0 or self.high[j] == 0:
                return False
        return True

    # What an implementation may know, which opens faster routes

    @property
    def is_elastic_net(self):
        """Whether R is just sum(l1 |w| + l2 w^2 / 2) within its bounds. That opens the active-set route."""
        return False

    def ridge_weights(self):
        """If R is sum(weights * w^2) / 2, these weights, with inf where the bounds fix a coordinate. Else None."""
        return None

    def block_norms(self, w):
        """If R is a norm with a group term on every block, its value on each. Else None."""
        return None

    def grows_linearly(self, direction, alpha):
        """The coordinates that are known to be able to go on for ever in a direction, at a constant slope."""
        return np.zeros(self.size, bool)

    def residuals(self, w, gradient, alpha):
        """If R is not convex: how far w is from stationary, as the largest violation over its threshold; and what the
        coordinates that have only an L2 term could gain.
        """
        raise NotImplementedError

    # Parts and extensions

    def take(self, blocks):
        """The regulariser of some blocks, and their coordinates."""
        coords, group, starts = blocks, None, None
        if self.grouped:
            first, sizes = self.starts[blocks], self.starts[blocks + 1] - self.starts[blocks]
            group, starts = self.group[blocks], np.concatenate([np.zeros(1, np.intp), sizes.cumsum()])
            coords = np.repeat(first - starts[:len(blocks)], sizes) + np.arange(sizes.sum())
        size = len(coords)  # a constant stays one number, which is always in cache
        arrays = [a[:size] if a.strides[0] == 0 else a[coords] for a in (self.l1, self.l2, self.lower, self.upper)]
        return type(self)(*arrays, group, starts, self.penalty), coords

    def with_free_block(self, count):
        """The same with `count` more coordinates, which have no penalty and no bounds."""
        pairs = (self.l1, 0.0), (self.l2, 0.0), (self.lower, -np.inf), (self.upper, np.inf)
        arrays = [np.append(values, np.full(count, more)) for values, more in pairs]
        blocks = (np.append(self.group, 0), np.append(self.starts, self.size + count)) if self.grouped else (None, None)
        return type(self)(*arrays, *blocks, self.penalty)

    def blocks_of(self, coords):
        """The blocks that hold some sorted coordinates."""
        return np.unique(np.searchsorted(self.starts, coords, "right") - 1) if self.grouped else coords

    # What holds a coordinate

    def clip(self, w):
        return np.clip(w, self.lower, self.upper)

    def admits_zero(self):
        return self.uniform or bool(varying(self.lower).max() <= 0 <= varying(self.upper).min())

    def is_unconstrained(self):
        """Whether every coordinate that can move has no bounds."""
        for j in range(1 if self.uniform else self.size):
            if self.low[j] < self.high[j] and not -self.low[j] == self.high[j] == INFINITY:
                return False
        return True

    def thresholds(self):
        """The slope of R along each coordinate alone, from zero."""
        return self.l1 + np.repeat(self.group, np.diff(self.starts)) if self.grouped else self.l1

    def unpenalised(self):
        """The coordinates on which R has neither slope nor curvature."""
        if any(values.strides[0] == 0 and values[0] > 0 for values in (self.l1, self.l2)):
            return np.zeros(0, np.intp)
        return np.flatnonzero((self.thresholds() == 0) & (self.l2 == 0))

    def levelled(self, w, alpha):
        """Return the coordinates in which no move from w can raise R, given the signs that their bounds allow."""
        return self.unpenalised()

    def loose(self, w, alpha, least_slope, least_curvature):
        """The coordinates that are off their bounds, and on which R has no more than this slope and curvature."""
        weak = (alpha * self.thresholds() <= least_slope) & (alpha * self.l2 <= least_curvature)
        return np.flatnonzero(weak & (self.lower < w) & (w < self.upper))

    # Duality

    def dual_norms(self, gradient):
        """For each block, the alpha below which the gradient pushes it away from zero."""
        out = np.empty(self.n_blocks)
        cdef double *norms = entries(out)
        cdef const double *g = entries(gradient)
        cdef double factor = self.common_factor()
        with nogil:
            if factor:  # the usual case, in a loop that vectorises
                for b in range(self.n_blocks):
                    norms[b] = fabs(g[b]) * factor
            else:
                for b in range(self.n_blocks):
                    norms[b] = self.dual_norm(b, g, False)
        return out

    def violators(self, gradient, double alpha, held):
        """A list of the blocks that are not `held`, and whose dual norm is above alpha."""
        cdef const double *g = entries(gradient)
        cdef const char *skipped = first_byte(held)
        cdef double factor = self.common_factor()
        cdef Py_ssize_t b = 0, quick = self.n_blocks if factor else 0
        found = []
        while b < self.n_blocks:
            while b + 4 < quick and max(fabs(g[b]), fabs(g[b + 1]), fabs(g[b + 2]), fabs(g[b + 3])) * factor <= alpha:
                b += 4
            if not skipped[b] and (fabs(g[b]) * factor if factor else self.dual_norm(b, g, False)) > alpha:
                found.append(b)
            b += 1
        return found

    cdef double common_factor(self) noexcept nogil:
        """What turns the size of any gradient into its dual norm, or 0."""
        return 1 / self.threshold[0] if self.uniform and not self.grouped and 1 / self.threshold[0] < INFINITY else 0

    cdef double dual_norm(self, Py_ssize_t block, const double *g, bint flat_only) noexcept nogil:
        """The root of |shrink(g, t l1)| = t group, which is convex in t: Newton's method rises to it.

        With `flat_only`, strongly convex coordinates are left out: they put no constraint on the dual point.
        """
        cdef double t = 0, radius = self.radius(block), squares, slope, part, step
        if not self.grouped:
            part = fabs(self.beyond(block, -g[block], 0))
            return part / self.threshold[block] if part > 0 else 0
        if self.uniform and self.threshold[0] == 0 and radius > 0 and not flat_only:
            return norm(g + self.first(block), self.width(block)) / radius
        for _ in range(MOST_ROOT_STEPS):
            squares = slope = 0
            for j in range(self.first(block), self.first(block + 1)):
                part = fabs(self.beyond(j, -g[j], t))
                if not (flat_only and self.convexity[j] > 0):
                    squares += part * part
                    slope += part * self.threshold[j]
            if squares == 0:
                break
            step = (sqrt(squares) - t * radius) / (slope / sqrt(squares) + radius)
            t += step
            if slope == 0 or not step > ROOT_PRECISION * t:
                break
        return t

    def dual_scales(self, w, gradient, double alpha):
        """Two factors on the dual point that are worth trying: none, and one that puts it in the dual norm's ball."""
        norms = self.dual_norms(gradient)
        return [1.0, alpha / norms.max(initial=alpha, where=norms < np.inf)] if alpha else [1.0, 1.0]

    def fenchel_gaps(self, coef, gradient, double alpha, double largest):
        """Pairs of a gap and its factor on the dual point, which is at most `largest`; the least gap first."""
        first, second = [min(<double>scale, largest) for scale in self.dual_scales(coef, gradient, alpha)]
        pairs = [(self.fenchel_gap(coef, gradient, first, alpha), first)]
        return pairs if first == second else sorted([*pairs, (self.fenchel_gap(coef, gradient, second, alpha), second)])

    cdef double fenchel_gap(self, coef, gradient, double scale, double alpha) except? -1:
        """R(w) + R*(-g) + g.w, for g = scale * gradient."""
        room = np.empty(3 * self.size)
        cdef const double *unscaled = entries(gradient)
        cdef double *g = entries(room)
        cdef double *x = g + self.size
        for j in range(self.size):
            g[j] = scale * unscaled[j]
            x[j], x[self.size + j] = -g[j], 0
        for b in range(self.n_blocks):
            if not self.solve_block(b, x + self.first(b), x + self.size + self.first(b), alpha * FEASIBLE):
                self.check()
                return INFINITY
        cdef double gap = self.excess(entries(coef), x, g, alpha)
        return max(gap, 0) if fabs(gap) < INFINITY else INFINITY

    cdef bint solve_block(self, Py_ssize_t block, double *v, double *c, double alpha) noexcept nogil:
        """`solve_group`, for a block that may have no group term."""
        if alpha * self.radius(block) > 0:
            return self.solve_group(block, v, c, alpha)
        cdef bint finite = True
        for i in range(self.width(block)):
            v[i] = self.solve_one(self.first(block) + i, v[i], c[i], alpha)
            finite &= fabs(v[i]) < INFINITY
        return finite
