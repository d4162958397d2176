"""The adaptive lasso."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import sample
from sklearn.model_selection import KFold

import blockcd as bc

pytestmark = pytest.mark.filterwarnings("ignore:The best score")
rng = np.random.default_rng(0)
X = rng.normal(size=(150, 60))
y = X[:, :4].sum(axis=1) + rng.normal(size=150)


def test_weights_are_the_reciprocals_of_a_first_fit():
    folds = [(np.arange(150) % 5 != k, np.arange(150) % 5 == k) for k in range(5)]
    first = bc.LassoCV(alphas=25, cv=folds).fit(X, y).coef_
    weights = np.divide(1, abs(first), out=np.full(60, np.inf), where=first != 0)
    model = bc.Regressor(alpha=0.02, adaptive=True).fit(X, y)
    assert_allclose(model.coef_, bc.Lasso(0.02, penalty_weights=weights).fit(X, y).coef_, atol=1e-4)
    assert model.coef_[:4].all() and np.count_nonzero(model.coef_) < np.count_nonzero(first)


@pytest.mark.parametrize("memory", [None, 1e9])
def test_a_fold_takes_its_weights_from_its_training_rows_alone(memory):
    model = bc.RegressorCV(alphas=[0.3, 0.01], cv=3, adaptive=True, memory=memory).fit(X, y)
    for scores, (train, test) in zip(model.cv_result_.scores, KFold(3).split(X), strict=True):
        alone = bc.Regressor(alpha=0.01, adaptive=True).fit(X[train], y[train])
        assert -scores[1] == pytest.approx(np.mean((alone.predict(X[test]) - y[test]) ** 2), rel=1e-4)


@pytest.mark.parametrize("penalty", [None, bc.Penalty(group=1, groups=np.arange(12) // 2), bc.MCP(1, gamma=1e3)])
@pytest.mark.parametrize(
    ("name", "loss"), [("Regressor", "tasks"), ("Classifier", "multinomial"), ("CoxRegressor", "efron")]
)
def test_twins_agree(name, loss, penalty):
    data, params = sample(loss, 500), dict(penalty=penalty, adaptive=True, standardize=True, tol=1e-9)
    tuned = getattr(bc, name + "CV")(alphas=4, eps=0.05, cv=2, **params).fit(*data)
    assert tuned.coef_.any()
    assert_allclose(getattr(bc, name)(alpha=tuned.alpha_, **params).fit(*data).coef_, tuned.coef_, atol=1e-4)


def test_free_columns_stay_free_and_no_signal_is_no_error():
    model = bc.Regressor(alpha=1e3, adaptive=True, penalty_weights=1.0 * (np.arange(60) != 9)).fit(X, y)
    assert_array_equal(np.flatnonzero(model.coef_), [9])
    assert not bc.RegressorCV(adaptive=True, alphas=3).fit(X, 0 * y).coef_.any()
