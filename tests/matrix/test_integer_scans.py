"""Scans of genotypes in integers: their bounds, the fits that rest on them, and how often they read the file."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plink_files import write_plink

import blockcd as bc
from blockcd._data.matrix.calls import CallFile
from blockcd._kernels.calls import has_integer_products
from blockcd._solver.options import forced

pytestmark = [
    pytest.mark.skipif(not has_integer_products(), reason="this machine multiplies in float64"),
    pytest.mark.filterwarnings("ignore:The best score"),
]

N, D = 700, 2500


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, rng.uniform(0.005, 0.7, D), (N, D)).astype(float)
    calls[:, 7] = calls[:, 6]
    calls[rng.random((N, D)) < rng.choice([0, 0.01, 0.3], D)] = np.nan
    calls[:, -1], calls[:, -2] = np.nan, 2
    X = write_plink(tmp_path_factory.mktemp("scans") / "cohort", calls)
    dense = X.toarray()
    return X, dense, dense[:, :8] @ rng.normal(size=8) + rng.normal(size=N)


VECTORS = {
    "normal": lambda rng, n: rng.normal(size=(3, n)),
    "a path": lambda rng, n: rng.normal(size=n) + 0.02 * rng.normal(size=(20, n)).cumsum(axis=0),
    "heavy tails": lambda rng, n: rng.standard_cauchy((4, n)),
    "one sign": lambda rng, n: 5 + rng.random((2, n)),
    "scales": lambda rng, n: rng.normal(size=(3, n)) * [[1e-170], [1], [1e100]],
    "a zero and a copy": lambda rng, n: rng.normal(size=n) * [[0], [1], [1]],
    "zeros": lambda rng, n: np.zeros((2, n)),
}


@pytest.mark.parametrize("accuracy", [1, 0.02, 1e-4, 0])
@pytest.mark.parametrize("rows", [slice(None), [*range(0, N, 2), 4, 4]], ids=["all", "some"])
@pytest.mark.parametrize("kind", VECTORS)
def test_errors_are_within_their_bounds(kind, rows, accuracy, cohort):
    X, dense = cohort[0][rows, ::-1], cohort[1][rows, ::-1]
    vectors = VECTORS[kind](np.random.default_rng(1), len(dense))
    products, errors = X.bounded_rmatvec(vectors, np.full(len(vectors), accuracy))
    rounding = 1e-14 * np.abs(vectors).sum(axis=1, keepdims=True)
    assert (np.abs(products - vectors @ dense) <= errors + rounding).all()


def test_the_bound_is_nearly_met_by_the_worst_vector(cohort):
    """An 8-bit vector rounds to itself, and this one is largest at a variant's missing calls."""
    X, dense, _ = cohort
    j = X.missing_rates[:100].argmax()
    vector = 1.0 * (dense[:, j] != dense[:, j].round())
    products, errors = X.bounded_rmatvec(vector[None], np.ones(1))
    assert 0.99 * errors[0, j] < abs(products[0, j] - vector @ dense[:, j]) <= errors[0, j]


