"""What is being solved. All validation and conversion of data happens here, once."""

from dataclasses import replace
from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._data.features import Features
from ._data.formula.source import Source
from ._data.formula.table import Table, as_frame, with_columns
from ._data.frames import Encoded, is_frame
from ._data.matrix import Matrix, as_matrix, is_lazy, unmapped
from ._data.matrix.budget import Budget
from ._data.matrix.sliced import is_sliced
from ._data.partitions import aligned
from ._data.preparation import kept_rows, kept_rows_of, prepared, with_bases
from ._datafit import Datafit, general_form
from ._model import remote
from ._model.canonical import Canonical, Shared
from ._model.specification import Specification
from ._structure import Regularised, Structured, as_constraints, is_structured
from ._util import threads
from ._util import validation as check
from ._util.docs import documented
from ._util.types import EPS, Array, Floats, Indices
from .losses import Loss, as_datafit
from .penalty import Penalty, expand

__all__ = ["Problem"]

LARGEST_UNIT = 1e20  # X beyond it, or below its reciprocal, changes units so that squared gradients stay in range
BALANCED = 500 * EPS  # slopes that sum to this share of their size are at the best intercept, but for rounding
OFFSET_ALLOWANCE = 100  # times the null loss without offsets: the most that they may add to the yardstick of "nearly 0"
VECTORS = "y", "sample_weight", "offset", "strata"
ARGUMENTS = "X", *VECTORS, "loss", "fit_intercept", "standardize", "categorical", "reference", "missing", "constraints"
FORMAT = 3  # format 1 had names in place of features, and format 2 no reference, missing or constraints


