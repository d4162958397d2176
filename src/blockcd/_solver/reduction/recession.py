"""The directions along which some free coordinates can move for ever, found from the data alone.

Each comparison in the cone of the loss is a linear inequality in the coordinates, and so is each bound. There may be
far too many to hold. So `separation` works on a sample, and one read of all rows then tests its answer. The
comparisons that refute it join the sample. A few such reads find even a level of one row.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._data.matrix import Matrix
from ..._data.matrix.submatrix import submatrix
from ..._datafit import Datafit
from ..._datafit.cone import ZERO, Cone
from ..._model.canonical import Canonical
from ..._util.types import Array, Floats, Indices
from .fit import Fit
from .separation import CLEAR_MARGIN, MOST_COLUMNS, NO_MARGIN, Separation, as_array, flat_directions, separate

ROWS_PER_VARIABLE = 4  # in the first sample. Two for each can nearly always be separated
SPARE_ROWS = 200  # more, which cost nothing
SMALL_SAMPLE = 10**5  # entries, up to which a sample is dense
SPARSEST_DENSE = 0.1  # and the share of non-zeros above which it is
FAR_MEAN = 10  # standard deviations: a column with such a mean is centred, and any other keeps its exact zeros
JITTER = 1e-3  # of a margin, added at random: it spreads a sample evenly over comparisons that are equally wrong
RISEN = 3.0  # a margin that runs away has risen by log(1 / tol) where a fit stops, which is far more than this


@dataclass(frozen=True)
class Variables:
    """Some coordinates of a problem, on columns of unit size, and then the intercepts that change the loss.

    Variable j is the column `features[places[j]]` for the output `outputs[j]`. An intercept's place is one past the
    last feature.
    """

    coords: Indices
    features: Indices
    places: Indices
    outputs: Indices
    centres: Floats  # of the features
    sizes: Floats  # of the features and of the intercept
    n_outputs: int

    @classmethod
    def of(cls, problem: Any, coords: Indices) -> "Variables":
        n_outputs = problem.layout.n_outputs
        columns, outputs = problem.layout.locate(coords)
        features, places = np.unique(columns, return_inverse=True)
        intercepts = np.arange(problem.datafit.shift_invariant, n_outputs * problem.fit_intercept)
        places = np.append(places, np.full(len(intercepts), len(features)))

        mean, variance = problem.mean[features], problem.variance[features]
        is_far = problem.fit_intercept & (mean * mean > FAR_MEAN**2 * variance)
        centres = np.where(is_far, mean, 0)
        sizes = np.append(np.sqrt(variance + (mean - centres) ** 2), 1)
        sizes[sizes == 0] = np.inf  # such a column is 0, whatever rounding made of it
        return cls(coords, features, places, np.append(outputs, intercepts), centres, sizes, n_outputs)

    def __len__(self) -> int:
        return len(self.places)

    def unscaled(self, directions: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients and the intercepts of some directions, which are columns, in the caller's units."""
        sizes, count = self.sizes[self.places], len(self.coords)
        directions = directions / np.where(sizes < np.inf, sizes, 1)[:, None]
        intercepts = np.zeros((self.n_outputs, directions.shape[1]))
        np.add.at(intercepts, self.outputs, directions * np.append(-self.centres, 1)[self.places, None])
        return directions[:count], intercepts

    def as_fit(self, direction: Floats, n_features: int) -> Fit:
        coefs, intercepts = self.unscaled(direction[:, None])
        coef, count = np.zeros((self.n_outputs, n_features)), len(self.coords)
        coef[self.outputs[:count], self.features[self.places[:count]]] = coefs[:, 0]
        return Fit(coef, intercepts[:, 0])

    def scores(self, matrix: Matrix, direction: Floats) -> Floats:
        """Return what a direction adds to the scores."""
        weights = np.zeros((self.n_outputs, len(self.sizes)))
        weights[self.outputs, self.places] = direction
        weights /= self.sizes
        coefs, intercepts = weights[:, :-1].copy(), weights[:, -1]
        shifts = intercepts + coefs @ (matrix.centre[self.features] - self.centres)
        return matrix.matvec(self.features, coefs) + shifts[:, None]

    def inequalities(self, matrix: Matrix, cone: Cone) -> Any:
        """Return the matrix that gives the margins of some comparisons."""
        scores = np.array([cone.upper, cone.lower])
        outputs, rows = np.divmod(scores, matrix.shape[0])  # the constant has an output of -1, which no variable has
        distinct = np.unique(rows[scores != ZERO])
        rows = np.where(scores == ZERO, 0, distinct.searchsorted(rows))
        X = self.standardised(submatrix(matrix, distinct, self.features))
        upper, lower = (self.of_scores(X, *side) for side in zip(rows, outputs, strict=True))
        return upper - lower

    def standardised(self, X: Any) -> Any:
        """Return some rows of the features, centred and scaled, with a last column of ones."""
        ones = np.ones((X.shape[0], 1))
        if not is_worth_keeping_sparse(X):
            return np.hstack([as_array(X) - self.centres, ones]) / self.sizes
        centred = X - sp.csr_array(ones) @ sp.csr_array(self.centres[None])
        return sp.csr_array(sp.hstack([centred, sp.csr_array(ones)]) @ sp.diags_array(1 / self.sizes))

    def of_scores(self, X: Any, rows: Indices, outputs: Indices) -> Any:
        """Return the matrix that gives the score of each of some rows of X, for an output of its own."""
        if not sp.issparse(X):
            return X[np.ix_(rows, self.places)] * (outputs[:, None] == self.outputs)
        entries = X[rows][:, self.places].tocoo()
        entries.data *= outputs[entries.row] == self.outputs[entries.col]
        entries.eliminate_zeros()
        return entries.tocsr()


