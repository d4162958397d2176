"""The Cox model, against the sums over risk sets written out in NumPy."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from generate import OUTSIDE
from numpy.testing import assert_allclose, assert_array_equal
from optimality import assert_optimal, derivatives
from oracle import SURVIVAL, Case, all_options, assert_certified, sample
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold

import blockcd as bc
from blockcd._selection import splits
from blockcd._solver.options import forced

X, Y = sample("efron")
STRATA = np.array(["a", "b", "c"])[np.arange(60) % 3]


def hard(ties, delayed, n=90, seed=0):
    """Ties, times of 0, strata with no event, rows of no weight, and rows that are never at risk."""
    rng = np.random.default_rng(seed)
    stop, event = rng.integers(0, 25, n) + delayed, rng.random(n) < 0.7
    y = np.column_stack([*[np.floor(stop * rng.random(n))] * delayed, stop, event])
    options = dict(
        sample_weight=rng.integers(0, 4, n), strata=np.where(event, rng.integers(2, size=n), np.arange(n) % 3)
    )
    return Case(np.eye(n), y, ties, {}, options)


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("ties", SURVIVAL)
def test_value_derivatives_and_hessian_at_any_scores(ties, delayed, size):
    case = hard(ties, delayed)
    cox, z = case.problem()._canonical.datafit, size * np.random.default_rng(1).normal(size=90)
    loss, u, _ = cox.evaluate(z[None])
    assert loss == pytest.approx(case.objective(z, 0), rel=1e-12)
    assert_allclose(u[0] * case.shares, derivatives(case, z[:, None])[:, 0] * case.shares, atol=1e-13)
    steps = np.eye(90)[:11]
    changes = [cox.evaluate(z + 1e-5 * step[None])[1] - cox.evaluate(z - 1e-5 * step[None])[1] for step in steps]
    assert_allclose(cox.hessian(z[None])(steps), np.vstack(changes) / 2e-5, atol=1e-6)


@pytest.mark.parametrize("ties", SURVIVAL)
def test_the_infimum_is_zero(ties):
    case = hard(ties, False)
    perfect = -40.0 * np.where(case.y[:, 1], case.y[:, 0], 30)
    assert 0 <= case.problem()._canonical.datafit.evaluate(perfect[None])[0] < 1e-12


@pytest.mark.parametrize("ties", SURVIVAL)
def test_the_gap_of_a_scaled_gradient_is_bounded(ties):
    """The Fenchel gap at z of a dual point v is the largest of f(z) - f(t) - v.(z - t), over all scores t."""
    from scipy.optimize import minimize

    cox, z = hard(ties, True).problem()._canonical.datafit, np.random.default_rng(1).normal(size=(1, 90))
    loss, v = cox.evaluate(z)[0], 0.99 * cox.evaluate(z)[1][0] * cox.shares

    def tilted(t):
        value, u, _ = cox.evaluate(t[None])
        return value + v @ (z[0] - t), u[0] * cox.shares - v

    gap = loss - minimize(tilted, z[0], jac=True, tol=1e-12).fun
    assert 0 < gap <= 1e-4 * cox.scaling_curvature(z) < 0.01 * loss


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("penalty", [{}, dict(l2=0.1), dict(l1=0.02, weights=[0] + [1] * 11), dict(group=0.05)])
@pytest.mark.parametrize("ties", SURVIVAL)
def test_strata_on_the_hessian_and_on_its_diagonal(ties, penalty, exact):
    case = Case(*sample(ties), ties, penalty, all_options(60) | dict(strata=STRATA))
    with forced(hessian=exact):
        result = bc.solve(case.problem(sp.csr_array))
    assert_certified(case, result, case.optimum(), 1e-6)
    assert result.intercept == 0 and ("hessian" in result.info["shortcuts"]) == exact


@pytest.mark.parametrize("penalty", [{}, dict(l2=0.01), dict(l1=0.01, weights=[0] + [1] * 11)])
@pytest.mark.parametrize("memory", [3e4, 1e6])
@pytest.mark.parametrize("storage", OUTSIDE)
def test_outside_memory(storage, memory, penalty):
    case = Case(*sample("breslow", 400), "breslow", penalty)
    assert_optimal(case, bc.solve(case.problem(OUTSIDE[storage]), memory=memory))


def test_two_groups_have_a_closed_form():
    """One of a of the first group dies, and then one of b of the second: exp(2w) = b^2 / (a (a - 1))."""
    y = np.array([[1, 1], *[[3, 0]] * 3, [2, 1], *[[3, 0]] * 6])
    (w,) = bc.solve(bc.Problem(1.0 * (np.arange(11) < 4)[:, None], y, "cox")).coef
    assert w == pytest.approx(np.log(49 / 12) / 2, rel=1e-10)


def test_cutting_a_row_in_two_changes_nothing():
    middle = Y[:, 0] / 2
    pieces = np.vstack([np.c_[0 * middle, middle, 0 * middle], np.c_[middle, Y]])
    whole, cut = bc.solve(bc.Problem(X, Y, "cox")), bc.solve(bc.Problem(np.vstack([X, X]), pieces, "cox"))
    assert_allclose(cut.coef, whole.coef, rtol=1e-8)


@pytest.mark.parametrize("seed", [0, 2, 5, 10])
def test_the_deep_end_of_a_wide_path(seed):
    case = Case(*sample("efron", 50, 400, seed), "efron", dict(l1=1))
    path = bc.solve_path(case.problem(), 30, eps=1e-5)
    assert path.converged.all() and np.ptp(case.X @ path[-1].coef) > 100
    assert_optimal(replace(case, penalty=dict(l1=path.alphas[-1])), path[-1])


def test_a_column_that_orders_the_events_has_no_minimiser():
    with pytest.warns(bc.ConvergenceWarning, match="no minimiser"):
        result = bc.solve(bc.Problem(np.c_[Y[:, 1] * (Y[:, 0] == 1), X], Y, "cox"))
    assert np.isfinite(result.coef).all()


def test_every_form_of_y():
    records = np.rec.fromarrays([Y[:, 1] == 1, Y[:, 0]], names="status,days")
    expected = bc.solve(bc.Problem(X, Y, "cox")).coef
    for y in records, pd.DataFrame({"time": Y[:, 0], "event": Y[:, 1] == 1}), Y - [1, 0], Y.astype(int).tolist():
        assert_array_equal(bc.solve(bc.Problem(X, y, "cox")).coef, expected)
    problem = pickle.loads(pickle.dumps(bc.Problem(X, records, bc.Cox("breslow"), strata=STRATA)))
    assert_array_equal(problem.strata, STRATA)


@pytest.mark.parametrize(
    ("y", "more", "message"),
    [
        (Y + np.array([0, 1]), {}, r"y\[\d+, 1\] is 2.0: .* subtract 1"),
        (Y - [2, 0], {}, "time cannot be negative"),
        (np.c_[Y[:, 0], Y], {}, r"y\[0, 0\] .* start must be before its stop"),
        (Y * [1, 0], {}, "no event"),
        (Y, dict(sample_weight=1 - Y[:, 1]), "no event"),
        (Y[:, 0], {}, r"columns \(time, event\)"),
        (np.rec.fromarrays(Y.T), {}, "boolean event and then a time"),
        (Y, dict(strata=STRATA[1:]), "strata must be one label per row"),
        (Y, dict(strata=np.full(60, np.nan)), "cannot be missing"),
        (Y, dict(strata=STRATA, loss="squared"), "strata are for the cox loss"),
    ],
)
def test_errors(y, more, message):
    with pytest.raises(ValueError, match=message):
        bc.Problem(X, y, **dict(loss="cox") | more)


def concordance(case, z, rows):
    (stop, event), strata, weights = case.y.T[-2:], case.options["strata"], case.shares * np.isin(range(len(z)), rows)
    start = case.y[:, 0] if case.y.shape[1] == 3 else 0 * stop - 1
    outlives = (stop > stop[:, None]) | ((stop == stop[:, None]) & (event == 0))
    pairs = np.outer(weights * event, weights) * outlives * (start < stop[:, None]) * (strata == strata[:, None])
    return np.sum(pairs * (1 + np.sign(z[:, None] - z))) / 2 / pairs.sum()


@pytest.mark.filterwarnings("ignore:The best score")
@pytest.mark.parametrize("ties", SURVIVAL)
def test_cross_validation_scores(ties):
    case = Case(*sample(ties, 120), ties, dict(l1=1), all_options(120) | dict(strata=np.arange(120) % 2))
    case.X[60:] = case.X[:60]  # so that scores tie
    del case.options["offset"]
    folds, weights = list(KFold(3).split(case.X)), case.options["sample_weight"]
    likelihood, pairs = (
        bc.cross_validate(case.problem(), [0.1, 0.01], cv=folds, scoring=one, tol=1e-10)
        for one in (None, "concordance")
    )
    for k, (train, test) in enumerate(folds):
        part = replace(case, options=case.options | dict(sample_weight=weights * np.isin(range(120), train)))
        coef = bc.solve(part.problem().replace(penalty=bc.Penalty(0.01)), tol=1e-10).coef
        whole, trained = (replace(one, penalty={}).objective(coef, 0) for one in (case, part))
        expected = -(weights.sum() * whole - weights[train].sum() * trained) / weights[test].sum()
        assert likelihood.scores[k, 1] == pytest.approx(expected, rel=1e-6)
        assert pairs.scores[k, 1] == pytest.approx(concordance(case, case.X @ coef, test))


def test_folds_balance_the_events():
    y = np.c_[np.arange(60), np.arange(60) < 10]
    assert [y[test, 1].sum() for _, test in splits.split(bc.Problem(X, y, "cox"), 5, y)] == [2] * 5
    with pytest.raises(ValueError, match="fold 0 of cv has no event"):
        bc.cross_validate(bc.Problem(X, y, "cox", bc.Penalty(1)), cv=KFold(3))


@pytest.mark.parametrize("ties", SURVIVAL)
def test_curves_by_stratum(ties):
    """Each term adds its mass over the sum of its risk set. Large means must not overflow the baseline."""
    case = Case(*sample(ties), ties, {}, dict(strata=STRATA, sample_weight=1 + np.arange(60) % 4))
    model = bc.CoxRegressor(bc.Penalty(l2=0.1), ties=ties).fit(case.X + 1e4, case.y, **case.options)
    z, (masses, sets, _) = case.X @ model.coef_, case.risk_sets()
    times = np.array([case.y[one > 0, -2].min() for one in sets])
    own = STRATA[:, None] == STRATA[sets.argmax(axis=1)]
    expected = np.exp(z)[:, None] * (own * masses / (sets @ np.exp(z))) @ (times[:, None] <= model.unique_times_)
    if ties == "efron":  # with no delayed entry, the time of a term is the first stop in its set
        assert_allclose(model.predict_cumulative_hazard_function(case.X + 1e4, strata=STRATA), expected, rtol=1e-8)
    curves = model.predict_survival_function(case.X + 1e4, [0, 1e9], strata=STRATA)
    assert_allclose(curves, np.exp(-np.c_[0 * z, np.exp(z) * (own @ (masses / (sets @ np.exp(z))))]), rtol=1e-7)
    assert model.score(case.X, case.y, **case.options) == pytest.approx(concordance(case, z, range(60)))
    for strata, message in (None, "if and only if"), (["d"] * 60, r"strata\[0\] is d: the fit saw no such"):
        with pytest.raises(ValueError, match=message):
            model.predict_survival_function(case.X, strata=strata)


def test_estimators_equal_the_functions():
    problem = bc.Problem(X, Y, "cox", bc.Penalty(l1=1), strata=STRATA)
    model = pickle.loads(pickle.dumps(clone(bc.CoxRegressorCV(alphas=10)).fit(X, Y, strata=STRATA)))
    assert_array_equal(model.coef_, bc.cross_validate(problem, 10).best.coef)
    assert_allclose(model.predict(X), X @ model.coef_)
    search = GridSearchCV(bc.CoxRegressor(bc.Penalty(l1=1)), {"alpha": [10, 0.05]}, cv=3).fit(X, Y)
    assert search.best_params_ == {"alpha": 0.05} and search.cv_results_["mean_test_score"][0] == 0.5


@pytest.mark.parametrize("n", [60, 6000])
def test_a_column_that_is_constant_within_strata_gets_no_coefficient(n):
    (X, y), strata = sample("efron", n), np.arange(n) % 3
    result = bc.solve(bc.Problem(np.c_[strata**2, X], y, "cox", strata=strata))
    assert_allclose(result.coef, [0, *bc.solve(bc.Problem(X, y, "cox", strata=strata)).coef], atol=1e-6)


def test_wide_data_with_no_penalty_ends_promptly():
    with pytest.warns(bc.ConvergenceWarning, match="no minimiser"):
        assert bc.solve(bc.Problem(*sample("efron", 100, 3000), "cox")).n_passes < 2000
