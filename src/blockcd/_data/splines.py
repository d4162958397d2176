"""The natural cubic splines of one feature, for the additive models and for formulas."""

from dataclasses import dataclass

import numpy as np

from .._util.types import Floats

CLOSEST_KNOTS = 1e-7  # as a share of the range; a cubic through closer ones would magnify rounding noise
RANK_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Curves:
    """The basis functions of one feature: a vector-valued B-spline on its range, which is mapped to [0, 1]."""

    low: float
    high: float
    knots: Floats
    coefs: Floats
    degree: int

    @classmethod
    def through(cls, values: Floats, shares: Floats, df: int) -> "Curves":
        """Centred, orthonormal functions for sorted, distinct values with positive shares that sum to 1."""
        from scipy.interpolate import make_interp_spline  # it is slow to import

        low, high = float(values[0]), float(values[-1])
        if low == high:  # one zero column, so that every feature has a group
            return cls(low, high, np.array([0.0, 1.0]), np.zeros((1, 1)), 0)
        unit = (values - low) / (high - low)
        knots = unit[np.linspace(0, len(unit) - 1, min(df + 1, len(unit))).round().astype(np.intp)]
        knots = knots[np.diff(knots, prepend=-1) > CLOSEST_KNOTS]
        knots[-1] = 1
        if len(values) > df + 1 and len(knots) > 2:
            spline = make_interp_spline(knots, np.eye(len(knots)), k=3, bc_type="natural")
        else:  # the data say nothing about what lies between the knots, and straight lines cannot overshoot
            spline = make_interp_spline(knots, np.eye(len(knots)), k=1)

        # These functions sum to 1, so one is redundant. So do B-splines, so moving their coefficients centres them.
        columns = spline(unit)[:, 1:]
        mean = shares @ columns
        _, sizes, axes = np.linalg.svd(np.sqrt(shares)[:, None] * (columns - mean), full_matrices=False)
        kept = sizes > RANK_TOLERANCE * sizes[0]
        return cls(low, high, spline.t, (spline.c[:, 1:] - mean) @ (axes[kept].T / sizes[kept]), spline.k)

    def __call__(self, x: Floats, linear: bool) -> Floats:
        from scipy.interpolate import BSpline

        spline = BSpline.construct_fast(self.knots, self.coefs, self.degree)
        width, nearest = self.high - self.low or 1, np.clip(x, self.low, self.high)
        unit = (nearest - self.low) / width
        values = spline(unit)
        if linear and self.degree and (outside := x != nearest).any():
            values[outside] += ((x - nearest)[outside] / width)[:, None] * spline(unit[outside], nu=1)
        return values
