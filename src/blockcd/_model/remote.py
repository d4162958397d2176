"""Tall data whose y is a Dask array too. Every vector of n numbers stays on the workers, in the blocks of X's rows.

A read is one Dask computation, and returns sums over the rows: losses, gradients and Gram matrices. Least squares needs
only one of these, since a few rows with the same means and covariances then stand in for all.
"""

import re
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._data.matrix import Matrix, is_lazy, resident, tile
from .._data.matrix.dense import FAR, SHORTEST_BAND, TILE
from .._datafit import Datafit, Separable, general_form
from .._kernels import inner_products
from .._regulariser import Layout, Regulariser
from .._util import threads
from .._util import validation as check
from .._util.types import Array, Floats, Indices

ROWS_PER_COLUMN, MOST_COORDINATES = 10, 2000  # of data that counts as tall. Its Hessian comes back from every read
PILOT_ROWS, MOST_LABELS = 2000, 1000  # values of y that come back, for a first intercept and for the classes
SAMPLED_ROWS, LEAST_STRIDE = 3000, 10  # for each coordinate, in a first fit that saves about half of the reads
CACHED_ENTRIES = 2**19  # entries of X that stay in cache
LEAST_EIGENVALUE = 1e-7  # of correlations whose root keeps enough digits. Below it, rows are factorised
NAMED_ROW = re.compile(r"(?:y|sample_weight|offset)\[(\d+)")  # how an error about one entry opens


class Block(NamedTuple):
    top: int
    X: Any
    y: Floats
    weights: Floats
    offset: Floats | None


def is_tall(X: Any, y: Any, datafit: Datafit) -> bool:
    """Row counts that are unknown are taken to be large."""
    if not (
        is_lazy(X) and is_lazy(y) and X.ndim == 2 and datafit.smooth and datafit.separable and datafit.has_conjugate
    ):
        return False
    narrow = y.ndim == 1 or (y.ndim == 2 and datafit.quadratic)
    return narrow and X.shape[1] <= MOST_COORDINATES and not X.shape[0] < ROWS_PER_COLUMN * X.shape[1]


