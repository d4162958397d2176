"""Proportions and counts are short for repeated rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import sample
from sklearn.model_selection import KFold

import blockcd as bc

X, COUNTS = sample("counts")
OPTIONS = dict(penalty=bc.Penalty(l1=1, l2=0.1), fit_intercept=True, standardize=True)
pytestmark = pytest.mark.filterwarnings("ignore:The best score")


def repeated(counts):
    rows, labels = np.divmod(np.arange(counts.size).repeat(counts.astype(int).ravel()), counts.shape[1])
    return rows, 1.0 * labels


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_paths_and_folds_equal_those_of_repeated_rows(loss):
    counts = COUNTS if loss == "multinomial" else COUNTS[:, :2]
    (rows, labels), totals, folds = repeated(counts), counts.sum(axis=1), list(KFold(3).split(X))
    if loss == "multinomial":
        short = bc.Problem(X, counts, loss, **OPTIONS)
    else:
        short = bc.Problem(X, counts[:, 1] / np.maximum(totals, 1), loss, sample_weight=totals, **OPTIONS)
    ours = bc.cross_validate(short, 5, cv=folds, tol=1e-12)
    folds = [[np.isin(rows, part) for part in fold] for fold in folds]
    long = bc.cross_validate(bc.Problem(X[rows], labels, loss, **OPTIONS), 5, cv=folds, tol=1e-12)
    assert_allclose(ours.alphas, long.alphas)
    assert_allclose(ours.path.coefs.toarray(), long.path.coefs.toarray(), atol=1e-6)
    assert_allclose(np.diff(ours.scores), np.diff(long.scores), atol=1e-6)  # they differ by the entropy of y


def test_a_class_that_a_fold_lacks():
    counts = COUNTS * np.c_[np.ones((60, 2)), np.arange(60) < 10]
    assert np.isfinite(bc.cross_validate(bc.Problem(X, counts, "multinomial", **OPTIONS), 3, cv=3).scores).all()


@pytest.mark.parametrize(
    ("y", "loss", "message"),
    [
        (COUNTS[:, 0], "logistic", "labels 0 and 1, or proportions"),
        (COUNTS - 1, "multinomial", "a count must be at least 0"),
        (COUNTS * [1, 0, 1], "multinomial", "no count of positive weight in class 1"),
        (COUNTS * 0, "multinomial", "no count"),
    ],
)
def test_errors(y, loss, message):
    with pytest.raises(ValueError, match=message):
        bc.Problem(X, y, loss)
