"""The columns of a formula, and its errors."""

import pickle
import tracemalloc
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from policies import DATA
from structured import dense

import blockcd as bc

pl = pytest.importorskip("polars")

R = pd.read_csv(Path(__file__).parent / "r" / "columns.csv")
LASSO = bc.Penalty(l1=0.01)


def fit(formula, data=DATA, loss="squared", penalty=bc.Penalty(), **options):  # noqa: B008
    return bc.solve(bc.Problem.from_formula(formula, data, loss, penalty, **options), tol=1e-12)


@pytest.mark.parametrize("formula", R.formula.unique())
def test_with_no_penalty_the_columns_are_those_of_r(formula):
    i = np.arange(1, 37)
    letters = np.array(list("abc"))
    frame = pd.DataFrame(dict(a=letters[i % 2], b=letters[i % 3], c=letters[i // 6 % 3], x=np.sin(i), z=np.cos(i), y=i))
    problem = bc.Problem.from_formula(f"y ~ {formula}", frame)
    expected = R[R.formula == formula].set_index("column")["product"]
    assert problem.fit_intercept == ("(Intercept)" in expected)
    expected = expected.drop("(Intercept)", errors="ignore")
    assert [name.replace("[", "").replace("]", "") for name in problem.feature_names] == expected.index.tolist()
    assert_allclose(i @ dense(bc.solve(problem).design(frame)), expected, rtol=1e-10)


def test_a_poisson_fit_is_that_of_its_columns():
    result = fit("claims ~ sex * value + C(band) + offset(log(years))", loss="poisson")
    is_male = 1.0 * (DATA.sex == "M")
    X = np.column_stack([is_male, DATA.value, *(DATA.band == k for k in range(2, 7)), is_male * DATA.value])
    expected = bc.solve(bc.Problem(X, DATA.claims, "poisson", fit_intercept=True, offset=np.log(DATA.years)), tol=1e-12)
    assert_allclose(result.coef, expected.coef, atol=1e-8)
    assert_allclose(result.predict(DATA), expected.predict(X, offset=np.log(DATA.years)), rtol=1e-7)
    assert_allclose(result.predict(DATA, offset=np.ones(len(DATA))), np.e * result.predict(DATA))


@pytest.mark.parametrize(
    "term",
    [
        "bs(age, df=5)",
        "cr(age, df=4)",
        "poly(age, 3)",
        "scale(age)",
        "center(age):value",
        "I(age**2)",
        "{age + value}",
        "np.log1p(value)",
        "C(area, contr.sum)",
        "C(area, Helmert)",
        "C(area, Treatment('farm'))",
        "Q('age')",
    ],
)
def test_the_terms_of_formulaic_mean_the_same(term):
    expected = formulaic.model_matrix(term, DATA)
    new = DATA[5:60:7]
    design = dense(fit(f"y ~ {term}").design(new))
    assert_allclose(design, expected.model_spec.get_model_matrix(new).to_numpy(float)[:, 1:], atol=1e-12)


def test_under_a_penalty_all_levels_are_kept_unless_there_is_a_reference():
    problem = bc.Problem.from_formula("y ~ sex * area", DATA, penalty=LASSO)
    assert problem.shape[1] == 2 + 4 + 8
    assert problem.replace(penalty=bc.Penalty()).shape[1] == 1 + 3 + 3
    based = problem.replace(reference={"area": "farm"}, penalty=bc.Penalty(l2=0.01))
    zeros = np.array(based.feature_names)[bc.solve(based).coef == 0].tolist()
    assert zeros[0] == "area[farm]" and {"sex[F]:area[farm]", "sex[M]:area[farm]"} <= set(zeros)
    assert fit("y ~ C(band)", reference={"band": 3}).feature_names[1:3] == ("C(band)[2]", "C(band)[4]")


def test_a_formula_of_plain_columns_is_the_frame():
    columns = ["age", "sex", "value", "area", "copy"]
    options = dict(penalty=bc.Penalty(l1=1), standardize=True)
    found = bc.cross_validate(bc.Problem.from_formula(f"y ~ {'+'.join(columns)}", DATA, **options))
    expected = bc.cross_validate(bc.Problem(DATA[columns], DATA.y, fit_intercept=True, **options))
    assert found.path.feature_names == expected.path.feature_names
    assert_allclose(found.scores, expected.scores, rtol=1e-8)
    assert_allclose(found.best.coef, expected.best.coef, atol=1e-8)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, pd.DataFrame.convert_dtypes, dict])
def test_any_frame_will_do(convert):
    formula = "y ~ area * log(value) + fuse(band) + s(age) + I(sex == 'M') + offset(years)"
    expected = fit(formula, penalty=LASSO)
    problem = pickle.loads(pickle.dumps(bc.Problem.from_formula(formula, convert(DATA), penalty=LASSO)))
    assert_allclose(bc.solve(problem).predict(convert(DATA)), expected.predict(DATA), atol=1e-8)
    assert bc.cross_validate(problem, [1, 2], cv=2).path.converged.all()


def test_a_prediction_depends_on_its_own_row_alone():
    result = fit("y ~ area:scale(age) + s(value) + fuse(noise) + sex + poly(years, 2)", penalty=LASSO)
    whole = result.predict(DATA)
    for i in 0, 7, 399:
        assert_allclose(result.predict(DATA.drop(columns="y").iloc[[i], ::-1]), whole[i])
    assert_allclose(result.predict(DATA, kind="terms").sum(axis=1) + result.intercept, whole)
    assert_allclose(result.design(DATA) @ result.coef + result.intercept, whole)


def test_an_unseen_level_counts_as_none():
    result = fit("y ~ area * value", penalty=bc.Penalty(l2=0.1))
    with pytest.warns(UserWarning, match=r"unseen.*area\[moor\]"):
        design = dense(result.design(pd.DataFrame({"area": ["moor"], "value": [2.0]})))
    assert design.sum() == 2 == design[0, result.feature_names.index("value")]


def test_interactions_are_never_dense():
    rng = np.random.default_rng(0)
    n = 30_000
    frame = pd.DataFrame({"a": rng.integers(60, size=n), "b": rng.integers(60, size=n), "x": rng.random(n)})
    frame["y"] = rng.normal(frame.x)
    tracemalloc.start()
    result = fit("y ~ C(a) * C(b) + C(a):C(b):x", frame, penalty=bc.Penalty(l1=1e-3))
    design = result.design(frame)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert sp.issparse(design) and design.shape == (n, 7320) and peak < 60e6


def test_a_term_of_very_many_cells_keeps_those_that_occur():
    frame = pd.DataFrame({"a": np.arange(6000) % 3000, "b": np.arange(6000) * 7 % 3000, "y": np.arange(6000) % 3000})
    result = fit("y ~ 0 + C(a):C(b)", frame, penalty=bc.Penalty(l2=1e-12))
    assert len(result.coef) == 3000
    assert_allclose(result.predict(frame), frame.y, atol=1e-3)
    assert result.predict(pd.DataFrame({"a": [1], "b": [8]})) == 0


def test_the_callers_names_may_be_used():
    knots, df = [30, 50], 3  # noqa: F841

    def halved(x):
        return x / 2

    problem = bc.Problem.from_formula(
        "y ~ halved(value) + bs(age, knots=knots) + s(noise, df) + pd.cut(years, [0, .5, 1])", DATA
    )
    assert problem.shape[1] == 1 + 5 + 3 + 1
    assert_allclose(dense(bc.solve(problem).design(DATA))[:, 0], DATA.value / 2)


def test_names_that_are_not_python_and_names_of_functions():
    frame = DATA.rename(columns={"value": "car value", "age": "log", "noise": "s"})
    found = fit("y ~ `car value` + log(log) + s(s) + log(`car value`)", frame)
    assert_allclose(found.coef, fit("y ~ value + log(age) + s(noise) + log(value)").coef)


def test_a_dot_is_every_other_column_and_weights_go_by_name():
    frame = DATA[["y", "age", "sex", "years"]]
    found = fit("y ~ . - years", frame, sample_weight="years")
    assert_array_equal(found.coef, fit("y ~ age + sex", sample_weight=DATA.years).coef)


def test_responses_of_classes_and_of_several_columns():
    assert_allclose(fit("sex ~ y", loss="logistic").coef, fit("I(sex == 'M') ~ y", loss="logistic").coef)
    assert fit("area ~ y", loss="multinomial", penalty=LASSO).coef.shape == (4, 1)
    assert_allclose(fit("y + age ~ sex").coef[1], fit("age ~ sex").coef)


def test_missing_numbers_are_dropped_or_filled():
    holes = DATA.assign(value=DATA.value.mask(DATA.index % 9 == 4), noise=np.nan)
    formula = "y ~ log(value) * sex + offset(years)"
    with pytest.warns(UserWarning, match="left out 44 of 400"):
        dropped = fit(formula, holes, missing="drop", sample_weight=DATA.age)
    kept = holes.dropna(subset="value")
    assert_allclose(dropped.coef, fit(formula, kept, sample_weight=kept.age).coef)
    filled = holes.fillna({"value": holes.value.mean()})
    assert_allclose(fit(formula, holes, missing="mean").predict(holes[4:5]), fit(formula, filled).predict(filled[4:5]))


HOLES = DATA.assign(value=DATA.value.mask(DATA.index == 5), area=DATA.area.mask(DATA.index == 6))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ vlaue", {}, "column 'vlaue'.*Did you mean 'value'"),
        ("y ~ s(log(agee))", {}, "column 'agee'"),
        ("yy ~ age", {}, "column 'yy'"),
        ("y ~ DATA", {}, "column 'DATA'"),
        ("y ~ lgo(age)", {}, "calls 'lgo'"),
        ("y ~ log(value)", {}, "column 'value' has a missing value.*row 5"),
        ("value ~ age", {}, "column 'value' has a missing value"),
        ("y ~ age + offset(value)", {}, "column 'value' has a missing value"),
        ("y ~ fuse(area)", {}, "column 'area' has a missing value.*row 6"),
        ("y ~ log(noise)", {}, r"log\(noise\) is not finite in row"),
        ("y ~ s(sex)", {}, "column 'sex' holds text"),
        ("sex ~ age", {}, "column 'sex' holds text"),
        ("y ~ s(age, df=0)", {}, "df must be at least 1"),
        ("y ~ fuse(age, knots=3)", {}, "wrong argument.*knots"),
        ("y ~ fuse(s(age))", {}, "cannot be a spline"),
        ("y ~ age +* sex", {}, "not valid"),
        ("y ~ age | sex", {}, "several parts"),
        ("y ~ 1", {}, "must have a term"),
        ("age", {}, "needs a response"),
        ("y ~ sex:offset(age)", {}, "must stand alone"),
        ("y ~ age + strata(sex)", {}, "strata are for the cox loss"),
        ("Surv(time, event) ~ age", {}, 'needs loss="cox"'),
        ("y ~ C(band, levels=[1, 2])", {}, "levels do not list"),
        ("y ~ 0 + C(band, Sum)", {}, "needs an intercept"),
        ("y ~ sex", dict(reference={"sex": "X"}), "base level of sex"),
        ("y ~ sex", dict(reference={"age": 3}), "not a factor"),
        ("y ~ fuse(band)", dict(penalty=bc.MCP(l1=1)), "MCP cannot be combined"),
        ("y ~ fuse(band)", dict(penalty=LASSO, loss=bc.Quantile()), "smooth loss"),
    ],
)
def test_errors_name_their_cause(formula, options, message):
    with pytest.raises(ValueError, match=message):
        bc.Problem.from_formula(formula, HOLES, **options)


