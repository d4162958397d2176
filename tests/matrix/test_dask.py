"""Dask arrays on a cluster of two worker processes."""

import os
import signal
import threading
import time
from dataclasses import replace
from types import SimpleNamespace

import dask
import dask.array as da
import distributed
import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from oracle import Case, assert_certified, sample
from test_inputs import assert_same, exact, usual
from test_out_of_core import chunked, wide
from test_plink import cohort

import blockcd as bc
from blockcd._data.matrix import genotypes
from blockcd._data.matrix.chunked import over_rows

CASE = usual("logistic", 90, 260)


@pytest.fixture(scope="module")
def cluster():
    options = dict(n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None)
    with distributed.LocalCluster(**options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2, timeout=60)
        yield client


def eventually(condition):
    for _ in range(600):
        if condition():
            return True
        time.sleep(0.1)
    return False


@pytest.mark.parametrize("convert", [np.asarray, np.asfortranarray, sp.csr_matrix, sp.csc_array, sp.coo_array])
@pytest.mark.parametrize("chunks", [(40, -1), (-1, 100), ((1, 50, 39), (259, 1))], ids=["rows", "columns", "both"])
def test_every_chunking(client, chunks, convert):
    result = bc.solve(CASE.problem(lambda X: chunked(X, convert, chunks)))
    assert_certified(CASE, result, exact(CASE).objective, 1e-6)


def test_arrays_inside_objects_reach_the_workers_aligned(client):
    def count_aligned(top, block, held):
        return int(held.values.flags.aligned)

    # One large array follows the pickle in the same message, so the length of a text moves it.
    for length in range(1, 9):
        held = SimpleNamespace(text="a" * length, values=np.ones(100_000))
        assert over_rows(count_aligned, [da.ones(6, chunks=2)], (held,)) == 3


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_a_gram_matrix_is_reduced_on_the_workers(client, convert):
    case = Case(*sample("squared", 400, 8), "squared", dict(l2=0.1), dict(fit_intercept=True))
    result = bc.solve(case.problem(lambda X: chunked(X, convert, (40, 5))), memory=1e4)
    assert_certified(case, result, case.optimum(), 1e-6)


def test_chunks_are_read_only_on_the_workers(client):
    here = os.getpid()

    def elsewhere(chunk):
        assert os.getpid() != here
        return chunk

    X = chunked(CASE.X).map_blocks(elsewhere, meta=CASE.X[:0, :0])
    assert_same(bc.solve(CASE.problem(lambda _: X), tol=1e-11), exact(CASE))


def test_unknown_sizes_and_empty_chunks(client):
    keep = (np.arange(90) % 5 > 0) & ((np.arange(90) < 30) | (np.arange(90) >= 60))
    X = da.from_array(CASE.X, (30, (100, 0, 160)))[da.from_array(keep, 30)]
    kept = replace(CASE, X=CASE.X[keep], y=CASE.y[keep])
    assert_same(bc.solve(kept.problem(lambda _: X), tol=1e-11), exact(kept))
    model = bc.Lasso(0.05).fit(X, da.from_array(kept.y))
    np.testing.assert_allclose(model.predict(X).compute(), kept.X @ model.coef_ + model.intercept_)
    assert np.isnan(X.shape[0])


def test_bad_arrays(client):
    X = CASE.X.copy()
    X[80, 200] = np.nan
    refusals = {
        r"X\[80, 200\] is nan": chunked(X),
        r"shape \(89, 260\), but \(90, 260\) is declared": da.from_array(CASE.X).map_blocks(lambda chunk: chunk[1:]),
        "complex": chunked(1j * CASE.X),
        "masked": da.ma.masked_invalid(chunked(X)),
        "2-D": chunked(X)[:, 0],
        "at least one row": chunked(X)[:0],
    }
    for message, bad in refusals.items():
        with pytest.raises(ValueError, match=message):
            bc.Problem(bad, CASE.y)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_predict_is_lazy(client, convert):
    model, X = bc.LogisticRegression().fit(CASE.X, np.where(CASE.y, "yes", "no")), chunked(CASE.X, convert)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("predict computed something")):
        labels, probabilities = model.predict(X), model.predict_proba(X)
    np.testing.assert_array_equal(labels.compute(), model.predict(CASE.X))
    np.testing.assert_allclose(probabilities.compute(), model.predict_proba(CASE.X))


