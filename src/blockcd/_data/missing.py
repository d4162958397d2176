"""Missing numbers in X: which rows have some, and what stands in for them. Missing text is a level like any other."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._util.types import Array, Floats
from .features import Features
from .matrix import Matrix, as_matrix
from .matrix.stacked import Stacked


class Numbers:
    """The blocks of plain numbers in a matrix, each an array or a compressed sparse matrix, by their parts."""

    def __init__(self, X: Any) -> None:
        self.X = X
        self.matrix = matrix = as_matrix(X, keep_csr=True)
        self.parts = matrix.parts if isinstance(matrix, Stacked) else [matrix]
        self.places = matrix.places if isinstance(matrix, Stacked) else [np.arange(matrix.shape[1])]
        plain = {k: part for k, part in enumerate(self.parts) if not isinstance(part.X, Matrix)}
        self.is_in_reach = all(part.in_memory or part.fits(None) for part in plain.values())
        self.blocks = {k: part.loaded() for k, part in plain.items()} if self.is_in_reach else {}

    def require_in_reach(self, missing: str) -> None:
        if not self.is_in_reach:
            raise ValueError(f"missing={missing!r} needs X in memory. Drop or fill in its missing numbers beforehand")

    def incomplete_rows(self) -> Array:
        found = np.zeros(self.matrix.shape[0], bool)
        for block in self.blocks.values():
            found |= np.ravel(where_missing(block).sum(axis=1)) > 0
        return found

    def means(self, weights: Floats) -> Floats:
        """Return the weighted mean of what each column has. It is NaN if that is nothing, and 0 if it is a level."""
        means = np.zeros(self.matrix.shape[1])
        for k, block in self.blocks.items():
            is_missing = where_missing(block)
            is_empty = 1.0 * (weights > 0) @ is_missing == np.count_nonzero(weights)
            with np.errstate(all="ignore"):  # the matrix reports an infinite value
                sums = weights @ with_fills(block, np.zeros(block.shape[1]))
                own = np.nan_to_num(sums / (weights.sum() - weights @ is_missing), posinf=0, neginf=0)
            means[self.places[k]] = np.where(is_empty, np.nan, own)
        return means

    def filled(self, fills: Floats) -> Any:
        """Return X with these values for the missing numbers of its columns. It is a copy only where it has some."""
        changed = {k: with_fills(block, fills[self.places[k]]) for k, block in self.blocks.items()}
        if all(changed[k] is block for k, block in self.blocks.items()):
            return self.X
        matrix = self.matrix
        if not isinstance(matrix, Stacked):
            return changed[0]
        parts = [changed.get(k, part.X) for k, part in enumerate(self.parts)]
        return Stacked(parts, self.places, matrix.features, matrix.refusal, matrix.widths, matrix.labels)


def where_missing(block: Any) -> Any:
    if not sp.issparse(block):
        return np.isnan(block)
    return type(block)((np.isnan(block.data), block.indices, block.indptr), block.shape)


def with_fills(block: Any, fills: Floats) -> Any:
    is_missing = np.isnan(block.data if sp.issparse(block) else block)
    if not is_missing.any():
        return block
    if not sp.issparse(block):
        return np.where(is_missing, fills.astype(block.dtype), block)
    filled = block.copy()
    filled.data[is_missing] = fills[block.tocoo().col[is_missing]]
    return filled


def filled_as_in_fit(X: Any, given: Features | None, fitted: Features) -> Any:
    """Return new rows with the means of a fit in place of their missing numbers."""
    assert fitted.fills is not None
    numbers = Numbers(X)
    sources = given.sources if given else np.arange(numbers.matrix.shape[1])
    has_same_columns = sources[-1] + 1 == len(fitted.columns)
    return numbers.filled(fitted.fills[sources]) if has_same_columns else X
