"""Losses of a score z, each shifted so that its infimum is 0.

The solver holds scores as an array of shape (..., outputs, rows), and labels in the form that `prepare` gives.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from . import _validation as check
from ._kernels.lines import constant
from ._kernels.vectors import softplus, softplus_slack
from ._types import Floats

TINY = np.finfo(float).tiny
ROUNDING = 1e-13  # how far rounding may carry a dual point outside its domain


class Parabola(NamedTuple):
    """curvature/2 u^2 + slope u, for u from `lowest` to `highest`."""

    curvature: Floats | float
    slope: Floats
    lowest: Floats | float = -np.inf
    highest: Floats | float = np.inf


class Loss(ABC):
    """Base class for your own smooth convex loss.

    Write `value`, `derivative` and `curvature` for 1-D arrays of labels y and scores z. Add `conjugate` to get
    a duality gap. `tol` is relative to the objective, so shift the loss to make its infimum 0.
    """

    @abstractmethod
    def value(self, y: Floats, z: Floats) -> Floats:
        """The loss of each row."""

    @abstractmethod
    def derivative(self, y: Floats, z: Floats) -> Floats:
        """Its derivative in z."""

    @abstractmethod
    def curvature(self, y: Floats, z: Floats) -> Floats:
        """Its second derivative in z."""

    def conjugate(self, y: Floats, u: Floats) -> Floats:
        """The supremum over z of u z - value(y, z), and inf where there is none."""
        raise NotImplementedError


class Family:
    """What the solver asks of a loss."""

    name: str
    of_residual = False  # depends on z - y alone, so that offsets can move into y
    open_ended = False  # approaches its infimum without reaching it
    kinked = False  # has no curvature in places, so that Newton steps start damped
    nonnegative = True
    has_conjugate = True
    dual_curvature: float | None = None  # the least of the conjugate's, if the loss has a `parabola`

    def prepare(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        """Check the labels; return them as `evaluate` wants them, and the number of outputs.

        `counted` indexes the rows of positive weight.
        """
        return one_column(y)[None], 1

    def verify(self, y: Floats, z: Floats) -> None:
        """Raise if the loss contradicts itself near z."""

    def first_intercept(self, y: Floats, weights: Floats, offset: Floats | None) -> Floats:
        """A good intercept for a model with no columns."""
        return np.zeros(1)

    def evaluate(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """Values, derivatives and curvatures."""
        raise NotImplementedError

    def slack(self, y: Floats, z: Floats, u: Floats) -> Floats:
        """loss(z) + conjugate(u) - u z, or a close bound above it: the loss's share of the duality gap."""
        raise NotImplementedError

    def parabola(self, y: Floats, z: Floats) -> Parabola:
        """The conjugate, or its model where the scores are z, for the dual solver."""
        raise NotImplementedError

    def stiffness(self, y: Floats, z: Floats, h: Floats) -> Floats | float:
        """A cautious curvature, towards which Newton steps are damped."""
        return float(h.mean()) or 1.0

    def bend(self, h: Floats, dz: Floats) -> Floats:
        """The change in the derivatives along dz."""
        return h * dz

    def reach(self, u: Floats) -> float:
        """The largest factor up to 1 that is known to keep u in the conjugate's domain."""
        return 1.0


