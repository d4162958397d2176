"""What results predict and print, against a few lines of NumPy."""

import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.special import expit, softmax
from sklearn import metrics
from sklearn.model_selection import PredefinedSplit

import blockcd as bc

pl = pytest.importorskip("polars")

pytestmark = pytest.mark.filterwarnings("ignore:The best score")

rng = np.random.default_rng(0)
X, OFFSET = rng.standard_normal((80, 4)), rng.random(80)
Z = X @ [1, -1, 0, 0] + rng.standard_normal(80)
FRAME = pd.DataFrame(X, columns=["a", "b<", "c", "d"])
CASES = {  # the loss, y, the inverse link and the class
    "squared": ("squared", Z, lambda z: z, None),
    "tasks": ("squared", np.column_stack([Z, Z * Z]), lambda z: z, None),
    "one task": ("squared", Z[:, None], lambda z: z, None),
    "logistic": ("logistic", Z > 0, expit, lambda z: 1 * (z > 0)),
    "proportions": ("logistic", expit(Z), expit, lambda z: 1 * (z > 0)),
    "multinomial": ("multinomial", np.digitize(Z, [-1, 1]), lambda z: softmax(z, axis=-1), lambda z: z.argmax(axis=-1)),
    "poisson": ("poisson", np.exp(Z).round(), np.exp, None),
    "gamma": ("gamma", np.exp(Z), np.exp, None),
    "tweedie": (bc.Tweedie(1.5), np.exp(Z), np.exp, None),
    "negative binomial": (bc.NegativeBinomial(2), np.exp(Z).round(), np.exp, None),
    "cox": ("cox", np.column_stack([np.exp(-Z), np.arange(80) % 4 > 0]), np.exp, None),
    "huber": ("huber", Z, lambda z: z, None),
    "quantile": (bc.Quantile(0.3), Z, lambda z: z, None),
    "hinge": ("hinge", np.sign(Z), lambda z: z, np.sign),
}


def problem_of(case, penalty=bc.Penalty(1), **arguments):  # noqa: B008
    return bc.Problem(FRAME, CASES[case][1], CASES[case][0], penalty, fit_intercept=True, **arguments)


@pytest.mark.parametrize("case", CASES)
def test_predict(case):
    validated, (*_, inverse, label) = bc.cross_validate(problem_of(case, offset=OFFSET), 4, eps=0.1), CASES[case]
    validated = pickle.loads(stored := pickle.dumps(validated))
    path = validated.path
    z = np.array([(one.coef @ X.T).T + one.intercept for one in path])
    z = (z.swapaxes(1, -1) + OFFSET).swapaxes(1, -1)
    for kind, function in ("link", lambda z: z), ("response", inverse), ("class", label):
        if function is None:
            with pytest.raises(ValueError, match="loss of classification"):
                path.predict(X, kind=kind)
            continue
        for rows in FRAME, sp.csr_array(X), da.from_array(X, 30):
            np.testing.assert_allclose(path.predict(rows, offset=OFFSET, kind=kind), function(z), atol=1e-12)
        for rule, i in ("best", validated.best_index), ("one_se", validated.one_se_index):
            np.testing.assert_allclose(
                validated.predict(X, offset=OFFSET, kind=kind, rule=rule), function(z)[i], atol=1e-12
            )
    assert path[:1].predict(X[:1]).shape == (1, 1, *path.coef_shape[:-1])
    assert X[5, 2].tobytes() not in stored and OFFSET[5].tobytes() not in stored


def test_a_long_path_predicts_in_batches(monkeypatch):
    path = bc.solve_path(problem_of("multinomial"), 5)
    whole = path.predict(X)
    monkeypatch.setattr(bc.result, "BATCH", 20)
    np.testing.assert_allclose(path.predict(X), whole)


def test_errors_of_predict():
    validated = bc.cross_validate(problem_of("squared"), 3)
    for rows, options, message in [
        (X, {"kind": "mean"}, "kind must be one of"),
        (X, {"rule": "min"}, "rule must be one of"),
        (X, {"offset": OFFSET[:3]}, "offset must have shape"),
        (X[:, :3], {}, "the 4 columns"),
        (FRAME.iloc[:, ::-1], {}, "in the same order"),
        (FRAME.assign(c=np.nan), {}, "column 'c'"),
    ]:
        with pytest.raises(ValueError, match=message):
            validated.predict(rows, **options)


@pytest.mark.parametrize("options", [{}, {"method": "bcm"}, {"relax": 0.5}])
@pytest.mark.parametrize("penalty", [bc.Penalty(1), bc.Penalty(l2=1)])
@pytest.mark.parametrize(
    "case, score",
    [("squared", metrics.r2_score), ("poisson", lambda *a, **k: metrics.d2_tweedie_score(*a, power=1, **k))],
)
def test_deviance_explained(case, score, penalty, options):
    path = bc.solve_path(problem_of(case, penalty, sample_weight=OFFSET), 4, **options)
    expected = [score(CASES[case][1], one, sample_weight=OFFSET) for one in path.predict(X)]
    np.testing.assert_allclose(path.to_frame()["deviance_explained"], expected, atol=1e-9)


