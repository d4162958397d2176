"""The penalty as the user states it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ._data.features import Features, by_name, group_labels, weights_by_label
from ._data.matrix.sparse import well_formed
from ._data.overlap import by_position, may_overlap, weights_of_labels
from ._regulariser import Concave, Layout, Regulariser, SortedL1, SparseGroup
from ._regulariser.linear import LinearTerm
from ._util import validation as check
from ._util.docs import documented
from ._util.types import Array, Floats

__all__ = ["MCP", "SCAD", "SLOPE", "Penalty"]

FORMAT = 2  # format 1 had no l2_matrix
DEFAULTS = {"weights": 1.0, "lower": -np.inf, "upper": np.inf}  # of a column that a mapping leaves out
LARGEST_BOUND = 1e140  # one that forces a larger coefficient would overflow its square


@documented()
@dataclass(frozen=True, eq=False, repr=False)
class Penalty:
    """L1, L2 and group terms, and bounds.

    For `lower <= w <= upper`, it is::

        sum_j weights_j (l1 |w_j| + l2/2 w_j^2) + group * sum_g group_weights_g |w_g|

    A penalty is immutable. `alpha * penalty` scales its three strengths. With a data frame, what is given for a
    categorical column holds for all its levels, and what a dict leaves out keeps its default.

    Parameters
    ----------
    l1 : float
        The strength of the L1 term.
    l2 : float
        The strength of the L2 term.
    group : float
        The strength of the group term.
    groups : array of shape (d,) or dict
        One label per column, numbers or strings in any order; or `{column: label}` or `{label: columns}`. By
        default each column is a group, and so are the levels of a categorical one. With several outputs a group
        spans them all. They are also the blocks of the named methods. Lists of columns hold names or positions,
        and may overlap: a coefficient is then a sum of latent ones, one for each of its groups.
    weights : array of shape (d,) or dict
        One per column, or some by name. 0 frees a column of its L1 and L2 terms, and inf excludes it.
    group_weights : array or dict
        One per group, in the sorted order of the labels, or by label. 0 frees a group, and inf excludes it. The
        default is the square root of its number of columns.
    lower : float, array of shape (d,) or dict
        The least value of each coefficient, in the caller's units. Under a group term, only 0 or -inf.
    upper : float, array of shape (d,) or dict
        The greatest value, likewise.
    l2_matrix : array or sparse matrix of shape (d, d)
        A symmetric, positive semidefinite M. The L2 term is then `l2` w'Mw / 2, whatever the `weights`.

    Examples
    --------
    >>> import blockcd as bc
    >>> 0.1 * bc.Penalty(l1=0.9, l2=0.1, lower=0)
    Penalty(l1=0.09, l2=0.01, lower=0)
    """

    l1: float = 0.0
    l2: float = 0.0
    group: float = 0.0
    _: KW_ONLY
    groups: Any = None
    weights: Any = None
    group_weights: Any = None
    lower: Any = None
    upper: Any = None
    l2_matrix: Any = None

    _regulariser: ClassVar[type[Regulariser]] = SparseGroup

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {name: check.number(name, getattr(self, name)) for name in ("l1", "l2", "group")}
        if (groups := self.groups) is not None:
            checked["groups"] = (
                dict(groups) if isinstance(groups, Mapping) else check.labels("groups", groups, "column")
            )
        for name in ("weights", "group_weights", "lower", "upper"):
            value = getattr(self, name)
            if name == "group_weights" and isinstance(value, dict) and isinstance(checked.get("groups"), np.ndarray):
                value = _in_label_order(value, checked["groups"])
            if value is not None:  # a mapping by name waits for the columns
                checked[name] = dict(value) if isinstance(value, Mapping) else _entries(name, value)
        if self.l2_matrix is not None:
            checked["l2_matrix"] = as_csr("l2_matrix", self.l2_matrix)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if isinstance(self.lower, np.ndarray) and isinstance(self.upper, np.ndarray):
            if self.lower.ndim == self.upper.ndim == 1 and len(self.lower) != len(self.upper):
                raise ValueError(f"lower has {len(self.lower)} values, but upper has {len(self.upper)}")
            check.require("lower", self.lower <= self.upper, "it must not exceed upper", self.lower)

    def __mul__(self, alpha: float) -> "Penalty":
        """The whole penalty times alpha."""
        return replace(self, l1=alpha * self.l1, l2=alpha * self.l2, group=alpha * self.group)

    __rmul__ = __mul__

    @property
    def _sparsity(self) -> float:
        """The strength of the terms that make coefficients or their differences zero."""
        return self.l1 + self.group

    @property
    def _is_zero(self) -> bool:
        return not (self._sparsity or self.l2)

    @property
    def _fusion(self) -> float:
        """The strength that a formula's `fuse` terms get."""
        return self.l1 or self.group or self.l2

    @property
    def _ties_coefficients(self) -> bool:
        """Whether, once it is resolved, it may be more than a sum over disjoint blocks."""
        return self.l2_matrix is not None or isinstance(self.groups, dict)

    def _linear_term(self, d: int, features: Features | None) -> LinearTerm | None:
        """Return its term in D w, for one output."""
        return None

    def _resolved(self, features: Features | None) -> "Penalty":
        """With one value for each coefficient, where it had them by name or for each column of a frame."""
        given = self.groups, self.weights, self.group_weights, self.lower, self.upper
        if not ((features and features.is_spread) or dict in map(type, given)):
            return self
        changes = {name: by_name(name, getattr(self, name), features, default) for name, default in DEFAULTS.items()}
        by_label = isinstance(self.group_weights, dict)
        if may_overlap(self.groups):
            changes["groups"] = by_position(self.groups, features)
            changes["group_weights"] = weights_of_labels(self.group_weights, self.groups)
        elif self.group or self.groups is not None or self.group_weights is not None:
            changes["groups"] = labels = group_labels(self.groups, features, by_label)
            if by_label and labels is None:
                raise ValueError("group_weights is given by label, so it needs groups, or the names of a data frame")
            changes["group_weights"] = weights_by_label(self.group_weights, labels)
        if features and len(features.base_places()):
            changes |= _without_bases(changes, features)
        if features and features.roles:
            changes |= _by_role(replace(self, **changes), features)
        return replace(self, **changes)

    def _check(self, n_features: int, n_outputs: int) -> None:
        for name in ("groups", "weights", "lower", "upper"):
            if not isinstance(value := getattr(self, name), dict):
                _check_length(name, value, n_features, "column")

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "arguments": dict(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check.stored_format("Penalty", state, FORMAT)
        type(self).__init__(self, **state["arguments"])

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        is_given = {name: not isinstance(value, float | None) or value for name, value in values.items()}
        shown = [f"{name}={_described(value)}" for name, value in values.items() if is_given[name]]
        return f"{type(self).__name__}({', '.join(shown)})"


class Folded(Penalty):
    """What the folded concave penalties share."""

    gamma: float
    _knee: ClassVar[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "gamma", check.number("gamma", self.gamma))
        if not self.gamma > 1 + self._knee:
            raise ValueError(f"gamma must be above {1 + self._knee:g} for {type(self).__name__}, not {self.gamma:g}")

    @property
    def _regulariser(self) -> type[Regulariser]:  # type: ignore[override]
        return Concave if self.l1 or self.group else SparseGroup


@documented(Penalty)
@dataclass(frozen=True, eq=False, repr=False)
class MCP(Folded):
    """The minimax concave penalty, which does not shrink large coefficients.

    It is `Penalty`, with its L1 and group terms made concave. With t for a coefficient's size and k for its weight
    times `l1`, the term is k t - t^2 / (2 gamma) up to t = gamma k, and level beyond. A group term is the same in the
    group's length. It is not convex: a fit is a stationary point, and has no gap.

    Parameters
    ----------
    gamma : float
        Above 1. A larger one is nearer to the lasso. `alpha * penalty` does not scale it.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> X, y = 2 * np.eye(4), [10, 4, 1, 0]
    >>> print(bc.solve(bc.Problem(X, y, penalty=bc.MCP(l1=1))).coef.round(2))
    [5.  1.5 0.  0. ]
    """

    _: KW_ONLY
    gamma: float = 3.0

    _knee: ClassVar[float] = 0.0


@documented(Penalty)
@dataclass(frozen=True, eq=False, repr=False)
class SCAD(Folded):
    """The smoothly clipped absolute deviation.

    It is as `MCP`, but the slope stays at k up to t = k, and only then falls, to 0 at gamma k.

    Parameters
    ----------
    gamma : float
        Above 2. A larger one is nearer to the lasso. `alpha * penalty` does not scale it.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> X, y = 2 * np.eye(4), [10, 4, 1, 0]
    >>> print(bc.solve(bc.Problem(X, y, penalty=bc.SCAD(l1=1))).coef.round(2))
    [5. 1. 0. 0.]
    """

    _: KW_ONLY
    gamma: float = 3.7

    _knee: ClassVar[float] = 1.0


@documented(Penalty)
@dataclass(frozen=True, eq=False, repr=False, init=False)
class SLOPE(Penalty):
    """The sorted L1 norm.

    With `|w|_(1)` for the largest magnitude, it is::

        sum_i strengths_i |w|_(i) + l2/2 |w|^2

    It needs a smooth loss with one output.

    Parameters
    ----------
    strengths : array of shape (d,)
        They must not be negative, and must not rise.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> X, y = 2 * np.eye(4), [10, 4, 1, 0]
    >>> print(bc.solve(bc.Problem(X, y, penalty=bc.SLOPE([2, 1, 1, 1]))).coef.round(2))
    [3. 1. 0. 0.]
    """

    strengths: Any = None
    group: ClassVar = 0.0  # type: ignore[misc]
    l1: ClassVar[Any] = property(lambda self: float(self.strengths[0]))  # type: ignore[misc]
    groups: ClassVar = None  # type: ignore[misc]
    weights: ClassVar = None  # type: ignore[misc]
    group_weights: ClassVar = None  # type: ignore[misc]
    lower: ClassVar = None  # type: ignore[misc]
    upper: ClassVar = None  # type: ignore[misc]
    l2_matrix: ClassVar = None  # type: ignore[misc]

    def __init__(self, strengths: ArrayLike, l2: float = 0.0) -> None:
        values = check.finite("strengths", strengths)
        if values.ndim != 1 or not len(values):
            raise ValueError(f"strengths must have one value per column, but its shape is {values.shape}")
        check.require("strengths", values >= 0, "a strength must be at least 0", values)
        check.require("strengths", np.diff(values, prepend=np.inf) <= 0, "they must not increase", values)
        values.flags.writeable = False
        vars(self).update(strengths=values, l2=check.number("l2", l2))

    @classmethod
    @documented()
    def bh(cls, d: int, q: float = 0.1) -> "SLOPE":
        """Make the Benjamini-Hochberg sequence: the normal quantiles at 1 - i q / (2 d).

        Parameters
        ----------
        d : int
            The number of columns.
        q : float
            The false discovery rate.

        Returns
        -------
        SLOPE
            Times sigma / sqrt(n), it holds that rate on orthogonal columns of unit variance.
        """
        if not 0 < check.number("q", q) < 1:
            raise ValueError(f"q must be above 0 and below 1, not {q!r}")
        return cls(-ndtri(np.arange(1, check.integer("d", d, 1) + 1) * (q / (2 * d))))

    def __mul__(self, alpha: float) -> "SLOPE":
        return SLOPE(check.number("alpha", alpha) * self.strengths, alpha * self.l2)

    __rmul__ = __mul__

    @property
    def _regulariser(self) -> type[Regulariser]:  # type: ignore[override]
        return SortedL1 if self.l1 else SparseGroup

    def _resolved(self, features: Features | None) -> "SLOPE":
        if features and features.roles:
            raise ValueError("SLOPE penalises all coefficients alike, so it takes no s, fuse or free terms")
        if features and len(features.base_places()):
            raise ValueError("SLOPE cannot hold a coefficient at 0, so it takes no reference")
        return self

    def _check(self, n_features: int, n_outputs: int) -> None:
        _check_length("strengths", self.strengths, n_features, "column")
        if n_outputs > 1:
            raise ValueError(f"penalty: SLOPE needs a loss with one output, but y gives {n_outputs}")


def _described(value: Any) -> str:
    if sp.issparse(value):
        return f"<{value.shape[0]} x {value.shape[1]}>"
    return f"<{len(value)} values>" if isinstance(value, dict) or np.ndim(value) else f"{value:g}"


def as_csr(name: str, matrix: Any) -> Any:
    """Return a finite float64 copy of a dense or sparse matrix."""
    if not sp.issparse(matrix):
        matrix = check.finite(name, matrix)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but its shape is {matrix.shape}")
    if sp.issparse(matrix) and 0 not in matrix.shape:
        matrix = well_formed(name, matrix)
    matrix = sp.csr_array(matrix, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} must be finite, but it has NaN or inf")
    return matrix


def _without_bases(given: dict[str, Any], features: Features) -> dict[str, Any]:
    """Return the weights that exclude the base levels. These do not count in the size of a group."""
    d = len(features.names)
    is_base = np.isin(np.arange(d), features.base_places())
    weights = _entries("weights", 1.0 if given["weights"] is None else given["weights"])
    _check_length("weights", weights, d, "column")
    changes = {"weights": np.where(is_base, np.inf, weights)}
    if given.get("groups") is not None and given["group_weights"] is None:
        _check_length("groups", np.asarray(given["groups"]), d, "column")
        _, member = np.unique(given["groups"], return_inverse=True)
        changes["group_weights"] = np.sqrt(np.maximum(np.bincount(member, ~is_base), 1))
    return changes


def _by_role(penalty: Penalty, features: Features) -> dict[str, Any]:
    """Return the changes that free some terms of a formula, and that make each of its splines a group."""
    assert features.roles
    is_free, is_spline = features.roles
    d = len(is_free)
    penalty._check(d, 1)
    weights = np.broadcast_to(1.0 if penalty.weights is None else penalty.weights, d)
    is_lifted = (is_free | (is_spline & (penalty._sparsity > 0))) & (weights < np.inf)
    changes: dict[str, Any] = {"weights": np.where(is_lifted, 0, weights)}
    if isinstance(penalty.groups, dict):
        free = {label: 0.0 for label, own in penalty.groups.items() if is_free[own].all()}
        changes["group_weights"] = free | penalty.group_weights
    elif penalty.group:
        _, member, sizes = np.unique(penalty.groups, return_inverse=True, return_counts=True)
        _check_length("group_weights", penalty.group_weights, len(sizes), "group")
        given = np.sqrt(sizes) if penalty.group_weights is None else penalty.group_weights
        changes["group_weights"] = np.where((np.bincount(member, ~is_free) > 0) | (given == np.inf), given, 0)
    elif penalty._sparsity and is_spline.any():
        labels = np.where(is_spline, features.starts[features.sources], np.arange(d))
        firsts, sizes = np.unique(labels, return_counts=True)
        changes["group"] = penalty.l1 or penalty._sparsity
        changes["groups"] = labels
        changes["group_weights"] = np.where(is_spline[firsts], weights[firsts] * np.sqrt(sizes), 0)
    return changes


def _in_label_order(weights: dict[Any, float], groups: Array) -> list[float]:
    labels = np.unique(groups).tolist()
    odd = [label for label in labels if label not in weights] or list(weights.keys() - set(labels))
    if odd:
        raise ValueError(f"group_weights must have exactly the labels in groups, but they differ at {odd[0]!r}")
    return [weights[label] for label in labels]


def _entries(name: str, value: ArrayLike) -> Floats:
    array = check.numeric(name, value).astype(np.float64)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a number or a vector, but its shape is {array.shape}")
    if name == "lower":
        check.require(name, array < np.inf, "a lower bound must be a number below inf", array)
    elif name == "upper":
        check.require(name, array > -np.inf, "an upper bound must be a number above -inf", array)
    else:
        check.require(name, array >= 0, "a weight must be a number from 0 to inf", array)
    array.flags.writeable = False
    return array


def expand(
    penalty: Penalty, n_features: int, n_outputs: int = 1, scale: Floats | None = None, blocks: bool = False
) -> tuple[Regulariser, Layout]:
    """Lay a penalty out on coordinates. Groups, or else columns, become blocks if penalised or if `blocks` asks."""
    penalty._check(n_features, n_outputs)
    weights = 1.0 if penalty.weights is None else penalty.weights
    lower = -np.inf if penalty.lower is None else penalty.lower
    upper = np.inf if penalty.upper is None else penalty.upper
    excluded = np.isinf(weights)

    order = gamma = starts = None
    if penalty.group > 0 or penalty.group_weights is not None or blocks:
        labels = np.arange(n_features) if penalty.groups is None else penalty.groups
        _, member, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        _check_length("group_weights", penalty.group_weights, len(sizes), "group")
        group_weights = np.sqrt(sizes) if penalty.group_weights is None else penalty.group_weights
        group_weights = np.broadcast_to(group_weights, len(sizes))
        excluded = excluded | np.isinf(group_weights)[member]
        if penalty.group > 0 or blocks:
            gamma = penalty.group * np.where(np.isinf(group_weights), 0, group_weights)
            starts = (np.append(0, sizes.cumsum()) * n_outputs).astype(np.intp)
            order = None if (np.diff(member) >= 0).all() else np.argsort(member, kind="stable")
            for name, bound in (("lower", lower), ("upper", upper)):
                fine = (bound == 0) | np.isinf(bound) | (gamma[member] == 0)
                check.require(name, fine, "under a group penalty a bound must be 0 or infinite", bound)

    if excluded.any():
        rule = "an infinite weight excludes this column, so its bounds must admit 0"
        check.require("lower", ~excluded | (lower <= 0), rule, lower)
        check.require("upper", ~excluded | (upper >= 0), rule, upper)
        weights, lower, upper = (np.where(excluded, 0, value) for value in (weights, lower, upper))
    if scale is not None:
        lower, upper = (bound if np.all(np.isinf(bound)) else bound * scale for bound in (lower, upper))
    if penalty.lower is not None or penalty.upper is not None:  # bounds that force a coefficient to be huge
        check.not_huge("lower", float(np.max(lower)), LARGEST_BOUND)
        check.not_huge("upper", -float(np.min(upper)), LARGEST_BOUND)
    if penalty.weights is not None:
        check.not_huge("weights times l1 or l2", max(penalty.l1, penalty.l2) * float(np.max(weights)))

    layout = Layout(n_features, n_outputs, order, scale, penalty.lower, penalty.upper)
    l1, l2 = (layout.repeat(strength * weights if strength else 0) for strength in (penalty.l1, penalty.l2))
    return penalty._regulariser(l1, l2, layout.repeat(lower), layout.repeat(upper), gamma, starts, penalty), layout


def _check_length(name: str, value: Array | None, length: int, per: str) -> None:
    if value is not None and value.ndim == 1 and len(value) != length:
        raise ValueError(f"{name} must have one value per {per} ({length}), but it has {len(value)}")
