"""Log-likelihoods, degrees of freedom and information criteria."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from r_values import COHORT, MODELS, R, X, problem_of
from scipy import stats
from scipy.special import gammaln

import blockcd as bc

WITH_CRITERIA = [model for model in MODELS if (model, "criteria") in R]


def criteria(result):
    return [result.log_likelihood, result.df, result.aic, result.bic]


@pytest.mark.parametrize("model", WITH_CRITERIA)
@pytest.mark.parametrize("form", ["plain", "reference", "redundant"])
def test_criteria_are_those_of_r(model, form):
    frame = X.assign(again=X.dose, total=X.age + X.dose, north=X.site < "c") if form == "redundant" else X
    reference = "first" if form == "reference" and model != "origin" else None
    result = pickle.loads(pickle.dumps(bc.solve(problem_of(model, frame, reference=reference), tol=1e-9)))
    count = 3 if model == "multinomial" else 4  # nnet has no count of its rows for the BIC
    assert_allclose(criteria(result)[:count], R[model, "criteria"][:count], rtol=1e-9)
    assert "inf" not in repr(result) + str(result.summary())


def test_counts_of_classes_have_the_likelihood_of_their_rows():
    table = pd.crosstab(COHORT.site, COHORT["class"])
    rows = bc.solve(bc.Problem(1.0 * (X[["site"]] == "c"), COHORT["class"], "multinomial", fit_intercept=True))
    counts = bc.solve(bc.Problem(np.c_[table.index == "c"], table.to_numpy(), "multinomial", fit_intercept=True))
    assert counts.aic == pytest.approx(rows.aic)


@pytest.mark.parametrize("loss", ["huber", bc.Tweedie(1.5)], ids=str)
def test_a_loss_with_no_likelihood_has_none(loss):
    problem = bc.Problem(X, COHORT.cost, loss, bc.Penalty(0.01), fit_intercept=True)
    assert np.isnan(bc.solve(problem).aic)
    with pytest.raises(ValueError, match="no likelihood"):
        bc.solve_path(problem, 3).select("aic")


@pytest.mark.parametrize("order", ["auto", "cyclic"])
@pytest.mark.parametrize("model", ["squared", "poisson"])
def test_the_degrees_of_freedom_of_a_lasso_are_the_rank_of_its_columns(model, order):
    frame = X.assign(again=-2 * X.dose, sex=np.where(COHORT.flag, "f", "m"), firm=COHORT.firm.astype(str) + "!")
    problem = problem_of(model, frame, penalty=bc.Penalty(1), standardize=True)
    columns = problem.X.toarray()
    for point in bc.solve_path(problem, 25, order=order):
        rank = np.linalg.matrix_rank(np.c_[np.ones(len(X)), columns[:, point.coef != 0]])
        assert point.df == rank + (model == "squared")


def test_a_penalised_fit_has_the_likelihood_of_its_predictions():
    problem = bc.Problem(X, COHORT["count"], "poisson", bc.Penalty(0.05, 0.1), fit_intercept=True)
    fits = bc.solve(problem), bc.solve_path(problem, 9, relax=0.5)[4], bc.cross_validate(problem, 9).best
    for fit in *fits, bc.cross_validate(problem, 9, cv="loo").best, bc.solve(problem, method="bcm", tol=1e-3):
        assert fit.log_likelihood == pytest.approx(stats.poisson.logpmf(problem.y, fit.predict(X)).sum())


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_select_takes_the_least(loss):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((150, 40))
    y = A[:, :4] @ [1, 1, 0.5, 0.2] + rng.standard_normal(150)
    path = bc.solve_path(bc.Problem(A, y > 0 if loss == "logistic" else y, loss, bc.Penalty(1), fit_intercept=True), 40)
    sizes = np.array([np.count_nonzero(point.coef) for point in path])
    values = {name: np.array([getattr(point, name) for point in path]) for name in ("aic", "bic")}
    values["ebic"] = values["bic"] + 2 * (gammaln(41) - gammaln(sizes + 1) - gammaln(41 - sizes))
    for name, own in values.items():
        assert path.select(name).objective == path.objectives[own.argmin()]
        assert path[::-1].select(name).objective == path.objectives[own.argmin()]


@pytest.mark.parametrize("storage", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("criterion", ["aic", "bic", "ebic"])
@pytest.mark.parametrize("d", [79, 600])
def test_a_wide_gaussian_path_does_not_choose_the_saturated_end(d, criterion, storage):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((80, d))
    y = A[:, :4] @ [2, -2, 1.5, 1.5] + rng.standard_normal(80)
    path = bc.solve_path(bc.Problem(storage(A), y, penalty=bc.Penalty(1), fit_intercept=True), eps=1e-6)
    chosen = path.select(criterion).coef
    assert np.argmin([point.aic for point in path]) > 80
    assert chosen[:4].all() and np.count_nonzero(chosen) <= (30 if criterion == "aic" else 12)


def test_what_cannot_be_selected_is_refused():
    with pytest.raises(ValueError, match="ridge keeps every coefficient"):
        bc.solve_path(problem_of("squared", penalty=bc.Penalty(l2=1)), 3).select("aic")
    with pytest.raises(ValueError, match="criterion must be one of"):
        bc.solve_path(problem_of("squared", penalty=bc.Penalty(1)), 3).select("AIC")
    with pytest.raises(ValueError, match="has no rows"):
        bc.solve_path(bc.QuadraticProblem(np.eye(2), [1, 2], bc.Penalty(1)), 3).select("aic")