@documented()
class Problem:
    """A loss and a penalty on some data.

    It minimises::

        sum_i s_i loss(y_i, X_i . w + b + offset_i) / sum_i s_i + penalty(w)

    Here s is `sample_weight`. The arguments are attributes too.

    Parameters
    ----------
    X : matrix or data frame of shape (n, d)
        An array; a pandas, polars, Arrow or Dask frame; a SciPy sparse matrix; a memory map; a Dask, Zarr or
        HDF5 array; or what `read_plink` or `hstack` returns. It is never changed, and is read in place where
        possible, so do not change it while the problem is in use.
    y : array of shape (n,) or (n, K)
        The response, in the form that the loss takes.
    loss : str, Huber, Tweedie, NegativeBinomial, Quantile, EpsilonInsensitive, Cox or Loss
        "squared" (y may have several columns), "logistic" (y from 0 to 1), "multinomial" (y from 0 to K - 1, or
        a column of counts for each class), "poisson", "gamma", "cox", "huber", "hinge" or "squared_hinge" (y is
        -1 or 1).
    penalty : Penalty
        Or a `Fused`, `MCP`, `SCAD` or `SLOPE`.
    fit_intercept : bool
        Whether to fit b, which is never penalised.
    sample_weight : array of shape (n,)
        At least 0. Only their ratios matter.
    offset : array of shape (n,) or (n, K)
        Added to the scores.
    standardize : bool
        Apply the penalty to columns of unit weighted variance. Results stay in the caller's units. Columns are
        centred only by the intercept.
    strata : array of shape (n,)
        One label per row. Under the Cox loss, each stratum has its own baseline hazard.
    categorical : str or list of str
        More columns of a data frame to treat as categories, by name. Text columns always are.
    reference : dict or "first"
        The base level of some factors, as `{column: level}`, or the first level of each. Its coefficient is 0, so the
        others are differences from it. With None, every level has a coefficient.
    missing : {"error", "drop", "mean"}
        "drop" leaves out the rows with a missing number in X, y, the weights or the offsets, and says how many. "mean"
        fills in a column's weighted mean, at prediction too. Missing text is always a level of its own.
    constraints : scipy.optimize.LinearConstraint or list of them
        On the coefficients, in the caller's units. They need a smooth loss. With several outputs, one on d
        coefficients holds for each, and one on K d holds for the flattened `coef`.

    Attributes
    ----------
    shape : tuple
        That of X, with a column for each level.
    coef_shape : tuple
        (d,), or (K, d) for several outputs.
    feature_names : tuple of str or None
        The name of each coefficient. That of a level is `column[level]`.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> problem = bc.Problem(X, y, "squared", bc.Penalty(l1=1), fit_intercept=True)
    >>> problem
    Problem(442 x 10 dense, squared, Penalty(l1=1), fit_intercept)
    """

    _on_workers = False  # whether the data are tall and on Dask, so that y and the other vectors stay there too
    _kept: Array | None = None  # the mask of the caller's rows that `missing` has not dropped
    _source: Source | None = None  # the formula and the frame, if X came from these

    def __init__(
        self,
        X: Any,
        y: ArrayLike,
        loss: str | Datafit | Loss = "squared",
        penalty: Penalty = Penalty(),  # noqa: B008 (it is immutable)
        *,
        fit_intercept: bool = False,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        standardize: bool = False,
        strata: ArrayLike | None = None,
        categorical: Any = None,
        reference: Any = None,
        missing: str = "error",
        constraints: Any = None,
    ) -> None:
        X, (y, sample_weight, offset, strata) = aligned(
            X, y=y, sample_weight=sample_weight, offset=offset, strata=strata
        )
        datafit = as_datafit(loss)
        self._stated = as_penalty(penalty)
        encoded, self._kept = prepared(
            X, categorical, reference, missing, y=y, sample_weight=sample_weight, offset=offset
        )
        if self._kept is not None:
            y, sample_weight, offset, strata = kept_rows_of(self._kept, y, sample_weight, offset, strata)
        self._features = encoded.features
        self.categorical = categorical
        self.reference = reference
        self.missing = missing
        self.constraints = as_constraints(constraints)
        self.loss = loss
        self.penalty = penalty._resolved(encoded.features)
        self.fit_intercept = check.flag("fit_intercept", fit_intercept)
        self.standardize = check.flag("standardize", standardize)
        is_tall_on_dask = strata is None and not self._is_structured and remote.is_tall(encoded.X, y, datafit)
        if is_tall_on_dask and self._pose_remote(encoded.X, datafit, y, offset, sample_weight):
            return
        is_ridge = not penalty._sparsity
        favours_dual = is_ridge and penalty.l2 > 0 and not datafit.smooth
        matrix = as_matrix(encoded.X, by_rows=favours_dual, keep_csr=is_ridge)
        if matrix.refusal:
            raise ValueError(matrix.refusal)
        self.X = matrix.X
        self.shape = matrix.shape
        try:
            self._pose(matrix, datafit, y, offset, sample_weight, strata)
        except ValueError:
            encoded.explain()
            raise

    @classmethod
    @documented()
    def from_formula(
        cls,
        formula: str,
        data: Any,
        loss: str | Datafit | Loss = "squared",
        penalty: Penalty = Penalty(),  # noqa: B008 (it is immutable)
        **options: Any,
    ) -> "Problem":
        """Pose a problem by a formula, such as `"claims ~ area * value + fuse(age) + offset(log(years))"`.

        A formula is code, and is run: never take one from a stranger. It needs the package formulaic.

        Parameters
        ----------
        formula : str
            In formulaic's grammar, with these further terms: `s(x)`, `fuse(x)`, `monotone(x)`, `free(x)`, `offset(x)`,
            `strata(x)`, and on the left `Surv(time, event)`.
        data : data frame
            It holds the columns of both sides.
        loss : str or loss
            As for `Problem`.
        penalty : Penalty
            With none, the columns are R's. Under one, every level has a column. Its options go by the names of terms.
        **options
            The other arguments of `Problem`. The formula says whether there is an intercept, and `sample_weight` may be
            the name of a column.

        Returns
        -------
        Problem
            Its fits predict from a data frame that has the columns of the right side.
        """
        datafit = as_datafit(loss)
        if isinstance(name := options.get("sample_weight"), str):
            options["sample_weight"] = Table(with_columns(as_frame(data), [name])).raw_numbers(name)
        weights, offset, strata = (options.pop(name, None) for name in VECTORS[1:])
        settings = options.get("categorical"), options.get("reference"), options.get("missing", "error")
        source, kept = Source.read(formula, data, *settings, sample_weight=weights, offset=offset)
        weights, offset, strata = kept_rows_of(kept, weights, offset, strata)
        fit_intercept = check.flag("fit_intercept", options.pop("fit_intercept", True)) and source.syntax.has_intercept
        source = source.coded(fit_intercept or datafit.response == "risk", not as_penalty(penalty)._is_zero)
        problem = cls(
            source.encoded(weights),
            source.response(datafit),
            loss,
            penalty,
            fit_intercept=fit_intercept and datafit.response != "risk",
            sample_weight=weights,
            offset=source.offset(offset),
            strata=source.strata(strata),
            **options,
        )
        problem._source = source
        problem._kept = kept
        return problem

    def _pose(self, matrix: Matrix, datafit: Datafit, y: Any, offset: Any, sample_weight: Any, strata: Any) -> None:
        n = matrix.shape[0]
        self._observe(y, offset)
        self.sample_weight = None if sample_weight is None else check.vector("sample_weight", sample_weight, n, "row")
        self.strata = None if strata is None else check.labels("strata", strata, "row", n)
        if self.strata is not None:
            datafit = datafit.stratified(np.unique(self.strata, return_inverse=True)[1])
        datafit = general_form(datafit, self.y)
        weights = with_trials(normalised(self.sample_weight), datafit.trials(self.y))
        with threads.limit(None):
            datafit = datafit.bind(self.y, weights, self.offset, self.fit_intercept)
            self._canonical = self._formulate(matrix, datafit)
        self.coef_shape = self._canonical.coef_shape

    def _pose_remote(self, X: Any, datafit: Datafit, y: Any, offset: Any, sample_weight: Any) -> bool:
        """Leave the vectors on the workers, unless the classes are so many that a Hessian is too large."""
        rows = remote.Rows(X, y, sample_weight, offset)
        self.X = rows.X
        self.shape = rows.shape
        self.y, self.sample_weight, self.offset = rows.vectors
        self.strata = None
        canonical: Any = self._stand_in(rows) if datafit.quadratic else self._formulate_remote(rows, datafit)
        if canonical is None:
            return False
        self._canonical = replace(canonical, factors=self._factors())
        self.coef_shape = self._canonical.coef_shape
        self._on_workers = True
        return True

    def _stand_in(self, rows: remote.Rows) -> Canonical:
        """Return least squares on a few rows that give the same objective as all."""
        points, targets, total_weight = remote.stand_in(rows)
        y = targets if self.y.ndim == 2 else targets[:, 0]
        small = self.replace(X=points, y=y, penalty=self.penalty, sample_weight=None, offset=None)
        return replace(small._canonical, total_weight=total_weight)

    def _formulate_remote(self, rows: remote.Rows, datafit: Datafit) -> remote.CanonicalRemote | None:
        """Return the problem over rows that stay on the workers, or None if its Hessian would be too large."""
        binding, sampled, mean, variance = remote.pilot(rows, datafit, self.fit_intercept)
        n_outputs = sampled.n_outputs
        d = self.shape[1]
        if n_outputs * d > remote.MOST_COORDINATES:
            return None
        null_intercept, null_loss, _ = null_point(sampled, self.fit_intercept)
        regulariser, layout, _, _ = self._regularise(sampled, mean, variance)
        return remote.CanonicalRemote(
            rows=rows,
            binding=binding,
            datafit=sampled,
            regulariser=regulariser,
            layout=layout,
            coef_shape=(n_outputs, d) if n_outputs > 1 else (d,),
            fit_intercept=self.fit_intercept,
            mean=mean,
            variance=variance,
            null_intercept=null_intercept,
            null_loss=null_loss,
        )

    @property
    def _knows_null_loss(self) -> bool:
        """Whether the null point has the best intercept. Offsets, the loss or a sample of rows may leave a guess."""
        canonical = self._canonical
        if not isinstance(canonical, Canonical) or canonical.datafit.offset is not None:
            return False
        is_stationary = canonical.null_gradient is not None  # it is measured only where the intercept is the best
        return not self.fit_intercept or canonical.datafit.guesses_best_intercept or is_stationary

    def _without_columns(self) -> "Problem":
        """Return the problem on one column of zeros, which lies where y does."""
        zeros = self.y[:, None].map_blocks(np.zeros_like, float) if self._on_workers else np.zeros((self.shape[0], 1))
        return self.replace(X=zeros, penalty=Penalty(l1=1), constraints=None)

    def _gathered(self) -> "Problem":
        """Return the problem with its vectors in this process, as all but the fast fits and paths need them."""
        return self.replace(y=np.asarray(self.y)) if self._on_workers else self

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        return self._features.names if self._features else None

    @feature_names.setter
    def feature_names(self, names: Any) -> None:
        self._features = None if names is None else Features(tuple(names))

    @property
    def _specification(self) -> Specification:
        datafit = self._canonical.datafit
        widths = self.X.widths if isinstance(self.X, Matrix) else ()
        return Specification(datafit.name, datafit.response, self._features, widths=widths)

    def _observe(self, y: ArrayLike, offset: ArrayLike | None) -> None:
        n = self.shape[0]
        self.y = as_datafit(self.loss).observe(y)
        if self.y.ndim not in (1, 2) or len(self.y) != n or not self.y.size:
            raise ValueError(f"y must have one value or row per row of X ({n}), but its shape is {self.y.shape}")
        self.offset = None if offset is None else check.finite("offset", offset)

    def _formulate(self, matrix: Matrix, datafit: Datafit, like: Canonical | None = None) -> Canonical:
        """Measure X and the gradient at the null point in one read, unless a problem `like` this has measured X."""
        d = matrix.shape[1]
        n_outputs = datafit.n_outputs
        check.room("this number of outputs", 4 * 8.0 * n_outputs * d)
        # An intercept that changes nothing still lets the solver centre X.
        fit_intercept = self.fit_intercept or (datafit.shift_invariant and n_outputs == 1)
        intercept, null_loss, slopes = null_point(datafit, fit_intercept)
        if like is None:
            excess = slopes.sum() if fit_intercept else 0.0
            balanced = abs(excess) <= BALANCED * np.abs(slopes).sum()
            if balanced:
                slopes -= excess * datafit.shares
            mean, variance, product = matrix.statistics(datafit.weights, slopes, fit_intercept)
            gradient = product[None] if n_outputs == 1 and balanced else None
        else:
            mean = like.mean
            variance = like.variance
            gradient = like.null_gradient if datafit is like.datafit else None
        regulariser, layout, structure, overlap = self._regularise(datafit, mean, variance)
        has_output_axis = n_outputs > 1 or (self.y.ndim == 2 and datafit.quadratic)
        return Canonical(
            matrix=matrix,
            datafit=datafit,
            regulariser=regulariser,
            layout=layout,
            coef_shape=(n_outputs, d) if has_output_axis else (d,),
            fit_intercept=fit_intercept,
            mean=mean,
            variance=variance,
            null_intercept=intercept,
            null_loss=null_loss,
            null_gradient=gradient,
            total_weight=self._total_weight(datafit),
            shared=Shared() if like is None else like.shared,
            factors=self._factors(),
            structure=structure,
            overlap=overlap,
        )

    def _total_weight(self, datafit: Datafit) -> float:
        trials = datafit.trials(self.y)
        if self.sample_weight is None:
            return float(self.shape[0] if trials is None else trials.sum())
        with np.errstate(over="ignore"):  # a fit needs only the ratios of the weights, so any size is allowed
            return float(self.sample_weight.sum() if trials is None else self.sample_weight @ trials)

    def _factors(self) -> Indices | None:
        features = self._features
        if not (features and features.levels):
            return None
        sources = features.sources
        return np.where(np.isin(sources, list(features.levels)), sources, -1)

    def _regularise(self, datafit: Datafit, mean: Floats, variance: Floats) -> Regularised:
        """Lay the penalty out over the coordinates. Columns are rescaled if asked, or if their units are extreme."""
        size = float(max(np.sqrt(variance.max()), np.abs(mean).max()))
        has_extreme_units = size > 0 and not 1 / LARGEST_UNIT < size < LARGEST_UNIT
        d = len(mean)
        penalty = self.penalty
        scale = None
        check.magnitude("X", size)
        if self.standardize:
            variance = self._features.pooled(variance) if self._features else variance
            scale = np.where(variance > 0, np.sqrt(variance), 1)
        elif has_extreme_units and penalty._regulariser.homogeneous and not self._is_structured:
            unit = 2.0 ** round(np.log2(size))
            scale = np.full(d, unit)
            l1 = penalty.l1 / unit
            l2 = penalty.l2 / unit**2
            group = penalty.group / unit
            check.not_huge("l1, l2 or group beside X", max(l1, l2, group))
            penalty = replace(penalty, l1=l1, l2=l2, group=group)
        if self._is_structured:
            found = Structured(penalty, self.constraints, self._features, d, datafit.n_outputs, scale).regularised()
        else:
            found = Regularised(*expand(penalty, d, datafit.n_outputs, scale))
        if not (datafit.smooth or (found.regulariser.convex and found.regulariser.separable)):
            raise ValueError(f"penalty: {type(penalty).__name__} needs a smooth loss, which {datafit.name} is not")
        if not datafit.smooth and (found.overlap or found).structure:
            raise ValueError(
                f"fused and monotone terms, constraints and l2_matrix need a smooth loss, which {datafit.name} is not"
            )
        return found

    @property
    def _learns(self) -> bool:
        """Whether its columns depend on which rows it is trained on."""
        return self._source is not None and self._source.learns

    @property
    def _is_structured(self) -> bool:
        return is_structured(self.penalty, self.constraints, self._features)

    def _sibling(
        self, penalty: Penalty, y: ArrayLike | None = None, offset: ArrayLike | None = None, loss: Any = None
    ) -> "Problem":
        """Return the problem under another penalty, and perhaps another y and offset or loss, with no read of X."""
        like = self._canonical
        other = object.__new__(Problem)
        vars(other).update(vars(self), penalty=penalty._resolved(self._features), _stated=penalty)
        vars(other).pop("_in_memory", None)
        datafit = like.datafit
        if y is not None:
            other._observe(y, offset)
        if loss is not None:
            other.loss = loss
        if y is not None or loss is not None:
            datafit = as_datafit(other.loss).bind(other.y, datafit.weights, other.offset, self.fit_intercept)
        other._canonical = other._formulate(like.matrix, datafit, like)
        other.coef_shape = other._canonical.coef_shape
        return other

    def _under(self, memory: float | None) -> "Problem":
        """Return the problem as a fit with this `memory` sees it: a memory map that fits is an array like any other.

        The first read cannot know the budget, so it takes any map a tile at a time.
        """
        if self._on_workers:
            return self
        matrix = self._canonical.matrix
        if matrix.fits(memory):
            return self._in_memory
        if memory is not None and not matrix.in_memory:
            with threads.limit(None) as count:
                Budget(memory).require(self.shape, self._canonical.layout.n_outputs, matrix.overhead(count))
        return self

    @cached_property
    def _in_memory(self) -> "Problem":
        return self.replace(X=Encoded(self._canonical.matrix.loaded(), self._features))

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ARGUMENTS} | {"penalty": self._stated}

    def replace(self, **changes: Any) -> "Problem":
        """Make a new problem with some arguments changed.

        Parameters
        ----------
        **changes
            Any arguments of `Problem`.

        Returns
        -------
        Problem
            It shares the data that did not change.
        """
        if "X" not in changes and "categorical" in changes:
            raise ValueError("a problem does not keep its data frame: to change categorical, give X again too")
        if "X" in changes:
            X = changes["X"]
            has_names = is_frame(X) or isinstance(X, Encoded)
            unnamed: dict[str, Any] = {} if has_names else {"categorical": None}
            if not (has_names or getattr(X, "features", None)):
                unnamed["reference"] = None
            return Problem(**self._arguments() | unnamed | changes)
        changes = {name: kept_rows(new, self._kept) if name in VECTORS else new for name, new in changes.items()}
        arguments = self._arguments() | changes
        source = self._source
        if source:
            source = replace(source, reference=arguments["reference"])
            is_penalised = not as_penalty(arguments["penalty"])._is_zero
            has_intercept = arguments["fit_intercept"] or as_datafit(arguments["loss"]).response == "risk"
            source = source.coded(has_intercept, is_penalised)
        if source and ("reference" in changes or not source.codes_like(self._source)):
            return self._recoded(source, arguments)
        features = with_bases(self._features, changes["reference"]) if "reference" in changes else self._features
        return self._on_same_rows(Encoded(self.X, features), source, arguments)

    def _recoded(self, source: Source, arguments: dict[str, Any]) -> "Problem":
        return self._on_same_rows(source.encoded(arguments["sample_weight"]), source, arguments)

    def _on_same_rows(self, X: Any, source: Source | None, arguments: dict[str, Any]) -> "Problem":
        other = Problem(**arguments | {"X": X})
        other._kept = self._kept
        other._source = source
        return other

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = {"format": FORMAT, "features": self._features, "kept": self._kept}
        state["source"] = self._source
        state["arguments"] = self._arguments()
        if is_sliced(self.X) and not is_lazy(self.X):  # an open file cannot be stored
            state["arguments"] = self._arguments() | {"X": self._canonical.matrix.loaded()}
        return state | {"in_memory": not self._on_workers and self._canonical.matrix.in_memory}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check.stored_format("Problem", state, FORMAT)
        X = state["arguments"]["X"]
        names = state.get("feature_names")  # format 1 had these in place of features
        if state.get("in_memory"):  # joblib sends an array to its workers as a map, which no budget should bind
            X = X.loaded() if isinstance(X, Matrix) else unmapped(X)
        features = state.get("features", names and Features(names))
        if features and features.alleles and not features.means:  # the file knows what an earlier release left out
            features = X.features
        Problem.__init__(self, **state["arguments"] | {"X": Encoded(X, features)})
        self._kept = state.get("kept")
        self._source = state.get("source")

    def __repr__(self) -> str:
        n, d = self.shape
        options = [name for name in ("fit_intercept", "standardize") if getattr(self, name)]
        options += [name for name in (*VECTORS[1:], "constraints") if getattr(self, name) is not None]
        storage = "on Dask" if self._on_workers else self._canonical.matrix.storage
        parts = f"{n} x {d} {storage}", self._canonical.datafit.name, repr(self.penalty), *options
        return f"Problem({', '.join(parts)})"


