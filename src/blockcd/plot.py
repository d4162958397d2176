"""Pictures of fits. Each function draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from ._data.features import Features, shown
from ._data.formula.variables import Spline, numbers_of
from ._util import validation as check
from ._util.docs import documented
from ._util.types import Floats, Indices
from .result import Path, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

__all__ = ["component", "convergence", "cv", "path", "stability", "survival"]

Lines = list["Line2D"]

DARK, PALE = "0.2", "0.8"
COLOURS = "C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9"  # C7 is grey, like the curves that have no name
DASHES = "-", "--", "-.", ":"
LEGEND_ROWS = 18  # that fit beside axes of the default height
POINTS = 500  # along a function: about one for each pixel
MARGIN, RUG_HEIGHT = 0.05, 0.03  # as shares of the axes: matplotlib's own margin, and a rug that fits in it
LETTER_WIDTH, LINE_HEIGHT = 0.7, 1.1  # as shares of the size of a font
SMALLEST_FONT = 6  # points
COEFFICIENT_REACH = 3  # times the largest coefficient up to the chosen alpha, which so keeps a third of the axis
SCORE_REACH = 3  # the same for the range of the scores up to the best alpha
FEW_DECADES = 2  # an axis of fewer has too few powers of ten for its ticks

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
        The fits. After cross-validation, a line marks the chosen alpha, and coefficients that grow to more than three
        times their largest size up to there leave the picture.
    n_labels : int
        How many curves are coloured and named: those that are largest at the chosen alpha, or for a `Path` anywhere.
        The rest are grey.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> problem = bc.Problem(X, y, "squared", bc.Penalty(l1=1), fit_intercept=True)
    >>> bc.plot.path(bc.solve_path(problem, 20), x="deviance").get_ylabel()
    'coefficient'
    """
    model, validated = path, getattr(path, "cv_result_", path)
    path = getattr(validated, "path", validated)
    _expect("path", path, isinstance(path, Path), "the result of solve_path")
    chosen = None if validated is path else validated._index(getattr(model, "rule", "best"))
    coefs = path.coefs
    places = np.unique(coefs.indices)  # a wide path must never be made dense
    curves = coefs[:, places].toarray()
    outputs, columns = np.divmod(places, path.coef_shape[-1])
    names = [_name(path.feature_names, j) for j in columns.tolist()]
    if len(path.coef_shape) == 2:
        output_names = _output_names(model, path.coef_shape[0])
        names = [f"{name} [{output_names[k]}]" for name, k in zip(names, outputs, strict=True)]

    sizes = np.abs(curves).max(axis=0) if chosen is None else np.abs(curves[chosen])
    count = min(check.integer("n_labels", n_labels, 0), np.count_nonzero(sizes))
    coloured = np.argsort(-sizes, kind="stable")[:count]
    if features := path._specification.features:
        coloured = coloured[_levels_in_order(features, columns[coloured], outputs[coloured])]

    ax, along, order = _axes(ax), _along(path, x), np.argsort(path.alphas)
    entries = _curves(ax, along[order], curves[order], names, coloured)
    if chosen is not None:
        entries.append(ax.axvline(along[chosen], color=DARK, linestyle="--", label="chosen"))
        if reach := COEFFICIENT_REACH * np.abs(curves[path.alphas >= path.alphas[chosen]]).max(initial=0):
            _narrow(ax, -reach, reach)
    _legend_beside(ax, entries)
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
    ax = _axes(ax)
    entries = _curves(ax, result.alphas[order], curves[order], names, ranked)
    if index is not None:
        entries.append(ax.axvline(result.alphas[index], color=DARK, linestyle=":", label="cutoff"))
        entries.append(ax.axhline(threshold, color=DARK, linestyle="--", label="threshold"))
    _legend_beside(ax, entries)
    _label_axis(ax, result.alphas, "alpha")
    ax.set(ylabel="selection frequency", ylim=(-0.02, 1.02))
    return ax


