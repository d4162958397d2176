"""Estimators against scikit-learn's own checks, their namesakes, and independent optimality conditions."""

import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import exceptions, linear_model, svm
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import blockcd as bc

rng = np.random.default_rng(0)
X = rng.standard_normal((80, 6))
Y = X @ (rng.standard_normal((6, 3)) * [[1], [1], [0], [0.5], [0], [0]]) + rng.standard_normal((80, 3)) + 1
TARGETS = {
    "real": Y[:, 0],
    "column": Y[:, :1],
    "several": Y,
    "counts": rng.poisson(np.exp(Y[:, 0] / 3)),
    "amounts": np.exp(Y[:, 0] / 3),
    "two": np.where(Y[:, 0] > 1, "yes", "no"),
    "three": np.array(["b", "c", "a"])[Y.argmax(axis=1)],
}
WEIGHTS, y = rng.uniform(0.5, 3, 80), TARGETS["real"]
CLASSES = [name for name in bc.__all__ if name[0].isupper() and hasattr(getattr(bc, name), "fit")]
NEW_LOGISTIC = getattr(linear_model.LogisticRegression(), "penalty", None) != "l2"


def namesake(name, X, y, fit_params, **params):
    kind = getattr(svm if name == "LinearSVC" else linear_model, name)
    known = kind().get_params()
    if "penalty" in params and "penalty" not in known:  # scikit-learn 1.10 has only the newer spelling
        params |= {None: {"C": np.inf}, "l1": {"l1_ratio": 1}}.get(params.pop("penalty"), {})
    if "use_legacy_attributes" in known:
        params.setdefault("use_legacy_attributes", True)
    with warnings.catch_warnings(action="ignore"):
        # Asked for more than it can reach, liblinear's dual solver never looks again at the rows it has set aside.
        tol = 1e-7 if name == "LinearSVC" and params.get("penalty") != "l1" else 1e-12
        limits = {} if name == "LinearRegression" else {"tol": tol, "max_iter": 100_000}
        return kind(**limits, **params).fit(X, y, **fit_params)


@pytest.mark.parametrize("name", [name for name in CLASSES if "Cox" not in name])  # its y would be no survival data
def test_check_estimator(name):
    """At the defaults. `Classifier` then has no penalty, and so no minimiser on these checks' separable classes."""
    with warnings.catch_warnings():
        if name == "Classifier":
            warnings.filterwarnings("ignore", ".*no minimiser", bc.ConvergenceWarning)
        params = {"noise_variance": 1.0} if name == "LassoLarsIC" else {}  # which the wide data of one check need
        check_estimator(getattr(bc, name)(**params), on_skip=None)


