"""The graphical lasso: the precision P that minimises -log det P + trace(S P) + sum(penalties * |P|), off the diagonal.

Its dual maximises log det W + p, over the covariances W that have the diagonal of S and are within the penalties of it
elsewhere. At the optimum W is the inverse of P.

That optimum splits into the connected components of the graph of the covariances that exceed their penalties (Witten,
Friedman and Simon, 2011; Mazumder and Hastie, 2012). `component.py` solves each, and `certificate.py` proves it.
"""

from collections.abc import Iterator

import numpy as np

from ..._kernels.graphical.components import component_labels, set_submatrix, submatrix
from ..._util import threads
from ..._util.types import Floats, Indices
from .component import Component, Limits, Network
from .start import Start

__all__ = ["Limits", "Network", "penalties_at", "solve_network"]


def penalties_at(alpha: float, weights: Floats | None, p: int) -> Floats:
    """An infinite weight forbids its edge even at an alpha of 0."""
    if weights is None:
        return np.full(p, float(alpha))
    return alpha * weights if alpha else np.where(weights == np.inf, np.inf, 0.0)


def solve_network(
    S: Floats, penalties: Floats, limits: Limits, earlier: tuple[Floats, Floats] | None = None
) -> Network:
    """S has a positive diagonal. `penalties` is a matrix, or one row that all variables share.

    It may start from an `earlier` covariance and precision, which need not be of the same S.
    """
    p = len(S)
    components = list(linked_sets(component_labels(S, penalties)))
    if components and len(components[0]) == p:
        return Component(S, penalties, limits).solve(earlier and Start(*earlier, components[0]))
    covariance = np.diag(S.diagonal())
    precision = np.diag(1 / S.diagonal())
    is_isolated = np.ones(p, bool)
    n_linked = sum(map(len, components))
    fits = []
    for members in components:
        threads.checkpoint()
        own_penalties = submatrix(penalties, members) if penalties.ndim == 2 else penalties[members]
        own_limits = limits._replace(tol=limits.tol * len(members) / n_linked)
        fit = Component(submatrix(S, members), own_penalties, own_limits).solve(earlier and Start(*earlier, members))
        set_submatrix(covariance, members, fit.covariance)
        set_submatrix(precision, members, fit.precision)
        is_isolated[members] = False
        fits.append(fit)
    return Network(covariance, precision, *totals(fits, S.diagonal()[is_isolated], limits.tol))


def linked_sets(labels: Indices) -> Iterator[Indices]:
    """Yield the members of each component that has several."""
    order = labels.argsort(kind="stable")
    sizes = np.bincount(labels)
    ends = sizes.cumsum()
    for label in (sizes > 1).nonzero()[0]:
        yield order[ends[label] - sizes[label] : ends[label]]


def totals(fits: list[Network], isolated: Floats, tol: float) -> tuple[float, list[tuple[float, float]], int, str]:
    """Return the last four fields of a `Network`, from its components and the variances of the isolated variables."""
    log_variances = float(np.log(isolated).sum())
    costs = []
    for i in range(max((len(fit.costs) for fit in fits), default=1)):
        reached = [fit.costs[min(i, len(fit.costs) - 1)] for fit in fits]
        objective = log_variances + len(isolated) + sum(objective for objective, _ in reached)
        costs.append((objective, sum((gap for _, gap in reached), 0.0)))
    log_determinant = sum(fit.log_determinant for fit in fits) - log_variances
    shortfalls = [fit.status for fit in fits if fit.status != "converged"]
    status = "converged" if costs[-1][1] <= tol or not shortfalls else shortfalls[0]
    return log_determinant, costs, max((fit.sweeps for fit in fits), default=0), status
