"""The datafit interface: a convex function f of the whole array of scores z = X w + b + offset.

A datafit owns y, the row weights s, which sum to 1, and the offsets. Scores have the shape (outputs, rows). Its
derivatives are per unit of weight: the gradient of f is s u, and its Hessian is modelled by diag(s h). So where f is
a weighted mean over rows, u and h are the derivatives of each row's own loss. Where it couples the rows, h may be any
diagonal that stands in for the Hessian: a line search guards each step, and the certificate does not rest on it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from .._kernels.losses.base import CompiledLoss
from .._kernels.vectors import total_mean
from .._util import validation as check
from .._util.types import TINY, Array, Floats, Indices
from .cone import ZERO, Cone

ROUNDING = 1e-13  # how far rounding may carry a dual point outside its domain
FAR_END = 1e7  # a score at which every tail has vanished, even that of a Tweedie power of 1.9999
INTERCEPT_STEPS = 6  # of Newton's method, from a start that is already good
SHORT_MOVE = 0.1  # of a score, along which the curvature of an exponential tail changes by a tenth
BESIDE_KINK = 1e-3  # of the width of a parabolic piece: few rows lie so near to where their curvature jumps


class Parabola(NamedTuple):
    """curvature/2 u^2 + slope u + threshold |u|, for u from `lowest` to `highest`."""

    curvature: Floats | float
    slope: Floats
    lowest: Floats | float = -np.inf
    highest: Floats | float = np.inf
    threshold: float = 0.0


class FoldOrder(NamedTuple):
    """The order in which rows are dealt into folds."""

    units: Indices  # rows of one unit share a fold
    keys: list[Array]  # by which the rows are sorted. The last counts most


class Datafit(ABC):
    """An instance holds the parameters of a loss, and `bind` gives it data. Only `evaluate` must be written.

    The gap comes from `fenchel_gap` if the loss `has_conjugate`, and otherwise from its `lower_bound`.
    """

    name: str
    lower_bound = -np.inf  # of f
    has_conjugate = False
    smooth = True  # if not, it has a `conjugate_model` that is exact
    quadratic = False  # it is |z - y|^2 / 2, and so its own model
    of_residual = False  # it depends on z - y alone, so offsets and the mean can move into y
    exponential_tail = False  # it nears its infimum without reaching it, and its curvature changes at most as exp|dz|
    # Such a loss says which way that is, by `falling_signs` or `recession_cone`
    strictly_convex = True  # if not, it has no curvature in places, and Newton steps start damped
    couples_outputs = False  # a row's Hessian is not diagonal: it is diag(h) - h h', and `hessian_product` is written
    shift_invariant = False  # a constant added to all scores changes nothing
    has_hessian = False  # `hessian` is written
    is_compiled = False  # `compiled` is written
    separable = False  # it is a mean over rows
    labels: Any = None  # given if u is the sigmoid of z less these
    linear_beyond = np.inf  # the size of a residual past which the loss is linear in it
    pushed: Floats | float = 0.0  # the part of the offsets that `limit` has added
    lipschitz: float | None = None  # a bound on the curvature
    dual_curvature: float | None = None  # the least of the conjugate's, if it has a `conjugate_model`
    unit = 1.0  # of a score over a derivative: the typical residual, if the loss is not smooth
    response: Literal["value", "count", "probability", "class", "proportion", "risk"] = (
        "value"  # what its scores predict
    )
    score: tuple[str, float] | None = None  # scikit-learn's name for minus this multiple of f
    deals_folds = False  # a count of folds is dealt by `fold_order`, since scikit-learn's splitters would not suit
    # If f is half a mean deviance: whether the dispersion is "fixed" at 1, or that of a "normal" or "gamma" density,
    # or is that of a "quasi" likelihood. None is a loss that is not a likelihood
    family: str | None = None
    trusted_move = 0.0  # of a score, within which `least_curvature` holds. 0 is a loss whose curvature has no bounds

    @property
    def has_classes(self) -> bool:
        """Whether y holds the labels or the counts of classes, of which some rows may show only a part."""
        return self.response in ("class", "probability")

    @property
    def guesses_best_intercept(self) -> bool:
        """Whether `guess_intercept` is exact where there are no coefficients and no offsets."""
        return self.quadratic

    def splitter_labels(self, y: Array) -> Array:
        """Return what a splitter may stratify the rows by."""
        return y

    def fold_order(self, weighted: Array, count: int, ties: Floats | None) -> FoldOrder:
        """Say how the rows are dealt into `count` folds. Rows that are otherwise alike are ordered by `ties`."""
        return FoldOrder(units=np.arange(len(weighted)), keys=[] if ties is None else [ties])

    def require_trainable(self, name: str, labels: Array, weights: Floats) -> None:  # noqa: B027 (optional)
        """Raise if a fold could not be fitted to training rows with these `splitter_labels` and weights."""

    def observe(self, y: Any) -> Floats:
        """The caller's y, as an array with a value or a row for each row of X."""
        return check.finite("y", y)

    def trials(self, y: Floats) -> Floats | None:
        """What multiplies the weight of each row, if it stands for several."""
        return None

    def stratified(self, strata: Indices) -> Self:
        raise ValueError(f"strata are for the cox loss, not the {self.name} loss")

    def bind(self, y: Floats, weights: Floats | None, offset: Any = None, fit_intercept: bool = False) -> Self:
        """The same loss on some data. `weights` are None if all are equal."""
        self = copy(self)
        self.n_rows, self.weights = len(y), weights
        self.shares = np.full(len(y), 1 / len(y)) if weights is None else weights
        self.y, self.n_outputs = self.encode(y, slice(None) if weights is None else weights > 0)
        self.offset = None if offset is None else check.by_output(offset, len(y), self.n_outputs)
        self.base = np.zeros(self.n_outputs)  # the part of the caller's intercept that has moved into y
        if self.of_residual and self.offset is not None:
            self.y, self.offset = self.y - self.offset, None
        check.magnitude("y", float(np.abs(self.y).max()))
        if self.of_residual and fit_intercept:  # a large mean of y would otherwise round every residual
            self.base = self.typical_label()
            self.y = self.y - self.base[:, None]
        return self

    def typical_label(self) -> Floats:
        """Return what to take from y, where the loss depends on the residual alone."""
        return self.guess_intercept(None)

    def encode(self, y: Floats, counted: Any) -> tuple[Floats, int]:
        """Check the labels; return them with rows on the last axis, and the number of outputs.

        `counted` indexes the rows of positive weight.
        """
        return one_column(y)[None], 1

    @abstractmethod
    def evaluate(self, z: Floats) -> tuple[float, Floats, Floats]:
        """f(z), u and h."""

    def evaluate_each(self, scores: Floats) -> tuple[Any, Any, Any]:
        """The same for each of several arrays of scores."""
        losses, u, h = zip(*map(self.evaluate, scores), strict=True)
        return losses, np.array(u), h

    def compiled(self) -> CompiledLoss:
        """Return the same loss in compiled code, if it `is_compiled`. That opens the active-set route."""
        raise NotImplementedError

    def fenchel_gap(self, z: Floats, u: Floats) -> float:
        """f(z) + f*(s u) - s u.z, which is inf outside the conjugate's domain."""
        raise NotImplementedError

    def conjugate_model(self, z: Floats) -> Parabola:
        """Each row's conjugate, or its model where the scores are z, for the dual solver."""
        raise NotImplementedError

    def recession_cone(self) -> Cone:
        """Return the changes in the scores along which f never rises, and falls without ever reaching its infimum."""
        rows = np.flatnonzero(np.tile(self.shares, self.n_outputs))
        return Cone.of_signs(rows, self.falling_signs().ravel()[rows])

    def falling_signs(self) -> Array:
        """Return the sign of the direction in which each score can lower the loss for ever, or 0."""
        return np.zeros((self.n_outputs, self.n_rows))

    def limit(self, cone: Cone, separated: Array) -> Self:
        """Return the loss once the `separated` margins of its cone have grown without limit."""
        upper, lower = cone.upper[separated], cone.lower[separated]
        pushed = np.zeros(self.n_outputs * self.n_rows)
        pushed[lower[lower != ZERO]] = -FAR_END
        pushed[upper[lower == ZERO]] = FAR_END
        self = copy(self)
        self.pushed = pushed.reshape(self.n_outputs, self.n_rows)
        self.offset = self.pushed if self.offset is None else self.offset + self.pushed
        return self

    def with_labels(self, y: Floats) -> Self:
        """Return the same loss with other labels, which are already encoded."""
        self = copy(self)
        self.y = y
        vars(self).pop("unit", None)
        return self

    def dual_scale(self, u: Floats) -> float:
        """The largest factor up to 1 that is known to keep u in the conjugate's domain."""
        return 1.0

    def hessian_product(self, h: Floats, dz: Floats) -> Floats:
        """The change in u along dz, according to the model."""
        return h * dz

    def hessian(self, z: Floats) -> Callable[[Floats], Floats]:
        """What gives the true change in u along each of some vectors, for one output."""
        raise NotImplementedError

    def row_hessians(self, h: Floats) -> Floats:
        """Return each row's Hessian in its scores, as (outputs, outputs, rows)."""
        return self.hessian_product(h, np.eye(len(h))[:, :, None])

    def effective_change(self, h: Floats, dz: Floats, du: Floats) -> Floats:
        """Return a change in the scores less any part that the loss ignores, given the change in u that it makes."""
        return dz

    def damped(self, z: Floats, h: Floats, damping: float) -> Floats:
        """Return the curvatures that lie this share of the way to the safe ones."""
        return h + damping * (self.safe_curvature(z, h) - h)

    def scaling_curvature(self, z: Floats) -> float:
        """A c for which the Fenchel gap at z of s times the gradient is at most c (1 - s)^2."""
        return np.inf

    def diagonal(self, h: Floats) -> Floats:
        """Of each row's Hessian."""
        return h

    def raise_curvature(self, h: Floats, least: float) -> None:
        """Raise h, in place, to about `least` wherever it is lower."""
        np.maximum(h, least, out=h)

    def safe_curvature(self, z: Floats, h: Floats) -> Floats | float:
        """A cautious curvature, towards which Newton steps are damped."""
        return float(h.mean()) or 1.0

    def guess_intercept(self, z: Floats | None) -> Floats:
        """A good intercept to add to some scores, or to none."""
        return np.zeros(self.n_outputs)

    def best_intercept(self, z: Floats) -> Floats:
        """The best one, or nearly: a poor one would undo a warm start."""
        best = intercept = self.guess_intercept(z - self.pushed)
        lowest = np.inf
        for _ in range(INTERCEPT_STEPS):
            with np.errstate(all="ignore"):
                loss, u, h = self.evaluate(z + intercept[:, None])
            if not loss < lowest:
                break
            best, lowest, intercept = intercept, loss, intercept - self.intercept_inverse(h) @ self.average(u)
        return best

    def intercept_hessian(self, h: Floats) -> Floats:
        return np.diag(self.average(h))

    def intercept_inverse(self, h: Floats) -> Floats:
        """The pseudo-inverse of the Hessian in the intercepts."""
        hessian = self.intercept_hessian(h)
        if len(h) == 1:
            return 1 / hessian if hessian[0, 0] > TINY else 0 * hessian
        return np.linalg.pinv(hessian, 10 * ROUNDING, hermitian=True).astype(float)

    @property
    def n_observations(self) -> int:
        """The count in the Bayesian information criterion."""
        return int(np.count_nonzero(self.shares))

    def log_likelihood_constant(self, total_weight: float) -> float:
        """Return the terms of the log-likelihood that depend on neither the scores nor the dispersion."""
        return 0.0

    def information(self, z: Floats, h: Floats) -> Floats:
        """Return the expectation of h under the model, at a dispersion of 1. A canonical link makes that h itself."""
        return h

    def score_residuals(self, z: Floats, u: Floats) -> Callable[[Floats], Floats]:
        """Return what gives each row's part in minus the gradient along some changes in the scores, which it spoils."""
        weighted = -u * self.shares

        def residuals(dz: Floats) -> Floats:
            dz *= weighted
            return dz[:, 0] if len(weighted) == 1 else dz.sum(axis=1)

        return residuals

    def least_curvature(self, z: Floats, h: Floats) -> tuple[Floats, float]:
        """Return curvatures and a factor on their Hessian that are below the truth within `trusted_move` of z.

        By default, a curvature changes at most as exp|dz|, and that of a softmax as the exponential of the range of dz.
        """
        return h, float(np.exp(-2 * self.trusted_move))

    def gradient_curvature(self, z: Floats, h: Floats, gap: float) -> Floats | float:
        """Return a c for each row, such that sum s (u - u*)^2 / (2 c) <= gap for the derivatives u* at the optimum.

        A Lipschitz constant is one. Otherwise the curvature changes at most as exp|dz|, so that a row which moves its
        derivative by m adds at least s m^2 / (2 h + 2 m / 3) to the gap, as in Bernstein's inequality.
        """
        if self.lipschitz:
            return self.lipschitz
        allowed = np.divide(gap, self.shares, out=np.zeros(self.n_rows), where=self.shares > 0)
        largest_move = 2 * allowed / 3 + np.sqrt(2 * allowed * h[0])
        return h[0] + largest_move / 3

    def verify(self, z: Floats) -> None:  # noqa: B027 (optional)
        """Raise if the loss contradicts itself near z."""

    def derivatives(self, z: Floats, rows: Any) -> tuple[Floats, Floats]:
        """u and h on some rows, for the textbook methods. Where rows are coupled, those are all of them."""
        return self.evaluate(z)[1:]

    def held_out(self, z: Floats, rows: Indices) -> Floats:
        """The loss of each of some rows, given their scores, for cross-validation."""
        raise ValueError(f"the {self.name} loss is not a sum over rows, so cross-validation needs a `scoring`")

    @property
    def unit_curvature(self) -> tuple[Floats | None, float]:
        """The weights and the unit of a `Model` whose rows all have a curvature of 1."""
        return (None, 1 / self.n_rows) if self.weights is None else (self.weights[None], 1.0)

    def average(self, values: Array) -> Floats:
        """The weighted mean over rows, which are the last axis."""
        return values @ self.shares


