"""Frames with text, against the same fits on indicator columns that NumPy made."""

import datetime
import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.base import is_classifier
from sklearn.model_selection import cross_val_score

import blockcd as bc

pl = pytest.importorskip("polars")

N = 150
LIBRARIES = {
    "pandas": pd.DataFrame,
    "objects": lambda data: pd.DataFrame(data, dtype=object),
    "nullable": lambda data: pd.DataFrame(data).convert_dtypes(),
    "category": lambda data: pd.DataFrame(data).astype({"city": "category", "size": "category"}),
    "polars": pl.DataFrame,
    "polars category": lambda data: pl.DataFrame(data).cast({"city": pl.Categorical, "size": pl.Categorical}),
    "arrow": pa.table,
    "arrow dictionary": lambda data: pa.table(data | {"city": pa.array(data["city"]).dictionary_encode()}),
}
NAMES = ("age", "city[a]", "city[b]", "city[c]", "city[d]", "owns", "size[L]", "size[S]", "size[<missing>]", "pay")
GROUPS = [0, 1, 1, 1, 1, 2, 3, 3, 3, 4]


def sample(seed=0):
    rng = np.random.default_rng(seed)
    city, size = rng.choice(list("dbca"), N), rng.choice(np.array(["S", "L", None]), N)
    data = {
        "age": rng.normal(40, 3, N), "city": city, "owns": rng.random(N) < 0.4, "size": size,
        "pay": rng.integers(0, 5, N),
    }  # fmt: skip
    hot = [data["age"], *(city == k for k in "abcd"), data["owns"], *(size == k for k in ("L", "S", None)), data["pay"]]
    X = np.array(hot, float).T
    z = X @ [0.2, 1, -1, 0, 0.3, 0.5, 0, 0, 0.8, -0.2] + 0.5 * rng.standard_normal(N)
    return {name: values.tolist() for name, values in data.items()}, X, z - z.mean()


DATA, HOT, Y = sample()
FRAME = pd.DataFrame(DATA)


def fit(X, penalty=bc.Penalty(0.02, 0.01), y=Y, **arguments):  # noqa: B008
    return bc.solve(bc.Problem(X, y, "squared", penalty, fit_intercept=True, **arguments), tol=1e-13)


@pytest.mark.parametrize("library", LIBRARIES)
def test_every_library_gives_the_fit_of_the_indicators(library):
    frame, expected = LIBRARIES[library](DATA), fit(HOT, standardize=True)
    found = fit(frame, standardize=True)
    assert found.feature_names == NAMES
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-7)
    for other in LIBRARIES.values():
        np.testing.assert_allclose(found.predict(other(DATA)), HOT @ expected.coef + expected.intercept, atol=1e-6)


def target(model):
    name = type(model).__name__
    if "Cox" in name:
        return np.column_stack([np.exp(-Y), np.arange(N) % 4 > 0])
    if "MultiTask" in name:
        return np.column_stack([Y, Y**2])
    return np.digitize(Y, [-0.4, 0.4]) if is_classifier(model) else np.exp(Y / 2)


ESTIMATORS = [name for name in bc.__all__ if hasattr(getattr(bc, name), "coef_names_") and "Additive" not in name]


@pytest.mark.filterwarnings("ignore:The best score")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator(name):
    given = getattr(bc, name)().get_params()
    settings = {"tol": 1e-10, "alpha": 0.02, "alphas": [1.0, 0.1, 0.01]}
    settings = {key: value for key, value in settings.items() if key in given}
    model, twin = (
        getattr(bc, name)(**settings, **more) for more in ({}, {"groups": GROUPS} if "Group" in name else {})
    )
    model.fit(FRAME, y := target(model)), twin.fit(HOT, y)
    assert (model.n_features_in_, list(model.feature_names_in_), tuple(model.coef_names_)) == (5, list(DATA), NAMES)
    np.testing.assert_allclose(model.objective_, twin.objective_, rtol=1e-8)
    if name != "QuantileRegressor":  # whose minimisers are many
        scores = "decision_function" if is_classifier(model) else "predict"
        found = getattr(pickle.loads(pickle.dumps(model)), scores)(pl.DataFrame(DATA))
        apart = found - getattr(twin, scores)(HOT)  # an L1 term may not fix the shift that all classes share
        if is_classifier(model) or "Cox" in name:  # or that all hazards do
            apart -= apart.mean(axis=-1, keepdims=True)
        np.testing.assert_allclose(apart, 0, atol=2e-3)


