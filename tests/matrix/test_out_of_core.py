"""Memory maps, and Dask arrays on the local scheduler, give the fit of the same data in memory."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from itertools import count

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from oracle import SMOOTH_LOSSES, Case, all_options, assert_certified, sample
from test_inputs import assert_same, exact, usual

import blockcd as bc
from blockcd._data.matrix import dense, mapped, tile
from blockcd._data.matrix.budget import Budget
from blockcd._data.matrix.tiled import Tiled
from blockcd._solver.options import forced


@pytest.fixture(autouse=True)
def no_map_fits(monkeypatch):
    """These maps are small, and would otherwise be fitted as arrays."""
    monkeypatch.setattr(mapped.Mapped, "fits", lambda *_: False)


@pytest.fixture
def on_disk(tmp_path, monkeypatch):
    """Maps an array, in tiles so small that a test has several each way."""
    monkeypatch.setattr(mapped, "TILE_BYTES", 2**11)
    monkeypatch.setattr(mapped, "RUN_BYTES", 2**8)
    files = (tmp_path / f"{i}.npy" for i in count())

    def on_disk(X, order="C", mode="r"):
        np.save(file := next(files), np.asarray(X, order=order))
        return np.load(file, mmap_mode=mode)

    return on_disk


def chunked(X, convert=np.asarray, chunks=None):
    lazy = da.from_array(X, chunks or tuple(length // 2 + 1 for length in X.shape))
    return lazy.map_blocks(convert, meta=convert(X[:0, :0]))


@pytest.fixture(params=["C map", "F map", "dense chunks", "sparse chunks"])
def storage(request, on_disk):
    if request.param.endswith("map"):
        return lambda X: on_disk(X, request.param[0])
    return lambda X: chunked(X, sp.csr_array if "sparse" in request.param else np.asarray)


@pytest.fixture
def reads(monkeypatch):
    """The name of the task, and its arguments by strip, for each read of a map."""
    log, sums = [], mapped.Mapped.sums

    def logged(self, task, for_bands, for_strips, axis):
        log.append((task.__name__, [(self.strips[j].start, part) for j, part in for_strips.items()]))
        return sums(self, task, for_bands, for_strips, axis)

    monkeypatch.setattr(mapped.Mapped, "sums", logged)
    return log


def wide(n=200, d=3000):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, rng.uniform(0.05, 0.5, d), (n, d)).astype(np.int8)
    return X, X[:, :: d // 10] @ rng.standard_normal(10) + rng.standard_normal(n)


@pytest.mark.parametrize("loss", SMOOTH_LOSSES)
def test_every_loss_with_every_option(loss, storage):
    penalty = dict(l1=0.01, l2=0.01, group=0.01, groups=np.arange(40) % 8)
    case = Case(*sample(loss, 70, 40), loss, penalty, all_options(70))
    assert_certified(case, bc.solve(case.problem(storage), tol=1e-8), exact(case).objective, 1e-8)


@pytest.mark.parametrize("shape", [(400, 8), (60, 400)])
@pytest.mark.parametrize("intercept", [False, True])
def test_against_cvxpy(shape, intercept, storage):
    case = Case(*sample("squared", *shape), "squared", dict(l1=0.1), dict(fit_intercept=intercept))
    assert_certified(case, bc.solve(case.problem(storage), tol=1e-8), case.optimum(), 1e-8)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("n", [20, 200])
def test_large_means_constant_columns_and_rows_of_no_weight(loss, n, storage):
    case = usual(loss, n)
    case.X[:, 4] = 0.1
    case.options |= dict(standardize=True, sample_weight=1.0 * (np.arange(n) > 0.6 * n))
    moved = replace(case, X=case.X + 1e8 * (np.arange(12) % 3 == 0))
    result = bc.solve(moved.problem(storage), tol=1e-11)
    assert_same(result, exact(case))
    assert result.coef[4] == 0


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["f8", "f4", "i1", "u1", "?", ">f8"])
def test_types_of_map(dtype, order, on_disk):
    X, y = wide(150, 300)
    X = X.astype(dtype)
    problem = bc.Problem(X.astype(float), y, penalty=bc.Penalty(0.05), fit_intercept=True)
    assert_same(bc.solve(problem.replace(X=on_disk(X, order)), tol=1e-11), bc.solve(problem, tol=1e-11))


@pytest.mark.parametrize("convert", [np.asarray, np.asfortranarray])
def test_a_tile_is_widened_in_parts(convert, monkeypatch):
    monkeypatch.setattr(dense, "TILE", 2**12)
    monkeypatch.setattr(dense, "CACHED", 2**12)
    rng = np.random.default_rng(0)
    X, which, pivot = rng.integers(0, 3, (2100, 37), np.int8), np.arange(37), np.arange(37) % 3 * 0.5
    vectors, coefs = rng.standard_normal((3, 2100)), rng.standard_normal((3, 37))
    np.testing.assert_allclose(tile.rmatvec(convert(X), vectors, (which, pivot)), vectors @ (X - pivot))
    np.testing.assert_allclose(tile.matvec(convert(X), slice(None), (which, pivot, coefs)), coefs @ (X - pivot).T)


def test_views_of_a_map(on_disk):
    case = usual("squared", 120, 80)
    for view in np.s_[10:, 5:], np.s_[::-2, ::3], np.s_[:, ::-1]:
        part = replace(case, X=case.X[view], y=case.y[view[0]])
        assert_same(bc.solve(part.problem().replace(X=on_disk(case.X)[view]), tol=1e-11), exact(part))


@pytest.mark.parametrize("mode", ["c", "r+"])
def test_unsaved_changes_to_a_map_survive(mode, on_disk):
    case = usual("squared", 200, 40)
    X = on_disk(np.zeros_like(case.X), mode=mode)
    X[:] = case.X
    assert_same(bc.solve(case.problem().replace(X=X), tol=1e-11), exact(case))
    np.testing.assert_array_equal(X, case.X)


def test_threads_change_no_bit(on_disk):
    problem = usual("logistic", 200, 150).problem(on_disk)
    np.testing.assert_array_equal(bc.solve(problem, n_threads=1).coef, bc.solve(problem, n_threads=3).coef)


def test_a_bad_value_is_placed(storage):
    X, y = sample("squared", 70, 40)
    model = bc.Lasso(0.1).fit(X, y)
    X[65, 37] = np.nan
    with pytest.raises(ValueError, match=r"X\[65, 37\] is nan"):
        bc.Problem(storage(X), y)
    with pytest.raises(ValueError, match=r"X\[65, 37\] is nan"):
        np.asarray(model.predict(storage(X)))


@pytest.mark.parametrize(
    ("loss", "scoring"), [("squared", None), ("tasks", "r2"), ("logistic", "roc_auc"), ("multinomial", "accuracy")]
)
def test_cross_validation(loss, scoring, storage):
    case = replace(usual(loss), options=all_options(60))
    found, expected = (
        bc.cross_validate(problem, [3, 1], cv=2, scoring=scoring, tol=1e-10)
        for problem in (case.problem(storage), case.problem())
    )
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-4)


def test_estimators(storage):
    X, y = sample("multinomial")
    labels, outside = np.array(list("abc"))[y.astype(int)], storage(X)
    found, expected = (bc.LogisticRegression(l1_ratio=0.5).fit(data, labels) for data in (outside, X))
    np.testing.assert_allclose(found.predict_proba(outside), expected.predict_proba(X), atol=1e-6)
    assert found.score(outside, labels) == expected.score(X, labels)
    found, expected = (bc.LassoCV(alphas=4, cv=2, tol=1e-10).fit(data, y) for data in (outside, X))
    np.testing.assert_allclose(found.predict(outside), expected.predict(X), atol=1e-4)


# Working sets beyond the budget


@pytest.fixture
def nothing_gathered(monkeypatch):
    monkeypatch.setattr(Tiled, "gather", lambda *_: pytest.fail("columns were gathered"))


@pytest.mark.usefixtures("nothing_gathered")
@pytest.mark.parametrize("loss", [*SMOOTH_LOSSES, "own"])
@pytest.mark.parametrize("penalty", ["sparse", "ridge", "none"])
@pytest.mark.parametrize("intercept", [False, True])
def test_streaming(loss, penalty, intercept, on_disk):
    only_products = {} if penalty == "sparse" else dict(hessian=False)
    penalty = {
        "sparse": dict(l1=0.01, group=0.01, groups=np.arange(12) % 5, lower=[0, *[-np.inf] * 11]),
        "ridge": dict(l2=0.02, weights=[0, np.inf, *[1] * 10]),
        "none": {},
    }[penalty]
    case = Case(*sample(loss, 150), loss, penalty, all_options(150) | dict(fit_intercept=intercept))
    with forced(**only_products):
        result = bc.solve(case.problem(on_disk), tol=1e-8, memory=0)
    assert_certified(case, result, exact(case).objective, 1e-8)


@pytest.mark.usefixtures("nothing_gathered")
def test_a_streamed_path(storage):
    case = usual("logistic", 150)
    case.X[:, 1] += 1e7
    path = bc.solve_path(case.problem(storage), 3, eps=0.1, tol=1e-8, memory=0)
    np.testing.assert_allclose(path.objectives, bc.solve_path(case.problem(), 3, eps=0.1).objectives, rtol=1e-6)


def test_a_refusal_says_what_would_fit(on_disk):
    X, y = wide(100, 3000)
    problem = bc.Problem(X, y, penalty=bc.Penalty(l2=1, lower=-0.01), fit_intercept=True)
    expected = bc.solve(problem, tol=1e-10)
    with pytest.raises(MemoryError, match=r"needs \d+ columns of X at once") as caught:
        bc.solve(problem.replace(X=on_disk(X)), memory=1e5)
    enough = float(re.search(r"would fit in memory=(\S+)\. ", str(caught.value))[1])
    assert_same(bc.solve(problem.replace(X=on_disk(X)), tol=1e-10, memory=enough), expected)
    assert_same(bc.solve(problem.replace(X=on_disk(X, "F")), tol=1e-10, memory=1e5), expected)  # read in place


# What is read, and what is kept


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_path_shares_its_scans_and_gathers_each_column_once(loss, reads, tmp_path):
    X, y = wide()
    np.save(tmp_path / "X.npy", X)
    problem = bc.Problem(X, y if loss == "squared" else y > np.median(y), loss, bc.Penalty(1), fit_intercept=True)
    path = bc.solve_path(problem.replace(X=np.load(tmp_path / "X.npy", "r")), 100, eps=0.05)
    np.testing.assert_allclose(path.objectives, bc.solve_path(problem, 100, eps=0.05).objectives, rtol=1e-6)
    gathered = np.concatenate([left + which for name, parts in reads if name == "gather" for left, which in parts])
    assert len(reads) <= 25
    assert len(set(gathered)) == len(gathered) < X.shape[1] / 2


@pytest.mark.parametrize("convert", [np.asarray, sp.csc_array])
def test_a_full_store_evicts_the_oldest_columns(convert):
    X, asked = 1.0 + np.arange(600).reshape(30, 20), []
    matrix = bc.Problem(chunked(X, convert), X[:, 0])._canonical.matrix
    store = matrix.store(6.5 * matrix.sizes[0] / Budget(1).columns(matrix.sparse))
    store.gather = lambda features: asked.extend(features) or matrix.gather(features)
    for features in map(np.array, ([15, 1, 1, 2], [2, 3, 19], [3, 4, 5, 6], [19, 2, 1])):
        columns = store.fetch(features, np.ones(len(features)), np.zeros_like(features))
        np.testing.assert_array_equal(columns.dense(0, 30), X[:, features].T)
    assert asked == [1, 2, 15, 3, 19, 4, 5, 6, 1]


def test_a_working_set_is_cut_to_the_budget(on_disk):
    X, y = wide(100, 600)
    problem = bc.Problem(X, y, penalty=bc.Penalty(0.1), fit_intercept=True)
    expected = bc.solve(problem, tol=1e-10)
    memory = 1.3 * np.count_nonzero(expected.coef) * len(X) / Budget(1).columns(False)
    with forced(hessian=False):  # leaves no other way
        assert_same(bc.solve(problem.replace(X=on_disk(X)), tol=1e-10, memory=memory), expected)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.skipif("ASAN_OPTIONS" in os.environ, reason="the sanitizer holds on to freed memory")
@pytest.mark.parametrize(("order", "shape"), [("C", (5000, 5000)), ("F", (5000, 5000)), ("F", (50_000, 500))])
def test_the_process_stays_far_smaller_than_the_map(order, shape, tmp_path):
    file, rng = tmp_path / "X.npy", np.random.default_rng(0)
    X = rng.integers(0, 3, shape, np.int8).astype(float, order)
    np.save(file, X)
    code = f"""
import numpy as np, blockcd as bc
from blockcd._model.product import multiplier
def peak():
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
X = np.load({str(file)!r}, "r")
y = np.random.default_rng(0).standard_normal(len(X)) * (len(X) / 5000) ** 0.5
before = peak()
for penalty in bc.Penalty(l1=0.03), bc.Penalty(l2=100):
    assert bc.solve(bc.Problem(X, y, "squared", penalty, fit_intercept=True), memory=4e7, n_threads=1).coef.any()
assert multiplier(X, None)(np.ones((1, X.shape[1]))).any()
print(peak() - before)
"""
    grown = int(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout)
    file.unlink()
    assert grown < 4e7 < X.nbytes / 4


def test_named_methods_keep_to_the_budget(on_disk):
    case, options = Case(*sample("squared", 200, 100), "squared", dict(l1=0.1)), dict(method="bcgd", memory=1e5)
    with pytest.raises(MemoryError, match="would fit in memory="):
        bc.solve(case.problem(on_disk), **options)
    in_place = bc.solve(case.problem(lambda X: on_disk(X, "F")), **options)
    assert_certified(case, in_place, case.optimum(), 1e-6)
