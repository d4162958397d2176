"""`infer` and `summary` on the estimators."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from r_values import COHORT, R, X
from sklearn.exceptions import NotFittedError

import blockcd as bc

pytestmark = pytest.mark.filterwarnings("ignore:.*(grid|Cs)")


@pytest.mark.parametrize(
    ("name", "model", "y", "arguments"),
    [
        ("weighted", bc.LinearRegression(), COHORT.value, dict(sample_weight=COHORT.w)),
        (
            "logistic",
            bc.LogisticRegression(C=np.inf),
            COHORT.flag.map({0: "no", 1: "yes"}),
            dict(sample_weight=COHORT.w),
        ),
        ("gamma", bc.GammaRegressor(alpha=0), COHORT.cost, dict(sample_weight=COHORT.w)),
        (
            "poisson",
            bc.Regressor("poisson"),
            COHORT["count"],
            dict(sample_weight=COHORT.w, offset=np.log(COHORT.exposure)),
        ),
        (
            "delayed",
            bc.CoxRegressor(),
            COHORT[["start", "time", "event"]],
            dict(sample_weight=COHORT.w, strata=COHORT.flag),
        ),
    ],
)
def test_an_estimator_infers_as_r_does_and_is_unchanged(name, model, y, arguments):
    before = pickle.dumps(model)
    found = model.infer(X, y, clusters=COHORT.firm, **arguments)
    assert_allclose([found.coef, found.std_errors], [R[name, "coef"], R[name, "one_way"]], rtol=1e-6)
    assert pickle.dumps(model) == before
    assert "inf" not in str(model.fit(X, y, **arguments).summary())


def test_classes_go_by_their_labels():
    y = COHORT["class"].map(dict(enumerate(["low", "mid", "top"])))
    model = bc.LogisticRegression(C=np.inf).fit(X, y)
    assert model.infer(X, y, columns="dose").names == ("mid:dose", "top:dose")
    table = model.summary().to_frame("pandas")
    assert_allclose(table[table.output == "mid"].coef, np.append(model.intercept_[1], model.coef_[1]))


@pytest.mark.parametrize(
    ("model", "loss", "strength"),
    [
        (bc.LassoCV(), "squared", lambda model: model.alpha_),
        (bc.ClassifierCV(), "logistic", lambda model: model.alpha_),
        (bc.LogisticRegressionCV(l1_ratios=[1]), "logistic", lambda model: 1 / (model.C_[0] * len(X))),
    ],
)
def test_an_estimator_that_chooses_its_penalty_uses_its_choice(model, loss, strength):
    with pytest.raises(NotFittedError):
        model.infer(X, COHORT.flag)
    found = model.fit(X, COHORT.flag).infer(X, COHORT.flag)
    expected = bc.infer(bc.Problem(X, COHORT.flag, loss, bc.Penalty(strength(model)), fit_intercept=True))
    assert found.method == "debiased"
    assert_allclose(found.covariance, expected.covariance)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (bc.LogisticRegression(), "flag", "shrinks the coefficients"),
        (bc.RidgeCV().fit(X, COHORT.value), "value", "shrinks the coefficients"),
        (bc.LinearSVC(), "flag", "not a likelihood"),
        (bc.LinearRegression(), ["value", "cost"], "one target"),
        (bc.Regressor(adaptive=True), "value", "adaptive=True"),
        (bc.SparseAdditiveRegressor(), "value", "additive model"),
    ],
)
def test_what_has_no_errors_is_refused(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.infer(X, COHORT[y])


def test_the_summary_of_an_additive_model_has_the_spread_of_each_component():
    model = bc.SparseAdditiveRegressor(alpha=0.01).fit(X, COHORT.value)
    table = model.summary().to_frame("pandas")
    assert_allclose(table.length[:2], [model.component(name, X[name]).std() for name in ("age", "dose")])
