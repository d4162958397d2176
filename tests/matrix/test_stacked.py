"""A stack of every kind of part, against the array that it stands for."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.model_selection import cross_val_score

import blockcd as bc
from blockcd._solver.options import forced

pytestmark = pytest.mark.filterwarnings("ignore:The best score")


def stack(kinds, n, folder):
    rng, parts, arrays = np.random.default_rng(n), [], []
    for k, kind in enumerate(kinds.split()):
        array = rng.standard_normal((n, 6)) + (1e3 if kind == "far" else 1)
        if kind in ("csc", "csr"):
            part = sp.csr_array(array := array * (rng.random((n, 6)) < 0.3)).asformat(kind)
        elif kind == "codes":
            codes = rng.integers(0, 4, (5, n))
            part = pd.DataFrame({f"c{j}": np.array(list("abcd"))[own] for j, own in enumerate(codes)})
            array = np.hstack([own[:, None] == np.unique(own) for own in codes])
        elif kind == "map":
            np.save(folder / f"{k}.npy", np.asfortranarray(array))
            part = np.load(folder / f"{k}.npy", mmap_mode="r")
        elif kind == "dask":
            part = da.from_array(array, (n // 2, 4))
        else:
            part = array = {"f32": np.asfortranarray(array, np.float32), "i8": (3 * array).astype(np.int8)}.get(
                kind, array
            )
        parts.append(part), arrays.append(array)
    X = np.hstack(arrays, dtype=float)
    return bc.hstack(parts), X, (X - X.mean(axis=0))[:, ::5].sum(axis=1) / 3 + rng.standard_normal(n)


LOSSES = {
    "squared": lambda z: z,
    "logistic": lambda z: z > 0,
    "multinomial": lambda z: np.digitize(z, np.quantile(z, [0.3, 0.7])),
    "hinge": np.sign,
    "cox": lambda z: np.column_stack([np.exp(-z), np.arange(len(z)) % 3 > 0]),
}
PENALTIES = {"l1": bc.Penalty(0.02), "l2": bc.Penalty(l2=0.05), "group": bc.Penalty(0.01, 0, 0.02)}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    "kinds, n",
    [
        ("far csr codes i8", 120),
        ("f32 csc codes", 25),
        ("rows i8 f32 far", 90),
        ("rows f32", 10),
        ("map codes csc rows", 80),
    ],
)
def test_fits(kinds, n, loss, penalty, tmp_path):
    stacked, X, z = stack(kinds, n, tmp_path)
    penalty = PENALTIES[penalty] if penalty != "group" else bc.Penalty(0.01, 0, 0.02, groups=np.arange(X.shape[1]) % 7)
    for intercept, weights in (True, np.arange(n) % 4), ("far" in kinds, None):
        arguments = dict(y=LOSSES[loss](z), loss=loss, penalty=penalty, fit_intercept=intercept, sample_weight=weights)
        found = bc.solve(
            bc.Problem(stacked, standardize=weights is None, **arguments),
            tol=1e-8,
            memory=3e4 if "map" in kinds and weights is None else None,
        )
        expected = bc.solve(bc.Problem(X, standardize=weights is None, **arguments), tol=1e-8)
        assert found.objective == pytest.approx(expected.objective, rel=3e-8)
        np.testing.assert_allclose(found.predict(stacked, kind="link"), X @ found.coef.T + found.intercept, atol=1e-8)


@pytest.mark.parametrize("choice", ["direct", "gram", "dual", "quasi_newton", "row_space", "interior_point"])
@pytest.mark.parametrize("kinds, n", [("rows csr codes", 200), ("codes far", 20), ("rows f32", 60)])
def test_routes(choice, kinds, n, tmp_path):
    n = 10 if choice == "row_space" and n > 20 else n  # under a penalty, that solver takes only wide X
    stacked, X, z = stack(kinds, n, tmp_path)
    loss = "squared" if choice in ("direct", "gram") else "hinge" if choice == "interior_point" else "logistic"
    problems = [bc.Problem(one, LOSSES[loss](z), loss, bc.Penalty(l2=0.1), fit_intercept=True) for one in (stacked, X)]
    with forced(**{choice: True}):
        found, expected = (bc.solve(problem, tol=1e-10) for problem in problems)
    assert choice.replace("_", "-") in (found.info["solver"], *found.info["fallback"])
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-4)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(
    "penalty",
    [
        PENALTIES["l1"],
        PENALTIES["l2"],
        bc.Penalty(0.01, 0, 0.02, groups=np.arange(26) % 7),
        bc.Penalty(0.01, lower=-0.1, weights=[np.inf, *[1] * 25]),
    ],
)
@pytest.mark.parametrize("most_steps", [80, 2])
def test_gradient_steps_and_their_fall_back(loss, penalty, most_steps, tmp_path, monkeypatch):
    monkeypatch.setattr("blockcd._solver.newton.gradient_steps.MOST_GRADIENT_STEPS", most_steps)
    stacked, X, z = stack("far codes", 300, tmp_path)
    arguments = dict(
        y=LOSSES[loss](z), loss=loss, penalty=penalty, fit_intercept=True, sample_weight=np.arange(300) % 3
    )
    with forced(gradient_steps=True, gram=False, direct=False, quasi_newton=False):
        found = bc.solve_path(bc.Problem(stacked, **arguments), [1, 0.5, 0.1], tol=1e-9)
    assert "gradient_steps" in found[0].info["shortcuts"]
    expected = bc.solve_path(bc.Problem(X, **arguments), [1, 0.5, 0.1], tol=1e-9)
    np.testing.assert_allclose(found.objectives, expected.objectives, rtol=2e-9)


@pytest.mark.parametrize("kinds", ["rows csr codes", "map codes rows", "dask codes"])
@pytest.mark.parametrize("options", [{}, {"memory": 2e4}, {"relax": 0.5, "scoring": "r2"}, {"cv": "loo"}])
def test_cross_validation(kinds, options, tmp_path):
    stacked, X, z = stack(kinds, 100, tmp_path)
    found, expected = (
        bc.cross_validate(
            bc.Problem(one, z, penalty=bc.Penalty(1, 0.1), fit_intercept=True),
            3,
            eps=0.3,
            tol=1e-12,
            **{"cv": 2} | options,
        )
        for one in (stacked, X)
    )
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("method", ["bcgd", "bcm"])
def test_named_methods_take_the_same_steps(method, tmp_path):
    stacked, X, z = stack("rows csc codes i8", 60, tmp_path)
    penalty = bc.Penalty(0.01, groups=np.arange(X.shape[1]) % 9)
    found, expected = (
        bc.solve(bc.Problem(one, z > 0, "logistic", penalty), method=method, tol=0, max_passes=3)
        for one in (stacked, X)
    )
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-3)


def test_long_columns_of_mixed_formats(tmp_path):
    stacked, X, z = stack("rows i8 csc rows", 4000, tmp_path)
    found, expected = (
        bc.solve(bc.Problem(one, z > 0, "logistic", bc.Penalty(1e-3)), tol=1e-12) for one in (stacked, X)
    )
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-6)


def test_parts_are_not_copied_and_rows_can_be_taken(tmp_path):
    dense, sparse = np.random.default_rng(0).random((30, 2)), sp.eye_array(30, format="csr")
    stacked = bc.hstack([dense, bc.hstack([sparse, dense[:, 0]]), pd.Categorical(list("ab") * 15)])
    assert stacked.shape == (30, 35) and stacked[::2].shape == (15, 35)
    assert np.shares_memory(stacked.parts[0].X, dense) and np.shares_memory(stacked.parts[1].X.data, sparse.data)
    X = np.hstack([dense, np.eye(30), dense[:, :1], np.tile(np.eye(2), (15, 1))])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(stacked))[[4, 1]] @ np.eye(35), X[[4, 1]])
    np.testing.assert_allclose(*(cross_val_score(bc.Ridge(), one, dense[:, 1]) for one in (stacked, X)))


def test_levels_match_by_value_inside_a_stack():
    frame, numbers = pd.DataFrame({"zip": [1, 2, 3] * 4}), np.arange(12.0)
    model = bc.Ridge().fit(whole := bc.hstack([numbers, frame], categorical="zip"), numbers % 3)
    assert list(model.coef_names_) == ["x0", "zip[1]", "zip[2]", "zip[3]"]
    assert model.predict(bc.hstack([numbers[2:3], frame[2:3]], categorical="zip")) == pytest.approx(
        model.predict(whole)[2:3]
    )


def test_errors():
    for parts in [], np.ones((2, 2)), 3:
        with pytest.raises(TypeError, match="list of one or more"):
            bc.hstack(parts)
    with pytest.raises(ValueError, match=r"parts\[0\] has 2 and parts\[1\] has 3"):
        bc.hstack([np.ones((2, 1)), sp.eye_array(3)])
    with pytest.raises(ValueError, match=r"starts at column 2, X\[1, 0\] is nan"):
        bc.Problem(bc.hstack([np.eye(2), np.array([0, np.nan])]), [0, 1])