class Squared(Family):
    name = "squared"
    dual_curvature = 1.0
    of_residual = True

    def prepare(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        tasks = np.ascontiguousarray(y.reshape(len(y), -1).T)
        return tasks, len(tasks)

    def first_intercept(self, y: Floats, weights: Floats, offset: Floats | None) -> Floats:
        pivot = y[:, weights.argmax()]  # makes the mean of a constant exact
        return pivot + (y - pivot[:, None]) @ weights

    def evaluate(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        residual = z - y
        return 0.5 * residual * residual, residual, constant(1.0, residual.shape)

    def slack(self, y: Floats, z: Floats, u: Floats) -> Floats:
        return 0.5 * (z - y - u) ** 2

    def parabola(self, y: Floats, z: Floats) -> Parabola:
        return Parabola(1.0, y)


class Logistic(Family):
    """Labels are held as 1 - 2y, so that the loss is softplus(label * z)."""

    name = "logistic"
    dual_curvature = 4.0
    open_ended = True

    def prepare(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        return 1 - 2 * two_classes(self.name, y, counted, 0)[None], 1

    def first_intercept(self, y: Floats, weights: Floats, offset: Floats | None) -> Floats:
        odds = np.log((y < 0) @ weights) - np.log((y > 0) @ weights)
        return odds if offset is None else odds - offset @ weights

    def evaluate(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        return softplus(y, z)

    def slack(self, y: Floats, z: Floats, u: Floats) -> Floats:
        return softplus_slack(y, z, u, ROUNDING)

    def parabola(self, y: Floats, z: Floats) -> Parabola:
        z = np.clip(z, -100, 100)
        z = np.where(y * z > 15, 15 * y, z)  # beyond it, u is too near its bound to be told from it
        _, u, h = softplus(y, z)
        return Parabola(1 / h, z - u / h, np.minimum(y, 0), np.maximum(y, 0))

    def stiffness(self, y: Floats, z: Floats, h: Floats) -> float:
        return 0.25


class Multinomial(Family):
    """Labels are held one-hot. The "curvatures" are the probabilities p, for the Hessian diag(p) - p p'."""

    name = "multinomial"
    open_ended = True

    def prepare(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        y = one_column(y)
        check.require("y", (y >= 0) & (y == np.floor(y)), "multinomial labels are 0, 1, ..., K - 1", y)
        present, count = np.unique(y[counted]), int(y.max()) + 1
        if len(present) < 2:
            raise ValueError("y has one class among the rows of positive weight, and two are needed")
        if len(present) < count:
            missing = np.argmin(np.append(present, -1) == np.arange(len(present) + 1))
            raise ValueError(f"y has no row of positive weight in class {missing}: labels are 0, 1, ..., K - 1")
        check.room("y, which has too many classes,", 12 * 8 * count * len(y))
        return (y == np.arange(count)[:, None]).astype(float), count

    def first_intercept(self, y: Floats, weights: Floats, offset: Floats | None) -> Floats:
        logs = np.log(y @ weights) - (0 if offset is None else offset @ weights)
        return logs - logs.mean()

    def evaluate(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        z = z - z.max(axis=-2, keepdims=True)
        p = np.exp(z)
        total = p.sum(axis=-2, keepdims=True)
        p /= total
        return np.log(total) - (y * z).sum(axis=-2, keepdims=True), p - y, p

    def slack(self, y: Floats, z: Floats, u: Floats) -> Floats:
        q, z = y + u, z - z.max(axis=0)
        if q.min() < -ROUNDING:
            return np.full(z.shape, np.inf)
        q = np.maximum(q, TINY)
        return q * (np.log(q) - z + np.log(np.exp(z).sum(axis=0)))

    def stiffness(self, y: Floats, z: Floats, h: Floats) -> float:
        return 1 / len(y)

    def bend(self, h: Floats, dz: Floats) -> Floats:
        return h * (dz - (h * dz).sum(axis=-2, keepdims=True))


class Poisson(Family):
    """Half the deviance. Labels are held as two rows: the counts and their logarithms."""

    name = "poisson"
    open_ended = True

    def prepare(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        y = one_column(y)
        check.require("y", y >= 0, "Poisson counts must be at least 0", y)
        return self.with_logs(y[None]), 1

    @staticmethod
    def with_logs(counts: Floats) -> Floats:
        return np.concatenate([counts, np.log(np.where(counts > 0, counts, 1))])

    def first_intercept(self, y: Floats, weights: Floats, offset: Floats | None) -> Floats:
        mean = y[:1] @ weights
        if mean[0] == 0:
            raise ValueError("y is 0 on every row of positive weight, so a Poisson intercept has no optimum")
        if offset is None:
            return np.log(mean)
        top = offset[:, weights > 0].max()
        return np.log(mean) - top - np.log(np.exp(np.minimum(offset - top, 0)) @ weights)

    def evaluate(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        # Past `ceiling` the exponential goes on as a parabola, so that a wild start stays finite.
        counts, ceiling = y[:1], 300
        ratio, unit = z - y[1:], np.where(counts > 0, counts, 1)
        capped = np.minimum(z, ceiling) - y[1:]
        beyond, mean, excess = ratio - capped, unit * np.exp(capped), np.expm1(capped)
        values = np.where(counts > 0, counts * (excess - ratio), mean) + mean * beyond * (1 + beyond / 2)
        return values, mean * (1 + beyond) - counts, mean

    def slack(self, y: Floats, z: Floats, u: Floats) -> Floats:
        q = y[:1] + u
        if q.min() < -ROUNDING * q.max():
            return np.full(z.shape, np.inf)
        return self.evaluate(self.with_logs(np.where(q > 1e-150, q, 0)), z)[0]

    def stiffness(self, y: Floats, z: Floats, h: Floats) -> Floats:
        return np.maximum(h, y[:1])


class Huber(Family):
    """The Huber loss of the residual r: r^2 / 2 up to |r| = delta, and delta (|r| - delta / 2) beyond."""

    name = "huber"
    of_residual = True
    kinked = True

    def __init__(self, delta: float = 1.0) -> None:
        self.delta = check.number("delta", delta, positive=True)

    def __repr__(self) -> str:
        return f"Huber(delta={self.delta:g})"

    def first_intercept(self, y: Floats, weights: Floats, offset: Floats | None) -> Floats:
        return np.median(y[:, weights > 0], axis=1)

    def evaluate(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        residual = z - y
        u = np.clip(residual, -self.delta, self.delta)
        return u * (residual - 0.5 * u), u, (u == residual).astype(float)

    def slack(self, y: Floats, z: Floats, u: Floats) -> Floats:
        residual = z - y
        best = np.clip(residual, -self.delta, self.delta)
        return (best - u) * (residual - 0.5 * (best + u))

    def stiffness(self, y: Floats, z: Floats, h: Floats) -> Floats:
        return self.delta / np.maximum(np.abs(z - y), self.delta)

    def reach(self, u: Floats) -> float:
        return self.delta / max(float(np.abs(u).max()), self.delta)


class Margin(Family):
    """Losses of the margin y z, for y in {-1, 1}."""

    def prepare(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        return two_classes(self.name, y, counted, -1)[None], 1


class SquaredHinge(Margin):
    name = "squared_hinge"
    dual_curvature = 0.5
    kinked = True

    def evaluate(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        short = np.maximum(1 - y * z, 0)
        return short * short, -2 * y * short, np.where(short > 0, 2.0, 0.0)

    def slack(self, y: Floats, z: Floats, u: Floats) -> Floats:
        short, half = 1 - y * z, -0.5 * y * u
        if half.min() < -ROUNDING * half.max():
            return np.full(z.shape, np.inf)
        return (np.maximum(short, 0) - half) ** 2 + 2 * np.maximum(half, 0) * np.maximum(-short, 0)

    def parabola(self, y: Floats, z: Floats) -> Parabola:
        return Parabola(0.5, y, np.where(y > 0, -np.inf, 0), np.where(y > 0, 0, np.inf))

    def stiffness(self, y: Floats, z: Floats, h: Floats) -> Floats:
        return 2 / np.maximum(y * z, 1)


class Hinge(Margin):
    """Not smooth: only the dual solver takes it."""

    name = "hinge"

    def evaluate(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        short = np.maximum(1 - y * z, 0)
        return short, -y * (short > 0), np.zeros(z.shape)

    def slack(self, y: Floats, z: Floats, u: Floats) -> Floats:
        short = 1 - y * z
        return np.maximum(short, 0) + y * u * short

    def parabola(self, y: Floats, z: Floats) -> Parabola:
        return Parabola(0.0, y, np.minimum(-y, 0), np.maximum(-y, 0))


class Custom(Family):
    """The user's `Loss`, which sees only 1-D arrays."""

    nonnegative = False

    def __init__(self, loss: Loss) -> None:
        self.loss, self.name = loss, type(loss).__name__
        self.has_conjugate = type(loss).conjugate is not Loss.conjugate

    def call(self, method: str, y: Floats, z: Floats) -> Floats:
        labels = np.broadcast_to(y, z.shape).flatten()
        with np.errstate(all="ignore"):  # the line search may try wild scores
            out = np.asarray(getattr(self.loss, method)(labels, z.flatten()), float)
        if out.shape != (z.size,) and not (out.ndim == 0 and method == "curvature"):
            raise ValueError(f"loss.{method} must return one value per row, not shape {out.shape}")
        return np.full(z.size, out).reshape(z.shape)

    def verify(self, y: Floats, z: Floats) -> None:
        """A convex function rises by no less than its first slope says, and no more than its last."""
        if not np.isfinite(self.call("curvature", y, z)).all():
            raise ValueError("loss.curvature is not finite at zero coefficients")
        step = 1e-3 * (1 + np.abs(z))
        low, high = (self.call("value", y, at) for at in (z, z + step))
        least, most = (step * self.call("derivative", y, at) for at in (z, z + step))
        noise = 1e-3 * np.abs(least).max() + 1e-12 * np.abs(low).max()
        if ((high - low < least - noise) | (high - low - noise > most)).any():
            raise ValueError("loss.derivative is not the derivative of loss.value, or the loss is not convex")

    def evaluate(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        h = self.call("curvature", y, z)
        if h.min() < -ROUNDING * h.max():
            raise ValueError(f"loss.curvature returned {h.min():.3g}, but the loss must be convex")
        return self.call("value", y, z), self.call("derivative", y, z), np.maximum(h, 0)

    def slack(self, y: Floats, z: Floats, u: Floats) -> Floats:
        value, conjugate = self.call("value", y, z), self.call("conjugate", y, u)
        slack = np.nan_to_num(value + conjugate - u * z, nan=np.inf, posinf=np.inf)
        if slack.min() < -1e-8 * (np.abs(value) + np.abs(u * z)).max():
            raise ValueError("loss.conjugate is wrong: value(y, z) + conjugate(y, u) fell below u z")
        return np.maximum(slack, 0) + 2e-16 * (np.abs(value) + np.abs(u * z))


FAMILIES = {kind.name: kind for kind in (Squared, Logistic, Multinomial, Poisson, Huber, Hinge, SquaredHinge)}


def family_of(loss: Any) -> Family:
    if isinstance(loss, Family):
        return loss
    if isinstance(loss, Loss):
        return Custom(loss)
    if not isinstance(loss, str):
        raise TypeError(f"loss must be a name or an instance of a subclass of blockcd.Loss, not {loss!r}")
    return FAMILIES[check.choice("loss", loss, FAMILIES)]()


def one_column(y: Floats) -> Floats:
    if y.size != len(y):
        raise ValueError(f"y has {y.shape[1]} columns, but only the squared loss takes more than one")
    return y.ravel()


def two_classes(name: str, y: Floats, counted: Any, negative: int) -> Floats:
    y = one_column(y)
    check.require("y", (y == 1) | (y == negative), f"labels for the {name} loss are {negative} and 1", y)
    if y[counted].min() == y[counted].max():
        raise ValueError("y has one class among the rows of positive weight, and two are needed")
    return y