@pytest.mark.parametrize(
    ("name", "target", "params"),
    [
        ("Lasso", "real", {"alpha": 0.1, "selection": "random", "precompute": True}),
        ("Lasso", "column", {"alpha": 0.1, "positive": True}),
        ("Lasso", "several", {"alpha": 0.1}),
        ("ElasticNet", "real", {"alpha": 0.1, "l1_ratio": 0.3, "fit_intercept": False}),
        ("Ridge", "real", {"alpha": 30}),
        ("Ridge", "several", {"alpha": np.array([1.0, 10, 100])}),
        ("MultiTaskLasso", "several", {"alpha": 0.2}),
        ("MultiTaskLasso", "column", {"alpha": 0.2}),
        ("MultiTaskElasticNet", "several", {"alpha": 0.2}),
        ("PoissonRegressor", "counts", {"alpha": 0.3, "solver": "newton-cholesky"}),
        ("GammaRegressor", "amounts", {"alpha": 0.3, "solver": "newton-cholesky"}),
        ("TweedieRegressor", "counts", {"alpha": 0.3, "power": 1.7, "solver": "newton-cholesky"}),
        ("TweedieRegressor", "counts", {"alpha": 0, "power": 1, "solver": "newton-cholesky"}),
        ("TweedieRegressor", "real", {"alpha": 0.3, "solver": "newton-cholesky"}),
        ("LinearRegression", "real", {}),
        ("LinearRegression", "column", {}),
        ("LinearRegression", "several", {"positive": True}),
        ("MultiTaskLassoCV", "several", {"cv": 3}),
        ("MultiTaskElasticNetCV", "several", {"l1_ratio": [0.2, 0.9], "cv": 2, "eps": 0.1}),
        ("LogisticRegression", "two", {"C": 0.2, "class_weight": {"no": 3}, "solver": "newton-cg"}),
        ("LogisticRegression", "three", {"solver": "newton-cg"}),
        ("LogisticRegression", "three", {"C": np.inf, "solver": "newton-cg"}),
        ("LogisticRegression", "two", {"penalty": None, "solver": "newton-cg"}),
        ("LogisticRegression", "two", {"penalty": "l1", "C": 0.1, "solver": "saga"}),
        ("LogisticRegression", "three", {"penalty": "elasticnet", "l1_ratio": 0.4, "C": 0.1, "solver": "saga"}),
        ("LinearSVC", "three", {"fit_intercept": False, "class_weight": {"a": 2}, "dual": True}),
        ("LinearSVC", "two", {"fit_intercept": False, "penalty": "l1", "C": 0.05}),
        ("LinearSVC", "two", {"fit_intercept": False, "loss": "hinge"}),
        ("LassoCV", "real", {"cv": 3}),
        ("ElasticNetCV", "real", {"l1_ratio": [0.2, 0.9], "alphas": [0.01, 1, 0.1]}),
        ("ElasticNetCV", "real", {"l1_ratio": [0.2, 0.9], "cv": 2, "eps": 0.1}),
        ("LogisticRegressionCV", "two", {"Cs": [0.01, 1, 0.1], "solver": "newton-cg", "scoring": "roc_auc"}),
        ("LogisticRegressionCV", "three", {"Cs": 4, "solver": "newton-cg", "scoring": "neg_log_loss"}),
        ("LogisticRegressionCV", "two", {"Cs": [0.02, 0.3], "solver": "newton-cg", "refit": False}),
        (
            "LogisticRegressionCV",
            "two",
            {"Cs": [0.1, 1], "penalty": "elasticnet", "l1_ratios": [0.1, 0.5, 0.9], "solver": "saga", "cv": 4},
        ),
    ],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_namesakes(name, target, params, weighted):
    # Scikit-learn 1.6 has no weights for several tasks, and its logistic CV leaves them out of the scores.
    weighted = weighted and (NEW_LOGISTIC or not name.startswith(("MultiTask", "LogisticRegressionCV")))
    fit_params = {"sample_weight": WEIGHTS} if weighted else {}
    if name.startswith("MultiTask") and "sample_weight" not in linear_model.MultiTaskLasso.fit.__doc__:
        fit_params = {}
    theirs = namesake(name, X, TARGETS[target], fit_params, **params)
    if name == "LogisticRegressionCV":  # their default adds an axis from 1.10 on
        params = params | {"l1_ratios": theirs.l1_ratios}
    ours = getattr(bc, name)(tol=1e-12, **params).fit(X, TARGETS[target], **fit_params)
    if name.startswith("Logistic") and len(theirs.intercept_) > 1:
        theirs.intercept_ -= theirs.intercept_.mean()  # a shift of all classes changes nothing, and theirs drift
    for attribute in ("coef_", "intercept_", "alpha_", "alphas_", "mse_path_", "C_", "Cs_"):
        if hasattr(theirs, attribute) and (attribute != "intercept_" or ours.fit_intercept):
            assert np.shape(getattr(ours, attribute)) == np.shape(getattr(theirs, attribute)), attribute
            assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), 1e-5, 1e-5, err_msg=attribute)
    for attribute in ("scores_", "coefs_paths_") if name == "LogisticRegressionCV" else ():
        assert getattr(ours, attribute).keys() == getattr(theirs, attribute).keys()
        for label, values in getattr(theirs, attribute).items():
            assert_allclose(getattr(ours, attribute)[label], values, atol=1e-4, err_msg=attribute)
    assert ours.predict(X).shape == theirs.predict(X).shape
    assert ours.score(X, TARGETS[target]) == pytest.approx(theirs.score(X, TARGETS[target]), abs=1e-5)


@pytest.mark.skipif(not NEW_LOGISTIC, reason="this scikit-learn has only the older layout")
def test_newer_layout_of_logistic_cv():
    params = {"Cs": [0.1, 1], "l1_ratios": (0.0,), "use_legacy_attributes": False, "solver": "newton-cg"}
    theirs = namesake("LogisticRegressionCV", X, TARGETS["three"], {}, **params)
    ours = bc.LogisticRegressionCV(tol=1e-12, **params).fit(X, TARGETS["three"])
    for attribute in ("C_", "l1_ratio_", "scores_", "coefs_paths_"):
        assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), atol=1e-5, err_msg=attribute)
    assert ours.n_iter_.shape == theirs.n_iter_.shape


@pytest.mark.parametrize("name", [name for name in CLASSES if hasattr(linear_model, name) or hasattr(svm, name)])
def test_every_parameter_of_the_namesake_is_taken(name):
    defaults = getattr(svm if "SV" in name else linear_model, name)().get_params()
    target = "two" if name.startswith(("Log", "LinearSVC", "RidgeCl")) else "several" if "Multi" in name else "amounts"
    assert getattr(bc, name)(**defaults).fit(X, TARGETS[target]).converged_


