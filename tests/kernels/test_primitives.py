"""The vector primitives of each format and instruction set against NumPy, at every length around a vector."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit, kl_div, log_softmax, rel_entr

from blockcd._data.matrix import resident
from blockcd._kernels.columns import Columns
from blockcd._kernels.lines import PANEL, Lines, quantised_span
from blockcd._kernels.model import Model
from blockcd._kernels.vectors import add_product, inner_products, poisson, softmax, softplus, softplus_gaps

pytestmark = pytest.mark.usefixtures("instruction_set")
LENGTHS = [*range(1, 36), 63, 64, 65, 131, 1003, 4099, 8231]
DENSE = [(np.float64, None), (np.float32, None), (np.int8, None)]
SPARSE = [(value, index) for value in (np.float64, np.float32) for index in (np.int32, np.int64)]


def examples(value, index):
    """Three lines, the same in NumPy, some weights and a vector."""
    rng = np.random.default_rng(0)
    for n in LENGTHS:
        A = (rng.uniform(-127, 127, (3, n)) * (rng.random((3, n)) < [[1], [0.5], [0]])).astype(value)
        if value is np.int16:
            lines, _ = quantised(Lines(A.astype(float)))
            A = entries(lines)
        elif index is None:
            centre = rng.standard_normal(3)
            lines, A = Lines(A, centre), A - centre[:, None]
        else:
            S = sp.csr_array(A)
            lines = Lines(S.data, indices=S.indices.astype(index), starts=S.indptr.astype(np.int64), length=n)
        yield lines, A.astype(float), rng.random(n), rng.standard_normal(n)


def quantised(lines):
    values, steps = np.ones((3, quantised_span(lines.length)), np.int16), np.empty(3)
    lines.quantise(np.arange(3), values, steps)
    return Lines(values, length=lines.length), steps


def entries(lines, steps=(1.0, 1.0, 1.0)):
    return Columns(lines, np.arange(3), np.array(steps), np.zeros(3, np.intp)).dense(0, lines.length)


def close(actual, expected, digits=13):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=10.0**-digits * (100 + abs(expected).max()))


@pytest.mark.parametrize(("value", "index"), DENSE + SPARSE)
def test_scans(value, index):
    for lines, A, h, v in examples(value, index):
        sums = np.empty((3, 3))
        for weights, w in ((h, h), (None, np.ones_like(h))):
            lines.moments(weights, v, sums, 0, 3)
            close(sums, np.array([A @ w, A**2 @ w, A @ v]))
        lines.dots(v, np.arange(3), sums[0])
        close(sums[0], A @ v)
        close(Columns.of(lines).scores(np.arange(1.0, 4), 1)[0], [1, 2, 3] @ A)


@pytest.mark.parametrize("value", [np.float64, np.float32, np.int8])
@pytest.mark.parametrize("count", [*range(1, 11), 37])
def test_dense_scans_take_every_line_once(value, count):
    rng = np.random.default_rng(count)
    stored, centre = rng.uniform(-127, 127, (count, 21)).astype(value), rng.standard_normal(count)
    lines, A = Lines(stored, centre), stored - centre[:, None]
    v, h, a = rng.standard_normal(21), rng.random(count), rng.standard_normal(count) * (rng.random(count) < 0.4)

    whole, parts, cut = np.empty((3, count)), np.empty((3, count)), count // 3
    lines.moments(None, v, whole, 0, count)
    close(whole, np.array([A.sum(axis=1), (A**2).sum(axis=1), A @ v]))
    lines.moments(None, v, parts, cut, count)
    lines.moments(None, v, parts, 0, cut)
    np.testing.assert_array_equal(parts, whole)

    chosen, dots = rng.permutation(count)[cut:], np.zeros(count)
    lines.dots(v, chosen, dots)
    close(dots, np.isin(np.arange(count), chosen) * (A @ v))

    lines.accumulate(a, total := v.copy())
    close(total, v + a @ A)
    close(Columns.of(lines).scores(a, 1)[0], a @ A)

    for weights, w in ((h, h), (None, np.ones(count))):
        sums = np.zeros((3, 21))
        lines.tally(v, weights, a, sums)
        close(sums, np.array([w @ (A - v), w @ (A - v) ** 2, a @ (A - v)]))


@pytest.mark.parametrize(("value", "index"), [*DENSE, (np.int16, None), *SPARSE])
def test_weighted_products(value, index):
    for lines, A, h, v in examples(value, index):
        columns = Columns(lines, np.arange(3), np.ones(3), np.zeros(3, np.intp))
        model, digits = Model(columns, np.zeros(3), np.zeros(3), 1), 5 if value is np.int16 else 13
        model.reset(0.0, v[None].copy(), h[None])
        close(model.gradients(np.arange(3)), A @ v, digits - 1)
        close(model.curvatures(np.arange(3)), A**2 @ h, digits)
        close(model.product(np.arange(3), np.ones(3)), (A * h) @ A.sum(axis=0), digits)


@pytest.mark.parametrize(("value", "index"), DENSE)
def test_tally_and_quantise(value, index):
    for lines, A, _, shift in examples(value, index):
        h, v, sums = np.array([0.2, 0.3, 0.5]), np.array([1.0, -2, 3]), np.zeros((3, len(shift)))
        lines.tally(shift, h, v, sums)
        close(sums, np.array([h @ (A - shift), h @ (A - shift) ** 2, v @ (A - shift)]))
        assert (abs(entries(*quantised(lines)) - A).max(axis=1) <= abs(A).max(axis=1) / 65000).all()


@pytest.mark.parametrize(("value", "index"), SPARSE)
def test_panel(value, index):
    for lines, A, _, v in examples(value, index):
        panel, out = np.cos(np.outer(v, np.arange(PANEL))), np.empty((PANEL, 3))
        lines.panel_dots(panel, np.arange(3), out)
        close(out.T, A @ panel)


@pytest.mark.parametrize("n", [1, 7, 512, 1100])
def test_inner_products(n):
    X = np.random.default_rng(0).standard_normal((130, n + 3))[:, 1:-2]
    for m in [*range(1, 30), 47, 48, 49, 101]:
        close(inner_products(X[:m]), X[:m] @ X[:m].T)
        close(inner_products(X[:m], X[m::2]), X[:m] @ X[m::2].T)
        total = np.ones((m, 9))
        inner_products(X[:m], X[:7], total[:, 1:8])
        close(total, 1 + np.pad(X[:m] @ X[:7].T, [(0, 0), (1, 1)]))
        close(inner_products(X[:m][::-1], np.asfortranarray(X)), X[:m][::-1] @ X.T)


@pytest.mark.parametrize("n", [1, 15, 16, 530, 1100])
def test_products_with_rows(n):
    rng = np.random.default_rng(0)
    for m, k in [(1, 5), (2, 1), (3, 7), (40, 13), (80, 6)]:
        A, B = rng.standard_normal((m, k)), rng.standard_normal((k, n + 2))[:, 1:-1]
        close(add_product(A, B, np.ones((m, n))), 1 + A @ B)


@pytest.mark.parametrize("storage", [np.ascontiguousarray, np.asfortranarray, np.float32, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("d", [1, 7, 8, 23, 24, 57, 130])
def test_weighted_gram_matrices(d, storage):
    rng = np.random.default_rng(0)
    X = rng.integers(-9, 9, (1300, d)) * (rng.random((1300, d)) < rng.random((1300, 1)) ** 4) * 1.0
    rows, weights, scales = np.arange(0, 1300, 2), rng.random(650), rng.random(d)
    A, matrix = np.c_[X * scales, np.ones(1300)][rows], resident(storage(X), keep_csr=True)
    close(matrix.sampled_gram(rows, weights, scales), A.T * weights @ A)
    close(resident(storage(X[:90])).row_products(scales), X[:90] * scales**2 @ X[:90].T)


@pytest.mark.parametrize("spread", [0.1, 10, 1000])
def test_softmax(spread):
    rng = np.random.default_rng(0)
    z, y = spread * rng.standard_normal((5, 203)), 1.0 * (rng.integers(5, size=203) == np.arange(5)[:, None])
    (values,), u, p = softmax(y, z)
    logs = log_softmax(z, axis=0)
    np.testing.assert_allclose(values, -(y * logs).sum(axis=0), rtol=1e-13, atol=1e-15)
    np.testing.assert_allclose(p, np.exp(logs), rtol=1e-12, atol=1e-300)
    np.testing.assert_allclose(u, p - y, atol=1e-15)


def test_poisson():
    z, y = np.linspace(-600, 250, 3401), np.resize([0, 1, 2.5, 1e6], 3401)
    found = poisson(np.array([y, np.log(np.maximum(y, 1))]), z, 300)
    np.testing.assert_allclose(found, [kl_div(y, np.exp(z)), np.exp(z) - y, np.exp(z)], rtol=1e-11)


def test_softplus():
    z = np.concatenate([np.linspace(-40, 40, 4001), np.linspace(-700, 700, 301), [1e-300, -1e300, 1e300]])
    y = np.resize([1.0, -1.0], len(z))
    expected = np.logaddexp(0, y * z), y * expit(y * z), expit(z) * expit(-z)
    np.testing.assert_allclose(softplus(y, z), expected, rtol=1e-13)
    np.testing.assert_allclose(softplus(y[:4001], z[:4001]), np.array(expected)[:, :4001], rtol=1e-14)


@pytest.mark.parametrize("factor", [0, 0.5, 0.8, 0.99, 0.9999, 1])
def test_softplus_gaps_are_a_close_upper_bound(factor):
    z = np.linspace(-30, 30, 601)
    q = factor * expit(z)
    exact = rel_entr(q, expit(z)) + rel_entr(1 - q, expit(-z))
    bound = softplus_gaps(np.ones(601), z, q, 0)
    assert (exact - 1e-14 <= bound).all() and (bound <= 1.1 * exact + 1e-14).all()


@pytest.mark.skipif(sys.platform != "linux", reason="needs memory that costs nothing until it is written")
def test_offsets_past_32_bits():
    far = 2**31 + 5
    try:
        values, indices = np.zeros(far + 2, np.float32), np.zeros(far + 2, np.int32)
    except MemoryError:
        pytest.skip("needs 17 GB of address space")
    values[far:], indices[far:], out = [2, 3], [0, 2], np.empty(1)
    lines = Lines(values, indices=indices, starts=np.array([far, far + 2]), length=3)
    lines.dots(np.array([1.0, 10, 100]), np.arange(1), out)
    assert out[0] == 302
