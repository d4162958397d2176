import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Case, assert_certified
from scipy.interpolate import CubicSpline

import blockcd as bc
from blockcd.additive import SplineBasis

pl = pytest.importorskip("polars")


def features(n=80, seed=0):
    """Uniform, heavy-tailed, mostly zero, binary, three-valued and constant columns."""
    rng = np.random.default_rng(seed)
    mostly_zero = rng.standard_normal(n) * (rng.random(n) < 0.3)
    few = rng.integers(0, 2, n), rng.choice([0, 0.001, 5], n), np.full(n, 7)
    return np.column_stack([rng.uniform(-2, 2, n), rng.lognormal(0, 2, n), mostly_zero, *few])


def test_each_block_is_centred_and_orthonormal_under_the_weights():
    X, weights = features(), np.random.default_rng(1).integers(0, 10, 80)
    basis = SplineBasis(X, sample_weight=weights)
    B, shares = basis.transform(X), weights / weights.sum()
    assert_array_equal(np.bincount(basis.groups), [5, 5, 5, 1, 2, 1])
    assert_allclose(shares @ B, 0, atol=1e-12)
    for j in range(5):
        block = B[:, basis.groups == j]
        assert_allclose(block.T @ (shares[:, None] * block), np.eye(block.shape[1]), atol=1e-12)
    assert not B[:, basis.groups == 5].any()


@pytest.mark.parametrize("extrapolation", ["constant", "linear"])
def test_it_recovers_a_natural_spline_inside_and_outside_the_range(extrapolation):
    x = np.linspace(1, 2, 41) ** 3
    truth = CubicSpline(x[::10], [0, 2, -1, 1, 3], bc_type="natural")
    basis = SplineBasis(x[:, None], 4, extrapolation=extrapolation)
    coef = basis.transform(x[:, None]).T @ truth(x) / len(x)
    grid = np.linspace(-20, 30, 500)
    nearest = grid.clip(1, 8)
    expected = truth(nearest) + (extrapolation == "linear") * truth(nearest, 1) * (grid - nearest)
    assert_allclose(basis.component(coef, 0, grid), expected - truth(x).mean(), atol=1e-10)


def test_few_values_get_a_level_each_and_never_overshoot():
    x, levels = np.repeat([0, 1e-4, 1, 50], 3), np.array([-3.0, 4, 0, -1])
    basis = SplineBasis(x[:, None])
    coef = basis.transform(x[:, None]).T @ np.repeat(levels, 3) / 12
    grid = np.append(x, np.linspace(-5, 60, 200))
    assert_allclose(basis.component(coef, 0, grid), np.interp(grid, x[::3], levels), atol=1e-10)


def test_values_that_differ_by_rounding_do_not_blow_up():
    x = np.array([0, 0.3, 0.1 + 0.2, 0.5, 0.7, 0.9, 1 - 1e-16, 1])
    assert np.abs(SplineBasis(x[:, None], 6).transform(np.linspace(0, 1, 99)[:, None])).max() < 5


def test_one_function_is_the_standardised_column():
    X = features()[:, :5]
    assert_allclose(np.abs(SplineBasis(X, 1).transform(X)), np.abs(X - X.mean(axis=0)) / X.std(axis=0), atol=1e-12)


def kernel(basis, X):
    """What a model can see of a basis, whatever its rotation."""
    return basis.transform(X) @ basis.transform(X).T


def test_weights_are_repeated_rows():
    X, weights = features(), np.random.default_rng(1).integers(0, 4, 80)
    expected = kernel(SplineBasis(X.repeat(weights, axis=0)), X)
    assert_allclose(kernel(SplineBasis(X, sample_weight=weights), X), expected, atol=1e-9)


@pytest.mark.parametrize(("scale", "shift"), [(1e-100, 0), (1e100, 0), (1, 2.0**30)])
def test_units_do_not_matter(scale, shift):
    X = np.round(features() * 4096) / 4096
    moved = X * scale + shift
    assert_allclose(kernel(SplineBasis(moved), moved), kernel(SplineBasis(X), X), atol=1e-9)


