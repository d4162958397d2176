"""What s, fuse, monotone and free do to a fit; and formulas in estimators, folds, errors and plots."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from policies import DATA
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score
from structured import dense

import blockcd as bc

SURVIVAL = DATA[["time", "event"]]
RESPONSES = {"squared": "y", "logistic": "flag", "poisson": "claims", "gamma": "time", "cox": "Surv(time, event)"}
RESPONSES |= {"huber": "y", "multinomial": "C(band)"}


def posed(terms, loss="squared", penalty=bc.Penalty(l1=0.01), data=DATA, **options):  # noqa: B008
    return bc.Problem.from_formula(f"{RESPONSES[loss]} ~ {terms}", data, loss, penalty, **options)


def of_term(result, start):
    return result.coef[..., [name.startswith(start) for name in result.feature_names]]


def by_hand(X, problem, penalty):
    return bc.solve(bc.Problem(X, problem.y, problem.loss, penalty, fit_intercept=problem.fit_intercept), tol=1e-12)


@pytest.mark.parametrize("loss", RESPONSES)
def test_a_spline_is_a_group_of_the_additive_basis(loss):
    problem = posed("s(age) + s(noise) + value", loss, bc.Penalty(l1=0.03))
    X = np.column_stack([bc.additive.SplineBasis(DATA[["age", "noise"]]).transform(DATA[["age", "noise"]]), DATA.value])
    penalty = bc.Penalty(
        0.03, 0, 0.03, groups=[0] * 5 + [1] * 5 + [2], weights=[0] * 10 + [1], group_weights=[5**0.5] * 2 + [0]
    )
    result = bc.solve(problem, tol=1e-12)
    assert_allclose(result.objective, by_hand(X, problem, penalty).objective, rtol=1e-9)
    for point in bc.solve_path(problem, 10):
        assert all(len(set(of_term(point, term).ravel() == 0)) == 1 for term in ("s(age)", "s(noise)"))


@pytest.mark.parametrize("loss", RESPONSES)
@pytest.mark.parametrize(
    ("term", "lower", "upper"),
    [
        ("fuse(band)", -np.inf, np.inf),
        ("fuse(C(band))", -np.inf, np.inf),
        ("monotone(fuse(band))", 0, np.inf),
        ("fuse(monotone(band, decreasing=True))", -np.inf, 0),
    ],
)
def test_fused_levels_are_a_lasso_on_steps(term, lower, upper, loss):
    problem = posed(f"value + {term}", loss)
    X = np.column_stack([DATA.value, *(DATA.band > k for k in range(1, 6))])
    expected = by_hand(X, problem, bc.Penalty(l1=0.01, lower=[-np.inf] + [lower] * 5, upper=[np.inf] + [upper] * 5))
    result = bc.solve(problem)
    assert_allclose(result.objective, expected.objective, rtol=1e-9)
    if loss != "multinomial":  # whose steps may move together
        steps = np.diff(result.coef[1:])
        assert_allclose(steps, expected.coef[1:], atol=1e-6)
        assert ((steps == 0) == (expected.coef[1:] == 0)).all()


@pytest.mark.parametrize("penalty", [bc.Penalty(), bc.Penalty(l2=1e-12)])
def test_a_monotone_term_alone_is_isotonic_regression(penalty):
    from sklearn.isotonic import IsotonicRegression

    result = bc.solve(posed("monotone(band, decreasing=True)", penalty=penalty))
    assert_allclose(
        result.predict(DATA), IsotonicRegression(increasing=False).fit_transform(DATA.band, DATA.y), atol=1e-8
    )


def test_levels_merge_in_their_stated_order_whatever_their_scale():
    names = np.array(["", "one", "two", "three", "four", "five", "six"])
    data = DATA.assign(name=pd.Categorical(names[DATA.band], names[1:], ordered=True))
    found, expected = (
        bc.solve(posed(f"fuse({x})", data=data, standardize=True, penalty=bc.Penalty(l1=0.05)))
        for x in ("name", "band")
    )
    assert_allclose(found.coef, expected.coef)
    assert len(set(found.coef)) < 4


def test_bins_have_like_weights_and_no_outer_limit():
    result = bc.solve(posed("fuse(value, bins=8)"))
    assert_allclose(result.design(DATA).sum(axis=0), 50)
    assert dense(result.design(pd.DataFrame({"value": [-9, 99]}))).argmax(axis=1).tolist() == [0, 7]


def test_an_interaction_is_fused_within_each_level():
    result = bc.solve(posed("free(sex) + free(sex):fuse(band)", penalty=bc.Penalty(l1=0.02)))
    for sex, rows in DATA.groupby("sex"):
        alone = bc.solve(posed("fuse(band)", data=rows, penalty=bc.Penalty(l1=0.02 * len(DATA) / len(rows))))
        assert_allclose(result.predict(rows), alone.predict(rows), atol=1e-8, err_msg=sex)


def test_a_fused_penalty_sets_the_strength_of_fuse_terms():
    found = bc.solve(posed("value + fuse(band)", penalty=bc.Fused(fused=0.02)))
    assert_allclose(found.coef, bc.solve(posed("free(value) + fuse(band)", penalty=bc.Penalty(l1=0.02))).coef)
    with pytest.warns(UserWarning, match="no levels merge"):
        posed("fuse(band)", penalty=bc.Penalty())


@pytest.mark.parametrize(
    "penalty", [bc.Penalty(l1=1), bc.Penalty(group=1), bc.Penalty(l1=1, l2=1, group=1), bc.MCP(l1=1)]
)
def test_a_path_starts_at_the_fit_of_its_free_terms(penalty):
    path = bc.solve_path(posed("free(area) + free(value) + sex * value + s(age)", "poisson", penalty), 30)
    assert_allclose(
        path[0].predict(DATA), bc.solve(posed("area + value", "poisson", bc.Penalty())).predict(DATA), rtol=1e-5
    )
    assert np.count_nonzero(path[1].coef) > 5


def test_under_a_group_penalty_each_term_is_a_group():
    problem = posed("area * value + sex", penalty=bc.Penalty(group=0.01))
    result = bc.solve(problem, tol=1e-12)
    penalty = bc.Penalty(group=0.01, groups=[0] * 4 + [1] + [2] * 2 + [3] * 4)
    assert_allclose(result.objective, by_hand(result.design(DATA), problem, penalty).objective, rtol=1e-10)


def test_options_go_by_the_names_of_terms():
    result = bc.solve(
        posed(
            "area * value + C(band)", penalty=bc.Penalty(l1=1e-3, weights={"area:value": np.inf}, upper={"C(band)": 0})
        )
    )
    assert not result.coef[-4:].any() and of_term(result, "C(band)").max() == 0 > of_term(result, "C(band)").min()


@pytest.mark.parametrize("extra", ["s(age)", "fuse(band)", "monotone(band)"])
def test_the_plain_call_treats_levels_alike(extra):
    found = bc.cross_validate(posed(f"sex + area + value + copy + {extra}", "poisson", bc.Penalty(l1=1)), 30)
    assert found.path.converged.all()
    female, male = of_term(found.best, "sex")
    assert female < 0 and male == pytest.approx(-female)
    assert of_term(found.best, "value") == of_term(found.best, "copy") > 0


@pytest.mark.parametrize("settings", [{}, dict(patience=50), dict(scoring="neg_mean_squared_error"), dict(n_jobs=2)])
@pytest.mark.parametrize(
    "terms", ["s(age) + area", "fuse(value, bins=6) + offset(years)", "scale(value):sex + bs(age, df=4)"]
)
def test_transforms_learn_from_training_rows_alone(terms, settings):
    alphas = [2.0, 0.3]
    splits = list(KFold(3, shuffle=True, random_state=1).split(DATA))
    found = bc.cross_validate(posed(terms, penalty=bc.Penalty(0.01, 0.001)), alphas, cv=splits, tol=1e-12, **settings)
    for scores, (train, test) in zip(found.scores, splits, strict=True):
        path = bc.solve_path(posed(terms, data=DATA.iloc[train], penalty=bc.Penalty(0.01, 0.001)), alphas, tol=1e-12)
        errors = path.predict(DATA.iloc[test]) - DATA.y.to_numpy()[test]
        assert_allclose(scores, -np.mean(errors**2, axis=1), rtol=1e-5)


def test_rows_of_no_weight_teach_nothing():
    weights = 1.0 * (DATA.age < 60)
    terms = "s(age) + fuse(value) + center(noise)"
    found, expected = posed(terms, sample_weight=weights), posed(terms, data=DATA[weights > 0])
    assert_allclose(bc.solve(found).coef, bc.solve(expected).coef, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "y", "loss"),
    [
        (bc.Regressor("poisson"), DATA.claims, "poisson"),
        (bc.Classifier(), DATA.flag, "logistic"),
        (bc.CoxRegressor(), SURVIVAL, "cox"),
    ],
)
@pytest.mark.parametrize("penalty", [None, bc.Penalty(l1=0.01)])
@pytest.mark.parametrize(
    "terms", ["sex * value + s(age) + offset(log(years))", "0 + sex + monotone(band, decreasing=True)"]
)
def test_estimators_take_the_right_side(model, y, loss, penalty, terms):
    model = clone(model).set_params(formula=terms, penalty=penalty, tol=1e-10).fit(DATA, y)
    expected = bc.solve(posed(terms, loss, penalty or bc.Penalty()), tol=1e-10)
    assert tuple(model.coef_names_) == expected.feature_names
    assert_allclose(model.coef_.ravel(), expected.coef, atol=1e-6)
    new = DATA.drop(columns="noise")
    scores = model.decision_function(new) if loss == "logistic" else model.predict(new)
    assert_allclose(scores, expected.predict(DATA, kind="response" if loss == "poisson" else "link"), atol=1e-5)
    assert np.isfinite(cross_val_score(model, DATA, y, cv=2)).all()


@pytest.mark.parametrize(
    ("kind", "y"), [(bc.RegressorCV, DATA.y), (bc.ClassifierCV, DATA.flag), (bc.CoxRegressorCV, SURVIVAL)]
)
def test_cross_validated_estimators_take_it_too(kind, y):
    model = kind(formula="s(age) + fuse(band) + sex * value", alphas=15).fit(DATA, y)
    fixed = getattr(bc, kind.__name__[:-2])(formula=model.formula, penalty=bc.Penalty(l1=model.alpha_)).fit(DATA, y)
    assert_allclose(model.objective_, fixed.objective_, rtol=1e-8)
    with pytest.raises(ValueError, match="only the right side"):
        kind(formula="y ~ age").fit(DATA, y)


def test_strata_come_from_the_frame():
    model = bc.CoxRegressor(formula="value + C(band) + strata(sex) + strata(age > 50)").fit(DATA, SURVIVAL)
    strata = DATA.sex + (DATA.age > 50).astype(str)
    X = dense(model.design(DATA))
    expected = bc.CoxRegressor().fit(X, SURVIVAL, strata=strata)
    assert_allclose(
        model.predict_survival_function(DATA[:9]),
        expected.predict_survival_function(X[:9], strata=strata[:9]),
        atol=1e-6,
    )
    assert_allclose(model.score(DATA, SURVIVAL), expected.score(X, SURVIVAL, strata=strata), atol=1e-3)
    assert_allclose(model.residuals(DATA, SURVIVAL), expected.residuals(X, SURVIVAL, strata=strata), atol=1e-5)
    assert model.test_proportional_hazards(DATA, SURVIVAL).names == ("value", "C(band)", "(global)")
    assert_allclose(model.infer(DATA, SURVIVAL).std_errors, expected.infer(X, SURVIVAL, strata=strata).std_errors)


def test_errors_and_tests_go_by_term():
    whole, less = (posed(terms, penalty=bc.Penalty()) for terms in ("sex * C(band) + s(age)", "sex + C(band) + s(age)"))
    found = bc.infer(whole)
    squares = [bc.solve(one).objective for one in (whole, less)]
    assert_allclose(found.test("sex:C(band)").statistic, (squares[1] / squares[0] - 1) * found.df_residual / 5)
    assert found.test("s(age)").df == 5
    lasso = bc.infer(posed("sex * C(band)"), columns="sex:C(band)", method="double-selection")
    assert lasso.names == found.names[-5:]
    assert set(bc.solve(whole).to_frame("pandas").term) == {"(intercept)", "sex", "C(band)", "s(age)", "sex:C(band)"}


def test_factors_that_are_not_asked_about_are_absorbed():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"firm": np.arange(9000) % 3000, "x": rng.random(9000), "y": rng.random(9000)})
    found = bc.infer(bc.Problem.from_formula("y ~ x + C(firm)", frame), columns="x")
    within = frame - frame.groupby("firm")[["x", "y"]].transform("mean")
    assert "Absorbed" in str(found)
    assert_allclose(found.coef, within.x @ within.y / (within.x @ within.x))


def test_plots_go_by_term(scratch):
    result = bc.solve(posed("s(age) + C(band) + sex:value", penalty=bc.Penalty()))
    x, heights = bc.plot.component(result, "age").lines[-1].get_data()
    rows = pd.DataFrame({"age": x, "band": 1, "sex": "F", "value": 0})
    assert_allclose(heights, result.predict(rows, kind="terms")[:, 0], atol=1e-12)
    ax = bc.plot.component(result, "C(band)")
    assert [label.get_text() for label in ax.get_xticklabels()] == list("123456")
    assert_allclose(ax.lines[-1].get_ydata(), [0, *of_term(result, "C(band)")])
    assert [label.get_text() for label in bc.plot.component(result, 2).get_xticklabels()] == ["F", "M"]
    with pytest.raises(ValueError, match="terms are s"):
        bc.plot.component(result, "height")


@pytest.mark.parametrize("loss", ["squared", "poisson", "multinomial", "cox", "hinge"])
@pytest.mark.parametrize("penalty", [bc.Penalty(), bc.Penalty(l2=0.01), bc.Penalty(0.01, 0.001)], ids=repr)
def test_codes_fit_as_their_dense_columns_do(loss, penalty):
    data = DATA[3:].assign(side=2.0 * DATA.flag - 1, one=3.3, all="same", far=DATA.noise + 1e3)
    response = (RESPONSES | {"hinge": "side"})[loss]
    options = dict(sample_weight=data.band, standardize=True)
    formula = f"{response} ~ sex * value + area:poly(age, 2) + sex:far + all:one"
    problem = bc.Problem.from_formula(formula, data, loss, penalty, **options)
    found = bc.solve(problem, tol=1e-9)
    expected = bc.solve(problem.replace(X=dense(found.design(data))), tol=1e-9)
    assert_allclose(found.objective, expected.objective, rtol=1e-8)
