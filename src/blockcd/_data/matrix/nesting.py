"""Finds the categorical columns that others determine, as an interaction does its terms, or a town its county."""

import numpy as np
import scipy.sparse as sp

from ..._util.types import Array, Indices

SAMPLED_ROWS = 500  # nearly every pair that is not nested shows it on so few


def coarser_levels(fine: Array, size: int, coarse: Array) -> Array | None:
    """Return the coarse code that goes with each of so many fine ones, or None if there is no single one."""
    table = np.zeros(size, coarse.dtype)
    for rows in slice(None, None, len(fine) // SAMPLED_ROWS + 1), slice(None):
        table[fine[rows]] = coarse[rows]
        if not np.array_equal(table[fine[rows]], coarse[rows]):
            return None
    return table


def nested(codes: Array, starts: Indices) -> tuple[Indices, sp.csr_array]:
    """Return the columns that no other determines, and the matrix that sums their indicators into those of all."""
    sizes = np.diff(starts)
    finest: list[int] = []
    fine_levels, levels = [], []
    for j in np.argsort(-sizes, kind="stable").tolist():
        for k in finest:
            if (table := coarser_levels(codes[k], sizes[k], codes[j])) is not None:
                break
        else:
            k, table = j, np.arange(sizes[j])
            finest.append(j)
        fine_levels.append(starts[k] + np.arange(sizes[k]))
        levels.append(starts[j] + table)
    rows, columns = np.concatenate(fine_levels), np.concatenate(levels)
    sums = sp.csr_array((np.ones(len(rows)), (rows, columns)), (starts[-1], starts[-1]))
    return np.sort(finest), sums[np.unique(rows)]