PROBLEMS = {
    "lasso": dict(penalty=bc.Penalty(l1=1)),
    "standardised": dict(penalty=bc.Penalty(l1=1, l2=0.3), standardize=True),
    "weighted": dict(penalty=bc.Penalty(l1=1), sample_weight=np.arange(N) % 4),
    "positive": dict(penalty=bc.Penalty(l1=1, lower=0)),
    "groups": dict(penalty=bc.Penalty(group=1, groups=np.arange(D) // 5)),
    "free": dict(penalty=bc.Penalty(l1=1, weights=1.0 * (np.arange(D) > 1))),
    "logistic": dict(penalty=bc.Penalty(l1=1), loss="logistic"),
    "multinomial": dict(penalty=bc.Penalty(l1=1), loss="multinomial"),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_path_is_that_of_the_array(name, cohort, monkeypatch):
    X, dense, z = cohort
    arguments = PROBLEMS[name] | {"fit_intercept": True}
    y = {"logistic": z > z.mean(), "multinomial": np.digitize(z, np.quantile(z, [0.3, 0.6]))}.get(name, z)
    expected = bc.solve_path(bc.Problem(dense, y, **arguments), 15, eps=0.15, tol=1e-11)
    rounded, exact = [], type(X).bounded_rmatvec
    monkeypatch.setattr(type(X), "bounded_rmatvec", lambda *given: rounded.append(1) or exact(*given))
    with forced(screening=True, active_set=False):
        path = bc.solve_path(bc.Problem(X, y, **arguments), expected.alphas)
    assert rounded and path.converged.all()
    assert (path.objectives - path.gaps <= expected.objectives * (1 + 1e-13)).all()
    assert_allclose(path.objectives, expected.objectives, rtol=1e-6)


def test_covariates_and_several_files(cohort):
    X, dense, z = cohort
    frame = pd.DataFrame({"age": np.linspace(40, 70, N), "site": np.array(list("abc"))[np.arange(N) % 3]})
    penalty = bc.Penalty(l1=1, weights={"age": 0})
    stacked = bc.hstack([frame, X[:, :2100], X[:, 2100:]])
    with forced(screening=True, active_set=False):
        path = bc.solve_path(bc.Problem(stacked, z, penalty=penalty, fit_intercept=True), 10, eps=0.1)
    plain = pd.concat([frame, pd.DataFrame(dense, columns=X.variants)], axis=1)
    expected = bc.solve_path(bc.Problem(plain, z, penalty=penalty, fit_intercept=True), path.alphas, tol=1e-10)
    assert_allclose(path.objectives, expected.objectives, rtol=1e-6)


@pytest.fixture
def reads(monkeypatch):
    """The number of variants in each read of a file."""
    sizes, read = [], CallFile.read

    def counted(file, task, variants, release):
        sizes.append(len(variants))
        read(file, task, variants, release)

    monkeypatch.setattr(CallFile, "read", counted)
    return sizes


@pytest.fixture(scope="module")
def biobank(tmp_path_factory):
    rng = np.random.default_rng(2)
    calls = rng.integers(0, 3, (2000, 20_000), np.int8)
    write_plink(prefix := tmp_path_factory.mktemp("biobank") / "cohort", calls)
    return prefix, calls[:, :10] @ np.linspace(0.1, 1, 10) + rng.normal(size=2000)


@pytest.mark.parametrize("cv", [[(np.arange(1600), np.arange(1600, 2000))], 3], ids=["validation set", "folds"])
def test_patience_shares_the_reads_of_a_file(cv, biobank, reads, monkeypatch):
    prefix, y = biobank
    monkeypatch.setattr("blockcd._data.matrix.genotypes.Packed.footprint", np.inf)  # as if it were too large to keep

    def problem():
        return bc.Problem(bc.read_plink(prefix), y, penalty=bc.Penalty(l1=1), fit_intercept=True, standardize=True)

    result = bc.cross_validate(problem(), cv=cv, patience=3)
    n_reads = reads.count(20_000)
    assert result.best_index + 4 == len(result.alphas) < 100

    reads.clear()
    alone = bc.solve_path(problem(), result.alphas)
    if len(result.scores) == 1:
        assert n_reads <= reads.count(20_000) + 1  # the training rows need one read for their own means
    assert_allclose(result.path.objectives, alone.objectives, rtol=1e-6)

    reads.clear()
    separate = bc.cross_validate(problem(), result.alphas, cv=cv)
    assert 3 * n_reads <= 2 * reads.count(20_000)
    assert_allclose(result.scores, separate.scores, rtol=1e-4)


def test_shared_reads_release_the_file_and_keep_their_bits(biobank, monkeypatch):
    prefix, y = biobank
    monkeypatch.setattr("blockcd._data.matrix.genotypes.Packed.footprint", np.inf)
    X = bc.read_plink(prefix)
    mapped = weakref.ref(X.file.map)
    problem = bc.Problem(X, y, penalty=bc.Penalty(l1=1), fit_intercept=True)
    gc.disable()
    try:
        one, two = (bc.cross_validate(problem, 20, eps=0.1, cv=2, patience=2, n_threads=k) for k in (1, 2))
        del X, problem
        assert mapped() is None
    finally:
        gc.enable()
    assert_array_equal(one.scores, two.scores)