def test_an_additive_model_gives_each_level_a_value():
    model = bc.SparseAdditiveRegressor(1e-9, df=1).fit(FRAME, Y)
    ones = np.column_stack([HOT, np.ones(N)])
    coef = np.linalg.lstsq(ones, Y, rcond=None)[0]
    np.testing.assert_allclose(model.predict(pa.table(DATA)), ones @ coef, atol=1e-5)
    np.testing.assert_allclose(np.diff(model.component("city", list("abcd"))), np.diff(coef[1:5]), atol=1e-5)
    np.testing.assert_allclose(model.predict(FRAME[:2]), ones[:2] @ coef, atol=1e-5)
    assert bc.SparseAdditiveRegressor(0.02, penalty_weights={"city": np.inf}).fit(FRAME, Y).component("city", "a") == 0


def test_no_result_depends_on_the_order_of_the_levels():
    renamed = FRAME.assign(city=FRAME["city"].map(dict(zip("abcd", "zyxw", strict=True))))
    for penalty in bc.Penalty(0.02, 0.01), bc.Penalty(group=0.05), bc.Penalty():
        np.testing.assert_allclose(fit(renamed, penalty).coef[4:0:-1], fit(FRAME, penalty).coef[1:5], atol=1e-6)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("loss", ["squared", "multinomial", "cox"])
def test_a_lasso_is_the_limit_of_the_elastic_net(loss, standardize):
    """With an even number of levels it has many minimisers."""
    y = {"squared": Y, "multinomial": np.digitize(Y, [-0.4, 0.4]), "cox": np.column_stack([np.exp(-Y), Y > -1])}[loss]
    frame = FRAME.astype({"owns": str})
    problem = bc.Problem(frame, y, loss, bc.Penalty(0.01), fit_intercept=True, standardize=standardize)
    found, net = (bc.solve(one, tol=1e-14) for one in (problem, problem.replace(penalty=bc.Penalty(0.01, 1e-6))))
    if loss != "multinomial":  # where a shift of a level's classes leaves further ties
        np.testing.assert_allclose(found.coef, net.coef, atol=2e-3)
    np.testing.assert_allclose(found.predict(frame), net.predict(frame), rtol=2e-3, atol=2e-3)
    assert np.allclose(found.coef[..., 5], -found.coef[..., 6]) and found.coef[..., 5].any()


def test_sparse_columns_stay_sparse():
    frame = FRAME.astype({"pay": pd.SparseDtype(int, 0)})
    assert sum(part.sparse for part in bc.Problem(frame, Y).X.parts) == 2
    np.testing.assert_allclose(fit(frame).coef, fit(FRAME).coef, atol=1e-7)


def test_levels_are_a_group_and_share_their_options():
    stated = bc.Penalty(
        0.01, 0, 0.1, weights={"size": 0}, lower={"city": 0, "city[b]": -np.inf}, group_weights={"age": 0}
    )
    weights, lower = np.where(np.equal(GROUPS, 3), 0, 1), np.where(np.isin(range(10), [1, 3, 4]), 0, -np.inf)
    spelt = bc.Penalty(0.01, 0, 0.1, groups=GROUPS, weights=weights, lower=lower, group_weights=[0, 2, 1, 3**0.5, 1])
    np.testing.assert_allclose(fit(FRAME, stated).coef, fit(HOT, spelt).coef, atol=1e-6)
    by_column = bc.Lasso(0.05, penalty_weights=[1, np.inf, 1, 0, 1]).fit(FRAME, Y)
    by_name = bc.Lasso(0.05, penalty_weights={"city": np.inf, "size": 0}).fit(FRAME, Y)
    assert np.array_equal(by_column.coef_, by_name.coef_) and not by_name.coef_[1:5].any()
    validated = bc.cross_validate(bc.Problem(FRAME[["age", "pay"]], Y, penalty=bc.Penalty(1, upper={"age": 0})), [0.1])
    assert validated.best.coef[0] <= 0
    with pytest.raises(ValueError, match="weights names the column 'town'"):
        fit(FRAME, bc.Penalty(1, weights={"town": 0}))
    with pytest.raises(ValueError, match="must be a data frame"):
        fit(HOT, bc.Penalty(1, weights={"age": 0}))


