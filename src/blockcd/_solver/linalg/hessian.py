"""The Hessian interface: the second derivative of a loss in some coordinates, however it is found.

    class            file                 is known by
    Stored           hessian.py           its entries: the H of a `QuadraticProblem`, or any other once it is assembled
    BlockDiagonal    block_diagonal.py    the dense blocks along its diagonal
    OnColumns        on_columns.py        some columns of X, and the curvature of each row
    ThroughOperator  on_columns.py        some columns of X, and a product with the Hessian in the scores
    OfModel          of_model.py          a quadratic model, which may centre its columns or be stored itself
    Streamed         newton/streamed.py   reads of an X that cannot be held
    Information      design.py            any matrix and any loss, for standard errors, proofs and structured problems

An implementation writes `product` and `matrix`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from itertools import combinations_with_replacement

import numpy as np

from ..._kernels import Columns, Lines, Model
from ..._util.types import TINY, Floats, Indices
from .cholesky import Cholesky
from .null_space import FLAT, null_space

Grams = Callable[[Floats], Iterable[Floats]]


class Hessian(ABC):
    size: int

    @abstractmethod
    def product(self, v: Floats) -> Floats:
        """Return its product with a vector."""

    @abstractmethod
    def matrix(self) -> Floats:
        """Return all of its entries, in a new array."""

    def diagonal(self) -> Floats:
        """Return its diagonal, or an estimate that will do as a preconditioner."""
        return self.matrix().diagonal()

    def factor(self, ridge: Floats | float = 0.0) -> Cholesky:
        """Return the Cholesky factor of its sum with a diagonal."""
        return Cholesky.of_sum(self.matrix(), ridge)

    def null_space(self) -> Floats:
        """Return an orthonormal basis of its flat directions, as columns."""
        return null_space(self.matrix())

    def stored(self) -> "Stored":
        """Return it assembled, with columns that sweeps can read."""
        return Stored.of(self.matrix())


class Stored(Hessian):
    """Coordinate j is the line `slots[j]` of a symmetric matrix, for the output `outputs[j]`.

    Outputs do not interact, and all share that matrix.
    """

    def __init__(self, lines: Lines, slots: Indices, outputs: Indices, n_outputs: int = 1) -> None:
        self.lines, self.slots, self.outputs = lines, slots, outputs
        self.size = len(slots)
        self.n_outputs = n_outputs

    @classmethod
    def of(cls, matrix: Floats | Lines) -> "Stored":
        """The matrix is read where it lies, so a later change to it shows."""
        lines = matrix if isinstance(matrix, Lines) else Lines(matrix)
        return cls(lines, np.arange(lines.count), np.zeros(lines.count, np.intp))

    @property
    def widest(self) -> int:
        """The most entries that a line holds."""
        return self.lines.widest

    def block(self, which: Indices, outputs: Indices, n_outputs: int) -> "Stored":
        """Return the Hessian of some of its coordinates, each for an output of its own."""
        return Stored(self.lines, self.slots[which], outputs, n_outputs)

    def columns(self) -> Columns:
        return Columns(self.lines, self.slots, np.ones(self.size), self.outputs)

    def model(self, coef: Floats, gradient: Floats, value: float) -> Model:
        """Return the quadratic with this Hessian, and with a gradient and a value at `coef`, which it will move."""
        model = Model(self.columns(), coef, gradient, self.n_outputs, is_gram=True)
        model.reset(value, 0.0)
        return model

    def product(self, v: Floats) -> Floats:
        return self.columns().scores(v, self.n_outputs)[self.outputs, self.slots]

    def matrix(self) -> Floats:
        columns = self.columns()
        entries = columns.dense(0, columns.length)[:, self.slots]
        return np.ascontiguousarray(entries * (self.outputs[:, None] == self.outputs))


def over_outputs(curvatures: Floats, outputs: Indices, places: Indices, grams: Grams) -> Floats:
    """Assemble a Hessian from one weighted Gram matrix for each pair of outputs.

    `curvatures` is each row's Hessian in its scores, as (outputs, outputs, rows). `grams` gives a Gram matrix for each
    row of some weights. Coordinate j is its column `places[j]`, for the output `outputs[j]`.
    """
    pairs = [pair for pair in combinations_with_replacement(range(len(curvatures)), 2) if curvatures[pair].any()]
    H = np.zeros((len(places), len(places)))
    if not pairs:
        return H
    for (a, b), gram in zip(pairs, grams(np.array([curvatures[pair] for pair in pairs])), strict=True):
        rows = np.flatnonzero(outputs == a)
        columns = np.flatnonzero(outputs == b)
        block = gram[np.ix_(places[rows], places[columns])]
        H[np.ix_(rows, columns)] = block
        H[np.ix_(columns, rows)] = block.T
    return H


def pseudo_inverse(H: Floats) -> Floats:
    """Return the inverse of a small Hessian away from its flat directions, whatever the units."""
    if not len(H):
        return H
    scale = 1 / np.sqrt(np.maximum(H.diagonal(), TINY**0.5))
    return np.linalg.pinv(H * scale * scale[:, None], FLAT, hermitian=True) * scale * scale[:, None]