@pytest.mark.parametrize("name", ["lasso_path", "enet_path"])
@pytest.mark.parametrize("target", ["real", "several"])
def test_path_functions(name, target):
    theirs = getattr(linear_model, name)(X, TARGETS[target], tol=1e-12, max_iter=10_000)
    alphas, coefs, gaps, n_iters = getattr(bc, name)(X, TARGETS[target], tol=1e-12, return_n_iter=True)
    assert_allclose(alphas, theirs[0], rtol=1e-8)
    assert_allclose(coefs, theirs[1], atol=1e-5)
    assert len(gaps) == len(n_iters) == 100
    assert len(bc.Lasso.path(X, y, n_alphas=7)[0]) == 7


def test_one_against_the_rest():
    labels = TARGETS["three"]
    for kind in (bc.LogisticRegression, bc.LogisticRegressionCV):
        model = kind(multi_class="ovr").fit(X, labels)
        assert_allclose(model.predict_proba(X).sum(axis=1), 1)
        Cs = getattr(model, "C_", [1, 1, 1])
        for k, label in enumerate("abc"):
            theirs = namesake("LogisticRegression", X, labels == label, {}, C=Cs[k], solver="newton-cg")
            assert_allclose(model.coef_[k], theirs.coef_[0], atol=1e-5)


def test_svm_intercept_is_not_penalised():
    theirs = svm.SVC(kernel="linear", tol=1e-8).fit(X + 3, TARGETS["two"])
    ours = bc.LinearSVC(loss="hinge", tol=1e-10).fit(X + 3, TARGETS["two"])
    assert_allclose(ours.decision_function(X + 3), theirs.decision_function(X + 3), atol=2e-3)


@pytest.mark.parametrize("kind", [bc.GroupLasso, bc.GroupLassoClassifier])
def test_grouped_models_meet_their_optimality_conditions(kind):
    groups, alpha, labels = np.array([0, 0, 1, 2, 1, 1]), 0.1, 1 * (y > 1)
    model = kind(alpha, groups=groups, tol=1e-12).fit(X, labels)
    mean = model.predict_proba(X)[:, 1] if kind is bc.GroupLassoClassifier else model.predict(X)
    pull, coef = X.T @ (labels - mean) / len(X), model.coef_.ravel()
    assert 0 < np.count_nonzero(coef) < 6
    for g in range(3):
        size, w = alpha * np.sqrt((groups == g).sum()), coef[groups == g]
        if w.any():
            assert_allclose(pull[groups == g], size * w / np.linalg.norm(w), atol=1e-6)
        else:
            assert np.linalg.norm(pull[groups == g]) <= size


def test_huber_meets_its_optimality_conditions():
    model = bc.HuberElasticNet(0.1, l1_ratio=0.7, delta=0.5, tol=1e-12).fit(X, y)
    pull = X.T @ np.clip(y - model.predict(X), -0.5, 0.5) / len(X) - 0.03 * model.coef_
    assert_allclose(model.coef_, bc.soft_threshold(model.coef_ + pull, 0.07), atol=1e-6)


def test_exposure_as_an_offset_equals_weighted_rates():
    counts, log_exposure = TARGETS["counts"], np.log(WEIGHTS)
    ours = bc.PoissonRegressor(alpha=0.1, tol=1e-12).fit(X, counts, offset=log_exposure)
    options = {"alpha": 0.1 / WEIGHTS.mean(), "solver": "newton-cholesky"}
    theirs = namesake("PoissonRegressor", X, counts / WEIGHTS, {"sample_weight": WEIGHTS}, **options)
    assert_allclose(ours.predict(X, offset=log_exposure), WEIGHTS * theirs.predict(X), rtol=1e-5)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_columns_by_name(library):
    frame = pytest.importorskip(library).DataFrame(dict(zip("abcdef", X.T, strict=True)))
    by_place = bc.GroupLasso(
        0.1, l1_ratio=0.5, groups=[0, 1, 2, 0, 3, 4], group_weights=[3, 1, 1, 1, 1], tol=1e-12,
        penalty_weights=[1, np.inf, 1, 1, 0, 1],
    ).fit(X, y)  # fmt: skip
    for groups in ({"pair": ["d", "a"]}, {"a": "pair", "d": "pair"}):
        named = {"groups": groups, "group_weights": {"pair": 3}, "penalty_weights": {"e": 0, "b": np.inf}}
        model = clone(by_place).set_params(**named).fit(frame, y)
        assert_allclose(model.coef_, by_place.coef_, atol=1e-6)
    assert model.feature_names_in_.tolist() == list("abcdef")
    assert bc.LassoCV(alphas=3).fit(frame, y).cv_result_.path.feature_names == tuple("abcdef")
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[list("bacdef")])
    with pytest.raises(ValueError, match="penalty_weights names the column 'z'"):
        bc.Lasso(penalty_weights={"z": 0}).fit(frame, y)
    with pytest.raises(ValueError, match="two groups"):
        bc.GroupLasso(groups={"g": ["a", "b"], "b": "h"}).fit(frame, y)


