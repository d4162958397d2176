"""Standard errors with no penalty, against R and against NumPy."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from r_values import COHORT, MODELS, R, X, problem_of

import blockcd as bc
from blockcd._inference import absorbed, terms
from blockcd._solver.linalg import design

pl = pytest.importorskip("polars")

ERRORS = {
    "classical": {},
    "HC0": dict(cov="HC0"),
    "HC1": dict(cov="HC1"),
    "HC3": dict(cov="HC3"),
    "one_way": dict(clusters=COHORT.firm),
    "two_way": dict(clusters=COHORT[["firm", "year"]]),
}
DUMMIES = pd.get_dummies(X, drop_first=True).to_numpy(float)


@pytest.mark.parametrize(("model", "kind"), [key for key in R if key[0] in MODELS and key[1] in ERRORS])
def test_estimates_and_errors_are_those_of_r(model, kind):
    found = bc.infer(problem_of(model), **ERRORS[kind])
    assert_allclose(found.coef, R[model, "coef"], rtol=1e-6, atol=1e-7)
    if np.isnan(R[model, kind]).any():
        assert "negative variance" in str(found) and np.linalg.eigvalsh(found.covariance).min() > -1e-12
    else:
        assert_allclose(found.std_errors, R[model, kind], rtol=1e-6)
    if kind == "classical" and (model, "p") in R:
        assert_allclose(found.p_values, R[model, "p"], rtol=1e-5)


def test_intervals_and_joint_tests_are_those_of_r():
    found = bc.infer(problem_of("weighted"))
    assert_allclose(found.conf_int(0.9).ravel(), R["weighted", "interval"], rtol=1e-8)
    assert_allclose(found.test("site"), R["weighted", "site"], rtol=1e-8)
    assert found.test(["site[b]", "site[c]", 5]) == found.test("site")


def test_a_joint_test_with_a_fixed_dispersion_is_chi_squared_whatever_the_base():
    first, other = (bc.infer(problem_of("poisson", reference=base)) for base in (None, {"site": "c"}))
    assert other.names[3:] == ("site[a]", "site[b]", "site[d]")
    assert first.test("site").statistic == pytest.approx(other.test("site").statistic, rel=1e-8)
    assert first.test("dose").p_value == pytest.approx(first.p_values[2])
    assert "first level is its base: site[a]" in str(first) and "Base levels: site[c]" in str(other)


def test_the_table_has_ratios_and_survives_a_pickle():
    found = pickle.loads(pickle.dumps(bc.infer(problem_of("efron"), columns=["site", "age"])))
    assert found.names == ("site[b]", "site[c]", "site[d]", "age")
    table = found.summary(exp=True).to_frame("pandas")
    assert_allclose(table.hazard_ratio, np.exp(R["efron", "coef"][[2, 3, 4, 0]]), rtol=1e-6)
    assert_allclose(table[["lower", "upper"]], np.exp(found.conf_int()))
    assert list(found.to_frame("pandas")) == ["feature", "coef", "std_error", "z", "p_value", "lower", "upper"]


def mapped(X, folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


STORAGES = {
    "rows": lambda folder: np.ascontiguousarray(DUMMIES),
    "columns": lambda folder: np.asfortranarray(DUMMIES),
    "csr": lambda folder: sp.csr_array(DUMMIES),
    "csc": lambda folder: sp.csc_matrix(DUMMIES),
    "stack": lambda folder: bc.hstack([DUMMIES[:, :2], sp.csc_array(DUMMIES[:, 2:])]),
    "map": lambda folder: mapped(DUMMIES, folder),
    "dask": lambda folder: da.from_array(DUMMIES, (100, 5)),
    "polars": lambda folder: pl.from_dict(X.to_dict("list")),
    "dask frame": lambda folder: dd.from_pandas(X, 2),
}


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    ("model", "kind"),
    [("weighted", "HC3"), ("poisson", "two_way"), ("delayed", "one_way"), ("multinomial", "classical")],
)
def test_every_storage_gives_the_same(model, kind, storage, tmp_path):
    found = bc.infer(problem_of(model, STORAGES[storage](tmp_path)), **ERRORS[kind])
    assert_allclose(found.coef, R[model, "coef"], rtol=1e-6, atol=1e-7)
    assert_allclose(found.std_errors, R[model, kind], rtol=1e-6)


@pytest.mark.parametrize("storage", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("model", ["weighted", "gamma", "efron"])
def test_units_and_large_means_change_only_what_they_should(model, storage):
    units = np.array([1, 1e-9, 1e7, 1, 1])
    moved = storage(DUMMIES * units + [1e7, 0, 0, 0, 0])
    found = bc.infer(problem_of(model, moved, standardize=model == "gamma"), columns=range(5), cov="HC0")
    assert_allclose(found.coef * units, R[model, "coef"][-5:], rtol=1e-6)
    assert_allclose(found.std_errors * units, R[model, "HC0"][-5:], rtol=1e-6)


def test_many_columns_in_short_strips_match_numpy(monkeypatch):
    monkeypatch.setattr(design, "STRIP", 3000)
    rng = np.random.default_rng(0)
    A = rng.standard_normal((400, 70)) * (rng.random((400, 70)) < 0.3)
    y = A[:, 0] + rng.standard_normal(400)
    labels = np.r_[np.arange(300), 300 + np.arange(100) // 5]  # most rows are clusters of their own
    influences = np.linalg.pinv(A) * (y - A @ np.linalg.lstsq(A, y)[0])
    sums = influences @ (labels[:, None] == np.arange(320))
    for matrix in A, sp.csr_array(A):
        assert_allclose(bc.infer(bc.Problem(matrix, y), cov="HC0").covariance, influences @ influences.T, atol=1e-12)
        clustered = bc.infer(bc.Problem(matrix, y), cov="HC0", clusters=labels)
        assert_allclose(clustered.covariance, 320 / 319 * sums @ sums.T, atol=1e-12)


def test_robust_errors_of_two_classes_do_not_depend_on_the_loss():
    problems = [bc.Problem(X, COHORT.flag, loss, fit_intercept=True) for loss in ("logistic", "multinomial")]
    logistic, multinomial = (bc.infer(problem, cov="HC1", clusters=COHORT.firm) for problem in problems)
    assert_allclose(multinomial.covariance, logistic.covariance, rtol=1e-6)
    assert multinomial.names[:2] == ("1:(intercept)", "1:age")


@pytest.mark.parametrize("model", ["squared", "poisson", "efron"])
def test_rows_of_no_weight_do_not_count(model):
    keep = (COHORT.firm != 3) & (COHORT.site != "a")
    y, loss, options = MODELS[model]
    options = dict(fit_intercept=True) | options
    weighted = bc.Problem(X, y, loss, **options | dict(sample_weight=keep * options.get("sample_weight", 1.0)))
    taken = {name: value[keep] if np.ndim(value) else value for name, value in options.items()}
    expected = bc.infer(bc.Problem(X[keep], y[keep], loss, **taken), cov="HC1", clusters=COHORT.firm[keep])
    with pytest.warns(UserWarning, match=r"site\[a\]: aliased"):
        found = bc.infer(weighted, cov="HC1", clusters=COHORT.firm)
    assert_allclose(found.std_errors[~np.isnan(found.coef)], expected.std_errors, rtol=1e-6)


@pytest.mark.parametrize("model", ["weighted", "logistic", "efron", "multinomial"])
def test_later_columns_that_add_nothing_are_aliased(model):
    more = X.assign(again=X.dose, total=X.age + 2 * X.dose, one=1.0, region=np.where(X.site < "c", "north", "south"))
    with pytest.warns(UserWarning, match="again.*aliased"):
        found = bc.infer(problem_of(model, more))
    assert {name.split(":")[-1] for name in found.aliased} == {"again", "total", "one", "region[south]"}
    known = ~np.isnan(found.coef)
    assert np.isnan(found.std_errors[~known]).all() and np.isnan(found.conf_int()[~known]).all()
    assert_allclose(found.coef[known], R[model, "coef"], rtol=1e-6, atol=1e-7)
    assert_allclose(found.std_errors[known], R[model, "classical"], rtol=1e-6)
    assert found.test(["dose", "again"]) == found.test("dose")


def test_a_column_that_is_constant_in_each_stratum_is_aliased():
    with pytest.warns(UserWarning, match="flag: aliased"):
        found = bc.infer(problem_of("delayed", X.assign(flag=COHORT.flag)))
    assert_allclose(found.std_errors[:-1], R["delayed", "classical"], rtol=1e-6)


@pytest.mark.parametrize("loss", ["poisson", "logistic", "cox", bc.Tweedie(1.5)], ids=str)
@pytest.mark.parametrize("level", ["a", "d"])
def test_a_level_with_no_events_runs_away_and_leaves_the_rest(loss, level):
    rest = X.site != level
    y = COHORT.flag * rest
    y = pd.concat([COHORT.time, y], axis=1) if loss == "cox" else y
    with pytest.warns(UserWarning, match="runaway"):
        found = bc.infer(bc.Problem(X, y, loss, fit_intercept=True), cov="HC0")
    lost = {"site[d]"} if level == "d" else {"(intercept)", "site[b]", "site[c]", "site[d]"} & set(found.names)
    assert set(found.runaway) == lost and not found.aliased
    expected = bc.infer(bc.Problem(X[rest], y[rest], loss, fit_intercept=True), cov="HC0")
    for i, name in enumerate(found.names):
        if name in lost:
            assert np.isnan([found.coef[i], found.std_errors[i], found.p_values[i]]).all()
        else:
            k = expected.names.index(name)
            assert_allclose([found.coef[i], found.std_errors[i]], [expected.coef[k], expected.std_errors[k]], rtol=1e-6)
    with pytest.raises(ValueError, match="grow for ever"):
        found.test("site")


def test_separated_classes_have_no_numbers():
    with pytest.warns(UserWarning, match="runaway"):
        found = bc.infer(bc.Problem(X, X.age > 60, "logistic", fit_intercept=True))
    assert np.isnan(found.coef).all()


@pytest.mark.parametrize("reference", [None, "first"])
@pytest.mark.parametrize("kind", ["classical", "HC1", "two_way"])
@pytest.mark.parametrize("model", ["weighted", "origin", "poisson", "gamma", "efron"])
def test_absorbed_factors_give_what_their_inverse_does(model, kind, reference, monkeypatch):
    """The firms lie within regions, and the size of a firm is constant within it."""
    frame = X.assign(firm=COHORT.firm, size=COHORT.firm**2, year=COHORT.year, region=COHORT.firm % 3)
    problem = problem_of(model, frame, categorical=["firm", "year", "region"], reference=reference)
    columns = ["dose", "size", "site"] if model != "origin" else ["dose", "size"]
    with (
        pytest.warns(UserWarning, match="size: aliased") if (model, reference) != ("origin", "first") else no_warning()
    ):
        expected = bc.infer(problem, columns=columns, **ERRORS[kind])
        monkeypatch.setattr(terms, "MOST_INVERTED", 5)
        found = bc.infer(problem, columns=columns, **ERRORS[kind])
    assert ("Absorbed" in str(found)) == ((model, reference) != ("origin", "first"))
    assert (found.names, found.df_residual) == (expected.names, expected.df_residual)
    assert_allclose(found.coef, expected.coef, rtol=1e-7)
    assert_allclose(found.covariance, expected.covariance, rtol=1e-6)


def no_warning():
    return np.errstate()


def test_factors_of_thousands_of_levels_match_a_sparse_least_squares_fit():
    rng = np.random.default_rng(0)
    n = 30_000
    worker, firm = rng.integers(6000, size=n), rng.integers(1500, size=n)
    x = rng.standard_normal(n) + np.sin(worker) + np.cos(firm)
    y = 0.5 * x + np.sin(2.0 * worker) + np.cos(firm) + rng.standard_normal(n)
    frame = pd.DataFrame(dict(worker=worker, x=x, firm=firm))
    found = bc.infer(bc.Problem(frame, y, fit_intercept=True, categorical=["worker", "firm"]), columns="x", cov="HC0")
    levels = sp.hstack([sp.csr_array((np.ones(n), (np.arange(n), codes))) for codes in (worker, firm)])
    x, y = (v - levels @ sp.linalg.lsqr(levels, v, atol=1e-13, btol=1e-13)[0] for v in (x, y))
    coef = x @ y / (x @ x)
    assert_allclose([found.coef[0], found.std_errors[0]], [coef, np.linalg.norm(x * (y - coef * x)) / (x @ x)], 1e-8)


def test_absorbed_levels_with_no_events_drop_out(monkeypatch):
    monkeypatch.setattr(terms, "MOST_INVERTED", 5)
    frame, rest = X.assign(firm=COHORT.firm.astype(str) + "!"), COHORT.firm > 2
    y = COHORT["count"] * rest
    found, expected = (
        bc.infer(bc.Problem(frame[rows], y[rows], "poisson", fit_intercept=True), columns="dose")
        for rows in (slice(None), rest)
    )
    assert_allclose([found.coef, found.std_errors], [expected.coef, expected.std_errors], rtol=1e-7)


def test_absorption_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(terms, "MOST_INVERTED", 5)
    monkeypatch.setattr(absorbed, "MOST_STEPS", 2)
    with pytest.warns(bc.ConvergenceWarning, match="weakly connected"):
        bc.infer(problem_of("squared", X.assign(firm=COHORT.firm), categorical="firm"), columns="dose")


@pytest.mark.parametrize(
    "clusters",
    [
        (COHORT.firm, COHORT.year),
        [COHORT.firm.to_numpy() * 1.5, [f"year {k}" for k in COHORT.year]],
        COHORT[["firm", "year"]].to_numpy() - 5,
        pl.DataFrame({"firm": COHORT.firm.tolist(), "year": COHORT.year.astype(str).tolist()}),
    ],
)
def test_clusters_come_in_many_forms(clusters):
    assert_allclose(bc.infer(problem_of("squared"), clusters=clusters).std_errors, R["squared", "two_way"], rtol=1e-8)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, dict(clusters=np.zeros(240)), "only one cluster"),
        ({}, dict(clusters=np.arange(239)), r"clusters must be one label per row \(240\)"),
        ({}, dict(clusters=COHORT.firm[:100]), r"clusters must be one label per row \(240\)"),
        ({}, dict(clusters=COHORT.firm.where(COHORT.firm > 1)), "cannot be missing"),
        ({}, dict(clusters=COHORT[["firm", "year", "site"]]), "one or two columns"),
        ({}, dict(clusters="site"), r"such as frame\[name\]"),
        ({}, dict(clusters=COHORT.firm, cov="HC3"), "independent rows"),
        ({}, dict(cov="robust"), "cov must be one of"),
        ({}, dict(method="bootstrap"), "method must be one of"),
        ({}, dict(method="debiased"), "needs an L1 penalty"),
        ({}, dict(columns="agee"), "'agee', but the columns of X are age, dose, site"),
        ({}, dict(columns=[6]), "there are 6 coefficients"),
        ({}, dict(columns=[]), "columns must be"),
        ({}, dict(columns="site[a]"), "only base levels"),
        (dict(loss="huber"), {}, "not a likelihood"),
        (dict(loss=bc.Quantile(0.5)), {}, "not a likelihood"),
        (dict(y=COHORT[["value", "cost"]]), {}, "one target at a time"),
        (dict(y=COHORT[["time", "event"]], loss="cox"), dict(cov="HC3"), "needs the leverage"),
        (dict(penalty=bc.Penalty(lower=0)), {}, "no bounds"),
        (dict(penalty=bc.Penalty(l2=1)), {}, "shrinks the coefficients"),
        (dict(penalty=bc.Penalty(1, 1)), {}, "shrinks the coefficients"),
        (dict(penalty=bc.Penalty(group=1)), {}, "shrinks the coefficients"),
        (dict(penalty=bc.MCP(1)), {}, "shrinks the coefficients"),
        (dict(penalty=bc.SLOPE(np.ones(6))), {}, "shrinks the coefficients"),
        (dict(penalty=bc.Penalty(1)), dict(method="wald"), "a lasso has selected"),
        (dict(penalty=bc.Penalty(1)), dict(method="double-selection"), "needs columns"),
        (dict(penalty=bc.Penalty(1), y=COHORT.cost, loss="gamma"), {}, "squared, logistic or poisson"),
        (dict(X=np.eye(240)), {}, "as many coefficients as rows"),
    ],
)
def test_what_has_no_errors_is_refused(changes, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bc.infer(problem_of("squared").replace(**changes), **arguments)


def test_a_joint_test_needs_more_clusters_than_coefficients():
    found = bc.infer(problem_of("squared"), clusters=COHORT.firm % 3)
    assert "only 3 clusters" in str(found) and found.df_residual == 2
    with pytest.raises(ValueError, match="too few clusters to test 3"):
        found.test("site")
    with pytest.raises(ValueError, match="level must be above 0 and below 1"):
        found.conf_int(95)
