"""Cross-validation, against folds that are fitted one at a time."""

import _thread
import os
import pickle
import threading

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model, metrics
from sklearn.metrics import get_scorer
from sklearn.model_selection import GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import blockcd as bc
from blockcd._data.matrix.dense import Dense
from blockcd._selection import folds
from blockcd._solver.options import Options
from blockcd._util import threads

rng = np.random.default_rng(0)
X = rng.standard_normal((60, 8)) * np.geomspace(0.1, 10, 8)
y = X[:, 3] - X[:, 4] + rng.standard_normal(60)
LASSO = bc.Problem(X, y, penalty=bc.Penalty(l1=1), fit_intercept=True, standardize=True)


@pytest.fixture(scope="module")
def large():
    wide = np.random.default_rng(1).standard_normal((400, 3000))
    return bc.Problem(wide, wide[:, :9].sum(axis=1), penalty=bc.Penalty(l1=1))


@pytest.mark.parametrize("scoring", [None, "r2"])
@pytest.mark.parametrize("store", [np.asarray, np.asfortranarray, sp.csr_array])
@pytest.mark.parametrize("memory", [None, 0])
def test_each_fold_is_standardised_alone(scoring, store, memory):
    options = {"cv": GroupKFold(3), "groups": np.arange(60) % 7}
    alphas = [0.01, 1, 0.1]
    result = bc.cross_validate(LASSO.replace(X=store(X)), alphas, scoring=scoring, tol=1e-12, memory=memory, **options)
    for alpha, scores in zip(alphas, result.scores.T, strict=True):
        model = make_pipeline(StandardScaler(), linear_model.Lasso(alpha, tol=1e-12))
        assert_allclose(scores, cross_val_score(model, X, y, scoring=result.score_name, **options), rtol=1e-5)


@pytest.mark.parametrize(
    ("loss", "target", "scorer"),
    [
        ("squared", np.column_stack([y, X[:, 0]]), "neg_mean_squared_error"),
        ("logistic", y > 0, "neg_log_loss"),
        ("multinomial", np.digitize(y, [-1, 1]), "neg_log_loss"),
        ("poisson", np.abs(y).round(), "neg_mean_poisson_deviance"),
        ("hinge", np.sign(y), "accuracy"),
    ],
)
def test_built_in_scores_equal_scikit_learns(loss, target, scorer):
    data = {"sample_weight": 1 + np.arange(60) % 4, "offset": X[:, 1], "fit_intercept": True}
    problem = bc.Problem(X, target, loss, bc.Penalty(l2=1), **data)
    # Deeper in the grid some rows have a log loss above 36, which scikit-learn clips.
    built_in, called = (bc.cross_validate(problem, 4, eps=1e-3, scoring=s) for s in (scorer, get_scorer(scorer)))
    assert_allclose(built_in.scores, called.scores, rtol=1e-9)


def test_the_two_choices_and_the_pickle():
    result = pickle.loads(pickle.dumps(bc.cross_validate(LASSO, 30, tol=1e-12)))
    path = bc.solve_path(LASSO, 30, tol=1e-12)
    assert_allclose(result.alphas, path.alphas)
    assert_allclose(result.path.coefs.toarray(), path.coefs.toarray(), atol=1e-6)
    means, errors = result.scores.mean(axis=0), result.scores.std(axis=0, ddof=1) / np.sqrt(5)
    best = means.argmax()
    assert_allclose(result.standard_errors, errors)
    assert result.best_alpha == path.alphas[best]
    assert result.one_se_alpha == path.alphas[means >= means[best] - errors[best]].max() > result.best_alpha
    assert repr(result).startswith("CVResult(5 folds x 30 alphas")


def test_one_warning_and_a_bar_only_when_asked(capsys):
    with pytest.warns(bc.ConvergenceWarning, match="of 60 fits") as caught:
        bc.cross_validate(LASSO, 10, max_passes=1, tol=1e-12)
    assert len(caught) == 1
    assert not capsys.readouterr().err
    bc.cross_validate(LASSO, 3, progress=True)
    assert "cross-validation" in capsys.readouterr().err


