"""Standard errors, intervals and tests."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ._data.features import Features, listed
from ._data.frames import is_frame
from ._data.partitions import fetched_for
from ._data.preparation import kept_rows
from ._inference import lasso
from ._inference.sandwich import Errors, without_negative_variances
from ._inference.terms import MOST_INVERTED, Terms, places_of
from ._inference.wald import Estimates, wald
from ._model.summary import Summary
from ._solver.linalg.design import Design
from ._solver.linalg.null_space import independent
from ._solver.options import Options
from ._util import threads
from ._util import validation as check
from ._util.docs import documented, plain_signature
from ._util.types import Array, Floats, Indices
from .penalty import Penalty
from .problem import Problem, require_plain
from .result import Stored, Tabular

__all__ = ["Inference", "infer"]

METHODS = {"wald": "Maximum likelihood", "debiased": "Debiased lasso", "double-selection": "Double selection"}
TOL = 1e-10  # of the fit, at which the Hessian has all the digits that anyone reads
FEW_CLUSTERS = 30  # with fewer, clustered errors tend to be too small
RATIOS = {"logistic": "odds_ratio", "multinomial": "odds_ratio", "cox": "hazard_ratio", "poisson": "rate_ratio"}


class JointTest(NamedTuple):
    """A Wald test. The statistic is chi-squared on `df` degrees of freedom, or F where the dispersion is estimated."""

    statistic: float
    df: int
    p_value: float


@plain_signature
@dataclass(frozen=True, eq=False, repr=False)
class Inference(Stored, Tabular):
    """Estimates and their errors, as `infer` returns them.

    A coefficient that is aliased or runs away is NaN throughout. It holds no training rows.

    Attributes
    ----------
    names : tuple of str
        Those of the coefficients. With several classes, each starts with its class and a colon.
    coef : array
        The estimates.
    covariance : array
        Their covariance.
    std_errors : array
        Their standard errors.
    p_values : array
        Two-sided, for each coefficient being 0.
    method : str
        The method that was used.
    dispersion : float
        Pearson's estimate, or 1 for a family that has none.
    df_residual : float
        The degrees of freedom of the t distribution behind the intervals and tests. It is inf for the normal.
    aliased : tuple of str
        The names of the columns that depend on others.
    runaway : tuple of str
        The names of the coefficients that can grow for ever.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    >>> found = bc.infer(bc.Problem(X, y, fit_intercept=True), columns=["bmi", "s1", "s2"])
    >>> print(found.conf_int()[0].round(2), round(found.test(["s1", "s2"]).p_value, 3))
    [4.19 7.01] 0.051
    """

    names: tuple[str, ...]
    coef: Floats
    covariance: Floats
    method: str
    dispersion: float
    df_residual: float
    aliased: tuple[str, ...]
    runaway: tuple[str, ...]
    _loss: str = field(kw_only=True)
    _title: str = field(kw_only=True)
    _notes: tuple[str, ...] = field(kw_only=True)
    _features: Features = field(kw_only=True)
    _columns: Indices = field(kw_only=True)  # of X, behind each estimate; and -1 for an intercept
    _most_tested: float = field(kw_only=True)  # the rank that the clusters leave to the covariance

    @property
    def std_errors(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    @property
    def _statistics(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):  # a perfect fit has errors of 0
            return self.coef / self.std_errors

    @property
    def p_values(self) -> Floats:
        below = -np.abs(self._statistics)
        return 2 * (special.ndtr(below) if self.df_residual == np.inf else special.stdtr(self.df_residual, below))

    @documented()
    def conf_int(self, level: float = 0.95) -> Floats:
        """Give a confidence interval for each coefficient.

        Parameters
        ----------
        level : float
            The chance that it covers, above 0 and below 1.

        Returns
        -------
        array of shape (coefficients, 2)
            The lower and the upper ends.
        """
        if not 0 < check.number("level", level) < 1:
            raise ValueError(f"level must be above 0 and below 1, such as 0.95, not {level!r}")
        tail = (1 - level) / 2
        quantile = special.ndtri(tail) if self.df_residual == np.inf else special.stdtrit(self.df_residual, tail)
        return self.coef[:, None] + np.outer(self.std_errors, [quantile, -quantile])

    @documented()
    def test(self, columns: Any) -> JointTest:
        """Test whether some coefficients are all 0.

        Parameters
        ----------
        columns : str, int or list of them
            As for `infer`. A factor stands for all its levels. Aliased columns are left out.

        Returns
        -------
        named tuple
            The `statistic`, its `df` and its `p_value`. The statistic is F where intervals come from the t
            distribution, and otherwise chi-squared.
        """
        chosen = self._places(columns)
        if lost := [self.names[i] for i in chosen if self.names[i] in self.runaway]:
            raise ValueError(f"there is no Wald test of {listed(lost)}, which can grow for ever. Merge rare levels")
        chosen = chosen[~np.isnan(self.coef[chosen])]
        count = len(chosen)
        if not count:
            raise ValueError("columns has only aliased columns, which have no estimates to test")
        if count > self._most_tested:
            raise ValueError(f"there are too few clusters to test {count} coefficients: that takes {count + 1} or more")
        covariance = self.covariance[np.ix_(chosen, chosen)]
        if not independent(covariance, covariance.diagonal()).all():
            raise ValueError("the covariance of these coefficients is singular, so they cannot be tested together")
        errors = self.std_errors[chosen]
        scaled = self.coef[chosen] / errors
        statistic = float(scaled @ np.linalg.solve(covariance / np.outer(errors, errors), scaled))
        if self.df_residual == np.inf:
            return JointTest(statistic, count, float(special.chdtrc(count, statistic)))
        return JointTest(statistic / count, count, float(special.fdtrc(count, self.df_residual, statistic / count)))

    def _places(self, columns: Any) -> Indices:
        """Return the places among the estimates of some columns of X, or of some of their own names."""
        given = list(columns) if np.iterable(columns) and not isinstance(columns, str) else [columns]
        if not given:
            raise ValueError("columns must name at least one column")
        places: list[int] = []
        for one in given:
            if isinstance(one, str) and one in self.names:
                places.append(self.names.index(one))
                continue
            own = np.flatnonzero(np.isin(self._columns, places_of(one, self._features)))
            if not len(own):
                raise ValueError(f"columns has {one!r}, which is a base level or was not among the columns of infer")
            places += own.tolist()
        return np.unique(places)

    @documented()
    def summary(self, exp: bool = False) -> Summary:
        """List each estimate with its standard error, its p-value and its 95% interval.

        Parameters
        ----------
        exp : bool
            Give the exponentials of the estimates and the intervals: odds, rate or hazard ratios. The standard error
            stays that of the coefficient.

        Returns
        -------
        table
            It prints as text, and shows as a table in a notebook.
        """
        lower, upper = self.conf_int().T
        columns: dict[str, Any] = {"feature": np.array(self.names, str), "coef": self.coef}
        if check.flag("exp", exp):
            with np.errstate(over="ignore"):
                columns[RATIOS.get(self._loss, "ratio")] = np.exp(self.coef)
                lower, upper = np.exp(lower), np.exp(upper)
        statistic = "z" if self.df_residual == np.inf else "t"
        columns |= {"std_error": self.std_errors, statistic: self._statistics, "p_value": self.p_values}
        columns |= {"lower": lower, "upper": upper}
        return Summary(self._title, columns, {statistic: ".2f", "p_value": ".3g"}, self._notes)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@documented()
def infer(
    problem: Problem,
    *,
    method: str | None = None,
    columns: Any = None,
    cov: str = "classical",
    clusters: Any = None,
    random_state: Any = 0,
) -> Inference:
    """Estimate coefficients, with their standard errors.

    The loss must be a likelihood. A factor that has no `reference` gets its first level as its base.

    Parameters
    ----------
    problem : Problem
        With no penalty, or with an L1 penalty alone. Under that, the loss is "squared", "logistic" or "poisson".
    method : {"wald", "debiased", "double-selection"}
        None is "wald" with no penalty, which is maximum likelihood, and otherwise "debiased". Double selection needs
        `columns`, and takes the others as candidates for controls.
    columns : str, int or list of them
        What to report: columns or levels by name, or coefficients by position. None is the intercept and all but the
        base levels. The other columns stay in the model, and factors with many levels among them are absorbed.
    cov : {"classical", "HC0", "HC1", "HC3"}
        The model's own covariance, or a robust one. With clusters, "classical" stands for "HC1" under least squares
        and for "HC0" otherwise, as in R's sandwich.
    clusters : array or data frame of shape (n,) or (n, 2)
        A label for each row, or two. Rows that share one may be correlated.
    random_state : int, NumPy generator or None
        Seeds the order of the solver's updates. Nothing else is random.

    Returns
    -------
    Inference
        The estimates, their covariance, and tests.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    >>> found = bc.infer(bc.Problem(X[["bmi", "bp"]], y, fit_intercept=True), cov="HC3")
    >>> print(found.names, found.std_errors.round(2))
    ('(intercept)', 'bmi', 'bp') [18.16  0.72  0.24]
    """
    return inferred(problem, method, columns, cov, clusters, Options(tol=TOL, random_state=random_state))


def inferred(
    problem: Any, method: str | None, columns: Any, cov: str, clusters: Any, options: Options, classes: Any = None
) -> Inference:
    """`classes` are the labels of the outputs, if they are not their numbers."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a blockcd.Problem, which has rows, not {check.type_name(problem)}")
    labels = cluster_labels(problem, clusters)
    with threads.limit(options.n_threads):
        problem = with_whole_factors(problem, columns)._gathered()._under(options.memory)
        canonical = problem._canonical
        datafit = canonical.datafit
        method = checked_method(problem, method, columns)
        errors = Errors.of(cov, labels, datafit.shares, datafit.quadratic)
        terms = Terms(problem, columns, may_absorb=method == "wald" and datafit.n_outputs == 1)
        if cov == "HC3" and (method != "wald" or terms.absorbed or datafit.n_outputs > 1 or not datafit.separable):
            raise ValueError(
                'cov="HC3" needs the leverage of each row, which is not known under a penalty, with absorbed factors, '
                'for several classes or for the Cox model. Use "HC1"'
            )
        design = Design(canonical)
        has_intercepts = columns is None and canonical.needs_intercept_step
        reported = design.coordinates(terms.asked, has_intercepts, int(datafit.couples_outputs))
        if method == "wald":
            found = wald(canonical, np.flatnonzero(terms.allowed), reported, errors, options, terms.absorbed)
        else:
            estimate = lasso.debiased if method == "debiased" else lasso.double_selection
            found = estimate(lasso.Selection(problem, terms.allowed, options), reported, errors)
    return as_inference(found, design, reported, terms, errors, method, classes)


