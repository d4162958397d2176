"""Pictures of fits. Each function draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ._data.features import Features, shown
from ._data.formula.variables import Spline
from ._util import validation as check
from ._util.docs import documented
from ._util.types import Indices
from .result import Path, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["component", "convergence", "cv", "path", "stability", "survival"]

LEVEL_CHARACTERS = 50  # that fit side by side under an axis
LEGEND_ROWS = 16

SHARED = """All of them.

Parameters
----------
x : {"alpha", "deviance"}
    What goes along the axis: alpha, or the share of the deviance that is explained.
ax : matplotlib Axes
    Where to draw. None is a new figure.

Returns
-------
matplotlib Axes
    What it drew on.
"""


@documented(SHARED)
def path(path: Any, *, n_labels: int = 8, x: str = "alpha", ax: "Axes | None" = None) -> "Axes":
    """Draw each coefficient along a path.

    Parameters
    ----------
    path : Path, CVResult or fitted CV estimator
        The fits.
    n_labels : int
        How many curves, of those that grow largest, are coloured and named. The rest are grey.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> problem = bc.Problem(X, y, "squared", bc.Penalty(l1=1), fit_intercept=True)
    >>> bc.plot.path(bc.solve_path(problem, 20), x="deviance").get_ylabel()
    'coefficient'
    """
    path = getattr(getattr(path, "cv_result_", path), "path", path)
    _expect("path", path, isinstance(path, Path), "the result of solve_path")
    order, coefs = np.argsort(path.alphas), path.coefs
    places = np.unique(coefs.indices)  # a wide path must never be made dense
    curves, along = coefs[:, places].toarray()[order], _along(path, x)[order]
    outputs, columns = np.divmod(places, path.coef_shape[-1])
    marks = (f" [{output}]" if len(path.coef_shape) == 2 else "" for output in outputs)
    names = [_name(path.feature_names, j) + mark for j, mark in zip(columns.tolist(), marks, strict=True)]
    ranked = np.argsort(-np.abs(curves).max(axis=0), kind="stable")
    coloured = ranked[: check.integer("n_labels", n_labels, 0)]
    if features := path._specification.features:
        coloured = coloured[_levels_in_order(features, columns[coloured], outputs[coloured])]
    ax = _curves(along, curves, names, coloured, ax)
    _label_axis(ax, along, x)
    ax.set_ylabel("coefficient")
    return ax


@documented(SHARED)
def stability(result: Any, *, false_positives: float = 1.0, ax: "Axes | None" = None) -> "Axes":
    """Draw how often each column is chosen, against alpha.

    Parameters
    ----------
    result : StabilityResult
        The frequencies.
    false_positives : float
        The columns that are selected under this bound are coloured and named.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> problem = bc.Problem(X, y, "squared", bc.Penalty(l1=1), fit_intercept=True)
    >>> bc.plot.stability(bc.stability_selection(problem, 10, n_resamples=20), false_positives=2).get_ylabel()
    'selection frequency'
    """
    _expect("result", result, hasattr(result, "frequencies"), "the result of stability_selection")
    (index, threshold), order = result.cutoff(false_positives), np.argsort(result.alphas)
    columns, selected = np.flatnonzero(result.frequencies.any(axis=0)), result.selected(false_positives)
    names, curves = [_name(result.feature_names, j) for j in columns], result.frequencies[:, columns]
    ranked = columns.searchsorted(selected[np.argsort(-result.frequencies[:, selected].sum(axis=0), kind="stable")])
    ax = _curves(result.alphas[order], curves[order], names, ranked, ax)
    if index is not None:
        ax.axvline(result.alphas[index], color="0.2", linestyle=":")
        ax.axhline(threshold, color="0.2", linestyle="--")
    _label_axis(ax, result.alphas, "alpha")
    ax.set(ylabel="selection frequency", ylim=(-0.02, 1.02))
    return ax


@documented(SHARED)
def cv(result: Any, *, x: str = "alpha", ax: "Axes | None" = None) -> "Axes":
    """Draw the mean held-out score, with bars of one standard error and the two chosen alphas.

    Parameters
    ----------
    result : CVResult or fitted CV estimator
        The scores. Each other share of `relax` gets a line.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> problem = bc.Problem(X, y, "squared", bc.Penalty(l1=1), fit_intercept=True)
    >>> bc.plot.cv(bc.cross_validate(problem, 20)).get_xlabel()
    'alpha'
    """
    result = getattr(result, "cv_result_", result)
    _expect("result", result, hasattr(result, "standard_errors"), "a CVResult or a fitted CV estimator")
    ax, order = _axes(ax), np.argsort(result.alphas)
    along = result.alphas if x == "alpha" else _along(result.path, x)
    alphas, means, errors = (values[order] for values in (along, result.mean_scores, result.standard_errors))
    label = None if result.relax is None else f"relax {result.best_relax:g}, the best"
    ax.errorbar(alphas, means, errors, marker="o", markersize=3, ecolor="0.7", elinewidth=1, label=label)
    for share, scores in zip(result.relax, result.relax_scores, strict=True) if label else ():
        if share != result.best_relax:
            ax.plot(alphas, scores.mean(axis=0)[order], linewidth=1, label=f"relax {share:g}")
    for name, alpha, style in ("best", result.best_alpha, "--"), ("one standard error", result.one_se_alpha, ":"):
        place = along[np.equal(result.alphas, alpha).argmax()]
        ax.axvline(place, color="0.2", linestyle=style, label=f"{name}: {place:.3g}")
    ax.legend(fontsize="small")
    _label_axis(ax, alphas, x)
    ax.set_ylabel(f"{result.score_name}\n(higher is better)")
    return ax


@documented(SHARED)
def convergence(
    results: Result | Mapping[str, Result], *, x: str = "passes", optimum: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the objective less the optimum, on a log scale.

    Parameters
    ----------
    results : Result or dict
        Fits of one problem, made with `trace=True`: one, or several by label.
    x : {"passes", "seconds"}
        What goes along the axis.
    optimum : float
        None is the least objective in any trace. Points at or below it are left out.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> problem = bc.Problem(X, y, "squared", bc.Penalty(l1=1), fit_intercept=True)
    >>> fits = {order: bc.solve(problem, method="bcm", order=order, trace=True) for order in ("cyclic", "random")}
    >>> len(bc.plot.convergence(fits).lines)
    2
    """
    check.choice("x", x, ("passes", "seconds"))
    named = results if isinstance(results, Mapping) else {"": results}
    traces = {}
    for label, result in named.items():
        _expect("results", result, isinstance(result, Result), "a Result, or a dict of them by label")
        if result.trace is not None:
            traces[label] = result.trace
    if not traces or len(traces) < len(named):
        raise ValueError("results must each have a trace: solve with trace=True")
    least = min(trace.objective.min() for trace in traces.values())
    floor = least if optimum is None else float(check.finite("optimum", optimum))
    ax = _axes(ax)
    ax.set_yscale("log")
    for label, trace in traces.items():
        above = trace.objective > floor
        marker = "." if above.sum() <= 50 else ""
        ax.plot(getattr(trace, x)[above], trace.objective[above] - floor, label=label, marker=marker)
    if isinstance(results, Mapping):
        ax.legend(fontsize="small")
    ax.set(xlabel=x, ylabel=f"objective - {'least objective' if optimum is None else 'optimum'}")
    return ax


