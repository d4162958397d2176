"""Flat directions among free coordinates. The solver is spared them, and its answer is the one closest to zero."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from ..._util.types import Array, Floats
from ..linalg.null_space import FLAT, REFINED
from .fit import Fit
from .recession import Variables


class Flats:
    """One coordinate is `held` at zero for each flat direction, as R drops an aliased column.

    The loss cannot tell a point from one that is moved along these directions, so the optimum is unchanged.
    """

    def __init__(self, problem: Any, variables: Variables, flat: Any) -> None:
        """The columns of `flat` are the directions, in the variables."""
        self.layout, count = problem.layout, len(variables.coords)
        is_lone = (flat != 0).sum(axis=0) == 1  # such a direction is one variable, which needs only to be held
        self.lone = variables.coords[np.flatnonzero((flat[:, is_lone] != 0).sum(axis=1)[:count])]
        flat = flat[:, ~is_lone]
        flat = flat.toarray() if sp.issparse(flat) else flat

        moving = np.flatnonzero(flat[:count].any(axis=1))
        flat = without_intercepts_alone(flat, moving)
        self.coords = variables.coords[moving]
        self.features, self.outputs = self.layout.locate(self.coords)
        self.factors = self.layout.factors(self.features)
        # To hold the largest level of a factor leaves the other columns best conditioned.
        self.pivots = qr(flat[moving].T, mode="r", pivoting=True)[1][: flat.shape[1]] if flat.size else moving
        self.held = np.append(self.lone, self.coords[self.pivots])

        coefs, intercepts = variables.unscaled(flat)
        self.basis, triangle = np.linalg.qr(coefs[moving] / self.factors[:, None])
        self.intercepts = np.linalg.solve(triangle.T, intercepts.T).T  # those that go with the basis

    def start(self, coef: Floats) -> Floats:
        """Return coefficients with the same loss whose held coordinates are zero."""
        coordinates = coef[self.outputs, self.features] / self.factors
        coordinates -= self.basis @ np.linalg.solve(self.basis[self.pivots], coordinates[self.pivots])
        coef = coef.copy()
        coef[self.outputs, self.features] = coordinates * self.factors
        coef[self.layout.locate(self.held)[::-1]] = 0
        return coef

    def least_norm(self, fit: Fit) -> Fit:
        """Of the fits with the same scores, return the limit of ridge."""
        coordinates = fit.coef[self.outputs, self.features] / self.factors
        amounts = coordinates @ self.basis
        least = coordinates - self.basis @ amounts
        least[np.abs(least) <= REFINED * np.abs(coordinates).max(initial=0)] = 0
        coef = fit.coef.copy()
        coef[self.outputs, self.features] = least * self.factors
        return Fit(coef, fit.intercept - self.intercepts @ amounts)


def without_intercepts_alone(flat: Floats, moving: Array) -> Floats:
    """Return the combinations of some orthonormal directions that move a coefficient. No intercept can be held."""
    _, sizes, turns = np.linalg.svd(flat[moving], full_matrices=False)
    return flat @ turns[sizes > FLAT**0.5].T
