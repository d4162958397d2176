"""What users really bring to estimators and to `predict`."""

import multiprocessing
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import blockcd as bc

rng = np.random.default_rng(1)
X = rng.integers(-3, 4, (60, 5)) * (rng.random((60, 5)) < 0.7) * 1.0
y = X @ [1, -1, 0, 0.5, 0] + rng.standard_normal(60)
labels = np.digitize(y, [-1, 1])
MODELS = [
    bc.Lasso(0.05, tol=1e-12),
    bc.PoissonRegressor(alpha=0.1, standardize=True, tol=1e-12),
    bc.LogisticRegression(class_weight="balanced", tol=1e-12),
    bc.LinearSVC(tol=1e-12),
    bc.GroupLassoCV(groups=list("ababc"), alphas=4, cv=3, standardize=True, tol=1e-12),
    bc.LogisticRegressionCV(Cs=[0.01, 1], cv=3, scoring="neg_log_loss", tol=1e-12),
]
every_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)


def scores(model, X):
    return getattr(model, "decision_function", model.predict)(X)


def messy_csr():
    """Unsorted and repeated entries, stored zeros and 64-bit indices."""
    matrix = sp.csr_array(X.shape)
    matrix.data = np.hstack([X[:, ::-1] / 2, X / 2]).ravel()
    matrix.indices = np.tile(np.array([4, 3, 2, 1, 0, 0, 1, 2, 3, 4], np.int64), 60)
    matrix.indptr = np.arange(0, 601, 10, dtype=np.int64)
    return matrix


def contents(form):
    return [form.data.copy(), form.indices.copy()] if getattr(form, "format", "") in ("csr", "csc") else []


@every_model
def test_types_layouts_and_sparse_forms(model, tmp_path):
    pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")
    np.save(tmp_path / "X.npy", X)
    forms = [
        X.tolist(), X.astype(np.int8), X.astype(np.float32), X.astype(">f8"), np.asfortranarray(X),
        X[::-1].copy()[::-1], X.repeat(2, axis=1)[:, ::2], np.load(tmp_path / "X.npy", mmap_mode="r"),
        pd.DataFrame(X).astype("Int64"), pd.DataFrame(X).astype(pd.SparseDtype(float, 0)), pl.DataFrame(X),
        sp.csc_matrix(X), sp.coo_array(X), sp.lil_matrix(X), messy_csr(),
    ]  # fmt: skip
    expected = scores(clone(model).fit(X, labels), X)
    for form in forms:
        before = contents(form)
        assert_allclose(scores(clone(model).fit(form, labels), form), expected, atol=2e-5, err_msg=str(type(form)))
        assert_array_equal(contents(form), before)


@every_model
@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
def test_large_means_and_empty_columns_change_only_the_intercept(model, store):
    expected = clone(model).fit(X, labels).coef_
    wider = clone(model).set_params(groups=list("ababcde")) if hasattr(model, "groups") else clone(model)
    coef = wider.fit(store(np.column_stack([X + 1e6, np.zeros(60), np.full(60, 7)])), labels).coef_
    assert_allclose(coef[..., :5], expected, atol=2e-5)
    assert_allclose(coef[..., 5:], 0, atol=1e-9)


@every_model
def test_integer_weights_equal_repeated_rows(model):
    weights, part = np.random.default_rng(2).integers(0, 10, 60), np.arange(60) % 3
    rows = np.arange(60).repeat(weights)
    weighted, repeated = clone(model), clone(model)
    if hasattr(model, "cv"):
        weighted.cv, repeated.cv = ([(p != k, p == k) for k in range(3)] for p in (part, part[rows]))
    weighted.fit(X, labels, weights), repeated.fit(X[rows], labels[rows])
    assert_allclose(scores(weighted, X), scores(repeated, X), atol=2e-5)
    if hasattr(model, "cv"):
        assert_allclose(weighted.cv_result_.scores, repeated.cv_result_.scores, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-100, 0.01, 1e100])
def test_scale(scale):
    plain, scaled = (bc.LassoCV(alphas=8, tol=1e-12).fit(X * s, y * s) for s in (1, scale))
    assert_allclose(scaled.coef_, plain.coef_, atol=1e-6)
    assert_allclose(scaled.cv_result_.standard_errors / scale**2, plain.cv_result_.standard_errors, rtol=1e-5)
    assert_allclose(bc.Lasso(plain.alpha_ * scale**2, tol=1e-12).fit(X * scale, y * scale).coef_, plain.coef_, 0, 1e-6)


