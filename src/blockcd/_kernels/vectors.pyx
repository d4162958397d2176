"""Work on whole vectors that NumPy would take several passes for."""

import numpy as np

from libc.math cimport INFINITY, fabs, log, log1p
from scipy.linalg.cython_blas cimport dsyrk

from .._util.buffers cimport entries
from .lines cimport table
from .primitives cimport BCD_DENSE_F64, BCD_PRODUCTS_ROOM, bcd_line, bcd_vectors

from .columns import aligned

cdef enum:
    CACHED_BAND = 28000  # entries of some rows that stay in a small second cache while all their products are taken
    SHORTEST_BAND = 48  # rows: with fewer, to add up the products takes so long that BLAS is quicker
    RUN = 256  # rows whose intermediate values stay in the first cache


cdef double row_mean(const double *values, const double *others, const double *weights, Py_ssize_t n) noexcept nogil:
    """The mean of values * others over n rows. NULL stands for ones, or for equal weights."""
    cdef bcd_line line = bcd_line(values, NULL, n, 0, 0)
    cdef double sums[3]
    if others == NULL:
        table().formats[<int>BCD_DENSE_F64].moments(&line, weights, values, sums, &line)
    else:
        sums[0] = table().formats[<int>BCD_DENSE_F64].dot(&line, weights, others, &line)
    return sums[0] / n if weights == NULL else sums[0]


