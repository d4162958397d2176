"""What a solver returns."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from math import log
from types import MappingProxyType
from typing import Any, Literal, NamedTuple, overload

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ._data.features import Features
from ._model.criteria import CRITERIA, best_point
from ._model.product import design
from ._model.scores import write_scores
from ._model.specification import FORGOTTEN, Specification
from ._model.summary import Summary, proof
from ._util import validation as check
from ._util.docs import documented, plain_signature
from ._util.types import Array, Floats, Indices

__all__ = ["ConvergenceWarning", "Path", "Result"]

FORMAT = 4  # format 1 had no `info`, format 2 no specification or losses, and format 3 no likelihood
# Stored by place: only append
INFO = "solver", "fallback", "shortcuts", "ignored", "rounds", "scans", "working_set", "residual", "runaway"

BATCH = 2**23  # coefficients of a path that are made dense at a time

Status = Literal["converged", "max_passes", "stalled", "no_minimiser", "stopped"]


class ConvergenceWarning(UserWarning):
    """A fit ended before its certificate met the tolerance.

    It says why, and what to change. The gap of that fit still holds.

    Examples
    --------
    >>> import warnings, blockcd as bc
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = bc.solve(bc.Problem([[1, 2], [3, 4]], [0, 1], "logistic"))
    >>> print(result.status, caught[0].category is bc.ConvergenceWarning)
    no_minimiser True
    """


class Stored:
    """Pickles the fields of a dataclass, with a format version."""

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check.stored_format(type(self).__name__, state, FORMAT)
        vars(self).update({name: value for name, value in state.items() if name != "format"})


class Tabular:
    def summary(self) -> Summary:
        raise NotImplementedError

    def to_frame(self, backend: str | None = None) -> Any:
        """Give the table of `summary` as data.

        Parameters
        ----------
        backend : {"pandas", "polars", "pyarrow"}, optional
            The default is the first of these that is installed.

        Returns
        -------
        data frame
            With every row, at full precision.
        """
        return self.summary().to_frame(backend)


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


@plain_signature
@dataclass(frozen=True, eq=False, repr=False)
class Result(Stored, Tabular):
    """A fit and its certificate, as `solve` returns them.

    It holds no training rows.

    Attributes
    ----------
    coef : array of shape (d,) or (K, d)
        The coefficients.
    intercept : float or array of shape (K,)
        It is 0 unless it was fitted.
    objective : float
        The mean loss plus the penalty.
    gap : float
        `objective` is proven to be at most this far above the optimum. It is inf where no bound is known.
    status : str
        "converged", "max_passes", "stalled" (at rounding level), "no_minimiser" or "stopped" (by the callback).
    converged : bool
        Whether the status is the first.
    n_passes : int
        The passes that it took.
    feature_names : tuple of str or None
        The name of each coefficient.
    log_likelihood : float
        As R's `logLik` gives it, with no penalty. It is the partial one for the Cox loss, and NaN for a loss that has
        none.
    df : int or float
        The number of parameters: the intercepts, any dispersion, and the coefficients that are neither zero nor
        redundant. Shrinkage does not lower it. It is NaN where it is not known.
    aic : float
        Twice `df`, less twice the log-likelihood.
    bic : float
        The same with the logarithm of the number of rows, or of events, in place of the first 2.
    trace : object or None
        If asked for, the arrays `objective`, `passes` and `seconds`. Entry 0 is the start, and each pass adds
        one.
    info : read-only mapping
        What ran: the "solver"; those that fell short before it, as "fallback"; the "shortcuts" that it took;
        the options that it "ignored"; its "rounds", which are subproblems; the coordinates of its largest
        "working_set"; its "scans" of X, beside the one in `Problem` and its sweeps; under MCP or SCAD, the
        "residual" of stationarity; and where some coefficients can grow for ever, the names of those "runaway"
        columns or levels. It is empty in a result that release 0.1.0 stored.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> problem = bc.Problem(X, y, "squared", bc.Penalty(l1=1), fit_intercept=True)
    >>> result = bc.solve(problem)
    >>> result.gap <= 1e-6 * result.objective
    True
    >>> result.to_frame("pandas")["feature"].tolist()
    ['(intercept)', 'bmi', 'bp', 's5']
    """

    coef: Floats
    intercept: Any
    objective: float
    gap: float
    status: Status
    n_passes: int
    trace: Trace | None = None
    _info: tuple[Any, ...] = field(default=(), kw_only=True)
    _specification: Specification = field(default=Specification(), kw_only=True)
    _loss: float = field(default=np.nan, kw_only=True)

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        return self._specification.features.names if self._specification.features else None

    @property
    def info(self) -> Mapping[str, Any]:
        return named_info(self._info)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def log_likelihood(self) -> float:
        likelihood = self._specification.likelihood
        return likelihood.of_loss(self._loss) if likelihood else np.nan

    @property
    def df(self) -> float:
        freedom = self._specification.freedom
        if freedom is None:
            return np.nan
        return freedom.of_support(np.flatnonzero(self.coef), self.coef.shape, self._specification.features)

    @property
    def aic(self) -> float:
        return 2 * self.df - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        likelihood = self._specification.likelihood
        return log(likelihood.n_observations) * self.df - 2 * self.log_likelihood if likelihood else np.nan

    def predict(self, X: Any, *, offset: ArrayLike | None = None, kind: str = "response") -> Any:
        """Apply the fit to some rows.

        Parameters
        ----------
        X : matrix or data frame
            With the columns that the fit saw. Levels match by value, and one that is unseen counts as none.
        offset : array of shape (n,) or (n, K), optional
            That of these rows.
        kind : {"response", "link", "class", "terms"}
            The mean, probability or relative hazard; the score X w + b + offset; or the label of highest score.
            Under any other loss the response is the score. "terms" adds a last axis, with what each term of a formula
            or each column of a frame adds to the score.

        Returns
        -------
        array of shape (n,) or (n, K)
            Classes have no last axis.
        """
        return self._specification.predict(X, [(self.coef[None], np.array([self.intercept]))], offset, kind)[0]

    def design(self, X: Any) -> Any:
        """Give the columns that the coefficients multiply.

        Parameters
        ----------
        X : matrix or data frame
            As for `predict`.

        Returns
        -------
        array or SciPy CSR array of shape (n, d)
            It is sparse if X is, or has categories. A formula's offsets are not among its columns.
        """
        return design(X, self._specification.features, self.coef.shape[-1])

    def write_scores(self, path: str | os.PathLike[str]) -> None:
        """Write the effects of a fit to genotypes, for `plink2 --score path header`.

        The file has the columns ID, A1 and BETA, and a line for each variant whose coefficient is not zero. The
        intercept and any covariates are left out.

        Parameters
        ----------
        path : str or path
            Where to write it.
        """
        write_scores(path, self.coef, self._specification.features)

    def summary(self) -> Summary:
        """List the intercept, any base levels and the coefficients that are not zero, by name.

        The levels of an ordered category come in its own order. After `hstack`, the table also has the `part` that
        each column came from, and its `place` there.

        Returns
        -------
        table
            It prints as text, and shows as a table in a notebook.
        """
        loss = self._specification.loss
        title = (
            f"{f'Fit of the {loss} loss' if loss else 'Fit'}: {self.status}, {np.count_nonzero(self.coef)} of "
            f"{self.coef.size} non-zero, objective {self.objective:.6g}, {proof(self.gap, self.converged)}"
        )
        columns = self._specification.table(self.coef, self.intercept)
        return Summary(title, columns, notes=() if loss else (f"It {FORGOTTEN}, and may lack its names too.",))

    def __repr__(self) -> str:
        return (
            f"Result({self.status}, {np.count_nonzero(self.coef)} of {self.coef.size} non-zero, "
            f"objective={self.objective:.8g}, {proof(self.gap, self.converged, '=')}, n_passes={self.n_passes})"
        )


def named_info(values: tuple[Any, ...]) -> Mapping[str, Any]:
    return MappingProxyType({name: value for name, value in zip(INFO, values, strict=False) if value is not None})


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
    loss: float = np.nan
    direction: Any = None  # the `coef` and `intercept` of a direction along which the objective falls for ever

    def with_info(self, name: str, value: Any) -> "Solution":
        values = {**named_info(self.info), name: value}
        return self._replace(info=tuple(values.get(key) for key in INFO))

    @property
    def fallback(self) -> tuple[str, ...]:
        return self.info[1] if self.info else ()

    def expand(self, shape: tuple[int, ...], specification: Specification = Specification()) -> Result:  # noqa: B008
        parts = *densify(self.places, self.values, self.intercept, shape), self.objective, self.gap, self.status
        return Result(*parts, self.n_passes, self.trace, _info=self.info, _specification=specification, _loss=self.loss)


@dataclass(eq=False, repr=False)
class Solutions(Sequence[Solution]):
    """Several solutions, field by field. The coefficients of number i are those from starts[i] to starts[i + 1]."""

    places: Indices
    values: Floats
    starts: Indices
    intercepts: Floats
    objectives: Floats
    gaps: Floats
    statuses: list[Status]
    n_passes: Indices
    traces: list[Trace | None]
    infos: list[tuple[Any, ...]]
    losses: Floats
    directions: list[Any]

    @classmethod
    def of(cls, solutions: Sequence[Solution]) -> "Solutions":
        if isinstance(solutions, Solutions):
            return solutions
        parts = dict(zip(Solution._fields, map(list, zip(*solutions, strict=True)), strict=True))
        return cls(
            places=np.concatenate(parts["places"]),
            values=np.concatenate(parts["values"]),
            starts=np.cumsum([0, *map(len, parts["places"])]),
            intercepts=np.array(parts["intercept"]),
            objectives=np.array(parts["objective"]),
            gaps=np.array(parts["gap"]),
            statuses=parts["status"],
            n_passes=np.array(parts["n_passes"]),
            traces=parts["trace"],
            infos=parts["info"],
            losses=np.array(parts["loss"]),
            directions=parts["direction"],
        )

    def __len__(self) -> int:
        return len(self.statuses)

    def __iter__(self) -> Iterator[Solution]:
        ranges = [slice(start, stop) for start, stop in pairwise(self.starts.tolist())]
        return map(
            Solution,
            [self.places[entries] for entries in ranges],
            [self.values[entries] for entries in ranges],
            self.intercepts,
            self.objectives.tolist(),
            self.gaps.tolist(),
            self.statuses,
            self.n_passes.tolist(),
            self.traces,
            self.infos,
            self.losses.tolist(),
            self.directions,
        )

    def __getitem__(self, index: Any) -> Any:
        """It is slow: the whole is made for each part."""
        return list(self)[index]

    def without_coefs(self) -> "Solutions":
        starts = np.zeros_like(self.starts)
        directions = [None] * len(self)
        return replace(self, places=self.places[:0].copy(), values=np.zeros(0), starts=starts, directions=directions)


def densify(places: Array, values: Floats, intercept: Floats, shape: tuple[int, ...]) -> tuple[Floats, Any]:
    coef = np.zeros(shape)
    coef.reshape(-1)[places] = values
    return coef, float(intercept[0]) if len(shape) == 1 else intercept.copy()


@plain_signature
class Path(Stored, Tabular, Sequence[Result]):
    """A sequence of results, as `solve_path` returns it.

    It is stored sparsely. An index gives a `Result`, and a slice a `Path`.

    Attributes
    ----------
    alphas : array
        What multiplies the penalty at each point.
    coefs : SciPy CSR array
        One row per point, which is its `coef` flattened.
    intercepts : array of shape (points,) or (points, K)
        Their intercepts.
    objectives : array
        Their objectives.
    gaps : array
        Their duality gaps.
    converged : array of bool
        Whether each met `tol`.
    n_passes : array of int
        The passes that each took.
    deviance_explained : array
        One less the loss over that of the model with no columns.
    coef_shape : tuple
        That of each `coef`.
    feature_names : tuple of str or None
        The name of each coefficient.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> problem = bc.Problem(X, y, "squared", bc.Penalty(l1=1), fit_intercept=True)
    >>> path = bc.solve_path(problem, 20)
    >>> path.coefs.shape, path.predict(X).shape
    ((20, 10), (20, 442))
    >>> print(path.deviance_explained[-1].round(2))
    0.52
    """

    def __init__(
        self,
        alphas: Floats,
        solutions: Sequence[Solution],
        coef_shape: tuple[int, ...],
        feature_names: tuple[str, ...] | None = None,
        *,
        _specification: Specification | None = None,
    ) -> None:
        self._specification = _specification or Specification(
            features=Features(feature_names) if feature_names else None
        )
        features = self._specification.features
        self.alphas, self.coef_shape, self.feature_names = alphas, coef_shape, features and features.names
        found = Solutions.of(solutions)
        self._places, self._values, self._starts = found.places, found.values, found.starts
        self._statuses, self._traces, self._infos = found.statuses, found.traces, found.infos
        self.intercepts = found.intercepts.reshape(len(alphas), *coef_shape[:-1])
        self.objectives = found.objectives
        self.gaps = found.gaps
        self.n_passes = found.n_passes
        self._losses = found.losses

    def __setstate__(self, state: dict[str, Any]) -> None:
        count, names = len(state["alphas"]), state["feature_names"]
        specification = Specification(features=Features(names) if names else None)
        older = {"_infos": [()] * count, "_losses": np.full(count, np.nan), "_specification": specification}
        super().__setstate__(older | state)

    @property
    def coefs(self) -> Any:
        shape = len(self), int(np.prod(self.coef_shape))
        return sp.csr_array((self._values, self._places, self._starts), shape=shape).sorted_indices()

    @property
    def converged(self) -> Array:
        return np.array([status == "converged" for status in self._statuses])

    @property
    def deviance_explained(self) -> Floats:
        null = self._specification.null_loss
        return np.zeros(len(self)) if null == 0 else np.round(1 - self._losses / null, 14) + 0.0

    @documented(Result.predict)
    def predict(self, X: Any, *, offset: ArrayLike | None = None, kind: str = "response") -> Any:
        """Apply every fit to some rows.

        Returns
        -------
        array of shape (alphas, n) or (alphas, n, K)
            Classes have no last axis.
        """
        return self._specification.predict(X, self._batches(), offset, kind)

    @documented(Result.design)
    def design(self, X: Any) -> Any:
        """Give the columns that the coefficients multiply."""
        return design(X, self._specification.features, self.coef_shape[-1])

    def _batches(self) -> Iterator[tuple[Floats, Floats]]:
        coefs = self.coefs
        for first in range(0, len(self), count := BATCH // coefs.shape[1] + 1):
            points = slice(first, first + count)
            yield coefs[points].toarray().reshape(-1, *self.coef_shape), self.intercepts[points]

    def summary(self) -> Summary:
        """List for each alpha the non-zero coefficients, the deviance explained and the gap.

        Returns
        -------
        table
            It prints as text, and shows as a table in a notebook.
        """
        loss, short = self._specification.loss, len(self) - self.converged.sum()
        columns = {"alpha": self.alphas, "nonzero": self._sizes(), "deviance_explained": self.deviance_explained}
        title = f"{f'Path of the {loss} loss' if loss else 'Path'}: {len(self)} alphas, {short or 'none'} short of tol"
        notes = () if loss else (f"The deviance explained is unknown: this path {FORGOTTEN}.",)
        if (np.isfinite(self.gaps) | ~self.converged).any():
            columns["gap"] = self.gaps
        return Summary(title, columns, {"deviance_explained": ".2%", "gap": ".1e"}, notes)

    @documented()
    def select(self, criterion: str) -> Result:
        """Choose a point by an information criterion.

        Where least squares or the gamma loss could fit every row, the likelihood has no bound. The dispersion is then
        estimated once, and only points with at most half as many parameters as rows are considered.

        Parameters
        ----------
        criterion : {"aic", "bic", "ebic"}
            The last is the extended BIC, which also charges for the number of models of each size. It suits wide X.

        Returns
        -------
        Result
            The first point at which it is least.
        """
        check.choice("criterion", criterion, CRITERIA)
        specification = self._specification
        likelihood, freedom = specification.likelihood, specification.freedom
        if likelihood and not freedom:
            raise ValueError("under fused terms or constraints, the parameters are not counted. Use cross_validate")
        if not (likelihood and freedom):
            raise ValueError(
                "this path has no likelihood: it has no rows, or they stayed on Dask, or an earlier release stored it"
            )
        if np.isnan(likelihood.of_loss(self._losses.max())):
            raise ValueError(f"the {specification.loss} loss has no likelihood to select by. Use cross_validate")
        if not freedom.counts_shrinkage:
            raise ValueError("a ridge keeps every coefficient, so their count cannot select. Use cross_validate")
        supports = (one.places[one.values != 0] for one in map(self._solution, range(len(self))))
        df = np.array([freedom.of_support(places, self.coef_shape, specification.features) for places in supports])
        n_candidates = self.intercepts[0].size * (self.coef_shape[-1] - len(freedom.free))
        n_selected = np.maximum(df - freedom.fixed, 0)
        return self[best_point(criterion, likelihood, self._losses, df, n_selected, n_candidates)]

    def _sizes(self) -> Indices:
        return np.diff(np.append(0, (self._values != 0).cumsum())[self._starts])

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
            self._traces[i], self._infos[i], self._losses.item(i),
        )  # fmt: skip

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | Sequence[Result]:
        if not isinstance(index, slice):
            return self._solution(range(len(self.alphas))[index]).expand(self.coef_shape, self._specification)
        solutions = [self._solution(i) for i in range(len(self))[index]]
        return (
            Path(self.alphas[index], solutions, self.coef_shape, _specification=self._specification)
            if solutions
            else ()
        )

    def __repr__(self) -> str:
        sizes = self._sizes()
        return (
            f"Path({len(self)} alphas from {self.alphas[0]:.4g} to {self.alphas[-1]:.4g}, "
            f"{sizes[0]} to {sizes[-1]} non-zero, {self.converged.sum()} converged)"
        )
