"""The estimators inside other people's tools, and as scikit-learn's own."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model as theirs
from sklearn.base import clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.datasets import load_diabetes
from sklearn.ensemble import StackingClassifier
from sklearn.exceptions import NotFittedError
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.feature_selection import RFECV, SelectFromModel
from sklearn.impute import IterativeImputer
from sklearn.inspection import permutation_importance
from sklearn.preprocessing import scale

import blockcd as bc

pytestmark = pytest.mark.filterwarnings("ignore:The best score")

FRAME, y = load_diabetes(return_X_y=True, as_frame=True)
X, y = scale(FRAME), y.to_numpy()
CLASSES = np.array(["low", "middle", "high"])[np.digitize(y, [100, 200])]
EXACT = {"tol": 1e-12, "max_iter": 100_000}
TWINNED = [name for name in bc.__all__ if hasattr(getattr(bc, name), "to_sklearn")]


def with_gaps():
    return np.where(np.random.default_rng(0).random(X.shape) < 0.05, np.nan, X)


TOOLS = {
    "calibration": lambda m: CalibratedClassifierCV(m.LogisticRegression(**EXACT)).fit(X, CLASSES).predict_proba(X),
    "elimination": lambda m: RFECV(m.Lasso(0.5, **EXACT)).fit(X, y).cv_results_["mean_test_score"],
    "imputation": lambda m: IterativeImputer(m.Ridge(10), max_iter=50).fit_transform(with_gaps()),
    "importance": lambda m: permutation_importance(m.Lasso(**EXACT).fit(X, y), X, y, random_state=0).importances,
    "transformed": lambda m: (
        TransformedTargetRegressor(m.ElasticNet(0.01, **EXACT), func=np.log, inverse_func=np.exp).fit(X, y).predict(X)
    ),
    "stacking": lambda m: (
        StackingClassifier([("a", m.LogisticRegression(**EXACT)), ("b", m.RidgeClassifier())], m.RidgeClassifier())
        .fit(X, CLASSES)
        .decision_function(X)
    ),
}


@pytest.mark.parametrize("tool", TOOLS)
def test_a_tool_gives_what_it_does_with_scikit_learn(tool):
    assert_allclose(TOOLS[tool](bc), TOOLS[tool](theirs), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("model", [bc.Lasso(), bc.HuberElasticNet(), bc.LogisticRegression(), bc.LinearSVC()], ids=repr)
def test_shap_explains_it_as_a_linear_model(model):
    shap = pytest.importorskip("shap")
    model.fit(X, y > 140 if is_classifier(model) else y)
    explainer = shap.Explainer(model, X[:50])
    assert isinstance(explainer, shap.LinearExplainer)
    assert_allclose(explainer(X).values, (X - X[:50].mean(axis=0)) * model.coef_.ravel(), atol=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        bc.HuberElasticNet(0.001, l1_ratio=1),
        bc.QuantileRegressor(alpha=0.001),
        bc.PoissonRegressor(alpha=0.1, l1_ratio=1),
        bc.GammaRegressor(alpha=0.0005, l1_ratio=1),
        bc.Lasso(0.1),
    ],
    ids=repr,
)
def test_selection_keeps_all_that_an_l1_model_does(model):
    selector = SelectFromModel(model).fit(FRAME, y)
    assert_array_equal(selector.get_support(), selector.estimator_.coef_ != 0)
    assert 5 < selector.get_support().sum() < 10


def test_selection_from_a_ridge_model_keeps_the_larger_half():
    assert SelectFromModel(bc.PoissonRegressor()).fit(X, y).get_support().sum() < 10


def target(model, classes=CLASSES):
    return classes if is_classifier(model) else np.column_stack([y, -y]) if "Multi" in repr(model) else y


def assert_twins(model, X):
    stored = pickle.dumps(model.to_sklearn())
    assert b"blockcd." not in stored
    twin = pickle.loads(stored)
    assert_array_equal(twin.predict(X).shape, model.predict(X).shape)
    for method in filter(lambda name: hasattr(model, name), ("predict", "predict_proba", "decision_function")):
        same = assert_array_equal if method == "predict" and is_classifier(model) else assert_allclose
        same(getattr(twin, method)(X), getattr(model, method)(X))
    return twin


@pytest.mark.filterwarnings("error:X (has|does not have)")
@pytest.mark.parametrize("classes", [CLASSES, y > 140], ids=["three", "two"])
@pytest.mark.parametrize("name", TWINNED)
def test_the_twin_predicts_alike(name, classes):
    model = getattr(bc, name)(standardize=True)
    with pytest.raises(NotFittedError):
        model.to_sklearn()
    twin = assert_twins(model.fit(FRAME, target(model, classes)), FRAME)
    assert type(twin).__name__ == name and twin.n_features_in_ == 10
    assert not np.shares_memory(twin.coef_, model.coef_)
    assert not hasattr(twin, "alpha_") or np.array_equal(twin.alpha_, model.alpha_)


def test_just_the_models_that_scikit_learn_has_are_twinned():
    names = {name for name in bc.__all__ if name[0].isupper() and hasattr(theirs, name)}
    assert set(TWINNED) == names | {"LinearSVC", "LinearSVR"}


@pytest.mark.parametrize(
    "model, y",
    [
        (bc.TweedieRegressor(power=1.5, alpha=0.1), y),
        (bc.LogisticRegression(multi_class="ovr"), CLASSES),
        (bc.LogisticRegressionCV(Cs=3, solver="liblinear"), CLASSES),
        (bc.LogisticRegression(l1_ratio=1, fit_intercept=False), CLASSES),
        (bc.LogisticRegression(multi_class="multinomial"), y > 140),
        (bc.RidgeClassifier(), 1 * (X[:, :3] > 0)),
        (bc.Ridge(np.array([1.0, 2.0])), np.column_stack([y, -y])),
    ],
)
def test_twins_of_other_forms(model, y):
    assert_twins(model.fit(X, y), X)


def test_the_twin_keeps_the_parameters():
    stored = pickle.dumps(bc.LogisticRegression().fit(X, CLASSES))
    assert pickle.loads(stored).to_sklearn().get_params() == theirs.LogisticRegression().get_params()
    twin = bc.ElasticNet(0.3, l1_ratio=0.9, positive=True).fit(X, y).to_sklearn()
    assert_allclose(clone(twin).set_params(**EXACT).fit(X, y).coef_, twin.coef_, atol=1e-4)


def test_the_twin_of_a_fit_with_levels_takes_their_indicators():
    frame = FRAME.assign(sex=np.where(FRAME.sex > 0, "b", "a"))
    model = bc.Lasso(0.1).fit(frame, y)
    indicators = frame.assign(**{f"sex[{level}]": 1.0 * (frame.sex == level) for level in "ab"})
    assert_allclose(model.to_sklearn().predict(indicators[model.coef_names_]), model.predict(frame))


@pytest.mark.parametrize("model", [bc.LassoCV(), bc.PoissonRegressor(), bc.LogisticRegression()], ids=repr)
def test_the_twin_runs_in_onnx(model):
    skl2onnx, runtime = pytest.importorskip("skl2onnx"), pytest.importorskip("onnxruntime")
    rows = X.astype(np.float32)
    graph = skl2onnx.to_onnx(model.fit(X, target(model)).to_sklearn(), rows).SerializeToString()
    found = runtime.InferenceSession(graph, providers=["CPUExecutionProvider"]).run(None, {"X": rows})[0].ravel()
    if is_classifier(model):
        assert_array_equal(found, model.predict(X))
    else:
        assert_allclose(found, model.predict(X), rtol=1e-5)
