"""Tall data whose vectors are Dask arrays too, against the same data in memory."""

import pickle
import tracemalloc

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import blockcd as bc
from blockcd._model import remote as _remote

rng = np.random.default_rng(0)
N = 400
X = rng.standard_normal((N, 6)) * [1, 1, 10, 0.1, 1, 1] + [0, 1e4, 3, 0, 0, 0]
Z = np.sort((X - X.mean(axis=0)) @ [1, -1, 0.05, 0, 0, 0] + rng.standard_normal(N))  # so that blocks lack classes
X = X[np.argsort((X - X.mean(axis=0)) @ [1, -1, 0.05, 0, 0, 0] + rng.standard_normal(N))]
WEIGHTS, OFFSET = np.where(np.arange(N) < 100, 0, np.arange(N) % 3), rng.random(N)
TARGETS = {
    "squared": ("squared", Z),
    "tasks": ("squared", np.column_stack([Z, Z * Z])),
    "logistic": ("logistic", Z > 0.5),
    "proportions": ("logistic", np.clip(Z, 0, 1)),
    "multinomial": ("multinomial", np.digitize(Z, [0, 1])),
    "poisson": ("poisson", np.exp(Z / 2).round()),
    "gamma": ("gamma", np.exp(Z / 2)),
    "huber": (bc.Huber(0.1), 5 * Z + 100),
    "squared hinge": ("squared_hinge", np.sign(Z - 0.5)),
}
PENALTIES = {
    "none": bc.Penalty(),
    "l1": bc.Penalty(0.01),
    "l2": bc.Penalty(l2=0.1),
    "all": bc.Penalty(
        0.01,
        0.01,
        0.01,
        groups=list("aabbcd"),
        weights=[1, 1, 1, np.inf, 0, 1],
        group_weights=[1, 1, 0, 1],
        lower=[0] + [-np.inf] * 5,
    ),
}


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def lazy(value, rows=130):
    return value if value is None else da.from_array(value, (rows, *[4] * (value.ndim - 1)))


def twins(case, penalty, X=X, convert=np.asarray, **given):
    (loss, y), options = TARGETS[case], {"fit_intercept": True} | given
    vectors = {name: lazy(value, 70) for name, value in options.items() if isinstance(value, np.ndarray)}
    chunks = lazy(X, 100).rechunk({1: -1}).map_blocks(convert, meta=convert(X[:0]))
    return bc.Problem(chunks, lazy(y), loss, penalty, **options | vectors), bc.Problem(X, y, loss, penalty, **options)


@pytest.mark.parametrize(
    "options",
    [{}, dict(sample_weight=WEIGHTS, offset=OFFSET, standardize=True, convert=sp.csr_array)],
    ids=["plain", "all"],
)
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("case", TARGETS)
def test_fits_and_their_gaps(case, penalty, options):
    remote, local = twins(case, PENALTIES[penalty], **options)
    exact, rough, found = bc.solve(local, tol=1e-12), bc.solve(remote, tol=0.01), bc.solve(remote, tol=1e-10)
    assert isinstance(remote.y, da.Array) and (found.info["solver"] == "workers") == (TARGETS[case][0] != "squared")
    assert found.objective == pytest.approx(exact.objective, rel=1e-9)
    assert rough.objective - exact.objective <= rough.gap + 1e-12 and np.isfinite(found.gap) == np.isfinite(exact.gap)
    np.testing.assert_allclose(found.predict(X), exact.predict(X), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("penalty", [bc.Penalty(1), bc.MCP(1), bc.SLOPE.bh(6), bc.Penalty(l2=1)], ids=repr)
@pytest.mark.parametrize("case", ["squared", "logistic"])
@pytest.mark.parametrize("intercept", [False, True])
def test_paths(case, penalty, intercept):
    remote, local = twins(
        case, penalty, X - X.mean(axis=0) + 1, offset=OFFSET, fit_intercept=intercept, standardize=True
    )
    found = bc.solve_path(remote, 4, eps=0.1, tol=1e-9)
    expected = bc.solve_path(local, 4, eps=0.1, tol=1e-9)
    np.testing.assert_allclose(found.alphas, expected.alphas, rtol=1e-6)
    np.testing.assert_allclose(found.deviance_explained, expected.deviance_explained, atol=1e-4)
    assert bc.solve_path(remote, 2).converged.all()


@pytest.mark.parametrize("case", ["squared", "logistic"])
def test_repeated_and_constant_columns_get_the_least_norm(case):
    found, expected = (
        bc.solve(one, tol=1e-9) for one in twins(case, bc.Penalty(), np.column_stack([X, 2 * X[:, 0], 0 * Z + 3]))
    )
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-6)


@pytest.mark.parametrize("rare", [False, True])
def test_a_start_from_a_sample_changes_no_answer(rare, monkeypatch):
    monkeypatch.setattr(_remote, "SAMPLED_ROWS", 3)
    remote, local = twins("logistic", bc.Penalty(l2=1e-6), np.column_stack([X, np.arange(N) % 95 == 0]) if rare else X)
    assert remote._canonical.thinned().rows.shape[0] < N / 10
    np.testing.assert_allclose(*(bc.solve(one, tol=1e-12).coef for one in (remote, local)), atol=1e-4)