@pytest.mark.parametrize("form", [sp.csr_matrix, sp.csc_array, sp.coo_array, pd.DataFrame, pl.DataFrame, np.array])
def test_every_storage_gives_the_same_matrix(form):
    X = features()
    given = form(X)
    expected = SplineBasis(X, extrapolation="linear").transform(X)
    basis = SplineBasis(given, extrapolation="linear")
    matrix, shift = basis.sparse_transform(given)
    assert_array_equal(basis.transform(given), expected)
    assert_allclose(matrix.toarray() + shift, expected, atol=1e-12)
    assert matrix.nnz == np.count_nonzero(X[:, basis.groups])
    assert_array_equal(given.toarray() if sp.issparse(given) else given, features())


@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial"])
def test_fits_agree_with_cvxpy(loss):
    X, rng = features(), np.random.default_rng(2)
    z = X[:, 0] ** 2 - 1.3 + X[:, 3] + 0.5 * rng.standard_normal(80)
    y = {"squared": z, "logistic": 1.0 * (z > 0.5), "multinomial": 1.0 * np.digitize(z, [0, 1])}[loss]
    weights = rng.integers(0, 4, 80)
    basis = SplineBasis(X, 4, sample_weight=weights)
    options = dict(fit_intercept=True, sample_weight=weights)
    case = Case(basis.transform(X), y, loss, dict(group=0.04, groups=basis.groups), options)
    result = bc.solve(case.problem())
    assert_certified(case, result, case.optimum(), 1e-6)
    selected = basis.selected(result.coef)
    assert {0, 3} <= set(selected) and 5 not in selected
    total = sum(basis.component(result.coef, j, X[:, j]) for j in selected)
    assert_allclose(total, case.X @ result.coef.T, atol=1e-12)


def test_names_are_kept_and_checked():
    frame = pd.DataFrame(features(), columns=list("abcdef"))
    basis = SplineBasis(frame)
    coef = np.arange(len(basis.groups))
    assert basis.component(coef, "b", 1.5) == basis.component(coef, 1, [1.5])[0]
    with pytest.raises(ValueError, match=r"X.columns\[0\] is f"):
        basis.transform(frame[list("fbcdea")])
    with pytest.raises(ValueError, match="'z' is not a column"):
        basis.component(coef, "z", 0)


def test_pickles_are_small_and_versioned():
    X = features(5000)
    basis = SplineBasis(X, extrapolation="linear")
    stored = pickle.dumps(basis)
    assert len(stored) < 4000 and b"scipy" not in stored
    assert_array_equal(pickle.loads(stored).transform(2 * X), basis.transform(2 * X))
    with pytest.raises(ValueError, match="newer blockcd"):
        basis.__setstate__({"format": 2})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda basis: SplineBasis([[1.0], [np.nan]]), r"X\[1, 0\] is nan"),
        (lambda basis: SplineBasis([[1e300], [-1e300]]), "scale of column 0"),
        (lambda basis: SplineBasis([1, 2]), "2-D"),
        (lambda basis: SplineBasis([[1]], 0), "df must be at least 1"),
        (lambda basis: SplineBasis([[1]], extrapolation="cubic"), "extrapolation must be one of"),
        (lambda basis: SplineBasis([[1]], sample_weight=[-1]), r"sample_weight\[0\]"),
        (lambda basis: basis.transform(sp.csr_array([[0, 1], [0, np.inf]])), r"X\[1, 1\] is inf"),
        (lambda basis: basis.transform([[1, 2, 3]]), "the 2 columns"),
        (lambda basis: basis.selected([1, 2, 3]), "one value per basis function"),
        (lambda basis: basis.component([1, 2], 2, 0), "from 0 to 1"),
        (lambda basis: basis.component([1, 2], 0, [np.nan]), r"x\[0\] is nan"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(SplineBasis(np.eye(2)))
