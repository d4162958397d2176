"""Nonsense is refused with the argument, the first bad position and what is allowed."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from oracle import LOSSES, STORAGES, Case, sample

import blockcd as bc

pl = pytest.importorskip("polars")

NAN, INF = np.nan, np.inf
X, Y = sample("logistic", 8, 3, density=1)


def spoilt(array, position, value):
    array = np.array(array, type(value))
    array[position] = value
    return array


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("storage", STORAGES.values())
@pytest.mark.parametrize("value", [NAN, INF, -INF])
def test_values_that_are_not_finite(value, storage, loss):
    data, y = sample(loss)
    for row, options in ((0, {}), (17, dict(sample_weight=np.arange(60) != 17, fit_intercept=True))):
        with pytest.raises(ValueError, match=rf"X\[{row}, 5\] is {value}: .*finite"):
            Case(spoilt(data, (row, 5), value), y, loss, dict(l2=1), options).problem(storage)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(X=X[0]), "X must be 2-D"),
        (dict(X=X[:0], y=[]), "X must be 2-D with at least one row"),
        (dict(X=sp.csr_array((8, 0))), "X must be 2-D with at least one row and one column"),
        (dict(X=X + 1j), "X must hold real numbers.*complex"),
        (dict(X=sp.csc_array(X + 1j)), "X must hold real numbers"),
        (dict(X=X.astype(str)), "X must hold real numbers"),
        (dict(X=[[1, 2], [3]]), "X must be a rectangular array"),
        (dict(X=None), "X is None"),
        (dict(X=np.ma.masked_equal(X, X[2, 1])), r"X\[2, 1\].*masked"),
        (dict(X=pd.DataFrame({"a": pd.array([1, None] * 4), "b": Y})), r"X\[1, 0\] is (<NA>|nan)"),
        (dict(X=pl.DataFrame({"a": [1, None] * 4, "b": Y})), r"X\[1, 0\] is nan"),
        (dict(X=pd.DataFrame({"a": Y, "b": ["1,5"] * 8})), "column 'b' of X is text"),
        (dict(X=[[10**400]] * 8), "X .*too large"),
        (dict(y=Y[1:]), r"y must have one value or row per row of X \(8\)"),
        (dict(y=spoilt(Y, 3, NAN)), r"y\[3\] is nan"),
        (dict(y=np.ma.masked_array(Y, np.arange(8) == 4)), r"y\[4\].*masked"),
        (dict(y=sp.csr_array(Y[:, None])), "y must be a dense array"),
        (dict(y=spoilt(Y, 2, 2.0), loss="logistic"), r"y\[2\] is 2.0: .*0 and 1"),
        (dict(y=np.ones(8), loss="logistic"), "y has one class"),
        (dict(sample_weight=Y, loss="logistic"), "y has one class among the rows of positive weight"),
        (dict(y=np.c_[Y, Y], loss="logistic"), "y has 2 columns"),
        (dict(loss="squared_hinge"), r"y\[\d\] is 0.0: .*-1 and 1"),
        (dict(y=2 * Y, loss="multinomial"), "y has no row .* in class 1"),
        (dict(y=1e18 * Y, loss="multinomial"), "y has no row .* in class 1"),
        (dict(y=spoilt(Y, 5, 0.5), loss="multinomial"), r"y\[5\] is 0.5"),
        (dict(y=spoilt(Y, 5, -1.0), loss="poisson"), r"y\[5\] is -1.0: .*at least 0"),
        (dict(y=0 * Y, loss="poisson", fit_intercept=True), "y is 0 on every row"),
        (dict(loss="logistik"), "loss must be one of .*'logistic'"),
        (dict(loss=bc.Huber), "loss must be a name or an instance"),
        (dict(penalty=0.1), "penalty must be a blockcd.Penalty"),
        (dict(sample_weight=spoilt(Y, 6, -1.0)), r"sample_weight\[6\] is -1.0: .*at least 0"),
        (dict(sample_weight=0 * Y), "sample_weight is all zero"),
        (dict(sample_weight=Y[1:]), r"sample_weight must have one value per row \(8\)"),
        (dict(offset=spoilt(Y, 1, INF)), r"offset\[1\] is inf"),
        (dict(offset=Y[1:]), r"offset must have shape \(8,\)"),
        (dict(offset=1e300 * Y, loss="poisson"), "loss is not finite .* offset"),
        (dict(fit_intercept="no"), "fit_intercept must be True or False"),
        (dict(standardise=True), "standardise"),
        (dict(penalty=bc.Penalty(weights=[1, 1])), r"weights must have one value per column \(3\)"),
        (dict(penalty=bc.Penalty(group=1, groups=[1, 1])), r"groups must have one value per column \(3\)"),
        (dict(penalty=bc.Penalty(group=1, group_weights=[1])), r"group_weights must have one value per group \(3\)"),
        (dict(penalty=bc.Penalty(group=1, upper=[0, 2, 0])), r"upper\[1\] is 2.0: .*0 or infinite"),
        (dict(penalty=bc.Penalty(lower=1, weights=[1, INF, 1])), r"lower\[1\] is 1.0: .*must admit 0"),
        (dict(penalty=bc.Penalty(lower=1e200)), "scale of lower"),
        (dict(penalty=bc.Penalty(1e200, weights=[1, 1e200, 1])), "scale of .*l1"),
        (dict(X=X * 1e-100, penalty=bc.Penalty(l2=1e200)), "scale of .*l2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_problem(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bc.Problem(**dict(X=X, y=Y) | changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(l1=-1), "l1 must be finite and at least 0"),
        (dict(l2=NAN), "l2 must be finite"),
        (dict(group=[1, 2]), "group must be a real number"),
        (dict(weights=[1, -1]), r"weights\[1\] is -1.0"),
        (dict(weights=[1, NAN]), r"weights\[1\] is nan"),
        (dict(weights=np.eye(2)), "weights must be a number or a vector"),
        (dict(lower=[0, 2], upper=1), r"lower\[1\] is 2.0: it must not exceed upper"),
        (dict(lower=[0, 0], upper=[1, 1, 1]), "lower has 2 values, but upper has 3"),
        (dict(upper=[1, NAN]), r"upper\[1\] is nan"),
        (dict(groups=[1, NAN]), r"groups\[1\] is nan"),
        (dict(groups=np.ma.masked_equal([1, 2], 2)), r"groups\[1\].*masked"),
        (dict(groups=["a", None]), "groups must be one label per column"),
        (dict(groups=[[0, 1], [2]]), "groups must be one label per column"),
        (dict(groups=["a", "b"], group_weights={"a": 1}), "group_weights .* differ at 'b'"),
    ],
    ids=str,
)
def test_penalty(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bc.Penalty(**arguments)


@pytest.mark.parametrize("entry", [bc.solve, bc.solve_path])
@pytest.mark.parametrize(
    "option",
    [
        *[dict(method="newton"), dict(order="shuffled"), dict(tol=-1), dict(tol=NAN), dict(tolerance=1)],
        *[dict(max_passes=1.5), dict(max_passes=-1), dict(x0=[1, 2]), dict(x0=[1, NAN, 3]), dict(n_threads=0)],
        *[dict(random_state="a"), dict(trace="yes"), dict(callback=3), dict(memory=-1)],
    ],
    ids=str,
)
def test_options(option, entry):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        entry(bc.Problem(X, Y, penalty=bc.Penalty(1)), **option)


@pytest.mark.parametrize(
    "option",
    [
        *[dict(alphas=alphas) for alphas in (0, True, [], [1, -1], [1, NAN], [[1, 2]], "auto", None, [1e308])],
        *[dict(eps=0), dict(eps=2), dict(eps=-1, alphas=[1]), dict(progress="yes")],
    ],
    ids=str,
)
def test_path_options(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        bc.solve_path(bc.Problem(X, Y, penalty=bc.Penalty(10)), **option)


def test_grid_needs_a_penalty():
    with pytest.raises(ValueError, match="penalty is zero"):
        bc.solve_path(bc.Problem(X, Y))


DAMAGE = {
    "index too large": ("indices", lambda a: spoilt(a, 1, 99)),
    "negative index": ("indices", lambda a: spoilt(a, 1, -1)),
    "index past 32 bits": ("indices", lambda a: spoilt(a, 1, np.int64(2**32))),
    "fractional indices": ("indices", lambda a: a / 2),
    "few indices": ("indices", lambda a: a[:-1]),
    "few values": ("data", lambda a: a[:-1]),
    "falling": ("indptr", lambda a: spoilt(a, 1, a[2] + 1)),
    "past the end": ("indptr", lambda a: spoilt(a, -1, 999)),
    "late start": ("indptr", lambda a: spoilt(a, 0, 1)),
    "short": ("indptr", lambda a: a[:-1]),
    "empty": ("indptr", lambda a: a[:0]),
}


@pytest.mark.parametrize("kind", [sp.csc_array, sp.csr_matrix, lambda X: sp.bsr_array(X, blocksize=(2, 1))])
@pytest.mark.parametrize("damage", DAMAGE)
def test_broken_compressed_structure(damage, kind):
    broken, (name, spoil) = kind(X), DAMAGE[damage]
    setattr(broken, name, spoil(getattr(broken, name)))
    with pytest.raises(ValueError, match=r"X\.ind"):
        bc.Problem(broken, Y)


@pytest.mark.parametrize(
    ("kind", "spoil"),
    [
        (sp.coo_array, lambda A: A.row.put(0, 8)),
        (sp.coo_array, lambda A: A.col.put(0, -1)),
        (sp.coo_array, lambda A: setattr(A, "data", A.data[1:])),
        (sp.lil_array, lambda A: A.rows[0].append(1)),
        (sp.lil_array, lambda A: (A.rows[0].append(3), A.data[0].append(1.0))),
        (sp.dia_array, lambda A: setattr(A, "offsets", A.offsets[1:])),
    ],
)
def test_other_broken_structure(kind, spoil):
    broken = kind(X)
    spoil(broken)
    with pytest.raises(ValueError, match=r"X\."):
        bc.Problem(broken, Y)


def test_requests_past_all_memory_are_refused():
    with pytest.raises(MemoryError, match=r"alphas needs about .* GB"):
        bc.solve_path(bc.Problem(X, Y, penalty=bc.Penalty(1)), 10**12)
    with pytest.raises(MemoryError, match="too many classes"):
        bc.Problem(np.ones((10**6, 1)), np.arange(10**6), "multinomial")
    with pytest.raises(MemoryError, match="X needs about"):
        bc.Problem(sp.coo_array((8, 10**13)), Y)