def test_categories_of_numbers_stay_numbers_unless_named():
    frame = FRAME.astype({"pay": "category"})
    with pytest.warns(UserWarning, match="'pay'.*categorical=") as caught:
        model = bc.Lasso(0.02).fit(frame, Y)
    assert len(caught) == 1 and np.array_equal(model.coef_, bc.Lasso(0.02).fit(FRAME, Y).coef_)
    with warnings.catch_warnings(action="error"):
        named = fit(frame, categorical="pay")
        assert named.feature_names[-5:] == tuple(f"pay[{k}]" for k in range(5))
        for stored in FRAME, FRAME.astype({"pay": float}), FRAME.astype({"pay": str}), pl.DataFrame(DATA):
            np.testing.assert_array_equal(named.predict(stored), named.predict(frame))
    with pytest.raises(ValueError, match="categorical names the column 'wage'"):
        fit(FRAME, categorical=["wage"])


@pytest.mark.parametrize("library", LIBRARIES)
def test_unseen_levels_count_as_none_with_one_warning(library):
    path = bc.solve_path(bc.Problem(FRAME, Y, penalty=bc.Penalty(l2=1), fit_intercept=True), [1, 0.1])
    rows = {"age": [1, 2], "city": ["new", None], "owns": [True, False], "size": [" S ", "XL"], "pay": [0, 0]}
    with pytest.warns(UserWarning, match=r"city\[new\], city\[<missing>\], size\[XL\]") as caught:
        found = path.predict(LIBRARIES[library](rows))
    hot = np.array([[1, 0, 0, 0, 0, 1, 0, 1, 0, 0], [2, 0, 0, 0, 0, 0, 0, 0, 0, 0]])
    assert len(caught) == 1 and caught[0].filename == __file__
    np.testing.assert_allclose(found, path.coefs @ hot.T + path.intercepts[:, None])


BAD = {
    "missing number": ([None, *range(1, N)], "column 'bad' has 1 .* Fill in"),
    "infinite": ([np.inf, *np.arange(1.0, N).tolist()], "inf, and column 'bad'"),
    "date": ([datetime.date(2020, 1, 1 + i % 5) for i in range(N)], "'bad' of X holds dates"),
    "time": ([datetime.datetime(2020, 1, 1 + i % 5) for i in range(N)], "'bad' of X holds dates"),
    "date as text": ([f"2020-01-0{1 + i % 5}" for i in range(N)], "'bad' .* look like dates"),
    "thousands": ([f"1,23{i % 5}" for i in range(N)], "'bad' .* look like numbers.*categorical="),
    "padded": ([f"3.{i % 5} " for i in range(N)], "'bad' .* look like numbers"),
    "marker": ([str(i % 3) if i else "n/a" for i in range(N)], "'bad' .* look like numbers.*n/a"),
    "stray cell": ([str(i % 2) if i else "#DIV/0!" for i in range(N)], "'bad' .* look like numbers.*DIV"),
    "identifier": ([f"id{max(i, 3)}" for i in range(N)], "'bad' .* identifier.* Drop it"),
}


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("others", [DATA, {"age": DATA["age"]}], ids=["text", "numbers"])
@pytest.mark.parametrize("kind", BAD)
def test_columns_that_cannot_be_meant_are_named(library, others, kind):
    values, message = BAD[kind]
    frame = library(others | {"bad": values})
    for call in fit, lambda X: bc.Ridge().fit(X, Y), lambda X: fit(bc.hstack([HOT, X])):
        with pytest.raises(ValueError, match=message):
            call(frame)
    with pytest.raises(ValueError, match="'bad'"):
        fit(library(others | {"bad": np.arange(N)})).predict(frame)
    if kind in ("padded", "identifier", "missing number"):
        assert fit(frame, categorical=["bad"]).converged