class Rows:
    def __init__(self, X: Any, y: Any, weights: Any, offset: Any) -> None:
        from .._data.matrix import chunked  # it imports Dask

        self.X = X = chunked.with_known_chunks(X).rechunk({1: -1})
        self.shape = X.shape
        named = {"y": y, "sample_weight": weights, "offset": offset}
        self.vectors = [chunked.along_rows(name, value, X) for name, value in named.items()]

    def thinned(self, stride: int) -> "Rows":
        """Evenly spaced rows, which the workers hold, in blocks no taller than those of X."""
        import dask

        height = max(self.X.chunks[0])
        arrays = [
            one if one is None else one[::stride].map_blocks(copy, dtype=one.dtype).rechunk({0: height})
            for one in (self.X, *self.vectors)
        ]
        return Rows(*dask.persist(*arrays))

    def read(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """The sum of a task over the blocks, in their order."""
        from .._data.matrix import chunked

        return chunked.over_rows(partial(on_block, task), [self.X, *self.vectors], arguments)


def on_block(task: Callable[..., Any], top: int, X: Any, y: Any, weights: Any, offset: Any, *arguments: Any) -> Any:
    try:
        y, offset = check.finite("y", y), None if offset is None else check.finite("offset", offset)
        weights = np.ones(len(y)) if weights is None else check.vector("sample_weight", weights, len(y), "row")
        check.require("sample_weight", weights >= 0, "a weight must be at least 0", weights)
    except ValueError as error:
        raise among_all_rows(error, top) from None
    with threads.limit(1):
        return task(Block(top, X, y, weights, offset), *arguments)


def among_all_rows(error: ValueError, top: int) -> ValueError:
    """Return the error of a block that starts at the row `top`, with its row counted from the start of the data."""
    message = str(error)
    if found := NAMED_ROW.match(message):
        return ValueError(f"{message[: found.start(1)]}{top + int(found[1])}{message[found.end(1) :]}")
    return ValueError(f"in the rows from {top} on, {message}")


class Survey(NamedTuple):
    """The columns' moments, and some rows of (y, offset): a few of each label, and an even sample."""

    moments: tile.Moments
    labels: Array
    sample: list[tuple[Floats, Floats, Floats | None]]

    def __add__(self, other: Any) -> "Survey":
        return Survey(
            self.moments + other.moments, few(np.append(self.labels, other.labels)), self.sample + other.sample
        )


def few(labels: Array) -> Array:
    """The least of the distinct ones, and the greatest."""
    distinct = np.unique(labels)
    return distinct if len(distinct) <= MOST_LABELS else np.append(distinct[: MOST_LABELS - 1], distinct[-1])


def survey(block: Block, stride: int) -> Survey:
    moments = tile.statistics(block.X, (block.top, block.weights, 0 * block.weights), range(block.X.shape[1]))
    rows = slice(-block.top % stride, None, stride)
    sample = (
        block.y[rows].copy(),
        block.weights[rows].copy(),
        None if block.offset is None else block.offset[rows].copy(),
    )
    return Survey(moments, few(block.y[block.weights > 0]), [sample])


def weight(block: Block) -> float:
    return float(block.weights.sum())


def measure(rows: Rows) -> Survey:
    """Checks every value."""
    found: Survey = rows.read(survey, rows.shape[0] // PILOT_ROWS + 1)
    if not found.moments.weight:
        raise ValueError("sample_weight is all zero: at least one weight must be positive")
    return found


# Least squares


def weighted_bands(block: Block, centre: Floats, total: float) -> Any:
    """Of [1, X, y - offset], less a centre and times the roots of the weights."""
    X, y = tile.checked(block.X), block.y.reshape(len(block.y), -1)
    y = y if block.offset is None else y - check.by_output(block.offset, *y.shape).T
    X, d, roots = X.tocsr() if sp.issparse(X) else X, X.shape[1], np.sqrt(block.weights / total)
    for top in range(0, len(y), height := max(SHORTEST_BAND, TILE // 8 // d, 2 * d)):
        rows = slice(top, top + height)
        band = np.ones((len(centre), len(y[rows])))
        band[1 : d + 1], band[d + 1 :] = (X[rows].toarray() if sp.issparse(X) else X[rows]).T, y[rows].T
        band -= centre[:, None]
        yield np.multiply(band, roots[rows], out=band)


def products(block: Block, centre: Floats, total: float) -> Any:
    return sum(map(inner_products, weighted_bands(block, centre, total)))


class Factor(NamedTuple):
    R: Floats

    def __add__(self, other: Any) -> "Factor":
        return Factor(np.asarray(np.linalg.qr(np.vstack([self.R, other.R]), "r")))


def factor(block: Block, centre: Floats, total: float) -> Factor:
    return sum((Factor(band.T) for band in weighted_bands(block, centre, total)), Factor(np.zeros((0, len(centre)))))


def stand_in(rows: Rows) -> tuple[Floats, Floats, float]:
    """A small X and y with the weighted means and covariances of all the rows, and so with the same objective.

    The total weight of all the rows is returned too.
    """
    found, (_, d) = measure(rows), rows.shape
    y, offsets = (
        np.concatenate([one[0] for one in found.sample]),
        [one[2] for one in found.sample if one[2] is not None],
    )
    y = y.reshape(len(y), -1)
    y = y - check.by_output(np.concatenate(offsets), *y.shape).T if offsets else y
    centre, total = np.concatenate([[0], found.moments.mean, np.median(y, axis=0)]), found.moments.weight
    gram = rows.read(products, centre, total)
    means, covariances = gram[0, 1:] / gram[0, 0], gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]
    varies = np.append(found.moments.variance > 0, covariances.diagonal()[d:] > 0)
    scale = np.sqrt(np.where(varies, covariances.diagonal(), 1))
    values, vectors = np.linalg.eigh(
        np.where(varies & varies[:, None], covariances / scale / scale[:, None], np.eye(len(scale)))
    )
    root = (
        np.sqrt(values)[:, None] * vectors.T * scale
        if values[0] > LEAST_EIGENVALUE
        else rows.read(factor, centre, total).R[1:, 1:]
    )
    root = root * varies * np.sqrt(len(root))
    points = centre[1:] + means * varies + np.vstack([root, -root])
    return points[:, :d], points[:, d:], float(total)


# Any other loss


class Binding(NamedTuple):
    """What a block needs in order to be scored. Its `labels` join its own y, so that every block sees every class."""

    datafit: Any
    labels: Floats
    total: float
    mean: Floats  # or zeros, if there is no intercept
    pivot: Floats  # the part of that which must leave X before a product
    change: Callable[[Any, Matrix], Any] | None = None  # see `CanonicalRemote.with_loss`

    def bind(self, block: Block) -> Separable:
        n, offset = len(block.y), block.offset
        offset = None if offset is None else np.concatenate([offset, np.zeros((len(self.labels), *offset.shape[1:]))])
        try:
            part = self.datafit.bind(np.append(block.y, self.labels), None, offset).part(slice(n))
        except ValueError as error:
            raise among_all_rows(error, block.top) from None
        part.weights = part.shares = block.weights / self.total
        return self.change(part, resident(tile.checked(block.X))) if self.change else part

    def run(self, block: Block, task: Callable[..., Any], *arguments: Any) -> Any:
        return task(self.bind(block), resident(tile.checked(block.X)), *arguments)

    @property
    def means_left(self) -> Floats:
        """What is left to take from the columns of a band, to centre them."""
        return self.mean - self.pivot

    def run_in_bands(self, block: Block, task: Callable[..., Any], *arguments: Any) -> Any:
        """Each band of X is then read from memory once, and no large vector lands on fresh pages."""
        return reduce(add, (task(self.bind(band), self.less_pivot(band.X), *arguments) for band in bands_of(block)))

    def less_pivot(self, X: Any) -> Matrix:
        X = tile.checked(X)
        return resident(tile.shifted(X, self.pivot)) if sp.issparse(X) else tile.about(X, self.pivot)


def bands_of(block: Block) -> Iterator[Block]:
    X = tile.checked(block.X)
    X = X.tocsr() if sp.issparse(X) else X
    n = len(block.y)
    height = max(CACHED_ENTRIES * n // max(X.size, 1), 4 * X.shape[1])
    for top in range(0, n, height):
        rows = slice(top, top + height)
        offset = None if block.offset is None else block.offset[rows]
        yield Block(block.top + top, X[rows], block.y[rows], block.weights[rows], offset)


@dataclass(frozen=True)
class CanonicalRemote:
    """As `Canonical`, with scores (X - binding.mean) w + b + offset. Its `datafit` has only a sample of the rows."""

    rows: Rows
    binding: Binding
    datafit: Datafit
    regulariser: Regulariser
    layout: Layout
    coef_shape: tuple[int, ...]
    fit_intercept: bool
    mean: Floats
    variance: Floats
    null_intercept: Floats  # a guess
    null_loss: float  # and the loss there on the sample
    factors: Indices | None = None
    is_identified: bool = False
    structure = overlap = None

    def over_rows(self, task: Callable[..., Any], *arguments: Any) -> Any:
        return self.rows.read(self.binding.run, task, *arguments)

    def over_bands(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """Do the same for a task that reads X often. It gets X less `binding.pivot`, in bands that stay in cache."""
        return self.rows.read(self.binding.run_in_bands, task, *arguments)

    def with_loss(self, change: Callable[[Datafit, Matrix], Datafit]) -> "CanonicalRemote":
        """Each block makes the change to its own part of the loss. The sample keeps the loss as it was."""
        return replace(self, binding=self.binding._replace(change=change))

    @property
    def total_weight(self) -> float:
        return float(self.binding.total)

    @property
    def squares(self) -> Floats:
        return self.variance + (self.mean - self.binding.mean) ** 2

    def thinned(self) -> "CanonicalRemote | None":
        """The same problem on a sample of the rows, if that is small beside them. Its solution is a good start."""
        stride = self.rows.shape[0] // (SAMPLED_ROWS * (self.regulariser.size + 1)) | 1
        if stride < LEAST_STRIDE:
            return None
        total = (rows := self.rows.thinned(stride)).read(weight)
        return replace(self, rows=rows, binding=self.binding._replace(total=total)) if total else None

    @property
    def diagonal(self) -> Floats:
        """Of the Hessian at the null point, roughly."""
        scores = self.null_intercept[:, None] + np.zeros(self.datafit.n_rows)
        return self.squares * (float(self.datafit.average(self.datafit.evaluate(scores)[2]).mean()) or 1.0)


def refused_rows(block: Block, datafit: Datafit, labels: Floats) -> list[str]:
    """Return the error for the block's first y that the loss refuses, in a list that is empty if there is none."""
    try:
        datafit.bind(np.append(block.y, labels), None)
    except ValueError as error:
        found = NAMED_ROW.match(str(error))
        if found and int(found[1]) < len(block.y):
            return [str(among_all_rows(error, block.top))]
    return []


def require_fit_for_loss(rows: Rows, datafit: Datafit, labels: Floats, sample: Floats) -> None:
    """Check the values of y that came back. Their places mean nothing to the caller, so a read finds the row."""
    try:
        datafit.bind(labels, None)  # whether these alone will do, since no block can tell
        datafit.bind(np.append(sample, labels), None)
    except ValueError:
        if messages := rows.read(refused_rows, datafit, labels):
            raise ValueError(messages[0]) from None
        raise


def pilot(rows: Rows, datafit: Datafit, fit_intercept: bool) -> tuple[Binding, Datafit, Floats, Floats]:
    """What binds the blocks; the loss on a sample and on each label; and the means and the variances of X."""
    found = measure(rows)
    (total, _, mean, variance, *_), labels = found.moments, found.labels
    if datafit.response not in ("class", "probability"):
        labels = labels[[0, -1]]
    datafit, centre = general_form(datafit, labels), mean * fit_intercept
    y, sizes, offsets = zip(*found.sample, strict=True)
    require_fit_for_loss(rows, datafit, labels, np.concatenate(y))
    weights, offset = np.concatenate([*sizes, np.full(len(labels), total / rows.shape[0])]), None
    if offsets[0] is not None:
        offset = np.concatenate([*offsets, np.zeros((len(labels), *offsets[0].shape[1:]))])
    sampled = datafit.bind(np.concatenate([*y, labels]), weights / weights.sum(), offset)
    return (
        Binding(datafit, labels, total, centre, np.where(mean * mean > FAR * variance, centre, 0)),
        sampled,
        mean,
        variance,
    )
