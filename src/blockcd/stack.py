"""Matrices side by side."""

import sys
from collections.abc import Iterable
from functools import reduce
from itertools import combinations
from operator import add
from typing import Any

import numpy as np

from ._data.columns import is_arrow
from ._data.features import Features
from ._data.frames import column_labels, encode, is_frame, positions
from ._data.matrix import Matrix, as_matrix, is_lazy
from ._data.matrix.stacked import Stacked
from ._data.partitions import is_lazy_frame, side_by_side
from ._util import validation as check
from ._util.docs import plain_signature

__all__ = ["hstack"]


@plain_signature
def hstack(parts: Iterable[Any], *, categorical: Any = None) -> Stacked:
    """Join matrices side by side, each in its own storage, for use as X.

    Parameters
    ----------
    parts : list
        Arrays, sparse matrices, memory maps, Dask arrays, data frames, PLINK matrices or other stacks, with the same
        rows. A vector or a series is one column. Each is read where it lies, as it would be alone. Rows are
        joined by position, with a warning if the parts' sample names or pandas indexes disagree.
    categorical : str or list of str, optional
        More columns of the frames to treat as categories. Text columns always are.

    Returns
    -------
    matrix
        Its `shape` counts a column for each level, and `matrix[rows]` gives some of its rows. The table of a fit
        shows the `part` that each column came from, and its `place` there.

    Examples
    --------
    >>> import numpy as np, scipy.sparse as sp, blockcd as bc
    >>> bc.hstack([np.ones((3, 2)), sp.eye_array(3)]).shape
    (3, 5)
    """
    if hasattr(parts, "shape") or not np.iterable(parts) or not (parts := list(map(as_table, parts))):
        raise TypeError("parts must be a list of one or more matrices, as in hstack([A, B])")
    parts = side_by_side(parts)
    labels = [column_labels(part) if is_frame(part) else () for part in parts]
    chosen = {sum(labels, ())[j] for j in positions(categorical, sum(labels, ()))}
    leaves: list[Any] = []
    places: list[Any] = []
    names: list[Any] = []
    refusal = ""
    n = d = 0
    for k, (part, own) in enumerate(zip(parts, labels, strict=True)):
        encoded = encode(part, chosen & set(own))
        encoded.explain()
        matrix = as_matrix(encoded.X, keep_csr=True)
        n = n or matrix.shape[0]
        if matrix.shape[0] != n:
            raise ValueError(
                f"parts must have the same rows, but parts[0] has {n} and parts[{k}] has {matrix.shape[0]}"
            )
        stack = matrix if isinstance(matrix, Stacked) else Stacked([matrix], [np.arange(matrix.shape[1])])
        leaves += [leaf.X for leaf in stack.parts]
        places += [d + own for own in stack.places]
        names.append(encoded.features or matrix.shape[1])
        refusal = refusal or stack.refusal
        d += matrix.shape[1]
    widths = tuple(own if isinstance(own, int) else len(own.columns) for own in names)
    labelled = [(k, own) for k, part in enumerate(parts) for own in row_labels(part)]
    warn_of_other_rows(labelled)
    return Stacked(leaves, places, joined(names, widths), refusal, widths, tuple(own for _, own in labelled))


def as_table(part: Any) -> Any:
    if is_arrow(part) and not is_frame(part):  # an array, which has no name
        return unnamed_table(part)
    if hasattr(part, "categories"):  # pandas' own array of codes
        part = sys.modules["pandas"].Series(part)
    if hasattr(part, "to_frame") and len(part.shape) == 1:
        return part.to_frame()
    is_array = isinstance(part, np.ndarray) or is_lazy(part)
    return part[:, None] if is_array and part.ndim == 1 else part


def unnamed_table(column: Any) -> Any:
    """Return an Arrow array as one column with no name: numbers as an array, and anything else as a table."""
    pa = sys.modules["pyarrow"]
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or pa.types.is_boolean(column.type):
        return np.asarray(column)[:, None]
    return pa.table([column], names=Features.unnamed(1).columns)


def joined(names: list[Any], widths: tuple[int, ...]) -> Features | None:
    """A part with no names, which is given by its width, is named by position."""
    if all(isinstance(own, int) for own in names):
        return None
    pairs = zip(names, np.cumsum([0, *widths]).tolist(), strict=False)
    return reduce(add, (Features.unnamed(own, first) if isinstance(own, int) else own for own, first in pairs))


def row_labels(part: Any) -> tuple[Any, ...]:
    """Return the sample names or pandas indexes of a part. The index of a Dask frame would take a computation."""
    if isinstance(part, Matrix):
        return part.row_labels
    return (part.index,) if hasattr(part, "iloc") and not is_lazy_frame(part) else ()


def warn_of_other_rows(labelled: list[tuple[int, Any]]) -> None:
    """Warn once if any two parts label their rows differently. Each entry is a part's position and its labels."""
    for (j, left), (k, right) in combinations(labelled, 2):
        if j != k and (found := first_difference(left, right)):
            row, ours, theirs = found
            check.advise(
                f"The sample names or indexes of parts[{j}] and parts[{k}] disagree: row {row} is {ours!r} in one and "
                f"{theirs!r} in the other. hstack joins rows by position, so put the parts in one order; or, if they "
                "are, call reset_index(drop=True) on the frames."
            )
            return


def first_difference(left: Any, right: Any) -> tuple[int, str, str] | None:
    """Return the first row at which two sequences of labels disagree, and its two labels."""
    both_indexes = hasattr(left, "equals") and hasattr(right, "equals")
    if left.equals(right) if both_indexes else np.array_equal(left, right):
        return None
    if getattr(left, "nlevels", 1) != getattr(right, "nlevels", 1):  # such as (family, sample) beside samples
        left, right = last_level(left), last_level(right)
    ours = list(map(str, left))
    theirs = list(map(str, right))
    # Row numbers say nothing about names, unless they turn out to be those very names.
    if are_row_numbers(left) != are_row_numbers(right) and set(ours) != set(theirs):
        return None
    return next(((row, a, b) for row, (a, b) in enumerate(zip(ours, theirs, strict=True)) if a != b), None)


def last_level(labels: Any) -> Any:
    return labels.get_level_values(-1) if hasattr(labels, "nlevels") else labels


def are_row_numbers(labels: Any) -> bool:
    """Whether this may be pandas' default index, or some rows of one."""
    return labels.dtype.kind in "iu" and labels.name is None
