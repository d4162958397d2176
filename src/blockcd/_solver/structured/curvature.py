"""The smooth part of a structured problem. Its *variables* are the coordinates, and then any intercepts."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._model.canonical import Canonical
from ..._util.types import Floats, Indices
from ..linalg.design import STRIP, Design, Expansion, Information
from ..linalg.of_model import LARGEST_FACTORISED
from ..monitor import Report

FEW_VARIABLES = 400  # their whole Hessian is made, whatever the shape of X
MOSTLY_ZERO = 0.02  # a Hessian with no larger a share of non-zeros is held as a sparse matrix


class Operator(NamedTuple):
    """A Hessian that is too large to hold."""

    product: Callable[[Floats], Floats]
    diagonal: Floats

    def __matmul__(self, v: Floats) -> Floats:
        return self.product(v)


class Variables:
    """The map from the variables to the coordinates of a `Design`."""

    def __init__(self, problem: Canonical) -> None:
        self.problem = problem
        self.design = design = Design(problem)
        layout = problem.layout
        self.n_coords = problem.regulariser.size
        self.features, self.outputs = layout.locate(np.arange(self.n_coords))
        intercepts = design.width * np.arange(layout.n_outputs * problem.needs_intercept_step)
        ones = np.ones(len(intercepts))
        self.places = np.append(self.outputs * design.width + 1 + self.features, intercepts)
        self.factors = np.append(layout.factors(self.features), ones)
        self.size = len(self.places)

        # The mean square of each column. One of zeros may still be tied to others, and gets a typical value.
        squares = problem.squares[self.features] * self.factors[: self.n_coords] ** 2
        typical = np.median(squares[squares > 0]) if squares.any() else 1.0
        self.squares = np.append(np.where(squares > 0, squares, typical), ones)

    def scores(self, directions: Floats) -> Floats:
        """Return the change in the scores along each row."""
        return self.design.scores(self.design.spread(self.places, directions * self.factors))

    def gradient(self, u: Floats) -> Floats:
        """Return the gradient, given the derivatives in the scores."""
        (products,) = self.design.products((u * self.problem.datafit.shares)[None])
        return products[self.places] * self.factors

    def report(self, x: Floats) -> Report:
        problem = self.problem
        layout = problem.layout
        support = np.flatnonzero(x[: self.n_coords])
        features, outputs = self.features[support], self.outputs[support]
        values = layout.unscale(features, x[support])
        intercept = np.zeros(layout.n_outputs)
        if problem.needs_intercept_step:
            centres = np.bincount(outputs, problem.matrix.centre[features] * values, layout.n_outputs)
            intercept = problem.datafit.base + x[self.n_coords :] - centres
        if problem.datafit.shift_invariant:
            intercept -= intercept.mean()
        return outputs * layout.n_features + features, values, intercept


class Curvature:
    """The Hessian of an expansion in the variables. It keeps the last block that it has made."""

    def __init__(self, variables: Variables, expansion: Expansion) -> None:
        self.variables = variables
        self.expansion = expansion
        self.diagonal = variables.squares * (float(expansion.datafit.average(expansion.h).mean()) or 1.0)  # roughly
        self.held = np.zeros(0, np.intp)
        self.block: Any = np.zeros((0, 0))
        self.most_held = int(np.clip(2 * expansion.z.size, FEW_VARIABLES, LARGEST_FACTORISED))
        if self.is_diagonal:
            self.held = np.arange(variables.size)
            self.block = self.of_sparse_rows()
        elif variables.size <= FEW_VARIABLES:
            self.hold(np.arange(variables.size))

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether a large X has one entry in each row, as in the smoothing of a signal. An intercept adds a border."""
        matrix = self.variables.problem.matrix
        is_plain = self.expansion.datafit.separable and len(self.expansion.z) == 1
        is_large = self.variables.size > FEW_VARIABLES
        return is_plain and is_large and matrix.sparse and matrix.has_rows and matrix.entries <= matrix.shape[0]

    def of_sparse_rows(self) -> Any:
        variables = self.variables
        matrix = variables.problem.matrix
        rows = sp.hstack([np.ones((matrix.shape[0], 1)), matrix.band(slice(None))], format="csr")
        rows = rows[:, variables.places] @ sp.diags_array(variables.factors)
        return sp.csr_array(rows.T @ sp.diags_array(self.expansion.h[0] * self.expansion.datafit.shares) @ rows)

    def hold(self, chosen: Indices) -> None:
        places = self.variables.places[chosen]
        ranks = places.argsort().argsort()
        factors = self.variables.factors[chosen]
        block = Information(self.expansion, np.sort(places)).matrix()[np.ix_(ranks, ranks)]
        block *= factors
        block *= factors[:, None]
        is_sparse = len(block) > FEW_VARIABLES and np.count_nonzero(block) <= MOSTLY_ZERO * block.size
        self.held = chosen
        self.block = sp.csr_array(block) if is_sparse else block

    def product(self, v: Floats) -> Floats:
        if len(self.held) == self.variables.size:
            return self.block @ v
        return self.variables.gradient(self.expansion.curved(self.variables.scores(v[None]))[0])

    def restricted(self, basis: Any) -> Any:
        """Return the Hessian along the columns of a CSR basis: as an array, as a sparse matrix, or as an `Operator`."""
        used = np.flatnonzero(np.diff(basis.indptr))
        size = self.variables.size
        if not np.isin(used, self.held).all() and len(used) <= self.most_held:
            self.hold(np.arange(size) if size <= min(self.most_held, 4 * len(used)) else used)
        if np.isin(used, self.held).all():
            within = basis[self.held].T
            return within @ (within @ self.block).T
        count = basis.shape[1]
        if count <= LARGEST_FACTORISED and count * max(self.expansion.z.size, size) <= STRIP:
            dz = self.variables.scores(basis.T.toarray())
            du = self.expansion.curved(dz) * self.expansion.datafit.shares
            return du.reshape(count, -1) @ dz.reshape(count, -1).T
        return Operator(lambda v: basis.T @ self.product(basis @ v), basis.T @ self.diagonal)
