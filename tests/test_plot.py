import sys
from itertools import pairwise
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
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


def texts(labels):
    return [label.get_text() for label in labels]


def drawn(ax):
    ax.figure.draw_without_rendering()
    return ax


def overprinted(ax):
    """Whether any two labels along the horizontal axis meet."""
    low, high = drawn(ax).get_xlim()
    ticks = ax.get_xticklabels(which="both")
    labels = [one for one in ticks if one.get_text() and low <= one.get_position()[0] <= high]
    assert len(labels) > 1
    boxes = sorted((one.get_window_extent() for one in labels), key=lambda box: box.x0)
    return any(left.x1 > right.x0 for left, right in pairwise(boxes))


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
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["kind[b]", "_x", "chosen"]
    for axes in ax, plot.cv(validated, x="deviance"):
        np.testing.assert_array_equal(axes.lines[0].get_xdata(), validated.path.deviance_explained[::-1])
        assert "deviance" in axes.get_xlabel() and axes.get_xscale() == "linear"
    stable = bc.stability_selection(problem, 10, n_resamples=10)
    shown = [text.get_text() for text in plot.stability(stable, false_positives=2).get_legend().get_texts()]
    assert sorted(shown[:2]) == ["_x", "kind[b]"] and shown[2:] == ["cutoff", "threshold"]
    ax = plot.component(bc.SparseAdditiveRegressor().fit(frame, y), "kind")
    assert texts(ax.get_xticklabels()) == list("abcd") and ax.lines[-1].get_ydata().argmax() == 1


@pytest.fixture(scope="module")
def wide_cox():
    """Its small alphas overfit wildly."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((80, 200))
    y = np.column_stack([rng.exponential(np.exp(X[:, 0] - 0.7 * X[:, 1])), rng.random(80) < 0.8])
    return bc.cross_validate(bc.Problem(X, y, "cox", bc.Penalty(l1=1)), 20, eps=0.02, cv=5)


def test_an_overfitted_end_does_not_flatten_the_scores(wide_cox, ax):
    means, errors, kept = wide_cox.mean_scores, wide_cox.standard_errors, wide_cox.alphas >= wide_cox.best_alpha
    bottom, top = plot.cv(wide_cox, ax=ax).get_ylim()
    low, high = (means - errors)[kept].min(), (means + errors)[kept].max()
    assert high - low < 0.1 * np.ptp(means)
    assert bottom < low and high < top and high - low > 0.25 * (top - bottom)
    assert ax.get_legend().get_title().get_text() == f"{np.sum(means < bottom)} of 20 scores are below the picture"
    ax.autoscale()
    assert ax.get_ylim()[0] < means.min()


def test_scores_that_flatten_nothing_all_show(ax):
    validated = bc.cross_validate(lasso(), 20)
    assert plot.cv(validated, ax=ax).get_ylim()[0] < (validated.mean_scores - validated.standard_errors).min()
    assert not ax.get_legend().get_title().get_text()


def test_path_names_what_cross_validation_chose(wide_cox, ax):
    coef = wide_cox.best.coef
    plot.path(wide_cox, n_labels=200, ax=ax)
    chosen = np.argsort(-np.abs(coef))[: np.count_nonzero(coef)]
    assert list(labelled(ax)) == [*(f"x{j}" for j in chosen), "chosen"]
    assert labelled(ax)["chosen"].get_xdata()[0] == wide_cox.best_alpha
    assert np.abs(coef).max() < np.abs(ax.get_ylim()).max() < 4 * np.abs(coef).max()


@pytest.mark.parametrize("rule", ["best", "one_se"])
def test_path_follows_the_rule_and_the_classes_of_an_estimator(rule, ax):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((150, 6)), columns=list("abcdef"))
    labels = np.array(["low", "mid", "top"])[np.digitize(X.c + rng.standard_normal(150), [-0.5, 0.5])]
    model = bc.ClassifierCV(penalty=bc.Penalty(l1=1), alphas=15, rule=rule).fit(X, labels)
    assert model.cv_result_.best_alpha < model.cv_result_.one_se_alpha
    k, j = np.unravel_index(np.abs(model.coef_).argmax(), model.coef_.shape)
    plot.path(model, n_labels=1, ax=ax)
    assert list(labelled(ax)) == [f"{X.columns[j]} [{model.classes_[k]}]", "chosen"]
    assert labelled(ax)["chosen"].get_xdata()[0] == model.alpha_


def test_a_legend_covers_no_curve_and_tells_all_apart(wide_cox):
    ax = drawn(plot.path(wide_cox.path, n_labels=25, ax=Figure(layout="constrained").subplots()))
    legend = ax.get_legend().get_window_extent()
    assert ax.bbox.x1 <= legend.x0 and legend.x1 <= ax.figure.bbox.x1 and legend.y0 >= 0
    assert len({(line.get_color(), line.get_linestyle()) for line in labelled(ax).values()}) == 25


@pytest.mark.parametrize("eps", [0.7, 0.3, 0.05, 0.011, 0.001])
def test_alphas_are_not_overprinted(eps, ax):
    assert not overprinted(plot.path(bc.solve_path(lasso(), 5, eps=eps), ax=ax))


@pytest.mark.parametrize("formula", [False, True])
@pytest.mark.parametrize(("count", "width", "named"), [(3, 6, 3), (28, 6, 28), (28, 3.5, 28), (200, 6, 50)])
def test_level_names_are_not_overprinted(count, width, named, formula):
    frame = pd.DataFrame({"town": [f"$Town_{k:03}_$" for k in range(count)] * 3})
    model = bc.Regressor(formula="town", penalty=bc.Penalty(l2=1)) if formula else bc.SparseAdditiveRegressor(alpha=0)
    ax = Figure((width, 4), layout="constrained").subplots()
    plot.component(model.fit(frame, np.arange(3 * count) % count), "town", ax=ax)
    assert not overprinted(ax)
    assert len(ax.get_xticks()) == named and len(ax.lines[-1].get_ydata()) == count
    assert texts(ax.get_xticklabels()) == [rf"\$Town_{k:03}_\$" for k in ax.get_xticks()]


@pytest.mark.parametrize("kind", ["frame", "sparse", "formula"])
def test_a_rug_shows_where_the_rows_are(kind, ax):
    values = np.array([0, 1, 2, 3, 5, 8, 100.0])
    X = pd.DataFrame({"town": list("abc") * 7, "area": values.repeat(3)})
    model, feature = bc.SparseAdditiveRegressor(), 1
    if kind == "sparse":
        X = sp.csr_array(np.column_stack([np.arange(21), X.area]))
    elif kind == "formula":
        model, values = bc.Regressor(formula="town + s(I(area / 2), df=3)"), values / 2
    model.fit(X, np.arange(21))
    assert not plot.component(model, feature, ax=ax).collections
    (rug,) = plot.component(model, feature, X=X, ax=ax).collections
    assert_allclose([tick[0, 0] for tick in rug.get_segments()], values, atol=values.max() / 500)