def test_an_accent_is_one_level_however_it_is_encoded():
    assert bc.Problem(pd.DataFrame({"a": ["\u00e9", "e\u0301", "e"]}), [1, 2, 3]).feature_names == ("a[e]", "a[\u00e9]")


def test_a_response_that_was_read_as_text_says_so():
    with pytest.raises(ValueError, match=r"y must hold real numbers, but it has text: .*padding"):
        bc.Problem(np.eye(2), pl.Series([" 1", " 2"]))


def test_other_columns_are_refused_at_prediction():
    result, model = fit(FRAME), bc.Lasso().fit(FRAME, Y)
    for predict in result.predict, model.predict:
        for X in FRAME.iloc[:, ::-1], FRAME.drop(columns="city"), HOT[:, :5]:
            with pytest.raises(ValueError), warnings.catch_warnings(action="ignore"):
                predict(X)
    with pytest.raises(ValueError, match="'city'"):
        fit(HOT).predict(FRAME)


SAVED = {
    "as it is": {},
    "semicolons": {"sep": ";"},
    "decimal commas": {"decimal": ","},
    "padded": {"text": lambda text: text.replace(",b,", ", b ,", 9)},
    "all padded": {"text": lambda text: text.partition("\n")[0] + "\n" + text.partition("\n")[2].replace(",", " , ")},
    "empty rows": {"text": lambda text: text + ",,,\n"},
}


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize("how", SAVED)
def test_a_file_saved_again_gives_the_same_fit_or_the_cause(read, how):
    frame, options = FRAME.drop(columns="owns"), dict(SAVED[how])
    change = options.pop("text", str)
    again = read(io.StringIO(change(frame.to_csv(index=False, **options))))
    causes = {"semicolons": "separator ';'", "decimal commas": "decimal mark", "empty rows": f"Row {N} is empty"}
    if cause := causes.get(how, "padding" * (how == "all padded" and read is pl.read_csv)):
        with pytest.raises(ValueError, match=cause):
            fit(again)
    else:
        np.testing.assert_allclose(fit(again).coef, fit(frame).coef, atol=1e-9)


def test_frames_are_not_changed_and_not_made_dense():
    frame = pd.DataFrame({"a": np.arange(200_000) % 50_000, "b": np.ones(200_000)}).astype({"a": str})
    before = frame.copy()
    problem = bc.Problem(frame, np.arange(200_000) % 2, penalty=bc.Penalty(l2=1e-5), categorical="a")
    assert problem.shape == (200_000, 50_001) and bc.solve(problem).converged  # 80 GB, if dense
    assert len(pickle.dumps(problem)) < 1e7 and frame.equals(before)


def test_a_problem_keeps_its_levels():
    problem = bc.Problem(FRAME, Y, penalty=bc.Penalty(group=0.05), categorical=["pay"])
    for other in pickle.loads(pickle.dumps(problem)), problem.replace(offset=0 * Y), problem.replace(X=FRAME):
        np.testing.assert_allclose(bc.solve(other).predict(FRAME), bc.solve(problem).predict(FRAME), atol=1e-9)
    assert problem.replace(X=FRAME[FRAME["city"] > "a"], y=Y[FRAME["city"] > "a"]).shape[1] == problem.shape[1] - 1


@pytest.mark.parametrize("scoring", [None, "r2"])
def test_cross_validation(scoring):
    found, expected = (
        bc.cross_validate(bc.Problem(X, Y, penalty=bc.Penalty(1, 1), standardize=True), 5, scoring=scoring, tol=1e-12)
        for X in (FRAME, HOT)
    )
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-5)
    np.testing.assert_allclose(
        *(
            cross_val_score(bc.Ridge(), X, Y)
            for X in (
                FRAME,
                HOT,
            )
        ),
        rtol=1e-8,
    )
