"""How the compiled driver sees some problems on one X: through their Gram matrices, or through the columns of X."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..._data.matrix.sparse import lines_of
from ..._kernels.path.on_gram import GramPart, GramReader
from ..._kernels.path.on_rows import RowPart, RowReader
from ..._kernels.path.on_sparse_rows import SparseRowPart
from ..._kernels.path.smooth import Reader, SmoothPart
from ..._model.canonical import GRAM_ROUNDING, Canonical, HeldColumns
from ..._util.types import Floats
from .. import route


def on_gram(problems: Sequence[Canonical], factors: Sequence[Floats]) -> tuple[Reader, list[SmoothPart]]:
    parts: list[SmoothPart] = []
    for problem, own in zip(problems, factors, strict=True):
        parts.append(GramPart(problem.gram(), problem.correlations(), problem.null_loss, own, GRAM_ROUNDING))
    return GramReader(), parts


def on_rows(
    whole: Canonical, problems: Sequence[Canonical], factors: Sequence[Floats]
) -> tuple[Reader, list[SmoothPart]]:
    """All read the columns of the `whole`. Each centres them implicitly, by its own means."""
    columns, centre, rows = whole.shared.columns or held_columns(whole)
    reader = RowReader(columns, np.flatnonzero(sum(factors)), whole.layout.n_outputs, len(problems))
    parts: list[SmoothPart] = []
    for problem, own in zip(problems, factors, strict=True):
        datafit = problem.datafit
        if problem.fit_intercept:
            shifts = problem.mean - centre
            squares = problem.variance
        else:
            shifts = -centre
            squares = problem.variance + problem.mean**2
        loss = datafit.compiled()
        arguments = reader, loss, datafit.offset, own, shifts, np.sqrt(squares) * own
        parts.append(RowPart(*arguments) if rows is None or not loss.is_diagonal else SparseRowPart(*arguments, rows))
    return reader, parts


def held_columns(problem: Canonical) -> HeldColumns:
    matrix = problem.matrix
    columns, centre = matrix.all_columns()
    if not (columns.sparse and route.holds_sparse_rows(problem)):
        return HeldColumns(columns, centre, None)
    by_rows = sp.csc_array(columns.compressed(), matrix.shape).tocsr()
    return HeldColumns(columns, centre, lines_of(by_rows))


def column_factors(problem: Canonical) -> Floats:
    """Return what turns each column of X into that of its coordinates. It is 0 for one that adds nothing."""
    scale = problem.layout.scale
    found = np.ones(len(problem.mean)) if scale is None else 1 / scale
    found[problem.constant] = 0
    return found


def strengths(problem: Canonical, fits_intercepts: bool) -> Floats:
    """Return the rows l1, l2, lower and upper, for the coordinates and then the intercepts."""
    R = problem.regulariser
    n_outputs = problem.layout.n_outputs
    rows = np.zeros((4, R.size + n_outputs))
    for row, values in zip(rows, (R.l1, R.l2, R.lower, R.upper), strict=True):
        row[: R.size] = values
    _, _, lower, upper = rows.reshape(4, -1, n_outputs)
    if len(problem.constant):
        nearest = np.clip(0, lower[problem.constant], upper[problem.constant])
        lower[problem.constant] = upper[problem.constant] = nearest
    if fits_intercepts:
        free = slice(int(problem.datafit.shift_invariant), None)  # if a common shift changes nothing, one is held
        lower[-1, free] = -np.inf
        upper[-1, free] = np.inf
    return rows


def start(problem: Canonical, strengths: Floats, x0: Floats | None) -> Floats:
    """Return the coordinates of x0, or zeros, and the best intercepts, all moved within their bounds."""
    _, _, lower, upper = strengths
    datafit, layout = problem.datafit, problem.layout
    w = np.zeros(len(lower))
    intercepts = problem.null_intercept
    if x0 is not None:
        w[: -layout.n_outputs] = problem.regulariser.clip(layout.coordinates(x0))
        if problem.needs_intercept_step and not datafit.quadratic:
            intercepts = best_intercepts(problem, w[: -layout.n_outputs])
    w[-layout.n_outputs :] = intercepts - intercepts[0] if datafit.shift_invariant else intercepts
    return np.minimum(np.maximum(w, lower), upper)


def best_intercepts(problem: Canonical, w: Floats) -> Floats:
    """Return those that go with some coordinates, for centred columns. A poor one would undo a warm start."""
    coefs = w.reshape(-1, problem.layout.n_outputs).T * column_factors(problem)
    features = np.flatnonzero(coefs.any(axis=0))
    offset = problem.datafit.offset
    with np.errstate(all="ignore"):  # a start may be wild
        shifts = coefs @ (problem.mean - problem.matrix.centre)
        scores = problem.matrix.matvec(features, coefs[:, features]) - shifts[:, None]
        return problem.datafit.best_intercept(scores if offset is None else scores + offset)
