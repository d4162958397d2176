"""What a solver may ask of X."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .. import _threads
from .._kernels.columns import Columns
from .._kernels.lines import Lines
from .._types import Array, Floats, Indices


class Survey(NamedTuple):
    mean: Floats
    variance: Floats
    product: Floats


class Store(ABC):
    """Hands the columns of a working set to one fit."""

    @abstractmethod
    def fetch(self, features: Indices, scale: Floats, outputs: Indices) -> Columns:
        """One column for each entry of `features`, which may repeat."""


class InPlace(Store):
    def __init__(self, lines: Lines) -> None:
        self.lines = lines

    def fetch(self, features: Indices, scale: Floats, outputs: Indices) -> Columns:
        return Columns(self.lines, features, scale, outputs)


class Design(ABC):
    """X less a `centre` for each column, which `survey` chooses. All arithmetic is in float64.

    Row weights sum to 1, and None stands for equal ones.
    """

    X: Any
    centre: Floats
    entries: int  # the number of stored values
    scan_cost: float  # of one `correlate`, in rough nanoseconds
    gram_cost: float
    sparse = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape

    @abstractmethod
    def survey(self, weights: Floats | None, vector: Floats, centred: bool) -> Survey:
        """Check every value, and measure every column and its product with a vector, in one read of X.

        Without `centred` the centre is zero. With it, the centre removes at least those means that are
        large enough to cost precision.
        """

    @abstractmethod
    def correlate(self, vectors: Floats, needed: Indices | None = None) -> Floats:
        """(m, rows) -> (m, columns): each vector times every column. Those not `needed` may be given as 0."""

    def counts(self) -> Array | None:
        """The number of non-zeros in each column, if it pays to skip the short ones in `correlate`."""
        return None

    @abstractmethod
    def gram(self, weights: Floats | None) -> Floats:
        """The weighted inner products of all columns."""

    @abstractmethod
    def store(self, memory: float | None = None) -> Store:
        """Exact columns. `memory` is the budget of a fit on X outside memory."""

    def rows(self, factors: Floats) -> Lines:
        """The rows, with each column times a factor. Only the dual solver asks, and only X in memory can."""
        raise ValueError("the hinge loss needs X in memory; the squared_hinge loss does not")

    def rounded_store(self) -> Store | None:
        """16-bit copies of columns, if this kind of storage has them. It must then implement `multiply`."""
        return None

    def multiply(self, features: Indices, coefs: Floats) -> Floats:
        """(m, features) -> (m, rows): some columns times each row of coefficients."""
        columns = self.store().fetch(features, np.ones(len(features)), np.zeros_like(features))
        return combine(columns, coefs, 1)[:, 0]

    def scatter(self, features: Indices, coef: Floats) -> Floats:
        """A coefficient for every column. Those of a repeated feature add up."""
        return np.bincount(features, coef, self.shape[1]).astype(float, copy=False)

    def multiply_and_correlate(self, features: Indices, coef: Floats, vector: Floats) -> tuple[Floats, Floats]:
        """`multiply` and `correlate` for one vector each, in one read of X where possible."""
        return self.multiply(features, coef[None])[0], self.correlate(vector[None])[0]


def combine(columns: Columns, coefs: Floats, n_outputs: int) -> Floats:
    """(m, coordinates) -> (m, outputs, rows), for exact columns."""
    n = columns.length
    scores: Floats = np.zeros((len(coefs), n_outputs, n))
    # Short pieces of a column would waste the reads that bring them in.
    ranges = [(0, n)] if columns.sparse else _threads.pieces(n, columns.cost * len(coefs), n // 1000)
    _threads.each(lambda start, stop: columns.combine(coefs, scores, start, stop), ranges)
    return scores


def check_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"{name} must be 2-D with at least one row and one column, but its shape is {shape}")
