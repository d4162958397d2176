"""A problem keeps the total weight that its normalised row weights have lost."""

import numpy as np
import pytest

import blockcd as bc

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 3))
LABELS = RNG.integers(2, size=200).astype(float)
COUNTS = RNG.integers(1, 5, size=(200, 3))
WEIGHTS = [None, np.full(200, 3.0), RNG.random(200)]


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("on_dask", [False, True])
def test_it_is_the_sum_of_the_weights(weights, loss, on_dask):
    data = X, LABELS
    if on_dask:
        da = pytest.importorskip("dask.array")
        data = da.from_array(X, (50, -1)), da.from_array(LABELS, 50)
    problem = bc.Problem(*data, loss, sample_weight=weights)
    assert problem._on_workers == on_dask
    assert problem._canonical.total_weight == pytest.approx(200 if weights is None else weights.sum())


@pytest.mark.parametrize("weights", WEIGHTS)
def test_it_counts_trials(weights):
    problem = bc.Problem(X, COUNTS, "multinomial", sample_weight=weights)
    expected = COUNTS.sum() if weights is None else weights @ COUNTS.sum(axis=1)
    assert problem._canonical.total_weight == pytest.approx(expected)
    assert problem._sibling(bc.Penalty(l1=1))._canonical.total_weight == pytest.approx(expected)
