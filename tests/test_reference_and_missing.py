"""`reference` and `missing` give the fit of the data as it would be prepared by hand, at every entry point."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from r_values import COHORT, R, X, problem_of
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GroupKFold, KFold

import blockcd as bc

pl = pytest.importorskip("polars")

pytestmark = pytest.mark.filterwarnings("ignore:.*(has left out|grid|Cs)")

HOLES = X.assign(age=X.age.mask(X.index % 9 == 0), dose=X.dose.mask(X.index % 31 == 4))
COMPLETE = HOLES.notna().all(axis=1).to_numpy()
ESTIMATORS = [name for name in bc.__all__ if hasattr(getattr(bc, name), "coef_names_")]


def example(name):
    model = getattr(bc, name)()
    known = model.get_params()
    wanted = dict(alpha=0.02, tol=1e-10) if known.get("alpha") else dict(tol=1e-10)
    if name in ("Regressor", "Classifier", "CoxRegressor"):
        wanted["penalty"] = bc.Penalty(l1=0.5, l2=0.5)
    model.set_params(**wanted, **({"alphas": 8} if known.get("alphas") == 100 else {}))
    if "Cox" in name:
        return model, COHORT[["time", "event"]]
    return model, COHORT.flag if is_classifier(model) else COHORT[["cost", "value"]] if "Task" in name else COHORT.cost


def scores(model, X):
    return getattr(model, "decision_function", model.predict)(X)


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if "Additive" not in name])
def test_a_base_level_is_a_column_that_is_left_out(name):
    model, y = example(name)
    dummies = pd.get_dummies(X, dtype=float).drop(columns="site_c")
    expected = clone(model).set_params(**({"groups": [0, 1, 2, 2, 2]} if "Group" in name else {})).fit(dummies, y)
    model.set_params(reference={"site": "c"}).fit(X, y)
    assert not model.coef_[..., 4].any() and "site[c]" in model.summary().to_frame("pandas").feature.tolist()
    assert_allclose(model.objective_, expected.objective_, rtol=1e-7)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_dropped_rows_are_as_if_absent(name):
    model, y = example(name)
    expected = clone(model).fit(X[COMPLETE], y[COMPLETE], COHORT.w[COMPLETE])
    with pytest.warns(UserWarning, match="left out 35 of 240 rows"):
        model.set_params(missing="drop").fit(HOLES, y, COHORT.w)
    assert_allclose(scores(model, X), scores(expected, X), atol=1e-9)
    assert len(model.summary().cells()) > 1


@pytest.mark.parametrize("name", ESTIMATORS)
def test_training_means_fill_in_at_prediction_too(name):
    model, y = example(name)
    means = {column: np.ma.average(np.ma.masked_invalid(HOLES[column]), weights=COHORT.w) for column in ("age", "dose")}
    expected = clone(model).fit(HOLES.fillna(means), y, COHORT.w)
    model = pickle.loads(pickle.dumps(model.set_params(missing="mean").fit(HOLES, y, COHORT.w)))
    assert_allclose(scores(model, HOLES[:1]), scores(expected, HOLES[:1].fillna(means)), atol=1e-5)


NUMBERS = HOLES[["age", "dose"]]
FORMS = {
    "array": NUMBERS.to_numpy(),
    "float32": NUMBERS.to_numpy(np.float32),
    "list": NUMBERS.to_numpy().tolist(),
    "csr": sp.csr_array(NUMBERS.to_numpy()),
    "csc": sp.csc_matrix(NUMBERS.to_numpy()),
    "coo": sp.coo_array(NUMBERS.to_numpy()),
    "plain": NUMBERS,
    "nullable": NUMBERS.convert_dtypes(),
    "objects": NUMBERS.astype(object).where(NUMBERS.notna(), None),
    "polars": pl.from_pandas(NUMBERS),
    "arrow": pa.Table.from_pandas(NUMBERS),
    "stack": bc.hstack([NUMBERS.to_numpy()[:, :1], sp.csc_array(NUMBERS.to_numpy()[:, 1:])]),
}


@pytest.mark.parametrize("missing", ["drop", "mean"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_x_may_miss_numbers(form, missing):
    before = pickle.dumps(FORMS[form])
    rows = COMPLETE if missing == "drop" else slice(None)
    filled = NUMBERS.fillna(NUMBERS.mean())
    expected = np.linalg.lstsq(filled[rows], COHORT.value[rows])[0]
    problem = pickle.loads(pickle.dumps(bc.Problem(FORMS[form], COHORT.value, missing=missing)))
    result = bc.solve(problem)
    assert_allclose(result.coef, expected, rtol=1e-5)
    if missing == "mean":
        assert_allclose(result.predict(FORMS[form]), filled @ expected, atol=1e-5)
    assert pickle.dumps(FORMS[form]) == before


def test_a_row_goes_for_its_response_or_its_offset_and_takes_its_level_along():
    frame = X.assign(site=X.site.mask(X.index == 0, "0 only here").mask(X.index == 5, None))
    y, offset = COHORT.value.mask(X.index == 0).astype("Float64"), COHORT.dose.mask(X.index == 1)
    problem = bc.Problem(frame, y, offset=offset, missing="drop", reference="first")
    assert problem.shape == (238, 7) and problem.feature_names[2:] == (
        *(f"site[{k}]" for k in "abcd"),
        "site[<missing>]",
    )
    assert problem.replace(y=COHORT.cost).y.tolist() == COHORT.cost[2:].tolist()


def test_labels_of_folds_and_clusters_count_the_callers_rows():
    problem = bc.Problem(HOLES, COHORT.value, penalty=bc.Penalty(1), fit_intercept=True, missing="drop")
    by_hand = bc.Problem(X[COMPLETE], COHORT.value[COMPLETE], penalty=bc.Penalty(1), fit_intercept=True)
    expected = bc.cross_validate(by_hand, 5, cv=COHORT.year[COMPLETE]).scores
    pairs = [(COHORT.year != k, np.flatnonzero(COHORT.year == k)) for k in range(1, 9)]
    for cv in COHORT.year, pairs:
        assert_allclose(bc.cross_validate(problem, 5, cv=cv).scores, expected)
    grouped = bc.cross_validate(problem, 5, cv=GroupKFold(8), groups=COHORT.year).scores
    assert_allclose(np.sort(grouped, axis=0), np.sort(expected, axis=0))
    found = bc.LinearRegression(missing="drop").infer(HOLES, COHORT.value, clusters=COHORT.firm)
    assert_allclose(
        found.covariance, bc.infer(by_hand.replace(penalty=bc.Penalty()), clusters=COHORT.firm[COMPLETE]).covariance
    )
    ridges = [bc.RidgeCV(cv=cv, missing="drop").fit(HOLES, COHORT.value) for cv in (COHORT.year, pairs, KFold(3))]
    assert ridges[0].best_score_ == ridges[1].best_score_ != ridges[2].best_score_


def test_the_cox_model_drops_the_same_rows_in_every_method():
    y, strata = COHORT[["time", "event"]], COHORT.flag
    model = bc.CoxRegressor(missing="drop").fit(HOLES, y, strata=strata)
    complete = dict(X=X[COMPLETE], y=y[COMPLETE], strata=strata[COMPLETE])
    assert_allclose(model.residuals(HOLES, y, strata=strata), model.residuals(**complete))
    assert_allclose(model.infer(HOLES, y, strata=strata).covariance, model.infer(**complete).covariance)


def test_first_follows_the_order_of_an_ordered_category_and_a_level_goes_by_its_value():
    ordered = X.assign(site=pd.Categorical(X.site, list("dcba"), ordered=True), year=COHORT.year)
    problem = bc.Problem(ordered, COHORT.value, fit_intercept=True, categorical="year", reference="first")
    for own, bases in (problem, ["site[d]", "year[1]"]), (problem.replace(reference={"year": 3.0}), ["year[3]"]):
        table = bc.solve(own).to_frame("pandas")
        assert table.feature[table.coef == 0].tolist() == bases


@pytest.mark.parametrize("model", ["weighted", "logistic", "gamma", "efron"])
def test_with_base_levels_the_coefficients_are_those_of_r(model):
    problem = problem_of(model, reference="first")
    assert_allclose(np.delete(bc.solve(problem, tol=1e-10).coef, 2), R[model, "coef"][-5:], rtol=1e-6)
    chosen = bc.cross_validate(problem.replace(penalty=bc.Penalty(1)), 10, relax=[0, 1])
    assert not chosen.path.coefs[:, [2]].toarray().any()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X, dict(reference={"site": "e"}), "'e' as the base level of 'site', whose levels are 'a', 'b', 'c', 'd'"),
        (X, dict(reference={"sight": "a"}), "'sight', which X does not have"),
        (X, dict(reference={"age": 60}), "holds numbers"),
        (X, dict(reference="last"), 'must be "first" or a dict'),
        (X, dict(reference=["a"]), 'must be "first" or a dict'),
        (X, dict(reference="first", penalty=bc.SLOPE(np.ones(6))), "takes no reference"),
        (X, dict(missing="median"), "missing must be one of"),
        (HOLES, {}, 'missing="mean" or "drop"'),
        (X.assign(age=np.nan), dict(missing="drop"), "every row has a missing number"),
        (X.assign(age=np.nan), dict(missing="mean"), "no number to go by in the column 'age'"),
        (HOLES.assign(dose=np.inf), dict(missing="mean"), "inf"),
        (da.from_array(NUMBERS.to_numpy()), dict(missing="drop"), "needs data in memory"),
    ],
)
def test_nonsense_is_refused(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bc.Problem(data, COHORT.value, **options)