@pytest.mark.parametrize("scoring", [None, get_scorer("neg_log_loss")])
@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
def test_a_class_missing_from_a_training_fold(scoring, store):
    labels = np.r_[2 * (y[:58] > 0), 1, 1]
    rare = bc.Problem(store(X), labels, "multinomial", bc.Penalty(l2=1), fit_intercept=True)
    result = bc.cross_validate(rare, [0.1], cv=KFold(3), scoring=scoring, tol=1e-12, x0=np.zeros((3, 8)))
    # Two multinomial outputs, w and -w, have half the penalty of one binary output, 2w.
    other = linear_model.LogisticRegression(C=2 / (40 * 0.1), solver="newton-cholesky", tol=1e-12)
    proba = np.insert(other.fit(X[:40], labels[:40]).predict_proba(X[40:]), 1, 0, axis=1)
    assert_allclose(result.scores[2], -metrics.log_loss(labels[40:], proba), rtol=1e-6)
    assert np.isfinite(result.scores).all()


@pytest.mark.parametrize(("loss", "negative"), [("logistic", 0), ("hinge", -1), ("squared_hinge", -1)])
def test_a_training_fold_of_one_class_predicts_it(loss, negative):
    problem = bc.Problem(X, np.r_[np.ones(55), np.full(5, negative)], loss, bc.Penalty(l2=1))
    for scoring, expected in [("accuracy", 15 / 20), (None, 5 / 20 * np.log(np.finfo(float).eps))]:
        with pytest.warns(UserWarning, match="fold 2 of cv trains on one class") as caught:
            result = bc.cross_validate(problem, [1], cv=KFold(3), scoring=scoring)
        assert len(caught) == 1
        assert_allclose(result.scores[2], expected)


def dense_signal(noise):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 20))
    return X, X @ rng.standard_normal(20) + noise * rng.standard_normal(100)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("l1_ratio", [0, 0.01])
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1, 1), (1e-3, 1e4), (1e3, 1e-4)])
def test_the_default_ridge_grid_reaches_the_optimum(l1_ratio, x_unit, y_unit):
    X, y = dense_signal(0.3)
    X, y = x_unit * X, y_unit * y
    least_squares = -cross_val_score(linear_model.LinearRegression(), X, y, scoring="neg_mean_squared_error").mean()
    result = bc.cross_validate(bc.Problem(X, y, penalty=bc.Penalty(l1_ratio, 1), fit_intercept=True))
    assert -result.mean_scores.max() < 1.02 * least_squares
    assert bc.ElasticNetCV(l1_ratio=l1_ratio).fit(X, y).mse_path_.mean(axis=1).min() < 1.02 * least_squares


def test_a_grid_that_ends_too_soon_warns_once():
    (X, y), noisy = dense_signal(0.3), dense_signal(10)[1]
    ridge, three = bc.Problem(X, y, penalty=bc.Penalty(l2=1)), np.digitize(y, [-2, 2])
    logistic = bc.LogisticRegressionCV(Cs=[0.001, 0.01], scoring="neg_log_loss", multi_class="ovr")
    for fit, message in [
        (lambda: bc.cross_validate(ridge, eps=1e-3), "smallest alpha.* below it, or a smaller eps"),
        (lambda: bc.cross_validate(ridge.replace(y=noisy), [0.01, 0.05]), "largest alpha, 0.05,.* above it"),
        (lambda: bc.ElasticNetCV(l1_ratio=[0.5, 1], eps=0.1).fit(X, y), "smallest alpha"),
        (lambda: logistic.fit(X, three), "largest C, 0.01,.* Cs that go above it"),
    ]:
        with pytest.warns(UserWarning, match=message) as caught:
            fit()
        assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_no_warning_where_a_longer_grid_has_nothing_to_gain():
    X, y = dense_signal(0.3)
    noise = bc.Problem(X, np.random.default_rng(1).standard_normal(100), penalty=bc.Penalty(l1=1))
    assert bc.cross_validate(noise, [10, 1e-3]).best_alpha == 10
    assert bc.cross_validate(noise.replace(penalty=bc.Penalty(l2=1)), [1e4, 1e-3]).best_alpha == 1e4
    for alphas in ([1, 0], [1]):
        assert bc.cross_validate(noise.replace(y=y), alphas).best_alpha == alphas[-1]
    bc.cross_validate(noise.replace(y=y), [1e-6, 1e-7])


