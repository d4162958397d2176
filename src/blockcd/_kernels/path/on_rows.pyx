"""A compiled loss on the columns of X. Fits that differ in their row weights, as folds do, share each read."""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from ..._util.buffers cimport entries, first_byte, indices
from ..arithmetic cimport add_multiple, squares_over, sum_of
from ..columns cimport Column, Columns
from ..costs cimport DENSE_ENTRY, SHARED_ENTRY
from ..losses.base cimport CompiledLoss
from .products cimport Products
from .smooth cimport Reader, SmoothPart

from ..columns import aligned

cdef enum:
    HESSIAN_COLUMNS = 12  # that share a read of the others
    FEW_WORKING = 8  # a scan does not skip the working coordinates if they are under one in so many
    STRIP = 504  # columns whose products are held at a time

cdef double SHARED_READ = 2.0  # vectors that a column meets in the time that it takes to read it


cdef class RowReader(Reader):
    """Holds the columns, and the room that its parts take turns to use."""

    def __init__(self, Columns columns, used, Py_ssize_t n_outputs, Py_ssize_t n_parts):
        """No part has a factor on any column but those `used`."""
        cdef Py_ssize_t d = columns.count, n_vectors = max(n_parts * n_outputs, HESSIAN_COLUMNS)
        self.products = Products(columns)
        self.used = used
        self.n_rows = columns.length
        self.n_features = d
        self.n_outputs = n_outputs
        self.span = 8 * ((n_outputs * self.n_rows + 7) // 8 | 1)  # an odd number of cache lines
        self.shares_reads = not columns.sparse
        marks = np.zeros(d // 64 + 1, np.uint64)
        lists = np.empty(2 * (d + 1) * n_outputs + n_vectors, np.intp)
        numbers = np.empty((n_vectors + 1) * STRIP)
        scratch = aligned((max(n_parts, min(HESSIAN_COLUMNS, (d + 1) * n_outputs) + 1, 3), self.span))
        self.arrays = marks, lists, numbers, scratch
        self.marks = <uint64_t *>first_byte(marks)
        self.features = indices(lists)
        self.places = self.features + (d + 1) * n_outputs
        self.vectors = <double **>(self.places + (d + 1) * n_outputs)
        self.numbers = entries(numbers)
        self.scratch = entries(scratch)

    cdef void evaluate(self, void **parts, Py_ssize_t count) noexcept nogil:
        if count > 1 and not self.gains_together(parts, count):
            for i in range(count):
                self.evaluate(parts + i, 1)
            return
        self.find_scores(parts, count)
        for i in range(count):
            (<RowPart>parts[i]).measure(self.scratch + i * self.span)
        self.find_gradients(parts, count, self.union_of(parts, count, False))

    cdef void scan(self, void **parts, Py_ssize_t count) noexcept nogil:
        """Those that want all columns share a read, and are moved to the front of the list."""
        cdef Py_ssize_t n_whole = 0
        for i in range(count):
            if (<RowPart>parts[i]).n_doubtful < (<RowPart>parts[i]).size:
                self.find_gradients(parts + i, 1, self.in_doubt(<RowPart>parts[i]))
            else:
                parts[n_whole] = parts[i]
                n_whole += 1
        if n_whole:
            self.find_gradients(parts, n_whole, self.left_out(parts, n_whole))

    cdef Py_ssize_t in_doubt(self, RowPart part) noexcept nogil:
        """List in `features` the columns of a part's doubtful coordinates, and return their number."""
        cdef Py_ssize_t j, size = 0, last = -1
        for a in range(part.n_doubtful):
            j = feature_of(part.doubtful[a], self.n_outputs)
            self.features[size] = j
            size += last < j < self.n_features
            last = j
        return size

    cdef double product_cost(self, RowPart part) noexcept nogil:
        """Return that of a typical working column. It must not depend on which other parts are here."""
        cdef const Column *columns = self.products.columns.at
        if self.shares_reads:
            return columns[0].cost * SHARED_ENTRY / DENSE_ENTRY
        cdef double total = 0
        for a in range(part.n_working - self.n_outputs):
            total += columns[feature_of(part.working[a], self.n_outputs)].cost
        return total / part.n_working

    cdef bint gains_together(self, void **parts, Py_ssize_t count) noexcept nogil:
        """Together, the parts read each column once, but each must then take the columns of all."""
        cdef double apart = 0, K = self.n_outputs
        if not self.shares_reads:
            return False
        for i in range(count):
            apart += self.union_of(parts + i, 1, False) * (K + SHARED_READ)
        return self.union_of(parts, count, False) * (K * count + SHARED_READ) < apart

    cdef Py_ssize_t union_of(self, void **parts, Py_ssize_t count, bint only_support) noexcept nogil:
        """List in `features` the columns of the parts' working coordinates, and return their number."""
        cdef Py_ssize_t j, size = 0, K = self.n_outputs
        cdef const Py_ssize_t *working
        cdef const double *w
        cdef uint64_t bits
        for i in range(count):
            working = (<RowPart>parts[i]).working
            w = (<RowPart>parts[i]).w
            for a in range((<RowPart>parts[i]).n_working - K):
                j = feature_of(working[a], K)
                self.marks[j >> 6] |= <uint64_t>(w[working[a]] != 0 or not only_support) << (j & 63)
        for word in range(self.n_features // 64 + 1):
            bits = self.marks[word]
            self.marks[word] = 0
            while bits:
                self.features[size] = 64 * word + lowest_bit(bits)
                bits &= bits - 1
                size += 1
        return size

    cdef Py_ssize_t left_out(self, void **parts, Py_ssize_t count) noexcept nogil:
        """List in `features` the columns of which some part lacks a coordinate, and return their number."""
        cdef Py_ssize_t size = 0, K = self.n_outputs
        cdef Py_ssize_t *holders = self.places
        if not self.used.shape[0]:
            return 0
        if FEW_WORKING * (<RowPart>parts[0]).n_working < (<RowPart>parts[0]).size:
            memcpy(self.features, &self.used[0], self.used.shape[0] * sizeof(Py_ssize_t))
            return self.used.shape[0]
        memset(holders, 0, self.n_features * sizeof(Py_ssize_t))
        for i in range(count):
            for a in range((<RowPart>parts[i]).n_working - K):
                holders[feature_of((<RowPart>parts[i]).working[a], K)] += 1
        for a in range(self.used.shape[0]):
            self.features[size] = self.used[a]
            size += holders[self.used[a]] < count * K
        return size

    cdef void find_scores(self, void **parts, Py_ssize_t count) noexcept nogil:
        """Write the scores of each part in `scratch`."""
        cdef Py_ssize_t width, K = self.n_outputs, size = self.union_of(parts, count, True), first = 0
        for i in range(count):
            (<RowPart>parts[i]).start_scores(self.scratch + i * self.span)
            for k in range(K):
                self.vectors[i * K + k] = self.scratch + i * self.span + k * self.n_rows
        while first < size:
            width = min(<Py_ssize_t>STRIP, size - first)
            for i in range(count):
                (<RowPart>parts[i]).give_coefs(self.features + first, width, self.numbers + i * K * width)
            self.products.combine(self.features + first, width, self.vectors, count * K, self.numbers)
            first += width

    cdef void find_gradients(self, void **parts, Py_ssize_t count, Py_ssize_t size) noexcept nogil:
        """Measure them in the first `size` of the `features`."""
        cdef Py_ssize_t width, K = self.n_outputs, first = 0
        for i in range(count):
            for k in range(K):
                self.vectors[i * K + k] = (<RowPart>parts[i]).derivatives + k * self.n_rows
        while first < size:
            width = min(<Py_ssize_t>STRIP, size - first)
            self.products.dots(self.features + first, width, self.vectors, count * K, self.numbers)
            for i in range(count):
                (<RowPart>parts[i]).take_products(self.features + first, width, self.numbers + i * K * width)
            first += width


cdef class RowPart(SmoothPart):
    """The column of a coordinate is its factor times that of the reader less its shift."""

    def __init__(self, RowReader reader, CompiledLoss datafit, offset, factors, shifts, spread):
        super().__init__(spread, datafit.n_outputs)
        self.reader = reader
        self.datafit = datafit
        self.n_rows = datafit.n_rows
        self.shares = datafit.shares
        self.is_quadratic = datafit.is_quadratic
        offset = None if offset is None else np.ascontiguousarray(offset)
        room = aligned((reader.span + 2 * datafit.state_size,))
        self.arrays += [offset, factors, shifts, room]
        self.offset = entries(offset)
        self.factors = entries(factors)
        self.shifts = entries(shifts)
        self.derivatives = entries(room)
        self.state = self.derivatives + reader.span
        self.frozen_state = self.state + datafit.state_size

    # What the reader asks for

    cdef void start_scores(self, double *z) noexcept nogil:
        """Write what the scores would be if the reader's columns were zero."""
        cdef Py_ssize_t coord, j, n = self.n_rows, K = self.n_outputs
        cdef double level
        for k in range(K):
            level = self.w[self.n_features * K + k]
            for a in range(self.n_working - K):
                coord = self.working[a]
                j = feature_of(coord, K)
                if coord == j * K + k:
                    level -= self.w[coord] * self.factors[j] * self.shifts[j]
            for i in range(n):
                z[k * n + i] = level
        if self.offset != NULL:
            add_multiple(1, self.offset, z, K * n)

    cdef void give_coefs(self, const Py_ssize_t *features, Py_ssize_t count, double *out) noexcept nogil:
        cdef Py_ssize_t K = self.n_outputs
        for k in range(K):
            for a in range(count):
                out[k * count + a] = self.w[features[a] * K + k] * self.factors[features[a]]

    cdef void measure(self, const double *z) noexcept nogil:
        self.product_cost = self.reader.product_cost(self)
        self.loss = self.datafit.evaluate(z, self.derivatives, self.state)
        cdef double *of_intercepts = self.gradient + self.n_features * self.n_outputs
        for k in range(self.n_outputs):
            of_intercepts[k] = sum_of(self.derivatives + k * self.n_rows, self.n_rows)

    cdef void take_products(self, const Py_ssize_t *features, Py_ssize_t count, const double *products) noexcept nogil:
        cdef Py_ssize_t j, K = self.n_outputs
        cdef const double *factors = self.factors
        cdef const double *shifts = self.shifts
        cdef double *gradient = self.gradient
        cdef double total
        if K == 1 and features[count - 1] - features[0] == count - 1:  # this loop vectorises
            total = gradient[self.n_features]
            j = features[0]
            for a in range(count):
                gradient[j + a] = factors[j + a] * (products[a] - shifts[j + a] * total)
            return
        for k in range(K):
            total = gradient[self.n_features * K + k]
            for a in range(count):
                j = features[a]
                gradient[j * K + k] = factors[j] * (products[k * count + a] - shifts[j] * total)

    # The Hessian

    cdef void freeze(self) noexcept nogil:
        memcpy(self.frozen_state, self.state, self.datafit.state_size * sizeof(double))

    cdef void add_column(self, Py_ssize_t j, double coef, double *out, bint overwrite) noexcept nogil:
        """Add a multiple of the column of some coordinates, or of the intercepts, to a vector."""
        cdef bint is_intercept = j == self.n_features
        cdef double factor = coef if is_intercept else coef * self.factors[j]
        cdef double level = factor if is_intercept else -factor * self.shifts[j]
        for i in range(self.n_rows):
            out[i] = level if overwrite else out[i] + level
        if not is_intercept:
            self.reader.products.combine(&j, 1, &out, 1, &factor)

    cdef void hessian(
        self, const Py_ssize_t *coords, Py_ssize_t first, Py_ssize_t count, bint frozen, double *out, Py_ssize_t stride
    ) noexcept nogil:
        cdef const double *state = self.frozen_state if frozen else self.state
        cdef Py_ssize_t coord, width, done = 0, K = self.n_outputs, span = self.reader.span
        cdef double *column = self.reader.scratch
        cdef double *curved = column + span
        while done < count:
            width = min(<Py_ssize_t>HESSIAN_COLUMNS, count - done)
            for b in range(width):
                coord = coords[first + done + b]
                self.add_column(coord // K, 1, column, True)
                self.datafit.curve(state, column, coord % K, curved + b * span)
            for k in range(K):
                for b in range(width):
                    self.reader.vectors[b] = curved + b * span + k * self.n_rows
                self.multiply_output(k, coords, first + done + width, width, out + done * stride, stride)
            done += width

    cdef void multiply_output(
        self, Py_ssize_t output, const Py_ssize_t *coords, Py_ssize_t size, Py_ssize_t n_vectors, double *out,
        Py_ssize_t stride,
    ) noexcept nogil:
        """Write the products of the reader's `vectors` with the columns of those `coords` that feed one output."""
        cdef Py_ssize_t j, width, count = 0, first = 0, K = self.n_outputs
        cdef Py_ssize_t *features = self.reader.features
        cdef Py_ssize_t *places = self.reader.places
        cdef double *products = self.reader.numbers
        cdef double[HESSIAN_COLUMNS] totals
        for b in range(n_vectors):
            totals[b] = sum_of(self.reader.vectors[b], self.n_rows)
        for a in range(size):
            j = feature_of(coords[a], K)
            if coords[a] != j * K + output:
                continue
            if j == self.n_features:
                for b in range(n_vectors):
                    out[b * stride + a] = totals[b]
                continue
            features[count] = j
            places[count] = a
            count += 1
        while first < count:
            width = min(<Py_ssize_t>STRIP, count - first)
            self.reader.products.dots(features + first, width, self.reader.vectors, n_vectors, products)
            for b in range(n_vectors):
                for a in range(width):
                    j = features[first + a]
                    out[b * stride + places[first + a]] = self.factors[j] * (
                        products[b * width + a] - self.shifts[j] * totals[b]
                    )
            first += width

    # The dual point

    cdef double scaling_curvature(self) noexcept nogil:
        return self.datafit.scaling_curvature(self.derivatives, self.state)

    cdef double disturbance(
        self, const Py_ssize_t *coords, const double *step, Py_ssize_t count, double decrement
    ) noexcept nogil:
        cdef Py_ssize_t n = self.n_rows, K = self.n_outputs
        cdef double *dz = self.reader.scratch
        cdef double *curved = dz + self.reader.span
        cdef double *change = curved + self.reader.span
        cdef double largest = 0
        memset(change, 0, K * n * sizeof(double))
        for k in range(K):
            memset(dz, 0, n * sizeof(double))
            for a in range(count):
                if coords[a] % K == k:
                    self.add_column(coords[a] // K, step[a], dz, False)
            self.datafit.curve(self.state, dz, k, curved)
            if not self.datafit.stays_dual(self.derivatives, dz, curved):
                return INFINITY
            add_multiple(1, curved, change, K * n)
        for k in range(K):
            largest = max(largest, squares_over(change + k * n, self.datafit.shares, n))
        return sqrt(largest)

    cdef double evaluation_cost(self) noexcept nogil:
        return self.datafit.cost + 2 * self.n_working * self.product_cost

    cdef double scan_cost(self) noexcept nogil:
        return self.n_doubtful * self.product_cost

    cdef double hessian_cost(self, Py_ssize_t size) noexcept nogil:
        return size * (self.datafit.cost / 4 + 0.5 * size * self.product_cost)


cdef inline Py_ssize_t feature_of(Py_ssize_t coord, Py_ssize_t n_outputs) noexcept nogil:
    return coord if n_outputs == 1 else coord // n_outputs  # a division is slow


cdef inline int lowest_bit(uint64_t bits) noexcept nogil:
    """The place of the lowest bit that is set, which is the exponent of its value."""
    cdef double value = <double>(bits & (~bits + 1))
    cdef uint64_t pattern
    memcpy(&pattern, &value, sizeof(double))
    return (pattern >> 52) - 1023
