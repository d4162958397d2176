"""Measures, while X is at hand, what a result needs to give its likelihood and its degrees of freedom."""

import numpy as np
import scipy.sparse as sp

from .._data.matrix.moments import products_about_centre
from .._model.canonical import Canonical
from .._model.likelihood import Freedom, Likelihood
from .._util.types import Indices
from .active_set.repeats import originals_of
from .linalg.null_space import independent
from .shortcuts import LARGEST_FACTORISED

SAMPLED_ROWS = 2  # for each column. If the columns are independent on these, the other rows are not read
NO_COLUMNS = np.zeros(0, np.intp)


def likelihood_of(problem: Canonical) -> Likelihood:
    datafit = problem.datafit
    total = problem.total_weight
    is_known = datafit.family is not None and total < np.inf
    constant = datafit.log_likelihood_constant(total) if is_known else np.nan
    return Likelihood(datafit.family, total, datafit.n_observations, constant)


def freedom_of(problem: Canonical, places: Indices) -> Freedom | None:
    """`places` are those of the coefficients of all the fits that it is to serve. X outside memory is not read.

    Under a term in D w, the support does not say how many coefficients are free.
    """
    structure = (problem.overlap or problem).structure
    if structure and len(structure.term):
        return None
    datafit, R = problem.datafit, problem.regulariser
    n_outputs = problem.layout.n_outputs
    is_used = np.zeros(problem.layout.n_features, bool)
    is_used[places % len(is_used)] = True
    free = free_columns(problem, is_used)
    is_used[free] = False
    used = np.flatnonzero(is_used)
    originals = originals_of(problem, used) if problem.matrix.in_memory else used
    is_repeat = originals != used
    ignores_shifts = datafit.shift_invariant and n_outputs > 1
    each = int(problem.needs_intercept_step) + rank(problem, free)
    has_dispersion = datafit.family not in (None, "fixed")
    return Freedom(
        fixed=each * (n_outputs - ignores_shifts) + has_dispersion,
        free=free,
        repeats=used[is_repeat],
        originals=originals[is_repeat],
        has_intercept=problem.fit_intercept,
        ignores_shifts=ignores_shifts,
        counts_shrinkage=bool(R.penalty._sparsity or not (R.penalty.l2 or structure)),
    )


def free_columns(problem: Canonical, is_used: np.ndarray) -> Indices:
    """Return the used columns that have no penalty and no bounds, if their rank is affordable."""
    R = problem.regulariser
    coords = R.unpenalised()
    if not (len(coords) and problem.matrix.in_memory):
        return NO_COLUMNS
    coords = coords[(R.lower[coords] == -np.inf) & (R.upper[coords] == np.inf)]
    columns = np.unique(problem.layout.locate(coords)[0])
    columns = columns[is_used[columns]]
    return columns if len(columns) <= LARGEST_FACTORISED else NO_COLUMNS


def rank(problem: Canonical, columns: Indices) -> int:
    """Return the number of independent columns among some, beside any intercept."""
    if len(columns) < 2 or are_independent_on_sample(problem, columns):
        return len(columns)
    first = 0 if problem.fit_intercept else 1
    gram = products_about_centre(problem.matrix, columns, problem.datafit.shares)[first:, first:]
    return int(independent(gram, gram.diagonal()).sum()) - problem.fit_intercept


def are_independent_on_sample(problem: Canonical, columns: Indices) -> bool:
    matrix = problem.matrix
    counted = np.flatnonzero(problem.datafit.shares)
    stride = len(counted) // (SAMPLED_ROWS * (matrix.shape[1] + 1))
    if not (matrix.has_rows and stride > 1):
        return False
    band = matrix.band(counted[::stride])[:, columns]
    band = band.toarray() if sp.issparse(band) else band
    band = np.column_stack([np.ones(len(band)), band])
    gram = band.T @ band
    return bool(independent(gram, gram.diagonal()).all())
