"""Dask frames: rows keep their partners after a shuffle, and columns are judged whole."""

import gc
import pickle
import threading
import tracemalloc
import warnings
from contextlib import contextmanager
from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold

import blockcd as bc
from blockcd._data import dask_frames
from blockcd._data.matrix import chunked

pytestmark = pytest.mark.filterwarnings("error:.*Dask frame")

N, COLUMNS = 120, ["a", "b"]
rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": rng.normal(size=N), "b": rng.normal(size=N), "key": np.arange(N) % 10})
TABLE = TABLE.assign(
    y=TABLE.a + 2 * TABLE.b + rng.normal(size=N),
    weight=rng.uniform(0.1, 3, N),
    offset=rng.normal(size=N),
    fold=rng.integers(0, 2, N),
    row=rng.permutation(N),
)
KEYS = pd.DataFrame({"key": range(10)})
MOVES = {
    "merge": lambda frame: frame.merge(dd.from_pandas(KEYS, npartitions=2), on="key", broadcast=False),
    "broadcast": lambda frame: frame.merge(dd.from_pandas(KEYS, npartitions=2), on="key", broadcast=True),
    "index": lambda frame: frame.set_index("key"),
    "sort": lambda frame: frame.sort_values("key"),
    "tasks": lambda frame: frame.shuffle("key", shuffle_method="tasks"),
    "filter": lambda frame: frame.shuffle("key").query("key >= 0").repartition(npartitions=2),
}


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@contextmanager
def cluster():
    options = dict(n_workers=2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None)
    with distributed.LocalCluster(**options) as workers, distributed.Client(workers) as client:
        yield client


def lazy(table=TABLE, npartitions=3):
    return dd.from_pandas(table, npartitions=npartitions)


def in_parts(parts):
    """Return a Dask frame with just these partitions, each in its own types."""
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(lambda k: parts[k], range(len(parts)), meta=parts[0][:0], enforce_metadata=False)


def ridge(frame):
    vectors = dict(sample_weight=frame["weight"], offset=frame["offset"])
    return bc.Problem(frame[COLUMNS], frame["y"], penalty=bc.Penalty(l2=0.1), **vectors)


def assert_same_ridge(frame):
    assert_allclose(bc.solve(ridge(frame)).coef, bc.solve(ridge(TABLE)).coef, rtol=1e-8)


@pytest.mark.parametrize("move", MOVES)
def test_rows_keep_their_vectors(move):
    assert_same_ridge(MOVES[move](lazy()))


def by_labels(frame):
    problem = ridge(frame)
    choices = dict(cv=frame["fold"]), dict(cv=GroupKFold(2), groups=frame["fold"])
    return [bc.cross_validate(problem, [1], **choice, tol=1e-12).scores for choice in choices]


def by_estimator(frame):
    X, y = frame[COLUMNS], frame["y"]
    model = bc.RidgeCV([1.0], cv=frame["fold"]).fit(X, y)
    return [model.best_score_, model.score(X, y, frame["weight"], frame["offset"])]


def by_strata(frame):
    X, y = frame[COLUMNS], frame.assign(event=frame["a"] < 1)[["weight", "event"]]
    model = bc.CoxRegressor(tol=1e-12).fit(X, y, strata=frame["fold"])
    return [*model.coef_, model.score(X, y, strata=frame["fold"])]


def by_stack(frame):
    stack = bc.hstack([frame[["a"]], frame["b"]])
    return bc.RidgeCV([1.0], cv=frame["fold"], tol=1e-12).fit(stack, frame["y"]).coef_


@pytest.mark.parametrize("results", [by_labels, by_estimator, by_strata, by_stack])
def test_all_that_comes_from_one_shuffle_is_paired(results):
    assert_allclose(results(MOVES["merge"](lazy(npartitions=2))), results(TABLE), rtol=1e-5)


def test_a_shuffle_that_only_gives_a_statistic_moves_no_rows():
    frame = lazy(npartitions=2)
    X = frame[COLUMNS] / frame["key"].nunique()
    assert_allclose(bc.LinearRegression().fit(X, TABLE.a).coef_, [10, 0], atol=1e-8)


