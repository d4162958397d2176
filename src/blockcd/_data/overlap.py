"""Groups that are given as lists of columns, and so may overlap."""

from typing import Any, NamedTuple

import numpy as np

from .._util import validation as check
from .._util.types import Floats, Indices
from .features import Features, as_mapping


def may_overlap(groups: Any) -> bool:
    """Return whether groups are `{label: columns}`, with some column given twice or by position."""
    mapping = as_mapping(groups)
    if not mapping or not all(np.iterable(own) and not isinstance(own, str) for own in mapping.values()):
        return False
    if not all(isinstance(column, str) for own in mapping.values() for column in own):
        return True
    listed = [column for own in mapping.values() for column in set(own)]
    factors = {column.partition("[")[0] for column in listed if "[" in column}  # whose levels are listed
    return len(set(listed)) < len(listed) or not factors.isdisjoint(listed)


def by_position(groups: dict[Any, Any], features: Features | None) -> dict[Any, Any]:
    """Return the coefficients of each group. A column that is left out becomes one more, with all its levels."""
    if features is None:
        return groups
    known = features.places_by_name()
    for own in groups.values():
        for unknown in {column for column in own if isinstance(column, str)} - known.keys():
            raise ValueError(f"groups names the column {unknown!r}, which X does not have")
    found = {label: [j for column in own for j in known.get(column, [column])] for label, own in groups.items()}
    taken = {j for own in found.values() for j in own}
    for name in features.columns:
        if rest := [j for j in known[name] if j not in taken]:
            if name in found:
                raise ValueError(f"groups has the label {name!r}, but leaves out the column of that name")
            found[name] = rest
    return found


def weights_of_labels(group_weights: Any, groups: dict[Any, Any]) -> dict[Any, float]:
    """Return the weights by label, from any form. An array is in the sorted order of the labels."""
    if group_weights is None:
        return {}
    if (mapping := as_mapping(group_weights)) is not None:
        return dict(mapping)
    if np.ndim(group_weights) and len(group_weights) != len(groups):
        raise ValueError(
            f"group_weights must have one value per group ({len(groups)}), but it has {len(group_weights)}"
        )
    return dict(zip(sorted(groups), np.broadcast_to(group_weights, len(groups)).tolist(), strict=True))


class Memberships(NamedTuple):
    """The column `columns[i]` is in the group `labels[i]`. The groups are numbered as their `weights` are."""

    columns: Indices
    labels: Indices
    weights: Floats

    @classmethod
    def of(cls, groups: dict[Any, Any], group_weights: dict[Any, float], is_base: np.ndarray) -> "Memberships":
        """A column that is left out is a group of its own. Base levels do not count in the size of a group."""
        d = len(is_base)
        for unknown in group_weights.keys() - groups.keys():
            raise ValueError(f"group_weights has the label {unknown!r}, which groups does not have")
        members = [positions(label, own, d) for label, own in groups.items()]
        listed = np.concatenate(members)
        alone = np.flatnonzero(np.bincount(listed, minlength=d) == 0)
        columns = np.append(listed, alone)
        labels = np.arange(len(members) + len(alone)).repeat([*map(len, members), *[1] * len(alone)])
        weights = np.sqrt(np.maximum(np.bincount(labels, ~is_base[columns]), 1))
        given = [group_weights.get(label, weight) for label, weight in zip(groups, weights.tolist(), strict=False)]
        weights[: len(given)] = check.numeric("group_weights", given)
        return cls(columns, labels, weights)

    def firsts(self) -> "Memberships":
        """Return each column in its first group alone, in the order of the columns."""
        columns, places = np.unique(self.columns, return_index=True)
        kept, labels = np.unique(self.labels[places], return_inverse=True)
        return Memberships(columns, labels, self.weights[kept])


def positions(label: Any, columns: Any, d: int) -> Indices:
    if not len(columns):
        raise ValueError(f"groups gives the group {label!r} no column")
    found = np.asarray(columns if isinstance(columns, np.ndarray) else list(columns))
    if found.dtype.kind == "U":
        raise ValueError("groups is given by column name, so X must be a data frame with string column names")
    if found.dtype.kind in "iu" and found.ndim == 1:
        distinct = sorted(set(found.tolist()))
        if distinct[0] >= 0 and distinct[-1] < d:
            return np.array(distinct, np.intp)
    raise ValueError(f"groups has {found} as the group {label!r}, but a position must be from 0 to {d - 1}")
