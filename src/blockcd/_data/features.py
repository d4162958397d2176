"""The names behind the columns of X. A fit keeps them, so that it can be read, and applied to other rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from operator import add
from typing import Any, NamedTuple, cast

import numpy as np

from .._regulariser.linear import LinearTerm
from .._util import validation as check
from .._util.types import Array, Floats, Indices
from .variants import NO_NAME, Means, find_twins, variants_of

Level = str | None  # None is the level of missing values

FORMAT = 3  # format 1 had only the columns, the levels and the alleles, and format 2 no bases or fills
SHOWN = 5  # names in a message


class Roles(NamedTuple):
    """Masks of the coefficients that a formula frees of the penalty, and of those of its splines."""

    is_free: Array
    is_spline: Array


@dataclass(frozen=True, eq=False)
class Features:
    """The caller's `columns`. One that has `levels`, which go by its position, has a coefficient for each.

    `alleles` are the counted and the other allele of each column, which are empty where it is not a variant.
    `loci` are their chromosomes and positions, and `means` are what stands for their missing calls.
    `orders` hold the stated order of each ordered category. Tables and plots follow it, and coefficients do not.
    `bases` are the levels whose coefficients are held at 0. `fills` stand for the missing numbers of each column.
    """

    columns: tuple[str, ...]
    levels: dict[int, tuple[Level, ...]] = field(default_factory=dict)
    alleles: tuple[tuple[str, ...], ...] = ()
    orders: dict[int, tuple[Level, ...]] = field(default_factory=dict)
    loci: tuple[Array, ...] = ()
    means: Means | None = None
    bases: dict[int, Level] = field(default_factory=dict)
    fills: Floats | None = None

    @classmethod
    def unnamed(cls, count: int, first: int = 0) -> "Features":
        return cls(tuple(f"x{j}" for j in range(first, first + count)))

    def __add__(self, other: "Features") -> "Features":
        first = len(self.columns)
        levels = self.levels | {first + j: own for j, own in other.levels.items()}
        orders = self.orders | {first + j: own for j, own in other.orders.items()}
        joined = Features(self.columns + other.columns, levels, orders=orders)
        if not (self.alleles or other.alleles):
            return joined
        left = self.as_variants()
        right = other.as_variants()
        assert left.means and right.means
        alleles = tuple(map(add, left.alleles, right.alleles))
        loci = tuple(map(np.concatenate, zip(left.loci, right.loci, strict=True)))
        return replace(joined, alleles=alleles, loci=loci, means=left.means + right.means)

    def as_variants(self) -> "Features":
        """Return the features with the fields of variants, which are blank if it has none."""
        if self.alleles:
            return self
        count = len(self.columns)
        loci = np.full(count, "", object), np.zeros(count, np.int64)
        return replace(self, alleles=(("",) * count,) * 2, loci=loci, means=Means.unknown(count))

    @cached_property
    def starts(self) -> Indices:
        """Of each column's coefficients, and then their end."""
        sizes = np.ones(len(self.columns), np.intp)
        sizes[list(self.levels)] = list(map(len, self.levels.values()))
        return np.append(0, sizes.cumsum())

    @property
    def sources(self) -> Indices:
        """The column behind each coefficient."""
        return np.arange(len(self.columns)).repeat(np.diff(self.starts))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of the coefficients."""
        if not self.levels:
            return self.columns
        each = (
            [named(name, k) for k in self.levels[j]] if j in self.levels else [name]
            for j, name in enumerate(self.columns)
        )
        return tuple(name for own in each for name in own)

    def places_by_name(self) -> dict[Any, Any]:
        """Return the coefficients that each name stands for. That of a column stands for all of its own."""
        places: dict[Any, Any] = {name: [j] for j, name in enumerate(self.names)}
        if self.is_spread:
            places |= {name: range(*self.starts[j : j + 2]) for j, name in enumerate(self.columns)}
        return places

    def shown_levels(self, j: int) -> list[Level]:
        """Return the levels of a column in the order in which to show them. The missing one is last."""
        stated = dict.fromkeys(level for level in self.orders.get(j, ()) if level is not None)
        ranks = {level: rank for rank, level in enumerate(stated)}
        return sorted(self.levels[j], key=lambda level: len(ranks) if level is None else ranks.get(level, len(ranks)))

    def base_places(self) -> Indices:
        """Return the coefficients of the base levels."""
        return np.array([self.starts[j] + self.levels[j].index(base) for j, base in self.bases.items()], np.intp)

    def shown_ranks(self) -> Indices:
        """Return the place of each coefficient in a table of all of them."""
        ranks = np.arange(self.starts[-1])
        for j in self.orders:
            places = {level: self.starts[j] + k for k, level in enumerate(self.shown_levels(j))}
            ranks[self.starts[j] : self.starts[j + 1]] = [places[level] for level in self.levels[j]]
        return ranks

    @property
    def is_spread(self) -> bool:
        """Whether a column may have several coefficients, or a penalty of its own."""
        return bool(self.levels)

    # What the features of a formula override

    formula = cast(Any, None)
    roles = cast(Roles | None, None)
    differences = cast(LinearTerm | None, None)  # of neighbouring levels: constrained, or penalised at a strength of 1
    treatment_bases = cast(Indices | None, None)  # the coefficients that R's coding would lack

    def pooled(self, variance: Floats) -> Floats:
        """Return the variances to standardise by. Levels whose differences count must share one."""
        return variance

    def design(self, X: Any) -> Any:
        """Return other rows as they are to be encoded."""
        return X

    def offset(self, X: Any) -> Floats | None:
        return None

    def strata(self, X: Any) -> Array | None:
        return None

    # What standardised variants override

    def per_allele(self, coef: Floats) -> Floats:
        """Return the effect of one more copy of each counted allele."""
        return coef

    def require_usable(self, given: "Features | None") -> None:
        """Refuse other rows that cannot be recoded."""

    # Other rows

    @property
    def recodes(self) -> bool:
        """Whether other rows of the same columns may need other coefficients."""
        return bool(self.levels or self.alleles)

    def spread(self, argument: str, value: Any, default: Any) -> Any:
        """One value per coefficient, from one per column or from a mapping by name. A level's own name goes first."""
        if (mapping := as_mapping(value)) is None:
            by_column = self.is_spread and np.ndim(value) == 1 and len(value) == len(self.columns)
            return np.asarray(value)[self.sources] if by_column else value
        for unknown in mapping.keys() - {*self.columns, *self.names}:
            raise ValueError(f"{argument} names the column {unknown!r}, which X does not have")
        pairs = zip(self.names, self.sources.tolist(), strict=True)
        return [mapping.get(name, mapping.get(self.columns[j], default)) for name, j in pairs]

    def require_columns(self, columns: tuple[str, ...]) -> None:
        if columns != self.columns:
            lacking, extra = set(self.columns) - set(columns), set(columns) - set(self.columns)
            found = [
                f"it {verb} {listed(sorted(map(repr, own)))}"
                for verb, own in (("lacks", lacking), ("adds", extra))
                if own
            ]
            raise ValueError(
                f"X must have the columns that the fit saw, in the same order: {'; '.join(found) or 'they have moved'}"
            )

    def match(self, given: "Features") -> tuple[Indices, Floats, Floats]:
        """For each coefficient: its column in other rows, or -1; and the factor and the shift that recode that."""
        count = len(self.names)
        mine = self.others
        theirs = given.others if self.alleles else np.arange(len(given.columns))
        Features(tuple(self.columns[j] for j in mine)).require_columns(tuple(given.columns[j] for j in theirs))
        twins, flipped = self.match_variants(given)
        twins[mine] = theirs
        places, unseen = np.where(twins < 0, -1, given.starts[twins])[self.sources], []
        for j, twin in zip(mine.tolist(), theirs.tolist(), strict=True):
            if (j in self.levels) != (twin in given.levels):
                then, now = ("categories", "numbers") if j in self.levels else ("numbers", "categories")
                raise ValueError(f"column {self.columns[j]!r} of X holds {now}, but the fit saw {then}: convert it")
            if j in self.levels:
                found = {level: given.starts[twin] + k for k, level in enumerate(given.levels[twin])}
                places[self.starts[j] : self.starts[j + 1]] = [found.pop(level, -1) for level in self.levels[j]]
                unseen += [named(self.columns[j], level) for level in found]
        if unseen:
            check.advise(f"X has levels that are unseen in the fit, and count as none of them: {listed(unseen)}")
        shifts = np.zeros(count) + 2 * flipped[self.sources]
        return places, 1 - shifts, shifts

    @cached_property
    def others(self) -> Indices:
        """The columns that are not variants."""
        return (
            np.flatnonzero([not allele for allele in self.alleles[0]]) if self.alleles else np.arange(len(self.columns))
        )

    def match_variants(self, given: "Features") -> tuple[Indices, Array]:
        """For each variant, return its column in other rows, or -1; and whether that counts the other allele."""
        count = len(self.columns)
        if not (self.alleles and given.alleles):
            return np.full(count, -1), np.zeros(count, bool)
        same_loci = all(map(np.array_equal, self.loci, given.loci))
        if self.columns == given.columns and self.alleles == given.alleles and same_loci:
            return np.arange(count), np.zeros(count, bool)
        ours = variants_of(self.columns, self.alleles, self.loci)
        return find_twins(ours, variants_of(given.columns, given.alleles, given.loci), count)

    def fills_for(self, given: "Features") -> Floats:
        """For each coefficient of other rows, return the training mean of its counted allele, or NaN if it has none."""
        assert self.means
        twins, flipped = self.match_variants(given)
        means = self.means.values()
        found = twins >= 0
        fills = np.full(len(given.columns), np.nan)
        fills[twins[found]] = np.where(flipped, 2 - means, means)[found]
        return fills[given.sources]

    def require_used(self, places: Indices, coefs: Floats) -> None:
        """A level may be absent from other rows, and so may a variant that has no effect."""
        if not self.alleles:
            return
        used = coefs.any(axis=0)
        lacking = np.setdiff1d(self.sources[(places < 0) & used], self.others)
        if len(lacking):
            raise ValueError(
                "X lacks variants of the fit, or has them with other alleles, or more than once: "
                + listed([self.variant_label(j) for j in lacking])
            )
        if not self.loci and any(self.columns[j] in NO_NAME for j in self.sources[used]):
            check.advise(
                "This fit uses variants that have no name, and was stored by a release of blockcd that did not keep "
                "their positions. They are matched by their alleles alone, which may be wrong: fit it again."
            )

    def variant_label(self, j: int) -> str:
        label = f"{self.columns[j]} ({self.alleles[0][j]}/{self.alleles[1][j]})"
        return f"{label} at {self.loci[0][j]}:{self.loci[1][j]}" if self.loci else label

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "arguments": {one.name: getattr(self, one.name) for one in fields(self)}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check.stored_format("Features", state, FORMAT)
        type(self).__init__(self, **state["arguments"])


