"""Scores of other files, against counts that NumPy has filled with the training means."""

import gc
import pickle
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from plink_files import write_plink
from sklearn import linear_model

import blockcd as bc
from blockcd._data.matrix import base

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The best score")

N = 60
RNG = np.random.default_rng(0)
WHOLE = RNG.binomial(2, [0.2, 0.4, 0.6, 0.7], (N, 4)).astype(float)
Y = WHOLE @ [1, -2, 0.7, 0.5] + 0.1 * RNG.normal(size=N)
CALLS = np.where(RNG.random((N, 4)) < 0.1, np.nan, WHOLE)
NEW = np.array([[2, np.nan, 0, 1], [np.nan, 2, np.nan, 0], [0, 2, np.nan, 2]])
FLIPPED = [f"1 rs{j} 0 {j + 1} G A" for j in range(4)]
PICKLES = Path(__file__).parents[1] / "pickles"


def filled(calls):
    return np.where(np.isnan(calls), np.nanmean(CALLS, axis=0), calls)


def problem(X):
    return bc.Problem(X, Y, penalty=bc.Penalty(0.01), fit_intercept=True)


def again(value):
    return pickle.loads(pickle.dumps(value))


FITS = {
    "solve": lambda X: bc.solve(problem(X), tol=1e-12),
    "outside memory": lambda X: bc.solve(problem(X), tol=1e-12, memory=3e7),
    "stored problem": lambda X: bc.solve(again(problem(X)), tol=1e-12),
    "stored matrix": lambda X: bc.solve(problem(again(X)), tol=1e-12),
    "path": lambda X: bc.solve_path(problem(X), [2, 1], tol=1e-12),
    "cv": lambda X: bc.cross_validate(problem(X), [2, 1], tol=1e-12),
    "relaxed": lambda X: bc.cross_validate(problem(X), [2, 1], relax=1, tol=1e-12),
    "lasso": lambda X: bc.Lasso(0.01, tol=1e-12).fit(X, Y),
    "ridge": lambda X: bc.RidgeCV().fit(X, Y),
    "ridge by folds": lambda X: bc.RidgeCV(cv=3).fit(X, Y),
    "cox": lambda X: bc.CoxRegressor(tol=1e-12).fit(X, np.column_stack([np.exp(Y), np.ones(N)])),
    "additive": lambda X: bc.SparseAdditiveRegressor(0.01, df=2).fit(X, Y),
}


@pytest.mark.parametrize("fit", FITS)
def test_a_missing_call_takes_the_training_mean(fit, tmp_path):
    model = again(FITS[fit](write_plink(tmp_path / "train", CALLS)))
    expected = FITS[fit](filled(CALLS)).predict(filled(NEW))
    new = write_plink(tmp_path / "new", NEW)
    flipped = write_plink(tmp_path / "flipped", 2 - NEW[:, ::-1], FLIPPED[::-1])
    for X in new, flipped, new.distributed(), bc.hstack([new[:, 2:], flipped[:, 2:]]):
        np.testing.assert_allclose(model.predict(X), expected, atol=1e-4)
    for one in write_plink(tmp_path / "one", NEW[1:2]), new[1]:
        np.testing.assert_allclose(model.predict(one), expected[..., 1:2], atol=1e-4)
    np.testing.assert_array_equal(new.toarray()[:, 1], 2)  # the file keeps its own means


@pytest.mark.parametrize("fit", FITS)
def test_the_means_of_a_stack(fit, tmp_path):
    sites = pd.DataFrame({"site": list("abc") * 20})
    X, new = write_plink(tmp_path / "train", CALLS), write_plink(tmp_path / "new", 2 - NEW, FLIPPED)
    model = FITS[fit](bc.hstack([X[:, [3]], sites, X[:, :3]]))
    dense = [bc.hstack([one[:, [3]], sites[: len(one)], one[:, :3]]) for one in map(filled, (CALLS, NEW))]
    expected = FITS[fit](dense[0]).predict(dense[1])
    np.testing.assert_allclose(model.predict(bc.hstack([sites[:3], new])), expected, atol=1e-4)


def test_a_fit_on_some_rows_keeps_the_means_that_it_used(tmp_path):
    model = bc.Ridge().fit(write_plink(tmp_path / "train", CALLS)[::2].distributed(), Y[::2])
    expected = linear_model.Ridge().fit(filled(CALLS)[::2], Y[::2]).predict(filled(NEW))
    np.testing.assert_allclose(model.predict(write_plink(tmp_path / "new", NEW)), expected, atol=1e-3)


def test_a_fit_of_an_array_warns_only_of_missing_calls(tmp_path):
    model = bc.Ridge().fit(WHOLE, Y)
    new = write_plink(tmp_path / "new", np.vstack([WHOLE[:2], NEW]))
    np.testing.assert_allclose(model.predict(new[:2]), model.predict(WHOLE[:2]))
    with pytest.warns(UserWarning, match="no training means"):
        model.predict(bc.hstack([new]))


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 2 wrote the arrays")
def test_stored_fits(tmp_path):
    bim = ["1 rs0 0 10 A G", "1 . 0 20 C T"]
    new = write_plink(tmp_path / "new", np.array([[np.nan, 1], [2, 2]]), bim)
    for fit in pickle.loads((PICKLES / "genotypes-2.pickle").read_bytes()):
        np.testing.assert_allclose(fit.predict(new), [0.75 + 3, 8], rtol=1e-5)
    for fit in pickle.loads((PICKLES / "genotypes-1.pickle").read_bytes()):
        with pytest.warns(UserWarning) as caught:
            np.testing.assert_allclose(fit.predict(new[:, ::-1]), [2 + 3, 8], rtol=1e-5)
        means, positions = (str(one.message) for one in caught)
        assert "no training means" in means and "did not keep their positions" in positions