@documented(SHARED)
def cv(result: Any, *, x: str = "alpha", ax: "Axes | None" = None) -> "Axes":
    """Draw the mean held-out score, with bars of one standard error and the two chosen alphas.

    Scores of small alphas leave the picture if they are so low that they would flatten the rest.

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
        ax.axvline(place, color=DARK, linestyle=style, label=f"{name}: {place:.3g}")
    hidden = _leave_out_overfitted_scores(ax, means, errors)
    note = f"{hidden} of {len(means)} scores are below the picture" if hidden else None
    ax.legend(fontsize="small", framealpha=1, title=note, title_fontsize="small")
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
def component(model: Any, feature: int | str, *, X: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the function of one feature of an additive model, or of one term of a formula, over its training range.

    Parameters
    ----------
    model : estimator, Result or tuple
        A fitted sparse additive estimator; a fit of a formula; or a pair of a `SplineBasis` and coefficients. Each
        output gets a line. A term that is not a single spline is drawn as its coefficients.
    feature : int or str
        Its position or name.
    X : matrix or data frame
        Rows such as the training data, which a fit does not keep. A rug of ticks under a curve shows their values.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> bc.plot.component(bc.SparseAdditiveRegressor(alpha=1).fit(X, y), "bmi", X=X).get_xlabel()
    'bmi'
    """
    from .additive import SplineBasis

    features = model._specification.features if isinstance(model, Result) else getattr(model, "_features", None)
    if features and features.formula:
        return _term(model, features, feature, X, ax)
    pair = isinstance(model, tuple) and len(model) == 2
    basis: Any = model[0] if pair else getattr(model, "basis_", None)
    wanted = "a fitted sparse additive estimator, a fit of a formula, or a pair (SplineBasis, coef)"
    _expect("model", model, isinstance(basis, SplineBasis), wanted)
    j = basis.index(feature)
    heights = partial(basis.component, model[1], j) if pair else partial(model.component, j)
    ax = _axes(ax)
    if basis.levels(j) is None:
        low, high = basis.ranges[j]
        lines = _function(ax, heights, low, high, None if X is None else basis._values(X, j))
    else:
        levels = basis._features.shown_levels(j)
        lines = _levels(ax, [shown(level) for level in levels], heights(levels))
    return _label_component(ax, model, lines, _name(basis.feature_names, j))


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
        index = X.index if hasattr(X, "iloc") else range(len(curves))
        labels = [f"row {one}" if isinstance(one, int) else one for one in index]
    if isinstance(labels, str) or len(labels) != len(curves):
        raise ValueError(f"labels must have one name per row of X ({len(curves)})")
    ax = _axes(ax)
    times, lines = np.append(0, model.unique_times_), []
    for k, (curve, label) in enumerate(zip(curves, labels, strict=True)):
        lines += ax.step(times, np.append(1, curve), where="post", label=str(label), **_style(k))
    if len(lines) <= LEGEND_ROWS:
        _legend_beside(ax, lines)
    ax.set(xlabel="time", ylabel="chance of survival", xlim=(0, None), ylim=(0, 1.02))
    return ax


def _term(model: Any, features: Features, feature: int | str, X: Any, ax: "Axes | None") -> "Axes":
    formula = features.formula
    j = formula.index(feature)
    coef = np.atleast_2d(model.coef if isinstance(model, Result) else model.coef_)[:, features.sources == j]
    term = formula.terms[j]
    first, *others = term.variables
    ax = _axes(ax)
    if isinstance(first, Spline) and not others:
        spline = first.curves
        rug = None if X is None else numbers_of(first.label, first.expression, formula.table(X, [first.expression]))[0]
        lines = _function(ax, lambda x: spline(x, linear=False) @ coef.T, spline.low, spline.high, rug)
    else:
        names, heights = term.levels_with(coef)
        lines = _levels(ax, names, heights.T)
    return _label_component(ax, model, lines, term.label)


def _function(ax: "Axes", heights: Callable[[Floats], Floats], low: float, high: float, rug: Floats | None) -> Lines:
    """Draw a function over a range, and beneath it a tick wherever the `rug` has a value."""
    x = np.linspace(low, high, POINTS)
    if rug is not None:
        counts, edges = np.histogram(rug, POINTS, (low, high))
        ticks = (edges[:-1] + edges[1:])[counts > 0] / 2
        ax.vlines(ticks, 0, RUG_HEIGHT, transform=ax.get_xaxis_transform(), color=DARK, linewidth=0.5)
    ax.axhline(0, color=PALE, linewidth=0.7)
    return ax.plot(x, heights(x))


