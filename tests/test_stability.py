import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso

import blockcd as bc
from blockcd._selection import folds


def sample(seed, n=120, d=60, effects=3, correlation=0.0):
    rng = np.random.default_rng(seed)
    X = np.sqrt(1 - correlation) * rng.standard_normal((n, d)) + np.sqrt(correlation) * rng.standard_normal((n, 1))
    return X, X[:, :effects].sum(axis=1) + rng.standard_normal(n)


@pytest.mark.parametrize("effects, correlation", [(0, 0.0), (3, 0.0), (3, 0.5)])
def test_the_bound_holds_and_true_effects_are_found(effects, correlation):
    false, true = [], []
    for seed in range(15):
        problem = bc.Problem(
            *sample(seed, effects=effects, correlation=correlation), penalty=bc.Penalty(1), fit_intercept=True
        )
        result = bc.stability_selection(problem, 15, n_resamples=20, random_state=seed)
        false.append([np.count_nonzero(result.selected(bound) >= effects) for bound in (1, 3)])
        true.append(np.count_nonzero(result.selected() < effects))
    assert (np.mean(false, axis=0) <= [1, 3]).all() and np.mean(true) >= 0.9 * effects


def test_frequencies_are_those_of_complementary_halves_that_share_X(monkeypatch):
    (X, y), parts, training_problem = sample(0, 40, 8), [], folds.training_problem
    monkeypatch.setattr(folds, "training_problem", lambda *given: parts.append(training_problem(*given)) or parts[-1])
    result = bc.stability_selection(
        bc.Problem(X, y, penalty=bc.Penalty(1), fit_intercept=True), [0.2, 0.6], n_resamples=6
    )
    halves = np.array([part.sample_weight > 0 for part in parts])
    assert (
        (halves[::2] != halves[1::2]).all() and (halves.sum(axis=1) == 20).all() and all(part.X is X for part in parts)
    )
    expected = [np.mean([Lasso(a, tol=1e-12).fit(X[k], y[k]).coef_ != 0 for k in halves], axis=0) for a in (0.2, 0.6)]
    np.testing.assert_array_equal(result.frequencies, expected)


def test_the_seed_decides_and_threads_do_not():
    problem = bc.Problem(*sample(0, 400, 3000), penalty=bc.Penalty(1))
    runs = [
        bc.stability_selection(problem, 3, eps=0.2, n_resamples=4, **more).frequencies
        for more in ({"n_threads": 1}, {"n_threads": 3}, {"random_state": 1})
    ]
    assert np.array_equal(runs[0], runs[1]) and not np.array_equal(runs[0], runs[2])


@pytest.mark.parametrize("loss", ["logistic", "multinomial", "cox"])
def test_groups_free_columns_and_other_losses(loss):
    X, z = sample(1, 300, 30, 2)
    frame = pd.DataFrame(X).add_prefix("v").assign(v1=np.array(list("abc"))[np.digitize(X[:, 1], [-0.5, 0.5])])
    y = {"logistic": z > 0, "multinomial": np.digitize(z, [-1, 1]), "cox": np.column_stack([np.exp(-z), z > -2])}[loss]
    problem = bc.Problem(
        frame, y, loss, bc.Penalty(group=1, group_weights={"v9": 0}), fit_intercept=True, standardize=True
    )
    result = pickle.loads(pickle.dumps(bc.stability_selection(problem, 10, n_resamples=20)))
    assert result.frequencies.shape == (10, 32) and (result.frequencies[:, 11] == 1).all()
    assert sorted(result.to_frame()["feature"]) == ["v0", "v1[a]", "v1[b]", "v1[c]"]


def test_errors():
    problem = bc.Problem(*sample(0), penalty=bc.Penalty(1))
    with pytest.raises(ValueError, match="even"):
        bc.stability_selection(problem, n_resamples=3)
    with pytest.raises(ValueError, match="chooses no columns"):
        bc.stability_selection(problem.replace(penalty=bc.Penalty(l2=1)))
    with pytest.warns(UserWarning, match="larger alphas"):
        assert not len(bc.stability_selection(problem, [0.01], n_resamples=2).selected())
