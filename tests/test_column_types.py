"""The same values in every library and type, against levels and indicators that are written out by hand."""

import datetime
import pickle
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import blockcd as bc

pl = pytest.importorskip("polars")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Y = np.array([1.0, 2, 4, 8])
HAS_VIEWS = int(pa.__version__.partition(".")[0]) >= 18  # and casts them

LIBRARIES = {
    "table": lambda table: table,
    "chunks": lambda table: pa.concat_tables([table.slice(0, 1), table.slice(1)]),
    "batch": lambda table: table.to_batches()[0],
    "pandas": lambda table: table.to_pandas(),
    "pandas on arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "arrow from polars": lambda table: pa.table(pl.from_arrow(table)),
    "pandas from polars": lambda table: pa.table(pl.from_arrow(table)).to_pandas(types_mapper=pd.ArrowDtype),
}
# Each has the values, their type, their levels, and each row's place among those.
COLUMNS = {
    "text": (["b", None, "a", "b"], pa.string(), ["a", "b", "<missing>"], [1, 2, 0, 1]),
    "large text": (["b", "", "a", "b "], pa.large_string(), ["a", "b", "<missing>"], [1, 2, 0, 1]),
    "no text": ([None] * 4, pa.string(), ["<missing>"], [0, 0, 0, 0]),
    "bytes": ([b"b", b"a", b"a", b"b"], pa.binary(), ["b'a'", "b'b'"], [1, 0, 0, 1]),
    "integers": ([10, 2, None, -1], pa.int8(), ["-1", "2", "10", "<missing>"], [2, 1, 3, 0]),
    "huge integers": ([2**63 + 1, 2**63, 1, 1], pa.uint64(), ["1", str(2**63), str(2**63 + 1)], [2, 1, 0, 0]),
    "float32": ([10, 0.1, 2, None], pa.float32(), ["0.1", "2", "10", "<missing>"], [2, 0, 1, 3]),
    "float64": ([10, 0.1, 2, None], pa.float64(), ["0.1", "2", "10", "<missing>"], [2, 0, 1, 3]),
    "decimals": ([*map(Decimal, ("10", ".1", "2", "2"))], pa.decimal128(5, 2), ["0.1", "2", "10"], [2, 0, 1, 1]),
    "booleans": ([True, False, None, True], pa.bool_(), ["False", "True", "<missing>"], [1, 0, 2, 1]),
}


def table_of(column):
    return pa.table({"x": [0.0, 1, 0, 3], "v": column})


def design(X, **arguments):
    problem = bc.Problem(X, Y, **arguments)
    values = problem.X.toarray() if hasattr(problem.X, "toarray") else problem.X
    return list(problem.feature_names[1:]), np.asarray(values)[:, 1:].tolist()


def need_views(library):
    if "from polars" in library and not HAS_VIEWS:
        pytest.skip("this pyarrow cannot cast views")


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.parametrize("kind", COLUMNS)
def test_levels_do_not_depend_on_the_storage(kind, coded, library):
    need_views(library)
    values, arrow_type, levels, codes = COLUMNS[kind]
    column = pa.array(values, arrow_type)
    frame = LIBRARIES[library](table_of(column.dictionary_encode() if coded else column))
    indicators = np.eye(len(levels))[codes]
    assert design(frame, categorical="v") == ([f"v[{level}]" for level in levels], indicators.tolist())
    model = bc.Ridge(categorical="v").fit(table_of(column), Y)
    expected = np.column_stack([[0, 1, 0, 3], indicators]) @ model.coef_ + model.intercept_
    np.testing.assert_allclose(model.predict(frame), expected)


@pytest.mark.skipif(not HAS_VIEWS, reason="this pyarrow cannot cast views")
@pytest.mark.parametrize("library", ["table", "chunks", "batch", "pandas on arrow"])
@pytest.mark.parametrize("encoding", ["view", "coded view", "runs", "listed null", "unused value"])
def test_arrow_encodings_of_text(encoding, library):
    values = ["b", None, "a", "b"]
    column = {
        "view": pa.array(values, pa.string_view()),
        "coded view": pa.array(values, pa.string_view()).dictionary_encode(),
        "runs": pc.run_end_encode(pa.array(values)),
        "listed null": pa.array(values).dictionary_encode(null_encoding="encode"),
        "unused value": pa.DictionaryArray.from_arrays([2, None, 0, 2], ["a", "unused", "b"]),
    }[encoding]
    frame = LIBRARIES[library](table_of(column))
    expected = ["v[a]", "v[b]", "v[<missing>]"], np.eye(3)[[1, 2, 0, 1]].tolist()
    assert design(frame) == design(bc.hstack([frame])) == expected
    assert design(bc.hstack([frame["x"], column]))[1] == expected[1]


def test_chunks_may_have_their_own_dictionaries():
    for nulls in "mask", "encode":
        chunks = [pa.array(some).dictionary_encode(null_encoding=nulls) for some in (["b", None], ["a", "b"])]
        assert design(table_of(pa.chunked_array(chunks)))[1] == np.eye(3)[[1, 2, 0, 1]].tolist()