@pytest.mark.parametrize("offset", [None, 3 * OFFSET])
@pytest.mark.parametrize("case", CASES)
def test_the_empty_model_explains_nothing(case, offset):
    shares = bc.solve_path(problem_of(case, offset=offset), 3, tol=1e-9).deviance_explained
    assert abs(shares[0]) < 1e-8 and 0.05 < shares[1] <= shares[2] < 1
    ridge = bc.solve_path(problem_of(case, bc.Penalty(l2=1), offset=offset), [1e7, 1e-3], tol=1e-9).deviance_explained
    assert abs(ridge[0]) < 1e-5 and ridge[1] == pytest.approx(shares[2], abs=0.01)


def test_tables():
    validated = bc.cross_validate(problem_of("squared"), 10)
    path, fit = validated.path, validated.path[2]
    table = fit.to_frame()
    assert table["feature"].tolist() == ["(intercept)", "a", "b<"]
    assert table["coef"].tolist() == [fit.intercept, *fit.coef[:2]]
    assert "b<" in str(fit.summary()) and '<td style="text-align: left">b&lt;</td>' in fit.summary()._repr_html_()
    table = path.to_frame("polars")
    assert isinstance(table, pl.DataFrame) and table.columns == ["alpha", "nonzero", "deviance_explained", "gap"]
    assert table["nonzero"].to_list() == [np.count_nonzero(one.coef) for one in path]
    assert table["gap"].to_list() == path.gaps.tolist() and len(str(path.summary()).splitlines()) == 12
    table = validated.to_frame().set_index("rule")
    assert table["alpha"].tolist() == [validated.best_alpha, validated.one_se_alpha]
    assert table.loc["best", "score"] == validated.mean_scores.max() and "one_se" in repr(validated.summary())
    assert list(bc.solve(problem_of("multinomial", bc.Penalty(0.1))).to_frame()) == ["output", "feature", "coef"]
    wide = bc.solve(bc.Problem(rng.standard_normal((5, 400)), Z[:5], penalty=bc.Penalty(l2=1)))
    assert len(wide.to_frame()) == 400 and len(str(wide.summary()).splitlines()) == 63
    assert not len(bc.solve(bc.Problem(X, Z, penalty=bc.Penalty(9))).to_frame("pyarrow"))


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 2 wrote the arrays")
@pytest.mark.parametrize("version", [1, 2])
def test_old_results_say_what_they_cannot_know(version):
    _, stored = pickle.loads((Path(__file__).parent / "pickles" / f"core-{version}.pickle").read_bytes())
    for problem, result, path in stored:
        np.testing.assert_allclose(result.predict(problem.X, kind="link"), problem.X @ result.coef.T + result.intercept)
        for old in result, path, path[0]:
            assert "did not keep the loss" in str(old.summary())
            with pytest.raises(ValueError, match="did not keep the loss"):
                old.predict(problem.X, kind="class")
            with pytest.warns(UserWarning, match="did not keep the loss, so these are its scores"):
                np.testing.assert_array_equal(old.predict(problem.X), old.predict(problem.X, kind="link"))
        assert path.to_frame()["deviance_explained"].isna().all()


@pytest.mark.parametrize("form", [np.array, list, pd.Series, pl.Series, lambda labels: [f"fold {k}" for k in labels]])
def test_fold_labels(form):
    labels, problem = rng.integers(1, 4, 80), problem_of("squared")
    expected = bc.cross_validate(problem, 4, cv=PredefinedSplit(labels))
    np.testing.assert_array_equal(bc.cross_validate(problem, 4, cv=form(labels)).scores, expected.scores)
    for model, y in (bc.LassoCV, Z), (bc.RidgeCV, Z), (bc.LogisticRegressionCV, Z > 0), (bc.ClassifierCV, Z > 0):
        np.testing.assert_array_equal(*(model(cv=cv).fit(X, y).coef_ for cv in (form(labels), PredefinedSplit(labels))))


@pytest.mark.parametrize("cv, message", [([1, 2], "one label per row"), ([1] * 80, "two different"), ("LOO", '"loo"')])
def test_bad_fold_labels(cv, message):
    with pytest.raises(ValueError, match=message):
        bc.cross_validate(problem_of("squared"), 3, cv=cv)


@pytest.mark.parametrize("sign, words", [(1, "overflows"), (-1, "underflows")])
def test_a_hazard_beyond_float64_points_to_the_link(sign, words):
    x = np.arange(8.0)[:, None]
    y = np.column_stack([[8, 6, 7, 5, 3, 4, 2, 1], np.ones(8)])
    path = bc.solve_path(bc.Problem(x, y, "cox", bc.Penalty(l2=1)), [0.1])
    far = x + sign * 1e6
    for predict in path.predict, path[0].predict, lambda X: path[0].predict(da.from_array(X)).compute():
        with pytest.warns(RuntimeWarning, match=f'relative hazard {words}.*kind="link"') as caught:
            predict(far)
        assert len(caught) == 1
    np.testing.assert_allclose(path[0].predict(far, kind="link"), far @ path[0].coef)