def null_point(datafit: Datafit, fit_intercept: bool) -> tuple[Floats, float, Floats]:
    """Return the intercept and the loss with no coefficients, and the first output's gradient in the scores."""
    is_centred = datafit.of_residual and datafit.smooth  # the best intercept has then been taken from y
    offset = datafit.offset
    guess = fit_intercept and not is_centred
    intercept = datafit.guess_intercept(offset) if guess else np.zeros(datafit.n_outputs)
    scores = intercept[:, None].repeat(datafit.n_rows, axis=1) if offset is None else intercept[:, None] + offset
    with np.errstate(all="ignore"):
        loss, u, _ = datafit.evaluate(scores)
    if not (isfinite(loss) and np.isfinite(u).all()):
        raise ValueError("the loss is not finite at zero coefficients: check y, offset and loss")
    datafit.verify(scores)
    if datafit.exponential_tail and offset is not None:
        loss = min(loss, OFFSET_ALLOWANCE * (1 + datafit.evaluate(0 * scores)[0]))
    return intercept, loss, datafit.shares * u[0]


def require_plain(problem: Any, what: str) -> None:
    """Raise unless the penalty is a sum over disjoint blocks, with no constraints but bounds."""
    canonical = problem._canonical
    if canonical.structure or canonical.overlap:
        raise ValueError(f"{what} takes no fused or monotone terms, constraints, l2_matrix or groups that overlap")


def as_penalty(penalty: Any) -> Penalty:
    if not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be a blockcd.Penalty, not {penalty!r}")
    return penalty


def with_trials(weights: Floats | None, trials: Floats | None) -> Floats | None:
    """Return normalised row weights in which each row counts once for each of its trials."""
    if trials is None:
        return weights
    counts = trials if weights is None else trials * weights
    if not counts.any():
        raise ValueError("y has no count among the rows of positive weight")
    return normalised(counts)


def normalised(sample_weight: Floats | None) -> Floats | None:
    if sample_weight is None:
        return None
    top = check.largest_weight(sample_weight)
    if sample_weight.min() == top:
        return None
    weights = sample_weight / top
    return weights / weights.sum()
