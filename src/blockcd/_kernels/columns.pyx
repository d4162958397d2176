"""The columns behind a set of coordinates: the one view of X that every sweep uses."""

import numpy as np

from .._buffers cimport first_byte
from .costs cimport COLUMN_READ, DENSE_ENTRY, QUANTISED_ENTRY, SPARSE_ENTRY
from .lines cimport Lines


def aligned(shape, dtype=np.float64, bint zeros=False):
    """An array that starts on a cache line. Vectors that straddle two lines load at half the speed."""
    cdef Py_ssize_t size = np.dtype(dtype).itemsize
    for length in shape:
        size *= length
    room = np.zeros(size + 64, np.uint8) if zeros else np.empty(size + 64, np.uint8)
    return np.ndarray(shape, dtype, room, (64 - <size_t>first_byte(room) % 64) % 64)


cdef class Columns:
    """Coordinate j adds scale[j] * lines[slots[j]] to the scores of outputs[j].

    Vectors that meet `quantised` (16-bit) columns are float32 and have `span` entries, and all others are float64.
    A range of rows of quantised columns must start and stop at multiples of `lines.GRAIN`, or at the end.
    """

    def __init__(self, Lines lines, const Py_ssize_t[:] slots, const double[:] scale, const Py_ssize_t[:] outputs):
        self.length, self.span, self.owners = lines.length, lines.span, (lines,)
        self.sparse = lines.indices != NULL
        self.quantised = lines.value_bits == 16
        self.hold(np.empty((slots.shape[0], sizeof(Column)), np.uint8))

        cdef Py_ssize_t j
        cdef bcd_line line
        cdef double per_entry = SPARSE_ENTRY if self.sparse else QUANTISED_ENTRY if self.quantised else DENSE_ENTRY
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
        other = Columns(Lines(np.ones((1, self.length))), np.zeros(count, np.intp), np.ones(count), np.arange(count))
        return self.like(np.concatenate([self.records, other.records]), self.owners + other.owners)

    def hold(self, records):
        self.records, self.count = records, len(records)
        self.at = <Column *>first_byte(records)

    def like(self, records, owners):
        cdef Columns other = Columns.__new__(Columns)
        other.length, other.span, other.owners = self.length, self.span, owners
        other.sparse, other.quantised = self.sparse, self.quantised
        other.hold(records)
        return other

    def take(self, which):
        return self.like(self.records[which], self.owners)

    @property
    def dtype(self):
        return np.float32 if self.quantised else np.float64

    @property
    def outputs(self):
        return np.array([self.at[j].output for j in range(self.count)], np.intp)

    @property
    def cost(self):
        cdef double total = 0
        for j in range(self.count):
            total += self.at[j].cost
        return total

    def matvec(self, const double[:, :] coefs, scores, Py_ssize_t start, Py_ssize_t stop):
        """scores[m] += X coefs[m], for scores of shape (m, outputs, n). Dense columns may give a range of rows."""
        cdef char *base = first_byte(scores)
        cdef Py_ssize_t point_stride = scores.strides[0], row_stride = self.span * scores.itemsize
        cdef Py_ssize_t j, m, ahead = 0, itemsize = scores.itemsize
        cdef bcd_line line, coming
        cdef Column *x
        with nogil:
            for j in range(self.count):
                if j < ahead:
                    continue
                ahead = j + 1
                while ahead < self.count - 1 and is_zero(coefs, ahead):
                    ahead += 1
                x = self.at + j
                line, coming = self.rows(j, start, stop), self.rows(min(ahead, self.count - 1), start, stop)
                for m in range(coefs.shape[0]):
                    if coefs[m, j] != 0:
                        x.ops.axpy(
                            &line, x.scale * coefs[m, j], NULL,
                            base + m * point_stride + x.output * row_stride + start * itemsize, &coming,
                        )

    def scores(self, coef, Py_ssize_t n_outputs):
        """X coef, as (outputs, rows) in float64."""
        out = aligned((1, n_outputs, self.span), self.dtype, zeros=True)
        self.matvec(coef[None, :], out, 0, self.length)
        return out[0, :, :self.length].astype(np.float64, copy=False)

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


cdef inline bint is_zero(const double[:, :] coefs, Py_ssize_t j) noexcept nogil:
    cdef Py_ssize_t m
    for m in range(coefs.shape[0]):
        if coefs[m, j] != 0:
            return False
    return True