def test_errors_at_prediction_name_their_column():
    result = fit("y ~ log(value) + offset(years)")
    for frame, message in (HOLES, "'value' has a missing"), (DATA.drop(columns="years"), "'years'"):
        with pytest.raises(ValueError, match=message):
            result.predict(frame)
    with pytest.raises(TypeError, match="data frame"):
        result.predict(np.ones((2, 1)))


def test_the_frame_is_not_changed():
    frame = DATA.copy()
    fit("y ~ np.exp(noise, value) + scale(age)", frame).predict(frame)
    pd.testing.assert_frame_equal(frame, DATA)


def test_nested_codes_give_the_same_products():
    rng = np.random.default_rng(0)
    n = 120_000
    frame = pd.DataFrame({name: rng.integers(size, size=n) for name, size in dict(a=5, b=70, c=3, y=9).items()})
    frame["nearly"] = (frame.b % 2).mask(frame.index == n - 2, 2)
    problem = bc.Problem.from_formula("y ~ C(a) * C(b) + C(c) + C(nearly)", frame, penalty=LASSO)
    matrix = problem._canonical.matrix
    assert len(matrix.parts[0].finest.codes) == 3
    design = bc.solve(problem).design(frame)
    vectors, coefs = rng.random((2, n)), rng.random((2, design.shape[1]))
    assert_allclose(matrix.rmatvec(vectors), vectors @ design)
    assert_allclose(matrix.matvec(np.arange(design.shape[1]), coefs), coefs @ design.T)
