"""Products of some columns with several vectors. Arrays of numbers for both have a row for each vector.

*Plain* columns are dense, in float64, and have no centre. Vectors share each read of those.
"""

import numpy as np

from ..._util.buffers cimport first_byte
from ..columns cimport Column, Columns, row_of, value_of
from ..lines cimport table
from ..primitives cimport bcd_scattered

cdef enum:
    SHORT_COLUMN = 12  # entries


cdef class Products:
    def __init__(self, Columns columns):
        """The columns' scales must be 1."""
        self.columns = columns
        self.room = np.zeros(2 * columns.count, np.intp)
        self.lines = <double **>first_byte(self.room)
        self.plain = self.lines + columns.count  # the values of each plain column, and NULL for the others
        cdef const Column *x
        for j in range(columns.count):
            x = columns.at + j
            if x.line.indices == NULL and x.value_bits == 64 and x.line.centre == 0:
                self.plain[j] = <double *>x.line.values

    cdef inline Py_ssize_t plain_run(self, const Py_ssize_t *features, Py_ssize_t count) noexcept nogil:
        """Put in `lines` as many of the leading columns as are plain, and return their number."""
        for j in range(count):
            self.lines[j] = self.plain[features[j]]
            if self.lines[j] == NULL:
                return j
        return count

    cdef void dots(
        self, const Py_ssize_t *features, Py_ssize_t count, double **vectors, Py_ssize_t n_vectors, double *out
    ) noexcept nogil:
        cdef bcd_scattered run, others = bcd_scattered(vectors, n_vectors)
        cdef const Column *x
        cdef const Column *coming
        cdef Py_ssize_t j = 0
        while j < count:
            if self.plain[features[j]] != NULL:
                run = bcd_scattered(self.lines, self.plain_run(features + j, count - j))
                table().dots(&run, &others, self.columns.length, out + j, count)
                j += run.count
                continue
            x = self.columns.at + features[j]
            coming = self.columns.at + features[min(j + 1, count - 1)]
            if x.line.indices != NULL and 0 < x.line.size < SHORT_COLUMN:
                short_dots(x, vectors, n_vectors, out + j, count)
            else:
                for m in range(n_vectors):
                    out[m * count + j] = x.ops.dot(&x.line, NULL, vectors[m], &coming.line)
            j += 1

    cdef void combine(
        self, const Py_ssize_t *features, Py_ssize_t count, double **vectors, Py_ssize_t n_vectors, const double *coefs
    ) noexcept nogil:
        """Add to each vector the columns, times its coefficients."""
        cdef bcd_scattered run, others = bcd_scattered(vectors, n_vectors)
        cdef const Column *x
        cdef const Column *coming
        cdef Py_ssize_t j = 0
        while j < count:
            if self.plain[features[j]] != NULL:
                run = bcd_scattered(self.lines, self.plain_run(features + j, count - j))
                table().combine(&run, &others, self.columns.length, coefs + j, count)
                j += run.count
                continue
            x = self.columns.at + features[j]
            coming = self.columns.at + features[min(j + 1, count - 1)]
            for m in range(n_vectors):
                if coefs[m * count + j] != 0:
                    x.ops.axpy(&x.line, coefs[m * count + j], NULL, vectors[m], &coming.line)
            j += 1


cdef inline void short_dots(
    const Column *x, double **vectors, Py_ssize_t n_vectors, double *out, Py_ssize_t stride
) noexcept nogil:
    """Most columns of a text have an entry or two, and a call for each vector would take ten times as long."""
    cdef Py_ssize_t row = row_of(x, 0)
    cdef double value = value_of(x, 0)
    for m in range(n_vectors):
        out[m * stride] = value * vectors[m][row]
    for i in range(1, x.line.size):
        row = row_of(x, i)
        value = value_of(x, i)
        for m in range(n_vectors):
            out[m * stride] += value * vectors[m][row]