def with_whole_factors(problem: Problem, columns: Any) -> Problem:
    """Return a formula's problem with a column for every level, if some are not asked about and so may be absorbed."""
    source = problem._source
    names = [columns] if isinstance(columns, str) else columns
    is_by_name = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not (source and source.drops_bases and is_by_name and problem.shape[1] > MOST_INVERTED):
        return problem
    return problem._recoded(source.coded(source.has_intercept, is_penalised=True), problem._arguments())


def checked_method(problem: Problem, method: str | None, columns: Any) -> str:
    """Return the method, or raise with the reason why the problem has no standard errors by it."""
    require_plain(problem, "infer")
    datafit, penalty = problem._canonical.datafit, problem.penalty
    R = problem._canonical.regulariser
    if datafit.family is None:
        raise ValueError(
            f"the {datafit.name} loss is not a likelihood, so infer has no standard errors for it. Use the bootstrap"
        )
    if datafit.quadratic and datafit.n_outputs > 1:
        raise ValueError("infer takes one target at a time, but y has several columns")
    if not (R.is_unconstrained() and R.admits_zero()):
        raise ValueError("infer takes no bounds: an estimate near one is not normal, so its interval would not cover")
    is_penalised = bool((R.thresholds() > 0).any() or R.l2.any())
    if is_penalised and (type(penalty) is not Penalty or penalty.l2 or penalty.group):
        raise ValueError(
            f"infer takes no penalty or an L1 penalty alone, not {penalty!r}. That shrinks the coefficients, so "
            "intervals about them would not cover, and only the lasso's bias can be removed"
        )
    if method is None:
        method = "debiased" if is_penalised else "wald"
    check.choice("method", method, METHODS)
    if method == "wald":
        if is_penalised:
            raise ValueError(
                'method="wald" needs a problem with no penalty. Its errors would be too small for columns that a lasso '
                'has selected: use "debiased" or "double-selection"'
            )
        return method
    if not is_penalised:
        raise ValueError(f'method={method!r} needs an L1 penalty. With none, use "wald"')
    if datafit.name not in ("squared", "logistic", "poisson"):
        raise ValueError(f"under an L1 penalty, infer takes the squared, logistic or poisson loss, not {datafit.name}")
    if method == "double-selection" and columns is None:
        raise ValueError('method="double-selection" needs columns=, the few whose effects are wanted')
    return method