def test_workers_scan_a_plink_file_and_not_the_caller(client, tmp_path, monkeypatch):
    X, dense, z = cohort(tmp_path)
    monkeypatch.setattr(genotypes, "TASK_BYTES", 1000)
    monkeypatch.setattr(genotypes.scans, "padded", lambda _: pytest.fail("the caller scanned"))
    found, expected = (bc.Lasso(0.1, tol=1e-12).fit(one, z) for one in (X[:, ::-1].distributed(), dense[:, ::-1]))
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-7)


def test_zarr(client, tmp_path):
    pytest.importorskip("zarr")
    X, y = wide(100, 400)
    da.from_array(X, (50, 200)).to_zarr(str(tmp_path / "X.zarr"))
    found, expected = (bc.Lasso(0.1, tol=1e-10).fit(data, y) for data in (da.from_zarr(str(tmp_path / "X.zarr")), X))
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-5)


def test_folds_in_memory_run_on_the_workers(client):
    def process(model, X, y):
        return os.getpid()

    with joblib.parallel_config("dask"):
        result = bc.cross_validate(CASE.problem(), [1.0], cv=3, scoring=process)
    assert set(result.scores.ravel()) <= set(client.run(os.getpid).values())


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a thread")
def test_ctrl_c_cancels_the_outstanding_work(client, cluster, tmp_path):
    def held(chunk):
        if (tmp_path / "hold").exists():
            (tmp_path / f"started {time.monotonic_ns()}").touch()
        while (tmp_path / "hold").exists():
            time.sleep(0.02)
        return chunk

    def interrupt():
        eventually(lambda: any(tmp_path.glob("started*")))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    problem = CASE.problem(lambda X: da.from_array(X, (9, -1)).map_blocks(held, meta=X[:0, :0]))
    (tmp_path / "hold").touch()
    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt) as caught:  # a notebook keeps the traceback too
        bc.solve(problem)
    forgotten = eventually(lambda: not cluster.scheduler.tasks)
    (tmp_path / "hold").unlink()
    assert forgotten and caught.traceback
    assert len(list(tmp_path.glob("started*"))) <= 2
    assert bc.solve(problem).converged


@pytest.mark.parametrize("tall", [False, True])
def test_a_lost_worker_changes_nothing(tall, client, tmp_path):
    def fatal(chunk):
        """Kills one worker, part of the way through a read of X."""
        try:
            (tmp_path / "armed").unlink()
        except FileNotFoundError:
            return chunk
        os._exit(1)

    case = Case(*sample("logistic", 400, 8), "logistic", dict(l1=0.01), dict(fit_intercept=True)) if tall else CASE
    held = chunked(case.X).persist()
    problem = case.problem(lambda X: held.map_blocks(fatal, meta=X[:0, :0]))
    problem = problem.replace(y=da.from_array(case.y, 90).persist()) if tall else problem
    expected, before = bc.solve(problem, callback=lambda _: None), set(client.run(os.getpid).values())
    found = bc.solve(problem, callback=lambda state: (tmp_path / "armed").touch() if state.n_passes == 1 else None)
    assert len(before - set(client.run(os.getpid).values())) == 1
    np.testing.assert_array_equal(found.coef, expected.coef)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_additive_model(storage):
    X, y = sample("squared", 90, 6)
    lazy = da.from_array(X, chunks=(30, 6)).map_blocks(storage)
    found, expected = (bc.SparseAdditiveRegressor(alpha=0.05, tol=1e-12).fit(one, y) for one in (lazy, X))
    np.testing.assert_allclose(found.predict(lazy), expected.predict(X), atol=1e-4)
