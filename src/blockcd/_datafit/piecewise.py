"""Losses whose conjugate is a `Parabola`.

Such a loss is the largest of u (z - kink) - threshold |u| - curvature/2 u^2, for u in an interval.
"""

from functools import cached_property

import numpy as np

from .._util.types import TINY, Floats
from .base import ROUNDING, Parabola, Separable


class Piecewise(Separable):
    """An implementation writes `conjugate`. It is smooth if that has some curvature."""

    strictly_convex = False

    def conjugate(self, y: Floats) -> Parabola:
        """Of the rows with these labels. Its interval holds zero."""
        raise NotImplementedError

    def conjugate_model(self, z: Floats) -> Parabola:
        return self.conjugate(self.y)

    def rows(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        curvature, kink, lowest, highest, threshold = self.conjugate(y)
        beyond = z - kink
        if threshold:
            beyond -= np.clip(beyond, -threshold, threshold)
        if not self.smooth:
            u = np.where(beyond > 0, highest, lowest * (beyond < 0))
            return u * beyond, u, np.zeros(z.shape)
        u = np.minimum(np.maximum(wanted := beyond / curvature, lowest), highest)
        curved = (u == wanted) & (beyond != 0) if threshold else u == wanted
        return u * (beyond - curvature / 2 * u), u, curved / curvature

    def row_gaps(self, y: Floats, z: Floats, u: Floats) -> Floats:
        (curvature, kink, lowest, highest, threshold), best = self.conjugate(y), self.rows(y, z)[1]
        if np.abs(u - np.clip(u, lowest, highest)).max() > ROUNDING * np.abs(u).max():
            return np.full(z.shape, np.inf)
        return (best - u) * (z - kink - curvature / 2 * (best + u)) - threshold * (np.abs(best) - np.abs(u))

    def dual_scale(self, u: Floats) -> float:
        ends = np.where(u > 0, *self.conjugate(self.y)[3:1:-1])
        return 1 / float(np.divide(u, ends, out=np.ones(u.shape), where=ends != 0).max(initial=1))

    def safe_curvature(self, z: Floats, h: Floats) -> Floats:
        """That of reweighted least squares, which falls with the distance from a kink."""
        curvature, kink, lowest, highest, threshold = self.conjugate(self.y)
        apart = np.abs(np.abs(z - kink) - threshold)
        return 1 / np.maximum(2 * apart / (highest - lowest), curvature)

    def guess_intercept(self, z: Floats | None) -> Floats:
        """The best one if the loss is piecewise linear, where its slope passes zero. Otherwise a median."""
        _, kink, lowest, highest, threshold = self.conjugate(self.y)
        kinks = kink if z is None else kink - z[0]
        down, up = (self.shares * (1 if self.smooth else end) for end in (-lowest, highest))
        if threshold:
            kinks, jumps = np.concatenate([kinks - threshold, kinks + threshold]), np.concatenate([down, up])
        else:
            jumps = down + up
        kinks, jumps = kinks[jumps > 0], jumps[jumps > 0]
        order = kinks.argsort()
        ends = (jumps[order].cumsum() - down.sum()).searchsorted([-ROUNDING / 10, ROUNDING / 10])
        return kinks[order[np.minimum(ends, len(kinks) - 1)]].mean(keepdims=True)

    def best_intercept(self, z: Floats) -> Floats:
        return super().best_intercept(z) if self.smooth else self.guess_intercept(z)

    def subgradient(self, z: Floats, balanced: bool) -> Floats:
        """If it is to be `balanced`, the rows at a kink each go the same share of their way to make the mean zero."""
        _, kink, _, _, threshold = self.conjugate(self.y)
        blur = ROUNDING * (np.abs(z) + np.abs(kink) + threshold)
        low, high = (self.rows(self.y, z + side * blur + side * TINY)[1] for side in (-1, 1))
        u = np.clip(0, low, high)
        room = (low if (excess := self.average(u)[0]) > 0 else high) - u
        return u + room * min(-excess / total, 1) if balanced and (total := self.average(room)[0]) else u

    @cached_property
    def unit(self) -> float:  # type: ignore[override]
        if self.smooth:
            return 1.0
        _, kink, _, _, threshold = self.conjugate(self.y)
        return float(self.average(np.abs(kink))) + threshold or 1.0


class Envelope(Piecewise):
    """`width` times the Moreau envelope of a piecewise linear loss, at scores moved by `width` times a dual point.

    It is a Huber loss, whose curvature is 1 whatever the units of y.
    """

    name = "envelope"

    def __init__(self, loss: Piecewise, width: float, dual: Floats) -> None:
        for name in ("n_rows", "n_outputs", "weights", "shares", "offset", "base"):
            setattr(self, name, getattr(loss, name))
        _, kink, lowest, highest, self.threshold = loss.conjugate(loss.y)
        self.y = np.array(np.broadcast_arrays(kink - width * dual[0], width * lowest, width * highest))

    def conjugate(self, y: Floats) -> Parabola:
        return Parabola(1.0, y[0], y[1], y[2], self.threshold)
