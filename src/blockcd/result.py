"""What a solver returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Literal, NamedTuple, overload

import numpy as np
import scipy.sparse as sp

from . import _validation as check
from ._types import Array, Floats, Indices

__all__ = ["ConvergenceWarning", "Path", "Result"]

FORMAT = 2  # format 1 had no `info`
# Stored by place: only append
INFO = "solver", "fallback", "shortcuts", "ignored", "rounds", "scans", "working_set", "residual"

Status = Literal["converged", "max_passes", "stalled", "no_minimiser", "stopped"]


class ConvergenceWarning(UserWarning):
    """A fit ended before its certificate met the tolerance."""


class Stored:
    """Pickles the fields of a dataclass, with a format version."""

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check.stored_format(type(self).__name__, state, FORMAT)
        vars(self).update({name: value for name, value in state.items() if name != "format"})


@dataclass(frozen=True, eq=False)
class Trace(Stored):
    """The history of a fit. Entry 0 is the start, and each pass adds one."""

    objective: Floats
    passes: Indices
    seconds: Floats


@dataclass(frozen=True, eq=False)
class Iterate:
    """What a callback is shown after each pass."""

    coef: Floats
    intercept: Any
    objective: float
    n_passes: int


@dataclass(frozen=True, eq=False, repr=False)
class Result(Stored):
    """A fit and its certificate.

    Attributes
    ----------
    coef : (d,) or (K, d) array
    intercept : float or (K,) array
    objective : float
    gap : float
        An upper bound on `objective` minus the optimum, or inf where no bound is known.
    status : str
        "converged", "max_passes", "stalled" (at rounding level), "no_minimiser" or "stopped" (by the callback).
    n_passes : int
    trace : Trace or None
    info : read-only mapping
        What ran: "solver", any "fallback", the "shortcuts" that it took, the options that it "ignored", its "rounds",
        its "scans" of X and its largest "working_set"; under MCP or SCAD, the "residual" of stationarity.
        It is empty in a result that release 0.1.0 stored.
    """

    coef: Floats
    intercept: Any
    objective: float
    gap: float
    status: Status
    n_passes: int
    trace: Trace | None = None
    _info: tuple[Any, ...] = field(default=(), kw_only=True)

    @property
    def info(self) -> Mapping[str, Any]:
        return MappingProxyType(dict(zip(INFO, self._info, strict=False)))

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def __repr__(self) -> str:
        return (
            f"Result({self.status}, {np.count_nonzero(self.coef)} of {self.coef.size} non-zero, "
            f"objective={self.objective:.8g}, gap={self.gap:.2g}, n_passes={self.n_passes})"
        )


class Solution(NamedTuple):
    """A result whose coefficients are held sparsely, by their places in the flattened `coef`."""

    places: Indices
    values: Floats
    intercept: Floats
    objective: float
    gap: float
    status: Status
    n_passes: int
    trace: Trace | None
    info: tuple[Any, ...]  # the values of `INFO`, or none

    @property
    def fallback(self) -> tuple[str, ...]:
        return self.info[1] if self.info else ()

    def expand(self, shape: tuple[int, ...]) -> Result:
        coef, intercept = densify(self.places, self.values, self.intercept, shape)
        return Result(
            coef, intercept, self.objective, self.gap, self.status, self.n_passes, self.trace, _info=self.info
        )


def densify(places: Array, values: Floats, intercept: Floats, shape: tuple[int, ...]) -> tuple[Floats, Any]:
    coef = np.zeros(shape)
    coef.reshape(-1)[places] = values
    return coef, float(intercept[0]) if len(shape) == 1 else intercept.copy()


class Path(Stored, Sequence[Result]):
    """A sequence of results, one for each of `alphas`, stored sparsely.

    Attributes
    ----------
    alphas, objectives, gaps, converged, n_passes : arrays with one entry per point
    intercepts : (points,) or (points, K) array
    coefs : SciPy CSR array
        One row per point, which is its `coef` flattened.
    coef_shape : tuple
    feature_names : tuple of str, or None
    """

    def __init__(
        self,
        alphas: Floats,
        solutions: Sequence[Solution],
        coef_shape: tuple[int, ...],
        feature_names: tuple[str, ...] | None = None,
    ) -> None:
        self.alphas, self.coef_shape, self.feature_names = alphas, coef_shape, feature_names
        parts = dict(zip(Solution._fields, map(list, zip(*solutions, strict=True)), strict=True))
        self._places, self._values = np.concatenate(parts["places"]), np.concatenate(parts["values"])
        self._starts = np.cumsum([0, *map(len, parts["places"])])
        self._statuses, self._traces, self._infos = parts["status"], parts["trace"], parts["info"]
        self.intercepts = np.array(parts["intercept"]).reshape(len(alphas), *coef_shape[:-1])
        self.objectives, self.gaps = np.array(parts["objective"]), np.array(parts["gap"])
        self.n_passes = np.array(parts["n_passes"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_infos": [()] * len(state["alphas"])} | state)

    @property
    def coefs(self) -> Any:
        shape = len(self), int(np.prod(self.coef_shape))
        return sp.csr_array((self._values, self._places, self._starts), shape=shape).sorted_indices()

    @property
    def converged(self) -> Array:
        return np.array([status == "converged" for status in self._statuses])

    def __len__(self) -> int:
        return len(self.alphas)

    def _support(self) -> tuple[Indices, Floats]:
        """The columns that are ever used, and their coefficients, with a row for each point and output."""
        outputs, features = np.divmod(self._places, self.coef_shape[-1])
        used = np.bincount(features, minlength=self.coef_shape[-1]) > 0
        coefs = np.zeros((len(self), self.intercepts[0].size, np.count_nonzero(used)))
        coefs[np.arange(len(self)).repeat(np.diff(self._starts)), outputs, (used.cumsum() - 1)[features]] = self._values
        return np.flatnonzero(used), coefs.reshape(self.intercepts.size, -1)

    def _solution(self, i: int) -> Solution:
        entries = slice(self._starts.item(i), self._starts.item(i + 1))
        return Solution(
            self._places[entries], self._values[entries], self.intercepts[i : i + 1].reshape(-1),
            self.objectives.item(i), self.gaps.item(i), self._statuses[i], self.n_passes.item(i),
            self._traces[i], self._infos[i],
        )  # fmt: skip

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | Sequence[Result]:
        if not isinstance(index, slice):
            return self._solution(range(len(self.alphas))[index]).expand(self.coef_shape)
        solutions = [self._solution(i) for i in range(len(self))[index]]
        return Path(self.alphas[index], solutions, self.coef_shape, self.feature_names) if solutions else ()

    def __repr__(self) -> str:
        sizes = np.diff(self._starts)
        return (
            f"Path({len(self)} alphas from {self.alphas[0]:.4g} to {self.alphas[-1]:.4g}, "
            f"{sizes[0]} to {sizes[-1]} non-zero, {self.converged.sum()} converged)"
        )
