"""A stored matrix as a sequence of lines, and the scans that read all of it."""

import os

import numpy as np

from cpython.buffer cimport PyBUF_STRIDES
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t
from libc.string cimport memset

from .._util.buffers cimport BCD_PREFETCH, first_byte
from . cimport primitives as c

from .._util.types import constant

ctypedef fused value_t:
    double
    float
    int8_t

ctypedef fused index_t:
    int32_t
    int64_t

cdef enum:
    BAND = 16  # rows that are transposed together: two cache lines of each column
    GROUP = 64  # packed lines that meet one band of some vectors
    CACHED = 32768  # numbers in that band
    AHEAD = 4  # rows between a prefetch and its use

FORMATS = {
    ("d", 0): c.BCD_DENSE_F64, ("f", 0): c.BCD_DENSE_F32, ("b", 0): c.BCD_DENSE_I8, ("h", 0): c.BCD_DENSE_I16,
    ("B", 0): c.BCD_PACKED,
    ("d", 4): c.BCD_SPARSE_F64_I32, ("d", 8): c.BCD_SPARSE_F64_I64,
    ("f", 4): c.BCD_SPARSE_F32_I32, ("f", 8): c.BCD_SPARSE_F32_I64,
}
PANEL, GRAIN = c.BCD_PANEL, c.BCD_GRAIN

cdef const bcd_table *chosen = NULL


cdef const bcd_table *table() noexcept nogil:
    return chosen


def instruction_sets():
    """The builds of the vector primitives that this CPU can run, the fastest last."""
    names = []
    while c.bcd_supported(len(names)) != NULL:
        names.append(c.bcd_supported(len(names)).name.decode())
    return names


def instruction_set():
    return chosen.name.decode()


def use_instruction_set(name):
    global chosen
    names = instruction_sets()
    if name not in names:
        raise ValueError(f"BLOCKCD_ISA is {name!r}, but this machine runs only {names}")
    chosen = c.bcd_supported(names.index(name))


use_instruction_set(os.environ.get("BLOCKCD_ISA") or instruction_sets().pop())


