"""Leave-one-out from the fits on all rows, against a refit without each row."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.model_selection import LeaveOneOut

import blockcd as bc
from blockcd._selection import loo
from blockcd._selection.loo import active, forms, refits
from blockcd._solver.options import Options

pytestmark = pytest.mark.filterwarnings("ignore:The best score")


def sample(n, d):
    rng = np.random.default_rng(d)
    X = rng.standard_normal((n, d)) + 1
    return X, X[:, :3] @ [1, -1, 0.5] + rng.standard_normal(n), rng.random(n) + 0.2


def both(problem, alphas, **options):
    return (bc.cross_validate(problem, alphas, cv=cv, tol=1e-13, **options) for cv in ("loo", LeaveOneOut()))


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("shape", [(25, 4), (12, 40)])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_ridge_is_exact(storage, shape, intercept, weighted):
    X, y, weights = sample(*shape)
    penalty, weights = (
        bc.Penalty(l2=1, weights=np.linspace(1, 2, shape[1])),
        weights**3 if weighted else 1 + 0 * weights,
    )
    problem = bc.Problem(
        storage(X),
        np.column_stack([y, y * y]),
        "squared",
        penalty,
        fit_intercept=intercept,
        sample_weight=weights,
        offset=y / 3,
    )
    found, true = both(problem, [10, 0.1, 1e-4])
    np.testing.assert_allclose(found.scores, true.scores * (weights / weights.mean())[:, None], rtol=1e-7)


@pytest.mark.parametrize("shape", [(25, 4), (12, 40)])
def test_a_ridge_with_a_free_column_is_exact(shape):
    X, y, _ = sample(*shape)
    found, true = both(
        bc.Problem(X, y, "squared", bc.Penalty(l2=1, weights=np.arange(shape[1])), fit_intercept=True), [1, 0.1]
    )
    np.testing.assert_allclose(found.scores, true.scores, rtol=1e-6)


@pytest.mark.parametrize("l2", [0, 0.5])
@pytest.mark.parametrize("storage", [np.asarray, sp.csc_array])
def test_a_lasso_is_exact_for_rows_that_leave_its_signs_alone(l2, storage, monkeypatch):
    monkeypatch.setattr(active, "BAND", 64)
    X, y, _ = sample(100, 8)
    problem = bc.Problem(storage(X), y, "squared", bc.Penalty(1, l2, upper=0.8), fit_intercept=True)
    found, true = both(problem, alphas := [5, 0.4, 0.2, 0.1, 0.03, 0.01])

    def faces(weights):
        coefs = bc.solve_path(problem.replace(sample_weight=weights), alphas, tol=1e-13).coefs.toarray()
        return np.sign(coefs) + (coefs == 0.8)

    same = np.array([(faces(weights) == faces(None)).all(axis=1) for weights in 1 - np.eye(100)])
    assert same.mean() > 0.7
    np.testing.assert_allclose(found.scores[same], true.scores[same], rtol=1e-6)


@pytest.mark.parametrize(
    "penalty", [bc.Penalty(1), bc.Penalty(1, 1), bc.Penalty(1, lower=0, weights=np.arange(40) > 0)]
)
def test_rows_of_high_leverage_are_refitted_through_changes_of_support(penalty, monkeypatch):
    """The penalty is set against the summed loss, so that nothing is left to approximate."""
    monkeypatch.setattr(refits, "LEVERAGE", 0), monkeypatch.setattr(refits, "CANDIDATES", 40)
    monkeypatch.setattr(loo, "standing_alone", lambda *_, wide: [])  # no true refit may stand in for them
    (X, y, _), alphas, options = sample(20, 40), np.array([0.5, 0.1, 0.01]), Options(tol=1e-13)
    problem = bc.Problem(X, y, "squared", penalty, fit_intercept=True)
    found = loo.estimate(problem, bc.solve_path(problem, alphas, tol=1e-13), options, True, None)
    paths = (bc.solve_path(problem.replace(sample_weight=own), alphas * 20 / 19, tol=1e-13) for own in 1 - np.eye(20))
    true = np.array([path.predict(X)[:, i] for i, path in enumerate(paths)]).T
    np.testing.assert_allclose(found.scores[:, 0] + y.mean(), true, atol=1e-6)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_the_choice_on_wide_data_is_nearly_the_best(loss):
    X, z, _ = sample(40, 300)
    found, true = both(bc.Problem(X, z if loss == "squared" else z > 0.5, loss, bc.Penalty(1), fit_intercept=True), 25)
    assert true.mean_scores[found.best_index] > 1.02 * true.mean_scores.max()


@pytest.mark.parametrize("loss", ["squared", "tasks", "logistic", "multinomial", "poisson", "huber"])
@pytest.mark.parametrize("penalty", ["l1", "l2", "group", "all"])
def test_one_step_finds_most_of_the_optimism(loss, penalty):
    X, z, offset = sample(60, 6)
    y = {
        "tasks": np.column_stack([z, -z + offset]),
        "logistic": z > 0,
        "multinomial": np.digitize(z, [-0.5, 1]),
        "poisson": np.exp(z / 2).round(),
    }.get(loss, z)
    strengths = {"l1": (1, 0, 0), "l2": (0, 1, 0), "group": (0, 0, 1), "all": (0.3, 0.3, 0.3)}[penalty]
    penalty = bc.Penalty(*strengths, groups=list("abcabc"))
    problem = bc.Problem(X, y, loss.replace("tasks", "squared"), penalty, fit_intercept=True, offset=offset)
    found, true = both(problem, [0.03])
    seen = bc.cross_validate(problem, [0.03], cv=[(np.arange(60), np.arange(60))]).mean_scores
    assert abs(found.mean_scores - true.mean_scores) < 0.25 * (seen - true.mean_scores)


@pytest.mark.parametrize("strengths", [(0, 1, 0), (0, 0, 1), (0.1, 1, 0.5)])
@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_wide_fits_use_the_kernel_and_get_the_same(strengths, loss, monkeypatch):
    X, z, _ = sample(15, 120)
    penalty = bc.Penalty(*strengths, groups=np.arange(120) // 40)
    problem = bc.Problem(
        X,
        np.digitize(z, np.quantile(z, [0.5] if loss == "logistic" else [0.3, 0.7])),
        loss,
        penalty,
        fit_intercept=True,
    )
    found = bc.cross_validate(problem, [0.1, 0.05], cv="loo", tol=1e-13)
    monkeypatch.setattr(forms, "WIDE", np.inf)
    np.testing.assert_allclose(
        found.scores, bc.cross_validate(problem, [0.1, 0.05], cv="loo", tol=1e-13).scores, rtol=1e-4
    )


def test_a_scorer_gets_all_rows_at_once():
    X, y, offset = sample(30, 4)
    problem = bc.Problem(X, y, "squared", bc.Penalty(l2=1), fit_intercept=True, offset=offset)
    errors, r2 = (bc.cross_validate(problem, [1, 0.1], cv="loo", scoring=scoring) for scoring in (None, "r2"))
    np.testing.assert_allclose(r2.scores, [1 + errors.mean_scores / y.var()])


def test_estimators():
    X, y, _ = sample(60, 5)
    validated = bc.cross_validate(bc.Problem(X, y, "squared", bc.Penalty(1), fit_intercept=True), cv="loo")
    assert bc.LassoCV(cv="loo").fit(X, y).alpha_ == bc.RegressorCV(cv="loo").fit(X, y).alpha_ == validated.best_alpha
    assert bc.RidgeCV(cv="loo").fit(X, y).best_score_ == bc.RidgeCV().fit(X, y).best_score_
    models = [
        bc.LogisticRegressionCV(Cs=[0.01, 0.3], cv=cv, scoring="neg_log_loss").fit(X, y > 0)
        for cv in ("loo", LeaveOneOut())
    ]
    np.testing.assert_allclose(*(model.cv_result_.mean_scores for model in models), rtol=2e-3)


def test_leverages_near_one_are_reported():
    X, y, _ = sample(50, 150)
    with pytest.warns(UserWarning, match="leverage"):
        bc.cross_validate(bc.Problem(X, y, "squared", bc.Penalty(group=1), fit_intercept=True), [1e-3, 1e-4], cv="loo")


@pytest.mark.parametrize(
    "loss, penalty, options",
    [
        ("hinge", bc.Penalty(1), {}),
        ("squared", bc.MCP(1), {}),
        ("squared", bc.Penalty(1), {"relax": 1}),
        ("squared", bc.Penalty(1), {"groups": np.arange(20)}),
    ],
)
def test_refusals(loss, penalty, options):
    X, y, _ = sample(20, 3)
    with pytest.raises(ValueError, match='cv="loo"'):
        bc.cross_validate(bc.Problem(X, np.sign(y), loss, penalty), 3, cv="loo", **options)


def test_weighted_ridge_gives_the_same_bits_on_every_call():
    rng = np.random.default_rng(0)
    X, y, weights = rng.normal(size=(30, 5)), rng.normal(size=30), rng.random(30)
    problem = bc.Problem(X, y, penalty=bc.Penalty(l2=1), sample_weight=weights)
    assert len({bc.cross_validate(problem, 5, cv="loo").scores.tobytes() for _ in range(5)}) == 1
