"""The matrix interface: what a solver may ask of X.

An implementation writes `statistics`, `rmatvec` and `copy_columns`; or `store` in place of the last, if kernels can
read its columns where they lie. The other methods have defaults, or open a faster route where they are written.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from ..._kernels import Columns, aligned
from ..._kernels.lines import GRAIN, Lines
from ..._util import costs, threads
from ..._util import validation as check
from ..._util.types import Array, Floats, Indices
from ..features import Features
from .budget import Budget

SHORTEST_PIECE = 1000  # rows of a column for one thread: fewer would waste the reads that bring them in
FEWEST_COPIES = 64  # columns for one thread
GRAM_STRIP = 2**21  # entries of X that are made dense at a time, where a matrix has no Gram product of its own
GROWTH = 8  # of a buffer of copies. Its pages cost memory only once written


class Statistics(NamedTuple):
    """Of each column: its weighted mean and variance, and the product of a vector with it less its centre."""

    mean: Floats
    variance: Floats
    product: Floats


class Bounded(NamedTuple):
    """Products that are each within their error of the true ones."""

    products: Floats
    errors: Floats


class Itself:
    """The default of an attribute that is the object itself.

    To store that would make a cycle, and a matrix would keep its file open until the garbage collector next ran.
    """

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return instance


class Matrix(ABC):
    """X less a `centre` for each column, which `statistics` chooses. All arithmetic is in float64.

    Row weights sum to 1, and None stands for equal ones. Costs are in the nanoseconds of the cost model.
    """

    X: Any = Itself()
    features: Features | None = None  # if it knows the names of its columns
    refusal = ""  # why no model should be fitted to it
    widths: tuple[int, ...] = ()  # the caller's columns in each part, if `hstack` made it
    sparse = False
    centred = False  # whether the centre is the mean. If not, the solver centres implicitly
    in_memory = True  # if not, reads are dear, and fits keep to a budget
    has_rows = False  # whether `band`, `rows` and `take_rows` are written
    has_row_products = False
    samples_rows = False  # whether `row_lengths`, `sample`, `multiply_twice` and `write_centred` are written
    downdates_gram = False  # whether the Gram matrix of some of its rows can come from that of all, with no copy
    swept_entry = costs.SWEPT_ENTRY  # what a sweep costs, for each entry of a column that is in cache
    sweep_cost = 0.0  # what a sweep of all columns costs beyond two scans
    gram_cost = np.inf  # finite if it has a `gram` of its own, which a route may then choose
    dtype: Any = np.float64  # of its columns' copies

    def __init__(self, shape: tuple[int, int], X: Any = None) -> None:
        """`X` is what the caller sees as the problem's X."""
        self.shape = shape
        self.centre = np.zeros(shape[1])
        if X is not None:
            self.X = X
        self.entries = shape[0] * shape[1]  # the number of stored values
        self.scan_cost = costs.DENSE_SCAN * self.entries + 2 * costs.LINE * min(shape)  # of one `rmatvec`

    def __copy__(self) -> Self:
        """The copy may take a centre of its own, while its `X` stays the caller's."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), X=self.X)
        return other

    @property
    def storage(self) -> str:
        """How the caller would say that X is stored."""
        return "sparse" if self.sparse else "dense"

    @property
    def row_labels(self) -> tuple[Any, ...]:
        """The sample names or pandas indexes that came with its rows."""
        return ()

    def for_prediction(self, fitted: Features | None) -> "Matrix":
        """Return the matrix with each missing call at its mean in the fit, so that no row depends on the others."""
        if not (self.features and self.features.alleles):
            return self
        if fitted and fitted.means:
            return self.filled(fitted.fills_for(self.features))
        if self.has_missing_calls():
            check.advise(
                "X has missing calls, but this fit has no training means for them: it was stored by an earlier "
                "release of blockcd, or was not fitted to genotypes. They stand at the means of the file that is "
                "scored, so each score depends on the other samples. Fit it again, on what read_plink returns."
            )
        return self

    def filled(self, fills: Floats) -> "Matrix":
        """Return the matrix with these values for the missing calls of its columns. NaN leaves a column as it is."""
        return self

    def has_missing_calls(self) -> bool:
        return False

    @property
    def row_products_cost(self) -> float:
        n, d = self.shape
        return n * d * (costs.COPY + costs.MULTIPLY_ADD / 2 * n)

    def product_cost(self, count: int) -> float:
        """Of one read for so many vectors."""
        return self.scan_cost * (1 + (count - 1) / (3 if self.sparse else 10))

    @abstractmethod
    def statistics(self, weights: Floats | None, vector: Floats, centred: bool) -> Statistics:
        """Check every value, and measure every column, in one read of X.

        Without `centred` the centre stays zero. With it, it should remove the means that would cost precision.
        """

    @abstractmethod
    def rmatvec(self, vectors: Floats, needed: Indices | None = None) -> Floats:
        """(m, rows) -> (m, columns): each vector times every column. Those not `needed` may be given as 0."""

    @property
    def has_bounded_products(self) -> bool:
        """Whether `bounded_rmatvec` is far quicker than `rmatvec`."""
        return False

    def bounded_rmatvec(self, vectors: Floats, accuracies: Floats) -> Bounded:
        """The same products, where each vector may be rounded by some share of its norm."""
        products = self.rmatvec(vectors)
        return Bounded(products, np.zeros_like(products))

    def copy_columns(self, features: Indices, out: Array) -> None:
        """Write some columns of X, not centred, into the rows of `out`."""
        raise NotImplementedError

    @property
    def footprint(self) -> float:
        """The bytes that `loaded` would add, or inf if X must stay outside memory."""
        return 0 if self.in_memory else np.inf

    def fits(self, memory: float | None) -> bool:
        """Whether X lies outside memory, but a fit with this budget can take it for a matrix that lies within."""
        return not self.in_memory and self.footprint <= Budget.of(memory).total

    def overhead(self, n_threads: int) -> float:
        """The bytes that a read of X outside memory takes in this process, whatever the budget."""
        return 0.0

    def loaded(self) -> Any:
        """X as it passes for a matrix in memory."""
        return self.X

    def store(self, memory: float | None = None) -> "Store":
        """Exact columns, for one fit. `memory` is the budget of a fit on X outside memory."""
        return Copies(self, self.dtype, self.shape[0])

    @property
    def copy_size(self) -> float:
        """The most bytes that `all_columns` takes. Sparse columns are read where they lie."""
        return 0 if self.sparse else self.entries * np.dtype(self.dtype).itemsize

    def all_columns(self) -> tuple[Columns, Floats]:
        """Return every column, in the form whose products are quickest, and the centre that has been taken from it."""
        every = np.arange(self.shape[1])
        return self.store().fetch(every, np.ones(len(every)), np.zeros_like(every)), self.centre

    def quantised_store(self) -> "Store | None":
        """16-bit copies of columns, if this kind of storage has them."""
        return None

    def matvec(self, features: Indices, coefs: Floats) -> Floats:
        """(m, features) -> (m, rows): some columns times each row of coefficients."""
        return matvec(self.store().fetch(features, np.ones(len(features)), np.zeros_like(features)), coefs, 1)[:, 0]

    def matvec_and_rmatvec(self, features: Indices, coef: Floats, vector: Floats) -> tuple[Floats, Floats]:
        """Both for one vector each, in one read of X where possible."""
        return self.matvec(features, coef[None])[0], self.rmatvec(vector[None])[0]

    def predict(self, coefs: Floats) -> Any:
        """(outputs, columns) -> (rows, outputs), before `statistics`, and with every value of X checked."""
        return self.matvec(np.arange(self.shape[1]), coefs).T

    def __matmul__(self, coefs: Any) -> Floats:
        coefs = check.finite("the right side of @", coefs)
        if coefs.ndim not in (1, 2) or len(coefs) != self.shape[1]:
            raise ValueError(f"the right side of @ must have {self.shape[1]} rows, but its shape is {coefs.shape}")
        return self.predict(np.atleast_2d(coefs.T)).reshape(-1, *coefs.shape[1:])

    def toarray(self) -> Floats:
        """All of its values.

        Returns
        -------
        array
            Dense, and in float64.
        """
        (n, d), every = self.shape, np.arange(self.shape[1])
        check.room("X as a dense array", 8.0 * n * d)
        return self.store(np.inf).fetch(every, np.ones(d), 0 * every).dense(0, n).T + self.centre

    def predict_rows(self, rows: Indices, features: Indices, coefs: Floats) -> Iterator[tuple[Indices, Floats]]:
        """Bands of some rising rows, each with the product (m, band) of some rising columns, not centred."""
        yield rows, self.matvec(features, coefs)[:, rows] + coefs @ self.centre[features, None]

    def counts(self) -> Array | None:
        """The number of non-zeros in each column, if it pays to skip the short ones in `rmatvec`."""
        return None

    def gram(self, weights: Floats | None) -> Floats:
        """The weighted inner products of all columns. By default it takes a read of X for each strip of them."""
        n, d = self.shape
        shares = np.full(n, 1 / n) if weights is None else weights
        gram = np.empty((d, d))
        width = max(GRAM_STRIP // n, 1)
        for first in range(0, d, width):
            strip = np.arange(first, min(first + width, d))
            columns = self.store().fetch(strip, np.ones(len(strip)), np.zeros_like(strip))
            gram[strip] = self.rmatvec(columns.dense(0, n) * shares)
        return (gram + gram.T) / 2

    def can_reduce(self, features: Indices, side: int, budget: Budget) -> bool:
        """Whether X, outside memory, has the `grams` of `Tiled`, and room for those of some rising columns."""
        return False

    def sampled_gram(self, rows: Indices, weights: Floats, scales: Floats) -> Floats:
        """The weighted products of scaled columns and a last one of ones, on some rows."""
        gram, weights = np.empty((len(scales) + 1,) * 2), np.bincount(rows, weights, self.shape[0]).astype(float)
        np.multiply(self.gram(weights), np.outer(scales, scales), out=gram[:-1, :-1])
        gram[-1] = gram[:, -1] = np.append(self.rmatvec(weights[None]) * scales, weights.sum())
        return gram

    def kernel_product(self, vectors: Floats, weights: Floats) -> Floats:
        """(m, rows) -> (m, rows): each vector times X diag(weights) X'."""
        return self.matvec(np.arange(self.shape[1]), self.rmatvec(vectors) * weights)

    def band(self, rows: slice | Indices) -> Any:
        """Some rows less the centre, as an array or as CSR."""
        raise NotImplementedError

    def rows(self, factors: Floats) -> Lines:
        """The rows, with each column times a factor, for the dual solver."""
        raise NotImplementedError

    def row_products(self, factors: Floats) -> Floats:
        """The inner products of those rows."""
        raise NotImplementedError

    def take_rows(self, rows: Indices) -> Any:
        """Some rows of the caller's X, stored as it is."""
        return self.X[rows]

    def take_columns(self, features: Indices) -> Any:
        """Some rising columns of the caller's X."""
        if hasattr(self.X, "__getitem__"):
            return self.X[:, features]
        self.copy_columns(features, out := np.empty((len(features), self.shape[0]), self.dtype))
        return out.T

    def inherit(self, whole: Any, rows: Indices) -> None:  # noqa: B027 (optional)
        """Learn that these are some rows of another matrix of this kind, whose work may be shared."""