def cluster_labels(problem: Problem, clusters: Any) -> list[Array]:
    """Return one or two vectors of labels, from a vector, from two columns, or from a pair of vectors."""
    if clusters is None:
        return []
    n = problem.shape[0]
    if isinstance(clusters, str) or not hasattr(clusters, "__len__"):
        raise TypeError(f"clusters must be a label for each row, such as frame[name], not {clusters!r}")
    if is_frame(clusters):
        names = getattr(clusters, "column_names", clusters.columns)
        ways = [clusters[name] for name in names]
    elif isinstance(clusters, Sequence) and 0 < len(clusters) < min(n, 4) and np.ndim(clusters[0]) == 1:
        ways = list(clusters)
    elif np.ndim(clusters) == 2:
        ways = list(np.asarray(clusters).T)
    else:
        ways = [clusters]
    if not 1 <= len(ways) <= 2:
        raise ValueError(f"clusters must be one or two columns of labels, each with one per row ({n}), not {len(ways)}")
    ways = [kept_rows(fetched_for(problem.X, "clusters", way), problem._kept) for way in ways]
    return [check.codes("clusters", way, n) for way in ways]


def as_inference(
    found: Estimates, design: Design, reported: Indices, terms: Terms, errors: Errors, method: str, classes: Any
) -> Inference:
    datafit = design.problem.datafit
    outputs, places = np.divmod(reported, design.width)
    every = "(intercept)", *terms.features.names
    names = [every[j] for j in places.tolist()]
    notes = [*terms.notes, *found.notes]
    if design.n_outputs > 1:
        classes = range(design.n_outputs) if classes is None else classes
        names = [f"{classes[k]}:{name}" for k, name in zip(outputs.tolist(), names, strict=True)]
        notes.append(f"Each class is compared with class {classes[0]}.")

    is_unknown = found.aliased | found.runaway
    known = np.ix_(~is_unknown, ~is_unknown)
    covariance = (found.covariance + found.covariance.T) / 2
    if (covariance.diagonal()[~is_unknown] < 0).any():
        covariance[known] = without_negative_variances(covariance[known])
        notes.append("Two-way clustering gave a negative variance, so the negative eigenvalues were set to 0.")
    covariance[is_unknown] = covariance[:, is_unknown] = np.nan

    aliased = tuple(names[i] for i in np.flatnonzero(found.aliased))
    runaway = tuple(names[i] for i in np.flatnonzero(found.runaway))
    warnings = []
    if aliased:
        warnings.append(f"No estimate for {listed(list(aliased))}: aliased, since other columns say the same.")
    if runaway:
        warnings.append(f"No estimate for {listed(list(runaway))}: runaway, as with a level that has no events.")
    if warnings:
        check.advise(" ".join(warnings))

    fewest = min(errors.n_clusters, default=np.inf)
    if fewest < FEW_CLUSTERS:
        notes.append(f"With only {fewest} clusters, these errors tend to be too small.")
    has_dispersion = datafit.family != "fixed"
    df_residual = float(fewest - 1 if errors.ways else found.n_residual) if has_dispersion else np.inf
    if has_dispersion:
        notes.append(f"The dispersion is {found.dispersion:.6g}, and t has {df_residual:.0f} degrees of freedom.")
    clustered = f" in {' and '.join(map(str, errors.n_clusters))} clusters" if errors.ways else ""
    n_rows = np.count_nonzero(datafit.shares)
    return Inference(
        names=tuple(names),
        coef=np.where(is_unknown, np.nan, found.coef),
        covariance=covariance,
        method=method,
        dispersion=found.dispersion,
        df_residual=df_residual,
        aliased=aliased,
        runaway=runaway,
        _loss=datafit.name,
        _title=f"{METHODS[method]}, {datafit.name} loss: {n_rows} rows{clustered}, {errors.kind} errors, 95% intervals",
        _notes=(*warnings, *notes),
        _features=terms.features,
        _columns=places - 1,
        _most_tested=fewest - 1,
    )
