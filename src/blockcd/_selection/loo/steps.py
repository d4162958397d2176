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
from .active import ActivePath

FLATTEST = 1e-7  # the least curvature of a row, over the median: far above the jitter of a factor, and felt by no step


class Steps(NamedTuple):
    """The Newton steps of all rows, at several points of a path."""

    moves: Floats  # (points, outputs, rows): what the steps add to the scores
    leverages: Floats  # (points, rows)
    pulls: Floats  # the part of the moves that the weaker penalty alone would add


def newton_steps(active: ActivePath, points: Indices) -> Steps:
    datafit = active.datafit
    _, u, h = datafit.evaluate_each(active.z[points])
    if not datafit.quadratic:
        h = with_least_curvature(datafit, h)
    found = forms_at(active, points, u, h)
    Q = found.Q * datafit.shares
    pulls = active.lost * found.pulls
    first_order = np.einsum("pabi,pbi->pai", Q, u) + pulls
    K = datafit.n_outputs
    if K == 1:
        leverages = Q[:, 0] * h
        return Steps(first_order / np.maximum(1 - leverages, EPS), leverages[:, 0], pulls)
    # With several outputs, each row has a K x K block of the hat matrix in place of a leverage.
    hat = np.stack([datafit.hessian_product(h, Q[:, a]) for a in range(K)], axis=1).transpose(0, 3, 1, 2)
    inverses = np.linalg.inv((1 + K * EPS) * np.eye(K) - hat)
    inflation = np.abs(np.einsum("piaa->pia", inverses)).max(axis=2)  # this is 1 / (1 - leverage) for one output
    return Steps(np.einsum("piab,pbi->pai", inverses, first_order), 1 - 1 / inflation, pulls)


def forms_at(active: ActivePath, points: Indices, u: Floats, h: Floats) -> forms.Forms:
    has_only_l1 = active.groups is None and not active.l2.any()
    if active.datafit.quadratic and active.datafit.n_outputs == 1 and has_only_l1:
        return forms.along_lasso(active, points)
    each = [forms.at_point(active, point, u[i], h[i]) for i, point in enumerate(points)]
    return forms.Forms(np.array([one.Q for one in each]), np.array([one.pulls for one in each]))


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
