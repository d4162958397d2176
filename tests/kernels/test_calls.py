"""Integer arithmetic on two-bit codes, which must be exact in every instruction set."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from blockcd._kernels import calls

pytestmark = pytest.mark.usefixtures("instruction_set")

LENGTHS = [1, 3, 31, 32, 33, 255, 256, 257, 1000, 25_001, 60_000]


def random_lines(length, count=37):
    """The bits that pad a line are random too."""
    lines = np.random.default_rng(length).integers(0, 256, (count, -(-length // 4)), np.uint8)
    return lines, (lines[:, :, None] >> [0, 2, 4, 6] & 3).reshape(count, -1)[:, :length]


def products(lines, which, values, vectors):
    if not calls.has_integer_products():
        pytest.skip("this instruction set multiplies in float64")
    sums = []
    for lot in calls.interleaved(vectors):
        sums.append(np.zeros((len(which), lot.shape[1])))
        calls.integer_products(lines, which, values, lot, sums[-1])
    return np.hstack(sums)


@pytest.mark.parametrize("length", LENGTHS)
def test_codes_are_counted(length):
    lines, codes = random_lines(length, 5)
    expected = [np.bincount(codes[j], minlength=4) for j in (4, 0, 2)]
    assert_array_equal(calls.count_codes(lines, np.array([4, 0, 2]), length), expected)


@pytest.mark.parametrize("length", LENGTHS)
def test_products_are_exact(length):
    rng = np.random.default_rng(0)
    lines, codes = random_lines(length)
    which = rng.permutation(len(lines))[:35]
    values = rng.integers(0, calls.LARGEST_VALUE + 1, (35, 4), np.uint8)
    entries = np.take_along_axis(values, codes[which], axis=1).astype(float)
    for count in 1, 2, 3, 4, 5, 6, 13:
        vectors = rng.integers(-127, 128, (count, length), np.int8)
        assert_array_equal(products(lines, which, values, vectors), entries @ vectors.T)


def test_the_largest_products_do_not_overflow():
    length = 2**20
    values = np.full((1, 4), calls.LARGEST_VALUE, np.uint8)
    for sign in 1, -1:
        vectors = np.full((1, length), sign * 127, np.int8)
        found = products(np.zeros((1, length // 4), np.uint8), np.array([0]), values, vectors)
        assert found.item() == sign * 127 * calls.LARGEST_VALUE * length


def test_counts_are_packed():
    out = np.empty(2, np.uint8)
    calls.pack(np.array([2, -9, 1, 0, 0, 0, 2, 1], np.int8), out)
    assert out.tolist() == [0b11_10_01_00, 0b10_00_11_11]