def total_mean(values, weights):
    """The weighted mean over the last axis, summed over the one before. Three axes give a list."""
    values = np.ascontiguousarray(values, np.float64)
    cdef const double *x = entries(values)
    cdef const double *shares = entries(weights)
    cdef Py_ssize_t m, k, n = values.shape[values.ndim - 1], outputs = values.shape[values.ndim - 2]
    totals = [0.0] * (values.size // (n * outputs))
    for m in range(len(totals)):
        for k in range(outputs):
            totals[m] += row_mean(x + (m * outputs + k) * n, NULL, shares, n)
    return totals if values.ndim == 3 else totals[0]


def softplus(labels, scores):
    """log(1 + exp(label * score)) for labels of -1 and 1, and two derivatives, for each vector of scores."""
    labels, scores = np.ascontiguousarray(labels, np.float64), np.ascontiguousarray(scores, np.float64)
    values, slopes, curvatures = np.empty_like(scores), np.empty_like(scores), np.empty_like(scores)
    cdef const double *y = entries(labels)
    cdef const double *z = entries(scores)
    cdef double *v = entries(values)
    cdef double *u = entries(slopes)
    cdef double *h = entries(curvatures)
    cdef Py_ssize_t k, n = labels.size, count = scores.size // n
    with nogil:
        for k in range(count):
            table().softplus(y, z + k * n, v + k * n, u + k * n, h + k * n, n)
    return values, slopes, curvatures


def softplus_gaps(labels, scores, dual, double rounding):
    """The Fenchel gaps of `softplus`, which are divergences between two probabilities p and q, or a close bound.

    While these are close, each outcome adds at most (q - p)^2 / (p + min(p, q)). That is exact to second order,
    takes no logarithm and does not cancel.
    """
    out, slopes, _ = softplus(labels, scores)
    cdef const double *y = entries(labels)
    cdef const double *z = entries(scores)
    cdef const double *d = entries(dual)
    cdef const double *u = entries(slopes)
    cdef double *gaps = entries(out)
    cdef double lowest = 0, highest = 0
    for i in range(<Py_ssize_t>out.size):
        p, q = y[i] * u[i], y[i] * d[i]
        lowest, highest, first, second = min(lowest, q), max(highest, q), p + min(p, q), 1 - p + (1 - max(p, q))
        if fabs(q - p) < 0.25 * min(p, 1 - p) and 1e-100 < p < 1 - 1e-6:  # where 1 - p and the squares keep digits
            gaps[i] = (q - p) * (q - p) * (first + second) / (first * second)
        else:
            q = min(max(q, 1e-307), 1 - 1.2e-16)
            gaps[i] += q * (log(q) - y[i] * z[i]) + (1 - q) * log1p(-q)
    return out + INFINITY if lowest < -rounding * highest or highest > 1 + rounding else out


def softmax(labels, scores):
    """The multinomial loss of each row, its derivatives and the probabilities, for each (classes, rows) of scores."""
    labels, scores = np.ascontiguousarray(labels, np.float64), np.ascontiguousarray(scores, np.float64)
    cdef Py_ssize_t k, classes = labels.shape[0], n = labels.shape[1], count = scores.size // (classes * n)
    values = np.empty((*scores.shape[:scores.ndim - 2], 1, n))
    slopes, probabilities = np.empty_like(scores), np.empty_like(scores)
    cdef const double *y = entries(labels)
    cdef const double *z = entries(scores)
    cdef double *v = entries(values)
    cdef double *u = entries(slopes)
    cdef double *p = entries(probabilities)
    with nogil:
        for k in range(count):
            table().softmax(y, z + k * classes * n, v + k * n, u + k * classes * n, p + k * classes * n, n, classes, n)
    return values, slopes, probabilities


def poisson(labels, scores, double ceiling):
    """As `softplus`, for half the Poisson deviance. The two rows of labels are the counts and their logarithms."""
    labels, scores = np.ascontiguousarray(labels, np.float64), np.ascontiguousarray(scores, np.float64)
    values, slopes, means = np.empty_like(scores), np.empty_like(scores), np.empty_like(scores)
    cdef const double *y = entries(labels)
    cdef const double *z = entries(scores)
    cdef double *v = entries(values)
    cdef double *u = entries(slopes)
    cdef double *h = entries(means)
    cdef Py_ssize_t k, n = labels.shape[1], count = scores.size // n
    with nogil:
        for k in range(count):
            table().poisson(y, y + n, z + k * n, v + k * n, u + k * n, h + k * n, n, ceiling)
    return values, slopes, means


def tweedie(labels, scores, double power, double ceiling):
    """The same for the Tweedie deviance, as the sum of two of those. `_datafit/tweedie.py` has the labels and terms."""
    scores = np.ascontiguousarray(scores, np.float64)
    values, slopes, curvatures = np.empty_like(scores), np.empty_like(scores), np.empty_like(scores)
    cdef const double[:, :] y = labels if labels.strides[1] == 8 else labels.copy()
    cdef const double *z = entries(scores)
    cdef double *v = entries(values)
    cdef double *u = entries(slopes)
    cdef double *h = entries(curvatures)
    cdef double[RUN] t, deviance, slope, mean
    cdef double a = power - 1, b = 2 - power, over_a = 1 / a if a else 0, over_b = 1 / b if b else 0
    cdef const double *logs
    cdef const double *positive
    cdef Py_ssize_t i, size, row, done = 0, n = y.shape[1], total = scores.size
    with nogil:
        while done < total:
            row = done % n
            size, logs, positive = min(<Py_ssize_t>RUN, n - row), &y[2, row], &y[3, row]
            for i in range(size):
                t[i], deviance[i], slope[i], mean[i] = b * z[i], 0, 0, 0
            if b:
                table().poisson(&y[0, row], &y[1, row], t, deviance, slope, mean, size, ceiling)
            for i in range(size):
                v[i], u[i], h[i], t[i] = deviance[i] * over_b, slope[i], b * mean[i], logs[i] - a * z[i]
            if a:
                table().poisson(&y[0, row], &y[1, row], t, deviance, slope, mean, size, ceiling)
                for i in range(size):
                    v[i] += positive[i] * over_a * deviance[i]
                    u[i] -= positive[i] * slope[i]
                    h[i] += positive[i] * a * mean[i]
            z, v, u, h, done = z + size, v + size, u + size, h + size, done + size
    return values, slopes, curvatures


def systematic_sample(const double[::1] weights, const double[::1] sizes, double count):
    """About `count` places, with chances in proportion to weight times size; and their weights over their chances.

    A place is taken whenever the chances so far pass a whole number, so no random numbers are needed.
    """
    cdef Py_ssize_t i, taken = 0, n = weights.shape[0]
    cdef double chance, total = 0.5, rate = count / n / row_mean(&weights[0], &sizes[0], NULL, n)
    places, factors = np.empty(int(count) + 2, np.intp), np.empty(int(count) + 2)
    cdef Py_ssize_t[::1] where = places
    cdef double[::1] scaled = factors
    with nogil:
        for i in range(n):
            chance = min(rate * weights[i] * sizes[i], 1)
            total += chance
            if total >= taken + 1 and taken < where.shape[0]:
                where[taken], scaled[taken] = i, weights[i] / chance
                taken += 1
    return places[:taken], factors[:taken]


def add_product(A, B, out):
    """out += A @ B in float64, for few rows in A. B is read in place, along its rows or its columns."""
    if B.strides[1] != 8 or table().combinations == NULL or len(A) < 2 or A.strides[1] != 8 or not B.size:
        return inner_products(A, B.T, out)
    room = aligned((BCD_PRODUCTS_ROOM,))
    cdef const double[:, :] left = A, right = B
    cdef double[:, :] sums = out
    cdef bcd_vectors factors = bcd_vectors(&left[0, 0], left.shape[0], left.strides[0] // 8)
    cdef bcd_vectors rows = bcd_vectors(&right[0, 0], right.shape[0], right.strides[0] // 8)
    cdef double *strips = entries(room)
    with nogil:
        table().combinations(&factors, &rows, right.shape[1], &sums[0, 0], sums.strides[0] // 8, strips)
    return out


def add_squares(const double[:, :] band, double[:, ::1] out):
    """Add band' band to at least the lower triangle of `out`. Rows are as `outer_squares` in primitives.h asks."""
    cdef int width = band.shape[1], count = band.shape[0], stride = band.strides[0] // 8
    cdef Py_ssize_t height = max(CACHED_BAND // width, 1), top = 0
    cdef double one = 1
    cdef bcd_vectors rows
    with nogil:
        if table().outer_squares == NULL or height < SHORTEST_BAND:
            dsyrk(b"U", b"N", &width, &count, &one, <double *>&band[0, 0], &stride, &one, &out[0, 0], &width)
            top = count
        while top < count:
            rows = bcd_vectors(&band[top, 0], min(height, count - top), stride)
            table().outer_squares(&rows, width, &out[0, 0])
            top += height


def inner_products(A, B=None, out=None):
    """A @ B.T in float64, added to `out` if that is given; or A @ A.T."""
    cdef bint symmetric = B is None
    B = A if symmetric else B
    cdef Py_ssize_t a, b, m = len(A), k = len(B), n = A.shape[1]
    if table().products == NULL or m < 2 or not k * n or A.strides[1] != 8 or B.strides[1] != 8:
        return A @ B.T if out is None else np.add(out, A @ B.T, out)
    out, room = np.zeros((m, k)) if out is None else out, aligned((BCD_PRODUCTS_ROOM,))
    cdef const double[:, :] left = A, right = B
    cdef double[:, :] sums = out
    cdef bcd_vectors rows = bcd_vectors(&left[0, 0], m, left.strides[0] // 8)
    cdef bcd_vectors columns = bcd_vectors(&right[0, 0], k, right.strides[0] // 8)
    cdef double *panels = entries(room)
    with nogil:
        table().products(&rows, &columns, n, symmetric, &sums[0, 0], sums.strides[0] // 8, panels)
        for a in range(m if symmetric else 0):
            for b in range(a):
                sums[b, a] = sums[a, b]
    return out


def subtract_squares(rows, double[:, ::1] out):
    """Take rows' rows from the lower triangle of `out`, in place."""
    cdef const double[:, ::1] band = np.ascontiguousarray(rows, np.float64)
    cdef int size = out.shape[0], count = band.shape[0]
    cdef double one = 1, minus_one = -1
    with nogil:
        dsyrk(b"U", b"N", &size, &count, &minus_one, <double *>&band[0, 0], &size, &one, &out[0, 0], &size)
