"""The residuals and tests of a Cox model, against R's survival package."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from r_values import COHORT, MODELS, R, X

import blockcd as bc


def fitted(name, **parameters):
    y, _, options = MODELS[name]
    given = {key: options[key] for key in ("sample_weight", "strata") if key in options}
    model = bc.CoxRegressor(ties="breslow" if name == "breslow" else "efron", tol=1e-10, **parameters)
    return model.fit(X, y, **given), y, given


@pytest.mark.parametrize("name", ["efron", "breslow", "delayed"])
def test_residuals_are_those_of_r(name):
    model, y, given = fitted(name, reference="first")
    for kind in "martingale", "deviance":
        assert_allclose(model.residuals(X, y, kind, **given)[:20], R[name, kind], atol=1e-7)
    schoenfeld = np.delete(model.residuals(X, y, "schoenfeld", **given), 2, axis=1)  # R has no column for the base
    assert_allclose(np.arange(1, len(schoenfeld) + 1) @ schoenfeld, R[name, "schoenfeld"], rtol=1e-6)


@pytest.mark.parametrize("reference", [None, {"site": "c"}])
@pytest.mark.parametrize("name", ["efron", "breslow", "delayed"])
def test_the_test_of_proportional_hazards_is_that_of_r(name, reference):
    model, y, given = fitted(name, reference=reference)
    table = model.test_proportional_hazards(X, y, **given).to_frame("pandas")
    assert table.feature.tolist() == ["age", "dose", "site", "(global)"]
    assert_allclose(table[["statistic", "df", "p_value"]].to_numpy().ravel(), R[name, "zph"], rtol=1e-6)


def test_a_lasso_is_tested_on_its_columns():
    model, y, _ = fitted("efron", penalty=bc.Penalty(0.2, weights={"site": np.inf}))
    assert model.test_proportional_hazards(X, y).names == ("age", "(global)")
    with pytest.raises(ValueError, match="nothing to test"):
        fitted("efron", penalty=bc.Penalty(100))[0].test_proportional_hazards(X, y)
    with pytest.raises(ValueError, match="kind must be one of"):
        model.residuals(X, y, "score")


def test_conditional_logistic_regression_is_a_stratified_cox_fit():
    y = np.c_[np.ones(len(X)), COHORT["case"]]
    found = bc.CoxRegressor().infer(X[["age", "dose"]], y, strata=COHORT["set"])
    assert_allclose([found.coef, found.std_errors], [R["conditional", "coef"], R["conditional", "classical"]], 1e-6)


def test_the_manuals_model_of_fine_and_gray_is_that_of_r():
    from test_docs import ROOT, blocks

    (code,) = (block for block in blocks(ROOT / "docs/survival.md", "python") if "def fine_gray" in block)
    namespace = {"np": np}
    exec(code, namespace)
    rows, y, weights = namespace["fine_gray"](COHORT.time.to_numpy(), COHORT.cause.to_numpy())
    found = bc.CoxRegressor().infer(X[["age", "dose"]].iloc[rows], y, weights, clusters=rows)
    assert_allclose([found.coef, found.std_errors], [R["fine_gray", "coef"], R["fine_gray", "one_way"]], rtol=1e-6)


def test_survival_curves_are_drawn_as_steps(scratch):
    model, _, _ = fitted("delayed")
    ax = bc.plot.survival(model, X[:2], strata=[0, 1], labels=["one", "two"])
    curves = model.predict_survival_function(X[:2], strata=[0, 1])
    assert_allclose([line.get_ydata() for line in ax.lines], np.c_[np.ones(2), curves])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "two"]
    with pytest.raises(TypeError, match="fitted CoxRegressor"):
        bc.plot.survival(bc.Lasso(), X)
