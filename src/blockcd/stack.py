"""Matrices side by side."""

import sys
from collections.abc import Iterable
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from ._features import Features
from ._frames import column_labels, encode, is_frame, positions
from ._matrix import as_matrix
from ._matrix.stacked import Stacked

__all__ = ["hstack"]


def hstack(parts: Iterable[Any], *, categorical: Any = None) -> Stacked:
    """Join matrices side by side, each in its own storage, for use as X.

    Parameters
    ----------
    parts : list
        Arrays, sparse matrices, memory maps, Dask arrays, data frames, PLINK matrices or other stacks, with the same
        rows. A vector or a series is one column. Each is read where it lies, as it would be alone.
    categorical : str or list of str, optional
        More columns of the frames to treat as categories. Text columns always are.

    Returns
    -------
    matrix
        Its `shape` counts a column for each level, and `matrix[rows]` gives some of its rows.

    Examples
    --------
    >>> import numpy as np, scipy.sparse as sp, blockcd as bc
    >>> bc.hstack([np.ones((3, 2)), sp.eye_array(3)]).shape
    (3, 5)
    """
    if hasattr(parts, "shape") or not np.iterable(parts) or not (parts := list(map(as_table, parts))):
        raise TypeError("parts must be a list of one or more matrices, as in hstack([A, B])")
    labels = [column_labels(part) if is_frame(part) else () for part in parts]
    chosen = {sum(labels, ())[j] for j in positions(categorical, sum(labels, ()))}
    leaves, places, names, refusals, n, d = list[Any](), list[Any](), list[Any](), [], 0, 0
    for k, (part, own) in enumerate(zip(parts, labels, strict=True)):
        encoded = encode(part, chosen & set(own))
        encoded.explain()
        matrix = as_matrix(encoded.X, keep_csr=True)
        if matrix.shape[0] != (n := n or matrix.shape[0]):
            raise ValueError(
                f"parts must have the same rows, but parts[0] has {n} and parts[{k}] has {matrix.shape[0]}"
            )
        stack = matrix if isinstance(matrix, Stacked) else Stacked([matrix], [np.arange(matrix.shape[1])])
        leaves, places = leaves + stack.parts, places + [d + own for own in stack.places]
        names.append(encoded.features or matrix.shape[1])
        refusals.append(stack.refusal)
        d += matrix.shape[1]
    return Stacked([leaf.X for leaf in leaves], places, joined(names), next(filter(None, refusals), ""))


def as_table(part: Any) -> Any:
    if hasattr(part, "categories"):  # pandas' own array of codes
        part = sys.modules["pandas"].Series(part)
    if hasattr(part, "to_frame") and len(part.shape) == 1:
        return part.to_frame()
    return part[:, None] if isinstance(part, np.ndarray) and part.ndim == 1 else part


def joined(names: list[Any]) -> Features | None:
    """A part with no names, which is given by its width, is named by position."""
    if all(isinstance(own, int) for own in names):
        return None
    firsts = np.cumsum([0, *(own if isinstance(own, int) else len(own.columns) for own in names)]).tolist()
    pairs = zip(names, firsts, strict=False)
    return reduce(add, (Features.unnamed(own, first) if isinstance(own, int) else own for own, first in pairs))