def test_an_exact_fit_keeps_its_digits():
    result = bc.solve(bc.Problem(lazy(X), lazy(X @ np.arange(6.0)), fit_intercept=True))
    np.testing.assert_allclose(result.coef, np.arange(6), atol=1e-10)


def test_separation_is_named():
    with pytest.warns(bc.ConvergenceWarning, match="separation"):
        assert bc.solve(bc.Problem(lazy(X), lazy(X[:, 0] > 0), "logistic", fit_intercept=True)).status == "no_minimiser"


def test_what_needs_the_vectors_fetches_them():
    remote, local = twins("logistic", bc.Penalty(0.01), sample_weight=1.0 + WEIGHTS)
    calls = [
        lambda problem: bc.cross_validate(problem, [1], cv=2, tol=1e-10).scores,
        lambda problem: bc.solve_path(problem, [1], relax=1, tol=1e-10).coefs.toarray(),
        lambda problem: bc.solve(problem, method="bcm", tol=0, max_passes=2).coef,
        lambda problem: bc.solve(pickle.loads(pickle.dumps(problem)), tol=1e-10).coef,
        lambda problem: bc.solve(problem.replace(loss=bc.Quantile(), y=1.0 * problem.y), tol=1e-8).objective,
    ]
    for call in calls:
        np.testing.assert_allclose(call(remote), call(local), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        bc.Lasso(0.01), bc.Ridge(), bc.LinearRegression(), bc.PoissonRegressor(alpha=0.1), bc.RidgeClassifier(),
        bc.LogisticRegression(class_weight="balanced"), bc.LinearSVC(), bc.LassoCV(alphas=[0.1], cv=2),
        bc.LogisticRegression(class_weight={"a": 0, "b": 1, "c": 1}),
    ],
    ids=repr,
)  # fmt: skip
def test_estimators_on_frames(model):
    frame = pd.DataFrame(X).add_prefix("x").assign(kind=np.where(np.arange(N) < 50, "rare", rng.choice(["p", "q"], N)))
    y = np.array(list("abc"))[np.digitize(Z, [0, 1])] if hasattr(model, "class_weight") else np.exp(Z / 3)
    whole = dd.from_pandas(frame.assign(y=y, weight=1.0 + WEIGHTS), npartitions=3)
    for columns in list(frame), list(frame)[:-1]:
        model.set_params(tol=1e-11).fit(frame[columns], y, 1.0 + WEIGHTS)
        coef, names, predictions = model.coef_, model.coef_names_, model.predict(frame[columns])
        model.fit(whole[columns], whole["y"], whole["weight"])
        np.testing.assert_allclose(model.coef_, coef, atol=1e-3)
        assert list(model.coef_names_) == list(names) and list(model.feature_names_in_) == columns
        found = model.predict(whole[columns][whole["x0"] > -9]).compute()
        assert (found == predictions).all() if y.dtype.kind == "U" else np.allclose(found, predictions, atol=1e-3)


@pytest.mark.parametrize(
    "changes, message",
    [
        (dict(y=np.where(np.arange(N) == 205, np.nan, Z > 0)), r"^y\[205\] is nan"),
        (dict(y=np.where(np.arange(N) == 205, 2, Z > 0)), r"^y\[205\] is 2.0"),
        (dict(y=0 * Z), "one class"),
        (dict(y=Z[1:] > 0), "one value or row per row of X"),
        (dict(sample_weight=-1.0 * WEIGHTS), "at least 0"),
        (dict(sample_weight=0 * Z), "all zero"),
        (dict(X=np.where(np.arange(N)[:, None] == 333, np.inf, X)), r"X\[333, 0\] is inf"),
    ],
)
def test_errors(changes, message):
    arguments = {name: lazy(value, 100) for name, value in (dict(X=X, y=Z > 0) | changes).items()}
    with pytest.raises(ValueError, match=message):
        bc.Problem(loss="logistic", **arguments)


@pytest.mark.parametrize("model", [bc.LogisticRegression(), bc.Lasso(0.01)], ids=repr)
def test_no_vector_of_all_rows_is_made(model):
    rows = 200_000  # of a block: so many that Dask's own garbage for each is small beside a vector

    def peak(blocks):
        X = da.random.default_rng(0).standard_normal((rows * blocks, 2), chunks=(rows, 2))
        tracemalloc.start()
        model.fit(X, X[:, 0] + da.random.default_rng(1).logistic(size=len(X), chunks=rows) > 0, abs(X[:, 1]))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    with dask.config.set(
        scheduler="synchronous"
    ):  # with threads, the peak depends on how many blocks happen to overlap
        peak(1)
        assert peak(20) - peak(2) < 8 * rows * 18 / 4