def test_a_shuffle_on_a_cluster_is_held_by_the_workers(tmp_path):
    lazy().to_parquet(tmp_path)
    with cluster() as client:
        moved = MOVES["merge"](dd.read_parquet(tmp_path))
        problem = ridge(moved)
        assert any(client.has_what().values())
        assert_allclose(bc.solve(problem).coef, bc.solve(ridge(TABLE)).coef, rtol=1e-8)
        with pytest.raises(ValueError, match="does not come from the same one"):
            bc.Problem(moved[COLUMNS], TABLE.y)
        kept = dd.read_parquet(tmp_path).shuffle("key").persist()
        assert bc.Problem(kept[COLUMNS], kept["y"].compute()).shape == (N, 2)


def test_a_shuffle_is_held_in_files_for_as_long_as_it_is_used(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        problem = ridge(MOVES["index"](lazy()))
    assert list(tmp_path.glob("blockcd-*"))
    stored = pickle.dumps(problem)
    del problem
    gc.collect()
    assert not list(tmp_path.glob("blockcd-*"))
    assert_allclose(bc.solve(pickle.loads(stored)).coef, bc.solve(ridge(TABLE)).coef, rtol=1e-8)


def test_a_shuffled_frame_is_not_gathered():
    rows, blocks = 20_000, 12

    def block(seed):
        frame = pd.DataFrame(np.random.default_rng(seed).normal(size=(rows, 8))).add_prefix("x")
        return frame.assign(key=seed)

    moved = dd.from_map(block, range(blocks)).set_index("key", divisions=list(range(blocks + 1)), shuffle_method="disk")
    problem = bc.Problem(moved[["x0", "x1"]], moved["x2"])  # the shuffle's own buffers are not measured
    tracemalloc.start()
    model = bc.LinearRegression().fit(moved, moved["x0"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert problem.shape[0] == rows * blocks and model.coef_[0] == pytest.approx(1)
    assert peak < 8 * 8 * rows * blocks / 2


def scrambled(frame):
    return frame.map_partitions(lambda part: part.sample(frac=1))


def test_an_order_that_changes_is_refused():
    frame = scrambled(lazy())
    with pytest.raises(ValueError, match=r"another order.*persist"):
        bc.Ridge().fit(frame[COLUMNS], frame["y"])
    assert_same_ridge(frame.persist())


STRANGERS = {
    "y in memory": lambda frame: bc.Ridge().fit(frame[COLUMNS], TABLE.y),
    "X in memory": lambda frame: bc.Ridge().fit(TABLE[COLUMNS], frame["y"]),
    "arrays": lambda frame: bc.Ridge().fit(frame[COLUMNS].to_dask_array(), frame["y"].to_dask_array()),
    "part": lambda frame: bc.hstack([frame[COLUMNS], np.zeros(N)]),
    "labels": lambda frame: bc.cross_validate(ridge(frame), [1], cv=TABLE.fold),
}


@pytest.mark.parametrize("call", STRANGERS)
def test_what_does_not_share_a_shuffle_is_refused(call):
    with pytest.raises(ValueError, match=r"does not come from the same one\. Its order changes"):
        STRANGERS[call](MOVES["merge"](lazy(npartitions=2)))


def test_an_order_that_may_change_gets_a_warning():
    moved = MOVES["tasks"](lazy(npartitions=2))
    with pytest.warns(UserWarning, match="y does not come from the same one"):
        model = bc.Ridge().fit(moved[COLUMNS], moved.compute().y)
    assert_allclose(model.coef_, bc.Ridge().fit(TABLE[COLUMNS], TABLE.y).coef_, rtol=1e-4)
    with pytest.warns(UserWarning, match="To pair them with its rows"):
        model.predict(moved[COLUMNS])


def test_a_sort_with_no_ties_has_one_order():
    moved, ordered = lazy(npartitions=2).sort_values("row"), TABLE.sort_values("row")
    model = bc.Ridge().fit(moved[COLUMNS], ordered.y)
    assert_allclose(model.coef_, bc.Ridge().fit(TABLE[COLUMNS], TABLE.y).coef_, rtol=1e-4)
    assert_allclose(model.predict(moved[COLUMNS]), model.predict(ordered[COLUMNS]))


def test_columns_of_one_array_from_a_shuffle_are_paired():
    array = MOVES["index"](lazy())[[*COLUMNS, "y"]].to_dask_array(lengths=True)
    problem = bc.Problem(array[:, :2], array[:, 2], bc.Quantile())
    assert_allclose(
        bc.solve(problem).coef, bc.solve(bc.Problem(TABLE[COLUMNS], TABLE.y, bc.Quantile())).coef, rtol=1e-4
    )


@pytest.mark.parametrize("move", ["merge", "tasks"])
def test_predictions_have_the_rows_of_a_persisted_frame(move):
    frame, model = MOVES[move](lazy()).persist(), bc.Ridge().fit(TABLE[COLUMNS], TABLE.y)
    assert_allclose(model.predict(frame[COLUMNS]), model.predict(frame.compute()[COLUMNS]))


def test_predictions_have_the_partitions_of_their_frame(tmp_path):
    table = TABLE.assign(text=np.where(TABLE.key > 4, "p", "q"))
    lazy(table, 6).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path).query("index < 20 or index >= 40")  # the second partition is empty
    model = bc.Ridge().fit(frame[["a", "text"]], frame["y"])
    predictions = model.predict(frame[["a", "text"]])
    assert predictions.chunks == ((20, 0, 20, 20, 20, 20),)
    kept = table.drop(range(20, 40))
    expected = bc.Ridge().fit(kept[["a", "text"]], kept.y).predict(kept[["a", "text"]])
    assert_allclose(frame.assign(prediction=predictions).compute().prediction, expected, atol=1e-4)
    classifier = bc.LogisticRegression().fit(kept[COLUMNS], kept.key % 3)
    for method in classifier.predict, classifier.predict_proba:
        assert_allclose(method(frame[COLUMNS]), method(kept[COLUMNS]))
    path = bc.solve_path(bc.Problem(kept[COLUMNS], kept.key % 3, "multinomial", bc.Penalty(l1=1)), 2)
    for kind in "response", "class":
        assert_allclose(path.predict(frame[COLUMNS], kind=kind), path.predict(kept[COLUMNS], kind=kind))


WORDS = np.repeat(["p", "q", "r"], 40)
BY_PARTITION = {
    "numbers at first": lambda: np.repeat(["1", "2", "3+"], 40),
    "identifiers in each part": lambda: [f"s{k % 40}" for k in range(N)],
    "missing at first": lambda: pd.Series(WORDS, dtype=object).where(np.arange(N) >= 40, None),
    "numbers and text": lambda: pd.Series([1] * 40 + [2.5] * 40 + ["x"] * 40, dtype=object),
    "decimals": lambda: [Decimal(k) / 7 for k in range(N)],
    "nullable": lambda: pd.array(np.arange(N) % 7, "Int64"),
    "truth values": lambda: np.arange(N) % 7 > 2,
}


@pytest.mark.parametrize("categories", [False, True])
@pytest.mark.parametrize("kind", BY_PARTITION)
def test_columns_are_judged_whole(kind, categories):
    frame = TABLE[["a"]].assign(column=BY_PARTITION[kind]())
    parts = [frame[top:bottom].infer_objects() for top, bottom in [(0, 0), (0, 40), (40, 80), (80, N)]]
    if categories:  # each partition has its own, as when Dask calls them unknown
        frame, *parts = (one.astype({"column": "category"}) for one in (frame, *parts))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The categories of")
        found, expected = (bc.Problem(X, TABLE.y) for X in (in_parts(parts), frame))
    assert found.feature_names == expected.feature_names
    assert_allclose(bc.hstack([found.X]).toarray(), bc.hstack([expected.X]).toarray())


@pytest.mark.parametrize(
    "column",
    [
        [f"s{k}" for k in range(N)],
        ["x"] * 5 + ["1,234"] * 115,
        np.where(np.isin(np.arange(N), [77, 110]), np.nan, 1),
        pd.array([1] * 50 + [None] * 70, "Int64"),
        pd.date_range("2020-01-01", periods=N),
    ],
)
def test_refusals_are_those_in_memory(column):
    frame = TABLE[["a"]].assign(column=column)
    with pytest.raises(ValueError) as in_memory:
        bc.Ridge().fit(frame, TABLE.y)
    with pytest.raises(ValueError) as on_dask:
        bc.Ridge().fit(lazy(frame), TABLE.y)
    assert str(on_dask.value) == str(in_memory.value)


def test_identifiers_are_refused_before_they_are_all_counted(monkeypatch):
    monkeypatch.setattr(dask_frames, "MOST_VALUES", 50)
    frame = lazy(pd.DataFrame({"name": [f"s{k}" for k in range(N)]}))
    with pytest.raises(ValueError, match="80 different values in 80 of its rows"):
        bc.Problem(frame, TABLE.y)
    assert bc.Problem(frame, TABLE.y, categorical="name").shape == (N, N)


@pytest.mark.parametrize("memory", [None, 5000])
def test_an_additive_model_predicts_other_levels_chunk_by_chunk(memory):
    frame = TABLE[["a"]].assign(text=WORDS)
    model = bc.SparseAdditiveRegressor().fit(frame, TABLE.y + (WORDS == "q"))
    expected = model.predict(frame[40:])
    assert_allclose(model.set_params(memory=memory).predict(lazy(frame[40:], 2)), expected)


@pytest.mark.parametrize("dtype", ["boolean", "Int64", "string", "category", "bool[pyarrow]"])
def test_labels_of_any_type(dtype):
    table = TABLE.assign(label=(TABLE.y > 0).astype(dtype))
    frame = lazy(table).query("index >= 40")  # the first partition is empty
    found = bc.RidgeClassifier().fit(frame[COLUMNS], frame["label"])
    expected = bc.RidgeClassifier().fit(table[COLUMNS][40:], table.label[40:])
    assert list(found.classes_) == list(expected.classes_)
    assert_allclose(found.coef_, expected.coef_)
    frame = lazy(table.assign(label=table.label.mask(table.index == 77)))
    with pytest.raises(ValueError, match=r"y\[77\] is nan"):
        bc.RidgeClassifier().fit(frame[COLUMNS], frame["label"])


@pytest.mark.parametrize("row", [7, 100])
def test_a_refused_y_is_named_by_its_row(row):
    y = da.from_array(np.where(np.arange(N) == row, -1.0, 1), 40)
    with pytest.raises(ValueError, match=rf"^y\[{row}\] is -1"):
        bc.PoissonRegressor().fit(da.from_array(TABLE[COLUMNS].to_numpy(), (40, 2)), y)


def test_a_dask_part_is_checked_at_prediction():
    X = TABLE[COLUMNS].to_numpy(copy=True)
    model = bc.Ridge().fit(X, TABLE.y)
    X[50, 1] = np.nan
    with pytest.raises(ValueError, match=r"X\[50, 0\] is nan"):
        model.predict(bc.hstack([X[:, 0], da.from_array(X[:, 1], 40)]))


def test_reads_that_overlap_leave_the_settings_of_the_process_alone():
    filters, threshold = list(warnings.filters), dask.config.get(chunked.LARGE_GRAPH)
    started, finish = threading.Event(), threading.Event()

    def slow():
        started.set()
        finish.wait(10)

    def outlast():
        finish.set()
        first.join()
        return list(warnings.filters), dask.config.get(chunked.LARGE_GRAPH)

    first = threading.Thread(target=chunked.compute, args=([dask.delayed(slow)()],))
    first.start()
    started.wait(10)
    ((during, raised),) = chunked.compute([dask.delayed(outlast)()])
    assert during == filters and raised != threshold
    assert warnings.filters == filters and dask.config.get(chunked.LARGE_GRAPH) == threshold
