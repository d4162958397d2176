"""One Newton step towards the fit without each row.

Without row i, the objective is the other rows' terms plus 1 - s_i times the penalty. One Newton step on it, from the
full fit and on its active coordinates, moves that row's score z to (Rad and Maleki, 2020)

    z + s (1 - s Q B)^-1 (Q u + x M^-1 g),    where Q = x M^-1 x'

Here s is the row's weight, u and B are the derivatives of its loss, M is the Hessian of the objective and g the
gradient of the penalty. The row's leverage is s Q B.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._datafit import Datafit
from ..._util.types import EPS, Floats, Indices
from . import forms
from .active import BAND, ActivePath

FLATTEST = 1e-7  # the least curvature of a row, over the median: far above the jitter of a factor, and felt by no step


class Steps(NamedTuple):
    """The Newton steps of all rows, at several points of a path."""

    moves: Floats  # (points, outputs, rows): what the steps add to the scores
    leverages: Floats  # (points, rows)
    pulls: Floats  # the part of the moves that the weaker penalty alone would add


def newton_steps(active: ActivePath, points: Indices) -> Steps:
    datafit = active.datafit
    has_only_l1 = active.groups is None and not active.l2.any()
    if datafit.quadratic and datafit.n_outputs == 1 and has_only_l1:
        _, u, h = datafit.evaluate_each(active.scores(points))
        return of_forms(active, forms.along_lasso(active, points), u, h)

    # One point at a time, since each has a square of the outputs for every row
    shape = len(points), datafit.n_outputs, datafit.n_rows
    steps = Steps(np.empty(shape), np.empty((len(points), datafit.n_rows)), np.empty(shape))
    for i, point in enumerate(points):
        _, u, h = datafit.evaluate_each(active.scores([point]))
        if not datafit.quadratic:
            h = with_least_curvature(datafit, h)
        found = of_forms(active, forms.at_point(active, point, u[0], h[0]).as_one_point(), u, h)
        for whole, (part,) in zip(steps, found, strict=True):
            whole[i] = part
    return steps


def of_forms(active: ActivePath, found: forms.Forms, u: Floats, h: Floats) -> Steps:
    """Return the steps at some points, given their forms, which are overwritten."""
    datafit = active.datafit
    Q = np.multiply(found.Q, datafit.shares, out=found.Q)
    pulls = active.lost * found.pulls
    first_order = np.einsum("pabi,pbi->pai", Q, u) + pulls
    K = datafit.n_outputs
    if K == 1:
        leverages = Q[:, 0] * h
        return Steps(first_order / np.maximum(1 - leverages, EPS), leverages[:, 0], pulls)

    # With several outputs, each row has a K x K block of the hat matrix in place of a leverage.
    for a in range(K):
        Q[:, a] = datafit.hessian_product(h, Q[:, a])
    moves = np.empty(first_order.shape)
    inflation = np.empty((len(Q), datafit.n_rows))  # this is 1 / (1 - leverage) for one output
    height = BAND // K**2 + 1
    for top in range(0, datafit.n_rows, height):
        rows = slice(top, top + height)
        inverses = np.linalg.inv((1 + K * EPS) * np.eye(K) - Q[..., rows].transpose(0, 3, 1, 2))
        inflation[:, rows] = np.abs(np.einsum("piaa->pia", inverses)).max(axis=2)
        moves[..., rows] = np.einsum("piab,pbi->pai", inverses, first_order[..., rows])
    return Steps(moves, 1 - 1 / inflation, pulls)


def with_least_curvature(datafit: Datafit, curvatures: Any) -> Floats:
    """Give every row some curvature, so that a row which alone decides a coefficient has a leverage of 1.

    It would seem to have none where that coefficient has carried it onto a flat part of its loss.
    """
    raised = np.array(curvatures, float)
    for h in raised:
        diagonal = datafit.diagonal(h)
        positive = diagonal[diagonal > 0]
        typical = float(np.median(positive)) if len(positive) else 1.0
        datafit.raise_curvature(h, FLATTEST * typical)
    return raised
