"""Pictures of fits. Each function draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _validation as check
from .result import Path, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["component", "convergence", "cv", "path"]


def path(path: Path, *, n_labels: int = 8, ax: "Axes | None" = None) -> "Axes":
    """Each coefficient against alpha. The `n_labels` that grow largest are coloured and named, and the rest grey."""
    _expect("path", path, isinstance(path, Path), "the result of solve_path")
    n_labels = check.integer("n_labels", n_labels, 0)
    order, coefs = np.argsort(path.alphas), path.coefs
    places = np.unique(coefs.indices)  # a wide path must never be made dense
    curves = coefs[:, places].toarray()[order]
    ranked = np.argsort(-np.abs(curves).max(axis=0), kind="stable")
    ax, alphas = _axes(ax), path.alphas[order]
    marker = "o" if len(alphas) == 1 else ""
    ax.plot(alphas, curves[:, ranked[n_labels:]], color="0.8", linewidth=0.7, marker=marker)
    for i in ranked[:n_labels]:
        output, j = divmod(int(places[i]), path.coef_shape[-1])
        name = _name(path.feature_names, j) + (f" [{output}]" if len(path.coef_shape) == 2 else "")
        ax.plot(alphas, curves[:, i], label=name, marker=marker)
    if len(ranked[:n_labels]):
        ax.legend(fontsize="small")
    _alpha_axis(ax, alphas)
    ax.set_ylabel("coefficient")
    return ax


def cv(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The mean held-out score against alpha, with bars of one standard error, and the two chosen alphas.

    `result` is a `CVResult`, or a fitted estimator that has one. Each other share of `relax` gets a line.
    """
    result = getattr(result, "cv_result_", result)
    _expect("result", result, hasattr(result, "standard_errors"), "a CVResult or a fitted CV estimator")
    ax, order = _axes(ax), np.argsort(result.alphas)
    alphas, means, errors = (values[order] for values in (result.alphas, result.mean_scores, result.standard_errors))
    label = None if result.relax is None else f"relax {result.best_relax:g}, the best"
    ax.errorbar(alphas, means, errors, marker="o", markersize=3, ecolor="0.7", elinewidth=1, label=label)
    for share, scores in zip(result.relax, result.relax_scores, strict=True) if label else ():
        if share != result.best_relax:
            ax.plot(alphas, scores.mean(axis=0)[order], linewidth=1, label=f"relax {share:g}")
    ax.axvline(result.best_alpha, color="0.2", linestyle="--", label=f"best: {result.best_alpha:.3g}")
    ax.axvline(result.one_se_alpha, color="0.2", linestyle=":", label=f"one standard error: {result.one_se_alpha:.3g}")
    ax.legend(fontsize="small")
    _alpha_axis(ax, alphas)
    ax.set_ylabel(f"{result.score_name}\n(higher is better)")
    return ax


def convergence(
    results: Result | Mapping[str, Result], *, x: str = "passes", optimum: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The objective less the optimum, on a log scale, for fits of one problem made with `trace=True`.

    `results` is one result or a dict of them by label, and `x` is "passes" or "seconds". The default `optimum`
    is the least objective in any trace. Points at or below the optimum are left out.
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


def component(model: Any, feature: int | str, *, ax: "Axes | None" = None) -> "Axes":
    """The function of one feature of an additive model, over its training range, with one line per output.

    `model` is a fitted sparse additive estimator, or a pair of a `SplineBasis` and coefficients.
    """
    from .additive import SplineBasis

    pair = isinstance(model, tuple) and len(model) == 2
    basis: Any = model[0] if pair else getattr(model, "basis_", None)
    wanted = "a fitted sparse additive estimator, or a pair (SplineBasis, coef)"
    _expect("model", model, isinstance(basis, SplineBasis), wanted)
    j = basis.index(feature)
    low, high = basis.ranges[j]
    x = np.linspace(low, high, 500)
    curves = (basis.component(model[1], j, x) if pair else model.component(j, x)).reshape(len(x), -1)
    ax = _axes(ax)
    ax.axhline(0, color="0.8", linewidth=0.7)
    lines = ax.plot(x, curves)
    if len(lines) > 1:
        ax.legend(lines, map(str, getattr(model, "classes_", range(len(lines)))), fontsize="small")
    ax.set(xlabel=_name(basis.feature_names, j), ylabel="component")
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


def _alpha_axis(ax: "Axes", alphas: Any) -> None:
    """Logarithmic, with a linear stretch if 0 has to fit."""
    if alphas.min() > 0:
        ax.set_xscale("log")
    elif alphas.max() > 0:
        ax.set_xscale("symlog", linthresh=alphas[alphas > 0].min())
        ax.set_xlim(left=0)
    ax.set_xlabel("alpha")


def _name(names: tuple[str, ...] | None, j: int) -> str:
    return f"x{j}" if names is None else names[j]


def _expect(name: str, value: Any, fine: bool, wanted: str) -> None:
    if not fine:
        raise TypeError(f"{name} must be {wanted}, not this {type(value).__name__}")
