"""The estimators that take any loss and any penalty."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Case, sample
from scipy.special import expit

import blockcd as bc

pytestmark = pytest.mark.filterwarnings("ignore:The best score")
PENALTY = dict(l1=0.2, group=1, groups=np.arange(12) // 3)
LINKS = {"tasks": np.asarray, "quantile": np.asarray, "negative_binomial": np.exp, "proportions": expit}


@pytest.mark.parametrize("loss", LINKS)
def test_regressors_equal_the_functions(loss):
    X, y = sample(loss)
    problem = Case(X, y, loss, PENALTY, dict(fit_intercept=True)).problem(np.array)
    best = (found := bc.cross_validate(problem, 6, tol=1e-10)).best
    tuned = bc.RegressorCV(problem.loss, problem.penalty, alphas=6, tol=1e-10).fit(X, y)
    given = bc.Regressor(problem.loss, found.best_alpha * problem.penalty, tol=1e-10).fit(X, y)
    assert tuned.alpha_ == found.best_alpha
    for model in tuned, given:
        assert_allclose(model.predict(X), LINKS[loss](X @ best.coef.T + best.intercept), atol=1e-5)


@pytest.mark.parametrize("classes", ["logistic", "multinomial"])
@pytest.mark.parametrize("loss", ["logistic", "hinge", "squared_hinge"])
def test_classifiers(loss, classes):
    X, codes = sample(classes, 90)
    y, penalty = np.array(["x", "y", "z"])[codes.astype(int)], bc.Penalty(l1=1, l2=1)
    tuned = bc.ClassifierCV(loss, penalty, alphas=5, eps=0.03, scoring="accuracy", tol=1e-9).fit(X, y)
    given = bc.Classifier(loss, penalty, alpha=tuned.alpha_, tol=1e-9).fit(X, y)
    C = 1 / (2 * 90 * tuned.alpha_)
    assert_allclose(given.coef_, tuned.coef_, atol=1e-4)
    assert tuned.score(X, y) > 0.55 and hasattr(given, "predict_proba") == (loss == "logistic")
    if loss == "logistic":
        same = bc.LogisticRegression(C=C, l1_ratio=0.5, tol=1e-10).fit(X, y)
        assert_allclose(given.predict_proba(X), same.predict_proba(X), atol=1e-5)


def test_options_by_name_replace_those_of_the_penalty():
    X, y = sample("squared", 60, 3)
    model = bc.Regressor(penalty=bc.Penalty(l1=100), penalty_weights={"b": 0}).fit(pd.DataFrame(X, columns=[*"abc"]), y)
    assert_array_equal(model.coef_ != 0, [False, True, False])


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (bc.Regressor("cox"), ValueError, "use CoxRegressor"),
        (bc.RegressorCV("hinge"), ValueError, "use Classifier"),
        (bc.Classifier("squared"), ValueError, "loss must be"),
        (bc.Classifier(penalty="l1"), TypeError, "blockcd.Penalty"),
    ],
)
def test_errors(model, error, message):
    with pytest.raises(error, match=message):
        model.fit(*sample("logistic"))
