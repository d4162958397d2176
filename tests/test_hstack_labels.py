"""What a stack remembers of its parts: where each column came from, and how the rows were labelled."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import blockcd as bc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
ARRAY = RNG.normal(size=(40, 6))
FRAME = pd.DataFrame({"site": list("ab") * 20, "age": RNG.normal(size=40)})
Y = 5 + 3 * ARRAY[:, 5] + 2 * FRAME["age"].to_numpy()


def fit(X):
    return bc.Problem(X, Y, penalty=bc.Penalty(0.5), fit_intercept=True)


@pytest.mark.parametrize("backend", ["pandas", "polars", "pyarrow"])
@pytest.mark.parametrize("first", [FRAME, np.column_stack([np.zeros(40), FRAME["age"]])], ids=["frame", "array"])
def test_tables_show_the_part_and_the_place(first, backend):
    pytest.importorskip(backend)
    stack = pickle.loads(pickle.dumps(bc.hstack([first, ARRAY])[np.arange(40)]))
    problem = pickle.loads(pickle.dumps(fit(stack)))
    for result in bc.solve(problem), bc.solve_path(problem, [2, 1])[1], bc.cross_validate(problem, [1]).best:
        table = pickle.loads(pickle.dumps(result)).to_frame(backend)
        table = table if backend == "pandas" else table.to_pandas()
        assert list(table) == ["feature", "coef", "part", "place"] and table["feature"].iloc[-1] == "x7"
        assert table[["part", "place"]][1:].to_numpy().tolist() == [[0, 1], [1, 5]]
        assert table[["part", "place"]][:1].isna().all(axis=None)
    lines = repr(result.summary()).splitlines()
    assert len(lines[2].split()) == 2 and lines[-1].split()[2:] == ["1", "5"]
    assert (result.feature_names is None) == (first is not FRAME)


def test_a_stack_inside_a_stack_is_one_part():
    table = bc.solve(fit(bc.hstack([np.zeros(40), bc.hstack([FRAME, ARRAY])]))).to_frame("pandas")
    assert table[["part", "place"]][1:].to_numpy().tolist() == [[1, 1], [1, 7]]


def test_other_tables_have_no_parts():
    assert list(bc.solve(fit(FRAME)).to_frame("pandas")) == ["feature", "coef"]


@pytest.mark.parametrize(
    "X, storage",
    [
        (FRAME, "dense and categorical"),
        (FRAME[["site"]], "categorical"),
        (bc.hstack([ARRAY, ARRAY]), "dense"),
        (bc.hstack([ARRAY, sp.eye_array(40)]), "dense and sparse"),
    ],
)
def test_a_problem_prints_how_it_is_stored(X, storage):
    assert repr(fit(X)).split(",")[0].split(" ", 3)[3] == storage


def indexed(index):
    return pd.DataFrame({"v": [1.0, 2, 3]}, index=index)


def people(folder, names):
    folder.mkdir(exist_ok=True)
    (folder / "a.bed").write_bytes(bytes([0x6C, 0x1B, 1, 0b10_11_00]))
    (folder / "a.bim").write_text("1 rs1 0 1 A G")
    (folder / "a.fam").write_text("\n".join(f"f {name} 0 0 1 -9" for name in names))
    return bc.read_plink(folder / "a")


def test_rows_that_disagree_are_pointed_out(tmp_path):
    named, numbered = people(tmp_path / "named", "abc"), people(tmp_path / "numbered", [7, 8, 9])
    pairs = [
        (indexed([0, 1, 2]), indexed([0, 2, 1])),
        (indexed(None), indexed([0, 2, 1])["v"]),
        (indexed(list("abc")), indexed(list("axy"))),
        (named, named[[0, 2, 1]]),
        (named, indexed(list("acb"))),
        (named, indexed(pd.MultiIndex.from_arrays([list("fff"), list("acb")]))),
        (numbered, indexed([7, 9, 8])),
        (numbered, indexed(pd.Index([7, 1, 2], name="IID"))),
        (bc.hstack([np.ones(3), indexed(list("abc"))])[[0, 2, 1]], named),
        (pickle.loads(pickle.dumps(bc.hstack([np.ones(3), named]))), indexed(list("acb"))),
    ]
    for left, right in pairs:
        with pytest.warns(UserWarning, match=r"parts\[0\] and parts\[2\] disagree: row 1 is") as caught:
            bc.hstack([left, np.ones(3), right, right])
        assert len(caught) == 1 and caught[0].filename == __file__


def test_rows_that_agree_or_say_nothing_pass(tmp_path):
    named, numbered = people(tmp_path / "named", "abc"), people(tmp_path / "numbered", [1, 2, 3])
    bc.hstack([named, indexed(list("abc")), indexed(None), named[:, [0]]])
    bc.hstack([named, indexed(pd.MultiIndex.from_arrays([list("fff"), list("abc")]))])
    bc.hstack([numbered, indexed(None)])
    bc.hstack([numbered, indexed([1, 2, 3])])
    bc.hstack([indexed([1, 2, 3]), indexed([1.0, 2.0, 3.0])])
    bc.hstack([indexed([0, np.nan, 2]), indexed([0, np.nan, 2])])
