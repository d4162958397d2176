"""One table: every estimator and method gives on data outside memory what it gives on the same data in memory."""

from contextlib import ExitStack
from functools import cache
from types import SimpleNamespace

import dask
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GroupKFold
from test_plink import write

import blockcd as bc

zarr = pytest.importorskip("zarr")

N, NUMBERS = 60, ["a", "b", "c"]
rng = np.random.default_rng(0)
COUNTS = rng.binomial(2, 0.4, (N, 3)).astype(float)
SIGNAL = COUNTS @ [1, -1, 0] + rng.standard_normal(N)
TABLE = pd.DataFrame(COUNTS, columns=NUMBERS).assign(
    text=np.where(np.arange(N) < 40, rng.choice(["p", "q"], N), rng.choice(["q", "r"], N)),
    y=np.exp(SIGNAL / 3),
    other=SIGNAL,
    label=np.where(SIGNAL > 0, "yes", "no"),
    event=np.arange(N) % 4 > 0,
    weight=1.0 + np.arange(N) % 3,
    offset=rng.random(N) / 5,
    group=rng.integers(0, 2, N),
)

EXACT = dict(tol=1e-10)
SEARCH = dict(alphas=[0.05], cv=2, **EXACT)
L1 = bc.Penalty(l1=0.02)
ESTIMATORS = [
    bc.Lasso(0.02, **EXACT),
    bc.ElasticNet(0.02, **EXACT),
    bc.GroupLasso(0.02, **EXACT),
    bc.MultiTaskLasso(0.02, **EXACT),
    bc.MultiTaskElasticNet(0.02, **EXACT),
    bc.LinearRegression(**EXACT),
    bc.Ridge(**EXACT),
    bc.HuberElasticNet(alpha=0.02, **EXACT),
    bc.HuberRegressor(**EXACT),
    bc.Lars(n_nonzero_coefs=2),
    bc.LassoLars(0.02),
    bc.LassoLarsIC(),
    bc.LarsCV(cv=2),
    bc.LassoLarsCV(cv=2),
    bc.QuantileRegressor(alpha=0.05, **EXACT),
    bc.LinearSVR(**EXACT),
    bc.PoissonRegressor(alpha=0.1, **EXACT),
    bc.GammaRegressor(alpha=0.1, **EXACT),
    bc.TweedieRegressor(power=1.5, alpha=0.1, **EXACT),
    bc.Regressor(penalty=L1, **EXACT),
    bc.CoxRegressor(bc.Penalty(l2=0.1), **EXACT),
    bc.SparseAdditiveRegressor(0.02),
    bc.LogisticRegression(class_weight="balanced", **EXACT),
    bc.LinearSVC(**EXACT),
    bc.RidgeClassifier(**EXACT),
    bc.GroupLassoClassifier(0.02, **EXACT),
    bc.Classifier(penalty=L1, **EXACT),
    bc.SparseAdditiveClassifier(0.02),
    bc.LassoCV(**SEARCH),
    bc.ElasticNetCV(**SEARCH),
    bc.GroupLassoCV(**SEARCH),
    bc.MultiTaskLassoCV(**SEARCH),
    bc.MultiTaskElasticNetCV(**SEARCH),
    bc.RidgeCV([1.0], cv=2),
    bc.RegressorCV(**SEARCH),
    bc.CoxRegressorCV(**SEARCH),
    bc.LogisticRegressionCV(Cs=[1.0], cv=2, scoring="accuracy", **EXACT),
    bc.RidgeClassifierCV([0.1, 10.0], scoring="accuracy"),
    bc.ClassifierCV(**SEARCH),
]
METHODS = "predict", "predict_proba", "predict_log_proba", "decision_function", "predict_survival_function"
ATTRIBUTES = "coef_", "intercept_", "classes_", "mse_path_", "best_score_"


def by_estimator(estimator):
    name = type(estimator).__name__

    def results(X, rows):
        y = rows["label" if is_classifier(estimator) else "y"]
        if "Cox" in name or "MultiTask" in name:
            y = rows[["y", "event" if "Cox" in name else "other"]]
        model = clone(estimator).fit(X, y, rows["weight"])
        found = {method: getattr(model, method)(X) for method in METHODS if hasattr(model, method)}
        found |= {attribute: getattr(model, attribute) for attribute in ATTRIBUTES if hasattr(model, attribute)}
        return found | {"score": model.score(X, y)}

    return results


def problem(X, rows):
    vectors = dict(sample_weight=rows["weight"], offset=rows["offset"])
    return bc.Problem(X, rows["y"], "squared", bc.Penalty(l1=1), fit_intercept=True, standardize=True, **vectors)


