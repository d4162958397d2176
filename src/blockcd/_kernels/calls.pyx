"""Genotype calls as two-bit codes, four to a byte. The codes 0 to 3 stand for 2 copies, a missing call, 1 and 0."""

import numpy as np

from libc.stdint cimport int8_t, int64_t, uint8_t
from libc.string cimport memcpy, memset

from . cimport primitives as c
from .lines cimport table

from .columns import aligned

cdef enum:
    GROUP = 32  # lines that meet one band of some vectors
    BAND = 96  # blocks of a vector, or fewer of each of several, that stay in the first cache meanwhile

LARGEST_VALUE = c.BCD_LARGEST_VALUE


def has_integer_products():
    return table().integer_products != NULL


def count_codes(const uint8_t[:, ::1] lines, const Py_ssize_t[::1] which, Py_ssize_t length):
    """Return how often each code stands in each chosen line."""
    counts = np.empty((which.shape[0], 4), np.int64)
    cdef int64_t[:, ::1] out = counts
    with nogil:
        for i in range(which.shape[0]):
            table().count_codes(&lines[which[i], 0], length, &out[i, 0])
    return counts


def interleaved(vectors):
    """Return 8-bit vectors in lots, each laid out as `integer_products` reads it: by block, vector, code and byte."""
    count, length = vectors.shape
    blocks = -(-length // (4 * c.BCD_BLOCK))
    padded = np.zeros((count, blocks, c.BCD_BLOCK, 4), np.int8)
    padded.reshape(count, -1)[:, :length] = vectors
    lots = []
    for some in np.array_split(padded, -(-count // c.BCD_INTEGER_VECTORS)):
        lot = aligned((blocks * len(some), 4 * c.BCD_BLOCK), np.int8).reshape(blocks, len(some), 4, c.BCD_BLOCK)
        lot[:] = some.transpose(1, 0, 3, 2)
        lots.append(lot)
    return lots


def integer_products(
    const uint8_t[:, ::1] lines, const Py_ssize_t[::1] which, const uint8_t[:, ::1] values,
    const int8_t[:, :, :, ::1] lot, double[:, ::1] out,
):
    """Add to out[i] the products of line which[i], whose codes stand for values[i], with a lot of vectors."""
    cdef Py_ssize_t size = which.shape[0], count = lot.shape[1], height = BAND // count
    cdef Py_ssize_t whole = lines.shape[1] // c.BCD_BLOCK, rest = lines.shape[1] % c.BCD_BLOCK
    cdef Py_ssize_t group, first, last, band, top, i, k
    cdef uint8_t[GROUP][32] tables
    cdef uint8_t[c.BCD_BLOCK] end
    cdef const uint8_t *ahead
    memset(end, 0, sizeof(end))
    with nogil:
        for group in range((size + GROUP - 1) // GROUP):
            first = group * GROUP
            last = min(first + GROUP, size)
            for i in range(first, last):
                for k in range(16):
                    tables[i - first][k] = values[i, k & 3]
                    tables[i - first][16 + k] = values[i, k >> 2]

            for band in range((whole + height - 1) // height):
                top = band * height
                for i in range(first, last):
                    if i + 1 < last:
                        ahead = &lines[which[i + 1], top * c.BCD_BLOCK]
                    elif top + height < whole:
                        ahead = &lines[which[first], (top + height) * c.BCD_BLOCK]
                    else:
                        ahead = &lines[which[min(last, size - 1)], 0]
                    table().integer_products(
                        &lines[which[i], top * c.BCD_BLOCK], tables[i - first], min(height, whole - top),
                        &lot[top, 0, 0, 0], count, &out[i, 0], ahead,
                    )

            for i in range(first, last if rest else first):  # a whole block could reach past the end of the file
                memcpy(end, &lines[which[i], whole * c.BCD_BLOCK], rest)
                table().integer_products(end, tables[i - first], 1, &lot[whole, 0, 0, 0], count, &out[i, 0], end)


def take_codes(const uint8_t[:, :] lines, const Py_ssize_t[::1] rows, uint8_t[:, :] out):
    """Pack some entries of each line anew."""
    cdef Py_ssize_t i, j
    with nogil:
        for j in range(lines.shape[0]):
            memset(&out[j, 0], 0, out.shape[1])
            for i in range(rows.shape[0]):
                out[j, i >> 2] |= (lines[j, rows[i] >> 2] >> 2 * (rows[i] & 3) & 3) << 2 * (i & 3)


def pack(const int8_t[::1] copies, uint8_t[::1] out):
    """Write the codes of four counts for each byte of `out`. A missing count is -9, whose lowest two bits are set."""
    cdef const int8_t *x = &copies[0]
    cdef uint8_t *codes = &out[0]
    cdef uint8_t counts
    cdef Py_ssize_t i, size = out.shape[0]
    with nogil:
        for i in range(size):
            counts = x[4 * i] & 3 | (x[4 * i + 1] & 3) << 2 | (x[4 * i + 2] & 3) << 4 | (x[4 * i + 3] & 3) << 6
            codes[i] = ~(counts ^ (counts >> 1 & 0b01010101))  # 0, 1, 2 and 3 become 3, 2, 0 and 1, with no branch