class Labels(Features):
    """The names of a Hessian's columns. No rows came with them, so other rows may have other names."""

    def require_columns(self, columns: tuple[str, ...]) -> None:
        if columns != self.columns:
            check.advise("The columns of X have other names than those of H, or another order. They go by place.")


def added(own: Floats | None, given: Any) -> Any:
    """Return the sum of a formula's offset and the caller's. Either may be None."""
    if own is None or given is None:
        return given if own is None else own
    given = check.finite("offset", given)
    if given.shape[:1] != own.shape:
        raise ValueError(f"offset must have one value or row per row of X ({len(own)}), but its shape is {given.shape}")
    return (given.T + own).T


def named(column: str, level: Level) -> str:
    return f"{column}[{shown(level)}]"


def shown(level: Level) -> str:
    return "<missing>" if level is None else level


def listed(names: list[str]) -> str:
    return ", ".join(names[:SHOWN]) + f" and {len(names) - SHOWN} more" * (len(names) > SHOWN)


def as_mapping(value: Any) -> Mapping[Any, Any] | None:
    """A dict, or a pandas Series that is indexed by strings."""
    if hasattr(value, "to_dict") and all(isinstance(key, str) for key in getattr(value, "index", [0])):
        return value.to_dict()
    return value if isinstance(value, Mapping) else None


