"""The columns of a problem behind a column of ones, and the Hessian of the loss in their coefficients.

A *coordinate* is a place in an array of the shape (outputs, 1 + columns), whose first column holds the intercepts.
These go with columns that are less their centre. Nothing here depends on how X is stored, or makes all of it dense.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._data.matrix.moments import products_about_centre
from ..._datafit import Datafit
from ..._model.canonical import Canonical
from ..._util import threads
from ..._util import validation as check
from ..._util.types import Floats, Indices
from .hessian import Hessian, over_outputs

STRIP = 2**24  # scores that are held at a time


class Design:
    """A *direction* is a vector with a value for every coordinate. Methods take several, as rows."""

    def __init__(self, problem: Canonical) -> None:
        self.problem = problem
        self.matrix = problem.matrix
        self.n_rows, d = problem.matrix.shape
        self.n_outputs = problem.layout.n_outputs
        self.width = 1 + d
        self.size = self.n_outputs * self.width

    def coordinates(self, columns: Indices, intercepts: bool, first_output: int = 0) -> Indices:
        """Return those of some columns of X, output by output."""
        places = np.append(0, 1 + columns) if intercepts else 1 + columns
        return (self.width * np.arange(first_output, self.n_outputs)[:, None] + places).ravel()

    def point(self, coef: Floats, intercept: Floats | float) -> Floats:
        """Return the coordinates of the caller's coefficients."""
        coef = np.atleast_2d(coef)
        centred = intercept - self.problem.datafit.base + coef @ self.matrix.centre
        return np.column_stack([centred * self.problem.needs_intercept_step, coef]).ravel()

    def readings(self, coords: Indices) -> Floats:
        """Return the rows whose products with a point are the caller's coefficients, less the `base` of the loss."""
        check.room("this number of coefficients", 24.0 * len(coords) * self.size)
        outputs, places = np.divmod(coords, self.width)
        rows = np.zeros((len(coords), self.n_outputs, self.width))
        rows[np.arange(len(coords)), outputs, places] = 1
        intercepts = np.flatnonzero(places == 0)
        rows[intercepts, outputs[intercepts], 1:] = -self.matrix.centre
        return rows.reshape(len(coords), self.size)

    def spread(self, coords: Indices, values: Floats) -> Floats:
        """Return directions that are zero outside some coordinates."""
        directions = np.zeros((len(values), self.size))
        directions[:, coords] = values
        return directions

    def strips(self, count: int) -> Iterator[slice]:
        """Cut so many directions into runs whose scores may be held at once."""
        height = max(STRIP // (self.n_outputs * max(self.n_rows, self.width)), 1)
        for top in range(0, count, height):
            threads.checkpoint()
            yield slice(top, min(top + height, count))

    def unit_strips(self, coords: Indices) -> Iterator[tuple[slice, Floats]]:
        """Yield runs of some coordinates, each with the scores of a unit step in them."""
        for strip in self.strips(len(coords)):
            yield strip, self.scores(self.spread(coords[strip], np.eye(strip.stop - strip.start)))

    def scores(self, directions: Floats) -> Floats:
        """Return the change in the scores along each direction, as (directions, outputs, rows)."""
        rows = directions.reshape(-1, self.width)
        used = np.flatnonzero(rows[:, 1:].any(axis=0))
        if len(used):
            scores = self.matrix.matvec(used, np.ascontiguousarray(rows[:, 1 + used]))
        else:
            scores = np.zeros((len(rows), self.n_rows))
        scores += rows[:, :1]
        return scores.reshape(len(directions), self.n_outputs, self.n_rows)

    def products(self, vectors: Floats) -> Floats:
        """The transpose of `scores`."""
        rows = np.ascontiguousarray(vectors.reshape(-1, self.n_rows))
        return np.column_stack([rows.sum(axis=1), self.matrix.rmatvec(rows)]).reshape(len(vectors), self.size)

    def gram(self, places: Indices, weights: Floats) -> Floats:
        """Return the products of the columns at some rising places. The weights must all have one sign."""
        check.room("the Hessian of this number of columns", 32.0 * len(places) ** 2)
        products = products_about_centre(self.matrix, places[places > 0] - 1, weights)
        return products if len(places) == len(products) else products[1:, 1:]


@dataclass
class Expansion:
    """The loss to second order about the scores z, which include any offsets. u and h are as in `Datafit`."""

    design: Design
    datafit: Datafit
    z: Floats
    loss: float
    u: Floats
    h: Floats

    @classmethod
    def at(cls, design: Design, datafit: Datafit, point: Floats, expected: bool = True) -> "Expansion":
        """The curvature is Fisher's information if it is `expected`, and otherwise the Hessian itself."""
        (z,) = design.scores(point[None])
        if datafit.offset is not None:
            z += datafit.offset
        return cls.of_scores(design, datafit, z, expected)

    @classmethod
    def of_scores(cls, design: Design, datafit: Datafit, z: Floats, expected: bool = True) -> "Expansion":
        loss, u, h = datafit.evaluate(z)
        return cls(design, datafit, z, loss, u, datafit.information(z, h) if expected else h)

    @cached_property
    def curved(self) -> Callable[[Floats], Floats]:
        """What gives the change in u along each of some changes in the scores."""
        if not self.datafit.has_hessian:
            return lambda dz: self.datafit.hessian_product(self.h, dz)
        product = self.datafit.hessian(self.z)
        return lambda dz: product(dz[:, 0])[:, None]

    def gradient(self, u: Floats) -> Floats:
        """Return the gradient in all coordinates, given derivatives in the scores."""
        return self.design.products((u * self.datafit.shares)[None])[0]

    def times(self, dz: Floats) -> Floats:
        """Return the Hessian's product with each of some directions, given their scores."""
        return self.design.products(self.curved(dz) * self.datafit.shares)


@dataclass
class Information(Hessian):
    """The Hessian of an expansion in some rising coordinates."""

    expansion: Expansion
    coords: Indices

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.coords)

    def product(self, v: Floats) -> Floats:
        design = self.expansion.design
        return self.expansion.times(design.scores(design.spread(self.coords, v[None])))[0, self.coords]

    def matrix(self) -> Floats:
        expansion = self.expansion
        design, datafit = expansion.design, expansion.datafit
        if not datafit.separable:
            check.room("the Hessian of this number of columns", 32.0 * self.size**2)
            H = np.empty((self.size, self.size))
            for strip, dz in design.unit_strips(self.coords):
                H[strip] = expansion.times(dz)[:, self.coords]
            return (H + H.T) / 2
        outputs, places = np.divmod(self.coords, design.width)
        distinct, positions = np.unique(places, return_inverse=True)
        curvatures = datafit.row_hessians(expansion.h) * datafit.shares
        has_coordinates = np.isin(np.arange(design.n_outputs), outputs)
        curvatures *= np.outer(has_coordinates, has_coordinates)[:, :, None]
        return over_outputs(curvatures, outputs, positions, lambda rows: (design.gram(distinct, own) for own in rows))

    def sizes(self, H: Floats) -> Floats:
        """Return what each diagonal entry of its matrix was before anything cancelled in it."""
        expansion = self.expansion
        if expansion.datafit.separable:
            return H.diagonal().copy()
        squares = np.append(1, expansion.design.problem.squares)
        return squares[self.coords] * float(expansion.datafit.average(expansion.h[0]))