def quantised_span(length):
    return -(-length // GRAIN) * GRAIN


cdef class Lines:
    """The rows of a 2-D array, each contiguous and less its `centre`; or compressed sparse lines.

    16-bit lines have a `length` too: zeros fill each to its `span`, so that it has no odd entries or cache lines.
    Sparse lines with `shared` values each read them from the first on. Lines of bytes are packed, with four of
    their `length` entries in each, and have a `fill` for missing ones.
    """

    def __init__(self, values, centre=None, *, indices=None, starts=None, length=0, shared=False, fill=None):
        self.arrays = values, indices
        self.values, self.value_bits = first_byte(values, PyBUF_STRIDES), 8 * values.itemsize
        if indices is None:
            self.count, self.span = values.shape
            if fill is not None:
                self.span, self.value_bits, self.fill = length, 2, fill
            self.length, self.stride = length or self.span, values.strides[0]
            self.centre = constant(0, (self.count,)) if centre is None else centre
        else:
            self.count, self.length, self.span = len(starts) - 1, length, length
            self.indices, self.index_size, self.starts = first_byte(indices), indices.itemsize, starts
            self.stride = 0 if shared else values.itemsize
        self.ops = &chosen.formats[<int>FORMATS[values.dtype.char, self.index_size]]

    @property
    def widest(self):
        """The most entries that a line holds."""
        return self.length if self.indices == NULL else np.diff(self.starts).max()

    def dots(self, const double[::1] v, const Py_ssize_t[::1] which, double[::1] out):
        """out[j] = x_j . v for each chosen j"""
        cdef Py_ssize_t i, count = which.shape[0]
        if self.indices == NULL:
            return scan_columns(self, &which[0], 0, count, NULL, &v[0], out[None, :])
        cdef bcd_line line, ahead = self.at(which[0])
        with nogil:
            for i in range(count):
                line, ahead = ahead, self.at(which[min(i + 1, count - 1)])
                out[which[i]] = self.ops.dot(&line, NULL, &v[0], &ahead)

    def products(self, const double[:, ::1] vectors, const Py_ssize_t[::1] which, double[:, :] out):
        """out[m, i] += x_j . vectors[m] for each j = which[i], of packed lines.

        A band of the vectors stays in cache while a group of lines meets it.
        """
        cdef Py_ssize_t group, band, first, i, k, m, top, count, size = which.shape[0]
        cdef Py_ssize_t height = CACHED // min(vectors.shape[0], <Py_ssize_t>c.BCD_VECTORS) // GRAIN * GRAIN
        cdef Py_ssize_t lots = (vectors.shape[0] + c.BCD_VECTORS - 1) // c.BCD_VECTORS
        cdef double[c.BCD_BUNCH][c.BCD_VECTORS] sums
        cdef Bunch bunch
        with nogil:
            for group in range((size + GROUP - 1) // GROUP):
                for band in range((self.length + height - 1) // height):
                    top = band * height
                    for lot in range(lots):
                        first = lot * vectors.shape[0] // lots
                        count = (lot + 1) * vectors.shape[0] // lots - first
                        for step in range(bunches(min(<Py_ssize_t>GROUP, size - group * GROUP))):
                            i = group * GROUP + step * c.BCD_BUNCH
                            memset(sums, 0, sizeof(sums))
                            for k in range(c.BCD_BUNCH):
                                bunch.lines[k] = self.at(which[min(i + k, size - 1)])
                                bunch.lines[k].values = <const char *>bunch.lines[k].values + top // 4
                                bunch.lines[k].size = min(height, self.length - top)
                                for m in range(height // 256 if lot == 0 else 0):
                                    BCD_PREFETCH(<const char *>bunch.lines[k].values + height // 4 + 64 * m)
                            self.ops.scan_vectors(bunch.lines, &vectors[first, top], vectors.shape[1], count, sums)
                            for k in range(min(<Py_ssize_t>c.BCD_BUNCH, size - i)):
                                for m in range(count):
                                    out[first + m, i + k] += sums[k][m]

    def panel_dots(self, const double[:, ::1] panel, const Py_ssize_t[::1] which, double[:, ::1] out):
        """out[k, j] = x_j . panel[:, k], for sparse lines and a panel of PANEL columns."""
        cdef bcd_line line
        cdef double sums[c.BCD_PANEL]
        with nogil:
            for i in range(which.shape[0]):
                line = self.at(which[i])
                self.ops.dot_panel(&line, &panel[0, 0], sums)
                for k in range(out.shape[0]):
                    out[k, which[i]] = sums[k]

    def panel_squares(
        self, const double[:, ::1] panel, const double[::1] weights, Py_ssize_t start, Py_ssize_t stop,
        double[:, ::1] out,
    ):
        """out += weights[j] x_j x_j' panel, for a range of the same."""
        cdef bcd_line line
        cdef double sums[c.BCD_PANEL]
        with nogil:
            for j in range(start, stop):
                line = self.at(j)
                self.ops.dot_panel(&line, &panel[0, 0], sums)
                for k in range(c.BCD_PANEL):
                    sums[k] *= weights[j]
                self.ops.axpy_panel(&line, sums, &out[0, 0])

    def panel_sums(self, const double[:, :] coefs, const Py_ssize_t[::1] which, double[:, ::1] out):
        """out[:, k] += coefs[k, i] x_j for each j = which[i], where `out` is such a panel."""
        cdef bcd_line line
        cdef double factors[c.BCD_PANEL]
        with nogil:
            for i in range(which.shape[0]):
                line = self.at(which[i])
                for k in range(c.BCD_PANEL):
                    factors[k] = coefs[k, i] if k < coefs.shape[0] else 0
                self.ops.axpy_panel(&line, factors, &out[0, 0])

    def outer_products(
        self, Lines across, const double[::1] weights, Py_ssize_t start, Py_ssize_t stop, double[:, ::1] out
    ):
        """Add weights[j] x_j x_j' for each sparse line, to a range of the rows of a lower triangle.

        `across` is the same matrix by its other lines, so that one row is done at a time (Gustavson, 1978).
        """
        cdef Py_ssize_t[::1] reached = np.zeros(self.count, np.intp)  # the entries of each line up to that row
        cdef bcd_line line, crossing, ahead
        cdef Py_ssize_t j, row, k
        with nogil:
            for row in range(stop):
                crossing = across.at(row)
                for k in range(crossing.size):
                    j = across.place(&crossing, k)
                    reached[j] += 1
                    if row >= start and weights[j] != 0:
                        line, ahead = self.at(j), self.at(across.place(&crossing, min(k + 2, crossing.size - 1)))
                        line.size, ahead.size = reached[j], min(ahead.size, 32)
                        self.ops.axpy(&line, weights[j] * across.value(&crossing, k), NULL, &out[row, 0], &ahead)

    def accumulate(self, const double[::1] v, double[::1] out):
        """out += sum of v[i] x_i, for dense lines"""
        scan_rows(self, NULL, NULL, &v[0], &out[0])

    def moments(self, const double[::1] h, const double[::1] v, double[:, :] out, Py_ssize_t start, Py_ssize_t stop):
        """out[:, j] = the sums of h x_j, h x_j^2 and v x_j, where lines are columns."""
        cdef bcd_line line, ahead = self.at(start)
        cdef const double *weights = NULL
        cdef double sums[3]
        if h is not None:
            weights = &h[0]
        if self.indices == NULL:
            return scan_columns(self, NULL, start, stop, weights, &v[0], out)
        with nogil:
            for j in range(start, stop):
                line, ahead = ahead, self.at(min(j + 1, stop - 1))
                self.ops.moments(&line, weights, &v[0], sums, &ahead)
                out[0, j], out[1, j], out[2, j] = sums[0], sums[1], sums[2]

    def some_moments(self, const double[::1] h, const double[::1] v, const Py_ssize_t[::1] which, double[:, :] out):
        """The same in out[:, i], for each dense line which[i]."""
        cdef double[c.BCD_BUNCH][3] sums
        cdef bcd_line[c.BCD_BUNCH] lines
        cdef Py_ssize_t i, k, row, size = which.shape[0]
        with nogil:
            for step in range(bunches(size)):
                i = step * c.BCD_BUNCH
                for k in range(c.BCD_BUNCH):
                    lines[k] = self.at(which[min(i + k, size - 1)])
                self.ops.scan_columns(lines, &h[0], &v[0], True, sums)
                for k in range(min(<Py_ssize_t>c.BCD_BUNCH, size - i)):
                    for row in range(3):
                        out[row, i + k] = sums[k][row]

    def tally(self, const double[::1] shift, const double[::1] h, const double[::1] v, double[:, ::1] out):
        """Add the same sums, of columns less `shift`, where lines are rows. Sparse ones take `out` transposed."""
        cdef bcd_line line, ahead = self.at(0)
        cdef bint weighted = h is not None
        if self.indices == NULL:
            return scan_rows(self, &shift[0], &h[0] if weighted else NULL, &v[0], &out[0, 0])
        with nogil:
            for i in range(self.count):
                line, ahead = ahead, self.at(min(i + 1, self.count - 1))
                self.ops.tally(&line, h[i] if weighted else 1, v[i], &out[0, 0], &ahead)

    def quantise(self, const Py_ssize_t[::1] which, int16_t[:, ::1] out, double[::1] steps):
        """Round each chosen line to 16 bits in out[i], which reads as the line divided by steps[i]."""
        cdef Py_ssize_t i, count = which.shape[0]
        cdef bcd_line line, ahead = self.at(which[0])
        with nogil:
            for i in range(count):
                line, ahead = ahead, self.at(which[min(i + 1, count - 1)])
                steps[i] = self.ops.quantise(&line, &out[i, 0], &ahead)


# Dense scans read a line from each quarter of their range at once, so that four streams run on through memory.
# The last line fills any gap, so a line's sums never depend on the range.
cdef struct Bunch:
    bcd_line[c.BCD_BUNCH] lines
    Py_ssize_t[c.BCD_BUNCH] places
    Py_ssize_t size  # without the filling


cdef inline Py_ssize_t bunches(Py_ssize_t count) noexcept nogil:
    return (count + c.BCD_BUNCH - 1) // c.BCD_BUNCH


cdef inline void gather(
    Lines lines, const Py_ssize_t *which, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t i, Bunch *bunch
) noexcept nogil:
    """The i-th bunch of which[start:stop], or of that range of lines if `which` is NULL."""
    bunch.size = 0
    for k in range(c.BCD_BUNCH):
        j = start + i + k * bunches(stop - start)
        bunch.size += j < stop
        j = min(j, stop - 1)
        bunch.places[k] = j if which == NULL else which[j]
        bunch.lines[k] = lines.at(bunch.places[k])


cdef inline void pick(const Bunch *bunch, const double *values, double *out) noexcept nogil:
    """Each line's value, where NULL stands for ones, and 0 for the filling."""
    for k in range(c.BCD_BUNCH):
        out[k] = 0 if k >= bunch.size else 1 if values == NULL else values[bunch.places[k]]


cdef scan_columns(
    Lines lines, const Py_ssize_t *which, Py_ssize_t start, Py_ssize_t stop, const double *h, const double *v,
    double[:, :] out,
):
    """Set out[:, j] to the three sums of `moments`, or if it has one row to the last."""
    cdef Py_ssize_t i, k, row, rows = out.shape[0]
    cdef Bunch bunch
    cdef double[c.BCD_BUNCH][3] sums
    with nogil:
        for i in range(bunches(stop - start)):
            gather(lines, which, start, stop, i, &bunch)
            lines.ops.scan_columns(bunch.lines, h, v, rows == 3, sums)
            for k in range(bunch.size):
                for row in range(rows):
                    out[row, bunch.places[k]] = sums[k][3 - rows + row]


cdef scan_rows(Lines lines, const double *shift, const double *h, const double *v, double *out):
    """Add the three sums of `tally`, or with no shift the last."""
    cdef Bunch bunch
    cdef double[c.BCD_BUNCH] weights, factors
    with nogil:
        for i in range(bunches(lines.count)):
            gather(lines, NULL, 0, lines.count, i, &bunch)
            pick(&bunch, h, weights)
            pick(&bunch, v, factors)
            lines.ops.scan_rows(bunch.lines, shift, weights, factors, out)


def transpose(const value_t[:, :] X, const Py_ssize_t[::1] which, value_t[:, :] out):
    """out = X[:, which].T for X and `out` with contiguous rows, in bands of rows that stay in cache."""
    cdef Py_ssize_t band, top, i, j, fetched, n = X.shape[0], stride = X.strides[0] // <Py_ssize_t>sizeof(value_t)
    cdef const value_t *source
    cdef value_t *target
    cdef value_t held[BAND]  # the compiler cannot know that `out` is apart from X
    with nogil:
        for band in range(n // BAND):
            top, fetched = band * BAND, -64
            for j in range(which.shape[0]):
                source = &X[top, which[j]]
                if (which[j] - fetched) * <Py_ssize_t>sizeof(value_t) >= 64 and top + 2 * BAND <= n:
                    fetched = which[j]
                    for i in range(BAND, 2 * BAND):  # the hardware cannot guess these lines
                        BCD_PREFETCH(source + i * stride)
                for i in range(BAND):
                    held[i] = source[i * stride]
                target = &out[j, top]
                for i in range(BAND):
                    target[i] = held[i]
        for i in range(n - n % BAND, n):
            for j in range(which.shape[0]):
                out[j, i] = X[i, which[j]]


def weighted_rows(
    const value_t[:, :] X, const Py_ssize_t[::1] rows, const double[::1] centre, const double[::1] scales,
    const double[::1] factors, double[:, ::1] out,
):
    """out[i] = (X[rows[i]] - centre) * scales * factors[i], and then factors[i], for X in either order."""
    cdef Py_ssize_t band, i, j, n = rows.shape[0], d = X.shape[1]
    cdef const value_t *row
    cdef double *target
    cdef double factor
    with nogil:
        for i in range(n):
            out[i, d] = factors[i]
        if X.strides[1] == sizeof(value_t):
            for i in range(n):
                row, target, factor = &X[rows[min(i + AHEAD, n - 1)], 0], &out[i, 0], factors[i]
                for j in range(min(d * <Py_ssize_t>sizeof(value_t) // 64 + 1, 8)):  # the hardware fetches the rest
                    BCD_PREFETCH(<const char *>row + 64 * j)
                row = &X[rows[i], 0]
                for j in range(d):
                    target[j] = (row[j] - centre[j]) * scales[j] * factor
        else:
            for band in range((n + BAND - 1) // BAND):
                for j in range(d):
                    for i in range(band * BAND, min(band * BAND + BAND, n)):
                        out[i, j] = (X[rows[i], j] - centre[j]) * scales[j] * factors[i]


def mirror(double[:, ::1] A):
    """Copy the lower triangle into the upper."""
    cdef Py_ssize_t band, i, j, n = A.shape[0]
    with nogil:
        for band in range((n + BAND - 1) // BAND):
            for j in range(min(band * BAND + BAND, n)):
                for i in range(max(band * BAND, j + 1), min(band * BAND + BAND, n)):
                    A[j, i] = A[i, j]


def is_canonical(const index_t[::1] indices, const int64_t[::1] starts):
    """Whether the indices of every line rise strictly."""
    cdef Py_ssize_t i, j, falls = 0, last = starts.shape[0] - 1
    with nogil:
        # Count all falls in one loop that vectorises, then forgive those between lines.
        for i in range(1, starts[last]):
            falls += indices[i] <= indices[i - 1]
        for j in range(1, last):
            i = starts[j]
            if 0 < i < starts[j + 1]:
                falls -= indices[i] <= indices[i - 1]
    return falls == 0