TRAINED = ["1 rs0 0 10 A G", "1 . 0 20 A G", "23 twice 0 30 A G", "23 twice 0 40 A G"]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {0: "1 rs0 0 11 A G"},  # a name holds in another build
        {0: "1 . 0 10 A G"},
        {1: "1 rs1 0 20 A G", 2: "23 . 0 30 A G"},
        {1: "chr1 . 0 20 A G", 2: "X twice 0 30 A G", 3: "chrX twice 0 40 a g"},
    ],
)
def test_variants_without_a_clear_name_are_found_by_place(changes, tmp_path):
    model = bc.Ridge().fit(write_plink(tmp_path / "train", WHOLE, TRAINED), Y)
    decoys = ["7 . 0 20 A G", "1 . 0 20 A T", "23 twice 0 50 A G"]
    bim = [changes.get(j, line) for j, line in enumerate(TRAINED)] + decoys
    new = write_plink(tmp_path / "new", np.hstack([WHOLE, 2 - WHOLE[:, :3]])[:, ::-1], bim[::-1])
    np.testing.assert_allclose(model.predict(new), WHOLE @ model.coef_ + model.intercept_)


def test_a_name_that_repeats_only_in_the_new_file(tmp_path):
    model = bc.Ridge().fit(write_plink(tmp_path / "train", WHOLE, TRAINED), Y)
    new = write_plink(tmp_path / "new", np.hstack([WHOLE[:, 1:2], WHOLE]), ["5 rs0 0 10 A G", *TRAINED])
    np.testing.assert_allclose(model.predict(new), WHOLE @ model.coef_ + model.intercept_)


def test_namesakes_that_swap_places(tmp_path):
    model = bc.Ridge().fit(write_plink(tmp_path / "train", WHOLE, TRAINED), Y)
    new = write_plink(tmp_path / "new", WHOLE[:, [0, 1, 3, 2]], [TRAINED[j] for j in (0, 1, 3, 2)])
    np.testing.assert_allclose(model.predict(new), WHOLE @ model.coef_ + model.intercept_)


@pytest.mark.parametrize(
    "j, line, lacking",
    [
        (0, "1 rs9 0 10 A G", r"rs0 \(A/G\) at 1:10"),
        (1, "7 . 0 20 A G", r"\. \(A/G\) at 1:20"),
        (1, "1 . 0 21 A G", r"\. \(A/G\) at 1:20"),
        (3, "23 twice 0 41 A G", r"twice \(A/G\) at 23:40"),
    ],
)
def test_another_variant_is_refused(j, line, lacking, tmp_path):
    model = bc.Ridge().fit(write_plink(tmp_path / "train", WHOLE, TRAINED), Y)
    new = write_plink(tmp_path / "new", WHOLE, [*TRAINED[:j], line, *TRAINED[j + 1 :]])
    for X in new, again(bc.hstack([new[:, :2], new[:, 2:]])):
        with pytest.raises(ValueError, match=f"lacks variants.*: {lacking}$"):
            model.predict(X)


@pytest.mark.parametrize("rows", [slice(None, None, 2), slice(None, None, -1), np.arange(N).reshape(-1, 3)[:, 1]])
def test_strided_rows(rows, tmp_path):
    X = write_plink(tmp_path / "a", CALLS)
    np.testing.assert_allclose(X[rows, ::-2].toarray(), filled(CALLS)[rows, ::-2])
    np.testing.assert_allclose(X[::-1][rows].toarray(), filled(CALLS)[::-1][rows])


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
def test_leave_one_out_on_more_people_than_variants(intercept, stacked, tmp_path, monkeypatch):
    monkeypatch.setattr(base, "GRAM_STRIP", 3 * N)
    X, dense, weights = write_plink(tmp_path / "a", CALLS), filled(CALLS), 1 + np.arange(N) % 3
    if stacked:
        X = bc.hstack([X, pd.DataFrame({"age": np.arange(N), "site": list("ab") * 30})])
        dense = np.column_stack([dense, np.arange(N), np.tile(np.eye(2), (30, 1))])
    ours = bc.RidgeCV(fit_intercept=intercept).fit(X, Y, weights)
    theirs = linear_model.RidgeCV(fit_intercept=intercept).fit(dense, Y, weights)
    assert ours.best_score_ == pytest.approx(theirs.best_score_, rel=1e-8)


USES = FITS | {
    "unused": lambda X: None,
    "subset": lambda X: X[::2].distributed().toarray(),
    "stack": lambda X: bc.Lasso(0.01).fit(bc.hstack([Y, X])[np.arange(N)], Y),
    "prediction": lambda X: FITS["lasso"](X).predict(bc.hstack([X])),
    "logistic": lambda X: bc.LogisticRegressionCV(Cs=2).fit(X, np.median(Y) < Y),
}


@pytest.mark.parametrize("use", USES)
def test_a_dropped_matrix_releases_its_file(use, tmp_path):
    """Windows cannot replace a file that is mapped."""
    X = write_plink(tmp_path / "a", CALLS)
    mapped = weakref.ref(X.file.map)
    gc.disable()
    try:
        kept = USES[use](X)
        del X
        assert mapped() is None, kept
    finally:
        gc.enable()