class Store(ABC):
    """Hands the columns of working sets to one fit."""

    capacity = sys.maxsize  # columns that are sure to fit

    @abstractmethod
    def fetch(self, features: Indices, scale: Floats, outputs: Indices) -> Columns:
        """One column for each entry of `features`, which may repeat."""

    def holds(self, features: Indices) -> bool:
        """Whether to fetch these columns would copy nothing."""
        return True

    def room_for(self, features: Indices) -> int:
        """How many of the leading features fit together. They may repeat."""
        return len(features)

    def fits(self, features: Indices) -> bool:
        return self.room_for(features) == len(features)


class InPlace(Store):
    def __init__(self, lines: Lines) -> None:
        self.lines = lines

    def fetch(self, features: Indices, scale: Floats, outputs: Indices) -> Columns:
        return Columns(self.lines, features, scale, outputs)


class Copies(Store):
    """Copies each column when it is first asked for. A copy reads as the column divided by its `steps`."""

    def __init__(self, matrix: Matrix, dtype: Any, span: int) -> None:
        d = matrix.shape[1]
        self.matrix, self.used, self.buffer = matrix, 0, np.empty((0, span), dtype)
        self.slots, self.steps, self.centre = np.full(d, -1, np.intp), np.ones(d), np.zeros(d)

    def copy(self, features: Indices, slots: slice) -> None:
        self.matrix.copy_columns(features, self.buffer[slots])
        self.centre[slots] = self.matrix.centre[features]

    def holds(self, features: Indices) -> bool:
        return bool((self.slots[features] >= 0).all())

    def fetch(self, features: Indices, scale: Floats, outputs: Indices) -> Columns:
        (n, d), new = self.matrix.shape, np.sort(features[self.slots[features] < 0])
        if len(new):
            new = new[np.diff(new, prepend=-1) > 0]  # `np.unique` hashes, at ten times the cost
            first, self.used = self.used, self.used + len(new)
            if self.used > len(self.buffer):
                grown = aligned((min(d, GROWTH * self.used), self.buffer.shape[1]), self.buffer.dtype)
                grown[:first] = self.buffer[:first]
                self.buffer = grown
            self.slots[new] = np.arange(first, self.used)
            ranges = threads.pieces(len(new), costs.COPY * len(new) * n, len(new) // FEWEST_COPIES)
            threads.each(lambda a, b: self.copy(new[a:b], slice(first + a, first + b)), ranges)
        slots = self.slots[features]
        return Columns(Lines(self.buffer, self.centre, length=n), slots, scale * self.steps[slots], outputs)


def matvec(columns: Columns, coefs: Floats, n_outputs: int) -> Floats:
    """(m, coordinates) -> (m, outputs, rows), for exact columns. Threads split rows at whole bytes of any format."""
    n = columns.length
    scores: Floats = np.zeros((len(coefs), n_outputs, n))
    work = 0 if columns.sparse else columns.cost * len(coefs)
    ranges = threads.pieces(-(-n // GRAIN), work, n // SHORTEST_PIECE)
    threads.each(lambda a, b: columns.matvec(coefs, scores, GRAIN * a, min(GRAIN * b, n)), ranges)
    return scores


def check_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"{name} must be 2-D with at least one row and one column, but its shape is {shape}")
