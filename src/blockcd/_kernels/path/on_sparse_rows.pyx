"""The Hessian of sparse columns, summed over the rows in which a newcomer has entries (Gustavson, 1978).

To multiply it by each member instead would read all of their entries, of which hardly any meet its own.
"""

import numpy as np

from libc.string cimport memset

from ..._util.buffers cimport entries
from ..arithmetic cimport sum_of
from ..columns cimport Column, row_of, value_of
from ..costs cimport COLUMN_READ, SPARSE_ENTRY
from ..lines cimport Lines
from ..losses.base cimport CompiledLoss
from ..primitives cimport bcd_line
from .on_rows cimport RowPart, RowReader


cdef class SparseRowPart(RowPart):
    """For a loss that `is_diagonal`. `rows` has the entries of the reader's columns, row by row.

    Columns are centred after their products, by way of `totals`, which are their products with the curvatures.
    """

    cdef Lines rows
    cdef double *products
    cdef double *totals
    cdef double row_cost  # of adding a row, over that of reading one entry

    def __init__(self, RowReader reader, CompiledLoss datafit, offset, factors, shifts, spread, Lines rows):
        super().__init__(reader, datafit, offset, factors, shifts, spread)
        self.rows = rows
        room = np.zeros(2 * self.size)
        self.arrays.append(room)
        self.products = entries(room)
        self.totals = self.products + self.size
        self.row_cost = (COLUMN_READ + SPARSE_ENTRY * rows.starts[rows.count] / rows.count) / SPARSE_ENTRY

    cdef void freeze(self) noexcept nogil:
        RowPart.freeze(self)
        self.totals[self.n_features] = sum_of(self.datafit.diagonal(self.frozen_state), self.n_rows)

    cdef void hessian(
        self, const Py_ssize_t *coords, Py_ssize_t first, Py_ssize_t count, bint frozen, double *out, Py_ssize_t stride
    ) noexcept nogil:
        if not frozen:
            RowPart.hessian(self, coords, first, count, frozen, out, stride)
            return
        for b in range(count):
            self.multiply(coords, first + b)
            self.write_centred(coords, first + b, out + b * stride)

    cdef void multiply(self, const Py_ssize_t *coords, Py_ssize_t last) noexcept nogil:
        """Find the `products` of the last of some columns with all of them. Those with any others are left as junk."""
        cdef Py_ssize_t j = coords[last]
        if j == self.n_features:
            for a in range(last + 1):
                self.products[coords[a]] = self.totals[coords[a]]
            return
        for a in range(last + 1):
            self.products[coords[a]] = 0
        self.totals[j] = 0
        cdef const Column *x = self.reader.products.columns.at + j
        cdef double *dense = self.reader.scratch
        if x.line.indices == NULL:
            memset(dense, 0, self.n_rows * sizeof(double))
            x.ops.axpy(&x.line, 1, NULL, dense, &x.line)
        cdef const double *h = self.datafit.diagonal(self.frozen_state)
        cdef bcd_line row, coming
        cdef double weight
        for i in range(x.line.size):
            weight = h[row_of(x, i)] * (dense[i] if x.line.indices == NULL else value_of(x, i))
            if weight != 0:
                row = self.rows.at(row_of(x, i))
                coming = self.rows.at(row_of(x, min(i + 2, x.line.size - 1)))
                self.rows.ops.axpy(&row, weight, NULL, self.products, &coming)
                self.totals[j] += weight
        self.products[self.n_features] = self.totals[j]

    cdef void write_centred(self, const Py_ssize_t *coords, Py_ssize_t last, double *out) noexcept nogil:
        cdef Py_ssize_t other, j = coords[last], d = self.n_features
        cdef double factor = self.factors[j] if j < d else 1, shift = self.shifts[j] if j < d else 0
        cdef double centred_total = self.totals[j] - shift * self.totals[d], product
        for a in range(last + 1):
            other = coords[a]
            product = factor * (self.products[other] - shift * self.totals[other])
            if other < d:
                product = self.factors[other] * (product - self.shifts[other] * factor * centred_total)
            out[a] = product

    cdef double hessian_cost(self, Py_ssize_t size) noexcept nogil:
        return size * (self.product_cost * self.row_cost + size)
