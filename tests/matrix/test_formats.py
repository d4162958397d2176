"""Every type, layout and sparse form gives the fit of a plain float64 array, and is left unchanged."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from oracle import sample
from test_inputs import assert_same, both_ways, every_loss, exact, usual

import blockcd as bc

pl = pytest.importorskip("polars")

TYPES = {
    "int": lambda a: a.astype(int),
    "uint8": lambda a: a.astype(np.uint8),
    "bool": lambda a: a.astype(bool),
    "float16": lambda a: a.astype(np.float16),
    "long double": lambda a: a.astype(np.longdouble),
    "object": lambda a: a.astype(object),
    "list": np.ndarray.tolist,
    "unmasked": np.ma.masked_invalid,
    "pandas": pd.DataFrame,
    "nullable": lambda a: pd.DataFrame(a).astype("Int64"),
    "nullable bool": lambda a: pd.DataFrame(a).astype("boolean"),
    "pandas sparse": lambda a: pd.DataFrame(a).astype(pd.SparseDtype(float, 0)),
    "pandas sparse, filled with 1": lambda a: pd.DataFrame(a).astype(pd.SparseDtype(float, 1)),
    "polars": pl.DataFrame,
}


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_types(loss, kind):
    X, y = sample("logistic")
    case, convert = replace(usual(loss), X=1.0 * (X > 0), y=y), TYPES[kind]
    problem = replace(case, y=convert(y[:, None])).problem(convert)
    for result in both_ways(problem, tol=1e-10):
        np.testing.assert_allclose(result.coef.ravel(), exact(case).coef, atol=1e-4)


@pytest.mark.parametrize("library", [pd, pl])
def test_names_are_kept(library):
    frame = library.DataFrame({"b": [1.0, 2, 4], "a": [0, 1, 1]})
    problem = bc.Problem(frame, library.Series([1.0, 2, 3]), penalty=bc.Penalty(1))
    assert bc.solve_path(problem.replace(fit_intercept=True), 3)[1:].feature_names == ("b", "a")


def unaligned(a):
    copy = np.zeros(a.nbytes + 1, np.uint8)[1:].view(a.dtype).reshape(a.shape)
    copy[...] = a
    return copy


def mapped(a, folder):
    file = folder / f"{len(list(folder.iterdir()))}.npy"
    np.save(file, a)
    return np.load(file, mmap_mode="r")


LAYOUTS = {
    "strided": lambda a, _: a.repeat(2, axis=-1)[..., ::2],
    "every other row": lambda a, _: a.repeat(2, axis=0)[::2],
    "reversed": lambda a, _: np.flip(np.flip(a).copy()),
    "reversed rows": lambda a, _: a[::-1].copy()[::-1],
    "reversed columns": lambda a, _: np.asfortranarray(a[..., ::-1])[..., ::-1],
    "big-endian": lambda a, _: a.astype(a.dtype.newbyteorder()),
    "unaligned": lambda a, _: unaligned(a),
    "memory-mapped": mapped,
    "memory-mapped, beyond the budget": mapped,
}


@every_loss
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(loss, layout, tmp_path, monkeypatch):
    if "beyond" in layout:
        monkeypatch.setattr("blockcd._data.matrix.mapped.Mapped.fits", lambda *_: False)

    def arrange(array):
        array = LAYOUTS[layout](array, tmp_path)
        array.flags.writeable = False
        given.append((array, array.tobytes()))
        return array

    case, given = usual(loss), []
    rows, weights = dict(sample_weight=np.arange(60.0) % 4, offset=np.linspace(-1, 1, 60)), np.linspace(1, 2, 12)
    expected = exact(replace(case, penalty=case.penalty | dict(weights=weights), options=case.options | rows))
    options = case.options | {name: arrange(value) for name, value in rows.items()}
    case = replace(case, y=arrange(case.y), penalty=case.penalty | dict(weights=arrange(weights)), options=options)
    for result in both_ways(case.problem(arrange), tol=1e-10, x0=arrange(expected.coef / 2)):
        assert_same(result, expected)
    assert all(array.tobytes() == before for array, before in given)


def with_arrays(X, convert_data, convert_indices):
    X = sp.csc_array(X)
    X.data, X.indices, X.indptr = convert_data(X.data), convert_indices(X.indices), convert_indices(X.indptr)
    return X


def untidy(X, kind):
    """Unsorted, each entry stored in two halves, and zeros stored too."""
    lines = X.T if kind is sp.csc_array else X
    order = np.tile(np.arange(lines.shape[1])[::-1], 2)
    starts = np.arange(len(lines) + 1) * len(order)
    return kind((lines[:, order].ravel() / 2, np.tile(order, len(lines)), starts), shape=X.shape)


SPARSE_FORMS = {
    f"{name}_{kind}": getattr(sp, f"{name}_{kind}")
    for name in ("csc", "csr", "coo", "lil", "dok", "bsr", "dia")
    for kind in ("array", "matrix")
} | {
    "blocks": lambda X: sp.bsr_array(X, blocksize=(3, 2)),
    "int64": lambda X: with_arrays(X, np.asarray, np.int64),
    "uint16": lambda X: with_arrays(X, np.asarray, np.uint16),
    "float32": lambda X: with_arrays(X, np.float32, np.int64),
    "unaligned": lambda X: with_arrays(X, unaligned, unaligned),
    "strided": lambda X: with_arrays(X, *[lambda a: a.repeat(2)[::2]] * 2),
    "big-endian": lambda X: with_arrays(X, *[lambda a: a.astype(a.dtype.newbyteorder())] * 2),
    "spare room": lambda X: with_arrays(X, lambda a: np.append(a, np.nan), np.asarray),
    "untidy csc": lambda X: untidy(X, sp.csc_array),
    "untidy csr": lambda X: untidy(X, sp.csr_array),
    "untidy coo": lambda X: untidy(X, sp.csr_array).tocoo(),
}


@pytest.mark.parametrize("form", SPARSE_FORMS)
@pytest.mark.parametrize("loss", ["squared", "multinomial", "hinge"])
def test_sparse_forms(loss, form):
    case = usual(loss)
    case.X[:, 5], case.X[7], case.options["standardize"] = 0, 0, True
    X = SPARSE_FORMS[form](case.X)
    before = {name: value.copy() for name, value in vars(X).items() if isinstance(value, np.ndarray)}
    for result in both_ways(case.problem(lambda _: X), tol=1e-10):
        assert_same(result, exact(case))
    for name, value in before.items():
        np.testing.assert_array_equal(getattr(X, name), value, strict=True)


@pytest.mark.parametrize("kind", ["coo", "csc"])
@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint8])
def test_repeated_entries_add_up_as_scipy_adds_them(dtype, kind):
    X = sp.csc_array((np.full(4, 100).astype(dtype), [0, 0, 1, 2], [0, 3, 4]), shape=(3, 2)).asformat(kind)
    sparse, dense = (bc.solve(bc.Problem(matrix, [1, 2, 3])) for matrix in (X, X.toarray()))
    np.testing.assert_allclose(sparse.coef, dense.coef)