def test_pipelines_searches_and_metadata_routing():
    groups = np.arange(80) % 4
    with sklearn.config_context(enable_metadata_routing=True):
        inner = bc.LassoCV(alphas=5, cv=GroupKFold(4)).set_fit_request(offset=True)
        routed = make_pipeline(StandardScaler(), inner).fit(X, y, groups=groups, offset=WEIGHTS)
        lasso = bc.Lasso(tol=1e-10).set_fit_request(offset=True).set_score_request(offset=True)
        search = GridSearchCV(lasso, {"alpha": [0.01, 1]}).fit(X, y, offset=WEIGHTS)
    folds = list(GroupKFold(4).split(X, groups=groups))
    direct = bc.LassoCV(alphas=5, cv=folds).fit(StandardScaler().fit_transform(X), y - WEIGHTS)
    assert_allclose(routed[-1].mse_path_, direct.mse_path_, rtol=1e-6)
    assert search.best_params_ == {"alpha": 0.01}
    assert_allclose(search.best_estimator_.coef_, bc.Lasso(0.01, tol=1e-10).fit(X, y - WEIGHTS).coef_, atol=1e-5)


@pytest.mark.parametrize("kind", [bc.Lasso, bc.LassoCV, bc.LogisticRegressionCV])
def test_pickles_are_versioned_and_hold_no_data(kind):
    tall = np.tile(X, (50, 1))
    model = kind().fit(tall, np.tile(y > 1, 50))
    stored = pickle.dumps(model)
    assert len(stored) < tall.nbytes / 4
    assert b"_kernels" not in stored
    assert_array_equal(pickle.loads(stored).predict(X), model.predict(X))
    with pytest.raises(ValueError, match="newer blockcd"):
        kind().__setstate__(model.__getstate__() | {"format": 2})


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 2 wrote the arrays")
def test_stored_estimators_predict_the_same():
    rows, stored = pickle.loads((Path(__file__).parents[1] / "pickles" / "estimators.pickle").read_bytes())
    for model, predictions in stored:
        assert_allclose(model.predict(rows), predictions)
        assert clone(model).get_params() == model.get_params()
        assert not hasattr(model, "alpha_") or model.cv_result_.best_alpha == model.alpha_


@pytest.mark.parametrize("category", [bc.ConvergenceWarning, exceptions.ConvergenceWarning])
@pytest.mark.parametrize("model", [bc.Lasso(0.01), bc.LassoCV(), bc.LogisticRegressionCV(), bc.LinearSVC()], ids=repr)
def test_one_warning_of_either_library(model, category):
    with pytest.warns(category, match="Raise max_iter") as caught:
        clone(model).set_params(max_iter=0, tol=1e-12).fit(X + X[:, :1], Y.argmax(axis=1))
    assert len(caught) == 1


def test_import_is_light():
    code = "import sys, blockcd; assert not {'sklearn', 'matplotlib', 'dask', 'joblib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert repr(bc.Lasso(0.5, standardize=True)) == "Lasso(alpha=0.5, standardize=True)"
    assert not hasattr(bc, "Laso")


@pytest.mark.filterwarnings("ignore:The best score")
def test_logistic_regression_takes_alpha_for_one_over_c():
    labels = TARGETS["two"]
    for alpha, C in (4, 0.25), (0, np.inf):
        first, second = (
            bc.LogisticRegression(solver="auto", **one).fit(X, labels) for one in ({"alpha": alpha}, {"C": C})
        )
        assert np.array_equal(first.coef_, second.coef_)
    for alphas, Cs in (3, 3), ([8, 0.5], [0.125, 2]):
        first, second = (bc.LogisticRegressionCV(**one).fit(X, labels) for one in ({"alphas": alphas}, {"Cs": Cs}))
        assert np.array_equal(first.coef_, second.coef_) and np.array_equal(first.alphas_, 1 / second.Cs_)
        assert first.alpha_ == 1 / second.C_
    for model in bc.LogisticRegression(alpha=2, C=2), bc.LogisticRegressionCV(alphas=3, Cs=[1, 2]):
        with pytest.raises(ValueError, match="only one of them"):
            model.fit(X, labels)