def test_bad_folds_are_refused():
    for cv, message in [([], "no folds"), ([([0, 60], [1])], "60 rows"), ([([0, 1], [])], "test rows")]:
        with pytest.raises(ValueError, match=message):
            bc.cross_validate(LASSO, cv=cv)
    with pytest.raises(ValueError, match="NaN"):
        bc.cross_validate(LASSO, 2, scoring=lambda model, X, y: np.nan)
    with pytest.raises(ValueError, match="eps"):
        bc.cross_validate(LASSO, eps=2)
    with pytest.raises(TypeError, match="'tolerance'"):
        bc.cross_validate(LASSO, tolerance=1)


def threads_used(problem, at_once=1, **options):
    """For each thread that scored a fold, how many threads its fit was allowed."""
    seen, together = {}, threading.Barrier(at_once, timeout=60)  # or a quick thread could take every fold

    def scoring(model, X, y):
        if threading.get_ident() not in seen:
            together.wait()
        with threads.limit(None) as count:
            seen[threading.get_ident()] = count
        return 0.0

    bc.cross_validate(problem, 3, eps=0.5, scoring=scoring, **options)
    return seen


def test_threads_change_no_bit_and_keep_to_their_limit(large):
    one, two = (bc.cross_validate(large, 5, eps=0.2, n_threads=count) for count in (1, 2))
    assert_array_equal(one.scores, two.scores)
    assert list(threads_used(large, 2, n_threads=2).values()) == [1, 1]
    assert threads_used(large, n_threads=1, n_jobs=4) == {threading.get_ident(): 1}
    nested = joblib.Parallel(2, backend="threading")(joblib.delayed(threads_used)(large, n_jobs=-1) for _ in "ab")
    assert [list(seen.values()) for seen in nested] == [[1], [1]]


def test_an_interrupt_stops_every_fold(large):
    calls = iter(range(10**9))

    def interrupt(iterate):
        if next(calls) == 20:
            _thread.interrupt_main()

    with pytest.raises(KeyboardInterrupt):
        bc.cross_validate(large, 20_000, n_threads=2, callback=interrupt)
    assert next(calls) < 10_000
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("blockcd-cv")]
    assert bc.cross_validate(large, 2, eps=0.5, n_threads=2).path.converged.all()


def test_folds_run_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster), joblib.parallel_config("dask"):
        remote = bc.LassoCV(alphas=5).fit(X, y)
        where = bc.cross_validate(LASSO, 2, scoring=lambda *_: os.getpid())
    assert_array_equal(remote.mse_path_, bc.LassoCV(alphas=5).fit(X, y).mse_path_)
    assert os.getpid() not in where.scores


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("outlier", [0, 1e9])
def test_wide_ridge_folds_share_the_products_of_their_rows(order, outlier, monkeypatch):
    wide = np.array(np.random.default_rng(2).standard_normal((60, 600)) + 3, order=order)
    wide[0, 0] += outlier
    weights, alphas = 1 + np.arange(60) % 3, [100, 10, 1]
    problem = bc.Problem(wide, y, penalty=bc.Penalty(l2=1), fit_intercept=True, sample_weight=weights)
    calls, measure = [], Dense.measure_row_products
    monkeypatch.setattr(Dense, "measure_row_products", lambda *args: calls.append(1) or measure(*args))
    result = bc.cross_validate(problem, alphas, cv=4, tol=1e-12, n_jobs=1)
    assert len(calls) == 1
    train, test = next(KFold(4).split(wide))
    for alpha, score in zip(alphas, result.scores[0], strict=True):
        model = linear_model.Ridge(alpha * weights[train].sum(), solver="svd")
        predicted = model.fit(wide[train], y[train], weights[train]).predict(wide[test])
        expected = metrics.mean_squared_error(y[test], predicted, sample_weight=weights[test])
        assert -score == pytest.approx(expected, rel=1e-4)
    if not outlier:  # wrong products would only be slow, since the certificate is taken from X
        assert sum(point.n_passes for point in result.path) < 100
        part = folds.training_problem(problem, train, Options())._canonical.matrix
        centred = wide[train] - np.average(wide[train], axis=0, weights=weights[train])
        assert_allclose(part.row_products(np.ones(600)), centred @ centred.T, atol=1e-9)