@pytest.mark.parametrize("model", [bc.Lasso(0), bc.Ridge(0), bc.ElasticNet(penalty_weights=np.zeros(9))], ids=repr)
def test_no_penalty_is_least_squares(model):
    square = np.random.default_rng(3).standard_normal((10, 9))
    expected = np.linalg.lstsq(square, y[:10], rcond=None)[0]
    assert_allclose(clone(model).set_params(fit_intercept=False).fit(square, y[:10]).coef_, expected, rtol=1e-4)


def test_separation_is_named():
    with pytest.warns(bc.ConvergenceWarning, match="separation"):
        model = bc.LogisticRegression(penalty=None).fit(X, X[:, 0] > 0)
    assert np.isfinite(model.coef_).all()
    assert not model.converged_


@pytest.mark.parametrize("model", MODELS[:4], ids=repr)
def test_warm_starts(model):
    warm = clone(model).set_params(warm_start=True).fit(X[:, :3], labels)
    warm.fit(X[:30], labels[:30] > 0).fit(X[:30], labels[:30]).fit(X, labels)
    cold = clone(model).fit(X, labels)
    assert_allclose(warm.coef_, cold.coef_, atol=2e-5)
    assert warm.set_params(tol=1e-4, max_iter=0).fit(X, labels).converged_  # which only the old fit can be


def test_constant_y_and_repeated_columns():
    model = bc.LassoCV().fit(X, np.full(60, 0.3))
    assert not model.coef_.any()
    assert np.isfinite(model.alphas_).all()
    assert model.intercept_ == pytest.approx(0.3)
    assert bc.Lasso(0.1).fit(np.tile(X, 3), y).objective_ == pytest.approx(bc.Lasso(0.1).fit(X, y).objective_, 1e-6)


def test_heavy_and_tiny_penalties():
    model = bc.LogisticRegression(C=1e-8).fit(X[:10], [1] * 7 + [0] * 3)
    assert model.intercept_[0] == pytest.approx(np.log(7 / 3), abs=1e-5)
    wide, truth = np.random.default_rng(4).standard_normal((256, 512)), 1.0 * (np.arange(512) < 25)
    assert_allclose(bc.Lasso(4e-5).fit(wide, wide @ truth).coef_, truth, atol=1e-3)


@pytest.mark.parametrize("multi_class", ["auto", "ovr"])
def test_extreme_scores(multi_class):
    model = bc.LogisticRegression(multi_class=multi_class).fit(X, labels)
    model.intercept_ = np.full(3, -1000.0)
    assert_allclose(model.predict_proba(np.zeros((1, 5))), [[1 / 3] * 3])


def test_axes_of_length_one_are_kept():
    model = bc.LassoCV(alphas=[0.1], cv=[(np.arange(40), np.arange(40, 60))]).fit(X[:, :1], y)
    assert (model.coef_.shape, model.mse_path_.shape, model.predict(X[:1, :1]).shape) == ((1,), (1, 1), (1,))
    assert bc.MultiTaskLasso().fit(X[:, :1], y[:, None]).predict(X[:1, :1]).shape == (1, 1)


def test_the_refit_keeps_every_option():
    options = {"standardize": True, "penalty_weights": [0, 1, 2, np.inf, 1], "upper": 0.6, "tol": 1e-12}
    data = {"sample_weight": 1 + np.arange(60) % 3, "offset": X[:, 2]}
    searched = bc.ElasticNetCV(l1_ratio=[0.3, 1], alphas=5, **options).fit(X, y, **data)
    single = bc.ElasticNet(searched.alpha_, l1_ratio=searched.l1_ratio_, **options).fit(X, y, **data)
    assert_allclose(searched.coef_, single.coef_, atol=1e-6)
    assert (searched.coef_[0], searched.coef_[3]) == (0.6, 0)


@pytest.mark.parametrize("dtype", [np.float32, np.int8])
def test_narrow_types_are_never_widened_whole(dtype):
    rare = (np.random.default_rng(5).random((10_000, 400)) < 0.01).astype(dtype)
    target = rare[:, :3].sum(axis=1)
    tracemalloc.start()
    predicted = bc.Lasso(0.001).fit(rare, target).predict(rare)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * rare.size / 2
    assert_allclose(predicted, bc.Lasso(0.001).fit(rare.astype(float), target).predict(rare), atol=1e-3)


def test_predict_stays_lazy():
    lazy = pytest.importorskip("dask.array").from_array(X, chunks=(25, 5))
    model = bc.LogisticRegression().fit(X, np.array(list("abc"))[labels])
    assert_array_equal(model.predict(lazy).compute(), model.predict(X))
    assert_allclose(model.predict_proba(lazy).compute(), model.predict_proba(X))


