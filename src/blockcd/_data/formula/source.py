"""A formula with the frame that it is fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._util import validation as check
from ..._util.types import Array, Floats
from ..features import added
from ..frames import Encoded, column_names, positions
from ..preparation import MISSING, complete_rows, kept_rows
from .coding import Coding
from .fitted import evaluated, joined_strata, summed_offsets
from .learning import Rows, learned, names_of, numeric_suffixes, stated_base
from .syntax import Syntax, Written
from .table import Table, as_frame, frame_of, require_present, with_columns
from .variables import Categories, numbers_of, present_levels


class Read(NamedTuple):
    """`kept` is the mask of the caller's rows that `missing` has not dropped, or None."""

    source: "Source"
    kept: Array | None


@dataclass(frozen=True)
class Source:
    """`data` has only the columns that the formula reads. With `drops_bases`, the columns of the fit are R's."""

    syntax: Syntax
    data: Any
    categorical: set[str]
    reference: Any
    fills_means: bool
    has_intercept: bool = True
    drops_bases: bool = False

    @classmethod
    def read(cls, formula: Any, data: Any, categorical: Any, reference: Any, missing: str, **vectors: Any) -> Read:
        """The `vectors` are those of the caller's that may have missing numbers too."""
        check.choice("missing", missing, MISSING)
        data = as_frame(data)
        names = column_names(data) or ()
        syntax = Syntax.of(formula, names)
        chosen = {names[j] for j in positions(categorical, names)}
        source = cls(syntax, with_columns(data, syntax.columns), chosen, reference, missing == "mean")
        table = Table(source.data)
        columns = source.numeric_columns(table)
        if missing == "error":
            for name in columns:
                require_present(name, ~np.isnan(table.raw_numbers(name)))
        if missing != "drop":
            return Read(source, None)
        numbers = np.array([np.zeros(table.n_rows), *map(table.raw_numbers, columns)]).T
        for name in set().union(*(one.expression.columns for one in syntax.responses)).difference(columns):
            numbers[table.distinct(name).codes < 0, 0] = np.nan
        kept = complete_rows(Encoded(numbers), vectors)
        return Read(replace(source, data=kept_rows(source.data, kept)), kept)

    def __getstate__(self) -> dict[str, Any]:
        """A frame's own pickle may not open under another release of its library, so its columns are stored plainly."""
        return vars(self) | {"data": Table(self.data).plain_columns()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, data=frame_of(state["data"]))

    def numeric_columns(self, table: Table) -> list[str]:
        return [name for name in sorted(self.syntax.columns - self.categorical) if table.is_numeric(name)]

    @property
    def learns(self) -> bool:
        """Whether other training rows would give other columns."""
        return self.fills_means or any(one.df or one.bins or one.expression.learns for one in self.syntax.variables)

    def coded(self, has_intercept: bool, is_penalised: bool) -> "Source":
        """The baseline hazard of a Cox model counts as an intercept."""
        return replace(self, has_intercept=has_intercept, drops_bases=not is_penalised)

    def codes_like(self, other: Any) -> bool:
        return (self.has_intercept, self.drops_bases) == (other.has_intercept, other.drops_bases)

    def encoded(self, sample_weight: Any) -> Encoded:
        """Return the columns of all rows, as learned from those that have some weight."""
        n = len(self.data)
        is_plain = sample_weight is None or np.isscalar(sample_weight)
        weights = np.ones(n) if is_plain else check.vector("sample_weight", sample_weight, n, "row")
        weights /= check.largest_weight(weights)
        is_training = None if weights.all() else weights > 0
        training = kept_rows(self.data, is_training)
        shares = kept_rows(weights / weights.sum(), is_training)
        fills = self.means(Table(training), shares) if self.fills_means else {}
        rows = Rows(Table(self.data, fills), Table(training, fills), shares)

        variables = [learned(one, rows, self.categorical) for one in self.syntax.variables]
        values = evaluated(variables, rows.whole)
        bases = self.bases(variables)
        features = Coding(self.syntax, variables, bases, values, self.has_intercept, self.drops_bases).features(fills)
        if self.drops_bases and any(one.is_fused for one in self.syntax.variables):
            check.advise("The formula has a fuse term, but with no penalty no levels merge. Pass Penalty(l1=...).")
        return Encoded(features.matrix(values), features)

    def means(self, table: Table, shares: Floats) -> dict[str, float]:
        wanted = set().union(*(one.expression.columns for one in self.syntax.variables))
        means = {}
        for name in wanted.intersection(self.numeric_columns(table)):
            values = table.raw_numbers(name)
            is_present = ~np.isnan(values)
            if not is_present.any():
                raise ValueError(f'missing="mean" has no number to go by in the column {name!r}. Drop it')
            means[name] = float(np.average(values[is_present], weights=shares[is_present]))
        return dict(sorted(means.items()))

    def bases(self, variables: list[Any]) -> list[int | None]:
        reference = dict(self.reference) if isinstance(self.reference, Mapping) else self.reference
        if not isinstance(reference, dict) and reference not in (None, "first"):
            raise ValueError(f'reference must be "first" or a dict of a level for some columns, not {reference!r}')
        pairs = list(zip(self.syntax.variables, variables, strict=True))
        factors = {name for written, one in pairs if isinstance(one, Categories) for name in names_of(written)}
        for unknown in reference.keys() - factors if isinstance(reference, dict) else ():
            raise ValueError(f"reference names {unknown!r}, which is not a factor of the formula")
        return [stated_base(written, one, reference) if isinstance(one, Categories) else None for written, one in pairs]

    def offset(self, given: Any) -> Any:
        """Return the sum of the formula's offsets and the caller's."""
        if not self.syntax.offsets:
            return given
        return added(summed_offsets(self.syntax.offsets, Table(self.data)), given)

    def strata(self, given: Any) -> Any:
        if not self.syntax.strata:
            return given
        if given is not None:
            raise ValueError("strata is given twice: the formula has a strata term too")
        return joined_strata(self.syntax.strata, Table(self.data))

    def response(self, datafit: Any) -> Floats:
        """Return the left side. Classes that are text are numbered in their sorted order."""
        if not self.syntax.responses:
            raise ValueError(f"the formula {self.syntax.text!r} needs a response, as in 'y ~ x'")
        if self.syntax.responses[0].label.startswith("Surv(") and datafit.response != "risk":
            raise ValueError(f'the response {self.syntax.responses[0].label} needs loss="cox"')
        table = Table(self.data)
        y = np.vstack([response_of(one, table, datafit.has_classes) for one in self.syntax.responses])
        return y[0] if len(y) == 1 else y.T


def response_of(written: Written, table: Table, has_classes: bool) -> Floats:
    label, expression = written.label, written.expression
    if not has_classes or not (written.is_categorical or numeric_suffixes(expression, table) is None):
        return numbers_of(label, expression, table)
    codes, _ = present_levels(label, expression, table)
    return codes[None].astype(np.float64)