@pytest.mark.parametrize("library", ["table", "batch", "pandas", "pandas on arrow"])
def test_coded_numbers_are_numbers(library):
    frame = LIBRARIES[library](table_of(pa.array([10, 2, 2, 7]).dictionary_encode()))
    with pytest.warns(UserWarning, match="'v' are numbers"):
        assert design(frame) == (["v"], [[10], [2], [2], [7]])
    model = bc.Ridge().fit(table_of([10, 2, 2, 7]), Y)
    np.testing.assert_allclose(model.predict(frame), model.predict(table_of([10, 2, 2, 7])))
    with pytest.raises(ValueError, match=r"X\[1, 1\] is nan.*column 'v'"):
        model.predict(LIBRARIES[library](table_of(pa.array([10, None, 2, 7]).dictionary_encode())))


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("value", [datetime.date(2020, 1, 1), datetime.timedelta(1), datetime.time(1)])
def test_coded_times_are_refused(value, library):
    with pytest.raises(ValueError, match="'v' of X holds dates or times"):
        design(LIBRARIES[library](table_of(pa.array([value] * 4).dictionary_encode())))


def test_intervals_and_periods_of_pandas_in_arrow():
    months = pd.PeriodIndex(["2020-02", "2020-01", "2020-01", "2020-02"], freq="M")
    frame = pd.DataFrame({"x": Y, "age": pd.cut([1, 20, 7, 1], [0, 5, 10, 50]), "month": months})
    names = ["age[(0, 5]]", "age[(10, 50]]", "age[(5, 10]]", "month[2020-01]", "month[2020-02]"]
    assert design(frame)[0] == names and design(pa.Table.from_pandas(frame)) == design(frame)


def test_objects_in_polars():
    frame = pl.DataFrame({"x": Y, "v": pl.Series(["b", None, "a", "b"], dtype=pl.Object)})
    assert design(frame) == (["v[a]", "v[b]", "v[<missing>]"], np.eye(3)[[1, 2, 0, 1]].tolist())


def test_a_stored_index_is_pointed_out():
    table = pa.Table.from_pandas(pd.DataFrame({"x": Y}, index=[3, 9, 4, 1]))
    with pytest.warns(UserWarning, match="index of a pandas frame"):
        bc.Ridge().fit(table, Y)


@pytest.mark.parametrize(
    "spelt, values",
    [(["true", "false"], [True, False]), (["0.10", "2.50"], [Decimal("0.10"), Decimal("2.50")])],
)
def test_values_match_a_fit_that_spelt_them_otherwise(spelt, values):
    """Stored fits of Arrow's coded booleans and of decimals have such levels."""
    model = bc.Ridge(categorical="v").fit(table_of(spelt * 2), Y)
    np.testing.assert_array_equal(model.predict(table_of(values * 2)), model.predict(table_of(spelt * 2)))


ORDER = ["low", "unused", "mid", "high"]
SIZES = ["high", "low", None, "mid"] * 5
ORDERED = {
    "pandas": lambda: pd.DataFrame({"size": pd.Categorical(SIZES, ORDER, ordered=True)}),
    "polars": lambda: pl.DataFrame({"size": pl.Series(SIZES, dtype=pl.Enum(ORDER))}),
    "arrow": lambda: pa.Table.from_pandas(ORDERED["pandas"]()),
    "pandas on arrow": lambda: ORDERED["arrow"]().to_pandas(types_mapper=pd.ArrowDtype),
    "dask": lambda: dd.from_pandas(ORDERED["pandas"](), npartitions=7),
    "stack": lambda: bc.hstack([np.zeros(20), ORDERED["pandas"]()])[np.arange(20)],
}
RESPONSE = np.array([3.0, 1, 4, 2] * 5)
SHOWN = ["size[low]", "size[mid]", "size[high]", "size[<missing>]"]


@pytest.mark.parametrize("library", ORDERED)
def test_tables_follow_an_ordered_category(library):
    result = bc.solve(bc.Problem(ORDERED[library](), RESPONSE, penalty=bc.Penalty(l2=1e-9)), tol=1e-12)
    assert result.feature_names[-4:] == ("size[high]", "size[low]", "size[mid]", "size[<missing>]")
    np.testing.assert_allclose(result.coef[-4:], [3, 1, 2, 4], rtol=1e-6)
    table = pickle.loads(pickle.dumps(result)).to_frame("pandas")
    assert table["feature"].tolist() == SHOWN
    np.testing.assert_allclose(table["coef"], [1, 2, 3, 4], rtol=1e-6)


def test_each_output_follows_the_order():
    problem = bc.Problem(ORDERED["pandas"](), np.column_stack([RESPONSE, -RESPONSE]), penalty=bc.Penalty(l2=1e-9))
    table = bc.solve(problem, tol=1e-12).to_frame("pandas")
    assert table["feature"].tolist() == SHOWN * 2 and table["output"].tolist() == [0] * 4 + [1] * 4
    np.testing.assert_allclose(table["coef"], [1, 2, 3, 4, -1, -2, -3, -4], rtol=1e-6)


def test_plots_follow_an_ordered_category():
    figures = pytest.importorskip("matplotlib.figure")
    frame = ORDERED["pandas"]()
    path = bc.solve_path(bc.Problem(frame, RESPONSE, penalty=bc.Penalty(1)), 5)
    legend = bc.plot.path(path, ax=figures.Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == SHOWN
    model = bc.SparseAdditiveRegressor(1e-9).fit(frame, RESPONSE)
    ax = bc.plot.component(model, "size", ax=figures.Figure().subplots())
    assert [text.get_text() for text in ax.get_xticklabels()] == ["low", "mid", "high", "<missing>"]
    np.testing.assert_allclose(np.diff(ax.lines[-1].get_ydata()), 1, atol=1e-5)