class Separable(Datafit):
    """A weighted mean of the losses of rows, each shifted to an infimum of 0."""

    lower_bound = 0.0
    has_conjugate = separable = True

    @abstractmethod
    def rows(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The loss of each row, and its two derivatives. z may have a further first axis."""

    def row_gaps(self, y: Floats, z: Floats, u: Floats) -> Floats:
        """loss(z) + conjugate(u) - u z of each row."""
        raise NotImplementedError

    def evaluate(self, z: Floats) -> tuple[Any, Floats, Floats]:
        values, u, h = self.rows(self.y, z)
        return total_mean(values, self.weights), u, h

    def evaluate_each(self, scores: Floats) -> tuple[Any, Any, Any]:
        return self.evaluate(scores)

    def fenchel_gap(self, z: Floats, u: Floats) -> float:
        gaps = self.row_gaps(self.y, z, u)
        total = total_mean(gaps if self.weights is None else np.where(self.weights > 0, gaps, 0), self.weights)
        return max(total, 0) if total < np.inf else np.inf

    def part(self, rows: slice) -> Self:
        """The terms of some rows. They keep their shares, so values and averages add up over the parts."""
        part = copy(self)
        part.y, part.weights = self.y[:, rows], np.ascontiguousarray(self.shares[rows])
        part.shares, part.n_rows = part.weights, len(part.weights)
        part.offset = None if self.offset is None else self.offset[:, rows]
        return part

    def derivatives(self, z: Floats, rows: Any) -> tuple[Floats, Floats]:
        return self.rows(self.y[:, rows], z[:, rows])[1:]

    def held_out(self, z: Floats, rows: Indices) -> Floats:
        return self.rows(self.y[:, rows], z)[0].mean(axis=-2)


def one_column(y: Floats) -> Floats:
    if y.size != len(y):
        raise ValueError(f"y has {y.shape[1]} columns, but only the squared loss takes more than one")
    return y.ravel()


def two_classes(name: str, y: Floats, counted: Any, negative: int) -> Floats:
    y = one_column(y)
    check.require("y", (y == 1) | (y == negative), f"labels for the {name} loss are {negative} and 1", y)
    if y[counted].min() == y[counted].max():
        raise ValueError("y has one class among the rows of positive weight, and two are needed")
    return y[None]