def solve(X, rows):
    fit = bc.solve(problem(X, rows).replace(penalty=L1), **EXACT)
    return {"objective": fit.objective, "predict": fit.predict(X, offset=rows["offset"])}


def solve_path(X, rows):
    path = bc.solve_path(problem(X, rows), 2, eps=0.3, relax=0.5, **EXACT)
    return {"alphas": path.alphas, "predict": path.predict(X)}


def cross_validate(X, rows):
    posed = problem(X, rows)
    choices = {
        "labels": dict(cv=rows["group"]),
        "groups": dict(cv=GroupKFold(2), groups=rows["group"]),
        "loo": dict(cv="loo"),
    }
    return {name: bc.cross_validate(posed, [0.1], **choice, **EXACT).scores for name, choice in choices.items()}


def stability_selection(X, rows):
    return {"shares": bc.stability_selection(problem(X, rows), [0.2], n_resamples=2, **EXACT).frequencies}


def path_functions(X, rows):
    return {call.__name__: call(X, rows["y"], alphas=[0.1], **EXACT)[1] for call in (bc.lasso_path, bc.enet_path)}


def spline_basis(X, rows):
    basis = bc.additive.SplineBasis(X, sample_weight=rows["weight"])
    return {"products": (values := basis.transform(X)) @ values.T}  # the signs of its functions are arbitrary


def strata(X, rows):
    y, vectors = rows[["y", "event"]], dict(strata=rows["group"], offset=rows["offset"])
    model = bc.CoxRegressor(bc.Penalty(l2=0.1), **EXACT).fit(X, y, **vectors)
    return {"score": model.score(X, y, **vectors), "survival": model.predict_survival_function(X, **vectors)}


def hstack(X, rows):
    stack = bc.hstack([rows["other"], X])
    return {"predict": bc.Lasso(0.02, **EXACT).fit(stack, rows["y"]).predict(stack)}


CALLS = {type(estimator).__name__: by_estimator(estimator) for estimator in ESTIMATORS} | {
    call.__name__: call
    for call in (solve, solve_path, cross_validate, stability_selection, path_functions, spline_basis, strata, hstack)
}


# A read takes much longer on a cluster, so it gets one call whose y stays there and one that fetches it.
ON_A_CLUSTER = "LogisticRegression", "solve_path"
CASES = [(source, call) for source in ("parquet", "zarr", "genotypes") for call in CALLS]
CASES += [("parquet on a cluster", call) for call in ON_A_CLUSTER]


@cache
def in_memory(call, columns):
    return CALLS[call](TABLE[list(columns)], TABLE)


@pytest.fixture(scope="module")
def source(request, tmp_path_factory):
    """Give X, the frame of its vectors, and its columns in `TABLE`. On the cluster, a shuffle restores their order."""
    folder = tmp_path_factory.mktemp("source")
    with ExitStack() as stack:
        rows, columns = TABLE, NUMBERS
        if request.param == "zarr":
            X = zarr.open(str(folder / "X.zarr"), mode="w", shape=COUNTS.shape, chunks=(30, 3), dtype="f8")
            X[:] = COUNTS
        elif request.param == "genotypes":
            X = write(folder / "cohort", COUNTS)
        elif request.param == "parquet":
            stack.enter_context(dask.config.set(scheduler="synchronous"))
            dd.from_pandas(TABLE, npartitions=2).to_parquet(folder)
            rows, columns = dd.read_parquet(folder), [*NUMBERS, "text"]
            X = rows[columns]
        else:
            mixed = TABLE.sample(frac=1, random_state=0).reset_index(names="row")
            dd.from_pandas(mixed, npartitions=2).to_parquet(folder)
            options = dict(n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None)
            stack.enter_context(distributed.Client(stack.enter_context(distributed.LocalCluster(**options))))
            rows = dd.read_parquet(folder).set_index("row", divisions=[0, 30, N - 1])
            X = rows[columns]
        yield SimpleNamespace(X=X, rows=rows, columns=tuple(columns))


@pytest.mark.filterwarnings("error:.*Dask frame", "ignore:X has levels that are unseen")
@pytest.mark.parametrize("source, call", CASES, indirect=["source"], scope="module")
def test_results_are_those_in_memory(source, call):
    (found,) = dask.compute(CALLS[call](source.X, source.rows))
    expected = in_memory(call, source.columns)
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        if np.asarray(value).dtype.kind == "f":
            np.testing.assert_allclose(found[name], value, atol=1e-4, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], value, err_msg=name)


def test_the_table_has_every_estimator():
    public = (getattr(bc, name) for name in bc.__all__)
    assert {one.__name__ for one in public if hasattr(one, "fit") and hasattr(one, "predict")} <= CALLS.keys()
