import sys
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from oracle import sample

import blockcd as bc
from blockcd import plot
from blockcd.additive import SplineBasis


@pytest.fixture
def ax():
    return Figure().subplots()


def lasso(loss="squared"):
    X, y = sample(loss)
    return bc.Problem(pd.DataFrame(X, columns=list("abcdefghijkl")), y, loss, bc.Penalty(l1=0.05), fit_intercept=True)


def labelled(ax):
    return {line.get_label(): line for line in ax.lines if not line.get_label().startswith("_")}


def test_path_names_the_largest_coefficients_and_sorts_alphas(ax):
    path = bc.solve_path(lasso(), [1, 0, 4, 2])
    assert plot.path(path, n_labels=3, ax=ax) is ax
    coefs = np.array([path[i].coef for i in (1, 0, 3, 2)])
    largest = np.argsort(-np.abs(coefs).max(axis=0))[:3]
    assert list(labelled(ax)) == [path.feature_names[j] for j in largest]
    assert len(ax.lines) == 12 and ax.get_xscale() == "symlog"
    for j, line in zip(largest, labelled(ax).values(), strict=True):
        assert_array_equal(line.get_data(), [[0, 1, 2, 4], coefs[:, j]])


def test_path_of_several_outputs(ax):
    path = bc.solve_path(lasso("multinomial"), [0.5, 1])
    plot.path(path, n_labels=1, ax=ax)
    output, j = np.unravel_index(np.abs(path[0].coef).argmax(), (3, 12))
    line = labelled(ax)[f"{path.feature_names[j]} [{output}]"]
    assert_array_equal(line.get_ydata(), [result.coef[output, j] for result in path])


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_empty_path_draws_on_a_new_figure():
    matplotlib.use("agg")
    ax = plot.path(bc.solve_path(lasso(), 1))
    ax.figure.canvas.draw()
    assert not ax.lines and ax.get_xlabel() == "alpha"
    matplotlib.pyplot.close(ax.figure)


def test_cv_shows_the_errors_and_both_choices(ax):
    alphas, means, errors = np.array([[4, 2, 1], [-3, -1, -2], [0.5, 0.25, 1]])
    result = SimpleNamespace(
        relax=None,
        alphas=alphas,
        mean_scores=means,
        standard_errors=errors,
        best_alpha=2,
        one_se_alpha=4,
        score_name="r2",
    )
    assert plot.cv(result, ax=ax) is ax
    bars = np.array(ax.collections[0].get_segments())
    assert_array_equal(bars, [[[1, -3], [1, -1]], [[2, -1.25], [2, -0.75]], [[4, -3.5], [4, -2.5]]])
    assert [line.get_xdata()[0] for line in labelled(ax).values()] == [2, 4]


def test_cv_of_an_estimator(ax):
    model = bc.LassoCV(alphas=5).fit(lasso().X, lasso().y)
    plot.cv(model, ax=ax)
    assert [line.get_xdata()[0] for line in labelled(ax).values()] == [model.alpha_, model.cv_result_.one_se_alpha]


def test_convergence_shares_one_optimum(ax):
    results = {"loose": bc.solve(lasso(), tol=1e-2, trace=True), "tight": bc.solve(lasso(), tol=1e-12, trace=True)}
    assert plot.convergence(results, ax=ax) is ax
    loose = results["loose"].trace
    passes, excess = labelled(ax)["loose"].get_data()
    assert len(passes) > 1 and ax.get_yscale() == "log"
    assert_allclose(excess, loose.objective[: len(passes)] - results["tight"].objective, atol=1e-12)
    plot.convergence(results["loose"], x="seconds", optimum=-1, ax=ax)
    assert_array_equal(ax.lines[-1].get_data(), [loose.seconds, loose.objective + 1])


def test_component_covers_the_training_range(ax):
    frame = pd.DataFrame({"flat": np.zeros(30), "age": np.linspace(20, 60, 30)})
    basis = SplineBasis(frame)
    coef = basis.transform(frame).T @ (3 * frame["age"].to_numpy()) / 30
    assert plot.component((basis, coef), "age", ax=ax) is ax
    x, y = ax.lines[-1].get_data()
    assert (x[0], x[-1], ax.get_xlabel()) == (20, 60, "age")
    assert_allclose(y, 3 * (x - 40), atol=1e-10)


def test_wrong_arguments_are_named(ax):
    result = bc.solve(lasso())
    with pytest.raises(ValueError, match="trace=True"):
        plot.convergence(result, ax=ax)
    for draw, message in [(plot.path, "solve_path"), (plot.cv, "CVResult"), (lambda r: plot.component(r, 0), "fitted")]:
        with pytest.raises(TypeError, match=message):
            draw(result)


def test_a_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.path(bc.solve_path(lasso(), 2))


def test_names_of_levels_and_the_deviance_axis():
    frame = pytest.importorskip("pandas").DataFrame({"_x": np.arange(40.0) % 7, "kind": list("abcd") * 10})
    y = frame["_x"] + 3 * (frame["kind"] == "b") + np.sin(np.arange(40))
    problem = bc.Problem(frame, y, penalty=bc.Penalty(1), fit_intercept=True)
    validated = bc.cross_validate(problem, 10)
    ax = plot.path(validated, n_labels=2, x="deviance")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["kind[b]", "_x"]
    for axes in ax, plot.cv(validated, x="deviance"):
        np.testing.assert_array_equal(axes.lines[0].get_xdata(), validated.path.deviance_explained[::-1])
        assert "deviance" in axes.get_xlabel() and axes.get_xscale() == "linear"
    stable = bc.stability_selection(problem, 10, n_resamples=10)
    shown = [text.get_text() for text in plot.stability(stable, false_positives=2).get_legend().get_texts()]
    assert sorted(shown) == ["_x", "kind[b]"]
    ax = plot.component(bc.SparseAdditiveRegressor().fit(frame, y), "kind")
    assert list(ax.lines[-1].get_xdata()) == list("abcd") and ax.lines[-1].get_ydata().argmax() == 1