def is_worth_keeping_sparse(X: Any) -> bool:
    size = X.shape[0] * X.shape[1]
    return sp.issparse(X) and size > SMALL_SAMPLE and X.nnz < SPARSEST_DENSE * size


class Sample(NamedTuple):
    """Some inequalities. A sum of samples keeps the `most` of least `rank`."""

    A: Any
    tied: Array
    ranks: Floats
    most: int

    def __add__(self, other: Any) -> "Sample":
        ranks = np.append(self.ranks, other.ranks)
        kept = lowest(ranks, self.most)
        return Sample(stacked(self.A, other.A)[kept], np.append(self.tied, other.tied)[kept], ranks[kept], self.most)


def lowest(values: Floats, count: int) -> Indices:
    return np.arange(len(values)) if len(values) <= count else np.sort(np.argpartition(values, count)[:count])


def stacked(top: Any, bottom: Any) -> Any:
    if sp.issparse(top) or sp.issparse(bottom):
        return sp.vstack([sp.csr_array(top), sp.csr_array(bottom)], format="csr")
    return np.vstack([top, bottom])


@dataclass(frozen=True)
class Limit:
    """Turns a loss into its limit at the far end of a direction of recession."""

    variables: Variables
    direction: Floats

    def __call__(self, datafit: Datafit, matrix: Matrix) -> Datafit:
        cone = datafit.recession_cone()
        return datafit.limit(cone, self.separated(cone, matrix))

    def separated(self, cone: Cone, matrix: Matrix) -> Array:
        return cone.margins(self.variables.scores(matrix, self.direction)) > CLEAR_MARGIN / 2

    def count_separated(self, datafit: Datafit, matrix: Matrix) -> int:
        return int(np.count_nonzero(self.separated(datafit.recession_cone(), matrix)))


class Hint(NamedTuple):
    """What a fit has `gained` over the null point, in the limit that is `known` already. It spares most of a search."""

    gained: Fit
    known: Limit | None

    def suspects(self, cone: Cone, matrix: Matrix) -> tuple[Array, Array]:
        """Return which comparisons are known to be separated, and which others have risen enough that they may be."""
        known = self.known.separated(cone, matrix) if self.known else np.zeros(len(cone.tied), bool)
        risen = cone.margins(self.gained.scores(matrix)) >= RISEN
        return known, risen & ~known & ~cone.tied

    def count_new(self, datafit: Datafit, matrix: Matrix) -> int:
        return int(np.count_nonzero(self.suspects(datafit.recession_cone(), matrix)[1]))


@dataclass(frozen=True)
class Search:
    variables: Variables
    hint: Hint | None = None

    def cone(self, datafit: Datafit, matrix: Matrix) -> Cone:
        cone = datafit.recession_cone()
        if self.hint is None:
            return cone
        known, new = self.hint.suspects(cone, matrix)
        return cone._replace(tied=~(known | new))

    def refutations(self, datafit: Datafit, matrix: Matrix, answer: tuple[Floats, Floats] | None, most: int) -> Sample:
        """Return comparisons that a flat direction changes, and that the direction of recession does not separate."""
        variables, cone = self.variables, self.cone(datafit, matrix)
        margins = np.zeros(len(cone.tied))
        if answer is not None:
            margins, changes = (cone.margins(variables.scores(matrix, one)) for one in answer)
            refutes = (np.abs(changes) > NO_MARGIN) & (cone.tied | (margins < CLEAR_MARGIN))
            cone, margins = cone.take(refutes), np.where(cone.tied, -np.abs(margins), margins)[refutes]
        ranks = margins + JITTER * np.random.default_rng(0).random(len(margins))
        chosen = lowest(ranks, most)
        A = variables.inequalities(matrix, cone.take(chosen)) if len(chosen) else np.zeros((0, len(variables)))
        return Sample(A, cone.tied[chosen], ranks[chosen], most)