@documented(SHARED)
def component(model: Any, feature: int | str, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the function of one feature of an additive model, or of one term of a formula, over its training range.

    Parameters
    ----------
    model : estimator, Result or tuple
        A fitted sparse additive estimator; a fit of a formula; or a pair of a `SplineBasis` and coefficients. Each
        output gets a line. A term that is not a single spline is drawn as its coefficients.
    feature : int or str
        Its position or name.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> bc.plot.component(bc.SparseAdditiveRegressor(alpha=1).fit(X, y), "bmi").get_xlabel()
    'bmi'
    """
    from .additive import SplineBasis

    features = model._specification.features if isinstance(model, Result) else getattr(model, "_features", None)
    if features and features.formula:
        return _term(model, features, feature, ax)
    pair = isinstance(model, tuple) and len(model) == 2
    basis: Any = model[0] if pair else getattr(model, "basis_", None)
    wanted = "a fitted sparse additive estimator, a fit of a formula, or a pair (SplineBasis, coef)"
    _expect("model", model, isinstance(basis, SplineBasis), wanted)
    j = basis.index(feature)
    levels = None if basis.levels(j) is None else basis._features.shown_levels(j)
    x = np.linspace(basis.ranges[j, 0], basis.ranges[j, 1], 500) if levels is None else levels
    curves = (basis.component(model[1], j, x) if pair else model.component(j, x)).reshape(len(x), -1)
    ax = _axes(ax)
    ax.axhline(0, color="0.8", linewidth=0.7)
    lines = ax.plot(x, curves) if levels is None else ax.plot([shown(level) for level in levels], curves, "o")
    if len(lines) > 1:
        ax.legend(lines, map(str, getattr(model, "classes_", range(len(lines)))), fontsize="small")
    ax.set(xlabel=_name(basis.feature_names, j), ylabel="component")
    return ax


@documented(SHARED)
def survival(
    model: Any, X: Any, *, strata: Any = None, offset: Any = None, labels: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the survival curve of each of a few rows.

    Parameters
    ----------
    model : fitted CoxRegressor or CoxRegressorCV
        The fit.
    X : matrix or data frame
        The rows, such as one for each treatment.
    strata : array of shape (n,)
        That of each row, if the fit had strata.
    offset : array of shape (n,)
        Added to each row's score.
    labels : list of str
        The name of each curve. None takes the index of a pandas frame, or else the row's number.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> rng = np.random.default_rng(0)
    >>> X = rng.integers(2, size=(200, 1))
    >>> y = np.column_stack([rng.exponential(np.exp(X[:, 0])), rng.random(200) < 0.8])
    >>> bc.plot.survival(bc.CoxRegressor().fit(X, y), [[0], [1]], labels=["control", "treated"]).get_ylabel()
    'chance of survival'
    """
    _expect("model", model, hasattr(model, "predict_survival_function"), "a fitted CoxRegressor")
    curves = model.predict_survival_function(X, strata=strata, offset=offset)
    if labels is None:
        labels = X.index if hasattr(X, "iloc") else [f"row {i}" for i in range(len(curves))]
    if isinstance(labels, str) or len(labels) != len(curves):
        raise ValueError(f"labels must have one name per row of X ({len(curves)})")
    ax = _axes(ax)
    starts = np.ones((1, len(curves)))
    lines = ax.step(np.append(0, model.unique_times_), np.vstack([starts, curves.T]), where="post")
    if len(lines) <= LEGEND_ROWS:
        ax.legend(lines, list(map(str, labels)), fontsize="small", loc="upper right")
    ax.set(xlabel="time", ylabel="chance of survival", xlim=(0, None), ylim=(0, 1.02))
    return ax


def _term(model: Any, features: Features, feature: int | str, ax: "Axes | None") -> "Axes":
    j = features.formula.index(feature)
    coef = np.atleast_2d(model.coef if isinstance(model, Result) else model.coef_)[:, features.sources == j]
    term = features.formula.terms[j]
    first, *others = term.variables
    ax = _axes(ax)
    ax.axhline(0, color="0.8", linewidth=0.7)
    if isinstance(first, Spline) and not others:
        x = np.linspace(first.curves.low, first.curves.high, 500)
        lines = ax.plot(x, first.curves(x, linear=False) @ coef.T)
    else:
        names, heights = term.levels_with(coef)
        lines = ax.plot(heights.T, "o")
        ax.set_xticks(range(len(names)), names, rotation=90 * (sum(map(len, names)) > LEVEL_CHARACTERS))
    if len(lines) > 1:
        ax.legend(lines, map(str, getattr(model, "classes_", range(len(lines)))), fontsize="small")
    ax.set(xlabel=term.label, ylabel="component")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        _expect("ax", ax, hasattr(ax, "plot"), "one matplotlib Axes")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("blockcd.plot needs matplotlib, which is optional: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def _curves(along: Any, curves: Any, names: list[str], coloured: Any, ax: "Axes | None") -> "Axes":
    ax, marker = _axes(ax), "o" if len(along) == 1 else ""
    ax.plot(along, np.delete(curves, coloured, axis=1), color="0.8", linewidth=0.7, marker=marker)
    lines = [ax.plot(along, curves[:, i], label=names[i], marker=marker)[0] for i in coloured]
    if lines:  # by itself it would leave out a name that starts with an underscore
        ax.legend(lines, [names[i] for i in coloured], fontsize="small", ncols=len(lines) // LEGEND_ROWS + 1)
    return ax


def _levels_in_order(features: Features, columns: Indices, outputs: Indices) -> Indices:
    """Return an order for a legend in which the levels of each ordered category swap places to follow its own."""
    order = np.arange(len(columns))
    ranks = features.shown_ranks()[columns]
    sources = features.sources[columns]
    for j in features.orders:
        own = np.flatnonzero(sources == j)
        order[own] = own[np.lexsort((ranks[own], outputs[own]))]
    return order


def _along(path: Path, x: str) -> Any:
    if check.choice("x", x, ("alpha", "deviance")) == "alpha":
        return path.alphas
    if np.isnan(path.deviance_explained).any():
        raise ValueError("the deviance explained is unknown: the path has no rows, or an earlier release stored it")
    return path.deviance_explained


def _label_axis(ax: "Axes", alphas: Any, x: str) -> None:
    """Alphas are logarithmic, with a linear stretch if 0 has to fit."""
    ax.set_xlabel("alpha" if x == "alpha" else "share of the deviance explained")
    if x != "alpha":
        return
    if alphas.min() > 0:
        ax.set_xscale("log")
    elif alphas.max() > 0:
        ax.set_xscale("symlog", linthresh=alphas[alphas > 0].min())
        ax.set_xlim(left=0)


def _name(names: tuple[str, ...] | None, j: Any) -> str:
    return f"x{j}" if names is None else names[j]


def _expect(name: str, value: Any, fine: bool, wanted: str) -> None:
    if not fine:
        raise TypeError(f"{name} must be {wanted}, not this {check.type_name(value)}")
