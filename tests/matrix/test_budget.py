"""What keeps a fit within its budget, or says why it cannot."""

import pickle
import re
import tracemalloc

import dask.array as da
import numpy as np
import pytest

import blockcd as bc


def sample(n, d):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d), np.float32)
    return X, X[:, :3].sum(axis=1) + X[:, 0] ** 2 + rng.standard_normal(n)


def traced(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture(params=["zarr", "hdf5", "hdf5 in chunks"])
def stored(request, tmp_path):
    def store(X):
        if request.param == "zarr":
            array = pytest.importorskip("zarr").open(
                str(tmp_path / "X.zarr"), mode="w", shape=X.shape, chunks=(500, 700), dtype=X.dtype
            )
            array[:] = X
            return array
        file = pytest.importorskip("h5py").File(tmp_path / "X.h5", "w")
        request.addfinalizer(file.close)
        return file.create_dataset("X", data=X, chunks=(500, 700) if "chunks" in request.param else None)

    return store


def test_zarr_and_hdf5_are_read_in_tiles(stored):
    X, y = sample(3000, 8000)
    array, expected = stored(X), bc.Lasso(0.2, tol=1e-10).fit(X, y)
    model, peak = traced(lambda: bc.Lasso(0.2, tol=1e-10, memory=4e7, n_threads=1).fit(array, y))
    assert peak < 4e7 < X.nbytes / 2
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    predictions, peak = traced(lambda: model.predict(array))
    assert peak < X.nbytes / 2 and np.allclose(predictions, expected.predict(X), atol=1e-5)


def test_an_array_that_fits_is_loaded(stored):
    X, y = sample(500, 700)
    problem = bc.Problem(stored(X), y, penalty=bc.Penalty(0.2))
    for one in problem, pickle.loads(pickle.dumps(problem)):
        np.testing.assert_allclose(bc.solve(one).coef, bc.solve(problem.replace(X=X)).coef, atol=1e-12)


def test_a_path_that_outgrows_its_budget_keeps_its_finished_points():
    X, y = sample(4000, 1500)
    problem = bc.Problem(da.from_array(X, (2000, 750)), y, penalty=bc.Penalty(1), fit_intercept=True)
    with pytest.raises(MemoryError, match=r"would fit in memory=.* points of 12") as caught:
        bc.solve_path(problem, 12, eps=1e-3, memory=2e6)
    path = pickle.loads(pickle.dumps(caught.value)).path
    assert 4 < len(path) < 12 and path.converged.all()
    np.testing.assert_allclose(path.predict(X), bc.solve_path(problem.replace(X=X), path.alphas).predict(X), atol=0.01)


@pytest.mark.parametrize("shape", [(100_000, 60), (200, 40_000)])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_budget_below_the_overhead_is_refused_with_one_that_holds(shape, loss, tmp_path):
    X, y = sample(*shape)
    np.save(tmp_path / "X.npy", np.asfortranarray(np.hstack([X, X[:, ::-1]]), np.float64))
    problem = bc.Problem(np.load(tmp_path / "X.npy", "r"), y > 0, loss, bc.Penalty(0.1), fit_intercept=True)
    with pytest.raises(MemoryError, match="least that would do") as caught:
        bc.solve(problem, memory=1e6, n_threads=1)
    least = float(re.search(r"would do is memory=(\S+)", str(caught.value))[1])
    result, peak = traced(lambda: bc.solve(problem, memory=least, n_threads=1))
    assert result.converged and result.info["solver"] != "primal" and peak < least < problem.X.nbytes


@pytest.mark.parametrize("storage", ["array", "map", "dask"])
def test_additive_models_keep_to_the_budget(storage, tmp_path):
    X, y = sample(5000, 400)
    np.save(tmp_path / "X.npy", X)
    held = {"array": X, "map": np.load(tmp_path / "X.npy", "r"), "dask": da.from_array(X, (2500, 20))}[storage]
    expected = bc.SparseAdditiveRegressor(0.1).fit(X, y)
    model, peak = traced(lambda: bc.SparseAdditiveRegressor(0.1, memory=3e7, n_threads=1).fit(held, y))
    assert peak < 3e7 < 8 * 5 * X.size / 2 and model.selected_features_.tolist() == [0, 1, 2]
    np.testing.assert_allclose(model.predict(held), expected.predict(X), atol=1e-5)