def searched_coef(_=None):
    return bc.LassoCV(alphas=5).fit(X, y).coef_


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_and_forks_give_the_serial_result():
    serial = searched_coef()
    with ThreadPoolExecutor(8) as pool:
        assert_array_equal(list(pool.map(searched_coef, range(8))), [serial] * 8)
    if "fork" in multiprocessing.get_all_start_methods():
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert_array_equal(pool.apply_async(searched_coef).get(60), serial)


@every_model
def test_bad_data_is_refused_by_fit_and_predict(model):
    hole, broken = X.copy(), sp.csr_array(X)
    hole[7, 2], broken.indices[3] = np.nan, 99
    fitted = clone(model).fit(X, labels)
    for bad, message in [
        (hole, r"X\[7, 2\] is nan"),
        (sp.csr_array(hole), r"X\[7, 2\] is nan"),
        (broken, r"X.indices\[3\]"),
        (np.ma.masked_invalid(hole), "masked"),
        (X + 1j, "complex"),
        (X[:0], "at least one row"),
    ]:
        with pytest.raises(ValueError, match=message):
            clone(model).fit(bad, labels)
        with pytest.raises(ValueError, match=message):
            fitted.predict(bad)
    with pytest.raises(ValueError, match=r"sample_weight\[0\]"):
        clone(model).fit(X, labels, np.arange(60) - 1)
    with pytest.raises(ValueError, match="y must have one value"):
        clone(model).fit(X, labels[1:])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (bc.Lasso(-1), "alpha"),
        (bc.ElasticNet(l1_ratio=2), "l1_ratio"),
        (bc.Lasso(selection="randm"), "selection"),
        (bc.Lasso(lower=1, upper=0), "lower"),
        (bc.Lasso(penalty_weights=[1, -1, 1, 1, 1]), r"penalty_weights\[1\]"),
        (bc.Ridge([1, 2]), "one per target"),
        (bc.LassoCV(n_jobs=0), "n_jobs"),
        (bc.LogisticRegression(C=0), "C must"),
        (bc.LogisticRegression(penalty="l3"), "penalty"),
        (bc.LogisticRegression(class_weight="balance"), "class_weight"),
        (bc.LogisticRegression(class_weight={0: 0, 1: 0, 2: 0}), "class_weight leaves no row"),
        (bc.LogisticRegressionCV(Cs=[1, -1]), r"Cs\[1\]"),
        (bc.LinearSVC(multi_class="crammer_singer"), "multi_class"),
    ],
)
def test_bad_parameters_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, labels)


@pytest.mark.parametrize(
    ("kind", "given", "meant", "message"),
    [
        (bc.LogisticRegression, dict(penalty="l1", l1_ratio=0), dict(l1_ratio=1), "wins: the L1 ratio is 1"),
        (bc.LogisticRegression, dict(penalty="l2", l1_ratio=0.5), {}, "wins: the L1 ratio is 0"),
        (bc.LogisticRegression, dict(penalty=None, C=4), dict(penalty=None), "ignore the C"),
        (bc.LogisticRegression, dict(penalty=None, l1_ratio=1), dict(penalty=None, C=np.inf), "no penalty"),
        (bc.LogisticRegression, dict(solver="liblinear", multi_class="multinomial"), dict(multi_class="ovr"), "rest"),
        (bc.LogisticRegressionCV, dict(Cs=1, penalty="l2", l1_ratios=[0, 1]), dict(Cs=1, penalty="l2"), "l1_ratios"),
        (bc.LassoCV, dict(alphas=7, n_alphas=5), dict(n_alphas=5), "n_alphas=5 overrules"),
        (bc.LassoCV, dict(alphas=[0.01], n_alphas=5), dict(alphas=[0.01]), "overrule n_alphas"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_contradictions_warn_and_say_which_won(kind, given, meant, message):
    labels = np.arange(len(X)) % 3
    with pytest.warns(UserWarning, match=message) as caught:
        model = kind(**given).fit(X, labels)
    assert len(caught) == 1
    np.testing.assert_array_equal(model.coef_, kind(**meant).fit(X, labels).coef_)


@pytest.mark.parametrize("kind", [bc.Ridge, bc.LassoCV, bc.PoissonRegressor, bc.SparseAdditiveRegressor])
def test_the_intercept_is_a_numpy_scalar(kind):
    assert type(kind().fit(X, np.arange(len(X)) % 3).intercept_) is np.float64
