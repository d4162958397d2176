"""The map between the caller's coefficients and the solver's coordinates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._util.types import Floats, Indices, constant


@dataclass(frozen=True)
class Layout:
    """Coordinates are the columns in `order`, which sorts them by group, each repeated for every output, times `scale`.

    `lower` and `upper` are the caller's bounds, or None.
    """

    n_features: int
    n_outputs: int
    order: Indices | None
    scale: Floats | None
    lower: Floats | None
    upper: Floats | None

    def locate(self, coords: Indices) -> tuple[Indices, Indices]:
        """The column and the output of each coordinate."""
        places, outputs = coords, np.zeros(len(coords), np.intp)
        if self.n_outputs > 1:
            places, outputs = np.divmod(coords, self.n_outputs)
        return places if self.order is None else self.order[places], outputs

    def factors(self, features: Indices) -> Floats:
        """What turns a coordinate into the caller's coefficient, and a column of X into the coordinate's."""
        return np.ones(len(features)) if self.scale is None else 1 / self.scale[features]

    def coordinates(self, coef: Floats) -> Floats:
        """From all of the caller's coefficients."""
        return self.flatten(coef.reshape(self.n_outputs, -1) * (1 if self.scale is None else self.scale))

    def unscale(self, features: Indices | slice, values: Floats) -> Floats:
        """The caller's coefficients, from some coordinates. One that sat on a bound does so exactly."""
        if self.scale is None:
            return values
        scale = self.scale[features]
        coefs = values / scale
        for bound, clip in ((self.lower, np.maximum), (self.upper, np.minimum)):
            if bound is not None:
                bound = bound[features] if bound.ndim else bound
                coefs = np.where(values == bound * scale, bound, clip(coefs, bound))
        return coefs

    def without_bounds(self, coords: Indices) -> "Layout":
        """Return the layout in which the columns of some coordinates have no bounds."""
        if not len(coords):
            return self
        unbounded = np.isin(np.arange(self.n_features), self.locate(coords)[0])
        lower = None if self.lower is None else np.where(unbounded, -np.inf, self.lower)
        upper = None if self.upper is None else np.where(unbounded, np.inf, self.upper)
        return replace(self, lower=lower, upper=upper)

    def flatten(self, values: Floats) -> Floats:
        """From (..., outputs, columns) to (..., coordinates)."""
        values = values if self.order is None else values[..., self.order]
        return values.swapaxes(-1, -2).reshape(*values.shape[:-2], -1)

    def gradient(self, products: Floats) -> Floats:
        """The gradient in the coordinates, from that in the caller's coefficients."""
        return np.ascontiguousarray(self.flatten(products if self.scale is None else products / self.scale))

    def repeat(self, value: Any) -> Floats:
        """A number or one value per column, for each coordinate. A number takes no memory."""
        if not getattr(value, "ndim", 0):
            return constant(value, (self.n_features * self.n_outputs,))
        return np.repeat(value if self.order is None else value[self.order], self.n_outputs)