@dataclass(frozen=True)
class Recession:
    """What a search found. The first rows of A are the bounds of the variables `bounded`, and the others a sample."""

    variables: Variables
    A: Any
    bounded: Indices
    separation: Separation
    loss_falls: bool

    @property
    def direction(self) -> Floats:
        return self.separation.direction

    @property
    def limit(self) -> Limit:
        return Limit(self.variables, self.direction)

    @property
    def has_flats(self) -> bool:
        return self.separation.flat.shape[1] > 0

    @property
    def released(self) -> Indices:
        """The variables that the direction takes ever further from their bounds."""
        return self.bounded[self.separation.separated[: len(self.bounded)]]

    def flat_within(self, is_free: Array) -> Any:
        """Return the flat directions of the limit that move only the intercepts and the coordinates that are free."""
        flat, chosen = self.separation.flat, np.ones(len(self.variables), bool)
        chosen[: len(is_free)] = is_free
        if chosen.all() or not flat.shape[1]:
            return flat
        if sp.issparse(flat):
            return flat[:, flat.T @ ~chosen == 0]
        inner = flat_directions(self.A[~self.separation.separated][:, chosen])
        flat = np.zeros((len(chosen), inner.shape[1]))
        flat[chosen] = inner
        return flat


def find_recession(problem: Any, coords: Indices, hint: Hint | None = None) -> Recession | None:
    """Search among some coordinates that no penalty holds. Returns None if they are too many, or rounding decides.

    It does so too if a hint leaves nothing new to be found.
    """
    lower, upper = problem.regulariser.lower[coords], problem.regulariser.upper[coords]
    is_open_ended = np.isinf(lower) | np.isinf(upper)
    if not is_open_ended.any() or (hint is not None and not problem.over_rows(hint.count_new)):
        return None
    variables = Variables.of(problem, coords[is_open_ended])
    most = first_sample_size(problem, len(variables))
    if not most:
        return None
    search = Search(variables, hint)
    sample = problem.over_rows(search.refutations, None, most)
    has_all = len(sample.tied) < most

    signs = np.select([np.isfinite(lower), np.isfinite(upper)], [1.0, -1.0])[is_open_ended]
    bounded = np.flatnonzero(signs)
    A = below_bounds(sample.A, bounded, signs[bounded])
    tied = np.append(np.zeros(len(bounded), bool), sample.tied)
    while True:
        found = separate(A, tied, len(variables.coords))
        if found is None:
            return None
        more = None if has_all else refutations(problem, search, found, A.shape[0])
        if more is None:
            return Recession(variables, A, bounded, found, separates_rows(problem, variables, found, len(bounded)))
        A = stacked(A, more.A)
        tied = np.append(~found.separated, more.tied)


def separates_rows(problem: Any, variables: Variables, found: Separation, n_bounds: int) -> bool:
    """A direction that leaves only bounds behind in the sample may still separate rows outside it."""
    if found.separated[n_bounds:].any():
        return True
    return bool(found.separated.any() and problem.over_rows(Limit(variables, found.direction).count_separated))


def first_sample_size(problem: Any, n_variables: int) -> int:
    """Among too many variables, single columns can still be tried, on all rows at once. Otherwise it is 0."""
    if n_variables <= MOST_COLUMNS:
        return ROWS_PER_VARIABLE * n_variables + SPARE_ROWS
    can_hold_all = isinstance(problem, Canonical) and problem.matrix.sparse and problem.matrix.has_rows
    return np.iinfo(np.intp).max if problem.datafit.exponential_tail and can_hold_all else 0


def below_bounds(A: Any, bounded: Indices, signs: Floats) -> Any:
    """Return some inequalities, below those which keep the `bounded` variables to the directions of their signs."""
    if not len(bounded):
        return A
    bounds = sp.csr_array((signs, (np.arange(len(bounded)), bounded)), (len(bounded), A.shape[1]))
    return stacked(bounds if sp.issparse(A) else bounds.toarray(), A)


def refutations(problem: Any, search: Search, found: Separation, most: int) -> Sample | None:
    """Test what was found on a sample against all rows. One random flat direction stands in for all of them."""
    n_flat = found.flat.shape[1]
    if not n_flat:
        return None
    probe = found.flat @ np.random.default_rng(0).standard_normal(n_flat)
    probe /= np.linalg.norm(probe)
    more = problem.over_rows(search.refutations, (found.direction, probe), most)
    is_real = np.abs(more.A @ probe) > NO_MARGIN  # these products have more digits than those of all rows
    return Sample(more.A[is_real], more.tied[is_real], more.ranks[is_real], most) if is_real.any() else None
