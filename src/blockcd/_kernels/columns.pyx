"""The columns behind a set of coordinates: the one view of X that every sweep uses."""

import numpy as np

from .._util.buffers cimport entries, first_byte
from .costs cimport COLUMN_READ, DENSE_ENTRY, PACKED_ENTRY, QUANTISED_ENTRY, SPARSE_ENTRY
from .lines cimport Lines
from .primitives cimport BCD_BUNCH

cdef Py_ssize_t SMALL = 1024  # bytes: to align fewer takes longer than it saves


def aligned(shape, dtype=np.float64, bint zeros=False):
    """An array that starts on a cache line. Vectors that straddle two lines load at half the speed."""
    cdef Py_ssize_t size = np.dtype(dtype).itemsize
    for length in shape:
        size *= length
    if size < SMALL:
        return np.zeros(shape, dtype)
    room = np.zeros(size + 64, np.uint8) if zeros else np.empty(size + 64, np.uint8)
    return np.ndarray(shape, dtype, room, (64 - <size_t>first_byte(room) % 64) % 64)


cdef class Columns:
    """Coordinate j adds scale[j] * lines[slots[j]] to the scores of outputs[j].

    Vectors that meet `quantised` (16-bit) columns are float32 and have `span` entries, and all others are float64.
    A range of rows of quantised columns must start and stop at multiples of `lines.GRAIN`, or at the end.
    They are `sparse` if any may be, and `alike` if all have one format.
    """

    def __init__(self, Lines lines, const Py_ssize_t[:] slots, const double[:] scale, const Py_ssize_t[:] outputs):
        self.length, self.span = lines.length, lines.span
        self.sparse = lines.indices != NULL
        self.quantised, self.alike = lines.value_bits == 16, True
        self.hold(np.empty((slots.shape[0], sizeof(Column)), np.uint8), (lines,))

        cdef bcd_line line
        cdef double per_entry = SPARSE_ENTRY if self.sparse else QUANTISED_ENTRY if self.quantised else DENSE_ENTRY
        per_entry = PACKED_ENTRY if lines.value_bits == 2 else per_entry
        for j in range(self.count):
            line = lines.at(slots[j])
            self.at[j] = Column(
                line, lines.ops, scale[j], outputs[j], slots[j], lines.value_bits, lines.index_size,
                COLUMN_READ + per_entry * line.size,
            )

    @staticmethod
    def of(Lines lines):
        """All of the lines as they are, for one output."""
        return Columns(lines, np.arange(lines.count), np.ones(lines.count), np.zeros(lines.count, np.intp))

    def with_intercepts(self, Py_ssize_t count):
        """These, and then a column of ones for each of so many outputs."""
        ones = Columns(Lines(np.ones((1, self.length))), np.zeros(count, np.intp), np.ones(count), np.arange(count))
        return Columns.joined([self, ones])

    @staticmethod
    def joined(list parts):
        """Exact columns of any formats, one set after another."""
        cdef Columns part, other = parts[0].take(slice(0))
        other.hold(np.concatenate([part.records for part in parts]), [part.owners for part in parts])
        other.sparse = any([part.sparse for part in parts])
        for j in range(other.count):
            other.alike &= other.at[j].ops == other.at[0].ops
        return other

    def hold(self, records, owners):
        self.records, self.count, self.owners, self.at = records, len(records), owners, <Column *>first_byte(records)

    def with_outputs(self, const Py_ssize_t[::1] outputs):
        cdef Columns other = self.take(np.arange(self.count))
        for j in range(self.count):
            other.at[j].output = outputs[j]
        return other

    def take(self, which):
        cdef Columns other = Columns.__new__(Columns)
        other.length, other.span, other.sparse, other.quantised = self.length, self.span, self.sparse, self.quantised
        other.hold(self.records[which], self.owners)
        other.alike = self.alike
        return other

    @property
    def dtype(self):
        return np.float32 if self.quantised else np.float64

    @property
    def outputs(self):
        return np.array([self.at[j].output for j in range(self.count)], np.intp)

    @property
    def touched(self):
        """The rows of the entries of sparse columns."""
        return np.array([row_of(self.at + j, i) for j in range(self.count) for i in range(self.at[j].line.size)])

    @property
    def cost(self):
        cdef double total = 0
        for j in range(self.count):
            total += self.at[j].cost
        return total

    def matvec(self, coefficients, scores, Py_ssize_t start, Py_ssize_t stop):
        """scores[m] += X coefficients[m], for scores of shape (m, outputs, n). Dense columns take a range of rows."""
        cdef char *base = first_byte(scores) + start * <Py_ssize_t>scores.itemsize
        cdef Py_ssize_t point_stride = scores.strides[0], row_stride = self.span * scores.itemsize
        places, coefficients = np.empty(self.count, np.intp), np.ascontiguousarray(coefficients)
        cdef const double *coefs = entries(coefficients)
        cdef Py_ssize_t points = len(scores), k = self.count, count = 0
        cdef Py_ssize_t *used = <Py_ssize_t *>first_byte(places)
        cdef bcd_line[BCD_BUNCH] lines
        cdef double[BCD_BUNCH] factors
        cdef bint alike = scores.shape[1] == 1 and self.alike
        with nogil:
            for j in range(self.count):
                used[count] = j
                for m in range(points):
                    if coefs[m * k + j] != 0:
                        count += 1
                        break
            # A bunch of dense columns, one from each quarter, reads and writes the scores once for them all.
            apart = count // BCD_BUNCH if alike and not self.sparse else 0
            for i in range(apart):
                for a in range(BCD_BUNCH):
                    lines[a] = self.rows(used[i + a * apart], start, stop)
                for m in range(points):
                    for a in range(BCD_BUNCH):
                        factors[a] = self.at[used[i + a * apart]].scale * coefs[m * k + used[i + a * apart]]
                    self.at.ops.scan_rows(lines, NULL, NULL, factors, base + m * point_stride)
            for i in range(BCD_BUNCH * apart, count):
                x, lines[0] = self.at + used[i], self.rows(used[i], start, stop)
                lines[1] = self.rows(used[min(i + 1, count - 1)], start, stop)
                for m in range(points):
                    if coefs[m * k + used[i]] != 0:
                        out = base + m * point_stride + x.output * row_stride
                        x.ops.axpy(lines, x.scale * coefs[m * k + used[i]], NULL, out, lines + 1)

    def scores(self, coef, Py_ssize_t n_outputs):
        """X coef, as (outputs, rows) in float64."""
        out = aligned((1, n_outputs, self.span), self.dtype, zeros=True)
        self.matvec(coef, out, 0, self.length)
        return out[0, :, :self.length].astype(np.float64) if self.quantised else out[0]

    def rmatvec(self, vectors):
        """Each column times its output's row of `vectors`."""
        out = np.empty(self.count)
        cdef double[::1] products = out
        cdef char *base = first_byte(vectors)
        cdef Py_ssize_t j, row_stride = self.span * vectors.itemsize
        cdef Column *x
        with nogil:
            for j in range(self.count):
                x = self.at + j
                products[j] = x.scale * x.ops.dot(
                    &x.line, NULL, base + x.output * row_stride, &self.at[min(j + 1, self.count - 1)].line
                )
        return out

    def compressed(self):
        """The values, rows and starts of sparse columns, and of any dense ones among them."""
        cdef Py_ssize_t[::1] starts = np.zeros(self.count + 1, np.intp)
        for j in range(self.count):
            starts[j + 1] = starts[j] + self.at[j].line.size
        cdef double[::1] values = np.zeros(starts[self.count])
        cdef Py_ssize_t[::1] rows = np.empty(starts[self.count], np.intp)
        cdef Column *x
        with nogil:
            for j in range(self.count):
                x = self.at + j
                for i in range(x.line.size):
                    rows[starts[j] + i] = row_of(x, i)
                if x.line.indices == NULL:
                    x.ops.axpy(&x.line, x.scale, NULL, &values[starts[j]], &x.line)
                    continue
                for i in range(x.line.size):
                    values[starts[j] + i] = x.scale * value_of(x, i)
        return np.asarray(values), np.asarray(rows), np.asarray(starts)

    def dense(self, Py_ssize_t start, Py_ssize_t stop):
        """The columns as the rows of a float64 array. Dense columns may give a range of their entries."""
        cdef Py_ssize_t width = (self.span if stop == self.length else stop) - start
        out, scales = np.zeros((self.count, width), self.dtype), np.empty((self.count, 1))
        cdef double[:, ::1] scale = scales
        cdef char *base = first_byte(out)
        cdef Py_ssize_t j, row_stride = width * out.itemsize
        cdef bcd_line line, coming
        with nogil:
            for j in range(self.count):
                line, coming = self.rows(j, start, stop), self.rows(min(j + 1, self.count - 1), start, stop)
                scale[j, 0] = self.at[j].scale
                self.at[j].ops.axpy(&line, 1 if self.quantised else scale[j, 0], NULL, base + j * row_stride, &coming)
        return out[:, :stop - start] * scales if self.quantised else out

    cdef bcd_line rows(self, Py_ssize_t j, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef bcd_line line = self.at[j].line
        if line.indices == NULL:
            line.values = <const char *>line.values + start * self.at[j].value_bits // 8
            line.size = (self.span if stop == self.length else stop) - start
        return line
