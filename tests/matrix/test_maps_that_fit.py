"""A memory map within the budget is an array like any other. joblib hands its workers large arrays as such maps."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import SMOOTH_LOSSES, Case, all_options, sample

import blockcd as bc
from blockcd._data.matrix import dense


@pytest.fixture
def on_disk(tmp_path):
    def on_disk(X):
        np.save(file := tmp_path / f"{len(list(tmp_path.iterdir()))}.npy", X)
        return np.load(file, mmap_mode="r")

    return on_disk


def assert_identical(found, expected):
    assert found.info == expected.info
    assert_array_equal(found.coef, expected.coef)
    assert_array_equal(found.intercept, expected.intercept)


def uses_X(model, X, y):
    return -np.mean((X @ model.coef_ + model.intercept_ - y) ** 2)


@pytest.mark.parametrize("loss", SMOOTH_LOSSES)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_same_routes_and_bits(loss, order, penalty, on_disk):
    case = Case(*sample(loss, 40, 200), loss, {penalty: 0.05}, all_options(40))
    array = case.problem(lambda X: np.asarray(X, order=order))
    mapped = array.replace(X=on_disk(array.X))
    for options in {}, dict(memory=array.X.nbytes), dict(method="gd-backtracking", tol=0, max_passes=3):
        assert_identical(bc.solve(mapped, **options), bc.solve(array, **options))
    assert_identical(bc.solve_path(mapped, 3, eps=0.3)[-1], bc.solve_path(array, 3, eps=0.3)[-1])


@pytest.mark.parametrize(("dtype", "itemsize"), [("f8", 8), ("f4", 4), ("i1", 1), ("u1", 8)])
def test_the_budget_decides_for_each_fit(dtype, itemsize, on_disk):
    X, y = sample("squared", 40, 200)
    problem = bc.Problem(on_disk((X > 0).astype(dtype)), y, penalty=bc.Penalty(l2=1))
    size = X.size * itemsize
    for memory in size, size - 1, None, 0:
        outside = "out-of-core" in str(bc.solve(problem, memory=memory).info)
        assert outside == (memory in (size - 1, 0))


def test_a_map_that_fits_is_not_copied(on_disk):
    X, y = sample("squared")
    X = on_disk(X)
    held = bc.Problem(X, y)._under(None).X
    assert np.shares_memory(held, X)
    assert not held.flags.writeable


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["f8", "f4", "i1", "i2", ">f8"])
def test_estimators_fit_and_predict_the_same_bits(order, dtype, on_disk, monkeypatch):
    monkeypatch.setattr(dense, "TILE", 2**10)
    X, y = sample("squared", 150, 50)
    X = (10 * X).astype(dtype, order)
    mapped = on_disk(X)
    found, expected = (bc.LassoCV(alphas=3, cv=2, eps=0.01).fit(data, y) for data in (mapped, X))
    assert_array_equal(found.mse_path_, expected.mse_path_)
    assert_array_equal(found.predict(mapped), expected.predict(X))
    assert_allclose(found.predict(mapped), X @ found.coef_ + found.intercept_)


@pytest.mark.parametrize("memory", [None, 1e9])
def test_a_scorer_gets_X(memory, on_disk):
    array = bc.Problem(*sample("squared"), penalty=bc.Penalty(1))
    found, expected = (
        bc.cross_validate(problem, [0.3, 0.1], scoring=uses_X, memory=memory)
        for problem in (array.replace(X=on_disk(array.X)), array)
    )
    assert_array_equal(found.scores, expected.scores)


@pytest.mark.parametrize("memory", [None, 0])
def test_worker_processes_give_the_serial_result(memory):
    problem = bc.Problem(*sample("squared", 400, 1000), penalty=bc.Penalty(1), fit_intercept=True)
    options = dict(cv=2, scoring=lambda model, X, y: -np.mean((X @ model.coef_ - y) ** 2), memory=memory)
    with joblib.parallel_config(backend="loky", n_jobs=2):
        found = bc.cross_validate(problem, [0.5, 0.2], **options)
    expected = bc.cross_validate(problem, [0.5, 0.2], **options)
    assert_array_equal(found.scores, expected.scores)
    assert_identical(found.path[-1], expected.path[-1])
