"""Classes with no weight, against fits that never had their rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model, metrics
from sklearn.base import clone
from sklearn.ensemble import BaggingClassifier
from sklearn.model_selection import KFold

import blockcd as bc

rng = np.random.default_rng(0)
X = rng.standard_normal((120, 4))
y = np.array(list("abcd"))[(X + rng.standard_normal(X.shape)).argmax(axis=1)]
CLASSIFIERS = [
    bc.LogisticRegression(),
    bc.LogisticRegression(class_weight="balanced", standardize=True),
    bc.LogisticRegression(C=np.inf),
    bc.LogisticRegression(fit_intercept=False, warm_start=True),
    bc.LogisticRegression(multi_class="ovr"),
    bc.LinearSVC(),
    bc.LinearSVC(loss="hinge"),
    bc.GroupLassoClassifier(groups=[0, 0, 1, 1]),
    bc.SparseAdditiveClassifier(),
    bc.LogisticRegressionCV(Cs=[0.5], cv=3),
    bc.LogisticRegressionCV(Cs=[0.5], cv=3, multi_class="ovr", scoring="neg_log_loss"),
]


@pytest.mark.parametrize("model", CLASSIFIERS, ids=repr)
def test_the_other_classes_are_fitted(model):
    kept, offset = y != "b", np.sin(X)
    model = clone(model).set_params(tol=1e-12).fit(X, y).fit(X, y, sample_weight=kept, offset=offset)
    without = clone(model).fit(X[kept], y[kept], offset=offset[kept][:, [0, 2, 3]])
    assert model.classes_.tolist() == list("abcd") and not model.coef_[1].any()
    assert_allclose(model.decision_function(X)[:, [0, 2, 3]], without.decision_function(X), atol=1e-4)
    assert "b" not in model.predict(1e6 * X)
    if hasattr(model, "predict_proba"):
        assert_allclose(model.predict_proba(X), np.insert(without.predict_proba(X), 1, 0, axis=1), atol=1e-4)


def test_a_class_weight_of_zero():
    ours = bc.LogisticRegression(class_weight={"c": 0}, tol=1e-12).fit(X, y)
    theirs = linear_model.LogisticRegression(solver="newton-cg", tol=1e-12).fit(X[y != "c"], y[y != "c"])
    assert_allclose(ours.coef_[[0, 1, 3]], theirs.coef_, atol=1e-5)


@pytest.mark.parametrize("model", CLASSIFIERS, ids=repr)
@pytest.mark.parametrize(("labels", "left"), [(y == "a", True), (y == "a", False), (y, "c")])
def test_one_class_left_is_predicted_with_a_warning(model, labels, left):
    with pytest.warns(UserWarning, match=f"Only class {left!r}") as caught:
        model = clone(model).fit(X, labels, sample_weight=labels == left)
    assert [one.filename for one in caught] == [__file__] and (model.predict(X) == left).all()
    if hasattr(model, "predict_proba"):
        assert_array_equal(model.predict_proba(X[:1])[0], model.classes_ == left)


def test_bagging_with_a_class_of_two():
    labels = np.r_[X[:98, 0] > 0, 2, 2]
    bag = BaggingClassifier(bc.LogisticRegression(), 30, random_state=0).fit(X[:100], labels)
    assert any(not model.coef_[2].any() for model in bag.estimators_)
    assert_allclose(bag.predict_proba(X).sum(axis=1), 1)
    assert bag.score(X[:100], labels) > 0.9


@pytest.mark.parametrize("scoring", ["neg_log_loss", metrics.get_scorer("neg_log_loss")])
def test_a_class_missing_from_a_training_fold(scoring):
    labels = np.r_[np.where(y[:-2] == "b", "a", y[:-2]), ["b", "b"]]
    model = bc.LogisticRegressionCV(Cs=[0.5], cv=KFold(3), scoring=scoring, refit=False, tol=1e-12).fit(X, labels)
    theirs = linear_model.LogisticRegression(C=0.5, solver="newton-cg", tol=1e-12).fit(X[:80], labels[:80])
    proba = np.insert(theirs.predict_proba(X[80:]), 1, 0, axis=1)
    assert_allclose(model.scores_["a"][2], -metrics.log_loss(labels[80:], proba), rtol=1e-6)
    assert_allclose(model.intercept_[1], model.coefs_paths_["b"][:2, 0, -1].mean())  # of the folds that saw it


def test_a_y_of_one_class_is_refused():
    with pytest.raises(ValueError, match="at least two classes"):
        bc.LogisticRegression().fit(X, np.ones(len(X)))