def _levels(ax: "Axes", names: Sequence[str], heights: Floats) -> Lines:
    """Draw a dot for each level. Names that would collide are turned, then made smaller, and at last thinned out."""
    ax.axhline(0, color=PALE, linewidth=0.7)
    lines = ax.plot(heights, "o")
    room = 72 * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi / len(names)  # points for each name
    size = ax.xaxis.get_major_ticks(1)[0].label1.get_fontproperties().get_size_in_points()
    is_upright = LETTER_WIDTH * size * max(map(len, names)) <= room
    size = max(min(size, room / LINE_HEIGHT), SMALLEST_FONT)
    named = range(0, len(names), ceil(LINE_HEIGHT * SMALLEST_FONT / room))
    ax.set_xticks(named, [_literal(names[i]) for i in named], rotation=0 if is_upright else 90, fontsize=size)
    ax.set_xlim(-0.5, len(names) - 0.5)
    return lines


def _label_component(ax: "Axes", model: Any, lines: Lines, name: str) -> "Axes":
    if len(lines) > 1:
        for line, output in zip(lines, _output_names(model, len(lines)), strict=True):
            line.set_label(output)
        _legend_beside(ax, lines)
    ax.set(xlabel=_literal(name), ylabel="component")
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


def _curves(ax: "Axes", along: Floats, curves: Floats, names: list[str], coloured: Indices) -> Lines:
    """Draw some curves in colour, and return them. The rest are pale."""
    marker = "o" if len(along) == 1 else ""
    ax.plot(along, np.delete(curves, coloured, axis=1), color=PALE, linewidth=0.7, marker=marker)
    return [ax.plot(along, curves[:, i], label=names[i], marker=marker, **_style(k))[0] for k, i in enumerate(coloured)]


def _style(k: int) -> dict[str, Any]:
    """Return the look of the k-th named curve. When the colours run out, the dashes change."""
    turn, place = divmod(k, len(COLOURS))
    return {"color": COLOURS[place], "linestyle": DASHES[turn % len(DASHES)]}


def _legend_beside(ax: "Axes", lines: Lines) -> None:
    if lines:
        labels = [_literal(str(line.get_label())) for line in lines]
        ncols = ceil(len(lines) / LEGEND_ROWS)
        ax.legend(lines, labels, fontsize="small", ncols=ncols, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _narrow(ax: "Axes", bottom: float, top: float) -> None:
    """Keep the vertical axis within some limits, so that curves beyond them leave the picture."""
    low, high = ax.get_ylim()
    if bottom > low or top < high:
        ax.set_ylim(max(low, bottom), min(high, top))


def _leave_out_overfitted_scores(ax: "Axes", means: Floats, errors: Floats) -> int:
    """Keep the scores of small alphas from flattening the rest, and count those that leave the picture. Alphas rise."""
    best = means.argmax()
    depth = means[best] + errors[best] - (means - errors)[best:].min()
    bottom = means[best] - SCORE_REACH * depth
    hidden = int(np.sum(means < bottom)) if depth > 0 else 0
    if hidden:
        top = np.nanmax((means + errors)[means >= bottom])
        ax.set_ylim(bottom, top + MARGIN * (top - bottom))
    return hidden


def _output_names(model: Any, count: int) -> list[str]:
    return [str(one) for one in getattr(model, "classes_", range(count))]


def _literal(text: str) -> str:
    """Matplotlib would read what lies between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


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
    from matplotlib.ticker import LogLocator

    ax.set_xlabel("alpha" if x == "alpha" else "share of the deviance explained")
    if x != "alpha":
        return
    if alphas.min() > 0:
        ax.set_xscale("log")
        if alphas.max() < 10**FEW_DECADES * alphas.min():  # matplotlib's own labels would overprint
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter("")
    elif alphas.max() > 0:
        ax.set_xscale("symlog", linthresh=alphas[alphas > 0].min())
        ax.set_xlim(left=0)


def _name(names: tuple[str, ...] | None, j: Any) -> str:
    return f"x{j}" if names is None else names[j]


def _expect(name: str, value: Any, fine: bool, wanted: str) -> None:
    if not fine:
        raise TypeError(f"{name} must be {wanted}, not this {check.type_name(value)}")