def by_name(argument: str, value: Any, features: Features | None, default: Any) -> Any:
    if value is None:
        return None
    if features is not None:
        return features.spread(argument, value, default)
    if as_mapping(value) is not None:
        raise ValueError(f"{argument} is given by column name, so X must be a data frame with string column names")
    return value


def group_labels(groups: Any, features: Features | None, named_labels: bool = False) -> Any:
    """One label per coefficient, also from {column: label} or {label: columns}. A column left out is its own group."""
    if groups is None and features is not None and (named_labels or features.is_spread):
        return np.array(features.columns)[features.sources] if named_labels else features.sources
    if (mapping := as_mapping(groups)) is None:
        return by_name("groups", groups, features, None)
    label_of: dict[str, Any] = {}
    for key, value in mapping.items():
        for column, label in [(key, value)] if np.isscalar(value) else [(column, key) for column in value]:
            if label_of.setdefault(column, label) != label:
                raise ValueError(f"groups puts {column!r} in two groups, but only {{label: columns}} may overlap")
    labels = by_name("groups", label_of, features, None)
    assert features is not None
    own = [features.columns[j] for j in features.sources]
    alone = {column for column, label in zip(own, labels, strict=True) if label is None}
    for clash in alone & set(map(str, label_of.values())):
        raise ValueError(f"groups has the label {clash!r}, but leaves out the column of that name: list it in a group")
    return [column if label is None else label for column, label in zip(own, labels, strict=True)]


def weights_by_label(group_weights: Any, labels: Any) -> Any:
    """One weight per group, if given by label. A group left out keeps the square root of its size."""
    mapping = as_mapping(group_weights)
    if mapping is None or labels is None:
        return group_weights
    distinct, sizes = np.unique(labels, return_counts=True)
    # Numbers among string labels have become strings.
    given = {str(key) if distinct.dtype.kind == "U" else key: weight for key, weight in mapping.items()}
    return dict(zip(distinct.tolist(), np.sqrt(sizes), strict=True)) | given
