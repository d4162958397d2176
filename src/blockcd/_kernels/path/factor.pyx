"""A Cholesky factor R'R of a Hessian, whose members enter and leave in blocks.

R is upper triangular, and is stored by rows. A step x has the *whitened* form R x, and a gradient g the form R'^-1 g.
In these the Hessian is the identity. The *riders* are whitened vectors that stay valid as the factor changes. They get
zeros where members enter, and are projected on the members that stay where others leave.
"""

from libc.math cimport sqrt
from libc.string cimport memcpy, memmove, memset
from scipy.linalg.cython_blas cimport dtrsv

from ..._util.buffers cimport entries
from ..arithmetic cimport add_multiple, dot
from ..lines cimport table
from ..primitives cimport bcd_scattered

from ..columns import aligned

cdef enum:
    LINE = 8  # numbers in a cache line
    PANEL = 16  # rows of R that several solves take at a time
    SMALL_FACTOR = 40  # members: plain loops then end before BLAS has started

cdef double GROWTH = 1.4  # of the room, when it runs out
cdef double LEAST_PIVOT = 1e-11  # of its diagonal entry. Below it a member depends on the others, up to rounding


cdef class KeptFactor:
    def __init__(self, Py_ssize_t most_members, Py_ssize_t n_riders):
        self.most_members = most_members
        self.n_riders = n_riders

    cdef int reserve(self, Py_ssize_t size) except -1 nogil:
        """Make room for so many members. That moves R, `block` and the riders."""
        size += self.n_riders  # `remove` rotates them behind the members
        if size <= self.stride:
            return 0
        size = max(size, min(<Py_ssize_t>(GROWTH * self.stride), self.most_members + self.n_riders))
        cdef int stride = whole_lines(size) | LINE  # an odd number of cache lines spreads a column over the cache
        cdef double *R
        with gil:
            storage = aligned((stride + BLOCK + self.n_riders, stride))
            R = entries(storage)
            for i in range(self.size):
                memcpy(R + i * stride + i, self.R + i * self.stride + i, (self.size - i) * sizeof(double))
            for i in range(self.n_riders if self.size else 0):
                memcpy(R + (stride + BLOCK + i) * stride, self.rider(i), self.size * sizeof(double))
            self.storage = storage
        self.stride = stride
        self.R = R
        self.block = R + <Py_ssize_t>stride * stride
        self.riders = self.block + BLOCK * stride
        return 0

    cdef bint append(self, int count) noexcept nogil:
        """Add members. Row b of `block` has the Hessian's entries of newcomer b with all members up to itself.

        A newcomer that `was_dependent` gets the least pivot, so a step goes far along the direction in which it
        cancels. Return False, and add none, if one has no curvature at all.
        """
        cdef int k = self.size
        cdef double *corner = self.block + k
        cdef double *diagonal = self.R + <Py_ssize_t>k * self.stride + k
        cdef double *rows[BLOCK]
        cdef double[BLOCK * BLOCK] products
        cdef bcd_scattered newcomers = bcd_scattered(&rows[0], count)
        for b in range(count):
            rows[b] = self.block + b * self.stride
            diagonal[b] = corner[b * self.stride + b]
        self.forward_many(count)
        table().dots(&newcomers, &newcomers, k, products, count)
        for b in range(count):
            for a in range(b + 1):
                corner[b * self.stride + a] -= products[b * count + a]
        if not self.factorise_corner(count):
            return False
        for i in range(k + count):
            for b in range(max(i - k, 0), count):
                self.R[i * self.stride + k + b] = self.block[b * self.stride + i]
        for i in range(self.n_riders):
            memset(self.rider(i) + k, 0, count * sizeof(double))
        self.size += count
        return True

    cdef void forward_many(self, int count) noexcept nogil:
        """Whiten the first rows of `block`, in one read of R. BLAS would first copy it, which takes longer."""
        cdef double *lines[PANEL]
        cdef double *rows[BLOCK]
        cdef double[BLOCK * PANEL] coefs
        cdef bcd_scattered panel, vectors = bcd_scattered(&rows[0], count)
        cdef const double *line
        cdef double *x
        cdef double inverse, found
        cdef Py_ssize_t stop, top = 0
        while top < self.size:
            stop = min(top + PANEL, self.size)
            for i in range(top, stop):
                line = self.R + i * self.stride
                lines[i - top] = <double *>line + stop
                inverse = 1 / line[i]
                for b in range(count):
                    x = self.block + b * self.stride
                    found = x[i] * inverse
                    x[i] = found
                    coefs[b * PANEL + i - top] = -found
                    for j in range(i + 1, stop):
                        x[j] -= found * line[j]
            for b in range(count):
                rows[b] = self.block + b * self.stride + stop
            panel = bcd_scattered(&lines[0], stop - top)
            table().combine(&panel, &vectors, self.size - stop, coefs, PANEL)
            top = stop

    cdef bint factorise_corner(self, int count) noexcept nogil:
        """Factorise the Schur complement in `block`. The Hessian's own diagonal waits in the next row of R."""
        cdef double *corner = self.block + self.size
        cdef const double *diagonal = self.R + <Py_ssize_t>self.size * self.stride + self.size
        cdef double *row
        cdef double left
        for b in range(count):
            row = corner + b * self.stride
            for a in range(b):
                row[a] = (row[a] - dot(row, corner + a * self.stride, a)) / corner[a * self.stride + a]
            left = row[b] - dot(row, row, b)
            if not (diagonal[b] > 0 and left == left):
                return False
            self.was_dependent[b] = left <= LEAST_PIVOT * diagonal[b]
            row[b] = sqrt(max(left, LEAST_PIVOT * diagonal[b]))
        return True

    cdef void remove(self, const Py_ssize_t *gone, Py_ssize_t count) noexcept nogil:
        """Delete the members at some rising positions, in one pass over R.

        The row of each is set aside, and Givens rotations fold it into the rows below.
        """
        cdef Py_ssize_t stride = self.stride, passed = 0, size = self.size - count
        cdef const double *source
        cdef double *row
        for i in range(self.size):
            source = self.R + i * stride
            if passed < count and i == gone[passed]:
                row = self.block + passed * stride
                close_up(source, i + 1, self.size, gone + passed + 1, count - passed - 1, row + i - passed)
                self.load_riders(i, row, i - passed, size)
                passed += 1
                continue
            row = self.R + (i - passed) * stride
            close_up(source, i, self.size, gone + passed, count - passed, row + i - passed)
            if passed:
                self.load_riders(i, row, i - passed, size)
                self.fold_in(passed, row, i - passed, size + self.n_riders)
                for r in range(self.n_riders):
                    self.rider(r)[i - passed] = row[size + r]
        self.size = size

    cdef inline void load_riders(self, Py_ssize_t i, double *row, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        """Put their entries i behind those of a row, and fill up its first and last cache lines with zeros."""
        for r in range(self.n_riders):
            row[stop + r] = self.rider(r)[i]
        for j in range(start - start % LINE, start):
            row[j] = 0
        for j in range(stop + self.n_riders, whole_lines(stop + self.n_riders)):
            row[j] = 0

    cdef inline void fold_in(self, Py_ssize_t count, double *row, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        """Rotate a row with the first rows of `block`, so that these lose their entries below its diagonal."""
        cdef double *aside[BLOCK]
        cdef double[BLOCK] cosines, sines
        cdef bcd_scattered others = bcd_scattered(&aside[0], count)
        cdef double radius, reached = row[start], squares = reached * reached
        for p in range(count):
            aside[p] = self.block + p * self.stride
            squares += aside[p][start] * aside[p][start]
            radius = sqrt(squares)
            cosines[p] = reached / radius
            sines[p] = aside[p][start] / radius
            reached = radius
        table().rotate(row, &others, cosines, sines, start - start % LINE, whole_lines(stop))

    cdef void forward(self, double *x, Py_ssize_t first=0) noexcept nogil:
        """Whiten a gradient, in place. Its entries before the `first` must be zero."""
        cdef int one = 1, size = self.size - first
        if size > SMALL_FACTOR:
            dtrsv(b"L", b"N", b"N", &size, self.R + first * self.stride + first, &self.stride, x + first, &one)
            return
        for i in range(first, self.size):
            x[i] /= self.pivot(i)
            add_multiple(-x[i], self.R + i * self.stride + i + 1, x + i + 1, self.size - i - 1)

    cdef void backward(self, double *x, Py_ssize_t first=0) noexcept nogil:
        """Turn a whitened step into a plain one, in place, from its `first` entry on."""
        cdef int one = 1, size = self.size - first
        if size > SMALL_FACTOR:
            dtrsv(b"L", b"T", b"N", &size, self.R + first * self.stride + first, &self.stride, x + first, &one)
            return
        for i in range(self.size - 1, first - 1, -1):
            x[i] = (x[i] - dot(self.R + i * self.stride + i + 1, x + i + 1, self.size - i - 1)) / self.pivot(i)

    cdef double times_row(self, Py_ssize_t position, const double *x) noexcept nogil:
        """Return one entry of the whitened form of a step."""
        return dot(self.R + position * self.stride + position, x + position, self.size - position)

    cdef void add_column(self, Py_ssize_t position, double factor, double *x) noexcept nogil:
        """Add to x the whitened form of a step in one member."""
        for i in range(position + 1):
            x[i] += factor * self.R[i * self.stride + position]


cdef inline Py_ssize_t whole_lines(Py_ssize_t count) noexcept nogil:
    return (count + LINE - 1) // LINE * LINE


cdef inline void close_up(
    const double *row, Py_ssize_t start, Py_ssize_t stop, const Py_ssize_t *gone, Py_ssize_t count, double *out
) noexcept nogil:
    """Copy row[start:stop] to `out`, less the entries at some rising positions within that range."""
    cdef Py_ssize_t end
    for p in range(count + 1):
        end = gone[p] if p < count else stop
        if out != row + start:
            memmove(out, row + start, (end - start) * sizeof(double))
        out += end - start
        start = end + 1
